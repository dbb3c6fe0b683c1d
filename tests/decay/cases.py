"""One link and timing that the tests share, since each new shape of menu compiles anew."""

import functools

import jaxpur as jp
from tests.decay import oracle

LINK = jp.bell_diagonal(psi_minus=0.84, phi_plus=0.03, psi_plus=0.11, phi_minus=0.02)
NOISE = 0.004, 0.015
ATTEMPT_TIME = 1e-4
CLOCK = oracle.Clock(attempt_success=0.6, t1=700.0, t2=260.0, delay=2)
ROUNDS = {"dejmps": 3, "bbpssw": 2, "pumping": 3, "double_selection": 2}
KINDS = (*ROUNDS, "search")
TARGET = 0.95
# The protocols of the search that the series can follow.
TREES = 7


def timing(clock=CLOCK):
    return jp.timing(ATTEMPT_TIME, clock.attempt_success, *(ATTEMPT_TIME * time for time in clock[1:]))


@functools.cache
def menu(kind, clock=CLOCK, noise=NOISE):
    return getattr(jp, kind)(LINK, ROUNDS.get(kind, TARGET), *noise, timing=timing(clock))


def tree(kind, noise=NOISE):
    if kind == "search":
        return oracle.searched(menu(kind, noise=noise), TREES)
    return oracle.ladder(kind, LINK, ROUNDS[kind], *noise)

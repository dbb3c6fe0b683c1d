"""Plans on every family, and their cost laws from power series with positive terms only."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.signal

import jaxpur as jp

ROUNDS = 3
LINK = {"phi_plus": 0.78, "phi_minus": 0.12, "psi_plus": 0.07, "psi_minus": 0.03}
# Outputs of the round before, and raw pairs, that one attempt takes.
RECIPES = {"dejmps": (2, 0), "bbpssw": (2, 0), "pumping": (1, 1), "double_selection": (3, 0)}
INPUTS, SUCCESS = [3, 5], [0.6, 1.0]
TABLE = [0, 0.25, 0, 0, 0.5, 0, 0.25]
PROTOCOLS = len(RECIPES) * (ROUNDS + 1) + len(INPUTS) + 1


def every_family(gate_error=0.0, readout_error=0.0):
    link = jp.bell_diagonal(**LINK)
    return jp.join(
        *(getattr(jp, name)(link, ROUNDS, gate_error, readout_error) for name in RECIPES),
        jp.custom([0.9, 0.95], inputs=INPUTS, success=SUCCESS),
        jp.custom([0.9], cost_distribution=[TABLE]),
    )


def product(a, b):
    return np.convolve(a, b)[: len(a)]


def power(law, count):
    return functools.reduce(product, [law] * count, monomial(0, len(law)))


def monomial(degree, size):
    return (np.arange(size) == degree).astype(float)


def retried(attempt, success):
    """Attempts until one succeeds: the recurrence g = t p + (1 - t) p * g."""
    return scipy.signal.lfilter([1.0], monomial(0, len(attempt)) - (1 - success) * attempt, success * attempt)


def ladder_laws(success, size, copies=2, raw=0):
    laws = [monomial(1, size)]
    for chance in success[1:]:
        laws.append(retried(product(power(laws[-1], copies), monomial(raw, size)), chance))
    return np.array(laws)


def protocol_laws(menu, size):
    """The cost laws of one instance of `every_family`."""
    ladders = menu.success[: len(RECIPES) * (ROUNDS + 1)].reshape(len(RECIPES), -1)
    return np.vstack(
        [
            *(ladder_laws(row, size, *recipe) for row, recipe in zip(ladders, RECIPES.values(), strict=True)),
            *(retried(monomial(n, size), t) for n, t in zip(INPUTS, SUCCESS, strict=True)),
            np.pad(TABLE, (0, size))[:size],
        ]
    )


def outputs_law(law, pool):
    """Pr(m outputs): the first m cost n, and the next more than pool - n."""
    running, longer = monomial(0, pool + 1), 1 - np.cumsum(law[: pool + 1])
    probabilities = []
    for _ in range(pool + 1):
        probabilities.append(running @ longer[::-1])
        running = product(running, law)
    return np.array(probabilities)


class Cases(NamedTuple):
    plan: object  # Ideal and noisy, by each protocol alone and some mixes.
    weighted: np.ndarray  # (2, plans, K, size) Pr(an output comes from protocol k and costs n).
    laws: np.ndarray  # (2, plans, size)


@functools.cache
def cases(size=256):
    menu = every_family(np.array([[0.0], [0.02]]), np.array([[0.0], [0.03]]))
    mixes = np.random.default_rng(0).dirichlet(np.full(PROTOCOLS, 0.2), size=3)
    nearly_raw = (1 - 1e-3) * monomial(0, PROTOCOLS) + 1e-3 * monomial(ROUNDS, PROTOCOLS)
    plan = jp.mix(menu, np.vstack([np.eye(PROTOCOLS), mixes, nearly_raw]))
    protocols = np.array([protocol_laws(menu[noisy, 0], size) for noisy in range(2)])[:, None]
    weighted = plan.weights[..., None] * protocols
    return Cases(plan, weighted, weighted.sum(axis=-2))

"""The best runs for a pool or for some outputs, found so that the two questions agree."""

import contextlib
import functools
import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpur._core.checks import MAX_POOL
from jaxpur._core.pytree import Rows
from jaxpur._menus.menu import Menu, protocol_count
from jaxpur._plans.plan import Plan, on_fixed_protocols
from jaxpur._runtime.arrays import Array, is_staged, namespace
from jaxpur._runtime.batching import flatten, run_flat, unflatten
from jaxpur._runtime.kernels.kernel import kernel
from jaxpur._schedules.shortlist import LENGTH, TILTS, shortlist, shortlist_bytes
from jaxpur._schedules.tasks import BestRuns
from jaxpur._solver.law import Counting
from jaxpur._solver.solver import solve

_CHUNKS = (1, 16)


class Found(NamedTuple):
    best: Float[Array, "*batch"]  # The most outputs, or the least pool. It is negative if there is no answer.
    protocols: Float[Array, "*batch LENGTH"]  # Places in the menu.
    runs: Float[Array, "*batch LENGTH"]
    reachable: Bool[Array, "*batch"]
    # How far beyond `best` to look next. Below 1 the search is over.
    stride: Float[Array, "*batch"]


def best_runs(menu: Menu, target: Array, failure: Array, count: Array, given: str) -> Found:
    """`count` is the pool, the outputs or the deadline that was `given`. The arguments have one shape.

    A search tries only the likeliest schedules, and with blocks or many protocols those differ between the
    two questions. So the opposite question is then put just beyond the answer, until it does no better.
    """
    asked = menu, target, failure, count
    found = _search(*asked, given, inverse=given == "outputs")
    improved = functools.partial(_improved, given)
    if is_staged(found):
        improve = functools.partial(improved, *asked)
        return jax.lax.while_loop(lambda found: (found.stride >= 1).any(), improve, found)
    found = jax.tree.map(np.array, found)
    # The answer so far keeps its promise, even if a further question cannot be settled.
    with contextlib.suppress(ArithmeticError):
        while (is_open := np.asarray(found.stride >= 1)).any():
            some = jax.tree.map(operator.itemgetter(is_open), (*asked, found))
            for whole, part in zip(found, improved(*some), strict=True):
                whole[is_open] = part
    return found


def _improved(given: str, menu: Menu, target: Array, failure: Array, count: Array, found: Found) -> Found:
    inverse = given == "outputs"
    xp = namespace(found, count)
    step = xp.floor(found.stride)
    aim = found.best - step if inverse else found.best + step
    aim = xp.where((step > 0) & (aim > 0) & (aim <= MAX_POOL), aim, 0.0)
    other = _search(menu, target, failure, aim, given, not inverse)
    better = (aim > 0) & (other.best >= count if inverse else (other.best > 0) & (other.best <= count))
    return found._replace(
        best=xp.where(better, aim, found.best),
        protocols=xp.where(better[..., None], other.protocols, found.protocols),
        runs=xp.where(better[..., None], other.runs, found.runs),
        stride=xp.where(better, 1.5 * found.stride, step / 2),
    )


def _search(menu: Menu, target: Array, failure: Array, count: Array, given: str, inverse: bool) -> Found:
    shape, flat = flatten(
        {"menu": menu, "fidelity": target, given: count, "failure": failure, "inverse": np.asarray(inverse)}
    )
    screen = kernel(shortlist, compile_seconds=3.0, counting=Counting(attempts=given == "deadline"))
    short = unflatten(run_flat(screen, flat, _CHUNKS, bytes_each=shortlist_bytes(menu)), shape)
    offers = short.offers._replace(prices=short.offers.prices.reshape(*shape, TILTS * LENGTH))
    tables = {
        "protocols": short.protocols,
        **offers._asdict(),
        "guess": short.guess,
        "deviation": short.deviation,
        "margin": short.margin,
        "pages": short.pages,
    }
    numbers = {given: count, "failure": failure, "inverse": np.full(shape, inverse)} | {
        f"shortlist's {name}": Rows(table * 1.0) if table.ndim > len(shape) else table * 1.0
        for name, table in tables.items()
    }
    best, runs = solve(BestRuns(), plan_on(menu, short.protocols, offers.usable), numbers)
    xp = namespace(best, offers)
    may_differ = offers.usable.all(axis=-1) | (offers.usable & (offers.outputs > 1)).any(axis=-1)
    runs, stride = xp.where(best[..., None] > 0, runs, 0.0), xp.where(may_differ & (best >= 0), 1.0, 0.0)
    return Found(best.astype(float), short.protocols, runs, short.reachable, stride.astype(float))


def plan_on(menu: Menu, places: Array, used: Array) -> Plan:
    """A stand-in plan, which tells the engine what protocols to prepare."""
    xp = namespace(places, used)
    weights = ((places[..., None] == np.arange(protocol_count(menu))) & used[..., None]).any(axis=-2) * 1.0
    rate = weights.max(axis=-1)
    return on_fixed_protocols(Plan(menu, weights, rate, rate, xp.ones_like(rate)))

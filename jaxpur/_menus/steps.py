"""One purification step on Bell weights, which lie along the first axis in the paper's order."""

from collections.abc import Callable

import numpy as np

from jaxpur._core.checks import PROBABILITY
from jaxpur._core.pytree import choose
from jaxpur._links.link import Link, bell_part, check_link, public_link
from jaxpur._numerics.ties import clearly_below
from jaxpur._runtime.arrays import Array, ArrayLike, namespace
from jaxpur._runtime.backends import checkpoint, xp
from jaxpur._runtime.batching import map_batch

# The kept pair's Bell weights where the step is accepted, and where it is rejected. Together they sum to 1.
Outcomes = tuple[Array, Array]
# Where the weights go, from the largest to the smallest. It is its own inverse.
_BY_RANK = (0, 3, 2, 1)


@checkpoint
def relabel(state: Array) -> Array:
    """The paper's relabelling before round one: the largest weight on Φ+ and the smallest on Ψ-.

    The second largest goes on Φ-. Without readout errors that is nothing to DEJMPS, but pumping needs it.
    Weights that tie keep their order.
    """
    return _in_order_of(state, state)


def relabelling(state: Array) -> Array:
    """The permutation for which `relabel(state)` is `state[permutation]`."""
    return _in_order_of(state, xp.arange(4))


def _in_order_of(state: Array, items: Array) -> Array:
    """A bubble sort, which is stable and fuses."""
    pairs = list(zip(xp.unstack(xp.asarray(state)), xp.unstack(xp.asarray(items)), strict=True))
    ranked = [pairs[place] for place in _BY_RANK]
    for rank in (0, 1, 2, 0, 1, 0):
        first, second = ranked[rank : rank + 2]
        ranked[rank : rank + 2] = choose(clearly_below(first[0], second[0]), [second, first], [first, second])
    return xp.stack([ranked[rank][1] for rank in _BY_RANK])


def purify(kept: Array, sacrificed: Array, gate_error: Array, readout_error: Array) -> tuple[Array, Array]:
    """The DEJMPS step: the kept pair's new weights, and the odds (1 - t) / t against keeping it."""
    return postselect(*purify_outcomes(kept, sacrificed, gate_error, readout_error))


def purify_outcomes(kept: Array, sacrificed: Array, gate_error: Array, readout_error: Array) -> Outcomes:
    """Without noise, weights (a, b, c, d) and (e, f, g, h) pass as (ae + bf, ch + dg, cg + dh, af + be)."""
    a, b, c, d = kept
    e, f, g, h = sacrificed
    # Weight by weight, so that over a batch each is one vectorised expression.
    agree = a * e + b * f, c * h + d * g, c * g + d * h, a * f + b * e
    disagree = a * g + b * h, c * f + d * e, c * e + d * f, a * h + b * g
    reported = zip(
        *(_misread(*both, readout_error) for both in zip(agree, disagree, strict=True)), strict=True
    )
    accepted, rejected = ([_depolarised(weight, 1 / 8, gate_error) for weight in part] for part in reported)
    return accepted, rejected


def select_twice(state: Array, gate_error: Array, readout_error: Array) -> tuple[Array, Array]:
    """Double selection on three copies of `state`: the kept pair's new weights, and the odds against it."""
    return postselect(*select_twice_outcomes(state, state, state, gate_error, readout_error))


def select_twice_outcomes(
    first: Array, second: Array, third: Array, gate_error: Array, readout_error: Array
) -> Outcomes:
    # After the DEJMPS rotations, the weight at index 2x + z has the bit flip x and the phase flip z.
    flips, xp = np.arange(4), namespace(third, readout_error)
    kept, checking = flips[:, None], flips[None, :]
    # The first CNOT copies the kept pair's bit flip forward and the second pair's phase flip back.
    joint = _depolarised(first[kept ^ (checking & 1)] * second[checking ^ (kept & 2)], 1 / 16, gate_error)
    # The two comparisons then show how the flips of the second and third pairs differ.
    none, phase, bit, both = (third[flips ^ difference] for difference in flips)
    bits_agree, bits_disagree = _misread(xp.stack([none, phase]), xp.stack([bit, both]), readout_error)
    passes, phases_disagree = _misread(bits_agree[0], bits_agree[1], readout_error)
    passes = _depolarised(passes, 1 / 4, gate_error)
    fails = _depolarised(phases_disagree + sum(bits_disagree), 3 / 4, gate_error)
    joint = joint[np.array([0, 3, 2, 1])]  # Back to the paper's order.
    return sum((joint * passes[None]).swapaxes(0, 1)), sum((joint * fails[None]).swapaxes(0, 1))


def step_map(step: Callable[..., Outcomes], slots: int, *noise: Array) -> Array:
    """(5, 4^slots): a step's accepted weights and its rejected one, for each combination of Bell states."""
    accepted, rejected = step(*(np.eye(4)[:, states.ravel()] for states in np.indices((4,) * slots)), *noise)
    return namespace(noise).stack([*accepted, sum(rejected)])


def twirl(state: Array) -> Array:
    """The Werner state of the same fidelity."""
    return namespace(state).stack([state[0], *[bell_error(state) / 3] * 3])


def bell_error(state: Array) -> Array:
    """1 - fidelity, summed from its parts so that it keeps its digits near fidelity 1."""
    return state[1] + state[2] + state[3]


def misread_probability(readout_error: Array) -> Array:
    """2 r (1 - r): a comparison is misreported if just one of its two bits is flipped."""
    return 2 * readout_error * (1 - readout_error)


def _misread(agree: Array, disagree: Array, readout_error: Array) -> tuple[Array, Array]:
    """The weights of a comparison's two results as they are reported."""
    swapped = misread_probability(readout_error)
    return (1 - swapped) * agree + swapped * disagree, (1 - swapped) * disagree + swapped * agree


def _depolarised(ideal: Array, fully_mixed: float, gate_error: Array) -> Array:
    """(1 - g)² ideal + (1 - (1 - g)²) fully_mixed: either party's failed CNOT depolarises both pairs."""
    return (1 - gate_error) ** 2 * ideal + gate_error * (2 - gate_error) * fully_mixed


def postselect(accepted: Array, rejected: Array) -> tuple[Array, Array]:
    """The `accepted` weights over their sum t, and the odds (1 - t) / t. At t = 0 the pair is fully mixed."""
    possible = sum(accepted) > 0
    success = xp.where(possible, sum(accepted), 1.0)
    odds = xp.where(possible, sum(rejected) / success, xp.inf)
    return xp.stack([xp.where(possible, weight / success, 0.25) for weight in accepted]), odds


def validated(link: Link, *noise: Array) -> tuple[Array, ...]:
    """Whether one instance is valid, then its state and noise, with harmless stand-ins if it is not."""
    valid = (sum(link._weights) > 0) & ~xp.isnan(sum(noise, 0.0))
    return valid, xp.where(valid, link._weights, 0.25), *(xp.where(valid, value, 0.0) for value in noise)


def check_noise(gate_error: ArrayLike, readout_error: ArrayLike) -> dict[str, Array]:
    return {
        "gate_error": PROBABILITY.check("gate_error", gate_error),
        "readout_error": PROBABILITY.check("readout_error", readout_error),
    }


@public_link
def dejmps_step(
    kept: Link, sacrificed: Link, gate_error: ArrayLike = 0.0, readout_error: ArrayLike = 0.0
) -> tuple[Link, Array]:
    """One DEJMPS step on two pairs as they are, with no relabelling: the new link and its probability.

    The step is that of Deutsch et al. (1996).

    Args:
        kept, sacrificed: The pair that stays and the one that is measured, as links. They broadcast to the
            batch shape `(...)` of both results.
        gate_error, readout_error: As for `dejmps`. They broadcast too.

    >>> link, success = jp.dejmps_step(jp.werner(0.8), jp.werner(0.7))
    >>> print(link.fidelity.round(4), success.round(4))
    0.787 0.72
    """
    check_link("kept", kept)
    check_link("sacrificed", sacrificed)
    noise = check_noise(gate_error, readout_error)
    links = {"kept": bell_part(kept), "sacrificed": bell_part(sacrificed)}
    weights, success = map_batch(_step, {**links, **noise})
    return Link(weights), success


def _step(kept: Link, sacrificed: Link, gate_error: Array, readout_error: Array) -> tuple[Array, Array]:
    kept_valid, first, gate_error, readout_error = validated(kept, gate_error, readout_error)
    sacrificed_valid, second = validated(sacrificed)
    state, odds = purify(first, second, gate_error, readout_error)
    valid = kept_valid & sacrificed_valid
    return xp.where(valid, state, 0.0), xp.where(valid, 1 / (1 + odds), 0.0)

"""Steps on pairs that decay while they wait, as exact generating functions.

V(y) = E[y^attempts × Bell weights] describes a protocol's output. One attempt in memory multiplies a pair's
XX and YY correlations by λ_X and its ZZ by λ_Z, so weighting by a wait's decay only moves the argument y to
λ_X y or λ_Z y. A *shift* (a, b) stands for the argument λ_X^a λ_Z^b y.

Bell weights lie along the first axis, and the Pauli errors I, Y, X, Z act on their index by exclusive or.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpur._numerics.nodes import NO_NODE
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

Shift = tuple[int, int]
# The correlations 1, YY, XX and ZZ of each Bell state, signed so that Φ+ has all ones.
SIGNS = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]], float)
# The shift (a, b) by which each correlation of a waiting pair moves the pairs that it waits for.
CORRELATION_SHIFTS = np.array([[0, 1, 1, 0], [0, 0, 0, 1]])


class TimedGraph(NamedTuple):
    """The nodes of a `Graph`, as maps on Bell weights. Node k delivers protocol k.

    A combination of the inputs' Bell states has the index Σ state × 4^(slots - 1 - slot). An empty slot holds
    Φ+ and takes no time, so a raw pair is a node with no inputs that is accepted with `attempt_success`.
    """

    inputs: Int[Array, "nodes slots"]  # In the order in which they are made: the kept one first.
    # The output of each combination, as it is after the delay.
    accepted: Float[Array, "nodes 4 combinations"]
    rejected: Float[Array, "nodes combinations"]  # The probability that the combination fails.
    waits: Float[Array, " nodes"]  # Attempts that a try adds to its inputs': the delay, or 1 for a raw pair.
    decay: Float[Array, "nodes 2"]  # -log λ_X and -log λ_Z, both finite.
    attempt_time: Float[Array, " nodes"]  # In seconds.


def side_by_side(graphs: Sequence[TimedGraph]) -> TimedGraph:
    """The graphs as one, numbered as `concatenate` numbers them."""
    slots = max(graph.inputs.shape[1] for graph in graphs)
    parts, nodes = [], 0
    for graph in graphs:
        spare = slots - graph.inputs.shape[1]
        inputs = xp.where(graph.inputs == NO_NODE, NO_NODE, graph.inputs + nodes)
        parts.append(
            graph._replace(
                inputs=xp.pad(inputs, ((0, 0), (0, spare)), constant_values=NO_NODE).astype(xp.int32),
                accepted=xp.repeat(graph.accepted, 4**spare, axis=-1),
                rejected=xp.repeat(graph.rejected, 4**spare, axis=-1),
            )
        )
        nodes = nodes + len(inputs)
    return TimedGraph(*map(xp.concatenate, zip(*parts, strict=True)))


def correlations(weights: Array) -> Array:
    """Bell weights along the first axis as correlations. The same map, divided by 4, goes back."""
    signs = np.expand_dims(SIGNS, tuple(range(2, weights.ndim + 1)))
    return functools.reduce(xp.add, (sign * row[None] for sign, row in zip(signs, weights, strict=True)))


def flip_weights(whole: Array, lost_x: Array, lost_z: Array) -> tuple[Array, Array, Array]:
    """The weights of no error, of an X error (which is that of Y too) and of a Z error.

    They add up to `whole`, of which the XX correlation has lost `lost_x` and the ZZ correlation `lost_z`.
    """
    return whole - lost_x / 2 - lost_z / 4, lost_z / 4, lost_x / 2 - lost_z / 4


def flipped_by(state: Array, weights: tuple[Array, Array, Array]) -> Array:
    """Σ_error weight × `state` after that error. The weights broadcast with one of its rows."""
    none, x, z = (xp.expand_dims(weight, range(state.ndim - xp.ndim(weight))) for weight in weights)
    bits = state.reshape(2, 2, *state.shape[1:])
    after_x, after_y, after_z = (xp.flip(bits, axes).reshape(state.shape) for axes in (0, 1, (0, 1)))
    return none * state + x * (after_x + after_y) + z * after_z


def beside(kept: Array, later: Sequence[Array]) -> Array:
    """(4 n, ...): the joint weights of a `kept` pair and of the pairs for which it waits.

    `later` has their (n, ...) weights at the arguments y, λ_X y and λ_Z y. The result is linear in both.
    """
    whole, x_shifted, z_shifted = later
    joint = flipped_by(kept[:, None], flip_weights(whole, whole - x_shifted, whole - z_shifted))
    return joint.reshape(-1, *joint.shape[2:])


def joint_inputs(
    value: Callable[[int, Shift], Array],
    slots: int,
    combine: Callable[[Array, Sequence[Array]], Array] = beside,
) -> Array:
    """(4^slots, ...): the weights of all of a step's inputs, once the last has been made.

    `value(slot, shift)` is an input's V at that shift from the step's own argument.
    """

    def from_slot(slot: int, a: int, b: int) -> Array:
        if slot == slots - 1:
            return value(slot, (a, b))
        later = [from_slot(slot + 1, a + x, b + z) for x, z in ((0, 0), (1, 0), (0, 1))]
        return combine(value(slot, (a, b)), later)

    return from_slot(0, 0, 0)


def until_accepted(
    accepted: Array, rejected: Array, missing: Array, log_factor: Array
) -> tuple[Array, Array]:
    """V = S / (1 - F e^log_factor), for one try's accepted weights S and rejected weight F; and that divisor.

    `missing` is 1 - S - F, which is exactly 0 for a raw pair, so that a tiny success keeps its digits.
    """
    divisor = missing + accepted.sum(axis=0) - rejected * xp.expm1(log_factor)
    return accepted / divisor[None], divisor


def shift_count(max_shift: Array | int) -> Array | int:
    """The number of shifts with a + b ≤ `max_shift`. They are stored in the order of a + b, then of b."""
    return (max_shift + 1) * (max_shift + 2) // 2


def shifts(max_shift: int) -> np.ndarray:
    """(2, `shift_count`): a and b."""
    return np.array([(total - b, b) for total in range(max_shift + 1) for b in range(total + 1)]).T


def after_delay(outcomes: Array, delay: Array, decay: Array) -> Array:
    """(steps, 5, ...) outcomes, once the kept pair has waited for the other side's bits."""
    flips = flip_weights(1.0, *-xp.expm1(-delay * decay))
    accepted = flipped_by(xp.moveaxis(outcomes[:, :4], 1, 0), flips)
    return xp.concatenate([xp.moveaxis(accepted, 0, 1), outcomes[:, 4:]], axis=1)

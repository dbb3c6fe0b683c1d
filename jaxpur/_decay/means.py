"""What waiting does to each protocol's output: the generating functions of `closed_form.py`, at y = 1.

A long coherence time makes V(1) - V(shift) far smaller than V, and that difference is the decay. So a node
keeps V(1) and this *deficit*, which has a recursion of its own. V(1) is held as Bell weights, in which a
small error keeps its digits. Deficits are held as correlations, in which a wait is only a shift and a step
has few terms.

Arrays end in an axis of lanes, one for each link, along which XLA vectorises.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpur._decay.closed_form import (
    CORRELATION_SHIFTS,
    SIGNS,
    correlations,
    shift_count,
    shifts,
    until_accepted,
)
from jaxpur._numerics.lanes import once
from jaxpur._numerics.moments import Moments, retried
from jaxpur._runtime.arrays import Array, namespace
from jaxpur._runtime.backends import at, lax, xp


class Lanes(NamedTuple):
    """The links, with their times in attempts."""

    raw: Float[Array, "4 lanes"]
    success: Float[Array, " lanes"]
    decay: Float[Array, "2 lanes"]
    delay: Float[Array, " lanes"]
    outcomes: Float[Array, "#steps 5 combinations lanes"]  # After the delay.


class Output(NamedTuple):
    """V of one node."""

    state: Float[Array, "4 lanes"]  # V(1)
    deficit: Float[Array, "4 shifts lanes"]  # V(1) - V(shift)


class Step(NamedTuple):
    """One try. Each accepted correlation is a sum of terms: a factor times one correlation of each input."""

    outcomes: Array  # (5, 4^slots, lanes) on Bell weights: those that are accepted, then the rejected one.
    terms: Array  # (slots, terms, 4) those correlations. The first term of all is the product of the 1s.
    factors: Array  # (terms, 4, lanes)


class Waited(NamedTuple):
    """The results for each node, along the first axis."""

    state: Float[Array, "*nodes 4"]  # Its output's Bell weights.
    odds: Float[Array, "*nodes"]  # Against its last step.
    cost: Float[Array, "*nodes"]
    variance: Float[Array, "*nodes"]
    attempts: Float[Array, "*nodes"]


def permuted_correlations(permutations: np.ndarray) -> np.ndarray:
    """What each (..., 4) permutation of the three errors does to the correlations."""
    return (SIGNS @ np.eye(4)[permutations] @ SIGNS).argmax(axis=-1)


def on_correlations(accepted: Array, slots: int) -> Array:
    """A step's (..., 4, 4^slots) map on Bell weights, as the same map on correlations."""
    return SIGNS @ accepted @ functools.reduce(np.kron, [SIGNS / 4] * slots)


def terms_of(noiseless: np.ndarray, slots: int) -> np.ndarray:
    """A step's `terms`, from its outcomes without noise. Pauli noise only scales them."""
    present = np.abs(on_correlations(noiseless[:4], slots)) > 1e-9
    combinations = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max()]
    return np.array(np.unravel_index(combinations.T, (4,) * slots))


def as_step(outcomes: Array, terms: Array) -> Step:
    signs = namespace(terms).asarray(SIGNS / 4).T[:, terms].swapaxes(0, 1)
    change = _outer([SIGNS[:, None], *signs])
    return Step(outcomes, terms, xp.moveaxis(change, 0, -1) @ outcomes[:4].reshape(len(change), -1))


def one_minus_powers(decay: Array, attempts: Array | float, max_shift: int) -> Array:
    """(shifts, lanes): 1 - y^attempts at each shift, where y = λ_X^a λ_Z^b."""
    a, b = shifts(max_shift)
    x, z = -xp.expm1(-np.arange(max_shift + 1.0)[None, :, None] * (attempts * decay)[:, None])
    return x[a] + (1 - x[a]) * z[b]


def raw_output(state: Array, success: Array, one_minus_y: Array) -> Output:
    """V = state × p y / (1 - (1 - p) y), for the `success` probability p."""
    share = one_minus_y / (success[None] + (1 - success[None]) * one_minus_y)
    return Output(state, correlations(state)[:, None] * share[None])


def step_output(
    inputs: Sequence[Output], step: Step, delay_deficit: Array, max_shift: int, missing: Array | float = 0.0
) -> tuple[Output, Array, Array]:
    """A step's output up to `max_shift`, and the weights with which a try is accepted and rejected.

    `delay_deficit` is 1 - y^delay. If a try is accepted with the weights S and rejected with F, and these
    have the deficits s and f, then V = S / (1 - F) has the deficit (s + V f) / (1 - F + f).
    """
    at_once = _applied(step.outcomes, [each.state for each in inputs])
    each_term = _term_deficits(inputs, step.terms, max_shift)
    lost = once(_total(step.factors[:, :, None] * each_term))
    # At y = 1, the inputs' decay is all that sets the try apart from one that takes no time.
    accepted, rejected = at_once[:4] - correlations(lost[:, 0]) / 4, at_once[4] + lost[0, 0]
    accepted, rejected = _not_below_zero(accepted), _not_below_zero(rejected)
    state, divisor = until_accepted(accepted, rejected, missing, 0.0)
    lost = lost - lost[:, :1]
    lost_rejected = each_term[0, 0] - lost[0]
    lost = lost + delay_deficit[None] * (once(correlations(accepted))[:, None] - lost)
    lost_rejected = lost_rejected + delay_deficit * (rejected[None] - lost_rejected)
    tries = 1 / (divisor[None] + lost_rejected)
    deficit = lost * tries[None] + once(correlations(state))[:, None] * (lost_rejected * tries)[None]
    return Output(state, deficit), _total(accepted), rejected


def _applied(outcomes: Array, states: Sequence[Array]) -> Array:
    """(5, lanes): a step's `outcomes` on independent inputs, summed over one input at a time."""
    for state in states:
        parts = outcomes.reshape(len(outcomes), 4, -1, outcomes.shape[-1])
        outcomes = once(_total(parts[:, i] * weight[None, None] for i, weight in enumerate(state)))
    return outcomes[:, 0]


def _not_below_zero(weights: Array) -> Array:
    """A weight that is 0 may have been rounded to just below it. Its derivative is still right."""
    return weights - lax.stop_gradient(xp.minimum(weights, 0.0))


def _term_deficits(inputs: Sequence[Output], terms: Array, max_shift: int) -> Array:
    """(terms, 4, shifts, lanes): what A_i(y) B_j(λ_i y) C_k(λ_i λ_j y) lacks of A_i(1) B_j(1) C_k(1)."""
    shift, whole, lost = shifts(max_shift)[:, None, None], 1.0, 0.0
    for (state, deficit), chosen in zip(inputs, terms[..., None], strict=True):
        a, b = shift
        own = _rows(
            deficit.reshape(-1, deficit.shape[-1]), deficit.shape[1] * chosen + shift_count(a + b - 1) + b
        )
        value = _rows(correlations(state), chosen)
        whole, lost = whole * value, lost * value + (whole - lost) * own
        shift = shift + namespace(chosen).asarray(CORRELATION_SHIFTS)[:, chosen]
    return lost


def _rows(table: Array, index: Array) -> Array:
    return at(table)[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _outer(vectors: Sequence[Array]) -> Array:
    product, *others = vectors
    for vector in others:
        product = product[:, None] * vector[None]
        product = product.reshape(-1, *product.shape[2:])
    return product


def _total(terms: Iterable[Array]) -> Array:
    """A sum that is written out, since XLA vectorises it where it would not a reduction."""
    return functools.reduce(xp.add, terms)


class _Node(NamedTuple):
    output: Output
    # A factor z on the raw pair counts pairs, so the tangent in log z weights each outcome by its cost.
    tangent: Output
    waited: Waited


def wait_in_rounds(
    link: Lanes, terms: Array, from_raw: Sequence[bool], rounds: int, max_shift: int
) -> Waited:
    """A ladder, whose slots take the round before or, where `from_raw`, a raw pair.

    The raw pair is read up to `max_shift`.
    """
    first, node = _nodes(link, len(from_raw), max_shift)
    step = as_step(link.outcomes[0], terms)

    def climb(before: _Node, k: Array) -> tuple[_Node, Waited]:
        new = node(k, [first if is_raw else before for is_raw in from_raw], step)
        return new, new.waited

    later = lax.scan(lax.checkpoint(climb, prevent_cse=False), first, xp.arange(1, rounds + 1))[1]
    return jax.tree.map(lambda row, rows: xp.concatenate([row[None], rows]), first.waited, later)


def wait_in_tree(link: Lanes, terms: Array, inputs: Array, max_shift: int) -> Waited:
    """A tree, with a row of `terms` and `inputs` for each step. All its lanes have the same shape of tree."""
    first, node = _nodes(link, inputs.shape[1], max_shift)

    def add(known: _Node, row: tuple[Array, ...]) -> tuple[_Node, None]:
        k, sources, *step = row
        parts = [jax.tree.map(operator.itemgetter(source), known) for source in sources]
        # Reverse mode then keeps a step's inputs, and not all that is known.
        new = lax.checkpoint(node, prevent_cse=False)(k, parts, as_step(*step))
        return jax.tree.map(lambda rows, row: at(rows)[k].set(row), known, new), None

    count = len(inputs) + 1
    known = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *leaf.shape)), first)
    return lax.scan(add, known, (xp.arange(1, count), inputs, link.outcomes, terms))[0].waited


def _nodes(
    link: Lanes, slots: int, max_shift: int
) -> tuple[_Node, Callable[[Array, list[_Node], Step], _Node]]:
    """The raw pair, and a function that gives node k from its inputs."""
    inner, zero = max_shift - (slots - 1), xp.zeros_like(link.success)
    delay_deficit = one_minus_powers(link.decay, link.delay[None], inner)
    distance = shifts(inner).sum(axis=0)[None, :, None]

    def node(k: Array, inputs: list[_Node], step: Step) -> _Node:
        outputs, tangents, totals = zip(*inputs, strict=True)
        cost, variance, attempts = map(_total, zip(*(each[2:] for each in totals), strict=True))
        (output, accepted, rejected), (tangent, _, rejected_cost) = lax.jvp(
            lambda outputs, missing: step_output(outputs, step, delay_deficit, inner, missing),
            (outputs, zero),
            (tangents, -cost),
        )
        odds = rejected / accepted
        mean, variance, _ = retried(Moments(cost, variance, 0.0), odds)
        # A costly try has kept its first input waiting, so its cost and its failure have a covariance.
        variance = variance + 2 * mean * (1 + odds) * (rejected_cost - cost * rejected)

        def stored(output: Output, old: Output) -> Output:
            # Farther shifts, which no later step reads, come from ones that were not known.
            deficit = xp.where(distance <= max_shift - k * (slots - 1), output.deficit, 0.0)
            return Output(output.state, lax.dynamic_update_slice(old.deficit, deficit, (0, 0, 0)))

        waited = Waited(output.state, odds, mean, variance, (attempts + link.delay) * (1 + odds))
        return _Node(stored(output, outputs[0]), stored(tangent, tangents[0]), waited)

    raw = raw_output(link.raw, link.success, one_minus_powers(link.decay, 1.0, max_shift))
    return _Node(raw, raw, Waited(link.raw, zero, zero + 1, zero, 1 / link.success)), node

"""What waiting does to the outputs of a `TimedGraph`: the formulas of `decay` at y = 1.

A long coherence time makes V(1) - V(λ) far smaller than V, and that difference is the decay. So each node
keeps V(1) and its *loss* V(1) - V(shift), which has a recursion of its own with positive terms.

Arrays end in an axis of lanes, one for each link, along which XLA vectorises.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.boundary import Array
from jaxpur._menus.decay import Shift, flip_weights, flipped_by, shift_count, shifts, until_accepted


class Output(NamedTuple):
    """V of one node."""

    state: Array  # (4, 1, lanes) V(1)
    loss: Array  # (4, shifts, lanes) V(1) - V(shift)


def raw_output(state: Array, success: Array, log_y: Array) -> Output:
    """V = state × p y / (1 - (1 - p) y), for the (shifts, lanes) logarithms of y."""
    lapse = -jnp.expm1(log_y)
    return Output(state[:, None], state[:, None] * (lapse / (success + (1 - success) * lapse))[None])


def log_arguments(decay: Array, reach: int) -> Array:
    """(shifts, lanes): log y at each shift."""
    a, b = shifts(reach)[..., None]
    return -(a * decay[0][None] + b * decay[1][None])


def step_output(
    inputs: Sequence[Output], outcomes: Array, lapse: Array, reach: int, missing: Array
) -> tuple[Output, Array, Array]:
    """The output of a step up to this `reach`, and the weights with which a try is accepted and rejected.

    `outcomes` is (5, 4^slots, lanes): `accepted`, then `rejected`. `lapse` is 1 - y^delay at each shift.
    With S and F for a try's accepted and rejected weights, and s and f for their losses, V = S / (1 - F) has
    the loss (s + V f) / (1 - F + f).
    """
    joint = _joint(inputs, reach)
    whole, lost = (sum(outcomes[:, i, None] * part[i][None] for i in range(len(part))) for part in joint)
    lost += lapse[None] * (whole - lost)
    state, divisor = until_accepted(whole[:4], whole[4], missing[None], 0.0)
    loss = (lost[:4] + state * lost[4:]) / (divisor + lost[4])[None]
    return Output(state, loss), whole[:4, 0].sum(axis=0), whole[4, 0]


def _joint(inputs: Sequence[Output], reach: int) -> Output:
    """The weights of all of a step's inputs once the last has been made, as in `joint_inputs`."""
    later = inputs[-1]
    for slot in reversed(range(len(inputs) - 1)):
        kept, count = inputs[slot], shift_count(reach + slot)
        here, x, z = (_shifted(later.loss, reach + slot, shift) for shift in ((0, 0), (1, 0), (0, 1)))
        flips = flip_weights(later.state, later.loss[:, 1:2], later.loss[:, 2:3])
        lost_flips = flip_weights(here, later.loss[:, 1:2] - (x - here), later.loss[:, 2:3] - (z - here))
        loss = kept.loss[:, None, :count]
        # The product rule for differences.
        parts = (
            flipped_by(kept.state[:, None], flips),
            flipped_by(loss, flips) + flipped_by(kept.state[:, None] - loss, lost_flips),
        )
        later = Output(*(part.reshape(-1, *part.shape[2:]) for part in parts))
    return later


def _shifted(loss: Array, reach: int, by: Shift) -> Array:
    if by == (0, 0):
        return loss[:, : shift_count(reach)]
    a, b = shifts(reach) + np.array(by)[:, None]
    return loss.at[:, shift_count(a + b - 1) + b].get(mode="promise_in_bounds", unique_indices=True)


class Waited(NamedTuple):
    """The results for each node, along the first axis."""

    state: Array  # (nodes, 4, ...) its output's Bell weights.
    odds: Array  # against its last step.
    covariance: Array  # of the raw pairs that a try takes, and its failing.


def wait(
    raw: Array,
    success: Array,
    decay: Array,
    delay: Array,
    outcomes: Array,
    sources: Array,
    *,
    nodes: int,
    reach: int,
    from_raw: tuple[bool, ...] | None,
) -> Waited:
    """Work through the nodes after the raw pair, which is known up to the shift `reach`.

    A ladder has the same `outcomes` in each round, and `from_raw` says which slots take a raw pair in place
    of the round before. A tree has `outcomes` and (slots, lanes) `sources` for each step.
    """
    slots = sources.shape[1] if from_raw is None else len(from_raw)
    inner = max(reach - (slots - 1), 0)
    log_y = log_arguments(decay, reach)
    lapse = -jnp.expm1(delay[None] * log_y[: shift_count(inner)])
    distance = shifts(inner).sum(axis=0)[None, :, None]

    def tilted(log_z: Array) -> tuple[tuple[Array, Array], Array]:
        """To first order in log z, where z counts raw pairs."""
        first = raw_output(raw * (1 + log_z), success, log_y), jnp.ones_like(success)

        def advance(
            known: tuple[Output, Array], step: tuple[Array, ...]
        ) -> tuple[tuple[Output, Array], tuple]:
            k, *own = step
            if from_raw is None:
                inputs = [jax.tree.map(lambda rows, i=i: _pick(rows, i), known) for i in own[1]]
            else:
                inputs = [first if is_raw else known for is_raw in from_raw]
            try_cost = sum(cost for _, cost in inputs)
            output, accepted, rejected = step_output(
                [output for output, _ in inputs], own[0] if own else outcomes, lapse, inner, -log_z * try_cost
            )
            # Shifts that no later step reads were worked out from others that were not known.
            loss = jnp.where(distance <= reach - k * (slots - 1), output.loss, 0.0)
            loss = jnp.pad(loss, ((0, 0), (0, shift_count(reach) - shift_count(inner)), (0, 0)))
            new = Output(output.state, loss), try_cost * (1 + rejected / accepted)
            if from_raw is None:
                new = jax.tree.map(lambda rows, row: rows.at[k].set(row), known, new)
            return new, ((output.state[:, 0], rejected / accepted), rejected / (accepted + rejected))

        steps, start = (jnp.arange(1, nodes),), first
        if from_raw is None:
            steps += (outcomes, sources)
            start = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (nodes, *leaf.shape)), first)
        return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, steps)[1]

    ((state, odds), _), (_, covariance) = jax.jvp(tilted, (jnp.zeros(()),), (jnp.ones(()),))
    zero = jnp.zeros_like(success)
    return Waited(
        *(jnp.concatenate([a[None], b]) for a, b in ((raw, state), (zero, odds), (zero, covariance)))
    )


def _pick(rows: Array, index: Array) -> Array:
    """Each lane's own row."""
    return jax.vmap(lambda lane, i: lane[i], in_axes=(-1, 0), out_axes=-1)(rows, index)

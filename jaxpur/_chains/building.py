"""A chain's design, built from raw pairs one step at a time. Nothing is solved here."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpur._chains.model import PURIFY, SWAP, Segments, Steps
from jaxpur._chains.obstacles import Obstacle
from jaxpur._chains.recipe import Recipe, joined, without_steps
from jaxpur._core.boundary import public
from jaxpur._core.checks import PROBABILITY
from jaxpur._core.pytree import Batched, pytree
from jaxpur._decay.timing import Timing, attempt_times_differ, in_attempts, whole_attempts
from jaxpur._decay.units import TIME
from jaxpur._links.link import Link, bell_part
from jaxpur._menus.steps import check_noise, relabelling, validated
from jaxpur._runtime.arrays import Array, ArrayLike, namespace, without_derivatives
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import broadcast_to, map_batch
from jaxpur._runtime.shapes import broadcast_shape

MAX_SEGMENTS = 64


class Arrival(NamedTuple):
    """Bounds on the attempt at which a pair is ready. They show if two pairs can never meet."""

    earliest: Float[Array, "*batch"]
    latest: Float[Array, "*batch"]  # Finite only if nothing can fail.
    delay: Float[Array, "*batch"]  # The least that a message takes from end to end.


@pytree
class Design(Batched):
    """All that is known of a chain before it is solved."""

    recipe: Recipe
    attempt_time: Float[Array, "*batch"]
    sources: Float[Array, "*batch segments"]  # How many raw pairs each segment works on at once.
    arrival: Arrival
    obstacle: Float[Array, "*batch"]
    target: Float[Array, "*batch"]  # The fidelity that a search was asked for, or 0.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.obstacle.shape


def of_segment(link: Link, timing: Timing) -> Design:
    return map_batch(_of_segment, {"link": bell_part(link), "timing": timing})


def _of_segment(link: Link, clock: Timing) -> Design:
    valid, weights = validated(link)
    timed, attempt_time, success, delay, decay = in_attempts(clock)
    order, delay = relabelling(weights), without_derivatives(delay)
    each_qubit = xp.stack([0 * decay[0], decay[0], decay[0], decay[1]]) / 2
    row = Segments(weights[order], order * 1.0, success, each_qubit, delay)
    return Design(
        recipe=without_steps(jax.tree.map(lambda leaf: xp.asarray(leaf)[None], row)),
        attempt_time=attempt_time,
        sources=np.ones(1),
        arrival=Arrival(np.ones(()), xp.where(success == 1, 1.0, np.inf), delay),
        obstacle=xp.where(valid & timed, 0.0, float(Obstacle.BAD_VALUE)),
        target=np.zeros(()),
    )


@public
def chain_step(
    left: Design,
    right: Design | None,
    kind: int,
    cutoff: ArrayLike,
    success: ArrayLike,
    gate_error: ArrayLike,
    readout_error: ArrayLike,
) -> Design:
    """A swap or a purification. None stands for a copy of `left`."""
    numbers = {"cutoff": TIME.check("cutoff", cutoff), "success": PROBABILITY.check("success", success)}
    numbers = numbers | check_noise(gate_error, readout_error)
    other = right or left
    _check_spans(kind, left.sources.shape[-1], other.sources.shape[-1])
    shapes = {"chain": left.shape, "right" if kind == SWAP else "other": other.shape}
    shape = broadcast_shape(**shapes, **{name: value.shape for name, value in numbers.items()})
    left, other, cutoff, *rest = (broadcast_to(value, shape) for value in (left, other, *numbers.values()))
    obstacle, success, *noise = step_obstacle([left, other], cutoff, *rest)
    xp, cutoff = namespace(left, other, numbers), whole_attempts(cutoff, left.attempt_time)
    least_wait, arrival = _arrival_after(kind, *without_derivatives((left.arrival, other.arrival, success)))
    obstacle = xp.where((obstacle == 0) & (least_wait > cutoff), float(Obstacle.NEVER_MEET), obstacle)
    # A stand-in keeps the derivatives of the rest of a batch finite.
    cutoff = xp.where(cutoff >= least_wait, cutoff, np.inf)
    step = Steps(np.full(shape, float(kind)), None, None, cutoff, success, *noise)
    both = [left.sources, other.sources]
    sources = xp.concatenate(both, axis=-1) if kind == SWAP else both[0] + both[1]
    recipe = joined(left.recipe, None if right is None else other.recipe, step)
    return Design(recipe, left.attempt_time, sources, arrival, obstacle, np.zeros(shape))


def step_obstacle(inputs: list[Design], wait: Array, success: Array, *noise: Array) -> tuple[Array, ...]:
    """What stops any step on these inputs, and then its success and noise, with stand-ins if they are bad."""
    xp = namespace(inputs, wait, success, noise)
    earlier = without_derivatives([each.obstacle for each in inputs])
    differ = attempt_times_differ(
        inputs, "a chain counts time in attempts, so its segments", sum(earlier) == 0
    )
    valid = ~differ & ~xp.isnan(without_derivatives(wait + success + sum(noise)))
    obstacle = xp.where(success > 0, 0.0, float(Obstacle.FAILING_SWAP))
    obstacle = xp.where(valid, obstacle, float(Obstacle.BAD_VALUE))
    for each in earlier:
        # The causes that a search gives hold only for its own goal.
        passed_on = xp.where(each > Obstacle.NEVER_MEET, float(Obstacle.INPUT), each)
        obstacle = xp.where(each > 0, passed_on, obstacle)
    noise = tuple(xp.where(valid, error, 0.0) for error in noise)
    return obstacle, xp.where(valid & (success > 0), success, 1.0), *noise


def _arrival_after(kind: int, first: Arrival, second: Arrival, success: Array) -> tuple[Array, Arrival]:
    """The least time between the two inputs, and the bounds for the output."""
    xp, swaps = namespace(first, second, success), kind == SWAP
    messages = xp.maximum(first.delay, second.delay) if swaps else first.delay
    earliest, latest = (xp.maximum(*both) + messages for both in zip(first[:2], second[:2], strict=True))
    output = Arrival(
        earliest, xp.where(swaps & (success == 1), latest, np.inf), first.delay + swaps * second.delay
    )
    return xp.maximum(first.earliest - second.latest, second.earliest - first.latest), output


def _check_spans(kind: int, first: int, second: int) -> None:
    if kind == PURIFY and first != second:
        raise ValueError(
            f"purify needs two pairs between the same nodes, but the chain spans {first} "
            f"segment{'s' * (first > 1)} and other spans {second}"
        )
    if kind == SWAP and first + second > MAX_SEGMENTS:
        raise ValueError(
            f"a chain may have at most {MAX_SEGMENTS} segments; this swap would make {first + second}"
        )

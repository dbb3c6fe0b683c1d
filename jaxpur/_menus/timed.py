"""Rounds or trees on a link that makes its pairs one by one, in memories that decay."""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpur._core.pytree import pytree
from jaxpur._decay.closed_form import TimedGraph, after_delay, shift_count
from jaxpur._decay.means import Lanes, Waited, wait_in_rounds, wait_in_tree
from jaxpur._decay.timing import Timing, in_attempts
from jaxpur._links.link import Link
from jaxpur._menus.family import Derived, Family, Protocols, Shortfall
from jaxpur._menus.graph import simple_graph
from jaxpur._menus.menu import Menu
from jaxpur._menus.steps import bell_error
from jaxpur._numerics.nodes import fold
from jaxpur._runtime.arrays import Array, namespace
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import broadcast_to, flatten, run_flat, run_traced, unflatten
from jaxpur._runtime.kernels.kernel import compiled
from jaxpur._runtime.layout import is_accelerator

# Entries to work on at once, which fit a core's cache, and those of one shift beside the stored deficits.
_ENTRIES, _ENTRIES_A_SHIFT = 2**13, 16
# Of all those, as reverse mode holds them.
_WORKING_COPIES = 64
# Lanes that fill a vector register, and groups of lanes in one launch.
_LEAST_LANES, _GROUPS = 8, 16


class StepMaps(NamedTuple):
    """The steps of one instance, as linear maps on the joint Bell weights of their inputs."""

    valid: Bool[Array, ""]
    raw: Float[Array, " 4"]  # A raw pair as it is stored.
    outcomes: Float[Array, "#steps 5 combinations"]  # The four accepted weights, then the rejected one.


class Stepped(Family):
    """A family that can be timed: protocol 0 is a raw pair, and each other is one step on earlier ones."""

    link: Link
    gate_error: Array
    readout_error: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.link.shape

    @property
    def raw_link(self) -> Link:
        return self.link

    @property
    def from_raw(self) -> tuple[bool, ...] | None:
        """For a ladder, which slots take a raw pair in place of the round before."""
        return None

    @abstractmethod
    def step_inputs(self) -> Array:
        """The (K, slots) inputs of one instance's protocols, in the order in which they are made."""

    @abstractmethod
    def step_terms(self) -> Array:
        """The `terms` of `means.Step`: static for a ladder, and one row for each step of a tree."""

    @abstractmethod
    def step_maps(self) -> StepMaps:
        """Traceable."""

    @abstractmethod
    def on(self, link: Link) -> "Stepped": ...

    @abstractmethod
    def deepest(self, target: float, noise: tuple[Array, Array], clock: Timing) -> Menu:
        """The menu of this kind, on this link, that comes closest to `target` with other hardware."""

    @abstractmethod
    def timed_obstacle(self, target: float, clock: Timing) -> str:
        """As `obstacle`, with a timing."""

    def memories(self) -> Array:
        return most_held(self.step_inputs())


def most_held(inputs: Array) -> Array:
    """The memories of each node. While one of its `inputs` is made, those before it wait."""

    def held(_: Array, parts: list[Array]) -> Array:
        return xp.max(xp.stack([xp.where(n > 0, slot + n, 1) for slot, n in enumerate(parts)]))

    return fold(inputs, held, xp.zeros((), int))


@pytree
class Timed(Derived):
    """A family with a timing. Its results are kept, since they cost more than most later kernels."""

    source: Stepped
    clock: Timing
    waited: Waited

    @property
    def timing(self) -> Timing:
        return self.clock

    def memories(self) -> Array:
        return self.source.memories()

    def states(self) -> Array:
        return self.waited.state

    def protocols(self) -> Protocols:
        valid, timed = _timed_graph(self.source, self.clock)
        state, odds, cost, variance, attempts = jax.tree.map(xp.asarray, self.waited)
        graph = simple_graph(timed.inputs, np.eye(self.count)[0], odds)
        duration = attempts * timed.attempt_time
        return Protocols(bell_error(state.T), 1 / (1 + odds), cost, variance, valid, graph, timed, duration)

    def on(self, link: Link) -> "Timed":
        moved = with_timing(self.source.on(link), self.clock)
        # On its own link every step can succeed. On another, one that cannot leaves NaN in those after it.
        xp, (state, *costs) = namespace(moved.waited), moved.waited
        lost = ~(moved.waited.cost < np.inf)
        waited = Waited(xp.where(lost[..., None], 0.25, state), *(xp.where(lost, np.inf, x) for x in costs))
        return dataclasses.replace(self, source=moved.source, waited=waited)

    def names(self) -> tuple[str, ...] | np.ndarray:
        return self.source.names()

    def obstacle(self, target: float) -> str | Shortfall:
        return self.source.timed_obstacle(target, self.clock)


def with_timing(source: Stepped, clock: Timing) -> Timed:
    shape, flat = flatten({"link": source, "timing": clock})
    tables = source.count if source.from_raw is None else 1
    entries = shift_count(_max_shift(source)) * (_ENTRIES_A_SHIFT + tables)
    width = 1 if source.from_raw is None else max(2 ** (_ENTRIES // entries).bit_length(), _LEAST_LANES)
    kernel = compiled(
        _wait_in_groups, compile_seconds=2.0, serial=True, width=None if is_accelerator() else width
    )
    bytes_each = 8 * entries * _WORKING_COPIES
    waited = run_flat(kernel, flat, (1, width, _GROUPS * width), bytes_each=bytes_each)
    return Timed(broadcast_to(source, shape), broadcast_to(clock, shape), unflatten(waited, shape))


def _max_shift(source: Stepped) -> int:
    """The farthest shift at which the raw pair is read: one for each wait within a wait."""
    if source.from_raw is None:
        return source.count - 1
    waits = len(source.from_raw) - 1
    return waits * (1 if all(source.from_raw[1:]) else max(source.count - 1, 1))


def _wait(_: Array, source: Stepped, clock: Timing) -> Waited:
    """A chunk of links. Ladders share their steps, so they run in lanes; each tree has a lane to itself."""

    def tree(source: Stepped, clock: Timing) -> Waited:
        lane = Lanes(*(value[..., None] for value in _lane(source, clock)))
        waited = wait_in_tree(lane, source.step_terms(), source.step_inputs()[1:], _max_shift(source))
        return Waited(*(value[..., 0] for value in waited))

    if source.from_raw is None:
        return lax.vmap(tree)(source, clock)
    lanes = lax.vmap(_lane, out_axes=-1)(source, clock)
    waited = wait_in_rounds(lanes, source.step_terms(), source.from_raw, source.count - 1, _max_shift(source))
    return Waited(*(xp.moveaxis(value, -1, 0) for value in waited))


def _wait_in_groups(count: Array, source: Stepped, clock: Timing, *, width: int | None) -> Waited:
    """A chunk, `width` links at a time. Reverse mode runs each group again, to spare its memory."""
    if width is None or len(source) <= width:
        return _wait(count, source, clock)
    return run_traced(lax.checkpoint(_wait, prevent_cse=False), (source, clock), len(source), width)


def _lane(source: Stepped, clock: Timing) -> Lanes:
    _, raw, outcomes = source.step_maps()
    _, _, success, delay, decay = in_attempts(clock)
    return Lanes(raw, success, decay, delay, after_delay(outcomes, delay, decay))


def _timed_graph(source: Stepped, clock: Timing) -> tuple[Array, TimedGraph]:
    valid, raw, outcomes = source.step_maps()
    clock_valid, attempt_time, success, delay, decay = in_attempts(clock)
    count, combinations = source.count, outcomes.shape[-1]
    attempt = xp.broadcast_to(xp.append(success * raw, 1 - success)[None, :, None], (1, 5, combinations))
    steps = xp.broadcast_to(after_delay(outcomes, delay, decay), (count - 1, 5, combinations))
    outcomes = xp.concatenate([attempt, steps])
    return valid & clock_valid, TimedGraph(
        inputs=source.step_inputs(),
        accepted=outcomes[:, :4],
        rejected=outcomes[:, 4],
        waits=xp.where(np.arange(count) == 0, 1.0, delay),
        decay=xp.broadcast_to(decay, (count, 2)),
        attempt_time=xp.full(count, attempt_time),
    )

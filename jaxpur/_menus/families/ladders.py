"""Families in which each round builds on the one before."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import (
    MAX_ROUNDS,
    check_size,
    reaches_target,
)
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree, static
from jaxpur._decay.means import terms_of
from jaxpur._decay.timing import Timing, check_timing
from jaxpur._links.frames import in_frame_of
from jaxpur._links.link import Link, bell_part, check_link, without_coherences
from jaxpur._menus.family import Protocols, from_graph
from jaxpur._menus.graph import ladder_graph
from jaxpur._menus.menu import Menu
from jaxpur._menus.obstacles import still_rising, what_caps
from jaxpur._menus.steps import (
    Outcomes,
    bell_error,
    check_noise,
    purify,
    purify_outcomes,
    relabel,
    relabelling,
    select_twice,
    select_twice_outcomes,
    step_map,
    twirl,
    validated,
)
from jaxpur._menus.timed import StepMaps, Stepped, with_timing
from jaxpur._numerics.moments import Moments, retried
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._runtime.arrays import Array, ArrayLike, without_derivatives
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import broadcast_to, map_batch
from jaxpur._runtime.shapes import broadcast_shape

_NUMBER_WORDS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


class Round(NamedTuple):
    """How a family gets from one round to the next."""

    label: str
    copies: int  # Outputs of the round before that an attempt takes.
    raw: int  # Raw pairs that it takes beside them.
    # (previous state, raw state, gate error, readout error) -> (state, odds)
    step: Callable[..., tuple[Array, Array]]
    # (each input's state, gate error, readout error) -> the same step, for inputs that differ.
    outcomes: Callable[..., Outcomes]


def _bbpssw_round(state: Array, raw: Array, *noise: Array) -> tuple[Array, Array]:
    state, odds = purify(twirl(state), twirl(state), *noise)
    return twirl(state), odds


def _bbpssw_outcomes(kept: Array, sacrificed: Array, *noise: Array) -> Outcomes:
    accepted, rejected = purify_outcomes(twirl(kept), twirl(sacrificed), *noise)
    return twirl(accepted), rejected


ROUNDS = {
    "dejmps": Round("DEJMPS", 2, 0, lambda state, raw, *noise: purify(state, state, *noise), purify_outcomes),
    "bbpssw": Round("BBPSSW", 2, 0, _bbpssw_round, _bbpssw_outcomes),
    "pumping": Round("pumping", 1, 1, purify, purify_outcomes),
    "double_selection": Round(
        "double-selection",
        3,
        0,
        lambda state, raw, *noise: select_twice(xp.stack(state), *noise),
        select_twice_outcomes,
    ),
}


@pytree
class Ladder(Stepped):
    """Rounds 0 to `rounds` of one kind."""

    link: Link
    gate_error: Array
    readout_error: Array
    kind: str = static()
    rounds: int = static()
    # (..., 4) a relabelling to use in place of the link's own, as floats like every leaf.
    order: Array | None = None

    @property
    def count(self) -> int:
        return self.rounds + 1

    @property
    def from_raw(self) -> tuple[bool, ...]:
        return (False,) * ROUNDS[self.kind].copies + (True,) * ROUNDS[self.kind].raw

    def step_inputs(self) -> Array:
        before = np.arange(NO_NODE, self.rounds, dtype=np.int32)[:, None]
        return np.where(self.from_raw, np.minimum(before, 0), before)

    def step_terms(self) -> Array:
        slots = len(self.from_raw)
        return terms_of(step_map(ROUNDS[self.kind].outcomes, slots, 0.0, 0.0), slots)

    def step_maps(self) -> StepMaps:
        valid, raw, *noise = validated(self.link, self.gate_error, self.readout_error)
        outcomes = step_map(ROUNDS[self.kind].outcomes, len(self.from_raw), *noise)
        return StepMaps(valid, self._relabelled(raw), outcomes[None])

    def _relabelled(self, raw: Array) -> Array:
        return relabel(raw) if self.order is None else raw[self.order.astype(np.int32)]

    def on(self, link: Link) -> "Ladder":
        order = self.order
        if order is None:
            order = map_batch(_order, {"link": without_derivatives(bell_part(self.link))})
        return dataclasses.replace(self, link=in_frame_of(self.link, link), order=order)

    def deepest(self, target: float, noise: tuple[Array, Array], clock: Timing) -> Menu:
        ladder = dataclasses.replace(self, rounds=MAX_ROUNDS, **check_noise(*noise))
        return Menu((with_timing(ladder, clock),))

    def timed_obstacle(self, target: float, clock: Timing) -> str:
        label, deepest = (
            ROUNDS[self.kind].label,
            self.deepest(target, (self.gate_error, self.readout_error), clock),
        )
        fidelity = np.asarray(deepest.fidelity)
        if reason := self._obstacle_in_depth(fidelity, target):
            return reason
        # Where the fidelity levels off, the first round that prints the same.
        where = deepest.names[list(map(number, fidelity)).index(number(fidelity.max()))]
        capped = what_caps(self, clock, target, fidelity.max(), where)
        return capped or f"{label} rounds level off at fidelity {number(fidelity.max())}"

    def _climb(self, seen: Callable[[Any], Array]) -> tuple[Array, Array, Array, Moments]:
        """Whether the instance is valid, and each round's state as `seen`, its odds and its cost."""
        valid, raw, *noise = validated(self.link, self.gate_error, self.readout_error)
        raw, each = xp.unstack(self._relabelled(raw)), ROUNDS[self.kind]

        def climb(rung: tuple[Any, Array, Moments], _: None) -> tuple[Any, Any]:
            state, odds, attempt = rung
            cost = retried(attempt, odds)
            inputs = Moments(*(each.copies * moment for moment in cost))
            new_state, new_odds = each.step(state, raw, *noise)
            following = xp.unstack(new_state), new_odds, inputs._replace(mean=inputs.mean + each.raw)
            return following, (seen(state), odds, cost)

        zero = xp.zeros_like(raw[0])
        return valid, *lax.scan(
            lax.checkpoint(climb, prevent_cse=False),
            (raw, zero, Moments(zero + 1, zero, zero)),
            length=self.count,
        )[1]

    def states(self) -> Array:
        return self._climb(xp.stack)[1]

    def protocols(self) -> Protocols:
        # The graph would give the same costs, but on the way up they come almost free.
        valid, errors, odds, cost = self._climb(bell_error)
        each = ROUNDS[self.kind]
        raw = np.array([1.0] + [each.raw] * self.rounds)
        return from_graph(errors, ladder_graph(each.copies, raw, odds), valid, cost)

    def names(self) -> tuple[str, ...]:
        return ("raw pairs", *(rounds_name(k, ROUNDS[self.kind].label) for k in range(1, self.count)))

    def obstacle(self, target: float) -> str:
        deepest = dataclasses.replace(self, rounds=MAX_ROUNDS)
        fidelity = np.asarray(Menu((deepest,)).fidelity)
        label, best = ROUNDS[self.kind].label, number(fidelity.max())
        if reason := self._obstacle_in_depth(fidelity, target):
            return reason
        noiseless = dataclasses.replace(deepest, gate_error=np.zeros(()), readout_error=np.zeros(()))
        ideal = np.asarray(Menu((noiseless,)).fidelity)
        if reaches_target(ideal.max(), target) or still_rising(ideal):
            return f"noise caps the fidelity at {best} with {label} rounds"
        return f"{label} rounds level off at fidelity {best}"

    def _obstacle_in_depth(self, fidelity: np.ndarray, target: float) -> str | None:
        if fidelity[0] <= 0.5:
            return too_mixed(fidelity[0], self.link)
        return _depth_obstacle(fidelity, target, self.rounds, ROUNDS[self.kind].label)


def _order(link: Link) -> Array:
    return relabelling(link._weights).astype(float)


def _depth_obstacle(fidelity: np.ndarray, target: float, rounds: int, label: str) -> str | None:
    """What the `fidelity` of all allowed rounds shows by itself, for a menu with fewer `rounds`."""
    if (reached := reaches_target(fidelity, target)).any():
        return f"the menu needs more rounds (it has {rounds}, and {reached.argmax()} would reach it)"
    if still_rising(fidelity):
        return f"{MAX_ROUNDS} {label} rounds, the most allowed, reach only {number(fidelity.max())}"
    return None


def too_mixed(fidelity: float, link: Link) -> str:
    """For raw pairs of this `fidelity`, which is at most 1/2, from one concrete link."""
    if np.max(link._weights) > 0.5:
        return (
            f"the rotations were chosen for another link, and leave these raw pairs at fidelity "
            f"{number(fidelity)}, where the protocols need one above 1/2"
        )
    return f"the link's largest Bell weight is {number(fidelity)}, and these protocols need one above 1/2"


def rounds_name(count: int, label: str) -> str:
    amount = _NUMBER_WORDS[count - 1] if count <= len(_NUMBER_WORDS) else count
    return f"{amount} {label} round{'s' if count > 1 else ''}"


def _ladder(
    kind: str, link: Link, rounds: int, gate_error: ArrayLike, readout_error: ArrayLike, timing: Timing | None
) -> Menu:
    check_link("link", link)
    rounds = check_size("rounds", rounds, 0, MAX_ROUNDS)
    arguments = {"link": without_coherences(link), **check_noise(gate_error, readout_error)}
    shapes = {name: argument.shape for name, argument in arguments.items()}
    if timing is not None:
        check_timing(timing)
        shapes["timing"] = timing.shape
    shape = broadcast_shape(**shapes)
    spread = {name: broadcast_to(argument, shape) for name, argument in arguments.items()}
    ladder = Ladder(**spread, kind=kind, rounds=rounds)
    return Menu((ladder if timing is None else with_timing(ladder, timing),))


@public
def dejmps(
    link: Link,
    rounds: int = 16,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    timing: Timing | None = None,
) -> Menu:
    """Rounds 0 to `rounds` of DEJMPS: each round purifies one output of the last with another.

    The protocol is that of Deutsch et al. (1996). The link is first relabelled by local rotations, with its
    largest Bell weight on Φ+ and its smallest on Ψ-.

    Args:
        link: A link of batch shape `(...)`. The menu's numbers have the shape `(..., rounds + 1)`.
        rounds: The most rounds, from 0 to 40, for the whole batch.
        gate_error: The probability that a party's CNOT fully depolarises its two qubits. It broadcasts with
            the link, like the next two.
        readout_error: The probability that a measured bit is flipped.
        timing: A result of `timing`. With it, pairs decay while they wait.

    >>> jp.dejmps(jp.werner(0.8), rounds=3).fidelity.round(4)
    array([0.8   , 0.8382, 0.9436, 0.988 ])
    """
    return _ladder("dejmps", link, rounds, gate_error, readout_error, timing)


@public
def bbpssw(
    link: Link,
    rounds: int = 16,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    timing: Timing | None = None,
) -> Menu:
    """Rounds 0 to `rounds` of BBPSSW: as `dejmps`, but pairs are twirled to Werner states around each step.

    The protocol is that of Bennett et al. (1996).

    Args:
        link, rounds, gate_error, readout_error, timing: As for `dejmps`. All but `rounds` broadcast to the
            batch shape `(...)`.

    >>> menu = jp.bbpssw(jp.werner(0.775), rounds=1)
    >>> print(menu.success[1].round(4), menu.fidelity[1].round(4))
    0.745 0.8138
    """
    return _ladder("bbpssw", link, rounds, gate_error, readout_error, timing)


@public
def pumping(
    link: Link,
    rounds: int = 16,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    timing: Timing | None = None,
) -> Menu:
    """Rounds 0 to `rounds` of pumping: each is a DEJMPS step that spends one raw pair on the kept pair.

    A failure loses the kept pair. Each party stores only two qubits, but on most links the fidelity levels
    off below 1. The scheme is that of Dür et al. (1999), with the relabelling and the noise of `dejmps`.

    Args:
        link, rounds, gate_error, readout_error, timing: As for `dejmps`. All but `rounds` broadcast to the
            batch shape `(...)`.

    >>> jp.pumping(jp.werner(0.8), rounds=3).fidelity.round(4)
    array([0.8   , 0.8382, 0.8874, 0.8954])
    """
    return _ladder("pumping", link, rounds, gate_error, readout_error, timing)


@public
def double_selection(
    link: Link,
    rounds: int = 16,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    timing: Timing | None = None,
) -> Menu:
    """Rounds 0 to `rounds` of double selection: each round turns three outputs of the last into one.

    The second pair checks the first, as in DEJMPS, and the third checks the second for the errors that it
    passed back (Fujii and Yamamoto, 2009). The relabelling and the noise are those of `dejmps`.

    Args:
        link, rounds, gate_error, readout_error, timing: As for `dejmps`. All but `rounds` broadcast to the
            batch shape `(...)`.

    >>> menu = jp.double_selection(jp.werner(0.7), rounds=1)
    >>> print(menu.success[1].round(4), menu.fidelity[1].round(4))
    0.448 0.7857
    """
    return _ladder("double_selection", link, rounds, gate_error, readout_error, timing)

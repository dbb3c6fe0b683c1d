"""A menu of the best trees of DEJMPS steps for a target fidelity."""

import dataclasses
from typing import Any

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import TARGET, reaches_target
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree
from jaxpur._decay.timing import Timing, check_timing, in_attempts
from jaxpur._links.frames import in_frame_of
from jaxpur._links.link import Link, bell_part, check_link, without_coherences
from jaxpur._menus.families.ladders import too_mixed
from jaxpur._menus.families.limited import MEMORIES, with_memories
from jaxpur._menus.family import Protocols, from_graph
from jaxpur._menus.graph import simple_graph
from jaxpur._menus.menu import Menu
from jaxpur._menus.obstacles import what_caps
from jaxpur._menus.steps import bell_error, check_noise, relabelling, validated
from jaxpur._menus.timed import StepMaps, Stepped, with_timing
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._runtime.batching import broadcast_to
from jaxpur._search.frontier import grow, relabelling_rotation
from jaxpur._search.searching import map_search, recipes_of_each
from jaxpur._search.selection import MENU_TREES, fitting, menu_mask, menu_steps
from jaxpur._search.timed_frontier import grow_timed
from jaxpur._search.trees import (
    PERMUTATIONS,
    Steps,
    flipped,
    recipes,
    replay,
    rotated_outcomes,
    rotated_terms,
)

_CHUNKS = (1, 4)
# The working memory of one search, most of it for the slopes from each hull to each candidate.
_BYTES_EACH = 2**24
# With a timing there are twice the candidates, and each tree's deficits.
_TIMED_BYTES_EACH = 2**27


@pytree
class Searched(Stepped):
    """Recipes that are replayed on the link, so gradients see the link and the noise but not the search."""

    link: Link
    gate_error: Array
    readout_error: Array
    target: Array
    # Whole numbers, kept as floats like every leaf. See `Steps` and `flipped`.
    inputs: Array
    rotations: Array
    pauli: Array

    @property
    def count(self) -> int:
        return MENU_TREES

    def steps(self) -> Steps:
        return Steps(self.inputs.astype(np.int32), self.rotations.astype(np.int32))

    def step_inputs(self) -> Array:
        return self.steps().inputs

    def step_terms(self) -> Array:
        return lax.vmap(rotated_terms)(self.steps().rotations[1:])

    def step_maps(self) -> StepMaps:
        valid, raw, *noise, _ = validated(self.link, self.gate_error, self.readout_error, self.target)
        rotations = self.steps().rotations
        stored = flipped(raw, self.pauli.astype(np.int32))[xp.asarray(PERMUTATIONS)[rotations[0, 0]]]
        return StepMaps(valid, stored, rotated_outcomes(rotations[1:], *noise))

    def deepest(self, target: float, noise: tuple[Array, Array], clock: Timing) -> Menu:
        return search(self.link, target, *noise, timing=clock)

    def searched_again(self, target: float, memories: float, clock: Timing | None) -> Menu:
        return search(self.link, target, self.gate_error, self.readout_error, clock, memories)

    def _replay(self) -> tuple[Array, Array, Array]:
        valid, raw, *noise, _ = validated(self.link, self.gate_error, self.readout_error, self.target)
        return valid, *replay(flipped(raw, self.pauli.astype(np.int32)), self.steps(), *noise)

    def states(self) -> Array:
        return self._replay()[1]

    def protocols(self) -> Protocols:
        valid, states, odds = self._replay()
        graph = simple_graph(self.steps().inputs, np.eye(self.count)[0], odds)
        return from_graph(bell_error(states.T), graph, valid)

    def on(self, link: Link) -> "Searched":
        return dataclasses.replace(self, link=in_frame_of(self.link, link))

    def names(self) -> np.ndarray:
        return recipes_of_each(self, lambda one: recipes(one.steps(), int(one.pauli)))

    def obstacle(self, target: float) -> str:
        return self.shortfall(np.asarray(Menu((self,)).fidelity), "the searched trees")

    def timed_obstacle(self, target: float, clock: Timing) -> str:
        fidelity, found = np.asarray(Menu((with_timing(self, clock),)).fidelity), "the searched trees"
        if fidelity[0] <= 0.5 or reaches_target(fidelity.max(), self.target):
            return self.shortfall(fidelity, found)
        capped = what_caps(self, clock, target, fidelity.max(), found)
        return capped or f"{found} reach only {number(fidelity.max())}"

    def shortfall(self, fidelity: np.ndarray, found: str) -> str:
        """Why the protocols that were `found` for this link, raw pairs first, reach only this `fidelity`."""
        best, sought = number(fidelity.max()), float(self.target)
        if fidelity[0] <= 0.5:
            return too_mixed(fidelity[0], self.link)
        if reaches_target(fidelity.max(), sought):
            return f"the search was for fidelity {number(sought)}, and its menu reaches only {best}"
        if self.gate_error > 0 or self.readout_error > 0:
            return f"noise caps the fidelity at {best} with {found}"
        return f"{found} reach only {best}"


@public
def search(
    link: Link,
    fidelity: ArrayLike,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    timing: Timing | None = None,
    memories: ArrayLike | None = None,
) -> Menu:
    """The best trees of DEJMPS steps for a target `fidelity`, with unequal inputs and any relabelling.

    The menu has 41 protocols, cheapest first: the best trees near the target, their parts, and plain DEJMPS
    rounds, so its rate at the target is never below that of `dejmps`. Each name is a recipe. The search is
    pruned, so a better tree may exist. Gradients hold the recipes fixed. With a `timing` it also chooses
    which input waits, and its throughput is never below that of `dejmps` either. Each step is that of
    Deutsch et al. (1996).

    Args:
        link, fidelity, gate_error, readout_error, timing: As for `dejmps` and `max_rate`. They broadcast to
            the batch shape `(...)`, and the menu's numbers have the shape `(..., 41)`.
        memories: The most pairs that may be held at once, which broadcasts too. The search is then for the
            best trees that fit, and is never worse than `pumping` or the DEJMPS rounds that fit. It tries
            more trees than with None, so `inf` takes about twice as long and now and then finds a better one.

    >>> link = jp.link("amplitude_damping", fidelity=0.75)
    >>> print(jp.max_rate(jp.search(link, fidelity=0.9), fidelity=0.9).rate.round(4))
    0.1975
    >>> print(jp.search(link, fidelity=0.9, memories=2).memories.max())
    2
    """
    arguments = search_arguments(link, fidelity, gate_error, readout_error, memories)
    if timing is None:
        found = searched(link, arguments, map_search(_best_trees, arguments, _CHUNKS, _BYTES_EACH))
        return with_memories(Menu((found,)), arguments.get("memories"))
    check_timing(timing)
    choices = map_search(_best_timed_trees, {"timing": timing, **arguments}, _CHUNKS, _TIMED_BYTES_EACH)
    menu = Menu((with_timing(searched(link, arguments, choices), timing),))
    return with_memories(menu, arguments.get("memories"))


def search_arguments(
    link: Link,
    fidelity: ArrayLike,
    gate_error: ArrayLike,
    readout_error: ArrayLike,
    memories: ArrayLike | None,
) -> dict[str, Any]:
    """Checked, and in the order in which a search's core takes them."""
    check_link("link", link)
    return {
        "link": bell_part(link),
        **check_noise(gate_error, readout_error),
        "fidelity": TARGET.check("fidelity", fidelity),
        **({} if memories is None else {"memories": MEMORIES.check("memories", memories)}),
    }


def searched(link: Link, arguments: dict[str, Any], choices: tuple[Array, Array, Array]) -> Searched:
    """The family with the inputs, rotations and Pauli gate that a search on these `arguments` chose."""
    given = (
        without_coherences(link),
        *(arguments[name] for name in ("gate_error", "readout_error", "fidelity")),
    )
    link, gate_error, readout_error, target = (broadcast_to(value, choices[-1].shape) for value in given)
    return Searched(link, gate_error, readout_error, target, *choices)


def _best_trees(
    link: Link, gate_error: Array, readout_error: Array, target: Array, memories: Array | None = None
) -> tuple[Array, Array, Array]:
    _, weights, *noise, target = validated(link, gate_error, readout_error, target)
    pauli, memories = relabelling(weights)[0], searched_memories(memories)
    trees = fitting(grow(flipped(weights, pauli), 1 - target, memories, *noise), memories)
    return *menu_steps(trees, menu_mask(trees, 1 - target))[:2], pauli.astype(float)


def _best_timed_trees(
    clock: Timing,
    link: Link,
    gate_error: Array,
    readout_error: Array,
    target: Array,
    memories: Array | None = None,
) -> tuple[Array, Array, Array]:
    _, weights, *noise, target = validated(link, gate_error, readout_error, target)
    pauli, memories = relabelling(weights)[0], searched_memories(memories)
    turn = relabelling_rotation(flipped(weights, pauli))
    raw = flipped(weights, pauli)[xp.asarray(PERMUTATIONS)[turn]]
    trees, time = grow_timed(raw, 1 - target, memories, *in_attempts(clock)[2:], *noise)
    trees = fitting(trees, memories)
    inputs, rotations, _ = menu_steps(trees, menu_mask(trees, 1 - target, time))
    return inputs, at(rotations)[0].set(turn.astype(float)), pauli.astype(float)


def searched_memories(memories: Array | None) -> Array | None:
    """One memory holds only raw pairs, so trees for two fill that menu. So they do for a bad traced value."""
    return None if memories is None else xp.fmax(memories, 2.0)

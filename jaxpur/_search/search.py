"""A menu of the best trees of DEJMPS steps for a target fidelity."""

import dataclasses
import functools

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import (
    TARGET,
    reaches_target,
    target_tolerance,
)
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree
from jaxpur._decay.timing import Timing, check_timing, in_attempts
from jaxpur._links.frames import in_frame_of
from jaxpur._links.link import Link, bell_part, check_link, without_coherences
from jaxpur._menus.families.ladders import too_mixed
from jaxpur._menus.family import Protocols, from_graph
from jaxpur._menus.graph import simple_graph
from jaxpur._menus.menu import Menu
from jaxpur._menus.obstacles import what_caps
from jaxpur._menus.steps import bell_error, check_noise, relabel, relabelling, validated
from jaxpur._menus.timed import StepMaps, Stepped, with_timing
from jaxpur._numerics.nodes import fold, renumbered
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._runtime.batching import broadcast_to
from jaxpur._search.frontier import LADDER, Trees, grow, hull_slopes
from jaxpur._search.searching import map_search, recipes_of_each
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

# Room for every DEJMPS round, so that the search can always match them.
_PROTOCOLS = LADDER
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
        return _PROTOCOLS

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
) -> Menu:
    """The best trees of DEJMPS steps for a target `fidelity`, with unequal inputs and any relabelling.

    The menu has 41 protocols, cheapest first: the best trees near the target, their parts, and plain DEJMPS
    rounds, so its rate at the target is never below that of `dejmps`. Each name is a recipe. The search is
    pruned, so a better tree may exist. Gradients hold the recipes fixed. With a `timing` it also chooses
    which input waits, and its throughput is never below that of `dejmps` either.

    >>> link = jp.link("amplitude_damping", fidelity=0.75)
    >>> print(jp.max_rate(jp.search(link, fidelity=0.9), fidelity=0.9).rate.round(4))
    0.1975
    """
    check_link("link", link)
    arguments = {
        "link": bell_part(link),
        **check_noise(gate_error, readout_error),
        "fidelity": TARGET.check("fidelity", fidelity),
    }
    if timing is None:
        inputs, rotations, pauli = map_search(_best_trees, arguments, _CHUNKS, _BYTES_EACH)
    else:
        check_timing(timing)
        timed = {"timing": timing, **arguments}
        inputs, rotations, pauli = map_search(_best_timed_trees, timed, _CHUNKS, _TIMED_BYTES_EACH)
    arguments["link"] = without_coherences(link)
    link, gate_error, readout_error, target = (
        broadcast_to(value, pauli.shape) for value in arguments.values()
    )
    found = Searched(link, gate_error, readout_error, target, inputs, rotations, pauli)
    return Menu((found if timing is None else with_timing(found, timing),))


def _best_trees(*arguments: Array) -> tuple[Array, Array, Array]:
    _, weights, *noise, target = validated(*arguments)
    pauli = relabelling(weights)[0]
    trees = grow(flipped(weights, pauli), 1 - target, *noise)
    return *_menu_steps(trees, 1 - target, [trees.cost]), pauli.astype(float)


def _best_timed_trees(clock: Timing, *arguments: Array) -> tuple[Array, Array, Array]:
    _, weights, *noise, target = validated(*arguments)
    pauli, raw = relabelling(weights)[0], relabel(weights)
    trees, time = grow_timed(raw, 1 - target, *in_attempts(clock)[2:], *noise)
    inputs, rotations = _menu_steps(trees, 1 - target, [trees.cost, time])
    rotation = (flipped(weights, pauli)[PERMUTATIONS] == raw[None]).all(axis=1).argmax()
    return inputs, at(rotations)[0].set(rotation.astype(float)), pauli.astype(float)


def _menu_steps(trees: Trees, limit: Array, costs: list[Array]) -> tuple[Array, Array]:
    chosen = _menu_mask(trees, limit, costs)
    # A step costs more than its inputs, so the order of cost puts inputs first.
    order = xp.argsort(xp.where(chosen, trees.cost, xp.inf))
    inputs, rotations = (part[order[:_PROTOCOLS]] for part in trees.steps)
    inputs = renumbered(inputs, xp.argsort(order))
    return inputs.astype(float), rotations.astype(float)


def _menu_mask(trees: Trees, limit: Array, costs: list[Array]) -> Array:
    """A mask of the trees for the menu: the most useful first, each with its parts, while there is room.

    A plan may minimise any of the `costs`.
    """
    index = xp.arange(len(trees.cost))
    error, is_round = bell_error(trees.state), index < LADDER
    tolerance = target_tolerance(limit)
    reaches, passes = error <= limit + tolerance, error < limit - tolerance
    parts = fold(trees.steps.inputs, lambda k, inputs: inputs[0] | inputs[1] | (index == k), index < 0)

    def first(mask: Array, cost: Array) -> Array:
        return mask & (index == xp.where(mask, cost, xp.inf).argmin())

    def last_round(cost: Array) -> Array:
        """The deepest DEJMPS round that the best plan without a search may need."""
        hull = _hull(xp.where(is_round, cost, xp.inf), error)
        needed = first(hull & passes, cost) | first(hull & reaches, cost) | first(is_round & reaches, cost)
        return xp.where(needed, index, 0).max()

    chosen = index <= functools.reduce(xp.maximum, map(last_round, costs))
    fits = xp.isfinite(trees.cost) & ((parts | chosen[None]).sum(axis=1) <= _PROTOCOLS)

    def priority_for(cost: Array) -> Array:
        hull = _hull(xp.where(fits, cost, xp.inf), error)
        # Out of reach, the menu gathers round the best fidelity instead.
        best = first(hull & (error <= xp.maximum(limit + tolerance, xp.where(hull, error, 1.0).min())), cost)
        best_cost = xp.where(best, cost, 0.0).sum()
        below = hull & (cost == xp.where(hull & (cost < best_cost), cost, 0.0).max())
        return xp.select(
            [best, below, first(fits & reaches, cost), hull | is_round],
            [-3.0, -2.0, -1.0, xp.abs(xp.log(cost / best_cost))],
            xp.inf,
        )

    priority = functools.reduce(xp.minimum, map(priority_for, costs))

    def add(chosen: Array, tree: Array) -> tuple[Array, None]:
        more = chosen | parts[tree]
        return xp.where(xp.isfinite(priority[tree]) & (more.sum() <= _PROTOCOLS), more, chosen), None

    return lax.scan(add, chosen, xp.argsort(priority))[0]


def _hull(cost: Array, error: Array) -> Array:
    """A mask of the vertices of the lower convex hull of (cost, error), from raw pairs to the least error."""

    def advance(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vertices, vertex, _ = walk
        slopes = hull_slopes(cost, error, cost[vertex], error[vertex])
        return at(vertices)[vertex].set(True), slopes.argmax(), slopes.max() > 0

    start = xp.zeros(len(cost), bool), xp.zeros((), int), xp.ones((), bool)
    return lax.while_loop(lambda walk: walk[2], advance, start)[0]

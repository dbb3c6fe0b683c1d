"""A limit on the pairs that a node may hold at once. A protocol that needs more yields nothing."""

import bisect
import math

import numpy as np

from jaxpur._core.checks import Range, reaches_target
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree
from jaxpur._menus.family import Derived, Family, Protocols, Shortfall
from jaxpur._menus.menu import Menu, best_fidelity
from jaxpur._menus.timed import Timed
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import broadcast_to
from jaxpur._runtime.shapes import broadcast_shape

MEMORIES = Range(1, math.inf, whole=True)


@pytree
class Limited(Derived):
    """The protocols of a family, of which a plan can choose only those that fit."""

    source: Family
    limit: Array

    @property
    def asymptotic_only(self) -> bool:
        return self.source.asymptotic_only

    @property
    def has_cost_law(self) -> bool:
        return self.source.has_cost_law

    @property
    def outputs(self) -> Array:
        return self.source.outputs

    @property
    def fed_by_block(self) -> Array:
        return self.source.fed_by_block

    def memories(self) -> Array:
        return self.source.memories()

    def streams(self) -> Array:
        return self.source.streams()

    def states(self) -> Array:
        return self.source.states()

    def protocols(self) -> Protocols:
        return _within(self.source.protocols(), self.memories(), self.limit)

    def names(self) -> tuple[str, ...] | np.ndarray:
        return self.source.names()

    def obstacle(self, target: float) -> str | Shortfall:
        return _obstacle(self, target)


@pytree
class LimitedTimed(Timed):
    """Likewise with a timing. It is a `Timed` itself, since the samplers need to see its steps."""

    limit: Array

    def protocols(self) -> Protocols:
        return _within(super().protocols(), self.memories(), self.limit)

    def obstacle(self, target: float) -> str | Shortfall:
        return _obstacle(self, target)


def with_memories(menu: Menu, memories: ArrayLike | None) -> Menu:
    """The same protocols, of which those that need more `memories` have a rate of 0."""
    if memories is None:
        return menu
    limit = MEMORIES.check("memories", memories)
    shape = broadcast_shape(menu=menu.shape, memories=limit.shape)
    limit = broadcast_to(limit, shape)
    return Menu(tuple(_limited(family, limit) for family in broadcast_to(menu, shape)._families))


def _limited(family: Family, limit: Array) -> Family:
    if isinstance(family, Timed):
        return LimitedTimed(**vars(family), limit=limit)
    return Limited(family, limit)


def without_limit(family: Family) -> Family:
    if isinstance(family, LimitedTimed):
        return Timed(family.source, family.clock, family.waited)
    return family.source if isinstance(family, Limited) else family


def _within(table: Protocols, memories: Array, limit: Array) -> Protocols:
    valid = ~xp.isnan(limit)
    fits = ~valid | (xp.asarray(memories, float) <= limit)
    return table._replace(
        success=xp.where(fits, table.success, 0.0),
        cost=xp.where(fits, table.cost, xp.inf),
        variance=xp.where(fits, table.variance, xp.inf),
        duration=None if table.duration is None else xp.where(fits, table.duration, xp.inf),
        valid=table.valid & valid,
    )


def _obstacle(family: Limited | LimitedTimed, target: float) -> str | Shortfall:
    """Why one instance falls short, found by trying other limits."""
    limit, free = float(family.limit), without_limit(family)

    def best_with(memories: float) -> Menu:
        searched = family.source.searched_again(target, memories, family.timing)
        return with_memories(Menu((free,)), memories) if searched is None else searched

    def reaching(menu: Menu) -> np.ndarray:
        """The memories of the protocols that reach the target."""
        return np.asarray(menu.memories)[np.asarray(reaches_target(menu.fidelity, target) & (menu.rate > 0))]

    def reason(menu: Menu) -> str:
        text = without_limit(menu._families[0]).obstacle(target)
        return (
            text
            if isinstance(text, str)
            else f"the best fidelity on the menu is {number(best_fidelity(menu))}"
        )

    if limit == math.inf or reaching(best := best_with(limit)).size:
        return reason(Menu((free,)))
    if not (enough := reaching(unlimited := best_with(math.inf))).size:
        return Shortfall(limit, best_fidelity(best), math.inf, reason(unlimited))
    counts = range(int(limit) + 1, int(enough.min()))
    least = counts.start + bisect.bisect(counts, False, key=lambda count: reaching(best_with(count)).size > 0)
    return Shortfall(limit, best_fidelity(best), least)

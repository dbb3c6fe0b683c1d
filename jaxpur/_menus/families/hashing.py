"""Hashing, which turns many pairs of entropy H into 1 - H perfect pairs each."""

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.pytree import pytree
from jaxpur._links.keys import entropy
from jaxpur._menus.families.coded import followed_by
from jaxpur._menus.family import Derived, Family, Protocols
from jaxpur._menus.graph import simple_graph
from jaxpur._menus.menu import Menu, check_menu, check_untimed
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp

# Rounding must not give a yield to a state whose entropy is exactly one bit.
_LEAST_YIELD = 1e-14


@pytree
class Hashed(Derived):
    """Each protocol of a family, followed by hashing."""

    source: Family

    @property
    def asymptotic_only(self) -> bool:
        return True

    def states(self) -> Array:
        return xp.tile(xp.array([1.0, 0.0, 0.0, 0.0]), (self.count, 1))

    def protocols(self) -> Protocols:
        source = self.source.protocols()
        survivors = 1 - entropy(self.source.states())
        yields = (survivors > _LEAST_YIELD) & xp.isfinite(source.cost)

        def per_survivor(value: Array) -> Array:
            return xp.where(yields, xp.where(yields, value, 0.0) / xp.where(yields, survivors, 1.0), xp.inf)

        zeros = np.zeros(self.count)
        return Protocols(
            error=xp.asarray(zeros),
            success=xp.where(yields, 1.0, 0.0),
            cost=per_survivor(source.cost),
            variance=per_survivor(source.variance),
            valid=source.valid,
            # One output has no cost law, so the nodes only hold the protocols' places.
            graph=simple_graph(np.full((self.count, 1), NO_NODE, np.int32), zeros + 1, zeros),
        )

    def names(self) -> tuple[str, ...] | np.ndarray:
        return followed_by(
            self.source.names(), "hashing", self.source.fed_by_block | (self.source.outputs > 1)
        )

    def obstacle(self, target: float) -> str:
        return "hashing yields nothing, as every pair given to it has an entropy of 1 bit or more"


@public
def hashing(menu: Menu) -> Menu:
    """Each protocol of `menu` followed by hashing, which has fidelity 1 and yield 1 - H.

    H is the entropy in bits of the protocol's output Bell weights; outputs of `custom` count as Werner
    states. Where H is 1 or more the rate is 0 and the cost infinite. The hashing itself is free of noise.
    It exists only for an infinite pool, so finite-pool calls refuse a plan that uses it.

    The protocol is that of Bennett, DiVincenzo, Smolin and Wootters (1996).

    Args:
        menu: A menu of batch shape `(...)` with no timing. The result has as many protocols.

    >>> menu = jp.dejmps(jp.werner(0.89))
    >>> print(jp.max_rate(jp.join(menu, jp.hashing(menu)), fidelity=0.9).rate.round(4))
    0.8416
    """
    check_menu("menu", menu)
    check_untimed("hashing", menu)
    return Menu(tuple(Hashed(family) for family in menu._families))

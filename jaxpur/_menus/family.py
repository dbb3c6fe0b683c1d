"""What a family of protocols must provide to be part of a menu."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpur._core.checks import UnavailableError
from jaxpur._core.pytree import Batched
from jaxpur._decay.closed_form import TimedGraph
from jaxpur._decay.timing import Timing
from jaxpur._links.link import Link
from jaxpur._menus.graph import Graph, protocol_moments, to_protocols
from jaxpur._numerics.moments import Moments
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp


class Protocols(NamedTuple):
    """K protocols on one link."""

    error: Float[Array, " K"]  # 1 - fidelity, which keeps its digits near fidelity 1.
    success: Float[Array, " K"]  # Of the last step.
    cost: Float[Array, " K"]  # Mean raw pairs for one output; infinite if the protocol yields nothing.
    variance: Float[Array, " K"]  # That each output adds to the cost of many.
    valid: Bool[Array, ""]  # False if a traced argument was bad. The numbers are then finite placeholders.
    graph: Graph  # The cost of one run, which delivers all the outputs of a block.
    timed: TimedGraph | None = None  # The same nodes in time, if the menu has a `timing`.
    duration: Float[Array, " K"] | None = None  # Mean seconds for one output, likewise.


class Shortfall(NamedTuple):
    """Why a family with a limit on memories does not reach a target."""

    memories: float
    fidelity: float  # The best within that limit.
    enough: float  # The fewest memories that would do. If none would, it is infinite.
    reason: str = ""  # In that case, what else stands in the way.


def from_graph(error: Array, graph: Graph, valid: Array, moments: Moments | None = None) -> Protocols:
    cost, variance, _ = protocol_moments(graph) if moments is None else moments
    # After a step that never succeeds, the variance may have met 0 × ∞.
    variance = xp.where(cost < xp.inf, variance, xp.inf)
    return Protocols(error, to_protocols(graph, 1 / (1 + graph.odds)), cost, variance, valid, graph)


class Family(Batched, ABC):
    """A pytree that holds only what defines its protocols, and works them out inside each kernel."""

    @property
    def raw_link(self) -> Link | None:
        """The link that the protocols start from, if it is known."""
        return None

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of protocols."""

    @property
    def asymptotic_only(self) -> bool:
        """Whether the protocols exist only in the limit of an infinite pool."""
        return False

    @property
    def has_cost_law(self) -> bool:
        """Whether the graph gives the cost of a run, where no block of several outputs feeds a step."""
        return not self.asymptotic_only

    @property
    def has_cost_tables(self) -> bool:
        """Whether a protocol is a mixture of nodes, which no further node can take as an input."""
        return False

    @property
    def outputs(self) -> Array:
        """The pairs that one run delivers: (K,), or (..., K) if a search decides it."""
        return np.ones(self.count)

    @property
    def fed_by_block(self) -> Array:
        """Whether a block of several outputs feeds a later step. The graph then only holds a place."""
        return np.zeros(self.count, bool)

    @property
    def timing(self) -> Timing | None:
        return None

    def memories(self) -> Array:
        """The (K,) most pairs that one instance holds at once. Traceable."""
        raise UnavailableError(
            "memories are not counted for hashing or a custom protocol, and this menu has one"
        )

    def streams(self) -> Array:
        """The (K,) numbers of streams in which one instance delivers its outputs, as floats. Traceable."""
        return np.ones(self.count)

    def searched_again(self, target: float, memories: float, clock: Timing | None) -> Any:
        """If a search chose the protocols, its `Menu` for one instance with this target and limit."""
        return None

    @abstractmethod
    def protocols(self) -> Protocols:
        """The protocols of one instance. Traceable."""

    @abstractmethod
    def states(self) -> Array:
        """The (K, 4) Bell weights of one instance's outputs. Traceable."""

    def on(self, link: Link) -> "Family":
        """The same instructions, run on the raw pairs of a `link` with the same batch shape."""
        raise ValueError(
            "a custom protocol is known only by its fidelity and cost, so it cannot be run on another link"
        )

    @abstractmethod
    def names(self) -> tuple[str, ...] | np.ndarray:
        """What a person would call each protocol: a (..., K) array only if values decide it."""

    def obstacle(self, target: float) -> str | Shortfall | None:
        """Why one concrete instance falls short of `target`, if the family can tell."""
        return None


class Derived(Family):
    """A family with one protocol for each of another family's."""

    source: Family

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    @property
    def count(self) -> int:
        return self.source.count

    @property
    def raw_link(self) -> Link | None:
        return self.source.raw_link

    def on(self, link: Link) -> Family:
        """A family that keeps its results must work them out again instead."""
        return dataclasses.replace(self, source=self.source.on(link))  # type: ignore[type-var]

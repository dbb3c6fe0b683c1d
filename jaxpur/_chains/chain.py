"""A repeater chain: segments, and the swaps and purifications that make one pair between its ends."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxpur._chains.accuracy import Question, answers
from jaxpur._chains.building import Design, chain_step, of_segment
from jaxpur._chains.instructions import as_sentence, instructions
from jaxpur._chains.model import PURIFY, SWAP
from jaxpur._chains.obstacles import Obstacle, explanation, has_recipe
from jaxpur._core.boundary import public
from jaxpur._core.checks import at_index, check_type, first_index, refuse
from jaxpur._core.display import batch_table, html_table, number, span, time_text
from jaxpur._core.pytree import Batched, pytree
from jaxpur._decay.timing import Timing, check_timing, whole_attempts
from jaxpur._decay.units import TIME
from jaxpur._links.link import Link, check_link, public_link
from jaxpur._runtime.arrays import Array, ArrayLike, is_staged, is_traced, namespace, without_derivatives
from jaxpur._runtime.batching import broadcast_to
from jaxpur._runtime.shapes import broadcast_shape

# The `target` of a search for a key.
KEY = -1.0
_HARD_MEANS = (
    "the inputs of a step almost never arrive within its cut-off, or its times span too many scales; "
    "try a longer cut-off"
)
_HARD_LAW = "the law of its time has spikes that are too narrow, or a step almost never succeeds"


@pytree
class Chain(Batched):
    """A protocol that makes one pair between the ends of some segments, with all its waiting counted.

    Make one with `segment`, `swap` and `purify`, or with `search_chain`. It prints as instructions. Its
    numbers are worked out when they are first read, and `ArithmeticError` is raised if they cannot be made
    accurate.

    Attributes:
        output: The mean state of the pair, as a `Link`. Each Bell weight is good to 1e-5 or better.
        fidelity: Its weight on Φ+.
        duration: The mean time for one pair in seconds, to a relative 1e-4 or better.
        throughput: Pairs a second, which is 1 / `duration`.
        memories: The most qubits that any one node needs.
        feasible: False if the chain delivers nothing. Its duration is then infinite, and its weights are 0.
        shape: The batch shape. Indexing a chain picks batch elements.

    >>> half = jp.segment(jp.werner(0.97), jp.timing(1e-4, attempt_success=[0.004, 0.04]))
    >>> half.swap(half).duration.round(4)
    array([0.0375, 0.0037])
    """

    _design: Design

    @property
    def shape(self) -> tuple[int, ...]:
        return self._design.shape

    def swap(
        self,
        right: "Chain",
        cutoff: ArrayLike = np.inf,
        success: ArrayLike = 1.0,
        gate_error: ArrayLike = 0.0,
        readout_error: ArrayLike = 0.0,
    ) -> "Chain":
        """Join this chain to the one on its right, by a Bell measurement at the node that they share.

        The two are made side by side, and the first to be ready waits and decays. A failure loses both, and
        both start again. This is the model of Li, Coopmans and Elkouss (2021), with delays and without
        twirling. The numbers broadcast with both chains.

        Args:
            right: The chain on the right. It needs the same `attempt_time`.
            cutoff: The longest wait in seconds, rounded down to whole attempts. A longer one ends the try.
            success: The probability that the Bell measurement succeeds.
            gate_error: The probability that its CNOT fully depolarises the two qubits.
            readout_error: The probability that each of its two bits is flipped.

        >>> half = jp.segment(jp.werner(0.97), jp.timing(1e-4, attempt_success=0.004, t1=1.0, t2=1.0))
        >>> half.swap(half, cutoff=[0.01, np.inf]).fidelity.round(4)
        array([0.9348, 0.9083])
        """
        check_chain("right", right)
        other = None if right is self else right._design
        return Chain(chain_step(self._design, other, SWAP, cutoff, success, gate_error, readout_error))

    def purify(
        self,
        other: "Chain | None" = None,
        cutoff: ArrayLike = np.inf,
        gate_error: ArrayLike = 0.0,
        readout_error: ArrayLike = 0.0,
    ) -> "Chain":
        """One DEJMPS step (Deutsch et al., 1996), which keeps this chain's pair and measures another.

        The two are made side by side, and the first to be ready waits and decays. A failure loses both, and
        both start again. The numbers broadcast with both chains.

        Args:
            other: The chain whose pair is measured, over as many segments. None means a copy of this one.
            cutoff: The longest wait in seconds, rounded down to whole attempts. A longer one ends the try.
            gate_error: The probability that each side's CNOT fully depolarises its two qubits.
            readout_error: The probability that each measured bit is flipped.

        >>> raw = jp.segment(jp.werner(0.8), jp.timing(1e-4, attempt_success=0.01, t1=1.0, t2=1.0))
        >>> print(raw.purify().fidelity.round(4), raw.purify().duration.round(4))
        0.833 0.0196
        """
        if other is not None:
            check_chain("other", other)
        second = None if other is None or other is self else other._design
        return Chain(chain_step(self._design, second, PURIFY, cutoff, 1.0, gate_error, readout_error))

    @public
    def ready_by(self, seconds: ArrayLike) -> Array:
        """The probability that the pair is ready by this time, to 1e-3 or better.

        Args:
            seconds: The time since the start, rounded down to whole attempts. It broadcasts with the chain.

        >>> half = jp.segment(jp.werner(0.97), jp.timing(1e-4, attempt_success=0.004))
        >>> half.swap(half).ready_by([0.01, 0.1]).round(3)
        array([0.109, 0.964])
        """
        seconds = TIME.check("seconds", seconds)
        shape = broadcast_shape(chain=self.shape, seconds=seconds.shape)
        if not math.prod(shape):
            return np.zeros(shape)
        attempts = whole_attempts(seconds, self._design.attempt_time)
        attempts = broadcast_to(namespace(attempts).where(attempts >= 0, attempts, 0.0), shape)
        # One law serves all the times that are asked of an element, so their axes go last.
        own = (1,) * (len(shape) - len(self.shape)) + self.shape
        order = np.argsort([size == 1 for size in own], stable=True)
        times = attempts.transpose(order)
        asked = Question(self._design.recipe, times.reshape(*self.shape, -1))
        found = self._checked(asked, _HARD_LAW)
        found = found.reshape(times.shape).transpose(*np.argsort(order)) if shape else found.reshape(())
        return namespace(found, attempts).where(self.feasible & (attempts >= 1), found, 0.0)

    @property
    @public
    def feasible(self) -> Array:
        return without_derivatives(self._design.obstacle) == Obstacle.NONE

    @property
    @public
    def memories(self) -> Array:
        # A node holds a qubit for each raw pair in the making on either side.
        sources = without_derivatives(self._design.sources)
        beside = sources[..., :-1] + sources[..., 1:] if sources.shape[-1] > 1 else sources
        return beside.max(axis=-1).astype(np.int64)

    @property
    @public
    def duration(self) -> Array:
        attempts, _ = self._means()
        return namespace(attempts).where(self.feasible, attempts * self._design.attempt_time, np.inf)

    @property
    @public
    def throughput(self) -> Array:
        attempts, _ = self._means()
        return namespace(attempts).where(self.feasible, 1 / (attempts * self._design.attempt_time), 0.0)

    @property
    @public_link
    def output(self) -> Link:
        return Link(self._means()[1])

    @property
    @public
    def fidelity(self) -> Array:
        return self._means()[1][..., 0] + 0.0

    def _means(self) -> tuple[Array, Array]:
        """The attempts and the Bell weights. They are kept, but traced ones only within their own trace."""
        trace = _current_trace() if is_staged(self) else None
        if (kept := vars(self).get("_kept")) is None or kept[0] != trace:
            found = self._checked(Question(self._design.recipe), _HARD_MEANS)
            xp, weights = namespace(found), found[..., 1:]
            # Rounding may leave a weight of 0 just below it. Its derivative is still right.
            values = without_derivatives(weights)
            kept = vars(self)["_kept"] = (
                trace,
                (xp.exp(found[..., 0]), weights - (values - xp.clip(values, 0, 1))),
            )
        return kept[1]

    def _checked(self, question: Question, cause: str) -> Array:
        """The answers, which are 0 where the chain is infeasible."""
        found = answers(question, self.feasible)
        found = namespace(found).where(self.feasible[..., None], found, 0.0)
        if not is_staged(values := without_derivatives(found)) and np.isnan(values).any():
            where = at_index(first_index(np.isnan(values).any(axis=-1)))
            error = ArithmeticError(f"cannot make the numbers of the chain{where} accurate: {cause}")
            refuse(error, found, outcome="that element is NaN")
        return found

    def _instructions(self) -> list[dict[str, Any]]:
        if not has_recipe(int(self._design.obstacle)):
            return []
        return instructions(jax.tree.map(np.asarray, self._design.recipe), float(self._design.attempt_time))

    def _summary(self) -> str:
        """One element's numbers, or what stands in their way."""
        if (obstacle := int(self._design.obstacle)) != Obstacle.NONE:
            return self._out_of_reach(obstacle)
        try:
            numbers = f"fidelity {number(self.fidelity)}, one pair every {time_text(float(self.duration))}"
        except ArithmeticError as error:
            return str(error)
        return f"{numbers}, {self.memories} {'memory' if self.memories == 1 else 'memories'} a node"

    def _out_of_reach(self, obstacle: int) -> str:
        target = float(self._design.target)
        wanted = {0.0: "a pair", KEY: "a secret key"}.get(target, f"fidelity {number(target)}")
        reason = f"{wanted} is out of reach: {explanation(obstacle)}"
        if not has_recipe(obstacle):
            return reason
        nearest = Chain(dataclasses.replace(self._design, obstacle=np.zeros(())))
        return f"{reason}; the best found has {nearest._summary()}"

    def _sentences(self) -> list[str]:
        return list(map(as_sentence, self._instructions()))

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Chain(shape={self.shape}, traced)"
        if not self.shape:
            return "Chain(" + "\n      ".join([self._summary(), *self._sentences()]) + ")"
        feasible = np.asarray(self.feasible)
        parts = [f"shape={self.shape}", *[f"{np.sum(~feasible)} out of reach"] * (not feasible.all())]
        try:
            parts = parts + [
                f"{name} {span(np.asarray(getattr(self, name))[feasible])}"
                for name in ("fidelity", "throughput")
            ]
        except ArithmeticError as error:
            parts.append(str(error))
        return f"Chain({', '.join(parts)})"

    def _repr_html_(self) -> str:
        if self.shape:
            return batch_table(
                self, ["result", "instructions"], lambda one: [one._summary(), "; ".join(one._sentences())]
            )
        return html_table(
            f"Chain: {self._summary()}",
            ["pair", "how to make it"],
            [line.split(" = ") for line in self._sentences()],
        )


@public
def segment(link: Link, timing: Timing) -> Chain:
    """One segment of a repeater chain, which makes raw pairs by repeated attempts.

    Each pair is relabelled as in a menu. Join segments with `Chain.swap` and `Chain.purify`, or leave the
    choice to `search_chain`.

    Args:
        link: The state of a pair when it is heralded, of any batch shape.
        timing: The attempts, the memories at both ends, and the delay of a message across the segment. It
            broadcasts with the link.

    >>> half = jp.segment(jp.werner(0.97), jp.timing(1e-4, attempt_success=0.004, t1=1.0, t2=1.0))
    >>> half.swap(half, cutoff=0.02)
    Chain(fidelity 0.929326, one pair every 47.5877 ms, 2 memories a node
          p1 = raw pair of fidelity 0.97 on segments 1, 2
          p2 = swap(p1, p1) on segments 1-2, cut-off 200 attempts (20 ms))
    """
    check_link("link", link)
    check_timing(timing)
    return Chain(of_segment(link, timing))


def _current_trace() -> object:
    """Equal for two calls only if they are in the same trace. If JAX has moved this name, never equal."""
    try:
        from jax.extend.core import get_opaque_trace_state
    except ImportError:
        return object()
    return get_opaque_trace_state()


def check_chain(name: str, value: Any) -> None:
    hint = "jaxpur.segment(link, timing) makes one" if isinstance(value, Link) else ""
    check_type(name, value, Chain, "jaxpur.segment(jaxpur.werner(0.9), jaxpur.timing(1e-4))", hint)

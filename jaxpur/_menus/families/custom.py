"""The user's own protocols, known only by their fidelity and their cost."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import MAX_POOL, PROBABILITY, Range, at_index, first_index, normalised, refuse
from jaxpur._core.pytree import pytree
from jaxpur._menus.family import Family, Protocols, from_graph
from jaxpur._menus.graph import Graph, simple_graph
from jaxpur._menus.menu import Menu
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._runtime.arrays import Array, ArrayLike, is_staged, namespace
from jaxpur._runtime.backends import xp
from jaxpur._runtime.backends.tape import values_of
from jaxpur._runtime.memory import check_fits
from jaxpur._runtime.names import Names
from jaxpur._runtime.shapes import broadcast_shape

_INPUTS = Range(1, MAX_POOL, whole=True)
# The lower end keeps the moments of the cost finite.
_SUCCESS = Range(1e-30, 1)
# What an FFT may leave of a probability that is zero.
_ROUNDING = 1e-12


@pytree
class Custom(Family):
    """K protocols with Werner outputs, whose cost comes from `inputs` and `success` or from `costs`."""

    fidelity: Array
    inputs: Array | None
    success: Array | None
    costs: Array | None  # (..., K, L): entry n is the probability of the cost n + 1.
    labels: Names

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fidelity.shape[:-1]

    @property
    def count(self) -> int:
        return self.fidelity.shape[-1]

    @property
    def has_cost_tables(self) -> bool:
        return self.costs is not None

    def _error(self) -> Array:
        return xp.where(xp.isnan(self.fidelity), 0.5, 1 - self.fidelity)

    def states(self) -> Array:
        error = self._error()
        return xp.stack([1 - error, *[error / 3] * 3], axis=-1)

    def protocols(self) -> Protocols:
        valid, graph = _retries(self.inputs, self.success) if self.costs is None else _mixtures(self.costs)
        return from_graph(self._error(), graph, valid & ~xp.isnan(self.fidelity).any())

    def names(self) -> tuple[str, ...]:
        return tuple(self.labels)


def _retries(inputs: Array, success: Array) -> tuple[Array, Graph]:
    valid = ~xp.isnan(inputs + success).any()
    inputs, success = xp.where(valid, inputs, 1.0), xp.where(valid, success, 1.0)
    no_inputs = np.full((len(inputs), 1), NO_NODE, np.int32)
    return valid, simple_graph(no_inputs, inputs, (1 - success) / success, starts_raw=False)


def _mixtures(costs: Array) -> tuple[Array, Graph]:
    """One node that never fails for each protocol and cost."""
    count, length = costs.shape
    valid = (costs.sum(axis=1) > 0).all()
    return valid, Graph(
        inputs=np.full((costs.size, 1), NO_NODE, np.int32),
        raw=np.tile(np.arange(1.0, length + 1), count),
        odds=np.zeros(costs.size),
        owner=np.repeat(np.arange(count), length),
        share=xp.where(valid, costs, 1 / length).ravel(),
        certain=np.ones(costs.size, bool),
    )


@public
def custom(
    fidelity: ArrayLike,
    inputs: ArrayLike | None = None,
    success: ArrayLike | None = None,
    *,
    cost_distribution: ArrayLike | None = None,
    names: Iterable[str] | None = None,
) -> Menu:
    """A menu of your own protocols.

    Protocol k takes `inputs[k]` raw pairs, delivers one pair of `fidelity[k]` with probability
    `success[k]`, and otherwise starts again. Raw pairs are on the menu only if you list them, with 1 input
    and success 1.

    Args:
        fidelity, inputs, success: They broadcast to `(..., K)`, with the K protocols along the last axis.
        cost_distribution: For any other cost, this replaces `inputs` and `success`. Its shape is `(..., K,
            L)`, and entry n is the probability that one output uses n raw pairs, as `consumption` returns it.
            Rows must sum to 1, and may be lists of different lengths.
        names: K strings, for printing.

    >>> menu = jp.custom([0.8, 0.95], inputs=[1, 3], success=[1, 0.5], names=["raw pairs", "3-to-1 code"])
    >>> jp.max_rate(menu, fidelity=0.9)
    Plan(33.3% raw pairs, 66.7% 3-to-1 code: rate 0.230769, fidelity 0.9)
    >>> jp.custom([0.8, 0.95], cost_distribution=[[0, 1], [0, 0, 0.5, 0, 0.5]]).cost
    array([1., 3.])
    """
    if (inputs is None, success is None) != (cost_distribution is not None,) * 2:
        raise ValueError("give either both inputs and success, or cost_distribution")
    columns = {"fidelity": PROBABILITY.check("fidelity", fidelity)}
    if cost_distribution is None:
        columns = columns | {
            "inputs": _INPUTS.check("inputs", inputs),
            "success": _SUCCESS.check("success", success),
        }
        shape = _common_shape({name: column.shape for name, column in columns.items()})
        spread = {name: namespace(column).broadcast_to(column, shape) for name, column in columns.items()}
        return Menu((Custom(**spread, costs=None, labels=_check_names(names, shape[-1])),))
    fidelity, costs = columns["fidelity"], _check_costs(cost_distribution)
    shape = _common_shape({"fidelity": fidelity.shape, "the rows of cost_distribution": costs.shape[:-1]})
    fidelity = namespace(fidelity).broadcast_to(fidelity, shape)
    costs = namespace(costs).broadcast_to(costs, (*shape, costs.shape[-1]))
    return Menu((Custom(fidelity, None, None, costs, _check_names(names, shape[-1])),))


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    shape = broadcast_shape(**shapes) or (1,)
    if not shape[-1]:
        raise ValueError("a menu needs at least one protocol, but the arguments list none")
    return shape


def _check_costs(cost_distribution: ArrayLike) -> Array:
    """The probabilities of the costs from 1 up. Bad rows under tracing become all zero."""
    table = PROBABILITY.check("cost_distribution", _padded(cost_distribution))
    if table.ndim == 0 or table.shape[-1] < 2:
        raise ValueError(
            f"cost_distribution must list the probabilities of the costs 0, 1, ...; got shape {table.shape}"
        )
    free = ~(table[..., 0] <= _ROUNDING)
    if not is_staged(table) and free.any():
        index = first_index(free)
        found = f"got {values_of(table)[index][0]:.9g}{at_index((*index, 0))}"
        refuse(
            ValueError(f"cost_distribution starts at cost 0, which must have probability 0; {found}"), table
        )
    costs = namespace(table).where(free[..., None], 0.0, table[..., 1:])
    return normalised("each row of cost_distribution", costs)


def _padded(rows: Any) -> Any:
    """A list of rows of different lengths, filled up with zeros. Anything else is left as it is."""
    if not isinstance(rows, list | tuple) or not rows or not all(_is_row(row) for row in rows):
        return rows
    length = max(len(row) for row in rows)
    check_fits("cost_distribution", (len(rows), length), 8)
    return [row if len(row) == length else [*row, *[0.0] * (length - len(row))] for row in rows]


def _is_row(row: Any) -> bool:
    if isinstance(row, list | tuple):
        return not any(isinstance(item, list | tuple) or np.ndim(item) for item in row)
    return np.ndim(row) == 1


def _check_names(names: Any, count: int) -> Names:
    if names is None:
        return Names(f"custom protocol {k}" for k in range(count))
    ordered = isinstance(names, Iterable) and not isinstance(names, str | Set | Mapping)
    listed = list(names) if ordered else [names]
    if len(listed) != count or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"names must be a list of {count} strings, one for each protocol; got {names!r:.60}")
    return Names(str(name) for name in listed)

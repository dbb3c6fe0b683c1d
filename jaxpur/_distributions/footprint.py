"""The working memory of distributions and samples: how much runs at once, and what is refused."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpur._decay.closed_form import shift_count
from jaxpur._decay.on_circle import row_counts
from jaxpur._distributions.accuracy import padded_size, transform_length
from jaxpur._distributions.shots import Shots
from jaxpur._distributions.spectrum import cost_law
from jaxpur._menus.menu import Menu, is_timed, protocol_count
from jaxpur._menus.timed import Timed
from jaxpur._plans.plan import Plan
from jaxpur._runtime import layout
from jaxpur._runtime.arrays import Array, is_traced
from jaxpur._runtime.batching import map_batch
from jaxpur._runtime.memory import check_fits
from jaxpur._runtime.threads import cores
from jaxpur._schedules.result import Schedule

# Points of the circle that are worked out together. On a CPU every node's values then stay in the cache.
_CPU_BLOCK = 512
# This many fill an accelerator. More would only add work, since a block is skipped where G^m has died away.
_WIDEST_BLOCK = 2**15
# As XLA lays them out: for each point of a block, and for each shot of a group.
_NODE_BYTES_A_POINT, _NODE_BYTES_A_SHOT = 17, 60
_BYTES_A_POINT, _BYTES_A_SHOT = 1200, 1000
# Reverse mode keeps this many times as much of each node.
_REVERSE_MODE = 16
# A timed law's table: the bytes of an entry, and the entries for a block, which then has at least 16 points.
_ROW_BYTES_A_POINT, _TABLE_ENTRIES, _LEAST_BLOCK = 80, 2**16, 16
# Its room grows in few steps, since each one compiles.
_LEAST_ROWS, _ROWS_STEP = 128, 8
# Entries in all that repay a thorough compilation.
_MANY_ENTRIES = 2**22


class Footprint(NamedTuple):
    """How a batch of inverse transforms is run."""

    size: int  # Of each result, padded.
    block: int
    rows: int  # Of a timed law's table.
    chunks: tuple[int, int]  # For the CPU layout.
    bytes_each: float
    thorough: bool

    def run(self, core: Callable[..., Any], arguments: dict[str, Any]) -> Array:
        """`core(*arguments, size=, block=, rows=)` for each batch element."""
        return map_batch(core, arguments, compile_seconds=4.0 if self.rows else 2.0, **self._asdict())


def transform_footprint(
    plan: Plan, shape: tuple[int, ...], size: int, working_copies: int, traced: bool
) -> Footprint:
    """Refuses a batch of distributions that would not fit in memory, with the work on it."""
    elements, padded = max(1, math.prod(shape)), padded_size(size)
    length = transform_length(padded)
    rows = _table_rows(plan, padded, traced) if is_timed(plan.menu) else 0
    chunk = max(1, 2**14 // length) if rows <= _LEAST_ROWS else 1
    results = 8 * padded * (elements + working_copies * min(elements, cores()))
    tables = _NODE_BYTES_A_POINT * _CPU_BLOCK * _nodes_at_once(plan, elements, chunk)
    check_fits(
        _named("a distribution", tables > results), (*shape, size), (results + tables) / elements / size
    )
    stored = _NODE_BYTES_A_POINT * _nodes(plan) + _ROW_BYTES_A_POINT * rows
    a_point = _BYTES_A_POINT + stored * (_REVERSE_MODE if is_traced(plan) else 1)
    block = min(_CPU_BLOCK, max(_TABLE_ENTRIES >> max(rows - 1, 0).bit_length(), _LEAST_BLOCK))
    if layout.is_accelerator():
        block = _wide_block(length // 2 + 1, a_point, block)
    bytes_each = 4 * length * working_copies + a_point * block
    return Footprint(padded, block, rows, (1, chunk), bytes_each, elements * padded >= _MANY_ENTRIES)


def _table_rows(plan: Plan, size: int, traced: bool) -> int:
    """Room for the protocols in use or, where those are unknown or derivatives may follow, for all."""
    most, rows = most_rows(plan.menu, size), _LEAST_ROWS
    if traced or most <= rows:
        return most
    needed = int(map_batch(_rows_in_use, {"plan": plan}, size=size).max(initial=0))
    while rows < needed:
        rows *= _ROWS_STEP
    return min(rows, most)


def _rows_in_use(plan: Plan, *, size: int) -> Array:
    law = cost_law(plan, size, 0)
    assert law.timed
    return row_counts(law.inputs, (law.weight > 0) & law.timed.fits).sum()


def _wide_block(points: int, bytes_a_point: float, least: int) -> int:
    """Even shares of the points, as few as the device's memory allows."""
    most = _WIDEST_BLOCK
    while most > least and most * bytes_a_point > layout.chunk_bytes():
        most //= 2
    return math.ceil(points / math.ceil((points - 1) / most))


def sample_bytes(plan: Plan | Schedule, shots: Shots) -> float:
    """The working memory of one group of shots. Refuses a sample that would not fit."""
    instances = max(1, math.prod(shots.shape) * shots.groups)
    tables_a_shot = _NODE_BYTES_A_SHOT * _nodes_at_once(plan, instances, shots.chunk) / instances
    check_fits(_named("a sample", tables_a_shot > 8), (*shots.shape, shots.drawn), 8 + tables_a_shot)
    return shots.lanes * (_BYTES_A_SHOT + _NODE_BYTES_A_SHOT * _nodes(plan))


def _nodes(plan: Plan | Schedule) -> int:
    """At least the nodes of the graph: one for each protocol, or for each number in a cost table."""
    return protocol_count(plan.menu) + _menu_numbers(plan)


def _menu_numbers(plan: Plan | Schedule) -> int:
    return sum(math.prod(leaf.shape[len(plan.shape) :]) for leaf in jax.tree.leaves(plan.menu))


def _nodes_at_once(plan: Plan | Schedule, instances: int, chunk: int) -> int:
    """On the host, where only a cost table has enough nodes to matter."""
    chunks = min(math.ceil(instances / chunk), 2 * cores())
    return _menu_numbers(plan) * (1 if instances == 1 else chunk * chunks)


def _named(what: str, table_is_to_blame: bool) -> str:
    return f"with so long a cost_distribution, {what}" if table_is_to_blame else what


def most_rows(menu: Menu, size: int) -> int:
    """The rows that any plan on a timed menu can need, known without looking at a value."""
    rows = 0
    for family in menu._families:
        assert isinstance(family, Timed)
        from_raw, depth = family.source.from_raw, family.count - 1
        further = 1 if from_raw is None else len(from_raw) - 1
        if from_raw is not None and all(from_raw[1:]):
            rows += depth + int(shift_count(further))
            continue
        if from_raw is not None:
            depth = min(depth, math.ceil(math.log(size, from_raw.count(False))))
        rows += sum(int(shift_count(above * further)) for above in range(depth + 1))
    return rows

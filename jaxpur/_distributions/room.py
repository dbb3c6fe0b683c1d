"""Refuse a batch of distributions or samples that would not fit in memory, with the work on it."""

import math
import os

import jax

from jaxpur._core.checks import check_fits
from jaxpur._distributions.accuracy import chunk_sizes, padded_size
from jaxpur._distributions.spectrum import BLOCK
from jaxpur._plans.plan import Plan

# As XLA lays them out: for each point of a block, and for each shot of a group.
_NODE_BYTES_A_POINT, _NODE_BYTES_A_SHOT = 17, 60


def check_distributions_fit(plan: Plan, shape: tuple[int, ...], size: int, working_copies: int) -> None:
    elements, padded = max(1, math.prod(shape)), padded_size(size)
    results = 8 * padded * (elements + working_copies * min(elements, os.cpu_count() or 1))
    tables = _NODE_BYTES_A_POINT * BLOCK * _nodes_at_once(plan, elements, chunk_sizes(padded)[-1])
    check_fits(
        _named("a distribution", tables > results), (*shape, size), (results + tables) / elements / size
    )


def check_sample_fits(plan: Plan, shape: tuple[int, ...], groups: int, lanes: int, chunk: int) -> None:
    instances = max(1, math.prod(shape) * groups)
    tables_a_shot = _NODE_BYTES_A_SHOT * _nodes_at_once(plan, instances, chunk) / instances
    check_fits(_named("a sample", tables_a_shot > 8), (*shape, groups * lanes), 8 + tables_a_shot)


def _nodes_at_once(plan: Plan, instances: int, chunk: int) -> int:
    """Only a cost table has enough nodes to matter. It has one for each number in the menu."""
    nodes = sum(math.prod(leaf.shape[len(plan.shape) :]) for leaf in jax.tree.leaves(plan.menu))
    chunks = min(math.ceil(instances / chunk), 2 * (os.cpu_count() or 1))
    return nodes * (1 if instances == 1 else chunk * chunks)


def _named(what: str, table_is_to_blame: bool) -> str:
    return f"with so long a cost_distribution, {what}" if table_is_to_blame else what

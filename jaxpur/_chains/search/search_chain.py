"""The public search for a chain."""

import contextlib
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxpur._chains.building import MAX_SEGMENTS, Arrival, Design, step_obstacle
from jaxpur._chains.chain import KEY, Chain, check_chain
from jaxpur._chains.obstacles import Obstacle
from jaxpur._chains.recipe import merged
from jaxpur._chains.search.problem import Problem, padded_rows, recipe_of, sources_of, swaps_alone
from jaxpur._chains.search.stages import best_tree
from jaxpur._core.boundary import public
from jaxpur._core.checks import PROBABILITY, TARGET, check_choice, exactly_one
from jaxpur._links.keys import KEY_PROTOCOLS
from jaxpur._menus.families.limited import MEMORIES
from jaxpur._menus.steps import check_noise
from jaxpur._runtime import progress
from jaxpur._runtime.arrays import Array, ArrayLike, is_staged, namespace, take_rows, without_derivatives
from jaxpur._runtime.batching import broadcast_to
from jaxpur._runtime.shapes import broadcast_shape


@public
def search_chain(
    segments: Sequence[Chain],
    fidelity: ArrayLike | None = None,
    key: str | None = None,
    swap_success: ArrayLike = 1.0,
    gate_error: ArrayLike = 0.0,
    readout_error: ArrayLike = 0.0,
    memories: ArrayLike | None = None,
) -> Chain:
    """The best chain found on these segments: its order of swaps, its purifications and its cut-offs.

    Give exactly one of `fidelity` and `key`. The result is never worse than any chain that swaps equal
    halves, with up to two DEJMPS rounds at each level. If the goal is out of reach the result is infeasible,
    and prints the cause and the best that was found. Each element of a batch is searched in turn. `grad`
    holds the chosen protocol fixed; `jit` and `vmap` are refused. The model is that of `Chain.swap`, after
    Li, Coopmans and Elkouss (2021).

    Args:
        segments: A list of 1 to 64 results of `segment`, from left to right, with one `attempt_time`. Their
            batch shapes broadcast to `(...)`, with all the numbers below.
        fidelity: Reach this fidelity with the most pairs a second.
        key: "bb84" or "six-state": make the most secret bits a second.
        swap_success: The probability that a Bell measurement succeeds.
        gate_error: The probability that a CNOT fully depolarises its two qubits.
        readout_error: The probability that a measured bit is flipped.
        memories: The most qubits that any one node may use. None means no limit.

    >>> half = jp.segment(jp.werner(0.9), jp.timing(1e-4, attempt_success=0.1, t1=1.0, t2=1.0))
    >>> jp.search_chain([half, half], fidelity=0.85)
    Chain(fidelity 0.860446, one pair every 2.34463 ms, 4 memories a node
          p1 = raw pair of fidelity 0.9 on segments 1, 2
          p2 = DEJMPS(keep p1, measure p1) on segments 1, 2
          p3 = swap(p2, p2) on segments 1-2)
    """
    designs = _checked_segments(segments)
    if exactly_one(fidelity=fidelity, key=key) == "key":
        key = check_choice("key", key, KEY_PROTOCOLS)
    numbers = {
        "fidelity": np.asarray(KEY) if fidelity is None else TARGET.check("fidelity", fidelity),
        "memories": np.asarray(np.inf) if memories is None else MEMORIES.check("memories", memories),
        "swap_success": PROBABILITY.check("swap_success", swap_success),
        **check_noise(gate_error, readout_error),
    }
    if is_staged(without_derivatives((designs, numbers))):
        raise ValueError(
            "search_chain needs actual values, so it cannot run inside jit or vmap. Call it outside them: "
            "it takes a batch as it is, and plain grad works. The chain that it returns may be passed into "
            "jit, or built there from its instructions with swap and purify"
        )
    shapes = {f"segments[{place}]": each.shape for place, each in enumerate(designs)}
    shape = broadcast_shape(**shapes, **{name: value.shape for name, value in numbers.items()})
    designs = [broadcast_to(each, shape) for each in designs]
    target, memories, success, *noise = (broadcast_to(value, shape) for value in numbers.values())
    # One segment needs no swap.
    success = success if len(designs) > 1 else success * 0 + 1
    obstacle, *step_numbers = step_obstacle(designs, target + memories, success, *noise)
    target = without_derivatives(target)
    return Chain(_searched(designs, np.array(obstacle), target, memories, step_numbers, key))


def _searched(
    segments: list[Design],
    obstacle: np.ndarray,
    target: Array,
    memories: Array,
    numbers: list[Array],
    key: str | None,
) -> Design:
    shape, length = obstacle.shape, len(segments)
    table = jax.tree.map(
        lambda *leaves: namespace(leaves).concatenate(leaves, axis=len(shape)),
        *(each.recipe.segments for each in segments),
    )
    known = jax.tree.map(np.asarray, without_derivatives((table, *numbers, memories, np.maximum(target, 0))))
    trees, size = [], math.prod(shape)
    # A lone search shows its own stages.
    with progress.batch(size) if size > 1 else contextlib.nullcontext(lambda _: None) as advance:
        for index in np.ndindex(shape):
            tree = swaps_alone(length)
            if obstacle[index] == Obstacle.NONE:
                tree, obstacle[index] = best_tree(Problem._make([*take_rows(known, index), key]))
            trees.append(tree)
            advance(1)
    rows, roots = padded_rows(trees, length)
    recipe = recipe_of(table, rows.reshape(*shape, *rows.shape[1:]), roots.reshape(shape), *numbers)
    sources = np.reshape([sources_of(tree, {}) for tree in trees], (*shape, length))
    any_time = Arrival(np.ones(shape), np.full(shape, np.inf), np.zeros(shape))
    return Design(
        merged(recipe), segments[0].attempt_time, sources, any_time, obstacle, np.nan_to_num(target)
    )


def _checked_segments(segments: Sequence[Chain]) -> list[Design]:
    if not isinstance(segments, Sequence) or isinstance(segments, str):
        hint = " (write [segment] * 4 for four alike, or list(batch) to chain a batch)" * isinstance(
            segments, Chain
        )
        raise TypeError(f"segments must be a list of segments; got {type(segments).__name__}{hint}")
    if not 1 <= len(segments) <= MAX_SEGMENTS:
        raise ValueError(f"segments must hold 1 to {MAX_SEGMENTS} segments, got {len(segments)}")
    for place, each in enumerate(segments):
        check_chain(f"segments[{place}]", each)
        if each._design.recipe.sizes[1]:
            raise ValueError(f"segments[{place}] must be a bare segment, but it has been swapped or purified")
    return [each._design for each in segments]

"""Answers whose accuracy is checked: a chain is solved ever more finely, until two solutions agree."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpur._chains.exponentials import Exponentials
from jaxpur._chains.lattice import Lattice
from jaxpur._chains.recipe import Recipe
from jaxpur._chains.walk import Method, horizons_of, walk
from jaxpur._core.pytree import Batched, pytree
from jaxpur._decay.closed_form import SIGNS
from jaxpur._runtime.arrays import Array, is_staged, is_traced, namespace, take_rows, without_derivatives
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import flatten, map_batch, unflatten

# What is promised: for the logarithm of the mean time and for each Bell weight; and for `ready_by`.
_MEANS_TOLERANCE, _READY_TOLERANCE = np.array([1e-4, 1e-5, 1e-5, 1e-5, 1e-5]), np.array([1e-3])
# Two solutions must agree to this share of that. The finer one is then several times better again.
_AGREEMENT = 0.25
ORDERS = (16, 22, 32, 46, 64)
_SIZES = tuple(4**power for power in range(5, 11))
# The most points in the laws of all nodes together, at 32 bytes each.
_MOST_POINTS = 2**24
# Under `jit` or `vmap`, every method that might be needed is compiled, so there are fewer.
_STAGED_SIZE, _STAGED_COARSENING = 2**16, (16.0, 4.0, 1.0)


@pytree
class Question(Batched):
    """Without `times`: the logarithm of the mean attempts, and the Bell weights. With them: `ready_by`."""

    recipe: Recipe
    times: Float[Array, "*batch T"] | None = None
    # Each node's mean attempts, from a coarser lattice.
    rough: Float[Array, "*batch nodes"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.recipe.shape

    @property
    def tolerance(self) -> np.ndarray:
        return _MEANS_TOLERANCE if self.times is None else _READY_TOLERANCE.repeat(self.times.shape[-1])


class _Solution(NamedTuple):
    values: Float[Array, "... V"]
    # The share of the tolerance by which it may differ from a coarser one, once its own doubt is counted.
    leeway: Float[Array, "... V"]
    exact: Bool[Array, "... V"]  # Every attempt has a point of its own, so no second solution is needed.
    attempts: Float[Array, "... nodes"]


def answers(question: Question, wanted: Array, most_points: int = _MOST_POINTS) -> Array:
    """(..., V): the answers for the `wanted` elements, with NaN where they cannot be made accurate."""
    question = dataclasses.replace(
        question, rough=np.full((*question.shape, sum(question.recipe.sizes)), np.inf)
    )
    if is_staged(without_derivatives((question, wanted))):
        arguments = {"chain": question, "wanted": wanted}
        return map_batch(_staged_answers, arguments, **_batching(Exponentials(ORDERS[1]), question))
    shape, (flat, wanted) = flatten({"chain": question, "wanted": without_derivatives(wanted)})
    found = np.full((len(wanted), len(question.tolerance)), np.nan)
    for method, rows, asked, values, accepted in _refinements(
        without_derivatives(flat), np.asarray(wanted), most_points
    ):
        if is_traced(flat):
            # Only the solution that is accepted is differentiated.
            values = _solve_all(method, dataclasses.replace(take_rows(flat, rows), rough=asked.rough)).values
        places, here = np.zeros(len(wanted), int), np.zeros(found.shape, bool)
        places[rows], here[rows] = np.arange(len(rows)), accepted
        found = namespace(values, found).where(here, values[places], found)
    return unflatten(found, shape)


def _refinements(question: Question, wanted: np.ndarray, most_points: int) -> Iterator[tuple[Any, ...]]:
    """For each method that settles something: it, its rows and their question, the values, and which hold."""
    twins, nodes = question.recipe.twins, sum(question.recipe.sizes)
    exponentials: list[Method] = [Exponentials(order, twins) for order in ORDERS if question.times is None]
    lattices: list[Method] = [Lattice(size, twins) for size in _SIZES if size * nodes <= most_points]
    pending, rough = wanted[:, None].repeat(len(question.tolerance), 1), np.array(question.rough)
    for methods in (exponentials, lattices):
        coarser, hopeful = np.full(pending.shape, np.nan), np.ones(len(pending), bool)
        for method in methods:
            if not (rows := np.flatnonzero(pending.any(axis=1) & hopeful)).size:
                break
            asked = dataclasses.replace(take_rows(question, rows), rough=rough[rows])
            solution = jax.tree.map(np.asarray, _solve_all(method, asked))
            accepted = pending[rows] & _agrees(solution, coarser[rows], question)
            coarser[rows], pending[rows] = solution.values, pending[rows] & ~accepted
            if isinstance(method, Lattice):
                # A step that has not succeeded once on two lattices will not on a third.
                never = np.isinf(rough[rows]) & np.isinf(solution.attempts)
                hopeful[rows] = (method is lattices[0]) | ~never[
                    np.arange(len(rows)), asked.recipe.root.astype(int)
                ]
                rough[rows] = solution.attempts
            else:
                hopeful[rows] = (solution.leeway > 0).all(axis=1)
            if accepted.any():
                yield method, rows, asked, solution.values, accepted


def _agrees(solution: _Solution, coarser: Array, question: Question) -> Array:
    with np.errstate(invalid="ignore"):
        close = abs(solution.values - coarser) <= solution.leeway * question.tolerance
    close = (solution.leeway > 0) & (close | solution.exact)
    # The means stand or fall together, so that the weights sum to 1.
    return close if question.times is not None else close & close.all(axis=-1, keepdims=True)


def _solve_all(method: Method, question: Question) -> _Solution:
    return map_batch(_solve, {"chain": question}, **_batching(method, question), method=method)


def _batching(method: Method, question: Question) -> dict[str, Any]:
    nodes = sum(question.recipe.sizes)
    if isinstance(method, Lattice):
        # On a CPU, NumPy's FFTs are as quick as XLA's.
        return {"chunks": (1,), "bytes_each": (64 * nodes + 2000) * method.size, "compile_seconds": 30.0}
    work = 400 * method.order**3 + 300 * nodes * method.order
    return {"chunks": (1, 8, 32), "bytes_each": work, "compile_seconds": 4.0, "serial": True}


def _solve(question: Question, *, method: Method) -> _Solution:
    recipe, root = question.recipe, question.recipe.root.astype(int)
    horizons = question.rough
    if isinstance(method, Lattice):
        horizons = lax.stop_gradient(horizons_of(recipe, question.rough, method.lifetime))
    table = walk(method, recipe, horizons, last_law=question.times is not None)
    attempts, state, doubt = take_rows(table.outcome, root)
    if question.times is None:
        values = xp.concatenate([xp.log(attempts)[None], state @ SIGNS / 4])
    else:
        assert isinstance(method, Lattice)
        values, doubts = method.ready_by(take_rows(table.law, root), question.times)
        doubt = xp.where(attempts < np.inf, doubt + doubts, np.inf)
    leeway = xp.broadcast_to(_AGREEMENT - lax.stop_gradient(doubt) / question.tolerance[0], values.shape)
    exact = xp.isfinite(values) & (isinstance(method, Lattice) and (table.law.spacing == 1).all())
    return _Solution(
        values, leeway, exact, xp.where(table.outcome.attempts > 0, table.outcome.attempts, np.inf)
    )


def _staged_answers(question: Question, wanted: Array) -> Array:
    """The same for one element whose numbers are unknown. The lattice runs only where it is needed."""
    known, twins = lax.stop_gradient(question), question.recipe.twins
    values, settled = xp.zeros(len(question.tolerance)), xp.asarray(False)
    if question.times is None:
        coarser = _solve(known, method=Exponentials(ORDERS[0], twins))
        solution = _solve(question, method=Exponentials(ORDERS[1], twins))
        values, settled = solution.values, _agrees(solution, coarser.values, question).all()
    needed = (wanted & ~settled) * 1.0
    finest, accepted, rough = _only_if(_on_lattices, needed, known)
    finest = finest + _first_order(dataclasses.replace(question, rough=rough), needed)
    return xp.where(settled, values, xp.where(accepted, finest, np.nan))


def _on_lattices(question: Question) -> tuple[Array, Array, Array]:
    """The finest values, whether they hold, and the rough means with which they were found."""

    def refine(rough: Array, coarsening: Array) -> tuple[Array, tuple[_Solution, Array]]:
        method = Lattice(_STAGED_SIZE, question.recipe.twins, coarsening)
        solution = _solve(dataclasses.replace(question, rough=rough), method=method)
        return solution.attempts, (solution, rough)

    solutions, rough = lax.scan(refine, question.rough, np.array(_STAGED_COARSENING))[1]
    finest = take_rows(solutions, -1)
    return finest.values, _agrees(finest, solutions.values[-2], question), rough[-1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _only_if(work: Callable[[Any], Any], needed: Array, given: Any) -> Any:
    """Zeros where `needed` is 0. Under `vmap` a plain `cond` would do the work for every element at once."""
    work = jax.jit(work)

    def nothing(given: Any) -> Any:
        return jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), jax.eval_shape(work, given))

    def either(needed: Array, given: Any) -> Any:
        return lax.cond(needed > 0, work, nothing, given)

    return jax.custom_batching.sequential_vmap(either)(needed, given)


@_only_if.defjvp
def _only_if_jvp(work: Callable[[Any], Any], primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
    """For `jax.hessian`, which takes this forward derivative of the slopes."""
    needed, given = primals
    _, change = _only_if(lambda both: jax.jvp(work, both[:1], both[1:]), needed, (given, tangents[1]))
    return _only_if(work, needed, given), change


@jax.custom_jvp
def _first_order(question: Question, needed: Array) -> Array:
    """Zeros with the finest lattice's derivatives, since reverse mode cannot pass through `_only_if`."""
    return xp.zeros(len(question.tolerance))


@_first_order.defjvp
def _first_order_jvp(
    primals: tuple[Question, Array], tangents: tuple[Question, Array]
) -> tuple[Array, Array]:
    question, needed = primals
    slopes = _only_if(_jacobian, needed, question)
    terms = jax.tree.map(
        lambda slope, change: xp.tensordot(slope, change, change.ndim), slopes, tangents[0].recipe
    )
    return _first_order(*primals), functools.reduce(xp.add, jax.tree.leaves(terms))


def _jacobian(question: Question) -> Recipe:
    def values(recipe: Recipe) -> Array:
        return _solve(
            dataclasses.replace(question, recipe=recipe), method=Lattice(_STAGED_SIZE, recipe.twins)
        ).values

    _, pull_back = jax.vjp(values, question.recipe)
    return lax.map(pull_back, xp.eye(len(question.tolerance)))[0]

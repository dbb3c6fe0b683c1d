"""One search from start to end. It runs on NumPy alone, so that the same question gets the same chain."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpur._chains.accuracy import Question, answers
from jaxpur._chains.exponentials import Exponentials
from jaxpur._chains.lattice import Lattice
from jaxpur._chains.model import Outcome
from jaxpur._chains.obstacles import Obstacle
from jaxpur._chains.search.beam import Beam, Finalist, Run, merit_of, nested_chains, splits_of, whole_run
from jaxpur._chains.search.problem import TOO_SLOW, UNKNOWN, Problem, Tree, swaps_alone
from jaxpur._chains.search.tuning import WIDE_STRIDE, evened, tuned
from jaxpur._chains.walk import Method
from jaxpur._decay.closed_form import SIGNS
from jaxpur._runtime import progress
from jaxpur._runtime.backends.choice import fixing
from jaxpur._runtime.backends.switch import on_numpy

# The pairs of inputs that the main pass may try, and the limits of its beam. A lattice affords fewer.
_PAIRS, _PAIRS_ON_LATTICE, _NARROW, _WIDE = 40_000, 5_000, 6, 36
_WIDE_FOR_TWINS = 160
# The steps that may be tuned in all, in at most so many trees.
_TUNED_STEPS, _MOST_TUNED = 40, 5
# The coarse methods may be wrong by this much in the gain, and by this share of the error in the slack.
_COARSE_ERROR = 0.02
_MOST_CHECKS, _MOST_FAILED_CHECKS, _POINTS_OF_A_CHECK = 24, 3, 2**20
# Beside a chain of swaps alone. One that is slower than the last is of no use to anyone.
_SLOWDOWNS = (1e3, 1e8, 1e20)


def _unwatched(_: float) -> None:
    pass


def best_tree(problem: Problem) -> tuple[Tree, int]:
    """The best tree that was found, and the `Obstacle` if it falls short."""
    if problem.length > 1 and problem.memories < 2:
        return swaps_alone(problem.length), Obstacle.ONE_MEMORY
    if problem.segments.weights[:, 0].min() <= 0.5:
        return swaps_alone(problem.length), Obstacle.UNENTANGLED
    with on_numpy(_unwatched), fixing("numpy"):
        if (best := _searched(problem)).slack == UNKNOWN:
            raise ArithmeticError(TOO_SLOW)
        return best.tree, Obstacle.NONE if best.slack >= 0 else _causes(problem)


def _searched(problem: Problem) -> Finalist:
    coarse, fine = _methods(problem)
    splits, width = _plan(problem, _PAIRS_ON_LATTICE if isinstance(coarse, Lattice) else _PAIRS)
    with progress.batch(2 * len(splits) + _MOST_TUNED) as advance:
        nested = list(nested_chains(problem, fine))
        found, longest = _first_look(problem, coarse, splits, nested, advance)
        found += Beam(problem, coarse, width, longest).finalists(splits, advance)
        found += _even_chains(problem, coarse, longest)
        ranked = sorted([*found, max(nested, key=merit_of)], key=merit_of, reverse=True)
        best = max(_polished(problem, fine, ranked, advance), key=merit_of)
        return _winner(problem, _winner(problem, best, found), nested)


def _first_look(
    problem: Problem,
    method: Method,
    splits: dict[Run, list[int]],
    nested: list[Finalist],
    advance: Callable[[int], None] = _unwatched,
) -> tuple[list[Finalist], float]:
    """Narrow passes that allow ever slower chains until one succeeds, and a limit on a better one's time."""
    found: list[Finalist] = []
    plain = np.max(1 / problem.segments.success + problem.segments.delay) * (
        2 / problem.swap_success
    ) ** math.log2(problem.length)
    for slowdown in _SLOWDOWNS:
        found += Beam(problem, method, _NARROW, plain * slowdown).finalists(splits, advance)
        advance = _unwatched
        found += _even_chains(problem, method, plain * slowdown)
        if (leader := max([*nested, *found], key=merit_of)).slack >= 0:
            return found, 1.1 * math.exp(-leader.gain)
    return found, plain * _SLOWDOWNS[-1]


def _even_chains(problem: Problem, method: Method, longest: float) -> list[Finalist]:
    """Where the segments are alike and halve evenly, the best chain is often one that treats them alike."""
    run = whole_run(problem)
    if any(run) or problem.length.bit_count() > 1:
        return []
    beam = Beam(
        problem,
        dataclasses.replace(method, twins=True),
        _WIDE_FOR_TWINS // (1 + 3 * isinstance(method, Lattice)),
        longest,
    )
    return beam.finalists(splits_of(run, 0, True), _unwatched)


def _methods(problem: Problem) -> tuple[Method, Method]:
    """For the beam, and for the finalists. Delays that outlast a raw pair's spread make the laws jagged."""
    spread = np.max(1 / problem.segments.success - 1)
    if problem.segments.delay.max() > spread / 2:
        return Lattice(128), Lattice(1024)
    return Exponentials(9), Exponentials(14)


def _plan(problem: Problem, pairs: int) -> tuple[dict[Run, list[int]], int]:
    """The splits to try and the width of the beam. Long chains of unlike segments split near the middle."""
    for reach in (8, 4, 2, 1, 0):
        splits = splits_of(whole_run(problem), reach, mirrored=problem.memories == np.inf)
        # Purifying a run costs about as much as three splits.
        width = int(math.sqrt(pairs / sum(len(places) + 3 for places in splits.values())))
        if width >= 2 * _NARROW:
            break
    return splits, min(max(width, _NARROW + 2), _WIDE)


def _polished(
    problem: Problem, method: Method, ranked: list[Finalist], advance: Callable[[int], None]
) -> list[Finalist]:
    """The first few outlines, with tuned cut-offs and checked scores."""
    polished, steps = [], 0
    outlines: set[int] = set()
    for tree, _, _ in ranked:
        if steps >= _TUNED_STEPS or len(outlines) == _MOST_TUNED:
            break
        if tree.outline not in outlines:
            outlines.add(tree.outline)
            tree = evened(tree, whole_run(problem), {})
            steps += problem.recipe(tree).sizes[1]
            rough = tuned(problem, method, tree, WIDE_STRIDE)
            polished.append(_checked(problem, rough.tree))
            # Tuning ends on the edge of the target, where the method's own error decides.
            for retry in range(3):
                if not UNKNOWN < polished[-1].slack < 0 <= rough.slack + 1e-3 * retry:
                    break
                offset = polished[-1].slack - rough.slack - 1e-8 * 30**retry
                rough = tuned(problem, method, rough.tree, WIDE_STRIDE / 15, offset)
                polished.append(_checked(problem, rough.tree))
            advance(1)
            # Far short of the goal, one tuned chain shows what can be reached.
            if UNKNOWN < max(each.slack for each in polished) < -0.1 * (1 - problem.target):
                break
    return polished


def _winner(problem: Problem, best: Finalist, others: list[Finalist]) -> Finalist:
    """The `best` so far, or one of the `others` whose coarse score leaves it a chance, by checked scores."""
    margin, failures = _COARSE_ERROR * (1 - problem.target) + 1e-6, 0
    hopes = [Finalist(tree, gain + _COARSE_ERROR, slack + margin) for tree, gain, slack in others]
    for hope in sorted(hopes, key=merit_of, reverse=True)[:_MOST_CHECKS]:
        if merit_of(hope) > merit_of(best) and (hope.slack >= 0 or best.slack == UNKNOWN):
            checked = _checked(problem, hope.tree)
            best = max(best, checked, key=merit_of)
            if (failures := failures + (checked.slack == UNKNOWN)) == _MOST_FAILED_CHECKS:
                break
    return best


def _checked(problem: Problem, tree: Tree) -> Finalist:
    """A chain whose numbers cannot be made accurate scores lowest."""
    values = answers(Question(problem.recipe(tree)), np.asarray(True), _POINTS_OF_A_CHECK)
    return Finalist(tree, *map(float, problem.score(Outcome(np.exp(values[0]), values[1:] @ SIGNS, 0.0))))


def _causes(problem: Problem) -> int:
    """What stands in the way, found by narrow searches without each cause in turn."""
    lasting = problem.segments._replace(decay=0 * problem.segments.decay)
    cures: dict[Obstacle, tuple[bool, dict[str, Any]]] = {
        Obstacle.DECAY: (problem.segments.decay.any(), {"segments": lasting}),
        Obstacle.NOISE: (
            problem.gate_error + problem.readout_error > 0,
            {"gate_error": 0.0, "readout_error": 0.0},
        ),
        Obstacle.MEMORIES: (problem.memories < np.inf, {"memories": np.inf}),
    }
    present = {cause: cure for cause, (is_there, cure) in cures.items() if is_there}

    def reaches(causes: list[Obstacle]) -> bool:
        eased = problem._replace(
            **{name: value for cause in causes for name, value in present[cause].items()}
        )
        found, _ = _first_look(eased, _methods(eased)[0], splits_of(whole_run(eased), 0, True), [])
        return any(each.slack >= 0 for each in found)

    if alone := [cause for cause in present if reaches([cause])]:
        return Obstacle.ANY_OF + sum(alone)
    needed = list(present) if len(present) > 1 and reaches(list(present)) else []
    for cause in present if len(needed) > 2 else ():
        if reaches(rest := [other for other in present if other != cause]):
            return Obstacle.ALL_OF + sum(rest)
    return Obstacle.ALL_OF + sum(needed)

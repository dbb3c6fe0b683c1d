"""The best cut-offs for one tree, by a descent on whole numbers of attempts.

Each turn tries every cut-off a little longer and a little shorter, takes the effects to add up, and then
tries the combinations that should be best. That needs no derivative, and it can follow the edge of a target.
"""

import dataclasses

import numpy as np

from jaxpur._chains.model import Outcome
from jaxpur._chains.recipe import Recipe
from jaxpur._chains.search.beam import Finalist, Run
from jaxpur._chains.search.problem import RAW, Problem, Tree, grown, merit
from jaxpur._chains.walk import Method, outcome_after, pairs_after, raw_pairs
from jaxpur._runtime.arrays import take_rows

# The logarithm of the factor by which a cut-off moves, at first and at the least.
WIDE_STRIDE, _LEAST_STRIDE = 0.6, 0.004
_MOST_TURNS = 30
# A cut-off of this many times the slower input's mean is as good as none.
_LONGEST = 8.0
# What a chain must gain to be worth a change, and what each cut-off costs it, so that none is kept in vain.
_NEGLIGIBLE = 1e-6
# The gain that a unit of slack may be worth.
_PRICES = np.geomspace(1e-1, 1e12, 1500)
# The effects do not quite add up, so these shares of them are held in reserve.
_MARGINS = np.array([-0.02, 0, 0.005, 0.02, 0.06, 0.2])


def tuned(problem: Problem, method: Method, tree: Tree, stride: float, offset: float = 0.0) -> Finalist:
    """The tree with better cut-offs. The `offset` on each slack makes up for the method's error."""
    recipe = problem.recipe(tree)
    cutoffs, count = recipe.steps.cutoff, recipe.sizes[1]

    def scores(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        outcome, slower = _outcomes(method, recipe, choices)
        gain, slack = problem.score(outcome)
        return gain - _NEGLIGIBLE * np.isfinite(choices).sum(axis=1), slack + offset, slower

    (gain,), (slack,), slower = scores(cutoffs[None])
    for _ in range(_MOST_TURNS if problem.segments.decay.any() and count else 0):
        options = _neighbours(cutoffs, slower, stride)
        singles = np.where(np.eye(count, dtype=bool), options[1:, None], cutoffs).reshape(-1, count)
        gains, slacks, slower = scores(singles)
        changes = (
            np.r_[np.zeros(count), change].reshape(-1, count) for change in (gains - gain, slacks - slack)
        )
        options, gain_changes, slack_changes = _interpolated(options, *changes)
        combined = options[_promising(gain_changes, slack_changes, slack), np.arange(count)]
        more_gains, more_slacks, _ = scores(combined)
        gains, slacks = np.r_[gains, more_gains], np.r_[slacks, more_slacks]
        merits = merit(gains, slacks)
        advance = merits.max() - merit(gain, slack)
        if advance > 0:
            best = merits.argmax()
            cutoffs, gain, slack = np.concatenate([singles, combined])[best], gains[best], slacks[best]
        # Only a good advance shows that the stride is still short enough.
        if advance < 0.02 * stride**2 and (stride := stride / 2.5) < _LEAST_STRIDE:
            break
    return Finalist(_tree_of(recipe, cutoffs), gain, slack - offset)


def evened(tree: Tree, run: Run, known: dict[tuple[Tree, Run], Tree]) -> Tree:
    """Two inputs that differ only in their cut-offs become one, which is as good, and simpler to follow."""
    if tree.inputs and (tree, run) not in known:
        first, second = tree.inputs
        left, right = run[: first.length], run[-second.length :]
        alike = first.outline == second.outline and left == right
        first = evened(first, left, known)
        known[tree, run] = grown(
            tree.kind, first, first if alike else evened(second, right, known), tree.cutoff
        )
    return known.get((tree, run), tree)


def _neighbours(cutoffs: np.ndarray, slower: np.ndarray, stride: float) -> np.ndarray:
    """(3, steps): each cut-off as it is, shorter and longer."""
    finite = np.where(np.isinf(cutoffs), np.ceil(_LONGEST * slower * np.exp(-stride)), cutoffs)
    shorter = np.maximum(np.minimum(np.round(finite * np.exp(-stride)), finite - 1), 0)
    longer = np.maximum(np.round(cutoffs * np.exp(stride)), cutoffs + 1)
    return np.stack([cutoffs, shorter, np.where(longer > _LONGEST * slower, np.inf, longer)])


def _interpolated(options: np.ndarray, *changes: np.ndarray) -> tuple[np.ndarray, ...]:
    """More options between the three of each step, and their changes, from a parabola in log cut-off."""
    middle, shorter, longer = np.log1p(options)
    smooth = np.isfinite(longer) & (shorter < middle)
    low, high = shorter - middle, longer - middle
    shares = np.linspace(0, 1, 17)[1:-1, None]
    between = np.round(np.expm1(middle + np.concatenate([shares * low, shares * high])))
    x = np.log1p(between) - middle
    basis = x * (x - high) / (low * (low - high)), x * (x - low) / (high * (high - low))
    more = [np.where(smooth, basis[0] * change[1] + basis[1] * change[2], 0.0) for change in changes]
    return tuple(
        map(
            np.concatenate,
            zip((options, *changes), (np.where(smooth, between, options[0]), *more), strict=True),
        )
    )


def _promising(gains: np.ndarray, slacks: np.ndarray, slack: float) -> np.ndarray:
    """A few choices of an option for each step, from the (options, steps) changes that each makes alone."""
    steps = np.arange(gains.shape[1])
    # The slack rises with its price.
    choices = np.array([(gains + price * slacks).argmax(axis=0) for price in (0, *_PRICES)])
    changes = slacks[choices, steps]
    spare = (slack + changes.sum(axis=1))[:, None] - abs(changes).sum(axis=1)[:, None] * _MARGINS
    near = choices[np.where((spare >= 0).any(axis=0), (spare >= 0).argmax(axis=0), -1)]
    # All the changes together may overshoot, so the half that matters most is tried too.
    sizes = abs(gains[near[1], steps])
    return np.unique([*near, np.where(sizes >= np.median(sizes), near[1], 0)], axis=0)


def _outcomes(method: Method, recipe: Recipe, cutoffs: np.ndarray) -> tuple[Outcome, np.ndarray]:
    """For (choices, steps) cut-offs: the outcomes, and the first choice's mean time of each slower input.

    A node is solved once for each different setting of the cut-offs beneath it.
    """
    raw = raw_pairs(method, recipe.segments, np.inf)
    nodes = [(take_rows(raw, np.array([row])), np.zeros(len(cutoffs), int)) for row in range(recipe.sizes[0])]
    outcome, variant, slower = nodes[0][0].outcome, nodes[0][1], []
    for row in range(recipe.sizes[1]):
        step = take_rows(recipe.steps, row)
        (first, left), (second, right) = nodes[int(step.first)], nodes[int(step.second)]
        settings = np.stack([left, right, cutoffs[:, row]], axis=1)
        _, examples, variant = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        arguments = (
            dataclasses.replace(method, twins=step.first == step.second),
            step._replace(cutoff=cutoffs[examples, row]),
            take_rows(first, left[examples]),
            take_rows(second, right[examples]),
            np.inf,
        )
        slower.append(max(first.outcome.attempts[left[0]], second.outcome.attempts[right[0]]))
        if row < recipe.sizes[1] - 1:
            nodes.append((pairs_after(*arguments), variant.ravel()))
        else:
            outcome = outcome_after(*arguments)
    return take_rows(outcome, variant.ravel()), np.array(slower)


def _tree_of(recipe: Recipe, cutoffs: np.ndarray) -> Tree:
    trees, steps = [RAW] * recipe.sizes[0], recipe.steps
    for kind, first, second, cutoff in zip(steps.kind, steps.first, steps.second, cutoffs, strict=True):
        trees.append(grown(int(kind), trees[int(first)], trees[int(second)], cutoff))
    return trees[-1]

"""A beam search over trees. Each run of segments keeps a few kinds of pair, from quickest to purest."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpur._chains.model import PURIFY, SWAP, Outcome
from jaxpur._chains.search.problem import RAW, TOO_SLOW, Problem, Tree, grown, is_sane, merit, weights_of
from jaxpur._chains.walk import Method, Pairs, outcome_after, pairs_after, raw_pairs
from jaxpur._runtime.arrays import take_rows

# Runs of segments with the same hardware are searched once, so a run is named by its kinds of segment.
Run = tuple[int, ...]
T = TypeVar("T")
_MOST_PURIFICATIONS = 16
# Cut-offs to try, as multiples of the slower input's mean time. Shorter ones follow from the decay.
_CUTOFFS = np.array([np.inf, 2.5, 1.2, 0.6, 0.25])
# A kind of pair must have this much less error than a quicker one, as a share, to be worth a place.
_WORTHWHILE = 2e-3
_PAIRS_AT_ONCE = 48


class Kinds(NamedTuple):
    """Some kinds of pair on one run of segments."""

    trees: np.ndarray
    sources: np.ndarray  # (kinds, segments) raw pairs in the making at once.
    pairs: Pairs


class Finalist(NamedTuple):
    tree: Tree
    gain: float
    slack: float


class _Offers(NamedTuple):
    """Steps on two lists of kinds, of which only the means are known so far."""

    split: np.ndarray  # Which two lists.
    first: np.ndarray
    second: np.ndarray
    cutoff: np.ndarray
    sources: np.ndarray
    outcome: Outcome


def whole_run(problem: Problem) -> Run:
    """Each segment is named by the first one that is like it."""
    rows = [b"".join(leaf[place].tobytes() for leaf in problem.segments) for place in range(problem.length)]
    return tuple(map(rows.index, rows))


def splits_of(whole: Run, reach: int, mirrored: bool) -> dict[Run, list[int]]:
    """Where each run may be split, at most `reach` from its middle. Parts come before wholes."""
    splits: dict[Run, list[int]] = {}

    def visit(run: Run) -> None:
        if run not in splits:
            middle = len(run) // 2
            last = middle if mirrored and run == run[::-1] else min(middle + reach, len(run) - 1)
            places = list(range(max(middle - reach, 1), last + 1))
            for place in places:
                visit(run[:place])
                visit(run[place:])
            splits[run] = places

    visit(whole)
    return splits


class Beam:
    """One pass, which keeps `width` kinds for each run, and none that takes more than `longest` attempts.

    With a method for twins it joins each kind only to itself, which is cheap enough for a far wider beam.
    """

    def __init__(self, problem: Problem, method: Method, width: int, longest: float = np.inf) -> None:
        self._problem, self._method, self._width, self._longest = problem, method, width, longest
        # Errors below this make no difference to the goal.
        self._least_error = max(1e-3 if problem.key else 1 - problem.target, 1e-11) / (10 * problem.length)
        self._best: dict[int, Finalist] = {}

    def finalists(self, splits: dict[Run, list[int]], advance: Callable[[int], None]) -> list[Finalist]:
        """The best trees over the whole chain, one of each outline."""
        found: dict[Run, Kinds] = {}
        for run, places in splits.items():
            if places:
                halves = [(found[run[:place]], found[run[place:]]) for place in places]
                offers = [self._offers(SWAP, *both, split, 0) for split, both in enumerate(halves)]
                kinds, _ = self._kept(SWAP, halves, _concatenated(offers), None)
            else:
                kinds = _raw(self._problem, self._method, run[0])
                self._note(kinds.sources, kinds.pairs.outcome, lambda _: RAW)
            found[run] = self._purified(kinds)
            advance(1)
        return list(self._best.values())

    def _purified(self, kinds: Kinds) -> Kinds:
        old = 0
        for _ in range(_MOST_PURIFICATIONS):
            kinds, old = self._kept(
                PURIFY, [(kinds, kinds)], self._offers(PURIFY, kinds, kinds, 0, old), kinds
            )
            if old == len(kinds.trees):
                break
        return kinds

    def _offers(self, kind: int, left: Kinds, right: Kinds, split: int, old: int) -> _Offers:
        """Every step that fits the memories, but for those on two of the first `old` kinds."""
        first = second = np.arange(len(left.trees))
        if not self._method.twins:
            first, second = np.indices((len(left.trees), len(right.trees))).reshape(2, -1)
        sources = _sources(kind, left.sources[first], right.sources[second])
        rows = np.flatnonzero((np.maximum(first, second) >= old) & fits(self._problem, sources))
        parts = []
        for chunk in np.array_split(rows, len(rows) // _PAIRS_AT_ONCE + 1):
            inputs = take_rows(left.pairs, first[chunk, None]), take_rows(right.pairs, second[chunk, None])
            cutoffs = _cutoffs(*inputs)
            outcome = inputs[0].outcome
            if chunk.size:
                outcome = outcome_after(self._method, self._problem.step(kind, cutoffs), *inputs, np.inf)
            # Cut-offs that have been rounded to the same number count once.
            fresh = np.concatenate(
                [np.ones_like(cutoffs[:, :1], bool), cutoffs[:, 1:] < cutoffs[:, :-1]], axis=1
            )
            pair, column = np.nonzero(fresh & is_sane(outcome))
            at = chunk[pair]
            inputs_of = np.full(len(at), split), first[at], second[at]
            parts.append(
                _Offers(*inputs_of, cutoffs[pair, column], sources[at], take_rows(outcome, (pair, column)))
            )
        return _concatenated(parts)

    def _kept(
        self, kind: int, inputs: list[tuple[Kinds, Kinds]], offers: _Offers, known: Kinds | None
    ) -> tuple[Kinds, int]:
        """The best of the `known` kinds and then of the offers; and how many are the former."""

        def tree_of(row: int) -> Tree:
            left, right = inputs[offers.split[row]]
            return grown(
                kind, left.trees[offers.first[row]], right.trees[offers.second[row]], offers.cutoff[row]
            )

        if not known and not offers.split.size:
            raise ArithmeticError(TOO_SLOW)
        self._note(offers.sources, offers.outcome, tree_of)
        rivals = [(known.sources, known.pairs.outcome)] if known else []
        count = len(known.trees) if known else 0
        chosen = self._chosen(*_concatenated([*rivals, (offers.sources, offers.outcome)]), count)
        parts, new = (
            [take_rows(known, chosen[chosen < count])] if known else [],
            chosen[chosen >= count] - count,
        )
        for split in np.unique(offers.split[new]):
            (left, right), rows = inputs[split], new[offers.split[new] == split]
            both = take_rows(left.pairs, offers.first[rows]), take_rows(right.pairs, offers.second[rows])
            pairs = pairs_after(self._method, self._problem.step(kind, offers.cutoff[rows]), *both, np.inf)
            parts.append(Kinds(np.array(list(map(tree_of, rows))), offers.sources[rows], pairs))
        return _concatenated(parts), int(np.sum(chosen < count))

    def _chosen(self, sources: np.ndarray, outcome: Outcome, known: int) -> np.ndarray:
        """Points along the fronts of time against error. Kinds with few memories may have their own."""
        weights, load = weights_of(outcome), sources.max(axis=1)
        error = np.maximum(1 - weights[:, 0], 0)
        # A DEJMPS step cannot see Ψ-, so a pair with little of it purifies well.
        errors = np.log(np.stack([error, np.maximum(weights[:, 1], 0) + error**2]) + self._least_error)
        errors = errors - 5 * _WORTHWHILE * (np.arange(len(error)) < known)
        whole = sources.shape[1] == self._problem.length
        longest = self._longest * (1 if whole else self._problem.swap_success)
        useful = (outcome.attempts <= longest) & (error < 0.5)
        # Short cut-offs reach absurd times, which must not take up the beam.
        times = np.log1p(np.log(outcome.attempts / outcome.attempts.min()) / 2)
        fronts = [(useful, errors[0], 0.65), (useful, errors[1], 0.35)]
        if self._problem.memories < np.inf:
            limits = self._problem.memories / np.array([2, 4, 8])
            fronts += [(useful & (load <= limit), errors[0], 0.3) for limit in limits if limit < load.max()]
        chosen = [
            _front(times, errors, np.flatnonzero(among), share * self._width)
            for among, errors, share in fronts
        ]
        # One kind that is sure to fit any swap keeps the search alive.
        frugal = np.lexsort((np.where(useful, error, times), ~useful, load))[:1]
        return np.unique(np.concatenate([*chosen, frugal]))

    def _note(self, sources: np.ndarray, outcome: Outcome, tree_of: Callable[[int], Tree]) -> None:
        if sources.shape[1] == self._problem.length:
            gain, slack = self._problem.score(outcome)
            for row in np.argsort(-merit(gain, slack, sources.sum(axis=1)), stable=True)[:200]:
                new = Finalist(tree_of(row), gain[row], slack[row])
                self._best[new.tree.outline] = max(self._best.get(new.tree.outline, new), new, key=merit_of)


def merit_of(finalist: Finalist) -> float:
    return float(merit(finalist.gain, finalist.slack, float(finalist.tree.raw_pairs)))


def nested_chains(problem: Problem, method: Method) -> Iterator[Finalist]:
    """Every chain that swaps equal halves, with up to two rounds at each level and no cut-off."""

    def after(kind: int, first: Kinds, second: Kinds) -> Kinds:
        step = problem.step(kind, np.inf)
        parts = [
            pairs_after(method, step, take_rows(first.pairs, rows), take_rows(second.pairs, rows), np.inf)
            for rows in np.array_split(np.arange(len(first.trees)), len(first.trees) // _PAIRS_AT_ONCE + 1)
        ]
        trees = [grown(kind, *both, np.inf) for both in zip(first.trees, second.trees, strict=True)]
        return Kinds(np.array(trees), _sources(kind, first.sources, second.sources), _concatenated(parts))

    @functools.cache
    def on(run: Run) -> Kinds:
        """A kind's number, in base 3, has the rounds of each level, with the lowest level last."""
        if len(run) == 1:
            kinds = _raw(problem, method, run[0])
        else:
            halves = on(run[: len(run) // 2]), on(run[len(run) // 2 :])
            numbers = np.arange(len(halves[1].trees))
            kinds = after(SWAP, *(take_rows(half, numbers % len(half.trees)) for half in halves))
        once = after(PURIFY, kinds, kinds)
        return _concatenated([kinds, once, after(PURIFY, once, once)])

    kinds = on(whole_run(problem))
    gain, slack = problem.score(kinds.pairs.outcome)
    return (
        Finalist(kinds.trees[row], gain[row], slack[row])
        for row in np.flatnonzero(fits(problem, kinds.sources))
    )


def fits(problem: Problem, sources: np.ndarray) -> np.ndarray:
    """Whether each node has the memories, with one to spare for the swap at either end of a part."""
    spare = np.full((len(sources), 1), sources.shape[1] < problem.length)
    padded = np.concatenate([spare, sources, spare], axis=1)
    return (padded[:, :-1] + padded[:, 1:]).max(axis=1) <= problem.memories


def _raw(problem: Problem, method: Method, segment: int) -> Kinds:
    pairs = raw_pairs(method, take_rows(problem.segments, np.array([segment])), np.inf)
    return Kinds(np.array([RAW]), np.ones((1, 1)), pairs)


def _sources(kind: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate([first, second], axis=1) if kind == SWAP else first + second


def _cutoffs(first: Pairs, second: Pairs) -> np.ndarray:
    """(pairs, choices), falling. Where nothing decays, a cut-off can only lose."""
    slower = np.maximum(first.outcome.attempts, second.outcome.attempts)
    decay = np.maximum(first.span.decay, second.span.decay).max(axis=-1)
    if not decay.any():
        return np.full_like(slower, np.inf)
    shortest = np.minimum(slower / 30, 2e-3 / decay)
    short = slower / 4 * (4 * shortest / slower) ** np.array([0.25, 0.55, 1])
    return np.floor(np.concatenate([slower * _CUTOFFS, short], axis=1))


def _front(times: np.ndarray, errors: np.ndarray, rows: np.ndarray, count: float) -> np.ndarray:
    """About `count` of the `rows` that no other beats on both counts, placed so as to lose the least area."""
    rows = rows[np.lexsort((errors[rows], times[rows]))]
    levels = np.minimum.accumulate(np.floor(errors[rows] / _WORTHWHILE))
    rows = rows[np.diff(levels, prepend=np.inf) < 0]
    if len(rows) <= count:
        return rows
    lengths = np.cumsum(np.sqrt(np.diff(times[rows]) * -np.diff(errors[rows])))
    places = np.searchsorted(np.r_[0, lengths], np.linspace(0, lengths[-1], max(round(count), 2)))
    return rows[np.unique(places)]


def _concatenated(parts: list[T]) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

"""The engine's part: the search over a shortlist, and the failure probability of one schedule."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxpur._core.pytree import choose
from jaxpur._numerics.lanes import pick
from jaxpur._numerics.logs import LOG_UNDERFLOW, log_add, log_subtract
from jaxpur._pool.estimates import normal_score
from jaxpur._pool.failure import Probability
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._schedules.offers import HOPELESS, Offers, candidates
from jaxpur._schedules.shortlist import TILTS
from jaxpur._solver.bracket import MOST_TRIALS, Bracket, narrowed
from jaxpur._solver.counts import Given
from jaxpur._solver.law import Law
from jaxpur._solver.task import (
    LOG_STANDARD,
    PROMISED,
    SmoothTask,
    Task,
    first_row,
    question,
    search_accuracy,
    tightened,
)
from jaxpur._tails.question import ROWS, Question, Tails


def _mixtures(law: Law, protocols: Array) -> Array:
    """One for each protocol of the shortlist, to draw its runs from."""
    return xp.where(law.owners == protocols[:, None], law.shares, 0.0)


class _Search(NamedTuple):
    value: Array
    done: Array
    trusted: Array
    runs: Array  # (LENGTH,) of the best so far.
    given: Given
    failure: Array
    log_accuracy: Array
    bracket: Bracket
    protocols: Array
    offers: Offers
    margin: Array
    pages: Array
    page: Array

    @property
    def pool(self) -> Array:
        return self.given.sizes(self.bracket)[0]

    @property
    def wanted(self) -> Array:
        return self.given.sizes(self.bracket)[1]


class _Trial(NamedTuple):
    """A search, with the (ROWS, LENGTH) schedules that it tries next."""

    search: _Search
    tried: Array

    @property
    def done(self) -> Array:
        return self.search.done

    @property
    def trusted(self) -> Array:
        return self.search.trusted


def _with_candidates(search: _Search) -> _Trial:
    tried, pools = lax.vmap(functools.partial(candidates, count=ROWS), in_axes=-1, out_axes=-1)(
        search.offers, search.wanted, search.page
    )
    hopeful = (pools <= xp.maximum(pools.min(axis=0), search.pool) + search.margin) & (pools < HOPELESS)
    return _Trial(search, xp.where(hopeful[:, None], tried, 0.0))


class BestRuns(Task[_Trial]):
    """The best count that any schedule on the shortlist can promise, and its runs."""

    counts_runs = True

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> _Trial:
        count, failure, inverse, *shortlist = numbers
        protocols, *tables, guess, deviation, margin, pages = shortlist
        offers = Offers(*tables)
        offers = offers._replace(
            prices=offers.prices.reshape(TILTS, *protocols.shape), usable=offers.usable > 0
        )
        given = Given(count, inverse > 0)
        bracket = given.bracket(law.feasible, guess, deviation)
        value, done, numbers = (
            given.when_impossible,
            bracket.closed,
            (given, failure, search_accuracy(deviation)),
        )
        return _with_candidates(
            _Search(
                value,
                done,
                done,
                0 * protocols,
                *numbers,
                bracket,
                protocols,
                offers,
                margin,
                pages,
                0 * pages,
            )
        )

    def ask(self, law: Law, trial: _Trial, differentiating: bool) -> Question:
        search, asked = trial.search, (trial.tried > 0).any(axis=1)
        floors = xp.log(search.failure), xp.log1p(-search.failure)
        mixtures, runs = _mixtures(law, search.protocols), trial.tried.swapaxes(0, 1)
        return question(mixtures, runs, search.pool, asked, asked, floors, search.log_accuracy)

    def update(self, law: Law, trial: _Trial, tails: Tails, differentiating: bool) -> _Trial:
        search, tried = trial
        old, inverse, offers = search.bracket, search.given.inverse, search.offers
        outputs = (tried * offers.outputs).sum(axis=1)
        # Rounding may have put a candidate just off target.
        surplus = tried * offers.surplus
        valid = (outputs >= search.wanted) & (surplus.sum(axis=1) >= -1e-15 * xp.abs(surplus).sum(axis=1))
        log_limit = xp.where(tails.is_failure, xp.log(search.failure), xp.log1p(-search.failure))
        passes = valid & xp.where(tails.is_failure, tails.log_tail <= log_limit, tails.log_tail >= log_limit)
        clear = (log_add(tails.log_tail, tails.log_error) < log_limit) | (
            log_subtract(tails.log_tail, tails.log_error) > log_limit
        )
        # A tie is settled at the accuracy of the result itself.
        clear = clear | (tails.log_error <= math.log(PROMISED) + log_limit) & (
            search.log_accuracy <= LOG_STANDARD
        )
        passes = passes & clear
        any_passes = passes.any(axis=0)
        sure = any_passes | (clear | ~valid).all(axis=0)
        turns_page = sure & ~any_passes & valid.any(axis=0) & (search.page + 1 < search.pages)
        settled = sure & ~turns_page

        # The most outputs, and among those the least risk. If the outputs are given, the least risk.
        most = xp.where(passes, outputs, 0.0).max(axis=0)
        best = xp.where(passes & (inverse | (outputs == most)), tails.log_failure, xp.inf).argmin(axis=0)
        least_hazard = xp.where(valid, -tails.log_success, xp.inf).min(axis=0)
        scores = normal_score(xp.stack([least_hazard, -xp.log1p(-search.failure)]))
        numbers = xp.stack([old.aim, xp.where(any_passes & ~inverse, most, old.aim)])
        new = narrowed(old, search.given.verdicts(numbers, any_passes, settled, scores[0] - scores[1]))
        log_accuracy, exhausted = tightened(search.log_accuracy)
        return _with_candidates(
            search._replace(
                value=search.given.answer(new),
                done=new.closed | (~sure & exhausted) | (new.trials >= MOST_TRIALS),
                trusted=new.closed,
                runs=xp.where(any_passes, pick(tried, best), search.runs),
                page=xp.where(settled, 0.0, search.page + turns_page),
                log_accuracy=xp.where(sure, search.log_accuracy, log_accuracy),
                bracket=choose(settled, new, old),
            )
        )

    def result(self, trial: _Trial) -> tuple[Array, Array]:
        return trial.search.value, trial.search.runs


class _Risk(NamedTuple):
    value: Array
    done: Array
    trusted: Array
    probability: Probability
    protocols: Array
    runs: Array


class Risk(SmoothTask[_Risk]):
    """The failure probability of one schedule."""

    counts_runs = True

    def begin(self, law: Law, variant: Array, numbers: Sequence[Array]) -> _Risk:
        pool, protocols, runs = numbers
        done = ~(law.feasible & (runs > 0).any(axis=0))
        zero = xp.zeros_like(pool)
        return _Risk(
            zero,
            done,
            done,
            Probability(zero, done, done, pool, zero, zero, zero + LOG_STANDARD),
            protocols,
            runs,
        )

    def ask(self, law: Law, state: _Risk, differentiating: bool) -> Question:
        mixtures, (pool, log_accuracy) = (
            _mixtures(law, state.protocols),
            (state.probability.pool, state.probability.log_accuracy),
        )
        return question(
            mixtures, state.runs, pool, first_row(), first_row(), (LOG_UNDERFLOW, 0.0), log_accuracy
        )

    def update(self, law: Law, state: _Risk, tails: Tails, differentiating: bool) -> _Risk:
        found = state.probability.found(tails.log_failure[0], tails)
        return state._replace(value=found.value, done=found.done, trusted=found.trusted, probability=found)

    def result(self, state: _Risk) -> Array:
        return state.value

    def carried(self, state: _Risk) -> tuple[Array]:
        return (state.value,)

    def carrying(self, state: _Risk, carried: Sequence[Array]) -> _Risk:
        return state._replace(value=carried[0])

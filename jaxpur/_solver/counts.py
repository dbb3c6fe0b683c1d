"""One search for both directions: the most outputs from a pool, or the least pool for some outputs.

A `Bracket` finds the largest number that passes. So the *inverse* search is for the most spare raw pairs,
beyond one less than the outputs, that are still too few.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpur._core.checks import MAX_POOL, at_index, first_index
from jaxpur._runtime.arrays import Array, is_traced, namespace
from jaxpur._runtime.backends import xp
from jaxpur._solver.bracket import Bracket, Verdicts, open_bracket

NO_POOL = -1
BEYOND_LIMIT = -2


class Given(NamedTuple):
    count: Float[Array, " lanes"]  # The pool, or the outputs if `inverse`.
    inverse: Bool[Array, " lanes"]

    @property
    def when_impossible(self) -> Array:
        return xp.where(self.inverse & (self.count != 0), NO_POOL, 0).astype(int)

    def bracket(self, possible: Array, guess: Array, deviation: Array) -> Bracket:
        """From a `guess` at the answer."""
        top = xp.where(self.inverse, MAX_POOL - self.count + 1, self.count)
        guess = xp.where(self.inverse, guess - self.count + 1, guess)
        return open_bracket(xp.where(possible & (self.count > 0), top, 0), guess, deviation)

    def sizes(self, bracket: Bracket) -> tuple[Array, Array]:
        """The pool and the outputs to try next."""
        pool = xp.where(self.inverse, self.count + bracket.aim - 1, self.count)
        return pool, xp.where(self.inverse, self.count, bracket.aim)

    def verdicts(self, numbers: Array, enough: Array, trusted: Array, excess: Array) -> Verdicts:
        """One verdict for all the `numbers`, from whether the pool was `enough` for the outputs."""
        parts = enough != self.inverse, trusted, xp.where(self.inverse, -excess, excess)
        return Verdicts(numbers, *(xp.broadcast_to(part, numbers.shape) for part in parts))

    def answer(self, bracket: Bracket) -> Array:
        pool = xp.where(bracket.low < bracket.top, self.count + bracket.low, BEYOND_LIMIT)
        return xp.where(self.inverse, pool, bracket.low)


def within_limit(pools: Array) -> Array:
    """Refuse concrete pools that lie beyond the limit; traced ones become NO_POOL."""
    beyond = pools == BEYOND_LIMIT
    if not is_traced(pools) and np.any(beyond):
        where = at_index(first_index(beyond))
        raise ValueError(f"the outputs{where} need a pool beyond the limit of 1e12; ask for fewer")
    return namespace(pools).where(beyond, NO_POOL, pools)

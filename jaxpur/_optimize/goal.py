"""What the optimiser is asked for, in one form for both directions."""

from typing import NamedTuple

from jaxpur._numerics.moments import Moments
from jaxpur._pool.criterion import allowed_excess, allowed_loss
from jaxpur._pool.estimates import likely_outputs, likely_pool, spare_score
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import xp


class Goal(NamedTuple):
    """One instance. The *yield* to maximise is the number of outputs, or minus the pool if `inverse`."""

    count: Array  # The pool, or the outputs if `inverse`.
    infidelity: Array
    per_pair: Array
    inverse: Array
    hold: Array

    def sizes(self, reached: Array) -> tuple[Array, Array]:
        """The pool and the outputs at a yield."""
        return xp.where(self.inverse, -reached, self.count), xp.where(self.inverse, self.count, reached)

    @property
    def best_yield(self) -> Array:
        """One output for each raw pair."""
        return xp.where(self.inverse, -self.count, self.count)

    def most_shortfall(self, target_error: Array, outputs: Array) -> Array:
        """The shortfall that would use up the whole of the allowed infidelity."""
        loss = allowed_loss(self.infidelity, outputs, self.per_pair) / outputs
        return xp.where(self.hold, 0.0, allowed_excess(target_error, loss))

    def likely_yield(
        self, cost: Moments, target_error: Array, shortfall: Array, outputs: Array
    ) -> tuple[Array, Array]:
        """An estimate for about this many `outputs`, and how much yield one standard deviation spans."""
        score = spare_score(
            allowed_loss(self.infidelity, outputs, self.per_pair), outputs, target_error, shortfall
        )
        pool, pool_spread = likely_pool(cost, self.count, score)
        made, made_spread = likely_outputs(cost, self.count, score)
        return xp.where(self.inverse, -pool, made), xp.where(self.inverse, pool_spread, made_spread)

"""What `schedule` returns."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpur._core.boundary import public
from jaxpur._core.checks import reaches_target
from jaxpur._core.display import batch_table, number, span
from jaxpur._core.pytree import Batched, pytree, static
from jaxpur._links.link import Link
from jaxpur._menus.menu import Menu, memories_clause, memories_needed, obstacle, schedulable
from jaxpur._runtime.arrays import Array, is_traced, namespace
from jaxpur._runtime.batching import broadcast_to
from jaxpur._schedules.fixed_runs import outcome_of_runs


@pytree
class Schedule(Batched):
    """Whole numbers of runs, and what they promise. Make one with `schedule`.

    Attributes:
        menu: The protocols.
        runs: How often each protocol must succeed, with shape `(..., K)`.
        outputs: The pairs that those runs deliver. Blocks may deliver a few more than were asked for.
        pool: The pool that was given, or the least that will do, which is -1 if none will. For a deadline it
            is the attempts that fit in it.
        fidelity: The mean fidelity of the outputs.
        failure_probability: The probability that the pool or the time runs out first.
        target: The fidelity that was asked for.
        feasible: False where the target is out of reach, or the pool is too small for any output. Runs,
            outputs, fidelity and failure probability are 0 there, and printing that element says why.
        shape: The batch shape `(...)`, which the other numbers have. Indexing picks batch elements.
    """

    menu: Menu
    runs: Int[Array, "*batch K"]
    outputs: Int[Array, "*batch"]
    pool: Int[Array, "*batch"]
    fidelity: Float[Array, "*batch"]
    failure_probability: Float[Array, "*batch"]
    target: Float[Array, "*batch"]
    feasible: Bool[Array, "*batch"]
    _given: str = static()  # "pool", "outputs" or "deadline".

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    @public
    def on(self, link: Link) -> "Schedule":
        """This schedule, run on the raw pairs of another link, as in `Menu.on`.

        The runs, outputs, pool and target stay. The fidelity and the failure probability are worked out anew,
        and may miss what was promised. `feasible` says only that there is something to run.

        Args:
            link: The new link. Its batch shape broadcasts with the schedule's.

        >>> best = jp.schedule(jp.dejmps(jp.werner(0.8)), fidelity=0.9, pool=301, failure=0.01)
        >>> drifted = best.on(jp.werner([0.78, 0.8, 0.82]))
        >>> print(drifted.fidelity.round(3), drifted.failure_probability.round(3))
        [0.884 0.9   0.915] [0.039 0.009 0.001]
        """
        menu = self.menu.on(link)
        spread = dataclasses.replace(broadcast_to(self, menu.shape), menu=menu)
        limit = "deadline" if counts_attempts(self) else "pool"
        valid, fidelity, risk = outcome_of_runs(menu, spread.runs, limit, spread.pool)
        xp = namespace(valid, fidelity, risk, spread)
        # A schedule with nothing to run keeps its marks.
        idle = spread.outputs <= 0
        return dataclasses.replace(
            spread,
            runs=xp.where(valid[..., None], spread.runs, 0),
            outputs=xp.where(valid, spread.outputs, 0),
            fidelity=xp.where(valid, xp.where(idle, spread.fidelity, fidelity), 0.0),
            failure_probability=xp.where(valid, xp.where(idle, spread.failure_probability, risk), 0.0),
            feasible=spread.feasible & valid,
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Schedule(shape={self.shape}, traced)"
        if self.shape:
            feasible = np.asarray(self.feasible)
            counts = f"outputs {span(np.asarray(self.outputs)[feasible])}"
            return f"Schedule(shape={self.shape}, {feasible.sum()} of {feasible.size} feasible, {counts})"
        if not self.feasible:
            return f"Schedule({instruction(self)})"
        fidelity, target = np.asarray(self.fidelity), np.asarray(self.target)
        spent = f"in {self.pool} attempts" if counts_attempts(self) else f"from {self.pool} raw pairs"
        missed = "" if reaches_target(fidelity, target) else f", target {number(target)}"
        return (
            f"Schedule({instruction(self)}: {self.outputs} output{'s' * (int(self.outputs) != 1)} {spent}, "
            f"fidelity {number(self.fidelity)}{missed}, failure {self.failure_probability:.3g}"
            f"{memories_clause(self.menu, self.runs)})"
        )

    def _repr_html_(self) -> str:
        def row(one: Schedule) -> list[object]:
            numbers = str(one.pool), str(one.outputs), one.fidelity, one.failure_probability
            return [instruction(one), *numbers, str(memories_needed(one.menu, one.runs) or "")]

        pool = "attempts" if counts_attempts(self) else "pool"
        return batch_table(self, ["what to do", pool, "outputs", "fidelity", "failure", "memories"], row)


def counts_attempts(schedule: Schedule) -> bool:
    """Whether its `pool` is a deadline."""
    return schedule._given == "deadline"


def instruction(schedule: Schedule) -> str:
    """What one concrete schedule says to do, or why there is nothing to do."""
    menu, target = schedule.menu, float(schedule.target)
    if schedule.feasible:
        used = zip(np.asarray(schedule.runs), np.asarray(menu.outputs), menu.names, strict=True)
        steps = [
            f"{runs} × {name}{f' ({size} outputs each)' * int(size > 1)}" for runs, size, name in used if runs
        ]
        return ", ".join(steps) or "nothing to do"
    if schedule.outputs < 0:
        return "no answer: the failure probability could not be computed accurately"
    reaches = reaches_target(np.asarray(menu.fidelity), target) & (np.asarray(menu.rate) > 0)
    if target == 0 or not np.any(menu.fidelity):
        return "infeasible: an argument was invalid"
    if not reaches.any():
        return f"fidelity {number(target)} is out of reach: {obstacle(menu, target)}"
    if not (reaches & np.asarray(schedulable(menu))).any():
        return (
            f"fidelity {number(target)} is out of reach: the protocols that reach it use hashing, feed a "
            "block's outputs to another step or have no known cost law, so a schedule leaves them out"
        )
    if schedule._given == "outputs":
        return "infeasible: an argument was invalid, or the pool would be beyond the limit of 1e12"
    limit = (
        "the deadline is too short" if counts_attempts(schedule) else f"{schedule.pool} raw pairs are too few"
    )
    return f"no output can be promised: {limit} for this risk"

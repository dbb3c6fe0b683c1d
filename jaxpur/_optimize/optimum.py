"""What `optimize` returns."""

from jaxtyping import Bool, Float, Int

from jaxpur._core.display import batch_table, number, span
from jaxpur._core.pytree import Batched, pytree
from jaxpur._plans.plan import Plan, instruction
from jaxpur._runtime.arrays import Array, is_traced


@pytree
class Optimum(Batched):
    """The best plan for a finite pool, and what it delivers. Make one with `optimize`.

    Attributes:
        plan: The plan.
        outputs: `max_outputs` of the plan, or the outputs that were asked for. 0 if it is infeasible.
        pool: The pool that was given, or `min_pool` of the plan.
        fidelity: The mean fidelity of the outputs.
        infidelity: Their exact infidelity, global or per pair as asked.
        failure_probability: The probability that the pool runs out first.
        gain: How many more outputs it gives than the asymptotic plan, or how many raw pairs fewer it needs.
        converged: Whether every descent came to rest. The numbers are exact for the plan either way.
        shape: The batch shape `(...)`, which all the numbers have. Indexing picks batch elements.
    """

    plan: Plan
    outputs: Int[Array, "*batch"]
    pool: Int[Array, "*batch"]
    fidelity: Float[Array, "*batch"]
    infidelity: Float[Array, "*batch"]
    failure_probability: Float[Array, "*batch"]
    gain: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.plan.shape

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Optimum(shape={self.shape}, traced)"
        if self.shape:
            return f"Optimum(shape={self.shape}, outputs {span(self.outputs)}, gain {span(self.gain)})"
        if not self.plan.feasible:
            return f"Optimum({instruction(self.plan)})"
        made = f"{self.outputs} outputs from {self.pool} raw pairs"
        return f"Optimum({instruction(self.plan)}: {made}, fidelity {number(self.fidelity)})"

    def _repr_html_(self) -> str:
        def row(one: Optimum) -> list[object]:
            counts = [str(count) for count in (one.pool, one.outputs, one.gain)]
            delivered = [one.fidelity, one.infidelity, one.failure_probability]
            return [instruction(one.plan), *counts, *delivered, "yes" if one.converged else "no"]

        header = ["what to do", "pool", "outputs", "gain", "fidelity", "infidelity", "failure", "converged"]
        return batch_table(self, header, row)

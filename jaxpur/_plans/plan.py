"""A plan: a probability for each protocol of a menu, and the target that it is judged against."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpur._core.boundary import public
from jaxpur._core.checks import (
    PROBABILITY,
    TARGET,
    check_type,
    normalised,
    reaches_target,
    within_target,
)
from jaxpur._core.display import batch_table, number, percentage, span
from jaxpur._core.labels import last_axis_labels
from jaxpur._core.pytree import Batched, Rows, pytree
from jaxpur._links.link import Link, public_link
from jaxpur._menus.family import Protocols
from jaxpur._menus.menu import (
    Menu,
    check_menu,
    check_timed,
    is_timed,
    memories_clause,
    memories_needed,
    obstacle,
    protocol_count,
    protocols,
    states,
    uses_blocks,
)
from jaxpur._menus.steps import bell_error
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced, namespace
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import broadcast_to, map_batch


@pytree
class Plan(Batched):
    """How often to use each protocol. Make one with `max_rate` or another optimum, or with `mix`.

    Attributes:
        menu: The protocols.
        weights: The probability of choosing each protocol for an output, with shape `(..., K)`.
        rate: Outputs per raw pair, for an infinite pool.
        throughput: Outputs per second in the long run, if the menu has a `timing`.
        fidelity: The mean fidelity delivered. Outputs better than the target are depolarised down to it.
        output: The delivered pairs as a `Link`: their mean Bell weights, all 0 where there are none.
        target: The fidelity that the outputs are judged against.
        feasible: False where the target is out of reach. Weights, rate and fidelity are 0 there, and
            printing that element says why.
        shape: The batch shape `(...)`, which the other numbers have. Indexing picks batch elements.
    """

    menu: Menu
    weights: Float[Array, "*batch K"]
    rate: Float[Array, "*batch"]
    fidelity: Float[Array, "*batch"]
    target: Float[Array, "*batch"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    @property
    @public
    def feasible(self) -> Array:
        return namespace(self).asarray(self.rate) > 0

    @property
    @public
    def throughput(self) -> Array:
        check_timed("throughput", self.menu)
        return map_batch(_throughput, {"plan": self})

    @property
    @public_link
    def output(self) -> Link:
        return Link(map_batch(_output, {"plan": self}))

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Plan(shape={self.shape}, traced)"
        if self.shape:
            feasible = np.asarray(self.feasible)
            rates = span(np.asarray(self.rate)[feasible])
            if is_timed(self.menu) and feasible.any():
                rates = rates + f", throughput {span(np.asarray(self.throughput)[feasible])}/s"
            return f"Plan(shape={self.shape}, {feasible.sum()} of {feasible.size} feasible, rate {rates})"
        if not self.feasible:
            return f"Plan({instruction(self)})"
        target = f", target {number(self.target)}" if float(self.fidelity) < float(self.target) else ""
        rate = number(self.rate) + (
            f", throughput {number(self.throughput)}/s" if is_timed(self.menu) else ""
        )
        held = memories_clause(self.menu, self.weights)
        return f"Plan({instruction(self)}: rate {rate}, fidelity {number(self.fidelity)}{target}{held})"

    def _repr_html_(self) -> str:
        names = ["rate", *["throughput"] * is_timed(self.menu), "fidelity", "target"]

        def row(one: Plan) -> list[object]:
            held = str(memories_needed(one.menu, one.weights) or "")
            return [instruction(one), *(getattr(one, name) for name in names), held]

        return batch_table(self, ["what to do", *names, "memories"], row)


def _throughput(plan: Plan) -> Array:
    """1 / Σ weight × duration."""
    feasible = plan.rate > 0
    each = protocols(plan.menu).duration
    # A protocol that yields nothing takes for ever, and has no weight.
    duration = xp.sum(plan.weights * xp.where(xp.isfinite(each), each, 0.0))
    return xp.where(feasible, 1 / xp.where(feasible, duration, 1.0), 0.0)


def _output(plan: Plan) -> Array:
    """(1 - q) Σ weight × state + q / 4, where the depolarised share q brings the fidelity to the plan's."""
    mean = xp.sum(plan.weights[:, None] * states(plan.menu), axis=0)
    errors, error, allowed = mean[1:], bell_error(mean), 1 - plan.fidelity
    depolarised = (allowed > error) & (error < 0.5)
    share = (allowed - error) / xp.where(depolarised, 0.75 - error, 1.0)
    # Otherwise the two errors differ only by rounding. The floor keeps the derivative finite.
    scaled = errors * xp.where(error > 1e-150, allowed / xp.maximum(error, 1e-150), 1.0)
    errors = xp.where(depolarised, errors + share * (0.25 - errors), scaled)
    return xp.where(plan.rate > 0, xp.append(plan.fidelity, errors), 0.0)


class Summary(NamedTuple):
    """The fields of a plan, less its menu."""

    weights: Float[Array, "*batch K"]
    rate: Float[Array, "*batch"]
    fidelity: Float[Array, "*batch"]
    target: Float[Array, "*batch"]


def on_fixed_protocols(plan: Plan) -> Plan:
    """Note that no change of the inputs moves this plan's zero weights, so that gradients may skip them.

    The note is no part of the pytree. A plan that is rebuilt, perhaps with other weights, does not have it.
    """
    if is_traced(plan):
        vars(plan)["_notes"] = {"fixed protocols"}
    return plan


def has_fixed_protocols(plan: Plan) -> bool:
    return "fixed protocols" in vars(plan).get("_notes", ())


def check_plan(name: str, plan: Plan) -> None:
    check_type(name, plan, Plan, "jaxpur.max_rate(menu, fidelity=0.9)")


def instruction(plan: Plan, hint: bool = True) -> str:
    """What one concrete plan says to do, or why there is nothing to do, with a `hint` at a likely slip."""
    if plan.feasible:
        used = zip(np.asarray(plan.weights), plan.menu.names, strict=True)
        return ", ".join(f"{percentage(weight)} {name}" for weight, name in used if weight > 0)
    highest = np.max(plan.menu.rate)
    # No rate above 1 can be asked for, and only a bad link or noise leaves a menu with no fidelity at all.
    if np.max(plan.menu.fidelity) == 0:
        return "infeasible: an argument was invalid, or the link is the output of an infeasible plan"
    if plan.target == 0 and highest >= 1:
        return "infeasible: an argument was invalid, or the weights are on protocols that yield no pairs"
    if plan.target == 0:
        return f"out of reach: the highest rate on the menu is {number(highest)}"
    reaches = np.asarray(reaches_target(plan.menu.fidelity, plan.target) & (plan.menu.rate > 0))
    if reaches.any() and np.asarray(uses_blocks(plan.menu))[reaches].all():
        return (
            f"infeasible: only blocks of several outputs reach fidelity {number(plan.target)}, and it has "
            "no valid weights on them; on a finite pool they need a schedule"
        )
    if reaches.any():
        return "infeasible: it has no valid weights on protocols that yield pairs"
    reason = obstacle(plan.menu, float(plan.target), hint)
    return f"fidelity {number(plan.target)} is out of reach: {reason}"


def summarise(table: Protocols, weights: Array, target: Array | None) -> Summary:
    """One instance's plan. A `target` of None is its own mean fidelity, and NaN makes it infeasible."""
    yields = xp.isfinite(table.cost)
    cost = xp.sum(weights * xp.where(yields, table.cost, 0.0))
    works = table.valid & xp.all(yields | (weights == 0))
    summary = summary_of(weights, xp.where(works, cost, 0.0), xp.sum(weights * table.error), target)
    return summary._replace(weights=xp.where(summary.rate > 0, weights, 0.0))


def summary_of(weights: Array, cost: Array, error: Array, target: Array | None) -> Summary:
    """A plan from its mean cost and error. The cost is 0 if it cannot run."""
    mean, feasible = 1 - error, cost > 0
    if target is None:
        target = xp.where(feasible, mean, 0.0)
    feasible = feasible & ~xp.isnan(target)
    target = xp.where(xp.isnan(target), 0.0, target)
    return Summary(
        weights=weights,
        rate=xp.where(feasible, 1 / xp.where(feasible, cost, 1.0), 0.0),
        fidelity=xp.where(feasible, xp.where(within_target(error, 1 - target), target, mean), 0.0),
        target=target,
    )


def assemble(menu: Menu, summary: Summary) -> Plan:
    return Plan(broadcast_to(menu, summary.target.shape), *summary)


@public
def mix(menu: Menu, weights: ArrayLike, target: ArrayLike | None = None) -> Plan:
    """A plan with your own weights: an interpolation in the sense of Barber and Pirandola (2025).

    Args:
        menu: A menu of K protocols, of batch shape `(...)`. The other batch shapes broadcast with it.
        weights: Each protocol's share of the outputs, with shape `(..., K)`. They must sum to 1.
        target: The fidelity to judge the plan against, or None for its own mean. A mean above the target is
            depolarised down to it, and a mean below it counts towards the plan's infidelity.

    >>> jp.mix(jp.dejmps(jp.werner(0.8), rounds=2), [0.5, 0.0, 0.5])
    Plan(50.0% raw pairs, 50.0% two DEJMPS rounds: rate 0.250414, fidelity 0.87182, 3 memories)
    """
    check_menu("menu", menu)
    _check_labels(menu, weights)
    weights = PROBABILITY.check("weights", weights)
    count = protocol_count(menu)
    if weights.shape[-1:] != (count,):
        raise ValueError(
            f"weights must have shape (..., {count}), one for each protocol; got {weights.shape}"
        )
    arguments = {"menu": menu, "weights": Rows(normalised("weights", weights))}
    if target is not None:
        arguments["target"] = TARGET.check("target", target)
    return assemble(menu, map_batch(_mix, arguments))


def _check_labels(menu: Menu, weights: ArrayLike) -> None:
    labels = last_axis_labels(weights)
    if any(isinstance(label, str) for label in labels) and not is_traced(menu):
        names = menu.names
        if isinstance(names, tuple) and labels != names and set(labels) == set(names):
            raise ValueError(f"weights are matched by position, so put them in the menu's order: {names}")


def _mix(menu: Menu, weights: Rows, target: Array | None = None) -> Summary:
    return summarise(protocols(menu), weights.values, target)

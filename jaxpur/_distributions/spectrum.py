"""The generating function G of a plan's cost, on a circle just inside |z| = 1. One instance at a time.

It is kept as G - 1, which has no cancellation near z = 1 and cannot overflow inside the unit disc.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxpur._decay import on_circle
from jaxpur._menus.graph import log_mgfs, node_weights, retried_minus_one
from jaxpur._menus.menu import protocols
from jaxpur._numerics.lanes import overwrite_row
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.nodes import renumbered, with_inputs
from jaxpur._numerics.phases import Complex, compound, log_one_plus, rotation_minus_one
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import custom_jvp, lax, xp
from jaxpur._solver.law import makes_outputs

# A node with worse odds delivers nothing from any pool; the cap keeps squares and derivatives finite.
_WORST_ODDS = 1e50


class CostLaw(NamedTuple):
    """The cost of one output: the nodes of a graph, and the probability that each one delivers it."""

    inputs: Array
    raw: Array
    odds: Array
    weight: Array
    # Only this many leading nodes matter. None means all, in a loop that reverse mode can follow.
    in_use: Array | None = None
    # With a timing, this gives the law in place of the odds.
    timed: on_circle.TimedCost | None = None


class Circle(NamedTuple):
    """The points z = exp(-damping - 2πi j / length)."""

    damping: Array
    length: int
    block: int  # The number of points that are worked out together.

    def block_starts(self) -> Array:
        """The first j of each block. Half the circle is enough: the rest is its mirror image."""
        return xp.arange(0, self.length // 2 + 1, self.block)

    def join(self, blocks: Array) -> Array:
        """The values from all the blocks, as an inverse real FFT takes them."""
        return blocks.ravel()[: self.length // 2 + 1]


def cost_law(plan: Plan, size: int, rows: int) -> CostLaw:
    """A plan that cannot run has a stand-in law, so mask what comes of it.

    A timed law holds for costs below `size`, and has room for `rows` in its table.
    """
    table = protocols(plan.menu)
    graph, timed = table.graph, table.timed and on_circle.timed_cost(table.timed, size, rows)
    weight = xp.where(makes_outputs(plan), node_weights(graph, plan.weights), xp.eye(1, len(graph.raw))[0])
    odds = xp.where(graph.odds < _WORST_ODDS, graph.odds, _WORST_ODDS)
    return CostLaw(xp.asarray(graph.inputs), xp.asarray(graph.raw), odds, weight, timed=timed)


def on_nodes_in_use(distribution: Callable[[CostLaw, Array], Array], law: CostLaw, number: Array) -> Array:
    """`distribution(law, number)`, with values from the nodes in use and derivatives from all of them.

    A protocol of zero weight adds nothing to a value, but there is a derivative towards it.
    """
    # A timed law's table leaves out the other nodes by itself.
    order, count = (None, len(law.raw)) if law.timed else _used_first(law)
    return _value_on_used_nodes(distribution, law, number, order, count)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _value_on_used_nodes(
    distribution: Callable[[CostLaw, Array], Array], law: CostLaw, number: Array, order: Array, count: Array
) -> Array:
    if law.timed:
        timed = on_circle.indexed(law.timed, law.inputs, law.weight > 0)
        return distribution(law._replace(in_use=count, timed=timed), number)
    inputs = renumbered(law.inputs, xp.argsort(order))
    return distribution(
        CostLaw(inputs[order], law.raw[order], law.odds[order], law.weight[order], count), number
    )


@_value_on_used_nodes.defjvp
def _jvp_over_all_nodes(
    distribution: Callable[[CostLaw, Array], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    law, number, *_ = primals
    timed = law.timed and on_circle.indexed(law.timed, law.inputs, law.timed.fits)

    def parameters(law: CostLaw) -> tuple:
        return law.odds, law.weight, law.timed and law.timed.steps

    def with_parameters(odds: Array, weight: Array, steps: on_circle.Steps) -> Array:
        varied = law._replace(odds=odds, weight=weight, timed=timed and timed._replace(steps=steps))
        return distribution(varied, number)

    _, tangent = lax.jvp(with_parameters, parameters(law), parameters(tangents[0]))
    return _value_on_used_nodes(distribution, *primals), tangent


def _used_first(law: CostLaw) -> tuple[Array, Array]:
    """An order of the nodes that starts with those that the batch uses, and how many those are."""
    used = chunk_max(with_inputs(law.inputs, law.weight > 0).astype(xp.int32))
    return xp.argsort(-used, stable=True), used.sum()


def monomial_minus_one(circle: Circle, exponent: Array, first: Array) -> Complex:
    """z^exponent - 1, at a block of points from j = `first` on."""
    rotation = rotation_at(circle, exponent, first)
    log_radius = -circle.damping * exponent
    turned = rotation.scaled(xp.exp(log_radius))
    return Complex(turned.real + xp.expm1(log_radius), turned.imag)


def rotation_at(circle: Circle, exponent: Array, first: Array) -> Complex:
    """(z / |z|)^exponent - 1. The angle is reduced in whole numbers, so a large exponent loses nothing."""
    stride = exponent.astype(xp.int64) % circle.length
    offsets = xp.arange(float(circle.block))
    steps = (stride * first % circle.length).astype(float) + stride.astype(float) * offsets
    return rotation_minus_one((circle.length * xp.round(steps / circle.length) - steps) / circle.length)


def spectrum_minus_one(law: CostLaw, circle: Circle, first: Array) -> Complex:
    """G - 1, at a block of points from j = `first` on."""
    if law.timed:
        z_minus_one = monomial_minus_one(circle, xp.ones(()), first)
        return on_circle.generating_minus_one(law.timed, law.weight, z_minus_one, law.in_use is None)
    nodes, slots = law.inputs.shape
    zero = Complex(xp.zeros(circle.block), xp.zeros(circle.block))

    def add_node(k: Array, state: tuple[Complex, Complex, Complex]) -> tuple[Complex, Complex, Complex]:
        table, previous, total = state
        # Each value is stored a step late, so that XLA updates the table in place.
        table = jax.tree.map(lambda rows, row: overwrite_row(rows, row, k), table, previous)
        raw = law.raw[k]
        attempt = lax.cond(raw > 0, lambda: monomial_minus_one(circle, raw, first), lambda: zero)
        for slot in range(slots):
            attempt = compound(attempt, Complex(*(rows[law.inputs[k, slot] + 1] for rows in table)))
        value = retried_minus_one(attempt, law.odds[k])
        return table, value, total.plus(value.scaled(law.weight[k]))

    # Node k goes in row k + 1, so NO_NODE finds the zeros in row 0.
    empty = Complex(*xp.zeros((2, nodes, circle.block))), zero, zero
    return lax.fori_loop(0, nodes if law.in_use is None else law.in_use, add_node, empty)[2]


@custom_jvp
def power(minus_one: Complex, exponent: Array) -> Complex:
    """(1 + minus_one)^exponent, for a whole exponent."""
    log = log_one_plus(minus_one)
    turns = exponent * log.imag
    rotation = rotation_minus_one(turns - xp.round(turns))
    return Complex(1 + rotation.real, rotation.imag).scaled(xp.exp(exponent * log.real))


@power.defjvp
def _power_jvp(primals: tuple[Complex, Array], tangents: tuple[Complex, Array]) -> tuple[Complex, Complex]:
    # The derivative of the logarithm is useless where G vanishes, as it does for deep protocols.
    minus_one, exponent = primals
    derivative = power(minus_one, xp.maximum(exponent - 1, 0)).scaled(exponent)
    return power(minus_one, exponent), derivative.times(tangents[0])


def log_generating(law: CostLaw, s: Array) -> Array:
    """log G(e^s) for real s, which is infinite from the first pole on."""
    if law.timed:
        return on_circle.log_generating_bound(law.timed, law.weight, s)
    logs = log_mgfs(law.inputs, law.raw, law.odds, s, law.in_use)
    weight = law.weight[:, None]
    return lax.logsumexp(xp.where(weight > 0, logs + xp.log(weight), -xp.inf), axis=0)

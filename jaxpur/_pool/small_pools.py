"""Counts for a large batch of small pools, on one circle that all the elements share.

Inside the unit circle no contour has to be placed. With L points z_j of radius r, for a cost with generating
function H and a pool N below L,

    (1/L) Σ_j (H(1) - H(z_j)) z_j^-N / (1 - z_j) = Pr(cost > N) + r^L Pr(cost > N + L) + ...

So the aliases are a tiny share of the answer, and rounding adds a small absolute error. That is enough for
nearly every count. The ones that it leaves in doubt go to the general engine. One instance at a time.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core import phases
from jaxpur._core.boundary import Array
from jaxpur._core.loops import chunk_max, repeat_while
from jaxpur._core.phases import Complex
from jaxpur._core.pytree import choose
from jaxpur._menus.graph import fold
from jaxpur._plans.plan import Plan
from jaxpur._pool.bracket import Bracket, Verdicts, narrowed, open_bracket
from jaxpur._pool.criterion import allowed_excess, allowed_loss, log_contrast, separable_loss
from jaxpur._pool.law import Law, law_of
from jaxpur._tails.binomial import reach

# Each serves the pools below it.
SIZES = (64, 256, 1024)
# Rounding would leave most counts in doubt for a smaller infidelity.
LEAST_INFIDELITY = 1e-9
_ALIASES = 1e-5  # r^L
_ROUNDING = 2.0**-50
# The counts w that are left out have a probability below e^-DEPTH.
_DEPTH = 40.0


class _Circle(NamedTuple):
    """Half of the circle, at `size` points. Pr(cost > N) = `certain` - Σ Re(`kernel` × H)."""

    kernel: Complex
    certain: float
    noise: Array  # The rounding error of such a sum, if H is small.
    pool: Array

    def tail(self, terms: Complex, mass: Array | float = 1.0) -> tuple[Array, Array]:
        """From `kernel` × H and H(1): the tail, and a bound on its error."""
        tail = mass * self.certain - terms.real.sum(axis=-1)
        # A power's rounding error grows with its exponent.
        largest = jnp.abs(terms.real[..., 0]) + jnp.abs(terms.imag[..., 0])
        return tail, self.noise + 4 * _ROUNDING * self.pool * largest + 1.1 * _ALIASES * jnp.abs(tail)


def small_pool_bounds(plan: Plan, pool: Array, infidelity: Array, *, size: int) -> tuple[Any, Array]:
    """The paper's lower and upper bound under the global criterion, and whether they are beyond doubt."""
    law, circle, good, bad = _on_circle(plan, pool, size)
    bounds, sure = _bounds(law, circle, good, bad, allowed_loss(infidelity, 1, False))
    return _result(law, bounds, sure)


def small_pool_outputs(plan: Plan, pool: Array, infidelity: Array, *, size: int) -> tuple[Any, Array]:
    """The same for exact M, which lies between them."""
    law, circle, good, bad = _on_circle(plan, pool, size)
    allowed = allowed_loss(infidelity, 1, False)
    (lower, upper), sure = _bounds(law, circle, good, bad, allowed)
    error = law.target_error
    logs = [phases.log_one_plus(Complex(part.real - 1, part.imag)) for part in (good.plus(bad), good.scaled(1 / (1 - error)))]
    ratio = bad.scaled(1 / error).over(_power(logs[1], 1.0))

    def trial(state: tuple[Bracket, Array], active: Array) -> tuple[Bracket, Array]:
        outputs = state[0].aim
        loss, doubt = _loss(circle, logs, ratio, error, jnp.where(active, outputs, 0))
        verdict = outputs, loss <= allowed, jnp.abs(loss - allowed) > doubt, jnp.log(loss / allowed)
        return narrowed(state[0], Verdicts(*(part[None] for part in verdict))), verdict[2]

    # From the lower bound to the upper, the failure probability grows from about ε / 2 to about √ε.
    span = -jnp.log(allowed) / 2 + 1
    needed = math.log(2) + jnp.maximum(-(jnp.log(allowed / 4) + log_contrast(error, lower + 1)) / 2, 0)
    guess = lower + 1 + (upper - lower) * jnp.minimum(needed / span, 1)
    bracket = open_bracket(upper, guess, (upper - lower + 1) / span / 1.5)._replace(low=lower)
    bracket, sure = repeat_while(lambda state: state[1] & ~state[0].closed, trial, (bracket, sure & law.runs))
    return _result(law, bracket.low, sure)


def _result(law: Law, counts: Array, sure: Array) -> tuple[Any, Array]:
    """As the engine's tasks give it. A plan that would need their warning is never sure here."""
    return (jnp.where(law.runs, counts, 0).astype(int), jnp.zeros(counts.shape, bool)), ~law.runs | sure


def _on_circle(plan: Plan, pool: Array, size: int) -> tuple[Law, _Circle, Complex, Complex]:
    """With the generating function of an output's cost, split into its Φ+ part and the rest."""
    law, depth = law_of(plan)
    log_radius, index = math.log(_ALIASES) / (2 * size), np.arange(0.5, size)
    points = np.exp(log_radius + 1j * np.pi * index / size)

    def monomial(exponent: Array) -> Complex:
        turns = exponent * index / (2 * size)
        return _power(Complex(log_radius * exponent, turns - jnp.round(turns)), 1.0)

    nodes, zero = law.nodes, jnp.zeros(size)

    def node(k: Array, inputs: list[Complex], raw: Complex) -> Complex:
        attempt = functools.reduce(Complex.times, inputs, raw)
        odds = nodes.odds[k]
        return attempt.over(Complex(1 + odds * (1 - attempt.real), -odds * attempt.imag))

    def weighted(k: Array, value: Complex) -> Complex:
        return value.scaled(law.weights[k] * jnp.stack([1 - law.errors[k], law.errors[k]])[:, None])

    if len(nodes.inputs):
        def general(k: Array, inputs: list[Complex]) -> Complex:
            least = jnp.where(nodes.inputs[k] >= 0, nodes.least[nodes.inputs[k]], 0.0).sum()
            return node(k, inputs, monomial(jnp.where(nodes.least[k] > pool, 1e3 * size, nodes.least[k] - least)))

        table = fold(nodes.inputs, general, Complex(zero + 1, zero), chunk_max(depth))
        parts = Complex(*((law.weights * jnp.stack([1 - law.errors, law.errors])) @ rows for rows in table))
    else:
        slots = nodes.inputs.shape[1]

        def climb(k: Array, state: tuple[Complex, Complex]) -> tuple[Complex, Complex]:
            takes_raw = (k == 0) | (nodes.least[k] > slots * nodes.least[k - 1])
            raw = choose(takes_raw, Complex(points.real, points.imag), Complex(1.0, 0.0))
            value = node(k, [state[0]] * slots, raw)
            return value, state[1].plus(weighted(k, value))

        start = Complex(zero + 1, zero), Complex(*jnp.zeros((2, 2, size)))
        parts = jax.lax.fori_loop(0, chunk_max(depth), climb, start)[1]
    poles = 1 / (1 - points) / size
    # With these midpoints the aliases alternate in sign.
    circle = _Circle(monomial(-pool).times(Complex(poles.real, poles.imag)), 1 / (1 + _ALIASES), 2 * _ROUNDING * jnp.exp(-log_radius * pool), pool)
    return law, circle, *(Complex(parts.real[row], parts.imag[row]) for row in range(2))


def _power(log: Complex, exponent: Array | float) -> Complex:
    turns = exponent * log.imag
    return Complex(phases.cos_turns(turns), phases.cos_turns(turns - 0.25)).scaled(jnp.exp(exponent * log.real))


def _bounds(law: Law, circle: _Circle, good: Complex, bad: Complex, allowed: Array) -> tuple[Array, Array]:
    """Each is a limit on a tail of G^(M - 1) H. The bits of M - 1 follow from the highest down."""
    whole, bits = good.plus(bad), int(math.log2(len(good.real)))
    # For the upper bound, H weighs each protocol by the error that failing adds to the last pair.
    last = jax.tree.map(lambda good, bad: jnp.stack([good + bad, (good - bad) / 2]), good, bad)
    masses = jnp.stack([1.0, 0.5 - law.target_error])
    limits = jnp.stack([-jnp.expm1(-jnp.where(law.outputs_alike, allowed, allowed / 2)), allowed_excess(law.target_error, allowed)])

    def tested(terms: Complex) -> tuple[Array, Array]:
        tail, doubt = circle.tail(terms, masses)
        return tail <= limits, jnp.abs(tail - limits) > doubt

    terms = circle.kernel.times(last)
    any_passes, sure = tested(terms)

    def try_bit(state: tuple[Complex, Array, Array], square: Complex) -> tuple[tuple[Complex, Array, Array], None]:
        terms, count, sure = state
        passes, clear = tested(longer := terms.times(square))
        return (choose(passes[:, None], longer, terms), 2 * count + passes, sure & clear), None

    squares = jax.lax.scan(lambda square, _: (square.times(square), square), whole, length=bits)[1]
    (_, count, sure), _ = jax.lax.scan(try_bit, (terms, jnp.zeros(2), sure), squares, reverse=True)
    # Here more outputs must be worse, and certain failure must not pass.
    plain = (law.shortfall == 0) & (law.worst_error <= 0.5) & (law.target_error > 0)
    plain &= separable_loss(law.target_error) > 2 * allowed
    return jnp.where(any_passes, count + 1, 0), sure.all() & plain


def _loss(circle: _Circle, logs: list[Complex], ratio: Complex, error: Array, outputs: Array) -> tuple[Array, Array]:
    """The loss of `overlap.py` for a plan on its target, from every count w in turn; and a bound on its error."""
    size = len(ratio.real)
    failure, doubt = circle.tail(circle.kernel.times(_power(logs[0], outputs)))
    failure = jnp.maximum(failure, 0)
    counts = np.arange(size // 4 + 16)
    last = jnp.minimum(outputs, jnp.ceil(outputs * error + reach(outputs, error, _DEPTH)))

    def add_row(count: Array, state: tuple[Complex, Array]) -> tuple[Complex, Array]:
        terms, rows = state
        return terms.times(ratio), rows.at[count].set(circle.tail(terms)[0])

    start = circle.kernel.times(_power(logs[1], outputs)), jnp.zeros(len(counts))
    rows = jax.lax.fori_loop(0, chunk_max(jnp.minimum(last + 1, len(counts)).astype(int)), add_row, start)[1]
    log_factorials = jnp.array([math.lgamma(n + 1) for n in range(size + 1)])
    whole = outputs.astype(int)
    log_ways = log_factorials[whole] - log_factorials[counts] - log_factorials[jnp.maximum(whole - counts, 0)]
    target = jnp.exp(log_ways + counts * jnp.log(error) + (outputs - counts) * jnp.log1p(-error))
    failed = failure * jnp.exp(log_ways - outputs * math.log(2))
    squares = (jnp.sqrt(target * jnp.clip(1 - rows, 0, 1) + failed) - jnp.sqrt(target)) ** 2 - failed
    loss = -2 * jnp.log1p(-(jnp.where(counts <= last, squares, 0.0).sum() + failure) / 2)
    # The counts beyond the last add at most 2 √(P Q). A row near certain failure enters through its root.
    doubt = 4 * doubt + 2 * jnp.sqrt(failure * math.exp(-_DEPTH)) + 4 * jnp.sqrt(doubt) * loss
    return loss, jnp.where(last < len(counts), doubt * jnp.exp(loss), jnp.inf)

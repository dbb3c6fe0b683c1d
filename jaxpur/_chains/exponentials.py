"""Laws as sums of exponentials in time, at a cost that does not depend on the attempt success.

A pair's law is a(t) = E[1{ready at t} correlations] = Re Σ_j c_j x_j^(t - 1), for t = 1, 2, and so on. On two
such inputs a step's generating function has a closed form, with its cut-off, its delay and all its restarts.
The value at z = 1 gives the mean time and state. The values at `order` more points fit the output to new
exponentials, which is the only approximation.

A number x that may lie close to 1 is held as its *gap*, 1 - x, to keep its digits.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxpur._chains.model import BASELESS, PARTNER, Meeting, Outcome, in_both_orders, products
from jaxpur._numerics.lanes import once
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.lapack import solve

# A wait of this many mean times never happens, as far as float64 can tell.
_FOREVER = 60.0
# The fourth powers of gaps must not underflow.
_LONGEST = 1e70
# The exponentials of one law cover at most this ratio of mean times.
_WIDEST = 1e5
# A law that starts late is fitted with errors that swing slowly with the order, so two may agree by chance.
_DOUBT_OF_A_LAG = 2.2e-5


class Law(NamedTuple):
    gaps: Complex[Array, "... K"]  # One real, then `order` complex ones.
    terms: Complex[Array, "... 4 K"]
    attempts: Float[Array, "..."]
    earliest: Float[Array, "..."]  # No pair is ready sooner.
    rise: Float[Array, "..."]  # The fit may be relatively far off before this time.
    doubt: Float[Array, "..."]


@dataclass(frozen=True)
class Exponentials:
    """Laws of `order` + 1 exponentials. With `twins`, the two inputs of each step are the same node."""

    order: int
    twins: bool = False

    def raw(self, state: Array, success: Array, horizon: Array) -> Law:
        first = np.arange(self.order + 1) == 0
        gaps = xp.where(first, success[..., None], 0.5) + 0j
        terms = (success[..., None] * state)[..., None] * first + 0j
        return Law(gaps, terms, 1 / success, xp.ones_like(success), 0 * success, 0 * success)

    def first_term(self, law: Law) -> Law:
        return law._replace(gaps=law.gaps[..., :1], terms=law.terms[..., :1])

    def outcome(self, first: Law, second: Law, meeting: Meeting, horizon: Array) -> Outcome:
        at_one = self._one_try(first, second, meeting, np.zeros(1, complex))
        accepted, ran, busy = (part[..., 0].real for part in at_one)
        attempts = (busy + meeting.delay * ran) / accepted[..., 0]
        attempts = xp.where(attempts < _LONGEST, attempts, np.inf)
        doubt = xp.maximum(
            xp.maximum(first.doubt, second.doubt), BASELESS * _needs_a_head(first, second, meeting)
        )
        return Outcome(attempts, accepted / accepted[..., :1], doubt)

    def step(self, first: Law, second: Law, meeting: Meeting, horizon: Array) -> tuple[Outcome, Law]:
        outcome = self.outcome(first, second, meeting, horizon)
        faster = xp.minimum(first.attempts, second.attempts)
        poles, points = _poles_and_points(
            lax.stop_gradient(outcome.attempts), lax.stop_gradient(faster), self.order
        )
        z = points[..., 1:]
        accepted, ran, busy = self._one_try(first, second, meeting, z)
        delay_gap = _power_gap(z, meeting.delay[..., None])
        delayed = 1 - delay_gap
        # 1 - E[z^time; the try fails], in terms that are all positive on the real axis.
        unfailed = z * busy + (1 - z) * (delay_gap * ran + delayed * accepted[..., 0, :])
        terms = _fit(poles, points, outcome.state, accepted * (delayed * _inverse(unfailed))[..., None, :])
        earliest = xp.maximum(first.earliest, second.earliest) + meeting.delay
        doubt = xp.maximum(outcome.doubt, _doubt_of_fit(first, second, meeting))
        one_try = xp.minimum(first.attempts + second.attempts, faster + meeting.cutoff) + meeting.delay
        rise = xp.where(outcome.attempts > _WIDEST * faster, np.inf, one_try)
        return outcome, Law(
            poles, terms, outcome.attempts, xp.broadcast_to(earliest, doubt.shape), rise, doubt
        )

    def _one_try(self, first: Law, second: Law, meeting: Meeting, z: Array) -> tuple[Array, Array, Array]:
        """The generating functions of one try, before its delay, at the points whose gaps are `z`.

        They are E[z^(t - 1) correlations; accepted], E[z^(t - 1); the step ran] and Σ_t z^t Pr(try > t).
        """
        forever = lax.stop_gradient(xp.ceil(_FOREVER * xp.maximum(first.attempts, second.attempts)))
        cutoff = xp.minimum(meeting.cutoff, forever)
        in_order = functools.partial(_in_order, cutoff=cutoff, z=z)
        one, other = in_both_orders(in_order, first, second, meeting, self.twins)
        joint = products(one[:2], other[:2])
        return meeting.gate @ joint, joint[..., 0, :], one[2] + other[2]


def _in_order(early: Law, late: Law, decay: Array, cutoff: Array, z: Array) -> tuple[Array, Array, Array]:
    """The tries in which `early` comes first, a tie counting half: their products, and their time.

    With A(w) = Σ_t early(t) w^(t - 1), a term c y^(t - 1) of `late` gives c A(zy) (1/2 + Σ_d (λzy)^d), where
    the wait d runs from 1 to the cut-off.
    """
    gaps, terms = (xp.concatenate([part, part.conj()], axis=-1) for part in (late.gaps, late.terms / 2))
    zy = _product(z[..., :, None], gaps[..., None, :])
    # A fifth row holds Pr(not yet ready).
    survival = early.terms[..., :1, :] * _inverse(early.gaps)[..., None, :]
    transform = _transform(xp.concatenate([early.terms, survival], axis=-2), early.gaps, zy)
    cutoff = cutoff[..., None]
    z_gap, y_gap = _power_gap(z, cutoff), _power_gap(late.gaps, cutoff)
    y_gap = xp.concatenate([y_gap, y_gap.conj()], axis=-1)
    ratio = _product(-xp.expm1(-decay)[..., None, None], zy[..., None, :, :])
    at_cutoff = _product(z_gap[..., :, None], y_gap[..., None, :])[..., None, :, :]
    at_cutoff = _product(-xp.expm1(-decay * cutoff)[..., None, None], at_cutoff)
    waits = (1 - ratio) * _inverse(ratio) * at_cutoff
    met = (transform[..., :4, :, :] * (waits + 0.5)) @ xp.stack([terms, terms[..., PARTNER, :]], axis=-1)
    busy = transform[..., 4, :, :] / 2 + transform[..., 0, :, :] * waits[..., 0, :, :]
    return met[..., 0], met[..., 1], (busy @ (terms[..., 0, :] * _inverse(gaps))[..., None])[..., 0]


def _transform(rows: Array, gaps: Array, points: Array) -> Array:
    """The generating functions of these `rows` of terms, on a grid of points. This is the one cubic cost.

    With gaps g and v = 1 - w, a term and its conjugate give (Re(c) v + Re(c ḡ) w) / ((v + gw) (v + ḡw)). Its
    coefficients are real, and real arithmetic is several times quicker.
    """
    v = points.reshape(*points.shape[:-2], 1, -1)
    w, twice, square = 1 - v, 2 * gaps.real[..., None], (gaps.real**2 + gaps.imag**2)[..., None]
    powers = xp.stack([v * v, v * w, w * w])
    real, imag = (a + twice * b + square * c for a, b, c in once((powers.real, powers.imag)))
    coefficients = xp.concatenate([rows.real, (rows * gaps.conj()[..., None, :]).real], axis=-2)
    size = real**2 + imag**2
    sums = lax.complex(coefficients @ (real / size), -(coefficients @ (imag / size)))
    sums = sums[..., :5, :] * v + sums[..., 5:, :] * w
    return sums.reshape(*sums.shape[:-1], *points.shape[-2:])


def _poles_and_points(attempts: Array, faster: Array, order: int) -> tuple[Array, Array]:
    """The gaps of the new exponentials, and of the points at which the fit is exact. The first is z = 1.

    The first exponential has the output's mean, so it is nearly the whole law if tries seldom succeed. The
    rates of the others follow a hyperbola, out to many times that of the `faster` input. It opens as they get
    denser, which holds the conditioning fixed. The points mirror them, which makes the fit one of weighted
    least squares. The constants were tuned on random chains.
    """
    attempts = xp.where((attempts > 1) & (attempts < _LONGEST), attempts, 1.0)
    along = np.linspace(0, 1, order + 1)
    length = xp.log(66 * xp.clip(attempts / xp.where(faster > 1, faster, 1.0), 1, _WIDEST))[..., None]
    spacing = length * (0.76 + 0.72 * along**2) / order
    angle = xp.maximum(np.pi / 2 - (2.07 + 0.41 * along) * spacing, 0.2)
    curve = xp.cosh(length * (0.76 * along + 0.24 * along**3) + 1j * angle)
    curve = curve / (2 * curve[..., :1].real * (attempts[..., None] - 0.5))
    poles, points = curve + curve[..., :1], curve - curve[..., :1]
    return poles / (1 + poles / 2), points / (1 + points / 2)


def _fit(poles: Array, points: Array, state: Array, values: Array) -> Array:
    """The terms of the law with these `poles` that has this `state` at z = 1, and these other `values`."""
    order = values.shape[-1]
    upper, lower = (
        _inverse(_product(points[..., :, None], x[..., None, :])) / 2 for x in (poles, poles.conj())
    )
    basis = xp.concatenate([upper + lower, 1j * (upper - lower)[..., 1:]], axis=-1)
    matrix = xp.concatenate([basis.real, basis[..., 1:, :].imag], axis=-2)
    wanted = xp.concatenate([state[..., None], values.real, values.imag], axis=-1).swapaxes(-1, -2)
    scale = xp.sqrt(abs(xp.concatenate([poles, poles[..., 1:]], axis=-1)))[..., None]
    # The matrix is ill-conditioned. Solving still matches the values, where its inverse would not.
    parts = solve(scale * matrix, scale * wanted).swapaxes(-1, -2)
    imag = xp.concatenate([xp.zeros_like(parts[..., :1]), parts[..., order + 1 :]], axis=-1)
    return lax.complex(parts[..., : order + 1], imag)


def _doubt_of_fit(first: Law, second: Law, meeting: Meeting) -> Array:
    """It is 1 if failed tries may all last about equally long, since every order smooths that comb alike."""
    faster, slower = xp.minimum(first.attempts, second.attempts), xp.maximum(first.attempts, second.attempts)
    earliest = xp.maximum(first.earliest, second.earliest)
    lag, spread = earliest + meeting.delay - 1, slower - earliest + 1e-6
    by_cutoff = (meeting.cutoff > 3 * faster) & (slower > 5 * faster) & (meeting.cutoff < 10 * slower)
    return xp.where(by_cutoff | (lag > 2 * spread), 1.0, _DOUBT_OF_A_LAG * (lag > spread / 5))


def _needs_a_head(first: Law, second: Law, meeting: Meeting) -> Array:
    """Whether a try sees only the very start of a fitted law, where the fit's relative error is unbounded."""
    seen = xp.minimum(first.attempts, second.attempts) + meeting.cutoff
    fitted = [(law.rise > seen) & (law.attempts > 30 * seen) for law in (first, second)]
    return 1.0 * (fitted[0] | fitted[1])


def _product(first: Array, second: Array) -> Array:
    """The gap of a product, from the gaps of its factors."""
    return first + second - first * second


def _inverse(value: Array) -> Array:
    """Complex division guards against overflow, and takes several times as long."""
    scale = 1 / (value.real**2 + value.imag**2)
    return lax.complex(value.real * scale, -value.imag * scale)


def _power_gap(gap: Array, exponent: Array) -> Array:
    """The gap of x^exponent, from that of x."""
    log_size = xp.log1p(xp.maximum(gap.real * (gap.real - 2) + gap.imag**2, -1 + 1e-16)) / 2
    half_angle = exponent * xp.arctan2(-gap.imag, xp.where(gap == 1, 1.0, 1 - gap.real)) / 2
    sine, cosine, shrunk = xp.sin(half_angle), xp.cos(half_angle), xp.expm1(exponent * log_size)
    return lax.complex(2 * sine**2 * (1 + shrunk) - shrunk, -2 * sine * cosine * (1 + shrunk))

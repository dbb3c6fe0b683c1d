"""Whole laws in time, on a lattice: exact if its points are one attempt apart, and otherwise of second order.

Point k stands for the time 1 + k × spacing. The mass of a time between two points is shared between them so
that its mean stays. Each node has a spacing of its own, a power of two, which just covers its *horizon*: the
time after which its law has died away, or after which no later step is still waiting for it.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpur._chains.model import PARTNER, Meeting, Outcome, in_both_orders, products
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp

# The restarts are summed on a circle inside the unit one, so what wraps round is damped by twice this.
_DAMPING = 10.0
# The error of a mass, as a share of the largest.
_ROUNDING = 1e-13


class Law(NamedTuple):
    masses: Float[Array, "... 4 size"]
    spacing: Float[Array, "..."]
    doubt: Float[Array, "..."]


class _Try(NamedTuple):
    """The laws of one try, on the coarser of its inputs' lattices."""

    accepted: Float[Array, "... 4 size"]  # By the time of the step.
    rejected: Float[Array, "... size"]  # The same.
    timed_out: Float[Array, "... size"]  # By the time of the first arrival.
    excess: Float[Array, "..."]  # What the correction at the first point adds to the total.
    spacing: Float[Array, "..."]
    cutoff: Float[Array, "..."]
    doubt: Float[Array, "..."]


@dataclass(frozen=True)
class Lattice:
    """Laws of `size` points. With `twins`, the two inputs of each step are the same node."""

    size: int
    twins: bool = False
    # It makes the points that much further apart, so that one compiled size serves several resolutions.
    coarsening: Array = 1.0

    @property
    def lifetime(self) -> float:
        """In mean times. A failure only starts the work again, so a law dies away as exp(-t / mean)."""
        return 1.5 * math.log2(self.size) + 3

    def raw(self, state: Array, success: Array, horizon: Array) -> Law:
        spacing = self._spacing(1 / success, horizon)
        exact = (1 - success)[..., None] ** xp.arange(self.size, dtype=float)
        rate = -xp.log1p(-xp.minimum(success, 1 - 1e-9))
        shared = self._geometric(rate, self.size * spacing, spacing)
        masses = success[..., None] * xp.where(spacing[..., None] == 1, exact, shared)
        return Law(state[..., None] * masses[..., None, :], spacing, xp.zeros_like(spacing))

    def outcome(self, first: Law, second: Law, meeting: Meeting, horizon: Array) -> Outcome:
        return self._means(self._one_try(first, second, meeting, horizon), meeting)

    def step(self, first: Law, second: Law, meeting: Meeting, horizon: Array) -> tuple[Outcome, Law]:
        tried = self._one_try(first, second, meeting, horizon)
        outcome = self._means(tried, meeting)
        spacing = xp.maximum(self._spacing(outcome.attempts, horizon), tried.spacing)
        return outcome, Law(self._with_restarts(tried, meeting.delay, spacing), spacing, outcome.doubt)

    def ready_by(self, law: Law, attempts: Array) -> tuple[Array, Array]:
        """For one law, the probability that it is ready by each time, and a doubt about each."""
        masses = xp.concatenate([xp.zeros(1), law.masses[0]])
        # The sum up to a point is the mean of the true one between that point and the next.
        middles = xp.concatenate([xp.zeros(1), (xp.arange(self.size) + 0.5) * law.spacing + 0.5])
        probability = xp.clip(xp.interp(attempts, middles, xp.cumsum(masses), right=1.0), 0, 1)
        bends = abs(xp.diff(masses[2:], 2))
        doubt = xp.interp(attempts, middles[3:-1], bends, left=0.0, right=0.0)
        return probability, xp.where(law.spacing > 1, doubt, 0.0)

    def _spacing(self, attempts: Array, horizon: Array) -> Array:
        needed = lax.stop_gradient(xp.minimum(self.lifetime * attempts, horizon)) / (self.size - 2)
        return xp.round(2 ** xp.ceil(xp.log2(xp.clip(needed * self.coarsening, 1.0, 1e290))))

    def _geometric(self, rate: Array, count: Array, spacing: Array) -> Array:
        """The masses exp(-rate × d) at d = 0, ..., count - 1, shared between the points."""
        rate, count, spacing = (value[..., None] for value in (rate, count, spacing))
        starts = xp.arange(self.size) * spacing

        def cell(length: Array) -> tuple[Array, Array]:
            total = length * _mean_decay(rate * length) / _mean_decay(rate)
            return total, total * (_centroid(rate) - length * _centroid(rate * length)) / spacing

        left = count - starts
        whole, part = cell(spacing), cell(count - xp.floor(count / spacing) * spacing)
        scale = xp.exp(-rate * starts) * (left > 0)
        total, passed_on = (
            scale * xp.where(left >= spacing, *both) for both in zip(whole, part, strict=True)
        )
        return total - passed_on + _later(passed_on)

    def _one_try(self, first: Law, second: Law, meeting: Meeting, horizon: Array) -> _Try:
        spacing = xp.maximum(first.spacing, second.spacing)
        cutoff = xp.minimum(meeting.cutoff, self.size * spacing)
        a, b = (
            law.masses if self.twins else _shared(law.masses, law.spacing / spacing, xp.zeros(()))
            for law in (first, second)
        )
        in_order = functools.partial(self._in_order, cutoff=cutoff, spacing=spacing)
        one, other = in_both_orders(in_order, a, b, meeting, self.twins)
        joint = products(one[:2], other[:2])
        accepted, ran = meeting.gate @ joint, joint[..., 0, :]
        timed_out, excess, unsure = (sum(both) for both in zip(one[2:], other[2:], strict=True))
        # A try that outlasts the lattice is too rare or too late to matter, and is ended there.
        unfinished = (1 - a[..., 0, :].sum(-1)) * (1 - b[..., 0, :].sum(-1))
        timed_out = timed_out + unfinished[..., None] * (xp.arange(self.size) == self.size - 1)
        # If the inputs still meet where the faster one's law is about to be dropped, more is lost beyond it.
        reach = self.size * xp.minimum(first.spacing, second.spacing)
        end = xp.minimum(reach + cutoff, self.size * spacing)
        late = (ran * (xp.arange(self.size) * spacing[..., None] > (end - reach / 4)[..., None])).sum(-1)
        unsure = unsure + abs(late) * (horizon > end)
        # A law that another step needs for much longer may be too coarse for this one.
        unsure = unsure + (spacing > 1) * xp.maximum(ran[..., :4].sum(-1) - ran[..., 4:].sum(-1), 0)
        doubt = xp.maximum(unsure / xp.maximum(ran.sum(-1), 1e-300), xp.maximum(first.doubt, second.doubt))
        rejected = ran - accepted[..., 0, :]
        return _Try(accepted, rejected, timed_out, excess, spacing, cutoff, lax.stop_gradient(doubt))

    def _in_order(
        self, early: Array, late: Array, decay: Array, cutoff: Array, spacing: Array
    ) -> tuple[Array, ...]:
        """The tries in which `early` comes first, a tie counting half.

        These are the two kinds of product, the time-outs, the excess, and a mass that may be misplaced.
        """
        size, first_point = self.size, xp.arange(self.size) == 0
        window = self._geometric(decay, cutoff[..., None] + 1, spacing[..., None]) - first_point / 2
        window = window / spacing[..., None, None]
        early_spectrum, window_spectrum, late_spectrum = (
            xp.fft.rfft(masses, 2 * size) for masses in (early, window, late[..., 0, :])
        )
        waiting = xp.fft.irfft(early_spectrum * window_spectrum)[..., :size]
        in_time = xp.fft.irfft(late_spectrum * window_spectrum[..., 0, :].conj())[..., :size]
        not_yet = 1 - xp.cumsum(late[..., 0, :], axis=-1) + late[..., 0, :] / 2
        timed_out = early[..., 0, :] * (not_yet - in_time)
        # The first point holds half a cell. Without this, a short cut-off would have an error of first order.
        boost = (spacing - 1) / (spacing + 1) * (1 - 2 * late[..., 0, 0])
        extra = boost[..., None] * early[..., 0] * window[..., 0]
        waiting = waiting + extra[..., None] * first_point
        waits = xp.fft.irfft(late_spectrum * early_spectrum[..., 0, :].conj())[..., :size]
        noise = (
            _ROUNDING * early[..., 0, :].max(-1) * window[..., 0, :].sum(-1) * abs(late[..., 0, :]).sum(-1)
        )
        unsure = _roughness(waits, cutoff / spacing) * (spacing > 1) + noise
        return (
            waiting * late,
            waiting * late[..., PARTNER, :],
            timed_out,
            extra[..., 0] * late[..., 0, 0],
            unsure,
        )

    def _means(self, tried: _Try, meeting: Meeting) -> Outcome:
        times = 1 + xp.arange(self.size) * tried.spacing[..., None]
        ran = (tried.accepted[..., 0, :] + tried.rejected) * (times + meeting.delay[..., None])
        busy = (ran + tried.timed_out * (times + tried.cutoff[..., None])).sum(-1) - tried.excess
        accepted = tried.accepted.sum(-1)
        possible = accepted[..., 0] > 0
        success = xp.where(possible, accepted[..., 0], 1.0)
        return Outcome(xp.where(possible, busy / success, np.inf), accepted / success[..., None], tried.doubt)

    def _with_restarts(self, tried: _Try, delay: Array, spacing: Array) -> Array:
        """The accepted masses over 1 - F(z), where F is the law of a failed try."""
        size, ratio = self.size, tried.spacing / spacing
        failures = (
            (tried.rejected, delay),
            (tried.timed_out, tried.cutoff),
            (-tried.excess[..., None] * (xp.arange(size) == 0), xp.zeros(())),
        )
        parts = [_cell_moments(masses, ratio, (1 + wait) / spacing, 3) for masses, wait in failures]
        total, onward, squared = (a + b + c for a, b, c in zip(*parts, strict=True))
        # 1 - F(z) = success + (1 - z) Σ z^k Pr(fails after k), which keeps its digits when success is rare.
        longer = xp.cumsum(total[..., :0:-1], axis=-1)[..., ::-1] + onward[..., :size]
        damping = xp.exp(-_DAMPING * xp.arange(size) / size)
        z = xp.exp(-(_DAMPING + 1j * np.pi * xp.arange(size + 1)) / size)
        # Sharing adds variance to each try, and there may be very many tries, so it is taken out again.
        added = (onward - squared) * (xp.arange(size + 1) < size)
        narrowed = xp.fft.rfft(added[..., 1:] * damping, 2 * size) / 2 + added[..., :1] / (1 + z)
        slope = xp.fft.rfft(longer * damping, 2 * size) + (1 - z) * narrowed
        unfailed = tried.accepted[..., 0, :].sum(-1)[..., None] + (1 - z) * slope
        spectrum = xp.fft.rfft(_shared(tried.accepted, ratio, delay / spacing) * damping, 2 * size)
        return xp.fft.irfft(spectrum / unfailed[..., None, :])[..., :size] / damping


def _shared(rows: Array, ratio: Array, shift: Array) -> Array:
    """Rows of masses at the places k × ratio + shift, shared between the points on either side."""
    total, onward = (
        moment[..., :-1] for moment in _cell_moments(rows, ratio[..., None], shift[..., None], 2)
    )
    return total - onward + _later(onward)


def _cell_moments(masses: Array, ratio: Array, shift: Array, count: int) -> list[Array]:
    """For masses at the places k × ratio + shift: each cell's sums of mass × (place in the cell)^0, 1, ...

    One more cell holds all that lies beyond the lattice.
    """
    size = masses.shape[-1]
    places = xp.arange(size) * ratio[..., None] + shift[..., None]
    cells, masses = xp.floor(places), masses + xp.zeros_like(places)
    rows = masses.shape[:-1]
    starts = (size + 1) * np.arange(math.prod(rows)).reshape(*rows, 1)
    index = (starts + xp.where(cells < size, cells, size).astype(int)).ravel()
    empty, moments = xp.zeros(math.prod(rows) * (size + 1)), []
    for _ in range(count):
        moments.append(at(empty)[index].add(masses.ravel()).reshape(*rows, size + 1))
        masses = masses * (places - cells)
    return moments


def _roughness(masses: Array, place: Array) -> Array:
    """Their second difference near a `place`. It is large at a spike, which any lattice would smear."""
    near = (abs(xp.arange(1, masses.shape[-1] - 1) - place[..., None]) < 1) & (place[..., None] >= 2)
    return (abs(xp.diff(masses, 2)) * near).sum(-1)


def _later(masses: Array) -> Array:
    return xp.concatenate([xp.zeros_like(masses[..., :1]), masses[..., :-1]], axis=-1)


def _mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x."""
    small = x < 1e-4
    safe = xp.where(small, 1.0, x)
    return xp.where(small, 1 - x / 2 + x**2 / 6, -xp.expm1(-safe) / safe)


def _centroid(x: Array) -> Array:
    """1 / (exp(x) - 1) - 1 / x, which is minus the mean of a time in [0, 1] with the density exp(-x t)."""
    small = x < 1e-2
    safe, tiny = xp.where(small, 1.0, x), xp.where(small, x, 0.0)
    return xp.where(small, tiny / 12 - tiny**3 / 720 - 0.5, -xp.exp(-safe) / xp.expm1(-safe) - 1 / safe)

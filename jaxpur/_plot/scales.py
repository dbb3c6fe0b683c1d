"""Where the values of a sweep's dimension go along an axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.scale import LogTransform, SymmetricalLogTransform
from matplotlib.ticker import AutoLocator, FuncFormatter, NullFormatter, NullLocator
from matplotlib.transforms import IdentityTransform, Transform

from jaxpur._core.display import SMALL_ERROR, number

# These often span decades.
HARDWARE = ("t2", "t1", "attempt_success", "attempt_time", "delay")
_FIDELITIES = ("link_fidelity", "target")


class Scale:
    """A linear or logarithmic axis for rising `values`.

    Fidelities that crowd towards 1 are placed by their errors, on a logarithmic axis that runs backwards. A 0
    on a logarithmic axis comes about a decade before the rest, and an infinite value a step after them.
    """

    def __init__(self, name: str, values: np.ndarray) -> None:
        self._name, self._endless = name, bool(np.isinf(values[-1]))
        finite = values[np.isfinite(values)]
        self.by_error = name in _FIDELITIES and _crowd_towards_one(1 - finite)
        self._finite = 1 - finite if self.by_error else finite
        self._logarithmic = self.by_error or _suit_logarithms(name, finite)
        self._least = self._finite.min(where=self._finite > 0, initial=np.inf)

    @property
    def centres(self) -> np.ndarray:
        return np.append(self._finite, self._placed(self._evened())[len(self._finite) :])

    @property
    def sides(self) -> np.ndarray:
        """The edges of the cells of a map."""
        evened = self._evened()
        lone = 0.5 if self._logarithmic else (0.05 * evened[0] or 0.5) if self._name in HARDWARE else 0.005
        return self._placed(edges(evened, lone))

    def apply(self, ax: Axes, axis: str) -> None:
        """Make the `axis`, "x" or "y", suit what was drawn on it."""
        own, set_scale = getattr(ax, f"{axis}axis"), getattr(ax, f"set_{axis}scale")
        if self._logarithmic and self._finite.all():
            set_scale("log")
        elif self._logarithmic:
            set_scale("symlog", linthresh=self._least)
        if self.by_error:
            label_as_fidelities(own)
        elif self._logarithmic and self._finite[-1] < 3 * self._finite[0]:
            # Such an axis may hold no power of ten.
            own.set(major_locator=AutoLocator(), major_formatter="{x:g}", minor_locator=NullLocator())
        if self._endless:
            lowest = max(own.get_view_interval()[0], 0)
            ticks = [tick for tick in own.get_majorticklocs() if lowest <= tick < self.sides[-2]]
            own.set_ticks([*ticks, self.centres[-1]], [*(f"{tick:g}" for tick in ticks), "∞"])
            own.set_ticks([], minor=True)

    @property
    def _transform(self) -> Transform:
        if not self._logarithmic:
            return IdentityTransform()
        return LogTransform(10) if self._finite.all() else SymmetricalLogTransform(10, self._least, 1)

    def _placed(self, evened: np.ndarray) -> np.ndarray:
        return np.asarray(self._transform.inverted().transform_non_affine(evened))

    def _evened(self) -> np.ndarray:
        """The centres, in coordinates that are even on the page."""
        centres = np.asarray(self._transform.transform_non_affine(self._finite))
        if not self._endless:
            return centres
        step = np.ptp(centres) / min(len(centres) - 1, 10) if len(centres) > 1 else centres.sum() or 1.0
        return np.append(centres, centres[-1:].sum() + step)


def label_as_fidelities(axis: Axis) -> None:
    """For a logarithmic axis on which errors were drawn."""
    axis.set_inverted(True)
    low, high = sorted(axis.get_view_interval())
    locator: Any = axis.get_major_locator()
    locator.set_params(subs=(1, 2, 5) if high < 30 * low else (1,), numticks=5)
    axis.set_major_formatter(FuncFormatter(lambda error, _: number(1 - error) if 0 <= error < 1 else ""))
    axis.set_minor_formatter(NullFormatter())


def edges(centres: np.ndarray, lone_half_width: float) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-lone_half_width, lone_half_width])
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (extended[:-1] + extended[1:]) / 2


def _crowd_towards_one(errors: np.ndarray) -> bool:
    errors = errors[errors > 0][::-1]
    return bool(errors.size) and (
        errors[0] < SMALL_ERROR or (errors.size > 2 and _suit_logarithms("", errors))
    )


def _suit_logarithms(name: str, values: np.ndarray) -> bool:
    """Whether rising values have one ratio, or span a decade and lie more evenly in their logarithms."""
    positive = values[values > 0]
    spans_a_decade = positive.size > 1 and positive[-1] >= 10 * positive[0]
    if spans_a_decade and name in HARDWARE and values.all():
        return True
    if positive.size < 3:
        return spans_a_decade and bool(values.all()) and positive[-1] >= 100 * positive[0]
    linear, logarithmic = (
        gaps.std() / gaps.mean() for gaps in (np.diff(positive), np.diff(np.log(positive)))
    )
    return bool(logarithmic < linear and (spans_a_decade or logarithmic < 1e-6))

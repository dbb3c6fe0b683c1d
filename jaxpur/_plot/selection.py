"""What a picture takes from a sweep's dataset, and in which order."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from xarray import Dataset

from jaxpur._core.checks import check_type
from jaxpur._plot.style import STRATEGY_COLOURS
from jaxpur._sweep.grid import POOL_VARIABLES

# What a picture may run along besides the pool, in order of preference.
_HARDWARE = ("t2", "t1", "attempt_success", "attempt_time", "delay")
ALONG = ("link_fidelity", "noise", "gate_error", "readout_error", "target", *_HARDWARE)
_FEW_POINTS = 12


def along(data: Dataset, besides: str | None = None) -> str:
    """The dimension that a picture runs along."""
    _check_sweep(data)
    if not (found := [name for name in ALONG if name in data.dims and name != besides]):
        raise ValueError(f"this picture needs a sweep over one of {', '.join(ALONG)}")
    return next((name for name in found if data.sizes[name] > 1), found[0])


def limit_of(data: Dataset) -> str:
    """What limits a sweep's outputs."""
    _check_sweep(data)
    return "deadline" if "deadline" in data.coords else "pool"


def is_logarithmic(name: str, values: np.ndarray) -> bool:
    """Hardware's numbers often span decades."""
    finite = values[np.isfinite(values)]
    return name in _HARDWARE and finite.size > 0 and bool(0 < 10 * finite.min() <= finite.max())


def positions(name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the edges of cells for rising `values`. An infinite one comes a step after the rest."""
    logarithmic, endless = is_logarithmic(name, values), int(np.isinf(values[-1]))
    centres = values[: len(values) - endless]
    centres = np.log10(centres) if logarithmic else centres
    if endless:
        step = np.ptp(centres) / min(len(centres) - 1, 10) if len(centres) > 1 else centres.sum() or 1.0
        centres = np.append(centres, centres[-1:].sum() + step)
    sides = edges(centres, (0.05 * centres[0] or 0.5) if name in _HARDWARE else 0.005)
    return (10**centres, 10**sides) if logarithmic else (centres, sides)


def set_scale(ax: Axes, axis: str, name: str, values: np.ndarray) -> None:
    """Make the `axis`, "x" or "y", suit the `positions` that were drawn on it."""
    if is_logarithmic(name, values):
        ax.set(**{f"{axis}scale": "log"})
    if np.isinf(values[-1]):
        centres, sides = positions(name, values)
        own, limits = getattr(ax, f"{axis}axis"), getattr(ax, f"get_{axis}lim")()
        ticks = [tick for tick in own.get_majorticklocs() if max(limits[0], 0) <= tick < sides[-2]]
        own.set_ticks([*ticks, centres[-1]], [*(f"{tick:g}" for tick in ticks), "∞"])
        own.set_ticks([], minor=True)


def varying(data: Dataset, drawn: Sequence[str]) -> list[str]:
    """The dimensions with several values that a picture of those `drawn` cannot show."""
    return [str(name) for name, size in data.sizes.items() if size > 1 and name not in (*drawn, "protocol")]


def _check_sweep(data: Dataset) -> None:
    check_type("data", data, Dataset, "the result of jaxpur.sweep or jaxpur.load")
    quality = "noise" if "noise" in data.coords else "link_fidelity"
    if missing := [name for name in ("channel", quality, "target", "strategy") if name not in data.coords]:
        raise ValueError(f"data has no {missing[0]}; pass the result of jaxpur.sweep, or a selection from it")
    if unknown := set(data["strategy"].values.ravel().tolist()) - set(STRATEGY_COLOURS):
        raise ValueError(f"data has the unknown strategy {unknown.pop()!r:.60}")


def ready(data: Dataset, drawn: list[str], needs: list[str]) -> Dataset:
    """`data` with just the dimensions `drawn`, each in rising order, and the strategy."""
    _check_sweep(data)
    if missing := [name for name in drawn if name not in data.dims]:
        wanted = "pool or deadline" if missing[0] == "pool" and "attempt_time" in data.coords else missing[0]
        raise ValueError(f"this picture needs a sweep with a list for {wanted}")
    if not any(name in data for name in needs):
        raise ValueError(f"this picture needs a sweep with the variable {' or '.join(needs)}")
    data = data.drop_dims("protocol", errors="ignore")
    if (limit := limit_of(data)) in drawn:
        data = data.isel({limit: data[limit].values > 0})
    if empty := [name for name, size in data.sizes.items() if size == 0]:
        raise ValueError(f"data has no {empty[0]} to draw")
    if extra := varying(data, [*drawn, "strategy"]):
        example = f"data.sel({extra[0]}={data[extra[0]].values[0].item()!r})"
        raise ValueError(f"this picture shows one {' and one '.join(extra)}; select first, as in {example}")
    data = data.isel({name: 0 for name in data.dims if name not in (*drawn, "strategy")})
    # A point that could not be computed leaves a gap.
    data = data.assign({name: data[name].where(data[name] >= 0) for name in POOL_VARIABLES if name in data})
    return data.drop_duplicates(drawn).sortby(drawn)


def by_strategy(data: Dataset) -> Iterator[tuple[str, Dataset]]:
    for index, name in enumerate(data["strategy"].values.ravel().tolist()):
        yield name, data.isel(strategy=index, missing_dims="ignore")


def draw_strategies(ax: Axes, data: Dataset, x: str, variable: str) -> None:
    """A curve of the `variable` against `x` for each strategy."""
    places = positions(x, data[x].values)[0]
    for strategy, one in by_strategy(data):
        colour = STRATEGY_COLOURS[strategy]
        ax.plot(places, one[variable].values, color=colour, marker=marker(data, x), label=strategy)
    set_scale(ax, "x", x, data[x].values)


def marker(data: Dataset, dimension: str) -> str:
    return "." if data.sizes[dimension] <= _FEW_POINTS else ""


def edges(centres: np.ndarray, lone_half_width: float) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-lone_half_width, lone_half_width])
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (extended[:-1] + extended[1:]) / 2

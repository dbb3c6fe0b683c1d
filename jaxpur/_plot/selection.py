"""What a picture takes from a sweep's dataset, and in which order."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from xarray import Dataset

from jaxpur._core.checks import check_type
from jaxpur._core.display import number
from jaxpur._plot.scales import HARDWARE, Scale
from jaxpur._plot.style import STRATEGY_COLOURS, STRATEGY_LINES, palette
from jaxpur._sweep.grid import POOL_VARIABLES

# What a picture may run along besides the pool, in order of preference.
ALONG = ("link_fidelity", "noise", "gate_error", "readout_error", "target", *HARDWARE, "memories")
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


class Curve(NamedTuple):
    """One strategy at one target."""

    data: Dataset
    strategy: str
    target: str  # Its name, which is empty if it is the picture's only one.
    colour: Any

    @property
    def label(self) -> str:
        return self.strategy + self.target


def shared_targets(data: Dataset, x: str) -> list[str]:
    """["target"] if a picture along `x` has curves for several of them."""
    return ["target"] * (x != "target" and data.sizes.get("target", 1) > 1)


def curves(data: Dataset, x: str) -> list[Curve]:
    """Colours tell the targets apart if there are several, and otherwise the strategies."""
    if not shared_targets(data, x):
        return [Curve(one, name, "", STRATEGY_COLOURS[name]) for name, one in by_strategy(data)]
    return [
        Curve(one, name, f", target {number(one['target'])}", colour)
        for index, colour in enumerate(palette(data.sizes["target"]))
        for name, one in by_strategy(data.isel(target=index))
    ]


def draw_curves(ax: Axes, data: Dataset, x: str, variable: str) -> None:
    """A curve of the `variable` against `x` for each strategy and target."""
    scale = Scale(x, data[x].values)
    for curve in curves(data, x):
        style = STRATEGY_LINES[curve.strategy] if curve.target else "-"
        own: dict[str, Any] = {
            "color": curve.colour,
            "linestyle": style,
            "marker": marker(data, x),
            "label": curve.label,
        }
        ax.plot(scale.centres, curve.data[variable].values, **own)
    scale.apply(ax, "x")


def marker(data: Dataset, dimension: str) -> str:
    return "." if data.sizes[dimension] <= _FEW_POINTS else ""

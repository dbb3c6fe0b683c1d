"""Redraw the data figures of arXiv:2511.09657, with exact M added, and save their data.

Run `python -m experiments.figures [FOLDER]`.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure

import jaxpur as jp

FOLDER = Path(__file__).parent / "paper"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
TARGET = 0.9
STRATEGIES = ["uninterpolated", "interpolated"]
LINK_FIDELITIES = [0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9]
POOLS = np.geomspace(1e2, 1e6, 50).round()
CHANNEL_TITLES = {
    "depolarizing": "Depolarising channel",
    "dephasing": "Dephasing channel",
    "pauli": "Pauli channel (Z 1/2, X 1/3, Y 1/6)",
    "amplitude_damping": "Amplitude damping channel",
}


def hull_figure(folder: Path) -> Figure:
    plan = jp.max_rate(jp.dejmps(jp.werner(0.8), rounds=3), fidelity=TARGET)
    columns = {"fidelity": plan.menu.fidelity, "cost": plan.menu.cost, "weight": plan.weights}
    table = xarray.Dataset({name: ("round", values) for name, values in columns.items()})
    table.to_dataframe().to_csv(folder / "hull.csv")
    figure = Figure(layout="constrained")
    jp.plot.hull(plan, figure.subplots()).set_title("DEJMPS rounds on a Werner link of fidelity 0.8")
    return figure


def rates_figure(folder: Path) -> Figure:
    # From a link at the target to one that is not entangled.
    noise = np.linspace(4 * (1 - TARGET) / 3, 2 / 3, 801)
    data = jp.sweep(
        "depolarizing",
        noise=noise,
        target=TARGET,
        strategy=STRATEGIES,
        variables="rate",
        out=folder / "rates.nc",
        overwrite=True,
    )
    figure = Figure(layout="constrained")
    ax = jp.plot.rates(data, figure.subplots())
    ax.set(title=f"Asymptotic rates at target fidelity {TARGET}", xlabel="Depolarising probability")
    return figure


def finite_figures(
    folder: Path, link_fidelities: list[float], pools: np.ndarray
) -> Iterator[tuple[str, Figure]]:
    for criterion, channels in (("global", list(CHANNEL_TITLES)), ("per-pair", ["depolarizing"])):
        data = jp.sweep(
            channels,
            link_fidelities,
            target=TARGET,
            pool=pools,
            infidelity=1e-7,
            per_pair=criterion == "per-pair",
            strategy=STRATEGIES,
            variables=["rate", "lower", "upper", "exact"],
            out=folder / f"finite-{criterion}.nc",
            overwrite=True,
        )
        for channel in channels:
            title = f"{CHANNEL_TITLES[channel]}: target fidelity {TARGET}, {criterion} infidelity $10^{{-7}}$"
            yield f"{channel.replace('_', '-')}-{criterion}", _panels(data.sel(channel=channel), title)


def _panels(data: xarray.Dataset, title: str) -> Figure:
    figure = Figure((13, 6.4), layout="constrained")
    grid = figure.subplots(2, data.sizes["link_fidelity"] // 2, sharex=True, squeeze=False)
    for ax, fidelity in zip(grid.flat, data.link_fidelity.values, strict=True):
        legend = jp.plot.yields(data.sel(link_fidelity=fidelity), ax).get_legend()
        figure.supxlabel(ax.get_xlabel())
        figure.supylabel(ax.get_ylabel())
        ax.set(title=f"Link fidelity {fidelity:g}", xlabel="", ylabel="")
        if ax is not grid[-1, -1]:
            legend.remove()
    figure.suptitle(title)
    return figure


def redraw(folder: Path, link_fidelities: list[float] = LINK_FIDELITIES, pools: np.ndarray = POOLS) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figures = {"hull": hull_figure(folder), "rates": rates_figure(folder)}
    for name, figure in (*figures.items(), *finite_figures(folder, link_fidelities, pools)):
        figure.savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER)
    folder, start = parser.parse_args().folder, time.perf_counter()
    redraw(folder)
    if folder == FOLDER:
        shutil.copy(folder / "depolarizing-global.png", IMAGES / "yields.png")
    print(f"Figures and data are in {folder}, after {time.perf_counter() - start:.0f} s")

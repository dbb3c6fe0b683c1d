"""Draw rate against link fidelity for DEJMPS, searched trees, codes, hashing and the entropy bound.

python -m experiments.code_rates
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxpur as jp
from jaxpur._plot.style import BLUE, GREEN, GREY, ORANGE

TARGETS = (0.99, 0.9999)


def rates(link: jp.Link, target: float) -> dict[str, np.ndarray]:
    rounds = jp.dejmps(link)
    menus = {
        "DEJMPS, then hashing": jp.join(rounds, jp.hashing(rounds)),
        "Codes": jp.search_codes(link, target),
        "Searched trees": jp.search(link, target),
        "DEJMPS": rounds,
    }
    found = {name: jp.max_rate(menu, target).rate for name, menu in menus.items()}
    return {"Entropy bound": jp.rate_bound(link, target)} | found


def draw(fidelities: Sequence[float]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    styles = ("black", ":"), (GREY, "-."), (BLUE, "-"), (GREEN, "-"), (ORANGE, "--")
    for ax, target in zip(figure.subplots(1, len(TARGETS), sharey=True), TARGETS, strict=True):
        curves = rates(jp.werner(fidelities), target)
        for (name, rate), (colour, line) in zip(curves.items(), styles, strict=True):
            ax.plot(fidelities, rate, line, color=colour, label=name)
        ax.set(title=f"Target fidelity {target}", xlabel="Fidelity of the Werner link", ylim=(0, 1))
        ax.margins(x=0)
        ax.grid(color="0.92")
    figure.axes[0].set_ylabel("Outputs per raw pair")
    figure.axes[0].legend()
    return figure


if __name__ == "__main__":
    picture = Path(__file__).parents[1] / "docs" / "images" / "codes.png"
    draw(np.linspace(0.7, 0.99, 59).tolist()).savefig(picture, dpi=100)

"""Draw the raw pairs that each output takes against the memories of a node.

python -m experiments.memory_costs
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxpur as jp
from jaxpur._plot.style import BLUE, GREEN, ORANGE

# The error of a Werner link, and the error that is wanted.
CASES = ((0.05, 1e-6), (0.0125, 1e-12))


def rates(link: jp.Link, target: float, memories: Sequence[int]) -> dict[str, np.ndarray]:
    # Two DEJMPS rounds hold three pairs, and so on.
    rounds = [jp.max_rate(jp.dejmps(link, min(count - 1, 16)), target).rate for count in memories]
    return {
        "DEJMPS": np.array(rounds),
        "Searched trees": jp.max_rate(jp.search(link, target, memories=memories), target).rate,
        "Codes": jp.max_rate(jp.search_codes(link, target, memories=memories), target).rate,
    }


def draw(memories: Sequence[int]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for ax, (error, wanted) in zip(figure.subplots(1, len(CASES), sharey=True), CASES, strict=True):
        link, target = jp.werner(1 - error), 1 - wanted
        for (name, rate), colour in zip(
            rates(link, target, memories).items(), (ORANGE, GREEN, BLUE), strict=True
        ):
            ax.loglog(np.array(memories)[rate > 0], 1 / rate[rate > 0], ".-", color=colour, label=name)
        unlimited = jp.max_rate(jp.search_codes(link, target), target).rate
        ax.axhline(1 / unlimited, linestyle=":", color=BLUE, label="Codes, with no limit")
        ax.set(title=f"From error {error:g} to {wanted:g}", xlabel="Memories in each node")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}")
        ax.grid(color="0.92", which="both")
    figure.axes[0].set_ylabel("Raw pairs for each output")
    figure.axes[0].legend()
    return figure


if __name__ == "__main__":
    picture = Path(__file__).parents[1] / "docs" / "images" / "memories.png"
    draw(np.unique(np.geomspace(2, 1000, 45).round().astype(int)).tolist()).savefig(picture, dpi=100)

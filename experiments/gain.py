"""Map what `optimize` gains over the asymptotic plan, and where the gain comes from.

python -m experiments.gain
"""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm

import jaxpur as jp

CHANNELS = ["depolarizing", "dephasing", "pauli", "amplitude_damping"]
INFIDELITIES = [1e-7, 1e-2]
LINK_FIDELITIES = np.linspace(0.71, 0.89, 10).round(2)
POOLS = np.array([100, 300, 1000, 3000, 10_000, 100_000, 1_000_000])
TARGET, ROUNDS = 0.9, 5
ROOT = Path(__file__).parents[1]


def pair_plans(menu: jp.Menu, mean: np.ndarray) -> jp.Plan:
    """For one link, the mix of each pair of rounds that has each `mean` fidelity."""
    pairs = itertools.combinations(range(ROUNDS + 1), 2)
    spanning = np.array(
        [(i, j) for i, j in pairs if menu.fidelity[i] < TARGET <= menu.fidelity[j] and j - i < 4]
    )
    low, high = menu.fidelity[spanning.T]
    weight = np.clip((mean[..., None] - low) / (high - low), 0, 1)[..., None]
    rounds = np.eye(ROUNDS + 1)[spanning.T]
    return jp.mix(menu, (1 - weight) * rounds[0] + weight * rounds[1], TARGET)


def label(weights: np.ndarray) -> str:
    return "".join(map(str, np.flatnonzero(weights)))


def measure(channel: str, link_fidelities: np.ndarray, pools: np.ndarray) -> xr.Dataset:
    menu = jp.dejmps(jp.link(channel, link_fidelities), ROUNDS)
    infidelity = np.array(INFIDELITIES)[:, None]
    best = jp.optimize(menu[:, None, None], TARGET, pools, infidelity)
    on_target = np.array(
        [
            jp.max_outputs(pair_plans(one, np.array(TARGET)), pools[:, None], infidelity[..., None]).max(
                axis=-1
            )
            for one in menu
        ]
    )
    # Where three protocols are used, scan every pair finely across the target to see if two would do.
    by_two = best.outputs.copy()
    for link, row, column in np.argwhere((best.plan.weights > 0).sum(axis=-1) > 2):
        widest = 2 * np.sqrt(
            INFIDELITIES[row] * TARGET * (1 - TARGET) / max(best.outputs[link, row, column], 1)
        )
        plans = pair_plans(menu[link], TARGET - widest * np.linspace(0, 1, 41))
        by_two[link, row, column] = jp.max_outputs(plans, pools[column], INFIDELITIES[row]).max()
    axes = ("link_fidelity", "infidelity", "pool")
    return xr.Dataset(
        {
            "asymptotic": (axes, best.outputs - best.gain),
            "best_pair_on_target": (axes, on_target),
            "by_two": (axes, by_two),
            "optimized": (axes, best.outputs),
            "converged": (axes, best.converged),
            "rounds": (
                axes,
                np.apply_along_axis(lambda row: np.array(label(row), "U6"), -1, best.plan.weights),
            ),
            "asymptotic_rounds": (axes[0], [label(row) for row in jp.max_rate(menu, TARGET).weights]),
        },
        coords={
            "link_fidelity": link_fidelities,
            "infidelity": INFIDELITIES,
            "pool": pools,
            "channel": channel,
        },
    )


def draw(data: xr.Dataset) -> plt.Figure:
    figure, axes = plt.subplots(2, 4, figsize=(13, 7.5), sharex=True, sharey=True, layout="constrained")
    for ax, (infidelity, channel) in zip(axes.flat, itertools.product(INFIDELITIES, CHANNELS), strict=True):
        panel = data.sel(infidelity=infidelity, channel=channel)
        gain = 100 * (panel.optimized / panel.asymptotic.where(panel.asymptotic > 0) - 1)
        image = ax.imshow(gain, origin="lower", aspect="auto", cmap="cividis", norm=PowerNorm(0.5, 0, 100))
        for row, column in np.argwhere(
            ((panel.rounds != panel.asymptotic_rounds) & (panel.optimized > 0)).values
        ):
            colour = "white" if gain[row, column] < 25 else "black"
            text = "+".join(panel.rounds.values[row, column])
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
        ax.set_title(f"{channel.replace('_', ' ').capitalize()}, infidelity {infidelity:g}", fontsize=10)
        ax.set_xticks(range(data.pool.size), [f"{pool:.0e}".replace("e+0", "e") for pool in data.pool.values])
        ax.set_yticks(range(data.link_fidelity.size), data.link_fidelity.values)
    figure.supxlabel(
        "Pool of raw pairs, N. Labels: the rounds to mix, where they are not the asymptotic plan's"
    )
    figure.supylabel("Link fidelity")
    figure.colorbar(image, ax=axes, label="More outputs than the asymptotic plan, %", extend="max")
    return figure


def summarise(data: xr.Dataset) -> None:
    print("| Infidelity | Pool | Gaining | Other rounds | Mean gain | From the pair | From the descent |")
    print("|---|---|---|---|---|---|---|")
    for infidelity, pool in itertools.product(INFIDELITIES, data.pool.values):
        part = data.sel(infidelity=infidelity, pool=pool)
        base = part.asymptotic.where(part.asymptotic > 0)
        pair = float(((part.best_pair_on_target - base) / base).mean())
        descent = float(((part.optimized - part.best_pair_on_target) / base).mean())
        gains, other = (
            int((part.optimized > part.asymptotic).sum()),
            int((part.rounds != part.asymptotic_rounds).sum()),
        )
        shares = " | ".join(f"{share:.2%}" for share in (pair + descent, pair, descent))
        print(f"| {infidelity:g} | {pool:,} | {gains} | {other} | {shares} |")
    three = int((data.rounds.str.len() > 2).sum())
    print(
        f"\n{data.optimized.size} points, {int(data.converged.sum())} converged, {three} use three protocols,"
    )
    print(f"and at {int((data.optimized > data.by_two).sum())} those give more outputs than any two.")


if __name__ == "__main__":
    results = xr.concat([measure(channel, LINK_FIDELITIES, POOLS) for channel in CHANNELS], "channel")
    results.to_dataframe().to_csv(ROOT / "experiments" / "gain.csv")
    draw(results).savefig(ROOT / "docs" / "images" / "gain.png", dpi=90)
    summarise(results)

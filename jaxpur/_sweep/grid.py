"""The checked inputs of a sweep, and how its points are cut into chunks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.boundary import is_traced
from jaxpur._core.checks import (
    COUNT,
    INFIDELITY,
    MAX_ROUNDS,
    PROBABILITY,
    TARGET,
    check_choice,
    check_flag,
    check_size,
    exactly_one,
)
from jaxpur._links.channels import CHANNELS, link
from jaxpur._links.link import Link
from jaxpur._menus.named import protocol_names

STRATEGIES = ("uninterpolated", "interpolated", "optimized")
POOL_VARIABLES = ("lower", "upper", "exact", "failure_probability")
VARIABLES = ("rate", "weights", "feasible", *POOL_VARIABLES)
# What each axis may hold, in the order of a result's dimensions.
AXES: dict[str, Any] = {
    "channel": CHANNELS,
    "link_fidelity": PROBABILITY,
    "noise": PROBABILITY,
    "target": TARGET,
    "pool": COUNT,
    "infidelity": INFIDELITY,
    "gate_error": PROBABILITY,
    "readout_error": PROBABILITY,
    "strategy": STRATEGIES,
}
POOL_AXES = ("pool", "infidelity")

# The fewest and the most points in a chunk. The most take seconds, which is what a kill can lose.
ASYMPTOTIC_CHUNK = (8192, 65536)
FINITE_CHUNK = (512, 16384)
OPTIMIZED_CHUNK = (64, 256)
SEARCHES_IN_A_CHUNK = 32
# Enough to show progress and to occupy several devices.
_CHUNKS_WANTED = 16
# The most chunks in one call on an accelerator, since a kill loses them all.
_CHUNKS_IN_A_GROUP = 32


class Chunk(NamedTuple):
    """Consecutive points of the grid, for the strategy with this index."""

    strategy: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


def grouped(chunks: list[Chunk], points: int, devices: int) -> list[list[Chunk]]:
    """Runs of adjacent chunks to compute in one call, with at most `points` points or else one chunk."""
    longest = min(_CHUNKS_IN_A_GROUP, math.ceil(len(chunks) / devices))
    groups: list[list[Chunk]] = []
    for chunk in chunks:
        last = groups[-1] if groups else []
        adjacent = last and (last[-1].strategy, last[-1].stop) == (chunk.strategy, chunk.start)
        if adjacent and len(last) < longest and chunk.stop - last[0].start <= points:
            last.append(chunk)
        else:
            groups.append([chunk])
    return groups


def merged(group: list[Chunk]) -> Chunk:
    return group[0]._replace(stop=group[-1].stop)


@dataclass(frozen=True)
class Grid:
    """A point is one value from each axis but the strategy. An axis given as one value has no dimension."""

    axes: dict[str, np.ndarray]
    links: Link  # Over the channels and the link fidelities or noise values.
    protocols: tuple[str, ...]
    rounds: int
    per_pair: bool
    variables: tuple[str, ...]

    @property
    def sizes(self) -> dict[str, int]:
        return {name: values.size for name, values in self.axes.items() if name != "strategy"}

    @property
    def points(self) -> int:
        return math.prod(self.sizes.values())

    def positions(self, points: Any) -> dict[str, Any]:
        """Where numbered points lie along each axis."""
        return dict(zip(self.sizes, np.unravel_index(points, tuple(self.sizes.values())), strict=True))

    def values(self, name: str, positions: Any) -> Any:
        return self.axes[name].reshape(-1)[positions]

    def describe(self, point: int) -> str:
        return ", ".join(f"{name} {self.values(name, at)}" for name, at in self.positions(point).items())

    def chunks(self) -> list[Chunk]:
        """The cuts depend on the inputs alone, so any number of devices gives, and resumes, the same data.

        A strategy's last chunk takes the remainder too: a short one would compile kernels of its own.
        """
        chunks = []
        for index, strategy in enumerate(self.axes["strategy"].flat):
            size = self._chunk_size(strategy)
            starts = range(0, max(1, self.points // size) * size, size)
            chunks += [Chunk(index, *ends) for ends in zip(starts, [*starts[1:], self.points], strict=True)]
        return chunks

    def _chunk_size(self, strategy: str) -> int:
        fewest, most = FINITE_CHUNK if set(self.variables) & set(POOL_VARIABLES) else ASYMPTOTIC_CHUNK
        if strategy == "optimized":
            fewest, most = OPTIMIZED_CHUNK
        if {"search", "codes"} & set(self.protocols):
            most = min(most, SEARCHES_IN_A_CHUNK * math.prod(self.sizes.get(name, 1) for name in POOL_AXES))
        size = min(max(self.points // _CHUNKS_WANTED, fewest), most)
        return 2 ** (size.bit_length() - 1)


def check_grid(given: dict[str, Any], protocol: Any, rounds: Any, per_pair: Any, variables: Any) -> Grid:
    """`given` has a value for each of AXES."""
    if is_traced(given):
        raise ValueError("sweep cannot run inside jit, vmap or grad; call the functions it sweeps instead")
    _axis("channel", given["channel"], AXES["channel"])  # A link given in its place is the likelier fault.
    quality = exactly_one(link_fidelity=given["link_fidelity"], noise=given["noise"])
    optional = ("link_fidelity", "noise", "pool")
    axes = {
        name: _axis(name, given[name], allowed)
        for name, allowed in AXES.items()
        if given[name] is not None or name not in optional
    }
    finite = "pool" in axes
    offered = [name for name in VARIABLES if finite or name not in POOL_VARIABLES]
    wanted = offered if variables is None else _axis("variables", variables, VARIABLES).ravel().tolist()
    if finite:
        axes["pool"] = axes["pool"].astype(np.int64)
    elif axes.pop("infidelity").ndim:
        raise ValueError("a list of infidelities needs a pool")
    elif "optimized" in axes["strategy"]:
        raise ValueError("the optimized strategy needs a pool; for an infinite one, interpolated is the best")
    elif missing := [name for name in wanted if name not in offered]:
        raise ValueError(f"the variable {missing[0]} needs a pool")
    keyword = "noise" if quality == "noise" else "fidelity"
    links = [link(channel, **{keyword: axes[quality].ravel()}) for channel in axes["channel"].ravel()]
    return Grid(
        axes=axes,
        links=jax.tree.map(lambda *leaves: np.stack(leaves), *links),
        protocols=protocol_names(protocol),
        rounds=check_size("rounds", rounds, 0, MAX_ROUNDS),
        per_pair=check_flag("per_pair", per_pair) and finite,
        variables=tuple(name for name in VARIABLES if name in wanted),
    )


def _axis(name: str, value: Any, allowed: Any) -> np.ndarray:
    values = _names(name, value, allowed) if isinstance(allowed, tuple) else allowed.check(name, value)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must be one value or a flat list of one or more, got shape {values.shape}")
    return np.asarray(values)


def _names(name: str, value: Any, choices: Iterable[str]) -> np.ndarray:
    names = np.asarray(value, dtype=object)
    for item in names.flat:
        check_choice(name, item, choices)
    return names.astype(str)

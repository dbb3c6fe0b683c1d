"""The checked inputs of a sweep, and how its points are cut into chunks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpur._core.checks import (
    COUNT,
    INFIDELITY,
    MAX_POOL,
    MAX_ROUNDS,
    PROBABILITY,
    TARGET,
    Range,
    check_choice,
    check_flag,
    check_size,
    exactly_one,
)
from jaxpur._decay.timing import warn_of_likely_slips
from jaxpur._decay.units import FINITE_TIME, TIME, TimeRange
from jaxpur._links.channels import CHANNELS, link
from jaxpur._links.link import Link, coherences
from jaxpur._menus.families.limited import MEMORIES
from jaxpur._runtime.arrays import is_traced
from jaxpur._sweep.named_menus import check_can_be_timed, protocol_names
from jaxpur._sweep.strategies import TIMING, is_searched, timing_of

STRATEGIES = ("uninterpolated", "interpolated", "optimized", "scheduled")
POOL_VARIABLES = ("lower", "upper", "exact", "failure_probability")
VARIABLES = ("rate", "throughput", "weights", "feasible", *POOL_VARIABLES)
# What each axis may hold, in the order of a result's dimensions.
AXES: dict[str, Any] = {
    "channel": CHANNELS,
    "link_fidelity": PROBABILITY,
    "noise": PROBABILITY,
    "target": TARGET,
    "pool": COUNT,
    "deadline": FINITE_TIME,
    "infidelity": INFIDELITY,
    "failure": INFIDELITY,
    "gate_error": PROBABILITY,
    "readout_error": PROBABILITY,
    "memories": MEMORIES,
    "attempt_time": TimeRange(0, np.inf, open_low=True, open_high=True),
    "attempt_success": Range(0, 1, open_low=True),
    "t1": TIME,
    "t2": TIME,
    "delay": FINITE_TIME,
    "strategy": STRATEGIES,
}
POOL_AXES = ("pool", "deadline", "infidelity", "failure")
# The axes in seconds.
TIMES = ("deadline", "attempt_time", "t1", "t2", "delay")
_TIMING_DEFAULTS = {"attempt_success": 1.0, "t1": np.inf, "delay": 0.0}

# The fewest and the most points in a chunk. The most take seconds, which is what a kill can lose.
ASYMPTOTIC_CHUNK = (8192, 65536)
FINITE_CHUNK = (512, 16384)
TIMED_FINITE_CHUNK = (256, 1024)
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
        finite = TIMED_FINITE_CHUNK if "attempt_time" in self.axes else FINITE_CHUNK
        fewest, most = finite if set(self.variables) & set(POOL_VARIABLES) else ASYMPTOTIC_CHUNK
        if strategy in ("optimized", "scheduled"):
            fewest, most = OPTIMIZED_CHUNK
        if is_searched(self.protocols):
            most = min(most, SEARCHES_IN_A_CHUNK * math.prod(self.sizes.get(name, 1) for name in POOL_AXES))
        size = min(max(self.points // _CHUNKS_WANTED, fewest), most)
        return 2 ** (size.bit_length() - 1)


def check_grid(given: dict[str, Any], protocol: Any, rounds: Any, per_pair: Any, variables: Any) -> Grid:
    """`given` has a value for each of AXES."""
    if is_traced(given):
        raise ValueError("sweep cannot run inside jit, vmap or grad; call the functions it sweeps instead")
    _axis("channel", given["channel"], AXES["channel"])  # A link given in its place is the likelier fault.
    quality = exactly_one(link_fidelity=given["link_fidelity"], noise=given["noise"])
    optional = ("link_fidelity", "noise", "pool", "deadline", "failure", "memories", *TIMING)
    if given["attempt_time"] is not None:
        given = given | {name: value for name, value in _TIMING_DEFAULTS.items() if given[name] is None}
    axes = {
        name: _axis(name, given[name], allowed)
        for name, allowed in AXES.items()
        if given[name] is not None or name not in optional
    }
    finite, protocols = "pool" in axes or "deadline" in axes, protocol_names(protocol)
    _check_timing(axes, protocols)
    _check_strategies(axes)
    if "pool" in axes:
        axes["pool"] = axes["pool"].astype(np.int64)
    if not finite and axes.pop("infidelity").ndim:
        raise ValueError("a list of infidelities needs a pool or a deadline")
    keyword = "noise" if quality == "noise" else "fidelity"
    links = [link(channel, **{keyword: axes[quality].ravel()}) for channel in axes["channel"].ravel()]
    # Links of different channels stack only if all or none of them hold their coherences.
    links = [Link(one._weights, None, coherences(one) if "epl" in protocols else None) for one in links]
    return Grid(
        axes=axes,
        links=jax.tree.map(lambda *leaves: np.stack(leaves), *links),
        protocols=protocols,
        rounds=check_size("rounds", rounds, 0, MAX_ROUNDS),
        per_pair=check_flag("per_pair", per_pair) and finite,
        variables=_variables(variables, axes),
    )


def _check_timing(axes: dict[str, np.ndarray], protocols: tuple[str, ...]) -> None:
    """Every combination must be valid, and the user should not learn otherwise hours into the sweep."""
    if "attempt_time" not in axes:
        if stray := [name for name in (*TIMING, "deadline") if name in axes]:
            raise ValueError(
                f"{stray[0]} needs an attempt_time, the seconds that one attempt at a pair takes"
            )
        return
    check_can_be_timed(protocols)
    if "pool" in axes and "deadline" in axes:
        raise ValueError("a deadline stands in for the pool, so give only one of them")
    timing_of({"attempt_time": axes["attempt_time"]})
    worst = {
        name: (np.max if name in ("t2", "delay") else np.min)(axes[name]) for name in TIMING if name in axes
    }
    try:
        timing_of(worst)
    except ValueError as error:
        listed = any(axes[name].size > 1 for name in worst)
        raise ValueError(f"{error}{' (a sweep takes every combination)' * listed}") from None
    longest, most = np.max(axes.get("deadline", 0.0)), MAX_POOL * worst["attempt_time"]
    if longest > most * (1 + 1e-15):
        raise ValueError(
            f"deadline must be at most 1e12 attempts, which is {most:.15g} s; got {longest:.15g}"
        )
    shortest = {name: axes[name].min() for name in ("t1", "t2") if name in axes}
    delay = axes["delay"].min(where=axes["delay"] > 0, initial=np.inf)
    warn_of_likely_slips(axes["attempt_time"].max(), delay=delay, **shortest)


def _check_strategies(axes: dict[str, np.ndarray]) -> None:
    strategies = axes["strategy"].ravel().tolist()
    if "optimized" in strategies and "pool" not in axes:
        other = (
            "a deadline, take scheduled"
            if "deadline" in axes
            else "an infinite one, interpolated is the best"
        )
        raise ValueError(f"the optimized strategy needs a pool; for {other}")
    if "scheduled" in strategies and "pool" not in axes and "deadline" not in axes:
        raise ValueError("the scheduled strategy needs a pool or a deadline")
    if "failure" in axes and "scheduled" not in strategies:
        raise ValueError("failure is the risk of a schedule, so it needs the strategy scheduled")


def _variables(asked: Any, axes: dict[str, np.ndarray]) -> tuple[str, ...]:
    needs = {
        "throughput": ["attempt_time"],
        **{name: ["pool"] for name in ("lower", "upper")},
        **{name: ["pool", "deadline"] for name in ("exact", "failure_probability")},
    }
    offered = [name for name in VARIABLES if name not in needs or set(needs[name]) & set(axes)]
    wanted = offered if asked is None else _axis("variables", asked, VARIABLES).ravel().tolist()
    if missing := [name for name in wanted if name not in offered]:
        inputs = " or ".join(f"{'an' if name[0] == 'a' else 'a'} {name}" for name in needs[missing[0]])
        raise ValueError(f"the variable {missing[0]} needs {inputs}")
    return tuple(name for name in VARIABLES if name in wanted)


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

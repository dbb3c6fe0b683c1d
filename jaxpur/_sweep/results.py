"""The dataset of a sweep, filled chunk by chunk. A chunk travels and is stored as packed records."""

import math
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpur._links.channels import werner
from jaxpur._menus.menu import protocol_count
from jaxpur._runtime.memory import check_fits
from jaxpur._sweep.grid import AXES, VARIABLES, Chunk, Grid
from jaxpur._sweep.named_menus import named_menu
from jaxpur._sweep.strategies import TIMING
from jaxpur._version import __version__

if TYPE_CHECKING:
    import xarray

# A sweep has the earliest version that can hold it, so that earlier releases can read and resume it.
FORMAT_VERSIONS = (1, 2, 3)
# The version that brought each later input and result.
SINCE_VERSION = dict.fromkeys(("deadline", "failure", *TIMING, "throughput"), 2) | {"memories": 3}
# The inputs that hold for a whole sweep, kept as attributes.
SETTINGS = ("protocols", "rounds", "per_pair")
DTYPES = {
    "channel": "str",
    "strategy": "str",
    "protocol": "str",
    "feasible": "bool",
    **dict.fromkeys(("pool", "lower", "upper", "exact"), "<i8"),
}


def dtype_of(name: str) -> str:
    return DTYPES.get(name, "<f8")


def assemble(
    axes: dict[str, np.ndarray], labels: list[str], values: dict[str, np.ndarray], attributes: dict[str, Any]
) -> "xarray.Dataset":
    """The dataset with `values` in the order of the grid. `labels` name the last axis of the weights."""
    import xarray

    sizes = {name: len(axis) for name, axis in axes.items() if axis.ndim}
    coordinates = {**axes, "protocol": np.array(labels)} if "weights" in values else axes
    variables = {}
    for name, flat in values.items():
        own = {**sizes, "protocol": len(labels)} if name == "weights" else sizes
        variables[name] = tuple(own), flat.reshape(tuple(own.values()))
    return xarray.Dataset(variables, coordinates, attributes)


def inputs(dataset: "xarray.Dataset") -> dict[str, Any]:
    """All that decides a sweep's data, as plain values. Checksums and chunk names rest on its repr."""
    axes = [name for name in AXES if name in dataset.coords or name not in SINCE_VERSION]
    return {
        **{name: dataset[name].values.tolist() if name in dataset.coords else None for name in axes},
        **{name: dataset.attrs.get(name) for name in SETTINGS},
        "variables": [name for name in VARIABLES if name in dataset],
    }


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """The names of the `inputs` in which two sweeps differ."""
    return [name for name in ours | theirs if ours.get(name) != theirs.get(name)]


def format_version(grid: Grid) -> int:
    of_strategies = 2 if "scheduled" in grid.axes["strategy"] else 1
    return max(of_strategies, *(SINCE_VERSION.get(name, 1) for name in grid.axes))


def checksum(dataset: "xarray.Dataset") -> str:
    """Covers the inputs and the data, and is the same in either format."""
    layout = [(name, dataset[name].dims) for name in VARIABLES if name in dataset]
    labels = dataset["protocol"].values.tolist() if "protocol" in dataset.coords else None
    total = zlib.crc32(repr((inputs(dataset), layout, labels)).encode())
    for name, _ in layout:
        total = zlib.crc32(np.ascontiguousarray(dataset[name].values, dtype_of(name)).data, total)
    return f"crc32:{total:08x}"


class Results:
    """The arrays behind `dataset`, indexed by point and strategy."""

    def __init__(self, grid: Grid) -> None:
        labels = protocol_labels(grid.protocols, grid.rounds)
        self._record = np.dtype(
            [(name, dtype_of(name), (len(labels),) if name == "weights" else ()) for name in grid.variables]
        )
        shape = grid.points, grid.axes["strategy"].size
        # Writing the file, or reading it back, takes a second copy.
        check_fits("a sweep", (math.prod(shape),), 2 * self._record.itemsize)
        self._arrays = {name: np.zeros(shape, self._record[name]) for name in grid.variables}
        attributes = {
            "protocols": " ".join(grid.protocols),
            "rounds": grid.rounds,
            "per_pair": int(grid.per_pair),
            "jaxpur_version": __version__,
            "format_version": format_version(grid),
        }
        self.dataset = assemble(grid.axes, labels, self._arrays, attributes)

    def packed_size(self, chunk: Chunk) -> int:
        return chunk.size * self._record.itemsize

    def pack(self, chunk: Chunk, values: dict[str, Any]) -> bytes:
        records = np.empty(chunk.size, self._record)
        for name in self._arrays:
            records[name] = values[name]
        return records.tobytes()

    def put(self, chunk: Chunk, packed: bytes) -> None:
        records = np.frombuffer(packed, self._record)
        for name, array in self._arrays.items():
            array[chunk.start : chunk.stop, chunk.strategy] = records[name]

    def get(self, chunk: Chunk) -> bytes:
        place = slice(chunk.start, chunk.stop), chunk.strategy
        return self.pack(chunk, {name: array[place] for name, array in self._arrays.items()})

    def take_all(self, finished: "xarray.Dataset") -> None:
        for name in self._arrays:
            self.dataset[name].values[...] = finished[name].transpose(*self.dataset[name].dims).values
        self.dataset.attrs.update(finished.attrs)


def protocol_labels(protocols: Sequence[str], rounds: int) -> list[str]:
    """A distinct name for each protocol. What differs from point to point, such as a recipe, is left out."""
    labels: list[str] = []
    for family in protocols:
        labels += [f"{name} ({family})" if name in labels else name for name in _labels(family, rounds)]
    return labels


def _labels(family: str, rounds: int) -> list[str]:
    if family == "epl":
        return ["raw pairs", "EPL step", *(f"EPL step then {name}" for name in _labels("dejmps", rounds)[1:])]
    # An empty batch gives the layout of a menu without the cost of a search.
    menu = named_menu([family], werner(np.empty(0)), 1.0, rounds, 0.0, 0.0)
    stem = {"search": "searched tree", "codes": "searched sequence"}.get(family)
    return [f"{stem} {k}" for k in range(protocol_count(menu))] if stem else list(menu.names)

"""A sweep as a tidy table: one header line, then one row for each point with its inputs and results."""

import math
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxpur._sweep.grid import AXES, VARIABLES
from jaxpur._sweep.results import FORMAT_VERSION, assemble, dtype_of

if TYPE_CHECKING:
    import xarray

_WEIGHT = "weight of "
# Repeated on every row, since comment lines would trip other readers of CSV.
_ATTRIBUTES = {
    "protocols": str,
    "rounds": int,
    "per_pair": int,
    "jaxpur_version": str,
    "checksum": str,
    "format_version": int,
}
_ROWS_AT_ONCE = 2**15


def write_csv(dataset: "xarray.Dataset", file: IO[Any]) -> None:
    import pandas

    sizes = {name: dataset.sizes[name] for name in AXES if name in dataset.dims}
    count = math.prod(sizes.values())
    results = {name: dataset[name].values.reshape(count) for name in dataset if name != "weights"}
    if "weights" in dataset:
        weights = dataset["weights"].values.reshape(count, -1)
        results |= dict(zip(_WEIGHT + dataset["protocol"].values, weights.T, strict=True))
    constants = {
        "dimensions": " ".join(f"{name}:{size}" for name, size in sizes.items()),
        **{name: dataset.attrs[name] for name in _ATTRIBUTES if name in dataset.attrs},
    }
    spread = {name: _spread(name, dataset[name].values, sizes) for name in AXES if name in dataset.coords}
    for start in range(0, count, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        columns = {name: values.flat[rows] for name, values in (spread | results).items()}
        pandas.DataFrame(columns | constants).to_csv(file, header=not start, index=False, lineterminator="\n")


def read_csv(file: IO[bytes]) -> "xarray.Dataset":
    import pandas
    import xarray

    text = ["channel", "strategy", "dimensions", *_ATTRIBUTES]
    # From 3.1 pandas reads floats exactly without being asked.
    asks = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
    exactly = {"float_precision": "round_trip"} if asks else {}
    table = pandas.read_csv(file, dtype=dict.fromkeys(text, "category"), na_filter=False, **exactly)
    version = int(table["format_version"].iloc[0])
    if version != FORMAT_VERSION:
        return xarray.Dataset(attrs={"format_version": version})
    sizes = {
        name: int(size) for name, size in (word.split(":") for word in table["dimensions"].iloc[0].split())
    }
    if len(table) != math.prod(sizes.values()):
        raise ValueError(f"it has {len(table)} of {math.prod(sizes.values())} rows")
    if varying := [name for name in text[2:] if name in table and table[name].nunique() > 1]:
        raise ValueError(f"its rows disagree on {varying[0]}")

    axes = {name: _axis(name, _column(table, name), sizes) for name in AXES if name in table}
    weights = [name for name in table if name.startswith(_WEIGHT)]
    values = {
        name: table[weights].to_numpy(np.float64, copy=True) if name == "weights" else _column(table, name)
        for name in VARIABLES
        if name in table or (name == "weights" and weights)
    }
    attributes = {name: kind(table[name].iloc[0]) for name, kind in _ATTRIBUTES.items() if name in table}
    return assemble(axes, [name.removeprefix(_WEIGHT) for name in weights], values, attributes)


def _column(table: Any, name: str) -> np.ndarray:
    column = np.asarray(table[name])
    return column.astype(dtype_of(name), casting="unsafe" if dtype_of(name) == "str" else "safe")


def _spread(name: str, axis: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    """The value of an axis at every point."""
    own_shape = [size if other == name else 1 for other, size in sizes.items()]
    return np.broadcast_to(axis.reshape(own_shape), tuple(sizes.values()))


def _axis(name: str, column: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    grid = column.reshape(tuple(sizes.values()))
    axis = np.array(grid[tuple(slice(None) if other == name else 0 for other in sizes)])
    if not np.array_equal(grid, _spread(name, axis, sizes)):
        raise ValueError(f"its {name} column is not in the order of a grid")
    return axis

"""A sweep as a tidy table: one header line, then one row for each point with its inputs and results."""

import math
import re
import warnings
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxpur._sweep.grid import AXES, VARIABLES
from jaxpur._sweep.results import (
    FORMAT_VERSIONS,
    SETTINGS,
    SINCE_VERSION,
    assemble,
    checksum,
    dtype_of,
    protocol_labels,
)
from jaxpur._sweep.spreadsheet import column_key, find_sheet

if TYPE_CHECKING:
    import xarray

_WEIGHT = "weight of "
# Repeated on every row, since comment lines would trip other readers of CSV.
_ATTRIBUTES = {
    "protocols": "str",
    "rounds": "<i8",
    "per_pair": "<i8",
    "jaxpur_version": "str",
    "checksum": "str",
    "format_version": "<i8",
}
_DTYPES = {"dimensions": "str", **_ATTRIBUTES}
_REQUIRED = ("channel", "strategy", "dimensions", *SETTINGS)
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
        pandas.DataFrame(columns | constants).to_csv(
            file, header=not start, index=False, lineterminator="\n", na_rep="NaN"
        )


def read_csv(text: IO[str]) -> "xarray.Dataset":
    """Columns are found by name, and others are passed over. The checksum shows if the reading is right."""
    import xarray

    sheet = find_sheet(text, "format_version")
    # A later format may have other columns.
    at = list(map(column_key, sheet.header)).index("format_version")
    versions = [row[at].strip() for row in sheet.first_rows if at < len(row)]
    if versions and versions[0].isdecimal() and int(versions[0]) > FORMAT_VERSIONS[-1]:
        return xarray.Dataset(attrs={"format_version": int(versions[0])})
    # A column with a name from a later version is the user's own.
    version = (
        int(digit[0]) if versions and (digit := re.match(r"[0-9]\b", versions[0])) else FORMAT_VERSIONS[-1]
    )
    places = _places(sheet.header, tuple(name for name, since in SINCE_VERSION.items() if since > version))
    if missing := [name for name in _REQUIRED if name not in places]:
        raise ValueError(f"it has no column {missing[0]}")
    dtypes = {place: _DTYPES.get(name, dtype_of(name)) for name, place in places.items()}
    # Other tools write NaN as a blank, but only the checksum can tell that from a number that was deleted.
    read = sheet.read(dtypes, [places["strategy"], places["protocols"]], blank_is_nan="checksum" in places)
    columns = {name: read.pop(place) for name, place in places.items()}

    attributes = {name: _constant(name, columns.pop(name)) for name in _DTYPES if name in columns}
    if "jaxpur_version" in attributes:
        # A change of decimal mark may have reached the version too.
        attributes["jaxpur_version"] = attributes["jaxpur_version"].replace(",", ".")
    sizes = _sizes(attributes.pop("dimensions"), len(columns["channel"]))
    axes = {name: _axis(name, columns.pop(name), sizes) for name in AXES if name in columns}
    if missing := [name for name in sizes if name not in axes]:
        raise ValueError(f"it has no column {missing[0]}")
    weights = {name: columns.pop(name) for name in list(columns) if name not in VARIABLES}

    def dataset_with(labels: dict[str, str]) -> "xarray.Dataset":
        values = dict(columns)
        if labels:
            values["weights"] = np.stack([weights[key] for key in labels], axis=-1)
        return assemble(
            axes,
            list(labels.values()),
            {name: values[name] for name in VARIABLES if name in values},
            attributes,
        )

    dataset = dataset_with({key: sheet.header[places[key]].removeprefix(_WEIGHT) for key in weights})
    if "checksum" in attributes:
        if attributes["checksum"] == checksum(dataset):
            return dataset
    elif (sheet.separator, sheet.header) == (",", _header(dataset)):
        return dataset  # As `jaxpur sweep` prints it.
    else:
        warnings.warn(
            "this sweep was saved again without a checksum column, so its values cannot be checked",
            stacklevel=2,
        )
    # The protocols' names may have lost their letter case or their order.
    names = protocol_labels(attributes["protocols"].split(), attributes["rounds"]) if weights else []
    labels = {column_key(_WEIGHT + name): name for name in names}
    if unmatched := sorted(set(weights) ^ set(labels)):
        raise ValueError(f"its columns and its protocols disagree on the {unmatched[0].replace('_', ' ')}")
    return dataset_with(labels)


def _header(dataset: "xarray.Dataset") -> list[str]:
    labels = dataset["protocol"].values.tolist() if "weights" in dataset else []
    return [
        *(name for name in (*AXES, *VARIABLES) if name in dataset.variables and name != "weights"),
        *(_WEIGHT + label for label in labels),
        "dimensions",
        *(name for name in _ATTRIBUTES if name in dataset.attrs),
    ]


def _places(header: list[str], passed_over: tuple[str, ...]) -> dict[str, int]:
    """Where the sweep's own columns are, by their keys."""
    known = {*AXES, *VARIABLES, *_DTYPES} - {"weights", *passed_over}
    places: dict[str, int] = {}
    for place, key in enumerate(map(column_key, header)):
        own = key in known or key.startswith(column_key(_WEIGHT) + "_")
        if own and places.setdefault(key, place) != place:
            raise ValueError(f"it has two columns named {header[place].strip():.60}")
    return places


def _constant(name: str, column: np.ndarray) -> Any:
    if not len(column):
        raise ValueError("it has no rows below its header")
    if (column != column[0]).any():
        raise ValueError(f"its rows disagree on {name}")
    return column[:1].tolist()[0]


def _sizes(dimensions: str, rows: int) -> dict[str, int]:
    if not re.fullmatch(r"(\w+:\d+( |$))*", dimensions):
        raise ValueError(f"its dimensions, {dimensions!r:.60}, are not names and sizes")
    sizes = {name: int(size) for name, size in (word.split(":") for word in dimensions.split())}
    if rows != math.prod(sizes.values()):
        raise ValueError(f"it has {rows} rows, and its dimensions column gives {math.prod(sizes.values())}")
    return sizes


def _spread(name: str, axis: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    """The value of an axis at every point."""
    own_shape = [size if other == name else 1 for other, size in sizes.items()]
    return np.broadcast_to(axis.reshape(own_shape), tuple(sizes.values()))


def _axis(name: str, column: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    grid = column.reshape(tuple(sizes.values()))
    axis = np.array(grid[tuple(slice(None) if other == name else 0 for other in sizes)])
    if axis.dtype.kind == "f":
        # Only memories can last for ever, or be endless in number.
        numbers = ~np.isnan(column) if name in ("t1", "t2", "memories") else np.isfinite(column)
        if not numbers.all():
            raise ValueError(f"row {np.argmin(numbers) + 1} of its {name} column has no number")
    if (astray := grid != _spread(name, axis, sizes)).any():
        raise ValueError(
            f"its {name} column leaves the order of a grid at row {np.argmax(astray) + 1}; "
            "were its rows sorted or edited?"
        )
    return axis.astype(dtype_of(name))

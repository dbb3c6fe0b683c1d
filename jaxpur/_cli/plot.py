"""`jaxpur plot`: a picture of a stored sweep."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxpur._cli.ranges import parse_names, parse_values
from jaxpur._core.display import number
from jaxpur._sweep.storage import load

if TYPE_CHECKING:
    import xarray

KINDS = ("rates", "yields", "gain", "throughput", "hull", "consumption", "production")
_FORMATS = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="a .nc or .csv file from jaxpur sweep")
    parser.add_argument(
        "--kind",
        choices=KINDS,
        help="what to draw (default: yields over pools or deadlines, else throughput, rates or hull)",
    )
    parser.add_argument(
        "--select",
        metavar="NAME=VALUES",
        action="append",
        default=[],
        help="keep these values of a dimension, such as link-fidelity=0.7,0.8; may be repeated",
    )
    parser.add_argument("--apart", action="store_true", help="give each target a panel of its own")
    parser.add_argument(
        "--out", metavar="PICTURE", type=Path, help="a .png, .pdf or .svg file (default: FILE ending in .png)"
    )


def run(args: argparse.Namespace) -> None:
    # Matplotlib loads only for this command.
    from jaxpur._plot.panels import panels, usual_kind

    if args.out is not None and args.out.suffix.lower() not in _FORMATS:
        raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}; got {str(args.out)!r}")
    data = load(args.file)
    for selection in args.select:
        data = _select(data, selection)
    figure = panels(data, args.kind or usual_kind(data), args.apart)
    out = (args.out or args.file.with_suffix(".png")).expanduser()
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=150)
    print(out)


def _select(data: "xarray.Dataset", selection: str) -> "xarray.Dataset":
    name, equals, text = selection.partition("=")
    given = name.strip().replace("-", "_")
    name = given.replace("target_error", "target")
    inputs = [str(other) for other in data.coords if other != "protocol"]
    if not equals or name not in inputs:
        raise ValueError(f"--select needs NAME=VALUES with one of {', '.join(inputs)}; got {selection!r:.60}")
    have = data[name].values.ravel()
    if have.dtype.kind == "U":
        wanted = np.atleast_1d(parse_names("--select", [text.replace("-", "_")]))
    else:
        wanted = np.atleast_1d(parse_values("--select", given, [text]))
    indices = [_index(name, have, value) for value in wanted]
    return data.isel({name: indices}, missing_dims="ignore")


def _index(name: str, have: np.ndarray, value: str | float) -> int:
    """Where `value` is. A stored number that prints as `value` does will do."""
    if isinstance(value, str):
        found, nearest = np.flatnonzero(have == value), ", ".join(have)
        if found.size:
            return int(found[0])
    else:
        index = int(have.argmax() if value == np.inf else np.abs(have - value).argmin())
        if number(value) == number(have[index]):
            return index
        nearest = f"{have[index]} as the nearest"
    raise ValueError(f"the sweep has no {name} {value}; it has {nearest}")

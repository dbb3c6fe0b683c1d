"""Arrays are matched by position. Warn where their pandas or xarray labels ask for another match."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any


def warn_of_clashing_labels(function: str, arguments: Iterable[Any]) -> None:
    labelled = [axes for axes in map(_axes, arguments) if axes]
    for first, second in itertools.combinations(labelled, 2):
        # Broadcasting lines axes up from the last.
        for (name, labels), (other_name, others) in zip(first[::-1], second[::-1], strict=False):
            if min(len(labels), len(others)) < 2:
                continue
            if None not in (name, other_name) and name != other_name:
                clash = f"the dimension {name!r} is paired with {other_name!r}"
            elif not labels.equals(others) and set(labels) == set(others):
                clash = "two arguments have the same labels in different orders"
            else:
                continue
            warnings.warn(
                f"{function} matches arrays by position, so {clash}; align them first, or pass their .values",
                stacklevel=3,
            )
            return


def last_axis_labels(value: Any) -> tuple[Any, ...]:
    return tuple(axes[-1][1]) if (axes := _axes(value)) else ()


def _axes(value: Any) -> list[tuple[Any, Any]]:
    """The name and the labels of each axis. Neither library is imported, since that is slow."""
    library = type(value).__module__.partition(".")[0]
    if library == "xarray" and hasattr(value, "get_index"):
        return [(name, value.get_index(name)) for name in value.dims]
    return [(None, labels) for labels in getattr(value, "axes", ())] if library == "pandas" else []

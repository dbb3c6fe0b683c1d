"""Results that raised ArithmeticError. The marks are in the data, so every chunk and file carries them."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxpur._sweep.grid import AXES, VARIABLES
from jaxpur._sweep.results import dtype_of

if TYPE_CHECKING:
    import xarray


def mark(name: str) -> float:
    """As under `jit`, where a call cannot raise an error either."""
    return {"<f8": np.nan, "<i8": -1, "bool": False}[dtype_of(name)]


def is_marked(variable: "xarray.DataArray") -> "xarray.DataArray":
    return variable.isnull() if variable.dtype.kind == "f" else variable < 0


def warn_of_failed_points(dataset: "xarray.Dataset") -> None:
    names = [name for name in VARIABLES if name in dataset]
    # The NaNs of a dataset that its user masked are no failures. Masking turns flags and counts to floats.
    if any(dataset[name].dtype.kind != np.dtype(dtype_of(name)).kind for name in names):
        return
    marks = {name: is_marked(dataset[name]) for name in names}
    marks = {name: at.any(set(at.dims) & {"protocol"}) for name, at in marks.items() if at.any()}
    if not marks:
        return
    first, *others = marks.values()
    failed = sum(others, first.astype(int)) > 0
    point = failed[np.unravel_index(np.argmax(failed.values), failed.shape)]
    where = ", ".join(f"{name} {point[name].item()}" for name in AXES if name in point.coords)
    warnings.warn(
        f"{int(failed.sum())} of the sweep's {failed.size} points could not be computed accurately in "
        f"{', '.join(marks)}. Those results are NaN, or -1 for a count. The first is at {where}",
        stacklevel=2,
    )

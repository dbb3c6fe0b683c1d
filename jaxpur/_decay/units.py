"""The check of an argument that is a time."""

import numpy as np

from jaxpur._core.checks import Range
from jaxpur._core.quantities import in_unit
from jaxpur._runtime.arrays import Array, ArrayLike


class TimeRange(Range):
    """The seconds that a time may take. It may be given as a quantity or a timedelta, or a list of them."""

    def check(self, name: str, value: ArrayLike) -> Array:
        return super().check(name, in_unit(name, value, "s"))


TIME = TimeRange(0, np.inf)
FINITE_TIME = TimeRange(0, np.inf, open_high=True)

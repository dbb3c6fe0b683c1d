"""The common shape of a batch."""

import numpy as np

from jaxpur._runtime.memory import check_fits

# Any batch element takes at least a link and a working copy of it.
_LEAST_BYTES_EACH = 64


def broadcast_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The common batch shape, unless the shapes clash or the batch cannot fit in memory."""
    try:
        common = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these batch shapes do not broadcast together: {listed}") from None
    check_fits("a batch", common, _LEAST_BYTES_EACH)
    return common

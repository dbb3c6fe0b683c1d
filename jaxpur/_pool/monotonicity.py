"""A search takes more outputs, or a smaller pool, to be worse. Below a fidelity of 1/2 that can fail.

A pool that runs out leaves pairs of fidelity 1/2, which are better than the outputs of such a protocol.
"""

import warnings
from typing import Any

import numpy as np

from jaxpur._core.checks import at_index, first_index
from jaxpur._plans.plan import Plan
from jaxpur._runtime.arrays import Array, is_traced
from jaxpur._runtime.shapes import broadcast_shape


def check_threshold_pool(plan: Plan, outputs: Array) -> None:
    """If the mean is below 1/2, there is no least pool to search for."""
    if not is_traced(plan, outputs):
        fidelity, target = np.asarray(plan.fidelity), np.asarray(plan.target)
        broadcast_shape(plan=plan.shape, outputs=outputs.shape)
        if np.any(perverse := (fidelity > 0) & (fidelity < 0.5) & (target > 0.5) & (outputs > 0)):
            raise ValueError(
                f"the plan{at_index(first_index(perverse))} has a mean fidelity below 1/2, so running out of "
                "pairs brings it nearer to its target and there is no threshold pool"
            )


def warn_if_unsure(unsure: Any) -> None:
    """A plan with only some protocols below 1/2 is searched all the same. `Law.gains_by_failing` marks it."""
    if not is_traced(unsure) and np.any(unsure := np.asarray(unsure)):
        warnings.warn(
            f"the plan{at_index(first_index(unsure))} uses a protocol with a fidelity below 1/2, which "
            "running out of pairs improves: its count passes the criterion, but may not be the best that "
            "does",
            stacklevel=4,
        )

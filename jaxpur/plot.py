"""Pictures of plans and sweeps. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from jaxpur._plot.plans import consumption, hull, production
from jaxpur._plot.sweeps import gain, rates, yields
from jaxpur._plot.throughput import throughput

__all__ = ["consumption", "gain", "hull", "production", "rates", "throughput", "yields"]

"""How much memory the host has left, and what to tell the user when a device has none."""

import contextlib
import math
from collections.abc import Iterator

import jax

from jaxpur._runtime.cgroups import spare_memory

WAYS_OUT = (
    "Ask for less at a time, free the arrays that you hold on the device, "
    "or run on the host with JAX_PLATFORMS=cpu"
)

# How a lack of memory reads under another status. A result that depends on a failed one quotes the first
# error, and cuFFT says only that it has no plan.
_LACK_OF_MEMORY = ("out of memory", "failed to create cufft batched plan with scratch allocator")


def available_memory() -> float:
    """In bytes, within the limits of the process and of its container or cluster job."""
    import psutil

    limits = [psutil.virtual_memory().available]
    process = psutil.Process()
    if hasattr(process, "rlimit") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - process.memory_info().vms)
    limits.append(spare_memory(process.memory_info().rss))
    return max(0, min(limits))


@contextlib.contextmanager
def explain_out_of_memory(work: str) -> Iterator[None]:
    """Turn XLA's error into a MemoryError. Devices run asynchronously, so wait for the results inside."""
    try:
        yield
    # Some of JAX's dispatch paths raise XLA's status as a ValueError.
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        text = str(error)
        from_xla = isinstance(error, jax.errors.JaxRuntimeError) or text.startswith("INTERNAL: ")
        quoted = from_xla and any(sign in text.lower() for sign in _LACK_OF_MEMORY)
        if not (quoted or text.startswith("RESOURCE_EXHAUSTED")):
            raise
        raise MemoryError(
            f"the device ran out of memory in {work} ({text.splitlines()[0]}). {WAYS_OUT}"
        ) from error


def check_fits(what: str, shape: tuple[int, ...], bytes_each: float) -> None:
    """Refuse a result that cannot fit in memory, before any of it is made."""
    needed = math.prod(shape) * bytes_each
    if needed > 2**26 and needed > (available := available_memory()):
        raise ValueError(
            f"{what} of shape {shape} needs about {needed / 1e9:,.1f} GB of memory and "
            f"{available / 1e9:,.1f} GB is available; ask for less at a time"
        )

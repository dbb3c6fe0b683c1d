"""Steps that all the processes of a `jax.distributed` job take together.

Collectives have time limits: Gloo's are 30 s to connect and 30 minutes to finish. So processes wait for each
other at JAX's coordinator, which ends the job only if one dies, and enter a collective when all are there.
"""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

# An error reaches the other processes as the first of these kinds that it is, or else as the last.
_ERRORS = (ValueError, TypeError, OSError, ArithmeticError, MemoryError, RuntimeError)
# Ctrl-C is noticed only between two waits.
_WAIT_MILLISECONDS = 5000
_A_YEAR_IN_MINUTES = 365 * 24 * 60
_exchanges = itertools.count()


def allow_late_processes() -> None:
    """JAX's first use waits for every process to list its devices, by default for two minutes."""
    if not jax.distributed.is_initialized():
        return
    # Without this private name, the limits stay as they are.
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src.xla_bridge import backends_are_initialized

        for scope in () if backends_are_initialized() else ("local", "global"):
            if (limit := f"jax_cpu_get_{scope}_topology_timeout_minutes") in jax.config.values:
                jax.config.update(limit, _A_YEAR_IN_MINUTES)


def _coordinator() -> tuple[Any, int]:
    """The client of JAX's coordinator, and this process's number. No public name waits without limit."""
    try:
        from jax._src.distributed import global_state

        client, own = global_state.client, global_state.process_id
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"this sweep cannot find the coordinator of JAX {jax.__version__} ({error}); "
            "run it in one process, or install an earlier JAX"
        ) from error
    if client is None:
        raise RuntimeError("a sweep over several processes needs jax.distributed.initialize() first")
    return client, own


def exchange(value: Any) -> list[Any]:
    """Each process's small JSON `value`, however long the others take to give theirs."""
    if jax.process_count() == 1:
        return [value]
    (client, own), turn = _coordinator(), next(_exchanges)
    client.key_value_set(f"jaxpur/{turn}/{own}", json.dumps([jax.process_index(), value]))
    given = dict(
        json.loads(_wait_for(client, f"jaxpur/{turn}/{node}")) for node in range(jax.process_count())
    )
    if turn:
        # All have come this far, so all have read the turn before.
        client.key_value_delete(f"jaxpur/{turn - 1}/{own}")
    return [given[process] for process in sorted(given)]


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Ends when the block has ended in every process. If it fails in one it fails in all."""
    try:
        yield
    except Exception as error:
        exchange([next((i for i, kind in enumerate(_ERRORS) if isinstance(error, kind)), -1), str(error)])
        raise
    for process, failure in enumerate(exchange(None)):
        if failure:
            raise _ERRORS[failure[0]](f"in process {process}: {failure[1]}")


def allgather(step: Callable[[], bytes | None]) -> list[bytes]:
    """What `step` returns in each process."""
    with failing_together():
        result = step() or b""
    lengths = exchange(len(result))
    if len(lengths) == 1 or not any(lengths):
        return [result] * len(lengths)
    from jax.experimental.multihost_utils import process_allgather

    # Each new length compiles, so keep to powers of two.
    padded = result.ljust(2 ** max(lengths).bit_length(), b"\0")
    rows = process_allgather(np.frombuffer(padded, np.uint8))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def _wait_for(client: Any, key: str) -> str:
    while True:
        try:
            return str(client.blocking_key_value_get(key, _WAIT_MILLISECONDS))
        except jax.errors.JaxRuntimeError as error:
            if not str(error).startswith("DEADLINE_EXCEEDED"):
                raise

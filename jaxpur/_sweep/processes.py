"""Steps that all the processes of a `jax.distributed` job take together."""

from collections.abc import Callable

import jax
import numpy as np

# A step's first byte: 0 for a result, or else the place here, from 1, of the error that it raised.
_ERRORS = (ValueError, OSError, ArithmeticError, MemoryError, RuntimeError)


def together(step: Callable[[], bytes | None]) -> list[bytes]:
    """What `step` returns in each process. If it fails in one it fails in all, so none is left waiting."""
    if jax.process_count() == 1:
        return [step() or b""]
    try:
        result = step() or b""
    except Exception as error:
        code = next((i for i, kind in enumerate(_ERRORS, 1) if isinstance(error, kind)), len(_ERRORS))
        _gather(bytes([code]) + str(error).encode(errors="replace"))
        raise
    messages = _gather(b"\0" + result)
    for process, message in enumerate(messages):
        if message[0]:
            raise _ERRORS[message[0] - 1](f"in process {process}: {message[1:].decode()}")
    return [message[1:] for message in messages]


def _gather(message: bytes) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    lengths = process_allgather(np.array(len(message)))
    # Each new length compiles, so keep to powers of two.
    padded = message.ljust(2 ** int(lengths.max()).bit_length(), b"\0")
    rows = process_allgather(np.frombuffer(padded, np.uint8))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]

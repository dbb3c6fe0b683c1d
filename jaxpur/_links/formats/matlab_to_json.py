"""A program that turns the MAT-file on its standard input into JSON, leaving out large variables."""

import io
import json
import sys
from typing import Any

import numpy as np
import psutil

_MOST_ENTRIES = 64
_SPARE_BYTES = 2**29
_MOST_SECONDS = 5


def main() -> None:
    data = sys.stdin.buffer.read()
    is_hdf5 = data[512:516] == b"\x89HDF"
    json.dump(_read_hdf5(data) if is_hdf5 else _read_classic(data), sys.stdout)


def _limit_resources() -> None:
    """A small damaged file can ask for any amount of memory or time. Call this after the imports."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        for kind, most in (
            (psutil.RLIMIT_AS, process.memory_info().vms + _SPARE_BYTES),
            (psutil.RLIMIT_CPU, int(sum(process.cpu_times()[:2])) + _MOST_SECONDS),
            (psutil.RLIMIT_CORE, 0),
        ):
            soft, hard = process.rlimit(kind)
            process.rlimit(kind, (most if soft < 0 else min(soft, most), hard))


def _read_classic(data: bytes) -> Any:
    from scipy.io import loadmat

    _limit_resources()
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    return _plain({name: value for name, value in variables.items() if not name.startswith("__")})


def _read_hdf5(data: bytes) -> Any:
    import h5py

    def read(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            # Other kinds of link and storage can point into other files.
            names = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
            return {name: read(node[name]) for name in names if not name.startswith("#")}
        if node.size > _MOST_ENTRIES or node.external or node.is_virtual:
            return None
        # MATLAB stores columns first.
        array = np.asarray(node[()]).T.squeeze()
        if node.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, array.flat))
        if h5py.check_ref_dtype(array.dtype):
            return [read(node.file[reference]) for reference in array.flat]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    _limit_resources()
    with h5py.File(io.BytesIO(data)) as file:
        return _plain(read(file))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(member) for name, member in value.items()}
    if hasattr(value, "toarray"):
        return _plain(value.toarray()) if value.shape == (4, 4) else None
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist()) if value.size <= _MOST_ENTRIES else None
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value] if len(value) <= _MOST_ENTRIES else None
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, str):
        return value[:200]
    return value if isinstance(value, float | int) else None


if __name__ == "__main__":
    main()

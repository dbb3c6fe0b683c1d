"""A finished sweep as a netCDF or CSV file."""

import io
import os
import zlib
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxpur._sweep.csv_table import read_csv, write_csv
from jaxpur._sweep.failed_points import warn_of_failed_points
from jaxpur._sweep.results import FORMAT_VERSIONS, checksum, dtype_of
from jaxpur._sweep.spreadsheet import decoded

if TYPE_CHECKING:
    import xarray

_FORMATS = {".nc": "netCDF", ".csv": "CSV"}
_TRAILER_START = b"jaxpur"
_TRAILER_LENGTH = len(_TRAILER_START) + 8
_CHANGED = "its contents have changed since it was written"
_ROUNDED = (
    f"{_CHANGED}: its numbers look rounded to 15 digits or fewer, as spreadsheets save them; "
    "load the original, or read this copy unchecked with pandas"
)


def load(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """A stored sweep, read into memory as the `xarray.Dataset` that `sweep` returned.

    A file that is damaged, or whose values have changed, raises `ValueError`.

    Args:
        path: A netCDF (`.nc`) or CSV (`.csv`) file. A spreadsheet may have saved the latter again with other
            separators, encoding or letter case, provided that it kept every digit.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rates.csv")
    ...     data = jp.sweep("dephasing", link_fidelity=[0.7, 0.8], out=path)
    ...     jp.load(path).identical(data)
    True
    """
    dataset = read(as_path("path", path))
    warn_of_failed_points(dataset)
    return dataset


def read(path: Path) -> "xarray.Dataset":
    kind = format_of(path)
    if not path.exists() and chunk_folder(path).is_dir():
        raise FileNotFoundError(f"{path} is not finished; run the same sweep again to resume it")
    with open(path, "rb") as file:
        try:
            dataset = _read_csv(file) if kind == "CSV" else _read_netcdf(file)
            version = int(dataset.attrs["format_version"])
            if version in FORMAT_VERSIONS:
                _verify(dataset)
        # The readers raise all manner of errors on a damaged file.
        except Exception as error:
            if isinstance(error, MemoryError | ImportError | Warning):
                raise
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            cause = " ".join(cause.split())[:240]
            raise ValueError(f"{path} is damaged or is not a {kind} file of a sweep ({cause})") from error
    if version not in FORMAT_VERSIONS:
        raise ValueError(
            f"{path} has format version {version}, and this jaxpur reads versions up to {FORMAT_VERSIONS[-1]}"
        )
    return dataset


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name, such as 'sweep.nc'; got {type(path).__name__}")
    return Path(os.path.expanduser(path))


def chunk_folder(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def format_of(path: Path) -> str:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"the name of a sweep's file must end in .nc or .csv, got {str(path)!r}")
    return _FORMATS[path.suffix.lower()]


def write(dataset: "xarray.Dataset", file: IO[bytes], kind: str) -> None:
    checked = dataset.assign_attrs(checksum=checksum(dataset))
    (write_csv if kind == "CSV" else _write_netcdf)(checked, file)


def _verify(dataset: "xarray.Dataset") -> None:
    # The checksum is left out of the loaded dataset, so a selection that the user saves carries none.
    stored = dataset.attrs.pop("checksum", None)
    if stored is not None and stored != checksum(dataset):
        raise ValueError(_ROUNDED if _looks_rounded(dataset) else _CHANGED)


def _looks_rounded(dataset: "xarray.Dataset") -> bool:
    """Most computed fractions need 16 or 17 digits, and spreadsheets keep 15 at most."""
    results = [variable.values for variable in dataset.values() if variable.dtype.kind == "f"]
    fractions = [value for array in results for value in array[(array > 0) & (array < 1)][:100].tolist()]
    return bool(fractions) and all(float(f"{value:.15g}") == value for value in fractions)


def _read_csv(file: IO[bytes]) -> "xarray.Dataset":
    with decoded(file) as text:
        return read_csv(text)


def _write_netcdf(dataset: "xarray.Dataset", file: IO[bytes]) -> None:
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in dataset.variables}
    if "weights" in dataset:
        encoding["weights"] |= {"zlib": True, "complevel": 1, "shuffle": False}
    # HDF5 does not recover from a failed write, so it writes to memory and the disk gets plain bytes.
    memory = io.BytesIO()
    dataset.to_netcdf(memory, engine="h5netcdf", encoding=encoding)  # type: ignore[call-overload]
    # The chunks are deleted next, so do not take the libraries' word that the file holds the sweep.
    if checksum(_read_netcdf(io.BytesIO(memory.getvalue()))) != dataset.attrs["checksum"]:
        raise ValueError("the netCDF data do not read back as they were written")
    file.write(memory.getbuffer())
    file.write(_trailer(memory.getbuffer()))


def _trailer(contents: memoryview) -> bytes:
    """What follows the end of the HDF5 data. HDF5 can loop for ever on damage, so this is checked first."""
    return b"%s%08x" % (_TRAILER_START, zlib.crc32(contents))


def _check_trailer(whole: bytes) -> None:
    """A file that another program has saved has no trailer."""
    contents, trailer = memoryview(whole)[:-_TRAILER_LENGTH], whole[-_TRAILER_LENGTH:]
    if trailer.startswith(_TRAILER_START) and trailer != _trailer(contents):
        raise ValueError(_CHANGED)


def _read_netcdf(file: IO[bytes]) -> "xarray.Dataset":
    import h5py
    import xarray

    _check_trailer(whole := file.read())
    # Where h5netcdf fails to open the root group, it prints a traceback of its own as well.
    if whole.startswith(b"\x89HDF"):
        with h5py.File(file) as root:
            list(root.attrs)
    file.seek(0)
    dataset = xarray.load_dataset(file, engine="h5netcdf").drop_encoding()  # type: ignore[arg-type]
    for name, value in dataset.attrs.items():
        dataset.attrs[name] = value.item() if isinstance(value, np.generic) else value
    text = [name for name in dataset.coords if dtype_of(str(name)) == "str"]
    return dataset.assign_coords({name: dataset[name].astype(str) for name in text})

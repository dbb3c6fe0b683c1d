"""Open a binary file as a tree, without its large arrays. This runs as a program, apart from jaxpur."""

import contextlib
import csv
import io
import json
import re
import sys
import zipfile
from typing import Any, cast

import numpy as np

# These stand in a tree for what was not loaded.
OBJECT = "pickled or MATLAB objects, which are never loaded"
TOO_LARGE = "more than a state"
UNREADABLE = "numbers that cannot be read"
COUNTS = f"{TOO_LARGE}, in large numbers"
UNREAD = (OBJECT, TOO_LARGE, UNREADABLE)
# Empty rows and columns of a sheet are kept up to here, so that messages give the right line.
_LAST_EMPTY = 100


def too_large(items: list) -> str:
    """What stands for a long list."""
    numbers = list(map(float, re.findall(r"(?<![\w.])\d+\.?\d*(?:e[+-]\d+)?", str(items[:200]))))
    return COUNTS if sum(n > 16 for n in numbers) > max(7, sum(0 < n < 1 for n in numbers)) else TOO_LARGE


def _npy(file: Any) -> Any:
    return OBJECT if b"'|O'" in (data := file.read())[:99] else np.load(io.BytesIO(data), allow_pickle=False)


def _npz(file: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(file)
    return {name.removesuffix(".npy"): _npy(archive.open(name)) for name in archive.namelist()}


def _matlab(file: io.BytesIO) -> Any:
    from scipy.io import loadmat, matlab

    found = loadmat(file, simplify_cells=True)
    # SciPy calls every object, such as a string array, "None". Its own name is inside.
    for name, part in matlab.varmats_from_mat(file) if "None" in found else ():
        if name == "None":
            found[loadmat(part)[name][0][0].decode()] = OBJECT
    return {key: found[key] for key in found if key[0] != "_" and key != "None"}


def _hdf5(file: io.BytesIO) -> Any:
    import h5py

    columns_first = re.search(rb"^MATLAB|^.{0,20}Julia|OCTAVE_NEW_FORMAT", file.getvalue())

    def read(node: Any) -> Any:
        notes = {key: node.attrs[key] for key in node.attrs if not key.startswith(("MATLAB", "H5"))}
        if isinstance(node, h5py.Group):
            # Other kinds of link and storage can point into other files.
            links = {key: type(node.get(key, getlink=True)) for key in node if key[0] != "#"}
            found = {key: read(node[key]) for key in links if links[key] is h5py.HardLink}
            found |= {key: OBJECT for key in links if links[key] is h5py.ExternalLink}
            return _sparse(node) if "MATLAB_sparse" in node.attrs else notes | found
        if "MATLAB_object_decode" in node.attrs or node.external or node.is_virtual:
            return OBJECT
        if (node.size or 0) > 1000:
            return TOO_LARGE
        array: Any = np.transpose(node[()]) if columns_first else np.asarray(node[()])
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            array = np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        if h5py.check_ref_dtype(array.dtype):
            return [read(node.file[reference]) for reference in array.flat]
        return {"": array.squeeze(), **notes} if notes else array.squeeze()

    return read(h5py.File(file))


def _sparse(node: Any) -> Any:
    from scipy.sparse import csc_array

    data, rows, starts = (np.ravel(node.get(key, [])) for key in ("data", "ir", "jc"))
    data = data["real"] + 1j * data["imag"] if data.dtype.names else data
    return csc_array((data, rows, starts), (node.attrs["MATLAB_sparse"], len(starts) - 1))


def _netcdf(file: io.BytesIO) -> Any:
    import xarray

    is_classic = file.getvalue().startswith(b"CDF")  # This kind has no groups.
    options: Any = {"engine": "scipy" if is_classic else "h5netcdf", "decode_times": False}
    groups = {"": xarray.open_dataset(file, **options)} if is_classic else xarray.open_groups(file, **options)
    return {
        path.strip("/"): group.attrs
        | {key: {"": v.values, "axes": str(v.dims), **v.attrs} for key, v in group.variables.items()}
        for path, group in groups.items()
    }


def _xlsx(file: io.BytesIO) -> dict[str, str]:
    from openpyxl import load_workbook

    def filled(sheet: Any) -> dict[tuple[int, int], Any]:
        sheet.reset_dimensions()  # Those count the cells that have only a format.
        return {(c.row, c.column): c.value for row in sheet.rows for c in row if c.value is not None}

    sheets, books = {}, (load_workbook(file, read_only=True, data_only=only) for only in (True, False))
    for values, formulas in zip(*books, strict=True):
        # A formula that was never worked out must not pass for an empty cell.
        cells = dict.fromkeys(filled(formulas), "#FORMULA!") | filled(values)
        used = [{place[axis] for place in cells} for axis in (0, 1)]
        rows, columns = (sorted({*each, *range(1, min(max(each, default=0), _LAST_EMPTY))}) for each in used)
        table = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
        table.writerows([cells.get((row, column)) for column in columns] for row in rows)
        sheets[values.title] = text.getvalue()
    return sheets


def _plain(value: Any) -> Any:
    if hasattr(value, "toarray"):
        return value.toarray() if value.shape == (4, 4) else TOO_LARGE
    if type(value).__name__ == "MatlabOpaque":
        return OBJECT
    if isinstance(value, np.ndarray | np.generic):
        fields = {key: cast(Any, value)[key] for key in value.dtype.names or ()}
        return fields or value.tolist() if 0 < value.size <= 64 else too_large(value.flat[:200].tolist())
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_json(kind: str, data: bytes) -> str:
    readers = {"npy": _npy, "npz": _npz, "MAT": _matlab, "HDF5": _hdf5, "netCDF": _netcdf, "xlsx": _xlsx}
    return json.dumps(readers[kind](io.BytesIO(data)), default=_plain)


if __name__ == "__main__":
    # A small damaged file can ask for any amount of memory.
    with contextlib.suppress(ImportError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    print(as_json(sys.argv[1], sys.stdin.buffer.read()))

"""Read a link from a file, whose kind is told from its content."""

import codecs
import os
import warnings

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import SUM_TOLERANCE, check_flag
from jaxpur._links.density import MOST_TRACE_ERROR, measured_link
from jaxpur._links.formats.containers import json_tree, matlab_tree, npy_tree, npz_tree
from jaxpur._links.formats.layouts import Content, Weights
from jaxpur._links.formats.text import read_text
from jaxpur._links.formats.variables import read_tree
from jaxpur._links.link import BELL_NAMES, BELL_STATES, Link, bell_diagonal

MAX_FILE_BYTES = 10_000_000
# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@public
def read_link(path: str | os.PathLike[str], align: bool = True) -> Link:
    """The link in a file that holds one 4×4 density matrix, or Bell weights with their names.

    The file may be `.npy`, `.npz`, `.mat`, JSON, CSV, or text such as a NumPy, MATLAB or Julia printout,
    of up to 10 MB. A matrix is repaired and aligned as in `from_density_matrix`. Named weights are kept
    as they are named. A file that can be read in two ways, or in none, is a `ValueError` that says why.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "link.csv")
    ...     _ = path.write_text("phi_plus,0.8\\nphi_minus,0.1\\npsi_plus,0.06\\npsi_minus,0.04")
    ...     jp.read_link(path)
    Link(phi_plus=0.8, psi_minus=0.04, psi_plus=0.06, phi_minus=0.1)
    """
    align = check_flag("align", align)
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be the name of a file; got {type(path).__name__}")
    path = os.path.expanduser(os.fsdecode(path))
    name = path if path.isprintable() else repr(path)
    try:
        content = _content(_read_bytes(path), os.path.splitext(path)[1].lower())
        if isinstance(content, dict):
            _check_weights(content)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if not isinstance(content, dict):
        return measured_link(f"the matrix in {name}", content, align)
    if min(content.values()) < 0:
        weights = np.diag([content.get(bell, 0.0) for bell in BELL_NAMES]).astype(complex)
        return measured_link(f"the state in {name}", BELL_STATES @ weights @ BELL_STATES.T, align=False)
    total = sum(content.values())
    if abs(total - 1) > SUM_TOLERANCE:
        warnings.warn(f"the Bell weights in {name} sum to {total:.7g}, and were scaled to 1", stacklevel=3)
    return bell_diagonal(**{bell: weight / total for bell, weight in content.items()})


def _read_bytes(path: str) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"the file is larger than {MAX_FILE_BYTES / 1e6:g} MB; save the state alone")
    return data


def _content(data: bytes, extension: str) -> Content:
    if data.startswith(b"\x93NUMPY"):
        return read_tree(npy_tree(data))
    if data.startswith(b"PK\x03\x04"):
        return read_tree(npz_tree(data))
    if data.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise ValueError("this is a pickle, which could run code and is never loaded; use numpy.save")
    text = _decode(data)
    if "\0" in text:
        if data.startswith(b"MATLAB") or extension == ".mat":
            return read_tree(matlab_tree(data))
        raise ValueError("this binary file is not .npy, .npz or .mat; save the state as one of those or CSV")
    if not text.strip():
        raise ValueError("the file is empty")
    tree = json_tree(text)
    return read_text(text) if tree is None else read_tree(tree)


def _decode(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    # UTF-16 without a mark shows as a zero in every other byte.
    for encoding, high, low in (("utf-16-le", data[1::2], data[::2]), ("utf-16-be", data[::2], data[1::2])):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so the choice touches only titles and dashes.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _check_weights(weights: Weights) -> None:
    total = sum(weights.values())
    missing = [name for name in BELL_NAMES if name not in weights]
    if missing and not abs(total - 1) <= SUM_TOLERANCE:
        raise ValueError(f"found no weight for {', '.join(missing)}, and the others sum to {total:.6g}")
    if not abs(total - 1) <= MOST_TRACE_ERROR:
        raise ValueError(
            f"the Bell weights sum to {total:.6g}, and must be within {MOST_TRACE_ERROR:.0%} of 1; "
            "if they are counts or percentages, divide them by their sum"
        )

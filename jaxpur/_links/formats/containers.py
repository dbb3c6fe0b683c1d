"""Open JSON, NumPy and MATLAB files as trees of dictionaries, lists and arrays."""

import io
import json
import math
import os
import re
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpur._links.formats.layouts import PICKLED, TOO_MUCH

# Larger arrays cannot be one state, and are never unpacked.
_MOST_ARRAY_BYTES = 65_536
_MOST_ARRAYS = 1000
_MATLAB_SECONDS = 60
# Comment lines, code fences and trailing commas, which people leave in JSON.
_NOT_JSON = re.compile(r"^[ \t]*+(?://|```).*|,(?=\s*+[\]}])", re.MULTILINE)


def json_tree(text: str) -> Any:
    """The value of a JSON object or array, or None for any other text."""
    text = _NOT_JSON.sub("", text)
    if not re.match(r"\s*+[\[{]", text):
        return None
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        # Printouts start with a bracket too, and are read as text. Keys mark the real thing.
        if re.match(r'[\s\[]*+\{\s*+"', text):
            raise ValueError(f"the JSON is damaged or cut short: {error}") from None
        return None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if members.setdefault(key, value) is not value and members[key] != value:
            raise ValueError(f"the JSON gives {key[:40]!r} twice")
    return members


def npy_tree(data: bytes) -> Any:
    shape, dtype = _npy_header(data)
    if dtype.hasobject:
        raise ValueError("the array holds pickled objects, which are never loaded; save plain numbers")
    if not 0 < math.prod(shape) * dtype.itemsize <= _MOST_ARRAY_BYTES:
        raise ValueError(f"the array has shape {shape}, and a density matrix has shape (4, 4)")
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, TypeError, OverflowError):
        raise ValueError("the NumPy array is damaged or cut short") from None
    return {name: array[name].tolist() for name in dtype.names} if dtype.names else array.tolist()


def _npy_header(data: bytes) -> tuple[tuple[int, ...], np.dtype]:
    file, formats = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            first = formats.read_magic(file) == (1, 0)
            shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
                file
            )
    except Exception:  # NumPy lets through whatever its parser meets.
        raise ValueError("the header of the NumPy array is damaged") from None
    return shape, dtype


def npz_tree(data: bytes) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            arrays = {}
            for member in members[: _MOST_ARRAYS + 1]:
                # Other methods of compression unpack without a bound.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise zipfile.BadZipFile
                with archive.open(member) as file:
                    arrays[member.filename.removesuffix(".npy")] = file.read(2 * _MOST_ARRAY_BYTES)
            whole = len(archive.infolist()) == len(members)
    except Exception:  # Damage surfaces as any of a dozen errors.
        raise ValueError("the archive is damaged or cut short") from None
    if not members or not whole:
        raise ValueError("this is a spreadsheet or an archive other than .npz; save the state as CSV")
    if len(members) > _MOST_ARRAYS:
        raise ValueError(TOO_MUCH)
    return {name: _npz_member(array) for name, array in arrays.items()}


def _npz_member(data: bytes) -> Any:
    shape, dtype = _npy_header(data)
    if dtype.hasobject or not 0 < math.prod(shape) <= 64:
        return PICKLED if dtype.hasobject else None
    return npy_tree(data)


def matlab_tree(data: bytes) -> Any:
    """The small variables of a MAT-file. Damage can crash the compiled readers, so they run apart."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab_to_json.py"))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    try:
        result = subprocess.run(
            command, input=data, capture_output=True, env=environment, timeout=_MATLAB_SECONDS, check=True
        )
    except subprocess.SubprocessError:
        raise ValueError(
            "the MAT-file is damaged, too large when unpacked, or not in a format from -v4 to -v7.3"
        ) from None
    return json_tree(result.stdout.decode())

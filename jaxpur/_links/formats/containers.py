"""Tell the kind of a file from its content, and open it. Tags and class names in it stay text."""

import base64
import contextlib
import inspect
import itertools
import json
import os
import re
import subprocess
import sys
import zlib
from typing import Any

from .binary import OBJECT, TOO_LARGE, UNREADABLE, as_json
from .entries import number_in
from .labels import split_part
from .lines import MOST_CHARACTERS
from .matrices import NUMBERS, TOO_MUCH, Variables, of_kind
from .state import first_with_state
from .text import read_text
from .tree import read_tree

_KINDS = {
    "npy": rb"\x93NUMPY",
    "xlsx": rb"PK\x03\x04.*xl/workbook",
    "npz": rb"PK\x03\x04.*\.npy",
    "netCDF": rb"CDF[\1\2]|\x89HDF.*_N(CProp|etcdf4)",
    "HDF5": rb"(.{512}){0,8}\x89HDF",
    "MAT": rb"MATLAB.*\0|..\0\0..\0\0..\0\0[\0\1]\0\0\0",
}
_MOST_DECODED_BYTES = 10**7


def read_variables(data: bytes, text: str, is_yaml: bool) -> Variables:
    kind = next((kind for kind in _KINDS if re.match(_KINDS[kind], data, re.DOTALL)), None)
    if kind:
        return (_sheets if kind == "xlsx" else read_tree)(_binary(kind, data))
    if len(re.findall("[\0-\b]", text)) > len(text) / 20:
        raise ValueError("this binary file is not NumPy, MATLAB, HDF5, netCDF or .xlsx; save it as CSV")
    return _read_text(re.sub("\r\n?", "\n", text.replace("\0", "")), is_yaml)


def _sheets(sheets: dict[str, str]) -> Variables:
    found: Variables = {}
    for name, text in sheets.items():
        sheet = read_text(text) if len(text) < MOST_CHARACTERS else {"matrix": TOO_LARGE}
        # The sheets Re and Im pair up, whatever titles stand over their matrices.
        if split_part(name)[1] and len(titles := list(of_kind(sheet, NUMBERS))) == 1:
            sheet = {re.sub(rf"^{re.escape(titles[0])}(?=$|\.)", "matrix", key): sheet[key] for key in sheet}
        found |= {f"{name}.{key}": value for key, value in sheet.items()}
    # Beside a sheet with a matrix, one that cannot be read is only a doubt, unless it holds a part.
    faults = of_kind(found, ValueError) if of_kind(found, NUMBERS) else {}
    return found | {key: f"{UNREADABLE}: {fault}" for key, fault in faults.items() if not split_part(key)[1]}


def _binary(kind: str, data: bytes) -> Any:
    """Damage can crash the compiled readers, so they run in a child process."""
    command = [sys.executable, "-P", inspect.getfile(as_json), kind]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        if kind == "npy":
            return json.loads(as_json(kind, data))
        child = subprocess.run(command, input=data, capture_output=True, env=env, timeout=60)
        return json.loads(child.stdout)
    except Exception:  # NumPy lets through whatever its parser meets.
        raise ValueError(f"the {kind}-file is damaged, cut short, or claims too large a shape") from None


def _read_text(text: str, is_yaml: bool) -> Variables:
    # People leave comment lines, code fences and trailing commas in JSON.
    bare = re.sub(r"(?m)^[ \t]*+(?://|```).*|,(?=\s*+[\]}])", "", text)
    try:
        return _with_comments(json.loads(bare, object_pairs_hook=_object, parse_int=float), text, r"^\s*//")
    except (json.JSONDecodeError, RecursionError) as error:
        # Printouts start with a bracket too. Keys mark the real thing.
        if re.match(r'[\s\[]*+\{\s*+"', bare) and not is_yaml:
            raise ValueError(f"the JSON is damaged or cut short: {error}") from None
        # What is left could be read as a printout, but without the keys and labels that were lost.
        if bare.count("}") > bare.count("{") and re.search(r'["\[]', bare) and not is_yaml:
            raise ValueError(
                "a brace is never opened, so the start of the JSON seems to be missing"
            ) from None
    readings = [lambda: read_text(text), lambda: _yaml(text)]
    is_yaml |= bool(re.search(r"(?m):\n *- |^- [-\[]", text))
    return first_with_state(readings[::-1] if is_yaml else readings[: 1 + (":" in text and len(text) < 1e5)])


def _yaml(text: str) -> Variables:
    import yaml

    def plain(node: Any) -> Any:
        if next(visits) > 1e5:  # Aliases can multiply a file's size.
            raise ValueError(TOO_MUCH)
        if "numpy" in node.tag:
            return OBJECT
        if node.id == "mapping":
            return _object([(str(plain(key)), plain(value)) for key, value in node.value])
        return list(map(plain, node.value)) if node.id == "sequence" else node.value

    visits = itertools.count()
    try:
        documents = list(map(plain, yaml.compose_all(re.sub(r"(?m)^```.*|[\x7f-\x9f]", "", text))))
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"the YAML is damaged: {' '.join(str(error).split())}") from None
    return _with_comments(documents[0] if len(documents) == 1 else documents, text, r"(?<!\S)#")


def _with_comments(tree: Any, text: str, mark: str) -> Variables:
    comments = enumerate((re.search(f"{mark}(.*)", line) for line in text.split("\n")), 1)
    return read_tree({"": tree} | {f"line {number}": match[1] for number, match in comments if match})


def _object(pairs: list[tuple[str, Any]]) -> Any:
    """A mapping, or the complex number or the Qiskit value that it encodes."""
    members = dict(pairs)
    if twice := [key for key, value in pairs if value is not members[key] and value != members[key]]:
        raise ValueError(f"{twice[0]!r} is given twice")
    if len(pairs) <= 3 and not of_kind(members, list | dict):
        parts: Any = {split_part(key): number_in(str(value)) for key, value in pairs}
        with contextlib.suppress(KeyError, TypeError):
            return parts["", "real"] + (1j * parts["", "imag"] if len(pairs) > 1 else 0)
    # Qiskit's own decoders would import whatever class a file names.
    value = members.get("__value__", members)
    encoded = value.get("encoded") if isinstance(value, dict) else value
    if members.get("__type__") in ("ndarray", "b64encoded") and isinstance(encoded, str):
        return _decoded_array(encoded, is_array=members["__type__"] == "ndarray")
    return members if "__class__" in members else value


def _decoded_array(encoded: str, is_array: bool) -> Any:
    """A `.npy` file in base64, compressed or not. Qiskit stores other things in this way too."""
    try:
        data = base64.b64decode(encoded)
        if data.startswith(b"x"):  # The mark of zlib, which checks its data only at their end.
            stream = zlib.decompressobj()
            data = stream.decompress(data, _MOST_DECODED_BYTES)
            if not stream.eof:
                return TOO_LARGE if len(data) == _MOST_DECODED_BYTES else UNREADABLE
    except (ValueError, zlib.error):
        return UNREADABLE
    return _binary("npy", data) if data[1:6] == b"NUMPY" else UNREADABLE if is_array else None

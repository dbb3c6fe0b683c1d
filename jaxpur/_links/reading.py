"""Read a link from a file, whose kind is told from its content."""

import os
import re
import warnings

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import SUM_TOLERANCE, check_flag
from jaxpur._links.density import MOST_TRACE_ERROR, measured_link
from jaxpur._links.formats.containers import read_variables
from jaxpur._links.formats.state import find_state
from jaxpur._links.link import BELL_NAMES, BELL_STATES, Link, bell_diagonal, matrix_hint

MAX_FILE_BYTES = 10_000_000
FileName = str | os.PathLike[str]


@public
def read_link(
    path: FileName, align: bool = True, *, name: str | None = None, imag: FileName | None = None
) -> Link:
    """The link in a file that holds one 4×4 density matrix, or named Bell weights or means of Paulis.

    A matrix is repaired as in `from_density_matrix`. Named weights are kept as they are named. Whatever is
    not understood and could change the state gives a `ValueError` or a warning that names it.

    Args:
        path: A NumPy, MATLAB, HDF5, netCDF, `.xlsx`, JSON, YAML or CSV file, or a printout, of up to 10 MB.
            The link has the batch shape `()`.
        align: As for `from_density_matrix`.
        name: Which state to take, if the file has several.
        imag: A second file, with the imaginary part.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "link.csv")
    ...     _ = path.write_text("phi_plus,0.8\\nphi_minus,0.1\\npsi_plus,0.06\\npsi_minus,0.04")
    ...     jp.read_link(path)
    Link(phi_plus=0.8, psi_minus=0.04, psi_plus=0.06, phi_minus=0.1)
    """
    align = check_flag("align", align)
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string; got {type(name).__name__}")
    file, variables = _read("path", path)
    try:
        state, doubts = find_state(variables, name, None if imag is None else _read("imag", imag)[1])
        if isinstance(state, dict):
            state = _checked_weights(state)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for doubt in doubts:
        warnings.warn(f"{file}: {doubt}", stacklevel=3)
    if not isinstance(state, dict):
        return measured_link(f"the matrix in {file}", state, align)
    if min(state.values()) < 0:
        weights = np.diag([state.get(bell, 0.0) for bell in BELL_NAMES]).astype(complex)
        return measured_link(f"the state in {file}", BELL_STATES @ weights @ BELL_STATES.T, align=False)
    total = sum(state.values())
    if abs(total - 1) > SUM_TOLERANCE:
        warnings.warn(f"the Bell weights in {file} sum to {total:.7g}, and were scaled to 1", stacklevel=3)
    return bell_diagonal(**{bell: weight / total for bell, weight in state.items()})


def _read(argument: str, path: FileName) -> tuple[str, dict]:
    """What to call a file in messages, and its variables."""
    if not isinstance(path, str | bytes | os.PathLike):
        hint = matrix_hint(path) and f" ({matrix_hint(path)})"
        raise TypeError(f"{argument} must be the name of a file; got {type(path).__name__}{hint}")
    path = os.path.expanduser(os.fsdecode(path))
    shown = path if path.isprintable() else repr(path)
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    try:
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"the file is larger than {MAX_FILE_BYTES / 1e6:g} MB; save the state alone")
        if re.match(rb"\x80[\2-\5]", data):
            raise ValueError("this is a pickle, which could run code and is never loaded; use numpy.save")
        if not (text := _decode(data)).strip():
            raise ValueError("the file is empty")
        variables = read_variables(data, text, path.lower().endswith((".yaml", ".yml")))
    except ValueError as error:
        raise ValueError(f"{shown}: {error}") from None
    # Often only the file's name says that it holds half a state.
    half = re.search(r"(?i)(rho|dm)[_ -]?re(al)?\b|(?<![a-z])re(al)?[_ -]?(rho|part)", os.path.basename(path))
    return shown, variables | ({"the file's name": half[0]} if half else {})


def _decode(data: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        start = data[:1000].decode(encoding, errors="replace")
        # Without a mark, only the right one of these gives mostly ASCII.
        if start[:1] == "\ufeff" or len(re.findall("[\t-~]", start)) > 0.7 * len(start):
            return data.decode(encoding, errors="replace").lstrip("\ufeff")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so the choice touches only titles and dashes.
        return data.decode("cp1252", errors="replace").removeprefix("ï»¿")


def _checked_weights(weights: dict[str, complex]) -> dict[str, float]:
    if not all(abs(weight.imag) < 1e-9 for weight in weights.values()):
        raise ValueError("Bell weights must be real numbers")
    total = sum(weights.values()).real
    missing = [name for name in BELL_NAMES if name not in weights]
    if missing and not abs(total - 1) <= SUM_TOLERANCE:
        raise ValueError(f"found no weight for {', '.join(missing)}, and the others sum to {total:.6g}")
    if not abs(total - 1) <= MOST_TRACE_ERROR:
        raise ValueError(
            f"the Bell weights sum to {total:.6g}, and must be within {MOST_TRACE_ERROR:.0%} of 1; "
            "if they are counts or percentages, divide them by their sum"
        )
    return {name: weight.real for name, weight in weights.items()}

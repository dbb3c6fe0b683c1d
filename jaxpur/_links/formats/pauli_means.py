"""The state that expectation values of II, IX, ..., ZZ give by linear inversion: ρ = Σ ⟨P⟩ P / 4."""

import itertools
import re
from typing import Any

import numpy as np

from ..density import MOST_TRACE_ERROR
from .labels import PRODUCT_NAMES
from .matrices import Variables, of_kind

PAULI_LABEL = re.compile(r"(?i)[<⟨]?(?<![^\W_])([IXYZ])(?: ?[⊗*] ?)?([IXYZ])(?![^\W_])[>⟩]?")
_PAULIS = {"I": np.eye(2), "X": np.eye(2)[::-1], "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
PAULI_NAMES = tuple(map("".join, itertools.product(_PAULIS, repeat=2)))
# Ends the name of such a state.
INVERTED = "by inversion"
# Correcting for readout errors can push a mean a little beyond 1.
_LARGEST_MEAN = 1.2


def pauli_name(match: re.Match[str]) -> str:
    return (match[1] + match[2]).upper()


def pauli_labels(value: Any) -> list[str]:
    """The names in a list of all 16 labels, or of the 15 without II. Anything else gives none."""
    labels = value if isinstance(value, list) and len(value) in (15, 16) else []
    names = [pauli_name(match) for label in labels if (match := PAULI_LABEL.fullmatch(str(label).strip()))]
    return names if len(set(names)) == len(labels) and {"II", *names} == set(PAULI_NAMES) else []


def inverted(name: str, means: dict[str, complex]) -> Variables:
    """The matrix with its basis, or nothing if these are not all the means of a state."""
    means = {"II": 1} | means
    are_means = all(abs(mean) <= _LARGEST_MEAN and abs(mean.imag) < 1e-9 for mean in means.values())
    if len(means) < 16 or not are_means or abs(means["II"] - 1) > MOST_TRACE_ERROR:
        return {}
    matrix = sum(mean * np.kron(_PAULIS[label[0]], _PAULIS[label[1]]) for label, mean in means.items())
    name = f"{name.strip('.')} {INVERTED}".strip()
    return {name: np.asarray(matrix / 4, complex), f"{name}.basis": PRODUCT_NAMES}


def refuse_broken_means(variables: Variables) -> None:
    """Name the cause where a file without a state is full of Pauli labels."""
    text = " ".join([*variables, *of_kind(variables, str).values()])
    if len(named := set(map(pauli_name, PAULI_LABEL.finditer(text)))) >= 9:
        missing = [name for name in PAULI_NAMES[1:] if name not in named]
        raise ValueError(
            "these seem to be means of Paulis, and a state needs one number from -1 to 1 for each of "
            f"IX to ZZ{'; found no ' * bool(missing)}{', '.join(missing)}"
        )

"""Whatever was not read, and could change a matrix's meaning, is refused or warned of."""

import re

from .labels import SAYS_LABELS, Labels, basis, unknown_labels, words
from .matrices import Variables, is_real, of_kind

_REAL = r"(?<!is )\breal\b(?! (data|device|time|valued|matrix|density))|\bre( rho| ρ| part| hh|$)|realteil"
_IMAGINARY = r"^(\W*(rho\W?)?|.*\bre(al)?\W+)im(ag|aginary)?( part|\W?rho)?\W*$"
_MAGNITUDE = r"\b(abs|absolute|magnitudes?|modulus)\b"
_PROCESS = r"process matrix|\b(chi|χ)\b(?!\W*(\d|sq))|\bptm\b|pauli transfer|super ?op"
_BELL_BASIS = r"(\bin (the )?|[(_])bell.basis|^\W*bell.basis\W*$|\bbasis\W{1,4}bell\b"
_USUAL = r"comput|standard|gates|measurement|order to|hh hv vh|00 01 10|\b(h ?v|z) basis|basis (h ?v|z)$"
_REARRANGED = r"transpos|conjugate|endian|csc|coo$|\bcol(umn)? (major|row)|\bim(ag\w*)?\b.*([x×*] ?10|1e)"
# When words in a name or a note matter, the words, and what they mean.
_REFUSALS = (
    ("unnamed", _PROCESS, "speaks of a process matrix, which is not a state"),
    ("real", _IMAGINARY, "announces two parts, but the file has only one"),
    ("polar", _MAGNITUDE, "speaks of magnitudes and phases; save real and imaginary parts"),
    ("unlabelled", _BELL_BASIS, "speaks of the Bell basis; label the matrix with its states"),
    ("unlabelled", f"{SAYS_LABELS}: pickled", "cannot be read safely; save labels as plain strings"),
)
_WARNINGS = (
    ("real", _REAL, "speaks of a real part, and the imaginary part is missing; use imag= (--imag)"),
    ("real", _MAGNITUDE, "speaks of magnitudes, and the phases are missing"),
    ("unlabelled", rf"\A(?!.*({_USUAL})).*\b(basis|order|labels)\b", "speaks of a basis that was not read"),
    ("always", f": pickled|{_REARRANGED}", "was not read, and may change what the entries mean"),
)


def doubts(variables: Variables, path: str, labels: list[Labels]) -> list[str]:
    """The warnings about the matrix at `path`."""
    notes = {key: "" for key in variables if key == path or re.search("(?i)(basis|order)$", key)}
    notes |= of_kind(variables, str)
    texts = {key: f"{words(f'{key} {note}')}\n{key}: {note}\n{note}".lower() for key, note in notes.items()}
    has_phases = re.search(r"(?s)\A(?!.*\breal).*(phase|angle|\barg)", "".join(texts.values()))
    facts = {
        "always": True,
        "real": is_real(variables[path]),
        "polar": variables[path].size == 32 and has_phases,
        "unnamed": not re.search("(?i)rho|ρ|density|state", path),
        "unlabelled": not any(map(basis, labels)),
    }
    unknown = {each for each in labels if each and basis(each) is None and facts["unlabelled"]}
    found = [unknown_labels(each, facts["unnamed"]) for each in unknown]
    for rule in _REFUSALS + _WARNINGS:
        fact, pattern, meaning = rule
        if keys := [key for key in texts if facts[fact] and re.search(pattern, texts[key], re.M)]:
            found.append(f"{f'{keys[0]}: {notes[keys[0]]}'.strip(': ')[:70]!r} {meaning}")
            if rule in _REFUSALS:
                raise ValueError(found[-1])
    return found


def refuse_counts(text: str) -> None:
    """Name the cause where a file without a state holds mostly large whole numbers."""
    numbers = set(map(float, re.findall(r"(?<!line )\b\d+\.?\d*", text)))
    least = 1 if re.search("(?i)count|coinc", text) else 7
    if sum(n > 16 and n % 1 == 0 for n in numbers) > max(least, sum(n % 1 > 0 for n in numbers)):
        raise ValueError("these seem to be tomography counts; a state must be reconstructed from them first")

"""Whatever was not read, and could change a matrix's meaning, is refused or warned of."""

import re

import numpy as np

from .binary import COUNTS, OBJECT, TOO_LARGE, UNREADABLE
from .labels import SAYS_LABELS, Labels, basis, mentions_basis, unknown_labels, words
from .matrices import Variables, is_real, of_kind

_OTHER_REAL = "data|device|time|valued|matrix|state|world|noise|experiment|hardware|source|link"
_REAL = (
    rf"(?<!is )\breal\b(?![ -]({_OTHER_REAL}))|\bre( rho| ρ| part| hh|$|\.| ?[(\[{{])|\br\(ρ|rho r$"
    r"|realteil|\br[eé]elle|\breale\b|[实実]部|\bimag(inary)?\b"
)
_IMAGINARY = r"^(\W*(rho\W?)?|.*\bre(al)?\W+)im(ag|aginary)?( part|\W?rho)?\W*$"
_MAGNITUDE = r"\b(abs|absolute|magnitudes?|modulus)\b(?! (err|unc|of [^rρt]))|\|(rho|ρ)\||^\W*amplitudes?$"
_PHASES = r"(?s)\A(?!.*\b(real|im)\b).*(phase|angle|\barg|theta)"
_PROCESS = r"(process( matrix| tomog|$)|(chi|χ)(\W*$|\W*matrix|_| exp)|ptm\b|qpt\b|pauli transfer|super ?op)"
_OPERATOR = r"choi(\W*$| matrix)|^\W*(kraus|hamiltonian|mueller|confusion)"
# A code page without Greek leaves Bell labels as "F+,F-,?+,?-".
_BELL_BASIS = r"(\bin (the )?|[(_])bell.basis|^\W*bell.basis\W*$|\bbasis\W{1,4}bell\b|\?[+-]\W+\?[+-]"
_USUAL = (
    r"comput|standard|gates|measurement|count|hh hv vh|00 01 10|\b(h ?v|z) basis|basis (h ?v|z|none)$"
    r"|order (to|of mag|0 1$|\d$)|(first|second|higher|th) order"
)
_BASIS = rf"\A(?!.*({_USUAL})).*\b(basis|order(ed|ing)?|labels|(rows|columns) (are|and)|\d( [hv]){{4}}$)\b"
_REARRANGED = r"transpos|conjug|endian|csc|coo$|\bcol(umn)? (major|row)|\bim(ag\w*)?\b.*([x×*] ?10|1e|scale)"
_PICKLED, _TOO_LARGE, _UNREADABLE = (f": {note.lower()}" for note in (OBJECT, TOO_LARGE, UNREADABLE))
# Each rule has a condition from `_conditions`, the words to look for in names and notes, and their meaning.
_REFUSALS = (
    ("unnamed", rf"^\W*{_PROCESS}", "speaks of a process matrix, which is not a state"),
    ("halved", f"{_REAL}|{_IMAGINARY}", "announces a matrix in two parts, but the file has only one"),
    ("polar", rf"{_MAGNITUDE}|amplitude\W+phase|\br\W+theta", "speaks of magnitudes; save Re and Im"),
    ("unlabelled", _BELL_BASIS, "speaks of the Bell basis; label the matrix with its states"),
    ("unlabelled", SAYS_LABELS + _PICKLED, "cannot be read safely; save labels as plain strings"),
)
_WARNINGS = (
    ("real", _REAL, "speaks of a real part, and the imaginary part is missing; give it as imag= (--imag)"),
    ("real", _MAGNITUDE, "speaks of magnitudes, and the phases are missing"),
    ("unnamed", rf"\b{_PROCESS}|{_OPERATOR}", "speaks of a process or an operator, which is not a state"),
    ("unlabelled", _BASIS, "speaks of a basis that was not read; the order was taken as 00, 01, 10, 11"),
    ("unchosen", rf"^[^:]*(rho|ρ).*{_TOO_LARGE}|^(?!.*count).*{_UNREADABLE}", "may hold other states"),
    ("always", f"{_PICKLED}|{_REARRANGED}", "was not read, and may change what the entries mean"),
)


def doubts(variables: Variables, path: str, labels: list[Labels], chosen: bool) -> list[str]:
    """The warnings about the matrix at `path`, which the user may have `chosen` by name."""
    notes = _notes(variables, path, labels)
    # A rule sees three lines: the bare words, the name with its note, and the note.
    texts = {key: f"{words(f'{key} {note}')}\n{key}: {note}\n{note}".lower() for key, note in notes.items()}
    holds = _conditions(variables[path], path, labels, chosen, "\n".join(texts.values()))
    unknown = {each for each in labels if each and basis(each) is None and holds["unlabelled"]}
    found = [unknown_labels(each, holds["unnamed"]) for each in unknown]
    for rule in _REFUSALS + _WARNINGS:
        condition, pattern, meaning = rule
        about_basis = pattern is _BASIS
        if not holds[condition] or (about_basis and unknown):
            continue
        for key, text in texts.items():
            if re.search(pattern, text, re.M) or (about_basis and mentions_basis(notes[key])):
                place = key if key.startswith("line ") else repr(key)
                found.append(f"{place} {meaning}" + f" ({notes[key][:70]!r})" * bool(notes[key]))
                if rule in _REFUSALS:
                    raise ValueError(found[-1])
                break
    return found


def _notes(variables: Variables, path: str, labels: list[Labels]) -> dict[str, str]:
    """As text, all that was not used in reading the matrix at `path` with these labels."""
    others = {key: " ".join(each) for key, each in of_kind(variables, tuple).items() if each not in labels}
    notes = of_kind(variables, str) | others | {path: ""}
    for key, array in of_kind(variables, np.ndarray).items():
        if re.search(r"(?i)(basis|order|ordering|labels|scale)($|[.\[])", key):
            notes[key] = " ".join(f"{number:g}" for number in array.real.flat)
        elif array.shape[1:3] == (4, 4) and array.size > 32:
            notes[key] = TOO_LARGE
    ends = " ".join(re.findall(r"(?m)(?<![\w.])[^\s\d.]{2,4}$", "\n".join(notes.values())))
    return notes | ({"labels at the ends of lines": ends} if mentions_basis(ends) else {})


def _conditions(
    table: np.ndarray, path: str, labels: list[Labels], chosen: bool, text: str
) -> dict[str, bool]:
    return {
        "always": True,
        "real": is_real(table),
        "halved": is_real(table) and bool(re.search(_IMAGINARY, text, re.M)),
        "polar": table.size == 32 and bool(re.search(_PHASES, text)),
        "unnamed": bool(re.search(r"(?i)process\b|^(?!.*(rho|ρ|density|state))", path)),
        "unchosen": not chosen and path != "rho",
        "unlabelled": not any(map(basis, labels)),
    }


def refuse_counts(variables: Variables) -> None:
    """Name the cause where a file without a state holds mostly large numbers."""
    text = " ".join([*variables, *of_kind(variables, str).values()])
    # The digits after a decimal comma, and those of a fraction, are no counts.
    text = re.sub(r"(?<![\d,.])0,(?=\d)", "0.", text)
    numbers = set(map(float, re.findall(r"(?<!line )(?<![\w./])\d++\.?+\d*+(?!/|\*I/)", text)))
    numbers.update(*(array.real.flat for array in of_kind(variables, np.ndarray).values()))
    least = 1 if re.search(r"(?i)count|coinc|\bHH\b|\.00\b", text) else 7
    too_large = [key for key, note in of_kind(variables, str).items() if note.startswith(TOO_LARGE)]
    unread = any(re.search("(?i)count|coinc", key) or variables[key] == COUNTS for key in too_large)
    if unread or sum(n > 16 for n in numbers) > max(least, sum(0 < n < 1 for n in numbers)):
        raise ValueError("these seem to be tomography counts; a state must be reconstructed from them first")

"""Whatever was not read, and could change a matrix's meaning, is refused or warned of."""

import re

from jaxpur._links.formats.labels import SAYS_LABELS, Labels, basis, state_names, words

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


def doubts(notes: dict[str, str], labels: list[Labels], facts: dict[str, object]) -> list[str]:
    """The warnings about a matrix, given the facts about it that the rules above name."""
    texts = {
        f"{key}: {note}".strip(": ")[:70]: f"{words(f'{key} {note}')}\n{key}: {note}\n{note}".lower()
        for key, note in notes.items()
    }
    has_phases = re.search(r"(?s)\A(?!.*\breal).*(phase|angle|\barg)", "".join(texts.values()))
    facts |= {
        "always": True,
        "unlabelled": not any(map(basis, labels)),
        "polar": facts["in parts"] and has_phases,
    }
    found = []
    for rule in _REFUSALS + _WARNINGS:
        fact, pattern, meaning = rule
        for where in [where for where in texts if facts[fact] and re.search(pattern, texts[where], re.M)][:1]:
            if rule in _REFUSALS:
                raise ValueError(f"{where!r} {meaning}")
            found.append(f"{where!r} {meaning}")
    unknown = {each for each in labels if facts["unlabelled"] and basis(each) is None}
    return found + [unknown_labels(each, facts["unnamed"]) for each in unknown]


def unknown_labels(labels: Labels, may_be_process: object = True) -> str:
    """The warning about labels, unless they show that the matrix would be misread."""
    if may_be_process and set("xyz") <= {label[-1:].lower() for label in labels}:
        raise ValueError(f"{labels} label a process matrix, which is not a state")
    # A code page without Greek leaves "F+,F-,?+,?-".
    if len(set(state_names(" ".join(labels)))) == 3 or re.fullmatch(r"([^+-][+-]){4}", "".join(labels)):
        raise ValueError(f"the labels {labels} name only some states of a basis")
    return f"the labels {labels} are not understood, and were taken for 00, 01, 10, 11"

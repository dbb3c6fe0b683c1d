"""Bell weights that stand beside or below their names in a text."""

import re
from collections.abc import Iterator

from jaxpur._links.formats.entries import Cell, cells, number_in
from jaxpur._links.formats.labels import BELL_LABEL, bell_name
from jaxpur._links.formats.layouts import Weights
from jaxpur._links.formats.lines import Line
from jaxpur._links.link import BELL_NAMES

_FILLER = re.compile(r"weight|population|probability|fidelity|state|is|->|→|≈|~|\*+|_\w+", re.IGNORECASE)


def weight_readings(lines: list[Line]) -> list[Weights]:
    """The named weights, once for each column of numbers, since one may be an uncertainty or a count."""
    found: dict[str, list[complex]] = {}
    for line, name, values in _named_numbers(lines):
        if found.setdefault(name, values) != values:
            raise ValueError(f"line {line.number} gives {name} a second, different value")
    columns = zip(*found.values(), strict=False)
    return [as_weights(dict(zip(found, column, strict=True))) for column in columns]


def as_weights(values: dict[str, complex]) -> Weights:
    for name, value in values.items():
        if not (abs(value.imag) < 1e-9 and abs(value.real) < 1e100):
            raise ValueError(f"the weight of {name} must be a finite real number, got {value:.6g}")
    return {name: value.real for name, value in values.items()}


def _named_numbers(lines: list[Line]) -> Iterator[tuple[Line, str, list[complex]]]:
    header: Line | None = None
    for line in lines:
        found = _cells(line.text)
        names = [cell.text for cell in found if cell.text in BELL_NAMES]
        numbers = [cell.value for cell in found if cell.value is not None]
        if not names:
            if header and numbers and not line.comment:
                yield from ((line, name, [value]) for name, value in _below(header, line))
        elif (len(names) > 1 or len(found) == 1) and not numbers:
            header = line
        elif not line.comment:
            header = None
            yield from ((line, name, values) for name, values in _beside(line, found))


def _cells(text: str) -> list[Cell]:
    text = BELL_LABEL.sub(lambda match: f"\t{bell_name(match)}\t", text)
    return [cell for cell in cells(text) if not _FILLER.fullmatch(cell.text)]


def _beside(line: Line, found: list[Cell]) -> list[tuple[str, list[complex]]]:
    """The numbers next to each name on one line."""
    kinds = "".join("N" if c.text in BELL_NAMES else "w" if c.value is None else "v" for c in found)
    names = [cell.text for cell in found if cell.text in BELL_NAMES]
    if run := re.search("N{2,}(v+)", kinds):
        if len(run[1]) != len(names):
            raise ValueError(f"line {line.number} has {len(names)} Bell states and {len(run[1])} weights")
        spans = [(i, i + 1) for i in range(*run.span(1))]
    elif re.fullmatch("(?:vw?N)+", kinds) or re.fullmatch("vNw+", kinds):
        spans = [match.span() for match in re.finditer("v", kinds)]
    else:
        spans = [match.span(1) for match in re.finditer("N(v*)", kinds)]
    values = [[cell.value for cell in found[slice(*span)] if cell.value is not None] for span in spans]
    return [(name, numbers) for name, numbers in zip(names, values, strict=True) if numbers]


def _below(header: Line, line: Line) -> list[tuple[str, complex]]:
    """The number under each name of a header, which may have other columns."""
    for separator in ("\t", ";", ",", "|"):
        titles, fields = (text.strip("|").split(separator) for text in (header.text, line.text))
        labels = [list(BELL_LABEL.finditer(title)) for title in titles]
        if len(titles) == len(fields) > 1 and all(len(matches) <= 1 for matches in labels):
            pairs = [(bell_name(m[0]), number_in(text)) for m, text in zip(labels, fields, strict=True) if m]
            # A second column for one state is its uncertainty.
            return [(name, value) for name, value in dict(reversed(pairs)).items() if value is not None]
    titles = [cell.text for cell in _cells(header.text) if cell.text not in ("#", "%")]
    found = _cells(line.text)
    names = [title for title in titles if title in BELL_NAMES]
    if len(found) == len(names):
        titles = names
    elif len(found) == len(titles) + 1:
        found = found[1:]  # An index with no title.
    if len(found) != len(titles) or any(cell.value is None for cell in found[-len(names) :]):
        return []
    return [
        (title, cell.value)
        for title, cell in zip(titles, found, strict=True)
        if title in BELL_NAMES and cell.value is not None
    ]

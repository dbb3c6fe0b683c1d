"""Bell weights that stand beside or below their names in a text."""

import re
from collections.abc import Iterator

from jaxpur._links.formats.entries import Cell, cells
from jaxpur._links.formats.labels import BELL_LABEL, bell_name
from jaxpur._links.formats.lines import Line
from jaxpur._links.link import BELL_NAMES

_FILLER = re.compile(r"(?i)weight|population|probability|fidelity|state|is|->|→|≈|~|\*+|_\w+|[#%]")


def weight_columns(lines: list[Line]) -> list[dict[str, complex | None]]:
    """The named weights, once for each column of numbers, since one may be an uncertainty or a count."""
    found: dict[str, list[complex | None]] = {}
    for line, name, numbers in _named_numbers(lines):
        values = [cell.value for cell in numbers]
        if values and None not in values and found.setdefault(name, values) != values:
            raise ValueError(f"line {line.number} gives {name} a second, different value")
    columns = [dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=False)]
    # A lone weight is a remark, unless it is a plain 1.
    return columns if len(found) > 1 or list(found.values()) == [[1]] else []


def _named_numbers(lines: list[Line]) -> Iterator[tuple[Line, str, list[Cell]]]:
    header: list[str] = []
    for line in lines:
        text = BELL_LABEL.sub(lambda match: f"\t{bell_name(match)}\t", line.text)
        found = [cell for cell in cells(text) if not _FILLER.fullmatch(cell.text)]
        kinds = "".join("N" if c.text in BELL_NAMES else "w" if c.value is None else "v" for c in found)
        names = [cell.text for cell in found if cell.text in BELL_NAMES]
        if "v" not in kinds and (len(names) > 1 or kinds == "N"):
            header = [cell.text for cell in found]
        elif names and not line.comment:
            header = []
            yield from (
                (line, name, found[slice(*span)])
                for name, span in zip(names, _beside(line, kinds), strict=False)
            )
        elif not line.comment:
            names = [title for title in header if title in BELL_NAMES]
            titles = names if len(found) == len(names) else header
            # A row may start with an index. A second column for one state is its uncertainty.
            below = dict(zip(titles[::-1], found[::-1], strict=False))
            yield from ((line, name, [below[name]]) for name in names if len(found) - len(titles) in (0, 1))


def _beside(line: Line, kinds: str) -> list[tuple[int, int]]:
    """Where each name's numbers are, on a line of names N, values v and other words w."""
    if run := re.search("N{2,}(v+)", kinds):
        return [(i, i + 1) for i in range(*run.span(1)) if len(run[1]) == kinds.count("N")]
    is_record = kinds.count("N") == 1 and "Nv" not in kinds and len(re.findall("[,;\t]", line.text)) > 1
    pattern = "(v+)" if is_record or re.fullmatch("(?:vw?N)+|vNw+", kinds) else "N(v*)"
    return [match.span(1) for match in re.finditer(pattern, kinds)]

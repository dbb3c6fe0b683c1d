"""Bell weights that stand beside or below their names in a text."""

import re

from ..link import BELL_NAMES
from .entries import cells
from .labels import BELL_LABEL, bell_name
from .lines import Line

_FILLER = re.compile(r"(?i)weight|population|probability|fidelity|state|is|->|[→≈~#%]|\*+|_\w+")


def weight_columns(lines: list[Line]) -> list[dict]:
    """The named weights, once for each column of numbers, since one may be an uncertainty or a count."""
    weights: dict[str, list] = {}
    header: list[str] = []
    for number, text, comment in lines:
        text = BELL_LABEL.sub(lambda match: f"\t{bell_name(match)}\t", text)
        found = [cell for cell in cells(text) if not _FILLER.fullmatch(cell.text)]
        kinds = "".join("N" if c.text in BELL_NAMES else "w" if c.value is None else "v" for c in found)
        if "v" not in kinds and (kinds.count("N") > 1 or kinds == "N"):
            header = [cell.text for cell in found]
        elif not comment:
            header = [] if "N" in kinds else header
            names = [cell.text for cell in found if cell.text in BELL_NAMES]
            if (run := re.fullmatch("(N{2,})(v+)", kinds)) and len(run[1]) != len(run[2]):
                raise ValueError(f"line {number} has {len(run[1])} Bell states and {len(run[2])} weights")
            for name, (start, end) in _below(header, kinds) or zip(names, _beside(kinds), strict=False):
                values = [cell.value for cell in found[start:end]]
                if values and weights.setdefault(name, values) != values:
                    raise ValueError(f"line {number} gives {name} a second, different value")
    columns = [dict(zip(weights, each, strict=True)) for each in zip(*weights.values(), strict=False)]
    # A lone weight is a remark, unless it is a plain 1 and no other state is named.
    named = {
        bell_name(match) for line in lines if not line.comment for match in BELL_LABEL.finditer(line.text)
    }
    return columns if len(weights) > 1 or (list(weights.values()) == [[1]] and len(named) == 1) else []


def _beside(kinds: str) -> list[tuple[int, int]]:
    """Where each name's numbers are, on a line of names N, values v and other words w."""
    if run := re.search("N{2,}(v+)", kinds):
        return [(i, i + 1) for i in range(*run.span(1)) if len(run[1]) == kinds.count("N")]
    pattern = "(v+)" if re.fullmatch("(vw?N)+|w*vNw*", kinds) else "N(v*)"
    return [match.span(1) for match in re.finditer(pattern, kinds)]


def _below(header: list[str], kinds: str) -> list:
    """Where the number under each name is. A row may start with an index."""
    names = [title for title in header if title in BELL_NAMES]
    titles = names if len(kinds) == len(names) else header
    places = {name: titles.index(name) + len(kinds) - len(titles) for name in names}
    fits = len(kinds) - len(titles) in (0, 1) and all(kinds[i] == "v" for i in places.values())
    return [(name, (i, i + 1)) for name, i in places.items() if fits]

"""Bell weights, or means of Paulis, that stand beside or below their names in a text."""

import re
from collections.abc import Callable

from ..link import BELL_NAMES
from .entries import cells
from .labels import BELL_LABEL, Labels, bell_name
from .lines import Line
from .matrices import Variables
from .pauli_means import PAULI_LABEL, PAULI_NAMES, inverted, pauli_name

_FILLER = re.compile(r"(?i)weight|population|probability|fidelity|state|is|->|[→≈~#%]|\*+|_\w+")
_GAP = re.compile(r"(?<=\d[,;\t])(?=[,;\t]+ *[-\d])")
_INDEX = re.compile(r"^\d+[,;\t ]+(?=\W?[IXYZixyz])")


def weight_columns(lines: list[Line]) -> list[dict]:
    """The named weights, once for each column of numbers, since one may be an uncertainty or a count."""
    columns = _columns(_named_numbers(lines, BELL_LABEL, bell_name, BELL_NAMES))
    # A lone weight is a remark, unless it is a plain 1 and no other state is named.
    named = {
        bell_name(match) for line in lines if not line.comment for match in BELL_LABEL.finditer(line.text)
    }
    is_pure = len(named) == 1 and [list(column.values()) for column in columns] == [[1]]
    return [column for column in columns if len(column) > 1 or is_pure]


def pauli_states(lines: list[Line]) -> Variables:
    """The state of each column of numbers that holds the means of all the Paulis."""
    if len(PAULI_LABEL.findall(" ".join(line.text for line in lines))) < 15:
        return {}
    # Means have no sum to check them by, so neither a neighbour nor an index may stand in for a gap.
    lines = [line._replace(text=_GAP.sub("?", _INDEX.sub("", line.text))) for line in lines]
    try:
        numbers = _named_numbers(lines, PAULI_LABEL, pauli_name, PAULI_NAMES)
    except ValueError:  # Labels that come several times are the settings of counts.
        return {}
    if len({len(numbers[name]) for name in numbers if name != "II"}) != 1:
        return {}
    states = [inverted(f"column {index}", means) for index, means in enumerate(_columns(numbers), 1)]
    return {name: value for state in states for name, value in state.items()}


def _columns(numbers: dict[str, list]) -> list[dict]:
    return [dict(zip(numbers, each, strict=True)) for each in zip(*numbers.values(), strict=False)]


def _named_numbers(lines: list[Line], label: re.Pattern[str], name_of: Callable, known: Labels) -> dict:
    weights: dict[str, list] = {}
    header: list[str] = []
    for number, text, comment in lines:
        text = label.sub(lambda match: f"\t{name_of(match)}\t", text)
        found = [cell for cell in cells(text) if not _FILLER.fullmatch(cell.text)]
        kinds = "".join("N" if c.text in known else "w" if c.value is None else "v" for c in found)
        if "v" not in kinds and (kinds.count("N") > 1 or kinds == "N"):
            header = [cell.text for cell in found]
        elif not comment:
            header = [] if "N" in kinds else header
            names = [cell.text for cell in found if cell.text in known]
            if (run := re.fullmatch("(N{2,})(v+)", kinds)) and len(run[1]) != len(run[2]):
                raise ValueError(f"line {number} has {len(run[1])} Bell states and {len(run[2])} weights")
            for name, (start, end) in _below(header, kinds, known) or zip(
                names, _beside(kinds), strict=False
            ):
                values = [cell.value for cell in found[start:end]]
                if values and weights.setdefault(name, values) != values:
                    raise ValueError(f"line {number} gives {name} a second, different value")
    return weights


def _beside(kinds: str) -> list[tuple[int, int]]:
    """Where each name's numbers are, on a line of names N, values v and other words w."""
    if run := re.search("N{2,}(v+)", kinds):
        return [(i, i + 1) for i in range(*run.span(1)) if len(run[1]) == kinds.count("N")]
    pattern = "(v+)" if re.fullmatch("(vw?N)+|w*vNw*", kinds) else "N(v*)"
    return [match.span(1) for match in re.finditer(pattern, kinds)]


def _below(header: list[str], kinds: str, known: Labels) -> list:
    """Where the number under each name is. A row may start with an index."""
    names = [title for title in header if title in known]
    titles = names if len(kinds) == len(names) else header
    places = {name: titles.index(name) + len(kinds) - len(titles) for name in names}
    fits = len(kinds) - len(titles) in (0, 1) and all(kinds[i] == "v" for i in places.values())
    return [(name, (i, i + 1)) for name, i in places.items() if fits]

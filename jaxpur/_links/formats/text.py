"""Read a text as variables: a matrix for each block of rows, named weights, and each line as a note."""

import itertools
import re
import statistics
from functools import partial

import numpy as np

from .entries import with_decimal_points
from .labels import PAIR, PRODUCT_NAMES, as_labels, basis, listed_basis, split_part, state_names
from .lines import MOST_CHARACTERS, NOTES, Line, is_too_long, sorted_columns, split_lines
from .matrices import TOO_MUCH, Variables, matrices, of_kind
from .named_weights import pauli_states, weight_columns
from .rows import Row, are_indices, scan
from .state import first_with_state

# The numbers of the columns, or the zero in an imaginary part's first place.
_START_OF_BLOCK = re.compile(r"\W*+0(\W++1(\W++2(\W++3)?)?\W*+|[\W0ij]*+)")


def read_text(text: str) -> Variables:
    """The variables in the likeliest dialect that gives a state."""
    if is_too_long(text):
        return {"": ValueError(TOO_MUCH)}
    tables = [sorted_columns(text, mark) for mark in "\t;,|" if len(text) < MOST_CHARACTERS]
    texts = [table for table in tables if table != text] + [text]
    likely = with_decimal_points(text[:MOST_CHARACTERS]).count(".") > 2 * text.count(".")
    dialects = itertools.product(texts, (likely, not likely), (True, False))
    return first_with_state(partial(_variables, *dialect) for dialect in dialects)


def _variables(text: str, decimal_comma: bool, joined: bool) -> Variables:
    given = split_lines(text)
    lines = [
        x._replace(text=with_decimal_points(x.text)) if decimal_comma and not x.comment else x for x in given
    ]
    found: Variables = {}
    try:
        blocks = _blocks(rows := scan(lines, joined))
        _refuse_lost_imaginary_part(rows, lines)
        titles = [block[0].title or "matrix" for block in blocks]
        for i, title in enumerate(titles):
            found |= _matrix(title + f" {i + 1}" * (titles.count(title) > 1), blocks[i])
    except ValueError as error:
        found["matrix"] = error
    if not any(np.shape(value) in ((4, 4), (8, 4), (4, 8)) for value in found.values()):
        found = pauli_states(lines) or found
    if not any(np.size(value) in (16, 32) for value in found.values()):
        found = {f"weights {n}": each for n, each in enumerate(weight_columns(lines), 1)} or found
    for number, pieces in itertools.groupby(given, lambda line: line.number):
        found[f"line {number}"] = note = "\n".join(piece.text[:300] for piece in pieces)
        if (order := listed_basis(note)) and order not in of_kind(found, tuple).values():
            found[f"the list on line {number}"] = order
    return found


def _refuse_lost_imaginary_part(rows: list[Row], lines: list[Line]) -> None:
    """A real matrix is a state too, so all that shows such a cut is the first scrap of the next block."""
    if len(rows) == 4 and all(len(row.values) < 8 and not np.imag(row.values).any() for row in rows):
        rest = [line for line in lines if line.number > rows[-1].line and line.text.strip("# ")]
        if rest and all(_START_OF_BLOCK.fullmatch(line.text) for line in rest):
            raise ValueError(f"line {rest[0].number} starts an imaginary part, which seems to be cut short")


def _blocks(rows: list[Row]) -> list[list[Row]]:
    """The rows of each matrix. A new one starts under a new title, or with a second trace of 1."""

    def trace(rows: list[Row]) -> float:
        return round(sum(row.values[i - 4].real for i, row in enumerate(rows[:4]) if row.values[3:]), 1)

    if len(rows) == 8 and {trace(rows), trace(rows[4:])} == {0, 1} and not NOTES.search(rows[4].title):
        return [rows]
    blocks = [[row] for row in rows[:1]]
    for i, row in enumerate(rows[1:], 1):
        last = blocks[-1]
        is_whole = len(last) * len(last[0].values) >= 16 and len(last) in (1, 4, 8, 16)
        retitled = split_part(row.title)[0] != split_part(last[-1].title)[0]
        if is_whole and (retitled or trace(last) >= trace(rows[i : i + 4]) == 1):
            blocks.append([])
        blocks[-1].append(row)
    return blocks


def _matrix(name: str, rows: list[Row]) -> Variables:
    usual = max(statistics.multimode(len(row.values) for row in rows))
    for row in (row for row in rows if len(row.values) != usual):
        raise ValueError(f"line {row.line} has {len(row.values)} numbers where other rows have {usual}")
    table, labels = np.array([row.values for row in rows]), [row.label for row in rows]
    if len(rows) == 16 and (entries := _entry_list(table, labels)) is not None:
        return {name: entries} | ({f"{name}.basis": PRODUCT_NAMES} if state_names(labels[0]) else {})
    first = [f"{value.real:g}" for value in table[:, 0]]
    if usual > 1 and len(rows) > 1 and (basis(first) or are_indices(list(table[:, 0]))):
        table, labels = table[:, 1:], first if basis(first) else labels
    matrices(table)
    named = [label for label in labels if not re.fullmatch("(?i)|re|real|im|imag|imaginary", label)]
    found = {f"{name}.index {i}": basis(named[i : i + 4]) or basis(named) or as_labels(named) for i in (0, 4)}
    found |= {f"{name}.columns {i}": header for i, header in enumerate({row.columns for row in rows})}
    return {name: table} | {key: each for key, each in found.items() if len(each) in (4, *table.shape)}


def _entry_list(table: np.ndarray, labels: list[str]) -> np.ndarray | None:
    """The entries in order, if each stands after its row and column."""
    places = [state_names(" ".join(re.findall(PAIR, label))) for label in labels]
    placed = sum(len(place) == 2 for place in places)
    # Read in order instead, a list that runs down the columns would give the transpose.
    if 8 < placed < 16:
        raise ValueError("the list of entries does not give every entry a row and a column")
    if placed < 16:
        if table.shape[1] < 3 or basis(f"{index:g}" for index in np.unique(table[:, :2].real)) is None:
            return None
        places, table = table[:, :2].real.tolist(), table[:, 2:]
    if len(set(map(tuple, places))) != 16:
        raise ValueError("the list of entries does not give each row and column once")
    return table[sorted(range(16), key=places.__getitem__)]

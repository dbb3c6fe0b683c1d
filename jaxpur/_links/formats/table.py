"""Find the rows of a matrix among the titles, labels and notes of a text."""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np

from jaxpur._links.formats.entries import SEPARATORS, Cell, cells, number_in
from jaxpur._links.formats.labels import (
    BELL_LABEL,
    PRODUCT_NAMES,
    SAYS_BELL_BASIS,
    basis,
    header_basis,
    split_part,
    state_names,
)
from jaxpur._links.formats.layouts import NEEDED, Order, in_standard_basis, matrices
from jaxpur._links.formats.lines import Line

_COLUMNS = re.compile(r"\W*columns? ([0-9]{1,3})(?: (?:through|and|to) [0-9]+)?\W*", re.IGNORECASE)
_SCALE = re.compile(
    r"(?:common scale factor(?: is)? (\S+)|(?<![^ =(])([0-9.][0-9.eE/+-]*+)\)? ?\*(?: ?[\w.]+\()?)[ \[{]*+$",
    re.IGNORECASE,
)
_ARITHMETIC = re.compile(r"^[ \])}]*+(?:\.?[*/] ?[0-9.]|- ?1?(?:im|[ijI]) ?\*)|^ ?[\])}]++(?:\.T\b|\.conj|')")
_NUMBER_LIKE = re.compile(r"[+-]?(?:\.?[0-9]|nan|inf|#[A-Z]|NA$)", re.IGNORECASE)
_POLAR = [re.compile(words, re.I) for words in (r"\b(?:abs|magnitudes?|modulus)\b", r"phase|angle|\barg")]
_PART_HEADING = re.compile(
    r"(?:\W*+(?:rho\W?_?)?(?:re|real|im|imag|imaginary)(?: part|\W?rho)?|.*\b(?:re|real)\W++(?:im|imag))\W*+",
    re.IGNORECASE,
)
# 00, 01, 10 and 11, once they have been read as numbers.
_NUMERIC_NAMES = {complex(int(name)): name for name in PRODUCT_NAMES}


@dataclass
class Row:
    line: int
    label: str
    values: list[complex]


@dataclass
class _Scan:
    """What the lines so far have given."""

    rows: list[Row] = field(default_factory=list)
    columns: Order = None
    scale: complex = 1
    # Wide printouts come in groups of columns. This many earlier rows still wait for their next group.
    waiting: int = 0
    header_width: int = 0

    def heading(self, line: Line) -> None:
        if order := header_basis(line.text):
            self.set_columns(order, line)
        elif line.comment:
            return
        elif group := _COLUMNS.fullmatch(line.text):
            self.waiting = 4 if int(group[1]) > 1 else 0
        elif scale := _SCALE.search(line.text):
            self.scale = number_in(scale[1] or scale[2]) or np.nan
        elif _ARITHMETIC.search(line.text):
            raise ValueError(f"line {line.number} does arithmetic on the matrix; save the result instead")
        elif self.rows and re.search(r"[^\W\d]", line.text):
            self.scale = 1

    def set_columns(self, order: tuple[str, ...], line: Line) -> None:
        if self.rows and not self.columns and order != PRODUCT_NAMES and not line.comment:
            raise ValueError(f"line {line.number} lists a basis after the first rows; put it above them")
        if self.rows and self.columns not in (None, order):
            raise ValueError(f"line {line.number} lists the basis in another order than the lines above")
        self.columns = order

    def numbers(self, line: Line, label: str, run: list[Cell]) -> None:
        values = [cell.value for cell in run if cell.value is not None]
        indices = all(cell.text.isdigit() for cell in run) and _are_indices(values)
        if len(values) in (4, 8) and (order := basis(_NUMERIC_NAMES.get(value, "") for value in values)):
            self.set_columns(order, line)
        elif indices and (len(values) > 1 or (self.header_width and values[0].real > 1)):
            self.header_width = len(values)
            self.waiting = 4 if values[0].real > 1 and self.rows else 0
        elif self.waiting:
            if self.waiting > len(self.rows):
                raise ValueError(f"line {line.number} continues rows that are not there")
            self.rows[-self.waiting].values += [self.scale * v for v in values[-self.header_width :]]
            self.waiting -= 1
        else:
            if label and self.rows and not self.rows[-1].label:
                self.scale = 1  # Another variable begins.
            self.rows.append(Row(line.number, label, [self.scale * value for value in values]))


def table_readings(lines: list[Line], joined: bool) -> list[np.ndarray]:
    """Every matrix that the rows of numbers in a text could mean."""
    scan = _scan(lines, joined)
    rows = _without_notes(scan.rows)
    if not rows:
        raise ValueError(f"found no rows of numbers; {NEEDED}")
    widths = [len(row.values) for row in rows]
    usual = max(dict.fromkeys(widths), key=lambda width: (widths.count(width), width))
    for row in rows:
        if len(row.values) != usual:
            raise ValueError(f"line {row.line} has {len(row.values)} numbers where other rows have {usual}")
    table = np.array([row.values for row in rows])
    labels = [state_names(row.label) for row in rows]
    order, columns = basis(names[-1] for names in labels) if all(labels) else None, scan.columns
    if len(rows) == 16 and (listed := _entry_list(table, labels)):
        table, order = listed
        columns = order
    elif usual > 1 and len(rows) > 1:
        named = basis(_NUMERIC_NAMES.get(value, "") for value in table[:, 0])
        if named or _are_indices(list(table[:, 0])):
            order, table = named or order, table[:, 1:]
    found = matrices(table)
    _check_headings(lines, table, order or columns)
    return [each for matrix in found for each in in_standard_basis(matrix, order, columns)]


def _scan(lines: list[Line], joined: bool) -> _Scan:
    scan = _Scan()
    for line in lines:
        found = [] if line.comment else cells(line.text, joined)
        runs = [list(run) for is_word, run in itertools.groupby(found, _is_word) if not is_word]
        run = max(runs, key=len, default=[])
        label = line.text[: run[0].start].strip(SEPARATORS) if run else ""
        trailing = [cell for cell in found if run and cell.start > run[-1].start]
        plain = not trailing or (len(run) >= 4 and trailing[0].text[0].isalpha())
        is_row = plain and (len(run) >= 4 or not label or _is_row_label(label))
        if run and is_row and not (trailing and _NUMBER_LIKE.fullmatch(trailing[0].text)):
            scan.numbers(line, label, run)
        else:
            if not header_basis(line.text):
                _refuse_damaged_row(line, found)
            scan.heading(line)
    return scan


def _is_word(cell: Cell) -> bool:
    return cell.value is None


def _is_row_label(label: str) -> bool:
    return bool(re.fullmatch(r"(?:[<⟨]?[HVhvge↑↓01]{2}[>⟩]?\W*+){1,2}", label))


def _refuse_damaged_row(line: Line, found: list[Cell]) -> None:
    """Passing over such a line as a title could drop a whole imaginary block."""
    numeric = [cell for cell in found if cell.value is not None or _NUMBER_LIKE.match(cell.text)]
    words = [cell for cell in found if _is_word(cell)]
    if len(numeric) >= 2 and any(cell.text in ("...", "⋮", "⋱") for cell in words):
        raise ValueError(f"line {line.number} is abridged with '...'; print or save the whole matrix")
    named = [cell for cell in words if cell not in numeric and re.search(r"[^\W\d]", cell.text)]
    clock = re.search(r"[0-9]:[0-9]{2}\b", line.text)
    if words and len(numeric) >= 3 and len(numeric) + len(named) >= 4 and len(named) <= 1 and not clock:
        bad = next((cell for cell in words if cell.start > found[0].start), words[0])
        raise ValueError(f"line {line.number}: {bad.text[:40]!r} is not a number")


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop what is plainly not part of a matrix, such as "Eigenvalues: ..." or a size above it."""
    notes = [
        row
        for row in rows
        if row.label
        and len(row.values) < 16
        and not _is_row_label(row.label)
        and not split_part(row.label)[1]
    ]
    rest = [row for row in rows if row not in notes]
    if len(notes) < 4 and sum(len(row.values) for row in rest) >= 16 and len(rows) not in (4, 8):
        rows = rest
    if sum(len(row.values) for row in rows if len(row.values) >= 4) >= 16:
        rows = [row for row in rows if len(row.values) >= 4 or (len(row.values) > 1 and not _whole(row))]
    return rows


def _whole(row: Row) -> bool:
    return all(value.real > 1 and value.real.is_integer() for value in row.values)


def _check_headings(lines: list[Line], table: np.ndarray, order: Order) -> None:
    """Refuse the headings under which the numbers would pass for a state that they are not."""
    text = "\n".join(line.text for line in lines)
    if table.size == 32 and all(pattern.search(text) for pattern in _POLAR):
        raise ValueError("the blocks seem to be magnitudes and phases; save real and imaginary parts")
    for line in lines:
        if table.size == 16 and not table.imag.any() and _PART_HEADING.fullmatch(line.text):
            raise ValueError(f"line {line.number} announces a matrix in two parts, but the file has only one")
        bell_header = len(BELL_LABEL.findall(line.text)) > 2 and not re.search("[0-9]", line.text)
        # A code page without Greek leaves only the signs, as in "F+,F-,?+,?-".
        bell_header |= sorted(cell.text[-1] for cell in cells(line.text)) == list("++--")
        if order is None and (bell_header or SAYS_BELL_BASIS.search(line.text)):
            raise ValueError(
                f"line {line.number} speaks of the Bell basis; head the columns with the four Bell states, "
                "or save the matrix in the basis 00, 01, 10, 11"
            )


def _entry_list(table: np.ndarray, labels: list[list[str]]) -> tuple[np.ndarray, Order] | None:
    """The sorted entries and the basis of a table that gives each entry after its row and column."""
    if all(len(names) == 2 for names in labels):
        places = [(names[0], names[1]) for names in labels]
    elif table.shape[1] > 2 and len(set(table[:, :2].flat)) == 4:
        indices = sorted(set(table[:, :2].real.flat))
        if indices not in ([0, 1, 2, 3], [1, 2, 3, 4], [0, 1, 10, 11]):
            return None
        names = dict(zip(indices, PRODUCT_NAMES, strict=True))
        places, table = [(names[row], names[column]) for row, column in table[:, :2].real], table[:, 2:]
    else:
        return None
    order = basis(name for place in places for name in place)
    if order is None or len(set(places)) != 16:
        raise ValueError("the list of entries does not give each row and column once")
    return table[[places.index(place) for place in itertools.product(order, order)]], order


def _are_indices(values: list[complex]) -> bool:
    """Whether these count up, once or once for each part. No row or column of a state does."""
    if len(values) == 8 and values[:4] == values[4:]:
        values = values[:4]
    return values[0] in range(8) and all(value == values[0] + i for i, value in enumerate(values))

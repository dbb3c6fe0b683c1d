"""Find the rows of numbers in a text, each with the title and the labels that stand over it."""

import re
from typing import NamedTuple

from .entries import Cell, cells, number_in
from .labels import PAIR, Labels, as_labels, basis, listed_basis, split_part
from .lines import Line

_ROW_LABEL = re.compile(rf"([|<⟨]?{PAIR}[>⟩]?\W*+){{1,2}}")
_COLUMNS = re.compile(r"(?i)\W*columns? (\d{1,3})( (through|and|to) \d+)?\W*")
_FACTOR = r"(?<![^ =(])([\d.][\d.e/+-]*+)\)? ?\*( ?[\w.]+\()?"
_SCALE = re.compile(rf"(?i)(?:scale factor(?: is)? (\S+)|{_FACTOR})[ \[{{]*+$")
_ARITHMETIC = re.compile(r"^[ \])}]*+(\.?[*/] ?[\d.]|- ?1?(im|[ijI]) ?\*)|^ ?[\])}]++(\.T\b|\.conj|')")
_NUMBER_LIKE = re.compile(r"(?i)[+-]?(\.?\d|nan|inf|#[A-Z]|NA$)")
# What programs print between a title and its matrix.
_PREAMBLE = re.compile(r"^[\w.]+\(\W*$|^ans$|^Qobj|dtype|^\d+×\d+ |^(type|rows|columns):")


class Row(NamedTuple):
    line: int
    label: str
    values: list[complex]
    title: str
    columns: Labels


def scan(lines: list[Line], joined: bool) -> list[Row]:
    rows: list[Row] = []
    title, columns, scale = "", Labels(), 1 + 0j
    # Wide printouts come in groups of columns: how many rows wait for the next, and how wide it is.
    waiting = width = 0
    for line in lines:
        code = "" if line.comment else line.text
        label, run = _label_and_run(line.number, code, joined)
        values = [scale * (cell.value or 0) for cell in run]
        indices = [int(cell.text) if cell.text.isdecimal() else -1 for cell in run]
        if order := (-1 not in indices and basis(map(str, indices))) if run else listed_basis(line.text):
            columns = order
        elif run and are_indices(indices) and (len(run) > 1 or (width and indices[0] > 1)):
            width, waiting = len(run), 4 * (indices[0] > 1 and len(rows) > 3)
        elif run and waiting:
            rows[-waiting].values.extend(values[-width:])
            waiting -= 1
        elif run:
            if label and rows and not rows[-1].label:  # Another variable begins.
                scale, values = 1, [value / scale for value in values]
            rows.append(Row(line.number, label, values, title, columns))
        elif group := _COLUMNS.fullmatch(code):
            waiting = 4 * (int(group[1]) > 1 and len(rows) > 3)
        elif factor := _SCALE.search(code):
            scale = number_in(factor[1] or factor[2]) or float("nan")
        elif _ARITHMETIC.search(code):
            raise ValueError(f"line {line.number} does arithmetic on the matrix; save the result instead")
        elif rows and not code and rows[-1].line == line.number:
            rows[-1] = rows[-1]._replace(label=rows[-1].label or "".join(_ROW_LABEL.findall(line.text[:6])))
        elif re.search(r"[^\W\d]|\+\+", line.text):
            scale = 1 if rows and code else scale
            is_new = bool(title) and not (rows and rows[-1].title == title)
            title, columns = _heading(line.text.strip('#%/!:=[{ \t,;"'), title, columns, is_new)
    return _without_notes(rows)


def are_indices(values: list) -> bool:
    """Whether these count up, once or once for each part. No row or column of a state does."""
    values = values[:4] if values[:4] == values[4:] else values
    return values[0] in range(8) and all(value == values[0] + i for i, value in enumerate(values))


def _heading(text: str, title: str, columns: Labels, is_new: bool) -> tuple[str, Labels]:
    """The title and the labels of the columns, after more words. A new title has no rows yet."""
    gap = r" ?[,;\t]+ ?" if re.search("[,;\t]", text) else r" ?\|+ ?" if "|" in text else " "
    fields = re.split(gap, text.rpartition(":")[2].strip())
    if labels := as_labels(fields) or as_labels(fields[1:]):
        return title, columns if basis(columns) else labels
    stem, part = split_part(text)
    is_detail = stem in ("", "rho", "ρ") or (is_new and re.search(r"[=:] ?[-\d.]", text))
    if _PREAMBLE.search(text) or (title and is_detail and (is_new or part)):
        return title, columns
    return re.sub(r" ?=[ \w.]*\($", "", text)[:60], columns if is_new or part or not title else ()


def _label_and_run(number: int, text: str, joined: bool) -> tuple[str, list[Cell]]:
    """A row's label and numbers. Any other line has no numbers."""
    found = cells(text, joined)
    kinds = "".join("w" if cell.value is None else "v" for cell in found)
    if re.fullmatch("wv{4}wv{4}", kinds) and found[0].text == found[5].text:  # Two labelled parts abreast.
        return found[0].text, found[1:5] + found[6:]
    if re.search("v{4}w+v{4}", kinds):
        raise ValueError(f"line {number} holds two groups of numbers; put one below the other")
    if longest := max(re.findall("v+", kinds), default=""):
        end = (start := kinds.index(longest)) + len(longest)
        label, after = (" ".join(cell.text for cell in part) for part in (found[:start], found[end:]))
        is_row = len(longest) >= 4 or _ROW_LABEL.fullmatch(label) or not (label or after)
        if is_row and re.match(r"(?i)$|(?!(nan|inf|na)\b)[^\W\d]|[<⟨]", after):
            return label or (after if len(after) < 3 or _ROW_LABEL.fullmatch(after) else ""), found[start:end]
    # Passing over a damaged row as a title could drop a whole imaginary block.
    numeric = [cell for cell in found if cell.value is not None or _NUMBER_LIKE.match(cell.text)]
    named = [cell for cell in found if cell not in numeric and re.search(r"[^\W\d]", cell.text)]
    bad = [cell.text for cell in found[1:] + found[:1] if cell.value is None]
    if len(numeric) >= 2 and {"...", "⋮", "⋱"} & set(bad):
        raise ValueError(f"line {number} is abridged with '...'; save the whole matrix")
    is_damaged = len(named) < 2 and len(numeric + named) > 3 and not re.search(r"\d:\d\d\b", text)
    is_entry = len(bad) > 2 and numeric and re.match(rf"{PAIR}\t{PAIR}\t(?!{PAIR})", text)
    if bad and (is_damaged or is_entry) and not listed_basis(text):
        raise ValueError(f"line {number}: {bad[1 if is_entry else 0][:40]!r} is not a number")
    return "", []


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop what is plainly not part of a matrix, such as "Eigenvalues: ..." or a size above it."""
    labelled = [row for row in rows if row.label and len(row.values) < 16]
    notes = [row for row in labelled if not (_ROW_LABEL.fullmatch(row.label) or split_part(row.label)[1])]
    if len(notes) < 4 and len(rows) not in (4, 8):
        rows = [row for row in rows if row not in notes] or rows
    if sum(len(row.values) for row in rows if len(row.values) >= 4) < 16:
        return rows
    return [row for row in rows if row.values[3:] or (row.values[1:] and min(map(abs, row.values)) < 2)]

"""Read a text in each dialect that it could be in, and keep the reading that is a state."""

import re

from jaxpur._links.formats.entries import Dialect, with_points
from jaxpur._links.formats.layouts import Content, best_reading, misfit
from jaxpur._links.formats.lines import Line, split_lines
from jaxpur._links.formats.named_weights import weight_readings
from jaxpur._links.formats.table import table_readings


def read_text(text: str) -> Content:
    lines = split_lines(text)
    outcomes = [_outcome(lines, dialect) for dialect in _dialects(lines)]
    readings = [reading for outcome in outcomes if isinstance(outcome, list) for reading in outcome]
    if any(misfit(reading) <= 1 for reading in readings):
        return best_reading(readings)
    # Nothing is a state, so report the fault as the likeliest dialect sees it.
    if isinstance(outcomes[0], ValueError):
        raise outcomes[0]
    return best_reading(outcomes[0])


def _dialects(lines: list[Line]) -> list[Dialect]:
    """The dialects that make a difference, the likeliest first."""
    text = "\n".join(line.text for line in lines if not line.comment)
    commas = with_points(text, Dialect(decimal_comma=True)).count(".") - text.count(".")
    likely = commas > len(re.findall(r"[0-9]\.[0-9]", text))
    return [
        Dialect(decimal_comma, joined)
        for decimal_comma in ((likely, not likely) if commas else (False,))
        for joined in ((True, False) if " -" in text else (True,))
    ]


def _outcome(lines: list[Line], dialect: Dialect) -> list[Content] | ValueError:
    lines = [line if line.comment else line._replace(text=with_points(line.text, dialect)) for line in lines]
    try:
        tables = table_readings(lines, dialect.joined)
    except ValueError as error:
        tables, fault = [], error
    if any(misfit(table) <= 1 for table in tables):
        return [*tables]
    try:
        weights = weight_readings(lines)
    except ValueError as error:
        return [*tables] or error
    # A lone weight is a remark, unless it is a plain 1.
    named = [each for each in weights if len(each) > 1 or (len(weights) == 1 and misfit(each) == 0)]
    return [*tables] or [*named] or fault

"""Text and notebook tables for links, menus and plans."""

import html
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

_MOST_ELEMENTS = 8
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
# Just below 1e-6, so that 0.999999 prints as it was typed.
SMALL_ERROR = 9.95e-7


def html_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A notebook table in which every cell is text, whatever it holds."""

    def cells(tag: str, values: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escape(value)}</{tag}>" for value in values) + "</tr>"

    body = "".join(cells("td", row) for row in rows)
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{_escape(caption)}</caption>'
        f"<thead>{cells('th', header)}</thead><tbody>{body}</tbody></table>"
    )


def batch_table(batch: Any, header: Sequence[str], row: Callable[[Any], Sequence[Any]]) -> str:
    """A table with one row for each of the first few elements of a link, menu or plan."""
    kind = type(batch).__name__
    if not batch.shape:
        return html_table(kind, header, [row(batch)])
    size = math.prod(batch.shape)
    shown = f", first {_MOST_ELEMENTS} of {size}" if size > _MOST_ELEMENTS else ""
    indices = itertools.islice(np.ndindex(batch.shape), _MOST_ELEMENTS)
    rows = [[", ".join(map(str, index)), *row(batch[index])] for index in indices]
    return html_table(f"{kind} of shape {batch.shape}{shown}", ["index", *header], rows)


def number(value: Any, digits: int = 6) -> str:
    """With more `digits` where a fidelity is near 1, and as 1 − 1.0e-12 where its nines are hard to count."""
    value = float(value)
    if 0 < 1 - value < SMALL_ERROR:
        return f"1 − {1 - value:.1e}"
    if 0.9999 < value < 1:
        digits = max(digits, 3 - math.floor(math.log10(1 - value)))
    return f"{value:.{digits}g}"


def span(values: Any) -> str:
    values = np.asarray(values)
    if not values.size:
        return "none"
    low, high = number(values.min()), number(values.max())
    return low if low == high else f"{low} to {high}"


def percentage(probability: float) -> str:
    """One decimal, or more where that would round a real share to 0% or 100%."""
    nearest_end = min(probability, 1 - probability)
    if nearest_end <= 0:
        return f"{probability:.0%}"
    if probability < 1e-6:
        return f"{100 * probability:.2g}%"
    return f"{probability:.{1 if nearest_end >= 1e-3 else -1 - math.floor(math.log10(nearest_end))}%}"


def _escape(value: Any) -> str:
    return html.escape(value if isinstance(value, str) else number(value))


def time_text(seconds: float) -> str:
    if math.isinf(seconds):
        return "inf"
    unit = next((unit for unit, size in _TIME_UNITS.items() if seconds >= size), "ps" if seconds else "s")
    return f"{seconds / _TIME_UNITS[unit]:.6g} {unit}"

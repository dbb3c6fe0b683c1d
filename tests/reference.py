"""Rows of the reference tables, which come from 400-bit series and whole-circle contour sums."""

import csv
from pathlib import Path


def rows(name):
    with open(Path(__file__).parent / "data" / f"{name}.csv", newline="") as file:
        return [{key: _parse(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _parse(text):
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text

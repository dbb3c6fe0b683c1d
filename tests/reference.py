"""Rows of the reference tables, which come from 400-bit series and whole-circle contour sums."""

import csv
from pathlib import Path

import jax
import numpy as np

import jaxpur as jp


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


def columns(table):
    return {key: np.array([row[key] for row in table]) for key in table[0]}


def menus(table):
    """One batch of DEJMPS menus for rows that name a channel and a link fidelity."""
    links = [jp.link(row["channel"], fidelity=row["link_fidelity"]) for row in table]
    return jp.dejmps(jax.tree.map(lambda *leaves: np.stack(leaves), *links))

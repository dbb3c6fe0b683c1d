"""A sweep's CSV file, saved again: the same values open, and others never do."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

import jaxpur as jp
from jaxpur._cli.main import main

STORED = Path(__file__).parents[1] / "data" / "sweep-v1.csv"
HEADER, *ROWS = csv.reader(STORED.read_text().splitlines())
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
FLAGS = [("True", "False"), ("TRUE", "FALSE"), ("WAHR", "FALSCH"), ("VRAI", "FAUX"), ("1", "0")]


def saved_again(rows, random):
    """The same values, with a random choice of all that a spreadsheet may change."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    decimal, case, flags = pick(".", ","), pick(str, str.upper, str.lower, str.title), pick(*FLAGS)
    thousands = pick("", "", "\xa0", "'", "," if decimal == "." else ".")
    floats, zero = pick("{!r}", "{:.17G}", "{:.16E}"), pick("", "", ".0")

    def cell(text):
        if text in FLAGS[0]:
            return flags[FLAGS[0].index(text)]
        if text.isdecimal():
            return f"{int(text):_}{zero}".replace(".", decimal).replace("_", thousands)
        if re.fullmatch(r"\d+\.\d+(e-\d+)?|1e-\d+", text):
            return floats.format(float(text)).replace(".", decimal)
        return case(text)

    order, padding = pick(range(len(HEADER)), random.permutation(len(HEADER))), pick("", " ")
    notes = [[pick("", "Notes"), *[pick("", "voilà; 1,5")] * len(rows)][row] for row in range(len(rows) + 1)]
    table = [[*(cell(row[at]) + padding for at in order), notes[i]] for i, row in enumerate([HEADER, *rows])]
    table.insert(random.integers(1, len(table) + 1), pick([], [""] * len(HEADER)))
    text = io.StringIO(newline="")
    dialect = {"delimiter": pick(*",;\t|"), "lineterminator": pick("\n", "\r\n", "\r")}
    writer = csv.writer(text, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), **dialect)
    writer.writerows(pick([], [["sep=;"]], [["Run 5"], []]) + table)
    return text.getvalue().encode(pick(*ENCODINGS))


def test_the_same_values_open_in_any_dialect(tmp_path):
    original, random, path = jp.load(STORED), np.random.default_rng(0), tmp_path / "sweep.csv"
    for _ in range(40):
        path.write_bytes(saved_again(ROWS, random))
        assert jp.load(path).identical(original), path.read_bytes()


def test_a_changed_value_is_refused_in_any_dialect(tmp_path):
    random, path = np.random.default_rng(1), tmp_path / "sweep.csv"
    for place, name in enumerate(HEADER):
        rows = [row.copy() for row in ROWS]
        row = rows[random.integers(len(rows))]
        if row[place].isdecimal():
            row[place] = str(int(row[place]) + 1)
        elif re.fullmatch(r"\d+\.\d+(e-\d+)?|1e-\d+", row[place]):
            row[place] = repr(float(np.nextafter(float(row[place]) or 1e-9, 1)))
        else:
            row[place] = {"True": "False", "False": "True"}.get(row[place], "pauli")
        path.write_bytes(saved_again(rows, random))
        with pytest.raises(ValueError, match=r"sweep\.csv"):
            jp.load(path)
            pytest.fail(f"a change of {name} went unseen")


def test_semicolons_and_decimal_commas_keep_every_digit_and_count_as_finished(tmp_path, computed):
    path = tmp_path / "sweep.csv"
    inputs = {"link_fidelity": [0.8, 0.85], "target": [0.9, 0.95], "protocol": ["dejmps", "bbpssw"]}
    data = jp.sweep("depolarizing", **inputs, rounds=4, out=path)
    path.write_text(path.read_text().translate(str.maketrans(",.", ";,")).upper())
    np.testing.assert_allclose(jp.load(path).rate, [[0.193502, 0.121822], [0.324538, 0.193700]], atol=5e-7)
    computed.clear()
    assert jp.sweep("depolarizing", **inputs, rounds=4, out=path).identical(data)
    assert not computed


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (r"\d\.\d{15,}", lambda number: f"{float(number[0]):.15g}", "rounded to 15 digits or fewer"),
        ("191566", "191567", r"changed since it was written\)"),
        ("191566", "#REF!", "line 9 has '#REF!' for exact, which is not a number"),
        (",29,", ",29.5,", "line 7 has '29.5' for exact, which is not a whole number"),
        ("True", "perhaps", "line 6 has 'perhaps' for feasible"),
        (r"\.", ",", "first row has 37 cells for 25 column names"),
        (r"\n(.*\n)(.*\n)", r"\n\2\1", "sorted or edited"),
        (r"\n.*\n$", "\n", "it has 7 rows, and its dimensions column gives 8"),
        ("upper", "Lower", "two columns named Lower"),
        ("dimensions", "shape", "no column dimensions"),
        ("one DEJMPS", "1 DEJMPS", "disagree on the weight of 1 dejmps round"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, pattern, replacement, cause):
    (tmp_path / "sweep.csv").write_text(re.sub(pattern, replacement, STORED.read_text()))
    with pytest.raises(ValueError, match=cause):
        jp.load(tmp_path / "sweep.csv")


@pytest.mark.filterwarnings("error")
def test_a_printed_sweep_has_no_checksum_so_saving_it_again_draws_a_warning(tmp_path, capsys):
    assert main(["sweep", "--link-fidelity", "0.4,0.8"]) == 0
    printed, path = capsys.readouterr().out, tmp_path / "sweep.csv"
    path.write_text(printed)
    data = jp.load(path)
    assert data.identical(jp.sweep("depolarizing", [0.4, 0.8]))
    path.write_text(printed.replace(",", ";").upper())
    with pytest.warns(UserWarning, match="cannot be checked"):
        assert jp.load(path).identical(data)
    path.write_text(printed.replace("0.0,False", ",False"))
    with pytest.raises(ValueError, match="line 2 has '' for rate"):
        jp.load(path)

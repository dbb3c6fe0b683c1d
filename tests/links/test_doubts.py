"""What a file says beside its numbers is used, warned of or refused; and `name` and `imag`."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.links.forms import HV, RHO, SHUFFLE, WEIGHTS, real, saved, table
from tests.links.states import assert_is, bell_mixture

pytestmark = pytest.mark.filterwarnings("error")
NAMES, SHUFFLED = [HV[i] for i in SHUFFLE], RHO[np.ix_(SHUFFLE, SHUFFLE)]
REAL, IMAGINARY = table(RHO.real, real), table(RHO.imag, real)
MIXED = bell_mixture([0.8, 0.1, 0.06, 0.04]).round(4)
PLAIN = table(MIXED, real)


def parts(rho, **others):
    return {"re": rho.real.tolist(), "im": rho.imag.tolist(), **others}


def with_labels(rho, labels):
    frame = pd.DataFrame(rho, labels, labels)
    comment = f"# basis: {', '.join(labels)}\n{table(rho)}"
    rows, columns = frame.to_csv(header=False), frame.to_csv(index=False)
    return frame.to_csv(), rows, columns, comment, json.dumps(parts(rho, states=labels))


@pytest.mark.parametrize("pattern", ["{}1{}2", "|{}>|{}>", "{}_A {}_B", "{}-{}"])
@pytest.mark.parametrize("levels", ["HV", "ud"])
def test_labels_are_read_in_many_spellings(read, pattern, levels):
    for content in with_labels(SHUFFLED, [pattern.format(levels[i // 2], levels[i % 2]) for i in SHUFFLE]):
        assert_is(read(content), RHO)


def test_labels_with_unknown_symbols_are_ordered_with_a_warning(read):
    for content in with_labels(SHUFFLED, ["DD", "AA", "DA", "AD"]):
        with pytest.warns(UserWarning, match="'DD', 'AA', 'DA', 'AD'.* taken for 00, 11, 01, 10"):
            assert_is(read(content), RHO)


@pytest.mark.parametrize("labels", [["T+", "T0", "S", "T-"], ["β_00", "β_01", "β_10", "β_11"]])
def test_labels_that_are_not_understood_are_named(read, labels):
    for content in with_labels(RHO, labels):
        with pytest.warns(UserWarning, match=f"{re.escape(labels[0])}.*not understood"):
            assert_is(read(content), RHO)


@pytest.mark.parametrize("labels", [list("IXYZ"), ["I", "σx", "σy", "σz"], ["I", "X", "-iY", "Z"]])
def test_pauli_labels_mark_a_process(read, labels):
    for content in with_labels(MIXED, labels):
        with pytest.raises(ValueError, match="label a process matrix"):
            read(content)


HALF = "real part, and the imaginary part is missing.*imag="
WARNED = {
    **{
        title: (f"{title}\n{PLAIN}", f"line 1 .*{HALF}")
        for title in ("# Real part: HH,HV,VH,VV", "Re(ρ)", "rho_real =", "Realteil", ">> real(rho)\nans =")
    },
    "real key": (json.dumps({"rho_re": MIXED.tolist()}), f"'rho_re' .*{HALF}"),
    "magnitudes": (f"|rho|\n{PLAIN}", "phases are missing"),
    "order in words": (f"{PLAIN}\nRows and columns: DD, DA, AA, AD", "line 5 speaks of a basis"),
    "legend": (f"{PLAIN}\n1: HH\n2: HV\n3: VV\n4: VH", "HH HV VV VH"),
    "labels as keys": (json.dumps(parts(MIXED, basis={"HH": 0, "VV": 1})), "'basis.HH' speaks of a basis"),
    "another basis": (f"# magic basis\n{PLAIN}", "magic basis"),
    "transposed": (f"# transposed\n{PLAIN}", "line 1 was not read"),
    "operator": (f"Choi matrix\n{PLAIN}", "process or an operator"),
    "objects": (saved(np.savez, rho=MIXED, states=np.array(NAMES, object)), "'states' was not read"),
    "batch": (saved(np.savez, rho0=MIXED, rhos=[RHO] * 3), "'rhos' may hold other states"),
}


@pytest.mark.parametrize("case", WARNED)
def test_what_is_left_unread_is_named(read, case):
    content, cause = WARNED[case]
    with pytest.warns(UserWarning, match=f"state.mat: .*{cause}") as caught:
        assert_is(read(content), MIXED)
    assert len(caught) == 1


def test_a_files_name_can_mark_a_real_part(read):
    with pytest.warns(UserWarning, match=f"name.*{HALF}"):
        read(PLAIN, "run3_rho_re.csv")


def test_ordinary_notes_raise_no_doubt(read):
    notes = (
        "Real data|Real-time feedback|Re-measured|chi2 = 1.3|Author: Chi Zhang|basis: computational|"
        "In order to test|Absolute error 0.01|Post-processed|"
        "Settings: HH HV VV VH RH RV DV DH DR DD RD HD VD VL HL RL"
    )
    for note in notes.split("|"):
        assert_is(read(f"# {note}\n{PLAIN}"), MIXED)
    others = {"tags": list("abcd"), "settings": ["XX", "YY", "XY", "YX"], "qubit_order": [0, 1], "i": 3}
    assert_is(read(json.dumps({"rho": MIXED.tolist(), **others})), MIXED)


SETTINGS = [a + b for a, b in itertools.product("HVDR", repeat=2)]
COUNTS = "tomography counts; a state must be reconstructed"
REFUSED = {
    "process": (f"Process matrix of the state transfer\n{PLAIN}", "process matrix"),
    "chi": (saved(np.savez, chi=MIXED), "'chi' speaks of a process"),
    "pickled labels": (saved(np.savez, rho=RHO, basis=np.array(NAMES, object)), "'basis' cannot be read"),
    "polar cells": (json.dumps([[{"r": x, "theta": 1} for x in row] for row in MIXED.tolist()]), "4×4"),
    "counts": ("\n".join(f"{name},{100 + 7 * i}" for i, name in enumerate(SETTINGS)), COUNTS),
    "counts by outcome": (json.dumps({"XX": {"00": 450, "11": 470, "01": 40, "10": 41}}), COUNTS),
    "counts in an array": (saved(np.save, 31 * np.arange(36)), COUNTS),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_no_state_is_refused(read, case):
    content, cause = REFUSED[case]
    with pytest.raises(ValueError, match=cause):
        read(content)


SEVERAL = {
    "titles": f"raw\nF = 0.8\n{PLAIN}\n\nfit\nF = 0.82\n{table(RHO)}",
    "parts": f"raw\nREAL\n{PLAIN}\nIMAG\n{table(0 * MIXED, real)}\nfit\nREAL\n{REAL}\nIMAG\n{IMAGINARY}",
    "printouts": f"raw = {MIXED!r}\nfit = {RHO!r}",
    "labels": f"raw\n{with_labels(MIXED, HV)[0]}\nfit\n{with_labels(SHUFFLED, NAMES)[0]}",
    "json": json.dumps({"raw": parts(MIXED, basis=HV), "fit": parts(SHUFFLED, basis=NAMES)}),
    "npz": saved(np.savez, raw=MIXED, fit_re=RHO.real, fit_im=RHO.imag),
}


@pytest.mark.parametrize("case", SEVERAL)
def test_name_chooses_among_the_states_that_are_listed(read, case):
    with pytest.raises(ValueError, match=r"\['raw', 'fit'\]; name="):
        read(SEVERAL[case])
    assert_is(read(SEVERAL[case], name="raw"), MIXED)
    assert_is(read(SEVERAL[case], name="fit"), RHO)


def test_names(read):
    assert_is(read(saved(np.savez, **{"phi+": RHO, "phi-": MIXED}), name="phi+"), RHO)
    both = f"Actual rho:\n{RHO}\nExpected rho:\n{MIXED}"
    assert_is(read(both), RHO)
    assert_is(read(both, name="expected"), MIXED)
    sets = json.dumps({"raw": dict.fromkeys(WEIGHTS, 0.25), "fit": WEIGHTS})
    assert read(sets, name="fit").fidelity == pytest.approx(0.8)
    with pytest.raises(ValueError, match=r"no state is called 'mle'.*'raw', 'fit'"):
        read(SEVERAL["titles"], name="mle")
    with pytest.raises(TypeError, match="name must be a string"):
        read(PLAIN, name=0)


def test_one_states_labels_are_not_given_to_another(read):
    with pytest.warns(UserWarning, match="'b.basis' speaks of a basis"):
        assert_is(read(json.dumps({"a": parts(RHO), "b": parts(MIXED, basis=NAMES)}), name="a"), RHO)


def test_the_imaginary_part_in_its_own_file(read):
    assert_is(read(f"Real part\n{REAL}", imag=f"Imaginary part\n{IMAGINARY}"), RHO)
    assert_is(read(REAL, imag=saved(np.save, RHO.imag)), RHO)
    assert_is(read(f"Re\n{PLAIN}", imag=table(0 * MIXED, real)), MIXED)
    assert_is(read(with_labels(SHUFFLED.real, NAMES)[0], imag=with_labels(SHUFFLED.imag, NAMES)[0]), RHO)
    states = saved(np.savez, a=MIXED, b=RHO.real)
    assert_is(read(states, name="b", imag=saved(np.savez, a=0 * MIXED, b=RHO.imag)), RHO)
    with pytest.raises(ValueError, match="antisymmetric 4×4 matrix for 'a'"):
        read(states, name="a", imag=saved(np.savez, b=RHO.imag))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (IMAGINARY, REAL, "antisymmetric"),
        (REAL, REAL, "antisymmetric"),
        (table(RHO), IMAGINARY, "not hold a real matrix"),
        (with_labels(RHO.real, HV)[0], with_labels(SHUFFLED.imag, NAMES)[0], "different lists"),
    ],
    ids=["swapped", "twice", "complex", "two orders"],
)
def test_a_wrong_imaginary_part_is_refused(read, first, second, cause):
    with pytest.raises(ValueError, match=cause):
        read(first, imag=second)

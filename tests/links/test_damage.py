"""A damaged file is refused for its true cause, warned of, or read as the state that was saved."""

import json

import numpy as np
import pytest

from tests.fuzzing import sample
from tests.links import containers, forms, fuzz
from tests.links.forms import RHO, WEIGHTS, WERNER, real, table
from tests.links.states import assert_is, weights

pytestmark = pytest.mark.filterwarnings("error")
TEXTS = forms.text_forms() | forms.json_forms()
QISKIT = containers.qiskit("DensityMatrix", RHO)[0]
ENCODED = json.loads(QISKIT)["__value__"]["data"]["__value__"]


def beside_ideal(rho):
    return json.dumps({"rho": rho, "ideal": WERNER.tolist()})


def test_a_sample_of_the_fuzzer(tmp_path):
    outcomes = sample(fuzz.trials, 400, tmp_path)
    assert outcomes["refused"] > 200 and outcomes["unchanged"] > 40 and outcomes["another sound file"] < 5


HIDDEN = "'ideal' is named as an ideal state, and 'rho"
REFUSED = {
    "printout": (beside_ideal(str(RHO).replace("0.0631", "0.06 0.0631")), HIDDEN),
    "encoded array": (beside_ideal(json.loads(QISKIT.replace(ENCODED[40:44], "AAAA"))), HIDDEN),
    "encoded array without its check": (
        beside_ideal(json.loads(QISKIT.replace(ENCODED, ENCODED[:-8]))),
        HIDDEN,
    ),
    "no base64": (QISKIT.replace(ENCODED, ENCODED[:41]), "holds numbers that cannot be read"),
    "json without its labels": (TEXTS["json another order"].partition('"rho"')[2], "start of the JSON"),
    "json without its state": (beside_ideal(str(RHO)).partition('"ide')[2], "start of the JSON"),
    "header of the imaginary part": (
        f",0,1,2,3\n{table(RHO.real, real, labels=range(4))}\n,0,1,2,3\n0",
        "line 6",
    ),
    "first imaginary entry": (f"{table(RHO.real, real)}\n0.00", "line 5 starts an imaginary part"),
    "first imaginary entry with its unit": (
        f"{table(RHO.real, real)}\n0i,",
        "line 5 starts an imaginary part",
    ),
    "a stray 1 among names": (
        "phi_plus1phi_minus,psi_plus,psi_minus\n0.8,0.11,0.06,0.03",
        "four bare numbers",
    ),
    "an entry without its row": (TEXTS["named entry list"].replace("HH,HV,", ",HV,"), "a row and a column"),
    "decimal commas are no counts": (TEXTS["decimal commas"].rpartition("\n")[0], "3×4"),
    "fractions are no counts": (TEXTS["fractions"].rpartition("\n")[0], "needs one 4×4"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_damage_is_refused_for_its_cause(read, case):
    content, cause = REFUSED[case]
    with pytest.raises(ValueError, match=cause):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        f"ideal: {WERNER.tolist()}\nrho:\n",
        f"ideal: {WERNER.tolist()}\nrho:\n  im:\n  - - 0.0\n",
        f"Expected rho:\n{WERNER}\nActual rho:\n",
    ],
    ids=["a bare key", "one entry", "a title"],
)
def test_an_ideal_state_is_not_silently_taken_for_one_that_was_cut_off(read, content):
    with pytest.warns(UserWarning, match="is named as an ideal state, and was taken since"):
        assert_is(read(content, "state.yaml"), WERNER)
    assert_is(read(content, "state.yaml", name="ideal" if "ideal" in content else "expected"), WERNER)


def test_a_damaged_printout_beside_another_state_is_named(read):
    with pytest.warns(UserWarning, match="'fit' may hold other states"):
        assert_is(read(json.dumps({"raw": WERNER.tolist(), "fit": str(RHO).replace("0.0631", "x")})), WERNER)


def test_a_gap_in_a_header_moves_no_column(read):
    names, values = list(WEIGHTS), ";".join(map(str, WEIGHTS.values()))
    for gap in (1, 2, 3):
        link = read(";".join([*names[:gap], "", *names[gap:]]) + f"\n{values}")
        np.testing.assert_allclose(weights(link), list(WEIGHTS.values()))


def test_a_label_lost_over_the_real_part_gives_no_other_order(read):
    with pytest.raises(ValueError, match="line 2 has 7 numbers"):
        read(TEXTS["side by side"].replace("0,1,2,3,0", "0,1,,3,0"))
    with pytest.warns(UserWarning, match="line 2 speaks of a basis that was not read"):
        assert_is(read(TEXTS["side by side"].replace("0,1,2,3,0,1,2,3", "HH,HV,,VV,HH,HV,VH,VV")), RHO)


def test_a_whole_real_matrix_may_have_numbers_below_it(read):
    for ending in ("0.85", "Trace error\n0", "2026"):
        assert_is(read(f"{table(WERNER, real)}\n{ending}"), WERNER)
    assert read("psi_minus 1").psi_minus == 1

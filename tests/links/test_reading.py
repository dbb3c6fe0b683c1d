import json
import pickle
import re

import numpy as np
import pytest
import scipy.io

import jaxpur as jp
from tests.links import forms
from tests.links.forms import RHO, WEIGHTS, WERNER, real, saved, table
from tests.links.states import assert_is, weights

TEXTS = forms.text_forms() | forms.json_forms()
MATRICES = TEXTS | forms.numpy_forms() | forms.matlab_forms()
NAMED = forms.weight_forms()

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("form", MATRICES)
def test_every_form_gives_the_same_link(read, form):
    assert_is(read(MATRICES[form]), RHO)


@pytest.mark.parametrize("form", NAMED)
def test_named_weights_are_kept_as_named(read, form):
    link = read(NAMED[form])
    np.testing.assert_allclose(weights(link), list(WEIGHTS.values()), atol=1e-15)
    assert link.rotations is None


def test_states_full_of_zeros_and_ones_are_not_taken_for_labels(read):
    product = np.diag([0, 1, 0, 0]).astype(complex)
    twisted = np.array([[1, 0, 0, -1j], [0, 0, 0, 0], [0, 0, 0, 0], [1j, 0, 0, 1]]) / 2
    for rho in (product, twisted, WERNER.astype(complex)):
        for name, content in (forms.text_forms(rho) | forms.json_forms(rho)).items():
            try:
                assert_is(read(content), rho)
            except (ValueError, AssertionError) as error:
                pytest.fail(f"{name}: {error}\n{content}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    for form in ("decimal comma blocks", "json indented", "julia show", "matlab columns"):
        assert_is(read(TEXTS[form].replace("\n", end).encode(encoding)), RHO)


@pytest.mark.parametrize(
    "text",
    [
        table(WERNER, "{:g}".format),
        table(WERNER, "{:g}".format, ";").replace(".", ","),
        table(WERNER, "{:g}".format, " ").replace("0.", "."),
        table(WERNER, "{:.0%}".format),
        table(WERNER, lambda x: f"{x * 100:g}×10⁻²"),
        "Real data\n" + table(WERNER, real),
        "1/20 * [9 0 0 8; 0 1 0 0; 0 0 1 0; 8 0 0 9]",
        "9//20 ⋅ ⋅ 2//5\n⋅ 1//20 ⋅ ⋅\n⋅ ⋅ 1//20 ⋅\n2//5 ⋅ ⋅ 9//20",
        json.dumps(WERNER.tolist()),
        json.dumps({str(i): dict(enumerate(row)) for i, row in enumerate(WERNER.tolist())}),
    ],
)
def test_real_matrices(read, text):
    assert read(text).fidelity == pytest.approx(0.85, abs=1e-14)


def test_alignment_can_be_turned_off(read):
    assert read(table(RHO), align=False).fidelity == pytest.approx((0.4512 + 0.4369) / 2 + 0.2514)


def test_weights_in_binary_files_and_with_zeros_left_out(read):
    for content in (saved(np.savez, **WEIGHTS), saved(scipy.io.savemat, {"bell": WEIGHTS})):
        np.testing.assert_allclose(weights(read(content)), list(WEIGHTS.values()))
    np.testing.assert_allclose(weights(read("psi- 0.9\npsi+ 0.1")), [0, 0, 0.1, 0.9])


def test_rounded_and_negative_weights_are_repaired_with_a_warning(read):
    with pytest.warns(UserWarning, match="sum to 0.99") as caught:
        assert read("phi+ 0.9\nphi- 0.03\npsi+ 0.03\npsi- 0.03").fidelity == pytest.approx(0.9 / 0.99)
    with pytest.warns(UserWarning, match="least eigenvalue was -0.03") as also_caught:
        link = read("phi+ 0.9\nphi- 0.07\npsi+ 0.06\npsi- -0.03")
    np.testing.assert_allclose(weights(link), [0.89, 0.06, 0.05, 0], atol=1e-14)
    assert caught[0].filename == also_caught[0].filename == read.__code__.co_filename


BLOCK, IMAGINARY = table(RHO.real, real), table(RHO.imag, real)
REFUSED = {
    "bare numbers": ("0.8 0.1 0.05 0.05", "ambiguous.*phi_plus"),
    "bare column": ("0.8\n0.1\n0.05\n0.05", "ambiguous.*name"),
    "bare json": ('{"weights": [0.8, 0.1, 0.05, 0.05]}', "ambiguous.*name"),
    "bare npy": (saved(np.save, [0.8, 0.1, 0.05, 0.05]), "ambiguous.*name"),
    "bare with letters": ("A,B,C,D\n0.8,0.1,0.05,0.05", "ambiguous.*name"),
    "missing weight": ("phi+ 0.8\nphi- 0.1\npsi+ 0.05", "no weight for psi_minus"),
    "lone weight": ("phi_minus;0,1", "four Bell weights"),
    "weight twice": (NAMED["csv"] + "\nphi_plus,0.7", "line 6 gives phi_plus a second"),
    "two rows of weights": (NAMED["header"] + "\n0.7,0.1,0.1,0.1", "line 3 gives"),
    "two columns of weights": ("phi+,0.8,0.7\nphi-,0.2,0.3", "more than one state"),
    "weights as counts": ("phi+ 80\nphi- 10\npsi+ 5\npsi- 5", "sum to 100"),
    "json key twice": ('{"phi_plus": 0.9, "phi_plus": 0.8, "phi_minus": 0.2}', "twice"),
    "empty": (" \n", "empty"),
    "prose": ("nothing to see", "no rows of numbers"),
    "three rows": (table(RHO[:3]), "3×4"),
    "three qubits": (table(np.eye(8) / 8, real), "8×8"),
    "short row": (table(RHO).rsplit(",", 1)[0], "line 4 has 3 numbers"),
    "typing slip": (table(RHO).replace("0.0631", "0.06x1"), "line 2: '0.06x1.*not a number"),
    "nan": (table(RHO).replace("0.0631+0.0000j", "nan"), "line 2: 'nan'"),
    "unreadable imaginary block": (BLOCK + "\n" + table(RHO.imag, "{:.4f}?".format), "line 5"),
    "imaginary block of nan": (BLOCK + "\nNaN,NaN,NaN,NaN" * 4, "line 5"),
    "imaginary block missing": (f"Re\n{BLOCK}\nIm\n", "line 1 announces a matrix in two parts"),
    "imaginary block cut short": (f"{BLOCK}\n{table(RHO.imag[:2], real)}", "6×4"),
    "imaginary block of one row": (f"{BLOCK}\nIm: {table(RHO.imag[:1], real)}", "5×4"),
    "magnitudes and phases": (f"abs\n{table(abs(WERNER), real)}\nphase\n{IMAGINARY}", "magnitudes"),
    "imaginary column empty": ("re,im\n" + table(WERNER.reshape(16, 1), real), "two parts"),
    "unlabelled bell basis": ("State in the Bell basis\n" + BLOCK, "line 1 speaks of the Bell basis"),
    "bell basis as a setting": ("# basis: Bell\n" + BLOCK, "line 1 speaks of the Bell basis"),
    "bell basis in brackets": ("State (Bell basis)\n" + BLOCK, "line 1 speaks of the Bell basis"),
    "bell basis in json": (json.dumps({"basis": "bell", "rho": WERNER.tolist()}), "'basis' speaks of"),
    "bell basis in a name": (saved(np.savez, rho_bell_basis=WERNER), "'rho_bell_basis' speaks of"),
    "bell labels of a list beside it": (
        saved(np.savez, rho=WERNER, names=list(WEIGHTS), weights=list(WEIGHTS.values())),
        "'names' may label the matrix or only 'weights'",
    ),
    "batch beside its target": (saved(np.savez, rho=[RHO] * 3, ideal=WERNER), "ideal state, and 'rho'"),
    "long batch beside its target": (saved(np.savez, rho=[RHO] * 9, ideal=WERNER), "ideal state, and 'rho'"),
    "counts beside their target": (
        json.dumps({"counts": list(range(100)), "target": WERNER.tolist()}),
        "ideal state, and 'counts'",
    ),
    "more weights than names": ("phi+, phi- = 0.5, 1, 0.5", "2 Bell states and 3 weights"),
    "damaged beside its target": (TEXTS["json beside its target"].replace("0.0234,", "0.02,34,"), "uneven"),
    "bell labels without greek": ("F+,F-,?+,?-\n" + BLOCK, "line 1 speaks of the Bell basis"),
    "mistyped label": (TEXTS["json another order"].replace("HV", "HHV"), "only three states"),
    "faulty beside its weights": (saved(np.savez, rho=np.triu(RHO), **WEIGHTS), "not Hermitian"),
    "conjugated": (f"{RHO.real.tolist()} - 1j*{RHO.imag.tolist()}", "arithmetic"),
    "abridged": ("0 0.45 ... 0.4\n1 0.0 ... 0.0", "abridged"),
    "two matrices": (f"{table(RHO)}\n{table(RHO.T)}", "several states.*'matrix 1', 'matrix 2'"),
    "two real matrices": (f"{BLOCK}\n{table(WERNER, real)}", "several states.*name="),
    "two variables": (saved(np.savez, before=RHO, after=WERNER), "several states.*before.*after"),
    "unnamed parts": (saved(np.savez, RHO.real, RHO.imag), "'arr_1' looks like an imaginary part"),
    "bad imaginary part": (json.dumps({"re": WERNER.tolist(), "im": [[None] * 4] * 4}), "'im' is not"),
    "json cut short": (TEXTS["json parts"].split(', "imag')[0], "cut short"),
    "json rows unknown": (forms.pd.DataFrame(RHO).to_json(), "which keys are rows"),
    "deep json": ("[" * 100_000 + "]" * 100_000, "too deeply|far more than one state"),
    "counts": (table(1000 * WERNER, real), "trace 1000"),
    "upper triangle": (table(np.triu(RHO)), "not Hermitian"),
    "pickle": (pickle.dumps(RHO), "pickle"),
    "pickled npy": (saved(np.save, RHO.astype(object)), "pickled"),
    "pickled npz": (saved(np.savez, rho=RHO.astype(object)), "pickled"),
    "npy cut short": (saved(np.save, RHO)[:-9], "cut short"),
    "npy with a false size": (
        saved(np.save, RHO).replace(b"(4, 4), }" + b" " * 10, b"(999999, 999999), }"),
        "shape",
    ),
    "npy batch": (saved(np.save, [RHO] * 3), "3×4×4"),
    "mat cut short": (saved(scipy.io.savemat, {"rho": RHO})[:-40], "MAT-file is damaged"),
    "too large": (table(RHO) + "\n" * 10**7, "larger than 10 MB"),
    "too many numbers": ("0.1,0.2\n" * 10**6, "far more than one state"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_file_and_the_cause_in_one_line(read, case):
    content, cause = REFUSED[case]
    with pytest.raises(ValueError, match=f"state.mat.*({cause})") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_other_files_and_paths(read, tmp_path):
    with pytest.raises(ValueError, match="binary file"):
        read(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "picture.png")
    with pytest.raises(FileNotFoundError):
        jp.read_link(tmp_path / "absent.csv")
    with pytest.raises(OSError, match=re.escape(tmp_path.name)):
        jp.read_link(tmp_path)
    with pytest.raises(TypeError, match="name of a file"):
        jp.read_link(0)


def test_a_long_log_of_comments_is_passed_over(read):
    assert_is(read(("# " + "x" * 97 + "\n") * 90_000 + table(RHO)), RHO)


def test_harmless_edits_never_change_the_link(read):
    rng = np.random.default_rng(6)
    titles = ["Run 7", "# 0.1 0.2 0.3 0.4", "", "2026-03-01", "T = 4.2 K", "Fidelity: 0.93", "ρ (MLE)", ",,,"]
    for text in list(forms.text_forms().values()) * 3:
        lines = [*rng.choice(titles, 2), *text.split("\n"), *rng.choice(titles, 2)]
        lines = [
            " " * rng.integers(3) + line + " " * rng.integers(3) + "\n" * rng.integers(2) for line in lines
        ]
        assert_is(read("\r\n".join(lines)), RHO)

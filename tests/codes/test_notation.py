import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import stim

import jaxpur as jp
from jaxpur._codes.stabilizers import check_stabilizers
from tests.codes import fuzz, oracles
from tests.fuzzing import sample

WORDS = ("XXXX", "ZZII", "IIZZ")
BITS = np.array([[1, 1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 0, 1, 1]])
LISTS = [
    ["xxxx", "-zz__", "+IIZZ"],
    ["X X X X", "Z Z I I", "I I Z Z"],
    ["+ XXXX", "+ ZZ__", "- __ZZ"],
    ["+ X X X X", "Z ⊗ Z ⊗ I ⊗ I", "\N{MINUS SIGN}IIZZ"],
    ["X0*X1*X2*X3", "Z0Z1", "Z2*Z3"],
    ["X0 X1 X2 X3", "-Z_1 Z_0", "z2 * z3"],
    ["XXXX", "Z0Z1", "Z_{2}Z_{3}"],
    ["[1 1 1 1|0 0 0 0]", "[0 0 0 0|1 1 0 0]", "[0 0 0 0 | 0 0 1 1]"],
    ["1 1 1 1|0 0 0 0", "0 0 0 0|1 1 0 0", "0 0 0 0|0 0 1 1"],
    ["1111|0000", "0000|1100", "0000|0011"],
    ["11110000", "00001100", "00000011"],
    ["XXXX", "ZZII", "ZZII", "IIII", "IIZZ", "ZZZZ", "-YYXX"],
]
OTHERS = [
    "XXXX ZZII IIZZ",
    "+ XXXX + ZZ__ - __ZZ",
    "X0*X1*X2*X3 Z0Z1 Z2*Z3",
    "X,X,X,X\nZ,Z,I,I\nI,I,Z,Z",
    "1111|0000 0000|1100 0000|0011",
    str(list(WORDS)),
    str(BITS),
    str(BITS.tolist()),
    np.array(WORDS),
    [list(word) for word in WORDS],
    [stim.PauliString(text) for text in ("X0*X1*X2*X3", "Z0*Z1", "Z2*Z3")],
    BITS,
    BITS > 0,
    1.0 * BITS,
    list(BITS),
    pd.DataFrame(BITS),
    scipy.sparse.csr_array(BITS),
]


@pytest.mark.parametrize("lines", LISTS)
def test_a_list_and_its_lines_are_the_same_code(lines):
    assert check_stabilizers(lines) == check_stabilizers(iter(lines)) == WORDS
    for separator in ("\n", "\r\n  ", ", ", ",\n", "; "):
        assert check_stabilizers(f"\n{separator.join(lines)}\n") == WORDS, separator


@pytest.mark.parametrize("given", OTHERS, ids=range(len(OTHERS)))
def test_other_forms(given):
    assert check_stabilizers(given) == WORDS


def test_the_code_has_its_known_numbers():
    menu = jp.code(jp.werner(0.9), [*WORDS, "ZZZZ"])
    assert (menu.success[0], menu.fidelity[0]) == pytest.approx((0.665383, 0.988764), abs=5e-7)


def test_one_stabilizer_needs_no_list():
    for given in ("Z Z _", np.array("zz_"), stim.PauliString("ZZ_"), "Z0 Z1 I2", [0, 0, 0, 1, 1, 0]):
        assert check_stabilizers(given) == ("ZZI",)
    assert check_stabilizers({"ZZZZ", "XXXX"}) == ("XXXX", "ZZZZ")
    assert check_stabilizers("ixxz") == ("IXXZ",)


def test_pairs_that_are_numbered_from_one_are_read_so_with_a_warning():
    with pytest.warns(UserWarning, match="numbered from 1") as caught:
        assert jp.code(jp.werner(0.9), "Z1Z2, Z2Z3").names[0].endswith("code ZZI IZZ")
    assert caught[0].filename == __file__
    assert check_stabilizers("I0Z1Z2") == check_stabilizers(stim.PauliString("Z1*Z2")) == ("IZZ",)


@pytest.mark.parametrize("seed", range(12))
def test_random_codes_with_redundant_generators_in_stims_forms(seed):
    random = np.random.default_rng(seed)
    generators = [stim.PauliString(word) for word in oracles.random_code(seed, 8 + 2 * seed, 1 + seed)]
    expected, given = tuple(str(word)[1:].replace("_", "I") for word in generators), []
    for word in generators:
        given += [word, word * (given or [word])[random.integers(len(given) or 1)]]
    numbered = ["*".join(f"{'IXYZ'[letter]}{pair}" for pair, letter in enumerate(word)) for word in given]
    for form in (given, "\n".join(map(str, given)), numbered, [np.hstack(w.to_numpy()) for w in given]):
        assert check_stabilizers(form) == expected


@pytest.mark.parametrize(
    ("stabilizers", "message"),
    [
        (["XXX", "ZZZ"], "XXX and ZZZ anticommute"),
        (["III"], "only the identity"),
        (["XXXX", "ZZ"], "same length"),
        (["XX", "Z0Z2"], "same length"),
        (["XX", "ZZ", "YY"], "no output is left"),
        (["Z" * 33], "at most 32 pairs"),
        ("Z0Z32", "at most 32 pairs"),
        ("Z0Z99999999999", "at most 32 pairs"),
        (["I" * i + "Z" + "I" * (13 - i) for i in range(13)], "1 to 12 stabilizers, got 13"),
        ([], "got none"),
        (" ", "got none"),
        (["XA"], "letters I"),
        (["XX0"], "letters I"),
        ([""], "letters I"),
        ("X0*Z0*Z1", "each pair once"),
        (["XXXX ZZZZ"], "one stabilizer or several"),
        ("ZZI III\nIZZ III\nIII ZZI", "one stabilizer or several"),
        ([[1, 1, 0]], "two bits"),
        ([[1, 1, 3, 3]], "two bits"),
        ("[1 1 1|0]", "as many bits on each side"),
        ("1 1|0 0 0 0|1 1", "as many bits on each side"),
        ([stim.PauliString("iXX")], "imaginary sign"),
        ("-iXXI", "imaginary sign"),
        ("i*X0*X1", "imaginary sign"),
        (itertools.repeat("ZZ"), "1 to 12 stabilizers, got more"),
    ],
)
def test_bad_stabilizers_are_refused(stabilizers, message):
    with pytest.raises(ValueError, match=message):
        check_stabilizers(stabilizers)


def test_the_wrong_kind_of_argument_is_refused():
    for stabilizers in (5, None, [None], b"ZZ", {"ZZ": 1}, np.ones((2, 2, 2))):
        with pytest.raises(TypeError, match="stabilizers must be"):
            check_stabilizers(stabilizers)


def test_a_sample_of_the_fuzzer(tmp_path):
    assert sample(fuzz.trials, 500, tmp_path)["read"] > 350

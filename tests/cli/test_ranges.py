import math
import random

import numpy as np
import pytest

from jaxpur._cli.ranges import parse_names, parse_numbers


@pytest.mark.parametrize(
    ("words", "values"),
    [
        (["0.8"], 0.8),
        (["0.8,"], [0.8]),
        (["0.7, .8", "9e-1"], [0.7, 0.8, 0.9]),
        (["0.7,", "0.8"], [0.7, 0.8]),
        (["0.6:0.9:7"], [0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9]),
        (["0.3:0:4,1"], [0.3, 0.2, 0.1, 0.0, 1.0]),
        (["1e-30:1e-10:3:log"], [1e-30, 1e-20, 1e-10]),
        (["2:16:4:log"], [2, 4, 8, 16]),
    ],
)
def test_values_are_the_decimals_that_a_user_would_type(words, values):
    assert parse_numbers("--x", words) == values


def test_only_ranges_are_rounded_to_whole_numbers():
    assert parse_numbers("--pool", ["1:10:9:log"], whole=True) == [1, 2, 3, 4, 6, 7, 10]
    assert parse_numbers("--pool", ["2.5"], whole=True) == 2.5


def test_names():
    assert parse_names("--x", ["a"]) == "a"
    assert parse_names("--x", ["a,b", "c"]) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty entry"),
        ("1,,2", "empty entry"),
        *((text, "cannot group digits") for text in ["1,000,000", "10,050", "1:1,000:3"]),
        *((text, "needs a number") for text in ["nan", "inf", "1e999", "1_0", "80%", "2**8", "٣", "1::3"]),
        *((text, "START:STOP:COUNT") for text in ["1:2", "1:2:3:cubic", "1:2:3:log:4"]),
        ("0.6:0.9:0.05", "not a step"),
        ("100:100:1000", "ends are equal"),
        ("0:1:5:log", "above 0"),
        ("0:1:1e18", "at most"),
    ],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises(ValueError, match=f"^--x .*{message}"):
        parse_numbers("--x", [text])


@pytest.mark.filterwarnings("error")
def test_any_text_gives_finite_numbers_or_one_line():
    pieces = [*"0123:::,.-+e \n\0é(", "log", ":log", ":3", "1.79e308", "5e-324", "1e-400", "nan"]
    generator, accepted = random.Random(0), 0
    for _ in range(30_000):
        text = "".join(generator.choices(pieces, k=generator.randint(1, 7)))
        try:
            values = np.atleast_1d(parse_numbers("--x", [text], whole=generator.random() < 0.5))
        except ValueError as error:
            assert str(error).startswith("--x ")
            assert "\n" not in str(error)
        else:
            accepted += 1
            assert all(map(math.isfinite, values))
    assert accepted > 1000


def test_random_ranges_agree_with_numpy():
    generator = random.Random(1)
    for _ in range(500):
        start, stop = (10 ** generator.uniform(-30, 12) for _ in range(2))
        count = generator.randint(2, 40)
        for suffix, space in (("", np.linspace), (":log", np.geomspace)):
            values = parse_numbers("--x", [f"{start}:{stop}:{count}{suffix}"])
            np.testing.assert_allclose(values, space(start, stop, count), rtol=1e-12)
            assert (values[0], values[-1]) == (start, stop)

from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._core.display import html_table, number, percentage


def cells(markup):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(markup).iter("tr")]


def test_text_in_a_table_stays_text():
    hostile = '<script>alert("x")</script> &amp; $a$'
    markup = html_table(hostile, [hostile], [[hostile]])
    assert cells(markup) == [[hostile], [hostile]]
    assert ElementTree.fromstring(markup).find("caption").text == hostile


def test_tables_hold_the_values():
    link = jp.pauli(px=0.1, py=0.02, pz=0.08)
    assert dict(zip(*cells(link._repr_html_()), strict=True)) == {
        "Φ+ (fidelity)": "0.8",
        "Ψ-": "0.02",
        "Ψ+": "0.1",
        "Φ-": "0.08",
    }
    menu = jp.dejmps(jp.werner(0.8))
    assert cells(menu._repr_html_())[1] == ["raw pairs", "0.8", "1", "1", "0", "1"]
    expected = ["30.4% raw pairs, 69.6% two DEJMPS rounds", "0.193502", "0.9", "0.9", "3"]
    assert cells(jp.max_rate(menu, 0.9)._repr_html_())[1] == expected


def test_a_large_batch_prints_briefly():
    link = jp.werner(np.linspace(0.6, 0.9, 200).reshape(10, 20))
    for each in (link, jp.dejmps(link), jp.max_rate(jp.dejmps(link), 0.9)):
        assert len(repr(each)) < 100 and "(10, 20)" in repr(each)
        assert len(cells(each._repr_html_())) == 9 and "first 8 of 200" in each._repr_html_()


def test_traced_objects_print(x64):
    def show(fidelity):
        link = jp.werner(fidelity)
        printed.extend(map(repr, (link, jp.dejmps(link), jp.max_rate(jp.dejmps(link), 0.9))))

    printed = []
    jax.eval_shape(show, 0.8)
    assert [text.endswith("traced)") for text in printed] == [True] * 3


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(1, 16) * 1.2)
def test_rounding_never_makes_a_value_look_perfect(gap):
    text = number(1 - gap)
    assert (float(text.removeprefix("1 − ")) if gap < 1e-6 else 1 - float(text)) == pytest.approx(
        gap, 0.05, 0
    )
    assert float(percentage(gap)[:-1]) > 0 and float(percentage(1 - gap)[:-1]) < 100


def test_a_fidelity_near_one_prints_as_its_error():
    menu = jp.dejmps(jp.werner(0.981), 6)
    assert "fidelity 1 − 1.0e-12" in repr(jp.max_rate(menu, 1 - 1e-12))
    assert "1 − 9.7e-13" in menu._repr_html_()
    assert [number(value) for value in (0.999999, 1, 1 + 1e-12)] == ["0.999999", "1", "1"]

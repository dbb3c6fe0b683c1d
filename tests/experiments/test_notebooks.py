import json
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxpur as jp

NOTEBOOKS = Path(__file__).parents[2] / "experiments" / "notebooks"


@pytest.fixture
def run():
    """Runs a notebook's code cells, and gives the names that they define."""

    def run(name):
        names = {}
        for cell in json.loads((NOTEBOOKS / name).read_text(encoding="utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                exec(compile("".join(cell["source"]), f"{name}, {cell['id']}", "exec"), names)
        return names

    flag = jax.enable_x64.value
    yield run
    jax.config.update("jax_enable_x64", flag)
    pyplot.close("all")


def test_first_plan(run, capsys):
    run("1-first-plan.ipynb")
    assert "29 outputs; the paper's bounds are 27 and 38" in capsys.readouterr().out


def test_sweep(run):
    data = run("2-sweep.ipynb")["data"]
    assert data.exact.sel(link_fidelity=0.8, pool=1e6, strategy="interpolated") == 191_566


def test_hardware(run):
    names = run("5-hardware.ipynb")
    throughput, hardware = names["throughput"], names["hardware"]
    for name, elasticity in names["elasticity"].items():
        low, high = (throughput(hardware | {name: hardware[name] * np.exp(step)}) for step in (-1e-5, 1e-5))
        np.testing.assert_allclose(elasticity, np.log(high / low) / 2e-5, rtol=1e-5, err_msg=name)


def test_gradients(run):
    names = run("3-gradients.ipynb")
    rate, own = names["rate"], names["own"]
    np.testing.assert_allclose(
        names["derivative"], (rate(0.005 + 1e-6) - rate(0.005 - 1e-6)) / 2e-6, rtol=1e-6
    )
    assert names["best"].outputs >= 43
    infidelity = jp.infidelity(own, 43, 100)
    np.testing.assert_allclose(np.log(infidelity), names["value"], atol=0.01)
    assert infidelity < min(1e-7, 1.5 * names["best"].infidelity)


def test_codes(run):
    names = run("4-codes.ipynb")
    assert names["plan"].rate > 2 * names["rounds"].rate
    assert abs(names["kept"].mean() - names["block"].success[0]) < 0.005
    assert abs(names["wrong"].mean() - (1 - names["block"].fidelity[0])) < 0.001
    assert names["wrong"].all(axis=1).mean() > 10 * names["wrong"].mean() ** 2

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpur as jp


def rate(fidelity):
    return jp.max_rate(jp.dejmps(jp.werner(fidelity)), 0.9).rate


def results():
    link = jp.werner([0.8, 0.7])
    plan = jp.max_rate(jp.dejmps(link), 0.9)
    floats = [link.fidelity, plan.menu.cost, plan.weights, plan.rate, plan[0].rate, jp.rate_bound(link, 0.9)]
    return [
        *((value, np.float64) for value in floats),
        (plan.feasible, bool),
        (jp.rounds_needed(link, 0.9), np.int64),
    ]


def test_with_the_flag_off_results_are_64_bit_numpy_arrays():
    for value, dtype in results():
        assert isinstance(value, np.ndarray) and value.dtype == dtype
    assert jnp.ones(1).dtype == np.float32


def test_with_the_flag_on_results_are_jax_arrays(x64):
    for value, dtype in results():
        assert isinstance(value, jax.Array) and value.dtype == dtype


def test_objects_keep_their_digits_when_the_flag_changes():
    link = jp.werner(0.8 + 1e-12)
    with jax.enable_x64(True):
        menu = jp.dejmps(link)
    assert menu.fidelity[0] == pytest.approx(0.8 + 1e-12, abs=1e-15)
    assert isinstance(menu.fidelity, np.ndarray)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(jnp.array([x]))])
def test_a_transformation_with_the_flag_off_gives_the_line_to_add(transform):
    with pytest.raises(RuntimeError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        transform(rate)(0.8)


def test_concrete_calls_inside_a_float32_jit_are_exact():
    seen = []
    jax.jit(lambda x: seen.append(rate(0.8)) or x)(1.0)
    assert seen == [rate(0.8)]


def test_an_error_leaves_no_setting_behind():
    with pytest.raises(ValueError, match="fidelity"):
        jp.werner(2)
    assert not jax.config.jax_enable_x64 and rate(0.8).dtype == np.float64


def test_threads_get_the_same_answers():
    fidelities = np.linspace(0.6, 0.9, 12)
    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_allclose(list(threads.map(rate, fidelities)), rate(fidelities), rtol=1e-14)


def test_strict_promotion_is_no_obstacle():
    expected = rate([0.8, 0.7])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_array_equal(rate([0.8, 0.7]), expected)
        assert jp.from_density_matrix(np.eye(4) / 4).fidelity == pytest.approx(0.25)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    program = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxpur
jaxpur.werner, jaxpur.max_rate, jaxpur.read_link
assert (dict(jax.config.values), dict(os.environ)) == before
heavy = {"matplotlib", "xarray", "pandas", "h5py", "scipy.io", "optax", "tqdm"} & set(sys.modules)
assert not heavy, heavy
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

"""Both layouts give the same menus, plans, distributions and sweeps, and the wide kernels export for CUDA."""

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime import layout
from jaxpur._sweep import evaluation, grid
from tests.runtime.test_cuda_export import check
from tests.sweep.job import CHUNK, CHUNKS, INPUTS
from tests.sweep.test_resume import stop_after

pytestmark = pytest.mark.usefixtures("on_jax")

LINKS = np.array([0.45, 0.62, 0.7, 0.8, 0.95])


def plan_for(fidelity):
    return jp.max_rate(jp.dejmps(jp.werner(fidelity), rounds=4), 0.9)


def rare_and_common_jumps():
    """The first element is summed over its outliers, and the second by tiles."""
    menu = jp.custom([0.9, 0.9], inputs=[1, 900], success=1.0)
    return jp.mix(menu, [[1 - 1e-5, 1e-5], [0.9, 0.1]])


def menus_and_plans():
    link = jp.link("amplitude_damping", LINKS[:, None])
    return jp.max_rate(jp.join(jp.dejmps(link, 3, [0, 0.01]), jp.custom([0.9], inputs=3, success=0.2)), 0.9)


# The work, its absolute tolerance, and the device's memory. The first three then take several chunks.
WORK = {
    "plans": (menus_and_plans, 0, 2e5),
    "search": (lambda: jp.search(jp.werner(LINKS), 0.9), 0, 2e8),
    "codes": (lambda: jp.code(jp.dejmps(jp.werner(LINKS), 2), "XXXX ZZZZ", 0.01), 0, 16e9),
    # Equal errors tie, so rounding may choose another recipe of the same worth.
    "search_codes": (lambda: jp.max_rate(jp.search_codes(jp.werner(LINKS), 0.99, 8), 0.99).rate, 0, 2e8),
    "consumption": (lambda: jp.consumption(plan_for(LINKS), 20, 1000), 1e-14, 2e7),
    "production": (lambda: jp.production(rare_and_common_jumps(), 20_000), 1e-12, 16e9),
    "simulate": (lambda: jp.simulate(plan_for(LINKS), [[300], [1e9]], shots=300, seed=7), 0, 16e9),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_both_layouts_give_the_same_answers(name, monkeypatch):
    work, tolerance, memory = WORK[name]
    monkeypatch.setenv("JAXPUR_LAYOUT", "cpu")
    expected = jax.tree.leaves(work())
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    monkeypatch.setattr(layout, "device_bytes", lambda: memory)
    for found, wanted in zip(jax.tree.leaves(work()), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13, atol=tolerance, strict=True)


@pytest.mark.slow
def test_a_users_vmap_runs_searches_in_groups_that_fit(x64, monkeypatch):
    def searched(fidelity):
        return jp.search(jp.werner(fidelity), 0.9)

    monkeypatch.setenv("JAXPUR_LAYOUT", "cpu")
    expected = searched(LINKS).names
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    monkeypatch.setattr(layout, "device_bytes", lambda: 2e8)
    compiled = jax.jit(jax.vmap(searched)).lower(LINKS).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < layout.chunk_bytes()
    np.testing.assert_array_equal(compiled(LINKS).names, expected)


def test_a_sweep_takes_stored_chunks_together_and_resumes_in_either_layout(tmp_path, monkeypatch):
    calls, evaluate = [], evaluation.evaluate
    monkeypatch.setattr(grid, "ASYMPTOTIC_CHUNK", (CHUNK, CHUNK))
    monkeypatch.setattr(evaluation, "evaluate", lambda *work: calls.append(work[1]) or evaluate(*work))
    monkeypatch.setenv("JAXPUR_LAYOUT", "cpu")
    expected = jp.sweep(**INPUTS)
    # The first layout stops after one call. An accelerator takes all of a strategy's chunks in that one.
    for first, second, left in [("cpu", "accelerator", 2), ("accelerator", "cpu", CHUNKS // 2)]:
        monkeypatch.setenv("JAXPUR_LAYOUT", first)
        stop_after(1, tmp_path / f"{first}.nc")
        calls.clear()
        monkeypatch.setenv("JAXPUR_LAYOUT", second)
        found = jp.sweep(**INPUTS, out=tmp_path / f"{first}.nc")
        assert len(calls) == left
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-13)


def test_a_group_of_chunks_spans_no_gap_fits_the_memory_and_leaves_no_device_idle():
    chunks = [grid.Chunk(0, start, start + 10) for start in (0, 10, 20, 40, 50)] + [grid.Chunk(1, 60, 70)]

    def lengths(points, devices):
        return [len(group) for group in grid.grouped(chunks, points, devices)]

    assert lengths(1000, 1) == [3, 2, 1]
    assert lengths(25, 1) == lengths(1000, 3) == [2, 1, 2, 1]
    assert lengths(1, 1) == lengths(1000, 6) == [1] * 6


EXPORTS = {
    "search": lambda fidelity: jp.max_rate(jp.search(jp.werner(fidelity), 0.9), 0.9).rate,
    "simulate": lambda fidelity: jp.simulate(plan_for(fidelity), 99),
    "consumption": jax.value_and_grad(lambda fidelity: jp.consumption(plan_for(fidelity), 2, 16).sum()),
    "production": jax.value_and_grad(lambda fidelity: jp.production(plan_for(fidelity), 20_000)[:, 9].sum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPORTS)
def test_wide_kernels_export_for_cuda(name, x64, monkeypatch):
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    check(jax.export.export(jax.jit(EXPORTS[name]), platforms=["cuda"])(LINKS))

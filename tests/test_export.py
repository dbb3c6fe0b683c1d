"""Every compiled kernel can run on a GPU: it exports for CUDA, with no host callback and no float32."""

import re

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._core import kernels

WORK = {
    "menus": lambda plan: (jp.search(jp.werner(0.8), 0.9), jp.dejmps_step(jp.werner(0.8), jp.werner(0.7))),
    "families": lambda plan: (
        jp.join(
            *(family(jp.werner(0.8), 1) for family in (jp.bbpssw, jp.pumping, jp.double_selection)),
            jp.hashing(plan.menu),
            jp.custom([0.9], cost_distribution=[[0, 0.5, 0.5]]),
        ).cost
    ),
    "plans": lambda plan: (
        jp.max_rate(plan.menu, 0.9),
        jp.max_fidelity(plan.menu, 0.1),
        jp.uninterpolated(plan.menu, 0.9),
        jp.mix(plan.menu, plan.weights),
        jp.rounds_needed(jp.werner(0.8), 0.9),
        jp.rate_bound(jp.werner(0.8), 0.9),
    ),
    "pool": lambda plan: (jp.output_bounds(plan, 99), jp.min_pool(plan, 9), jp.joint_success(plan, 1, 9)),
    "distributions": lambda plan: (
        jp.consumption(plan, 2, 16),
        jp.production(plan, 16),
        jp.simulate(plan, 16, shots=4),
        jp.normal_consumption(plan, 2),
    ),
    "paper": lambda plan: [jp.joint_success(plan, 1, 9, method) for method in ("markov", "iterative")],
    "optimize": lambda plan: jp.optimize(plan.menu, 0.9, 99),
}


def check(exported):
    assert not re.search(r"\bf32\b|xf32|callback", exported.mlir_module()), exported.fun_name


def test_a_traced_measured_link_exports_for_cuda(x64):
    fidelity = jax.jit(lambda rho: jp.from_density_matrix(rho).fidelity)
    check(jax.export.export(fidelity, platforms=["cuda"])(np.eye(4) / 4))


@pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")  # The stand-in sets every flag.
@pytest.mark.parametrize("name", WORK)
def test_kernels_export_for_cuda(name, monkeypatch):
    plan, modules = jp.max_rate(jp.dejmps(jp.werner(0.8), rounds=2), 0.9), {}

    def exporting(function, description):
        """Stands in for a kernel, since running it would only add a compilation for the CPU."""

        def call(*arguments):
            if description not in modules:
                plain = jax.jit(function.__wrapped__)
                modules[description] = jax.export.export(plain, platforms=["cuda"])(*arguments)
            results = modules[description].out_tree.unflatten(modules[description].out_avals)
            # Nothing is trusted before the last tier, so that every tier's kernel is reached.
            fill = np.zeros if "series=False" in description else np.ones
            return jax.tree.map(lambda leaf: fill(leaf.shape, leaf.dtype), results)

        return call

    kernels.kernel.cache_clear()
    monkeypatch.setattr(kernels, "kernel_store", exporting)
    try:
        WORK[name](plan)
    finally:
        kernels.kernel.cache_clear()
    assert modules
    for exported in modules.values():
        check(exported)

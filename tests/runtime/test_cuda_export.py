"""Every kernel of the accelerator layout exports for CUDA, with no host callback and no float32."""

import re

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime.arrays import is_traced
from jaxpur._runtime.kernels import executables, kernel

WORK = {
    "menus": lambda plan: (jp.search(jp.werner(0.8), 0.9), jp.dejmps_step(jp.werner(0.8), jp.werner(0.7))),
    "families": lambda plan: (
        jp.join(
            *(family(jp.werner(0.8), 1) for family in (jp.bbpssw, jp.pumping, jp.double_selection)),
            jp.hashing(plan.menu),
            jp.custom([0.9], cost_distribution=[[0, 0.5, 0.5]]),
        ).cost
    ),
    "codes": lambda plan: (
        jp.code(plan.menu, ["XXXX", "ZZZZ"], [0, 0.01]).cost,
        jp.search_codes(jp.werner([0.8, 0.9]), 0.99).cost,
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
    "small pools": lambda plan: (
        jp.output_bounds(plan, np.arange(512) % 200),
        jp.max_outputs(plan, np.arange(512) % 200),
    ),
    "distributions": lambda plan: (
        jp.consumption(plan, 2, 16),
        jp.production(plan, 16),
        jp.simulate(plan, 16, shots=4),
        jp.normal_consumption(plan, 2),
    ),
    "paper": lambda plan: [jp.joint_success(plan, 1, 9, method) for method in ("markov", "iterative")],
    "timed rounds": lambda plan: timed_work(jp.double_selection, rounds=2),
    "timed search": lambda plan: timed_work(jp.search, fidelity=0.9),
    "schedules": lambda plan: jp.simulate(jp.schedule(plan.menu, 0.9, 99), shots=4),
    "deadlines": lambda plan: jp.max_outputs(jp.mix(timed_menu(0.8), [0.5, 0.5]), deadline=1.0),
    "optimize": lambda plan: jp.optimize(plan.menu, 0.9, 99),
}


def timed_menu(fidelity):
    return jp.dejmps(jp.werner(fidelity), 1, timing=jp.timing(1e-4, 0.1, 1.0))


def timed_work(family, **size):
    link = jp.werner(0.8)
    menu = family(link, **size, timing=jp.timing(1e-4, 0.1, 1.0, delay=1e-4))
    plan = jp.max_throughput(menu, 0.9)
    return menu.memories, plan.throughput, jp.swap(plan.output, link), jp.simulate(plan, deadline=1, shots=4)


def check(exported):
    assert not re.search(r"\bf32\b|xf32|callback", exported.mlir_module()), exported.fun_name


def test_a_traced_measured_link_exports_for_cuda(x64):
    fidelity = jax.jit(lambda rho: jp.from_density_matrix(rho).fidelity)
    check(jax.export.export(fidelity, platforms=["cuda"])(np.eye(4) / 4))


def test_gradients_export_for_cuda(x64, monkeypatch):
    def log_infidelity(fidelity, weights):
        menu = jp.join(jp.dejmps(jp.werner(fidelity), 1), jp.custom([0.95], inputs=[3], success=[0.5]))
        return jax.numpy.log(jp.infidelity(jp.mix(menu, weights), 9, 99))

    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    gradient = jax.jit(jax.vmap(jax.grad(log_infidelity, (0, 1))))
    check(jax.export.export(gradient, platforms=["cuda"])(np.full(4096, 0.8), np.full((4096, 3), 1 / 3)))


@pytest.mark.slow
def test_timed_gradients_export_for_cuda(x64):
    def failure(fidelity):
        return jp.failure_probability(jp.mix(timed_menu(fidelity), [0.5, 0.5]), 9, deadline=1.0)

    check(jax.export.export(jax.jit(jax.grad(failure)), platforms=["cuda"])(0.8))


@pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")  # The stand-in sets every flag.
@pytest.mark.parametrize("name", WORK)
def test_kernels_export_for_cuda(name, monkeypatch):
    plan, modules = jp.max_rate(jp.dejmps(jp.werner(0.8), rounds=2), 0.9), {}

    def export(called, *arguments):
        """Stands in for a kernel, since running it would only add a compilation for the CPU."""
        if is_traced(arguments):
            return kernel.traceable(called)(*arguments)
        if (key := (called, executables.signature(arguments))) not in modules:
            modules[key] = jax.export.export(kernel.traceable(called), platforms=["cuda"])(*arguments)
        results = modules[key].out_tree.unflatten(modules[key].out_avals)
        return jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), results)

    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    monkeypatch.setenv("JAXPUR_BACKEND", "jax")
    monkeypatch.setattr(kernel.Kernel, "__call__", export)
    WORK[name](plan)
    assert modules
    for exported in modules.values():
        check(exported)

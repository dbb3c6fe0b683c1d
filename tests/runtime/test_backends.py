"""The two back ends: what runs on which, and that they agree."""

import ast
import collections
import functools
import gc
import itertools
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._cli.main import main
from jaxpur._runtime.backends import at, choice, lax, xp
from jaxpur._runtime.backends.switch import on_numpy
from jaxpur._runtime.kernels import executables, kernel
from tests.compiling import counted, jit
from tests.pool import stress

CLOCK = jp.timing(1e-4, 0.01, 1.0, 1.0, 3e-4)


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """No kernel is held or stored, and no time has been spent. Calling it forgets all but the stored ones."""

    def forget():
        monkeypatch.setattr(executables, "_held", collections.OrderedDict())
        monkeypatch.setattr(kernel, "_account", functools.cache(kernel._account.__wrapped__))

    monkeypatch.delenv("JAXPUR_BACKEND", raising=False)
    monkeypatch.setenv("JAXPUR_CACHE", str(tmp_path / "cache"))
    forget()
    return forget


@pytest.fixture
def clock(monkeypatch):
    """Each reading of the time adds `clock.step` seconds, so that no test depends on the machine's speed."""

    class Clock:
        step, now = 0.0, 0.0

        def read(self):
            self.now += self.step
            return self.now

    monkeypatch.setattr(choice.time, "thread_time", (made := Clock()).read)
    return made


def one_link():
    menu = jp.dejmps(
        jp.from_density_matrix(np.diag([0.1, 0.05, 0.05, 0.1]) + 0.35 * np.outer([1, 0, 0, 1], [1, 0, 0, 1]))
    )
    plan, timed = jp.max_rate(menu, 0.9), jp.max_throughput(jp.dejmps(jp.werner(0.8), timing=CLOCK), 0.9)
    families = (family(jp.werner(0.8), 2) for family in (jp.bbpssw, jp.pumping, jp.double_selection))
    joined = jp.join(*families, jp.hashing(menu), jp.custom([0.9], cost_distribution=[[0, 0.5, 0.5]]))
    return [
        *(jp.max_outputs(plan, 1e6), jp.output_bounds(plan, 1e4), jp.min_pool(plan, 100)),
        *(jp.infidelity(plan, 29, 301), jp.failure_probability(plan, 29, 301), jp.joint_success(plan, 3, 20)),
        *(jp.max_outputs(jp.mix(menu, np.eye(17)[:3].mean(axis=0)), 1e4), jp.max_fidelity(joined, 0.1)),
        *(
            jp.schedule(jp.code(menu, "XXXX ZZZZ"), 0.9, 1000),
            jp.consumption(plan, 9, 256),
            jp.production(plan, 99),
        ),
        *(
            jp.max_outputs(timed, deadline=100.0),
            jp.consumption(timed, 2, 64),
            jp.rounds_needed(jp.werner(0.8), 0.9),
        ),
    ]


@pytest.mark.parametrize(("layout", "x64"), [("cpu", False), ("accelerator", True)])
def test_questions_about_one_link_compile_nothing(layout, x64, new_process, clock, monkeypatch):
    monkeypatch.setenv("JAXPUR_LAYOUT", layout)
    with jax.enable_x64(x64), counted() as compilations:
        answers = one_link()
        shown = repr(answers)
    assert compilations == [] and "Schedule(" in shown
    assert answers[0] > 2e5


def test_the_command_compiles_nothing(new_process, clock, capsys):
    with counted() as compilations:
        assert main(["plan", "--link-fidelity", "0.8", "--target", "0.9", "--pool", "1e6"]) == 0
    assert compilations == [] and "191566" in capsys.readouterr().out


def step(links=0.8):
    """Whether a small question was answered by a compiled kernel."""
    _, success = jp.dejmps_step(jp.werner(links), jp.werner(0.7))
    np.testing.assert_allclose(success, 0.72, rtol=1e-14)
    return bool(executables._held)


def test_work_that_keeps_coming_moves_to_a_kernel_and_sooner_to_a_stored_one(new_process, clock):
    clock.step = 0.01
    first = next(calls for calls in itertools.count() if step())
    new_process()
    with counted() as compilations:
        second = next(calls for calls in itertools.count() if step())
    assert compilations == [] and 0 < 5 * second < first < 100


def test_a_batch_that_would_take_too_long_moves_in_the_middle(new_process, clock):
    clock.step = 0.01
    assert step(np.full(200, 0.8))
    assert clock.now < 0.5


def test_a_large_batch_is_compiled_at_once(new_process, clock):
    assert [step(np.full(size, 0.8)) for size in (choice.LARGE_BATCH - 1, choice.LARGE_BATCH)] == [
        False,
        True,
    ]


def test_the_variable_forces_either(new_process, clock, monkeypatch):
    clock.step = 100.0
    monkeypatch.setenv("JAXPUR_BACKEND", "numpy")
    assert not step(np.full(300, 0.8))
    clock.step = 0.0
    monkeypatch.setenv("JAXPUR_BACKEND", "jax")
    assert step()
    monkeypatch.setenv("JAXPUR_BACKEND", "gpu")
    with pytest.raises(ValueError, match="JAXPUR_BACKEND must be numpy, jax or empty; got 'gpu'"):
        step()


def test_a_sweep_chooses_by_its_inputs_alone(new_process, clock):
    clock.step = 100.0
    assert jp.sweep("depolarizing", [0.7, 0.8], pool=301, variables=["exact"]).exact.values.tolist()[1] == 29
    assert not executables._held


def test_names_are_no_part_of_a_kernel(on_jax):
    def rates(name, stabilizers):
        menu = jp.custom([0.8, 0.95], [1, 3], [1, 0.5], names=["raw", name])
        coded = jp.code(menu, stabilizers)
        with counted() as compilations:
            plan = jp.max_rate(jp.join(menu, coded), 0.9)
        assert plan.menu.names[1] == name
        return len(compilations)

    rates("one", "XXXX ZZZZ")
    assert rates("another", "XXXX YYYY") == 0


def test_kernels_are_freed(new_process, on_jax, monkeypatch):
    monkeypatch.setattr(executables, "MOST_HELD", 1)
    step()
    first = weakref.ref(next(iter(executables._held.values())).executable)
    step([0.8, 0.8])
    gc.collect()
    assert len(executables._held) == 1 and first() is None


def on_both(work, monkeypatch):
    found = []
    for backend in ("numpy", "jax"):
        monkeypatch.setenv("JAXPUR_BACKEND", backend)
        found.append(jax.tree.leaves(work()))
    return found


def assert_agree(on_numpy, on_jax):
    for first, second in zip(on_numpy, on_jax, strict=True):
        assert (first.dtype, first.shape) == (second.dtype, second.shape)
        np.testing.assert_allclose(
            first, second, rtol=2e-8 * (first.dtype == float), atol=1e-14, equal_nan=False
        )


@pytest.mark.filterwarnings("ignore:.*fidelity below 1/2")
def test_random_pools_agree(monkeypatch):
    def answers():
        rng = np.random.default_rng(3)
        plans, pools = stress.random_plans(rng, "joined", 16), stress.log_uniform(rng, 4, 1e9, 16).round()
        outputs = jp.max_outputs(plans, pools, stress.random_infidelities(rng, 16))
        return plans.weights, outputs, np.log(jp.infidelity(plans, outputs + 1, pools) + 1e-290)

    assert_agree(*on_both(answers, monkeypatch))


@pytest.mark.slow
def test_every_answer_for_one_link_agrees(monkeypatch):
    assert_agree(*on_both(one_link, monkeypatch))


def test_cores_change_no_array_in_place():
    cores = [
        path
        for path in Path(jp.__file__).parent.rglob("*.py")
        if "_runtime.backends import" in path.read_text()
    ]
    faults = [
        f"{path.name}:{node.lineno}"
        for path in cores
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.AugAssign) and "_runtime" not in path.parts
    ]
    assert len(cores) > 50 and faults == []


def every_rule(x):
    """Of a (2, 3) array in (0, 1) whose first two entries tie."""
    a, b = x
    table = at(at(xp.zeros((3, 3)))[np.array([0, 5])].set(x, mode="drop"))[np.array([1, 1, 7])].add(
        a, mode="drop"
    )
    moved = [
        x.T[::-1],
        xp.pad(a, (1, 2), constant_values=b[0]),
        xp.tile(a, 2),
        xp.repeat(x, 2, axis=1),
        table,
    ]
    slopes = [
        xp.sqrt,
        xp.exp,
        xp.expm1,
        xp.log,
        xp.log2,
        xp.log1p,
        xp.sin,
        xp.cos,
        xp.arcsin,
        xp.arctanh,
        xp.abs,
    ]
    pairs = [xp.subtract, xp.divide, xp.power, xp.arctan2, xp.maximum, xp.minimum, xp.fmax, xp.fmin]
    sums = [
        x.sum(axis=0),
        x.max(axis=1),
        x.min(),
        x @ a,
        a @ x.T,
        x.T @ x,
        a @ b,
        -(a**3),
        xp.clip(a, 0.3, b),
    ]
    inner = (
        lax.jvp(lambda y: xp.exp(y * a)[::-1], (b,), (a,))[1],
        lax.vjp(lambda y: y[1:] ** 2 * b[0], a)[1](b[1:])[0],
    )
    parts = [*moved, *(f(x) for f in slopes), *(f(a, a[:, None]) for f in pairs), *sums, *inner]
    return xp.concatenate([xp.ravel(xp.where(part > 0.21, part, 2 * part)) for part in parts])


def test_the_tape_has_the_derivatives_of_jax(x64):
    def derivatives(x, tangent):
        value, forward = lax.jvp(every_rule, (x,), (tangent,))
        return value, forward, lax.vjp(every_rule, x)[1](xp.cos(xp.arange(len(value)) * 1.0))[0]

    arguments = np.array([[0.4, 0.4, 0.1], [0.7, 0.2, 0.9]]), np.random.default_rng(0).normal(size=(2, 3))
    with on_numpy(lambda _: None):
        found = derivatives(*arguments)
    for mine, theirs in zip(found, jit(derivatives)(*arguments), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-12, atol=1e-13, equal_nan=False)

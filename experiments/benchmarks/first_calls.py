"""Whole processes that ask small questions. Each function here is one process's work."""

import statistics
import tempfile

import jax
import numpy as np

import jaxpur as jp
from experiments.benchmarks.timing import process_seconds

DEADLINE_OPTIONS = (
    "--link-fidelity 0.9 --target 0.95 --attempt-time 1us --attempt-success 0.1 --t1 1s "
    "--delay 5ms --deadline 0.2s"
)


def call_of(name: str, *arguments: object) -> str:
    return f"from {__name__} import {name}; {name}(*{arguments})"


def one_link() -> None:
    menu = jp.dejmps(jp.werner(0.8))
    plan = jp.max_rate(menu, 0.9)
    outputs = jp.max_outputs(plan, 1e4)
    lower, upper = jp.output_bounds(plan, 1e4)
    assert 0 < lower <= outputs <= upper and jp.min_pool(plan, outputs) <= 1e4
    assert jp.failure_probability(plan, outputs, 1e4) < 1e-3 and jp.infidelity(plan, outputs, 1e4) <= 1e-7
    assert jp.joint_success(plan, outputs, 1e4).sum() > 0.999
    assert jp.max_outputs(jp.mix(jp.dejmps(jp.werner(0.8), 2), [0.2, 0.3, 0.5]), 1e4) > 0
    assert jp.schedule(jp.join(menu, jp.code(menu, "XXXX ZZZZ")), 0.9, 1e4).outputs > outputs
    assert np.isclose(jp.consumption(plan, 100, 2048).sum(), 1) and np.isclose(
        jp.production(plan, 1000).sum(), 1
    )
    timed = jp.max_throughput(jp.dejmps(jp.werner(0.8), timing=jp.timing(1e-4, 0.01, 1.0, 1.0)), 0.9)
    assert jp.max_outputs(timed, deadline=100.0) > 0


def scalar_loop() -> None:
    for fidelity in np.linspace(0.7, 0.85, 3000):
        assert jp.max_outputs(jp.max_rate(jp.dejmps(jp.werner(fidelity)), 0.9), 1e4) > 0


def deadline() -> None:
    """What `jaxpur plan` works out for DEADLINE_OPTIONS."""
    menu = jp.dejmps(jp.werner(0.9), timing=jp.timing(1e-6, 0.1, 1.0, delay=5e-3))
    for plan in (jp.max_throughput(menu, 0.95), jp.uninterpolated(menu, 0.95)):
        assert jp.failure_probability(plan, jp.max_outputs(plan, deadline=0.2), deadline=0.2) < 1e-3


def growth_of_memory() -> None:
    """Prints the bytes by which 200 new codes and 200 new names grow a process that has met a few."""
    import psutil

    rng, menu, process = np.random.default_rng(0), jp.dejmps(jp.werner(0.9), 3), psutil.Process()
    for turn in range(205):
        if turn == 5:
            before = process.memory_info().rss
        word = "".join(rng.choice(list("XYZ"), 5 + turn % 4))
        assert jp.max_rate(jp.code(menu, [word]), 0.9).feasible
        assert jp.max_rate(
            jp.custom([0.8, 0.95], [1, 3], [1, 0.5], names=["raw", word + str(turn)]), 0.9
        ).feasible
    print(process.memory_info().rss - before)


def adam(fidelity: float, outputs: int, pool: int) -> None:
    """Thirty steps on the log infidelity of a mix, with no `jit`."""
    import optax

    jax.config.update("jax_enable_x64", True)
    menu, optimizer = jp.dejmps(jp.werner(fidelity), rounds=2), optax.adam(0.1)

    def objective(logits: jax.Array) -> jax.Array:
        return jax.numpy.log(jp.infidelity(jp.mix(menu, jax.nn.softmax(logits), 0.9), outputs, pool))

    logits, values = jax.numpy.zeros(3), []
    state = optimizer.init(logits)
    for _ in range(30):
        value, gradient = jax.value_and_grad(objective)(logits)
        updates, state = optimizer.update(gradient, state)
        logits = optax.apply_updates(logits, updates)
        values.append(float(value))
    assert np.isfinite(values).all() and min(values) < values[0]


def adam_seconds() -> tuple[float, float]:
    """The first process, which starts with an empty cache, and the median of three more."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (
            process_seconds(["-c", call_of("adam", *numbers)], cache)
            for numbers in ((0.89, 43, 100), (0.88, 260, 1000), (0.87, 70, 300), (0.885, 190, 500))
        )
    return first, statistics.median(later)

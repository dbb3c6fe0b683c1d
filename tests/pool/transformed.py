"""A sample of the random cases under `jit`, in the accelerator layout, and against finite differences.

The test suite runs one kind of menu. For all: python -m tests.pool.transformed CASES
"""

import os
import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxpur as jp
from tests.compiling import jit
from tests.pool import stress
from tests.pool.oracle import Oracle, tables

ANSWERS = {
    "failure": lambda plan, outputs, pool, epsilon: jp.failure_probability(plan, outputs, pool),
    "infidelity": lambda plan, outputs, pool, epsilon: jp.infidelity(plan, outputs, pool),
    "bounds": lambda plan, outputs, pool, epsilon: jp.output_bounds(plan, pool, epsilon),
    "exact": lambda plan, outputs, pool, epsilon: jp.max_outputs(plan, pool, epsilon),
}


def cases(seed, kind, size, largest_pool):
    rng = np.random.default_rng(seed)
    with jax.enable_x64(False):
        plans = stress.random_plans(rng, kind, size)
    pools = np.round(stress.log_uniform(rng, 4, largest_pool, size))
    outputs = np.ceil(pools * plans.rate * (1 + rng.uniform(-6, 2, size) / np.sqrt(pools + 40)))
    return plans, outputs.clip(1), pools, stress.random_infidelities(rng, size)


def differences(what, plans, found, expected, agree):
    wrong = ~np.reshape(agree, (-1, len(plans))).all(axis=0)
    columns = np.reshape(found, (-1, len(plans))).T, np.reshape(expected, (-1, len(plans))).T
    return [
        stress.describe(what, i, plans[i], *(column[i] for column in columns)) for i in np.flatnonzero(wrong)
    ]


def value_faults(seed, kind, size, name, under_jit, layout):
    arguments, answer = cases(seed, kind, size, 1e8), ANSWERS[name]
    with jax.enable_x64(True):
        expected = np.asarray(answer(*arguments))
        with mock.patch.dict(os.environ, JAXPUR_LAYOUT=layout):
            found = np.asarray((jit(lambda *traced: answer(*traced)) if under_jit else answer)(*arguments))
    agree = stress.close(found, expected) if found.dtype == float else found == expected
    return differences(f"{name} in {layout}", arguments[0], found, expected, agree)


def moved(plan, direction, step):
    """A plan whose weights, link, noise and failure probabilities moved by about `step` of their size."""

    def move(path, leaf):
        name, steps = getattr(path[-1], "name", ""), step.reshape(-1, *[1] * (leaf.ndim - 1))
        if name == "_weights":
            leaf = leaf * jnp.exp(steps * jnp.array([0.0, 1.0, 0.5, 0.8]))
            return leaf / leaf.sum(axis=-1, keepdims=True)
        # Very near 1, a float cannot hold so small a step.
        success = leaf * (1 - steps * (1 - leaf) * (leaf < 0.999))
        return {"gate_error": leaf * (1 + steps), "success": success}.get(name, leaf)

    weights = plan.weights * jnp.exp(step[:, None] * direction)
    return jp.mix(jax.tree.map_with_path(move, plan.menu), weights / weights.sum(axis=-1, keepdims=True))


def gradient_faults(seed, kind, size, name, under_jit=False):
    """Of the answer's logarithm along `moved`; for the failure also towards every protocol, used or not."""
    plans, *numbers = cases(seed, kind, size, 300)
    direction, zero = np.random.default_rng(seed).normal(size=plans.weights.shape), np.zeros(size)

    def answer(step, added):
        plan = moved(plans, direction, step)
        weights = plan.weights + added
        values = ANSWERS[name](jp.mix(plan.menu, weights / weights.sum(axis=-1, keepdims=True)), *numbers)
        return values.sum(), values

    with jax.enable_x64(True):
        gradient = jax.grad(answer, (0, 1), has_aux=True)
        found = (jit(gradient, optimised=True) if under_jit else gradient)(zero, 0 * direction)
        (along, towards), values = jax.tree.map(np.asarray, found)
        step = 3e-6
        logs = [np.log(answer(zero + k * step, 0.0)[1] + 1e-300) for k in (-2, -1, 1, 2)]
    expected = np.dot([1, -8, 8, -1], logs) / (12 * step)
    found = np.where(values <= 1e-250, expected, along / np.maximum(values, 1e-250))
    agree = np.abs(found - expected) <= 1e-5 * (1 + np.abs(expected))
    agree &= np.isfinite(along) & np.isfinite(towards).all(axis=1)
    faults = differences(f"gradient of {name}", plans, found, expected, agree)
    if name == "failure":
        expected = np.array(
            [
                towards_each(plans[i], table, numbers[0][i], numbers[1][i])
                for i, table in enumerate(tables(plans.menu))
            ]
        )
        scale = np.abs(expected) + (numbers[0] * np.minimum(values, 1.01 - values))[:, None] + 1e-250
        # Protocols of weight 0 may share a contour, and so the rounding of the largest derivative.
        scale += 1e-7 * np.abs(expected).max(axis=1, keepdims=True)
        faults += differences(
            "towards", plans, towards.T, expected.T, (np.abs(towards - expected) <= 1e-6 * scale).T
        )
    return faults


def towards_each(plan, table, outputs, pool):
    """M × (Pr(failure | the last output's protocol) - Pr(failure)), from positive-term series."""
    weights = np.maximum(np.asarray(plan.weights), 1e-305)
    oracle = Oracle(table, weights, float(plan.target), int(pool))
    failure, success = oracle.joint(int(outputs))
    gaps = (
        failure / oracle.weights - failure.sum()
        if failure.sum() < 0.5
        else success.sum() - success / oracle.weights
    )
    return (outputs * gaps).astype(float)


def main(size, kinds=stress.KINDS):
    warnings.filterwarnings("ignore", ".*fidelity below 1/2")
    faults = 0
    for seed, kind in enumerate(kinds):
        found = [
            fault
            for name in ("failure", "infidelity")
            for under_jit in (False, True)
            for fault in gradient_faults(seed, kind, size, name, under_jit)
        ]
        for name in ANSWERS:
            found += value_faults(seed, kind, size, name, True, "cpu")
            found += value_faults(seed, kind, size, name, False, "accelerator")
        faults += len(found)
        print(*found, f"{kind}: {size} cases, {len(found)} faults", sep="\n", flush=True)
    return faults


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2:] or stress.KINDS) > 0)

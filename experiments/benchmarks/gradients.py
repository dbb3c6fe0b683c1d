"""Gradients of the exact infidelity beside its value, and the first calls inside a user's own `jit`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpur as jp
from experiments.benchmarks.timing import cold_seconds, warm_seconds
from experiments.benchmarks.workloads import TARGET, links

LINKS = 256
POOL = 2e4
GATE_ERROR = 0.001
WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1])
# Small beside the scale of the log-infidelity, and large beside its error of 1e-8.
_STEP = 1e-6

# (parameters, link fidelity) -> plan. Gradients are in the parameters, which lie along a last axis.
PlanOf = Callable[[Any, Any], jp.Plan]


def link_gradient_times(under_jit: bool, count: int = LINKS) -> tuple[float, float]:
    """Warm seconds for the gradient in the link's fidelity and the gate error, then for the plain call."""
    return _times(_best_plan, _link_parameters(count), np.array([1.0, -1.0]), under_jit)


def weight_gradient_times(under_jit: bool, count: int = LINKS) -> tuple[float, float]:
    """The same in the weights of raw pairs and three DEJMPS rounds."""
    return _times(_mixed_plan, np.tile(WEIGHTS, (count, 1)), np.array([1.0, 1.0, -1.0, -1.0]), under_jit)


def cold_gradient_seconds(count: int = LINKS) -> float:
    """The outputs are handed over, so that the process compiles the gradient alone."""
    outputs = jp.max_outputs(_best_plan(_link_parameters(count), None), POOL)
    return cold_seconds(f"from {__name__} import first_gradient; first_gradient({outputs.tolist()})")


def first_gradient(outputs: list[int]) -> None:
    jax.config.update("jax_enable_x64", True)
    count = len(outputs)
    assert np.isfinite(_gradient(_best_plan)(_link_parameters(count), links(count), np.array(outputs))).all()


def cold_optimize_seconds() -> float:
    return cold_seconds(f"from {__name__} import first_optimum; first_optimum()")


def first_optimum() -> None:
    jax.config.update("jax_enable_x64", True)
    best = jax.jit(lambda fidelity: jp.optimize(jp.dejmps(jp.werner(fidelity)), TARGET, 1e4))(0.8)
    assert np.asarray(jax.block_until_ready(best).outputs) > 0


def _link_parameters(count: int) -> np.ndarray:
    return np.stack([links(count), np.full(count, GATE_ERROR)], axis=-1)


def _best_plan(parameters: Any, _: Any) -> jp.Plan:
    return jp.max_rate(jp.dejmps(jp.werner(parameters[..., 0]), gate_error=parameters[..., 1]), TARGET)


def _mixed_plan(weights: Any, fidelity: Any) -> jp.Plan:
    return jp.mix(jp.dejmps(jp.werner(fidelity), rounds=3, gate_error=GATE_ERROR), weights)


def _gradient(plan_of: PlanOf, under_jit: bool = True) -> Callable[..., Any]:
    def loss(parameters: Any, fidelity: Any, outputs: Any) -> Any:
        return jnp.log(jp.infidelity(plan_of(parameters, fidelity), outputs, POOL)).sum()

    return jax.jit(jax.vmap(jax.grad(loss))) if under_jit else jax.grad(loss)


def _times(
    plan_of: PlanOf, parameters: np.ndarray, direction: np.ndarray, under_jit: bool
) -> tuple[float, float]:
    """The gradient is checked against a central difference along `direction`."""
    with jax.enable_x64(True):
        fidelities = links(len(parameters))
        outputs = np.asarray(jp.max_outputs(plan_of(parameters, fidelities), POOL))
        gradient = _gradient(plan_of, under_jit)

        def plain(parameters: np.ndarray) -> Any:
            return jp.infidelity(plan_of(parameters, fidelities), outputs, POOL)

        above, below = (np.log(plain(parameters + step * direction)) for step in (_STEP, -_STEP))
        found = np.asarray(gradient(parameters, fidelities, outputs)) @ direction
        np.testing.assert_allclose(found, (above - below) / (2 * _STEP), rtol=1e-3, atol=1e-8 / _STEP)
        # Twice the links take wider kernels, which may be quicker for each. The quicker counts.
        twice = [np.concatenate([part, part]) for part in (parameters, fidelities, outputs)]
        wide = warm_seconds(lambda: jp.infidelity(plan_of(*twice[:2]), twice[2], POOL), 9) / 2
        return (
            warm_seconds(lambda: gradient(parameters, fidelities, outputs), 9),
            min(warm_seconds(lambda: plain(parameters), 9), wide),
        )

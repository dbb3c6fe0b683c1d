"""Optimisers are traced here and not compiled, since each would take many seconds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpur as jp
from jaxpur._optimize.descent import descend
from jaxpur._optimize.landscape import landscape_of
from jaxpur._optimize.user_optimizer import checked

ADAM = optax.adam(0.02)


def three_steps(optimizer):
    def step(_, carry):
        point, state = carry
        extra = {"value": point @ point / 2, "grad": point, "value_fn": lambda at: at @ at / 2}
        update, state = optimizer.update(point, state, point, **extra)
        return point + update, state

    return jax.lax.fori_loop(0, 3, step, (jnp.ones(4), optimizer.init(jnp.ones(4))))[0]


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (optax.lookahead(ADAM, 3, 0.5), "update failed.*fast"),
        (optax.contrib.sophia(0.02), "update failed.*obj_fn"),
        (optax.multi_transform({"a": ADAM}, {"layer": "a"}), "init failed"),
        (optax.stateless(lambda gradient, _: gradient * 1j), "step is not a real array"),
        (optax.GradientTransformation(lambda _: (), lambda step, *_: (step, step)), "state changes shape"),
        (optax.GradientTransformation(lambda _: 0, lambda step, *_: (step, 0.5)), "shape or type"),
    ],
)
def test_an_optimiser_that_cannot_be_used_is_told_why(x64, optimizer, cause):
    with pytest.raises(TypeError, match=f"optimizer cannot be used here: its .*{cause}"):
        jax.eval_shape(lambda: three_steps(checked(optimizer)))


@pytest.mark.parametrize("optimizer", [ADAM, optax.noisy_sgd(0.1, key=0), optax.MultiSteps(ADAM, 2)])
def test_the_check_changes_no_step(x64, optimizer):
    expected = three_steps(optax.with_extra_args_support(optimizer))
    assert (expected != 1).all()
    np.testing.assert_array_equal(three_steps(checked(optimizer)), expected)


def test_a_batch_of_descents_takes_a_line_search_and_refuses_lookahead(x64):
    plans = jp.max_rate(jp.dejmps(jp.werner([0.88, 0.89])), 0.9)
    arguments = jax.eval_shape(jax.vmap(landscape_of), plans), *np.ones((3, 2)), *np.zeros((3, 2), bool)

    def trace(optimizer):
        return jax.eval_shape(jax.vmap(lambda *one: descend(*one, optimizer=optimizer, lanes=4)), *arguments)

    assert trace(optax.lbfgs()).converged.shape == (2,)
    with pytest.raises(TypeError, match="optimizer cannot be used here"):
        trace(optax.lookahead(ADAM, 3, 0.5))

"""Laws on timed menus, where a costly try is also likelier to fail."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpur as jp
from tests.compiling import jit
from tests.decay import cases, oracle

SIZE = 160
# Memories this short tie cost to failure strongly.
BRIEF = oracle.Clock(attempt_success=0.3, t1=90.0, t2=40.0, delay=2)


def one_output(kind, weights, size=SIZE, clock=BRIEF):
    tree = cases.tree(kind)
    tree = tree._replace(steps=tree.steps[: len(weights) - 1])
    return np.array(weights) @ oracle.pair_laws(tree, clock, size).sum(axis=-1)


def many_outputs(law, outputs):
    total = np.eye(len(law))[0]
    for _ in range(outputs):
        total = np.convolve(total, law)[: len(law)]
    return total


@pytest.mark.parametrize(
    ("kind", "weights"), [("dejmps", [0.1, 0.0, 0.5, 0.4]), ("double_selection", [0.2, 0.8, 0.0])]
)
def test_consumption_follows_the_series(kind, weights):
    plan = jp.mix(cases.menu(kind, BRIEF), weights)
    law = one_output(kind, np.trim_zeros(weights, "b"))
    for outputs in (0, 1, 5):
        np.testing.assert_allclose(
            jp.consumption(plan, outputs, SIZE), many_outputs(law, outputs), atol=2e-14, rtol=0
        )


def test_without_decay_a_long_menu_has_the_untimed_law():
    # The deepest round cannot finish within the size, and attempts are rare.
    weights = np.eye(17)[[2, 5, 16]].T @ [0.6, 0.3, 0.1]
    timed = jp.dejmps(cases.LINK, timing=jp.timing(1e-4, 1e-9, delay=1e-3))
    laws = [jp.consumption(jp.mix(menu, weights), 3, 1000) for menu in (timed, jp.dejmps(cases.LINK))]
    assert laws[0].sum() == pytest.approx(0.9**3, rel=1e-4)
    np.testing.assert_allclose(*laws, atol=1e-14, rtol=0)


def test_production_follows_the_series():
    weights = [0.1, 0.0, 0.5, 0.4]
    law = one_output("dejmps", weights)
    at_least = [many_outputs(law, outputs).sum() for outputs in range(SIZE + 1)]
    made = jp.production(jp.mix(cases.menu("dejmps", BRIEF), weights), SIZE - 1)
    np.testing.assert_allclose(made, -np.diff(at_least), atol=1e-13, rtol=0)


def test_the_normal_law_and_the_picture_have_the_moments_of_the_series():
    plan, pairs = jp.mix(cases.menu("dejmps", BRIEF), [0.3, 0.0, 0.7, 0.0]), np.arange(400)
    law = one_output("dejmps", [0.3, 0.0, 0.7], len(pairs))
    moments = law @ pairs, law @ pairs**2 - (law @ pairs) ** 2
    np.testing.assert_allclose(jp.normal_consumption(plan, 3), 3 * np.array(moments), rtol=1e-11)
    bars = jp.plot.consumption(plan, 1, Figure().subplots()).patches
    drawn = {round(bar.get_center()[0]): bar.get_height() for bar in bars}
    assert len(drawn) > 20
    np.testing.assert_allclose(list(drawn.values()), law[list(drawn)], atol=1e-13, rtol=0)


def test_rare_outliers_in_a_large_pool():
    pool, share = 40_000, 1e-4
    made = jp.production(jp.mix(cases.menu("dejmps", BRIEF), [1 - share, 0.0, share, 0.0]), pool)
    # The pairs beyond one for each output, by repeated squaring.
    extra = one_output("dejmps", [1 - share, 0.0, share], 500)[1:].astype(np.longdouble)
    extra[0] += 1 - extra.sum()
    fewest, total, square = pool - 400, np.eye(len(extra))[0], extra
    for bit in reversed(f"{fewest:b}"):
        total = np.convolve(total, square)[: len(extra)] if bit == "1" else total
        square = np.convolve(square, square)[: len(extra)]
    at_least = []
    for outputs in range(fewest, pool + 2):
        at_least.append(total[: pool - outputs + 1].sum())
        total = np.convolve(total, extra)[: len(extra)]
    np.testing.assert_allclose(
        made[fewest:], -np.diff(at_least).astype(float), atol=2e-12 * pool**0.5, rtol=0
    )


def test_gradients_in_the_memory_and_towards_an_unused_protocol(x64):
    def likelihood(t2, share):
        clock = jp.timing(cases.ATTEMPT_TIME, 0.3, 90 * cases.ATTEMPT_TIME, t2 * cases.ATTEMPT_TIME, 2e-4)
        menu = jp.dejmps(cases.LINK, 3, *cases.NOISE, timing=clock)
        weights = np.array([0.3, 0, 0.7, 0]) + share * np.array([0, 0, -1.0, 1])
        return jp.consumption(jp.mix(menu, weights), 2, 40).sum()

    def series(t2, share):
        law = one_output("dejmps", [0.3, 0, 0.7 - share, share], 40, BRIEF._replace(t2=t2))
        return many_outputs(law, 2).sum()

    point, steps = np.array([40.0, 0.0]), np.diag([1e-3, 1e-5])
    expected = [(series(*(point + h)) - series(*(point - h))) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jit(jax.grad(likelihood, (0, 1)))(40.0, 0.0), expected, rtol=1e-7)


@pytest.mark.parametrize("timed", [False, True])
def test_strict_promotion_is_no_obstacle(timed, x64):
    def answers(fidelity):
        menu = jp.dejmps(jp.werner(fidelity), 1, timing=cases.timing() if timed else None)
        plan = jp.mix(menu, [0.5, 0.5])
        return jp.consumption(plan, 3, 9), jp.production(plan, 20_000), jp.simulate(plan, 9, shots=4)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert [answer.shape for answer in jax.eval_shape(answers, 0.8)] == [(9,), (20_001,), (4,)]

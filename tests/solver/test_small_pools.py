"""The shared circle against the engine, which the random cases hold to positive-term series."""

import numpy as np
import pytest

import jaxpur as jp
from jaxpur._solver import solver
from tests.pool import stress

pytestmark = [pytest.mark.filterwarnings("ignore:.*fidelity below 1/2"), pytest.mark.usefixtures("on_jax")]


def in_small_batches(answer, plans, *numbers):
    parts = np.array_split(np.arange(len(plans)), 16)
    return np.concatenate(
        [answer(plans[part], *(column[part] for column in numbers)) for part in parts], axis=-1
    )


@pytest.mark.parametrize(
    ("answer", "kind", "sizes"),
    [(jp.output_bounds, "joined", (0, 64)), (jp.max_outputs, "dejmps", (64, 256))],
    ids=["bounds", "exact"],
)
def test_a_large_batch_of_small_pools_agrees_with_the_engine(answer, kind, sizes, monkeypatch):
    rng, count = np.random.default_rng(7), 512
    plans, pools = stress.random_plans(rng, kind, count), rng.integers(*sizes, count)
    epsilons = stress.log_uniform(rng, 1e-10, 0.9, count)
    pools[::40] = 5000
    expected, left, by_engine = in_small_batches(answer, plans, pools, epsilons), [], solver._by_engine
    monkeypatch.setattr(
        solver,
        "_by_engine",
        lambda task, counting, flat: left.append(len(flat[1])) or by_engine(task, counting, flat),
    )
    np.testing.assert_array_equal(answer(plans, pools, epsilons), expected)
    assert 0 < sum(left) < count / 2


def test_a_count_on_the_threshold_goes_to_the_engine():
    plan = jp.max_rate(jp.dejmps(jp.werner(np.linspace(0.8, 0.89, 128))), 0.9)
    outputs = jp.max_outputs(plan, 250, 1e-4)
    epsilons = jp.infidelity(plan, outputs, 250) * (1 + 1e-7 * np.array([1, -1, 2, -2])[:, None])
    np.testing.assert_array_equal(jp.max_outputs(plan, 250, epsilons), [outputs, outputs - 1] * 2)

import numpy as np
import pytest

import jaxpur as jp
from tests.reference import columns, menus, rows


@pytest.mark.parametrize("per_pair", [False, True])
@pytest.mark.parametrize("strategy", ["interpolated", "uninterpolated"])
def test_every_row_of_the_finite_table(strategy, per_pair):
    table = [row for row in rows("finite") if row["strategy"] == strategy and row["per_pair"] == per_pair]
    want = columns(table)
    plan = (jp.max_rate if strategy == "interpolated" else jp.uninterpolated)(menus(table), want["target"])
    bounds = jp.output_bounds(plan, want["pool"], want["infidelity"], per_pair)
    np.testing.assert_array_equal(bounds.lower, want["lower"])
    np.testing.assert_array_equal(bounds.upper, want["upper"])
    np.testing.assert_array_equal(
        jp.max_outputs(plan, want["pool"], want["infidelity"], per_pair), want["exact"]
    )
    failure = jp.failure_probability(plan, want["exact"], want["pool"])
    np.testing.assert_allclose(failure, want["failure_at_exact"], rtol=1e-7)
    infidelity = jp.infidelity(plan, want["exact"], want["pool"])
    np.testing.assert_allclose(infidelity, want["global_infidelity_at_exact"], rtol=1e-7)

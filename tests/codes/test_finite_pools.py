"""Codes with one output are ordinary protocols to the finite-pool calls, and blocks are refused."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._menus.graph import addition_chain, chain_length
from tests.codes.oracles import retried
from tests.compiling import jit

FIVE = "XZZXI IXZZX XIXZZ ZXIXZ"
POOL = 400


def power(law, count):
    total = np.eye(len(law))[0]
    for _ in range(count):
        total = np.convolve(total, law)[: len(law)]
    return total


def test_a_row_of_nodes_gathers_any_number_of_copies():
    for copies in range(2, 33):
        counts = [1]
        for first, second in addition_chain(copies, chain_length(copies) + 2):
            counts.append(counts[first] + counts[second] if first >= 0 else np.nan)
        assert counts[-1] == copies


def test_a_code_with_one_output_has_the_law_of_its_series():
    rounds = jp.dejmps(jp.werner(0.85), rounds=1)
    menu = jp.code(rounds, FIVE)
    plan, one = jp.mix(menu, [0.7, 0.3]), np.eye(POOL + 1)[1]
    inputs = one, retried(power(one, 2), rounds.success[1])
    laws = [retried(power(law, 5), success) for law, success in zip(inputs, menu.success, strict=True)]
    eight = power(0.7 * laws[0] + 0.3 * laws[1], 8)
    np.testing.assert_allclose(jp.failure_probability(plan, 8, POOL), 1 - eight.sum(), rtol=1e-8)
    np.testing.assert_allclose(jp.consumption(plan, 8, POOL + 1), eight, atol=1e-13)
    made = jp.simulate(plan, POOL, shots=64)
    assert abs(made.mean() - POOL * plan.rate) < 2


def test_plans_on_blocks_are_refused_and_point_to_schedule():
    rounds = jp.dejmps(jp.werner([0.95, 0.8]), rounds=1)
    block = jp.code(rounds, "XXXX ZZZZ")
    menu = jp.join(rounds, block, jp.code(block, "ZZ"))
    calls = (
        lambda plan: jp.max_outputs(plan, 100),
        lambda plan: jp.min_pool(plan, 10),
        lambda plan: jp.output_bounds(plan, 100),
        lambda plan: jp.infidelity(plan, 10, 100),
        lambda plan: jp.failure_probability(plan, 10, 100),
        lambda plan: jp.joint_success(plan, 10, 100),
        lambda plan: jp.consumption(plan, 10, 100),
        lambda plan: jp.normal_consumption(plan, 10),
        lambda plan: jp.production(plan, 100),
        lambda plan: jp.simulate(plan, 100),
    )
    for k in (2, 4):
        plan = jp.mix(menu, np.eye(6)[[1, k]])
        for call in calls:
            with pytest.raises(ValueError, match=r"at index 1 uses a block of several outputs.*schedule"):
                call(plan)
    with jax.enable_x64(True):
        mean = jit(jp.normal_consumption)(plan, 10).mean
    np.testing.assert_allclose(mean, [10 * rounds.cost[0, 1], 0])


def test_a_plan_that_would_need_a_block_says_so():
    rounds = jp.dejmps(jp.werner(0.95), rounds=1)
    plan = jp.max_rate(jp.code(rounds, "XXXX ZZZZ"), 0.99)
    # What optimize returns for such a menu, without the time that it takes to compile.
    nothing = dataclasses.replace(plan, weights=0 * plan.weights, rate=0 * plan.rate)
    assert re.search("only blocks of several outputs reach fidelity 0.99.*schedule", repr(nothing))


def test_a_code_after_a_cost_table_is_refused():
    menu = jp.code(jp.custom([0.9], cost_distribution=[[0, 0.5, 0.5]]), FIVE)
    with pytest.raises(ValueError, match="a code after a cost_distribution"):
        jp.max_outputs(jp.max_rate(menu, 0.95), 100)

"""Hold random timed menus, plans, laws and swaps to slow calculations: python -m tests.decay.stress N"""

import numpy as np

import jaxpur as jp
from tests import edges
from tests.decay import cases, closed_form, oracle
from tests.distributions import laws
from tests.menus import circuits

SIZE, SHOTS = 256, 256
# The closed form takes its derivatives by differences.
ZERO = 1e-60


def random_clock(random):
    def decades(low, high):
        return 10 ** random.uniform(low, high)

    success = random.choice([1, 1e-30, 1 - 1e-12, decades(-30, 0), *random.uniform(0.3, 1, 3)])
    t1 = random.choice([np.inf, 0, decades(-3, 1), decades(5, 25) / success, *10 ** random.uniform(1, 5, 3)])
    t2 = random.choice([2 * t1, 2 * t1, t1, 0, min(t1, 1e4 / success) * decades(-3, 0)])
    return oracle.Clock(success, t1, t2, random.choice([0, 0, 1, 3, 10**12, int(decades(0, 12))]))


def random_menu(random, kind):
    """A menu, the tree of its first protocols, its clock in attempts, and an attempt's seconds."""
    # The oracle's steps come from density matrices, which would round a weaker noise.
    link, noise, clock = edges.random_link(random), edges.random_noise(random, -3), random_clock(random)
    seconds = random.choice([1e-30, 1e30, 1e-4, 10 ** random.uniform(-30, 30)])
    timing = jp.timing(seconds, clock.attempt_success, *(seconds * time for time in clock[1:]))
    if kind == "search":
        menu = jp.search(link, 1 - 10 ** random.uniform(-6, -0.5), *noise, timing=timing)
        return menu, oracle.searched(menu, cases.TREES), clock, seconds
    menu = getattr(jp, kind)(link, cases.ROUNDS[kind], *noise, timing=timing)
    return menu, oracle.ladder(kind, link, cases.ROUNDS[kind], *noise), clock, seconds


def least_mean(values, errors, limit):
    """Over every single protocol and every mix of two."""
    within, over = np.flatnonzero(errors <= limit + 1e-12), np.flatnonzero(errors > limit + 1e-12)
    shares = [(min((errors[j] - limit) / (errors[j] - errors[i]), 1), i, j) for i in within for j in over]
    return min([np.inf, *values[within], *(w * values[i] + (1 - w) * values[j] for w, i, j in shares)])


def check_menu(seed):
    random = np.random.default_rng(seed)
    menu, tree, clock, seconds = random_menu(random, cases.KINDS[seed % len(cases.KINDS)])
    states, cost, variance, attempts = closed_form.moments(tree, clock)
    count, found = len(cost), menu._families[0].states()
    assert (found >= 0).all() and (menu.variance >= 0).all() and (menu.success <= 1).all()
    assert np.isfinite([menu.cost, menu.variance, menu.duration]).all()
    np.testing.assert_allclose(found[:count], states, rtol=1e-10, atol=1e-15)
    # Decay comes from differences, so where a step removes nearly all of it, its own rounding is left.
    decay = attempts / np.maximum(min(clock.t1, clock.t2), attempts)
    error = states[:, 1:].sum(axis=1)
    assert (abs(found[:count, 1:].sum(axis=1) - error) <= 1e-9 * error + 1e-15 * decay + ZERO).all()
    np.testing.assert_allclose(menu.cost[:count], cost, rtol=1e-11)
    np.testing.assert_allclose(menu.variance[:count], variance, rtol=1e-9, atol=ZERO)
    np.testing.assert_allclose(menu.duration[:count], seconds * attempts, rtol=1e-11)

    errors = found[:, 1:].sum(axis=1)
    target = np.clip(1 - errors.min() - (errors[0] - errors.min()) * random.uniform(-0.1, 1), 0.5 + 1e-9, 1)
    plan = jp.max_throughput(menu, target)
    # A gap within 1e-12 of the target counts as none, which moves the weights of a mix.
    slack = 1e-9 + 3e-12 / max(abs(errors - (1 - target)).min(), 1e-12)
    np.testing.assert_allclose(plan.throughput, 1 / least_mean(menu.duration, errors, 1 - target), rtol=slack)
    output, mean = np.array([getattr(plan.output, name) for name in oracle.NAMES]), plan.weights @ found
    kept = min((target - 0.25) / (mean[0] - 0.25), 1)
    np.testing.assert_allclose(output, (kept * mean + (1 - kept) / 4) * plan.feasible, rtol=0, atol=2e-12)
    assert (output >= 0).all()


def check_laws(seed, kind=None):
    random = np.random.default_rng(seed)
    menu, tree, clock, seconds = random_menu(random, kind or cases.KINDS[seed % len(cases.KINDS)])
    count = len(tree.steps) + 1
    weights = random.dirichlet(np.full(count, 0.3))
    plan = jp.mix(menu, np.pad(weights, (0, len(menu.cost) - count)))
    law, outputs = jp.consumption(plan, 1, SIZE), random.integers(2, 20)
    for z in (0.3, 0.85):
        expected = weights @ closed_form.generating(tree, clock, z)
        np.testing.assert_allclose(law @ z ** np.arange(SIZE), expected, rtol=0, atol=1e-14)
    np.testing.assert_allclose(jp.consumption(plan, outputs, SIZE), laws.power(law, outputs), atol=2e-14)
    pool = random.integers(100)
    made = laws.outputs_law(law, pool)
    np.testing.assert_allclose(jp.production(plan, pool), made, rtol=0, atol=1e-13)
    assert_same_mean(jp.simulate(plan, pool, SHOTS, seed), made)
    if clock.attempt_success > 0.1 and clock.delay < 10 and min(clock.t1, clock.t2) > 0:
        in_time = weights @ oracle.attempt_laws(tree, clock, pool + 1).sum(axis=-1)
        shots = jp.simulate(plan, None, SHOTS, seed, deadline=pool * seconds)
        assert_same_mean(shots, laws.outputs_law(in_time, pool))


def assert_same_mean(shots, law):
    counts = np.arange(len(law))
    deviation = np.sqrt(abs(law @ (counts - law @ counts) ** 2) / len(shots))
    assert (law[shots] > 1e-9).all()
    assert abs(shots.mean() - law @ counts) <= 5 * deviation + len(law) / len(shots) / 4


def check_swap(seed):
    random = np.random.default_rng(seed)
    left, right, noise = edges.random_link(random), edges.random_link(random), edges.random_noise(random, -15)
    expected = circuits.swapped(circuits.density(left), circuits.density(right), *noise)
    np.testing.assert_allclose(circuits.density(jp.swap(left, right, *noise)), expected, rtol=0, atol=2e-15)


if __name__ == "__main__":
    edges.run(check_menu, check_laws, check_swap)

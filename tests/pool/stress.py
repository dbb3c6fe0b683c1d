"""Seeded random cases, weighted to the edges, against the slow calculation.

The test suite runs a few hundred. For more: python -m tests.pool.stress CASES [FIRST_SEED]
"""

import itertools
import sys
import time
import warnings
from functools import cache, partial

import jax
import numpy as np
from scipy import stats

import jaxpur as jp
from jaxpur._solver import solver
from tests.pool.oracle import Oracle, tables

KINDS = ("dejmps", "joined", "triple", "searched")
RELATIVE = 1e-7
SLOW_SECONDS = 2


def either(rng, *options):
    """Each element from one of several equally long arrays."""
    options = np.broadcast_arrays(*options)
    return np.choose(rng.integers(len(options), size=len(options[0])), options)


def log_uniform(rng, low, high, size):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_menu(rng, kind, size):
    target = either(rng, rng.uniform(0.6, 0.99, size), 0.9, 1 - log_uniform(rng, 1e-9, 1e-2, size))
    fidelity = either(
        rng,
        rng.uniform(0.6, 0.98, size),
        rng.uniform(0.7, 0.9, size),
        0.5 + log_uniform(rng, 1e-4, 0.1, size),
        target - log_uniform(rng, 1e-11, 1e-2, size),
        1 - log_uniform(rng, 1e-10, 1e-2, size),
    )
    errors = (1 - fidelity) * rng.dirichlet([0.7] * 3, size).T
    link = jp.bell_diagonal(phi_plus=fidelity, phi_minus=errors[0], psi_plus=errors[1], psi_minus=errors[2])
    noise = either(rng, np.zeros(size), 0.0, log_uniform(rng, 1e-6, 0.03, size)) * rng.random((2, size))
    if kind == "dejmps":
        return jp.dejmps(link, 16, *noise), target
    if kind == "searched":
        # A search is slow, so each serves several cases.
        few = slice(0, -(-size // 32))
        repeat = np.arange(size) // 32
        return jp.search(link[few], target[few], *noise[:, few])[repeat], target[repeat]
    if kind == "triple":
        return jp.join(jp.double_selection(link, 4, *noise), jp.bbpssw(link, 5, *noise)), target
    success = either(rng, rng.uniform(0.2, 1, 2 * size), 1.0, 1 - log_uniform(rng, 1e-9, 0.1, 2 * size))
    inputs = rng.integers(1, 12, (size, 2))
    custom = jp.custom(rng.uniform(0.6, 1, (size, 2)), inputs=inputs, success=success.reshape(size, 2))
    table = np.pad(rng.dirichlet([0.4] * 4, (size, 1)), ((0, 0), (0, 0), (1, 0)))
    tabled = jp.custom(rng.uniform(0.6, 1, (size, 1)), cost_distribution=table)
    return jp.join(jp.dejmps(link, 5, *noise), jp.pumping(link, 3, *noise), custom, tabled), target


def random_plans(rng, kind, size):
    """The paper's two strategies, and mixes of up to four protocols on, above and below their target."""
    menu, target = random_menu(rng, kind, size)
    fidelity = menu.fidelity
    weights = np.zeros_like(fidelity)
    for extra in range(4):
        share = either(rng, rng.random(size), rng.random(size), log_uniform(rng, 1e-25, 1e-2, size))
        order = np.argsort(menu.cost, axis=1)[:, : 9 if kind == "dejmps" else None]
        chosen = order[np.arange(size), (rng.random(size) ** 2 * order.shape[1]).astype(int)]
        weights[np.arange(size), chosen] += share * (rng.random(size) < 0.7**extra)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * fidelity, axis=1)
    nudge = either(rng, np.zeros(size), 0.0, -rng.uniform(0, 0.1, size), log_uniform(rng, 1e-7, 0.03, size))
    own_target = np.clip(mean + nudge, 0.5001, 1)
    for strategy, often in ((jp.max_rate, 0.45), (jp.uninterpolated, 0.15)):
        plan = strategy(menu, target)
        use = plan.feasible & (rng.random(size) < often)
        weights, own_target = np.where(use[:, None], plan.weights, weights), np.where(use, target, own_target)
    return jp.mix(menu, weights, own_target)


def random_infidelities(rng, size):
    return either(rng, log_uniform(rng, 1e-30, 0.5, size), log_uniform(rng, 1e-4, 0.5, size), 1e-7)


def close(value, expected):
    return abs(value - expected) <= RELATIVE * expected + 1e-280


def is_largest(count, loss, allowed, later):
    """Whether `count` passes and none of the `later` counts does, but for ties within rounding."""
    passes = count == 0 or loss(count) <= allowed(count) * (1 + RELATIVE)
    return passes and all(loss(m) > allowed(m) * (1 - RELATIVE) for m in later if m > count)


def describe(what, index, plan, *numbers):
    used = np.flatnonzero(plan.weights)
    protocols = {"used": used, "weights": plan.weights[used], "costs": plan.menu.cost[used]}
    return " ".join(map(str, (what, "case", index, protocols, plan.fidelity, plan.target, *numbers)))


def small_pool_faults(seed, kind, size, per_pair):
    """What disagrees with the slow calculation."""
    rng = np.random.default_rng(seed)
    plans = random_plans(rng, kind, size)
    pools = np.where(
        rng.random(size) < 0.1, rng.integers(0, 4, size), log_uniform(rng, 4, 140, size).astype(int)
    )
    pools = np.where(rng.random(size) < 0.02, rng.integers(140, 400, size), pools)
    epsilons = random_infidelities(rng, size)
    outputs = np.ceil(pools * plans.rate * rng.uniform(0.1, 1.4, size)).astype(int).clip(1, None)
    bounds = jp.output_bounds(plans, pools, epsilons, per_pair)
    exact = jp.max_outputs(plans, pools, epsilons, per_pair)
    # The costlier answers are checked on one case in six, and at least on 32.
    some = slice(max(32, size // 6))
    entangled = plans.fidelity >= 0.5
    needed = jp.min_pool(plans[some], (exact * entangled)[some], epsilons[some], per_pair)
    tried = np.maximum([needed, needed - 1], 0)
    enough, too_few = jp.infidelity(plans[some], exact[some], tried, per_pair) / epsilons[some]
    failure = jp.failure_probability(plans, outputs, pools)
    infidelity = jp.infidelity(plans, outputs, pools, per_pair)
    joint = jp.joint_success(plans[some], outputs[some], pools[some])
    faults = []
    for i, table in enumerate(tables(plans.menu)):
        pool, count = int(pools[i]), int(outputs[i])
        oracle = Oracle(table, plans.weights[i], plans.target[i], pool)
        every = range(1, pool + 1)

        def allowed(m, i=i):
            return -np.log1p(-epsilons[i]) * (m if per_pair else 1)

        # Rounding in the inputs limits how well a tiny shortfall is known.
        slack = 4e-16 / float(oracle.shortfall) if oracle.shortfall else 0
        expected = -np.expm1(-oracle.loss(count) / (count if per_pair else 1))
        beyond = every if pool <= 24 else {min(exact[i] + 1, pool), min(exact[i] + 2, pool), pool}
        # With a protocol below 1/2 the calls warn that a count may not be the largest.
        beyond, larger = ((), ()) if oracle.errors.max() > 0.5 + 1e-12 else (beyond, every)
        checks = {
            "failure": close(failure[i], oracle.failure(count)),
            "joint": i >= len(joint) or all(map(close, joint[i, oracle.used], oracle.joint(count)[1])),
            "infidelity": close(infidelity[i], expected) or abs(infidelity[i] - expected) < slack * expected,
            "lower": oracle.shortfall > 0 or is_largest(bounds.lower[i], oracle.lower_loss, allowed, every),
            "upper": is_largest(bounds.upper[i], oracle.upper_loss, allowed, larger),
            "exact": is_largest(exact[i], oracle.loss, allowed, beyond),
            "order": bounds.lower[i] <= exact[i] <= bounds.upper[i],
        }
        if i < len(needed) and entangled[i]:
            smallest = needed[i] == exact[i] or too_few[i] > 1 - RELATIVE
            checks["inverse"] = exact[i] <= needed[i] <= pool and enough[i] <= 1 + RELATIVE and smallest
        if wrong := [name for name, holds in checks.items() if not holds]:
            counts = bounds.lower[i], exact[i], bounds.upper[i]
            values = count, failure[i], oracle.failure(count), infidelity[i], expected
            faults.append(describe(wrong, i, plans[i], pool, epsilons[i], *counts, *values))
    return faults


def large_pool_cases(seed, kind, size):
    rng = np.random.default_rng(seed)
    plans = random_plans(rng, kind, size)
    pools = either(rng, np.round(log_uniform(rng, 1e3, 1e12, size)), 1e12, 1e9 + 1)
    return plans, pools, random_infidelities(rng, size)


def large_pool_faults(seed, kind, size, per_pair):
    """Up to 1e12 no series is short enough, so the answers are held to each other."""
    plans, pools, epsilons = large_pool_cases(seed, kind, size)
    lower, upper = jp.output_bounds(plans, pools, epsilons, per_pair)
    exact = jp.max_outputs(plans, pools, epsilons, per_pair)
    at, past = (jp.infidelity(plans, np.minimum(exact + more, pools), pools, per_pair) for more in (0, 1))
    needed = jp.min_pool(plans, exact * (plans.fidelity >= 0.5), epsilons, per_pair)
    enough, too_few = jp.infidelity(plans, exact, np.maximum([needed, needed - 1], 0), per_pair) / epsilons
    smallest = (enough <= 1 + RELATIVE) & ((needed == exact) | (too_few > 1 - RELATIVE))
    checks = {
        "order": (lower <= exact) & (exact <= upper),
        "passes": at <= epsilons * (1 + RELATIVE),
        "largest": (exact == pools) | (past > epsilons * (1 - RELATIVE)),
        "inverse": (plans.fidelity < 0.5) | ((needed >= exact) & (needed <= pools) & smallest),
    }
    shown = pools, epsilons, lower, exact, upper, needed, at, past
    return [
        describe(name, i, plans[i], *(column[i] for column in shown))
        for name, holds in checks.items()
        for i in np.flatnonzero(~holds)
    ]


def binomial_faults(seed, size):
    """One n-to-1 protocol on a large pool makes a binomial number of outputs."""
    rng = np.random.default_rng(seed)
    inputs = rng.integers(1, 9, size)
    success = either(rng, rng.uniform(0.05, 1, size), 1 - log_uniform(rng, 1e-12, 1e-2, size))
    pools = either(rng, np.round(log_uniform(rng, 1e3, 1e12, size)), 1e12)
    tries = pools // inputs
    spread = np.sqrt(tries * success * (1 - success)) + 1
    outputs = np.clip(np.round(tries * success + rng.uniform(-11, 3, size) * spread), 1, pools)
    plans = jp.mix(
        jp.custom(0.9 * np.ones((size, 1)), inputs=inputs[:, None], success=success[:, None]), [1.0]
    )
    found = jp.failure_probability(plans, outputs, pools)
    expected = stats.binom.sf(tries - outputs, tries, 1 - success)
    return [
        describe("binomial", i, plans[i], pools[i], outputs[i], found[i], expected[i])
        for i in np.flatnonzero(~close(found, expected))
    ]


def two_scale_faults(seed, size):
    """A cheap n-to-1 protocol and a far costlier one, on a pool that barely holds a few costly outputs."""
    rng = np.random.default_rng(seed)
    cheap, costly = rng.integers(1, 6, size), log_uniform(rng, 30, 2e4, size).astype(int)
    success = rng.uniform(0.3, 1, size), either(rng, np.ones(size), 1 - log_uniform(rng, 1e-3, 0.3, size))
    outputs = log_uniform(rng, 1, 3000, size).astype(int)
    weight = np.minimum(log_uniform(rng, 1e-6, 3, size) / outputs, 0.5)
    held = np.minimum(rng.integers(0, 3, size), outputs)
    spread = np.sqrt(outputs * (1 - success[0])) / success[0] + 1
    tries = np.maximum((outputs - held) / success[0] + rng.uniform(-4, 6, size) * spread, 0)
    pools = held * costly + np.round(cheap * tries)
    menu = jp.custom([0.9, 0.9], inputs=np.stack([cheap, costly], 1), success=np.stack(success, 1))
    plans = jp.mix(menu, np.stack([1 - weight, weight], 1))
    found = jp.failure_probability(plans, outputs, pools)
    expected = np.zeros(size)
    for i in range(size):
        # Sum over the costly attempts that fit, and the costly outputs among them.
        most = int(pools[i] // costly[i])
        for count in range(min(most, outputs[i]) + 1):
            retries = np.arange(most - count + 1)
            chances = stats.nbinom.pmf(retries, count, success[1][i]) if count else retries == 0
            left = (pools[i] - (count + retries) * costly[i]) // cheap[i]
            short = chances @ stats.binom.cdf(outputs[i] - count - 1, left, success[0][i])
            short += stats.nbinom.sf(retries[-1], count, success[1][i]) if count else 0
            expected[i] += stats.binom.pmf(count, outputs[i], weight[i]) * short
        expected[i] += stats.binom.sf(most, outputs[i], weight[i])
    return [
        describe("two scales", i, plans[i], pools[i], outputs[i], found[i], expected[i])
        for i in np.flatnonzero(~close(found, expected))
    ]


def comb_faults(seed, size):
    """A cheap n-to-1 protocol and a common one of a vast, certain cost: many narrow peaks, far apart."""
    rng = np.random.default_rng(seed)
    cheap, costly = rng.integers(1, 4, size), log_uniform(rng, 1e3, 1e8, size).astype(int)
    success, weight = rng.uniform(0.3, 0.99, size), rng.uniform(0.05, 0.9, size)
    outputs = log_uniform(rng, 20, 5000, size).astype(int)
    held = np.minimum(np.round(stats.binom.isf(log_uniform(rng, 1e-12, 0.9, size), outputs, weight)), outputs)
    spread = np.sqrt((outputs - held) * (1 - success)) / success
    pools = held * costly + np.round(
        cheap * np.maximum((outputs - held) / success + rng.normal(0, 3, size) * spread, 0)
    )
    menu = jp.custom(
        [0.9, 0.9], inputs=np.stack([cheap, costly], 1), success=np.stack([success, np.ones(size)], 1)
    )
    plans = jp.mix(menu, np.stack([1 - weight, weight], 1))
    found = jp.failure_probability(plans, outputs, pools)
    counts = np.arange(outputs.max() + 1)[:, None]
    # More tries than this never fall short, and SciPy gives NaN for some.
    tries = np.minimum((pools - counts * costly) // cheap, 1e6)
    short = np.where(tries < 0, 1, stats.binom.cdf(outputs - counts - 1, np.maximum(tries, 0), success))
    expected = np.sum(stats.binom.pmf(counts, outputs, weight) * short, axis=0)
    return [
        describe("comb", i, plans[i], pools[i], outputs[i], found[i], expected[i])
        for i in np.flatnonzero(~close(found, expected))
    ]


class Watch:
    """A stand-in for `solver.attempt` that lists refusals and goes on, and finds slow single elements."""

    def __init__(self):
        self.attempt, self.refused, self.slow = solver.attempt, [], []

    def __call__(self, task, counting, flat):
        start = time.perf_counter()
        results, trusted = self.attempt(task, counting, flat)
        self.look_for_slow(task, counting, flat, np.arange(len(trusted)), time.perf_counter() - start)
        self.refused += [self.case("refused", task, flat, i) for i in np.flatnonzero(~np.asarray(trusted))]
        return results, np.ones_like(trusted)

    def look_for_slow(self, task, counting, flat, rows, seconds):
        """No element takes much longer than a batch that holds it, so only slow batches are halved."""
        for half in filter(len, np.array_split(rows, 2)) if seconds > SLOW_SECONDS else ():
            start = time.perf_counter()
            self.attempt(task, counting, jax.tree.map(lambda leaf, half=half: leaf[half], flat))
            seconds = time.perf_counter() - start
            if len(rows) > 1:
                self.look_for_slow(task, counting, flat, half, seconds)
            elif seconds > SLOW_SECONDS:
                self.slow.append(self.case(f"slow ({seconds:.1f} s)", task, flat, half[0]))

    @staticmethod
    def case(what, task, flat, i):
        return describe(f"{what} {type(task).__name__}", i, *(argument[i] for argument in flat))


def settings(seed, size=1250):
    """A seed's kind of menu, its criterion, and its number of large pools."""
    kind = KINDS[seed % 4]
    return kind, seed // 4 % 2 == 1, size // (100 if kind == "searched" else 10)


def slowest_calls():
    """For the benchmark: each answer for the large pools on searched menus, which are the slowest cases."""
    cases = cache(large_pool_cases)
    for seed, i in itertools.product(range(3, 16, 4), range(settings(3)[2])):
        kind, per_pair, size = settings(seed)
        plan, pool, epsilon = (column[i] for column in cases(seed, kind, size))
        outputs = jp.max_outputs(plan, pool, epsilon, per_pair)
        yield partial(jp.output_bounds, plan, pool, epsilon, per_pair)
        yield partial(jp.max_outputs, plan, pool, epsilon, per_pair)
        yield partial(jp.infidelity, plan, outputs, pool, per_pair)
        yield partial(jp.min_pool, plan, outputs * (plan.fidelity >= 0.5), epsilon, per_pair)


def main(cases, seed=0, size=1250):
    done = faults = refusals = 0
    warnings.filterwarnings("ignore", ".*fidelity below 1/2")
    solver.attempt = watch = Watch()
    while done < cases:
        (kind, per_pair, large), start = settings(seed, size), time.time()
        found = (
            two_scale_faults(seed, size // 10) + comb_faults(seed, size // 10) + binomial_faults(seed, size)
        )
        found += small_pool_faults(seed, kind, size, per_pair) + large_pool_faults(
            seed, kind, large, per_pair
        )
        done, faults, refusals = done + size, faults + len(found), refusals + len(watch.refused)
        totals = f"{done} cases, {faults} faults, {refusals} refusals, {time.time() - start:.0f} s"
        print(*found, *watch.refused, *watch.slow, f"{kind}, seed {seed}: {totals}", sep="\n", flush=True)
        watch.refused, watch.slow = [], []
        seed += 1
    return faults + refusals


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)

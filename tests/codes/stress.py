"""Hold random codes and searches to Pauli frames and to Stim: python -m tests.codes.stress N"""

import re

import numpy as np

import jaxpur as jp
from jaxpur._menus.steps import bell_error
from tests import edges
from tests.codes import oracles

# The law of a circuit's frames has 4^pairs entries.
MOST_PAIRS_EXACTLY = 7


def assert_circuit_agrees(circuit, success, error, odds, gate_error):
    if circuit.num_qubits > 2 * MOST_PAIRS_EXACTLY:
        if success > 0.01:
            oracles.assert_sampling_agrees(circuit, min(success, 1), 1 - error, 20_000)
        return
    accepted, rejected, expected = oracles.propagated(circuit)
    np.testing.assert_allclose(success, accepted, rtol=1e-11)
    # The law of failed gates comes from a transform, so its rounding is relative to the gate error.
    np.testing.assert_allclose(
        [error, odds], [expected, rejected / accepted], rtol=1e-10, atol=1e-14 * gate_error + 1e-290
    )


def random_stabilizers(random):
    """Mostly small. Some leave pairs out, or check a pair alone."""
    pairs = random.integers(2, MOST_PAIRS_EXACTLY + 1) if random.random() < 0.7 else random.integers(8, 33)
    idle = random.integers(pairs - 1) * (random.random() < 0.3)
    most = min(pairs - max(idle, 1), 12)
    count = random.choice([1, most, random.integers(1, most + 1)])
    words = [word[1:] + "_" * idle for word in oracles.random_code(random, pairs - idle, count)]
    order = random.permutation(pairs)
    return ["".join(word[place] for place in order) for word in words]


def check_code(seed, links=8):
    random = np.random.default_rng(seed)
    stabilizers = random_stabilizers(random)
    pairs, outputs = len(stabilizers[0]), len(stabilizers[0]) - len(stabilizers)
    for _ in range(links):
        link, noise = edges.random_link(random), edges.random_noise(random, -15)
        menu = jp.code(jp.dejmps(link, 0), stabilizers, *noise)
        (family,), success = menu._families, menu.success[0]
        assert (family.state >= 0).all() and 0 < success <= 1 and menu.outputs[0] == outputs
        np.testing.assert_allclose(menu.cost, pairs / outputs / success, rtol=1e-13)
        odds = family.odds[0]
        assert odds >= 0
        assert_circuit_agrees(jp.circuit(menu, 0), success, bell_error(family.state[0]), odds, noise[0])
        if not any(noise):
            weights = dict(zip("YXZI", sorted(getattr(link, name) for name in edges.NAMES), strict=True))
            np.testing.assert_allclose(success, oracles.trivial_syndrome(stabilizers, weights), rtol=1e-12)


def check_search(seed, max_pairs=16):
    random = np.random.default_rng(seed)
    link, noise = edges.random_link(random), edges.random_noise(random, -15)
    target = random.choice([1, 0.5 + 1e-9, *1 - 10 ** random.uniform([-12, -4, -3], -1)])
    menu = jp.search_codes(link, target, max_pairs, *noise)
    assert np.isfinite([menu.cost, menu.variance]).all() and (menu.variance >= 0).all()
    assert ((menu.fidelity >= 0) & (menu.fidelity <= 1) & (menu.success > 0) & (menu.success <= 1)).all()
    plan = jp.max_rate(menu, target)
    assert plan.rate >= jp.max_rate(jp.search(link, target, *noise), target).rate * (1 - 1e-12)
    assert plan.rate <= jp.rate_bound(link, max(target - 1e-12, 0.5 + 1e-13)) * (1 + 1e-9)
    assert plan.feasible or "out of reach" in repr(plan)
    (family,), names, first = menu._families, menu.names, 41
    for k in {*np.flatnonzero(plan.weights[first:]), *random.integers(len(names) - first, size=3)}:
        circuit, success = jp.circuit(menu, first + k), menu.success[first + k]
        assert_circuit_agrees(circuit, success, bell_error(family.state[k]), family.odds[k], noise[0])
        pairs, outputs = map(int, re.findall(r"the (\d+)-to-(\d+) code", names[first + k])[-1])
        source = int(family.source[k])
        assert circuit.num_qubits == 2 * pairs <= 2 * max_pairs and source < first + k
        np.testing.assert_allclose(
            menu.cost[first + k], menu.cost[source] * pairs / outputs / success, rtol=1e-12
        )


def check_searches(seed):
    for each in range(4 * seed, 4 * seed + 4):
        check_search(each)


if __name__ == "__main__":
    edges.run(check_code, check_searches)

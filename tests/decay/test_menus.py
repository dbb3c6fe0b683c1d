import copy
import functools
import itertools
import pickle

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxpur as jp
from jaxpur._decay.closed_form import joint_inputs, until_accepted
from jaxpur._menus.menu import attempts_by, protocols
from tests.compiling import jit
from tests.decay import cases, closed_form, oracle, stress
from tests.menus import circuits
from tests.reference import rows


def test_reference_rounds():
    for row in rows("timed"):
        clock = jp.timing(1e-4, row["attempt_success"], row["t1"], row["t2"], row["delay"])
        link = jp.link(row["channel"], row["link_fidelity"])
        menu = jp.dejmps(link, 5, row["gate_error"], row["readout_error"], timing=clock)
        for name in ("fidelity", "success", "cost", "duration"):
            assert getattr(menu, name)[row["round"]] == pytest.approx(row[name], rel=1e-11), (name, row)


@pytest.mark.parametrize("kind", cases.KINDS)
def test_series_in_time_and_in_pairs(kind):
    menu, tree = cases.menu(kind), cases.tree(kind)
    count, attempts, pairs = len(tree.steps) + 1, np.arange(1500), np.arange(700)
    in_time = oracle.attempt_laws(tree, cases.CLOCK, len(attempts))
    in_pairs = oracle.pair_laws(tree, cases.CLOCK, len(pairs)).sum(axis=-1)
    cost = in_pairs @ pairs
    expected = {
        "fidelity": in_time[..., 0].sum(axis=1),
        "duration": cases.ATTEMPT_TIME * in_time.sum(axis=-1) @ attempts,
        "cost": cost,
        "variance": (in_pairs * (pairs - cost[:, None]) ** 2).sum(axis=1),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(menu, name)[:count], values, rtol=1e-9, atol=1e-25, err_msg=name)


def memory(t1, t2):
    """One attempt of relaxation and dephasing on both qubits, Pauli-twirled, as a map on density matrices."""

    def dissipator(jump):
        rate = jump.conj().T @ jump
        return np.kron(jump, jump.conj()) - (np.kron(rate, np.eye(2)) + np.kron(np.eye(2), rate.T)) / 2

    lowering, z = np.array([[0, 1], [0, 0]]), circuits.GATES["Z"]
    qubit = scipy.linalg.expm(dissipator(lowering) / t1 + dissipator(z) * (1 / t2 - 1 / (2 * t1)) / 2)
    turns = [np.kron(circuits.GATES[name], circuits.GATES[name].conj()) for name in "IXYZ"]
    qubit = (sum(turn @ qubit @ turn for turn in turns) / 4).reshape(2, 2, 2, 2)
    return np.einsum("abcd,efgh->aebfcgdh", qubit, qubit).reshape(16, 16)


@pytest.mark.parametrize("kind", cases.ROUNDS)
def test_density_matrices_in_time(kind):
    """Two rounds, with each pair's matrix summed over every time that it may have taken."""
    slots, size, clock = 2 + (kind == "double_selection"), 1000, cases.CLOCK
    lasts = np.array(
        list(itertools.accumulate([memory(clock.t1, clock.t2)] * size, np.matmul, initial=np.eye(16)))
    )
    bell = np.array(oracle.STATES).reshape(4, 16)
    # The matrices stay Bell-diagonal, so the maps are kept on that basis.
    lasts = (bell @ lasts[:size] @ bell.T).real
    step = oracle.step_outcomes(kind, *cases.NOISE).reshape(5, -1)
    waits = np.append(0, clock.attempt_success * (1 - clock.attempt_success) ** np.arange(size - 1))
    laws = [waits[:, None] * oracle.weights(circuits.relabelled(cases.LINK))]
    for _ in range(2):
        later = laws[0 if kind == "pumping" else -1]
        for _ in range(slots - 1):
            joint = np.zeros((size, 4, later.shape[1]))
            for wait in range(size):
                joint[wait:] += (laws[-1][: size - wait] @ lasts[wait].T)[:, :, None] * later[wait]
            later = joint.reshape(size, -1)
        tried = np.pad(later @ step.T, ((clock.delay, 0), (0, 0)))[:size]
        law = tried[:, :4] @ lasts[clock.delay].T
        for time in range(1, size):
            law[time] += tried[time:0:-1, 4] @ law[:time]
        laws.append(law)
    menu = cases.menu(kind)
    for k, law in enumerate(laws):
        output = jp.mix(menu, np.eye(len(menu.names))[k]).output
        np.testing.assert_allclose(
            [getattr(output, name) for name in oracle.NAMES], law.sum(axis=0), rtol=1e-9
        )


def test_the_timed_graph_gives_the_law_in_time(x64):
    kinds, y = ("pumping", "double_selection", "search"), 0.97
    graph = jax.tree.map(
        np.asarray, jit(lambda menu: protocols(menu).timed)(jp.join(*map(cases.menu, kinds)))
    )

    @functools.cache
    def value(node, a=0, b=0):
        if node < 0:
            return np.eye(4)[0]
        log_y = graph.waits[node] * (np.log(y) - graph.decay[node] @ (a, b))
        joint = joint_inputs(lambda slot, by: value(graph.inputs[node, slot], a + by[0], b + by[1]), 3)
        joint = np.asarray(joint)
        accepted, rejected = np.exp(log_y) * graph.accepted[node] @ joint, graph.rejected[node] @ joint
        return np.asarray(until_accepted(accepted, rejected, 1 - accepted.sum() - rejected, log_y)[0])

    for kind, start in zip(kinds, (0, 4, 7), strict=True):
        expected = y ** np.arange(900) @ oracle.attempt_weights(cases.tree(kind), cases.CLOCK, 900)[:4]
        np.testing.assert_allclose([value(start + k) for k in range(len(expected))], expected, rtol=1e-10)


@pytest.mark.parametrize("kind", cases.ROUNDS)
def test_without_decay_nothing_changes(kind):
    timed = cases.menu(kind, oracle.Clock(0.25, delay=0))
    plain = getattr(jp, kind)(cases.LINK, cases.ROUNDS[kind], *cases.NOISE)
    with jax.enable_x64(True):
        expected = jax.tree.map(np.asarray, jit(protocols)(plain))
    for name in ("success", "cost", "variance"):
        np.testing.assert_allclose(getattr(timed, name), getattr(expected, name), rtol=1e-13)
    np.testing.assert_allclose(timed.fidelity, 1 - expected.error, rtol=1e-14)
    np.testing.assert_allclose(timed.duration, 4 * cases.ATTEMPT_TIME * expected.cost, rtol=1e-13)
    assert timed.names == plain.names


@pytest.mark.parametrize(
    "numbers",
    [
        (0.9, 1e-9, 1e12, 1e12, 0),
        (0.9, 1e-9, 1e12, 2e12, 10**7),
        (0.99, 1.0, 1e12, 3e11, 1),
        (1.0, 0.5, 1e12, 1e12, 3),
        (0.8, 1e-9, 1e3, 1e2, 0),
    ],
)
def test_rare_successes_and_long_memories_keep_their_digits(numbers, x64):
    menu = jp.dejmps(jp.werner(numbers[0]), 5, timing=jp.timing(1.0, *numbers[1:]))
    tree = oracle.ladder("dejmps", jp.werner(numbers[0]), 5)
    # Without noise a step only permutes Bell states, so rounding makes it exact.
    exact = tree._replace(steps=[(inputs, outcomes.round()) for inputs, outcomes in tree.steps])
    states, _, variance, _ = (part[1:] for part in closed_form.moments(exact, oracle.Clock(*numbers[1:])))
    errors = states[:, 1:].sum(axis=1)
    np.testing.assert_allclose(menu._families[0].states()[1:, 1:].sum(axis=1), errors, rtol=1e-12)
    np.testing.assert_allclose(menu.variance[1:], variance, rtol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_random_menus_and_plans_with_extreme_timings(seed):
    stress.check_menu(seed)


@pytest.mark.parametrize("kind", ["dejmps", "double_selection"])
def test_forty_rounds_stay_finite_where_everything_decays(kind):
    for success, t1, delay in ((1e-9, 1.0, 0), (1.0, 0.0, 1), (1e-30, 1e12, 1e12), (0.5, 100.0, 2)):
        menu = getattr(jp, kind)(jp.werner(0.9), 40, timing=jp.timing(1.0, success, t1, t1, delay))
        assert all(np.isfinite(leaf).all() and (leaf >= 0).all() for leaf in jax.tree.leaves(menu))
        assert menu.fidelity[-1] == pytest.approx(0.25, abs=1e-9)


def test_every_number_broadcasts(monkeypatch):
    fidelity, t2 = np.linspace(0.7, 0.9, 550)[:, None], np.array([0.02, 0.3])
    delay, success = np.array([0, 3e-4]), np.linspace(0.01, 1, 550)[:, None]
    menu = jp.dejmps(jp.werner(fidelity), 5, timing=jp.timing(1e-4, success, 1.0, t2, delay))
    assert menu.shape == (550, 2)
    for i, j in ((0, 0), (300, 1), (549, 1)):
        alone = jp.dejmps(
            jp.werner(fidelity[i, 0]), 5, timing=jp.timing(1e-4, success[i, 0], 1.0, t2[j], delay[j])
        )
        np.testing.assert_allclose(menu[i, j].fidelity, alone.fidelity, rtol=1e-13)
        np.testing.assert_allclose(menu[i, j].duration, alone.duration, rtol=1e-13)
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")
    wide = jp.dejmps(jp.werner(fidelity[:4]), 5, timing=jp.timing(1e-4, success[:4], 1.0, t2, delay))
    for ours, theirs in zip(jax.tree.leaves(wide), jax.tree.leaves(menu[:4]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_memories():
    menu = jp.join(*(getattr(jp, kind)(cases.LINK, 3) for kind in cases.ROUNDS))
    assert menu.memories.reshape(4, 4).tolist() == [[1, 2, 3, 4], [1, 2, 3, 4], [1, 2, 2, 2], [1, 3, 5, 7]]

    steps = cases.tree("search").steps

    def most_held(k, held=0):
        if k == 0:
            return held + 1
        return max(most_held(source, held + slot) for slot, source in enumerate(steps[k - 1][0]))

    assert cases.menu("search").memories[: cases.TREES].tolist() == list(map(most_held, range(cases.TREES)))
    for other in (jp.hashing(menu), jp.join(menu, jp.custom([0.9], [2], [0.5]))):
        with pytest.raises(ValueError, match="not counted for hashing or a custom protocol"):
            _ = other.memories


def test_delays_round_up_and_deadlines_down():
    def one_round(delay):
        return jp.dejmps(jp.werner(1.0), 5, timing=jp.timing(0.1, 1.0, np.inf, np.inf, delay))

    durations = [one_round(delay).duration[1] for delay in (0, 1e-15, 0.1 + 0.2, 0.3, 0.3000001)]
    np.testing.assert_allclose(durations, [0.2, 0.3, 0.5, 0.5, 0.6], rtol=1e-14)
    assert attempts_by(one_round(0), [0, 0.0999, 0.3, 0.2999999, 1e11]).tolist() == [0, 0, 3, 2, 1e12]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.timing(0), "attempt_time must be in"),
        (lambda: jp.timing([1, -1]), "attempt_time .* at index 1"),
        (lambda: jp.timing(1, 0), "attempt_success must be in"),
        (lambda: jp.timing(1, t1=-1), "t1 must be in"),
        (lambda: jp.timing(1, t2=np.nan), "t2 must be in"),
        (lambda: jp.timing(1, delay=-1e-9), "delay must be in"),
        (lambda: jp.timing(1, delay=1e13), "delay must be at most 1e12 attempts"),
        (lambda: jp.timing(1, t1=[2, 1], t2=2.1), "t2 must be at most 2 × t1, .* got 2.1 at index 1"),
        (lambda: jp.timing(1, t1=1, t2=np.inf), "t2 must be at most 2 × t1"),
        (
            lambda: jp.dejmps(jp.werner([0.8, 0.9]), timing=jp.timing([1, 2, 3])),
            r"link \(2,\), timing \(3,\)",
        ),
        (lambda: jp.hashing(cases.menu("dejmps")), "hashing cannot follow a menu with a timing"),
        (lambda: jp.code(cases.menu("dejmps"), ["ZZ"]), "a code cannot follow a menu with a timing"),
        (lambda: jp.circuit(cases.menu("dejmps"), 1), "no Stim circuit: .* decay"),
        (lambda: jp.join(jp.dejmps(cases.LINK), cases.menu("dejmps")), "menu 1 has one and menu 0 has not"),
        (lambda: jp.dejmps(cases.LINK).duration, "duration needs a menu with a timing"),
        (lambda: jp.max_throughput(jp.dejmps(cases.LINK), 0.9), "needs a menu with a timing"),
        (lambda: attempts_by(jp.dejmps(cases.LINK), 1), "a deadline needs a menu with a timing"),
        (lambda: attempts_by(cases.menu("dejmps"), -1), "deadline must be in"),
        (lambda: attempts_by(cases.menu("dejmps"), 1.1e8), "deadline must be at most 1e12 attempts"),
        (
            lambda: attempts_by(
                jp.join(cases.menu("dejmps"), jp.dejmps(cases.LINK, 3, timing=jp.timing(1, t2=1))), 1
            ),
            "need one attempt_time; got 0.0001 and 1",
        ),
    ],
)
def test_errors_name_their_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_number_is_no_timing():
    for family in (jp.dejmps, functools.partial(jp.search, fidelity=0.9)):
        with pytest.raises(TypeError, match="timing must be a Timing"):
            family(cases.LINK, timing=1e-4)


def test_probing_printing_and_copying():
    plain = jp.max_rate(jp.dejmps(cases.LINK, 3), 0.9)
    assert not hasattr(plain, "throughput")
    assert not hasattr(plain.menu, "duration")
    assert "throughput" not in repr(plain) + plain._repr_html_()
    timed = jp.max_throughput(cases.menu("dejmps"), 0.9)
    for twin in (copy.deepcopy(timed), pickle.loads(pickle.dumps(timed))):
        assert twin.throughput == timed.throughput
    assert f"throughput {timed.throughput:.6g}/s" in repr(timed)
    assert f"{timed.throughput:.6g}" in timed._repr_html_()
    assert f"to {timed.menu.duration[-1]:.6g} s" in repr(timed.menu)
    assert f"{timed.menu.duration[-1]:.6g}" in timed.menu._repr_html_()
    assert repr(jp.timing(1e-4, t1=[1, 2])) == (
        "Timing(shape=(2,), attempt_time=0.0001, attempt_success=1, t1=1 to 2, delay=0)"
    )

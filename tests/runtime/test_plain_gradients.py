"""`grad` and forward mode with no `jit`, for every differentiable call, against finite differences."""

import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpur as jp
from jaxpur._runtime.backends import plain_grad
from tests.compiling import counted, jit

pytestmark = pytest.mark.usefixtures("x64")

INSIDE = {
    **{"px": 0.05, "py": 0.03, "pz": 0.07, "gate": 0.002, "readout": 0.004, "target": 0.9},
    **{"weights": np.array([0.2, 0.3, 0.4, 0.1]), "success": 0.2, "t1": 0.3, "t2": 0.2, "attempt": 1e-4},
}
POINTS = {
    "inside": INSIDE,
    "no noise, weights of 0": INSIDE
    | {"px": 0.0, "py": 0.0, "pz": 0.15, "gate": 0.0, "readout": 0.0, "weights": np.array([0.5, 0, 0.5, 0])},
    "equal weights, no decay": INSIDE
    | {
        "px": 0.05,
        "py": 0.05,
        "pz": 0.05,
        "weights": np.full(4, 0.25),
        "success": 1.0,
        "t1": np.inf,
        "t2": np.inf,
    },
}
# It stays in range at every point, and keeps the order of Bell weights that tie.
DIRECTION = {
    **{"px": 0.5, "py": 0.2, "pz": 0.9, "gate": 0.3, "readout": 0.4, "target": -0.6},
    **{"weights": np.array([-1.0, 0.7, -0.2, 0.5]), "success": -0.8, "t1": 2.0, "t2": 1.0, "attempt": 1e-3},
}


def link(x):
    return jp.pauli(x.px, x.py, x.pz)


def rounds(x, family=jp.dejmps, **options):
    return family(link(x), 3, x.gate, x.readout, **options)


def timed(x, family=jp.dejmps):
    return rounds(x, family, timing=jp.timing(x.attempt, x.success, x.t1, x.t2, 2.5e-4))


def best(x):
    return jp.max_rate(rounds(x), x.target)


def mixed(x, menu=rounds):
    return jp.mix(menu(x), x.weights)


def own(x):
    return jp.custom([0.8, 0.9, x.target, 0.99], [1, 2, 3, 5], [1.0, 0.5, 0.9 * x.success, 0.7])


def measured(x):
    noise = np.diag([0.3, 0.1, 0.2, 0.4]) + 0.1j * np.eye(4, k=1) - 0.1j * np.eye(4, k=-1)
    return jp.from_density_matrix((1 - x.pz) * np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2 + x.pz * noise)


CALLS = {
    "channels": lambda x: [
        jp.link(channel, **given).psi_plus
        for channel in ("depolarizing", "pauli", "amplitude_damping")
        for given in ({"noise": x.px}, {"fidelity": x.target})
    ],
    "bell_diagonal": lambda x: jp.bell_diagonal(phi_plus=1 - x.px, psi_plus=x.px).fidelity,
    "dejmps_step": lambda x: jp.dejmps_step(link(x), jp.werner(x.target), x.gate, x.readout),
    "swap": lambda x: jp.swap(link(x), jp.dephasing(x.pz), x.gate, x.readout),
    "ladders": lambda x: [
        getattr(rounds(x, family), column)
        for family in (jp.dejmps, jp.bbpssw, jp.pumping, jp.double_selection)
        for column in ("fidelity", "variance")
    ],
    "custom": lambda x: (own(x).cost, jp.custom([0.9], cost_distribution=[[0, x.target, 1 - x.target]]).cost),
    "code": lambda x: jp.max_rate(jp.code(rounds(x), "XXXX ZZZZ", x.gate, x.readout), 0.97).rate,
    "timed menus": lambda x: [
        (menu.fidelity, menu.variance, menu.duration) for menu in [timed(x), timed(x, jp.pumping)]
    ],
    "max_rate": lambda x: (best(x).weights, best(x).rate, best(x).output),
    "max_fidelity": lambda x: jp.max_fidelity(rounds(x), x.target / 4).fidelity,
    "uninterpolated": lambda x: jp.uninterpolated(rounds(x), x.target).output,
    "max_throughput": lambda x: jp.max_throughput(timed(x), x.target).throughput,
    "mix": lambda x: (mixed(x).rate, mixed(x).fidelity, jp.normal_consumption(mixed(x), 9)),
    "rate_bound": lambda x: jp.rate_bound(link(x), x.target),
    "failure_probability": lambda x: jp.failure_probability(mixed(x, own), 40, 190),
    "joint_success": lambda x: jp.joint_success(mixed(x), 40, 190),
    "infidelity": lambda x: jp.infidelity(best(x), [40, 60], 190, per_pair=True),
    "infidelity of a mix": lambda x: jp.infidelity(jp.mix(rounds(x), x.weights, 0.86), 40, 250),
    "timed infidelity": lambda x: jp.infidelity(mixed(x, timed), 40, 250),
    "schedule": lambda x: [(s := jp.schedule(rounds(x), 0.9, 300, 0.01)).fidelity, s.failure_probability],
}
# Their derivatives are always compiled.
COMPILED_CALLS = {
    "from_density_matrix": lambda x: measured(x).fidelity,
    "consumption": lambda x: jp.consumption(mixed(x), 3, 40),
    "production": lambda x: jp.production(mixed(x), 30),
    # Recipes tie on a Werner link, so there is a kink unless its weights stay equal.
    "search": lambda x: (
        jp.max_rate(jp.search(jp.werner(x.target - x.pz), 0.95, x.gate, x.readout), 0.95).rate
    ),
}


def assert_matches_differences(call, point, step=2e-7):
    """One-sided and of second order. A NaN on either side fails."""

    def leaves(numbers):
        return jax.tree.leaves(call(SimpleNamespace(**numbers)))

    along = (jax.tree.map(lambda x, dx, k=k: x + k * step * dx, point, DIRECTION) for k in range(3))
    at, near, far = (np.concatenate([np.ravel(leaf) for leaf in leaves(numbers)]) for numbers in along)
    expected, scale = (4 * near - far - 3 * at) / (2 * step), np.abs(at) + 1e-3
    values, tangents = jax.jvp(leaves, (point,), (DIRECTION,))
    np.testing.assert_allclose(np.concatenate([np.ravel(leaf) for leaf in values]), at, rtol=1e-8, atol=1e-14)
    forward = np.concatenate([np.ravel(leaf) for leaf in tangents])
    assert (np.abs(forward - expected) <= 1e-5 * (np.abs(expected) + scale)).all(), (forward, expected)

    rng = np.random.default_rng(0)
    probes = [rng.normal(size=leaf.shape) / (np.abs(leaf) + 1e-3) for leaf in map(np.asarray, values)]
    (gradient,) = jax.vjp(leaves, point)[1](probes)
    backward = sum(np.sum(np.asarray(gradient[name]) * DIRECTION[name]) for name in point)
    assert backward == pytest.approx(
        np.concatenate([np.ravel(probe) for probe in probes]) @ forward, rel=1e-8
    )
    assert np.any(forward)


@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("name", CALLS)
def test_derivatives_on_numpy(name, point, on_numpy):
    assert_matches_differences(CALLS[name], POINTS[point])


@pytest.mark.parametrize(
    "name",
    [
        "max_rate",
        *COMPILED_CALLS,
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("code", "max_throughput", "infidelity of a mix")
        ),
    ],
)
def test_derivatives_on_compiled_kernels(name, monkeypatch):
    monkeypatch.setenv("JAXPUR_BACKEND", "jax" if name in CALLS else "numpy")
    for point in POINTS.values():
        assert_matches_differences((CALLS | COMPILED_CALLS)[name], point)


def test_hashing():
    """At a Bell weight of 0 its derivative is infinite."""
    assert_matches_differences(lambda x: jp.hashing(rounds(x)).rate, INSIDE)


@pytest.mark.parametrize("point", POINTS.values(), ids=POINTS)
def test_a_deadline(point, on_numpy):
    def failure(x):
        # A derivative holds the deadline's number of attempts fixed.
        x.attempt = 1e-4
        return jp.failure_probability(mixed(x, timed), 30, deadline=0.02 / point["success"])

    assert_matches_differences(failure, point)


def test_an_optimum_holds_its_weights():
    def delivered(fidelity):
        found = jp.optimize(jp.dejmps(jp.werner(fidelity), 2), 0.9, 100)
        return found.failure_probability, found

    derivative, found = jax.grad(delivered, has_aux=True)(0.89)
    plans = jp.mix(jp.dejmps(jp.werner([0.89 - 1e-7, 0.89 + 1e-7]), 2), found.plan.weights, 0.9)
    below, above = np.asarray(jp.failure_probability(plans, found.outputs, 100))
    assert derivative == pytest.approx((above - below) / 2e-7, rel=1e-5)


def rate(fidelity, target=0.9):
    return jp.max_rate(jp.dejmps(jp.werner(fidelity), 3), target).rate


def slopes_of_rate(fidelities):
    return (np.asarray(rate(fidelities + 1e-7)) - np.asarray(rate(fidelities - 1e-7))) / 2e-7


def test_a_large_batch_takes_the_gradient_of_its_sum_and_a_new_objective_compiles_nothing():
    def gradient(objective):
        value, pull_back = jax.vjp(objective, fidelities)
        return pull_back(np.ones(value.shape))[0]

    fidelities = np.linspace(0.79, 0.81, 300)
    np.testing.assert_allclose(gradient(rate), slopes_of_rate(fidelities), rtol=1e-6)
    with counted() as compilations:
        gradient(lambda x: jp.max_rate(jp.dejmps(jp.werner(0.8), 3), x).weights)
    assert compilations == []


def test_a_new_objective_for_one_link_compiles_nothing():
    with counted() as compilations:
        for outputs, pool, answer in ((29, 301, jp.infidelity), (180, 1000, jp.failure_probability)):
            _, pull_back = jax.vjp(
                lambda x, given=(answer, outputs, pool): given[0](best(SimpleNamespace(**x)), *given[1:]),
                INSIDE,
            )
            assert float(pull_back(np.ones(()))[0]["pz"]) > 0
    assert compilations == []


def test_jacobians_second_derivatives_and_a_derivative_that_is_used_under_jit():
    fidelities = np.array([0.79, 0.8])
    expected = np.diag(slopes_of_rate(fidelities))
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(rate)(fidelities), expected, rtol=1e-6)

    def psi_plus(gamma):
        return jp.link("amplitude_damping", gamma).psi_plus

    # γ / 4 = √F - F.
    for second in (jax.grad(jax.grad(psi_plus)), jax.hessian(psi_plus)):
        assert second(0.64) == pytest.approx(-0.25 * 0.64**-1.5, rel=1e-12)
    assert jit(jax.linearize(psi_plus, 0.64)[1])(2.0) == pytest.approx(2 * (0.625 - 1), rel=1e-12)
    assert jit(jax.vjp(psi_plus, 0.64)[1])(2.0)[0] == pytest.approx(2 * (0.625 - 1), rel=1e-12)
    # The outer derivative reaches only the inner one's cotangent.
    outer = jax.grad(lambda factor: jax.grad(lambda x: factor**2 * psi_plus(x))(0.64))
    assert outer(3.0) == pytest.approx(6 * (0.625 - 1), rel=1e-12)


def test_float32_and_links_as_arguments():
    found = jax.grad(rate)(np.float32(0.8))
    assert found.dtype == np.float32 and found == pytest.approx(slopes_of_rate(0.8), rel=1e-5)
    assert jax.grad(lambda one: jp.swap(one, jp.werner(0.7)).fidelity)(
        jp.werner(0.8)
    ).psi_plus == pytest.approx(0.1)


def test_it_falls_back_to_tracing_without_the_names_that_extend_jax(monkeypatch):
    monkeypatch.setattr(plain_grad, "_linear_primitive", lambda: None)
    assert jax.grad(lambda x: jp.werner(x).psi_plus)(0.8) == pytest.approx(-1 / 3)


@pytest.mark.parametrize(
    ("function", "value", "words"),
    [
        (rate, 85.0, r"fidelity must be in \[0, 1\], got 85 "),
        (lambda x: rate(0.8, x), 0.3, r"fidelity must be in \(0.5, 1\], got 0.3"),
        (lambda x: jp.dejmps(jp.pauli(x, 0.5, 0.4)).fidelity[1], 0.2, r"px \+ py \+ pz must be"),
        (
            lambda x: jp.link("amplitude_damping", x).psi_plus,
            0.1,
            r"fidelity must be in \[0.25, 1\], got 0.1",
        ),
        (
            lambda x: jp.mix(jp.dejmps(jp.werner(0.8), 1), [x, 0.5]).rate,
            0.7,
            "weights must sum to 1, got 1.2",
        ),
        (
            lambda x: jp.dejmps(jp.werner(0.8), 1, timing=jp.timing(1e-4, t1=1.0, t2=x)).rate[1],
            2.5,
            "t2 must be at most",
        ),
        (lambda x: jp.custom([0.9], cost_distribution=[[x, 1 - x]]).rate[0], 0.5, "starts at cost 0"),
        (lambda x: jp.from_density_matrix(x * np.eye(4)).fidelity, 0.5, "has trace 2"),
        (
            lambda x: jp.failure_probability(
                jp.max_rate(jp.hashing(jp.dejmps(jp.werner(x), 1)), 0.99), 3, 99
            ),
            0.9,
            "uses hashing",
        ),
    ],
)
def test_a_bad_value_is_named_in_a_warning_and_gives_0(function, value, words):
    with pytest.warns(UserWarning, match=words) as caught:
        assert jax.grad(function)(value) == 0
    assert [warning.filename for warning in caught] == [__file__]


def test_a_bad_element_spares_the_others():
    with pytest.warns(UserWarning, match="got 1.2 at index 1"):
        _, pull_back = jax.vjp(rate, np.array([0.8, 1.2]))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(pull_back(np.ones(2))[0], [slopes_of_rate(0.8), 0], rtol=1e-6)


@pytest.mark.parametrize("family", [jp.dejmps, jp.pumping, jp.double_selection])
@pytest.mark.parametrize("fidelity", [0.9, 0.91, 0.93, 0.94])
def test_bell_weights_that_tie_keep_their_order(family, fidelity):
    def cost(error):
        halves = jp.werner(fidelity)
        return family(jp.swap(halves, halves, readout_error=error), rounds=4).cost[4]

    at, near, far = (float(cost(error)) for error in (0, 1e-7, 2e-7))
    assert jax.grad(cost)(0.0) == pytest.approx((4 * near - far - 3 * at) / 2e-7, rel=1e-6)


def test_the_gradient_of_a_rate_after_a_swap_without_readout_error():
    def after_swap(error):
        halves = jp.werner(0.9)
        return jp.max_rate(jp.dejmps(jp.swap(halves, halves, readout_error=error), rounds=4), 0.97).rate

    assert jax.grad(after_swap)(0.0) == pytest.approx(-1.468547, abs=1e-6)


@pytest.mark.parametrize("choose", [jp.max_rate, jp.uninterpolated])
def test_of_protocols_that_tie_the_first_is_chosen(choose):
    """On a Werner state one round of DEJMPS is one of BBPSSW, but they round differently."""
    werner = jp.werner(np.linspace(0.8, 0.82, 20))
    for first, second in ((jp.dejmps, jp.bbpssw), (jp.bbpssw, jp.dejmps)):
        weights = np.asarray(choose(jp.join(first(werner, 1), second(werner, 1)), 0.83).weights)
        assert weights[:, 1].all() and not weights[:, 2:].any()

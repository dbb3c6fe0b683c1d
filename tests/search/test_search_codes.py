import functools
import itertools
import json
import re

import jax
import numpy as np
import pytest
import stim
from scipy.signal import fftconvolve

import jaxpur as jp
from jaxpur._cli.main import main
from jaxpur._codes.library import codes_up_to
from jaxpur._codes.stabilizers import check_stabilizers
from jaxpur._menus.graph import protocol_moments
from jaxpur._menus.menu import mixable, protocols, schedulable
from jaxpur._optimize.screening import finite_protocols
from tests.codes import oracles, stress
from tests.compiling import jit
from tests.menus import circuits
from tests.reference import rows


def test_the_library_holds_valid_codes():
    assert all(check_stabilizers(code) == code for code in codes_up_to(32))


def test_the_reference_rates_are_reached():
    table = rows("code-rates")
    singles = [jp.link(row["channel"], row["link_fidelity"]) for row in table]
    links = jax.tree.map(lambda *weights: np.stack(weights), *singles)
    target, floor = np.array([(row["target"], row["rate_at_least"]) for row in table]).T
    assert (jp.max_rate(jp.search_codes(links, target), target).rate >= floor).all()


def test_it_matches_the_best_clifford_protocols_with_one_output():
    # Jansen, Goodenough, de Bone, Gijswijt and Elkouss: the best on four and five Werner pairs of 0.7.
    target, rate = np.array([0.863636, 0.919130]), np.array([0.2816 / 4, 0.184 / 5])
    menu = jp.search_codes(jp.werner(0.7), target)
    assert (jp.max_rate(menu, target).rate >= rate).all()


def test_it_is_never_worse_than_search_and_within_the_entropy_bound():
    random = np.random.default_rng(0)
    links = circuits.random_links(0, 12, 0.45, 1)
    target, noise = 1 - 10 ** random.uniform(-5, -1, 12), random.choice([0, 0, 1e-4, 0.02], (2, 12))
    menu = jp.search_codes(links, target, 16, *noise)
    plain, found = jp.max_rate(jp.search(links, target, *noise), target), jp.max_rate(menu, target)
    assert np.isfinite(menu.variance).all()
    assert (plain.rate * (1 - 1e-12) <= found.rate).all()
    assert (found.rate <= jp.rate_bound(links, target)).all()
    assert (found.rate > 1.2 * plain.rate).any()


@pytest.mark.parametrize("seed", range(4))
def test_random_searches_on_extreme_links(seed):
    stress.check_search(seed)


def test_out_of_reach_says_why():
    menu = jp.search_codes(jp.werner([0.4, 0.9, 1]), 0.999, gate_error=[0, 0.05, 0])
    plan = jp.max_rate(menu, 0.999)
    assert "need one above 1/2" in repr(plan[0])
    assert re.search("noise caps the fidelity at .* with the searched trees and codes", repr(plan[1]))
    assert plan.rate[2] == 1
    with pytest.raises(ValueError, match="max_pairs must be a whole number in"):
        jp.search_codes(jp.werner(0.9), 0.99, max_pairs=1)


def test_each_step_is_what_its_name_and_circuit_say():
    link, noise = jp.bell_diagonal(psi_plus=0.88, phi_plus=0.07, phi_minus=0.04, psi_minus=0.01), (3e-4, 0.01)
    menu = jp.search_codes(link, 0.997, 16, *noise)
    names, success, fidelity, cost, outputs = menu.names, menu.success, menu.fidelity, menu.cost, menu.outputs
    assert all(word in " ".join(names) for word in ("Bob first", "each stream", "H(", "DEJMPS(keep"))

    def actions(name):
        parts = [part.rpartition(" = ")[2] for part in name.strip("[]").split("; ")]
        return [part for part in parts if not part.startswith(("Bob", "Alice", "a step", "raw pairs"))]

    for k, name in enumerate(names):
        circuit = jp.circuit(menu, k)
        if circuit.num_qubits <= 6:
            np.testing.assert_allclose(oracles.simulated(circuit), [success[k], fidelity[k]], rtol=1e-11)
        else:
            oracles.assert_sampling_agrees(circuit, success[k], fidelity[k], 50_000)
        if k >= 41:
            *before, last = actions(name)
            source = [actions(other) for other in names].index(before)
            pairs, kept = map(int, re.match(r"the (\d+)-to-(\d+) code", last).groups())
            assert (circuit.num_qubits, circuit.num_observables, outputs[k]) == (2 * pairs, 2 * kept, kept)
            assert cost[k] == pytest.approx(pairs * cost[source] / success[k] / kept, rel=1e-12)
            assert schedulable(menu)[k] == mixable(menu)[source] == ("each stream" not in name)
            errors = next(line for line in circuit if line.name == "PAULI_CHANNEL_1").gate_args_copy()
            assert sum(errors) == pytest.approx(1 - fidelity[source], rel=1e-10)


def test_the_graph_gives_the_cost_of_a_run_and_optimize_sees_no_block(x64):
    def columns(menu):
        return protocol_moments(protocols(menu).graph), finite_protocols(menu).cost

    menu = jp.search_codes(jp.werner(0.85), 0.995)
    (mean, variance, _), cost = jit(columns)(menu)
    usable = np.asarray(schedulable(menu))
    assert not usable.all()
    np.testing.assert_allclose(mean[usable], (menu.cost * menu.outputs)[usable], rtol=1e-12)
    np.testing.assert_allclose(variance[usable], (menu.variance * menu.outputs)[usable], rtol=1e-12)
    np.testing.assert_array_equal(np.isfinite(cost), usable & (menu.outputs == 1))


@jit
def graph_of(menu):
    return protocols(menu).graph


def most_outputs_of_two_protocols(menu, target, pool, failure):
    """By brute force over whole numbers of runs, with each cost law as a series."""
    graph = jax.tree.map(np.asarray, graph_of(menu))
    outputs, spare = np.asarray(menu.outputs), np.asarray(menu.fidelity) - target

    @functools.cache
    def law(node):
        attempt = np.eye(1, pool + 1, int(graph.raw[node]))[0]
        for source in graph.inputs[node][graph.inputs[node] >= 0]:
            attempt = fftconvolve(attempt, law(source))[: pool + 1]
        return oracles.retried(attempt, 1 / (1 + graph.odds[node]))

    laws = {}
    for k in np.flatnonzero(schedulable(menu) & (menu.cost < 2.5 * menu.cost[spare >= 0].min())):
        runs = [np.eye(1, pool + 1)[0]]
        while runs[-1].sum() >= 1 - failure:
            runs.append(fftconvolve(runs[-1], law(graph.owner.tolist().index(k)))[: pool + 1])
        laws[k] = np.array(runs)
    most = 0
    for a, b in itertools.product([k for k in laws if spare[k] >= 0], laws):
        fits = laws[a] @ laws[b].cumsum(axis=1)[:, ::-1].T >= 1 - failure
        of_a, of_b = np.argwhere(fits).T * outputs[[a, b], None]
        most = max(most, (of_a + of_b)[of_a * spare[a] + of_b * spare[b] >= 0].max())
    return most


def test_the_menu_keeps_the_protocols_that_suit_a_finite_pool(x64):
    for row in rows("schedules"):
        menu = jp.search_codes(jp.link(row["channel"], row["link_fidelity"]), row["target"])
        most = most_outputs_of_two_protocols(menu, row["target"], row["pool"], row["failure"])
        assert most >= row["codes_at_least"]


@pytest.mark.slow
def test_gradients_pass_through_a_traced_search(x64):
    def rate(fidelity, gate_error, readout_error):
        menu = jp.search_codes(jp.link("pauli", fidelity), 0.99, 16, gate_error, readout_error)
        return jp.max_rate(menu, 0.99).rate

    x = np.array([[0.92, 0.001, 0.004], [0.92, -1.0, 0]])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, gradients = jit(jax.vmap(jax.value_and_grad(lambda x: rate(*x))))(x)
    nearby = rate(*(x[0] + 1e-7 * np.vstack([np.eye(3), -np.eye(3)])).T)
    assert values[0] > 1.05 * jp.max_rate(jp.search(jp.link("pauli", 0.92), 0.99, *x[0, 1:]), 0.99).rate
    np.testing.assert_allclose(values, [nearby.mean(), 0], rtol=1e-9)
    np.testing.assert_allclose(gradients, [(nearby[:3] - nearby[3:]) / 2e-7, [0, 0, 0]], rtol=1e-6)


def test_the_command_plans_with_codes_and_writes_a_circuit(tmp_path, capsys):
    options = ["plan", "--link-fidelity", "0.95", "--protocol", "codes"]
    path = tmp_path / "step.stim"
    assert main([*options, "--target", "0.99", "--circuit", str(path), "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["interpolated"]["rate"] > 0.5028
    written = answer["circuit"]
    assert stim.Circuit.from_file(path) == jp.circuit(
        jp.search_codes(jp.werner(0.95), 0.99), written["protocol"]
    )
    oracles.assert_sampling_agrees(stim.Circuit.from_file(path), written["success"], written["fidelity"])

    assert main([*options, "--rate", "0.3783", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["target"] >= 0.999
    assert main([*options, "--target", "0.99", "--pool", "1000"]) == 0
    assert "correlated, so a finite pool needs a schedule; --failure" in capsys.readouterr().out
    assert main([*options[:-1], "bbpssw", "--target", "0.99", "--circuit", str(tmp_path / "none")]) == 1
    assert "BBPSSW" in capsys.readouterr().err
    assert not (tmp_path / "none").exists()


def test_the_command_points_to_codes_only_where_they_help(capsys):
    def suggests(*options):
        assert main(["plan", "--target", "0.99", "--link-fidelity", *options]) == 0
        return "--protocol codes" in capsys.readouterr().out

    assert suggests("0.95")
    link = jp.werner(0.95)
    assert jp.max_rate(jp.search_codes(link, 0.99), 0.99).rate > 1.5 * jp.max_rate(jp.dejmps(link), 0.99).rate
    for options in ("0.8", "0.989", "0.95 --gate-error 0.003", "0.95 --protocol codes", "0.95 --json"):
        assert not suggests(*options.split())


def test_sweeps_and_pictures_take_codes(tmp_path):
    data = jp.sweep("depolarizing", [0.9, 0.95], target=0.99, protocol="codes", out=tmp_path / "codes.nc")
    for kind in ("rates", "hull"):
        assert (
            main(["plot", str(tmp_path / "codes.nc"), "--kind", kind, "--out", f"{tmp_path}/{kind}.svg"]) == 0
        )
    assert "the 6-to-4 code" in (tmp_path / "hull.svg").read_text()
    plan = jp.max_rate(jp.search_codes(jp.werner([0.9, 0.95]), 0.99), 0.99)
    np.testing.assert_allclose(data.rate.values.ravel(), plan.rate, rtol=1e-12)
    assert data.protocol.values[-1] == "searched sequence 63"
    assert any("6-to-4 code" in text.get_text() for text in jp.plot.hull(plan[1]).get_legend().get_texts())
    with pytest.raises(ValueError, match=r"link_fidelity.* uses a block of several outputs.*scheduled"):
        jp.sweep("depolarizing", [0.9, 0.95], target=0.99, protocol="codes", pool=1000)
    data = jp.sweep("depolarizing", 0.95, target=0.99, protocol="codes", pool=1000, strategy="scheduled")
    best = jp.schedule(jp.search_codes(jp.werner(0.95), 0.99), 0.99, 1000)
    assert data.exact == best.outputs > best.runs.sum()
    np.testing.assert_allclose(data.weights * data.exact, best.runs * best.menu.outputs)

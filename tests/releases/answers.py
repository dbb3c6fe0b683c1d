"""Seeded random questions for every released function, and the imported jaxpur's answers to them.

The questions come in batches, so that few kernels compile. Each answer has one row for each question.
"""

import itertools
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxpur as jp
from tests.links import forms
from tests.links.states import random_states, weights

CHANNELS = ("depolarizing", "dephasing", "pauli", "amplitude_damping")
LADDERS = ("dejmps", "bbpssw", "pumping", "double_selection")
_MENU = ("fidelity", "success", "cost", "variance", "rate")
_PLAN = ("weights", "rate", "fidelity", "target", "feasible")


class Questions:
    """`size` links, with gates, targets and pools, weighted to the edges of what is allowed."""

    def __init__(self, size, seed):
        self.size, self.random = size, np.random.default_rng(seed)
        error = self.sometimes(self.decades(-8, -1), self.random.uniform(0.01, 0.52, size))
        shares = self.random.dirichlet([0.6] * 3, size) * error[:, None]
        self.weights = {"phi_plus": 1 - error} | dict(
            zip(("phi_minus", "psi_plus", "psi_minus"), shares.T, strict=True)
        )
        self.link = jp.bell_diagonal(**self.weights)
        self.noise = {
            name: self.sometimes(error * self.decades(-3, -1), 0.0)
            for name in ("gate_error", "readout_error")
        }
        self.target = np.maximum(1 - error * self.decades(-2.5, 0.1), 0.51)
        self.rate = self.decades(-3, 0)
        self.pool = self.sometimes(self.decades(6, 12), self.decades(0, 6)).round()
        self.infidelity = self.sometimes(self.decades(-30, -9), self.decades(-9, -0.5))

    def decades(self, low, high):
        return 10 ** self.random.uniform(low, high, self.size)

    def sometimes(self, rare, usual):
        return np.where(self.random.random(self.size) < 0.3, rare, usual)

    def outputs_near_the_limit(self, plan):
        """Up to eight deviations below the mean. Rounding keeps them the same in every release."""
        mean = self.pool * np.float32(plan.rate)
        return np.maximum(mean - self.random.uniform(-2, 8, self.size) * np.sqrt(mean), 1).round()


def _fields(name, result, fields):
    return {f"{name}.{field}": getattr(result, field) for field in fields}


def links(q):
    p, states = q.random.random(q.size), random_states(q.random, q.size, rank=2)
    found = {
        name: getattr(jp, name)(p) for name in ("werner", "depolarizing", "dephasing", "amplitude_damping")
    }
    found |= {"bell_diagonal": q.link, "pauli": jp.pauli(*list(q.weights.values())[1:])}
    for channel in CHANNELS:
        found[f"link/{channel}/noise"] = jp.link(channel, noise=p)
        found[f"link/{channel}/fidelity"] = jp.link(channel, 0.25 + 0.75 * p)
    # Rounded as in a paper, so that most need repairs.
    for align in (False, True):
        found[f"from_density_matrix/align={align}"] = measured = jp.from_density_matrix(
            states.round(3), align
        )
    stepped, success = jp.dejmps_step(q.link, measured, **q.noise)
    yield {name: weights(link) for name, link in (found | {"dejmps_step": stepped}).items()}
    yield {"from_density_matrix.rotations": measured.rotations, "dejmps_step.success": success}


def files(q):
    states = random_states(q.random, 1 + q.size // 100).round(4)
    texts = [text for rho in states for text in (forms.text_forms(rho) | forms.json_forms(rho)).values()]
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for text in [*texts, *forms.weight_forms().values()]:
            (path := Path(folder, "state.txt")).write_text(text, encoding="utf-8")
            try:
                found.append(weights(jp.read_link(path)))
            except ValueError:
                found.append(np.full(4, np.nan))
    yield {"read_link": found}


def _custom(q):
    shape = q.size, 3
    fidelity = 1 - (1 - q.weights["phi_plus"][:, None]) * 10 ** q.random.uniform(-3, 0, shape)
    return jp.custom(fidelity, q.random.integers(1, 9, shape), q.random.uniform(0.05, 1, shape))


def menus_and_plans(q):
    menus = {name: getattr(jp, name)(q.link, 6, **q.noise) for name in LADDERS}
    menus["custom"] = _custom(q)
    costs = np.pad(q.random.dirichlet([1] * 5, (q.size, 3)), [(0, 0), (0, 0), (1, 0)])
    menus["custom/cost_distribution"] = jp.custom(menus["custom"].fidelity, cost_distribution=costs)
    menus["hashing"] = jp.hashing(menus["dejmps"])
    menus["join"] = menu = jp.join(*menus.values())
    for name, each in menus.items():
        yield _fields(name, each, _MENU) | {f"{name}.names": [each[0].names]}
    yield _fields("max_rate", jp.max_rate(menu, q.target), _PLAN)
    yield _fields("max_fidelity", jp.max_fidelity(menu, q.rate), _PLAN)
    yield _fields("uninterpolated", jp.uninterpolated(menu, q.target), _PLAN)
    yield _fields("mix", jp.mix(menus["dejmps"], q.random.dirichlet([0.3] * 7, q.size)), _PLAN)
    yield {
        "rate_bound": jp.rate_bound(q.link, q.target),
        "rounds_needed/fidelity": jp.rounds_needed(q.link, q.target, **q.noise),
        "rounds_needed/rate": jp.rounds_needed(q.link, rate=q.rate, **q.noise),
    }


def searches(q):
    some = slice(1 + q.size // 10)
    menu = jp.search(q.link[some], q.target[some], *(noise[some] for noise in q.noise.values()))
    yield _fields("search", menu, _MENU) | {"search.names": [one.names for one in menu]}
    yield {"search/max_rate": jp.max_rate(menu, q.target[some]).rate}


def _or_refused(function, *batches, **options):
    """One refusal ends a whole call, so close in on such questions. Their answer is -2."""
    try:
        answer = function(*batches, **options)
        return np.stack(answer, axis=-1) if isinstance(answer, tuple) else answer
    except (ArithmeticError, ValueError):
        if (size := len(batches[0])) == 1:
            return np.array([-2])
    halves = (slice(size // 2), slice(size // 2, None))
    parts = [_or_refused(function, *(batch[half] for batch in batches), **options) for half in halves]
    row = max(part.shape[1:] for part in parts)
    return np.concatenate(
        [part if part.shape[1:] == row else np.full((len(part), *row), -2) for part in parts]
    )


def _on_pools(q, kind, plan):
    outputs = q.outputs_near_the_limit(plan)
    for function in (jp.failure_probability, jp.joint_success):
        yield {f"{function.__name__}/{kind}": _or_refused(function, plan, outputs, q.pool)}
    yield {f"normal_consumption/{kind}": np.stack(jp.normal_consumption(plan, outputs), axis=-1)}
    # Far enough below the limit on pools, which is an error to pass.
    few = np.where(plan.fidelity > 0.5, np.ceil(outputs / 1000), 0)
    questions = {
        "output_bounds": (q.pool, q.infidelity),
        "max_outputs": (q.pool, q.infidelity),
        "infidelity": (outputs, q.pool),
        "min_pool": (few, q.infidelity),
    }
    for (name, numbers), per_pair in itertools.product(questions.items(), (False, True)):
        answer = _or_refused(getattr(jp, name), plan, *numbers, per_pair=per_pair)
        yield {f"{name}/{kind}/per_pair={per_pair}": answer}


def pools(q):
    return _on_pools(q, "best", jp.max_rate(jp.dejmps(q.link, **q.noise), q.target))


def mixed_pools(q):
    """Arbitrary mixes of the other families. Release 1.0.0 can take very long over these."""
    others = [getattr(jp, name)(q.link, 2, **q.noise) for name in LADDERS[1:]]
    menu = jp.join(*others, _custom(q))
    shares = q.random.dirichlet([0.15] * 12, q.size) * (np.asarray(menu.fidelity) > 0.5)
    shares[:, 0] += 1 - shares.sum(axis=-1).clip(max=1)
    return _on_pools(q, "mixed", jp.mix(menu, shares))


def laws(q):
    plan, outputs = jp.max_rate(jp.dejmps(q.link, 3, **q.noise), q.target), q.random.integers(0, 6, q.size)
    yield {
        "consumption": jp.consumption(plan, outputs, 64),
        "production": jp.production(plan, 40),
        "simulate": jp.simulate(plan, q.pool, shots=4, seed=1),
        **{
            f"joint_success/{how}": jp.joint_success(plan, outputs, 24, how)
            for how in ("markov", "iterative")
        },
    }


def optima(q):
    some = slice(1 + q.size // 10)
    menu, pool = jp.dejmps(q.link, **q.noise)[some], q.pool[some]
    best = jp.optimize(menu, q.target[some], pool, q.infidelity[some])
    held = jp.optimize(menu, q.target[some], pool, q.infidelity[some], hold_fidelity=True)
    yield _fields("optimize", best, ("outputs", "gain")) | {"optimize/hold_fidelity.outputs": held.outputs}


def sweeps_and_plots(q):
    fidelities, sizes = np.sort(q.random.uniform(0.55, 0.89, 4)), np.sort(q.decades(2, 9)[:4]).round()
    with tempfile.TemporaryDirectory() as folder:
        inputs = {"pool": sizes, "strategy": ["uninterpolated", "interpolated"], "out": Path(folder, "a.csv")}
        data = jp.sweep(CHANNELS, fidelities, **inputs)
        for name, each in (("sweep", data), ("load", jp.load(inputs["out"]))):
            yield {f"{name}.{key}": each[key].values.reshape(data.rate.size, -1) for key in each}
    plan, data = jp.max_rate(jp.dejmps(jp.werner(fidelities[-1]), 3), 0.9), data.sel(channel="pauli")
    drawn = {
        "hull": [plan],
        "consumption": [plan, 10],
        "production": [plan, 40],
        "rates": [data.isel(pool=0)],
        "yields": [data.isel(link_fidelity=-1)],
        "throughput": [jp.sweep("pauli", fidelities, attempt_time=1e-3, rounds=3)]
        if hasattr(jp, "timing")
        else [],
        "gain": [jp.sweep("pauli", fidelities, pool=sizes, strategy=["interpolated", "optimized"])],
    }
    for name, arguments in filter(lambda item: item[1], drawn.items()):
        axes = getattr(jp.plot, name)(*arguments)
        numbers = [line.get_xydata() for line in axes.lines]
        numbers += [mesh.get_array().filled(0) for mesh in axes.collections if mesh.get_array() is not None]
        yield {f"plot.{name}": [np.concatenate([np.ravel(each) for each in numbers])]}


def _clock(q):
    success = q.decades(-4, 0)
    t1 = q.sometimes(np.inf, q.decades(1, 6)) / success
    return jp.timing(1.0, success, t1, t1 * q.decades(-1, 0.3), q.sometimes(q.decades(0, 1).round(), 0.0))


def timed(q):
    clock = _clock(q)
    menus = {name: getattr(jp, name)(q.link, 3, **q.noise, timing=clock) for name in LADDERS}
    for name, menu in menus.items():
        yield _fields(f"timed {name}", menu, (*_MENU, "duration"))
    plan = jp.max_throughput(menus["dejmps"], q.target)
    yield _fields("max_throughput", plan, (*_PLAN, "throughput"))
    yield {"swap": weights(jp.swap(q.link, q.link[::-1], **q.noise))}
    deadline = (1e3 + q.pool / 1e5).round() / clock.attempt_success
    yield {"max_outputs/deadline": jp.max_outputs(plan, infidelity=q.infidelity, deadline=deadline)}


def codes(q):
    for stabilizers in ("XXXX ZZZZ", "ZZI IZZ", "XZZXI IXZZX XIXZZ ZXIXZ"):
        menu = jp.code(jp.dejmps(q.link, 2, **q.noise), stabilizers, **q.noise)
        yield _fields(f"code/{stabilizers}", menu, _MENU) | {
            f"circuit/{stabilizers}": [str(jp.circuit(menu[0], 0))]
        }
    some = slice(1 + q.size // 10)
    found = jp.search_codes(q.link[some], q.target[some])
    yield {"search_codes/max_rate": jp.max_rate(found, q.target[some]).rate}


def schedules(q):
    best = jp.schedule(jp.dejmps(q.link, **q.noise), q.target, q.pool, q.infidelity)
    yield _fields("schedule", best, ("outputs", "runs", "feasible", "failure_probability"))


TOPICS = (links, files, menus_and_plans, searches, laws, pools, optima, sweeps_and_plots, mixed_pools)
# These came with release 1.1.0.
TOPICS += (timed, codes, schedules) if hasattr(jp, "schedule") else ()


def answers(topic, size, seed):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {
            name: np.asarray(rows) for part in topic(Questions(size, seed)) for name, rows in part.items()
        }


def save(folder, size, seed):
    """One file for each topic, unless an earlier run has left it there."""
    folder.mkdir(parents=True, exist_ok=True)
    for topic in TOPICS:
        if not (path := folder / f"{topic.__name__}.npz").exists():
            np.savez(path, **answers(topic, size, seed))
            print(f"{Path(jp.__file__).parent} has answered on {topic.__name__}", flush=True)


if __name__ == "__main__":
    save(Path(sys.argv[1]), *map(int, sys.argv[2:]))

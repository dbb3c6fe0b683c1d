"""Run the commands with random options, weighted to the edges: python -m tests.cli.fuzz 1000

Each must end with one line that explains, or with an answer that is consistent and has the times as typed.
"""

import contextlib
import csv
import functools
import io
import json
import math
import time
import warnings
from fractions import Fraction

from jaxpur._cli.main import main
from tests.fuzzing import run

_UNITS = {"": 1, "s": 1, "ms": 10**3, "us": 10**6, "µs": 10**6, "ns": 10**9}
_NONSENSE = [
    "",
    " ",
    "nan",
    "-1",
    "-0",
    "1e999",
    "1,5",
    "1:2",
    "1 min",
    "1ms ms",
    "ms",
    "1MS",
    "1e",
    "--",
    "٣",
    "5%",
]
_EDGES = ["0", "5e-324", "1e-300", "1e-30", "1e-12", "1", "1e12", "1e30", "1e308", "inf"]
# The powers of ten of each option's usual values.
_TIMES = {"attempt-time": (-7, -3), "t1": (0, 3), "t2": (-3, 0), "delay": (-7, -3), "deadline": (-4, 3)}
_NUMBERS = {
    "attempt-success": (-4, 0),
    "gate-error": (-5, -2),
    "readout-error": (-5, -2),
    "failure": (-12, -0.1),
    "pool": (0, 9),
    "outputs": (0, 7),
    "memories": (0, 2),
    "swap-success": (-1, 0),
}
_SLOW_SECONDS = 5


def _value(name, rng):
    """The words for one value, and the number that they mean, if they are no nonsense."""
    if (chance := rng.random()) < 0.03:
        return str(rng.choice(_NONSENSE)), None
    unit = str(rng.choice(list(_UNITS))) if name in _TIMES else ""
    number = 10 ** rng.uniform(*(_TIMES | _NUMBERS)[name]) * _UNITS[unit]
    digits = f"{number:.0f}" if name in ("pool", "outputs", "memories") else f"{number:.3g}"
    digits = str(rng.choice(_EDGES)) if chance < 0.2 else digits
    if digits == "inf":
        return digits, math.inf
    return digits + " " * rng.integers(2) * bool(unit) + unit, float(Fraction(digits) / _UNITS[unit])


def _options(rng, finite):
    """The names of some options that mostly go together."""
    timed = rng.random() < 0.7
    names = ["attempt-time"] * timed + [
        name for name in ("gate-error", "readout-error", "memories") if rng.random() < 0.2
    ]
    names += [
        name for name in ("attempt-success", "t1", "t2", "delay") if rng.random() < (0.5 if timed else 0.02)
    ]
    if finite and rng.random() < 0.6:
        names.append(str(rng.choice(["pool", "outputs", "deadline"][: 2 + timed])))
        names += ["failure"] * (rng.random() < 0.6)
    return names


def _plan(rng, folder, finite):
    values = {name: _value(name, rng) for name in _options(rng, finite)}
    words = ["plan", "--link-fidelity", str(rng.choice([0.5, 0.6, 0.8, 0.85, 0.97, 0.99, 1]))]
    words += str(
        rng.choice(["--target 0.9", "--target 0.9", "--target 0.995", "--target 1", "--rate 0.1"])
    ).split()
    if finite and "attempt-time" not in values:
        words += ["--protocol", "codes"] * (rng.random() < 0.15 and "--rate" not in words)
        words += ["--circuit", str(folder / "step.stim")] * (rng.random() < 0.4)
    for name, (text, _) in values.items():
        words += [f"--{name}", *(text.split(" ") if rng.random() < 0.5 else [text])]
    if rng.random() < 0.3:
        return words, lambda printed: "nan" not in printed and "Best mix" in printed
    return [*words, "--json"], functools.partial(_plan_is_consistent, values)


def _plan_is_consistent(values, printed):
    if not _has_only_finite_numbers(printed):
        return False
    answer = json.loads(printed)
    mix, single, echoed = answer["interpolated"], answer["uninterpolated"], answer | answer.get("timing", {})
    speed = "throughput" if "timing" in answer else "rate"
    facts = [
        math.isclose(sum(mix["weights"]), 1),
        mix[speed] * (1 + 1e-9) >= single[speed] > 0,
        mix["fidelity"] >= answer["target"] - 1e-11,
    ]
    for name, (_, number) in values.items():
        if name in _TIMES and number is not None:
            shown = echoed[name.replace("-", "_")]
            facts.append(_is_same(math.inf if shown is None else shown, number))
    if (best := answer.get("schedule")) and best["feasible"]:
        facts += [
            best["failure_probability"] <= answer["failure"],
            best["fidelity"] >= answer["target"] - 1e-11,
        ]
    limit = answer.get("attempts") or mix["pool"]
    return all(facts) and (limit is None or mix["outputs"] <= limit)


def _key(rng):
    """A plan for a key, on the families that compile nothing."""
    values = {name: _value(name, rng)[0] for name in _options(rng, finite=False)}
    words = ["plan", "--channel", str(rng.choice(["pauli", "amplitude_damping"]))]
    words += ["--link-fidelity", str(rng.choice([0.5, 0.6, 0.85, 0.97, 1]))]
    words += ["--protocol", str(rng.choice(["dejmps", "pumping", "epl"]))]
    words += [word for name, text in values.items() for word in (f"--{name}", text)]
    return [*words, "--key", str(rng.choice(["bb84", "six-state"])), "--json"], _has_only_finite_numbers


def _chain(rng):
    names = {"attempt-time", *_options(rng, finite=False), *["swap-success"] * (rng.random() < 0.5)}
    words = ["chain", "--segments", str(rng.choice([0, 1, 2, 2, 3, 3, 65]))]
    words += ["--link-fidelity", str(rng.choice([0.5, 0.9, 0.97, 0.99, 1]))]
    words += str(rng.choice(["--target 0.9", "--target 1", "--key", "--key six-state"])).split()
    words += [word for name in sorted(names) for word in (f"--{name}", _value(name, rng)[0])]
    return [*words, "--json"], _chain_is_consistent


def _has_only_finite_numbers(printed):
    return "NaN" not in printed and "Infinity" not in printed


def _chain_is_consistent(printed):
    answer = json.loads(printed)
    return (
        _has_only_finite_numbers(printed)
        and math.isclose(sum(answer["output"].values()), 1)
        and math.isclose(answer["duration"] * answer["throughput"], 1)
        and answer["duration"] >= answer["timing"]["attempt_time"]
        and (answer["key_rate"] > 0 if answer["key"] else answer["fidelity"] >= answer["target"] - 1e-11)
    )


def _sweep(rng):
    words, given = ["sweep", "--link-fidelity", "0.8", "--rounds", "3"], {}
    for name in _options(rng, finite=False):
        (first, start), (last, stop) = _value(name, rng), _value(name, rng)
        words += [f"--{name}", str(rng.choice(["{},{}", "{}:{}:3", "{}:{}:3:log"])).format(first, last)]
        given[name.replace("-", "_")] = start, stop
    return words, functools.partial(_sweep_is_consistent, given)


def _sweep_is_consistent(given, printed):
    rows = list(csv.DictReader(io.StringIO(printed)))
    ends_are_as_typed = all(
        _is_same(float(row[name]), number)
        for name, ends in given.items()
        for row, number in zip((rows[0], rows[-1]), ends, strict=True)
        if None not in ends
    )
    return ends_are_as_typed and all(
        (0 < float(row[speed]) < math.inf) == (row["feasible"] == "True")
        for row in rows
        for speed in {"rate", "throughput"} & set(row)
    )


def _is_same(shown, typed):
    return math.isclose(shown, typed, rel_tol=1e-15, abs_tol=1e-323)


def trials(count, rng, folder, finite=False):
    """Without `finite` there is no pool, deadline, code or chain, so little takes long."""
    plan = functools.partial(_plan, folder=folder, finite=finite)
    commands = [_sweep, plan, plan, plan, _key, *[_chain] * finite]
    for _ in range(count):
        words, is_consistent = commands[rng.integers(len(commands))](rng)
        out, err, start = io.StringIO(), io.StringIO(), time.process_time()
        try:
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                status = main(words)
        except Exception as error:
            yield "CRASH", f"{words}: {error!r}"
            continue
        seconds = time.process_time() - start
        remark = f"{words} took {seconds:.0f} s" * (seconds > _SLOW_SECONDS)
        if status == 0:
            yield ("answered", remark) if is_consistent(out.getvalue()) else ("INCONSISTENT", str(words))
        elif err.getvalue().count("jaxpur: error: ") == 1 and not out.getvalue():
            yield "refused", remark
        else:
            yield "UNCLEAR", f"{words}: {err.getvalue()}"


if __name__ == "__main__":
    run(functools.partial(trials, finite=True))

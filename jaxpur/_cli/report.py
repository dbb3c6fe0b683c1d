"""The answer of `jaxpur plan`, as text for a person."""

from typing import Any

import numpy as np

from jaxpur._core.display import number, time_text

_TITLES = {"interpolated": "Best mix", "uninterpolated": "Best single protocol", "optimized": "Optimised"}
# Above this, the chance of getting nothing deserves a warning of its own.
_LIKELY_FAILURE = 0.05
_CORRELATED = "not counted: the outputs of a block are correlated, so a finite pool needs a schedule"


def as_text(answer: dict[str, Any], finite: bool, inverse: bool) -> str:
    """`finite` says that a pool, outputs or a deadline were given, and `inverse` that it was the outputs."""
    link = ", ".join(f"{name} {number(weight)}" for name, weight in answer["link"].items())
    lines = [f"Link:    {link}"]
    largest = max(answer["link"], key=answer["link"].get)
    if largest != "phi_plus":
        lines.append(f"         A local rotation first turns {largest} into phi_plus")
    for party, matrix in (answer["rotations"] or {}).items():
        lines.append(f"         {party.capitalize()} first applies {_unitary(matrix)}")
    if "timing" in answer:
        lines.append(f"Timing:  {_timing(answer['timing'], answer['delay_used'])}")
    if answer["memory_limit"] is not None:
        lines.append(f"Memory:  at most {_pairs_held(answer['memory_limit'])}")
    lines += _key_lines(answer) if "key" in answer else _plan_lines(answer, finite, inverse)
    if circuit := answer.get("circuit"):
        name = answer["key"]["instruction"] if "key" in answer else answer["protocols"][circuit["protocol"]]
        lines += ["", f"{circuit['file']} holds the last step of: {name}"]
    if answer["advice"]:
        lines += ["", f"On this link {answer['advice']}."]
    return "\n".join(lines)


def _key_lines(answer: dict[str, Any]) -> list[str]:
    best, timed = answer["key"], "timing" in answer
    rows = [
        ("key", f"{number(best['bits_per_raw_pair'])} secret bits per raw pair"),
        ("rate", f"{number(best['rate'])} outputs per raw pair"),
        (
            "delivers",
            f"fidelity {number(best['fidelity'])}, {number(best['key_fraction'])} secret bits per output",
        ),
        _memories(best),
    ]
    if timed:
        rows[:2] = [
            ("key", f"{number(best['bits_per_second'])} secret bits a second, {rows[0][1]}"),
            ("throughput", f"{number(best['throughput'])} outputs a second"),
            rows[1],
        ]
    title = f"Key:     {best['name']}, one-way and asymptotic, with no loss to sifting"
    return [title, "", f"Best protocol: {best['instruction']}", *_table(rows, timed)]


def _plan_lines(answer: dict[str, Any], finite: bool, inverse: bool) -> list[str]:
    lines, timed = [f"Target:  fidelity {number(answer['target'])}"], "timing" in answer
    if finite:
        lines[-1] += f", {'per-pair' if answer['per_pair'] else 'global'} infidelity {answer['infidelity']:g}"
    for name, title in _TITLES.items():
        if name in answer:
            lines += ["", f"{title}: {answer[name]['instruction']}"]
            rows = _details(answer, name, inverse)
            if finite and answer[name]["outputs"] is None:
                hint = "; see below" if "schedule" in answer else "; --failure P finds one"
                rows.append(("pool" if inverse else "outputs", _CORRELATED + hint))
            lines += _table(rows, timed)
    if "schedule" in answer:
        lines += ["", f"Best schedule: {answer['schedule']['instruction']}"]
        lines += _table(_schedule_details(answer, inverse), timed)
    if "optimized" not in answer and _single_wins(answer["interpolated"], answer["uninterpolated"]):
        if answer.get("deadline") is None:
            lines += [
                "",
                "On a pool this small the single protocol does better; --optimize finds the best plan.",
            ]
        else:
            lines += ["", "In a time this short the single protocol does better."]
    # The bound is for Bell weights alone, and the EPL step can beat it.
    if answer["interpolated"]["rate"] < 1 and not answer["uses_whole_state"]:
        lines += ["", f"No protocol on these Bell weights can exceed rate {number(answer['rate_bound'])}."]
    return lines


def _single_wins(mix: dict[str, Any], single: dict[str, Any]) -> bool:
    if mix["outputs"] is None or single["outputs"] is None:
        return False
    return bool(single["outputs"] > mix["outputs"] or (single["pool"] or 0) < (mix["pool"] or 0))


def _table(rows: list[tuple[str, str]], timed: bool) -> list[str]:
    return [f"  {label:<{12 if timed else 9}}{text}" for label, text in rows]


def _timing(clock: dict[str, Any], delay_used: float) -> str:
    times = {name: time_text(np.inf if seconds is None else seconds) for name, seconds in clock.items()}
    if (used := time_text(delay_used)) != times["delay"]:
        times["delay"] = f"{used} ({times['delay']} rounded up to whole attempts)"
    others = ", ".join(f"{name} {times[name]}" for name in ("t1", "t2", "delay"))
    return f"attempts of {times['attempt_time']} with success {number(clock['attempt_success'])}, {others}"


def _count(answer: dict[str, Any], found: dict[str, Any], inverse: bool) -> tuple[str, str]:
    if inverse:
        return "pool", f"{found['pool']} raw pairs for {found['outputs']} outputs"
    if answer.get("deadline") is None:
        return "outputs", f"{found['outputs']} from {found['pool']} raw pairs"
    return "outputs", f"{found['outputs']} in {time_text(answer['deadline'])} ({answer['attempts']} attempts)"


def _failure(answer: dict[str, Any], found: dict[str, Any]) -> str:
    limit = "pool" if answer.get("deadline") is None else "time"
    return f"{found['failure_probability']:.3g} that the {limit} runs out"


def _memories(found: dict[str, Any]) -> tuple[str, str]:
    return "memories", _pairs_held(found["memories"])


def _pairs_held(count: int) -> str:
    return f"{count} pair{'s' * (count != 1)} held at once"


def _schedule_details(answer: dict[str, Any], inverse: bool) -> list[tuple[str, str]]:
    best = answer["schedule"]
    if not best["feasible"]:
        return []
    rows = [
        ("runs", "repeat each protocol until it has succeeded that many times"),
        _count(answer, best, inverse),
        ("failure", f"{_failure(answer, best)}, where {answer['failure']:g} is allowed"),
        ("delivers", f"mean fidelity {number(best['fidelity'], 9)}"),
    ]
    if "timing" in answer:
        rows.append(("duration", f"{time_text(best['duration'])} in all, on average"))
    return [*rows, _memories(best)]


def _details(answer: dict[str, Any], name: str, inverse: bool) -> list[tuple[str, str]]:
    plan = answer[name]
    speeds = {"throughput": "outputs a second"} if "timing" in answer else {}
    speeds["rate"] = "outputs per raw pair"
    rows = [(key, f"{number(plan[key])} {unit}") for key, unit in speeds.items()]
    if name == "interpolated":
        key, text = rows[0]
        rows[0] = (
            key,
            f"{text}, a gain of {plan[key] / answer['uninterpolated'][key] - 1:.1%} over a single protocol",
        )
    if "timing" in answer:
        rows.append(("duration", f"{time_text(plan['duration'])} for each output, on average"))
    rows.append(_memories(plan))
    if plan["outputs"] is None:
        return rows
    label, count = _count(answer, plan, inverse)
    if not inverse and plan["lower"] is not None:
        count += f" (the paper's bounds: {plan['lower']} to {plan['upper']})"
    rows.append((label, count))
    failure = _failure(answer, plan)
    if plan["failure_probability"] > _LIKELY_FAILURE:
        failure += "; beware, this infidelity allows that much"
    rows.append(("failure", failure))
    if name == "optimized":
        gain = f"{plan['gain']} {'fewer raw pairs' if inverse else 'more outputs'} than the best mix"
        if answer["interpolated"]["pool"] is None:
            gain += " without blocks"
        elif "timing" in answer:
            gain += " by rate"
        rows.append(("gain", gain + ("" if plan["converged"] else "; the descent did not converge")))
        rows.append(
            ("delivers", f"mean fidelity {number(plan['fidelity'], 9)}, infidelity {plan['infidelity']:.3g}")
        )
    return rows


def _unitary(matrix: dict[str, Any]) -> str:
    entries = (np.array(matrix["real"]) + 1j * np.array(matrix["imag"])).round(4) + 0
    return "[" + ", ".join("[" + ", ".join(f"{entry:.4f}" for entry in row) + "]" for row in entries) + "]"

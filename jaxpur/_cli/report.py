"""The answer of `jaxpur plan`, as text for a person."""

from typing import Any

import numpy as np

from jaxpur._core.display import number

_TITLES = {"interpolated": "Best mix", "uninterpolated": "Best single protocol", "optimized": "Optimised"}
# Above this, the chance of getting nothing deserves a warning of its own.
_LIKELY_FAILURE = 0.05
_CORRELATED = "not counted: the outputs of a block are correlated, so a finite pool needs a schedule"


def as_text(answer: dict[str, Any], finite: bool, inverse: bool) -> str:
    """`finite` says that a pool or outputs were given, and `inverse` that it was the outputs."""
    link = ", ".join(f"{name} {number(weight)}" for name, weight in answer["link"].items())
    lines = [f"Link:    {link}"]
    largest = max(answer["link"], key=answer["link"].get)
    if largest != "phi_plus":
        lines.append(f"         A local rotation first turns {largest} into phi_plus")
    for party, matrix in (answer["rotations"] or {}).items():
        lines.append(f"         {party.capitalize()} first applies {_unitary(matrix)}")
    lines.append(f"Target:  fidelity {number(answer['target'])}")
    if finite:
        lines[-1] += f", {'per-pair' if answer['per_pair'] else 'global'} infidelity {answer['infidelity']:g}"
    for name, title in _TITLES.items():
        if name in answer:
            lines += ["", f"{title}: {answer[name]['instruction']}"]
            lines += [f"  {label:<9}{text}" for label, text in _details(answer, name, inverse)]
            if finite and answer[name]["pool"] is None:
                lines.append(f"  {'pool' if inverse else 'outputs':<9}{_CORRELATED}")
    if "optimized" not in answer and _single_wins(answer["interpolated"], answer["uninterpolated"]):
        lines += ["", "On a pool this small the single protocol does better; --optimize finds the best plan."]
    if answer["interpolated"]["rate"] < 1:
        lines += ["", f"No protocol on these Bell weights can exceed rate {number(answer['rate_bound'])}."]
    if circuit := answer.get("circuit"):
        lines += ["", f"{circuit['file']} holds the last step of: {answer['protocols'][circuit['protocol']]}"]
    return "\n".join(lines)


def _single_wins(mix: dict[str, Any], single: dict[str, Any]) -> bool:
    if mix["pool"] is None or single["pool"] is None:
        return False
    return bool(single["outputs"] > mix["outputs"] or single["pool"] < mix["pool"])


def _details(answer: dict[str, Any], name: str, inverse: bool) -> list[tuple[str, str]]:
    plan = answer[name]
    rate = f"{number(plan['rate'])} outputs per raw pair"
    if name == "interpolated":
        rate += (
            f", a gain of {plan['rate'] / answer['uninterpolated']['rate'] - 1:.1%} over a single protocol"
        )
    rows = [("rate", rate)]
    if plan["pool"] is None:
        return rows
    if inverse:
        rows.append(("pool", f"{plan['pool']} raw pairs for {plan['outputs']} outputs"))
    else:
        bounds = f"the paper's bounds: {plan['lower']} to {plan['upper']}"
        rows.append(("outputs", f"{plan['exact']} from {plan['pool']} raw pairs ({bounds})"))
    failure = f"{plan['failure_probability']:.3g} that the pool runs out"
    if plan["failure_probability"] > _LIKELY_FAILURE:
        failure += "; beware, this infidelity allows that much"
    rows.append(("failure", failure))
    if name == "optimized":
        gain = f"{plan['gain']} {'fewer raw pairs' if inverse else 'more outputs'} than the best mix"
        if answer["interpolated"]["pool"] is None:
            gain += " without blocks"
        rows.append(("gain", gain + ("" if plan["converged"] else "; the descent did not converge")))
        rows.append(
            ("delivers", f"mean fidelity {plan['fidelity']:.9g}, infidelity {plan['infidelity']:.3g}")
        )
    return rows


def _unitary(matrix: dict[str, Any]) -> str:
    entries = (np.array(matrix["real"]) + 1j * np.array(matrix["imag"])).round(4) + 0
    return "[" + ", ".join("[" + ", ".join(f"{entry:.4f}" for entry in row) + "]" for row in entries) + "]"

"""The answer of `jaxpur plan`, as the data that `--json` prints."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxpur._core.checks import (
    MAX_ROUNDS,
    reaches_target,
)
from jaxpur._decay.timing import Timing, delay_used
from jaxpur._export.circuits import circuit_text
from jaxpur._links.link import BELL_NAMES, Link
from jaxpur._menus.families.ladders import too_mixed
from jaxpur._menus.menu import Menu, attempts_by, is_timed
from jaxpur._optimize.optimize import optimize
from jaxpur._plans.asymptotic import max_fidelity
from jaxpur._plans.entropy_bound import rate_bound
from jaxpur._plans.plan import Plan, instruction
from jaxpur._pool.bounds import output_bounds
from jaxpur._pool.exact import max_outputs, min_pool
from jaxpur._pool.failure import failure_probability
from jaxpur._runtime.arrays import Array
from jaxpur._schedules import result
from jaxpur._schedules.schedule import schedule
from jaxpur._sweep.named_menus import named_menu
from jaxpur._sweep.strategies import asymptotic_results, best_mix, best_single, uses_block

_FINITE_KEYS = ("pool", "outputs", "lower", "upper", "exact", "failure_probability")


def is_finite(args: argparse.Namespace) -> bool:
    return any(value is not None for value in (args.pool, args.outputs, args.deadline))


def answer_to(args: argparse.Namespace, link: Link, clock: Timing | None) -> dict[str, Any]:
    plans = _plans(args, link, clock)
    menu, target = plans["interpolated"].menu, float(plans["interpolated"].target)
    answer: dict[str, Any] = {
        "link": {name: float(getattr(link, name)) for name in BELL_NAMES},
        "rotations": _rotations(link),
        "target": target,
        "infidelity": args.infidelity,
        "per_pair": args.per_pair,
        "rate_bound": float(rate_bound(link, target)),
    }
    if clock is not None:
        answer |= _times(menu, clock, args.deadline)
    details: dict[str, dict[str, Any]] = {name: {} for name in plans}
    if args.optimize:
        best = optimize(
            menu,
            target,
            args.pool,
            args.infidelity,
            args.per_pair,
            args.hold_fidelity,
            outputs=args.outputs,
        )
        plans["optimized"] = best.plan
        details["optimized"] = {
            name: getattr(best, name).item() for name in ("gain", "infidelity", "converged")
        }
    used, scheduled = [plan.weights for plan in plans.values()], None
    if args.failure is not None:
        scheduled = schedule(
            menu, target, args.pool, args.failure, outputs=args.outputs, deadline=args.deadline
        )
        used.append(scheduled.runs)
    # Rounds beyond the deepest in use are of no interest.
    shown = 1 + max(np.flatnonzero(amounts).max(initial=0) for amounts in used)
    answer["protocols"] = list(menu.names[:shown])
    for name, plan in plans.items():
        answer[name] = _asymptotic(plan, shown) | _finite(args, plan) | details[name]
    if scheduled is not None:
        answer |= {"failure": args.failure, "schedule": _schedule(scheduled, shown)}
    if args.circuit is not None:
        answer["circuit"] = _write_circuit(
            args.circuit, menu, _main_protocol(plans["interpolated"], scheduled)
        )
    return answer


def _times(menu: Menu, clock: Timing, deadline: float | None) -> dict[str, Any]:
    numbers = vars(clock) | {"t2": 2 * clock.t1 if clock.t2 is None else clock.t2}
    return {
        # JSON has no infinity.
        "timing": {name: float(value) if np.isfinite(value) else None for name, value in numbers.items()},
        "delay_used": float(f"{delay_used(clock.delay, clock.attempt_time):.15g}"),
        "deadline": deadline,
        "attempts": None if deadline is None else int(attempts_by(menu, deadline)),
    }


def _schedule(best: result.Schedule, shown: int) -> dict[str, Any]:
    numbers = ("outputs", "pool", "fidelity", "failure_probability", "feasible")
    found = {
        "instruction": result.instruction(best),
        "runs": np.asarray(best.runs)[:shown].tolist(),
        **{name: getattr(best, name).item() for name in numbers},
    }
    if is_timed(best.menu):
        found |= _in_time(best.menu, best.runs, float(asymptotic_results(best)["throughput"]))
    return found


def _in_time(menu: Menu, amounts: Array, throughput: float) -> dict[str, Any]:
    """The mean `duration` is that of these `amounts` of the protocols: one output for a plan's weights."""
    used = np.asarray(amounts) > 0
    return {
        "throughput": throughput,
        "duration": float(np.asarray(amounts)[used] @ np.asarray(menu.duration)[used]),
        "memories": int(np.asarray(menu.memories)[used].max(initial=0)),
    }


def _plans(args: argparse.Namespace, link: Link, clock: Timing | None) -> dict[str, Plan]:
    """Both of the paper's strategies. Every round is on the menu, so none that could help is missed."""
    protocols, noise = args.protocol or ["dejmps"], (args.gate_error, args.readout_error)
    if args.rate is None:
        menu = named_menu(protocols, link, args.target, MAX_ROUNDS, *noise, clock=clock)
        best = best_mix(menu, args.target)
    else:
        # A search needs a fidelity to aim at: take the one that DEJMPS reaches at this rate.
        aim = max_fidelity(
            named_menu(["dejmps"], link, None, MAX_ROUNDS, *noise, clock=clock), args.rate
        ).fidelity
        menu = named_menu(protocols, link, max(aim, 0.51), MAX_ROUNDS, *noise, clock=clock)
        best = max_fidelity(menu, args.rate)
        # Codes can go far beyond DEJMPS, so their search aims again at what it has reached.
        while "codes" in protocols and not reaches_target(max(aim, 0.51), best.target):
            aim = best.target
            again = max_fidelity(named_menu(protocols, link, aim, MAX_ROUNDS, *noise, clock=clock), args.rate)
            best = again if again.target > aim else best
        menu = best.menu
        if best.feasible and best.target <= 0.5:
            raise ValueError(too_mixed(np.asarray(menu.fidelity)[0], link) + _noise_hint(args))
    if not best.feasible:
        raise ValueError(instruction(best, hint=False) + _noise_hint(args))
    # A best fidelity that rounds to 1 is stricter than a target of 1.
    target = best.target if args.rate is None else min(best.target, np.nextafter(1, 0))
    return {"interpolated": best, "uninterpolated": best_single(menu, target)}


def _noise_hint(args: argparse.Namespace) -> str:
    if (given := args.link_fidelity) is None or given >= 0.5:
        return ""
    return f"; if {given:g} is the noise and not the fidelity, use --noise {given:g}"


def _rotations(link: Link) -> dict[str, Any] | None:
    if link.rotations is None:
        return None
    parties = zip(("alice", "bob"), np.asarray(link.rotations), strict=True)
    return {party: {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()} for party, matrix in parties}


def _asymptotic(plan: Plan, shown: int) -> dict[str, Any]:
    timed = _in_time(plan.menu, plan.weights, float(plan.throughput)) if is_timed(plan.menu) else {}
    return {
        "instruction": instruction(plan),
        "weights": np.asarray(plan.weights)[:shown].tolist(),
        "rate": float(plan.rate),
        "fidelity": float(plan.fidelity),
        **timed,
    }


def _main_protocol(plan: Plan, scheduled: result.Schedule | None) -> int:
    """The purer one of a mix. A schedule's purest may only fill a remainder, so its busiest pure one."""
    fidelity = np.asarray(plan.menu.fidelity)
    if scheduled is not None:
        made = np.asarray(scheduled.runs) * np.asarray(plan.menu.outputs)
        if made.any():
            pure = reaches_target(fidelity, float(scheduled.target)) | (fidelity >= fidelity[made > 0].max())
            return int((made * pure).argmax())
        warnings.warn("the schedule has no runs, so the circuit is that of the best mix", stacklevel=2)
    return int(np.where(np.asarray(plan.weights) > 0, fidelity, -1).argmax())


def _write_circuit(path: str, menu: Menu, k: int) -> dict[str, Any]:
    text = f"# The last step of: {menu.names[k]}\n{circuit_text(menu, k)}"
    Path(path).expanduser().write_text(text, encoding="utf-8")
    numbers = {name: getattr(menu, name)[k].item() for name in ("success", "fidelity", "outputs")}
    return {"file": path, "protocol": k, **numbers}


def _finite(args: argparse.Namespace, plan: Plan) -> dict[str, Any]:
    if not is_finite(args) or uses_block(plan):
        return dict.fromkeys(_FINITE_KEYS)
    criterion = args.infidelity, args.per_pair
    if args.deadline is not None:
        exact = int(max_outputs(plan, None, *criterion, deadline=args.deadline))
        failure = float(failure_probability(plan, exact, deadline=args.deadline))
        return dict.fromkeys(_FINITE_KEYS) | {
            "outputs": exact,
            "exact": exact,
            "failure_probability": failure,
        }
    pool = int(args.pool if args.outputs is None else min_pool(plan, args.outputs, *criterion))
    lower, upper = output_bounds(plan, pool, *criterion)
    exact = int(max_outputs(plan, pool, *criterion))
    outputs = exact if args.outputs is None else int(args.outputs)
    failure = float(failure_probability(plan, outputs, pool))
    return {
        "pool": pool,
        "outputs": outputs,
        "lower": int(lower),
        "upper": int(upper),
        "exact": exact,
        "failure_probability": failure,
    }

"""The answer of `jaxpur plan`, as the data that `--json` prints."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxpur._cli.advice import advice_on_epl
from jaxpur._cli.key import best_key, key_answer, why_no_key
from jaxpur._core.checks import MAX_ROUNDS, reaches_target
from jaxpur._decay.timing import Timing, delay_used
from jaxpur._export.circuits import circuit_text
from jaxpur._links.link import BELL_NAMES, Link, is_bell_diagonal
from jaxpur._menus.families.ladders import too_mixed
from jaxpur._menus.menu import Menu, attempts_by, best_fidelity, is_timed, memories_needed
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
from jaxpur._sweep.strategies import asymptotic_results, best_mix, best_single, is_searched, uses_block

_FINITE_KEYS = ("pool", "outputs", "lower", "upper", "exact", "failure_probability")


def is_finite(args: argparse.Namespace) -> bool:
    return any(value is not None for value in (args.pool, args.outputs, args.deadline))


def answer_to(args: argparse.Namespace, link: Link, clock: Timing | None) -> dict[str, Any]:
    hardware = {
        "link": {name: float(getattr(link, name)) for name in BELL_NAMES},
        "rotations": rotations_answer(link),
        "memory_limit": None if args.memories is None else int(args.memories),
    }
    return hardware | (_for_fidelity if args.key is None else _for_key)(args, link, clock)


def _for_key(args: argparse.Namespace, link: Link, clock: Timing | None) -> dict[str, Any]:
    best = best_key(args, args.protocol, link, clock)
    if not best.bits_per_raw_pair > 0:
        raise _out_of_reach(why_no_key(args, best, link, clock), args, link)
    answer = {} if clock is None else _times(best.menu, clock, None)
    answer |= {"key": key_answer(args.key, best), "advice": advice_on_epl(args, link, best.bits_per_raw_pair)}
    if args.circuit is not None:
        answer["circuit"] = _write_circuit(args.circuit, best.menu, best.protocol)
    return answer


def _for_fidelity(args: argparse.Namespace, link: Link, clock: Timing | None) -> dict[str, Any]:
    plans = _plans(args, link, clock)
    mixed = plans["interpolated"]
    menu, target = mixed.menu, float(mixed.target)
    answer: dict[str, Any] = {
        "target": target,
        "infidelity": args.infidelity,
        "per_pair": args.per_pair,
        "rate_bound": float(rate_bound(link, target)),
        "uses_whole_state": "epl" in args.protocol and not is_bell_diagonal(link),
        "advice": advice_on_epl(args, link, float(mixed.rate if args.rate is None else mixed.fidelity)),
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
        answer["circuit"] = _write_circuit(args.circuit, menu, _main_protocol(mixed, scheduled))
    return answer


def timing_answer(clock: Timing) -> dict[str, Any]:
    numbers = vars(clock) | {"t2": 2 * clock.t1 if clock.t2 is None else clock.t2}
    return {
        # JSON has no infinity.
        "timing": {name: float(value) if np.isfinite(value) else None for name, value in numbers.items()},
        "delay_used": float(f"{delay_used(clock.delay, clock.attempt_time):.15g}"),
    }


def _times(menu: Menu, clock: Timing, deadline: float | None) -> dict[str, Any]:
    attempts = None if deadline is None else int(attempts_by(menu, deadline))
    return timing_answer(clock) | {"deadline": deadline, "attempts": attempts}


def _schedule(best: result.Schedule, shown: int) -> dict[str, Any]:
    numbers = ("outputs", "pool", "fidelity", "failure_probability", "feasible")
    found = {
        "instruction": result.instruction(best),
        "runs": np.asarray(best.runs)[:shown].tolist(),
        **{name: getattr(best, name).item() for name in numbers},
        "memories": memories_needed(best.menu, best.runs),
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
    }


def _plans(args: argparse.Namespace, link: Link, clock: Timing | None) -> dict[str, Plan]:
    """Both of the paper's strategies. Every round is on the menu, so none that could help is missed."""
    if args.rate is None:
        best = best_mix(_menu(args, args.protocol, link, args.target, clock), args.target)
    else:
        best = _purest(args, link, clock)
        if best.feasible and best.target <= 0.5:
            raise _out_of_reach(_why_so_mixed(args, best.menu, link), args, link)
    if not best.feasible:
        raise _out_of_reach(instruction(best, hint=False), args, link)
    # A best fidelity that rounds to 1 is stricter than a target of 1.
    target = best.target if args.rate is None else min(best.target, np.nextafter(1, 0))
    return {"interpolated": best, "uninterpolated": best_single(best.menu, target)}


def _menu(
    args: argparse.Namespace, protocols: list[str], link: Link, aim: float | None, clock: Timing | None
) -> Menu:
    noise = args.gate_error, args.readout_error
    return named_menu(protocols, link, aim, MAX_ROUNDS, *noise, clock=clock, memories=args.memories)


def _purest(args: argparse.Namespace, link: Link, clock: Timing | None) -> Plan:
    """The plan for `--rate`. A search needs a fidelity to aim at, and takes the one that rounds reach."""

    def aimed(protocols: list[str], aim: float | None) -> Plan:
        return max_fidelity(_menu(args, protocols, link, aim, clock), args.rate)

    limited = args.memories is not None
    aim = max(float(aimed(["dejmps", *["pumping"] * limited], None).fidelity), 0.51)
    best = aimed(args.protocol, aim)
    # These searches can go far beyond rounds, so they aim again at what they have reached.
    goes_far = "codes" in args.protocol or (limited and is_searched(args.protocol))
    while goes_far and not reaches_target(aim, best.target):
        aim = float(best.target)
        again = aimed(args.protocol, aim)
        best = again if again.target > aim else best
    return best


def _why_so_mixed(args: argparse.Namespace, menu: Menu, link: Link) -> str:
    if "epl" in args.protocol and best_fidelity(menu) > 0.5:
        return f"at rate {args.rate:g} no mix has a fidelity above 1/2; a lower rate has"
    return too_mixed(np.asarray(menu.fidelity)[0], link)


def _out_of_reach(reason: str, args: argparse.Namespace, link: Link) -> ValueError:
    advice = advice_on_epl(args, link, 0.0)
    return ValueError(reason + _noise_hint(args) + (f"; {advice}" if advice else ""))


def _noise_hint(args: argparse.Namespace) -> str:
    if (given := args.link_fidelity) is None or given >= 0.5:
        return ""
    return f"; if {given:g} is the noise and not the fidelity, use --noise {given:g}"


def rotations_answer(link: Link) -> dict[str, Any] | None:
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
        "memories": memories_needed(plan.menu, plan.weights),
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

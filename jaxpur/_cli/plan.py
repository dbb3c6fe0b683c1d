"""`jaxpur plan`: its options, and the answers that they ask for."""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxpur._cli.options import add_protocol_options
from jaxpur._cli.report import as_text
from jaxpur._core import progress
from jaxpur._core.checks import COUNT, INFIDELITY, MAX_ROUNDS, PROBABILITY, RATE, REACH, TARGET
from jaxpur._core.layout import is_accelerator
from jaxpur._links import channels
from jaxpur._links.link import BELL_NAMES, Link
from jaxpur._links.reading import read_link
from jaxpur._menus.circuits import circuit_text
from jaxpur._menus.ladders import too_mixed
from jaxpur._menus.menu import uses_blocks
from jaxpur._menus.named import named_menu
from jaxpur._optimize.optimize import optimize
from jaxpur._plans.asymptotic import max_fidelity, max_rate, uninterpolated
from jaxpur._plans.entropy_bound import rate_bound
from jaxpur._plans.plan import Plan, instruction
from jaxpur._pool.bounds import output_bounds
from jaxpur._pool.exact import max_outputs, min_pool
from jaxpur._pool.failure import failure_probability
from jaxpur._pool.host_loop import start_compiling

_RANGES = {
    "link_fidelity": PROBABILITY,
    "noise": PROBABILITY,
    "target": TARGET,
    "rate": RATE,
    "pool": COUNT,
    "outputs": COUNT,
    "infidelity": INFIDELITY,
    "gate_error": PROBABILITY,
    "readout_error": PROBABILITY,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--channel",
        choices=channels.CHANNELS,
        type=lambda name: name.replace("-", "_"),
        help="the channel that the link comes from (default: depolarizing)",
    )
    link = parser.add_mutually_exclusive_group(required=True)
    link.add_argument("--link-fidelity", type=float, metavar="F", help="the Bell fidelity of a raw pair")
    link.add_argument("--noise", type=float, metavar="P", help="the channel's own noise parameter")
    link.add_argument("--state", metavar="FILE", help="a measured density matrix, or four named Bell weights")
    parser.add_argument("--name", help="with --state: which of the file's states to take")
    parser.add_argument("--imag", metavar="FILE", help="with --state: a second file with the imaginary part")
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--target", type=float, metavar="F", help="reach this fidelity at the highest rate")
    goal.add_argument("--rate", type=float, metavar="R", help="reach the highest fidelity at this rate")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--pool", type=float, metavar="N", help="how many outputs do N raw pairs give?")
    size.add_argument("--outputs", type=float, metavar="M", help="how many raw pairs do M outputs need?")
    parser.add_argument(
        "--infidelity",
        type=float,
        default=1e-7,
        metavar="EPS",
        help="allowed for the outputs (default: 1e-7)",
    )
    add_protocol_options(parser)
    parser.add_argument(
        "--gate-error", type=float, default=0.0, metavar="P", help="of each CNOT (default: 0)"
    )
    parser.add_argument(
        "--readout-error", type=float, default=0.0, metavar="P", help="of each measured bit (default: 0)"
    )
    parser.add_argument("--optimize", action="store_true", help="also find the best plan for this very pool")
    parser.add_argument(
        "--hold-fidelity", action="store_true", help="with --optimize: keep the mean fidelity at the target"
    )
    parser.add_argument(
        "--circuit", metavar="FILE", help="write the last step of the best mix's purer protocol, for Stim"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> None:
    _check(args)
    link = _link(args)
    finite = args.pool is not None or args.outputs is not None
    # No one call may be long enough to show a sign of life, so they wait as one.
    with progress.waiting():
        answer = _answer(args, link, finite)
    print(json.dumps(answer, indent=2) if args.json else as_text(answer, finite, args.outputs is not None))
    if not args.json and _codes_would_help(args, answer):
        print("On a link this good, --protocol codes usually gives a much higher rate.")


def _answer(args: argparse.Namespace, link: Link, finite: bool) -> dict[str, Any]:
    if finite and not is_accelerator():
        start_compiling()
    plans = _plans(args, link)
    target = float(plans["interpolated"].target)
    answer = {
        "link": {name: float(getattr(link, name)) for name in BELL_NAMES},
        "rotations": _rotations(link),
        "target": target,
        "infidelity": args.infidelity,
        "per_pair": args.per_pair,
        "rate_bound": float(rate_bound(link, target)),
    }
    details: dict[str, dict[str, Any]] = {name: {} for name in plans}
    if args.optimize:
        best = optimize(
            plans["interpolated"].menu,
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
    # Rounds beyond the deepest in use are of no interest.
    shown = 1 + max(np.flatnonzero(plan.weights).max(initial=0) for plan in plans.values())
    answer["protocols"] = list(plans["interpolated"].menu.names[:shown])
    for name, plan in plans.items():
        answer[name] = _asymptotic(plan, shown) | _finite(args, plan) | details[name]
    if args.circuit is not None:
        answer["circuit"] = _write_circuit(args.circuit, plans["interpolated"])
    return answer


def _codes_would_help(args: argparse.Namespace, answer: dict[str, Any]) -> bool:
    """A rule of thumb, since a search would have to compile. Within it, codes gain a half or more."""
    link_error = 1 - max(answer["link"].values())
    return (
        "codes" not in (args.protocol or ())
        and args.readout_error <= link_error <= 0.05 + REACH
        and args.gate_error <= (1 - answer["target"]) / 10
        and answer["interpolated"]["rate"] < 0.4
    )


def _check(args: argparse.Namespace) -> None:
    for name, allowed in _RANGES.items():
        if (value := getattr(args, name)) is not None:
            allowed.check("--" + name.replace("_", "-"), value)
    if args.state is not None and args.channel:
        raise ValueError("--state gives the whole link, so leave out --channel")
    if args.state is None and (args.name is not None or args.imag is not None):
        raise ValueError("--name and --imag need --state")
    if args.optimize and args.pool is None and args.outputs is None:
        raise ValueError("--optimize needs --pool or --outputs")
    if args.hold_fidelity and not args.optimize:
        raise ValueError("--hold-fidelity needs --optimize")


def _link(args: argparse.Namespace) -> Link:
    if args.state is not None:
        return read_link(args.state, name=args.name, imag=args.imag)
    return channels.link(args.channel or "depolarizing", args.link_fidelity, noise=args.noise)


def _plans(args: argparse.Namespace, link: Link) -> dict[str, Plan]:
    """Both of the paper's strategies. Every round is on the menu, so none that could help is missed."""
    protocols, noise = args.protocol or ["dejmps"], (args.gate_error, args.readout_error)
    if args.rate is None:
        menu = named_menu(protocols, link, args.target, MAX_ROUNDS, *noise)
        best = max_rate(menu, args.target)
    else:
        # A search needs a fidelity to aim at: take the one that DEJMPS reaches at this rate.
        aim = max_fidelity(named_menu("dejmps", link, None, MAX_ROUNDS, *noise), args.rate).fidelity
        menu = named_menu(protocols, link, max(aim, 0.51), MAX_ROUNDS, *noise)
        best = max_fidelity(menu, args.rate)
        # Codes can go far beyond DEJMPS, so their search aims again at what it has reached.
        while "codes" in protocols and best.target > max(aim, 0.51) + REACH:
            aim = best.target
            again = max_fidelity(named_menu(protocols, link, aim, MAX_ROUNDS, *noise), args.rate)
            best = again if again.target > aim else best
        menu = best.menu
        if best.feasible and best.target <= 0.5:
            raise ValueError(too_mixed(np.asarray(menu.fidelity)[0]) + _noise_hint(args))
    if not best.feasible:
        raise ValueError(instruction(best, hint=False) + _noise_hint(args))
    return {"interpolated": best, "uninterpolated": uninterpolated(menu, best.target)}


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
    return {
        "instruction": instruction(plan),
        "weights": np.asarray(plan.weights)[:shown].tolist(),
        "rate": float(plan.rate),
        "fidelity": float(plan.fidelity),
    }


def _uses_block(plan: Plan) -> bool:
    return bool(np.any((np.asarray(plan.weights) > 0) & uses_blocks(plan.menu)))


def _write_circuit(path: str, plan: Plan) -> dict[str, Any]:
    k = int(np.where(np.asarray(plan.weights) > 0, plan.menu.fidelity, -1).argmax())
    text = f"# The last step of: {plan.menu.names[k]}\n{circuit_text(plan.menu, k)}"
    Path(path).expanduser().write_text(text, encoding="utf-8")
    numbers = {name: getattr(plan.menu, name)[k].item() for name in ("success", "fidelity", "outputs")}
    return {"file": path, "protocol": k, **numbers}


def _finite(args: argparse.Namespace, plan: Plan) -> dict[str, Any]:
    if (args.pool is None and args.outputs is None) or _uses_block(plan):
        return dict.fromkeys(("pool", "outputs", "lower", "upper", "exact", "failure_probability"))
    criterion = args.infidelity, args.per_pair
    pool = int(args.pool if args.outputs is None else min_pool(plan, args.outputs, *criterion))
    # Side by side, so that a first run compiles on more than one core.
    with ThreadPoolExecutor() as workers:
        bounds = workers.submit(output_bounds, plan, pool, *criterion)
        workers.submit(failure_probability, plan, 1, 0)
        exact = int(max_outputs(plan, pool, *criterion))
        outputs = exact if args.outputs is None else int(args.outputs)
        failure = float(failure_probability(plan, outputs, pool))
    lower, upper = bounds.result()
    return {
        "pool": pool,
        "outputs": outputs,
        "lower": int(lower),
        "upper": int(upper),
        "exact": exact,
        "failure_probability": failure,
    }

"""`jaxpur chain`: the best protocol for a chain of equal segments."""

import argparse
import json
from typing import Any

from jaxpur._chains.building import MAX_SEGMENTS
from jaxpur._chains.chain import Chain, segment
from jaxpur._chains.instructions import as_sentence
from jaxpur._chains.search.search_chain import search_chain
from jaxpur._cli import plan, report
from jaxpur._cli.answer import rotations_answer, timing_answer
from jaxpur._cli.options import TIME_UNITS, TIMING_HELP, flag
from jaxpur._core.checks import PROBABILITY, Range
from jaxpur._core.display import number, time_text
from jaxpur._decay.timing import Timing
from jaxpur._links.keys import KEY_PROTOCOLS, key_fraction
from jaxpur._links.link import BELL_NAMES, Link
from jaxpur._menus.families.limited import MEMORIES
from jaxpur._sweep.strategies import timing_of

_RANGES = plan._RANGES | {
    "segments": Range(1, MAX_SEGMENTS, whole=True),
    "swap_success": PROBABILITY,
    "memories": MEMORIES,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    of_plan = argparse.ArgumentParser()
    plan.add_arguments(of_plan)
    parser.formatter_class = of_plan.formatter_class

    def share(group: Any, *names: str) -> None:
        for name in names:
            group._add_action(of_plan._option_string_actions[flag(name)])

    parser.add_argument(
        "--segments", type=float, required=True, metavar="N", help="how many segments, all alike"
    )
    share(parser, "channel")
    share(parser.add_mutually_exclusive_group(required=True), "link_fidelity", "noise", "state")
    share(parser, "name", "imag")
    goal = parser.add_mutually_exclusive_group(required=True)
    share(goal, "target")
    goal.add_argument(
        "--key",
        nargs="?",
        const="bb84",
        choices=KEY_PROTOCOLS,
        type=lambda name: name.lower().replace("_", "-"),
        help="make the most secret bits a second (default protocol: bb84)",
    )
    parser.add_argument(
        "--swap-success",
        type=plan._fraction,
        default=1.0,
        metavar="P",
        help="of each Bell measurement (default: 1)",
    )
    parser.add_argument(
        "--memories", type=float, metavar="N", help="the most qubits at one node (default: any)"
    )
    share(parser, "gate_error", "readout_error", "json")
    share(parser.add_argument_group("timing of one segment", TIME_UNITS), *TIMING_HELP)


def run(args: argparse.Namespace) -> None:
    _check(args)
    link, clock = plan._link(args), timing_of(vars(args))
    assert clock is not None
    noise = args.swap_success, args.gate_error, args.readout_error
    chain = search_chain(
        [segment(link, clock)] * int(args.segments), args.target, args.key, *noise, args.memories
    )
    if not chain.feasible:
        raise ValueError(chain._summary())
    answer = _question(args, link, clock) | _answer(chain, args.key)
    print(json.dumps(answer, indent=2) if args.json else _as_text(answer))


def _check(args: argparse.Namespace) -> None:
    for name, allowed in _RANGES.items():
        if (value := getattr(args, name, None)) is not None:
            allowed.check(flag(name), value)
    if args.state is not None and args.channel:
        raise ValueError("--state gives the whole link, so leave out --channel")
    if args.state is None and (args.name is not None or args.imag is not None):
        raise ValueError("--name and --imag need --state")
    if args.attempt_time is None:
        raise ValueError("a chain needs --attempt-time, the time that one attempt at a pair takes")


def _question(args: argparse.Namespace, link: Link, clock: Timing) -> dict[str, Any]:
    return {
        "link": _weights(link),
        "rotations": rotations_answer(link),
        **timing_answer(clock),
        "segments": int(args.segments),
        **{name: getattr(args, name) for name in ("swap_success", "target", "key")},
    }


def _answer(chain: Chain, key: str | None) -> dict[str, Any]:
    bits = None if key is None else float(key_fraction(chain.output, key))
    return {
        "output": _weights(chain.output),
        **{name: getattr(chain, name).item() for name in ("fidelity", "duration", "throughput", "memories")},
        "key_fraction": bits,
        "key_rate": None if bits is None else bits * float(chain.throughput),
        "instructions": chain._instructions(),
    }


def _weights(link: Link) -> dict[str, float]:
    return {name: float(getattr(link, name)) for name in BELL_NAMES}


def _as_text(answer: dict[str, Any]) -> str:
    link, output = (
        ", ".join(f"{name} {number(weight)}" for name, weight in answer[part].items())
        for part in ("link", "output")
    )
    lines = [f"Link:    {link}"]
    for party, matrix in (answer["rotations"] or {}).items():
        lines.append(f"         {party.capitalize()} first applies {report._unitary(matrix)}")
    count, key = answer["segments"], answer["key"]
    lines += [
        f"Timing:  {report._timing(answer['timing'], answer['delay_used'])}",
        f"Chain:   {count} segment{'s' * (count > 1)}, swap success {number(answer['swap_success'])}",
        f"Target:  {f'the most {key} key' if key else 'fidelity ' + number(answer['target'])}",
        "",
        "Best chain:",
        *(f"  {as_sentence(pair)}" for pair in answer["instructions"]),
        "",
    ]
    rows = [
        ("delivers", output),
        ("throughput", f"{number(answer['throughput'])} pairs a second"),
        ("duration", f"{time_text(answer['duration'])} for each pair, on average"),
        ("memories", f"{answer['memories']} at the busiest node"),
    ]
    if key:
        rows.insert(
            0,
            (
                "key rate",
                f"{number(answer['key_rate'])} bits a second, {number(answer['key_fraction'])} a pair",
            ),
        )
    return "\n".join(lines + report._table(rows, timed=True))

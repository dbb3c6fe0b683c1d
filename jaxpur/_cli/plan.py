"""`jaxpur plan`: its options, and their checks."""

import argparse
import json
import math
import re
import sys
from collections.abc import Sequence
from typing import Any

from jaxpur._cli.advice import codes_would_help
from jaxpur._cli.answer import answer_to, is_finite
from jaxpur._cli.options import (
    DEFAULT_CHANNEL,
    MEMORIES_HELP,
    TIME_UNITS,
    TIMING_HELP,
    add_protocol_options,
    check_timing_options,
    flag,
)
from jaxpur._cli.ranges import parse_times, target_with_error
from jaxpur._cli.report import as_text
from jaxpur._core.checks import COUNT, RATE, Range
from jaxpur._decay.timing import Timing, warn_of_likely_slips
from jaxpur._links import channels
from jaxpur._links.keys import KEY_PROTOCOLS
from jaxpur._links.link import Link
from jaxpur._links.reading import read_link
from jaxpur._runtime import progress
from jaxpur._sweep.grid import AXES, TIMES
from jaxpur._sweep.named_menus import check_can_be_timed
from jaxpur._sweep.strategies import timing_of

_RANGES = {name: allowed for name, allowed in AXES.items() if isinstance(allowed, Range)}
_RANGES |= {"rate": RATE, "outputs": COUNT}


class _Time(argparse.Action):
    """One time, whose unit may be a word of its own."""

    def __call__(self, parser: Any, args: argparse.Namespace, words: Any, option: str | None = None) -> None:
        try:
            seconds = parse_times(str(option), words)
        except ValueError as error:
            parser.error(str(error))
        if isinstance(seconds, Sequence):
            parser.error(f"{option} takes one time; for several, use jaxpur sweep")
        setattr(args, self.dest, seconds)


def _fraction(text: str) -> float:
    if percentage := re.fullmatch(r"(\d+\.?\d*) ?%", text):
        raise argparse.ArgumentTypeError(f"for {text}, write {float(percentage[1]) / 100:.12g}")
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs a number, got {text!r:.60}") from None


class _Help(argparse.HelpFormatter):
    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        return "TIME" if isinstance(action, _Time) else super()._format_args(action, default_metavar)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--channel",
        choices=channels.CHANNELS,
        type=lambda name: name.replace("-", "_"),
        help=f"the channel that the link comes from (default: {DEFAULT_CHANNEL})",
    )
    link = parser.add_mutually_exclusive_group(required=True)
    link.add_argument("--link-fidelity", type=_fraction, metavar="F", help="the Bell fidelity of a raw pair")
    link.add_argument("--noise", type=_fraction, metavar="P", help="the channel's own noise parameter")
    link.add_argument("--state", metavar="FILE", help="a measured density matrix, or four named Bell weights")
    parser.add_argument("--name", help="with --state: which of the file's states to take")
    parser.add_argument("--imag", metavar="FILE", help="with --state: a second file with the imaginary part")
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument("--target", type=_fraction, metavar="F", help="reach this fidelity at the highest rate")
    goal.add_argument("--target-error", type=_fraction, metavar="E", help="the same as --target 1-E")
    goal.add_argument("--rate", type=_fraction, metavar="R", help="reach the highest fidelity at this rate")
    goal.add_argument(
        "--key",
        choices=KEY_PROTOCOLS,
        type=lambda name: name.lower().replace("_", "-"),
        help="make the most secret bits with this key protocol",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--pool", type=float, metavar="N", help="how many outputs do N raw pairs give?")
    size.add_argument("--outputs", type=float, metavar="M", help="how many raw pairs do M outputs need?")
    time: dict[str, Any] = {"action": _Time, "nargs": "+"}
    size.add_argument("--deadline", **time, help="how many outputs are made in this time?")
    parser.add_argument(
        "--infidelity",
        type=float,
        default=1e-7,
        metavar="EPS",
        help="allowed for the outputs (default: 1e-7)",
    )
    parser.add_argument(
        "--failure",
        type=_fraction,
        metavar="P",
        help="also find the best schedule with this risk of running out",
    )
    add_protocol_options(parser)
    parser.add_argument("--memories", type=float, metavar="N", help=MEMORIES_HELP)
    parser.add_argument(
        "--gate-error", type=_fraction, default=0.0, metavar="P", help="of each CNOT (default: 0)"
    )
    parser.add_argument(
        "--readout-error", type=_fraction, default=0.0, metavar="P", help="of each measured bit (default: 0)"
    )
    parser.add_argument("--optimize", action="store_true", help="also find the best plan for this very pool")
    parser.add_argument(
        "--hold-fidelity", action="store_true", help="with --optimize: keep the mean fidelity at the target"
    )
    parser.add_argument(
        "--circuit",
        metavar="FILE",
        help="write the last step of the best mix's purer protocol, or of the schedule's, for Stim",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.formatter_class = _Help
    timing = parser.add_argument_group("timing", TIME_UNITS)
    for name, summary in TIMING_HELP.items():
        kind = time if name in TIMES else {"type": _fraction, "metavar": "P"}
        timing.add_argument(flag(name), help=summary, **kind)


def run(args: argparse.Namespace) -> None:
    if args.target_error is not None:
        args.target = target_with_error(args.target_error)
    _check(args)
    args.protocol = args.protocol or ["dejmps"]
    if args.memories == math.inf:
        args.memories = None
    clock, link, finite = _timing(args), _link(args), is_finite(args)
    # No one call may be long enough to show a sign of life, so they wait as one.
    with progress.waiting():
        answer = answer_to(args, link, clock)
    text = json.dumps(answer, indent=2) if args.json else as_text(answer, finite, args.outputs is not None)
    # Older encodings, such as that of a pipe on Windows, have no minus sign.
    print(text if "utf" in (sys.stdout.encoding or "utf").lower() else text.replace("−", "-"))
    if not args.json and codes_would_help(args, answer):
        print("On a link this good, --protocol codes usually gives a much higher rate.")


def _check(args: argparse.Namespace) -> None:
    for name, allowed in _RANGES.items():
        if (value := getattr(args, name)) is not None:
            allowed.check(flag(name), value)
    if args.state is not None and args.channel:
        raise ValueError("--state gives the whole link, so leave out --channel")
    if args.state is None and (args.name is not None or args.imag is not None):
        raise ValueError("--name and --imag need --state")
    if args.key is not None and (is_finite(args) or args.optimize or args.failure is not None):
        raise ValueError(
            "--key gives the rate of an endless supply, so it takes no --pool, --outputs, --deadline, "
            "--failure or --optimize"
        )
    if args.optimize and args.pool is None and args.outputs is None:
        hint = "" if args.deadline is None else "; for a deadline, --failure finds the best schedule"
        raise ValueError(f"--optimize needs --pool or --outputs{hint}")
    if args.failure is not None and not is_finite(args):
        raise ValueError("--failure needs --pool, --outputs or --deadline")
    if args.hold_fidelity and not args.optimize:
        raise ValueError("--hold-fidelity needs --optimize")


def _timing(args: argparse.Namespace) -> Timing | None:
    check_timing_options(args)
    if args.attempt_time is not None:
        check_can_be_timed(args.protocol)
        if args.circuit is not None:
            raise ValueError("--circuit cannot show pairs that decay while they wait; leave out the timing")
    if (clock := timing_of(vars(args))) is not None:
        warn_of_likely_slips(**vars(clock))
    return clock


def _link(args: argparse.Namespace) -> Link:
    if args.state is not None:
        return read_link(args.state, name=args.name, imag=args.imag)
    return channels.link(args.channel or DEFAULT_CHANNEL, args.link_fidelity, noise=args.noise)

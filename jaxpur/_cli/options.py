"""Options that several commands share."""

import argparse

from jaxpur._sweep.named_menus import PROTOCOLS

DEFAULT_CHANNEL = "depolarizing"
TIMING_HELP = {
    "attempt_time": "the time of one attempt at a raw pair; it turns the timing on",
    "attempt_success": "the probability that an attempt gives a pair (default: 1)",
    "t1": "the relaxation time of a stored qubit (default: inf, for none)",
    "t2": "the coherence time of a stored qubit (default: twice t1)",
    "delay": "the wait for the other side's bits after each step, rounded up to whole attempts (default: 0)",
}
MEMORIES_HELP = "the most pairs that may be held at once (default: inf, for no limit)"
TIME_UNITS = "A time is in seconds, or carries one of the units ps, ns, us, ms, s, min and h."


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_timing_options(args: argparse.Namespace) -> None:
    given = [name for name in (*TIMING_HELP, "deadline") if getattr(args, name) is not None]
    if given and args.attempt_time is None:
        raise ValueError(f"{flag(given[0])} needs --attempt-time, the time that one attempt at a pair takes")


def add_protocol_options(parser: argparse.ArgumentParser) -> None:
    """`--protocol`, which is None unless given, and `--per-pair`."""
    parser.add_argument(
        "--protocol",
        action="append",
        choices=PROTOCOLS,
        type=lambda name: name.replace("_", "-"),
        help="the family of protocols to choose from; repeat it to join several (default: dejmps)",
    )
    parser.add_argument(
        "--per-pair",
        action="store_true",
        help="limit the infidelity per pair, not that of all outputs together",
    )

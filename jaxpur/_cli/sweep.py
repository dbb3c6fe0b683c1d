"""`jaxpur sweep`: a grid of plans, written to a file or printed as CSV."""

import argparse
import sys
import warnings
from typing import Any

from jaxpur._cli.options import (
    DEFAULT_CHANNEL,
    MEMORIES_HELP,
    TIME_UNITS,
    TIMING_HELP,
    add_protocol_options,
    check_timing_options,
    flag,
)
from jaxpur._cli.ranges import parse_names, parse_values
from jaxpur._links.channels import CHANNELS
from jaxpur._sweep.csv_table import write_csv
from jaxpur._sweep.grid import STRATEGIES, VARIABLES
from jaxpur._sweep.sweep import sweep

_NAMES = {
    "channel": f"{', '.join(CHANNELS)} (default: {DEFAULT_CHANNEL})",
    "strategy": f"{', '.join(STRATEGIES)} (default: interpolated)",
    "variables": f"which to compute of {', '.join(VARIABLES)} (default: all)",
}
_NUMBERS = {
    "link_fidelity": "the Bell fidelity of a raw pair",
    "noise": "the channel's own parameter, in place of --link-fidelity",
    "target": "the fidelity to reach (default: 0.9)",
    "target_error": "1 - the fidelity to reach, in place of --target",
    "pool": "the number of raw pairs; without it or a deadline the sweep is asymptotic",
    "deadline": "the time allowed, in place of --pool; it needs --attempt-time",
    "infidelity": "the infidelity allowed with a pool (default: 1e-7)",
    "failure": "the risk that the strategy scheduled may take (default: the infidelity)",
    "gate_error": "the probability that a CNOT depolarises its qubits (default: 0)",
    "readout_error": "the probability that a measured bit is flipped (default: 0)",
    "memories": MEMORIES_HELP,
    **TIMING_HELP,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "NAMES and VALUES are separated by commas or spaces. VALUES may hold ranges, ends included: "
        "0.6:0.9:7 is 7 evenly spaced values, and 1e2:1e6:9:log is 9 on a logarithmic scale. " + TIME_UNITS
    )
    listed: dict[str, Any] = {"nargs": "+", "action": "extend"}
    quality = parser.add_mutually_exclusive_group(required=True)
    goal = parser.add_mutually_exclusive_group()
    groups = {"link_fidelity": quality, "noise": quality, "target": goal, "target_error": goal}
    for name, summary in _NUMBERS.items():
        groups.get(name, parser).add_argument(flag(name), metavar="VALUES", help=summary, **listed)
    for name, summary in _NAMES.items():
        parser.add_argument(flag(name), metavar="NAMES", help=summary, **listed)
    add_protocol_options(parser)
    parser.add_argument("--rounds", type=int, help="the deepest round of each family (default: 16)")
    parser.add_argument(
        "--out", metavar="FILE", help="a .nc or .csv file, which a stopped sweep resumes (default: print CSV)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace whatever FILE holds")


def run(args: argparse.Namespace) -> None:
    check_timing_options(args)
    given = {name: value for name, value in vars(args).items() if name != "command" and value is not None}
    arguments = {
        name.replace("target_error", "target"): _parsed(name, value) for name, value in given.items()
    }
    arguments.setdefault("channel", DEFAULT_CHANNEL)
    data = sweep(**arguments)
    if "feasible" in data and not data["feasible"].any():
        warnings.warn("no point of this sweep is feasible; jaxpur plan at one of them says why", stacklevel=1)
    if args.out is None:
        write_csv(data, sys.stdout)
    else:
        print(args.out)


def _parsed(name: str, value: Any) -> Any:
    """An option's value as the argument of `sweep` that has its name."""
    if name in _NAMES:
        return parse_names(flag(name), [word.replace("-", "_") for word in value])
    return parse_values(flag(name), name, value) if name in _NUMBERS else value

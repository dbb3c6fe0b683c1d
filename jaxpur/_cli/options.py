"""Options that several commands share."""

import argparse

from jaxpur._menus.named import PROTOCOLS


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

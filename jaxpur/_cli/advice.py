"""What `jaxpur plan` says when a family that was not asked for would do much better."""

import argparse
from typing import Any

from jaxpur._cli.key import best_key
from jaxpur._core.checks import FIDELITY_TOLERANCE, MAX_ROUNDS
from jaxpur._core.display import number
from jaxpur._links.link import Link, is_bell_diagonal
from jaxpur._plans.asymptotic import max_fidelity, max_rate
from jaxpur._sweep.named_menus import named_menu

# The factor by which a rate must rise, or an error fall, to be worth a line.
_MUCH_BETTER = 1.25


def advice_on_epl(args: argparse.Namespace, link: Link, reached: float) -> str | None:
    """`reached` is the rate, the fidelity or the key of each raw pair that the question got, or 0."""
    # On Bell-diagonal pairs the EPL step is a DEJMPS step that throws half of its successes away.
    if "epl" in args.protocol or is_bell_diagonal(link):
        return None
    if timed := args.attempt_time is not None:
        # EPL is free of decay here, so it must also beat rounds that are.
        reached = max(reached, _untimed_result(args, "dejmps", link))
    found = _untimed_result(args, "epl", link)
    if args.key is not None:
        better, gain = found > _MUCH_BETTER * reached, f"gives {number(found)} secret bits per raw pair"
    elif args.rate is None:
        better, gain = found > _MUCH_BETTER * reached, f"reaches this target at rate {number(found)}"
    else:
        better = found > 0.5 and 1 - reached > _MUCH_BETTER * (1 - found) + FIDELITY_TOLERANCE
        gain = f"reaches fidelity {number(found)} at this rate"
    caveat = ", though it takes no timing" * timed
    return f"--protocol epl, which uses the whole state, {gain}{caveat}" if better else None


def _untimed_result(args: argparse.Namespace, family: str, link: Link) -> float:
    if args.key is not None:
        return best_key(args, [family], link, None).bits_per_raw_pair
    noise = args.gate_error, args.readout_error
    menu = named_menu([family], link, None, MAX_ROUNDS, *noise, memories=args.memories)
    return float(
        max_rate(menu, args.target).rate if args.rate is None else max_fidelity(menu, args.rate).fidelity
    )


def codes_would_help(args: argparse.Namespace, answer: dict[str, Any]) -> bool:
    """A rule of thumb, since a search would have to compile. Within it, codes gain a half or more."""
    link_error = 1 - max(answer["link"].values())
    return (
        not {"codes", "epl"} & set(args.protocol)
        and all(option is None for option in (args.attempt_time, args.memories, args.key))
        and args.readout_error <= link_error <= 0.05 + FIDELITY_TOLERANCE
        and args.gate_error <= (1 - answer["target"]) / 10
        and answer["interpolated"]["rate"] < 0.4
    )

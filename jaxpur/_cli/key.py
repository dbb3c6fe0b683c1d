"""`jaxpur plan --key`: the protocol that gives the most secret bits."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpur._core.checks import MAX_ROUNDS
from jaxpur._core.display import number
from jaxpur._decay.timing import Timing
from jaxpur._links.keys import key_fraction
from jaxpur._links.link import Link
from jaxpur._menus.menu import Menu, best_fidelity, is_timed
from jaxpur._sweep.named_menus import named_menu
from jaxpur._sweep.strategies import is_searched

# A search needs a fidelity to aim at. The best key comes from this range, and a menu covers the gaps.
_AIMS = np.array([0.8, 0.84, 0.88, 0.92, 0.95, 0.98, 0.995, 0.9999])


class BestKey(NamedTuple):
    menu: Menu
    protocol: int
    fraction: float  # Secret bits for each output.

    def of_protocol(self, name: str) -> Any:
        return getattr(self.menu, name)[self.protocol].item()

    @property
    def bits_per_raw_pair(self) -> float:
        return float(self.fraction / self.of_protocol("cost"))


def best_key(args: argparse.Namespace, protocols: Sequence[str], link: Link, clock: Timing | None) -> BestKey:
    """By bits a second if there is a `clock`. A mix never beats the best single protocol."""
    # A searched menu keeps the plain rounds only where they serve its target.
    families = [*["dejmps", "pumping"] * is_searched(protocols), *protocols]
    noise = args.gate_error, args.readout_error
    menu = named_menu(families, link, _AIMS, MAX_ROUNDS, *noise, clock=clock, memories=args.memories)
    fractions = np.asarray(key_fraction(menu.states, args.key))
    rates = fractions / np.asarray(menu.cost if clock is None else menu.duration)
    # Among those that differ only by rounding, the first has the plainest name.
    best = np.moveaxis(rates >= rates.max() * (1 - 1e-12), -1, 0)
    protocol, *aim = map(int, np.unravel_index(best.argmax(), best.shape))
    return BestKey(menu[tuple(aim)], protocol, float(fractions[(*aim, protocol)]))


def why_no_key(args: argparse.Namespace, best: BestKey, link: Link, clock: Timing | None) -> str:
    purest = number(max(best_fidelity(best.menu), 0.0))
    reason = f"no protocol gives a secret key with {args.key}: the best fidelity is {purest}"
    if args.memories is None:
        return reason
    unlimited = argparse.Namespace(**vars(args) | {"memories": None})
    if (free := best_key(unlimited, args.protocol, link, clock)).bits_per_raw_pair > 0:
        return f"{reason}; memory is the cause, and {free.of_protocol('memories')} memories would do"
    return f"{reason}, and more memories alone would not help"


def key_answer(name: str, best: BestKey) -> dict[str, Any]:
    found = {
        "name": name,
        "instruction": best.menu.names[best.protocol],
        "key_fraction": best.fraction,
        "bits_per_raw_pair": best.bits_per_raw_pair,
        **{field: best.of_protocol(field) for field in ("rate", "fidelity", "memories")},
    }
    if is_timed(best.menu):
        duration = best.of_protocol("duration")
        found |= {
            "bits_per_second": best.fraction / duration,
            "throughput": 1 / duration,
            "duration": duration,
        }
    return found

"""Menus chosen by name, for sweeps and the command line."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpur._core.checks import check_choice
from jaxpur._decay.timing import NO_DECAY_IN_BLOCKS, Timing
from jaxpur._links.link import Link
from jaxpur._menus.families.epl import epl
from jaxpur._menus.families.ladders import bbpssw, dejmps, double_selection, pumping
from jaxpur._menus.families.limited import with_memories
from jaxpur._menus.menu import Menu, join
from jaxpur._runtime.arrays import ArrayLike
from jaxpur._search.search import search
from jaxpur._search.search_codes import search_codes

_LADDERS: dict[str, Callable[..., Menu]] = {
    "dejmps": dejmps,
    "bbpssw": bbpssw,
    "pumping": pumping,
    "double-selection": double_selection,
    "epl": epl,
}
_SEARCHES: dict[str, Callable[..., Menu]] = {"search": search, "codes": search_codes}
PROTOCOLS = (*_LADDERS, *_SEARCHES)


def protocol_names(protocols: Any) -> tuple[str, ...]:
    """Each family once, in one spelling, so that a stored sweep is recognised under either."""
    given = np.asarray(protocols, dtype=object).ravel()
    if not given.size:
        raise ValueError(f"protocol must be one or more of {', '.join(PROTOCOLS)}; got none")
    names = [name.replace("_", "-") if isinstance(name, str) else name for name in given]
    return tuple(dict.fromkeys(check_choice("protocol", name, PROTOCOLS) for name in names))


def check_can_be_timed(protocols: Sequence[str]) -> None:
    if "epl" in protocols:
        raise ValueError("the protocol epl takes no timing; leave out one or the other")
    if "codes" in protocols:
        raise ValueError(
            f"the protocol codes cannot have a timing: {NO_DECAY_IN_BLOCKS}; leave out one or the other"
        )


def named_menu(
    protocols: str | Sequence[str],
    link: Link,
    target: ArrayLike,
    rounds: int,
    gate_error: ArrayLike,
    readout_error: ArrayLike,
    clock: Timing | None = None,
    memories: ArrayLike | None = None,
) -> Menu:
    """The named families, joined in the order given. Only the searches look at the target.

    With `memories`, a plan can choose only protocols that fit, in every family.
    """
    hardware: dict[str, Any] = {"gate_error": gate_error, "readout_error": readout_error}
    names = protocol_names(protocols)
    if clock is not None:
        check_can_be_timed(names)
        hardware["timing"] = clock
    menus = [
        _SEARCHES[name](link, target, **hardware, memories=memories)
        if name in _SEARCHES
        else with_memories(_LADDERS[name](link, rounds, **hardware), memories)
        for name in names
    ]
    return join(*menus)

"""Menus chosen by name, for sweeps and the command line."""

from collections.abc import Sequence

from jaxpur._core.boundary import ArrayLike
from jaxpur._core.checks import check_choice
from jaxpur._links.link import Link
from jaxpur._menus.ladders import bbpssw, dejmps, double_selection, pumping
from jaxpur._menus.menu import Menu, join
from jaxpur._menus.search import search

_LADDERS = {"dejmps": dejmps, "bbpssw": bbpssw, "pumping": pumping, "double-selection": double_selection}
PROTOCOLS = (*_LADDERS, "search")


def named_menu(
    protocols: str | Sequence[str],
    link: Link,
    target: ArrayLike,
    rounds: int,
    gate_error: ArrayLike,
    readout_error: ArrayLike,
) -> Menu:
    """The named families, joined in the order given. Only `search` looks at the target."""
    given = [protocols] if isinstance(protocols, str) else protocols
    names = [name.replace("_", "-") if isinstance(name, str) else name for name in given]
    menus = [
        search(link, target, gate_error, readout_error)
        if name == "search"
        else _LADDERS[name](link, rounds, gate_error, readout_error)
        for name in dict.fromkeys(check_choice("protocol", name, PROTOCOLS) for name in names)
    ]
    return join(*menus)

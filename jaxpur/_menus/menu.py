"""A menu: the protocols of one or more families, side by side."""

from typing import Any

import numpy as np

from jaxpur._core.boundary import public
from jaxpur._core.checks import UnavailableError, check_type
from jaxpur._core.display import batch_table, html_table, number, span
from jaxpur._core.pytree import Batched, pytree
from jaxpur._decay.closed_form import side_by_side
from jaxpur._decay.timing import NO_DECAY_IN_BLOCKS, attempts_within, needs_timing
from jaxpur._links.channels import noise_hint
from jaxpur._links.link import Link, check_link, public_link
from jaxpur._menus.family import Family, Protocols, Shortfall
from jaxpur._menus.graph import concatenate
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced, namespace
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import broadcast_to, map_batch
from jaxpur._runtime.shapes import broadcast_shape


@pytree
class Menu(Batched):
    """K protocols on a link. Make one with `dejmps` or another family, a search, `code`, `custom` or `join`.

    Attributes:
        fidelity: Each protocol's mean output fidelity, with shape `(..., K)` like the next seven.
        success: The probability that its last step succeeds.
        cost: The mean number of raw pairs that it uses for one output.
        variance: The variance of that number. For a block it is that of a run, divided by its outputs.
        rate: 1 / cost.
        outputs: The pairs that its last step delivers at once. Only a code has more than 1.
        duration: The mean time in seconds that it takes for one output, if the menu has a `timing`.
        memories: The most pairs that it holds at once. Hashing and `custom` have no such count.
        states: The mean output of each protocol, as a `Link` of shape `(..., K)`.
        names: What each protocol is, in words: a tuple of K strings, or an array of shape `(..., K)` where
            they differ across the batch, as searched recipes may.
        shape: The batch shape. Indexing a menu picks batch elements, not protocols.

    >>> menu = jp.dejmps(jp.werner([0.7, 0.8]), rounds=2)
    >>> menu.fidelity.shape, menu[1].names[2]
    ((2, 3), 'two DEJMPS rounds')
    """

    _families: tuple[Family, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._families[0].shape

    @property
    def fidelity(self) -> Array:
        return self._column("fidelity")

    @property
    def success(self) -> Array:
        return self._column("success")

    @property
    def cost(self) -> Array:
        return self._column("cost")

    @property
    def variance(self) -> Array:
        return self._column("variance")

    @property
    def rate(self) -> Array:
        return self._column("rate")

    @property
    @public
    def outputs(self) -> Array:
        outputs = run_outputs(self)
        return namespace(outputs).broadcast_to(outputs, (*self.shape, outputs.shape[-1])).astype(np.int64)

    @property
    def duration(self) -> Array:
        check_timed("duration", self)
        return self._column("duration")

    @property
    @public
    def memories(self) -> Array:
        return map_batch(_memories, {"menu": self})

    @property
    @public_link
    def states(self) -> Link:
        return Link(map_batch(_valid_states, {"menu": self}))

    @property
    def names(self) -> Any:
        parts = [family.names() for family in self._families]
        if all(isinstance(part, tuple) for part in parts):
            return tuple(name for part in parts for name in part)
        arrays = [np.asarray(part, dtype=object) for part in parts]
        names = np.concatenate([np.broadcast_to(a, (*self.shape, a.shape[-1])) for a in arrays], axis=-1)
        rows = names.reshape(-1, names.shape[-1])
        return tuple(rows[0]) if len(rows) and (rows == rows[0]).all() else names

    @public
    def on(self, link: Link) -> "Menu":
        """This menu's own instructions, run on the raw pairs of another link.

        The recipes, relabelling, noise and timing stay, and so do the rotations: the pairs get the
        `rotations` of the menu's own link, if it has any, and never those of the new one.

        Args:
            link: The new link. Its batch shape broadcasts with the menu's.

        >>> menu = jp.dejmps(jp.dephasing(0.1), rounds=1)
        >>> menu.on(jp.pauli(px=[0.1, 0.0], py=[0.0, 0.1])).fidelity[:, 1].round(4)
        array([0.9878, 0.82  ])
        """
        check_link("link", link)
        shape = broadcast_shape(menu=self.shape, link=link.shape)
        link = broadcast_to(link, shape)
        return Menu(tuple(family.on(link) for family in broadcast_to(self, shape)._families))

    @public
    def _column(self, name: str) -> Array:
        return map_batch(_column, {"menu": self}, name=name)

    def __repr__(self) -> str:
        batch = f"shape={self.shape}, " if self.shape else ""
        fidelity = "traced" if is_traced(self) else f"fidelity {span(self.fidelity)}"
        count = protocol_count(self)
        duration = f", duration {span(self.duration)} s" if is_timed(self) and not is_traced(self) else ""
        return f"Menu({batch}{count} protocol{'s' * (count > 1)}, {fidelity}{duration})"

    def _repr_html_(self) -> str:
        if self.shape:
            spans = ["fidelity", "rate", *["duration"] * is_timed(self)]
            return batch_table(
                self,
                ["protocols", *spans],
                lambda one: [protocol_count(one), *(span(getattr(one, name)) for name in spans)],
            )
        header = ["fidelity", "success", "cost", "variance", "rate"]
        if is_timed(self):
            header = [*header, "duration", "memories"]
        if np.any(self.outputs > 1):
            header.append("outputs")
        columns = [np.asarray(getattr(self, name)) for name in header]
        return html_table("Menu", ["protocol", *header], zip(self.names, *columns, strict=True))


def check_menu(name: str, menu: Menu) -> None:
    check_type(name, menu, Menu, "jaxpur.dejmps(link)")


def is_timed(menu: Menu) -> bool:
    """Whether the menu has a timing. Then all its families have."""
    return menu._families[0].timing is not None


def check_timed(what: str, menu: Menu) -> None:
    if not is_timed(menu):
        raise needs_timing(what)


def check_untimed(what: str, menu: Menu) -> None:
    if is_timed(menu):
        raise ValueError(f"{what} cannot follow a menu with a timing: {NO_DECAY_IN_BLOCKS}")


def attempts_by(menu: Menu, deadline: ArrayLike) -> Array:
    """The whole attempts that end by a `deadline` in seconds, as floats. A bad traced value gives NaN."""
    check_timed("a deadline", menu)
    return attempts_within(
        [family.timing for family in menu._families if family.timing is not None], deadline
    )


def protocol_count(menu: Menu) -> int:
    return sum(family.count for family in menu._families)


def asymptotic_only(menu: Menu) -> np.ndarray:
    """A static mask of the protocols that exist only for an infinite pool."""
    return np.concatenate([np.full(family.count, family.asymptotic_only) for family in menu._families])


def run_outputs(menu: Menu) -> Array:
    """The pairs that one run of each protocol delivers, as floats.

    This and the masks below take one instance or a batch. They are static (K,) arrays, unless the menu is
    searched: then they have its batch shape too.
    """
    return _side_by_side([family.outputs for family in menu._families])


def uses_blocks(menu: Menu) -> Array:
    """A mask of the protocols in which any step has several outputs."""
    return _side_by_side([(family.outputs > 1) | family.fed_by_block for family in menu._families])


def schedulable(menu: Menu) -> Array:
    """A mask of the protocols whose runs are independent, with the cost law that the graph gives."""
    return _side_by_side([~family.fed_by_block & family.has_cost_law for family in menu._families])


def mixable(menu: Menu) -> Array:
    """A mask of the protocols that a plan may use on a finite pool: those also make one pair at a time."""
    return schedulable(menu) & (run_outputs(menu) == 1)


def _side_by_side(columns: list[Array]) -> Array:
    if len(columns) == 1:
        return columns[0]
    xp, shape = namespace(columns), np.broadcast_shapes(*(column.shape[:-1] for column in columns))
    return xp.concatenate([xp.broadcast_to(c, (*shape, c.shape[-1])) for c in columns], axis=-1)


def protocols(menu: Menu) -> Protocols:
    """The protocols of one instance. Everything downstream knows a menu through this alone."""
    parts = [family.protocols() for family in menu._families]
    if len(parts) == 1:
        return parts[0]
    timed = [part.timed for part in parts if part.timed is not None]
    durations = [part.duration for part in parts if part.duration is not None]
    return Protocols(
        error=xp.concatenate([part.error for part in parts]),
        success=xp.concatenate([part.success for part in parts]),
        cost=xp.concatenate([part.cost for part in parts]),
        variance=xp.concatenate([part.variance for part in parts]),
        valid=xp.stack([part.valid for part in parts]).all(),
        graph=concatenate([part.graph for part in parts]),
        timed=side_by_side(timed) if timed else None,
        duration=xp.concatenate(durations) if timed else None,
    )


def states(menu: Menu) -> Array:
    """The (K, 4) Bell weights of one instance's outputs."""
    return xp.concatenate([family.states() for family in menu._families])


def best_fidelity(menu: Menu) -> float:
    """Of the protocols of one concrete menu that yield any pairs."""
    return float(np.max(np.asarray(menu.fidelity), where=np.asarray(menu.rate) > 0, initial=0.0))


def memories_needed(menu: Menu, amounts: Array) -> int | None:
    """The most pairs held at once by the protocols of one concrete menu that have `amounts`, if known."""
    ends = np.cumsum([family.count for family in menu._families[:-1]], dtype=int)
    parts = zip(menu._families, np.split(np.asarray(amounts) > 0, ends), strict=True)
    try:
        needs = [np.asarray(Menu((family,)).memories)[used].max() for family, used in parts if used.any()]
    except UnavailableError:
        return None
    return int(max(needs, default=0))


def memories_clause(menu: Menu, amounts: Array) -> str:
    """The same, to end a printed plan or schedule."""
    count = memories_needed(menu, amounts)
    return f", {count} {'memory' if count == 1 else 'memories'}" if count else ""


def obstacle(menu: Menu, target: float, hint: bool = True) -> str:
    """Why no protocol of one concrete menu reaches `target`, with a `hint` at a likely slip."""
    best = f"the best fidelity on the menu is {number(best_fidelity(menu))}"
    found = [family.obstacle(target) or best for family in menu._families]
    reasons = [reason for reason in found if isinstance(reason, str)]
    if shortfalls := [each for each in found if isinstance(each, Shortfall)]:
        reasons.insert(0, _about_memories(shortfalls))
    text = "; ".join(dict.fromkeys(reasons))
    link = menu._families[0].raw_link
    return text + noise_hint(link) if hint and link is not None else text


def _about_memories(shortfalls: list[Shortfall]) -> str:
    """One verdict for all the families that have a limit."""
    limit, _, enough, _ = min(shortfalls, key=lambda each: each.enough)
    if enough == np.inf:
        reasons = "; ".join(dict.fromkeys(each.reason for each in shortfalls))
        return f"more memories alone would not help: with any number, {reasons}"
    best = max(each.fidelity for each in shortfalls if each.memories <= limit)
    held = f"{limit:.0f} memories reach" if limit > 1 else "1 memory reaches"
    return f"memory is the cause: {held} only {number(best)}, and {enough:.0f} would do"


def _column(menu: Menu, *, name: str) -> Array:
    table = protocols(menu)
    derived = {"fidelity": 1 - table.error, "rate": 1 / table.cost}
    return xp.where(table.valid, derived[name] if name in derived else getattr(table, name), 0.0)


def _valid_states(menu: Menu) -> Array:
    return xp.where(protocols(menu).valid, states(menu), 0.0)


def _memories(menu: Menu) -> Array:
    return xp.concatenate([family.memories() for family in menu._families])


@public
def join(*menus: Menu) -> Menu:
    """One menu with all the protocols of several, in the order given.

    Args:
        menus: Menus whose batch shapes broadcast to `(...)`. All of them have a timing, or none has.

    >>> link = jp.werner(0.8)
    >>> jp.join(jp.dejmps(link, rounds=2), jp.dejmps(link, rounds=1)).fidelity.shape
    (5,)
    """
    if not menus:
        raise ValueError("join needs at least one menu")
    for menu in menus:
        check_menu("each argument of join", menu)
    if len(set(timed := [is_timed(menu) for menu in menus])) > 1:
        raise ValueError(
            f"join needs a timing on all its menus or on none; menu {timed.index(True)} has one "
            f"and menu {timed.index(False)} has not"
        )
    shape = broadcast_shape(**{f"menu {i}": menu.shape for i, menu in enumerate(menus)})
    return Menu(tuple(family for menu in menus for family in broadcast_to(menu, shape)._families))

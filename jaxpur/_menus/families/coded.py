"""A stabilizer code as a further step after each protocol of a menu."""

from collections.abc import Iterable

import numpy as np

from jaxpur._codes.block import Block, block_of, compare, gate_noise
from jaxpur._codes.stabilizers import Stabilizers, check_stabilizers, code_name, output_count, pair_count
from jaxpur._core.boundary import public
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree, static
from jaxpur._menus.family import Derived, Family, Protocols
from jaxpur._menus.graph import addition_chain, chain_length, with_steps
from jaxpur._menus.menu import Menu, best_fidelity, check_menu, check_untimed
from jaxpur._menus.steps import bell_error, check_noise, misread_probability, postselect
from jaxpur._numerics.moments import Moments, retried
from jaxpur._runtime.arrays import Array, ArrayLike
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import broadcast_to, map_batch
from jaxpur._runtime.names import Names
from jaxpur._runtime.shapes import broadcast_shape

# Entries of signature laws to work on at once, which fit a core's cache.
_ENTRIES = 2**16
# A gradient keeps a law for each input pair, and this many more are in use.
_SPARE_LAWS = 8


@pytree
class Coded(Derived):
    """Each protocol of a family, followed by a code.

    A code's results are kept, since working them out in every later kernel would cost more than the kernel.
    """

    source: Family
    gate_error: Array
    readout_error: Array
    state: Array  # (..., K, 4) the mean over a block's outputs.
    odds: Array  # (..., K)
    stabilizers: Names
    pairs: int = static()
    kept: int = static()  # Outputs of a block.

    @property
    def asymptotic_only(self) -> bool:
        return self.source.asymptotic_only

    @property
    def has_cost_law(self) -> bool:
        return self.source.has_cost_law and not self.source.has_cost_tables

    @property
    def outputs(self) -> Array:
        return np.full(self.count, float(self.kept))

    @property
    def fed_by_block(self) -> Array:
        return self.source.fed_by_block | (self.source.outputs > 1)

    def states(self) -> Array:
        return self.state

    def protocols(self) -> Protocols:
        source, pairs = self.source.protocols(), self.pairs
        yields = xp.isfinite(source.cost) & xp.isfinite(self.odds)
        cost, variance, odds = (xp.where(yields, x, 1.0) for x in (source.cost, source.variance, self.odds))
        cost, variance = cost_per_output(cost, variance, odds, pairs, self.kept)
        nodes = np.argmax(source.graph.owner == np.arange(self.count)[:, None], axis=1)
        rows = np.tile(addition_chain(pairs, chain_length(pairs)), (self.count, 1, 1))
        return Protocols(
            error=bell_error(self.state.T),
            success=xp.where(yields, 1 / (1 + self.odds), 0.0),
            cost=xp.where(yields, cost, xp.inf),
            variance=xp.where(yields, variance, xp.inf),
            valid=source.valid & ~xp.isnan(self.gate_error + self.readout_error),
            graph=with_steps(source.graph, nodes, rows, self.odds, keep_protocols=False),
        )

    def names(self) -> tuple[str, ...] | np.ndarray:
        names, step = self.source.names(), f" then {code_name(self.stabilizers)}"
        steps = np.where(np.asarray(self.source.outputs) > 1, f"{step} on pairs from different blocks", step)
        joined = np.asarray(names, dtype=object) + steps.astype(object)
        return tuple(joined) if isinstance(names, tuple) else joined

    def obstacle(self, target: float) -> str | None:
        best = number(best_fidelity(Menu((self,))))
        noisy = "with this noise, " if self.gate_error > 0 or self.readout_error > 0 else ""
        return f"{noisy}{code_name(self.stabilizers)} reaches only {best} on the protocols before it"


def cost_per_output(
    cost: Array, variance: Array, odds: Array, pairs: Array, outputs: Array
) -> tuple[Array, Array]:
    """The mean and variance that an output adds: those of a run on `pairs` inputs, over its `outputs`."""
    run = retried(Moments(pairs * cost, pairs * variance, 0.0), odds)
    return run.mean / outputs, run.variance / outputs


def purify_block(block: Block, state: Array, noise: Array, readout_error: Array) -> tuple[Array, Array]:
    """The mean Bell weights of a block's outputs, and the odds against keeping them."""
    return postselect(*compare(block, state, noise, misread_probability(readout_error)))


@public
def code(
    menu: Menu, stabilizers: str | Iterable[str], gate_error: ArrayLike = 0.0, readout_error: ArrayLike = 0.0
) -> Menu:
    """Each protocol of `menu`, followed by the code with these `stabilizers`, such as `["XXXX", "ZZZZ"]`.

    The step takes n independent outputs of the protocol, compares the r stabilizers, and keeps k = n - r
    pairs if all agree. `fidelity` is their mean, and `cost` is n / (k × success) times that of an input.
    A code has up to 32 pairs and 12 stabilizers, in either case, with I or _ for a pair that is left out.
    The noise is that of `dejmps`, on each CNOT and measurement of the code's `circuit`.

    >>> menu = jp.code(jp.dejmps(jp.werner(0.8), rounds=1), ["XXXX", "ZZZZ"])
    >>> print(menu.outputs, menu.success.round(4), menu.fidelity.round(4))
    [2 2] [0.4669 0.5765] [0.904 0.904]
    """
    check_menu("menu", menu)
    check_untimed("a code", menu)
    stabilizers, noise = check_stabilizers(stabilizers), check_noise(gate_error, readout_error)
    shape = broadcast_shape(menu=menu.shape, **{name: value.shape for name, value in noise.items()})
    noise = {name: broadcast_to(value, shape) for name, value in noise.items()}
    return Menu(tuple(_coded(family, stabilizers, noise) for family in broadcast_to(menu, shape)._families))


def _coded(source: Family, stabilizers: Stabilizers, noise: dict[str, Array]) -> Coded:
    entries = block_of(stabilizers).gate_counts.size
    together = source.count * entries <= _ENTRIES
    entries = entries * (source.count if together else 1)
    state, odds = map_batch(
        _after_each,
        {"menu": source, **noise},
        (1, max(1, _ENTRIES // entries)),
        bytes_each=8 * entries * (pair_count(stabilizers) + _SPARE_LAWS),
        stabilizers=stabilizers,
        together=together,
    )
    sizes = pair_count(stabilizers), output_count(stabilizers)
    return Coded(source, noise["gate_error"], noise["readout_error"], state, odds, Names(stabilizers), *sizes)


def _after_each(
    source: Family, *noise: Array, stabilizers: Stabilizers, together: bool
) -> tuple[Array, Array]:
    gate_error, readout_error = (xp.where(xp.isnan(value), 0.0, value) for value in noise)
    block = block_of(stabilizers)
    failed_gates = gate_noise(block, gate_error)

    def step(state: Array) -> tuple[Array, Array]:
        return purify_block(block, state, failed_gates, readout_error)

    return lax.vmap(step)(source.states()) if together else lax.map(lax.checkpoint(step), source.states())

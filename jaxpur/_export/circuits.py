"""The last step of a protocol as a Stim circuit, so that it can be run, drawn, or checked by sampling."""

import re
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxpur._codes.circuit import Circuit, Gate, stim_text
from jaxpur._codes.synthesis import synthesise
from jaxpur._core.boundary import public
from jaxpur._core.checks import check_size
from jaxpur._menus.families.coded import Coded
from jaxpur._menus.families.epl import Epl
from jaxpur._menus.families.hashing import Hashed
from jaxpur._menus.families.ladders import ROUNDS, Ladder
from jaxpur._menus.families.limited import without_limit
from jaxpur._menus.family import Family
from jaxpur._menus.menu import Menu, check_menu, protocol_count
from jaxpur._runtime.arrays import Array, is_traced
from jaxpur._runtime.batching import map_batch
from jaxpur._search.search import Searched
from jaxpur._search.search_codes import SearchedCodes
from jaxpur._search.sequences import TREES
from jaxpur._search.trees import ROTATIONS

if TYPE_CHECKING:
    import stim

_RAW = Circuit((), measured=(), kept=(0,))
_DEJMPS = Circuit((("SQRT_X", 0), ("SQRT_X", 1), ("CX", 0, 1)), measured=(1,), kept=(0,))
_DOUBLE_SELECTION = Circuit(
    (("SQRT_X", 0), ("SQRT_X", 1), ("SQRT_X", 2), ("CX", 0, 1), ("CX", 2, 1), ("H", 2)), (1, 2), (0,)
)
_ROUND_CIRCUITS = {"dejmps": _DEJMPS, "pumping": _DEJMPS, "double_selection": _DOUBLE_SELECTION}


class _Step(NamedTuple):
    circuit: Circuit
    inputs: np.ndarray  # (pairs, 4) Bell weights.
    gate_error: Array
    readout_error: Array


@public
def circuit(menu: Menu, k: int) -> "stim.Circuit":
    """The last step of a protocol as a `stim.Circuit`. Alice holds qubit i of pair i, and Bob qubit n + i.

    Before the first `TICK` it prepares the n inputs, with the errors that they have by then. The gates to run
    lie between the `TICK`s, with their noise, and Bob's are the conjugates of Alice's. Each comparison is a
    `DETECTOR`. Observables 2j and 2j + 1 are the noiseless XX and ZZ of output j, and serve only as checks.
    So a share `menu.success[k]` of the shots fires no detector, and in those a share `menu.fidelity[k]` of
    the outputs flips neither observable.

    Args:
        menu: An untimed menu for one link, so of shape `()`.
        k: The protocol's index. BBPSSW rounds, the EPL step, `custom` and hashing have no circuit.

    >>> step = jp.circuit(jp.code(jp.dejmps(jp.werner(0.8)), ["XXXX", "ZZZZ"]), 0)
    >>> step.num_qubits, step.num_detectors, step.num_observables
    (8, 2, 4)
    """
    import stim

    return stim.Circuit(circuit_text(menu, k))


@public
def circuit_text(menu: Menu, k: int) -> str:
    check_menu("menu", menu)
    if is_traced(menu, k):
        raise ValueError("a circuit holds plain numbers, so it cannot be made inside jit, vmap or grad")
    if menu.shape:
        raise ValueError(
            f"a circuit is for one link, got a batch of shape {menu.shape}; index the menu first"
        )
    count = protocol_count(menu)
    place = check_size("k", k, -count, count - 1) % count
    yields = menu.success[place] > 0
    for family in jax.tree.map(np.asarray, menu)._families:
        if place < family.count:
            break
        place -= family.count
    step = _last_step(without_limit(family), place)
    if not yields:
        raise ValueError(
            f"protocol {k} yields no pairs or needs too many memories, or an argument was invalid"
        )
    return stim_text(step.circuit, step.inputs, float(step.gate_error), float(step.readout_error))


def _last_step(family: Family, k: int) -> _Step:
    if isinstance(family, Coded):
        code = synthesise(family.stabilizers)
        inputs = _states(family.source)[[k] * code.pairs]
        return _Step(code, inputs, family.gate_error, family.readout_error)
    if isinstance(family, SearchedCodes):
        return _last_step(family.trees, k) if k < TREES else _searched_code(family, k - TREES)
    if isinstance(family, Epl) and k > 1:
        return _last_step(family.ladder, k - 1)
    if isinstance(family, Searched | Ladder | Epl) and k == 0:
        return _Step(_RAW, _states(family)[:1], 0.0, 0.0)
    if isinstance(family, Searched):
        inputs, rotations = (part[k] for part in family.steps())
        return _Step(
            _rotated(_DEJMPS, rotations), _states(family)[inputs], family.gate_error, family.readout_error
        )
    if isinstance(family, Ladder) and family.kind in _ROUND_CIRCUITS:
        inputs = _states(family)[[k - 1] * ROUNDS[family.kind].copies + [0] * ROUNDS[family.kind].raw]
        return _Step(_ROUND_CIRCUITS[family.kind], inputs, family.gate_error, family.readout_error)
    if isinstance(family, Ladder):
        reason = "a BBPSSW round twirls its pairs by rotations that are drawn at random"
    elif isinstance(family, Epl):
        reason = "the EPL step works on noise that is not made of Pauli errors, which is all that Stim has"
    elif family.timing is not None:
        reason = "the menu has a timing, and the decay of its pairs depends on waits that are random"
    elif isinstance(family, Hashed):
        reason = "hashing exists only in the limit of an infinite pool"
    else:
        reason = "a custom protocol is known only by its fidelity and its cost"
    raise ValueError(f"this protocol has no Stim circuit: {reason}")


def _searched_code(family: SearchedCodes, step: int) -> _Step:
    code = synthesise(family.codes[int(family.code[step])])
    inputs = _states(family)[[int(family.source[step])] * code.pairs]
    rotated = _rotated(code, np.full(code.pairs, int(family.rotation[step])))
    return _Step(rotated, inputs, family.trees.gate_error, family.trees.readout_error)


def _rotated(step: Circuit, rotations: np.ndarray) -> Circuit:
    """The step after one of the ROTATIONS on each pair. Their inner gates come first."""
    gates: list[Gate] = [
        ("SQRT_X" if name == "SX" else name, pair)
        for pair, rotation in enumerate(rotations)
        for name in reversed(re.findall(r"\w+", list(ROTATIONS)[rotation]))
    ]
    return step._replace(gates=(*gates, *step.gates))


def _states(family: Family) -> np.ndarray:
    # A weight that is 0 may have been rounded to just below it.
    return np.maximum(np.asarray(map_batch(_states_of, {"menu": family})), 0.0)


def _states_of(family: Family) -> Array:
    return family.states()

"""The extreme-photon-loss step, which needs a link's whole state, and DEJMPS rounds on its output."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxpur._core.boundary import public
from jaxpur._core.checks import MAX_ROUNDS, check_size
from jaxpur._core.display import number
from jaxpur._core.pytree import pytree, static
from jaxpur._links.alignment import MAGIC, aligned
from jaxpur._links.frames import bell_weights, on_arrival, on_both, rotated
from jaxpur._links.link import BELL_STATES, Link, check_link
from jaxpur._links.product_noise import PAULI_MATRICES, to_product_noise
from jaxpur._menus.families.ladders import Ladder, rounds_name
from jaxpur._menus.family import Family, Protocols, from_graph
from jaxpur._menus.graph import ladder_graph
from jaxpur._menus.menu import Menu
from jaxpur._menus.steps import bell_error, check_noise, validated
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced, without_derivatives
from jaxpur._runtime.backends import lax, xp
from jaxpur._runtime.batching import broadcast_to, map_batch

# The two bits of a basis state or an outcome are those of its index, so they add by exclusive or.
_SUMS = np.arange(4)[:, None] ^ np.arange(4)[None]
# A smaller population is the rounding of the rotations. Left in, it would spoil a step that seldom succeeds.
_LEAST_POPULATION = 2e-15
# Bob's X takes Ψ+ there. Where errors tie, the alignment then adds nothing.
_TO_PHI_PLUS = PAULI_MATRICES[:2]
# The derivative of the step takes about twice as long.
_COMPILE_SECONDS = 2.0


class _Step(NamedTuple):
    """The EPL step on one link."""

    # Alice's and Bob's gates: for a raw output, before the step, and after it. The first two act on pairs as
    # they arrive.
    gates: Complex[Array, "*batch 3 2 2 2"]
    raw: Float[Array, "*batch 4"]  # The Bell weights of a raw output. All zero for a bad link.
    output: Float[Array, "*batch 4"]
    odds: Float[Array, "*batch"]


@pytree
class Epl(Family):
    """Raw pairs, the EPL step, and `rounds` of DEJMPS. The step's results are kept, as a code's are."""

    step: _Step
    gate_error: Array
    readout_error: Array
    rounds: int = static()
    measured: bool = static()  # Whether a raw output's gates are the `rotations` of the link.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.gate_error.shape

    @property
    def count(self) -> int:
        return self.rounds + 2

    @property
    def ladder(self) -> Ladder:
        """The rounds of one instance. The step's last gates have already relabelled their input."""
        noise = self.gate_error, self.readout_error
        return Ladder(Link(self.step.output), *noise, "dejmps", self.rounds, order=np.arange(4.0))

    def memories(self) -> Array:
        return xp.arange(1, self.count + 1)

    def states(self) -> Array:
        return xp.concatenate([self.step.raw[None], self.ladder.states()])

    def protocols(self) -> Protocols:
        rounds = self.ladder.protocols()
        error = xp.concatenate([bell_error(self.step.raw)[None], rounds.error])
        # A stand-in for infinite odds keeps the derivatives finite.
        possible = xp.isfinite(self.step.odds)
        odds = xp.concatenate(
            [np.zeros(1), xp.where(possible, self.step.odds, 0.0)[None], rounds.graph.odds[1:]]
        )
        graph = ladder_graph(2, np.eye(self.count)[0], odds)
        table = from_graph(error, graph, rounds.valid & (self.step.raw.sum() > 0))
        yields = possible | (np.arange(self.count) == 0)
        return table._replace(
            success=xp.where(yields, table.success, 0.0),
            cost=xp.where(yields, table.cost, xp.inf),
            variance=xp.where(yields, table.variance, xp.inf),
            graph=graph._replace(odds=xp.where(yields, odds, xp.inf)),
        )

    def on(self, link: Link) -> "Epl":
        step = map_batch(_step_again, {"link": link, "menu": self}, compile_seconds=_COMPILE_SECONDS)
        return dataclasses.replace(self, step=step)

    def names(self) -> tuple[str, ...] | np.ndarray:
        if is_traced(gates := without_derivatives(self.step.gates)):
            raise ValueError("the rotations of epl depend on the link, so it has no names inside jit or vmap")
        gates, names = np.asarray(gates), np.empty((*self.shape, self.count), dtype=object)
        for index in np.ndindex(self.shape):
            names[index] = _recipes(gates[index], self.rounds, self.measured)
        return names

    def obstacle(self, target: float) -> str:
        one = jax.tree.map(np.asarray, self)
        if not np.isfinite(one.step.odds):
            return "the EPL step never succeeds on this link"
        if (fidelity := one.step.output[0]) <= 0.5:
            return f"the EPL step gives fidelity {number(fidelity)}, and DEJMPS rounds need one above 1/2"
        return f"after the EPL step, {one.ladder.obstacle(target)}"


@public
def epl(link: Link, rounds: int = 16, gate_error: ArrayLike = 0.0, readout_error: ArrayLike = 0.0) -> Menu:
    """Raw pairs, one extreme-photon-loss step, and then 1 to `rounds` rounds of DEJMPS on its output.

    Each side rotates two raw pairs so that their product noise is |00⟩, does a CNOT and measures the second
    pair. They keep the first on the outcome 11, which that noise cannot give, and align it as a measured
    state is aligned. The names give these rotations. The step is Campbell and Benjamin's (2008). It suits
    single-click and amplitude-damped pairs, and takes no timing.

    Args:
        link: A link of any batch shape. The step uses its whole `density_matrix`.
        rounds: The most DEJMPS rounds, one number. The menu has `rounds + 2` protocols.
        gate_error: As in `dejmps`. It broadcasts with the link.
        readout_error: Likewise.

    >>> menu = jp.epl(jp.amplitude_damping(0.3), rounds=0)
    >>> print(menu.success.round(4), menu.fidelity.round(4))
    [1.   0.35] [0.8433 1.    ]
    """
    check_link("link", link)
    rounds, noise = check_size("rounds", rounds, 0, MAX_ROUNDS), check_noise(gate_error, readout_error)
    step = map_batch(_first_step, {"link": link, **noise}, compile_seconds=_COMPILE_SECONDS)
    noise = {name: broadcast_to(error, step.odds.shape) for name, error in noise.items()}
    return Menu((Epl(step, **noise, rounds=rounds, measured=link.rotations is not None),))


def _first_step(link: Link, gate_error: Array, readout_error: Array) -> _Step:
    state = on_arrival(link)
    for_raw = _aligning(state) if link.rotations is None else link.rotations
    return _step(link, for_raw, to_product_noise(state), None, gate_error, readout_error)


def _step_again(link: Link, family: Epl) -> _Step:
    step = _step(link, *family.step.gates, family.gate_error, family.readout_error)
    return step._replace(raw=xp.where(family.step.raw.sum() > 0, step.raw, 0.0))


def _step(link: Link, for_raw: Array, before: Array, after: Array | None, *noise: Array) -> _Step:
    """Without gates for `after` the step, it takes those that align its output."""
    valid, _, gate_error, readout_error = validated(link, *noise)
    state = on_arrival(link)
    kept = _kept_on_11(_without_dust(rotated(state, before)), gate_error, readout_error)
    success = xp.trace(kept).real
    possible = success > 0
    success = xp.where(possible, success, 1.0)
    output = xp.where(possible, kept / success.astype(complex), np.eye(4, dtype=complex) / 4)
    after = _aligning(rotated(output, _TO_PHI_PLUS)) @ _TO_PHI_PLUS if after is None else after
    return _Step(
        gates=xp.stack([for_raw, before, after]),
        raw=xp.where(valid, bell_weights(rotated(state, for_raw)), 0.0),
        output=bell_weights(rotated(output, after)),
        odds=xp.where(possible, xp.maximum(1 - success, 0.0) / success, xp.inf),
    )


def _kept_on_11(state: Array, gate_error: Array, readout_error: Array) -> Array:
    """The first pair's state where 11 is reported, with the probability of that as its trace.

    After the CNOTs, the outcome m leaves ρ[i, j] ρ[i ⊕ m, j ⊕ m]. Either side's failed CNOT depolarises both
    of its qubits, while the other side's still acts.
    """
    bit = xp.stack([readout_error, 1 - readout_error])
    reported = (bit[:, None] * bit[None]).reshape(4, 1, 1).astype(complex)
    shifted = state[_SUMS[:, :, None], _SUMS[:, None, :]]
    ideal = state * (reported * shifted).sum(axis=0)

    by_party, mixed = state.reshape(2, 2, 2, 2), np.eye(2, dtype=complex) / 4

    def alone(own: Array) -> Array:
        return own * (bit[0].astype(complex) * own + bit[1].astype(complex) * own[::-1, ::-1])

    alice, bob = alone(xp.einsum("abcb->ac", by_party)), alone(xp.einsum("abad->bd", by_party))
    one_failed = on_both(xp.stack([alice, mixed])) + on_both(xp.stack([mixed, bob]))
    g = gate_error.astype(complex)
    return (1 - g) ** 2 * ideal + g * (1 - g) * one_failed + g**2 * np.kron(mixed, mixed)


def _without_dust(state: Array) -> Array:
    """Empty basis states are made exactly so, with their derivatives unchanged."""
    empty = xp.diagonal(state).real < _LEAST_POPULATION
    return state - lax.stop_gradient(xp.where(empty[:, None] | empty[None], state, 0j))


def _aligning(state: Array) -> Array:
    return aligned(MAGIC.conj().T @ state @ MAGIC)[1]


def _recipes(gates: np.ndarray, rounds: int, measured: bool) -> list[str]:
    for_raw, before, after = map(_who_applies, gates)
    # Every menu relabels its raw pairs, or gives them the link's rotations, without saying so.
    relabels = np.allclose(np.abs(BELL_STATES.T @ on_both(gates[0]) @ BELL_STATES).max(axis=0), 1, 0, 1e-12)
    raw = "raw pairs" if measured or relabels else f"[{for_raw} to each raw pair]"
    parts = [
        *["skip the link's rotations"] * measured,
        *[f"{before} to each raw pair"] * bool(before),
        "EPL step, kept on outcome 11",
        *[f"{after} to its output"] * bool(after),
    ]
    endings = [[], *([rounds_name(count, "DEJMPS")] for count in range(1, rounds + 1))]
    return [raw, *(f"[{'; '.join(parts + ending)}]" for ending in endings)]


def _who_applies(rotations: np.ndarray) -> str:
    named = zip(("Alice", "Bob"), map(_gate_name, rotations), strict=True)
    return " and ".join(f"{party} applies {gate}" for party, gate in named if gate != "I")


def _gate_name(gate: np.ndarray) -> str:
    """A Pauli gate's letter, or OpenQASM's U(θ, φ, λ) = Rz(φ) Ry(θ) Rz(λ), both up to a phase."""
    parts = np.abs(np.einsum("pij,ji->p", PAULI_MATRICES, gate)) / 2
    if np.sort(parts)[-2] < 1e-9:
        return "IXYZ"[parts.argmax()]
    column = gate[:, 0] / np.sqrt(np.linalg.det(gate))
    stays, moves = np.where(np.abs(column) > 1e-9, np.angle(column), 0.0)
    turns = np.angle(np.exp(1j * np.array([moves - stays, -moves - stays])))
    angles = np.round([2 * np.arctan2(*np.abs(column[::-1])), *turns], 8) + 0.0
    return f"U({', '.join(f'{angle:.9g}' for angle in angles)})"

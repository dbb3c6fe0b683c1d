"""The derivatives of `spectrum.py` in all the odds and weights, from one pass down the nodes."""

import jax

from jaxpur._numerics import phases
from jaxpur._numerics.lanes import once
from jaxpur._numerics.phases import Complex, compound
from jaxpur._runtime.arrays import Array
from jaxpur._runtime.backends import at, lax, xp
from jaxpur._tails.fold import inputs_of
from jaxpur._tails.question import Gradient
from jaxpur._tails.spectrum import Spectrum, Turns, node_rotations, one_attempt, rotations
from jaxpur._tails.tilting import Sensitivity, Tilted
from jaxpur._tails.timed import laws
from jaxpur._tails.timed.laws import TimedTilt


def pull_back(
    law: Tilted, sensitivity: Sensitivity, turns: Turns, values: Spectrum, draws: Complex, mixtures: Complex
) -> Gradient:
    """The gradient of Σ_angles Re(draws × log Π G^draws + Σ_c mixtures[c] × φ_c), for unnormalised weights.

    It is the adjoint of `spectrum`: one pass down the nodes, with the cotangent of each node's log G.

        ∂ log G / ∂o = (P - 1) / (1 + o - o P),    ∂ log G / ∂ log P = (1 + o) / (1 + o - o P).
    """
    if law.timed:
        return _pull_back_timed(law, law.timed, sensitivity.ratios, turns, values, draws, mixtures)
    (nodes, lanes), slots = law.odds.shape, law.inputs.shape[1]
    depth, table, is_ladder = law.depth, values.nodes, not len(law.inputs)

    def node(back: Array, state: tuple[Complex, Gradient]) -> tuple[Complex, Gradient]:
        cotangents, gradient = state
        k = depth - 1 - back
        by_least, by_offset = node_rotations(law, turns, k)
        choice = compound(table.row(k + 1), by_offset)
        chosen = once(mixtures.times(Complex(1 + choice.real, choice.imag)))
        own = Complex(*map(sum, chosen.scaled(law.weights[k][:, None])))
        cotangent = (
            (cotangents if is_ladder else cotangents.row(k + 1)).plus(own).plus(draws.scaled(law.draws[k]))
        )

        _, attempt = one_attempt(inputs_of(law.inputs, k, table, table.row(k)), by_least)
        odds, log_attempt = sensitivity.odds[k], sensitivity.log_attempts[k]
        grown = attempt.scaled(xp.exp(log_attempt))
        grown = once(Complex(grown.real + once(phases.expm1(log_attempt)), grown.imag))
        quotient = once(cotangent.over(Complex(1 - odds * grown.real, -odds * grown.imag)))
        if is_ladder:
            cotangents = quotient.scaled(slots * (1 + odds))
        else:
            places = law.inputs[k] + 1, slice(None), xp.arange(lanes)
            cotangents = jax.tree.map(
                lambda rows, part: at(rows)[places].add(part.T), cotangents, quotient.scaled(1 + odds)
            )
        return cotangents, Gradient(
            at(gradient.mixtures)[:, k].set(sensitivity.ratios[k] * chosen.real.sum(axis=1)),
            at(gradient.odds)[k].set(quotient.times(grown).real.sum(axis=0)),
        )

    gradient = Gradient(xp.zeros((law.weights.shape[1], nodes, lanes)), xp.zeros((nodes, lanes)))
    return lax.fori_loop(0, depth, node, (Complex.zeros(table.real.shape[is_ladder:]), gradient))[1]


def _pull_back_timed(
    law: Tilted,
    timed_law: TimedTilt,
    ratios: Array,
    turns: Turns,
    values: Spectrum,
    draws: Complex,
    mixtures: Complex,
) -> Gradient:
    """The same for all nodes at once, since none is another's input."""
    changes = jax.tree.map(lambda table: table[1:], values.nodes)
    nodes, rotation = Complex(1 + changes.real, changes.imag), rotations(turns(law.offsets))
    of_choices = mixtures.times(Complex(1 + rotation.real[:, None], rotation.imag[:, None]))
    chosen = of_choices.times(jax.tree.map(lambda part: part[:, None], nodes)).real.sum(axis=2)
    cotangents = jax.tree.map(lambda part: (law.weights[:, :, None] * part).sum(axis=1), of_choices)
    inverse = phases.exp(phases.log_one_plus(changes).scaled(-1.0))
    cotangents = cotangents.plus(draws.times(inverse).scaled(law.draws[:, None]))
    gradient = laws.pull_back(timed_law, turns, changes, cotangents)
    return Gradient((ratios * chosen).swapaxes(0, 1), xp.zeros_like(law.odds), gradient)

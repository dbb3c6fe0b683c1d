"""One purification step on Bell weights, which lie along the first axis in the paper's order."""

import jax.numpy as jnp

from jaxpur._core.batching import map_batch
from jaxpur._core.boundary import Array, ArrayLike, public
from jaxpur._core.checks import PROBABILITY
from jaxpur._links.link import Link, check_link


def relabel(state: Array) -> Array:
    """The paper's relabelling before round one: the largest weight on Φ+ and the smallest on Ψ-."""
    a, b, c, d = state
    # A sorting network: it fuses, and ties keep one consistent gradient.
    (a, b), (c, d) = _descending(a, b), _descending(c, d)
    (a, c), (b, d) = _descending(a, c), _descending(b, d)
    b, c = _descending(b, c)
    return jnp.stack([a, d, c, b])


def _descending(x: Array, y: Array) -> tuple[Array, Array]:
    return jnp.where(x >= y, x, y), jnp.where(x >= y, y, x)


def purify(kept: Array, sacrificed: Array, gate_error: Array, readout_error: Array) -> tuple[Array, Array]:
    """The DEJMPS step: the kept pair's new weights, and the odds (1 - t) / t against keeping it."""
    a, b, c, d = kept
    e, f, g, h = sacrificed
    agree = jnp.stack([a * e + b * f, c * h + d * g, c * g + d * h, a * f + b * e])
    disagree = jnp.stack([a * g + b * h, c * f + d * e, c * e + d * f, a * h + b * g])
    misread = 2 * readout_error * (1 - readout_error)
    # Either party's failed gate leaves the pair fully mixed and the comparison a coin toss.
    scrambled = gate_error * (2 - gate_error)
    accepted = (1 - scrambled) * ((1 - misread) * agree + misread * disagree) + scrambled / 8
    rejected = (1 - scrambled) * ((1 - misread) * disagree + misread * agree) + scrambled / 8
    success = sum(accepted)
    possible = success > 0
    success = jnp.where(possible, success, 1.0)
    return jnp.where(possible, accepted / success, 0.25), jnp.where(
        possible, sum(rejected) / success, jnp.inf
    )


def usable(link: Link, *noise: Array) -> tuple[Array, ...]:
    """Whether one instance is valid, then its state and noise, with harmless stand-ins if it is not."""
    valid = (sum(link._weights) > 0) & ~jnp.isnan(sum(noise, 0.0))
    return valid, jnp.where(valid, link._weights, 0.25), *(jnp.where(valid, value, 0.0) for value in noise)


def check_noise(gate_error: ArrayLike, readout_error: ArrayLike) -> dict[str, Array]:
    return {
        "gate_error": PROBABILITY.check("gate_error", gate_error),
        "readout_error": PROBABILITY.check("readout_error", readout_error),
    }


@public
def dejmps_step(
    kept: Link, sacrificed: Link, gate_error: ArrayLike = 0.0, readout_error: ArrayLike = 0.0
) -> tuple[Link, Array]:
    """One DEJMPS step on two pairs as they are, with no relabelling: the new link and its probability.

    >>> link, success = jp.dejmps_step(jp.werner(0.8), jp.werner(0.7))
    >>> print(link.fidelity.round(4), success.round(4))
    0.787 0.72
    """
    check_link("kept", kept)
    check_link("sacrificed", sacrificed)
    noise = check_noise(gate_error, readout_error)
    weights, success = map_batch(_step, {"kept": kept, "sacrificed": sacrificed, **noise})
    return Link(weights), success


def _step(kept: Link, sacrificed: Link, gate_error: Array, readout_error: Array) -> tuple[Array, Array]:
    kept_valid, first, gate_error, readout_error = usable(kept, gate_error, readout_error)
    sacrificed_valid, second = usable(sacrificed)
    state, odds = purify(first, second, gate_error, readout_error)
    valid = kept_valid & sacrificed_valid
    return jnp.where(valid, state, 0.0), jnp.where(valid, 1 / (1 + odds), 0.0)

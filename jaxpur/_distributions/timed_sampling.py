"""Run timed protocols at random, event by event. This shares nothing with the generating functions.

A pair is its Pauli error, with the bit flip in bit 1 and the phase flip in bit 0, and the time since which it
has waited. An event makes a raw pair unless one is in hand, and then stores it, delivers it, or runs a step
on it and the latest stored ones. The last axis of every array runs over shots.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpur._core.pytree import Rows, choose
from jaxpur._decay.timing import in_attempts
from jaxpur._distributions.shots import FEW_LANES, Shots, group_key
from jaxpur._menus.families.ladders import Ladder
from jaxpur._menus.family import Family
from jaxpur._menus.menu import Menu, protocol_count, protocols
from jaxpur._menus.timed import Timed
from jaxpur._numerics.loops import chunk_max
from jaxpur._numerics.nodes import NO_NODE
from jaxpur._runtime.arrays import Array, is_traced
from jaxpur._runtime.batching import map_batch
from jaxpur._runtime.memory import check_fits
from jaxpur._search.search import Searched

# Raw pairs in one call, which take a CPU some minutes.
_MOST_PAIRS = 2e8
# Where these errors stand among Bell weights.
_I_Z_X = np.array([0, 3, 2])
# Where S, √X and H send the errors I, Z, X and Y.
_S, _SX, _H = np.array([[0, 1, 3, 2], [0, 3, 2, 1], [0, 2, 1, 3]], np.int32)
_ROTATIONS = np.array([range(4), _S, _SX, _H, _H[_S], _H[_SX]], np.int32)


class Sample(NamedTuple):
    made: Array
    faulty: Array  # Outputs that are not Φ+, before any depolarising down to a target.


class _Hardware(NamedTuple):
    """Each field has a row for each protocol."""

    raw: Array  # (K, 3) the cumulative probabilities of a raw pair's errors I, Z and X.
    log_miss: Array  # Of an attempt.
    delay: Array
    decay: Array  # (K, 2) for one attempt, of a pair's XX and ZZ.
    gate_error: Array
    readout_error: Array
    twirled: Array
    first: Array  # The raw pair of its family.
    inputs: Array  # (K, 3)
    rotations: Array  # (K, 2)


class _Stored(NamedTuple):
    """A stack of waiting pairs, with the latest first."""

    step: Array  # The protocol whose last step will use it, or NO_NODE.
    slot: Array
    error: Array
    since: Array


class _Shot(NamedTuple):
    key: Array
    running: Array
    sample: Sample
    spent: Array  # Raw pairs, or attempts.
    protocol: Array  # Of the output under way, or NO_NODE if it is yet to be chosen.
    now: Array  # Attempts since that output was begun.
    held: Array  # The protocol that made the pair in hand, or NO_NODE.
    error: Array
    stored: _Stored


def sample_timed(
    menu: Menu, shares: Array, limit: Array, shots: int, seed: Array, *, fixed_runs: bool, in_time: bool
) -> Sample:
    """Shots along a new last axis, up to a `limit` on the raw pairs or, `in_time`, on the attempts.

    The (..., K) `shares` are a plan's weights or, with `fixed_runs`, whole numbers of runs, which are made in
    the menu's order. Too much work is refused; under tracing it gives -1.
    """
    arguments = {"menu": menu, "shares": Rows(shares), "deadline" if in_time else "pool": limit, "seed": seed}
    grouping = Shots.of(arguments, shots)
    check_fits("a sample", (*grouping.shape, grouping.drawn), 16)
    options: dict[str, Any] = {"fixed_runs": fixed_runs, "in_time": in_time}
    pairs = map_batch(_expected_pairs, arguments, **options).sum() * grouping.drawn
    if not is_traced(pairs) and pairs > _MOST_PAIRS:
        raise ValueError(
            f"with a timing, simulate follows every raw pair, and this call would take about {pairs:.2g} of "
            f"them where 2e8 are allowed; ask for fewer shots (at least {FEW_LANES} are run), a smaller "
            f"batch or {'an earlier deadline' if in_time else 'a smaller pool'}"
        )
    bytes_each = grouping.lanes * (1000 + 160 * protocol_count(menu))
    return grouping.draw(_sample, {**arguments, "allowed": pairs <= _MOST_PAIRS}, bytes_each, **options)


def _works(menu: Menu, shares: Rows, limit: Array, seed: Array) -> Array:
    return protocols(menu).valid & (shares.values.sum() > 0) & ~jnp.isnan(limit + seed)


def _expected_pairs(
    menu: Menu, shares: Rows, limit: Array, seed: Array, *, fixed_runs: bool, in_time: bool
) -> Array:
    """About how many raw pairs a shot takes: each protocol's part of the limit, at its own pace."""
    table = protocols(menu)
    assert table.timed is not None
    # A protocol that yields nothing has no share, except in a schedule that `on` has moved.
    cost, attempts = (
        jnp.where(table.cost < jnp.inf, x, limit + 1)
        for x in (table.cost, table.duration / table.timed.attempt_time)
    )
    each = attempts if in_time else cost
    if fixed_runs:
        parts = jnp.diff(jnp.minimum(jnp.cumsum(shares.values * each), limit), prepend=0.0)
    else:
        # However slow a rare protocol is, it holds up only the shots that draw it.
        parts = shares.values * jnp.minimum(each, limit + 1)
        parts *= limit / parts.sum()
    pairs = parts @ (cost / each)
    return jax.lax.stop_gradient(jnp.where(_works(menu, shares, limit, seed), pairs, 0.0))


def _sample(*arguments: Any, lanes: int, fixed_runs: bool, in_time: bool) -> Sample:
    menu, shares, limit, seed, allowed, element, group = jax.lax.stop_gradient(arguments)
    starts = np.cumsum([0, *(family.count for family in menu._families[:-1])], dtype=np.int32)
    hardware = _Hardware(*map(jnp.concatenate, zip(*map(_hardware, menu._families, starts), strict=True)))
    next_up, cumulative = _next_up(hardware.inputs[:, 0]), jnp.cumsum(shares.values)
    depth = max(_most_stored(family) for family in menu._families)

    def event(shot: _Shot) -> _Shot:
        key, draw_key = jax.random.split(shot.key)
        choice, wait, state, *chances = jax.random.uniform(draw_key, (12, lanes))
        place = shot.sample.made if fixed_runs else choice * cumulative[-1]
        chosen = (cumulative[:-1, None] <= place[None]).sum(axis=0, dtype=np.int32)
        protocol = jnp.where(shot.protocol == NO_NODE, chosen, shot.protocol)
        own = jax.tree.map(lambda rows: rows[protocol], hardware)

        fresh = shot.held == NO_NODE
        attempts = jnp.where(fresh, 1 + jnp.floor(jnp.log1p(-wait) / own.log_miss), 0.0)
        held, now = jnp.where(fresh, own.first, shot.held), shot.now + attempts
        error = jnp.where(fresh, (state[:, None] >= own.raw).sum(axis=1, dtype=np.int32), shot.error)

        top = jax.tree.map(lambda rows: rows[0], shot.stored)
        waiting = top.step != NO_NODE
        wanted = jnp.where(waiting, hardware.inputs[top.step, top.slot + 1], protocol)
        three = hardware.inputs[top.step, 2] != NO_NODE
        complete = held == wanted
        delivers, steps = complete & ~waiting, complete & waiting & (~three | (top.slot == 1))

        accepted, output = _step(own, hardware.rotations[top.step], three, shot.stored, error, now, chances)
        entry = _Stored(
            jnp.where(complete, top.step, next_up[wanted, held]),
            jnp.where(complete, top.slot + 1, 0),
            error,
            now,
        )
        stored = jax.tree.map(
            lambda rows, row, blank: _restacked(rows, row, blank, ~delivers & ~steps, steps, three),
            shot.stored,
            entry,
            start.stored,
        )
        delay = jnp.where(steps, own.delay, 0.0)
        spent = shot.spent + (attempts + delay if in_time else fresh.astype(float))
        running = shot.running & (spent <= limit)
        counted = running & delivers
        sample = Sample(
            *map(jnp.add, shot.sample, jnp.stack([counted, counted & (error != 0)]).astype(float))
        )
        return _Shot(
            key,
            running & (sample.made < cumulative[-1]) if fixed_runs else running,
            sample,
            spent,
            protocol=jnp.where(delivers, NO_NODE, protocol),
            now=jnp.where(delivers, 0.0, now + delay),
            held=jnp.where(steps & accepted, top.step, NO_NODE),
            error=output,
            stored=stored,
        )

    key = group_key(seed, element, group)
    zero, none = jnp.zeros(lanes), jnp.full(lanes, NO_NODE, np.int32)
    stack = jax.tree.map(lambda row: jnp.tile(row, (depth, 1)), _Stored(none, 0 * none, 0 * none, zero))
    running = jnp.full(lanes, allowed & _works(menu, shares, limit, seed))
    start = _Shot(key, running, Sample(zero, zero), zero, none, zero, none, 0 * none, stack)
    sample = jax.lax.while_loop(lambda shot: chunk_max(shot.running.any()), event, start).sample
    return Sample(*(jnp.where(allowed, part, -1).astype(jnp.int64) for part in sample))


def _restacked(rows: Array, row: Array, blank: Array, pushes: Array, pops: Array, twice: Array) -> Array:
    """The stack moves as a whole, which vectorises where a scatter would not."""
    padded, depth = jnp.concatenate([row[None], rows, blank[:2]]), len(rows)
    popped = jnp.where(twice[None], padded[3:], padded[2 : depth + 2])
    return jnp.where(pushes[None], padded[:depth], jnp.where(pops[None], popped, rows))


def _step(
    own: _Hardware,
    rotations: Array,
    three: Array,
    stored: _Stored,
    last: Array,
    now: Array,
    chances: list[Array],
) -> tuple[Array, Array]:
    """Whether a step on the `last` pair and the stored ones is accepted, and its output after the delay."""
    waits, gates, readouts, twirls = chances[:3], chances[3:5], chances[5:6], chances[6:]
    latest, earlier = (stored.error[i] ^ _decayed(own, now - stored.since[i], waits[i]) for i in (0, 1))
    pairs = choose(three, (earlier, latest), (latest, last))
    turn = jnp.asarray(_SX[_ROTATIONS])
    kept, second = (
        jnp.where(own.twirled, _twirled(pair, twirls[slot]), turn[rotations[:, slot], pair])
        for slot, pair in enumerate(pairs)
    )
    kept, second = _cnots(kept, second, own.gate_error, gates[0])
    third, checked = _cnots(turn[0, last], second, own.gate_error, gates[1])
    # One of a comparison's two bits is misread. What is left of the random number serves the next.
    swapped = 2 * own.readout_error * (1 - own.readout_error)
    bit_misread = readouts[0] < swapped
    phase_misread = jnp.where(bit_misread, readouts[0] < swapped**2, readouts[0] < swapped * (2 - swapped))
    bits_agree = (jnp.where(three, checked, second) >> 1 == 1) == bit_misread
    phases_agree = (third & 1 == 1) == phase_misread
    kept = jnp.where(own.twirled, _twirled(kept, twirls[2]), kept)
    return bits_agree & (phases_agree | ~three), kept ^ _decayed(own, own.delay, waits[2])


def _cnots(control: Array, target: Array, gate_error: Array, chance: Array) -> tuple[Array, Array]:
    """Bit flips pass forward and phase flips back. If either gate fails, all 16 errors are as likely."""
    failure = gate_error * (2 - gate_error)
    scrambled = jnp.where(chance < failure, 16 * chance / failure, 0.0).astype(np.int32) & 15
    return control ^ (target & 1) ^ (scrambled >> 2), target ^ (control & 2) ^ (scrambled & 3)


def _twirled(error: Array, chance: Array) -> Array:
    return jnp.where(error == 0, 0, 1 + (3 * chance).astype(np.int32))


def _decayed(own: _Hardware, attempts: Array, chance: Array) -> Array:
    """The error that a pair suffers in this many attempts."""
    xx_flips, zz_flips = -jnp.expm1(-attempts[None] * own.decay.T) / 2
    # In the order X, Y, Z: the first two flip ZZ, and the last two XX.
    has_x, has_z = chance < zz_flips, (chance >= zz_flips / 2) & (chance < zz_flips / 2 + xx_flips)
    return 2 * has_x.astype(np.int32) + has_z.astype(np.int32)


def _hardware(family: Family, first: np.int32) -> _Hardware:
    assert isinstance(family, Timed)
    source, count = family.source, family.count
    assert isinstance(source, Ladder | Searched)
    _, _, success, delay, decay = in_attempts(family.clock)
    raw = jnp.cumsum(source.step_maps().raw[_I_Z_X])
    twirled = isinstance(source, Ladder) and source.kind == "bbpssw"
    alike = raw, jnp.log1p(-success), delay, decay, source.gate_error, source.readout_error, twirled, first
    inputs = source.step_inputs()
    inputs = jnp.where(inputs == NO_NODE, NO_NODE, inputs + first)
    rows = [jnp.broadcast_to(value, (count, *jnp.shape(value))) for value in alike]
    rows.append(jnp.pad(inputs, ((0, 0), (0, 3 - inputs.shape[1])), constant_values=NO_NODE))
    rows.append(source.steps().rotations if isinstance(source, Searched) else jnp.zeros((count, 2), np.int32))
    return _Hardware(*rows)


def _most_stored(family: Family) -> int:
    assert isinstance(family, Timed)
    from_raw = family.source.from_raw
    return max(2, (family.count - 1) * (1 if from_raw is None else len(from_raw) - 1))


def _next_up(kept: Array) -> Array:
    """[m, k]: the step that keeps an output of k on the way from a raw pair to protocol m."""
    nodes = jnp.arange(len(kept), dtype=np.int32)

    def descend(_: Array, walk: tuple[Array, Array]) -> tuple[Array, Array]:
        table, node = walk
        below = jnp.where(node == NO_NODE, NO_NODE, kept[node])
        return jnp.where(nodes[None] == below[:, None], node[:, None], table), below

    return jax.lax.fori_loop(0, len(kept), descend, (jnp.zeros((len(kept),) * 2, np.int32), nodes))[0]

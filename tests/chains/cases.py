"""Chains as plain data, in the form of the reference tables, and seeded random ones weighted to the edges.

A recipe is a segment's number, or [kind, first, second, cutoff], with None for no cut-off.
"""

import json
from pathlib import Path

import numpy as np

import jaxpur as jp

BELL_NAMES = ("phi_plus", "psi_minus", "psi_plus", "phi_minus")
ATTEMPT = 1e-4


def table(name):
    return [json.loads(line) for line in (Path(__file__).parents[1] / "data" / name).read_text().splitlines()]


def segments_of(case):
    return [
        jp.segment(jp.bell_diagonal(**each["link"]), jp.timing(**each["timing"])) for each in case["segments"]
    ]


def built(case):
    segments, noise = segments_of(case), {name: case[name] for name in ("gate_error", "readout_error")}

    def chain_of(recipe):
        if isinstance(recipe, int):
            return segments[recipe]
        kind, first, second, cutoff = recipe
        cutoff, left = np.inf if cutoff is None else cutoff, chain_of(first)
        right = left if second == first else chain_of(second)
        if kind == "swap":
            return left.swap(right, cutoff, case["swap_success"], **noise)
        return left.purify(right, cutoff, **noise)

    return chain_of(case["recipe"])


def weights(link):
    return np.stack([getattr(link, name) for name in BELL_NAMES], axis=-1)


def random_case(seed, least_success, most_attempts):
    """A chain whose mean time is roughly below `most_attempts`, with successes down to `least_success`."""
    rng = np.random.default_rng(seed)
    while True:
        case, attempts = _any_case(rng, least_success)
        if attempts < most_attempts:
            return case


def _any_case(rng, least_success):
    count, alike = int(rng.choice([1, 2, 3, 4, 5, 8])), rng.random() < 0.35
    success = rng.choice([1.0, 0.9, least_success, *least_success ** rng.random(5)])
    lifetime = 10 ** rng.uniform(*((-0.5, 1) if rng.random() < 0.2 else (1, 4))) / success
    delay, variety = rng.choice([0, 0, 1, 10 ** rng.uniform(-2, 1.5) / success]), rng.choice([0, 0.3, 1.5])

    def segment():
        error, t2 = 10 ** rng.uniform(-3, -0.6), lifetime * 10 ** rng.uniform(-0.5, 0.5) * ATTEMPT
        link = rng.permutation([1 - error, *error * rng.dirichlet([0.5] * 3)])
        timing = {
            "attempt_time": ATTEMPT,
            "attempt_success": float(
                np.clip(success * 10 ** rng.uniform(-variety, variety), least_success, 1)
            ),
            "t1": rng.choice([t2 / 2, 3 * t2, np.inf]),
            "t2": t2,
            "delay": (delay * rng.uniform(0.3, 1.5) + 0.6 * (delay > 0)) * ATTEMPT,
        }
        return {"link": dict(zip(BELL_NAMES, link, strict=True)), "timing": timing}

    segments, swap_success = [segment() for _ in range(1 if alike else count)], rng.choice([1, 0.9, 0.5, 0.1])
    shortest, known = rng.choice([-4, -1, -1, 0]), {}

    def step(kind, first, second):
        faster, slower = sorted([first[1], second[1]])
        cutoff = np.inf if rng.random() < 0.3 else slower * 10 ** rng.uniform(shortest, 0.7)
        met = -np.expm1(-(cutoff + 0.5) / slower)
        attempts = (faster / 2 / met + slower + delay * count) / (swap_success if kind == "swap" else 0.8)
        return [kind, first[0], second[0], None if np.isinf(cutoff) else cutoff * ATTEMPT], attempts

    def tree(start, end):
        if (name := end - start if alike else (start, end)) not in known:
            if end - start == 1:
                place = 0 if alike else start
                made = place, 1 / segments[place]["timing"]["attempt_success"]
            else:
                middle = (start + end) // 2 if alike else int(rng.integers(start + 1, end))
                made = step("swap", tree(start, middle), tree(middle, end))
            base = made
            while rng.random() < (0.6 if count == 1 else 0.2):
                made = step("purify", *[(made, made), (made, base), (base, made)][rng.integers(3)])
            known[name] = made
        return known[name]

    recipe, attempts = tree(0, count)
    noise = {"gate_error": rng.choice([0, 0.01]), "readout_error": rng.choice([0, 0.02])}
    return {"segments": segments, "swap_success": swap_success, **noise, "recipe": recipe}, attempts

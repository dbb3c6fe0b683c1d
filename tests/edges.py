"""Random links and noise that favour the ends of their ranges, and a runner for seeded checks."""

import sys
import traceback

import numpy as np

import jaxpur as jp

NAMES = ("phi_plus", "psi_minus", "psi_plus", "phi_minus")


def random_link(random):
    """Perfect, nearly perfect, near fidelity 1/2, very noisy or ordinary; often with empty weights."""
    near_half = 0.5 + random.choice([-1, 0, 1]) * 10 ** random.uniform(-13, -2)
    errors = [0, 10 ** random.uniform(-15, -3), near_half, 0.75, random.uniform(0.01, 0.4)]
    error = random.choice(errors, p=[0.1, 0.25, 0.15, 0.05, 0.45])
    shares = [np.ones(3) / 3, np.eye(3)[0], np.array([0.5, 0.5, 0]), *random.dirichlet([0.5] * 3, 2)]
    weights = random.permutation([1 - error, *error * shares[random.integers(len(shares))]])
    return jp.bell_diagonal(**dict(zip(NAMES, weights, strict=True)))


def random_noise(random, least_exponent):
    """A gate and a readout error."""
    return tuple(
        random.choice([0, 10 ** random.uniform(least_exponent, -1), 0.5, 1], p=[0.45, 0.45, 0.05, 0.05])
        for _ in range(2)
    )


def run(*checks):
    """Run each check on as many seeds as the command line asks for, from an optional first seed."""
    count, first = (*map(int, sys.argv[1:]), 0)[:2]
    failures = 0
    for seed in range(first, first + count):
        for check in checks:
            try:
                check(seed)
            except Exception:
                failures += 1
                print(f"{check.__name__}({seed}):", traceback.format_exc(limit=-3), flush=True)
    print(f"{count} seeds, {failures} failures")
    sys.exit(failures > 0)

"""Hold random chains to their whole laws in time, and count those that are refused.

python -m tests.chains.stress COUNT [FIRST_SEED]
"""

import sys

import numpy as np

from tests.chains.cases import ATTEMPT, built, random_case, weights
from tests.chains.oracles import exact

PROMISED = np.array([1e-4, 1e-5, 1e-3])


def errors(case, longest=np.inf):
    """Of the duration, relatively; of the worst Bell weight; and of the worst of some `ready_by`."""
    chain = built(case)
    if (found := chain.duration / ATTEMPT) > longest:
        return None
    attempts, output, ready = exact(case, found)
    times = np.unique(np.round(attempts * np.array([0, 0.03, 0.2, 0.5, 0.8, 1, 1.5, 4]))).astype(int)
    late = chain.ready_by(times * ATTEMPT) - ready[times]
    return np.array([abs(found / attempts - 1), abs(weights(chain.output) - output).max(), abs(late).max()])


def main(count, first=0):
    found, refused = [], 0
    for seed in range(first, first + count):
        try:
            if (each := errors(random_case(seed, 1e-3, 5e3), longest=2e4)) is not None:
                found.append(each)
                assert (each <= PROMISED).all(), (seed, each)
        except ArithmeticError as error:
            refused += 1
            print(f"seed {seed}: {error}")
    print(f"{len(found)} checked, {refused} refused. Errors of the duration, a weight and ready_by:")
    print("median", np.median(found, axis=0), "worst", np.max(found, axis=0))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

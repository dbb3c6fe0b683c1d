"""States with product noise, and the EPL step on density matrices, following a printed name."""

import re

import numpy as np
import scipy.stats

from tests.menus import circuits


def single_click(alpha, d=0.0):
    plus, minus = (np.outer(circuits.BELL[name], circuits.BELL[name]) for name in ("psi_plus", "psi_minus"))
    return (1 - alpha) * ((1 - d) * plus + d * minus) + alpha * np.diag([1.0, 0, 0, 0])


def damped(gamma):
    rho = np.outer(circuits.BELL["phi_plus"], circuits.BELL["phi_plus"])
    kraus = np.diag([1, (1 - gamma) ** 0.5]), np.array([[0, gamma**0.5], [0, 0]])
    return sum(circuits.apply(rho, operator, 1) for operator in kraus)


def in_random_frame(rho, random):
    both = np.kron(*scipy.stats.unitary_group.rvs(2, size=2, random_state=random))
    return both @ rho @ both.conj().T


def epl_step(rho, gate_error, readout_error):
    """The kept pair where 11 is reported, and the probability of that."""
    blocks = circuits.cnots(np.kron(rho, rho), 0, 1, gate_error).reshape(4, 4, 4, 4)
    reads_one = np.kron(*[[readout_error, 1 - readout_error]] * 2)
    return circuits.normalise(np.einsum("imjm,m->ij", blocks, reads_one))


def gate(text):
    if text in circuits.GATES:
        return circuits.GATES[text]
    theta, phi, lam = map(float, text[2:-1].split(","))
    cos, sin = np.cos(theta / 2), np.sin(theta / 2)
    return np.diag([1, np.exp(1j * phi)]) @ [[cos, -sin], [sin, cos]] @ np.diag([1, np.exp(1j * lam)])


def follow(name, rho, rotations, *noise):
    """The state and the mean cost that a name gives on pairs `rho`, for a link with these `rotations`."""
    lines, cost = name.strip("[]").split("; "), 1.0
    if lines[0] == "skip the link's rotations":
        del lines[0]
    elif rotations is not None:
        rho = circuits.apply(rho, np.kron(*rotations), 0, 1)
    for line in lines:
        if gates := re.findall(r"(Alice|Bob) applies (U\(.*?\)|[XYZ])", line):
            for party, text in gates:
                rho = circuits.apply(rho, gate(text), int(party == "Bob"))
        elif line == "EPL step, kept on outcome 11":
            rho, success = epl_step(rho, *noise)
            cost = 2 * cost / success
        elif line != "raw pairs":
            for _ in range(1 + circuits.NUMBERS.index(re.fullmatch(r"(\w+) DEJMPS rounds?", line)[1])):
                rho, success = circuits.dejmps(rho, rho, *noise)
                cost = 2 * cost / success
    return rho, cost

"""Plan entanglement purification: the best mix of protocols and its finite-size yield."""

import importlib
from typing import Any

from jaxpur._version import __version__ as __version__

_HOMES = {
    "_links.link": ["Link", "bell_diagonal"],
    "_links.channels": ["werner", "depolarizing", "dephasing", "pauli", "amplitude_damping", "link"],
    "_links.density": ["from_density_matrix"],
    "_links.reading": ["read_link"],
    "_menus.menu": ["Menu", "join"],
    "_menus.steps": ["dejmps_step"],
    "_menus.ladders": ["dejmps", "bbpssw", "pumping", "double_selection"],
    "_menus.custom": ["custom"],
    "_menus.hashing": ["hashing"],
    "_menus.search": ["search"],
    "_plans.plan": ["Plan", "mix"],
    "_plans.asymptotic": ["max_rate", "max_fidelity", "uninterpolated"],
    "_plans.cutoff": ["rounds_needed"],
    "_plans.entropy_bound": ["rate_bound"],
    "_pool.failure": ["failure_probability"],
    "_pool.bounds": ["output_bounds"],
    "_pool.exact": ["infidelity", "max_outputs", "min_pool"],
    "_pool.joint": ["joint_success"],
    "_distributions.consumption": ["consumption"],
    "_distributions.production": ["production"],
    "_distributions.normal": ["normal_consumption"],
    "_distributions.sampling": ["simulate"],
    "_optimize.optimize": ["optimize"],
    "_sweep.sweep": ["sweep"],
    "_sweep.storage": ["load"],
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxpur.plot")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxpur.{home}"), name)
    raise AttributeError(f"module 'jaxpur' has no attribute {name!r}")

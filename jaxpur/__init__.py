"""Plan entanglement purification: the best mix of protocols, and its exact yield from a finite pool.

The flow is link -> menu -> plan -> answers for a pool:

>>> plan = jp.max_rate(jp.dejmps(jp.werner(0.8)), fidelity=0.9)
>>> print(jp.max_outputs(plan, pool=1e6))
191566
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxpur._chains.chain import Chain, segment
from jaxpur._chains.search.search_chain import search_chain
from jaxpur._decay.timing import timing
from jaxpur._distributions.consumption import consumption
from jaxpur._distributions.normal import normal_consumption
from jaxpur._distributions.production import production
from jaxpur._distributions.sampling import simulate
from jaxpur._export.circuits import circuit
from jaxpur._links.channels import amplitude_damping, dephasing, depolarizing, link, pauli, werner
from jaxpur._links.density import from_density_matrix
from jaxpur._links.keys import key_fraction
from jaxpur._links.link import Link, bell_diagonal
from jaxpur._links.reading import read_link
from jaxpur._menus.families.coded import code
from jaxpur._menus.families.custom import custom
from jaxpur._menus.families.epl import epl
from jaxpur._menus.families.hashing import hashing
from jaxpur._menus.families.ladders import bbpssw, dejmps, double_selection, pumping
from jaxpur._menus.menu import Menu, join
from jaxpur._menus.steps import dejmps_step
from jaxpur._menus.swapping import swap
from jaxpur._optimize.optimize import optimize
from jaxpur._optimize.optimum import Optimum
from jaxpur._plans.asymptotic import max_fidelity, max_rate, max_throughput, uninterpolated
from jaxpur._plans.cutoff import rounds_needed
from jaxpur._plans.entropy_bound import rate_bound
from jaxpur._plans.plan import Plan, mix
from jaxpur._pool.bounds import output_bounds
from jaxpur._pool.exact import infidelity, max_outputs, min_pool
from jaxpur._pool.failure import failure_probability
from jaxpur._pool.joint import joint_success
from jaxpur._schedules.result import Schedule
from jaxpur._schedules.schedule import schedule
from jaxpur._search.search import search
from jaxpur._search.search_codes import search_codes
from jaxpur._sweep.storage import load
from jaxpur._sweep.sweep import sweep
from jaxpur._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxpur import plot

__all__ = [
    "Chain",
    "Link",
    "Menu",
    "Optimum",
    "Plan",
    "Schedule",
    "amplitude_damping",
    "bbpssw",
    "bell_diagonal",
    "circuit",
    "code",
    "consumption",
    "custom",
    "dejmps",
    "dejmps_step",
    "dephasing",
    "depolarizing",
    "double_selection",
    "epl",
    "failure_probability",
    "from_density_matrix",
    "hashing",
    "infidelity",
    "join",
    "joint_success",
    "key_fraction",
    "link",
    "load",
    "max_fidelity",
    "max_outputs",
    "max_rate",
    "max_throughput",
    "min_pool",
    "mix",
    "normal_consumption",
    "optimize",
    "output_bounds",
    "pauli",
    "plot",
    "production",
    "pumping",
    "rate_bound",
    "read_link",
    "rounds_needed",
    "schedule",
    "search",
    "search_chain",
    "search_codes",
    "segment",
    "simulate",
    "swap",
    "sweep",
    "timing",
    "uninterpolated",
    "werner",
]


def __getattr__(name: str) -> ModuleType:
    # matplotlib loads only when it is first needed.
    if name == "plot":
        return importlib.import_module("jaxpur.plot")
    raise AttributeError(f"module 'jaxpur' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

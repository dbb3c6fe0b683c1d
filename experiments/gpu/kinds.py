"""The kinds of kernel, each as calls that a user would make on a wide batch."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxpur as jp
from experiments.benchmarks.workloads import TARGET, best_plan, links
from experiments.gpu.card import Chunk, Compiled, as_on_card, chunks_of, compile_for_card
from jaxpur._runtime.backends.choice import fixing
from jaxpur._runtime.batching import broadcast_to

WIDE, NARROW = 2**17, 2**11
POOL = 1e6
_LINK = 0.8


def _copies(count: int, make: Callable[[], Any]) -> Any:
    """A batch of one link, menu, plan or chain."""
    with fixing("numpy"):
        return broadcast_to(make(), (count,))


def _clock() -> Any:
    return jp.timing(1e-4, 0.01, t1=1.0, t2=1.0, delay=1e-4)


def _link(count: int) -> jp.Link:
    return _copies(count, lambda: jp.werner(_LINK))


def _matrices(count: int) -> np.ndarray:
    return np.tile(jp.amplitude_damping(0.2).density_matrix, (count, 1, 1))


def _menu(count: int) -> jp.Menu:
    return _copies(count, lambda: jp.dejmps(jp.werner(_LINK)))


def _plan(count: int) -> jp.Plan:
    return _copies(count, lambda: best_plan(_LINK))


def _timed_plan(count: int) -> jp.Plan:
    return _copies(count, lambda: jp.max_rate(jp.dejmps(jp.werner(_LINK), 4, timing=_clock()), TARGET))


def _chain(count: int) -> jp.Chain:
    def four_segments() -> jp.Chain:
        two = (one := jp.segment(jp.werner(0.98), jp.timing(1e-4, 0.05, 1.0, 1.0))).swap(one).purify()
        return two.swap(two, success=0.5)

    return _copies(count, four_segments)


def _log_infidelity(fidelity: Any) -> Any:
    return jax.numpy.log(jp.infidelity(best_plan(fidelity), 250, 1000)).sum()


def _plain_gradient(fidelities: np.ndarray) -> None:
    with jax.enable_x64(True):
        jax.grad(_log_infidelity)(fidelities)


def _calls(*calls: tuple[Any, ...]) -> Callable[[], Iterator[Compiled]]:
    """Each is a function, what makes its first argument, and the size of that batch."""

    def compile_each() -> Iterator[Compiled]:
        for function, make, count in calls:
            with warnings.catch_warnings(action="ignore"):  # They would be about made-up results.
                chunks = chunks_of(functools.partial(function, make(count)))
            yield from (chunk.compile() for chunk in chunks)

    return compile_each


def _users_jit() -> Iterator[Compiled]:
    with as_on_card():
        yield compile_for_card(jax.grad(_log_infidelity), (links(NARROW),), "jit of grad", NARROW, None)


def bounds_of_many_links() -> Chunk:
    """The kernel of the kind "bounds", with links that differ as a sweep's do."""
    (chunk,) = chunks_of(functools.partial(jp.output_bounds, best_plan(links(WIDE)), POOL))
    return chunk


KINDS: dict[str, Callable[[], Iterator[Compiled]]] = {
    "plans": _calls((lambda link: jp.max_rate(jp.dejmps(link), TARGET), _link, WIDE)),
    "measured": _calls((lambda rho: jp.epl(jp.from_density_matrix(rho)), _matrices, NARROW)),
    "bounds": _calls((lambda plan: jp.output_bounds(plan, POOL), _plan, WIDE)),
    "exact": _calls((lambda plan: jp.max_outputs(plan, POOL), _plan, WIDE)),
    "small-pools": _calls(
        (lambda plan: jp.output_bounds(plan, 200), _plan, WIDE),
        (lambda plan: jp.max_outputs(plan, 200), _plan, WIDE),
    ),
    "other-answers": _calls(
        (lambda plan: jp.min_pool(plan, 1000), _plan, NARROW),
        (lambda plan: jp.failure_probability(plan, 250, 1000), _plan, NARROW),
        (lambda plan: jp.joint_success(plan, 250, 1000), _plan, NARROW),
    ),
    "optimize": _calls((lambda menu: jp.optimize(menu, TARGET, 1e4), _menu, NARROW)),
    "schedule": _calls((lambda menu: jp.schedule(menu, TARGET, 1e4), _menu, NARROW)),
    "search": _calls((lambda link: jp.search(link, 0.99), _link, NARROW)),
    "timed-search": _calls((lambda link: jp.search(link, TARGET, timing=_clock()), _link, NARROW)),
    "code-search": _calls((lambda link: jp.search_codes(link, 0.99), _link, NARROW)),
    "codes": _calls((lambda menu: jp.code(menu, ["XXXX", "ZZZZ"], gate_error=1e-3), _menu, NARROW)),
    "timed-menus": _calls((lambda link: jp.dejmps(link, timing=_clock()), _link, WIDE)),
    "deadlines": _calls((lambda plan: jp.max_outputs(plan, deadline=1e3), _timed_plan, NARROW)),
    "distributions": _calls(
        (lambda plan: jp.consumption(plan, 1000, 2**13), _plan, NARROW),
        (lambda plan: jp.production(plan, 2**13), _plan, NARROW),
    ),
    "samples": _calls(
        (lambda plan: jp.simulate(plan, 1e4, shots=256), _plan, NARROW),
        (lambda plan: jp.simulate(plan, deadline=1.0, shots=256), _timed_plan, NARROW),
    ),
    "chains": _calls(
        (lambda chain: chain.duration, _chain, NARROW), (lambda chain: chain.ready_by(0.01), _chain, NARROW)
    ),
    "gradients": _calls((_plain_gradient, links, NARROW)),
    "jit": _users_jit,
}

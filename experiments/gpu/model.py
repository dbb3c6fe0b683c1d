"""A model of the time that both bounds would take on the card. It is no measurement.

The work of each loop's turn is read from the scheduled program, and the turns are counted by running the
same kernel on the CPU. Arithmetic is taken to hide behind the memory traffic, and nothing else to overlap.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from experiments.gpu.card import BANDWIDTH, Chunk
from experiments.gpu.program import Place, Program
from jaxpur._runtime.backends import lax
from jaxpur._runtime.kernels.executables import lower
from jaxpur._runtime.kernels.xla_options import compile_with, cpu_options

# Assumed, at best and at worst: the seconds of a launch and of a wait, and the share of the peak bandwidth.
_LAUNCH, _WAIT, _SHARE = np.array([2e-6, 5e-6]), np.array([10e-6, 25e-6]), np.array([0.8, 0.4])


def counted_turns(chunk: Chunk) -> Counter[Place]:
    """How often the body of each loop runs, and how often the flag of each branch is true."""
    turns: Counter[Place] = Counter()
    around: list[Place] = [()]

    def counting(control: Callable[..., Any], position: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            caller = sys._getframe(1)
            place = (*around[-1], (caller.f_code.co_filename, caller.f_lineno))

            def body(*state: Any) -> Any:
                jax.debug.callback(lambda: turns.update([place]))
                around.append(place)
                result = arguments[position](*state)
                around.pop()
                return result

            turns[place] += 0
            return control(*arguments[:position], body, *arguments[position + 1 :])

        return call

    bodies = {"while_loop": 1, "fori_loop": 2, "cond": 1}
    # What JAX has traced already would count nothing.
    jax.clear_caches()
    with (
        mock.patch.multiple(lax, **{name: counting(getattr(lax, name), at) for name, at in bodies.items()}),
        jax.enable_x64(True),
    ):
        counted = compile_with(lower(chunk.kernel, chunk.arguments), cpu_options(thorough=False))
        jax.block_until_ready(counted(*chunk.arguments))
    jax.effects_barrier()
    return turns


def work_by_place(program: Program, turns: Counter[Place]) -> dict[Place, Counter[str]]:
    """The "launches", "waits" and "bytes" of each loop and branch, without those of the ones inside it."""
    work: dict[Place, Counter[str]] = defaultdict(Counter)

    def add(computation: str, times: int, place: Place) -> None:
        for each in program.computations[computation].values() if times else ():
            if each.is_launch:
                work[place].update(launches=times, bytes=times * program.traffic(computation, each))
            elif each.opcode == "call":
                add(each.called("to_apply")[0], times, place)
            elif each.opcode in ("while", "conditional"):
                inner = (*place, program.source(each))
                if not (each.known_turns or inner in turns):
                    raise LookupError(f"the CPU's kernel lacks the {each.opcode} at {inner[-1]}")
                if each.opcode == "conditional":
                    waits, runs = times, zip(each.branches, (times - turns[inner], turns[inner]), strict=True)
                elif each.known_turns:
                    waits, runs = 0, zip(each.called("body"), [times * each.known_turns], strict=True)
                else:
                    waits = times + turns[inner]
                    runs = zip(each.called("condition", "body"), (waits, turns[inner]), strict=True)
                work[inner]["waits"] += waits
                for name, count in runs:
                    add(name, count, inner)

    add(program.entry, 1, ())
    return work


def report(chunk: Chunk, program: Program) -> Iterator[str]:
    turns = counted_turns(chunk)
    work = work_by_place(program, turns)
    yield "| Loop or branch | Turns | Launches | Waits | GB |\n|---|---|---|---|---|"
    for place, own in work.items():
        name = ". " * (len(place) - 1) + f"{Path(place[-1][0]).name}:{place[-1][1]}" if place else "Outside"
        counts = f"{turns.get(place, '')} | {own['launches']:,} | {own['waits']:,}"
        yield f"| {name} | {counts} | {own['bytes'] / 1e9:.1f} |"
    total = sum(work.values(), Counter())
    yield f"| All | | {total['launches']:,} | {total['waits']:,} | {total['bytes'] / 1e9:.1f} |\n"
    seconds = {
        "launches": total["launches"] * _LAUNCH,
        "waits": total["waits"] * _WAIT,
        "memory traffic": total["bytes"] / (_SHARE * BANDWIDTH),
    }
    for name, (least, most) in seconds.items():
        yield f"Model: {1e3 * least:.0f} to {1e3 * most:.0f} ms for {name}"
    most, least = chunk.width / sum(seconds.values()) / 1e6
    yield f"Model: {least:.1f} to {most:.1f} million links a second"

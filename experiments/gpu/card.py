"""Compile the kernels of ordinary calls for an A100, on a machine that has no GPU and no driver."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxpur._runtime import batching, layout
from jaxpur._runtime.arrays import take_rows
from jaxpur._runtime.backends.switch import on_numpy
from jaxpur._runtime.kernels import executables
from jaxpur._runtime.kernels.kernel import ALWAYS_COMPILED, Kernel
from jaxpur._solver import device_loop

# The figures of an A100-SXM4-80GB, from XLA's own description of it.
MEMORY, BANDWIDTH = 85_100_068_864, 2_039_040_000_000
_LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": BANDWIDTH,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_TARGET = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 7 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  {" ".join(f"{name}: {value}" for name, value in _LIMITS.items())}
}}
"""
_JAX_SHARE = 0.75


class Compiled(NamedTuple):
    name: str
    width: int  # The batch elements of one call.
    cpu_seconds: float
    memory: int  # The bytes of its arguments, results and temporaries.
    estimate: float | None  # The bytes that jaxpur allows for.
    text: str  # The scheduled program.


class Chunk(NamedTuple):
    """The first chunk of a batch, as the layout would launch it."""

    kernel: Kernel
    arguments: tuple[Any, ...]
    width: int
    estimate: float | None

    @property
    def name(self) -> str:
        return _name(self.kernel)

    def compile(self) -> Compiled:
        function = executables.named(self.kernel)
        return compile_for_card(function, self.arguments, self.name, self.width, self.estimate)


def _name(kernel: Kernel) -> str:
    """Its function, and whatever that is applied to."""
    options, words = dict(kernel.options), [kernel.function.__name__.strip("_")]
    words += [type(options[key]).__name__ for key in ("task", "method") if key in options]
    words += [options["search"].__name__.strip("_")] if "search" in options else []
    return " ".join(words + ([_name(options["of"])] if "of" in options else []))


@functools.cache
def card() -> Any:
    try:
        return topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1").devices[
            0
        ]
    except RuntimeError as error:
        raise SystemExit(
            f'no CUDA compiler ({error}); install it with pip install ".[gpu-compiler]"'
        ) from error


def compile_for_card(
    function: Callable[..., Any], arguments: tuple[Any, ...], name: str, width: int, estimate: float | None
) -> Compiled:
    place = jax.NamedSharding(jax.sharding.Mesh([card()], "card"), jax.P())
    with jax.enable_x64(True):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments)
        start = _cpu_seconds()
        made = jax.jit(function).lower(*shapes).compile()
    seconds, sizes = _cpu_seconds() - start, made.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return Compiled(name, width, seconds, memory, estimate, made.as_text())


def _cpu_seconds() -> float:
    """With those of child processes, since the assembler is one."""
    return sum(os.times()[:4])


@contextlib.contextmanager
def as_on_card() -> Iterator[None]:
    """Batches are cut as they would be on the card."""
    with (
        mock.patch.dict(os.environ, JAXPUR_LAYOUT="accelerator", JAXPUR_BACKEND="jax"),
        mock.patch.object(layout, "device_bytes", lambda: _JAX_SHARE * MEMORY),
        mock.patch.object(device_loop, "_MOST_LANES_ON_CPU", device_loop._MOST_LANES),
    ):
        yield


def chunks_of(work: Callable[[], object]) -> list[Chunk]:
    """One for each distinct kernel that `work` would launch. None of them is compiled or run."""
    chunks: dict[Any, Chunk] = {}
    # The layout is asked about the bytes of an element, and perhaps before that about a lane's or a tile's.
    of_element, of_lane = (mock.Mock(wraps=layout.widest_chunk) for _ in range(2))

    def run(kernel: Kernel, flat: tuple[Any, ...], size: int, width: int) -> Any:
        flat = jax.tree.map(np.asarray, flat)
        arguments = np.int64(min(size, width)), *take_rows(flat, np.arange(width) % size)
        estimate = width * of_element.call_args[0][0] if of_element.called else None
        if lanes := _lanes(kernel, width):
            estimate += lanes * of_lane.call_args[0][0]
        of_element.reset_mock()
        key = kernel, executables.signature(arguments)
        chunks.setdefault(key, Chunk(kernel, arguments, width, estimate))
        return take_rows(_first_result(kernel, flat), np.zeros(size, int))

    with (
        as_on_card(),
        mock.patch.multiple(batching, widest_chunk=of_element, run_wide_chunks=run),
        mock.patch.object(layout, "widest_chunk", of_lane),
    ):
        work()
    return list(chunks.values())


def _lanes(kernel: Kernel, width: int) -> int:
    """The elements that it works on at once, if it takes its chunk a part at a time."""
    options = dict(kernel.options)
    if "most_lanes" in options:
        return device_loop.lane_count(width * options["task"].variants, options["most_lanes"])
    return min(options.get("tile", 0), width)


def _first_result(kernel: Kernel, flat: tuple[Any, ...]) -> Any:
    """Callers choose their next kernel by the results, so these are true wherever NumPy can give them."""
    arguments = np.int64(1), *take_rows(flat, slice(1))
    if kernel.compile_seconds == ALWAYS_COMPILED or "of" in dict(kernel.options):
        shapes = jax.eval_shape(kernel.source, *arguments)
        return jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    with on_numpy(lambda _: None):
        return jax.tree.map(np.asarray, kernel.source(*arguments))

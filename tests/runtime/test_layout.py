"""The accelerator layout, run on the CPU: what chooses it, how it cuts a batch, and where the data stay."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpur as jp
from experiments.benchmarks.layouts import launches_and_operations
from jaxpur._core import boundary
from jaxpur._runtime import batching, layout, memory
from tests.runtime.test_batches import FIDELITIES, INDICES, plan_for

NO_FFT_PLAN = "INTERNAL: RET_CHECK failure: Failed to create cuFFT batched plan with scratch allocator"


@pytest.fixture
def accelerator(monkeypatch, on_jax):
    monkeypatch.setenv("JAXPUR_LAYOUT", "accelerator")


def chunks_of(values, chunks=(1, 4), **options):
    """The count and the width of each chunk that a batch is cut into."""
    seen = []

    def double(count, part):
        seen.append((int(count), len(part)))
        return {"twice": 2 * jax.numpy.asarray(part)}

    results = batching.run_flat(double, (values,), chunks, **options)
    assert isinstance(results["twice"], jax.Array)
    np.testing.assert_array_equal(results["twice"], 2 * values)
    return seen


@pytest.mark.parametrize(
    ("variable", "platform", "expected"),
    [("", "cpu", False), ("", "gpu", True), ("cpu", "gpu", False), ("accelerator", "cpu", True)],
)
def test_the_device_chooses_unless_the_variable_does(variable, platform, expected, monkeypatch):
    monkeypatch.setenv("JAXPUR_LAYOUT", variable)
    monkeypatch.setattr(jax, "local_devices", lambda backend: [SimpleNamespace(platform=backend or platform)])
    assert layout.is_accelerator() is expected
    with jax.default_device("cpu"):
        assert layout.is_accelerator() is (variable == "accelerator")


def test_a_bad_layout_is_refused(monkeypatch):
    monkeypatch.setenv("JAXPUR_LAYOUT", "gpu")
    with pytest.raises(ValueError, match="JAXPUR_LAYOUT must be cpu, accelerator or empty; got 'gpu'"):
        plan_for(0.8)


class Device:
    """Stands in for one of JAX's, where only its memory is asked about."""

    def __init__(self, platform, statistics=None, **attributes):
        vars(self).update(attributes, platform=platform, memory_stats=lambda: statistics)


def use(device, monkeypatch):
    monkeypatch.setattr(layout, "default_device", lambda: device)


@pytest.mark.parametrize(
    ("device", "expected"),
    [
        (Device("gpu", {"bytes_limit": 12}, device_memory_bytes_limit=16e9), 12),
        (Device("gpu", device_memory_bytes_limit=16e9), 12e9),
        (Device("gpu", {"bytes_in_use": 5}, device_memory_bytes_limit=16e9), 12e9),
        (Device("cpu"), 7e11),
    ],
)
def test_memory_is_the_devices_own_and_holds_still(device, expected, monkeypatch):
    monkeypatch.setattr(layout, "available_memory", iter([7e11, 6e11]).__next__)
    use(device, monkeypatch)
    assert layout.device_bytes() == layout.device_bytes() == expected


def test_a_card_of_unknown_size_gets_small_chunks_and_no_refusal(monkeypatch):
    monkeypatch.setattr(layout, "available_memory", lambda: 1e12)
    use(Device("gpu"), monkeypatch)
    assert (layout.widest_chunk(1e6), layout.widest_chunk(2e10)) == (512, 1)
    layout.check_fits_device("a result", (10**6,), 2e4)


def test_a_result_must_fit_beside_what_the_device_holds(accelerator, x64, monkeypatch):
    values, statistics = np.arange(1000.0), {"bytes_limit": 10**6, "bytes_in_use": 10**6 - 8000}
    use(Device("gpu", statistics), monkeypatch)
    assert len(chunks_of(values, bytes_each=1)) == 2
    statistics["bytes_in_use"] += 1000
    with pytest.raises(MemoryError, match=r"shape \(1000,\) needs about 8e-06 GB.*7e-06 GB is free"):
        chunks_of(values, bytes_each=1)


def test_a_batch_that_is_spread_on_the_device_must_fit_there(accelerator, x64, monkeypatch):
    use(Device("gpu", {"bytes_limit": 10**5}), monkeypatch)
    rows, columns = np.zeros((100, 1)), np.zeros(100)
    assert batching.flatten({"rows": rows, "columns": columns})[0] == (100, 100)
    with pytest.raises(MemoryError, match=r"a batch of shape \(100, 100\).*the device's memory"):
        batching.flatten({"rows": jax.device_put(rows), "columns": columns})


@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_chunks_are_as_wide_as_memory_allows(convert, accelerator, x64, monkeypatch):
    values = convert(np.arange(200.0).reshape(100, 2))
    monkeypatch.setattr(layout, "device_bytes", lambda: 2.0**20)
    assert chunks_of(values, bytes_each=1) == [(100, 128)]
    assert chunks_of(values[:40], bytes_each=1) == [(32, 32), (8, 32)]
    assert chunks_of(values[:1], bytes_each=1) == [(1, 1)]
    assert chunks_of(values, bytes_each=2**13) == [(32, 32)] * 3 + [(4, 32)]
    assert chunks_of(values[:2], bytes_each=2**20) == [(1, 1)] * 2
    # Work of unknown size keeps to the sizes that its caller gave.
    assert chunks_of(values[:6]) == [(4, 4), (2, 4)]
    with pytest.raises(MemoryError, match=r"one batch element needs about 2 GB.*device has 0.00105 GB"):
        chunks_of(values, bytes_each=2e9)


@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_a_wide_batch_takes_few_launches(convert, accelerator, x64, monkeypatch):
    monkeypatch.setattr(layout, "device_bytes", lambda: 4e9)
    fidelities = convert(np.linspace(0.7, 0.85, 2**17))
    plan_for(fidelities)
    assert launches_and_operations(lambda: plan_for(fidelities))[0] <= 3


def test_a_traced_batch_is_cut_evenly_to_fit(accelerator, x64, monkeypatch):
    widths, values = [], np.arange(17.0)

    def square(_, part):
        widths.append(len(part))
        return part**2

    monkeypatch.setattr(layout, "device_bytes", lambda: 32.0)
    gradient = jax.jit(jax.grad(lambda x: batching.run_flat(square, (x,), (1,), bytes_each=1).sum()))
    np.testing.assert_array_equal(gradient(values), 2 * values)
    assert widths == [6]


def test_arrays_stay_on_the_device(accelerator, x64, monkeypatch):
    given = jax.device_put(FIDELITIES)

    def refusing(convert):
        def guarded(value, *arguments, **options):
            assert not (isinstance(value, jax.Array) and value.size > 1), "an array was copied to the host"
            return convert(value, *arguments, **options)

        return guarded

    with monkeypatch.context() as patch:
        for name in ("asarray", "array", "broadcast_to"):
            patch.setattr(np, name, refusing(getattr(np, name)))
        menu = jp.dejmps(jp.werner(given)[..., None], rounds=0, gate_error=jax.numpy.zeros(2))
        plan = jp.mix(menu, jax.numpy.ones(1))[1, :, None, :, 0]
        assert plan.feasible.all()
    np.testing.assert_allclose(plan.fidelity, FIDELITIES[1, :, None], rtol=1e-15)


def test_indexing_on_the_device_is_numpys(accelerator, x64):
    link = jp.werner(FIDELITIES)
    for index in INDICES:
        np.testing.assert_array_equal(link[index].fidelity, FIDELITIES[index], strict=True)


def test_values_on_the_device_are_checked(accelerator, x64):
    bad = jax.device_put(np.array([0.8, 85.0]))
    for call in (lambda: jp.werner(bad), lambda: jax.jit(lambda f: jp.dejmps(jp.werner(f), 1, bad))(0.8)):
        with pytest.raises(ValueError, match="got 85 at index 1"):
            call()
    with pytest.raises(ValueError, match=r"must sum to 1, got 0\.8 at index 0"):
        jp.bell_diagonal(phi_plus=bad[:1])


def test_without_x64_results_are_numpy_arrays_of_the_users_own(accelerator):
    cost = jp.dejmps(jp.werner(0.8)).cost
    assert isinstance(cost, np.ndarray) and cost.dtype == np.float64 and cost.flags.writeable


def test_running_out_of_memory_is_a_clear_error(accelerator, x64):
    # No machine has these 256 TiB, so the allocation fails at once.
    too_much = boundary.public(jax.jit(lambda x: jax.numpy.sort(x * jax.numpy.arange(2**45))[3]))
    with pytest.raises(MemoryError, match=r"device ran out of memory.*Ask for less at a time"):
        too_much(2.0)


@pytest.mark.parametrize(
    ("status", "error"),
    [
        ("RESOURCE_EXHAUSTED: no 3 GB", MemoryError),
        (NO_FFT_PLAN, MemoryError),
        ("INTERNAL: other", jax.errors.JaxRuntimeError),
    ],
)
def test_an_error_that_surfaces_late_is_explained_too(status, error, accelerator, x64, monkeypatch):
    def fail(_):
        raise jax.errors.JaxRuntimeError(status)

    menu = jp.dejmps(jp.werner(0.8))
    monkeypatch.setattr(jax, "block_until_ready", fail)
    with pytest.raises(error, match=status):
        jp.max_rate(menu, 0.9)


@pytest.mark.parametrize(("text", "error"), [(NO_FFT_PLAN, MemoryError), ("out of memory.txt", ValueError)])
def test_only_a_value_error_from_xla_is_taken_for_a_lack_of_memory(text, error):
    with pytest.raises(error, match=text), memory.explain_out_of_memory("consumption"):
        raise ValueError(text)

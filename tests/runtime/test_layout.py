"""The accelerator layout, run on the CPU: what chooses it, how it cuts a batch, and where the data stay."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpur as jp
from experiments.benchmarks.layouts import launches_and_operations
from jaxpur._core import boundary
from jaxpur._runtime import batching, layout
from tests.runtime.test_batches import FIDELITIES, INDICES, plan_for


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


def test_memory_is_the_devices_own_or_else_the_hosts_and_holds_still(monkeypatch):
    class Device:
        def __init__(self, stats):
            self.memory_stats = lambda: stats

    monkeypatch.setattr(layout, "available_memory", iter([7e9, 6e9]).__next__)
    for device, expected in [(Device({"bytes_limit": 12}), 12), (Device(None), 7e9)]:
        monkeypatch.setattr(layout, "default_device", lambda device=device: device)
        assert layout.device_bytes() == layout.device_bytes() == expected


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
    [("RESOURCE_EXHAUSTED: no 3 GB", MemoryError), ("INTERNAL: other", jax.errors.JaxRuntimeError)],
)
def test_an_error_that_surfaces_late_is_explained_too(status, error, accelerator, x64, monkeypatch):
    def fail(_):
        raise jax.errors.JaxRuntimeError(status)

    menu = jp.dejmps(jp.werner(0.8))
    monkeypatch.setattr(jax, "block_until_ready", fail)
    with pytest.raises(error, match=status):
        jp.max_rate(menu, 0.9)

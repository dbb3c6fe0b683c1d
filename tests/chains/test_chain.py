"""Building a chain: batches, checks, memories, printing and JAX's transformations."""

import datetime
import functools
import pickle

import jax
import numpy as np
import pytest

import jaxpur as jp
from tests import compiling
from tests.chains.cases import weights

CLOCK = jp.timing(1e-4, 0.02, t1=1.0, t2=0.5, delay=1e-4)


@pytest.fixture
def raw():
    return jp.segment(jp.werner(0.95), CLOCK)


def test_a_segment_is_the_raw_pair_of_a_menu():
    link = jp.bell_diagonal(phi_plus=0.12, psi_minus=0.01, psi_plus=0.8, phi_minus=0.07)
    chain, menu = jp.segment(link, CLOCK), jp.dejmps(link, 1, timing=CLOCK)
    np.testing.assert_allclose(weights(chain.output), weights(menu.states)[0], atol=1e-15)
    assert (chain.duration, chain.throughput) == pytest.approx((menu.duration[0], 200))
    # X leaves the errors Y, X and Z at 0.07, 0.12 and 0.01. SX exchanges Y and Z, and H then X and Z.
    assert "after Bob applies X, and then Alice applies H(SX(raw)) and Bob its conjugate" in repr(chain)
    assert chain.ready_by([0, 0.99e-4, 3e-4, np.inf]) == pytest.approx([0, 0, 1 - 0.98**3, 1])


def test_without_decay_the_steps_are_the_plain_ones():
    links = [
        jp.bell_diagonal(phi_plus=f, phi_minus=0.06, psi_plus=0.03, psi_minus=0.91 - f) for f in (0.9, 0.89)
    ]
    first, second = (jp.segment(link, jp.timing(1e-4, 0.3)) for link in links)
    noise = {"gate_error": 0.02, "readout_error": 0.03}
    purified, success = jp.dejmps_step(*links, **noise)
    np.testing.assert_allclose(weights(first.purify(second, **noise).output), weights(purified), atol=1e-14)
    np.testing.assert_allclose(
        weights(first.swap(second, **noise).output), weights(jp.swap(*links, **noise)), atol=1e-14
    )
    assert first.purify(second, **noise).duration == pytest.approx(first.swap(second).duration / success)


def test_every_number_broadcasts():
    def chain(fidelity, success, cutoff, delay):
        one = jp.segment(jp.werner(fidelity), jp.timing(1e-4, 0.2, 1.0, 1.0, delay))
        return one.purify().swap(jp.segment(jp.werner(0.9), CLOCK), cutoff, success).purify()

    given = np.array([[0.8], [0.95]]), 0.6, np.array([4e-3, np.inf, 2e-2]), np.array([0, 2e-3, 1e-4])
    batch, times = chain(*given), np.array([0.02, 0.1])[:, None, None]
    ready = batch.ready_by(times)
    assert (batch.shape, ready.shape, batch[:0].ready_by(1.0).shape) == ((2, 3), (2, 2, 3), (0, 3))
    assert batch[:0].duration.shape == (0, 3)
    for index in [(0, 0), (0, 1), (1, 2)]:
        one = chain(*(np.broadcast_to(value, batch.shape)[index] for value in given))
        np.testing.assert_allclose(
            [batch.duration[index], batch.fidelity[index]], [one.duration, one.fidelity], rtol=1e-9
        )
        np.testing.assert_allclose(ready[:, *index], one.ready_by(times.ravel()), rtol=1e-9)
        assert repr(batch[index]) == repr(one)


def test_a_cutoff_is_rounded_down_to_whole_attempts(raw):
    durations = raw.swap(raw, cutoff=[2.99e-4, 3e-4, 3.99e-4]).duration
    assert durations[0] > durations[1] == durations[2]
    assert raw.swap(raw, datetime.timedelta(microseconds=300)).duration == pytest.approx(durations[1])


def test_memories_count_the_busiest_node(raw):
    twice = raw.purify().purify()
    chains = [raw, raw.swap(raw), twice, twice.purify(raw), twice.swap(raw), twice.swap(raw).swap(twice)]
    assert [chain.memories for chain in chains] == [1, 2, 4, 5, 5, 5]
    assert twice.swap(raw).purify(raw.swap(twice)).memories == 10


def test_a_node_that_is_used_often_is_solved_once():
    chain = older = jp.segment(jp.werner(0.9), jp.timing(1e-4, 0.01))
    for _ in range(30):
        chain, older = chain.purify(older), chain
    assert len(repr(chain).splitlines()) == 32
    assert chain.memories == 2178309


def test_a_chain_prints_as_instructions(raw):
    good = jp.segment(jp.werner(0.99), CLOCK)
    chain = raw.purify(cutoff=1e-4).swap(good).swap(raw, cutoff=0.0123456)
    assert [line.strip() for line in repr(chain).splitlines()[1:]] == [
        "p1 = raw pair of fidelity 0.95 on segments 1, 3",
        "p2 = raw pair of fidelity 0.99 on segment 2",
        "p3 = DEJMPS(keep p1, measure p1) on segment 1, cut-off 1 attempt (100 us)",
        "p4 = swap(p3, p2) on segments 1-2",
        "p5 = swap(p4, p1) on segments 1-3, cut-off 123 attempts (12.3 ms))",
    ]
    assert "swap(p3, p2)" in chain._repr_html_()
    assert repr(pickle.loads(pickle.dumps(chain))) == repr(chain)


def test_a_swap_that_never_succeeds_delivers_nothing(raw):
    chain = raw.swap(raw, success=[0, 0.5]).purify()
    assert chain.feasible.tolist() == [False, True]
    assert (chain.duration[0], chain.throughput[0], chain.ready_by(1.0)[0]) == (np.inf, 0, 0)
    assert not weights(chain.output)[0].any() and chain.throughput[1] > 0
    assert "1 out of reach" in repr(chain) and "a swap never succeeds" in chain._repr_html_()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda raw: raw.swap(raw, cutoff=-1), ValueError, r"cutoff must be in \[0, inf\], got -1"),
        (lambda raw: raw.purify(cutoff=np.nan), ValueError, "cutoff must be"),
        (lambda raw: raw.swap(raw, success=50), ValueError, "success must be"),
        (lambda raw: raw.swap(raw).purify(raw), ValueError, "the chain spans 2 segments and other spans 1"),
        (
            lambda raw: raw.swap(jp.segment(jp.werner(0.9), jp.timing([1e-4, 2e-4]))),
            ValueError,
            "one attempt_time; got 0.0001 and 0.0002 at index 1",
        ),
        (lambda raw: raw.swap(raw, [1, 2], [0.1, 0.2, 0.3]), ValueError, r"cutoff \(2,\), success \(3,\)"),
        (lambda raw: raw.swap(jp.werner(0.9)), TypeError, "right must be a Chain"),
        (lambda raw: raw.purify(0.01), TypeError, "other must be a Chain"),
        (lambda raw: raw.ready_by(-1), ValueError, "seconds must be"),
        (lambda raw: jp.segment(jp.werner(0.9), None), TypeError, "timing must be a Timing"),
    ],
)
def test_bad_arguments(raw, call, error, message):
    with pytest.raises(error, match=message):
        call(raw)


def test_at_most_64_segments(raw):
    chain = raw
    for _ in range(6):
        chain = chain.swap(chain)
    with pytest.raises(ValueError, match="at most 64 segments; this swap would make 65"):
        chain.swap(raw)


def test_a_chain_passes_through_a_trace(x64, raw):
    def numbers(chain, cutoff, seconds):
        chain = chain.swap(raw, cutoff)
        return chain.duration, chain.output.phi_minus, chain.ready_by(seconds), chain.memories, chain.feasible

    shapes = jax.eval_shape(numbers, raw, np.ones(3), np.ones((2, 1)))
    assert [each.shape for each in shapes] == [(3,), (3,), (2, 3), (3,), (3,)]


def _merit(numbers, delay, purified=True):
    """Each further step would be more to compile. Two make a law, fit it and use it."""
    fidelity, success, t1, t2, gate_error, readout_error, swap_success = numbers
    one = jp.segment(jp.werner(fidelity), jp.timing(1e-4, success, t1, t2, delay))
    left = one.purify(None, np.inf, gate_error, readout_error) if purified else one
    right = jp.segment(jp.werner(0.95), jp.timing(1e-4, 0.2, 1.0, 0.5))
    chain = left.swap(right, 0.05, swap_success, gate_error, readout_error)
    return chain.fidelity + chain.duration


NUMBERS = np.array([0.93, 0.3, 2.0, 0.7, 0.01, 0.02, 0.7])


def _differences(function, delay):
    """All in one batch, which is too small to be compiled."""
    steps = 1e-4 * np.diag(NUMBERS)
    above, below = function(NUMBERS[:, None, None] + np.stack([steps, -steps], axis=1), delay)
    return (above - below) / (2 * np.diag(steps))


@pytest.mark.slow
def test_a_plain_gradient_agrees_with_finite_differences(x64):
    merit = functools.partial(_merit, purified=False)
    np.testing.assert_allclose(jax.grad(merit)(NUMBERS, 0.0), _differences(merit, 0.0), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_jit_vmap_and_grad_together(x64):
    """The second element needs the lattice, and the third is a bad value."""
    delays = np.array([0.0, 0.02, -1.0])
    values, slopes = compiling.jit(jax.vmap(jax.value_and_grad(_merit), (None, 0)))(NUMBERS, delays)
    for value, slope, delay in zip(values, slopes, delays[:2], strict=False):
        np.testing.assert_allclose(value, _merit(NUMBERS, delay), rtol=0, atol=1e-9)
        np.testing.assert_allclose(slope, _differences(_merit, delay), rtol=1e-4, atol=1e-9)
    assert values[2] == np.inf and not slopes[2].any()


@pytest.mark.slow
def test_second_derivatives_under_jit(x64):
    """`ready_by` takes the lattice."""

    def ready(success):
        return jp.segment(jp.werner(0.9), jp.timing(1.0, success)).ready_by(5.0)

    assert compiling.jit(jax.hessian(ready))(0.2) == pytest.approx(-20 * 0.8**3, rel=1e-9)


@pytest.mark.slow
def test_a_compiled_batch_agrees_with_numpy(raw):
    """Its chunks run side by side, where batches of linear systems can make JAX's threads wait for ever."""
    half = raw.swap(raw, cutoff=np.linspace(0.005, 0.05, 256))
    chain = half.swap(half)
    np.testing.assert_allclose(chain.duration[::85], chain[::85].duration, rtol=1e-8)

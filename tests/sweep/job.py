"""A sweep of ten small chunks, and a program that runs it as another process would."""

import argparse
import contextlib
import functools
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxpur as jp
from jaxpur._sweep import checkpoints, evaluation, grid, processes

CHUNK = 32
CHUNKS = 10
INPUTS = {
    "channel": ["depolarizing", "amplitude_damping"],
    "link_fidelity": np.linspace(0.45, 0.95, 43),
    "gate_error": [0.0, 0.01],
    "strategy": ["uninterpolated", "interpolated"],
}


@contextlib.contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "tests.sweep.job", *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def events(process):
    """What a job reported, once it has ended well. Gloo prints lines of its own."""
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def failing(function, fails):
    """`function`, raising ArithmeticError for any batch with an element of which `fails` is true."""

    def call(*arguments, **keywords):
        if np.any(fails(*arguments, **keywords)):
            raise ArithmeticError("cannot reach the accuracy")
        return function(*arguments, **keywords)

    return call


def _report(**event):
    sys.stdout.write(json.dumps(event) + "\n")
    sys.stdout.flush()


def _join(port, process):
    from jaxlib import _jax

    # Gloo would listen on the address of the machine's name.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def _watch(stall_after):
    evaluate, save, saved = evaluation.evaluate, checkpoints.Checkpoints.save, []

    def watched_evaluate(inputs, chunk):
        if len(saved) == stall_after:
            _report(stalled=True)
            sys.stdin.read()
        _report(computed=chunk, device=jax.numpy.zeros(()).device.id)
        return evaluate(inputs, chunk)

    def watched_save(store, chunk, packed):
        save(store, chunk, packed)
        saved.append(chunk)
        _report(saved=chunk)

    evaluation.evaluate, checkpoints.Checkpoints.save = watched_evaluate, watched_save


def _be_late(process):
    """The second process outlasts several of the first's waits at every step."""
    exchange = processes.exchange
    processes._WAIT_MILLISECONDS = 5
    if process == 1:
        processes.exchange = lambda value: time.sleep(0.02) or exchange(value)


def _main():
    parser = argparse.ArgumentParser()
    parser.add_argument("out", type=Path)
    for option in ("--devices", "--stall-after", "--port", "--process"):
        parser.add_argument(option, type=int)
    args = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", args.devices or 1)
    if args.port:
        _join(args.port, args.process)
        _be_late(args.process)
    grid.ASYMPTOTIC_CHUNK = CHUNK, CHUNK
    _watch(args.stall_after)
    try:
        data = jp.sweep(**INPUTS, out=args.out)
    except ValueError as error:
        return _report(error=str(error))
    if args.port:
        data.to_netcdf(args.out.with_name(f"returned-{args.process}.nc"), engine="h5netcdf")
        _disagree(args.out, args.process)
        _fail_at_one_point()


def _disagree(out, process):
    # Only the first process can see the clash with the file, and neither that the other differs.
    for change in ({"target": 0.95, "out": out}, {"rounds": 2 + process}, {"target": 0.9 + process}):
        try:
            jp.sweep(**INPUTS, **change)
        except ValueError as error:
            _report(error=str(error))


def _fail_at_one_point():
    """The point is in the second chunk, which only the second process computes."""
    evaluation.best_mix = failing(evaluation.best_mix, lambda _, target: target == 0.95)
    with warnings.catch_warnings(record=True) as caught:
        data = jp.sweep("pauli", 0.8, target=[0.9] * (2 * CHUNK - 1) + [0.95], variables="rate")
    _report(failed=np.flatnonzero(data.rate.isnull()).tolist(), warning=str(caught[-1].message))


if __name__ == "__main__":
    _main()

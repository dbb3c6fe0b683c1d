"""Compiled paths as users get them, without the XLA flags that make the other tests compile quickly."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxpur as jp

PROGRAM = """
import json, jax, jaxpur as jp
jax.config.update("jax_enable_x64", True)
def plan(fidelity):
    return jp.max_rate(jp.dejmps(jp.werner(fidelity), 3), 0.9)
print(json.dumps(({}).tolist()))
"""


def compiled(expression):
    environment = os.environ | {"XLA_FLAGS": "", "JAXPUR_BACKEND": "jax"}
    command = [sys.executable, "-c", PROGRAM.format(expression)]
    return json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def test_the_kernels_of_a_pool():
    assert compiled("jp.max_outputs(plan(0.8), [301, 1e6])") == [29, 191566]


@pytest.mark.slow
def test_a_gradient_under_the_users_jit(on_numpy):
    found = compiled("jax.jit(jax.grad(lambda f: jp.failure_probability(plan(f), 180, 1000)))(0.8)")
    plans = jp.max_rate(jp.dejmps(jp.werner(0.8 + np.array([-1e-7, 1e-7])), 3), 0.9)
    assert found == pytest.approx(np.diff(jp.failure_probability(plans, 180, 1000))[0] / 2e-7, rel=1e-6)

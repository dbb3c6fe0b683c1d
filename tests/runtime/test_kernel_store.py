"""Kernels kept between processes: they are used when they are right, and never otherwise."""

import collections
import hashlib
import itertools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest

import jaxpur as jp
from jaxpur._pool import exact, failure
from jaxpur._runtime.kernels import executables, fingerprint, kernel, store

DAY = 24 * 3600
SCRIPT = """
import jax, numpy as np, jaxpur as jp
before = dict(jax.config.values)
rho = np.array([[0.45, 0, 0, 0.4], [0, 0.05, 0, 0], [0, 0, 0.05, 0], [0.4, 0, 0, 0.45]])
print(jp.max_rate(jp.dejmps(jp.from_density_matrix(rho), 3), 0.9).rate.round(6))
assert jax.config.values == before
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPUR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compilations(monkeypatch, on_jax):
    """Asks a small question as a new process would, and counts the kernels that it had to make."""
    made, lower = [], executables.lower
    monkeypatch.setattr(executables, "lower", lambda *arguments: made.append(1) or lower(*arguments))

    def ask(links=0.8):
        made.clear()
        monkeypatch.setattr(executables, "_held", collections.OrderedDict())
        _, success = jp.dejmps_step(jp.werner(links), jp.werner(0.7))
        np.testing.assert_allclose(success, 0.72, rtol=1e-14)
        return len(made)

    return ask


def files(root):
    return sorted(path for path in root.rglob("*") if path.is_file())


def test_a_kernel_is_made_once_for_each_shape(root, compilations):
    assert [compilations(links) for links in (0.8, 0.8, [0.8] * 2, [0.8] * 3, 0.8)] == [1, 0, 1, 0, 0]
    assert len(files(root)) == 2
    assert all(path.stat().st_mode & 0o077 == 0 for path in (root, *root.rglob("*")))


def test_an_empty_setting_turns_it_off(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXPUR_CACHE", "")
    assert [compilations(), compilations(), files(tmp_path)] == [1, 1, []]
    monkeypatch.delenv("JAXPUR_CACHE")
    assert [compilations(), compilations(), len(files(tmp_path / "jaxpur"))] == [1, 0, 1]


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "another kernel", "open to others"])
def test_a_damaged_kernel_is_made_again(root, compilations, damage):
    compilations()
    (path,) = files(root)
    content = path.read_bytes()
    if damage == "another kernel":
        compilations([0.8] * 2)
        path.write_bytes(next(other for other in files(root) if other != path).read_bytes())
    elif damage == "open to others":
        path.chmod(0o666)
    else:
        flipped = content[:999] + bytes([content[999] ^ 1]) + content[1000:]
        path.write_bytes({"cut": content[:-9], "flipped": flipped, "empty": b""}[damage])
    assert [compilations(), compilations()] == [1, 0]


def test_no_cache_where_others_could_write_or_nobody_can(root, monkeypatch, compilations):
    compilations()
    root.chmod(0o777)
    assert compilations() == 1
    monkeypatch.setenv("JAXPUR_CACHE", str(files(root)[0] / "under a file"))
    assert compilations() == 1


def test_it_compiles_without_the_names_that_store_kernels(root, monkeypatch, compilations):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert [compilations(), compilations(), files(root)] == [1, 1, []]


def test_it_compiles_without_options_that_xla_refuses(root, monkeypatch, compilations):
    refused = {"xla_no_such_option": 1, "xla_cpu_prefer_vector_width": "wide"}
    monkeypatch.setattr(executables, "cpu_options", lambda *_: refused)
    assert compilations() == 1


def test_a_read_only_folder_still_serves(root, monkeypatch, compilations):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    compilations()
    monkeypatch.setattr(store, "open", refuse, raising=False)
    monkeypatch.setattr(os, "utime", refuse)
    assert [compilations(), compilations([0.8] * 2), len(files(root))] == [0, 1, 1]


def test_other_processors_and_settings_get_other_kernels(root, monkeypatch, compilations):
    compilations()
    with jax.default_matmul_precision("bfloat16"):
        assert compilations() == 1
    monkeypatch.setattr(fingerprint, "build", fingerprint.build.__wrapped__)
    assert compilations() == 0
    monkeypatch.setattr(fingerprint, "_processor", lambda: ("another",))
    assert compilations() == 1
    assert len(list(root.iterdir())) == 2


def test_nothing_is_stored_once_the_source_has_changed(root, monkeypatch, compilations):
    """Or a notebook that outlived an upgrade would file its old code under the new version."""
    fingerprint.build()
    monkeypatch.setattr(fingerprint, "_STAMPS_AT_IMPORT", fingerprint._STAMPS_AT_IMPORT[1:])
    assert [compilations(), files(root), fingerprint.build.__wrapped__()] == [1, [], None]


def test_descriptions_tell_functions_apart_and_refuse_those_of_users():
    tasks = (
        exact.Infidelity(),
        exact.Infidelity(variants=2),
        exact.Trial(),
        exact.BestCount(),
        failure._Failure(),
    )
    menus = (jax.tree.structure(family(jp.werner(0.8), 2)) for family in (jp.dejmps, jp.bbpssw))
    values = [
        *tasks,
        *menus,
        1,
        1.0,
        True,
        "1",
        (1,),
        *map(kernel._batched, (exact.excess_of, exact._trial)),
    ]
    assert len(set(map(fingerprint.described, values))) == len(values)
    for foreign in (optax.adam(0.1), lambda: 1, object()):
        with pytest.raises(TypeError):
            fingerprint.described(foreign)


def plant(path, days, content=None):
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    path.write_bytes(hashlib.sha256(bytes(968)).digest() + bytes(968) if content is None else content)
    path.chmod(0o600)
    os.utime(path, (time.time() - days * DAY,) * 2)
    return path


def test_it_removes_only_what_it_made(root, compilations):
    ours, name = root / f"kernels-{'a' * 20}", "b" * 32
    plant(root / f"kernels-{'c' * 20}" / name, 31)
    stale = [plant(ours / name, 31), plant(ours / f"{name}.{'0' * 16}.jaxpur-draft", 1, b"half")]
    kept = [
        plant(root / "kernels-cuda" / name, 99),
        plant(ours / "notes.txt", 99),
        plant(ours / ("d" * 32), 99, b"a user's file with a hash for its name"),
        plant(ours / ("e" * 32), 29),
        plant(ours / f"{name}.{'1' * 16}.jaxpur-draft", 0, b"being written"),
    ]
    compilations()
    assert all(path.exists() for path in kept)
    assert not any(path.exists() for path in [*stale, root / f"kernels-{'c' * 20}"])


def test_the_least_recently_used_go_beyond_the_size_limit(root, monkeypatch):
    folders = itertools.cycle(root / f"kernels-{digit * 20}" for digit in "01")
    paths = [plant(next(folders) / f"{days:032}", days) for days in range(6)]
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    store.trim(root)
    assert files(root) == sorted(paths[:3])


def test_processes_share_it_at_once_and_beside_the_cache_of_jax(root, tmp_path):
    def run(folder):
        settings = {
            "JAXPUR_CACHE": str(folder),
            "JAXPUR_BACKEND": "jax",
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "JAX_LOG_COMPILES": "1",
        }
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)
        assert done.stdout == "0.324538\n"
        return done.stderr.count("Finished XLA compilation")

    # The first run fills the cache of JAX alone.
    assert run("") == 2
    with ThreadPoolExecutor() as workers:
        assert sum(workers.map(run, [root] * 2)) >= 2
    assert (run(root), len(files(root))) == (0, 2)

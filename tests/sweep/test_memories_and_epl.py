import numpy as np
import pytest

import jaxpur as jp
from jaxpur._cli.main import main


@pytest.mark.parametrize("attempt_time", [None, 1e-3])
def test_a_limit_on_memories_is_a_limit_on_rounds(attempt_time):
    inputs = {"link_fidelity": [0.8, 0.9], "target": 0.93, "pool": 500, "attempt_time": attempt_time}
    inputs["variables"] = ["rate", "feasible", "exact"]
    data = jp.sweep("pauli", **inputs, memories=[1, 2, 3, np.inf], rounds=4)
    assert data.rate.dims == ("link_fidelity", "memories")
    for memories, rounds in zip(data.memories, (0, 1, 2, 4), strict=True):
        expected = jp.sweep("pauli", **inputs, rounds=rounds)
        for name in expected:
            np.testing.assert_allclose(data[name].sel(memories=memories), expected[name], rtol=1e-12)


def test_epl_sees_the_whole_state_of_each_channel():
    channels, noise = ["amplitude_damping", "dephasing"], np.array([0.1, 0.4])
    data = jp.sweep(
        channels, noise=noise, target=0.9999, protocol=["epl", "dejmps"], strategy="uninterpolated"
    )
    np.testing.assert_allclose(data.rate.sel(channel="amplitude_damping"), (1 - noise) / 4, rtol=1e-12)
    assert (data.weights.sel(channel="amplitude_damping", protocol="EPL step") == 1).all()
    plain = jp.uninterpolated(jp.dejmps(jp.dephasing(noise)), 0.9999)
    np.testing.assert_allclose(data.rate.sel(channel="dephasing"), plain.rate, rtol=1e-12)
    assert data.attrs["format_version"] == 1


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv"])
def test_a_stored_sweep_knows_its_limit(name, tmp_path, computed):
    path = tmp_path / name
    assert main(f"sweep --link-fidelity 0.8 --memories 2:8:3:log,inf --rounds 3 --out {path}".split()) == 0
    data = jp.sweep("depolarizing", 0.8, memories=[2, 4, 8, np.inf], rounds=3, out=path)
    assert len(computed) == 1
    assert data.feasible.values.tolist() == [False, True, True, True]
    assert jp.load(path).identical(data)
    with pytest.raises(ValueError, match="different memories"):
        jp.sweep("depolarizing", 0.8, rounds=3, out=path)


@pytest.mark.parametrize(
    ("inputs", "reason"),
    [
        ({"memories": [2, 0]}, "memories must be a whole number"),
        ({"memories": 2.5}, "memories must be a whole number"),
        ({"protocol": "epl", "attempt_time": 1e-3}, "epl takes no timing"),
    ],
)
def test_bad_inputs_are_refused_at_once(inputs, reason):
    with pytest.raises(ValueError, match=reason):
        jp.sweep("depolarizing", 0.8, **inputs)

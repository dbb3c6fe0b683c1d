"""What each notebook must find. `python -m docs.site` calls a check in its kernel, after the last cell."""

import numpy as np

import jaxpur as jp


def first_plan(names):
    assert (names["outputs"], *names["bounds"]) == (29, 27, 38)


def sweep(names):
    assert names["data"].exact.sel(link_fidelity=0.8, pool=1e6, strategy="interpolated") == 191_566


def gradients(names):
    rate, own = names["rate"], names["own"]
    np.testing.assert_allclose(
        names["derivative"], (rate(0.005 + 1e-6) - rate(0.005 - 1e-6)) / 2e-6, rtol=1e-6
    )
    assert names["best"].outputs >= 43
    infidelity = jp.infidelity(own, 43, 100)
    np.testing.assert_allclose(np.log(infidelity), names["value"], atol=0.01)
    assert infidelity < min(1e-7, 1.5 * names["best"].infidelity)


def codes(names):
    assert names["plan"].rate > 2 * names["rounds"].rate
    assert abs(names["kept"].mean() - names["block"].success[0]) < 0.005
    assert abs(names["wrong"].mean() - (1 - names["block"].fidelity[0])) < 0.001
    assert names["wrong"].all(axis=1).mean() > 10 * names["wrong"].mean() ** 2


def hardware(names):
    throughput, today = names["throughput"], names["hardware"]
    assert names["elasticity"].keys() == today.keys()
    for name, elasticity in names["elasticity"].items():
        low, high = (throughput(today | {name: today[name] * np.exp(step)}) for step in (-1e-5, 1e-5))
        np.testing.assert_allclose(elasticity, np.log(high / low) / 2e-5, rtol=1e-5, err_msg=name)


def chains(names):
    rates = {count: dict(zip(*curve, strict=True)) for count, curve in names["rates"].items()}
    best = [max(rates, key=lambda count: rates[count].get(distance, 0)) for distance in names["distances"]]
    assert best == sorted(best) and best[-1] == 8
    # One segment never waits, so its rate has a closed form.
    one = jp.key_fraction(jp.werner(0.99)) * 0.3 * 10**-2 / 5e-4
    np.testing.assert_allclose(rates[1][100], one, rtol=1e-9)
    assert names["key_rate"](names["best"]) >= rates[4][400]


# They start in this order. The slowest is first, so that two cores finish together.
CHECKS = {
    "3-gradients": gradients,
    "4-codes": codes,
    "5-hardware": hardware,
    "6-chains": chains,
    "1-first-plan": first_plan,
    "2-sweep": sweep,
}

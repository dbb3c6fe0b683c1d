import pytest

import jaxpur as jp
from experiments import code_rates, figures, memory_costs
from tests.reference import rows

STEMS = ["amplitude-damping-global", "dephasing-global", "depolarizing-global", "depolarizing-per-pair"]


@pytest.mark.slow
def test_every_figure_is_drawn_from_data_that_match_the_reference(tmp_path):
    links, pools = [0.8, 0.9], [301, 10**6]
    figures.redraw(tmp_path, links, pools)
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == [*STEMS, "hull", "pauli-global", "rates"]
    checked = 0
    for row in rows("finite"):
        data = jp.load(tmp_path / f"finite-{'per-pair' if row['per_pair'] else 'global'}.nc")
        point = {name: row[name] for name in data.dims}
        same_goal = (row["target"], row["infidelity"]) == (0.9, 1e-7)
        if same_goal and all(value in data[name] for name, value in point.items()):
            checked += 1
            for name in ("lower", "exact", "upper"):
                assert data[name].sel(point) == row[name]
    assert checked >= 4


def test_the_saved_data_are_what_the_code_gives():
    saved = jp.load(figures.FOLDER / "finite-global.nc").sel(link_fidelity=[0.75, 0.85]).isel(pool=[10, 49])
    inputs = {name: saved[name].values for name in saved.dims}
    assert jp.sweep(**inputs, variables="exact").exact.equals(saved.exact)


def test_the_rates_of_codes_lie_between_the_trees_and_the_bound():
    ax = code_rates.draw([0.8, 0.95]).axes[0]
    rates = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert (rates["Searched trees"] < rates["Codes"]).all()
    assert (rates["Codes"] < rates["Entropy bound"]).all()


@pytest.mark.slow
def test_the_cost_of_codes_falls_with_memories_and_stays_above_that_with_no_limit():
    ax = memory_costs.draw([6, 12]).axes[0]
    costs = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert costs["Searched trees"][1] > costs["Codes"][1] > costs["Codes, with no limit"][0]
    assert costs["Codes"][0] > costs["Codes"][1]

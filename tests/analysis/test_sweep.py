import pytest

import diffoid
from tests.hours import small_feeder, sunny_hour

FEEDER = small_feeder()
LAYER = diffoid.OIDLayer(FEEDER)
HOURS = sunny_hour(FEEDER, sun=[0.75, 0.85, 0.3])
PV = sunny_hour(FEEDER, sun=[0.75, 0.85, 0.3], seed=1)["scenarios"]


def test_each_point_is_a_solve_and_a_simulation():
    grid = {"c_R": [0.5, 2.0], "beta": [0.8, 0.9, 0.95]}
    table = diffoid.sweep(LAYER, **HOURS, pv=PV, grid=grid, c_P=1.0, prices={"loss_price": 3.0})
    assert len(table) == 6
    row = table.set_index(["c_R", "beta"]).loc[2.0, 0.9]
    plan = LAYER(**HOURS, c_R=2.0, beta=0.9, c_P=1.0)
    outcome = diffoid.simulate(FEEDER, plan, PV, HOURS["load_p"], HOURS["load_q"])
    assert row.cost == pytest.approx(float(outcome.cost(loss_price=3.0).mean()))
    assert row.overvoltage_rate == pytest.approx(float(outcome.over_limit.double().mean()))
    assert row.inverters_called == pytest.approx(float(plan.selected.sum()) / 3)


def test_the_frontier_leaves_out_exactly_the_beaten_points():
    grid = {"c_R": [0.5, 2.0, 8.0], "c_z": [0.0, 0.9]}
    table = diffoid.sweep(LAYER, **HOURS, pv=PV, grid=grid)
    points = list(zip(table.procurement + table.losses, table.overvoltage_rate, strict=True))
    beaten = [any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points) for p in points]
    assert any(beaten)
    assert (~table.on_frontier).tolist() == beaten


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {}}, "grid is empty"),
        ({"grid": {"sigma": [1]}}, "a key of grid is 'sigma'"),
        ({"grid": {"c_R": []}}, "give a list of values"),
        ({"grid": {"c_R": [1]}, "c_R": 2}, "both in grid and fixed"),
    ],
)
def test_bad_grids_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        diffoid.sweep(LAYER, **HOURS, pv=PV, **arguments)

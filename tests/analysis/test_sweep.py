import pytest
import torch

import diffoid
from tests.hours import small_feeder, sunny_hour
from tests.support import fishbone_net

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


def test_each_point_is_an_envelope_and_a_simulation():
    layer = diffoid.EnvelopeLayer(FEEDER, sharing="equal")
    grid = {"beta": [0.5, 0.9], "max_export": [1.0, 3.0]}
    table = diffoid.sweep(layer, **HOURS, pv=PV, grid=grid)
    for row in table.itertuples():
        envelope = layer(**HOURS, beta=row.beta, max_export=row.max_export)
        outcome = diffoid.simulate(FEEDER, envelope, PV, HOURS["load_p"], HOURS["load_q"])
        assert row.cost == pytest.approx(float(outcome.cost().mean()))
        assert row.curtailed_kw == pytest.approx(float(outcome.curtailed.sum(-1).mean()))
    assert table.curtailed_kw[0] > 1.5 * table.curtailed_kw[1]


def test_a_point_that_only_lowers_the_overload_is_on_the_frontier():
    feeder = diffoid.Feeder.from_pandapower(fishbone_net(4, 350.0), v_max=1.3)
    forecast = torch.full((4,), 3.0)
    scenarios, pv = diffoid.sample_scenarios(
        forecast.expand(2, -1), 0.6, 200, generator=torch.Generator().manual_seed(0)
    )
    layer = diffoid.OIDLayer(feeder, risk="voltage", max_loading=0.025)
    table = diffoid.sweep(layer, forecast, scenarios, 0.5, 0.1, pv, grid={"beta": [0.3, 0.95]})
    assert table.overvoltage_rate.tolist() == [0, 0]
    assert table.overload_rate[0] > table.overload_rate[1]
    assert table.on_frontier.all()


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

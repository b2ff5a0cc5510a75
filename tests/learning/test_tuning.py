import pytest
import torch

import diffoid
from diffoid.learning.days import split_days
from diffoid.learning.tuning import given_dispatch
from tests.hours import sunny_hour
from tests.learning.tiny import HEAVY_LOAD, tiny_feeder

FEEDER = tiny_feeder()


def case(feeder=FEEDER, sun=(0.1, 0.7, 0.85), load=(0.9, 0.9, 0.9), count=100):
    planned = sunny_hour(feeder, sun, load, count)
    return planned | {"pv": sunny_hour(feeder, sun, load, 200, seed=1)["scenarios"]}


def simulated_cost(layer, given, prices=None, **weights):
    """With the public functions alone, and none of the short cuts of `tune`."""
    plan = layer(**{name: value for name, value in given.items() if name != "pv"}, **weights)
    outcome = diffoid.simulate(layer.feeder, plan, given["pv"], given["load_p"], given["load_q"])
    return outcome.cost(**prices or {}).mean((-2, -1))


def test_descent_from_a_low_weight_ends_within_two_percent_of_the_best_on_a_grid(fishbone):
    layer, given = diffoid.OIDLayer(fishbone), case(fishbone, [0.85], [1.2], 1000)
    tuning = diffoid.tune(layer, **given, weights={"c_R": 0.5})
    c_R = torch.logspace(-0.5, 1, 16, dtype=torch.float64)[:, None, None]
    beta = torch.tensor([0.5, 0.8, 0.9, 0.95, 0.99], dtype=torch.float64)[:, None]
    best = simulated_cost(layer, given, c_R=c_R, beta=beta).min()
    assert tuning.path.cost[0] > 1.5 * best
    assert simulated_cost(layer, given, **tuning.weights) <= 1.02 * best


def test_the_reported_cost_is_that_of_the_weights_at_the_given_prices():
    layer, given, prices = diffoid.OIDLayer(FEEDER), case(), {"overvoltage_price": 9000.0}
    tuning = diffoid.tune(layer, **given, weights={"c_P": 0.3}, prices=prices, steps=3)
    assert tuning.weights["c_P"] == 0.3
    assert len(tuning.path) == 4
    assert tuning.cost == tuning.path.cost.min() < tuning.path.cost[0]
    assert tuning.cost == pytest.approx(simulated_cost(layer, given, prices, **tuning.weights))


def test_weights_stay_in_range_when_risk_costs_nothing():
    start = {"c_R": 0.9, "beta": 0.002}
    tuning = diffoid.tune(
        diffoid.OIDLayer(FEEDER), **case(), weights=start, prices={"overvoltage_price": 0}, steps=6
    )
    assert tuning.weights["c_R"] < 0.9
    assert (tuning.path.c_R > 0).all()
    assert tuning.path.beta.between(0, 1, inclusive="neither").all()


def test_an_infeasible_hour_is_reported_and_moves_no_weight():
    layer = diffoid.OIDLayer(FEEDER)
    given = case(sun=(0.0, 0.85), load=(HEAVY_LOAD, 0.9))
    with pytest.warns(UserWarning, match="no plan for 1 of the steps"):
        both = diffoid.tune(layer, **given, steps=2)
    assert layer.on_failure == "raise"
    alone = diffoid.tune(layer, **{name: value[1:] for name, value in given.items()}, steps=2)
    assert list(both.failures) == [0]
    assert both.failures[0].startswith("infeasible")
    assert both.weights == pytest.approx(alone.weights)


def test_nothing_to_tune_is_said():
    with pytest.warns(UserWarning, match="no slope"):
        tuning = diffoid.tune(diffoid.OIDLayer(FEEDER), **case(sun=(0.0, 0.1, 0.2)))
    assert (tuning.weights["c_R"], tuning.weights["beta"]) == (1.0, 0.95)


@pytest.mark.parametrize("weights", [{"c_R": 50.0}, {"c_R": 2.0, "c_z": 0.01, "c_P": 0.0}])
def test_steps_that_are_not_solved_would_call_on_no_inverter(weights):
    sun, load = torch.cartesian_prod(torch.linspace(0, 0.9, 10), torch.tensor([0.0, 1, 2])).T
    layer, given = diffoid.OIDLayer(FEEDER), case(sun=sun, load=load, count=30)
    powers = (given[name] for name in ("forecast", "scenarios", "load_p", "load_q", "pv"))
    policy, steps = given_dispatch(layer, weights, *powers, *[None] * 4)
    skipped = ~policy.may_need_control(steps)
    del given["pv"]
    selected = layer(**given, **weights).selected.any(1)
    assert skipped.any()
    assert selected.any()
    assert not selected[skipped].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": {"c_R": -1}}, "c_R is -1"),
        ({"weights": {"c_R": 0}}, "c_R is 0"),
        ({"weights": {"beta": 1.0}}, "beta is 1"),
        ({"weights": {"cR": 1.0}}, "'cR'"),
        ({"prices": {"overvoltage": 1.0}}, "'overvoltage'"),
        ({"steps": 0}, "steps is 0"),
        ({"pv": torch.ones(3, 4)}, r"pv\[:, None\]"),
        ({"pv": torch.full((3, 1, 4), torch.nan)}, r"pv\[0, 0, 0\] is nan"),
        ({"forecast": torch.ones(3, 5)}, "forecast has shape"),
        ({"load_p": torch.ones(2, 4)}, "do not broadcast"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        diffoid.tune(diffoid.OIDLayer(FEEDER), **case(count=5) | change)


def test_parts_are_whole_days_from_every_season_and_no_seed_moves_the_test():
    day = torch.arange(365).repeat_interleave(24)
    parts, others = split_days(day, (3, 1), 0), split_days(day, (3, 1), 1)
    assert torch.equal(torch.cat(parts).sort().values, torch.arange(len(day)))
    for rows, share in zip(parts, (3, 1, 1), strict=True):
        days, steps = day[rows].unique(return_counts=True)
        assert (steps == 24).all()
        assert (torch.bincount(days // 30)[:12] == 6 * share).all()
    assert torch.equal(parts[2], others[2])
    assert not torch.equal(parts[1], others[1])


def test_beta_starts_where_a_few_scenarios_give_it_a_slope():
    layer = diffoid.OIDLayer(FEEDER, risk="voltage")
    path = diffoid.tune(layer, **case(count=10), steps=1).path
    assert path.beta[0] == pytest.approx(0.85)
    assert path.beta[1] != path.beta[0]


def test_envelopes_are_tuned_and_calibrated_in_beta():
    layer, given = diffoid.EnvelopeLayer(FEEDER), case(sun=(0.1, 0.7), load=(0.9, 0.9), count=40)
    tuning = diffoid.tune(layer, **given, weights={"beta": 0.2, "min_export": 0.5}, steps=4)
    assert tuning.weights["beta"] > 0.2 and tuning.cost < tuning.path.cost[0]
    assert tuning.cost == pytest.approx(simulated_cost(layer, given, **tuning.weights))
    target = {"max_overvoltage_rate": 0.1, "candidates": [0.01, 0.9], "weights": tuning.weights}
    calibration = diffoid.calibrate(layer, **given, day=torch.arange(200)[None], **target)
    assert calibration.weights == {"beta": 0.9, "min_export": 0.5}
    with pytest.raises(ValueError, match="'c_R'"):
        diffoid.tune(layer, **given, weights={"c_R": 2.0})

"""Curves in `simulate` and `evaluate`: what they cost, alone and on top of a plan."""

import warnings

import pytest
import torch
from torch.autograd import forward_ad

import diffoid
from diffoid import Curves
from diffoid.evaluation.policies import NoControl, WithCurves
from diffoid.evaluation.scorecard import list_failures
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import steps_of
from diffoid.grid.control import steady_state
from tests.support import assert_gradients

VOLT_WATT = [(1.03, 1.0), (1.05, 0.0)]
CURVES = Curves(VOLT_WATT, [(1.02, 0.0), (1.08, -0.44)])


@pytest.fixture(scope="module")
def noon(fishbone):
    forecast, loads = 0.8 * fishbone.rating, (fishbone.load_p, fishbone.load_q)
    plan = diffoid.OIDLayer(fishbone)(forecast, None, *loads)
    return plan, torch.stack([0.5 * forecast, 1.2 * forecast]), *loads


def test_no_plan_and_no_curves_is_the_plain_power_flow(fishbone, noon):
    _, pv, *loads = noon
    outcome, flow = diffoid.simulate(fishbone, None, pv, *loads), fishbone.power_flow(pv, 0, *loads)
    assert torch.equal(outcome.voltage, flow.voltage) and outcome.plan is None
    assert not outcome.cost_parts()["procurement"].any()
    assert torch.equal(
        diffoid.simulate(fishbone, None, pv, *loads, curves=Curves()).cost(), outcome.cost()
    )


def test_a_plan_pays_for_what_it_books_and_curves_for_what_they_add(fishbone, noon):
    alone, both = (diffoid.simulate(fishbone, *noon, curves=c) for c in (None, CURVES))
    shed, absorbed = alone.output - both.output, both.reactive - alone.reactive
    assert shed[1].max() > 0.5 and absorbed.min() < -0.3 and shed.min() >= 0
    assert torch.allclose(both.curtailed, noon[1] - both.output)
    added = 0.5 * shed.sum(-1) + 0.9 * torch.hypot(shed, absorbed).sum(-1)
    paid = [outcome.cost_parts()["procurement"] for outcome in (alone, both)]
    assert torch.allclose(paid[1], paid[0] + added)
    assert (torch.hypot(both.output, both.reactive) <= fishbone.rating + 1e-9).all()


def test_gradients_reach_the_plan_through_the_curves(fishbone, noon):
    _, pv, *loads = noon
    layer = diffoid.OIDLayer(fishbone)

    def cost(forecast, volt_watt):
        plan = layer(forecast, None, *loads)
        return diffoid.simulate(fishbone, plan, pv, *loads, curves=Curves(volt_watt)).cost()

    assert_gradients(cost, {"forecast": 0.8 * fishbone.rating, "volt_watt": VOLT_WATT}, step=1e-6)


def test_batches_dtypes_and_inference_mode(fishbone, noon):
    _, pv, *loads = noon
    expected = diffoid.simulate(fishbone, None, pv, *loads, curves=CURVES)
    single = [x.float() for x in (pv.expand(3, 2, 2, -1), *loads)]
    with torch.inference_mode():
        outcome = diffoid.simulate(diffoid.Feeder.fishbone(), None, *single, curves=CURVES)
    assert outcome.curve_reactive.dtype == outcome.cost().dtype == torch.float32
    assert torch.allclose(outcome[2, 1].cost().double(), expected.cost(), rtol=1e-4)
    assert diffoid.simulate(fishbone, None, pv[:0], *loads, curves=CURVES).cost().shape == (0,)


@pytest.mark.parametrize("moved", ["pv", "points"])
def test_forward_mode_is_refused_by_name(fishbone, noon, moved):
    _, pv, *loads = noon
    given = {"pv": pv, "points": CURVES.volt_watt}
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode AD"):
        given[moved] = forward_ad.make_dual(given[moved], torch.ones_like(given[moved]))
        diffoid.simulate(fishbone, None, given["pv"], *loads, curves=Curves(given["points"]))


def test_evaluate_runs_the_feeders_curves_unless_the_policy_has_its_own(fishbone, noon):
    _, pv, *loads = noon
    steps, smart = steps_of(pv, *(x.expand(2, -1) for x in loads)), fishbone.with_curves(CURVES)
    for policy, curves in (
        (NoControl(smart), CURVES),
        (WithCurves(NoControl(smart), Curves()), None),
    ):
        expected = diffoid.simulate(fishbone, None, pv, *loads, curves=curves)
        assert torch.allclose(evaluate(policy, steps).cost[:, 0], expected.cost())


def test_curves_that_do_not_settle_are_listed_and_never_cheap(fishbone, noon, monkeypatch):
    _, pv, *loads = noon
    monkeypatch.setattr(steady_state, "_MAX_ITERATIONS", 1)
    steps = steps_of(pv[1:], *(x[None] for x in loads))
    scores = evaluate(WithCurves(NoControl(fishbone), CURVES), steps)
    assert scores.cost > evaluate(NoControl(fishbone), steps).cost
    assert "no steady state" in list_failures(scores, ["noon"]).status[0]


def test_a_volt_watt_curve_on_the_homes_test_days(outside_data):
    feeder = diffoid.read_feeder(outside_data / "homes/feeder.json")
    with warnings.catch_warnings(action="ignore"):  # of dead meters
        history = diffoid.read_history(outside_data / "homes/history.csv", feeder)
    test = diffoid.Examples.from_history(history, feeder).split()[2]

    def cost(points):
        powers = test.pv, test.load_p, test.load_q
        return diffoid.simulate(feeder, None, *powers, curves=Curves(points)).cost().mean()

    points = torch.tensor(VOLT_WATT, dtype=torch.float64, requires_grad=True)
    assert cost(points).item() == pytest.approx(0.754, abs=5e-4)
    assert torch.autograd.gradcheck(cost, points, eps=1e-7, atol=1e-5, rtol=1e-4)

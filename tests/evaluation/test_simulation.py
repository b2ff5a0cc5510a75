import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import diffoid
from tests.hours import SMALL_SPAN, small_feeder, sunny_hour
from tests.support import assert_gradients, fishbone_net, replay

FEEDER = small_feeder()
HOUR = sunny_hour(FEEDER)
LOADS = HOUR["load_p"], HOUR["load_q"]
LAYER = diffoid.OIDLayer(FEEDER)


def test_outcomes_follow_the_rules_and_pandapower():
    plan = LAYER(**HOUR)
    pv = HOUR["forecast"] * torch.tensor([[0.0], [0.3], [0.9], [1.1], [2.5]])
    outcome = diffoid.simulate(FEEDER, plan, pv, *LOADS)
    d, p_c, q_c, rating = (
        x.numpy() for x in (plan.presumed, plan.curtailment, plan.reactive, FEEDER.rating)
    )
    for row, available in enumerate(pv.numpy()):
        curtailed = np.minimum(p_c, np.maximum(available - (d - p_c), 0))
        output = np.minimum(available - curtailed, rating)
        room = np.minimum(np.sqrt(rating**2 - output**2), output * math.tan(math.acos(0.85)))
        voltage, losses = replay(fishbone_net(6, SMALL_SPAN), output, q_c.clip(-room, room), *LOADS)
        cost = 0.5 * p_c.sum() + 0.9 * np.hypot(p_c, q_c).sum() + losses
        cost += 500 * (voltage - 1.042).clip(min=0).sum()
        np.testing.assert_allclose(outcome.voltage[row], voltage, atol=1e-6, rtol=0)
        np.testing.assert_allclose(outcome.curtailed[row], curtailed)
        assert float(outcome.cost(overvoltage_price=500.0)[row]) == pytest.approx(cost, rel=1e-5)
    assert outcome.over_limit.tolist() == [False, False, False, True, True]


def test_a_plan_holds_whenever_no_house_has_a_surplus():
    plan = LAYER(**HOUR)
    pv = torch.minimum(HOUR["scenarios"], plan.presumed)
    assert not diffoid.simulate(FEEDER, plan, pv, *LOADS).over_limit.any()


def test_the_cost_is_differentiable_end_to_end():
    def cost(c_R, beta, pv, load_p):
        plan = LAYER(**HOUR | {"load_p": load_p}, c_R=c_R, beta=beta)
        return diffoid.simulate(FEEDER, plan, pv, load_p, LOADS[1]).cost().mean()

    pv = sunny_hour(FEEDER, seed=1)["scenarios"]
    assert_gradients(cost, {"c_R": 1.0, "beta": 0.9, "pv": pv, "load_p": LOADS[0]})


def test_loads_may_differ_between_outcomes():
    plan = LAYER(**HOUR, c_R=[1.0, 2.0])
    load_p = LOADS[0] * torch.tensor([[[0.5], [1.0], [2.0]]])
    outcome = diffoid.simulate(FEEDER, plan, HOUR["forecast"][None], load_p, LOADS[1])
    assert outcome.cost().shape == (2, 3)
    assert (outcome.voltage[..., -1].diff(dim=1) < 0).all()


def test_bad_input_is_named():
    plan = LAYER(**HOUR)
    with pytest.raises(ValueError, match=r"pv has shape \(6,\)"):
        diffoid.simulate(FEEDER, plan, HOUR["forecast"], *LOADS)
    with pytest.raises(ValueError, match=r"plan\.presumed has shape"):
        diffoid.simulate(FEEDER, replace(plan, presumed=torch.ones(3)), HOUR["scenarios"], *LOADS)
    with pytest.raises(ValueError, match="overvoltage_price is -1"):
        diffoid.simulate(FEEDER, plan, HOUR["scenarios"], *LOADS).cost(-1)


@pytest.mark.parametrize("prices", [{}, {"overvoltage_price": 0.0}, {"undervoltage_price": 500.0}])
def test_a_collapse_is_never_the_cheaper_outcome(prices):
    load_p = torch.linspace(0, 60, 121, dtype=torch.float64)[:, None].expand(-1, 6)
    load_p = load_p.clone().requires_grad_()
    pv = 2 * HOUR["forecast"][None]
    outcome = diffoid.simulate(FEEDER, LAYER(**HOUR), pv, load_p, 0.5 * load_p, on_failure="mask")
    cost, converged = outcome.cost(**prices), outcome.converged
    assert 5 < converged.sum() < 116
    assert cost[~converged].min() > cost[converged].max()
    assert torch.autograd.grad(cost.sum(), load_p)[0].isfinite().all()


def test_undervoltage_costs_only_if_it_has_a_price():
    outcome = diffoid.simulate(FEEDER, LAYER(**HOUR), 0 * HOUR["forecast"][None], 6.5, 3.0)
    nothing = np.zeros(6)
    voltage, _ = replay(fishbone_net(6, SMALL_SPAN), nothing, nothing, nothing + 6.5, nothing + 3)
    deficit = (0.917 - voltage).clip(min=0).sum()
    assert deficit > 0.01
    assert list(outcome.cost_parts()) == ["procurement", "losses", "overvoltage"]
    extra = outcome.cost(undervoltage_price=100.0) - outcome.cost()
    assert extra.item() == pytest.approx(100 * deficit, rel=1e-5)

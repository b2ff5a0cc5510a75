"""Simulated loading, and its price."""

import numpy as np
import pandapower as pp
import pytest
import torch

import diffoid
from tests.support import INPUTS, assert_gradients, replay

NET = pp.from_json(str(INPUTS / "overload.json"))
FEEDER = diffoid.Feeder.from_pandapower(NET)
LOADS = FEEDER.load_p, FEEDER.load_q
FORECAST = torch.full_like(FEEDER.rating, 300.0)
PV = FORECAST * torch.tensor([[0.5], [1.0], [1.15]])


def test_loading_and_its_cost_follow_pandapower():
    plan = diffoid.OIDLayer(FEEDER, max_loading=0.9)(FORECAST, None, *LOADS)
    outcome = diffoid.simulate(FEEDER, plan, PV, *LOADS)
    parts = outcome.cost_parts()
    for row in range(len(PV)):
        replay(NET, outcome.output[row], outcome.reactive[row], *LOADS)
        loading = (
            np.concatenate([NET.res_line.loading_percent, NET.res_trafo.loading_percent]) / 100
        )
        np.testing.assert_allclose(outcome.loading[row], loading, atol=1e-6)
        excess = (loading - 0.9).clip(min=0).sum()
        assert parts["overload"][row].item() == pytest.approx(2000 * excess, abs=1e-2)
    assert parts["overload"][2] > 100


def test_overload_costs_only_where_ratings_are_kept_or_priced():
    outcome = diffoid.simulate(FEEDER, None, PV, *LOADS)
    assert "overload" not in outcome.cost_parts()
    excess = (outcome.loading - 1).clamp(min=0).sum(-1)
    assert excess[1] > 0.3
    torch.testing.assert_close(outcome.cost(overload_price=10.0), outcome.cost() + 10 * excess)
    torch.testing.assert_close(outcome.cost(max_loading=1.0), outcome.cost() + 2000 * excess)
    assert_gradients(
        lambda pv: diffoid.simulate(FEEDER, None, pv, *LOADS).cost(max_loading=1.0), {"pv": PV}
    )


def test_a_collapse_loads_the_branches_more_than_any_outcome_short_of_it():
    load_p = torch.linspace(0, 4000, 200, dtype=torch.float64)[:, None] + 0 * FEEDER.load_p
    outcome = diffoid.simulate(FEEDER, None, 0 * PV[:1], load_p, 0.3 * load_p, on_failure="mask")
    cost, converged = outcome.cost(max_loading=1.0), outcome.converged
    assert 5 < converged.sum() < 195
    assert (outcome.loading[~converged].amin(0) > outcome.loading[converged].amax(0)).all()
    assert cost[~converged].min() > cost[converged].max()


def test_tuning_buys_more_margin_when_overload_costs_more():
    generator = torch.Generator().manual_seed(0)
    scenarios, pv = (
        diffoid.sample_scenarios(FORECAST[None], 15.0, 200, generator=generator) for _ in range(2)
    )
    layer = diffoid.OIDLayer(FEEDER, risk="voltage", max_loading=1.0)
    cheap, dear = (
        diffoid.tune(
            layer, FORECAST, scenarios, *LOADS, pv, weights={"beta": 0.7}, steps=6, prices=p
        )
        for p in ({"overload_price": 0.0}, {"overload_price": 20000.0})
    )
    assert cheap.weights["beta"] < 0.7 < dear.weights["beta"]

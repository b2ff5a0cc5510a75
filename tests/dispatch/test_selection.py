import itertools

import pytest
import torch

import diffoid
from tests.hours import decisions, sunny_hour
from tests.support import assert_gradients

FEEDER = diffoid.Feeder.fishbone(8, span=120.0)
HOURS = sunny_hour(FEEDER, sun=[0.7, 0.92], load=[0.6, 0.8], count=30)


def test_selection_is_within_two_percent_of_enumeration():
    layer = diffoid.OIDLayer(FEEDER, on_failure="mask")
    sets = torch.tensor(list(itertools.product([0, 1], repeat=8)))[:, None]
    every = layer(**HOURS, c_z=0.0, enabled=sets)
    fee = torch.tensor([0.1, 0.9, 3.0], dtype=torch.float64)[:, None]
    costs = torch.where(every.solved, every.objective, torch.inf) + fee[..., None] * sets.sum(-1)
    plan = diffoid.select_inverters(layer, **HOURS, c_z=fee)
    gap = plan.objective / costs.amin(1) - 1
    assert plan.solved.all()
    assert -1e-6 < gap.min() <= gap.max() < 0.02
    assert (plan.selected.sum(-1).diff(dim=0) <= 0).all()


def test_gradients_hold_the_selection_fixed():
    def solve(**weights):
        plan = diffoid.select_inverters(diffoid.OIDLayer(FEEDER), **hour, **weights)
        return decisions(plan), plan.objective

    hour = {name: value[1] for name, value in HOURS.items()}
    assert_gradients(solve, {"c_R": 1.0, "c_z": 0.9})


def test_disabled_inverters_stay_off_and_too_few_are_infeasible():
    layer = diffoid.OIDLayer(FEEDER)
    plan = diffoid.select_inverters(layer, **HOURS, enabled=[1] * 7 + [0])
    assert plan.selected.any(1).all()
    assert not plan.selected[:, 7].any()
    with pytest.raises(diffoid.SolveError, match="infeasible"):
        diffoid.select_inverters(layer, **HOURS, enabled=[1] + [0] * 7)

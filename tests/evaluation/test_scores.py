import numpy as np
import pytest
import torch

import diffoid
from diffoid.evaluation import policies, scores
from diffoid.evaluation.accuracy import crps
from diffoid.evaluation.steps import steps_of
from tests.hours import small_feeder, sunny_hour

FEEDER = small_feeder()
SUN, LOAD = [0.1, 0.85, 0.3, 0.75], [1.2] * 4


@pytest.mark.parametrize("block", [10**9, 70 * 10, 7 * 10])
def test_scores_are_those_of_the_public_calls_in_blocks_of_any_size(monkeypatch, block):
    monkeypatch.setattr(scores, "_BLOCK_VALUES", block)
    monkeypatch.setattr(policies, "_BATCH_VALUES", 10 * block)
    layer, hours = diffoid.OIDLayer(FEEDER), sunny_hour(FEEDER, SUN, LOAD)
    pv = sunny_hour(FEEDER, SUN, LOAD, count=30, seed=1)["scenarios"]
    loads = hours["load_p"], hours["load_q"]
    c_R = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    policy = policies.Dispatch(layer, policies.look_up(hours), {"c_R": c_R})
    found = scores.evaluate(policy, steps_of(pv, *loads), {"loss_price": 2.0})
    outcome = diffoid.simulate(FEEDER, layer(**hours, c_R=c_R), pv, *loads)
    cost = outcome.cost(loss_price=2.0)
    torch.testing.assert_close(found.cost, cost, atol=1e-5, rtol=1e-6)
    torch.testing.assert_close(found.peak, outcome.voltage.amax(1))
    assert torch.equal(found.over_limit, outcome.over_limit)
    ours, theirs = (torch.autograd.grad(x.sum(), c_R) for x in (found.cost, cost))
    torch.testing.assert_close(ours, theirs, atol=0, rtol=1e-4)


def test_the_crps_is_its_definition():
    random = np.random.default_rng(0)
    scenarios, pv = random.normal(size=(3, 7, 2)), random.normal(size=(3, 2))
    pairs = np.abs(scenarios[:, None] - scenarios[:, :, None]).mean((1, 2))
    expected = np.abs(scenarios - pv[:, None]).mean(1) - pairs / 2
    np.testing.assert_allclose(crps(torch.from_numpy(scenarios), torch.from_numpy(pv)), expected)

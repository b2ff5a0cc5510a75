from dataclasses import replace

import pytest
import torch

import diffoid
from benchmarks.instances import random_instances
from diffoid.dispatch.interior import method
from tests.hours import decisions, small_feeder, sunny_hour

FEEDER = small_feeder()
LAYER = diffoid.OIDLayer(FEEDER, on_failure="mask")
# Two hours with control, night, an infeasible hour and a collapse.
HOURS = sunny_hour(FEEDER, sun=[0.85, 0.7, 0.0, 0.0, 0.1], load=[1.2, 0.9, 1.0, 12.0, 200.0])
EARLIER = {
    "the same": lambda: LAYER(**HOURS),
    "other weights": lambda: LAYER(**HOURS, c_R=30.0, c_z=0.01),
    "other hours": lambda: LAYER(**{name: value.roll(2, 0) for name, value in HOURS.items()}),
    "one plan for all": lambda: LAYER(**{name: value[0].float() for name, value in HOURS.items()}),
    "nonsense": lambda: replace(
        plan := LAYER(**HOURS),
        presumed=plan.presumed * torch.tensor([[1e9], [torch.nan], [1], [1], [1]]),
        reactive=plan.reactive + 50,
        v_min_price=plan.v_min_price + 1e12,
        solved=torch.ones_like(plan.solved),
    ),
}


@pytest.mark.parametrize("earlier", EARLIER)
def test_plans_statuses_and_gradients_do_not_depend_on_the_start(earlier):
    def solve(start):
        forecast = HOURS["forecast"].clone().requires_grad_()
        plan = LAYER(**HOURS | {"forecast": forecast}, warm_start=start)
        return plan, torch.autograd.grad(decisions(plan).square().sum(), forecast)

    (cold, expected), (warm, found) = solve(None), solve(EARLIER[earlier]())
    assert cold.solved.tolist() == [True, True, True, False, False]
    assert [text[:12] for text in warm.status] == [text[:12] for text in cold.status]
    torch.testing.assert_close(decisions(warm), decisions(cold), atol=1e-5, rtol=0)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_unrelated_start_leads_to_the_same_objective(seed):
    instances = random_instances(seed, 8, most_inverters=6)
    layer, given = diffoid.OIDLayer(instances.feeder, **instances.options), instances.arguments
    cold = layer(**given)
    rolled = {k: v.roll(1, 0) for k, v in vars(cold).items() if isinstance(v, torch.Tensor)}
    warm = layer(**given, warm_start=replace(cold, **rolled))
    torch.testing.assert_close(warm.objective, cold.objective, atol=1e-6, rtol=1e-5)


def test_a_near_start_saves_iterations(monkeypatch):
    hours = sunny_hour(FEEDER, sun=torch.linspace(0.7, 0.9, 8))
    earlier, counts, iterate = LAYER(**hours, c_R=1.05), [], method._iterate

    def counted(work, *arguments):
        counts[-1] += int(work.running.sum())
        return iterate(work, *arguments)

    monkeypatch.setattr(method, "_iterate", counted)
    for start in None, earlier:
        counts.append(0)
        LAYER(**hours, warm_start=start)
    assert counts[1] < 0.9 * counts[0]


def test_the_start_takes_no_part_in_the_graph():
    forecast = HOURS["forecast"].clone().requires_grad_()
    earlier = LAYER(**HOURS | {"forecast": forecast})
    assert not LAYER(**HOURS, warm_start=earlier).presumed.requires_grad


def test_a_start_that_does_not_fit_is_refused():
    plan, other = LAYER(**HOURS), diffoid.Feeder.fishbone()
    with pytest.raises(ValueError, match="warm_start is a Tensor"):
        LAYER(**HOURS, warm_start=plan.presumed)
    with pytest.raises(ValueError, match=r"batch shape \(5,\)"):
        LAYER(**{name: value[0] for name, value in HOURS.items()}, warm_start=plan)
    with pytest.raises(ValueError, match="a plan for the same feeder"):
        diffoid.OIDLayer(other)(**sunny_hour(other, sun=[0.8] * 5), warm_start=plan)

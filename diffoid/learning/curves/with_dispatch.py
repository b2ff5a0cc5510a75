"""A dispatch and the curves on top of it, tuned together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from diffoid.evaluation.policies import Controls, Dispatch, Policy, Prediction, WithCurves
from diffoid.evaluation.steps import Steps, planned_loads
from diffoid.grid.feeder import Feeder
from diffoid.learning.curves.parameters import CurveParameters
from diffoid.learning.curves.tuning import Tuner, with_penalty
from diffoid.learning.weights import RiskWeights, plain

_BOOKED_STARTS = (1.0, 0.5, 0.2, 0.05)
_BOOKED_UNIT = 0.3
_LEAST_GAIN = 1e-3
_PLANNING_STEPS = 0.15  # the share of the descent that solves the plans anew at each step


class _Together(nn.Module):
    def __init__(self, curves: CurveParameters, risk: RiskWeights) -> None:
        super().__init__()
        self.curves, self.risk = curves, risk
        self.booked = nn.Parameter(curves.values.new_zeros(()))

    def forward(self, policy: Policy) -> WithCurves:
        return WithCurves(policy, self.curves(), self.booked * _BOOKED_UNIT)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        self.curves.keep_in_range()
        self.risk.keep_in_range()
        self.booked.clamp_(0, 1 / _BOOKED_UNIT)


@dataclass(frozen=True, eq=False)
class _SolvedPlans:
    """For steps whose feature is their row in `controls`."""

    feeder: Feeder
    controls: Controls

    def __call__(self, steps: Steps) -> Controls:
        return self.controls[steps.features]


def tune_with_dispatch(
    tuner: Tuner, dispatch: Dispatch, steps: Steps, start: CurveParameters
) -> WithCurves:
    """Tune the risk's weights, a copy of the curves, and the share of each plan that is booked.

    A plan pays for all that it books, and beside curves much of that is not needed. Where none of
    it is, the curves stay those of `start`.

    Args:
        steps: those of the tuner's cost, with the features that the dispatch plans from.
    """
    feeder, cost = dispatch.feeder, tuner.cost
    risk = RiskWeights(dispatch.weights, start.values.device)
    model = _Together(start.for_each(len(feeder.inverter_names)), risk)

    def predict(numbered: Steps) -> Prediction:
        chosen = steps[numbered.features]
        return planned_loads(chosen) | dispatch.predict(chosen)

    def cost_of(policy: Callable[[], Policy], planned: Tensor) -> Callable[[], float]:
        return lambda: with_penalty(cost(lambda: model(policy()), planned), model.curves)

    @torch.no_grad()
    def on_solved_plans() -> Callable[[], float]:
        plans = _SolvedPlans(feeder, dispatch.with_weights(plain(risk()))(steps))
        return cost_of(lambda: plans, plans.controls.selected.any(1))

    def cost_at(share: float, on_plans: Callable[[], float]) -> float:
        model.booked.fill_(share / _BOOKED_UNIT)
        return on_plans()

    with torch.no_grad():
        first_cost = on_solved_plans()
        cost_at(min(_BOOKED_STARTS, key=lambda share: cost_at(share, first_cost)), first_cost)
    by_row = replace(dispatch, predict=predict, glance=None)
    planning = cost_of(lambda: by_row.with_weights(risk()), dispatch.may_need_control(steps))
    brief = replace(tuner, steps=max(1, round(_PLANNING_STEPS * tuner.steps)))
    brief.minimise(model, planning, "dispatch with curves")
    path = tuner.minimise(model, final_cost := on_solved_plans(), "curves on its plans")
    share = round(model.booked.item() * _BOOKED_UNIT, 2)
    with torch.no_grad():  # the longer descent of the curves must not pass for a gain by the plan
        if cost_at(0, final_cost) <= (1 + _LEAST_GAIN) * min(path):
            share = 0.0
    curves = (model.curves if share else start).rounded()
    return WithCurves(dispatch.with_weights(plain(risk())), curves, share)

"""Plans that are tuned on the same steps as the curves, and with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy import optimize, special
from torch import Tensor, nn

from diffoid._batch import indices
from diffoid._progress import Bar
from diffoid.evaluation.policies import Controls, Dispatch, Policy, Prediction, WithCurves
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, planned_loads
from diffoid.grid.feeder import Feeder
from diffoid.learning.curves.parameters import CurveParameters
from diffoid.learning.curves.tuning import Tuner, with_penalty
from diffoid.learning.weights import RiskWeights, plain

_PROCURED_STARTS = (1.0, 0.5, 0.2, 0.05)
_PROCURED_UNIT = 0.3
_LEAST_GAIN = 1e-3
_PLANNING_STEPS = 0.15  # the share of the descent that solves the plans anew at each step
_BETA_RANGE, _BETA_TRIALS = (0.1, 0.995), 7
_CURVED_STEPS = 150


class _Together(nn.Module):
    def __init__(self, curves: CurveParameters, risk: RiskWeights) -> None:
        super().__init__()
        self.curves, self.risk = curves, risk
        self.procured = nn.Parameter(curves.values.new_zeros(()))

    def forward(self, policy: Policy) -> WithCurves:
        return WithCurves(policy, self.curves(), self.procured * _PROCURED_UNIT)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        self.curves.keep_in_range()
        self.risk.keep_in_range()
        self.procured.clamp_(0, 1 / _PROCURED_UNIT)


@dataclass(frozen=True, eq=False)
class _SolvedPlans:
    """For steps whose feature is their row in `controls`."""

    feeder: Feeder
    controls: Controls

    def __call__(self, steps: Steps) -> Controls:
        return self.controls[steps.features]


@torch.no_grad()
def tune_beta(tuner: Tuner, policy: Dispatch, steps: Steps, acting: Tensor, label: str) -> Dispatch:
    """The policy at the β that costs least, by Brent's search.

    Args:
        steps: those of the tuner's cost, with the features that the policy plans from.
        acting: (T,) bool, those of them in which β can matter.
    """
    rows = indices(acting)
    if policy.feeder.curves is not None:  # each scenario then needs a steady state
        rows = rows[:: max(1, len(rows) // _CURVED_STEPS)]
    steps, shares = steps[rows], tuner.cost.shares[rows]
    if not steps:
        return policy
    with Bar(label if tuner.progress else None, _BETA_TRIALS) as bar:

        def cost(logit: float) -> float:
            trial = policy.with_weights({"beta": special.expit(logit)})
            scores = evaluate(trial, steps, tuner.cost.prices)
            bar.advance()
            return float(shares @ scores.cost.double().mean(1))

        found = optimize.minimize_scalar(
            cost, bounds=special.logit(_BETA_RANGE), options={"maxiter": _BETA_TRIALS}
        )
    return policy.with_weights({"beta": round(float(special.expit(found.x)), 3)})


def tune_with_dispatch(
    tuner: Tuner, dispatch: Dispatch, steps: Steps, start: CurveParameters, *, tunes_risk: bool
) -> WithCurves:
    """Tune the risk's weights, a copy of the curves, and the share of each plan that is procured.

    A plan pays for all that it procures, and beside curves much of that is not needed. Where none
    of it is, the curves stay those of `start`.

    Args:
        steps: those of the tuner's cost, with the features that the dispatch plans from.
        tunes_risk: else the weights stay, and the plans are solved only once.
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
        model.procured.fill_(share / _PROCURED_UNIT)
        return on_plans()

    with torch.no_grad():
        solved_cost = on_solved_plans()
        cost_at(min(_PROCURED_STARTS, key=lambda share: cost_at(share, solved_cost)), solved_cost)
    if tunes_risk:
        by_row = replace(dispatch, predict=predict)
        planning = cost_of(lambda: by_row.with_weights(risk()), dispatch.may_need_control(steps))
        brief = replace(tuner, steps=max(1, round(_PLANNING_STEPS * tuner.steps)))
        brief.minimise(model, planning, "dispatch with curves")
        solved_cost = on_solved_plans()
    path = tuner.minimise(model, solved_cost, "curves on its plans")
    share = round(model.procured.item() * _PROCURED_UNIT, 2)
    with torch.no_grad():  # the longer descent of the curves must not pass for a gain by the plan
        if cost_at(0, solved_cost) <= (1 + _LEAST_GAIN) * min(path):
            share = 0.0
    curves = (model.curves if share else start).rounded()
    return WithCurves(dispatch.with_weights(plain(risk())), curves, share)

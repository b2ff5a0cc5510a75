"""c_R and β by gradient descent on the simulated cost."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._checks import TensorLike
from diffoid.dispatch.layer import OIDLayer
from diffoid.learning.hours import (
    Hours,
    Prices,
    Weights,
    check_settings,
    masking,
    may_need_control,
    score,
    score_all,
    warn_of_missing_plans,
)

C_R_RANGE = (1e-3, 1e3)
BETA_RANGE = (1e-3, 0.999)
DEFAULT_STEPS = 20
_FIRST_STRIDE = 0.3  # in log c_R and logit β
_SETTLED_POINTS, _SETTLED_CHANGE = 5, 3e-3  # the descent ends once so many costs agree so well


class RiskWeights(torch.nn.Module):
    """The layer's weights, with c_R positive and β inside (0, 1) by construction."""

    def __init__(self, weights: Weights, device: torch.device) -> None:
        super().__init__()
        if not weights["c_R"] > 0:
            raise ValueError("c_R is 0, where descent cannot start; give a positive one, such as 1")
        c_R, beta = (
            torch.tensor(weights[name], dtype=torch.float64, device=device)
            for name in ("c_R", "beta")
        )
        self.log_c_R = torch.nn.Parameter(c_R.log())
        self.logit_beta = torch.nn.Parameter(beta.logit())
        self.given = dict(weights)

    def forward(self) -> dict[str, Any]:
        return self.given | {"c_R": self.log_c_R.exp(), "beta": self.logit_beta.sigmoid()}

    def values(self) -> dict[str, Any]:
        """The weights as plain numbers, or as tensors with no graph."""
        with torch.no_grad():
            return {
                name: value.item() if isinstance(value, Tensor) and not value.ndim else value
                for name, value in self().items()
            }

    @torch.no_grad()
    def keep_in_range(self) -> None:
        self.log_c_R.clamp_(*map(math.log, C_R_RANGE))
        self.logit_beta.clamp_(*(math.log(beta / (1 - beta)) for beta in BETA_RANGE))


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning:
    """The result of `tune`.

    Attributes:
        weights: the cheapest point of the descent, for `layer(..., **weights)` or `save_weights`.
        cost: the mean cost of an hour there.
        path: `c_R`, `beta` and `cost` at the start and after each step.
        failures: the reason for each step that has no plan at `weights`, by its index.
    """

    weights: dict[str, Any]
    cost: float
    path: pd.DataFrame
    failures: dict[int, str]


def tune(
    layer: OIDLayer,
    forecast: TensorLike,
    scenarios: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    pv: TensorLike,
    *,
    weights: Weights | None = None,
    prices: Prices = None,
    steps: int = DEFAULT_STEPS,
    progress: bool = False,
) -> Tuning:
    """Find the c_R and β whose plans cost least in simulation, by gradient descent.

    Args:
        layer: whatever its `on_failure`, a step that has no plan counts as one without control,
            with a warning.
        forecast, scenarios: (T, H) and (T, S, H) in kW, what the plans are made from.
        load_p, load_q: (T, L) in kW and kvar.
        pv: (T, M, H) the outcomes in kW: measured ones, or draws apart from the scenarios.
        weights: where c_R and β start, and the layer's other weights, which stay. By default the
            paper's.
        prices: keywords of `Outcome.cost`.
        steps: the most that the descent takes. Each plans all the steps that can need control.
        progress: show a bar.
    """
    start = check_settings(layer, weights, prices)
    hours = Hours.of(layer.feeder, forecast, scenarios, load_p, load_q, pv)
    cost = SimulatedCost(masking(layer), hours, start, prices)
    tuning = descend(cost, steps=steps, progress=progress)
    warn_of_missing_plans(list(tuning.failures.values()))
    return tuning


class SimulatedCost:
    """The mean cost of an hour as a function of c_R and β. Steps they cannot move count once."""

    def __init__(self, layer: OIDLayer, hours: Hours, weights: Weights, prices: Prices) -> None:
        self.layer, self.weights, self.prices = layer, weights, prices
        movable = may_need_control(layer, hours, weights)
        self.rows = indices(movable)
        self.hours = hours.take(self.rows)
        self._share = 1 / hours.pv.shape[:2].numel()
        self._fixed = 0.0
        if len(rest := hours.take(indices(~movable))):
            self._fixed = self._share * float(score_all(layer, rest, None, prices).cost.sum())

    def at(self, c_R: float, beta: float) -> float:
        if not len(self.hours):
            return self._fixed
        weights = {**self.weights, "c_R": c_R, "beta": beta}
        scores = score_all(self.layer, self.hours, weights, self.prices)
        return self._fixed + self._share * float(scores.cost.sum())

    def backward(self, weights: RiskWeights) -> tuple[float, dict[int, str]]:
        """The cost and the steps with no plan. The gradient is added to that of `weights`."""
        cost, status = self._fixed, []
        for chunk in self.hours.chunks(self.layer.feeder):
            scores = score(self.layer, chunk, weights(), self.prices)
            part = self._share * scores.cost.sum()
            if part.requires_grad:
                part.backward()
            cost += part.item()
            status += scores.status
        reasons = zip(self.rows.tolist(), status, strict=True)
        return cost, {row: reason for row, reason in reasons if reason != "solved"}


@torch.enable_grad()
def descend(cost: SimulatedCost, *, steps: int = DEFAULT_STEPS, progress: bool = False) -> Tuning:
    """Adam with a short memory, as the gradient has no noise, and a stride that dies away."""
    checks.require_count("steps", steps)
    weights = RiskWeights(cost.weights, cost.rows.device)
    optimizer = torch.optim.Adam(weights.parameters(), _FIRST_STRIDE, betas=(0.4, 0.7), eps=1e-12)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    points = []
    with tqdm(desc="tuning", total=steps, unit="step", disable=not progress) as bar:
        for step in range(steps + 1):
            optimizer.zero_grad()
            values = weights.values() if step else dict(cost.weights)
            value, failures = cost.backward(weights)
            points.append((value, values, failures))
            bar.set_postfix_str(f"c_R {values['c_R']:.3g}, β {values['beta']:.3f}", refresh=False)
            if step == steps or _is_flat(list(weights.parameters())) or _has_settled(points):
                bar.total = bar.n
                break
            optimizer.step()
            schedule.step()
            weights.keep_in_range()
            bar.update()
    if len(points) == 1:
        warnings.warn(
            "the cost has no slope in c_R or β, so they stay as they are: no plan calls on an "
            "inverter, or the scenarios have no spread",
            stacklevel=2,
        )
    path = pd.DataFrame(
        [(at["c_R"], at["beta"], value) for value, at, _ in points], columns=["c_R", "beta", "cost"]
    )
    value, values, failures = min(points, key=lambda point: point[0])
    return Tuning(weights=values, cost=value, path=path, failures=failures)


def _has_settled(points: Sequence[tuple[Any, ...]]) -> bool:
    costs = [point[0] for point in points[-_SETTLED_POINTS:]]
    return len(costs) == _SETTLED_POINTS and max(costs) - min(costs) < _SETTLED_CHANGE * min(costs)


def _is_flat(parameters: Sequence[Tensor]) -> bool:
    return all(p.grad is None or not p.grad.any() for p in parameters)

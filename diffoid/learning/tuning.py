"""c_R and β by gradient descent on the simulated cost."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import pandas as pd
import torch

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._defaults import DESCENT_STEPS
from diffoid.dispatch.base import Layer
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.policies import Dispatch, NoControl, Weights, look_up
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, outcomes, row_numbers, steps_of
from diffoid.grid.feeder import internals
from diffoid.learning import processes
from diffoid.learning.loop import best_step, minimise
from diffoid.learning.solvers import Descent
from diffoid.learning.weights import RiskWeights, all_weights, plain

_FIRST_STRIDE = 0.3  # in log c_R and logit β
_POWERS = {
    **{"forecast": "TH", "scenarios": "TSH", "load_p": "TL", "load_q": "TL", "pv": "TMH"},
    **dict.fromkeys(("load_p_scenarios", "load_q_scenarios"), "TSL"),
    **dict.fromkeys(("real_load_p", "real_load_q"), "TML"),
}
_REQUIRED = 5  # the first so many


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning:
    """The result of `tune`.

    Attributes:
        weights: the cheapest point of the descent, for `layer(..., **weights)` or `save_weights`.
        cost: the mean cost of an hour there.
        path: `c_R` (but for envelopes), `beta` and `cost` at the start and after each step.
        failures: the reason for each step that has no plan at `weights`, by its index.
        not_optimal: how many plans at `weights` are not; see `Plan.optimal`.
    """

    weights: dict[str, Any]
    cost: float
    path: pd.DataFrame
    failures: dict[int, str]
    not_optimal: int = 0


def tune(
    layer: Layer,
    forecast: TensorLike,
    scenarios: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    pv: TensorLike,
    *,
    load_p_scenarios: TensorLike | None = None,
    load_q_scenarios: TensorLike | None = None,
    real_load_p: TensorLike | None = None,
    real_load_q: TensorLike | None = None,
    weights: Weights | None = None,
    prices: Prices = None,
    steps: int = DESCENT_STEPS,
    progress: bool = False,
) -> Tuning:
    """Find the c_R and β whose plans cost least in simulation, by gradient descent.

    Args:
        layer: an `OIDLayer`, or an `EnvelopeLayer`. Whatever its `on_failure`, a step that has no
            plan counts as one without control, with a warning. With `risk="voltage"`, and for
            envelopes, only β moves.
        forecast, scenarios: (T, H) and (T, S, H) in kW, what the plans are made from.
        load_p, load_q: (T, L) in kW and kvar.
        pv: (T, M, H) the outcomes in kW: measured ones, or draws apart from the scenarios.
        load_p_scenarios, load_q_scenarios: (T, S, L), where the loads are uncertain too.
        real_load_p, real_load_q: (T, M, L) the loads of the outcomes; by default those planned for.
        weights: where c_R and β start, and the layer's other weights, which stay. By default its
            own.
        prices: keywords of `Outcome.cost`.
        steps: the most that the descent takes. Each plans all the steps that can need control.
        progress: show a bar.
    """
    further = load_p_scenarios, load_q_scenarios, real_load_p, real_load_q
    given = given_dispatch(layer, weights, forecast, scenarios, load_p, load_q, pv, *further)
    tuning = descend(
        SimulatedCost(*given, all_prices(prices, layer.max_loading)), steps=steps, progress=progress
    )
    warn_of_missing_plans(tuning.failures)
    return tuning


class SimulatedCost:
    """The mean cost of an hour as a function of c_R and β. Steps they cannot move count once.

    Args:
        screen: False takes it that any step can be moved.
        shared: each process takes its share of the steps, and all get the whole cost.

    Attributes:
        not_optimal: how many of this process's plans were not, in the last call.
    """

    @torch.no_grad()
    def __init__(
        self,
        policy: Dispatch,
        steps: Steps,
        prices: Prices,
        *,
        screen: bool = True,
        shared: bool = False,
    ) -> None:
        self.policy, self.prices = replace(policy, screen=False), prices
        self._share = 1 / max(1, outcomes(steps)[0].shape[:2].numel())
        self.add_up = processes.add_up if shared else lambda value: value
        self._one, rows = (
            steps[:1],
            row_numbers(steps)[processes.share() if shared else slice(None)],
        )
        movable = policy.may_need_control(steps[rows]) if screen else rows >= 0
        self.rows, self.steps = rows[movable], steps[rows[movable]]
        self._last_plans = defaultdict[int, dict[int, Plan]](dict)
        idle = evaluate(NoControl(policy.feeder), steps[rows[~movable]], prices)
        self._fixed = self._share * idle.cost.sum()

    def __call__(self, weights: Callable[[], Weights]) -> tuple[float, dict[int, str]]:
        """The cost and the steps with no plan. Any gradient flows back at once, batch by batch."""
        cost, failures, self.not_optimal = self._fixed.clone(), dict[int, str](), 0
        for number, rows in enumerate(self.policy.batches(self.steps)):
            policy = replace(self.policy, last_plans=self._last_plans[number])
            scores = evaluate(policy.with_weights(weights()), self.steps[rows], self.prices)
            part = self._share * scores.cost.sum()
            if part.requires_grad:
                part.backward()
            cost += part.detach()
            self.not_optimal += scores.not_optimal
            failures |= {int(self.rows[rows[k]]): v for k, v in scores.controls.failures.items()}
        return float(self.add_up(cost)), failures

    def highest_beta(self) -> float:
        """That has a slope. Where β bounds a CVaR, any tail of one scenario or less is the same."""
        if "c_R" in self.policy.layer.tunable or not len(self._one):
            return 1.0
        count = self.policy.predict(self._one)["scenarios"].shape[1]
        return 1 - 1.001 / count if count > 1 else 1.0


def descend(
    cost: SimulatedCost,
    *,
    steps: int = DESCENT_STEPS,
    stride: float = _FIRST_STRIDE,
    progress: bool = False,
) -> Tuning:
    start, highest = dict(cost.policy.weights), cost.highest_beta()
    if start["beta"] > highest:
        start["beta"] = 1 - 1.5 / 1.001 * (1 - highest)  # a tail of one and a half scenarios
    risk = RiskWeights(start, cost.rows.device)
    points: list[tuple[dict[str, Any], dict[int, str], int]] = []

    def backward() -> float:
        value, failures = cost(risk)
        for parameter in risk.parameters():
            own = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            parameter.grad = cost.add_up(own)
        points.append((start | plain(risk()) if points else start, failures, cost.not_optimal))
        return value

    project = partial(risk.keep_in_range, highest)
    solver = Descent(risk, backward, steps=steps, stride=stride, project=project)
    costs = minimise(solver, label="tuning" if progress else None)
    if len(costs) == 1:
        warnings.warn(
            "the cost has no slope in c_R or β, so they stay as they are: no step needs control, "
            "or the scenarios have no spread",
            stacklevel=2,
        )
    path = pd.DataFrame([at for at, *_ in points], columns=list(risk())).assign(cost=costs)
    weights, failures, not_optimal = points[best_step(costs)]
    return Tuning(
        weights=weights, cost=min(costs), path=path, failures=failures, not_optimal=not_optimal
    )


def given_dispatch(
    layer: Layer, weights: Weights | None, *powers: TensorLike | None
) -> tuple[Dispatch, Steps]:
    """Check the `powers` of `tune` or `calibrate`: one batch dimension T, which broadcasts."""
    weights = all_weights(layer, weights)
    device, _ = checks.placement(*(power for power in powers if power is not None))
    inverters = (len(layer.feeder.inverter_names), "inverter")
    loads = (len(internals(layer.feeder).load_names), "load")
    tensors = {}
    for place, ((name, shape), value) in enumerate(zip(_POWERS.items(), powers, strict=True)):
        if value is None and place >= _REQUIRED:
            continue
        size = inverters if shape.endswith("H") else loads
        least = 0.0 if size is inverters else None
        power = cast(TensorLike, value)  # a missing one is refused by name
        if size is loads:
            power = internals(layer.feeder).as_loads(name, power, device, None)
        tensor = checks.as_tensor(name, power, device, size=size, minimum=least, dtype=None)
        if tensor.ndim == len(shape) - 1:
            tensor = tensor[None]
        if tensor.ndim != len(shape) or 0 in tensor.shape[:-1]:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but must be ({', '.join(shape)}) "
                "and not empty"
            )
        tensors[name] = tensor.detach()
    (count,) = checks.batch_shape({name: tensor.shape[:1] for name, tensor in tensors.items()})
    for name in (name for name in tensors if _POWERS[name][1] == "M"):
        if len(tensors[name]) != count:  # (T, H) would pass for T outcomes of every step
            raise ValueError(
                f"{name} must be ({count}, M, {tensors[name].shape[-1]}); for one outcome a step, "
                f"pass {name}[:, None]"
            )
    checks.batch_shape({k: v.shape[:2] for k, v in tensors.items() if _POWERS[k][1] == "M"})
    given = {name: tensor.expand(count, *tensor.shape[1:]) for name, tensor in tensors.items()}
    came = (given.pop(f"real_{name}", given[name]) for name in ("load_p", "load_q"))
    steps = steps_of(given.pop("pv"), *came)
    layer = copy.copy(layer)
    layer.on_failure = "mask"  # one step with no plan must not end the run
    return Dispatch(layer, look_up(given), weights), steps


def warn_of_missing_plans(failures: dict[int, str]) -> None:
    """Called by a public function itself, so that the warning points at its caller."""
    if failures:
        warnings.warn(
            f"there is no plan for {len(failures)} of the steps, so they count as steps without "
            f"control, or with envelopes at min_export; the first is "
            f"{next(iter(failures.values()))}",
            stacklevel=3,
        )

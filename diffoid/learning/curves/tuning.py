"""Curves, or an export limit, by gradient descent on the simulated cost."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid._checks import TensorLike
from diffoid.evaluation.policies import NoControl, WithCurves
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.steps import Steps, steps_of
from diffoid.grid.control.curves import RESPONSE_TIME, Curves
from diffoid.grid.control.stability import Stability
from diffoid.grid.feeder import Feeder, internals
from diffoid.learning.curves.cost import CurveCost
from diffoid.learning.curves.parameters import CurveParameters, Tunable
from diffoid.learning.curves.ranges import STANDARD, Ranges
from diffoid.learning.loop import minimise
from diffoid.learning.solvers import Descent

_FIRST_STRIDE = 0.3
_SETTLED_POINTS, _SETTLED_CHANGE = 10, 2e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveTuning:
    """The result of `tune_curves`.

    Attributes:
        curves: the cheapest that the descent found, rounded to 0.0001 pu and 0.1% of the rating.
        cost: the mean cost of an hour with them.
        path: that cost at the start and after each step, with a penalty on steep curves.
        stability: whether real inverters would settle on them.
        note: how and why the ranges were widened beyond those of IEEE 1547, or None.
    """

    curves: Curves
    cost: float
    path: list[float]
    stability: Stability
    note: str | None


def tune_curves(
    feeder: Feeder,
    pv: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    per_inverter: bool = False,
    prices: Prices = None,
    response_time: TensorLike = RESPONSE_TIME,
    delay: float = defaults.RESPONSE_DELAY,
    steps: int = defaults.CURVE_STEPS,
    progress: bool = False,
) -> CurveTuning:
    """Find the volt-watt and volt-var curves that cost least in simulation, by gradient descent.

    They keep within the ranges of IEEE 1547 for category B, and are never so steep that they could
    oscillate. Where no such curve can hold the feeder's limit, the ranges widen, with a warning.

    Args:
        pv: (T, H) the available power in kW.
        load_p, load_q: (T, L) or (L,), in kW and kvar.
        per_inverter: go on from the best curves for all to a pair for each inverter.
        prices: keywords of `Outcome.cost`.
        response_time, delay: in seconds, as for `Feeder.stability`.
        steps: the most that each descent takes.
        progress: show a bar.
    """
    checks.require_count("steps", steps)
    given = _given_steps(feeder, pv, load_p, load_q)
    ranges = Ranges.of(feeder, response_time, delay)
    if ranges.note:
        warnings.warn(ranges.note, stacklevel=2)
    tuner = Tuner(CurveCost(feeder, given, all_prices(prices)), steps, progress)
    parameters, path = tuner.one_curve(ranges)
    if per_inverter:
        parameters, further = tuner.per_inverter(parameters)
        path += further[1:]
    curves = parameters.rounded()
    return CurveTuning(
        curves=curves,
        cost=tuner.cost_of(curves),
        path=path,
        stability=feeder.stability(curves, delay=delay),
        note=ranges.note,
    )


class _FineDescent(Descent):
    """Goes on for gains that are small beside the losses, which no setting can save."""

    def has_finished(self, losses: list[float]) -> bool:
        last = losses[-_SETTLED_POINTS:]
        return len(last) == _SETTLED_POINTS and np.ptp(last) <= _SETTLED_CHANGE * min(last)


@dataclass(frozen=True, eq=False)
class Tuner:
    """Gives each kind of local control the same descent on the same steps."""

    cost: CurveCost
    steps: int
    progress: bool

    def cost_of(self, curves: Curves) -> float:
        return self.cost(lambda: WithCurves(NoControl(self.cost.feeder), curves))

    def one_curve(self, ranges: Ranges) -> tuple[CurveParameters, list[float]]:
        # Reactive power at a low voltage earns nothing unless undervoltage has a price.
        under = self.cost.free.parts.get("undervoltage")
        start = self.cost.free.cost.new_tensor(STANDARD, dtype=torch.float64)
        parameters = CurveParameters(ranges, start, supply=under is not None and bool(under.any()))
        return parameters, self.from_best_start(parameters, "one curve")

    def per_inverter(self, shared: CurveParameters) -> tuple[CurveParameters, list[float]]:
        parameters = shared.for_each(len(self.cost.feeder.inverter_names))
        return parameters, self._descend(parameters, "a curve each")

    def from_best_start(self, parameters: Tunable, label: str) -> list[float]:
        """Tune `parameters` in place, and return the costs on the way."""

        def cost_at(start: torch.Tensor) -> float:
            parameters.values.copy_(start)
            parameters.keep_in_range()
            return with_penalty(self.cost_of(parameters()), parameters)

        with torch.no_grad():
            cost_at(min(parameters.starts(), key=cost_at))
        return self._descend(parameters, label)

    def _descend(self, parameters: Tunable, label: str) -> list[float]:
        def cost() -> float:
            policy = NoControl(self.cost.feeder)
            return with_penalty(self.cost(lambda: WithCurves(policy, parameters())), parameters)

        return self.minimise(parameters, cost, label)

    def minimise(self, model: Any, backward: Callable[[], float], label: str) -> list[float]:
        solver = _FineDescent(
            model, backward, steps=self.steps, stride=_FIRST_STRIDE, project=model.keep_in_range
        )
        return minimise(solver, label=label if self.progress else None)


def with_penalty(cost: float, parameters: Tunable) -> float:
    if (penalty := cost * parameters.penalty()).requires_grad:
        penalty.backward()
    return cost + penalty.item()


def _given_steps(feeder: Feeder, pv: TensorLike, load_p: TensorLike, load_q: TensorLike) -> Steps:
    device, _ = checks.placement(pv, load_p, load_q)
    inverters = len(feeder.inverter_names), "inverter"
    available = checks.as_tensor("pv", pv, device, size=inverters, minimum=0.0).detach()
    if available.ndim != 2 or not available.numel():
        raise ValueError(f"pv has shape {tuple(available.shape)}, but must be (T, H) and not empty")
    demands = []
    for name, value in ("load_p", load_p), ("load_q", load_q):
        demand = internals(feeder).as_loads(name, value, device).detach()
        if demand.shape[:-1] not in ((), (1,), available.shape[:1]):
            raise ValueError(
                f"{name} has shape {tuple(demand.shape)}, but must be (L,) or "
                f"({len(available)}, L), with a row for each row of pv"
            )
        demands.append(demand.expand(len(available), -1))
    return steps_of(available, *demands)

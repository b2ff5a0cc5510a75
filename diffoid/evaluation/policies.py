"""A policy maps steps to what the inverters are told to do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeAlias

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid._record import Record
from diffoid.data.weights import PAPER_WEIGHTS
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.screening import may_act
from diffoid.evaluation.steps import Steps, outcomes, planned_loads, row_numbers
from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder

Weights: TypeAlias = Mapping[str, Any]
Prediction: TypeAlias = dict[str, Tensor]
"""The layer's `forecast` (B, H), and any of its scenarios and loads, by the argument's name."""
Predict: TypeAlias = Callable[[Steps], Prediction]
"""It reads only what was known beforehand, and gives a step the same in any batch."""

_SETPOINTS = ("presumed", "curtailment", "reactive")
_BATCH_VALUES = 4_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Controls(Record):
    """The part of T plans that a simulation reads; see `Plan`. A failed one calls on nobody.

    Attributes:
        curves: the local control in all steps, if it is not the feeder's own.
    """

    presumed: Tensor
    curtailment: Tensor
    reactive: Tensor
    status: list[str]
    curves: Curves | None = None

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(status=plan.status, **{name: getattr(plan, name) for name in _SETPOINTS})

    @property
    def _batch(self) -> Tensor:
        return self.presumed[:, 0]

    @property
    def selected(self) -> Tensor:
        return (self.curtailment != 0) | (self.reactive != 0)

    @property
    def failures(self) -> dict[int, str]:
        return {step: reason for step, reason in enumerate(self.status) if reason != "solved"}

    def put(self, rows: Tensor, other: "Plan | Controls") -> Self:
        status = list(self.status)
        for row, reason in zip(rows.tolist(), other.status, strict=True):
            status[row] = reason
        setpoints = {
            name: getattr(self, name).index_copy(0, rows, getattr(other, name).double())
            for name in _SETPOINTS
        }
        return replace(self, status=status, **setpoints)


class Policy(Protocol):
    @property
    def feeder(self) -> Feeder: ...

    def __call__(self, steps: Steps) -> Controls: ...


@dataclass(frozen=True, eq=False)
class NoControl:
    feeder: Feeder

    def __call__(self, steps: Steps) -> Controls:
        zeros = steps.pv.new_zeros(len(steps), steps.pv.shape[-1], dtype=torch.float64)
        status = ["solved"] * len(steps)
        return Controls(presumed=zeros, curtailment=zeros, reactive=zeros, status=status)


@dataclass(frozen=True, eq=False)
class Planned:
    """Controls that are already made, one for each step."""

    feeder: Feeder
    controls: Controls

    def __call__(self, steps: Steps) -> Controls:
        return self.controls


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The layer on a prediction, which is made in batches, as a year's scenarios fill the memory.

    Attributes:
        screen: do not solve the steps that cannot need control; their `presumed` is then 0.
        last_plans: with no screen, and the same steps in every call: a dict that keeps each
            batch's plan as the next call's warm start.
        glance: a cheaper prediction that the screen takes alike, so that `predict` is made only
            for the steps that pass it.
    """

    layer: OIDLayer
    predict: Predict
    weights: Weights
    screen: bool = True
    last_plans: dict[int, Plan] | None = None
    glance: Predict | None = None

    @property
    def feeder(self) -> Feeder:
        return self.layer.feeder

    def __call__(self, steps: Steps) -> Controls:
        controls, device = NoControl(self.feeder)(steps), steps.pv.device
        weights = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in self.weights.items()}
        for number, rows in enumerate(self.batches(steps)):
            given: dict[str, Any] = self._arguments(steps[rows], to_screen=self.screen)
            if self.screen:
                acting = indices(self._may_act(given, any_beta=False))
                rows, given = rows[acting], {name: value[acting] for name, value in given.items()}
                if self.glance and len(rows):
                    given = self._arguments(steps[rows])
            if len(rows):
                start = self.last_plans.get(number) if self.last_plans else None
                plan = self.layer(**{"scenarios": None} | given, **weights, warm_start=start)
                controls = controls.put(rows, plan)
                if self.last_plans is not None:
                    self.last_plans[number] = plan.detach()
        return controls

    def with_weights(self, weights: Weights) -> Self:
        return replace(self, weights={**self.weights, **weights})

    @torch.no_grad()
    def may_need_control(self, steps: Steps, *, any_beta: bool = True) -> Tensor:
        """(T,) bool. Where it is False, no inverter is called, whatever c_R (and β) may be."""
        masks = [
            self._may_act(self._arguments(steps[rows], to_screen=True), any_beta)
            for rows in self.batches(steps)
        ]
        return torch.cat([row_numbers(steps)[:0] > 0, *masks])

    @torch.no_grad()
    def batches(self, steps: Steps) -> tuple[Tensor, ...]:
        """Consecutive rows, few enough to solve and simulate at once, graph included."""
        if not len(steps):
            return ()
        values = sum(value.numel() for value in self.predict(steps[:1]).values())
        values += 8 * outcomes(steps)[0].shape[1] * len(self.feeder.bus_names)
        return row_numbers(steps).split(max(1, _BATCH_VALUES // values))

    def _arguments(self, steps: Steps, to_screen: bool = False) -> Prediction:
        predict = self.glance if to_screen and self.glance else self.predict
        return planned_loads(steps) | predict(steps)

    def _may_act(self, given: Prediction, any_beta: bool = True) -> Tensor:
        return may_act(self.layer, {**PAPER_WEIGHTS, **self.weights, **given}, any_beta)


@dataclass(frozen=True, eq=False)
class WithCurves:
    """Curves on top of another policy, of whose plans only the share `booked` is procured."""

    policy: Policy
    curves: Curves
    booked: Tensor | float = 1.0

    @property
    def feeder(self) -> Feeder:
        return self.policy.feeder

    def __call__(self, steps: Steps) -> Controls:
        controls = self.policy(steps)
        curtailment, reactive = self.booked * controls.curtailment, self.booked * controls.reactive
        return replace(controls, curtailment=curtailment, reactive=reactive, curves=self.curves)


def look_up(prediction: Prediction) -> Predict:
    """A prediction that is already made, for steps whose feature is their row in it."""
    return lambda steps: {name: x[steps.features].double() for name, x in prediction.items()}


def without_scenarios(predict: Predict) -> Predict:
    return lambda steps: {k: v for k, v in predict(steps).items() if not k.endswith("scenarios")}


def perfect_forecast(feeder: Feeder, *, loads: bool = False) -> Predict:
    """The one exception to the rule of `Predict`: it reads the sun that came, or the loads too."""

    def predict(steps: Steps) -> Prediction:
        came = {"load_p": steps.load_p, "load_q": steps.load_q} if loads else {}
        return {"forecast": steps.pv.minimum(feeder.rating.to(steps.pv.device)), **came}

    return predict

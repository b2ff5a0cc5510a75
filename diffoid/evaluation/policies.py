"""A policy maps steps to what the inverters are told to do."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeAlias

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid._record import Record
from diffoid.dispatch.base import Layer
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.response import ExportLimit, Procurement, Response
from diffoid.evaluation.steps import Steps, outcomes, planned_loads, row_numbers
from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder

Weights: TypeAlias = Mapping[str, Any]
Prediction: TypeAlias = dict[str, Tensor]
"""The layer's `forecast` (B, H), and any of its scenarios and loads, by the argument's name."""
Predict: TypeAlias = Callable[[Steps], Prediction]
"""It reads only what was known beforehand, and gives a step the same in any batch."""

_PROCURED = ("presumed", "curtailment", "reactive")
_HIGHEST_BETA = 1 - 1e-9  # at which the CVaR is the worst scenario
_NO_EXPORT_LIMIT = 1e30  # kW; setpoints must be finite
_BATCH_VALUES = 4_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Controls(Record):
    """The part of T plans or envelopes that a simulation reads; see `Plan` and `Envelope`.

    Attributes:
        export_limit: (T, H); infinite unless these are envelopes, which procure nothing.
        optimal: (T,) False where a step has no plan, or one that costs more than it must.
        acts: (T,) where control is procured, or where a limit on the network binds an envelope.
        curves: the local control in all steps, if it is not the feeder's own.
    """

    presumed: Tensor
    curtailment: Tensor
    reactive: Tensor
    export_limit: Tensor
    optimal: Tensor
    acts: Tensor
    status: list[str]
    curves: Curves | None = None

    @classmethod
    def none(cls, steps: int, like: Tensor) -> Self:
        """No control, for the inverters and on the device of `like` (..., H)."""
        zeros = like.new_zeros(steps, like.shape[-1], dtype=torch.float64)
        setpoints = dict.fromkeys(_PROCURED, zeros) | {"export_limit": zeros + torch.inf}
        never = zeros[:, 0] > 0
        return cls(**setpoints, optimal=~never, acts=never, status=["solved"] * steps)  # type: ignore[arg-type]

    @classmethod
    def of(cls, plan: Plan | Envelope) -> Self:
        if isinstance(plan, Envelope):
            own = {"export_limit": plan.export_limit, "acts": plan.solves > 0}
        else:
            own = {name: getattr(plan, name) for name in _PROCURED} | {"acts": plan.selected.any(1)}
        none = cls.none(len(plan), next(iter(own.values())))
        return replace(none, status=plan.status, optimal=plan.optimal, **own)  # type: ignore[arg-type]

    @property
    def _batch(self) -> Tensor:
        return self.presumed[:, 0]

    @property
    def _response(self) -> Response:
        if self.export_limit.isinf().all():
            return Procurement(self.presumed, self.curtailment, self.reactive)
        return ExportLimit(self.export_limit.clamp(max=_NO_EXPORT_LIMIT))

    @property
    def selected(self) -> Tensor:
        return (self.curtailment != 0) | (self.reactive != 0)

    @property
    def failures(self) -> dict[int, str]:
        return {step: reason for step, reason in enumerate(self.status) if reason != "solved"}

    def put(self, rows: Tensor, other: "Plan | Envelope | Controls") -> Self:
        other, status = other if isinstance(other, Controls) else self.of(other), list(self.status)
        for row, reason in zip(rows.tolist(), other.status, strict=True):
            status[row] = reason
        fields: dict[str, Any] = {
            name: own.index_copy(0, rows, getattr(other, name).to(own.dtype))
            for name, own in vars(self).items()
            if isinstance(own, Tensor)
        }
        return replace(self, status=status, **fields)


class Policy(Protocol):
    @property
    def feeder(self) -> Feeder: ...

    def __call__(self, steps: Steps) -> Controls: ...


@dataclass(frozen=True, eq=False)
class NoControl:
    feeder: Feeder

    def __call__(self, steps: Steps) -> Controls:
        return Controls.none(len(steps), steps.pv)


@dataclass(frozen=True, eq=False)
class Planned:
    """Controls that are already made, one for each step."""

    feeder: Feeder
    controls: Controls

    def __call__(self, steps: Steps) -> Controls:
        return self.controls


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A layer on a prediction, which is made in batches, as a year's scenarios fill the memory.

    Attributes:
        weights: those that the layer has are passed on, unless the prediction overrules them.
        screen: do not solve the steps that cannot need a dispatch; their `presumed` is then 0.
            Every step gets an envelope, for which the layer screens by itself.
        last_plans: with no screen, and the same steps in every call: a dict that keeps each
            batch's plan as the next call's warm start.
        fallback: (H,) the export limits of a step that has no envelope.
    """

    layer: Layer
    predict: Predict
    weights: Weights
    screen: bool = True
    last_plans: dict[int, Plan] | None = None
    fallback: Tensor | None = None

    @property
    def feeder(self) -> Feeder:
        return self.layer.feeder

    def __call__(self, steps: Steps) -> Controls:
        controls = NoControl(self.feeder)(steps)
        for number, (rows, known, weights) in enumerate(self._calls(steps)):
            if self.screen and self.layer.control == "dispatch":
                acting = indices(self.layer._screen(**weights, **known))
                rows, known = rows[acting], {name: value[acting] for name, value in known.items()}
            if not len(rows):
                continue
            if self.last_plans and number in self.last_plans:
                weights["warm_start"] = self.last_plans[number]
            plan = self.layer(**{"scenarios": None} | known, **weights)
            if self.last_plans is not None and isinstance(plan, Plan):
                self.last_plans[number] = plan.detach()
            if self.fallback is not None and isinstance(plan, Envelope):
                fallback = self.fallback.to(rows.device)
                limit = plan.export_limit.where(plan.solved[:, None], fallback)
                plan = replace(plan, export_limit=limit)
            controls = controls.put(rows, plan)
        return controls

    def with_weights(self, weights: Weights) -> Self:
        return replace(self, weights={**self.weights, **weights})

    @torch.no_grad()
    def may_need_control(self, steps: Steps, *, any_beta: bool = True) -> Tensor:
        """(T,) bool. Where it is False, nothing is shed or procured, at any c_R (and β)."""
        needed, worst = row_numbers(steps) < 0, {"beta": _HIGHEST_BETA} if any_beta else {}
        for rows, known, weights in self._calls(steps):
            needed[rows] = self.layer._screen(**weights | known | worst)
        return needed

    @torch.no_grad()
    def batches(self, steps: Steps) -> tuple[Tensor, ...]:
        """Consecutive rows, few enough to solve and simulate at once, graph included."""
        if not len(steps):
            return ()
        values = sum(value.numel() for value in self.predict(steps[:1]).values())
        values += 8 * outcomes(steps)[0].shape[1] * len(self.feeder.bus_names)
        return row_numbers(steps).split(max(1, _BATCH_VALUES // values))

    def _calls(self, steps: Steps) -> Iterator[tuple[Tensor, Prediction, dict[str, Any]]]:
        """Some rows, and the layer's arguments: those (T, ...) of these steps, and the weights."""
        for rows in self.batches(steps):
            known = planned_loads(steps[rows]) | self.predict(steps[rows])
            weights = {
                name: value.to(rows.device) if isinstance(value, Tensor) else value
                for name, value in self.weights.items()
                if name in self.layer._keywords() and name not in known
            }
            # Without sun in any scenario there is nothing to shed, so the forecast is enough.
            if self.layer.risk == "voltage" and "scenarios" in known:
                sunny = known["scenarios"].flatten(1).any(1) | known["forecast"].any(1)
                if len(dark := indices(~sunny)):
                    certain = {k: v[dark] for k, v in known.items() if not k.endswith("scenarios")}
                    yield rows[dark], certain, dict(weights)
                    rows, known = rows[sunny], {k: v[sunny] for k, v in known.items()}
            if len(rows):
                yield rows, known, weights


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

"""What a forecaster is trained on."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._defaults import LOADS
from diffoid.data.history import History
from diffoid.evaluation.steps import Steps
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import on_other_days, split_days
from diffoid.learning.forecasting.features import Past, build_features


@dataclass(frozen=True, eq=False, kw_only=True)
class Examples(Steps):
    """T steps, each with what was known beforehand and what came. Indexing takes steps.

    Attributes:
        features: (T, ...) the forecaster's input; (T, H, F) from `from_history`.
        pv: (T, H) the available power in kW.
        load_p, load_q: (T, L) in kW and kvar.
        day: (T,) a number for each day.
        planned_load_p, planned_load_q: (T, L) what the plans are made for; by default the loads.
        feature_names: of the last dimension of `features`.
    """

    feature_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "feature_names" or (value is None and name.startswith("planned")):
                continue
            if not isinstance(value, Tensor):
                raise ValueError(f"{name} is a {type(value).__name__}, but must be a tensor")
            shape = {"features": "(T, ...)", "pv": "(T, H)", "day": "(T,)"}.get(name, "(T, L)")
            dimensions = {"features": max(value.ndim, 1), "day": 1}.get(name, 2)
            if value.ndim != dimensions or value.shape[:1] != self.features.shape[:1]:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, but must be {shape}, "
                    "with one row for each step of features"
                )
            least = 0.0 if name == "pv" else None
            checks.as_tensor(name, value, value.device, minimum=least, dtype=None)

    @classmethod
    def from_history(
        cls,
        history: History,
        feeder: Feeder,
        *,
        loads: str = "measured",
        known_ahead: Collection[str] = (),
    ) -> Self:
        """Features from past output, the calendar, the clear sky and any further columns.

        The features of a step use no measurement that is less than an hour old.

        Args:
            loads: plan for the "measured" loads, which takes them as certain as the paper does, or
                by "persistence" for those of an hour before.
            known_ahead: the further columns that are forecasts. The others are read an hour late.
        """
        checks.as_tensor("history.pv", history.pv, history.pv.device, size=_inverters(feeder))
        known_ahead = [known_ahead] if isinstance(known_ahead, str) else known_ahead
        features = build_features(history, feeder.rating, known_ahead)
        planned_p, planned_q = _planned_loads(history, loads)
        return cls(
            features=torch.stack([f.expand_as(history.pv) for f in features.values()], -1).float(),
            pv=history.pv,
            load_p=history.load_p,
            load_q=history.load_q,
            day=history.day,
            planned_load_p=planned_p,
            planned_load_q=planned_q,
            feature_names=tuple(features),
        )

    def to(self, device: torch.device | str) -> Self:
        """A copy on another device."""
        return super().to(device)

    def split(self, *, seed: int = 0) -> tuple[Self, Self, Self]:
        """Training, validation and test: of every five days, three, one and one.

        The test days are the same for every seed.
        """
        training, validation, test = split_days(self.day, (3, 1), seed)
        return self[training], self[validation], self[test]

    def _join(self, other: Self) -> Self:
        names = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        both: dict[str, Any] = {n: torch.cat([vars(self)[n], vars(other)[n]]) for n in names}
        return replace(self, **both)

    def _with_other_loads(self, seed: int) -> Self:
        """Each step with the loads of the same time on another day."""
        rows = on_other_days(self.day, seed)
        loads = {k: v[rows] for k, v in vars(self).items() if "load" in k and v is not None}
        return replace(self, **loads)

    def _check(self, name: str, feeder: Feeder) -> None:
        if not len(self):
            raise ValueError(f"{name} has no steps; give it at least one day")
        for field, value in vars(self).items():
            if value is not None and (field == "pv" or "load" in field):
                size = _inverters(feeder) if field == "pv" else (len(feeder.load_names), "load")
                checks.as_tensor(f"{name}.{field}", value, value.device, size=size, dtype=None)


def _planned_loads(history: History, loads: str) -> tuple[Tensor, Tensor]:
    """(T, L) twice. By persistence, a step with no past is planned for no load."""
    checks.require_choice("loads", loads, LOADS)
    if loads == "measured":
        return history.load_p, history.load_q
    before = Past(history)
    return before(history.load_p, 1), before(history.load_q, 1)


def _inverters(feeder: Feeder) -> tuple[int, str]:
    return len(feeder.inverter_names), "inverter"

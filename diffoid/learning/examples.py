"""What a forecaster is trained on."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._defaults import LOADS
from diffoid.data.history import History
from diffoid.evaluation.steps import Steps
from diffoid.grid.feeder import Feeder, internals
from diffoid.learning.days import Date, day_of, on_other_days, split_days
from diffoid.learning.forecasting.lags import horizon_hours
from diffoid.learning.forecasting.recent import Archive, Recent

_PLANNED = ("planned_load_p", "planned_load_q")


@dataclass(frozen=True, eq=False, kw_only=True)
class Examples(Steps):
    """T steps, each with what was known beforehand and what came. Indexing takes steps.

    Attributes:
        features: (T, ...) the forecaster's input; (T, H, F) from `from_history`. Those are made
            when they are first read, so on a large feeder take a batch of steps first.
        pv: (T, H) the available power in kW.
        load_p, load_q: (T, L) in kW and kvar.
        day: (T,) a number for each day.
        planned_load_p, planned_load_q: (T, L) what the plans are made for; by default the loads.
        feature_names: of the last dimension of `features`.
        recent: with a horizon, the input of a `ScenarioForecaster`.
    """

    feature_names: tuple[str, ...] = ()
    recent: Recent | None = None
    _past: Recent | None = None  # with no horizon, what takes the place of `recent`
    _rows: Tensor | None = None  # (T,) the steps' places in the history

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(Steps)):
            if (value := getattr(self, name)) is None and name.startswith("planned"):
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
        horizon: str | float | None = None,
        loads: str | None = None,
        known_ahead: Collection[str] = (),
    ) -> Self:
        """Features from past output, the calendar, the clear sky and any further columns.

        Steps that the reader filled in are left out, as nobody knows what came in them.

        Args:
            horizon: how old the newest measurement is when a step is planned, in hours or as in
                "15min" or "24h". Without one it is an hour, and the features are those that a
                `LinearForecaster` or `NeuralForecaster` was first made for.
            loads: plan for the "measured" loads, which takes them as certain as the paper does, by
                "persistence" for the newest ones, or for a "forecast" with its scenarios. The last
                needs a horizon and is its default; else the default is the first.
            known_ahead: the further columns that are forecasts. The others are measurements.
        """
        steps = cls._of(history, feeder, horizon, loads, known_ahead, history.measured)
        return steps if history.measured.all() else steps[history.measured]

    @classmethod
    def _of(
        cls,
        history: History,
        feeder: Feeder,
        horizon: str | float | None,
        loads: str | None,
        known_ahead: Collection[str],
        measured: Tensor,
    ) -> Self:
        """Every step of the history. With a horizon, only the `measured` ones serve as a past."""
        checks.as_tensor("history.pv", history.pv, history.pv.device, size=_inverters(feeder))
        archive = Archive(
            history=history,
            measured=torch.ones_like(measured) if horizon is None else measured,
            rating=feeder.rating,
            horizon=None if horizon is None else horizon_hours(horizon),
            known_ahead=(known_ahead,) if isinstance(known_ahead, str) else tuple(known_ahead),
            loads=choose_loads(loads, horizon),
            device=history.pv.device,
        )
        came = {name: getattr(history, name) for name in ("pv", "load_p", "load_q", "day")}
        rows = torch.arange(len(history.pv), device=archive.device)
        steps = cls(features=rows, _rows=rows, **came)
        for name in "features", "feature_names", *_PLANNED:  # so that they are made on demand
            del vars(steps)[name]
        return steps._looking_at(archive)

    def to(self, device: torch.device | str) -> Self:
        """A copy on another device."""
        return super().to(device)

    def split(self, *, seed: int = 0, test_from: Date | None = None) -> tuple[Self, Self, Self]:
        """Training, validation and test: of every five days, three, one and one.

        The test days are the same for every seed. With a horizon, the first two parts look back
        on a history from which the test days are cut out, so nothing of those can shape a model.
        The test steps look back on all days before them, as an operator would.

        Args:
            test_from: a date, to test on all days from it on, and on no other.
        """
        training, validation, test = self._parts((3, 1), seed, test_from)
        return training, validation, test

    def _parts(self, shares: Sequence[int], seed: int, test_from: Date | None) -> list[Self]:
        return self._take(self._split(shares, seed, test_from))

    def _split(self, shares: Sequence[int], seed: int, test_from: Date | None) -> list[Tensor]:
        return split_days(self.day, shares, seed, day_of(test_from, self._time, self.day))

    def _take(self, parts: Sequence[Tensor], hidden: Tensor | None = None) -> list[Self]:
        """The last of these rows are the test's. The others cannot see them, or those `hidden`."""
        *others, test = parts
        blind = self
        if self.recent is not None and self._rows is not None:
            archive, rows = self.recent.archive, self._rows[test if hidden is None else hidden]
            measured = archive.measured.index_fill(0, rows.to(archive.measured.device), False)
            blind = self._looking_at(replace(archive, measured=measured))
            if "features" in vars(self) and torch.equal(self.features, self.recent.features):
                del vars(blind)["features"]  # unlike the user's own, which stay
        return [*(blind[rows] for rows in others), self[test]]

    def _looking_at(self, archive: Archive) -> Self:
        assert self._rows is not None
        recent = Recent(archive.lags.rows[self._rows], archive)
        steps = self._with(**{"_past" if archive.horizon is None else "recent": recent})
        for name in _PLANNED:
            vars(steps).pop(name, None)
        if archive.loads == "persistence":
            newest = (load[self._rows] for load in archive.newest_loads())
            return steps._with(**dict(zip(_PLANNED, newest, strict=True)))
        if not archive.has_loads:
            return steps._with(planned_load_p=self.load_p, planned_load_q=self.load_q)
        return steps

    def _with(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, which would have every feature made."""
        steps = self._map(lambda value: value)
        vars(steps).update(changes)
        return steps

    @property
    def _known(self) -> Recent:
        known = self.recent or self._past
        assert known is not None
        return known

    @property
    def _has_load_scenarios(self) -> bool:
        return self.recent is not None and self.recent.archive.has_loads

    @property
    def _time(self) -> pd.DatetimeIndex | None:
        if self._rows is None:
            return None
        return self._known.archive.history.time[self._rows.cpu().numpy()]

    def _join(self, other: Self) -> Self:
        names = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        both: dict[str, Any] = {n: torch.cat([vars(self)[n], getattr(other, n)]) for n in names}
        for name in (name for name, value in vars(self).items() if isinstance(value, Recent)):
            rows = torch.cat([self._known.rows, other._known.rows])
            both[name] = replace(self._known, rows=rows)
        return self._with(**both)

    def _with_other_loads(self, seed: int) -> Self:
        """Each step with the loads of the same time on another day."""
        rows = on_other_days(self.day, seed)
        loads = {k: v[rows] for k, v in vars(self).items() if "load" in k and v is not None}
        return self._with(**loads)

    def _check(self, name: str, feeder: Feeder) -> None:
        if not len(self):
            raise ValueError(f"{name} has no steps; give it at least one day")
        for field, value in vars(self).items():
            if field == "pv":
                checks.as_tensor(
                    f"{name}.pv", value, value.device, size=_inverters(feeder), dtype=None
                )
            elif value is not None and "load" in field:
                internals(feeder).as_loads(f"{name}.{field}", value, value.device, None)


def _planned_load_q(steps: Examples) -> Tensor:
    idle, tangent = steps._known.reactive
    return idle + tangent * steps._known.powers["load"].reference.double()


# The fields that steps from a history make when they are first read. Others have them as given.
for _name, _make in {
    "features": lambda steps: steps._known.features,
    "feature_names": lambda steps: (
        "reference",
        "scale",
        *steps._known.archive.series["pv"].feature_names,
    ),
    "planned_load_p": lambda steps: steps._known.powers["load"].reference.double(),
    "planned_load_q": _planned_load_q,
}.items():
    setattr(Examples, _name, _property := cached_property(_make))
    _property.__set_name__(Examples, _name)


def choose_loads(loads: str | None, horizon: str | float | None) -> str:
    if loads is None:
        return "measured" if horizon is None else "forecast"
    checks.require_choice("loads", loads, LOADS)
    if loads == "forecast" and horizon is None:
        raise ValueError('loads is "forecast", which needs a horizon; give one, as in --horizon 1h')
    return loads


def _inverters(feeder: Feeder) -> tuple[int, str]:
    return len(feeder.inverter_names), "inverter"

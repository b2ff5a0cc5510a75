"""What a forecaster is trained on."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._defaults import LOADS
from diffoid.data.history import History
from diffoid.evaluation.steps import Steps
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import Date, day_of, on_other_days, split_days
from diffoid.learning.forecasting.features import Past, build_features
from diffoid.learning.forecasting.lags import Lags, horizon_hours
from diffoid.learning.forecasting.recent import Recent, Source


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
        recent: with a horizon, the input of a `ScenarioForecaster`.
    """

    feature_names: tuple[str, ...] = ()
    recent: Recent | None = None
    _clock: pd.DatetimeIndex | None = None  # of the whole history
    _rows: Tensor | None = None  # (T,) the steps' places in it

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
        known_ahead = [known_ahead] if isinstance(known_ahead, str) else known_ahead
        loads = choose_loads(loads, horizon)
        if horizon is None:
            known = _known_an_hour_ahead(history, feeder, loads, known_ahead)
        else:
            source = Source(
                history=history,
                measured=measured,
                rating=feeder.rating,
                horizon=horizon_hours(horizon),
                known_ahead=known_ahead,
                loads=loads,
            )
            known = _known_at_horizon(source)
        return cls(
            pv=history.pv,
            load_p=history.load_p,
            load_q=history.load_q,
            day=history.day,
            _clock=history.time,
            _rows=torch.arange(len(history.pv), device=history.pv.device),
            **known,
        )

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
        *others, test = split_days(self.day, shares, seed, day_of(test_from, self._time, self.day))
        blind = self._blind_to(test)
        return [*(blind[rows] for rows in others), self[test]]

    @property
    def _time(self) -> pd.DatetimeIndex | None:
        if self._clock is None or self._rows is None:
            return None
        return self._clock[self._rows.cpu().numpy()]

    def _blind_to(self, steps: Tensor) -> Self:
        if self.recent is None or self._rows is None:
            return self
        source, rows = self.recent.archive.source, self._rows.cpu()
        measured = source.measured.index_fill(0, rows[steps.cpu()], False)
        known = _known_at_horizon(replace(source, measured=measured))
        if not torch.equal(self.features, self.recent.features):  # the user's own, which stay
            del known["features"]
        del known["feature_names"]
        return replace(self, **{k: v[rows].to(self.pv.device) for k, v in known.items()})

    def _join(self, other: Self) -> Self:
        names = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        both: dict[str, Any] = {n: torch.cat([vars(self)[n], vars(other)[n]]) for n in names}
        if self.recent is not None and other.recent is not None:
            rows = torch.cat([self.recent.rows, other.recent.rows])
            both["recent"] = replace(self.recent, rows=rows)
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


def choose_loads(loads: str | None, horizon: str | float | None) -> str:
    if loads is None:
        return "measured" if horizon is None else "forecast"
    checks.require_choice("loads", loads, LOADS)
    if loads == "forecast" and horizon is None:
        raise ValueError('loads is "forecast", which needs a horizon; give one, as in --horizon 1h')
    return loads


def _known_an_hour_ahead(
    history: History, feeder: Feeder, loads: str, known_ahead: Collection[str]
) -> dict[str, Any]:
    """By persistence, a step with no past is planned for no load."""
    features = build_features(history, feeder.rating, known_ahead)
    planned = [history.load_p, history.load_q]
    if loads == "persistence":
        planned = [Past(history)(load, 1) for load in planned]
    return {
        "features": torch.stack([f.expand_as(history.pv) for f in features.values()], -1).float(),
        "feature_names": tuple(features),
        "planned_load_p": planned[0],
        "planned_load_q": planned[1],
    }


def _known_at_horizon(source: Source) -> dict[str, Any]:
    recent, history = Recent.of(source), source.history
    planned = [history.load_p, history.load_q]
    if recent.archive.load is not None:
        reference = recent.archive.load.reference[recent.rows].double()
        planned = [reference, recent.loads(reference, reference[:, None])["load_q"]]
    elif source.loads != "measured":
        lags = Lags(history, source.horizon, source.measured)
        planned = [lags.newest(lags.measured(load))[lags.rows].double() for load in planned]
    return {
        "recent": recent,
        "features": recent.features,
        "feature_names": ("reference", "scale", *recent.archive.pv.feature_names),
        "planned_load_p": planned[0],
        "planned_load_q": planned[1],
    }


def _inverters(feeder: Feeder) -> tuple[int, str]:
    return len(feeder.inverter_names), "inverter"

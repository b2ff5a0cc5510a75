"""`diffoid dispatch --model`: the plans from a history's end to a model's horizon."""

import copy
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid._defaults import DRAWS
from diffoid.data.history import History, calendar_days
from diffoid.evaluation.policies import Prediction
from diffoid.evaluation.steps import Steps, planned_loads, row_numbers, steps_of
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.analogues import ScenarioForecaster
from diffoid.learning.forecasting.lags import horizon_steps
from diffoid.learning.forecasting.recent import ANALOGUE_DAYS
from diffoid.learning.model import Model
from diffoid.studies.arguments import Device, check_history, usable_device
from diffoid.studies.dispatch import DispatchStudy, plan_and_test

_FEWEST_DAYS, _ENOUGH_DAYS = 7, 28
_DRAWN_VOLTAGES, _FEWEST_DRAWS = 150_000, 48  # for each step
_MEMORY = pd.Timedelta(days=100)  # no feature of a step or of its analogues reaches further back


def run_model_dispatch(
    model: Model,
    history: History,
    forecast: History | None = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> DispatchStudy:
    """Plan the steps from a history's end to the horizon, as `diffoid dispatch --model` does.

    Args:
        model: from `load_model`, or the `model` of a study.
        history: from `read_history`, up to the newest measurement.
        forecast: those steps' values of the columns that the model takes as known ahead, if any.
        draws: the most samples that test each plan; by default 1000, and down to 48 on a feeder
            of thousands of buses. They are the model's own, so the risk that is reported is the
            one that the model expects.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}; read it with diffoid.load_model")
    check_history("history", history, model.feeder)
    model = replace(model, forecaster=copy.deepcopy(model.forecaster).to(usable_device(device)))
    history, planning = model._with_own_columns(history), model.planning
    _check_length(history)
    count = horizon_steps(planning.horizon or max(1.0, history.step_hours), history.step_hours)
    whole = _extended(history, count, forecast, planning.known_ahead)
    loads = planning.loads
    if loads == "measured":
        loads = "persistence"
        warnings.warn(
            "the model was trained on loads that are known in advance, but these plans have only "
            "the newest measured ones, so they hold less often than its report says; train with "
            "--horizon and the default --loads",
            stacklevel=2,
        )
    if planning.control == "envelopes":  # flags may have moved the limits since it was trained
        model = model.with_fallback(history)
    if draws is None:
        draws = min(DRAWS, max(_FEWEST_DRAWS, _DRAWN_VOLTAGES // len(model.feeder.bus_names)))
    coming = model._coming(whole, count, loads)
    outlook, draws = ModelOutlook.of(model, coming), model._most_scenarios(coming, draws)
    planned = replace(_rows(whole, slice(-count, None)), pv=outlook.steps.pv.cpu())
    study = plan_and_test(model.policy(), planned, outlook, model.scenarios, draws, seed, progress)
    return replace(study, settings=study.settings | {"planning": planning})


@dataclass(frozen=True, eq=False)
class ModelOutlook:
    """What a model expects in the `coming` steps."""

    model: Model
    coming: Examples
    steps: Steps
    uncertain: Tensor
    description: str

    @classmethod
    def of(cls, model: Model, coming: Examples) -> "ModelOutlook":
        expected = planned_loads(coming) | model.policy().predict(coming)
        steps = steps_of(expected["forecast"], expected["load_p"], expected["load_q"])
        what = "the sun and the loads" if "load_p_scenarios" in expected else "the sun"
        description = f"the model's own scenarios of {what}"
        if isinstance(model.forecaster, ScenarioForecaster):
            description += (
                f", from like steps of the last {ANALOGUE_DAYS} days. Those that simulate a plan "
                "overlap those that made it, so the risk may be higher than shown"
            )
        return cls(model, coming, steps, row_numbers(steps) >= 0, description)

    def draw(self, rows: Tensor, count: int, generator: torch.Generator) -> Prediction:
        seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
        return self.model._predict(self.coming[rows], count, seed)


def _check_length(history: History) -> None:
    is_recent = np.asarray(history.time > history.time[-1] - pd.Timedelta(days=ANALOGUE_DAYS))
    time = history.time[is_recent & history.measured.cpu().numpy()]
    span = (time[-1] - time[0]) / pd.Timedelta(days=1) + history.step_hours / 24 if len(time) else 0
    # A history with gaps, such as one with no nights, has its days counted.
    days = min(len(time.normalize().unique()), math.floor(span + 0.5))
    covers = f"the history covers {days} of its last {ANALOGUE_DAYS} days"
    if days < _FEWEST_DAYS:
        raise ValueError(
            f"{covers}, which is too short to forecast from; give at least {_FEWEST_DAYS} days up "
            "to the newest measurement, and best three months"
        )
    if days < _ENOUGH_DAYS:
        warnings.warn(
            f"{covers}, so the scenarios rest on few errors; give three months if you can",
            stacklevel=3,
        )


def _extended(
    history: History, count: int, forecast: History | None, known_ahead: tuple[str, ...]
) -> History:
    """The history's last months, and `count` more steps of which only forecasts are known."""
    past = _rows(history, slice(int(history.time.searchsorted(history.time[-1] - _MEMORY)), None))
    step = pd.Timedelta(minutes=round(60 * history.step_hours))
    coming = pd.date_range(history.time[-1] + step, periods=count, freq=step)
    ahead = _known_ahead(past, coming, forecast, known_ahead)
    fields: dict[str, Any] = {
        name: torch.cat([value, ahead.get(name, value.new_zeros(count, value.shape[1]))])
        for name in ("pv", "load_p", "load_q", "forecast", "sigma", "extra")
        if (value := getattr(past, name)) is not None
    }
    time = past.time.append(coming)
    filled = torch.cat([~past.measured, past.measured.new_ones(count)])
    return replace(past, time=time, day=calendar_days(time), filled=filled, **fields)


def _known_ahead(
    past: History, coming: pd.DatetimeIndex, forecast: History | None, known_ahead: tuple[str, ...]
) -> dict[str, Tensor]:
    """The fields `forecast`, `sigma` and `extra` of the coming steps, as far as they are needed."""
    kinds = [kind for kind in ("forecast", "sigma") if getattr(past, kind) is not None]
    needed = [f"{kind}_<name>" for kind in kinds] + list(known_ahead)
    if not needed:
        if forecast is not None:
            warnings.warn(
                "the forecast file is not used, as the model was trained with no forecast_ or "
                "known-ahead column; add those to the history and train again",
                stacklevel=4,
            )
        return {}
    remedy = (
        f"give a forecast file with the columns timestamp, {', '.join(needed)} for the steps from "
        f"{coming[0]:%Y-%m-%d %H:%M} to {coming[-1]:%Y-%m-%d %H:%M}"
    )
    if forecast is None:
        raise ValueError(f"the model was trained with columns that are known ahead; {remedy}")
    if (forecast.time.tz is None) != (coming.tz is None):
        raise ValueError(
            "only one of the history and the forecast has a time zone; give --timezone"
        )
    places = pd.Series(np.arange(len(forecast.time)), forecast.time)
    places = places[~places.index.duplicated()].reindex(coming)
    if places.hasnans:
        raise ValueError(f"the forecast has no step at {places.isna().idxmax()}; {remedy}")
    rows = torch.tensor(places.to_numpy(int))
    given = {kind: getattr(forecast, kind) for kind in kinds}
    missing = [f"{kind}_<name>" for kind in kinds if given[kind] is None]
    if missing := missing + [name for name in known_ahead if name not in forecast.extra_names]:
        raise ValueError(f"the forecast lacks the column {missing[0]}; {remedy}")
    extra = past.extra.new_zeros(len(rows), len(past.extra_names))
    for name in known_ahead:
        extra[:, past.extra_names.index(name)] = forecast.extra[
            rows, forecast.extra_names.index(name)
        ]
    return {kind: given[kind][rows] for kind in kinds} | {"extra": extra}


def _rows(history: History, rows: slice) -> History:
    tensors = {k: v[rows] for k, v in vars(history).items() if isinstance(v, Tensor)}
    return replace(history, time=history.time[rows], **tensors)  # type: ignore[arg-type]

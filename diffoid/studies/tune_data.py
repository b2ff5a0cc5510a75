"""What `diffoid tune` runs on: the paper's day, or a history split into whole days."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid._defaults import PAPER_SIGMA
from diffoid.data.baseline import baseline_forecast
from diffoid.data.cases import paper_day
from diffoid.data.correlation import error_correlation
from diffoid.data.history import History
from diffoid.evaluation.policies import Predict, look_up
from diffoid.evaluation.scorecard import time_labels
from diffoid.evaluation.steps import Steps, row_numbers, steps_of
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import Date, day_of, some_days, split_days
from diffoid.learning.forecasting.features import Past
from diffoid.learning.forecasting.sampling import Sampler
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.studies.arguments import check_history, sigma_columns
from diffoid.studies.outlook import GaussianOutlook
from diffoid.studies.stages import Stages

_DRAWS = {"fitting": 1000, "test": 4000, "calibration": 2000}
# Two weights gain nothing from more days, so a long history is sampled.
_MOST_DAYS = {"fitting": 366, "calibration": 550, "test": 366}


@dataclass(frozen=True, kw_only=True)
class Sampling:
    sigma: float | None  # None for the data's own default
    correlation_length: float
    scenarios: int
    seed: int
    device: torch.device


@dataclass(frozen=True, eq=False, kw_only=True)
class TuningData:
    """
    Attributes:
        parts: the "fitting", "calibration" and "test" steps, which share no day. There are no
            calibration steps unless the run calibrates.
        whole: every step of the parts once, which `labels` names.
        sigma: as a share of the forecast; None where the history's columns give it.
        description: for the user, of the forecast and of what is held out.
        model: the forecaster that was fitted, if there is a horizon.
    """

    predict: Predict
    parts: dict[str, Steps]
    whole: Steps
    labels: list[str]
    step_hours: float
    sigma: float | None
    description: str
    model: Model | None = None


def paper_data(feeder: Feeder, sampling: Sampling, calibrates: bool) -> TuningData:
    """Each draw of the sun counts as a day, and each part has draws of its own."""
    day, device = paper_day(feeder), sampling.device
    share = PAPER_SIGMA if sampling.sigma is None else sampling.sigma
    steps = steps_of(day.forecast, day.load_p, day.load_q)
    outlook = GaussianOutlook.around(feeder, steps, share, sampling.correlation_length, device)
    rows, generator = row_numbers(outlook.steps), torch.Generator(device).manual_seed(sampling.seed)
    prediction, parts = outlook.draw(rows, sampling.scenarios, generator), {}
    for name, count in _DRAWS.items():
        pv = outlook.draw(rows, count, generator)["scenarios"]
        days = torch.arange(count, device=device).expand(len(rows), -1)
        parts[name] = replace(outlook.steps, pv=pv, day=days)
    return TuningData(
        predict=look_up(prediction),
        parts=parts if calibrates else parts | {"calibration": outlook.steps[:0]},
        whole=parts["fitting"],
        labels=[f"hour ending {hour}:00" for hour in day.hours],
        step_hours=1.0,
        sigma=share,
        description=f"The paper's July day, with forecast errors of σ = {100 * share:g}%. Tuned on "
        f"{_DRAWS['fitting']:,} draws of the sun, and tested on {_DRAWS['test']:,} others.",
    )


def history_data(
    feeder: Feeder,
    history: History,
    planning: Planning,
    sampling: Sampling,
    calibrates: bool,
    test_from: Date | None,
) -> TuningData:
    """The scenarios follow the law of `diffoid dispatch`, so that the weights carry over to it."""
    check_history("history", history, feeder)
    # Two weights need few days, and a claim about a rare event needs many.
    shares, measured = (1, 3) if calibrates else (4, 0), indices(history.measured)
    first_test_day = day_of(test_from, history.time, history.day)
    split = split_days(history.day[measured], shares, sampling.seed, first_test_day)
    fitting, calibration, test = (
        measured[rows[some_days(history.day[measured[rows]], most, 0)]]
        for rows, most in zip(split, _MOST_DAYS.values(), strict=True)
    )
    forecast = baseline_forecast(history) if history.forecast is None else history.forecast
    share, device = sampling.sigma, sampling.device
    sigma, spread = sigma_columns(history, share), "σ from the sigma_ columns"
    if sigma is None:
        share = _fitted_share(forecast[fitting], history.pv[fitting]) if share is None else share
        sigma, spread = share * forecast, f"σ = {100 * share:g}% of it"

    whole = Steps(
        features=torch.stack([forecast, sigma], 1),
        pv=history.pv,
        load_p=history.load_p,
        load_q=history.load_q,
        day=history.day,
    )
    if planning.loads == "persistence":
        p, q = (Past(history)(load, 1) for load in (history.load_p, history.load_q))
        whole = replace(whole, planned_load_p=p, planned_load_q=q)
    whole, used = whole.to(device), torch.cat([fitting, calibration, test]).sort().values
    sampler = Sampler(feeder, sampling.scenarios, sampling.seed, device)
    correlation = error_correlation(feeder, sampling.correlation_length).to(device)
    given = history.forecast is not None
    source = "the forecast_ columns" if given else "persistence of the clear-sky index"
    tuned_on, tested_on = (len(history.day[rows].unique()) for rows in (fitting, test))
    return TuningData(
        predict=lambda steps: sampler((steps.features[:, 0], steps.features[:, 1], correlation)),
        parts={"fitting": whole[fitting], "calibration": whole[calibration], "test": whole[test]},
        whole=whole[used],
        labels=time_labels(history.time[used.numpy()]),
        step_hours=history.step_hours,
        sigma=share,
        description=f"The forecast is {source}, with {spread}. Tuned on {tuned_on} days, "
        f"and tested on {tested_on} others.",
    )


def horizon_data(
    feeder: Feeder, history: History, planning: Planning, calibrates: bool, **options: Any
) -> TuningData:
    """A forecaster is fitted first, and gives the scenarios. `options` are those of `Stages`."""
    stages = Stages(feeder, history, planning, shares=(1, 3) if calibrates else (3, 1), **options)
    # The days that calibrate must have no part in the fit, not even to stop it.
    model, _ = stages.fit(validates=not calibrates)
    first, second = stages.training, stages.validation
    split = (first, second) if calibrates else (first._join(second), second[:0])
    parts = {
        name: steps[some_days(steps.day, most, 0)]
        for (name, most), steps in zip(_MOST_DAYS.items(), (*split, stages.test), strict=True)
    }
    whole = stages.whole[torch.isin(stages.whole.day, torch.cat([x.day for x in parts.values()]))]
    what = "the sun and the loads" if planning.loads == "forecast" else "the sun"
    tuned_on, tested_on = (len(parts[name].day.unique()) for name in ("fitting", "test"))
    return TuningData(
        predict=model.policy().predict,
        parts=dict(parts),
        whole=whole,
        labels=time_labels(whole._time),
        step_hours=history.step_hours,
        sigma=None,
        description=f"A fitted forecaster gives scenarios of {what}, {planning.horizon:g} h ahead. "
        f"Tuned on {tuned_on} days, and tested on {tested_on} others.",
        model=model,
    )


def _fitted_share(forecast: Tensor, pv: Tensor) -> float:
    """σ as a share of the forecast, from the errors that raise the voltage, to two digits."""
    upward, size = (pv - forecast).clamp(min=0).square().sum(), forecast.square().sum()
    if not upward or not size:
        return PAPER_SIGMA
    return min(float(f"{math.sqrt(2 * upward / size):.2g}"), 1.0)

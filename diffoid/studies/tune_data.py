"""What `diffoid tune` runs on: the paper's day, or a history split into whole days."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid._defaults import PAPER_SIGMA
from diffoid.data.baseline import baseline_forecast
from diffoid.data.cases import paper_day
from diffoid.data.correlation import sampling_correlation
from diffoid.data.history import History
from diffoid.evaluation.policies import Predict, look_up
from diffoid.evaluation.sample import ALL_DAYS, DaySample, plannable
from diffoid.evaluation.scorecard import time_labels
from diffoid.evaluation.steps import Steps, row_numbers, steps_of
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import Date, day_of, split_days
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.features import by_inverters
from diffoid.learning.forecasting.sampling import Sampler
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.studies.arguments import check_history, sigma_columns
from diffoid.studies.outlook import GaussianOutlook
from diffoid.studies.stages import Stages, check_memory

_DRAWS = {"fitting": 1000, "test": 4000, "calibration": 2000}
# Two weights gain nothing from more days, so a long history is sampled.
_MOST_DAYS = {"fitting": 366, "calibration": 550, "test": 366}
_FITTED_STEPS = 7200  # on a street; see `plannable`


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
        labels: for the steps of each part that is made of steps of its own.
        sigma: as a share of the forecast; None where the history's columns give it.
        description: for the user, of the forecast and of what is held out.
        model: the forecaster that was fitted, if there is a horizon.
        sample: of the test days.
    """

    predict: Predict
    parts: dict[str, Steps]
    labels: dict[str, list[str]]
    step_hours: float
    sigma: float | None
    description: str
    model: Model | None = None
    sample: DaySample = ALL_DAYS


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
        labels={"fitting": [f"hour ending {hour}:00" for hour in day.hours]},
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
    check_memory(feeder, history, sampling.scenarios, 1)
    kept, sample = _sampled([history.day[measured[rows]] for rows in split], feeder)
    parts = {k: measured[rows[own]] for k, rows, own in zip(_MOST_DAYS, split, kept, strict=True)}
    fitting = parts["fitting"]
    given = history.forecast
    forecast = by_inverters(baseline_forecast, history) if given is None else given
    share, device = sampling.sigma, sampling.device
    sigma, spread = sigma_columns(history, share), "σ from the sigma_ columns"
    if sigma is None:
        share = _fitted_share(forecast[fitting], history.pv[fitting]) if share is None else share
        spread = f"σ = {100 * share:g}% of it"
    examples = Examples._of(history, feeder, None, planning.loads, (), history.measured)

    def steps(rows: Tensor) -> Steps:
        mean = forecast[rows]
        law = torch.stack([mean, (share or 0.0) * mean if sigma is None else sigma[rows]], 1)
        return examples[rows]._with(features=law).to(device)

    sampler = Sampler(feeder, sampling.scenarios, sampling.seed, device)
    noise = sampler.noise(sampling_correlation(feeder, sampling.correlation_length, device))
    source = "persistence of the clear-sky index" if given is None else "the forecast_ columns"
    return TuningData(
        predict=lambda steps: sampler.around(steps.features[:, 0], steps.features[:, 1], noise),
        parts={name: steps(rows) for name, rows in parts.items()},
        labels={name: time_labels(history.time[rows.numpy()]) for name, rows in parts.items()},
        step_hours=history.step_hours,
        sigma=share,
        description=f"The forecast is {source}, with {spread}. Tuned on "
        f"{len(history.day[fitting].unique())} days, and tested on {sample.days} others.",
        sample=sample,
    )


def horizon_data(
    feeder: Feeder, history: History, planning: Planning, calibrates: bool, **options: Any
) -> TuningData:
    """A forecaster is fitted first, and gives the scenarios. `options` are those of `Stages`."""
    stages = Stages(feeder, history, planning, validates=not calibrates, **options)
    model, _ = stages.fit()
    first, second = stages.training, stages.validation
    split = (first, second) if calibrates else (first._join(second), second[:0])
    rows, sample = _sampled([steps.day for steps in (*split, stages.test)], feeder)
    parts = {
        k: steps[own] for k, steps, own in zip(_MOST_DAYS, (*split, stages.test), rows, strict=True)
    }
    what = "the sun and the loads" if planning.loads == "forecast" else "the sun"
    tuned_on, tested_on = (len(parts[name].day.unique()) for name in ("fitting", "test"))
    return TuningData(
        predict=model.policy().predict,
        parts=dict(parts),
        labels={name: time_labels(steps._time) for name, steps in parts.items()},
        step_hours=history.step_hours,
        sigma=None,
        description=f"A fitted forecaster gives scenarios of {what}, {planning.horizon:g} h ahead. "
        f"Tuned on {tuned_on} days, and tested on {tested_on} others.",
        model=model,
        sample=replace(sample, held_out=stages.sample.held_out),
    )


def _sampled(days: list[Tensor], feeder: Feeder) -> tuple[list[Tensor], DaySample]:
    """The rows to keep of each part, given the `days` of its steps, and the test's sample."""
    homes, most = len(feeder.inverter_names), list(_MOST_DAYS.values())
    # A claim about a rare event needs its days on any feeder, and two weights need few steps.
    fitting, calibration = (DaySample.draw(days[k], homes, None, most[k])[0] for k in (0, 1))
    chosen = np.random.default_rng(0).permutation(len(fitting))[: plannable(_FITTED_STEPS, homes)]
    test, sample = DaySample.draw(days[2], homes, most_days=most[2])
    return [
        fitting[torch.from_numpy(np.sort(chosen)).to(fitting.device)],
        calibration,
        test,
    ], sample


def _fitted_share(forecast: Tensor, pv: Tensor) -> float:
    """σ as a share of the forecast, from the errors that raise the voltage, to two digits."""
    upward, size = (pv - forecast).clamp(min=0).square().sum(), forecast.square().sum()
    if not upward or not size:
        return PAPER_SIGMA
    return min(float(f"{math.sqrt(2 * upward / size):.2g}"), 1.0)

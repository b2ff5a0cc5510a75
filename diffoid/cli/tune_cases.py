"""What `diffoid tune` runs on: the paper's day, or a history split into whole days."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid.data.baseline import baseline_forecast
from diffoid.data.cases import paper_day
from diffoid.data.history import History
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import split_days
from diffoid.learning.hours import Hours
from diffoid.learning.sampling import capped_scenarios, even_noise
from diffoid.risk.scenarios import sample_scenarios

PAPER_SIGMA = 0.1
_PAPER_SCENARIOS, _HISTORY_SCENARIOS = 1000, 128
_FITTING_DRAWS, _TEST_DRAWS, _CALIBRATION_DRAWS = 1000, 4000, 2000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`sigma` and `scenarios` are None for the case's own default."""

    sigma: float | None
    correlation: Tensor
    scenarios: int | None
    calibrates: bool
    seed: int
    device: torch.device


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """
    Attributes:
        whole: every step once, which `label` names.
        calibration, calibration_day: steps that have no part in `fitting`, and the day of each of
            their outcomes. There are none unless the run calibrates.
        days: how many each part has.
        sigma: as a share of the forecast; None where the history's columns give it.
        description: for the user, of the forecast and of what is held out.
    """

    fitting: Hours
    calibration: Hours
    calibration_day: Tensor
    test: Hours
    whole: Hours
    label: Callable[[int], str]
    days: dict[str, int]
    test_steps_per_day: float
    step_hours: float
    sigma: float | None
    scenarios: int
    description: str


def paper_case(feeder: Feeder, settings: Settings) -> Case:
    """Each draw of the sun counts as a day, and each part has draws of its own."""
    day, device = paper_day(feeder), settings.device
    forecast, load_p, load_q = (x.to(device) for x in (day.forecast, day.load_p, day.load_q))
    share = PAPER_SIGMA if settings.sigma is None else settings.sigma
    count, rating = settings.scenarios or _PAPER_SCENARIOS, feeder.rating.to(device)
    generator = torch.Generator(device).manual_seed(settings.seed)

    def draw(draws: int) -> Tensor:
        return sample_scenarios(
            forecast, share * forecast, draws, correlation=settings.correlation, generator=generator
        ).minimum(rating)

    scenarios = draw(count)
    days = {"fitting": _FITTING_DRAWS, "test": _TEST_DRAWS, "calibration": _CALIBRATION_DRAWS}
    fitting, test, calibration = (
        Hours.of(feeder, forecast, scenarios, load_p, load_q, draw(n)) for n in days.values()
    )
    return Case(
        fitting=fitting,
        calibration=calibration,
        calibration_day=torch.arange(_CALIBRATION_DRAWS, device=device)[None],
        test=test,
        whole=fitting,
        label=lambda step: f"hour ending {day.hours[step]}:00",
        days=days | {"calibration": _CALIBRATION_DRAWS * settings.calibrates},
        test_steps_per_day=len(day.hours),
        step_hours=1.0,
        sigma=share,
        scenarios=count,
        description=f"The paper's July day, with forecast errors of σ = {100 * share:g}%. Tuned on "
        f"{_FITTING_DRAWS:,} draws of the sun, and tested on {_TEST_DRAWS:,} others.",
    )


def history_case(feeder: Feeder, history: History, settings: Settings) -> Case:
    """The scenarios follow the law of `diffoid dispatch`, so that the weights carry over to it."""
    device = settings.device
    # Two weights need few days, and a claim about a rare event needs many.
    shares = (1, 3) if settings.calibrates else (4, 0)
    parts = split_days(history.day, shares, settings.seed)
    fitting, calibration, test = (rows.to(device) for rows in parts)
    given = history.forecast is not None
    forecast = baseline_forecast(history) if history.forecast is None else history.forecast
    forecast, pv, load_p, load_q, day = (
        x.to(device) for x in (forecast, history.pv, history.load_p, history.load_q, history.day)
    )
    share = settings.sigma
    if share is None and history.sigma is not None:
        sigma, spread = history.sigma.to(device), "σ from the sigma_ columns"
    else:
        if history.sigma is not None:
            warnings.warn("the sigma_ columns are not used, since --sigma is given", stacklevel=1)
        share = _fitted_share(forecast[fitting], pv[fitting]) if share is None else share
        sigma, spread = share * forecast, f"σ = {100 * share:g}% of it"

    count, rating = settings.scenarios or _HISTORY_SCENARIOS, feeder.rating.to(device)
    noise = even_noise(count, len(rating), settings.seed, device)
    correlation = settings.correlation.to(device)
    whole = Hours(
        predict=lambda rows: capped_scenarios(
            forecast[rows], sigma[rows], correlation, noise, rating
        ),
        load_p=load_p,
        load_q=load_q,
        pv=pv[:, None],
        real_load_p=load_p,
        real_load_q=load_q,
    )
    names = ("fitting", "calibration", "test")
    days = {name: len(history.day[rows].unique()) for name, rows in zip(names, parts, strict=True)}
    source = "the forecast_ columns" if given else "persistence of the clear-sky index"
    return Case(
        fitting=whole.take(fitting),
        calibration=whole.take(calibration),
        calibration_day=day[calibration, None],
        test=whole.take(test),
        whole=whole,
        label=lambda step: history.time[step].isoformat(" ", "minutes"),
        days=days,
        test_steps_per_day=len(test) / days["test"],
        step_hours=history.step_hours,
        sigma=share,
        scenarios=count,
        description=f"The forecast is {source}, with {spread}. Tuned on {days['fitting']} days, "
        f"and tested on {days['test']} others.",
    )


def _fitted_share(forecast: Tensor, pv: Tensor) -> float:
    """σ as a share of the forecast, from the errors that raise the voltage, to two digits."""
    upward, size = (pv - forecast).clamp(min=0).square().sum(), forecast.square().sum()
    if not upward or not size:
        return PAPER_SIGMA
    return min(float(f"{math.sqrt(2 * upward / size):.2g}"), 1.0)

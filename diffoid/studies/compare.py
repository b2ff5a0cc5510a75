"""`diffoid compare`: local control against a dispatch, tuned and tested on the same days."""

import copy
import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd
import torch

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid._checks import TensorLike
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.evaluation.intervals import paired_saving
from diffoid.evaluation.policies import Dispatch, NoControl, Policy, WithCurves, perfect_forecast
from diffoid.evaluation.prices import Prices, all_prices, priced_weights
from diffoid.evaluation.scorecard import daily_cost, list_failures, scorecard, time_labels
from diffoid.evaluation.scores import Scores, evaluate
from diffoid.evaluation.steps import Steps
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.stability import Stability
from diffoid.grid.feeder import Feeder
from diffoid.learning.curves.cost import CurveCost
from diffoid.learning.curves.parameters import ExportLimit
from diffoid.learning.curves.ranges import Ranges
from diffoid.learning.curves.tuning import Tuner
from diffoid.learning.curves.with_dispatch import tune_with_dispatch
from diffoid.learning.days import Date
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.studies.arguments import Device, check_history, usable_device
from diffoid.studies.stages import train_model

UNATTAINABLE = "perfect_forecast"
SAME_COST = 1e-4  # the relative difference below which two methods are as cheap


@dataclass(frozen=True, eq=False, kw_only=True)
class CompareStudy:
    """The result of `run_compare`. `docs/local-control.md` lists its methods and measures.

    Attributes:
        test: for each method, its measures on the test days, as in `report.json`.
        cheapest: the method that costs least there, besides the perfect forecast.
        daily_cost: a column for each method, and a row for each test day.
        curtailed_share: for each inverter and method, the share of its energy that it lost.
        curves, stability: of each method that brings local control.
        note: how and why the ranges were widened beyond those of IEEE 1547, or None.
        model: the dispatch's.
        with_curves: the `weights` of dispatch_with_curves, and the share of its plans `booked`.
        failures: the `method`, `time` and `status` of each test step whose limits were not kept.
        days: how many were for `tuning` and for the `test`.
        synthetic: what is made up, if there was no history.
    """

    test: pd.DataFrame
    cheapest: str
    daily_cost: pd.DataFrame
    curtailed_share: pd.DataFrame
    curves: dict[str, Curves]
    stability: dict[str, Stability]
    note: str | None
    model: Model
    with_curves: dict[str, Any]
    failures: pd.DataFrame
    days: dict[str, int]
    synthetic: str | None
    settings: dict[str, Any]


def run_compare(
    feeder: Feeder,
    history: History | None = None,
    *,
    model: Model | None = None,
    horizon: str | float | None = None,
    loads: str | None = None,
    known_ahead: Collection[str] = (),
    risk: str | None = None,
    max_loading: float | None = None,
    test_from: Date | None = None,
    standard: str = defaults.STANDARDS[0],
    response_time: TensorLike | None = None,
    delay: float = defaults.RESPONSE_DELAY,
    steps: int = defaults.CURVE_STEPS,
    epochs: int | None = None,
    scenarios: int | None = None,
    prices: Prices = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> CompareStudy:
    """Tune local control and a dispatch, and test eight methods, as `diffoid compare` does.

    Args:
        history: from `read_history`. By default a synthetic year.
        model: a trained one for the dispatch. By default one is trained, as by `run_train`.
        horizon, loads, known_ahead, risk, max_loading, test_from, epochs, scenarios: as for
            `run_train`, but the horizon is an hour by default. A `model` has its own.
        standard: whose default curves are compared, "ieee_1547" or "as_nzs_4777".
        response_time, delay: in seconds, as for `Feeder.stability`; by default the standard's.
        steps: the most that each descent takes.
        prices: keywords of `Outcome.cost`.
    """
    checks.require_choice("standard", standard, defaults.STANDARDS)
    checks.require_count("steps", steps)
    all_prices(prices)  # so that a bad one is refused before any training
    device = usable_device(device)
    synthetic = SYNTHETIC_YEAR_NOTE if history is None else None
    history = synthetic_year(feeder) if history is None else history
    check_history("history", history, feeder)
    default_curves = getattr(Curves, standard)()
    if response_time is not None:
        default_curves = replace(default_curves, response_time=response_time)
    ranges = Ranges.of(feeder, default_curves.response_time, delay)
    if ranges.note:
        warnings.warn(ranges.note, stacklevel=2)

    choices: dict[str, Any] = {"loads": loads, "known_ahead": known_ahead}
    choices |= {"risk": risk, "max_loading": max_loading}
    if model is None:
        horizon = max(1.0, history.step_hours) if horizon is None else horizon
        planning = Planning.of(feeder, horizon=horizon, **choices)
        options: dict[str, Any] = {"epochs": epochs, "scenarios": scenarios, "prices": prices}
        options |= {"test_from": test_from, "seed": seed, "device": device, "progress": progress}
        model = train_model(feeder, history, planning, **options)
    else:
        choices |= {"horizon": horizon, "epochs": epochs, "scenarios": scenarios}
        model, test_from = _reused(model, feeder, choices, test_from, device)
    prices, whole = all_prices(prices, model.planning.max_loading), model.examples(history)
    training, validation, test = whole.split(seed=seed, test_from=test_from)
    others = training._join(validation)

    tuner = Tuner(CurveCost(feeder, others, prices), steps, progress)
    export_limit = ExportLimit(feeder, device)
    tuner.from_best_start(export_limit, "export limit")
    shared, _ = tuner.one_curve(ranges)
    each, _ = tuner.per_inverter(shared)
    together = tune_with_dispatch(tuner, model.policy(), others, each)
    curves = {
        "export_limit": export_limit.rounded(),
        "standard_curves": default_curves,
        "one_curve": shared.rounded(),
        "curves_per_inverter": each.rounded(),
    }
    foresight = Dispatch(model.layer, perfect_forecast(feeder, loads=True), priced_weights(prices))
    methods: dict[str, Policy] = {
        "no_control": NoControl(feeder),
        **{name: WithCurves(NoControl(feeder), value) for name, value in curves.items()},
        "dispatch": model.policy(),
        "dispatch_with_curves": together,
        UNATTAINABLE: WithCurves(foresight, Curves()),  # the feeder's own would spoil its plans
    }
    curves["dispatch_with_curves"] = together.curves
    with torch.no_grad():
        scores = {name: evaluate(policy, test, prices) for name, policy in methods.items()}

    daily, lost = daily_cost(scores, test, history.step_hours), _lost_shares(scores, test, feeder)
    totals = daily.drop(columns=UNATTAINABLE).sum()
    cheapest = str(
        totals.index[totals <= (1 + SAME_COST) * totals.min()][0]
    )  # the simplest of them
    times = history.time[(history.measured & torch.isin(history.day, test.day.cpu())).numpy()]
    failures = {name: list_failures(value, time_labels(times)) for name, value in scores.items()}
    settings = asdict(model.planning) | {"test_from": test_from and str(test_from)}
    settings |= {"standard": standard, "response_time": default_curves.response_time.tolist()}
    assert isinstance(together.policy, Dispatch)
    return CompareStudy(
        test=_measures(scores, test, history.step_hours, daily, cheapest, lost),
        cheapest=cheapest,
        daily_cost=daily,
        curtailed_share=lost,
        curves=curves,
        stability={name: feeder.stability(value, delay=delay) for name, value in curves.items()},
        note=ranges.note,
        model=model,
        with_curves={"weights": together.policy.weights, "booked": together.booked},
        failures=pd.concat(failures, names=["method"]).reset_index(0).reset_index(drop=True),
        days={"tuning": len(others.day.unique()), "test": len(daily)},
        synthetic=synthetic,
        settings=settings | {"delay": delay, "steps": steps, "seed": seed, **prices},
    )


def _reused(
    model: Model,
    feeder: Feeder,
    choices: Mapping[str, Any],
    test_from: Date | None,
    device: torch.device,
) -> tuple[Model, Date | None]:
    """The model on this feeder and device, and test days that it has not been trained on."""
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}; read one with diffoid.load_model")
    names = [(each.inverter_names, each.load_names) for each in (model.feeder, feeder)]
    if names[0] != names[1] or not torch.allclose(model.feeder.rating, feeder.rating):
        raise ValueError("the model was made for another feeder; pass model.feeder, or no model")
    given = {name: value for name, value in choices.items() if value not in (None, (), [])}
    for name in given.keys() & {"epochs", "scenarios"}:
        raise ValueError(f"{name} (--{name}) has no part with a model that is already trained")
    own = {k: v for k, v in asdict(model.planning).items() if k in choices}
    own["max_loading"] = own["max_loading"] or math.inf
    asked = Planning.of(feeder, **own | given)
    for name in "horizon", "loads", "known_ahead":
        if getattr(asked, name) != own[name]:
            raise ValueError(
                f"the model was trained with {name} {own[name]}; leave {name} "
                f"(--{name.replace('_', '-')}) out, or train another model"
            )
    if test_from is not None and not str(test_from) >= (model.test_from or "never"):
        held_out = f"the days from {model.test_from}" if model.test_from else "every fifth day"
        raise ValueError(
            f"test_from (--test-from) is {test_from}, but the model held out {held_out}, so it has "
            "seen some of those days; leave it out, or train another model"
        )
    forecaster = copy.deepcopy(model.forecaster).to(device)
    model = replace(model, feeder=feeder, forecaster=forecaster, planning=asked)
    return model, test_from or model.test_from


def _lost_shares(scores: Mapping[str, Scores], test: Steps, feeder: Feeder) -> pd.DataFrame:
    available = test.pv.sum(0).clamp(min=1e-300)
    shares = {
        name: (each.curtailed_each.sum(0) / available).tolist() for name, each in scores.items()
    }
    return pd.DataFrame(shares, index=pd.Index(feeder.inverter_names, name="inverter"))


def _measures(
    scores: Mapping[str, Scores],
    test: Steps,
    step_hours: float,
    daily: pd.DataFrame,
    cheapest: str,
    lost: pd.DataFrame,
) -> pd.DataFrame:
    rows = {}
    for name, each in scores.items():
        saving = paired_saving(daily[name], daily[cheapest])
        rows[name] = {
            "extra_cost_share": 0.0 - saving["share"],
            "extra_cost_low": 0.0 - saving["high"],
            "extra_cost_high": 0.0 - saving["low"],
            "overvoltage_hours": step_hours * int(each.over_limit.sum()),
            "overload_hours": step_hours * int(each.overloaded.sum()),
            "booked_kwh_per_day": step_hours * float(each.controls.curtailment.sum()) / len(daily),
            "worst_curtailed_share": lost[name].max(),
            "worst_inverter": lost[name].idxmax() if lost[name].any() else None,
        }
    # A curve calls on nobody, so the calls are no measure between these methods.
    table = scorecard(scores, test, step_hours).drop(columns="inverter_hours_per_day")
    return table.join(pd.DataFrame.from_dict(rows, orient="index"))

"""`diffoid compare`: local control, envelopes and a dispatch, tuned and tested on the same days."""

import gc
import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, cast

import pandas as pd
import torch

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid._checks import TensorLike
from diffoid._progress import Bar, track
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.evaluation.binding import Binding
from diffoid.evaluation.policies import Dispatch, NoControl, Policy, WithCurves, perfect_forecast
from diffoid.evaluation.prices import Prices, all_prices, priced_weights
from diffoid.evaluation.sample import DaySample
from diffoid.evaluation.scorecard import daily_cost, list_failures, scorecard, time_labels
from diffoid.evaluation.scores import Scores, evaluate
from diffoid.evaluation.steps import Steps
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.stability import Stability
from diffoid.grid.feeder import Feeder, internals
from diffoid.learning.curves.cost import CurveCost, tuning_sample
from diffoid.learning.curves.parameters import LimitParameter
from diffoid.learning.curves.ranges import Ranges
from diffoid.learning.curves.tuning import Tuner
from diffoid.learning.curves.with_plans import tune_beta, tune_with_dispatch
from diffoid.learning.days import Date
from diffoid.learning.examples import Examples
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.studies.arguments import Device, check_history, usable_device
from diffoid.studies.stages import train_models

UNATTAINABLE = "perfect_forecast"
SAME_COST = 1e-4  # the relative difference below which two methods are as cheap
_SWEPT_BETAS, _FEWER_BETAS = (0.3, 0.6, 0.8, 0.9, 0.95, 0.99), (0.6, 0.97)
_SWEPT_LIMITS = (0.5, 0.75, 1.25, 1.5, 2.0)  # times the tuned export limit
_LARGE = 100  # homes; beyond, a plan takes so long that far fewer are made
_LARGE_DAYS, _LARGE_TEST = 8, 80_000  # the second in steps times homes
_LARGE_CURVED = 48  # scenarios of envelopes with curves, which each need a steady state
_LAST_COLUMNS = [  # of comparison.csv, where a new one goes to the end
    *("overvoltage_hours", "overload_hours", "booked_kwh_per_day", "worst_curtailed_share"),
    *("worst_inverter", "hours_over_a_limit", "plans", "plans_not_optimal"),
]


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
        model, envelope_model: those of the dispatch and of the envelopes.
        with_curves: the `weights` of dispatch_with_curves, and the share of its plans that is
            procured, as `booked`.
        sweep: the measures of some methods at each other `setting`: β, or an export limit in kW.
        binding: the places whose limits bind the envelopes, as in `DispatchStudy`.
        failures: the `method`, `time` and `status` of each test step whose limits were not kept.
        days: how many were for `tuning` and for the `test`.
        samples: sentences on what was only sampled, or left out, to save time.
        synthetic: what is made up, if there was no history.
        estimated_pv: as in `History`.
    """

    test: pd.DataFrame
    cheapest: str
    daily_cost: pd.DataFrame
    curtailed_share: pd.DataFrame
    curves: dict[str, Curves]
    stability: dict[str, Stability]
    note: str | None
    model: Model
    envelope_model: Model | None = None
    with_curves: dict[str, Any]
    sweep: pd.DataFrame = field(default_factory=pd.DataFrame)
    binding: pd.DataFrame = field(default_factory=pd.DataFrame)
    failures: pd.DataFrame
    days: dict[str, int]
    samples: list[str] = field(default_factory=list)
    synthetic: str | None
    estimated_pv: tuple[str, ...] = ()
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
    steps: int | None = None,
    epochs: int | None = None,
    scenarios: int | None = None,
    prices: Prices = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> CompareStudy:
    """Tune curves, envelopes and a dispatch, and test twelve methods, as `diffoid compare` does.

    Args:
        history: from `read_history`. By default a synthetic year.
        model: a trained one, for a dispatch or for envelopes. What is not given is trained, as by
            `run_train`.
        horizon, loads, known_ahead, risk, max_loading, test_from, epochs, scenarios: as for
            `run_train`, but the horizon is an hour by default. A `model` has its own horizon,
            loads and columns.
        standard: whose default curves are compared, "ieee_1547" or "as_nzs_4777".
        response_time, delay: in seconds, as for `Feeder.stability`; by default the standard's.
        steps: the most that each descent takes; by default 80, or 20 on a sample of the steps.
        prices: keywords of `Outcome.cost`.
    """
    checks.require_choice("standard", standard, defaults.STANDARDS)
    checks.require_count("steps", 1 if steps is None else steps)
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

    choices: dict[str, Any] = {"horizon": horizon, "loads": loads, "known_ahead": known_ahead}
    choices |= {"risk": risk, "max_loading": max_loading}
    options: dict[str, Any] = {"epochs": epochs, "scenarios": scenarios, "test_from": test_from}
    options |= {"prices": prices, "seed": seed, "device": device, "progress": progress}
    is_large = len(feeder.inverter_names) > _LARGE
    if is_large and epochs is None:
        options["epochs"] = 0
    model, envelope_model = _models(feeder, history, model, choices, options)
    gc.collect()  # what training looked back on is large, and refers to itself
    prices, whole = all_prices(prices, model.planning.max_loading), model.examples(history)
    test_from = test_from or model.test_from
    *parts, held_out = whole._split((3, 1), seed, test_from)
    others = torch.cat(parts)
    rows, shares = tuning_sample(feeder, (whole.pv.sum(1) - whole.load_p.sum(1))[others], seed)
    tested, sample, stride, notes = _test_sample(whole.day[held_out], feeder, is_large)
    hours = stride * history.step_hours  # that each test step stands for
    tuning, test = whole._take([others[rows], held_out[tested]], held_out)
    is_whole = len(rows) == len(others)
    steps = steps or (defaults.CURVE_STEPS if is_whole else defaults.SAMPLED_CURVE_STEPS)
    firm = envelope_model.planning.fallback(feeder, whole.load_p[others], whole.load_q[others])

    tuner = Tuner(CurveCost(feeder, tuning, prices, shares), steps, progress)
    fixed = {"standard_curves": default_curves}
    fixed["firm_limits"] = replace(feeder.curves or Curves(), export_limit=firm)
    methods, curves = _tuned(tuner, tuning, ranges, fixed, model, envelope_model, brief=is_large)
    with torch.no_grad():
        scores, binding = _test(methods, test, prices, progress)
        betas = _FEWER_BETAS if is_large else _SWEPT_BETAS
        swept = _sweep(methods, betas, test, prices, hours, progress)

    daily, lost = daily_cost(scores, test, hours), _lost_shares(scores, test, feeder)
    totals = daily.drop(columns=UNATTAINABLE).sum()
    # Of those that are as cheap, the first is the simplest.
    cheapest = str(totals.index[totals <= (1 + SAME_COST) * totals.min()][0])
    table = _measures(scores, test, hours, prices)
    table = table.join(_against(cheapest, daily, lost, sample))
    table = table[[*table.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]]
    failures = {name: list_failures(each, time_labels(test._time)) for name, each in scores.items()}
    together = methods["dispatch_with_curves"]
    assert isinstance(together, WithCurves) and isinstance(together.policy, Dispatch)
    planned = {k: v for k, v in methods.items() if isinstance(v, Dispatch)}
    planned["dispatch_with_curves"] = together.policy
    settings: dict[str, Any] = asdict(model.planning) | {"test_from": test_from and str(test_from)}
    settings |= {"standard": standard, "response_time": default_curves.response_time.tolist()}
    settings["beta"] = {name: float(policy.weights["beta"]) for name, policy in planned.items()}
    if not is_whole:
        notes.append(
            f"Curves and fixed limits are tuned on {len(rows):,} of {len(others):,} steps, which "
            "cover every level of export."
        )
    if is_large:
        untrained = " Models that are made here get a tuned β, and no training end to end."
        notes.append(f"Envelopes with curves are planned on at most {_LARGE_CURVED} scenarios.")
        notes.append("Each variant of a plan keeps its model's β." + untrained * (epochs is None))
    return CompareStudy(
        test=sample.with_margins(table, daily),
        cheapest=cheapest,
        daily_cost=daily,
        curtailed_share=lost,
        curves=curves,
        stability={name: feeder.stability(value, delay=delay) for name, value in curves.items()},
        note=ranges.note,
        model=model,
        envelope_model=envelope_model,
        with_curves={"weights": together.policy.weights, "booked": together.booked},
        sweep=_with_tuned(swept, table, settings["beta"], curves),
        binding=binding,
        failures=pd.concat(failures, names=["method"]).reset_index(0).reset_index(drop=True),
        days={"tuning": len(whole.day[others].unique()), "test": len(daily)},
        samples=notes,
        synthetic=synthetic,
        estimated_pv=history.estimated_pv,
        settings=settings | {"delay": delay, "steps": steps, "seed": seed, **prices},
    )


def _test_sample(
    day: torch.Tensor, feeder: Feeder, is_large: bool
) -> tuple[torch.Tensor, DaySample, int, list[str]]:
    """The rows to score, their share of all, how many steps each stands for, and what to say."""
    homes = len(feeder.inverter_names)
    rows, sample = DaySample.draw(day, homes, most_days=_LARGE_DAYS if is_large else math.inf)
    notes, number = [sample.note] if sample.note else [], day[rows].unique(return_inverse=True)[1]
    stride = math.ceil(len(rows) * homes / _LARGE_TEST) if is_large else 1
    # A day keeps at least four steps, and each day starts at another, so all hours are seen.
    stride = max(1, min(stride, len(rows) // sample.days // 4))
    place = torch.arange(len(rows), device=day.device) - torch.searchsorted(number, number)
    if stride > 1:
        notes.append(f"One step in {stride} of each test day is scored, and stands for {stride}.")
    thinned = DaySample(sample.days, stride * sample.held_out)
    return rows[(place + number) % stride == 0], thinned, stride, notes


def _models(
    feeder: Feeder,
    history: History,
    given: Model | None,
    choices: dict[str, Any],
    options: dict[str, Any],
) -> list[Model]:
    """A model for each of `CONTROLS`, with the same horizon, limits and test days."""
    choices = {name: value for name, value in choices.items() if value not in (None, (), [])}
    models, risk = {}, choices.pop("risk", None)
    if given is None:
        choices.setdefault("horizon", max(1.0, history.step_hours))
    else:
        given = _reused(given, feeder, choices, options)
        models[given.planning.control] = given
        history = given._with_own_columns(history)
        choices = _choices_of(given.planning)
        options = options | {"test_from": given.test_from, "scenarios": given.scenarios}
    if "dispatch" in models and risk is not None:
        planning = replace(models["dispatch"].planning, risk=risk)
        models["dispatch"] = replace(models["dispatch"], planning=planning)
    missing = [
        Planning.of(feeder, control=control, risk=own_risk, **choices)
        for control, own_risk in zip(defaults.CONTROLS, (risk, None), strict=True)
        if control not in models
    ]
    models |= {
        each.planning.control: each for each in train_models(feeder, history, missing, **options)
    }
    return [models[control] for control in defaults.CONTROLS]


def _choices_of(planning: Planning) -> dict[str, Any]:
    choices = {name: getattr(planning, name) for name in ("horizon", "loads", "known_ahead")}
    return choices | {"max_loading": planning.max_loading or math.inf}


def _reused(
    model: Model, feeder: Feeder, choices: Mapping[str, Any], options: Mapping[str, Any]
) -> Model:
    """The model on this feeder and device, if it has not been trained on the test days."""
    if not isinstance(model, Model):
        raise ValueError(f"model is a {type(model).__name__}; read one with diffoid.load_model")
    names = [(each.inverter_names, internals(each).load_names) for each in (model.feeder, feeder)]
    if names[0] != names[1] or not torch.allclose(model.feeder.rating, feeder.rating):
        raise ValueError("the model was made for another feeder; pass model.feeder, or no model")
    own, test_from = _choices_of(model.planning), options["test_from"]
    asked = Planning.of(feeder, **own | dict(choices))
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
    model = model._with_scenarios(options["scenarios"] or model.scenarios)
    return replace(
        model,
        feeder=feeder,
        forecaster=model.forecaster.to(options["device"]),
        planning=replace(
            model.planning, max_loading=asked.max_loading, regulators=asked.regulators
        ),
    )


def _tuned(
    tuner: Tuner,
    steps: Examples,
    ranges: Ranges,
    fixed: Mapping[str, Curves],
    model: Model,
    envelope_model: Model,
    *,
    brief: bool,
) -> tuple[dict[str, Policy], dict[str, Curves]]:
    """Each method, the simplest first, and the settings of those that have local control.

    Args:
        brief: tune no β anew, as each trial of one solves all the plans again.
    """
    feeder, free = model.feeder, NoControl(model.feeder)
    export_limit = LimitParameter(feeder, steps.pv.device)
    tuner.from_best_start(export_limit, "export limit")
    shared, _ = tuner.one_curve(ranges)
    each, _ = tuner.per_inverter(shared)
    together = tune_with_dispatch(tuner, model.policy(), steps, each, tunes_risk=not brief)
    curves = {
        "export_limit": export_limit.rounded(),
        "standard_curves": fixed["standard_curves"],
        "one_curve": shared.rounded(),
        "curves_per_inverter": each.rounded(),
    }
    equal = replace(envelope_model, planning=replace(envelope_model.planning, sharing="equal"))
    curved = replace(envelope_model, feeder=feeder.with_curves(curves["curves_per_inverter"]))
    if brief:
        curved = curved._with_scenarios(min(curved.scenarios, _LARGE_CURVED))
    variants = {"equal_envelopes": equal.policy(), "envelopes_with_curves": curved.policy()}
    if not brief:
        acting = envelope_model.policy().may_need_control(steps)
        for name, policy in variants.items():
            variants[name] = tune_beta(tuner, policy, steps, acting, name.replace("_", " "))
    perfect = perfect_forecast(feeder, loads=True)
    foresight = Dispatch(model.layer, perfect, priced_weights(tuner.cost.prices))
    methods: dict[str, Policy] = {
        "no_control": free,
        **{name: WithCurves(free, value) for name, value in curves.items()},
        "dispatch": model.policy(),
        "dispatch_with_curves": together,
        "firm_limits": WithCurves(free, fixed["firm_limits"]),
        "equal_envelopes": variants["equal_envelopes"],
        "envelopes": envelope_model.policy(),
        "envelopes_with_curves": variants["envelopes_with_curves"],
        UNATTAINABLE: WithCurves(foresight, Curves()),  # the feeder's own would spoil its plans
    }
    curves |= {"dispatch_with_curves": together.curves, "firm_limits": fixed["firm_limits"]}
    return methods, curves | {"envelopes_with_curves": curves["curves_per_inverter"]}


def _test(
    methods: Mapping[str, Policy], steps: Steps, prices: Prices, progress: bool
) -> tuple[dict[str, Scores], pd.DataFrame]:
    """Envelopes can take far longer than the rest, so each kind has its own estimate."""
    limits = {
        name: method.layer
        for name, method in methods.items()
        if isinstance(method, Dispatch) and method.layer.control == "envelopes"
    }
    others = track(
        [name for name in methods if name not in limits], "testing" if progress else None
    )
    scores = {name: evaluate(methods[name], steps, prices) for name in others}
    binding = Binding(limits["envelopes"].feeder)
    with limits["envelopes"].register_forward_hook(binding):
        for name, layer in limits.items():
            bar = Bar(f"testing {name.replace('_', ' ')}" if progress else None, len(steps))
            with bar, layer.register_forward_hook(partial(_advance, bar)):
                scores[name] = evaluate(methods[name], steps, prices)
    return {name: scores[name] for name in methods}, binding.table()


def _advance(bar: Bar, layer: object, arguments: object, envelope: Envelope) -> None:
    bar.advance(len(envelope))


def _sweep(
    methods: Mapping[str, Policy],
    betas: Collection[float],
    steps: Steps,
    prices: Prices,
    step_hours: float,
    progress: bool,
) -> pd.DataFrame:
    """The measures of the methods that one number makes bolder or safer, by method and setting."""
    fixed, variants = cast(WithCurves, methods["export_limit"]), dict[Any, Policy]()
    for factor in _SWEPT_LIMITS:
        limit = round(factor * float(cast(torch.Tensor, fixed.curves.export_limit)), 2)
        curves = replace(fixed.curves, export_limit=limit)  # type: ignore[arg-type]
        variants["export_limit", limit] = replace(fixed, curves=curves)
    for name in "dispatch", "equal_envelopes", "envelopes":
        policy = cast(Dispatch, methods[name])
        variants |= {(name, beta): policy.with_weights({"beta": beta}) for beta in betas}
    rows = [
        _measures({"": evaluate(variants[key], steps, prices)}, steps, step_hours, prices)
        for key in track(variants, "sweeping β" if progress else None)
    ]
    return pd.concat(rows).set_axis(
        pd.MultiIndex.from_tuples(variants, names=["method", "setting"])
    )


def _with_tuned(
    swept: pd.DataFrame,
    test: pd.DataFrame,
    betas: Mapping[str, float],
    curves: Mapping[str, Curves],
) -> pd.DataFrame:
    """The sweep in order, with each method's tuned setting among the others."""
    limit = float(cast(torch.Tensor, curves["export_limit"].export_limit))
    names, settings = swept.index.unique("method"), {**betas, "export_limit": limit}
    tuned = test.loc[names].assign(method=names, setting=names.map(settings))
    columns = ["method", "setting", "cost", "hours_over_a_limit", "curtailed_kwh_per_day"]
    both = pd.concat([tuned, swept.reset_index()])[columns].drop_duplicates(columns[:2])
    return both.sort_values(columns[:2], ignore_index=True)


def _lost_shares(scores: Mapping[str, Scores], test: Steps, feeder: Feeder) -> pd.DataFrame:
    available = test.pv.sum(0).clamp(min=1e-300)
    shares = {
        name: (each.curtailed_each.sum(0) / available).tolist() for name, each in scores.items()
    }
    return pd.DataFrame(shares, index=pd.Index(feeder.inverter_names, name="inverter"))


def _measures(
    scores: Mapping[str, Scores], test: Steps, step_hours: float, prices: Prices
) -> pd.DataFrame:
    rows, days, keeps_ratings = {}, len(test.day.unique()), "max_loading" in (prices or {})
    for name, each in scores.items():
        controls, over = each.controls, each.unsafe | (each.overloaded & keeps_ratings)
        rows[name] = {
            "overvoltage_hours": step_hours * int(each.over_limit.sum()),
            "overload_hours": step_hours * int(each.overloaded.sum()),
            "hours_over_a_limit": step_hours * int(over.sum()),
            "booked_kwh_per_day": step_hours * float(controls.curtailment.sum()) / days,
            "plans": int(controls.acts.sum()),
            "plans_not_optimal": each.not_optimal,
        }
    # A curve selects nobody, so the hours of selection are no measure between these methods.
    table = scorecard(scores, test, step_hours).drop(columns="inverter_hours_per_day")
    return table.join(pd.DataFrame.from_dict(rows, orient="index"))


def _against(
    cheapest: str, daily: pd.DataFrame, lost: pd.DataFrame, sample: DaySample
) -> pd.DataFrame:
    """For each method, what it costs more, and who loses the most."""
    rows = {}
    for name in daily:
        saving = sample.saving(daily[name], daily[cheapest])
        rows[name] = {
            "extra_cost_share": 0.0 - saving["share"],
            "extra_cost_low": 0.0 - saving["high"],
            "extra_cost_high": 0.0 - saving["low"],
            "worst_curtailed_share": lost[name].max(),
            "worst_inverter": lost[name].idxmax() if lost[name].any() else None,
        }
    return pd.DataFrame.from_dict(rows, orient="index")

"""`diffoid tune`: c_R and β by gradient descent on the simulated cost, tested on held-out days."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid._progress import track
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.evaluation.policies import Dispatch, NoControl, Policy
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.sample import ALL_DAYS, DaySample
from diffoid.evaluation.scorecard import controlled_rates, daily_cost, list_failures, scorecard
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, daily_mean, outcomes
from diffoid.grid.feeder import Feeder
from diffoid.learning.calibration import Calibration, Target, search
from diffoid.learning.days import Date
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.learning.processes import Shared
from diffoid.learning.tuning import SimulatedCost, descend
from diffoid.studies.arguments import Device, usable_device
from diffoid.studies.tune_data import Sampling, history_data, horizon_data, paper_data

_FINE_GRID, _COARSE_GRID = (5, 9), (3, 6)  # values of β and of c_R
_BETAS = 7  # with the voltage risk, which has no c_R


@dataclass(frozen=True, eq=False, kw_only=True)
class TuneStudy:
    """The result of `run_tune`. Its methods are no_control, default, tuned and any calibrated.

    Attributes:
        weights: to plan with: the calibrated ones if there are any, else the tuned ones.
        model: with a horizon, those weights and the forecaster that they belong to.
        test: for each method, its measures on the test days, as in `report.json`.
        saving: of the tuned weights against the default ones; see `paired_saving`.
        method_weights: of each method that has any.
        path: as in `Tuning`.
        landscape: the cost on the fitting days around that path, by β (rows) and c_R (columns).
        excess: for each method and test outcome, the most by which a bus is over its limit, in pu.
        failures: the `time` and `status` of each step whose limits `weights` could not keep.
        days: how many each part has.
        description: of the forecast, and of what is held out.
        sample, estimated_pv: as in `TrainStudy`.
    """

    weights: dict[str, Any]
    model: Model | None
    test: pd.DataFrame
    saving: dict[str, float]
    method_weights: dict[str, dict[str, Any]]
    calibration: Calibration | None
    path: pd.DataFrame
    landscape: pd.DataFrame
    excess: pd.DataFrame
    failures: pd.DataFrame
    days: dict[str, int]
    description: str
    feeder: Feeder
    settings: dict[str, Any]
    sample: DaySample = ALL_DAYS
    estimated_pv: tuple[str, ...] = ()


@torch.no_grad()
def run_tune(
    feeder: Feeder,
    history: History | None = None,
    *,
    horizon: str | float | None = None,
    loads: str | None = None,
    known_ahead: Collection[str] = (),
    risk: str | None = None,
    max_loading: float | None = None,
    control: str = "dispatch",
    sharing: str = "efficient",
    min_export: float = 0.0,
    test_from: Date | None = None,
    sigma: float | None = None,
    correlation_length: float = defaults.PAPER_LENGTH,
    scenarios: int | None = None,
    steps: int = defaults.DESCENT_STEPS,
    max_overvoltage_rate: float | None = None,
    confidence: float = defaults.CONFIDENCE,
    prices: Prices = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> TuneStudy:
    """Tune c_R and β, and test them on days that were held out, as `diffoid tune` does.

    Under `torch.distributed`, call it alike in every process.

    Args:
        history: from `read_history`. By default the paper's day; with a horizon, a synthetic year.
        horizon, loads, known_ahead, risk, max_loading, test_from: as for `run_train`. With a
            horizon, the scenarios are those of a `ScenarioForecaster` that is fitted first.
        control, sharing, min_export: as for `run_train`.
        sigma: the forecast's error as a share of it. By default the history's σ, or one fitted.
        scenarios: for each plan; by default 96 with a horizon, 128 for a history, and else 1000.
        steps: the most that the descent takes.
        max_overvoltage_rate, confidence: then calibrate c_R or β, as `calibrate` does.
        prices: keywords of `Outcome.cost`. They also set c_L, c_P and c_z.
    """
    planning = Planning.of(
        feeder,
        horizon=horizon,
        loads=loads,
        known_ahead=known_ahead,
        risk=risk,
        max_loading=max_loading,
        control=control,
        sharing=sharing,
        min_export=min_export,
    )
    _check_options(planning, history, sigma, test_from)
    layer, prices = planning.layer(feeder), all_prices(prices, planning.max_loading)
    is_papers_day = history is None and horizon is None
    if scenarios is None:
        scenarios = defaults.PAPER_SCENARIOS if is_papers_day else planning.preset.scenarios
    if sigma is not None:
        checks.as_probability("sigma", sigma, torch.device("cpu"))
    sampling = Sampling(
        sigma=sigma,
        correlation_length=correlation_length,
        scenarios=scenarios,
        seed=seed,
        device=usable_device(device),
    )
    calibrates = max_overvoltage_rate is not None
    if horizon is not None:
        options: dict[str, Any] = {"test_from": test_from, "scenarios": scenarios, "seed": seed}
        options |= {"prices": prices, "device": device, "progress": progress}
        data = horizon_data(
            feeder, history or synthetic_year(feeder), planning, calibrates, **options
        )
        if history is None:
            data = replace(data, description=f"{SYNTHETIC_YEAR_NOTE} {data.description}")
    elif history is None:
        data = paper_data(feeder, sampling, calibrates)
    else:
        data = history_data(feeder, history, planning, sampling, calibrates, test_from)
    fitting, test, target = data.parts["fitting"], data.parts["test"], None
    if max_overvoltage_rate is not None:
        target = _target(feeder, fitting, max_overvoltage_rate, confidence)

    fallback = data.model.fallback if data.model else None
    if fallback is None and planning.control == "envelopes":
        fallback = planning.fallback(feeder, fitting.load_p, fitting.load_q)
    policies = {
        "default": Dispatch(layer, data.predict, planning.weights(prices), fallback=fallback)
    }
    cost = SimulatedCost(policies["default"], fitting, prices, shared=True)
    tuning = descend(cost, steps=steps, progress=progress)
    policies["tuned"] = final = policies["default"].with_weights(tuning.weights)
    calibration = None
    if target is not None:
        calibration = search(final, data.parts["calibration"], target, prices, progress=progress)
        if calibration.weights is not None:
            policies["calibrated"] = final = final.with_weights(calibration.weights)

    methods: dict[str, Policy] = {"no_control": NoControl(feeder), **policies}
    scores = {
        name: evaluate(Shared(policy), test, prices)
        for name, policy in track(methods.items(), "testing" if progress else None)
    }
    failures = [
        list_failures(
            [*scores.values()][-1] if name == "test" else evaluate(Shared(final), steps, prices),
            data.labels[name],
        )
        for name, steps in data.parts.items()
        if data.labels.get(name)
    ]
    daily = daily_cost(scores, test, data.step_hours)
    settings: dict[str, Any] = {"sigma": data.sigma, "correlation_length": correlation_length}
    settings |= {"scenarios": scenarios, "seed": seed, **prices, **asdict(planning)}
    settings["test_from"] = test_from and str(test_from)
    rates = controlled_rates(scores, {k: v.weights["beta"] for k, v in policies.items()})
    grid = _FINE_GRID if is_papers_day else _COARSE_GRID
    grid = grid if "c_R" in layer.tunable else (_BETAS, 1)
    if not data.sample.is_whole:  # a picture is not worth many plans there
        grid = min(grid[0], 3), min(grid[1], 3)
    if calibrates:
        settings |= {"max_overvoltage_rate": max_overvoltage_rate, "confidence": confidence}
    return TuneStudy(
        weights=dict(final.weights),
        model=data.model and replace(data.model, weights=dict(final.weights)),
        test=data.sample.with_margins(scorecard(scores, test, data.step_hours).join(rates), daily),
        saving=data.sample.saving(daily["tuned"], daily["default"]),
        method_weights={name: dict(policy.weights) for name, policy in policies.items()},
        calibration=calibration,
        path=tuning.path,
        landscape=_survey(cost, tuning.path, grid, progress),
        excess=pd.DataFrame({k: v.excess.flatten().cpu().numpy() for k, v in scores.items()}),
        failures=failures[0]
        if is_papers_day
        else pd.concat(failures).sort_values("time", ignore_index=True),
        days={name: len(part.day.unique()) for name, part in data.parts.items()},
        description=data.description,
        feeder=feeder,
        settings=settings,
        sample=data.sample,
        estimated_pv=history.estimated_pv if history else (),
    )


def _check_options(
    planning: Planning, history: History | None, sigma: float | None, test_from: Date | None
) -> None:
    if planning.horizon is not None:
        if sigma is not None:
            raise ValueError(
                "sigma (--sigma) has no part with a horizon, where the scenarios come from the "
                "history's own errors; leave one of them out"
            )
    elif planning.known_ahead:
        raise ValueError(
            "known_ahead (--known-ahead) needs a horizon; give one, as in --horizon 1h"
        )
    elif history is None and (test_from is not None or planning.loads != "measured"):
        raise ValueError("the paper's day has no past; --test-from and --loads need --history FILE")


def _target(feeder: Feeder, fitting: Steps, rate: float, confidence: float) -> Target:
    """The bound on a day's rate comes from the fitting days, as the test must not choose it."""
    # Only daylight can be over the limit, unless the feeder is so at night as well.
    exposed = (outcomes(fitting)[0].sum(-1) > 0) | evaluate(NoControl(feeder), fitting).unsafe
    longest = float(daily_mean(fitting, exposed).max())
    return Target(rate=rate, confidence=confidence, worst_day=longest if longest > rate else 1.0)


def _survey(
    cost: SimulatedCost, path: pd.DataFrame, shape: tuple[int, int], progress: bool
) -> pd.DataFrame:
    """A grid of so many values of β and of c_R, around the path of the descent."""
    c_R = np.full(1, cost.policy.weights.get("c_R", 1.0))
    if shape[1] > 1:
        c_R = np.geomspace(path.c_R.min() / 1.8, path.c_R.max() * 2.5, shape[1])
    beta = expit(np.linspace(logit(path.beta.min()) - 0.9, logit(path.beta.max()) + 0.9, shape[0]))
    points = [{"c_R": c, "beta": b} for b in beta for c in c_R]
    bar = track(points, "cost landscape" if progress else None)
    costs = np.reshape([cost(point.copy)[0] for point in bar], shape)
    return pd.DataFrame(costs, pd.Index(beta, name="beta"), pd.Index(c_R, name="c_R"))

"""`diffoid train`: a forecaster trained through the layer, against the usual ways to plan."""

import copy
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import nn

from diffoid import _checks as checks
from diffoid import _defaults as defaults
from diffoid._files import PathLike
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.accuracy import forecast_accuracy
from diffoid.evaluation.intervals import paired_saving
from diffoid.evaluation.policies import (
    Dispatch,
    NoControl,
    Policy,
    perfect_forecast,
    without_scenarios,
)
from diffoid.evaluation.prices import Prices, all_prices, priced_weights
from diffoid.evaluation.scorecard import daily_cost, list_failures, scorecard, time_labels
from diffoid.evaluation.scores import evaluate
from diffoid.grid.feeder import Feeder
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.forecasters import FORECASTERS
from diffoid.learning.forecasting.sampling import Sampler
from diffoid.learning.training import Training, fit_likelihood, train
from diffoid.learning.tuning import SimulatedCost, descend
from diffoid.studies.arguments import Device, check_history, usable_device

CHECKPOINTS = ("likelihood.checkpoint.pt", "decision.checkpoint.pt")


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainStudy:
    """The result of `run_train`. `docs/training.md` lists the methods that it compares.

    Attributes:
        forecaster, weights: what was trained end to end. They belong together.
        test: for each method, its measures on the test days, as in `report.json`.
        daily_cost: a column for each method, and a row for each test day.
        saving: of end_to_end against two_stage_tuned; see `paired_saving`.
        tuned_weights: those of two_stage_tuned.
        likelihood, decision: the two stages of training.
        failures: the `time` and `status` of each step whose limits end_to_end could not keep.
        days: how many each part has.
        synthetic: what is made up, if there was no history.
    """

    forecaster: nn.Module
    weights: dict[str, Any]
    test: pd.DataFrame
    daily_cost: pd.DataFrame
    saving: dict[str, float]
    tuned_weights: dict[str, Any]
    likelihood: Training
    decision: Training
    failures: pd.DataFrame
    days: dict[str, int]
    synthetic: str | None
    feeder: Feeder
    settings: dict[str, Any]


def run_train(
    feeder: Feeder,
    history: History | None = None,
    *,
    forecaster: str = "neural",
    epochs: int = defaults.EPOCHS,
    scenarios: int = defaults.TRAINING_SCENARIOS,
    known_ahead: Collection[str] = (),
    loads: str = "measured",
    prices: Prices = None,
    checkpoints: PathLike | None = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> TrainStudy:
    """Fit a forecaster, train it end to end, and compare six methods, as `diffoid train` does.

    Under `torch.distributed`, call it alike in every process.

    Args:
        history: from `read_history`. By default a synthetic year.
        forecaster: "neural" or "linear".
        epochs: the most on the decision cost.
        known_ahead, loads: as for `Examples.from_history`.
        prices: keywords of `Outcome.cost`. They also set c_L, c_P and c_z.
        checkpoints: a folder to keep them in. A run that finds its own there goes on from them.
    """
    checks.require_choice("forecaster", forecaster, FORECASTERS)
    layer, device = OIDLayer(feeder, on_failure="mask"), usable_device(device)
    synthetic = SYNTHETIC_YEAR_NOTE if history is None else None
    history = synthetic_year(feeder) if history is None else history
    check_history("history", history, feeder)
    whole = Examples.from_history(history, feeder, loads=loads, known_ahead=known_ahead).to(device)
    training, validation, test = parts = whole.split(seed=seed)
    prices, sampler = all_prices(prices), Sampler(feeder, scenarios, seed, device)
    first, second = (None if checkpoints is None else Path(checkpoints, n) for n in CHECKPOINTS)

    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        fitted = FORECASTERS[forecaster](training)
    likelihood = fit_likelihood(
        fitted, training, validation, seed=seed, checkpoint=first, progress=progress
    )
    two_stage = Dispatch(layer, sampler.following(fitted), priced_weights(prices))
    # Two weights cannot overfit, so the baseline may use the validation days for them too.
    cost = SimulatedCost(two_stage, training._join(validation), prices)
    tuned = descend(cost, progress=progress).weights
    trained = copy.deepcopy(fitted)
    decision = train(
        trained,
        layer,
        training,
        validation,
        weights=tuned,
        prices=prices,
        scenarios=scenarios,
        epochs=epochs,
        seed=seed,
        checkpoint=second,
        progress=progress,
    )

    policies = {
        "no_risk": Dispatch(layer, without_scenarios(two_stage.predict), two_stage.weights),
        "two_stage": two_stage,
        "two_stage_tuned": two_stage.with_weights(tuned),
        "end_to_end": Dispatch(layer, sampler.following(trained), decision.weights),
        "perfect_forecast": Dispatch(layer, perfect_forecast(feeder), two_stage.weights),
    }
    methods: dict[str, Policy] = {"no_control": NoControl(feeder), **policies}
    with torch.no_grad():
        scores = {name: evaluate(policy, test, prices) for name, policy in methods.items()}
        throughout = evaluate(policies["end_to_end"], whole, prices)
    accuracy = {name: forecast_accuracy(policy, test) for name, policy in policies.items()}
    daily = daily_cost(scores, test, history.step_hours)
    names = ("training", "validation", "test")
    settings = {"forecaster": forecaster, "epochs": epochs, "scenarios": scenarios, "loads": loads}
    return TrainStudy(
        forecaster=trained,
        weights=decision.weights,
        test=scorecard(scores, test, history.step_hours).join(pd.DataFrame(accuracy).T),
        daily_cost=daily,
        saving=paired_saving(daily["end_to_end"], daily["two_stage_tuned"]),
        tuned_weights=tuned,
        likelihood=likelihood,
        decision=decision,
        failures=list_failures(throughout, time_labels(history.time)),
        days={name: len(part.day.unique()) for name, part in zip(names, parts, strict=True)},
        synthetic=synthetic,
        feeder=feeder,
        settings=settings | {"known_ahead": known_ahead, "seed": seed, **prices},
    )

"""`diffoid train`: a forecaster trained through the layer, against the usual ways to plan."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd
import torch
from torch import nn

from diffoid._files import PathLike
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.evaluation.accuracy import forecast_accuracy
from diffoid.evaluation.intervals import paired_saving
from diffoid.evaluation.policies import (
    Dispatch,
    NoControl,
    Policy,
    perfect_forecast,
    without_scenarios,
)
from diffoid.evaluation.prices import Prices
from diffoid.evaluation.rates import controlled_rates
from diffoid.evaluation.scorecard import (
    daily_cost,
    list_failures,
    scorecard,
    time_labels,
)
from diffoid.evaluation.scores import evaluate
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import Date
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.learning.training import Training
from diffoid.studies.arguments import Device
from diffoid.studies.stages import Stages


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainStudy:
    """The result of `run_train`. `docs/training.md` lists the methods that it compares.

    Attributes:
        model: what was trained end to end; `forecaster` and `weights` are its own.
        test: for each method, its measures on the test days, as in `report.json`.
        daily_cost: a column for each method, and a row for each test day.
        saving: of end_to_end against two_stage_tuned; see `paired_saving`.
        likelihood, decision: the two stages of its training.
        baseline: the training of two_stage_tuned.
        failures: the `time` and `status` of each step whose limits end_to_end could not keep.
        days: how many each part has.
        synthetic: what is made up, if there was no history.
    """

    model: Model
    test: pd.DataFrame
    daily_cost: pd.DataFrame
    saving: dict[str, float]
    likelihood: Training
    decision: Training
    baseline: Training
    failures: pd.DataFrame
    days: dict[str, int]
    synthetic: str | None
    settings: dict[str, Any]

    @property
    def forecaster(self) -> nn.Module:
        return self.model.forecaster

    @property
    def weights(self) -> dict[str, Any]:
        return self.model.weights


def run_train(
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
    forecaster: str = "neural",
    epochs: int | None = None,
    scenarios: int | None = None,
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
        horizon, loads, known_ahead: as for `Examples.from_history`.
        risk, max_loading: as for `OIDLayer`. With a horizon they default to "voltage" and 1; an
            infinite `max_loading` then ignores the ratings.
        control: "dispatch" plans with an `OIDLayer`, and "envelopes" with an `EnvelopeLayer`.
        sharing, min_export: as for `EnvelopeLayer`.
        test_from: as for `Examples.split`.
        forecaster: "neural" or "linear".
        epochs: the most on the decision cost; by default 6 with a horizon, and else 20.
        scenarios: for each plan; by default 96 with a horizon, and else 128.
        prices: keywords of `Outcome.cost`. They also set c_L, c_P and c_z.
        checkpoints: a folder to keep them in. A run that finds its own there goes on from them.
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
    synthetic = SYNTHETIC_YEAR_NOTE if history is None else None
    history = synthetic_year(feeder) if history is None else history
    stages = Stages(
        feeder,
        history,
        planning,
        test_from=test_from,
        forecaster=forecaster,
        epochs=epochs,
        scenarios=scenarios,
        prices=prices,
        checkpoints=checkpoints,
        seed=seed,
        device=device,
        progress=progress,
    )
    fitted, likelihood = stages.fit()
    start = stages.first_weights(fitted)
    tuned, baseline = stages.train_baseline(fitted, start)
    model, decision = stages.train_end_to_end(fitted, start)

    two_stage, prices, test = fitted.policy(), stages.prices, stages.test
    policies = {
        "no_risk": Dispatch(model.layer, without_scenarios(two_stage.predict), two_stage.weights),
        "two_stage": two_stage,
        "two_stage_tuned": tuned.policy(),
        "end_to_end": model.policy(),
        "perfect_forecast": Dispatch(
            model.layer, perfect_forecast(feeder, loads=horizon is not None), two_stage.weights
        ),
    }
    methods: dict[str, Policy] = {"no_control": NoControl(feeder), **policies}
    with torch.no_grad():
        scores = {name: evaluate(policy, test, prices) for name, policy in methods.items()}
        throughout = evaluate(policies["end_to_end"], stages.whole, prices)
    accuracy = {name: forecast_accuracy(policy, test) for name, policy in policies.items()}
    with_risk = ("two_stage", "two_stage_tuned", "end_to_end")
    rates = controlled_rates(scores, {name: policies[name].weights["beta"] for name in with_risk})
    daily = daily_cost(scores, test, history.step_hours)
    parts = {"training": stages.training, "validation": stages.validation, "test": test}
    settings = {"forecaster": forecaster, "epochs": stages.epochs, "scenarios": model.scenarios}
    settings |= asdict(planning) | {"test_from": test_from and str(test_from)}
    return TrainStudy(
        model=model,
        test=scorecard(scores, test, history.step_hours).join([pd.DataFrame(accuracy).T, rates]),
        daily_cost=daily,
        saving=paired_saving(daily["end_to_end"], daily["two_stage_tuned"]),
        likelihood=likelihood,
        decision=decision,
        baseline=baseline,
        failures=list_failures(throughout, time_labels(history.time[history.measured.numpy()])),
        days={name: len(part.day.unique()) for name, part in parts.items()},
        synthetic=synthetic,
        settings=settings | {"seed": seed, **prices},
    )

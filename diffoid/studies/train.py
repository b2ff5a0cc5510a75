"""`diffoid train`: a forecaster trained through the layer, against the usual ways to plan."""

import gc
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd
from torch import nn

from diffoid._files import PathLike
from diffoid._progress import track
from diffoid.data.cases import SYNTHETIC_YEAR_NOTE, synthetic_year
from diffoid.data.history import History
from diffoid.evaluation.accuracy import forecast_accuracy
from diffoid.evaluation.policies import (
    NoControl,
    perfect_forecast,
    without_scenarios,
)
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.sample import ALL_DAYS, DaySample
from diffoid.evaluation.scorecard import (
    controlled_rates,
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
from diffoid.learning.processes import Shared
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
        failures: the `time` and `status` of each test step whose limits end_to_end could not keep.
        days: how many each part has.
        synthetic: what is made up, if there was no history.
        sample: how many of the held-out days were tested. On a large feeder that is not all.
        estimated_pv: the inverters whose PV the history estimates from their grid meters.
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
    sample: DaySample = ALL_DAYS
    estimated_pv: tuple[str, ...] = ()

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
    start = stages.start(fitted)
    tuned, baseline = stages.train_baseline(start)
    model, decision = stages.train_end_to_end(start)
    test, sample, prices = stages.test, stages.sample, all_prices(prices, planning.max_loading)
    days = {
        name: len(vars(stages)[name].day.unique()) for name in ("training", "validation", "test")
    }
    settings = {"forecaster": forecaster, "epochs": stages.epochs, "scenarios": model.scenarios}
    settings |= asdict(planning) | {"test_from": test_from and str(test_from)}
    del stages, start  # what training looked back on is as large as what the test will
    gc.collect()  # it refers to itself

    two_stage, foresight = fitted.policy(), perfect_forecast(feeder, loads=horizon is not None)
    with_risk = {
        "two_stage": two_stage,
        "two_stage_tuned": tuned.policy(),
        "end_to_end": model.policy(),
    }
    policies = {
        "no_risk": replace(two_stage, predict=without_scenarios(two_stage.predict)),
        **with_risk,
        "perfect_forecast": replace(two_stage, predict=foresight),
    }
    scores = {"no_control": evaluate(NoControl(feeder), test, prices)}
    accuracy: dict[str, dict[str, float]] = {}
    for name, policy in track(policies.items(), "testing" if progress else None):
        if name == "end_to_end" and decision.best_epoch == baseline.best_epoch == 0:
            scores[name], accuracy[name] = scores["two_stage_tuned"], accuracy["two_stage_tuned"]
            continue  # both kept the start that they share
        scores[name] = evaluate(Shared(policy), test, prices)
        accuracy[name] = forecast_accuracy(policy, test)
    rates = controlled_rates(scores, {k: v.weights["beta"] for k, v in with_risk.items()})
    daily = daily_cost(scores, test, history.step_hours)
    table = scorecard(scores, test, history.step_hours).join([pd.DataFrame(accuracy).T, rates])
    return TrainStudy(
        model=model,
        test=sample.with_margins(table, daily),
        daily_cost=daily,
        saving=sample.saving(daily["end_to_end"], daily["two_stage_tuned"]),
        likelihood=likelihood,
        decision=decision,
        baseline=baseline,
        failures=list_failures(scores["end_to_end"], time_labels(test._time)),
        days=days,
        synthetic=synthetic,
        settings=settings | {"seed": seed, **prices},
        sample=sample,
        estimated_pv=history.estimated_pv,
    )

"""The stages that lead from a history to a model. None of them reads a test day."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from diffoid import _checks as checks
from diffoid._files import PathLike
from diffoid.data.history import History
from diffoid.evaluation.policies import Weights
from diffoid.evaluation.prices import Prices, all_prices, priced_weights
from diffoid.grid.feeder import Feeder
from diffoid.learning.days import Date
from diffoid.learning.forecasting.analogues import ScenarioForecaster
from diffoid.learning.forecasting.forecasters import FORECASTERS, with_only_knobs
from diffoid.learning.model import Model
from diffoid.learning.planning import Planning
from diffoid.learning.training import Training, fit_likelihood, train
from diffoid.learning.tuning import SimulatedCost, descend
from diffoid.studies.arguments import Device, check_history, usable_device

CHECKPOINTS = {stage: f"{stage}.checkpoint.pt" for stage in ("likelihood", "baseline", "decision")}
_HORIZON_FIT_EPOCHS = 30
_FIRST_BETA = 0.9  # of the voltage risk


class Stages:
    """The arguments are those of `run_train`.

    Args:
        shares: how many days of every five are for `training` and for `validation`.

    Attributes:
        whole, training, validation, test: the history's steps, and its parts.
    """

    def __init__(
        self,
        feeder: Feeder,
        history: History,
        planning: Planning,
        *,
        test_from: Date | None = None,
        shares: tuple[int, int] = (3, 1),
        forecaster: str = "neural",
        epochs: int | None = None,
        scenarios: int | None = None,
        prices: Prices = None,
        checkpoints: PathLike | None = None,
        seed: int = 0,
        device: Device = "cpu",
        progress: bool = False,
    ) -> None:
        checks.require_choice("forecaster", forecaster, FORECASTERS)
        check_history("history", history, feeder)
        epochs = planning.preset.choose("epochs", epochs)
        scenarios = planning.preset.choose("scenarios", scenarios)
        self.epochs, self.prices = epochs, all_prices(prices, planning.max_loading)
        self._kind, self._checkpoints, self._progress = forecaster, checkpoints, progress
        self._blank = Model(
            feeder=feeder,
            forecaster=nn.Module(),
            weights=priced_weights(prices),
            planning=planning,
            step_hours=history.step_hours,
            scenarios=scenarios,
            seed=seed,
            test_from=None if test_from is None else str(test_from)[:10],
        )
        self._layer = self._blank.layer  # so that a bad option is refused before any training
        self.whole = planning.examples(history, feeder).to(usable_device(device))
        self.training, self.validation, self.test = self.whole._parts(shares, seed, test_from)

    def fit(self, *, validates: bool = True) -> tuple[Model, Training]:
        """A forecaster that is fitted as a forecast, with the paper's weights."""
        blank, device, options = self._blank, self.whole.pv.device, dict[str, Any]()
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.manual_seed(blank.seed)
            if blank.planning.horizon is None:
                forecaster: nn.Module = FORECASTERS[self._kind](self.training)
            else:
                size = {"hidden": 0} if self._kind == "linear" else {}
                forecaster = ScenarioForecaster(self.training, scenarios=blank.scenarios, **size)
                options["epochs"] = _HORIZON_FIT_EPOCHS
        validation = self.validation if validates else self.training
        options |= self._options("likelihood")
        result = fit_likelihood(forecaster, self.training, validation, **options)
        return replace(blank, forecaster=forecaster), result

    def first_weights(self, fitted: Model) -> Weights:
        """Where the training on the cost starts."""
        if fitted.planning.risk == "voltage":
            return fitted.weights | {"beta": _FIRST_BETA}
        # Two weights cannot overfit, so they may use the validation days too.
        cost = SimulatedCost(fitted.policy(), self.training._join(self.validation), self.prices)
        return descend(cost, progress=self._progress).weights

    def train_baseline(self, fitted: Model, start: Weights) -> tuple[Model, Training]:
        """All that `train_end_to_end` does, but with no gradient into the forecast."""
        return self._train(with_only_knobs(fitted.forecaster), start, "baseline")

    def train_end_to_end(self, fitted: Model, start: Weights) -> tuple[Model, Training]:
        return self._train(copy.deepcopy(fitted.forecaster), start, "decision")

    def _train(self, forecaster: nn.Module, start: Weights, stage: str) -> tuple[Model, Training]:
        result = train(
            forecaster,
            self._layer,
            self.training,
            self.validation,
            weights=start,
            prices=self.prices,
            scenarios=self._blank.scenarios,
            epochs=self.epochs,
            **self._options(stage),
        )
        return replace(self._blank, forecaster=forecaster, weights=result.weights), result

    def _options(self, stage: str) -> dict[str, Any]:
        path = None if self._checkpoints is None else Path(self._checkpoints, CHECKPOINTS[stage])
        return {"seed": self._blank.seed, "checkpoint": path, "progress": self._progress}


def train_model(feeder: Feeder, history: History, planning: Planning, **options: Any) -> Model:
    """The `model` of `run_train`, with no comparison. The options are those of `Stages`."""
    stages = Stages(feeder, history, planning, **options)
    fitted, _ = stages.fit()
    return stages.train_end_to_end(fitted, stages.first_weights(fitted))[0]

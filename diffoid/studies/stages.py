"""The stages that lead from a history to a model. None of them reads a test day."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from diffoid import _checks as checks
from diffoid._defaults import DESCENT_STEPS
from diffoid._files import PathLike
from diffoid._progress import require_memory
from diffoid.data.history import History
from diffoid.evaluation.policies import NoControl, Weights
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.sample import DaySample, affordable, plannable
from diffoid.evaluation.scores import evaluate
from diffoid.grid.feeder import Feeder, internals
from diffoid.learning.days import Date
from diffoid.learning.forecasting.analogues import NEAR_HOURS, ScenarioForecaster
from diffoid.learning.forecasting.forecasters import FORECASTERS, with_only_knobs
from diffoid.learning.model import Model
from diffoid.learning.objectives import Decision, at_most, screened
from diffoid.learning.planning import Planning
from diffoid.learning.solvers import Schedule
from diffoid.learning.training import LEARNING_RATE, Training, fit_likelihood, lower_cost
from diffoid.learning.tuning import SimulatedCost, descend
from diffoid.learning.weights import LEARNABLE
from diffoid.studies.arguments import Device, check_history, usable_device

CHECKPOINTS = {stage: f"{stage}.checkpoint.pt" for stage in ("likelihood", "baseline", "decision")}
_FIRST_BETA = 0.9  # where β alone sets the risk
_BETA_STEPS, _BETA_STRIDE = 5, 0.7  # in logit β; from 0.9 they reach 0.5 and 0.99
# A limit that is not reached costs nothing, so envelopes can afford to doubt the forecast.
_MEASURED_EVERY = 6

# Budgets of steps on a street; see `plannable`.
_HELD = 300_000  # of the training days, and of the validation days
_SCREENED = 12_000, 6000  # of those
_PLANNED = 1000  # in each epoch and each iteration of the descent
_VALIDATED = 500  # of the steps that pass the screen
_BATCH, _LEAST_BATCH = 128, 4


class Start(NamedTuple):
    """What both trainings on the cost begin from."""

    fitted: Model
    weights: Weights
    objective: Decision


class Stages:
    """The arguments are those of `run_train`.

    Args:
        validates: False keeps three days of every five in `validation` for a calibration. They
            then have no part in the fit, not even to stop it.

    Attributes:
        training, validation, test: the history's parts, or samples of their days.
        sample: of the test days.
    """

    def __init__(
        self,
        feeder: Feeder,
        history: History,
        planning: Planning,
        *,
        test_from: Date | None = None,
        validates: bool = True,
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
        preset, self._homes = planning.preset, len(feeder.inverter_names)
        self.epochs, self.prices = preset.choose("epochs", epochs), all_prices(prices)
        self._kind, self._checkpoints, self._progress = forecaster, checkpoints, progress
        self._validates = validates
        self._batch = max(_LEAST_BATCH, affordable(_BATCH, self._homes))
        # An epoch of few plans that shows no gain is a poor reason for more.
        patience = preset.patience if plannable(_PLANNED, self._homes) >= _BATCH else 1
        self._schedule = Schedule(self.epochs, patience, self._batch, LEARNING_RATE, seed)
        self._blank = Model(
            feeder=feeder,
            forecaster=nn.Module(),
            weights={},
            planning=planning,
            step_hours=history.step_hours,
            scenarios=preset.choose("scenarios", scenarios),
            seed=seed,
            test_from=None if test_from is None else str(test_from)[:10],
        )
        planning.layer(feeder)  # so that a bad option is refused before any training
        check_memory(feeder, history, self._blank.scenarios, self._batch)
        whole = planning.examples(history, feeder)
        *others, held_out = whole._split((3, 1) if validates else (1, 3), seed, test_from)
        budgets = _HELD, _HELD if validates else None
        others = [
            rows[DaySample.draw(whole.day[rows], self._homes, budget)[0]]
            for rows, budget in zip(others, budgets, strict=True)
        ]
        tested, self.sample = DaySample.draw(whole.day[held_out], self._homes)
        parts = whole._take([*others, held_out[tested]], held_out)
        self.training, self.validation, self.test = (x.to(usable_device(device)) for x in parts)

    def fit(self) -> tuple[Model, Training]:
        """A forecaster that is fitted as a forecast, with the layer's own weights."""
        blank, device = self._blank, self.training.pv.device
        options: dict[str, Any] = {"batch_size": self._batch // 2, "seed": blank.seed}
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.manual_seed(blank.seed)
            if self.training.recent is None:
                forecaster: nn.Module = FORECASTERS[self._kind](self.training)
            else:
                size = {"hidden": 0} if self._kind == "linear" else {}
                forecaster = ScenarioForecaster(self.training, scenarios=blank.scenarios, **size)
                options["epochs"] = 30
        result = fit_likelihood(
            forecaster,
            self.training,
            self.validation if self._validates else self.training,
            checkpoint=self._checkpoint("likelihood"),
            progress=self._progress,
            **options,
        )
        return self.under(replace(blank, forecaster=forecaster), blank.planning), result

    def under(self, fitted: Model, planning: Planning) -> Model:
        """The fitted forecaster for a planning with the same horizon, loads and columns."""
        forecaster, limits = copy.deepcopy(fitted.forecaster), planning.control == "envelopes"
        if isinstance(forecaster, ScenarioForecaster):
            forecaster.measured_every = _MEASURED_EVERY * (
                limits and forecaster.horizon > NEAR_HOURS
            )
        weights = planning.weights(self.prices)
        model = replace(fitted, forecaster=forecaster, planning=planning, weights=weights)
        if not limits:
            return replace(model, fallback=None)
        seen = self.training._join(self.validation)
        return replace(model, fallback=planning.fallback(model.feeder, seen.load_p, seen.load_q))

    @torch.no_grad()
    def start(self, fitted: Model) -> Start:
        """Finds the steps that may need control, and tunes c_R and β on them."""
        prices, policy = all_prices(self.prices, fitted.planning.max_loading), fitted.policy()
        objective = Decision(
            layer=fitted.layer,
            training=self.training,
            validation=self.validation,
            prices=prices,
            scenarios=fitted.scenarios,
            seed=fitted.seed,
            mix_loads=not self.training._has_load_scenarios,
            caution=fitted.planning.preset.caution,
            fallback=fitted.fallback,
        )
        if not objective.mix_loads:  # else each epoch has steps of its own
            objective = self._screened_once(objective, fitted)
        # Two weights cannot overfit, so they may use the validation days too.
        steps = objective.training._join(objective.validation)
        descent: dict[str, Any] = {"steps": DESCENT_STEPS, "progress": self._progress}
        if "c_R" not in fitted.layer.tunable:
            policy = policy.with_weights({"beta": _FIRST_BETA})
            descent |= {"steps": _BETA_STEPS, "stride": _BETA_STRIDE}
        steps = at_most(objective.most, steps, 0)
        cost = SimulatedCost(policy, steps, prices, screen=objective.idle is None, shared=True)
        return Start(fitted, descend(cost, **descent).weights, objective)

    def train_baseline(self, start: Start) -> tuple[Model, Training]:
        """All that `train_end_to_end` does, but with no gradient into the forecast."""
        return self._train(with_only_knobs(start.fitted.forecaster), start, "baseline")

    def train_end_to_end(self, start: Start) -> tuple[Model, Training]:
        return self._train(copy.deepcopy(start.fitted.forecaster), start, "decision")

    def _screened_once(self, objective: Decision, fitted: Model) -> Decision:
        """A fitted forecaster moves little, so the steps that any β can control are enough."""
        policy, parts, idle = fitted.policy(), [], []
        for steps, most in zip((self.training, self.validation), _SCREENED, strict=True):
            steps = at_most(most, steps, 0)
            scores = evaluate(NoControl(fitted.feeder), steps, objective.prices)
            lit = steps.pv.sum(1) > 0
            wanted = (scores.unsafe | scores.overloaded)[:, 0] & lit
            wanted[lit & ~wanted] = screened(policy, steps[lit & ~wanted])
            parts.append(steps[wanted])
            idle.append((float(scores.cost[~wanted].sum()), len(steps)))
        validation, (others, count) = at_most(_VALIDATED, parts[1], 0), idle[1]
        share = len(validation) / len(parts[1]) if parts[1] else 1.0
        rest = share * others, share * count
        return replace(
            objective, training=parts[0], validation=validation, idle=rest, most=_PLANNED
        )

    def _train(self, forecaster: nn.Module, start: Start, stage: str) -> tuple[Model, Training]:
        label = {"baseline": "tuning the baseline", "decision": "training end to end"}[stage]
        result = lower_cost(
            forecaster,
            start.objective,
            start.weights,
            LEARNABLE,
            self._schedule,
            self._checkpoint(stage),
            label if self._progress else None,
        )
        return replace(start.fitted, forecaster=forecaster, weights=result.weights), result

    def _checkpoint(self, stage: str) -> Path | None:
        return None if self._checkpoints is None else Path(self._checkpoints, CHECKPOINTS[stage])


def check_memory(feeder: Feeder, history: History, scenarios: int, batch: int) -> None:
    """Refuse at once a run that cannot fit."""
    checks.require_count("scenarios", scenarios)
    homes, loads = len(feeder.inverter_names), len(internals(feeder).load_names)
    span = (history.time[-1] - history.time[0]).total_seconds() / 3600 / history.step_hours + 1
    # What is looked back on is float32 on an even grid; a batch's scenarios are float64.
    past, drawn = (
        4 * span * (4 * homes + 6 * loads),
        8 * 4 * scenarios * batch * (homes + 2 * loads),
    )
    remedy = "give a shorter history, or one with longer steps"
    require_memory(
        past + drawn,
        f"learning from {span:,.0f} steps of {homes:,} inverters with {scenarios:,} scenarios",
        remedy if past > drawn else "give fewer scenarios (--scenarios)",
    )


def train_models(
    feeder: Feeder, history: History, plannings: Sequence[Planning], **options: Any
) -> list[Model]:
    """The `model` of `run_train` for each planning, from one fit and with no comparison.

    They must agree in their horizon, loads and columns. The options are those of `Stages`.
    """
    stages = Stages(feeder, history, plannings[0], **options)
    fitted, _ = stages.fit()
    models = [fitted, *(stages.under(fitted, planning) for planning in plannings[1:])]
    return [stages.train_end_to_end(stages.start(model))[0] for model in models]


def train_model(feeder: Feeder, history: History, planning: Planning, **options: Any) -> Model:
    return train_models(feeder, history, [planning], **options)[0]

"""Decision-focused learning: fit any module by likelihood, then on the cost of its plans."""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from diffoid import _checks as checks
from diffoid._defaults import EPOCHS, TRAINING_SCENARIOS
from diffoid._files import PathLike
from diffoid.dispatch.base import Layer
from diffoid.evaluation.policies import Weights
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.sample import affordable, evenly
from diffoid.evaluation.steps import planned_loads, row_numbers
from diffoid.learning import processes
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.analogues import ScenarioForecaster
from diffoid.learning.loop import Checkpoint, best_step, minimise
from diffoid.learning.objectives import Decision, Likelihood, PointLikelihood, by_day
from diffoid.learning.solvers import Epochs, Schedule
from diffoid.learning.storage import digest
from diffoid.learning.weights import LEARNABLE, ForecasterWithWeights, all_weights, plain

LEARNING_RATE = 3e-3
_WEIGHTS_RATE = 0.05  # in log c_R, logit β and the logarithms of the surplus weights
_POINT_GAIN, _NIGHT_STRIDE, _SCENARIO_EPOCHS = 3, 5, 5
_DIGESTED_STEPS = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """The result of `fit_likelihood` or `train`. The forecaster itself is changed in place.

    Attributes:
        validation: the validation loss at the start and after each epoch.
        best_epoch: the one that was kept; 0 if none improved on the start.
        weights: for `layer(..., **weights)` or `save_weights`; empty from `fit_likelihood`.
        not_optimal: how many of the plans that it learned from were not; see `Plan.optimal`. A
            resumed run counts from there on.
    """

    validation: tuple[float, ...]
    best_epoch: int
    weights: dict[str, Any]
    not_optimal: int = 0


def fit_likelihood(
    forecaster: nn.Module,
    training: Examples,
    validation: Examples,
    *,
    epochs: int = 100,
    patience: int = 12,
    batch_size: int = 64,
    learning_rate: float = LEARNING_RATE,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Training:
    """Fit a forecaster to the steps that have any sun, as a forecast.

    A law is fitted by its Gaussian likelihood, and scenarios by their CRPS. A `ScenarioForecaster`
    spends `epochs` on its centres and spreads, and then a few more on its scenarios.

    Args:
        forecaster: maps a batch of `features` to `(mean, sigma)`, each (B, H) in kW, or to
            `(mean, sigma, correlation)` with a correlation (H, H) or (B, H, H). Or it gives
            its own scenarios: `(forecast, scenarios)`, (B, H) and (B, S, H), or a dict of these
            and any of the layer's `load_p`, `load_q`, `load_p_scenarios` and `load_q_scenarios`.
        patience: stop after so many epochs without a better validation loss.
        checkpoint: a file that is written after every epoch. If it exists, training resumes.
    """
    schedule = Schedule(epochs, patience, batch_size, learning_rate, seed)
    if not _trainable(forecaster):
        raise ValueError("the forecaster has no parameter that requires a gradient")
    sunny = [by_day(steps) for steps in (training, validation)]
    for name, steps in zip(("training", "validation"), sunny, strict=True):
        if not len(steps):
            raise ValueError(f"{name} has no step with any PV output; give it days with sun")

    if isinstance(forecaster, ScenarioForecaster):
        schedule = replace(schedule, batch_size=2 * batch_size, memory=1)
        _fit_point_forecast(forecaster, training, validation, schedule, progress)
        schedule = replace(schedule, epochs=min(epochs, _SCENARIO_EPOCHS))
        sunny = [_brighter_half(steps) for steps in sunny]

    def run() -> dict[str, Any]:
        return {"objective": "likelihood", "data_digest": _digest_examples(training, validation)}

    groups = _groups(forecaster, learning_rate)
    with _fixing_point(forecaster, training):
        losses = minimise(
            Epochs(forecaster, groups, Likelihood(*sunny), schedule),
            label="likelihood" if progress else None,
            checkpoint=_checkpoint(checkpoint, schedule, run),
        )
    return Training(validation=tuple(losses), best_epoch=best_step(losses), weights={})


def _brighter_half(steps: Examples) -> Examples:
    """By the clear sky. These are the steps whose scenarios make plans."""
    clear = steps._known.sun()[1]
    return steps[clear >= clear.median()]


def _fit_point_forecast(
    forecaster: ScenarioForecaster,
    training: Examples,
    validation: Examples,
    schedule: Schedule,
    progress: bool,
) -> None:
    """It takes seconds and repeats exactly, so it has no checkpoint."""
    parts = []
    for steps in training, validation:
        forecaster._check(steps.recent)
        assert steps.recent is not None
        # Some nights teach the loads' forecast, but most plans are made by day.
        wanted = (steps.recent.sun()[0] > 0) | (row_numbers(steps) % _NIGHT_STRIDE == 0)
        parts.append(steps[wanted & steps.recent.archive.usable[steps.recent.rows]])
    if not all(parts):
        raise ValueError(
            f"too few days have a past at a horizon of {forecaster.horizon:g} hours to fit a "
            "forecaster; give a longer history, of a month or more"
        )
    if parameters := _trainable(forecaster.point):
        groups = [{"params": parameters, "lr": _POINT_GAIN * schedule.learning_rate}]
        solver = Epochs(forecaster.point, groups, PointLikelihood(*parts), schedule)
        minimise(solver, label="point forecast" if progress else None)


def train(
    forecaster: nn.Module,
    layer: Layer,
    training: Examples,
    validation: Examples,
    *,
    weights: Weights | None = None,
    learn: Collection[str] = LEARNABLE,
    prices: Prices = None,
    scenarios: int = TRAINING_SCENARIOS,
    likelihood_weight: float = 0.0,
    mix_loads: bool = True,
    epochs: int = EPOCHS,
    patience: int = 8,
    batch_size: int = 128,
    learning_rate: float = LEARNING_RATE,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Training:
    """Train a forecaster, and the layer's weights with it, on the simulated cost of its plans.

    Start from `fit_likelihood`, which describes the shared arguments. Where `torch.distributed` has
    been started, both functions split each batch between the processes; call them alike on all.

    Args:
        layer: an `OIDLayer` or an `EnvelopeLayer`. With `on_failure="mask"`, a step that has no
            plan counts as one without control, and one with no envelope is held to `min_export`.
        weights: where the layer's weights start; by default at its own defaults.
        learn: which of "c_R", "beta", "surplus_weights" and the envelopes' "weights" are trained
            too. One that is not in `layer.tunable` is passed over.
        prices: keywords of `Outcome.cost`.
        scenarios: for each plan, of a forecaster that gives a law.
        likelihood_weight: of the likelihood loss beside the cost. It keeps the forecast honest.
        mix_loads: in each epoch, pair each step with the loads of the same time on another day, so
            that every forecast error gets to meet a light load. Turn it off if the features tell
            the forecaster about the loads that it plans for. Loads that are forecast are never
            mixed, as their scenarios go with the sun's.
    """
    schedule = Schedule(epochs, patience, batch_size, learning_rate, seed)
    start, learn = all_weights(layer, weights), (learn,) if isinstance(learn, str) else tuple(learn)
    for name in learn:
        checks.require_choice("an entry of learn", name, (*LEARNABLE, "weights"))
    training._check("training", layer.feeder)
    validation._check("validation", layer.feeder)
    if not 0 <= likelihood_weight < math.inf:
        raise ValueError(f"likelihood_weight is {likelihood_weight}, but must be at least 0")
    objective = Decision(
        layer=layer,
        training=training,
        validation=validation,
        prices=prices,
        scenarios=scenarios,
        seed=seed,
        likelihood_weight=likelihood_weight,
        mix_loads=mix_loads and not training._has_load_scenarios,
    )
    label = "decision cost" if progress else None
    return lower_cost(forecaster, objective, start, learn, schedule, checkpoint, label)


def lower_cost(
    forecaster: nn.Module,
    objective: Decision,
    start: Weights,
    learn: Collection[str],
    schedule: Schedule,
    checkpoint: PathLike | None,
    label: str | None,
) -> Training:
    """`train` on checked arguments."""
    layer, training, prices = objective.layer, objective.training, objective.prices
    objective = replace(objective, prices=all_prices(prices, layer.max_loading))
    groups = _groups(forecaster, schedule.learning_rate)
    if isinstance(forecaster, ScenarioForecaster):
        schedule = replace(schedule, memory=2)
    learn = tuple(name for name in learn if name in layer.tunable)
    model = ForecasterWithWeights(
        forecaster, start, learn, training.pv.shape[1], training.pv.device
    )

    def run() -> dict[str, Any]:
        fixed = {k: v for k, v in start.items() if k not in {"c_R", "beta"} & set(learn)}
        feeder = layer.feeder
        return {
            "objective": "cost",
            "data_digest": _digest_examples(training, objective.validation),
            "feeder": digest(feeder.rating, feeder.v_min, feeder.v_max),
            "smoothing": getattr(layer, "smoothing", None),
            "weights": {k: v.tolist() if isinstance(v, Tensor) else v for k, v in fixed.items()},
            "learn": sorted(learn),
            "prices": {
                name: float(price)
                for name, price in (prices or {}).items()
                if price or name != "undervoltage_price"  # version-1 checkpoints do not name it
            },
            "scenarios": int(objective.scenarios),
            "likelihood_weight": float(objective.likelihood_weight),
            "mix_loads": bool(objective.mix_loads),
            # Stored checkpoints name no option that is at its default.
            "risk": None if layer.risk == "surplus" else layer.risk,
            "max_loading": layer.max_loading,
            "sharing": getattr(layer, "sharing", None),
        }

    groups.append({"params": [*model.risk.parameters(), model.surplus], "lr": _WEIGHTS_RATE})
    with _fixing_point(forecaster, training):
        solver = Epochs(model, groups, objective, schedule)
        losses = minimise(solver, label=label, checkpoint=_checkpoint(checkpoint, schedule, run))
    return Training(
        validation=tuple(losses),
        best_epoch=best_step(losses),
        weights=plain(model.weights()),
        not_optimal=int(processes.add_up(training.day.new_tensor(sum(objective.not_optimal)))),
    )


def _fixing_point(forecaster: nn.Module, steps: Examples) -> AbstractContextManager[None]:
    if isinstance(forecaster, ScenarioForecaster) and steps.recent is not None:
        return forecaster._fixing_point(steps.recent.archive)
    return nullcontext()


def _checkpoint(
    path: PathLike | None, schedule: Schedule, run: Callable[[], dict[str, Any]]
) -> Checkpoint | None:
    if path is None:
        return None
    fixed = {"seed": int(schedule.seed), "batch_size": int(schedule.batch_size)}
    return Checkpoint(path, fixed | {"learning_rate": float(schedule.learning_rate)} | run())


def _groups(forecaster: nn.Module, rate: float) -> list[dict[str, Any]]:
    if isinstance(forecaster, ScenarioForecaster):
        return forecaster._groups(rate)
    return [{"params": _trainable(forecaster)}]


def _trainable(forecaster: nn.Module) -> list[Tensor]:
    if not isinstance(forecaster, nn.Module):
        raise ValueError(f"forecaster is a {type(forecaster).__name__}, not a torch.nn.Module")
    return [parameter for parameter in forecaster.parameters() if parameter.requires_grad]


def _digest_examples(*parts: Examples) -> str:
    """Of all that came, and of what was known in some of the steps."""
    tensors = []
    for part in parts:
        some = evenly(part, affordable(_DIGESTED_STEPS, part.pv.shape[1]))
        tensors += [part.pv, part.load_p, part.load_q, some.features, *planned_loads(some).values()]
    return digest(*tensors)

"""Decision-focused learning: fit any module by likelihood, then on the cost of its plans."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from diffoid._defaults import EPOCHS, TRAINING_SCENARIOS
from diffoid._files import PathLike
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Weights
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.steps import planned_loads, row_numbers
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.analogues import ScenarioForecaster
from diffoid.learning.loop import Checkpoint, best_step, minimise
from diffoid.learning.objectives import Decision, Likelihood, PointLikelihood
from diffoid.learning.solvers import Epochs, Schedule
from diffoid.learning.storage import digest
from diffoid.learning.weights import LEARNABLE, ForecasterWithWeights, all_weights, plain

_WEIGHTS_RATE = 0.05  # in log c_R, logit β and the logarithms of the surplus weights
_POINT_GAIN, _NIGHT_STRIDE, _SCENARIO_EPOCHS = 3, 5, 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """The result of `fit_likelihood` or `train`. The forecaster itself is changed in place.

    Attributes:
        validation: the validation loss at the start and after each epoch.
        best_epoch: the one that was kept; 0 if none improved on the start.
        weights: for `layer(..., **weights)` or `save_weights`; empty from `fit_likelihood`.
    """

    validation: tuple[float, ...]
    best_epoch: int
    weights: dict[str, Any]


def fit_likelihood(
    forecaster: nn.Module,
    training: Examples,
    validation: Examples,
    *,
    epochs: int = 100,
    patience: int = 12,
    batch_size: int = 64,
    learning_rate: float = 3e-3,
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
    sunny = [steps[steps.pv.sum(1) > 0] for steps in (training, validation)]
    for name, steps in zip(("training", "validation"), sunny, strict=True):
        if not len(steps):
            raise ValueError(f"{name} has no step with any PV output; give it days with sun")

    if isinstance(forecaster, ScenarioForecaster):
        schedule = replace(schedule, batch_size=2 * batch_size, memory=1)
        _fit_point_forecast(forecaster, training, validation, schedule, progress)
        schedule = replace(schedule, epochs=min(epochs, _SCENARIO_EPOCHS))
        sunny = [_brighter_half(steps) for steps in sunny]

    def run() -> dict[str, Any]:
        return {"objective": "likelihood", "data": _digest_examples(training, validation)}

    losses = minimise(
        Epochs(forecaster, _groups(forecaster, learning_rate), Likelihood(*sunny), schedule),
        label="likelihood" if progress else None,
        checkpoint=_checkpoint(checkpoint, schedule, run),
    )
    return Training(validation=tuple(losses), best_epoch=best_step(losses), weights={})


def _brighter_half(steps: Examples) -> Examples:
    """By the clear sky. These are the steps whose scenarios make plans."""
    assert steps.recent is not None
    clear = steps.recent.archive.pv.unit[steps.recent.rows].sum(1)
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
        wanted = steps.recent.is_daylight | (row_numbers(steps) % _NIGHT_STRIDE == 0)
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
    layer: OIDLayer,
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
    learning_rate: float = 3e-3,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> Training:
    """Train a forecaster, and the layer's weights with it, on the simulated cost of its plans.

    Start from `fit_likelihood`, which describes the shared arguments. Where `torch.distributed` has
    been started, both functions split each batch between the processes; call them alike on all.

    Args:
        layer: with `on_failure="mask"`, a step that has no plan counts as one without control.
        weights: where the layer's weights start; by default at the paper's.
        learn: which of "c_R", "beta" and "surplus_weights" are trained too. The voltage risk has
            only β.
        prices: keywords of `Outcome.cost`.
        scenarios: for each plan, of a forecaster that gives a law.
        likelihood_weight: of the likelihood loss beside the cost. It keeps the forecast honest.
        mix_loads: in each epoch, pair each step with the loads of the same time on another day, so
            that every forecast error gets to meet a light load. Turn it off if the features tell
            the forecaster about the loads that it plans for. Loads that are forecast are never
            mixed, as their scenarios go with the sun's.
    """
    schedule = Schedule(epochs, patience, batch_size, learning_rate, seed)
    if isinstance(forecaster, ScenarioForecaster):
        schedule = replace(schedule, memory=2)
    start, groups = all_weights(layer, weights), _groups(forecaster, learning_rate)
    training._check("training", layer.feeder)
    validation._check("validation", layer.feeder)
    if not 0 <= likelihood_weight < math.inf:
        raise ValueError(f"likelihood_weight is {likelihood_weight}, but must be at least 0")
    learn = (learn,) if isinstance(learn, str) else tuple(learn)
    if layer.risk == "voltage":
        learn = tuple(name for name in learn if name not in ("c_R", "surplus_weights"))
    mix_loads = mix_loads and (training.recent is None or training.recent.archive.load is None)
    model = ForecasterWithWeights(
        forecaster, start, learn, training.pv.shape[1], training.pv.device
    )
    objective = Decision(
        layer=layer,
        training=training,
        validation=validation,
        prices=all_prices(prices, layer.max_loading),
        scenarios=scenarios,
        seed=seed,
        likelihood_weight=likelihood_weight,
        mix_loads=mix_loads,
    )

    def run() -> dict[str, Any]:
        fixed = {name: value for name, value in start.items() if name not in ("c_R", "beta")}
        fixed |= {name: start[name] for name in ("c_R", "beta") if name not in learn}
        feeder = layer.feeder
        return {
            "objective": "cost",
            "data": _digest_examples(training, validation),
            "feeder": digest(feeder.rating, feeder.v_min, feeder.v_max),
            "smoothing": layer.smoothing,
            "weights": {k: v.tolist() if isinstance(v, Tensor) else v for k, v in fixed.items()},
            "learn": sorted(learn),
            "prices": {
                name: float(price)
                for name, price in (prices or {}).items()
                if price or name != "undervoltage_price"  # version-1 checkpoints do not name it
            },
            "scenarios": int(scenarios),
            "likelihood_weight": float(likelihood_weight),
            "mix_loads": bool(mix_loads),
        } | {  # stored checkpoints name no option that is at its default
            name: getattr(layer, name)
            for name, default in (("risk", "surplus"), ("max_loading", None))
            if getattr(layer, name) != default
        }

    groups.append({"params": [*model.risk.parameters(), model.surplus], "lr": _WEIGHTS_RATE})
    losses = minimise(
        Epochs(model, groups, objective, schedule),
        label="decision cost" if progress else None,
        checkpoint=_checkpoint(checkpoint, schedule, run),
    )
    learned = plain(model.weights())
    return Training(validation=tuple(losses), best_epoch=best_step(losses), weights=learned)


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
    tensors = []
    for part in parts:
        tensors += [part.features, part.pv, part.load_p, part.load_q, *planned_loads(part).values()]
    return digest(*tensors)

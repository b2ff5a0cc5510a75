"""Decision-focused learning: fit any module by likelihood, then on the cost of its plans."""

import hashlib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from diffoid._defaults import EPOCHS, PRICES, TRAINING_SCENARIOS
from diffoid._files import PathLike
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Weights
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.steps import planned_loads
from diffoid.learning.examples import Examples
from diffoid.learning.loop import Checkpoint, best_step, minimise
from diffoid.learning.objectives import Decision, Likelihood
from diffoid.learning.solvers import Epochs, Schedule
from diffoid.learning.weights import LEARNABLE, ForecasterWithWeights, all_weights, plain

_WEIGHTS_RATE = 0.05  # in log c_R, logit β and the logarithms of the surplus weights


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
    """Fit a forecaster to the steps that have any sun, by a Gaussian likelihood.

    Args:
        forecaster: maps a batch of `features` to `(mean, sigma)`, each (B, H) in kW, or to
            `(mean, sigma, correlation)` with a correlation (H, H) or (B, H, H).
        patience: stop after so many epochs without a better validation loss.
        checkpoint: a file that is written after every epoch. If it exists, training resumes.
    """
    schedule = Schedule(epochs, patience, batch_size, learning_rate, seed)
    parameters = _trainable(forecaster)
    if not parameters:
        raise ValueError("the forecaster has no parameter that requires a gradient")
    sunny = [steps[steps.pv.sum(1) > 0] for steps in (training, validation)]
    for name, steps in zip(("training", "validation"), sunny, strict=True):
        if not len(steps):
            raise ValueError(f"{name} has no step with any PV output; give it days with sun")

    def run() -> dict[str, Any]:
        return {"objective": "likelihood", "data": _digest_examples(training, validation)}

    losses = minimise(
        Epochs(forecaster, [{"params": parameters}], Likelihood(*sunny), schedule),
        label="likelihood" if progress else None,
        checkpoint=_checkpoint(checkpoint, schedule, run),
    )
    return Training(validation=tuple(losses), best_epoch=best_step(losses), weights={})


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
        learn: which of "c_R", "beta" and "surplus_weights" are trained too.
        prices: keywords of `Outcome.cost`.
        scenarios: for each plan.
        likelihood_weight: of the likelihood loss beside the cost. It keeps the forecast honest.
        mix_loads: in each epoch, pair each step with the loads of the same time on another day, so
            that every forecast error gets to meet a light load. Turn it off if the features tell
            the forecaster about the loads that it plans for.
    """
    schedule = Schedule(epochs, patience, batch_size, learning_rate, seed)
    start, parameters = all_weights(layer, weights), _trainable(forecaster)
    training._check("training", layer.feeder)
    validation._check("validation", layer.feeder)
    if not 0 <= likelihood_weight < math.inf:
        raise ValueError(f"likelihood_weight is {likelihood_weight}, but must be at least 0")
    learn = (learn,) if isinstance(learn, str) else tuple(learn)
    model = ForecasterWithWeights(
        forecaster, start, learn, training.pv.shape[1], training.pv.device
    )
    objective = Decision(
        layer=layer,
        training=training,
        validation=validation,
        prices=all_prices(prices),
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
            "feeder": _digest(feeder.rating, feeder.v_min, feeder.v_max),
            "smoothing": layer.smoothing,
            "weights": {k: v.tolist() if isinstance(v, Tensor) else v for k, v in fixed.items()},
            "learn": sorted(learn),
            "prices": {
                name: float(price)
                for name, price in (prices or {}).items()
                if price or PRICES[name][0]  # stored checkpoints name no price that is off
            },
            "scenarios": int(scenarios),
            "likelihood_weight": float(likelihood_weight),
            "mix_loads": bool(mix_loads),
        }

    groups: list[dict[str, Any]] = [
        {"params": parameters},
        {"params": [*model.risk.parameters(), model.surplus], "lr": _WEIGHTS_RATE},
    ]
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


def _trainable(forecaster: nn.Module) -> list[Tensor]:
    if not isinstance(forecaster, nn.Module):
        raise ValueError(f"forecaster is a {type(forecaster).__name__}, not a torch.nn.Module")
    return [parameter for parameter in forecaster.parameters() if parameter.requires_grad]


def _digest_examples(*parts: Examples) -> str:
    tensors = []
    for part in parts:
        tensors += [part.features, part.pv, part.load_p, part.load_q, *planned_loads(part).values()]
    return _digest(*tensors)


def _digest(*tensors: Tensor) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().float().cpu().numpy().astype("<f4").tobytes())
    return digest.hexdigest()[:16]

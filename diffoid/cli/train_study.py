"""The stages of `diffoid train`, and the comparison of its methods on the test days."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from diffoid.dispatch.layer import OIDLayer
from diffoid.learning import ranks
from diffoid.learning.examples import Examples
from diffoid.learning.forecasters import FORECASTERS
from diffoid.learning.hours import Hours, Prices, Weights
from diffoid.learning.policy import Sampler
from diffoid.learning.training import Training, fit_likelihood, train
from diffoid.learning.tuning import SimulatedCost, descend

CHECKPOINTS = ("likelihood.checkpoint.pt", "decision.checkpoint.pt")
_RESAMPLES = 4000


@dataclass(frozen=True, kw_only=True)
class Settings:
    forecaster: str
    weights: Weights
    prices: Prices
    scenarios: int
    epochs: int
    seed: int
    out: Path


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """`fitted` is the forecaster after the likelihood, and `trained` after the decision cost."""

    fitted: nn.Module
    trained: nn.Module
    likelihood: Training
    tuned: dict[str, Any]
    decision: Training


def run_stages(
    layer: OIDLayer, training: Examples, validation: Examples, settings: Settings
) -> Study:
    """Under several processes, each repeats the short tuning, and they share the rest."""
    device, seed = training.pv.device, settings.seed
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        fitted = FORECASTERS[settings.forecaster](training)
    first, second = (settings.out / name for name in CHECKPOINTS)
    likelihood = fit_likelihood(
        fitted, training, validation, seed=seed, checkpoint=first, progress=True
    )
    # Two weights cannot overfit, so the baseline may use the validation days for them too.
    hours = Sampler(layer.feeder, settings.scenarios, seed, device).hours(
        fitted, training._join(validation)
    )
    cost = SimulatedCost(layer, hours, settings.weights, settings.prices)
    tuned = descend(cost, progress=ranks.rank() == 0).weights
    trained = copy.deepcopy(fitted)
    decision = train(
        trained,
        layer,
        training,
        validation,
        weights=tuned,
        prices=settings.prices,
        scenarios=settings.scenarios,
        epochs=settings.epochs,
        seed=seed,
        checkpoint=second,
        progress=True,
    )
    return Study(
        fitted=fitted, trained=trained, likelihood=likelihood, tuned=tuned, decision=decision
    )


def methods(
    layer: OIDLayer, study: Study, examples: Examples, settings: Settings
) -> dict[str, tuple[Hours, Weights | None]]:
    """What each method plans `examples` on, and with which weights."""
    sampler = Sampler(layer.feeder, settings.scenarios, settings.seed, examples.pv.device)
    fitted, trained = (sampler.hours(model, examples) for model in (study.fitted, study.trained))
    pv = examples.pv.minimum(layer.feeder.rating.to(examples.pv.device))
    point = examples._hours(lambda rows: (fitted.predict(rows)[0], None))
    return {
        "no_control": (fitted, None),
        "no_risk": (point, settings.weights),
        "two_stage": (fitted, settings.weights),
        "two_stage_tuned": (fitted, study.tuned),
        "end_to_end": (trained, study.decision.weights),
        "perfect_forecast": (examples._hours(lambda rows: (pv[rows], None)), settings.weights),
    }


def forecast_scores(layer: OIDLayer, hours: Hours) -> dict[str, float]:
    """Over the steps with any sun. A forecast with no scenarios counts as its only scenario."""
    parts = []
    for chunk in hours.take(hours.rows[hours.pv.sum((1, 2)) > 0]).chunks(layer.feeder):
        forecast, scenarios = chunk.predict(chunk.rows)
        scenarios, pv = forecast[:, None] if scenarios is None else scenarios, chunk.pv[:, 0]
        exceeded = pv.sum(1) > scenarios.sum(2).quantile(0.95, dim=1)
        parts.append(
            torch.stack([(forecast - pv).square().mean(1), _crps(scenarios, pv).mean(1), exceeded])
        )
    square, crps, above = torch.cat(parts, 1).mean(1).tolist() if parts else [np.nan] * 3
    return {"rmse_kw": square**0.5, "crps_kw": crps, "share_above_p95": above}


def _crps(scenarios: Tensor, pv: Tensor) -> Tensor:
    """(B, H): E|X - pv| - E|X - X'| / 2, the second term from the sorted scenarios."""
    count = scenarios.shape[1]
    rank = torch.arange(1 - count, count, 2, device=pv.device)[:, None]
    spread = (rank * scenarios.sort(1).values).sum(1) / count**2
    return (scenarios - pv[:, None]).abs().mean(1) - spread


def daily_cost(cost: Tensor, day: Tensor, step_hours: float) -> np.ndarray:
    """(days,) from the cost (T, 1) of an hour in each step."""
    day = day.unique(return_inverse=True)[1]
    return step_hours * np.bincount(day.cpu().numpy(), cost[:, 0].cpu().numpy())


def saving(ours: np.ndarray, theirs: np.ndarray) -> dict[str, float]:
    """The share of their cost that is saved, and its 95% interval from resampling whole days."""
    days = np.random.default_rng(0).integers(len(ours), size=(_RESAMPLES, len(ours)))
    with np.errstate(invalid="ignore", divide="ignore"):  # every price may be 0
        low, high = np.quantile(1 - ours[days].sum(1) / theirs[days].sum(1), [0.025, 0.975])
        return {"share": 1 - ours.sum() / theirs.sum(), "low": low, "high": high}

"""How good a forecast of the sun is as a forecast, whatever its plans cost."""

import math

import torch
from torch import Tensor

from diffoid.evaluation.policies import Dispatch
from diffoid.evaluation.steps import Steps


@torch.no_grad()
def forecast_accuracy(policy: Dispatch, steps: Steps) -> dict[str, float]:
    """Over the steps with any sun. A forecast with no scenarios counts as its only scenario."""
    sunny, parts = steps[steps.pv.sum(1) > 0], []
    for rows in policy.batches(sunny):
        prediction, pv = policy.predict(sunny[rows]), sunny.pv[rows]
        forecast = prediction["forecast"]
        scenarios = prediction.get("scenarios", forecast[:, None])
        exceeded = pv.sum(1) > scenarios.sum(2).quantile(0.95, dim=1)
        errors = (forecast - pv).square().mean(1), crps(scenarios, pv).mean(1)
        parts.append(torch.stack([*errors, exceeded]))
    square, score, above = torch.cat(parts, 1).mean(1).tolist() if parts else [math.nan] * 3
    return {"rmse_kw": square**0.5, "crps_kw": score, "share_above_p95": above}


def crps(scenarios: Tensor, pv: Tensor) -> Tensor:
    """(B, H): E|X - pv| - E|X - X'| / 2, the second term from the sorted scenarios (B, S, H)."""
    count = scenarios.shape[1]
    rank = torch.arange(1 - count, count, 2, device=pv.device)[:, None]
    spread = (rank * scenarios.sort(1).values).sum(1) / count**2
    return (scenarios - pv[:, None]).abs().mean(1) - spread

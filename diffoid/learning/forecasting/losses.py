"""Proper scores that fit a forecaster as a forecast, before it is trained on the cost."""

import math

import torch
from torch import Tensor

from diffoid.evaluation.accuracy import crps
from diffoid.evaluation.policies import Prediction
from diffoid.evaluation.steps import Steps
from diffoid.learning.forecasting.recent import Recent
from diffoid.learning.forecasting.sampling import Law, Loadings
from diffoid.risk.scenarios import _correlation_factor

_RESOLUTION = 1e-2  # kW; a meter that reads a constant must not make the likelihood infinite
_TAIL = 3  # a quantile at the level τ counts τ³ times, since only high exports raise the voltage
_TOTALS_WEIGHT = 0.25


def negative_log_likelihood(law: Law, pv: Tensor) -> Tensor:
    """(B,): half that of the homes together, for each home, and half that of their mean.

    The homes alone would fit the spread to their H - 1 differences, but their total is what moves
    the voltage.
    """
    mean, sigma, correlation = law
    sigma = torch.hypot(sigma, sigma.new_tensor(_RESOLUTION))
    error, log_width = (pv - mean) / sigma, sigma.log()
    if isinstance(correlation, Loadings):
        error, diagonal = correlation.unmix(error)
        log_width, spread = log_width + diagonal.log(), correlation.spread_of_sum(sigma)
    elif isinstance(correlation, Tensor):
        factor = _correlation_factor(correlation)
        if factor.ndim == 2:
            error = torch.linalg.solve_triangular(factor, error.T, upper=False).T
        else:
            error = torch.linalg.solve_triangular(factor, error[..., None], upper=False)[..., 0]
        log_width = log_width + factor.diagonal(0, -2, -1).log()
        spread = torch.linalg.vector_norm((sigma[:, None] @ factor)[:, 0], dim=-1)
    else:
        spread = torch.linalg.vector_norm(sigma, dim=-1)
    houses, spread = (error.square() / 2 + log_width).mean(-1), spread / pv.shape[1]
    total = ((pv - mean).mean(-1) / spread).square() / 2 + spread.log()
    return (houses + total + math.log(2 * math.pi)) / 2


def laplace_loss(points: dict[str, tuple[Tensor, Tensor]], recent: Recent) -> Tensor:
    """(B,): the negative log-likelihood of a `PointForecast`, whose errors have heavy tails."""
    losses = []
    for kind, (centre, spread) in points.items():
        powers = recent.powers[kind]
        loss = (powers.measured - centre).abs() / spread + (spread / powers.unit).log()
        if kind == "pv":  # the night is no test of a forecast
            loss = loss * (powers.measured + powers.reference > 0)
        losses.append(loss.mean(1))
    return torch.stack(losses).sum(0)


def scenario_score(prediction: Prediction, steps: Steps) -> Tensor:
    """(B,) in kW a home: the quantile-weighted CRPS of the feeder's net export.

    The plain CRPS of the total PV and of the total load keep each of the two honest.
    """
    net, came = prediction["scenarios"].sum(2, keepdim=True), steps.pv.sum(1, keepdim=True)
    totals = crps(net, came)
    if "load_p_scenarios" in prediction:
        load, drawn = steps.load_p.sum(1, keepdim=True), prediction["load_p_scenarios"]
        drawn = drawn.sum(2, keepdim=True)
        totals, net, came = totals + crps(drawn, load), net - drawn, came - load
    errors, count = came - net[..., 0].sort(1).values, net.shape[1]
    level = (torch.arange(count, device=net.device) + 0.5) / count
    pinball = torch.maximum(level * errors, (level - 1) * errors)
    weighted = 2 * (_TAIL + 1) * (pinball * level**_TAIL).mean(1)
    return (weighted + _TOTALS_WEIGHT * totals[:, 0]) / steps.pv.shape[1]

"""What training lowers: the negative log-likelihood, and the simulated cost of the plans."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from diffoid._batch import indices
from diffoid.dispatch.layer import OIDLayer
from diffoid.learning import ranks
from diffoid.learning.examples import Examples
from diffoid.learning.hours import Prices, may_need_control, score, score_all
from diffoid.learning.policy import Law, Sampler, as_law
from diffoid.risk.scenarios import _correlation_factor

_RESOLUTION = 1e-2  # kW; a meter that reads a constant must not make the likelihood infinite
_CHUNK = 1024


def negative_log_likelihood(law: Law, pv: Tensor) -> Tensor:
    """(B,): half that of the houses together, for each house, and half that of their mean.

    The houses alone would fit the spread to their H - 1 differences, but their total is what moves
    the voltage.
    """
    mean, sigma, correlation = law
    sigma = torch.hypot(sigma, sigma.new_tensor(_RESOLUTION))
    error, spread = (pv - mean) / sigma, sigma
    log_width = sigma.log()
    if correlation is not None:
        factor = _correlation_factor(correlation)
        if factor.ndim == 2:
            error = torch.linalg.solve_triangular(factor, error.T, upper=False).T
        else:
            error = torch.linalg.solve_triangular(factor, error[..., None], upper=False)[..., 0]
        log_width = log_width + factor.diagonal(0, -2, -1).log()
        spread = (sigma[:, None] @ factor)[:, 0]
    houses = (error.square() / 2 + log_width).mean(-1)
    spread = torch.linalg.vector_norm(spread, dim=-1) / pv.shape[1]
    total = ((pv - mean).mean(-1) / spread).square() / 2 + spread.log()
    return (houses + total + math.log(2 * math.pi)) / 2


@dataclass(frozen=True, eq=False)
class Likelihood:
    training: Examples
    validation: Examples

    def rows(self, model: nn.Module) -> Tensor:
        return torch.arange(len(self.training), device=self.training.pv.device)

    def loss(self, model: nn.Module, rows: Tensor, seed: int) -> Tensor:
        return _summed_likelihood(model, self.training, rows)

    @torch.no_grad()
    def validate(self, model: nn.Module) -> float:
        steps = self.validation
        total = steps.pv.new_zeros((), dtype=torch.float64)
        for rows in ranks.share(torch.arange(len(steps), device=total.device)).split(_CHUNK):
            if len(rows):
                total += _summed_likelihood(model, steps, rows)
        return float(ranks.add_up(total)) / len(steps)


def _summed_likelihood(model: nn.Module, examples: Examples, rows: Tensor) -> Tensor:
    pv = examples.pv[rows]
    return negative_log_likelihood(as_law(model(examples.features[rows]), pv), pv).sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """For a `Policy`."""

    layer: OIDLayer
    training: Examples
    validation: Examples
    prices: Prices
    scenarios: int
    seed: int
    likelihood_weight: float

    def rows(self, model: Any) -> Tensor:
        """The other steps have no gradient."""
        hours = self._sampler(self.seed).hours(model.forecaster, self.training)
        mine, wanted = ranks.share(hours.rows), torch.zeros_like(hours.rows)
        with torch.no_grad():
            wanted[mine] = may_need_control(self.layer, hours.take(mine), model.weights()).long()
        return indices(ranks.add_up(wanted) > 0)

    def loss(self, model: nn.Module, rows: Tensor, seed: int) -> Tensor:
        batch = self.training[rows]
        output, weights = model(batch.features)
        law = as_law(output, batch.pv)
        planned_on = self._sampler(seed)(law)
        cost = score(
            self.layer, batch._hours(lambda _: planned_on), weights, self.prices
        ).cost.sum()
        if self.likelihood_weight:
            cost = cost + self.likelihood_weight * negative_log_likelihood(law, batch.pv).sum()
        return cost

    @torch.no_grad()
    def validate(self, model: Any) -> float:
        hours = self._sampler(self.seed).hours(model.forecaster, self.validation)
        total = hours.pv.new_zeros((), dtype=torch.float64)
        if len(mine := hours.take(ranks.share(hours.rows))):
            total += score_all(self.layer, mine, model.weights(), self.prices).cost.sum()
        return float(ranks.add_up(total)) / len(hours)

    def _sampler(self, seed: int) -> Sampler:
        return Sampler(self.layer.feeder, self.scenarios, seed, self.training.pv.device)

"""What training lowers: the negative log-likelihood, and the simulated cost of the plans."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from diffoid._batch import indices
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Dispatch, look_up
from diffoid.evaluation.prices import Prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import row_numbers
from diffoid.learning import processes
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting.sampling import Law, Sampler, as_law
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
    longest_gradient = 1.0

    def epoch(self, model: nn.Module, seed: int) -> Examples:
        return self.training

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        return negative_log_likelihood(as_law(model(batch.features), batch.pv), batch.pv).sum()

    @torch.no_grad()
    def validate(self, model: nn.Module) -> float:
        mine = self.validation[processes.share()]
        total = mine.pv.new_zeros((), dtype=torch.float64)
        for start in range(0, len(mine), _CHUNK):
            total += self.loss(model, mine[start : start + _CHUNK], 0)
        return float(processes.add_up(total)) / len(self.validation)


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """The decision-focused loss, for a `ForecasterWithWeights`."""

    layer: OIDLayer
    training: Examples
    validation: Examples
    prices: Prices
    scenarios: int
    seed: int
    likelihood_weight: float
    mix_loads: bool
    # Only the rare hours over the limit ask for more margin. Clipping would silence them.
    longest_gradient = math.inf

    def epoch(self, model: Any, seed: int) -> Examples:
        """The steps that may need control, as the others have no gradient."""
        steps = self.training._with_other_loads(seed) if self.mix_loads else self.training
        wanted = torch.zeros_like(row_numbers(steps))
        wanted[processes.share()] = self._policy(model).may_need_control(steps[processes.share()])
        return steps[indices(processes.add_up(wanted) > 0)]

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        output, weights = model(batch.features)
        law = as_law(output, batch.pv)
        policy = Dispatch(self.layer, look_up(self._sampler(seed)(law)), weights)
        cost = evaluate(policy, replace(batch, features=row_numbers(batch)), self.prices).cost.sum()
        if self.likelihood_weight:
            cost = cost + self.likelihood_weight * negative_log_likelihood(law, batch.pv).sum()
        return cost

    @torch.no_grad()
    def validate(self, model: Any) -> float:
        scores = evaluate(self._policy(model), self.validation[processes.share()], self.prices)
        return float(processes.add_up(scores.cost.sum())) / len(self.validation)

    def _policy(self, model: Any) -> Dispatch:
        predict = self._sampler(self.seed).following(model.forecaster)
        return Dispatch(self.layer, predict, model.weights())

    def _sampler(self, seed: int) -> Sampler:
        return Sampler(self.layer.feeder, self.scenarios, seed, self.training.pv.device)

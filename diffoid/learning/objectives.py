"""What training lowers: the negative log-likelihood, and the simulated cost of the plans."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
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
from diffoid.learning.forecasting import losses
from diffoid.learning.forecasting.sampling import Sampler, as_law, as_scenarios, inputs_of

_CHUNK = 1024
# Scenarios from analogues are dear, so an epoch takes no more steps of a long history than these.
_FITTED_STEPS, _PLANNED_STEPS = 3000, 6000


def forecast_loss(output: Any, steps: Examples) -> Tensor:
    """(B,): the likelihood of a forecaster that gives a law, or the CRPS of its scenarios."""
    if (prediction := as_scenarios(output, steps)) is not None:
        return losses.scenario_score(prediction, steps)
    return losses.negative_log_likelihood(as_law(output, steps.pv), steps.pv)


def at_most(count: int, steps: Examples, seed: int) -> Examples:
    """A random sample, if the steps have a horizon and are more than `count`."""
    if steps.recent is None or len(steps) <= count:
        return steps
    rows = np.sort(np.random.default_rng(seed).permutation(len(steps))[:count])
    return steps[torch.from_numpy(rows).to(steps.pv.device)]


@dataclass(frozen=True, eq=False)
class Likelihood:
    training: Examples
    validation: Examples
    longest_gradient = 1.0

    def epoch(self, model: nn.Module, seed: int) -> Examples:
        return at_most(_FITTED_STEPS, self.training, seed)

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        return forecast_loss(model(inputs_of(model, batch)), batch).sum()

    @torch.no_grad()
    def validate(self, model: nn.Module) -> float:
        steps = at_most(_FITTED_STEPS, self.validation, 0)
        mine = steps[processes.share()]
        total = mine.pv.new_zeros((), dtype=torch.float64)
        for start in range(0, len(mine), _CHUNK):
            total += self.loss(model, mine[start : start + _CHUNK], 0)
        return float(processes.add_up(total)) / len(steps)


class PointLikelihood(Likelihood):
    """For the `PointForecast` inside a `ScenarioForecaster`."""

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        assert batch.recent is not None
        return losses.laplace_loss(model(batch.recent), batch.recent).sum()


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
        if steps.recent is not None:  # a plan for the night has no margin to learn
            steps = at_most(_PLANNED_STEPS, steps[steps.recent.is_daylight], seed)
        wanted, mine = torch.zeros_like(row_numbers(steps)), steps[processes.share()]
        wanted[processes.share()] = self._policy(model).may_need_control(mine, any_beta=False)
        return steps[indices(processes.add_up(wanted) > 0)]

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        output, weights = model(inputs_of(model, batch))
        predict = look_up(self._sampler(seed).predict(output, batch))
        # `epoch` has screened these steps, and for the voltage risk that costs a power flow each.
        policy = Dispatch(self.layer, predict, weights, screen=self.layer.risk != "voltage")
        cost = evaluate(policy, replace(batch, features=row_numbers(batch)), self.prices).cost.sum()
        if self.likelihood_weight:
            cost = cost + self.likelihood_weight * forecast_loss(output, batch).sum()
        return cost

    @torch.no_grad()
    def validate(self, model: Any) -> float:
        steps = at_most(_PLANNED_STEPS, self.validation, 0)
        scores = evaluate(self._policy(model), steps[processes.share()], self.prices)
        return float(processes.add_up(scores.cost.sum())) / len(steps)

    def _policy(self, model: Any) -> Dispatch:
        sampler, ahead = self._sampler(self.seed), self.training.recent is not None
        return sampler.policy(self.layer, model.forecaster, model.weights(), ahead=ahead)

    def _sampler(self, seed: int) -> Sampler:
        return Sampler(self.layer.feeder, self.scenarios, seed, self.training.pv.device)

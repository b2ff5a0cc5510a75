"""What training lowers: the negative log-likelihood, and the simulated cost of the plans."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from diffoid._batch import indices
from diffoid.dispatch.base import Layer
from diffoid.evaluation.policies import Dispatch, Predict, Weights, look_up
from diffoid.evaluation.prices import Prices
from diffoid.evaluation.sample import affordable, plannable
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, planned_loads, row_numbers
from diffoid.learning import processes
from diffoid.learning.examples import Examples
from diffoid.learning.forecasting import losses
from diffoid.learning.forecasting.sampling import Sampler, arguments_of, as_law, as_scenarios

# On a street, the most steps of a history that an epoch takes, so that a long one costs no more.
_FITTED_STEPS, _SCREENED_STEPS, _CHUNK = 3000, 6000, 256
_FEWEST_STEPS = 12
_SPELLS = 12  # parts of the validation days, between which a gain's standard error is taken


def forecast_loss(output: Any, steps: Examples) -> Tensor:
    """(B,): the likelihood of a forecaster that gives a law, or the CRPS of its scenarios."""
    if (prediction := as_scenarios(output, steps)) is not None:
        return losses.scenario_score(prediction, steps)
    return losses.negative_log_likelihood(as_law(output, steps.pv), steps.pv)


def at_most(
    count: int, steps: Examples, seed: int, scale: Callable[[int, int], int] = plannable
) -> Examples:
    """A random sample, where a history has more steps than a street's `count` affords."""
    count = max(min(count, _FEWEST_STEPS), scale(count, steps.pv.shape[1]))
    if steps._rows is None or len(steps) <= count:
        return steps
    rows = np.sort(np.random.default_rng(seed).permutation(len(steps))[:count])
    return steps[torch.from_numpy(rows).to(steps.pv.device)]


@dataclass(frozen=True, eq=False)
class Likelihood:
    training: Examples
    validation: Examples
    longest_gradient = 1.0

    def epoch(self, model: nn.Module, seed: int) -> Examples:
        return at_most(_FITTED_STEPS, self.training, seed, affordable)

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        return forecast_loss(model(*arguments_of(model, batch)), batch).sum()

    @torch.no_grad()
    def validate(self, model: nn.Module) -> float:
        steps = at_most(_FITTED_STEPS, self.validation, 0, affordable)
        mine = steps[processes.share()]
        total = mine.pv.new_zeros((), dtype=torch.float64)
        for start in range(0, len(mine), size := affordable(_CHUNK, steps.pv.shape[1])):
            total += self.loss(model, mine[start : start + size], 0)
        return float(processes.add_up(total)) / len(steps)


class PointLikelihood(Likelihood):
    """For the `PointForecast` inside a `ScenarioForecaster`."""

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        assert batch.recent is not None
        return losses.laplace_loss(model(batch.recent), batch.recent).sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class Decision:
    """The decision-focused loss, for a `ForecasterWithWeights`.

    Attributes:
        caution: the validation loss is the cost plus so many standard errors of its change since
            the first validation. A gain that only a few spells of weather give then counts as none.
        idle: where both parts hold only steps that may need control, what `validation` was taken
            from: the sum of the other steps' costs, and the number of all. None screens each epoch.
        most: steps in an epoch, on a street.
        not_optimal: how many plans of each batch so far were not.
    """

    layer: Layer
    training: Examples
    validation: Examples
    prices: Prices
    scenarios: int
    seed: int
    likelihood_weight: float = 0.0
    mix_loads: bool = False
    caution: float = 0.0
    idle: tuple[float, float] | None = None
    most: int = _SCREENED_STEPS
    fallback: Tensor | None = None
    not_optimal: list[int] = field(default_factory=list, init=False)
    _first: list[Tensor] = field(default_factory=list, init=False)
    # Only the rare hours over the limit ask for more margin. Clipping would silence them.
    longest_gradient = math.inf

    def epoch(self, model: Any, seed: int) -> Examples:
        """The steps that may need control, as the others have no gradient."""
        steps = self.training._with_other_loads(seed) if self.mix_loads else self.training
        if self.idle is not None:
            return at_most(self.most, steps, seed)
        steps = at_most(self.most, steps if steps.recent is None else by_day(steps), seed)
        return steps[indices(screened(self._policy(model), steps, any_beta=False))]

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        output, weights = model(*arguments_of(model, batch))
        prediction = planned_loads(batch) | self._sampler(seed).predict(output, batch)
        policy = self._dispatch(look_up(prediction), weights, screen=False)
        came = {name: getattr(batch, name) for name in ("pv", "load_p", "load_q", "day")}
        scores = evaluate(policy, Steps(features=row_numbers(batch), **came), self.prices)
        cost = scores.cost.sum()
        self.not_optimal.append(scores.not_optimal)
        if self.likelihood_weight:
            cost = cost + self.likelihood_weight * forecast_loss(output, batch).sum()
        return cost

    @torch.no_grad()
    def validate(self, model: Any) -> float:
        steps = self.validation if self.idle else at_most(self.most, self.validation, 0)
        others, count = self.idle or (0.0, len(steps))
        costs, mine = steps.pv.new_zeros(len(steps), dtype=torch.float64), processes.share()
        if len(steps[mine]):
            costs[mine] = evaluate(self._policy(model), steps[mine], self.prices).cost[:, 0]
        costs = processes.add_up(costs)
        if not self._first:
            self._first.append(costs)
        doubt = self.caution and self.caution * _error_of_sum(costs - self._first[0], steps.day)
        return (float(costs.sum()) + others + doubt) / count

    def _policy(self, model: Any) -> Dispatch:
        predict = self._sampler(self.seed).following(model.forecaster)
        return self._dispatch(predict, model.weights(), screen=self.idle is None)

    def _dispatch(self, predict: Predict, weights: Weights, screen: bool) -> Dispatch:
        return Dispatch(self.layer, predict, weights, screen=screen, fallback=self.fallback)

    def _sampler(self, seed: int) -> Sampler:
        return Sampler(self.layer.feeder, self.scenarios, seed, self.training.pv.device)


def by_day(steps: Examples) -> Examples:
    """A plan for the night has no margin to learn."""
    return steps[steps.pv.sum(1) > 0]


def screened(policy: Dispatch, steps: Steps, *, any_beta: bool = True) -> Tensor:
    """`Dispatch.may_need_control`, shared between the processes."""
    wanted, mine = torch.zeros_like(row_numbers(steps)), processes.share()
    wanted[mine] = policy.may_need_control(steps[mine], any_beta=any_beta).long()
    return processes.add_up(wanted) > 0


def _error_of_sum(values: Tensor, day: Tensor) -> float:
    """The standard error of the sum of (T,), where only spells of many days are independent."""
    days, day = day.unique(return_inverse=True)
    if (count := min(_SPELLS, len(days))) < 2:
        return 0.0
    sums = values.new_zeros(count).index_add(0, day * count // len(days), values)
    return float(sums.std()) * count**0.5

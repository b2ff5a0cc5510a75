"""The cheapest c_R, or β, whose rate of overvoltage meets a target at a stated confidence.

This is Learn then Test with days as the unit. The candidates are tested in a fixed order, safest
first, and the first failure ends the search. So the chance of passing any candidate that misses the
target is at most 1 - confidence, whether or not the rate falls with the weight.

Each test is a bet. A stake of 1 grows by the factor 1 + λ (target - rate of the day) for each day.
If the true rate is above the target, the expected result is below 1, and by Markov's inequality it
reaches 1 / (1 - confidence) with a chance of at most 1 - confidence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._checks import TensorLike
from diffoid._defaults import CONFIDENCE
from diffoid._progress import track
from diffoid.dispatch.base import Layer
from diffoid.evaluation.policies import Dispatch, NoControl, Weights
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, daily_mean
from diffoid.evaluation.steps import outcomes as came
from diffoid.learning.tuning import given_dispatch, warn_of_missing_plans

# In units of the given c_R. The rate levels off above it, so the steps there are long.
_LADDER = (32.0, 8.0, 4.0, 2**1.5, *(2 ** (k / 4) for k in range(4, -9, -1)), 0.125, 0.03, 0.0)
_BETAS = (0.999, 0.98, 0.97, 0.96, 0.95, 0.93, 0.9, 0.87, 0.84, 0.8, 0.75, 0.7, 0.6, 0.5, 0.3, 0.01)
_SYMBOLS = {"c_R": "c_R", "beta": "β"}
_MOST_STAKED = 0.95  # so that the worst day possible does not end the bet
_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        status: "calibrated", "too few days" or "not reached".
        message: the claim that the data support, or why they support none.
        weights: for `layer(..., **weights)`; None unless the status is "calibrated".
        days: how many the claim rests on.
        table: for each `c_R` tried, or `beta` with the voltage risk: the observed `rate`, the
            `spend` on procurement and losses in a mean hour, the `p_value` of a rate above the
            target, whether it `passed`, and the rate of the `worst_day`.
        failures: the reason for each step that had no plan at some candidate, by its index.
    """

    status: str
    message: str
    weights: dict[str, Any] | None
    days: int
    table: pd.DataFrame
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Target:
    """A rate, the confidence asked for, and the highest rate that one day can have."""

    rate: float
    confidence: float = CONFIDENCE
    worst_day: float = 1.0

    def __post_init__(self) -> None:
        checks.as_probability("max_overvoltage_rate", self.rate, _CPU)
        checks.as_probability("confidence", self.confidence, _CPU)
        if not self.rate < self.worst_day <= 1:
            raise ValueError(
                f"worst_day is {self.worst_day:g}, but must be above the target rate "
                f"{self.rate:g} and at most 1"
            )

    def p_value(self, daily: np.ndarray) -> float:
        """Of the hypothesis that days like these have a mean rate above the target."""
        if daily.max() > self.worst_day + 1e-12:  # the bet rests on that bound
            return 1.0
        growth = np.log1p(self._bet(len(daily)) * (self.rate - daily)).sum()
        return math.exp(-max(float(growth), 0.0))

    def days_needed(self) -> int:
        """The fewest days that can pass: those with no overvoltage at all."""
        low, high = 0, 2**62
        while high - low > 1:
            days = (low + high) // 2
            enough = days * math.log1p(self._bet(days) * self.rate) > self._evidence()
            low, high = (low, days) if enough else (days, high)
        return high

    def shortfall(self, days: int) -> str | None:
        """Why so many days are too few, if they are."""
        if days >= (needed := self.days_needed()):
            return None
        return (
            f"{days} days are too few to support a rate of {self.rate:g} at "
            f"{100 * self.confidence:g}% confidence, which takes {needed} even if none has any "
            "overvoltage; give more days, a higher rate or a lower confidence"
        )

    def _evidence(self) -> float:
        return -math.log1p(-self.confidence)

    def _bet(self, days: int) -> float:
        """λ. Any that is chosen before the days are seen is valid; this one suits rare events."""
        variance = self.rate * (self.worst_day - self.rate) / 4
        fitting = math.sqrt(2 * self._evidence() / (days * variance))
        return min(fitting, _MOST_STAKED / (self.worst_day - self.rate))


def calibrate(
    layer: Layer,
    forecast: TensorLike,
    scenarios: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    pv: TensorLike,
    *,
    day: TensorLike,
    max_overvoltage_rate: float,
    confidence: float = CONFIDENCE,
    worst_day: float = 1.0,
    candidates: Sequence[float] | None = None,
    load_p_scenarios: TensorLike | None = None,
    load_q_scenarios: TensorLike | None = None,
    real_load_p: TensorLike | None = None,
    real_load_q: TensorLike | None = None,
    weights: Weights | None = None,
    prices: Prices = None,
    progress: bool = False,
) -> Calibration:
    """Find the c_R that spends least on procurement and losses while it meets a target rate.

    With `risk="voltage"` or an `EnvelopeLayer`, where c_R has no part, it finds β instead.
    The rate is the share of a day's steps in which some bus is over its limit, averaged over days.
    A voltage collapse counts as over the limit.
    The claim holds for days drawn as these were, if they are independent of each other and had no
    part in the choice of the forecaster or `weights`. Steps of one day may depend on each other.

    Args:
        layer, forecast, scenarios, load_p, load_q, pv, prices, progress: as for `tune`.
        load_p_scenarios, load_q_scenarios, real_load_p, real_load_q: as for `tune`.
        day: (T,) the day of each step, or (T, M) or (1, M) where the outcomes are days apart.
        worst_day: a share of its steps that no day can exceed, such as that of daylight. A lower
            one needs fewer days. Choose it before you look at these days.
        candidates: the values of c_R to try; by default from 32 times that of `weights` down to 0.
            With the voltage risk, those of β; by default from 0.999 down to 0.01.
        weights: the layer's other weights, such as those from `tune`. By default the paper's.
    """
    further = load_p_scenarios, load_q_scenarios, real_load_p, real_load_q
    policy, steps = given_dispatch(
        layer, weights, forecast, scenarios, load_p, load_q, pv, *further
    )
    target = Target(rate=max_overvoltage_rate, confidence=confidence, worst_day=worst_day)
    labels = checks.as_tensor("day", day, steps.pv.device)
    count, outcomes = came(steps)[0].shape[:2]
    if labels.shape not in ((count,), (count, outcomes), (1, outcomes)):
        raise ValueError(
            f"day has shape {tuple(labels.shape)}, but must be ({count},), ({count}, {outcomes}) "
            f"or (1, {outcomes})"
        )
    steps = replace(steps, day=labels if labels.ndim == 1 else labels.expand(count, -1))
    result = search(
        policy, steps, target, all_prices(prices, layer.max_loading), candidates, progress
    )
    if (worst := result.table["worst_day"].max()) > worst_day + 1e-12:
        raise ValueError(
            f"worst_day is {worst_day:g}, but one day is over the limit in {worst:g} of its "
            "steps; raise it, at most to 1"
        )
    warn_of_missing_plans(result.failures)
    return result


@torch.no_grad()
def search(
    policy: Dispatch,
    steps: Steps,
    target: Target,
    prices: Prices,
    candidates: Sequence[float] | None = None,
    progress: bool = False,
) -> Calibration:
    """`calibrate` on checked arguments."""
    name = "c_R" if "c_R" in policy.layer.tunable else "beta"
    ladder, days = _ladder(name, candidates, policy.weights[name]), len(steps.day.unique())
    if shortfall := target.shortfall(days):
        return _result("too few days", shortfall, None, days, [], name)

    rows = indices(policy.may_need_control(steps))
    idle = evaluate(NoControl(policy.feeder), steps, prices)
    unsafe, spend = idle.unsafe, idle.spend
    policy, tried, failures = replace(policy, screen=False, last_plans={}), [], dict[int, str]()
    for value in track(ladder, "calibrating" if progress else None):
        scores = evaluate(policy.with_weights({name: value}), steps[rows], prices)
        unsafe[rows], spend[rows] = scores.unsafe, scores.spend
        failures |= {int(rows[step]): why for step, why in scores.controls.failures.items()}
        daily = daily_mean(steps, unsafe)
        p_value = target.p_value(daily)
        passed = p_value <= 1 - target.confidence
        tried.append((value, daily.mean(), float(spend.mean()), p_value, passed, daily.max()))
        if not passed:
            break
    return replace(_conclude(tried, target, policy.weights, days, name), failures=failures)


def _ladder(name: str, candidates: Sequence[float] | None, given: float) -> list[float]:
    if candidates is None:
        return list(_BETAS) if name == "beta" else [(given or 1.0) * factor for factor in _LADDER]
    values = checks.as_tensor("candidates", candidates, _CPU, minimum=0.0)
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"candidates has shape {tuple(values.shape)}; give a list of values of {_SYMBOLS[name]}"
        )
    if name == "beta":
        checks.as_probability("candidates, which are values of β here,", values, _CPU)
    return sorted(set(values.tolist()), reverse=True)


def _conclude(
    tried: list[Any], target: Target, weights: Weights, days: int, name: str
) -> Calibration:
    sure, symbol = f"{100 * target.confidence:g}% confidence", _SYMBOLS[name]
    if passed := [row for row in tried if row[4]]:
        value, rate, *_ = min(reversed(passed), key=lambda row: row[2])
        message = (
            f"{symbol} = {value:.4g} keeps the rate of overvoltage at or below {target.rate:g}, "
            f"with {sure}; it was {rate:.2g} on {days} days"
        )
        return _result("calibrated", message, {**weights, name: value}, days, tried, name)
    value, rate, *_ = tried[0]
    if rate < target.rate:
        message = (
            f"{days} days are too few to support a rate of {target.rate:g} at {sure}, although "
            f"{symbol} = {value:.4g} had a rate of {rate:.2g} on them; give more days, a higher "
            "rate, a lower confidence or scenarios with a wider spread"
        )
        return _result("too few days", message, None, days, tried, name)
    message = (
        f"no {symbol} reaches a rate of {target.rate:g}: even {value:.4g} had a rate of {rate:.2g} "
        f"on {days} days. No plan presumes more than the largest scenario, so widen their spread, "
        "or ask for a higher rate"
    )
    return _result("not reached", message, None, days, tried, name)


def _result(
    status: str,
    message: str,
    weights: dict[str, Any] | None,
    days: int,
    tried: list[Any],
    name: str,
) -> Calibration:
    table = pd.DataFrame(tried, columns=[name, "rate", "spend", "p_value", "passed", "worst_day"])
    return Calibration(status=status, message=message, weights=weights, days=days, table=table)

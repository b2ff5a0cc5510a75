"""The bounds that a solver gets in place of the limits, and their correction after a solve."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.margins.overloads import beyond_relief, eased_for_loads
from diffoid.dispatch.margins.readings import STRICT, Gauge, Reading, uncontrolled
from diffoid.dispatch.problem import Problem, Status

_SLOW = 0.4  # a correction that leaves this share of a limit's miss changes its gain
_MOST_GAIN = 4.0
_BACK_FROM_INFEASIBLE = 0.1  # the gain, small so that the next plan is within the limits
_LEAST_ROOM = 0.05  # of a rating: a solver cannot aim at no current at all
_BINDING = 1e-4  # pu


class Correction(NamedTuple):
    """What became of each instance (B,) in one pass."""

    again: Tensor  # another pass can improve on it
    holds: Tensor  # its plan keeps the limits
    overshot: Tensor  # the bounds were tightened so far that there was no plan


@dataclass
class Margins(Batched):
    """The limits of `problem`, moved by what `gauge` reads less what the solver sees."""

    problem: Problem
    gauge: Gauge
    untouched: Tensor  # (B, N), `Reading.tail` with no control
    lower: Tensor  # (B, N)
    upper: Tensor  # (B, N)
    miss: Tensor  # (B, N), how far the last plan passed a limit, or kept needlessly below it
    gain: Tensor  # (B, N), the factor on the last correction of `upper`
    allowed: Tensor  # (B,), the error in tolerances that needs no correction

    @classmethod
    def of(cls, problem: Problem, gauge: Gauge) -> Self:
        """The margins of no control."""
        x = uncontrolled(problem)
        reading = gauge.read(problem, x)
        untouched = reading.tail.detach()
        eased = eased_for_loads(problem, gauge, beyond_relief(problem, x, reading), untouched)
        problem = replace(problem, limit_upper=eased)
        lower, upper = _wanted(problem, reading, problem.limit_lower)
        upper, ones = upper.maximum(_LEAST_ROOM * eased), torch.ones_like(upper)
        return cls(problem, gauge, untouched, lower, upper, 0 * ones, ones, ones[:, 0])

    def bounded(self) -> Problem:
        """The problem for the solver."""
        # A current has no lower limit. This one makes the barrier on it smooth at zero.
        lower = torch.where(self.problem.limit_lower < 0, -self.upper, self.lower)
        return replace(self.problem, limit_lower=lower, limit_upper=self.upper)

    def violation(self, reading: Reading) -> Tensor:
        """(B,) in pu, the most by which what the solver sees passes its bounds."""
        return torch.maximum(reading.seen - self.upper, self.lower - reading.seen).amax(1)

    def correct(self, status: Tensor, reading: Reading, ratchet: bool) -> Correction:
        """Move the bounds, in place, towards those that would have been right for `reading`.

        With a `ratchet` they only tighten, and any plan that keeps the limits will do.
        """
        solved, infeasible = status == Status.SOLVED, status == Status.INFEASIBLE
        eased = self._ease(infeasible | (status == Status.NOT_CONVERGED), reading)
        retry = (infeasible & self._are_to_blame(reading)) | (eased & ~solved)
        overshot = (self.miss > 0).any(1) & ~solved & ~eased
        # From the least violation on, there is a plan.
        base = torch.where(retry[:, None], self.upper.maximum(reading.seen), self.upper)
        lower, upper = _wanted(self.problem, reading, self.lower)
        rise, fall = lower - self.lower, base - upper
        below, above = (reading.seen - self.lower).relu(), (self.upper - reading.seen).relu()

        # By how many tolerances the plan passes a limit, or keeps further from one than it must.
        strictly = torch.maximum(fall - above - (reading.tail - reading.presumed), rise - below)
        excess = torch.maximum((fall - above) / reading.tolerance, strictly / STRICT).amax(1)
        waste = (torch.maximum(-fall - above, -rise - below) / reading.tolerance).amax(1)
        error = excess if ratchet else excess.maximum(waste)
        if ratchet:
            fall = torch.where((solved & ~eased)[:, None], fall.relu(), fall)
        again = retry | (solved & (error > (2 if ratchet else self.allowed)))

        miss = (fall.sign() * (fall.abs() - above).relu()).detach()
        gain = torch.where((solved & ~eased)[:, None], _next_gain(self.gain, self.miss, miss), 1)
        self.gain = torch.where(overshot[:, None], _BACK_FROM_INFEASIBLE, gain)
        self.miss = torch.where(solved[:, None], miss, -STRICT)
        # The last correction fades in, so that the plan does not jump with the number of passes.
        share = torch.where(solved, (error - 1).clamp(0, 1), 1)
        self.allowed = 1 + (share < 1).double()
        self.lower = self.lower + share[:, None] * rise
        upper = base - share[:, None] * self.gain * fall
        self.upper = upper.maximum(_LEAST_ROOM * self.problem.limit_upper)
        return Correction(again, solved & (excess <= 2), overshot)

    def _are_to_blame(self, reading: Reading) -> Tensor:
        """(B,): where the bounds are passed by much more than the limits are."""
        apparent = self.violation(reading)
        return (apparent > 0) & (reading.excess(self.problem) < 0.8 * apparent)

    def _ease(self, failed: Tensor, reading: Reading) -> Tensor:
        """Ease the ratings that the loads alone overload and that stand in the way; returns (B,).

        They do where a solve `failed`, and where a margin takes most of the rating to no avail, as
        the current flows the other way in the tail than where the solver sees it.
        """
        limits = self.problem.limit_upper
        crowded = reading.tail - reading.seen > (1 - 2 * _LEAST_ROOM) * limits
        crowded |= (self.gain > 1) & (self.upper < limits / 2)
        suspects = (failed[:, None] | crowded) & (reading.tail > limits - _BINDING)
        eased = eased_for_loads(self.problem, self.gauge, suspects, self.untouched)
        self.problem = replace(self.problem, limit_upper=eased)
        return (eased > limits).any(1)


def _wanted(problem: Problem, reading: Reading, lower: Tensor) -> tuple[Tensor, Tensor]:
    """The solver's bounds, if the margins stay as in `reading`.

    A bound rises from `lower` only if the forecast needs it. That margin shrinks as the solver
    curtails power that the forecast does not have, so it could rule out a good plan.
    """
    wanted = problem.limit_lower + (reading.seen - reading.forecast)
    return (
        torch.where((wanted < lower) | (wanted > reading.seen), wanted, lower),
        problem.limit_upper - (reading.tail - reading.seen),
    )


def _next_gain(gain: Tensor, before: Tensor, miss: Tensor) -> Tensor:
    """Steps grow where a limit's `miss` shrinks slowly, and shrink where it changes its sign."""
    slow, trend = miss.abs() > _SLOW * before.abs(), miss * before
    onward = torch.where(slow, 2 * gain, gain).clamp(max=_MOST_GAIN)
    return torch.where(trend > 0, onward, torch.where(trend < 0, gain.clamp(max=1) / (1 + slow), 1))

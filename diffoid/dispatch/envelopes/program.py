"""Envelopes as a program of the CVaR loop.

Its model is the linear network of `Slopes`, with each home's tail held fixed. That tail is the one
of the limits which the home relieves, so it is found together with their prices.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.envelopes.sharing import (
    Shares,
    highest_level,
    padded_rows,
    share_alike,
    share_efficiently,
)
from diffoid.dispatch.envelopes.slopes import Slopes
from diffoid.dispatch.envelopes.supply import Exports, Supply
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.margins.loop import Program, Trial, last_resort
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.problem import Status
from diffoid.dispatch.response import ExportLimit
from diffoid.risk.hinge import rounded_excess, smooth_threshold

_FEW_SCENARIOS = 100
# A few scenarios give a home's cost only to about this share. To act on less than that would move
# the limits from home to home, and cost more on days that were not seen.
_SHARED = 0.2
# The tail fades out over this many standard deviations, divided by the fourth root of S(1 - β).
# A sharp one would fit the limits to the accidents of a few scenarios.
_FADE = 0.4
_ANY_SCENARIO = 0.02  # the share of the tail that is spread over all scenarios
_MOST_UNUSED = 1e-4  # pu, the tolerance of a dispatch at its finest
_GIVE = 5e-5  # pu; a shortfall up to this is a `Market`'s give, which the margins make up
_SOLVED = 1e-6  # of a mean rating


@dataclass
class Homes(Program):
    """All that is known of B instances before a solve."""

    rows: LimitSet
    slopes: Slopes
    sharing: str
    scenarios: JointScenarios
    output: Tensor  # (B, S, H) kW with no envelope
    load: Tensor  # (B, S, H) kW behind each meter
    exports: Exports
    weights: Tensor  # (B, H), which average 1
    untouched: Tensor  # (B, N), the CVaR with every limit at its ceiling
    tolerance: Tensor  # (B, N)
    supply: Supply | None = None
    first_relief: Tensor | None = None  # (B, N), of the solution that the tails were taken from

    def guard(self) -> Tensor:
        """(B, H), the limits as far as no scenario reaches them; see `docs/envelopes.md`."""
        exports, spare = self.exports, (self.limits - self.untouched).relu()
        least = (exports.top + exports.spread).minimum(exports.ceiling)
        if self.sharing == "efficient":
            gap = exports.ceiling - exports.top
            rise = self.slopes.rise(gap)
            share = (
                (spare / rise.clamp(min=1e-12)).masked_fill(rise < 1e-12, 1).amin(1, keepdim=True)
            )
            return self.within_range(least.maximum(exports.top + share.clamp(max=1) * gap))

        def excess(level: Tensor) -> Tensor:
            rise = self.slopes.rise((self._limit_at(level) - exports.top).relu())
            return ((rise - spare) / self.slopes.scale).amax(1) - 1e-9

        level = highest_level(excess, (exports.ceiling / self._unit).amax(1))
        return self._limit_at(level.maximum((least / self._unit).amax(1)))

    def focused(self, idle: Trial) -> tuple[Self, Trial]:
        """With its `supply`, and `idle` with the prices to start from."""
        scenarios, exports, count = self.scenarios, self.exports, self.output.shape[1]
        mean = exports.share_above(self.output.new_full((1, count, 1), 1 / count))
        mean = mean * self.weights[:, None]
        net_export = self.output.sum(2) - scenarios.load_p.sum(2)  # whose tail is the first guess
        tail = exports.share_above(_tail(net_export[:, None], scenarios.mass).mT)
        shared = _SHARED / (1 + detail(count))
        # The tails depend on the limits, so they are averaged over a few rounds.
        price, relief = idle.price, torch.zeros_like(idle.price)
        for number in range(1 + detail(count)):
            program = replace(self, supply=Supply.of(exports, idle.setpoints, mean, tail, shared))
            shares = program._share(self.untouched - self.limits, price, relief)
            weights, relieves = self._tail_of_each_home(shares)
            tail = tail + relieves * (exports.share_above(weights) - tail) / (number + 2)
            price, relief = shares.price.detach(), shares.relief.detach()
        # Where all homes are at their limits, many scenarios share the highest voltage. So the CVaR
        # must end below its limit, or all of those would be over it.
        supply, aim = (
            Supply.of(exports, idle.setpoints, mean, tail, shared),
            self.limits - 2 * self.tolerance,
        )
        program = replace(self, supply=supply, limits=aim, first_relief=relief)
        return program, replace(idle, price=price, under=idle.under / 2)

    def solve(self, bounds: Tensor, last: Trial) -> Trial:
        assert self.first_relief is not None
        shares = self._share(self.untouched - bounds, last.price, self.first_relief)
        modelled = self.untouched - shares.relief
        short = (modelled - bounds > _GIVE).any(1)
        at_bound = ~short[:, None] & ((shares.price > 0) | (modelled > bounds))
        modelled = torch.where(at_bound, bounds, modelled)
        trial = self._measure(shares.limit, modelled)
        status = trial.status.masked_fill(~(shares.error < _SOLVED), Status.NOT_CONVERGED)
        status = status.masked_fill(short, Status.INFEASIBLE)
        # Limits that are nearly alike can trade their room for ever, so ever more may go unused.
        trial.under = (2 * last.under).clamp(max=_MOST_UNUSED)
        return replace(trial, status=status, price=shares.price.detach(), residual=shares.error)

    def towards_the_floor(self, limit: Tensor) -> Trial:
        """The last resort, from `limit` (B, H). Only where it fails are there no envelopes."""
        floor = self.exports.floor
        trial = last_resort(self, lambda share: self._measure(limit.lerp(floor, share[:, None])))
        failed = indices(trial.status != Status.SOLVED).tolist()
        self.blame(trial, {row: self._explain(trial, row) for row in failed})
        return trial

    def _measure(self, limit: Tensor, modelled: Tensor | None = None) -> Trial:
        limit, tolerance = self.within_range(limit), self.tolerance
        real = self.scenarios.cvar(self.rows, ExportLimit(limit), self.rows.inner.circuit.curves)
        trial = Trial.unsolved(
            limit, real if modelled is None else modelled, real, tolerance, tolerance
        )
        return replace(trial, status=torch.full_like(trial.status, Status.SOLVED))

    def within_range(self, limit: Tensor) -> Tensor:
        """`limit` (B, H), without the rounding error that takes it past its floor or ceiling."""
        exact = limit.detach().clamp(self.exports.floor.detach(), self.exports.ceiling.detach())
        return exact + (limit - limit.detach())

    @property
    def _unit(self) -> Tensor:
        """(H,), each home's limit at a common level of 1."""
        rating = self.slopes.rating
        return rating if self.sharing == "proportional" else torch.ones_like(rating)

    def _limit_at(self, level: Tensor) -> Tensor:
        limit, exports = level[:, None] * self._unit, self.exports
        limit = torch.where(limit < exports.ceiling, limit, exports.ceiling)
        return torch.where(limit > exports.floor, limit, exports.floor)

    def _share(self, need: Tensor, price: Tensor, relief: Tensor) -> Shares:
        assert self.supply is not None
        if self.sharing == "efficient":
            return share_efficiently(self.slopes, self.supply, need, price, relief)
        most = (self.supply.highest / self._unit).amax(1)
        return share_alike(self.slopes, self.supply, need, self._limit_at, most)

    def _tail_of_each_home(self, shares: Shares) -> tuple[Tensor, Tensor]:
        """Weights (B, S, H) on the scenarios, and (B, 1, H) whether a home relieves any limit."""
        rows, used = padded_rows(shares.price > 0)
        by_output, by_load_p, by_load_q = self.slopes.at(rows)
        output = self.output.minimum((shares.limit[:, None] + self.load).relu())
        values = by_output @ output.mT + by_load_p @ self.scenarios.load_p.mT
        values = values + by_load_q @ self.scenarios.load_q.mT
        pull = (shares.price.gather(1, rows) * used)[..., None] * by_output.relu()
        total = pull.sum(1, keepdim=True)
        return _tail(values, self.scenarios.mass).mT @ (pull / (total + 1e-12)), total / (
            total + 1e-9
        )

    @torch.no_grad()
    def _explain(self, trial: Trial, row: int) -> str:
        remedy = (
            "; lower min_export, or ease the limit"
            if self.exports.floor[row].any()
            else ("; no home exports, so check the source and the loads, or ease the limit")
        )
        cause = self.rows.explain(trial.real[row], self.limits[row], remedy)
        return f"infeasible: in CVaR at beta = {self.scenarios.beta(row):.4g}, {cause}"


def detail(scenarios: int) -> int:
    """How often they double a hundred. A fine model would fit only the accidents of a few."""
    return max(0, int(math.log2(scenarios / _FEW_SCENARIOS)))


def _tail(values: Tensor, mass: Tensor) -> Tensor:
    """(B, K, S) weights that add up to 1, and mark the `mass` (B, 1) largest `values` softly."""
    shape, count = values.shape, values.shape[2]
    values = values - values.mean(2, keepdim=True)
    values = (values / (values.square().mean(2, keepdim=True) + 1e-24).sqrt()).flatten(0, 1)
    mass = mass.repeat_interleave(shape[1], 0)
    width = _FADE * mass.clamp(min=1) ** -0.25
    with torch.no_grad():
        level = smooth_threshold(values, mass, width)
    # One step of Newton's method, which goes nowhere, gives the level its gradient.
    _, share, bump = (part.sum(1, keepdim=True) for part in rounded_excess(values, level, width))
    level = level + (share - mass) * width / (3 * bump + 1e-6).detach()
    weights = rounded_excess(values, level, width)[1]
    weights = weights / weights.sum(1, keepdim=True).clamp(min=1e-12)
    return ((1 - _ANY_SCENARIO) * weights + _ANY_SCENARIO / count).view(shape)

"""The prices at which the homes' `Supply` meets the relief that K limits need.

This is a convex quadratic program, and separable but for those K rows. So each Newton step
factorises a K × K matrix, forward and backward, and never one of homes by homes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix, indices
from diffoid._compiled import arrays, compiles
from diffoid._implicit import attach
from diffoid.dispatch.envelopes.kernels import clearing_prices
from diffoid.dispatch.envelopes.supply import Supply

# A row may fall short by this much for each unit of its price. So there always is a solution, also
# where rows repeat, and the margins make up the difference.
_GIVE = 1e-7
_TOLERANCE = 1e-10
_NEWTON_STEPS, _INTERIOR_STEPS = 5, 80
_STEPS_PER_LOOK = 3  # each look at the errors waits for the device
_KERNEL_ROWS = 100  # beyond, taking on one row at a time is slower than the interior-point method
_TO_BOUNDARY = 0.995


@dataclass
class Market(Batched):
    """Powers are in units of a mean rating, and each row's steepest slope is 1."""

    capacity: Tensor  # (B, G, H)
    cheapest: Tensor  # (B, G, H)
    ramp: Tensor  # (B, G, H), the range of prices over which a step is taken
    slopes: Tensor  # (B, K, H)
    need: Tensor  # (B, K)

    @classmethod
    def of(cls, supply: Supply, slopes: Tensor, need: Tensor, size: Tensor) -> Self:
        ramp = supply.dearest - supply.cheapest
        return cls(supply.capacity / size, supply.cheapest, ramp, slopes, need / size)

    def taken(self, prices: Tensor) -> Tensor:
        """(B, G, H) the share of each step that pays at the `prices` (B, K)."""
        return ((prices[:, None] @ self.slopes - self.cheapest) / self.ramp).clamp(0, 1)

    def relief(self, taken: Tensor) -> Tensor:
        return (self.capacity * taken).sum(1)

    def spare(self, prices: Tensor, relief: Tensor) -> Tensor:
        """(B, K). At the solution it is 0 where a price is positive, and nowhere negative."""
        return apply_matrix(self.slopes, relief) + _GIVE * prices - self.need

    def factorise(
        self, stiffness: Tensor, diagonal: Tensor | float, rows: Tensor | None = None
    ) -> Tensor:
        """The Cholesky factor of the slope of `spare`, if the relief has the slope (B, H)."""
        slopes = self.slopes if rows is None else self.slopes * rows[..., None]
        matrix = (slopes * stiffness[:, None]) @ slopes.mT
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(_GIVE + diagonal)
        return torch.linalg.cholesky_ex(matrix).L

    def stiffness(self, taken: Tensor) -> Tensor:
        return (((taken > 0) & (taken < 1)) * self.capacity / self.ramp).sum(1)


def clear(market: Market, start: Tensor) -> tuple[Tensor, Tensor]:
    """The prices (B, K), with their graph, and the error that is left (B,).

    Newton's method needs only a few steps from a `start` nearby. It is not sure to converge from
    afar, so the other instances get their start from an interior-point method.
    """
    with torch.no_grad():
        fixed, prices = market.detach(), start.detach()
        error = torch.full_like(prices[:, 0], torch.inf)
        if compiles(prices) and prices.shape[1] <= _KERNEL_ROWS:
            found = arrays(prices)[0].copy(), np.empty(len(prices))
            clearing_prices(len(prices), *arrays(*vars(fixed).values()), _GIVE, _TOLERANCE, *found)
            prices, error = map(torch.from_numpy, found)
        elif prices.any():
            prices, error = _newton(fixed, prices)
        if len(far := indices(~(error <= _TOLERANCE))):
            part = fixed.take(far)
            prices[far], error[far] = _newton(part, _interior(part))
    if not torch.is_grad_enabled():
        return prices, error
    binding, taken = prices > 0, market.taken(prices)
    stiffness = fixed.stiffness(taken.detach())

    def pull_back(gradient: Tensor) -> Tensor:
        return -_solve(fixed.factorise(stiffness, 0.0, binding), gradient * binding)

    return attach(prices, market.spare(prices, market.relief(taken)), pull_back), error


def _newton(market: Market, prices: Tensor) -> tuple[Tensor, Tensor]:
    """The best of a few steps on the rows that bind. The supply is linear in pieces."""
    best, least = prices, torch.full_like(prices[:, 0], torch.inf)
    for number in range(_NEWTON_STEPS + 1):
        taken = market.taken(prices)
        spare = market.spare(prices, market.relief(taken))
        error = torch.where(prices > 0, spare.abs(), (-spare).relu()).amax(1)
        best, least = torch.where((error < least)[:, None], prices, best), least.fmin(error)
        if number == _NEWTON_STEPS or (least <= _TOLERANCE).all():
            break
        stiffness, binding = market.stiffness(taken), (prices > 0) | (spare < 0)
        wanted = apply_matrix(market.slopes, stiffness * (prices[:, None] @ market.slopes)[:, 0])
        wanted = wanted + _GIVE * prices - spare
        # A row whose price turns negative lets go, and the others take the step without it.
        for _ in range(3):
            prices = _solve(market.factorise(stiffness, 0.0, binding), wanted * binding)
            binding = binding & (prices > 0)
        prices = prices.relu()
    return best, least


@dataclass
class _Point(Batched):
    """The interior-point method's variables. Each pair's product goes to zero."""

    primal: Tensor  # (B, 2, G, H): the share of each step that is taken, and the rest
    dual: Tensor  # (B, 2, G, H)
    prices: Tensor  # (B, K)
    slack: Tensor  # (B, K)


def _interior(market: Market) -> Tensor:
    """Prices (B, K) by Mehrotra's method; 0 where a row does not bind."""
    half, ones = torch.full_like(market.ramp, 0.5), torch.ones_like(market.need)
    used = market.slopes.any(2)
    prices = ones / used.sum(1, keepdim=True).clamp(min=1)
    dual = (market.cheapest + market.ramp / 2)[:, None].repeat(1, 2, 1, 1)
    point = _Point(torch.stack([half, half], 1), dual, prices, market.need.abs() + 1)
    running = torch.ones_like(used[:, :1])
    for number in range(1, _INTERIOR_STEPS + 1):
        point, error = _interior_step(market, point)
        running = running & error.isfinite()[:, None]
        prices = torch.where(running, point.prices * (point.prices > point.slack), prices)
        running = running & (error > 100 * _TOLERANCE)[:, None]
        if number % _STEPS_PER_LOOK == 0 and not running.any():
            break
    return prices


def _interior_step(market: Market, point: _Point) -> tuple[_Point, Tensor]:
    primal, dual, prices, slack = vars(point).values()
    taken, count = primal[:, 0], market.capacity.sum((1, 2)) * 2 + prices.shape[1]
    ratio = dual / primal
    yields = 1 / (market.ramp + ratio.sum(1))
    gain = torch.addcmul(
        prices[:, None] @ market.slopes - market.cheapest, market.ramp, taken, value=-1
    )
    factor = market.factorise(market.relief(yields), slack / prices)

    def gap(at: _Point) -> Tensor:
        steps = ((at.primal * at.dual).sum(1) * market.capacity).sum((1, 2))
        return (steps + (at.prices * at.slack).sum(1)) / count

    def direction(pull: Tensor, row_pull: Tensor) -> _Point:
        """`pull` and `row_pull` are each pair's target over its primal part, or its price."""
        free = (gain + pull[:, 0] - pull[:, 1]) * yields
        by_price = _solve(factor, row_pull - market.spare(prices, market.relief(taken + free)))
        move = torch.addcmul(free, by_price[:, None] @ market.slopes, yields)
        moves = torch.stack([move, -move], 1)
        by_slack = row_pull - slack - slack / prices * by_price
        return _Point(moves, torch.addcmul(pull - dual, ratio, moves, value=-1), by_price, by_slack)

    def advanced(step: _Point) -> tuple[_Point, Tensor]:
        falls = step.map(lambda move, value: (move / value).flatten(1).amin(1), point)
        length = _TO_BOUNDARY / (-torch.stack([*vars(falls).values()]).amin(0)).clamp(
            min=_TO_BOUNDARY
        )

        def along(value: Tensor, move: Tensor) -> Tensor:
            return torch.addcmul(value, length.view(-1, *[1] * (value.ndim - 1)), move)

        return point.map(along, step), length

    before, plain = gap(point), direction(primal.new_zeros(1, 2, 1, 1), torch.zeros_like(prices))
    target = before * (gap(advanced(plain)[0]) / before).pow(3).clamp(1e-4, 1)
    pull = torch.addcmul(target[:, None, None, None], plain.primal, plain.dual, value=-1) / primal
    after, _ = advanced(direction(pull, (target[:, None] - plain.prices * plain.slack) / prices))
    short = (market.spare(after.prices, market.relief(after.primal[:, 0])) - after.slack).abs()
    return after, short.amax(1) + gap(after) / (1 + after.prices.amax(1))


def _solve(factor: Tensor, values: Tensor) -> Tensor:
    return torch.cholesky_solve(values[..., None], factor)[..., 0]

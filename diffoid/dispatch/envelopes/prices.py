"""The shadow prices that clear a `Market`, and their gradient."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid._compiled import arrays, compiles
from diffoid._implicit import attach
from diffoid.dispatch.envelopes.kernels import clearing_prices
from diffoid.dispatch.envelopes.market import DenseMarket, Market

KERNEL_ROWS = 128  # beyond, taking on one row at a time is slower than the interior-point method
_INTERIOR_STEPS = 80
_STEPS_PER_LOOK = 2  # each look at the errors waits for the device
_TO_BOUNDARY = 0.995
_COLD_SHARE = 0.01  # of a start from known prices, which so lies inside its bounds
_BINDING = 1e3  # tolerances of slack


def clear(market: Market, start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The prices (B, K) with their graph, which rows bind, and the error that is left (B,).

    It gains from a `start` nearby; zeros stand for none. A row that does not bind may keep a trace
    of a price.
    """
    with torch.no_grad():
        fixed, prices = market.detach(), start.detach().clone()
        error, slack = torch.full_like(prices[:, 0], torch.inf), torch.zeros_like(prices)
        if isinstance(fixed, DenseMarket) and compiles(prices) and prices.shape[1] <= KERNEL_ROWS:
            tensors = fixed.capacity, fixed.cheapest, fixed.ramp, fixed.slopes, fixed.need
            found = arrays(prices)[0], np.empty(len(prices))
            clearing_prices(len(prices), *arrays(*tensors), fixed.give, fixed.tolerance, *found)
            prices, error = map(torch.from_numpy, found)
        if len(far := indices(~(error <= market.tolerance))):
            prices[far], slack[far], error[far] = _interior(fixed.take(far), start.detach()[far])
    priced = prices > 0
    binding = priced & ((slack < prices) | (slack < _BINDING * market.tolerance))
    if not torch.is_grad_enabled():
        return prices, binding, error
    taken = market.taken(prices)
    stiffness, barrier = fixed.stiffness(taken.detach()), slack / prices.masked_fill(~priced, 1)

    def pull_back(gradient: Tensor) -> Tensor:
        return -fixed.factorise(stiffness, barrier, priced)(gradient)

    return attach(prices, market.spare(prices, market.relief(taken)), pull_back), binding, error


@dataclass
class _Point(Batched):
    """The interior-point method's variables. Each pair's product goes to zero."""

    primal: Tensor  # (B, 2, G, H): the share of each step that is taken, and the rest
    dual: Tensor  # (B, 2, G, H)
    prices: Tensor  # (B, K)
    slack: Tensor  # (B, K)


def _interior(market: Market, start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The prices and the slack (B, K) by Mehrotra's method, and the error (B,)."""
    point = _first_point(market, start)
    prices, slack, error = point.prices, point.slack, torch.full_like(start[:, 0], torch.inf)
    for number in range(1, _INTERIOR_STEPS + 1):
        point, left = _interior_step(market, point)
        better = (left < error) & (error > market.tolerance)
        prices, slack = (
            point.prices.where(better[:, None], prices),
            point.slack.where(better[:, None], slack),
        )
        error = left.where(better, error)
        if (
            number % _STEPS_PER_LOOK == 0
            and not ((error > market.tolerance) & left.isfinite()).any()
        ):
            break
    return _polished(market, prices, slack), slack, error


def _polished(market: Market, prices: Tensor, slack: Tensor) -> Tensor:
    """A Newton step on the true supply, which differs from the method's own near a step's ends."""
    taken = market.taken(prices)
    miss = market.spare(prices, market.relief(taken)) - slack
    step = market.factorise(market.stiffness(taken), slack / prices, prices > 0)(-miss)
    moved = (prices + step).maximum(prices / 2)
    left = market.spare(moved, market.relief(market.taken(moved))) - slack * (2 - moved / prices)
    return moved.where(left.abs().amax(1, True) < miss.abs().amax(1, True), prices)


def _first_point(market: Market, prices: Tensor) -> _Point:
    half, ones = torch.full_like(market.ramp, 0.5), torch.ones_like(market.need)
    dual = (market.cheapest + market.ramp / 2)[:, None].repeat(1, 2, 1, 1)
    even = ones / market.worth(ones).amax(1, keepdim=True).clamp(min=1)
    cold = _Point(torch.stack([half, half], 1), dual, even, market.need.abs() + 1)
    taken = market.taken(prices)
    gain = market.worth(prices)[:, None] - market.cheapest - market.ramp * taken
    slack = market.spare(prices, market.relief(taken)).relu() * (prices == 0)
    known = _Point(
        torch.stack([taken, 1 - taken], 1), torch.stack([-gain, gain], 1).relu(), prices, slack
    )
    share = torch.where(prices.any(1), _COLD_SHARE, 1.0).double()
    return known.map(lambda own, other: own.lerp(other, _like(share, own)), cold)


def _like(values: Tensor, other: Tensor) -> Tensor:
    """`values` (B,), to broadcast against `other` (B, ...)."""
    return values.view(-1, *[1] * (other.ndim - 1))


def _interior_step(market: Market, point: _Point) -> tuple[_Point, Tensor]:
    primal, dual, prices, slack = vars(point).values()
    taken, count = primal[:, 0], market.capacity.sum((1, 2)) * 2 + prices.shape[1]
    ratio = dual / primal
    yields = 1 / (market.ramp + ratio.sum(1))
    gain = torch.addcmul(
        market.worth(prices)[:, None] - market.cheapest, market.ramp, taken, value=-1
    )
    solve = market.factorise(market.relief(yields), slack / prices, prices > 0)

    def gap(at: _Point) -> Tensor:
        steps = ((at.primal * at.dual).sum(1) * market.capacity).sum((1, 2))
        return (steps + (at.prices * at.slack).sum(1)) / count

    def direction(pull: Tensor, row_pull: Tensor) -> _Point:
        """`pull` and `row_pull` are each pair's target over its primal part, or its price."""
        free = (gain + pull[:, 0] - pull[:, 1]) * yields
        by_price = solve(row_pull - market.spare(prices, market.relief(taken + free)))
        move = torch.addcmul(free, market.worth(by_price)[:, None], yields)
        moves = torch.stack([move, -move], 1)
        by_slack = row_pull - slack - slack / prices * by_price
        return _Point(moves, torch.addcmul(pull - dual, ratio, moves, value=-1), by_price, by_slack)

    def advanced(step: _Point) -> _Point:
        falls = step.map(lambda move, value: (move / value).flatten(1).amin(1), point)
        steepest = -torch.stack([*vars(falls).values()]).amin(0)
        length = _TO_BOUNDARY / steepest.clamp(min=_TO_BOUNDARY)

        return point.map(lambda own, move: torch.addcmul(own, _like(length, own), move), step)

    before, plain = gap(point), direction(primal.new_zeros(1, 2, 1, 1), torch.zeros_like(prices))
    target = before * (gap(advanced(plain)) / before).pow(3).clamp(1e-4, 1)
    pull = torch.addcmul(target[:, None, None, None], plain.primal, plain.dual, value=-1) / primal
    after = advanced(direction(pull, (target[:, None] - plain.prices * plain.slack) / prices))
    short = (market.spare(after.prices, market.relief(after.primal[:, 0])) - after.slack).abs()
    return after, short.amax(1) / 100 + gap(after) / (1 + after.prices.amax(1))

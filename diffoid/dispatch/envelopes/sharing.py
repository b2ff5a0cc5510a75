"""The rules that share the needed relief among the homes, on the linear network."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from diffoid._implicit import attach
from diffoid.dispatch.envelopes.market import DenseMarket, Market, SparseMarket
from diffoid.dispatch.envelopes.prices import KERNEL_ROWS, clear
from diffoid.dispatch.envelopes.slopes import Slopes
from diffoid.dispatch.envelopes.supply import Supply

SHARINGS = ("efficient", "equal", "proportional")
_UNSEEN = 1e-8  # pu; a row that is not watched may be passed by this much
_NEAR = 0.95  # of a row's last relief: one that needs more than this may come to bind
_HALVINGS = 28  # the level then lies on the same linear piece as both ends of its bracket


class Shares(NamedTuple):
    limit: Tensor  # (B, H) kW
    relief: Tensor  # (B, N) pu
    price: Tensor  # (B, N), the mean kW shed for each pu of it
    error: Tensor  # (B,), of the solver


def share_efficiently(
    slopes: Slopes, supply: Supply, need: Tensor, last_price: Tensor, last_relief: Tensor
) -> Shares:
    """The least weighted loss that gives each row its `need` (B, N), from a similar solution.

    It watches the rows that were near their bound there, and any that it then leaves in need.
    """
    size, price = slopes.rating.mean(), last_price * slopes.scale
    watched = (price > 0) | slopes.worst_of_each_group(need.detach() - _NEAR * last_relief)
    # What no home can relieve is left to the caller to find.
    scaled = torch.where(slopes.movable, need / (slopes.scale * size), -1)
    scaled = scaled.clamp(min=-len(slopes.rating))  # a limit that is far off must not set the scale
    steps = supply.capacity / size, supply.cheapest, supply.dearest - supply.cheapest
    while True:
        rows, used = padded_rows(watched)
        market: Market
        if slopes.is_dense or rows.shape[1] <= KERNEL_ROWS:
            own = slopes.at(rows)[0] * (used / slopes.scale[rows])[..., None]
            market = DenseMarket(*steps, torch.where(used, scaled.gather(1, rows), -1), own)
        else:  # sparse factors take no longer for all the rows than for some
            rows = torch.arange(need.shape[1], device=need.device).expand_as(need)
            market, watched = SparseMarket(*steps, scaled, slopes), rows >= 0
        prices, binding, error = clear(market, (price * watched).gather(1, rows))
        relief = size * market.relief(market.taken(prices))
        price, rise = torch.zeros_like(need).scatter(1, rows, prices * binding), slopes.rise(relief)
        more = slopes.worst_of_each_group((need - rise).detach().masked_fill(watched, 0) - _UNSEEN)
        if not more.any():
            return Shares(supply.limit_for(relief), rise, price / slopes.scale, error)
        watched = watched | more


def share_alike(
    slopes: Slopes, supply: Supply, need: Tensor, limit_at: Callable[[Tensor], Tensor], most: Tensor
) -> Shares:
    """The highest common level (B,), up to `most`, whose `limit_at` gives each row its `need`."""

    def short(level: Tensor) -> Tensor:
        return (need - slopes.rise(supply.relief_at(limit_at(level)))) / slopes.scale

    level = highest_level(lambda level: short(level).amax(1), most)
    limit = limit_at(level)
    with torch.no_grad():
        lower = (
            supply.taken_at(limit_at(level - 1e-6 * most)) - supply.taken_at(limit)
        ) * supply.reach
        cost = (lower * (supply.cheapest + supply.dearest) / 2).sum((1, 2))[:, None]
        row = short(level).argmax(1, keepdim=True)
        price = cost / slopes.rise(lower.sum(1)).gather(1, row).clamp(min=1e-300)
        price = torch.zeros_like(need).scatter(1, row, price * (level < most)[:, None])
    return Shares(limit, slopes.rise(supply.relief_at(limit)), price, torch.zeros_like(most))


def highest_level(excess: Callable[[Tensor], Tensor], most: Tensor) -> Tensor:
    """(B,) in [0, `most`], with a graph: where an `excess` that is linear in pieces reaches 0."""
    with torch.no_grad():
        low, high = bracket(lambda level: excess(level) <= 0, most, _HALVINGS)
        below, above = excess(low), excess(high)
        inside = (below <= 0) & (above > 0)
        slope = torch.where(inside, (above - below) / (high - low), 1)
        level = low - below / slope
    level = attach(level, excess(low), lambda gradient: -gradient / slope)
    return torch.where(inside, level, torch.where(above <= 0, most, 0))


def bracket(
    holds: Callable[[Tensor], Tensor], most: Tensor, halvings: int
) -> tuple[Tensor, Tensor]:
    """Two close levels (B,) in [0, `most`]: the last that `holds`, and the next."""
    low, high = torch.zeros_like(most), most
    for _ in range(halvings):
        good = holds(middle := (low + high) / 2)
        low, high = torch.where(good, middle, low), torch.where(good, high, middle)
    return low, high


def padded_rows(chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The places (B, K) where `chosen` (B, N) is True, then others, and which are which."""
    used, rows = chosen.byte().topk(max(1, int(chosen.sum(1).max())))
    return rows, used > 0

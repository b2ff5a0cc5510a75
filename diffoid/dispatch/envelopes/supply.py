"""What lowering a home's export limit brings, and what it costs.

With the tail held fixed, both are sums over the homes. A kW less of limit sheds a kW in each
scenario that exports more. So the mean loss grows by the share of all scenarios above the limit,
and the *relief* of the tail by the share of the tail that is above it.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffoid._batch import Batched

_SURPRISE = 1e-4  # the share of the tail that is taken to lie above the largest scenario


@dataclass
class Exports(Batched):
    """Each home's export in S scenarios, sorted into the steps between its floor and ceiling."""

    top: Tensor  # (B, H) kW, the largest, within those bounds
    spread: Tensor  # (B, H) kW, the standard deviation
    floor: Tensor  # (B, H)
    ceiling: Tensor  # (B, H)
    lengths: Tensor  # (B, G + 1, H) kW; the last step runs from the least export to the floor
    step: Tensor  # (B, S, H) that each scenario ends in, or (B, 2S, H); see `of`
    fraction: Tensor  # likewise, how much of that step lies above it

    @classmethod
    def of(cls, output: Tensor, load: Tensor, floor: Tensor, ceiling: Tensor, steps: int) -> Self:
        """From the `output` and the `load` behind each meter (B, S, H), in so many `steps`."""
        ends = export = output - load
        if (load < 0).any():  # what a battery exports cannot be shed, so a second end takes it back
            ends = torch.cat([export, -load], 1)
        top = export.amax(1).maximum(floor).minimum(ceiling)
        least = ends.amin(1).maximum(floor).minimum(top)
        length = (top - least)[:, None] / steps
        place = ((top[:, None] - ends) / (length + 1e-9)).clamp(0, steps)
        step = place.detach().floor().clamp(max=steps - 1)
        lengths = torch.cat([length.expand(-1, steps, -1), (least - floor)[:, None]], 1)
        spread = ((export - export.mean(1, keepdim=True)).square().mean(1) + 1e-18).sqrt()
        return cls(top, spread, floor, ceiling, lengths, step.long(), place - step)

    def share_above(self, weights: Tensor) -> Tensor:
        """(B, G + 1, H): the mean over each step of the `weights` (B, S, ·) that lie above it."""
        if self.step.shape[1] > weights.shape[1]:
            weights = torch.cat([weights, -weights], 1)
        later = weights * self.fraction
        counts = torch.zeros_like(self.lengths).scatter_add(1, self.step, weights - later)
        counts = counts.scatter_add(1, self.step + 1, later)
        return counts.cumsum(1).clamp(min=_SURPRISE)


@dataclass
class Supply(Batched):
    """G steps (B, G, H) down from each home's `highest` limit (B, H)."""

    highest: Tensor
    lengths: Tensor  # kW of limit
    reach: Tensor  # the kW of relief for each kW of limit
    cheapest: Tensor  # a step is taken gradually, as the price of relief goes from here
    dearest: Tensor  # to here

    @classmethod
    def of(cls, exports: Exports, guard: Tensor, mean: Tensor, tail: Tensor, shared: float) -> Self:
        """From `share_above` for all scenarios, times each home's weight, and for the tail.

        Steps whose costs are within the share `shared` of each other split the work.
        """
        cost = mean / tail
        # The true cost rises without steps, so each ramp runs halfway to its neighbours'.
        change = torch.nn.functional.pad(cost.diff(dim=1).abs(), (0, 0, 1, 1))
        half = (shared * cost + (change[:, 1:] + change[:, :-1]) / 4).minimum(cost / 2)
        # A first step leads from the guard to the largest scenario. It loses nothing, so it is
        # taken before any other.
        first = (cost - half).amin(1, keepdim=True)
        return cls(
            highest=guard,
            lengths=torch.cat([(guard - exports.top)[:, None], exports.lengths], 1),
            reach=torch.nn.functional.pad(tail, (0, 0, 1, 0), value=_SURPRISE),
            cheapest=torch.cat([first / 2, cost - half], 1),
            dearest=torch.cat([first, cost + half], 1),
        )

    @property
    def capacity(self) -> Tensor:
        """(B, G, H), the relief of each whole step."""
        return self.lengths * self.reach

    def limit_for(self, relief: Tensor) -> Tensor:
        """(B, H), the inverse of `relief_at`."""
        capacity = self.capacity
        left = (relief[:, None] - (capacity.cumsum(1) - capacity)) / self.reach
        return self.highest - _within(left, self.lengths).sum(1)

    def relief_at(self, limit: Tensor) -> Tensor:
        return (self.taken_at(limit) * self.reach).sum(1)

    def taken_at(self, limit: Tensor) -> Tensor:
        """(B, G, H), the kW of each step that lie above `limit` (B, H)."""
        left = (self.highest - limit)[:, None] - (self.lengths.cumsum(1) - self.lengths)
        return _within(left, self.lengths)


def _within(value: Tensor, most: Tensor) -> Tensor:
    return torch.where(value < most, value.relu(), most)

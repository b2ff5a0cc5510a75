"""Everything that has to read all S scenarios: their spread, and which of them form the tail."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffoid._batch import Batched, cached_rows
from diffoid._implicit import refuse_second_derivative
from diffoid.risk.hinge import smooth_threshold
from diffoid.risk.tail import Tail, Widths, rounded_excess


@dataclass
class Ensemble(Batched):
    """The scenarios of a batch, with the statistics that set the hinges' widths."""

    scenarios: Tensor  # (B, S, R)
    weight: Tensor  # (B, R)
    mass: Tensor  # (B, 1), S(1 - β)
    spread: Widths  # the standard deviation of each column, and of their weighted sum
    top: Tensor  # (B, R), the largest scenario
    total: Tensor  # (B, S), the weighted sum up to a constant; no graph

    @classmethod
    def of(cls, scenarios: Tensor, weight: Tensor, mass: Tensor) -> "Ensemble":
        inner, outer, top, total = _Statistics.apply(scenarios, weight)
        return cls(scenarios, weight, mass, Widths(inner, outer), top, total)

    def tail(self, rows: Tensor) -> Tail:
        """The scenarios `rows` (B, K), with their graph."""
        picked = gather_scenarios(self.scenarios, rows)
        return Tail(picked, self.weight, self.mass, self.scenarios.shape[1])

    def tail_size(self, margin: float) -> int:
        """`margin` times the scenarios beyond β, and a few more."""
        return min(self.scenarios.shape[1], math.ceil(margin * (float(self.mass.max()) + 10)))

    def likely_rows(self, size: int, level: Tensor | None = None) -> Tensor:
        """A cheap guess (B, size) at the tail at `level`, or at any level if there is none."""
        score = self.total
        if level is not None:
            weight, level = self.weight.detach()[:, None], level[:, None]
            # Levels a spread lower also rank the scenarios that have no surplus yet.
            level = level - self.spread.inner.detach()[:, None] / 4
            parts = _split(self.scenarios.detach(), level, weight)
            score = torch.cat([(w @ (x - y).clamp_(min=0).mT)[:, 0] for x, y, w in parts])
        return score.topk(size, sorted=False).indices

    @torch.no_grad()
    def exact_rows(self, level: Tensor, widths: Widths) -> Tensor:
        """Rows (B, K) that give the φ of all S scenarios at `level`, for positive widths."""
        span = 2 * widths.inner[:, None]
        parts = _split(self.scenarios, level[:, None], span, self.weight[:, None] * span)
        values = torch.cat([(w @ rounded_excess(x, y, s)[0].mT)[:, 0] for x, y, s, w in parts])
        count = values.shape[1]
        size = min(count, math.floor(float(self.mass.max())) + 1)
        # More scenarios can only raise α, so this one's reach covers all that matter.
        alpha = smooth_threshold(values.topk(size, sorted=False).values, self.mass, widths.outer)
        needed = (values > (alpha - widths.outer).clamp(min=0)).sum(1).max()
        return values.topk(max(size, int(needed)), sorted=False).indices


def gather_scenarios(scenarios: Tensor, rows: Tensor) -> Tensor:
    """(B, R, K): the `rows` (B, K) of `scenarios` (B, S, R)."""
    return scenarios.gather(1, rows[..., None].expand(-1, -1, scenarios.shape[2])).mT.contiguous()


def _split(scenarios: Tensor, *others: Tensor) -> zip:
    rows = cached_rows(scenarios)
    return zip(*(tensor.split(rows) for tensor in (scenarios, *others)), strict=True)


class _Statistics(torch.autograd.Function):
    """One pass over the scenarios each way, where autograd would take about ten."""

    @staticmethod
    def forward(ctx: Any, scenarios: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
        average = scenarios.new_full((1, scenarios.shape[1]), 1 / scenarios.shape[1])
        parts = []
        for block, weights in _split(scenarios, weight):
            shifted = block - block[:, :1]  # identical scenarios then have no spread at all
            total, mean = (weights[:, None] @ shifted.mT)[:, 0], shifted.mean(1)
            parts.append((total, mean, (average @ shifted.square_())[:, 0], block.amax(1)))
        total, mean, square, top = (torch.cat(part) for part in zip(*parts, strict=True))
        inner = (square - mean.square()).clamp_(min=0).sqrt_()
        total = total - total.mean(1, keepdim=True)
        outer = total.square().mean(1, keepdim=True).sqrt_()
        ctx.save_for_backward(scenarios, weight, mean + scenarios[:, 0], inner, outer, top, total)
        ctx.mark_non_differentiable(total)
        return inner, outer, top, total

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        refuse_second_derivative()
        scenarios, weight, mean, inner, outer, top, total = ctx.saved_tensors
        count = scenarios.shape[1]
        by_inner = torch.where(inner > 0, gradients[0] / (count * inner), 0)[:, None]
        by_total = (torch.where(outer > 0, gradients[1] / (count * outer), 0) * total)[..., None]
        by_weight = (by_total.mT @ scenarios)[:, 0] if ctx.needs_input_grad[1] else None
        if not ctx.needs_input_grad[0]:
            return None, by_weight
        result = torch.empty_like(scenarios, memory_format=torch.contiguous_format)
        rowwise = (tensor[:, None] for tensor in (mean, weight, top, gradients[2]))
        for block, out, own, shared, centre, weights, peak, by_top in _split(
            scenarios, result, by_inner, by_total, *rowwise
        ):
            at_top = (block - peak).sign_().add_(1)
            torch.sub(block, centre, out=out).mul_(own).addcmul_(shared, weights)
            out.addcmul_(at_top, by_top / at_top.sum(1, keepdim=True))
        return result, by_weight

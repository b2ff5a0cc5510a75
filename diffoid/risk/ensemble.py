"""Everything that has to read all S scenarios: their spread, and which of them form the tail."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched, cached_rows
from diffoid._compiled import arrays, compiles
from diffoid._implicit import refuse_second_derivative
from diffoid.risk import kernels
from diffoid.risk.hinge import smooth_threshold, unit_hinge
from diffoid.risk.measures import exact_measures, smooth_measures
from diffoid.risk.tail import Tail, Widths


@dataclass
class Ensemble(Batched):
    """The scenarios of a batch, with the statistics that set the hinges' widths."""

    scenarios: Tensor  # (B, S, R)
    weight: Tensor  # (B, R)
    mass: Tensor  # (B, 1), S(1 - β)
    spread: Widths  # the standard deviation of each column, and of their weighted sum
    top: Tensor  # (B, R), the largest scenario
    total: Tensor  # (B, S), the weighted sum up to a constant; no graph
    anchor: Tensor  # (B, R), see `Tail`; the caller knows the levels' bounds, and replaces it

    @classmethod
    def of(cls, scenarios: Tensor, weight: Tensor, mass: Tensor) -> "Ensemble":
        scenarios, inner, outer, top, total = _Statistics.apply(scenarios, weight)
        return cls(scenarios, weight, mass, Widths(inner, outer), top, total, top)

    @cached_property
    def most_mass(self) -> float:
        """At least the largest `mass`: a part of the batch inherits it."""
        return float(self.mass.detach().max())

    def pick(self, rows: Tensor) -> Tensor:
        """(B, R, K): the scenarios `rows` (B, K), with their graph."""
        return gather_scenarios(self.scenarios, rows)

    def tail(self, rows: Tensor) -> Tail:
        return Tail(self.pick(rows), self.weight, self.mass, self.anchor, self.scenarios.shape[1])

    def tail_size(self, margin: float) -> int:
        """`margin` times the scenarios beyond β, and a few more."""
        return min(self.scenarios.shape[1], math.ceil(margin * (self.most_mass + 10)))

    def likely_rows(self, size: int, level: Tensor | None = None) -> Tensor:
        """A guess (B, size) at the tail at `level`, or at any level if there is none."""
        score = self.total if level is None else self.ranking(self.surplus(level))
        return largest_rows(score, size)

    def ranking(self, surplus: Tensor) -> Tensor:
        """`surplus` (B, S), with the scenarios that have none in the order of their total."""
        return torch.where(surplus > 0, surplus, self.total - self.total.amax(1, keepdim=True))

    @torch.no_grad()
    def surplus(self, level: Tensor, inner: Tensor | None = None) -> Tensor:
        """(B, S) at `level` (B, R), with no graph; exact, or smoothed by positive widths."""
        columns = [level, self.weight]
        if inner is not None:
            span = 2 * inner
            columns = [0.5 - level / span, 1 / span, self.weight * span]
        if _compiles(self.scenarios):
            surplus = np.empty(self.scenarios.shape[:2])
            kernel = kernels.exact_surplus if inner is None else kernels.smooth_surplus
            kernel(len(surplus), *arrays(self.scenarios, *columns), surplus)
            return torch.from_numpy(surplus)
        parts = _split(self.scenarios, *(column[:, None] for column in columns))
        if inner is None:
            return torch.cat([(w @ (x - y).clamp_(min=0).mT)[:, 0] for x, y, w in parts])
        return torch.cat([(w @ unit_hinge(y.addcmul(x, s))[0].mT)[:, 0] for x, y, s, w in parts])

    @torch.no_grad()
    def rows_above(self, surplus: Tensor, outer: Tensor, margin: float = 1.0) -> Tensor:
        """The rows (B, K) of `surplus` (B, S) that a hinge of width `outer` (B, 1) at α reaches.

        There are `margin` times as many as needed.
        """
        count = surplus.shape[1]
        size = min(count, math.floor(self.most_mass) + 1)
        # More scenarios can only raise α, so this one's reach covers all that matter.
        largest = surplus.gather(1, largest_rows(surplus, self.tail_size(1.0)))
        alpha = smooth_threshold(largest, self.mass, outer)
        needed = int((surplus > (alpha - outer).clamp(min=0)).sum(1).max())
        size = min(count, math.ceil(margin * max(size, needed)))
        return largest_rows(surplus if margin == 1 else self.ranking(surplus), size)

    def exact_rows(self, level: Tensor, widths: Widths) -> Tensor:
        """Rows (B, K) that give the φ of all S scenarios at `level`, for positive widths."""
        return self.rows_above(self.surplus(level, widths.inner), widths.outer)

    def measures(self, level: Tensor, smoothing: float) -> tuple[Tensor, Tensor]:
        """The VaR and CVaR (B,) of the exact surplus at `level`, with their graph.

        The exact VaR jumps from scenario to scenario as β moves, so it is averaged over
        `smoothing` / 2 times the CVaR to either side.
        """
        surplus = self.surplus(level)
        with torch.no_grad():
            rows = largest_rows(surplus, self.tail_size(1.5))
            largest, order = surplus.gather(1, rows).sort(descending=True)
            rows = rows.gather(1, order)
            var, cvar = exact_measures(largest, self.mass)
            reached = int((surplus > var - smoothing * cvar).sum(1).max())
        if reached > rows.shape[1]:
            rows = surplus.topk(reached).indices
        excess = (self.pick(rows) - level[..., None]).relu()
        ordered = torch.bmm(self.weight[:, None], excess)[:, 0]
        var, cvar = exact_measures(ordered, self.mass)
        if smoothing:
            width = smoothing / 2 * cvar
            smooth = smooth_measures(ordered, self.mass, width)[0]
            var = torch.where((width > 0) & (smooth < cvar), smooth, cvar)
        return var[:, 0], cvar[:, 0]


def largest_rows(values: Tensor, count: int) -> Tensor:
    """Where (B, count) the largest of `values` (B, S) are, in any order."""
    if not compiles(values):
        return values.topk(count, sorted=False).indices
    rows = np.argpartition(arrays(values)[0], -count)[:, -count:]  # twice as fast as torch
    return torch.from_numpy(np.ascontiguousarray(rows))


def gather_scenarios(scenarios: Tensor, rows: Tensor) -> Tensor:
    """(B, R, K): the `rows` (B, K) of `scenarios` (B, S, R)."""
    batch, count, size = scenarios.shape
    if batch == 1:
        return scenarios.mT.index_select(2, rows[0])
    if not scenarios.is_contiguous():  # as when a whole batch shares its scenarios
        return scenarios.gather(1, rows[..., None].expand(-1, -1, size)).mT.contiguous()
    flat = rows + count * torch.arange(batch, device=rows.device)[:, None]
    picked = scenarios.view(-1, size).index_select(0, flat.flatten())
    return picked.view(batch, -1, size).mT.contiguous()


def _compiles(scenarios: Tensor) -> bool:
    """Not if a batch shares its scenarios, which a kernel would need copies of."""
    return compiles(scenarios) and scenarios.is_contiguous()


def _split(scenarios: Tensor, *others: Tensor) -> zip:
    rows = cached_rows(scenarios)
    return zip(*(tensor.split(rows) for tensor in (scenarios, *others)), strict=True)


class _Statistics(torch.autograd.Function):
    """One pass over the scenarios each way, where autograd would take about ten.

    The scenarios pass through, so that the gradient of those that are picked is added to in place.
    """

    @staticmethod
    def forward(ctx: Any, scenarios: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
        total, mean, square, top = _moments(scenarios, weight)
        inner = (square - mean.square()).clamp_(min=0).sqrt_()
        total = total - total.mean(1, keepdim=True)
        outer = total.square().mean(1, keepdim=True).sqrt_()
        ctx.save_for_backward(scenarios, weight, mean + scenarios[:, 0], inner, outer, top, total)
        scenarios = scenarios.view_as(scenarios)
        ctx.mark_non_differentiable(total, *() if ctx.needs_input_grad[0] else (scenarios,))
        ctx.set_materialize_grads(False)
        return scenarios, inner, outer, top, total

    @staticmethod
    def backward(
        ctx: Any, result: Tensor | None, *seeds: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        refuse_second_derivative(*(seed for seed in (result, *seeds) if seed is not None))
        scenarios, weight, mean, inner, outer, top, total = ctx.saved_tensors
        pairs = zip(seeds, (inner, outer, top), strict=False)
        gradients = [torch.zeros_like(value) if seed is None else seed for seed, value in pairs]
        count = scenarios.shape[1]
        by_inner = torch.where(inner > 0, gradients[0] / (count * inner), 0)
        by_total = torch.where(outer > 0, gradients[1] / (count * outer), 0) * total
        by_weight = (by_total[:, None] @ scenarios)[:, 0] if ctx.needs_input_grad[1] else None
        if not ctx.needs_input_grad[0]:
            return None, by_weight
        columns = torch.stack([by_inner, mean, weight, top, gradients[2]], 1)
        result = scenarios.new_zeros(scenarios.shape) if result is None else result.contiguous()
        return _add_moments_gradient(result, scenarios, by_total, columns), by_weight


def _moments(scenarios: Tensor, weight: Tensor) -> list[Tensor]:
    """Each scenario's weighted sum (B, S), and each column's mean, mean square and top (B, R).

    All but the top are taken from the first scenario, so identical ones have no spread at all.
    """
    if _compiles(scenarios):
        sums, columns = np.empty(scenarios.shape[:2]), np.zeros((3, *weight.shape))
        kernels.moments(len(sums), *arrays(scenarios, weight), sums, columns)
        return [torch.from_numpy(part) for part in (sums, *columns)]
    average = scenarios.new_full((1, scenarios.shape[1]), 1 / scenarios.shape[1])
    parts = []
    for block, weights in _split(scenarios, weight):
        shifted = block - block[:, :1]
        total, mean = (weights[:, None] @ shifted.mT)[:, 0], shifted.mean(1)
        parts.append((total, mean, (average @ shifted.square_())[:, 0], block.amax(1)))
    return [torch.cat(part) for part in zip(*parts, strict=True)]


def _add_moments_gradient(
    result: Tensor, scenarios: Tensor, by_total: Tensor, columns: Tensor
) -> Tensor:
    """Add to `result` (B, S, R). `columns` (B, 5, R) is as `_Statistics.backward` stacks it."""
    if _compiles(scenarios):
        kernels.moments_gradient(len(result), *arrays(scenarios, by_total, columns, result))
        return result
    for block, out, shared, own, centre, weights, peak, by_top in _split(
        scenarios, result, by_total[..., None], *columns.split(1, 1)
    ):
        at_top = (block - peak).sign_().add_(1)
        out.addcmul_(block - centre, own).addcmul_(shared, weights)
        out.addcmul_(at_top, by_top / at_top.sum(1, keepdim=True))
    return result

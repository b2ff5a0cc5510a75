"""The smoothed CVaR (12) as the solvers see it: a function φ of R levels, on the tail alone.

A scenario's surplus is Σ_j weight_j [scenario_j - level_j]+. The levels are the presumed powers d,
unless the loads are uncertain or the surplus is network-wide.

φ has one more term: ANCHOR_WEIGHT Σ_j weight_j [anchor_j - level_j]+, with the anchor just below
the least level allowed. With exact hinges it is zero. Smoothed, it eases each level off its bound
as c_R grows. Without it the level would jump, since near the forecast every tail scenario has a
surplus, and so the CVaR has no curvature there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix
from diffoid._compiled import arrays, compiles, tensors
from diffoid._implicit import eager, refuse_second_derivative
from diffoid.risk import kernels
from diffoid.risk.hinge import rounded_excess, smooth_threshold

ANCHOR_WEIGHT = 2.0


@dataclass
class Widths(Batched):
    """Half-widths of the two hinges in (12), in kW."""

    inner: Tensor  # (B, R)
    outer: Tensor  # (B, 1)


@dataclass
class LowRank(Batched):
    """The matrices diag(diagonal) + factor factorᵀ. Many columns of the factor may be zero."""

    diagonal: Tensor  # (B, R)
    factor: Tensor  # (B, R, K)

    def dense(self) -> Tensor:
        return torch.baddbmm(self.diagonal.diag_embed(), self.factor, self.factor.mT)

    def padded(self, columns: int) -> "LowRank":
        more = max(0, columns - self.factor.shape[2])
        return LowRank(self.diagonal, torch.nn.functional.pad(self.factor, (0, more)))


@dataclass
class RiskModel(Batched):
    """φ to second order at one point, with no graph."""

    value: Tensor  # (B,)
    gradient: Tensor  # (B, R)
    hessian: LowRank
    used: Tensor  # (B,), how many of the tail's scenarios add to φ


@dataclass
class Tail(Batched):
    """K of the S scenarios. The others count as having no surplus.

    That is exact while each of them has none, or falls short of α by the outer width.
    """

    scenarios: Tensor  # (B, R, K)
    weight: Tensor  # (B, R)
    mass: Tensor  # (B, 1), S(1 - β)
    anchor: Tensor  # (B, R)
    count: int  # S

    def model(self, level: Tensor, widths: Widths) -> RiskModel:
        """φ at `level` (B, R), for positive widths. The solvers spend much of their time here."""
        if compiles(level):
            return self._compiled_model(level, widths)
        span = 2 * widths.inner
        rounded, slope, bump = rounded_excess(
            self.scenarios, level[..., None], widths.inner[..., None]
        )
        values = _with_rest(torch.bmm((self.weight * span)[:, None], rounded)[:, 0])
        repeats = self._repeats()
        alpha = smooth_threshold(values[:, :-1], self.mass, widths.outer, self._rest)
        outer_span = 2 * widths.outer
        above, share, density = rounded_excess(values, alpha, widths.outer)
        value = torch.addcmul(alpha, outer_span / self.mass, above @ repeats[:, None])
        density = density * repeats
        total = density.sum(1, keepdim=True) + 1e-300
        # One more Newton step on α, taken on the shares, makes them add up to the mass.
        miss = share @ repeats[:, None] - self.mass
        share = (share - density * (miss / total))[:, :-1] / self.mass
        sums = torch.bmm(torch.stack([share, density[:, :-1] / total], 1), slope.mT)
        # The Hessian of the outer hinge is a covariance of the slopes.
        root = (density * (6 / (outer_span * self.mass))).sqrt_()[:, None]
        factor = (_with_rest(slope) - sums[:, 1, :, None]).mul_(root).mul_(self.weight[..., None])
        held, pull, stiffness = rounded_excess(self.anchor, level, widths.inner)
        diagonal = apply_matrix(bump, share).clamp_(min=0).add_(stiffness, alpha=ANCHOR_WEIGHT)
        hessian = LowRank(diagonal.mul_(6 * self.weight / span), factor)
        value = value[:, 0].add((self.weight * span * held).sum(1), alpha=ANCHOR_WEIGHT)
        gradient = -self.weight * sums[:, 0].add(pull, alpha=ANCHOR_WEIGHT)
        return RiskModel(value, gradient, hessian, (above * values).count_nonzero(1))

    def gradient(self, level: Tensor, widths: Widths) -> Tensor:
        """∇φ (B, R) with a graph to the level, the scenarios, the weights, β and the widths."""
        if compiles(level):
            return _Gradient.apply(self, *self._arguments(level, widths))
        rounded, slope, _ = rounded_excess(
            self.scenarios, level[..., None], widths.inner[..., None]
        )
        values = _with_rest(torch.bmm((2 * self.weight * widths.inner)[:, None], rounded)[:, 0])
        repeats = self._repeats()
        with torch.no_grad():
            alpha = smooth_threshold(values[:, :-1], self.mass, widths.outer, self._rest)
        _, share, density = rounded_excess(values, alpha, widths.outer)
        with torch.no_grad():
            # Where α lies in a gap, a change of β falls on the scenarios at the gap's two ends.
            distance = (values - alpha).abs() + torch.where(repeats > 0, 0, torch.inf)
            nearest = distance <= distance.amin(1, keepdim=True) * (1 + 1e-6)
            density = density + 1e-12 * nearest
            density = density / (density @ repeats[:, None])
        share = share - density * (share @ repeats[:, None] - self.mass)
        slope = apply_matrix(slope, share[:, :-1] / self.mass)
        pull = rounded_excess(self.anchor, level, widths.inner)[1]
        return -self.weight * slope.add(pull, alpha=ANCHOR_WEIGHT)

    def _arguments(self, level: Tensor, widths: Widths) -> tuple[Tensor, ...]:
        """The first of the kernels."""
        return (
            self.scenarios,
            self.weight,
            self.mass,
            self.anchor,
            level,
            widths.inner,
            widths.outer,
        )

    def _compiled_model(self, level: Tensor, widths: Widths) -> RiskModel:
        (batch, size, kept), given = self.scenarios.shape, arrays(*self._arguments(level, widths))
        outputs = (
            np.empty(batch),
            *np.empty((2, batch, size)),
            np.empty((batch, size, kept + 1)),
            np.empty(batch, np.int64),
        )
        kernels.tail_model(batch, *given, float(self._rest), ANCHOR_WEIGHT, outputs)
        value, gradient, diagonal, factor, used = tensors(*outputs)
        return RiskModel(value, gradient, LowRank(diagonal, factor), used)

    @property
    def _rest(self) -> int:
        return self.count - self.scenarios.shape[2]

    def _repeats(self) -> Tensor:
        kept = self.scenarios.shape[2]
        return torch.nn.functional.pad(self.mass.new_ones(kept), (0, 1), value=self._rest)


class _Gradient(torch.autograd.Function):
    """`Tail.gradient` by kernels."""

    @staticmethod
    def forward(ctx: Any, tail: Tail, *arguments: Tensor) -> Tensor:
        ctx.rest = float(tail._rest)
        ctx.save_for_backward(*arguments)
        level, inner, outer = arguments[-3:]
        return tail.model(level, Widths(inner, outer)).gradient

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative(seed)
        given = arrays(*ctx.saved_tensors)
        outputs = tuple(np.empty_like(array) for array in given)
        kernels.tail_pull_back(len(seed), *given, ctx.rest, ANCHOR_WEIGHT, *arrays(seed), outputs)
        return None, *map(torch.from_numpy, outputs)


def _with_rest(values: Tensor) -> Tensor:
    """Append the zero that stands for all scenarios outside the tail."""
    return torch.nn.functional.pad(values, (0, 1))

"""The smoothed CVaR (12) as the solvers see it: a function φ of R levels, on the tail alone.

A scenario's surplus is Σ_j weight_j [scenario_j - level_j]+. The levels are the presumed powers d,
unless the loads are uncertain or the surplus is network-wide.

φ has one more term: ANCHOR_WEIGHT Σ_j weight_j [anchor_j - level_j]+, with the anchor just below
the least level allowed. With exact hinges it is zero. Smoothed, it eases each level off its bound
as c_R grows. Without it the level would jump, since near the forecast every tail scenario has a
surplus, and so the CVaR has no curvature there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix, constant
from diffoid._compiled import arrays, compiles, tensors
from diffoid._implicit import eager, refuse_second_derivative
from diffoid.risk import kernels
from diffoid.risk.hinge import repeated_threshold, rounded_excess, smooth_threshold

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
        matrix = self.factor @ self.factor.mT
        matrix.diagonal(dim1=1, dim2=2).add_(self.diagonal)
        return matrix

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
        repeats, mass, outer = self._repeats[0], self.mass, widths.outer
        size = self.weight * widths.inner
        rounded, slope, bump = rounded_excess(
            self._columns, level[..., None], widths.inner[..., None]
        )
        values = torch.baddbmm(mass[..., None], size[:, None], rounded, beta=0, alpha=2)
        values, held = values[:, 0].split([len(repeats), 1], 1)
        counted = slice(None if self._rest else -1)
        alpha = repeated_threshold(values[:, counted], repeats[counted], mass, outer)
        above, share, density = rounded_excess(values, alpha, outer)
        value = torch.addcmul(alpha, outer / mass, above @ repeats[:, None], value=2)
        density = density * repeats
        spread = density / density.sum(1, keepdim=True).add_(1e-300)
        # One more Newton step on α, taken on the shares, makes them add up to the mass.
        share.addcmul_(spread, torch.addmm(mass, share, repeats[:, None], alpha=-1)).div_(mass)
        share = torch.cat([share, constant(ANCHOR_WEIGHT, mass).expand_as(mass)], 1)
        # The Hessian of the outer hinge is a covariance of the slopes.
        factor = slope[..., :-1] - apply_matrix(slope[..., :-1], spread)[..., None]
        root = density.div_(outer * mass).mul_(3).sqrt_()
        diagonal = apply_matrix(bump, share).clamp_(min=0).mul_(self.weight).div_(widths.inner)
        return RiskModel(
            value=value.add_(held, alpha=ANCHOR_WEIGHT)[:, 0],
            gradient=apply_matrix(slope, share).mul_(self.weight).neg_(),
            hessian=LowRank(
                diagonal.mul_(3), factor.mul_(root[:, None]).mul_(self.weight[..., None])
            ),
            used=(above * values).count_nonzero(1),
        )

    def gradient(self, level: Tensor, widths: Widths) -> Tensor:
        """∇φ (B, R) with a graph to the level, the scenarios, the weights, β and the widths."""
        if compiles(level):
            return _Gradient.apply(self, *self._arguments(level, widths))
        rounded, slope, _ = rounded_excess(
            self.scenarios, level[..., None], widths.inner[..., None]
        )
        values = _with_rest(torch.bmm((2 * self.weight * widths.inner)[:, None], rounded)[:, 0])
        repeats = self._repeats[0]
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

    @cached_property
    def _repeats(self) -> Tensor:
        """(B, K + 1), alike for all: one for each scenario, and the number of the others."""
        ones = torch.ones_like(self.scenarios[:, 0])
        return torch.nn.functional.pad(ones, (0, 1), value=self._rest)

    @cached_property
    def _columns(self) -> Tensor:
        """(B, R, K + 2): the scenarios, one with no surplus for all the others, and the anchor."""
        anchor = self.anchor[..., None]
        return torch.cat([self.scenarios, torch.full_like(anchor, -1e100), anchor], 2)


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

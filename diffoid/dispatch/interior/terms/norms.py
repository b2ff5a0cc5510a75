"""A weighted sum of Euclidean norms, Σ_g c_g ‖y_g‖, in primal-dual form.

Each norm has a bound t >= ‖y‖ and a dual vector u in the unit ball. The central path is
t u = y and c (t - y·u) = μ. Newton's method on these two equations, made symmetric, converges
quadratically in y, where the usual scaling of second-order cones leaves an error of √μ.

The cones do not limit a step; t and u are put back inside afterwards. Otherwise a vector near the
boundary could hardly turn, and the method would jam.
Vectors have the shape (B, k, G): G norms of k entries each.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from diffoid._batch import Batched, constant

ROOM = 0.1  # of the central path's distance from the boundary


@dataclass
class NormState(Batched):
    bound: Tensor  # t, (B, 1, G)
    dual: Tensor  # u, (B, k, G)


@dataclass
class NormStep:
    y: Tensor
    bound: Tensor
    dual: Tensor

    @cached_property
    def product(self) -> Tensor:
        """(B, 1, G): the second-order change of y·u."""
        return dot(self.y, self.dual)


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def _length(vector: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vector, dim=1, keepdim=True).clamp_(min=1e-150)


def centred(y: Tensor, weight: Tensor, mu: Tensor) -> NormState:
    half = mu[:, None] / (2 * weight)
    bound = half + (half.square() + dot(y, y)).sqrt()
    return NormState(bound, y / bound)


class NormModel:
    """The linearised central path at one iterate. Its Hessian in y is

    scale (I - 2 middle middleᵀ / pivot).
    """

    def __init__(self, y: Tensor, weight: Tensor, state: NormState) -> None:
        self.y, self.weight, self.bound, self.dual = y, weight, state.bound, state.dual
        primal = y / state.bound
        self.middle = primal.lerp(state.dual, 0.5)
        self.pivot = dot(primal, self.middle).add_(1)
        self.scale = weight / state.bound
        self.pulled = self.scale * self.middle
        self.slack = state.bound - dot(y, state.dual)
        self.gaps = (weight * self.slack)[:, 0]
        self.misfit = primal - state.dual

    def aim(self, mu: Tensor | None, guess: NormStep | None, trust: Tensor | None) -> Tensor:
        """Aim the next step at `mu` (B, 1); returns what that adds to the gradient, weight · u.

        The share `trust` (B, 1) of the second-order terms of `guess` is allowed for.
        """
        gap, misfit = self.slack, self.misfit
        if mu is not None and guess is not None and trust is not None:
            gap = torch.addcdiv(gap, mu[:, None], self.weight, value=-1)
            gap.addcmul_(trust[:, None], guess.product, value=-1)
            growth = (trust[:, None] * guess.bound).div_(self.bound)
            misfit = torch.addcmul(misfit, guess.dual.sub(misfit, alpha=0.5), growth, value=-1)
        self._rise, self._turn = dot(self.y, misfit).sub_(gap).div_(self.pivot), misfit
        return (self.weight * misfit).addcmul_(self._rise, self.pulled, value=-1)

    def step(self, change: Tensor) -> NormStep:
        bound = torch.addcdiv(self._rise, dot(self.middle, change), self.pivot, value=2)
        dual = torch.addcdiv(
            self._turn, torch.addcmul(change, self.middle, bound, value=-1), self.bound
        )
        return NormStep(change, bound, dual)

    def advance(self, step: NormStep, length: Tensor, mu: Tensor) -> NormState:
        """The state after a step of `length` (B, 1), at whose end the mean gap is `mu` (B, 1)."""
        length, room = length[:, None], mu[:, None] / self.weight
        least = _length(torch.addcmul(self.y, length, step.y)).add_(room, alpha=ROOM / 2)
        bound = torch.addcmul(self.bound, length, step.bound).maximum(least)
        dual = torch.addcmul(self.dual, length, step.dual)
        most = torch.addcdiv(constant(1.0, room), room, bound, value=-ROOM / 2)
        return NormState(bound, dual.mul_(most.div_(_length(dual)).clamp_(max=1)))

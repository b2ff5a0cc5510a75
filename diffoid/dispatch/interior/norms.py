"""A weighted sum of Euclidean norms, Σ_g c_g ‖y_g‖, in primal-dual form.

Each norm has a bound t >= ‖y‖ and a dual vector u in the unit ball. The central path is
t u = y and c (t - y·u) = μ. Newton's method on these two equations, made symmetric, converges
quadratically in y, where the usual scaling of second-order cones leaves an error of √μ.
Vectors have the shape (B, k, G): G norms of k entries each.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched


@dataclass
class NormState(Batched):
    bound: Tensor  # t, (B, 1, G)
    dual: Tensor  # u, (B, k, G)


@dataclass
class NormStep:
    y: Tensor
    bound: Tensor
    dual: Tensor


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


def centred(y: Tensor, weight: Tensor, mu: Tensor) -> NormState:
    half = mu[:, None] / (2 * weight)
    bound = half + (half.square() + dot(y, y)).sqrt()
    return NormState(bound, y / bound)


class NormModel:
    """The linearised central path at one iterate. Its Hessian in y is scale (I - axis axisᵀ)."""

    def __init__(self, y: Tensor, weight: Tensor, state: NormState) -> None:
        self.y, self.weight, self.bound, self.dual = y, weight, state.bound, state.dual
        self.primal = y / state.bound
        self.middle = (self.primal + state.dual) / 2
        self.pivot = 1 + dot(self.primal, self.middle)
        self.scale = weight / state.bound
        self.axis = self.middle * (2 / self.pivot).sqrt()
        self.slack = state.bound - dot(y, state.dual)
        self.gaps = (weight * self.slack)[:, 0]
        self.misfit = self.primal - state.dual

    def aim(self, mu: Tensor | None, guess: NormStep | None) -> Tensor:
        """Aim the next step at `mu` (B, 1); returns the gradient in y that it starts from."""
        gap, misfit = -self.slack, self.misfit
        if mu is not None:
            gap = gap + mu[:, None] / self.weight
        if guess is not None:
            gap = gap + dot(guess.y, guess.dual)
            misfit = misfit + (misfit / 2 - guess.dual) * (guess.bound / self.bound)
        self._rise = (gap + dot(self.y, misfit)) / self.pivot
        self._turn = misfit
        return self.weight * (self.dual + misfit) - self.scale * self._rise * self.middle

    def step(self, change: Tensor) -> NormStep:
        bound = torch.addcdiv(self._rise, dot(self.middle, change), self.pivot, value=2)
        dual = torch.addcdiv(
            self._turn, torch.addcmul(change, self.middle, bound, value=-1), self.bound
        )
        return NormStep(change, bound, dual)

    def blocking(self, step: NormStep) -> Tensor:
        """(B, 1): one over the step length at which a primal or a dual cone is left."""
        here = torch.cat([self.primal, self.dual], 2)
        move = torch.cat([step.y / self.bound, step.dual], 2)
        rise = torch.nn.functional.pad(step.bound / self.bound, (0, self.y.shape[2]))
        room = (1 - dot(here, here)).clamp_(min=1e-16)
        linear = rise - dot(here, move)
        square = rise.square() - dot(move, move)
        root = torch.addcmul(linear.square(), square, room, value=-1).clamp_(min=0).sqrt_()
        return ((root - linear) / room).amax(2)

    def gap_after(self, step: NormStep, length: Tensor) -> Tensor:
        state = self.advance(step, length)
        y = torch.addcmul(self.y, length[:, None], step.y)
        return (self.weight * (state.bound - dot(y, state.dual))).sum(2)

    def advance(self, step: NormStep, length: Tensor) -> NormState:
        return NormState(
            torch.addcmul(self.bound, length[:, None], step.bound),
            torch.addcmul(self.dual, length[:, None], step.dual),
        )

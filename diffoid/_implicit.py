"""Gradients through a solution that was found outside autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def refuse_second_derivative() -> None:
    """Call first in a hand-written backward pass.

    `once_differentiable` is not enough: it lets a wrong second derivative through when the
    incoming gradient is a constant.
    """
    if torch.is_grad_enabled():
        raise RuntimeError(
            "diffoid gives first derivatives only, so create_graph=True is refused; "
            "take finite differences of the gradient instead"
        )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, solution: Tensor, pull_back: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.pull_back = pull_back
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        refuse_second_derivative()
        return ctx.pull_back(gradient), None, None


def attach(solution: Tensor, residual: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
    """`solution`, joined to the graph of `residual` by the implicit function theorem.

    `residual` is the defining equation at the detached solution. `pull_back` turns a gradient
    of the solution into one of the residual, by solving the transposed linear system.
    """
    if not residual.requires_grad:
        return solution
    return _Implicit.apply(residual, solution.detach(), pull_back)

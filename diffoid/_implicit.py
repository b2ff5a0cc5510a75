"""Implicit differentiation of a solution that was found outside autograd, and its limits."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_NO_TRANSFORMS = (
    "diffoid cannot take forward-mode AD, torch.func or a vectorised Jacobian here; use "
    "backward() or torch.autograd.grad, leading batch dimensions in place of vmap, and "
    "diffoid.sensitivities for whole Jacobians of a plan"
)


def transforming() -> bool:
    """Whether forward-mode AD or a transform of torch.func is under way."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def eager(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep torch.compile out of an iteration, and word the failure of a transform in it."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        # Importing the compiler takes a second, and nothing is compiled without it.
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        try:
            return run(*args, **kwargs)
        except RuntimeError as error:
            plain = type(error) in (RuntimeError, NotImplementedError)  # not a SolveError
            if plain and transforming():
                raise RuntimeError(_NO_TRANSFORMS) from error
            raise

    return wrapper


def refuse_transforms(tensor: Tensor) -> None:
    """Raise if `tensor` has a tangent, which a solver would drop, or is batched by vmap."""
    wrapped = _functorch.is_functorch_wrapped_tensor, _functorch.is_legacy_batchedtensor
    if any(test(tensor) for test in wrapped) or forward_ad.unpack_dual(tensor).tangent is not None:
        raise RuntimeError(_NO_TRANSFORMS)


def refuse_second_derivative(*gradients: Tensor) -> None:
    """Call first in a hand-written backward pass. It also refuses vectorised `gradients`.

    `once_differentiable` is not enough: it lets a wrong second derivative through when the
    incoming gradient is a constant.
    """
    for gradient in gradients:
        refuse_transforms(gradient)
    if torch.is_grad_enabled():
        raise RuntimeError(
            "diffoid gives first derivatives only, so create_graph=True is refused; "
            "take finite differences of the gradient instead"
        )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, solution: Tensor, *rule: Any) -> Tensor:
        ctx.pull_back, ctx.vectorises = rule
        return solution.clone()

    @staticmethod
    @eager
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        refuse_second_derivative(*() if ctx.vectorises else (gradient,))
        return ctx.pull_back(gradient), None, None, None


def attach(
    solution: Tensor,
    residual: Tensor,
    pull_back: Callable[[Tensor], Tensor],
    vectorises: bool = False,
) -> Tensor:
    """`solution`, joined to the graph of `residual` by the implicit function theorem.

    `residual` is the defining equation at the detached solution. `pull_back` turns a gradient
    of the solution into one of the residual, by solving the transposed linear system. It
    `vectorises` if it is plain arithmetic, which vmap can batch.
    """
    if not residual.requires_grad:
        return solution
    return _Implicit.apply(residual, solution.detach(), pull_back, vectorises)

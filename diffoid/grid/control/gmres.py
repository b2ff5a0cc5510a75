"""GMRES on a batch of systems, each with a Krylov space of its own. scipy's takes only one."""

from collections.abc import Callable

import torch
from torch import Tensor

_DIMENSION = 120  # of a Krylov space, before a restart
_RESTARTS = 4


def gmres(
    apply: Callable[[Tensor], Tensor], right: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The x (B, n) with apply(x) = right, and the length (B,) of its residual over that of `right`.

    The residual is GMRES's own estimate, and may exceed `tolerance` where the restarts ran out.
    """
    scale = _length(right)[:, None]
    right = right / scale  # so that no tolerance underflows
    solution, residual = torch.zeros_like(right), right
    for _ in range(_RESTARTS):
        step, left = _cycle(apply, residual, tolerance)
        solution = solution + step
        if not (left > tolerance).any():
            break
        residual = right - apply(solution)
    return solution * scale, left


def _cycle(apply: Callable[[Tensor], Tensor], right: Tensor, goal: float) -> tuple[Tensor, Tensor]:
    """In the form of generalised conjugate residuals: the directions' images are orthonormal."""
    batch, size = right.shape
    most = min(size, _DIMENSION)
    directions, images = right.new_empty(2, most, batch, size).transpose(1, 2)
    solution, residual = torch.zeros_like(right), right
    for count in range(most):
        running = (_length(residual) > goal)[:, None]
        if not running.any():
            break
        direction = torch.where(running, residual / _length(residual)[:, None], 0)
        image = apply(direction)
        for _ in range(2 if count else 0):  # Gram-Schmidt keeps its accuracy only if done twice
            overlap = image[:, None] @ images[:, :count].mT
            image = image - (overlap @ images[:, :count])[:, 0]
            direction = direction - (overlap @ directions[:, :count])[:, 0]
        length = _length(image)[:, None]
        directions[:, count], images[:, count] = direction / length, image / length
        reach = (images[:, count] * residual).sum(1, keepdim=True)
        solution = solution + reach * directions[:, count]
        residual = residual - reach * images[:, count]
    return solution, _length(residual)


def _length(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1).clamp(min=1e-150)

"""Records of tensors that share a leading batch dimension."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from diffoid._implicit import transforming

_CACHED_VALUES = 1 << 17


class Batched:
    """Base for dataclasses whose tensor fields, and `Batched` fields, lead with the batch."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """A copy with `function` applied to each tensor, and to its twins in `others`."""
        result = object.__new__(type(self))
        for name, value in vars(self).items():
            twins: list[Any] = [getattr(other, name) for other in others]
            if isinstance(value, Tensor):
                value = function(value, *twins)
            elif isinstance(value, Batched):
                value = value.map(function, *twins)
            vars(result)[name] = value
        return result

    def take(self, rows: Tensor) -> Self:
        return self.map(lambda value: value.index_select(0, rows))

    def put(self, rows: Tensor, other: Self) -> Self:
        return self.map(lambda value, new: value.index_copy(0, rows, new), other)

    def detach(self) -> Self:
        return self.map(Tensor.detach)


def cached_rows(tensor: Tensor) -> int:
    """How many leading rows of `tensor` to work on at once. A GPU wants them all."""
    if tensor.device.type != "cpu":
        return max(1, len(tensor))
    return max(1, _CACHED_VALUES // max(1, tensor.shape[1:].numel()))


def indices(mask: Tensor, count: int | None = None) -> Tensor:
    """Where `mask` (B,) is True. This waits for the device, unless their `count` is known."""
    return (mask.nonzero() if count is None else mask.nonzero_static(size=count)).squeeze(1)


def constant(values: Any, like: Tensor) -> Tensor:
    """A number, or nested tuples of them, on the device of `like`. It is uploaded only once."""
    make = _constant.__wrapped__ if transforming() else _constant  # a transform would own it
    return make(values, like.dtype, like.device)


@functools.cache
def _constant(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def apply_matrix(matrix: Tensor, vector: Tensor) -> Tensor:
    """(B, m, n) times (B, n)."""
    return torch.bmm(vector.unsqueeze(1), matrix.mT).squeeze(1)

"""Results that move, detach and index as a tensor does."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor


class Record:
    """Base for frozen dataclasses whose tensors, statuses and records lead with a batch."""

    @property
    def _batch(self) -> Tensor:
        """A tensor with the batch's shape and device."""
        raise NotImplementedError

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy on another device or in another floating dtype, as by `Tensor.to`."""

        def convert(value: Tensor) -> Tensor:
            if value.is_floating_point():
                return value.to(*args, **kwargs)
            like = torch.zeros((), device=value.device).double().to(*args, **kwargs)
            if not value.is_complex():
                return value.to(like.device)
            single = like.dtype != torch.float64
            return value.to(like.device, torch.complex64 if single else value.dtype)

        return self._map(convert)

    def detach(self) -> Self:
        """A copy with no graph."""
        return self._map(Tensor.detach)

    def __getitem__(self, index: Any) -> Self:
        return self._index(self._batch.shape, index)

    def __len__(self) -> int:
        return len(self._batch)

    def __bool__(self) -> bool:
        return True  # not by `__len__`, which a single instance does not have

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._rebuilt(
            lambda value: value._map(function) if isinstance(value, Record) else function(value)
        )

    def _index(self, batch: torch.Size, index: Any) -> Self:
        """`index` of the `batch` to which this one's broadcasts."""
        own = self._batch
        rows = torch.arange(own.numel(), device=own.device).reshape(own.shape).expand(batch)[index]

        def pick(value: "Tensor | Record") -> "Tensor | Record":
            if isinstance(value, Record):
                return value._index(batch, index)
            if value.shape[: own.ndim] != own.shape:  # the default of a field that was left out
                return value
            return value.reshape(own.numel(), *value.shape[own.ndim :])[rows]

        result = self._rebuilt(pick)
        if (status := vars(self).get("status")) is not None:
            picked = np.array(status, dtype=object).reshape(-1)[rows.cpu().numpy(), ...]
            vars(result)["status"] = picked.tolist()
        return result

    def _rebuilt(self, change: Callable[[Any], Any]) -> Self:
        result = object.__new__(type(self))  # what was checked once needs no second check
        for name, value in vars(self).items():
            vars(result)[name] = change(value) if isinstance(value, Tensor | Record) else value
        return result

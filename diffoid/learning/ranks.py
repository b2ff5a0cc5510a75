"""Sharing work between the processes of `torch.distributed`, if it has been started."""

import torch.distributed as dist
from torch import Tensor


def is_started() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if is_started() else 0


def count() -> int:
    return dist.get_world_size() if is_started() else 1


def share() -> slice:
    """The rows that fall to this process."""
    return slice(rank(), None, count())


def add_up(value: Tensor) -> Tensor:
    """The sum of `value` over the processes, in place."""
    if is_started():
        dist.all_reduce(value)
    return value

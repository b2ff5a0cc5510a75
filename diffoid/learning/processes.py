"""Sharing work between the processes of `torch.distributed`, if it has been started."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from diffoid.evaluation.policies import Controls, NoControl, Policy
from diffoid.evaluation.steps import Steps, row_numbers
from diffoid.grid.feeder import Feeder


def is_started() -> bool:
    return dist.is_available() and dist.is_initialized()


def number() -> int:
    return dist.get_rank() if is_started() else 0


def is_first() -> bool:
    return number() == 0


def count() -> int:
    return dist.get_world_size() if is_started() else 1


def share() -> slice:
    """The rows that fall to this process."""
    return slice(number(), None, count())


def add_up(value: Tensor) -> Tensor:
    """The sum of `value` over the processes, in place."""
    if is_started():
        dist.all_reduce(value)
    return value


@dataclass(frozen=True, eq=False)
class Shared:
    """A policy whose steps are dealt out to the processes. Each gets all controls, detached."""

    policy: Policy

    @property
    def feeder(self) -> Feeder:
        return self.policy.feeder

    @torch.no_grad()
    def __call__(self, steps: Steps) -> Controls:
        if count() == 1:
            return self.policy(steps)
        parts: list = [None] * count()
        dist.all_gather_object(parts, self.policy(steps[share()]).to("cpu"))
        controls, rows = NoControl(self.feeder)(steps), row_numbers(steps)
        for first, part in enumerate(parts):
            controls = controls.put(rows[first :: count()], part.to(rows.device))
        return controls


@contextmanager
def joining_torchrun(device: torch.device) -> Iterator[torch.device]:
    """Under torchrun, join its group, and yield this process's own device."""
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", (device.index or 0) + int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        with warnings.catch_warnings():
            if not is_first():
                warnings.simplefilter("ignore")  # the first process gives the same ones
            yield device
    finally:
        dist.destroy_process_group()

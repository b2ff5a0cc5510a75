"""The loop's solvers: descent on all steps at once, and epochs of random batches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from diffoid import _checks as checks
from diffoid.learning import processes
from diffoid.learning.examples import Examples
from diffoid.learning.loop import best_step

_SETTLED_POINTS, _SETTLED_CHANGE = 5, 3e-3  # a descent ends once so many costs agree so well


class Descent:
    """Adam with a short memory, as the gradient has no noise, and a stride that dies away.

    Args:
        backward: adds the cost's gradient to the model's, and returns the cost.
        project: moves the parameters back into their range.
    """

    def __init__(
        self,
        model: nn.Module,
        backward: Callable[[], float],
        *,
        steps: int,
        stride: float,
        project: Callable[[], None],
    ) -> None:
        checks.require_count("steps", steps)
        self.model = self.candidate = model
        self.limit, self._backward, self._project = steps, backward, project
        self.optimizer = torch.optim.Adam(model.parameters(), stride, betas=(0.4, 0.7), eps=1e-12)
        self._strides = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)

    def loss(self) -> float:
        self.optimizer.zero_grad()
        with torch.enable_grad():
            return self._backward()

    def step(self, number: int) -> None:
        self.optimizer.step()
        self._strides.step()
        self._project()

    def has_finished(self, losses: list[float]) -> bool:
        last = losses[-_SETTLED_POINTS:]
        if len(last) == _SETTLED_POINTS and np.ptp(last) < _SETTLED_CHANGE * min(last):
            return True
        return all(p.grad is None or not p.grad.any() for p in self.model.parameters())


class Objective(Protocol):
    @property
    def longest_gradient(self) -> float:
        """The norm that a batch's gradient is clipped to."""

    def epoch(self, model: nn.Module, seed: int) -> Examples:
        """The steps to draw this epoch's batches from; the same in every process."""

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        """The sum over `batch`, from one call of `model`."""

    def validate(self, model: nn.Module) -> float:
        """The figure to stop early on; the same in every process."""


@dataclass(frozen=True)
class Schedule:
    epochs: int
    patience: int
    batch_size: int
    learning_rate: float
    seed: int
    memory: float = 4  # of the running average of the parameters, in epochs

    def __post_init__(self) -> None:
        for name, least in ("epochs", 0), ("patience", 1), ("batch_size", 1), ("seed", 0):
            checks.require_count(name, getattr(self, name), least)
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"learning_rate is {self.learning_rate}, but must be positive")


class Epochs:
    """Adam on random batches, shared between processes. The candidate is a running average.

    Args:
        groups: the parameters, as `torch.optim` takes them.
    """

    def __init__(
        self,
        model: nn.Module,
        groups: list[dict[str, Any]],
        objective: Objective,
        schedule: Schedule,
    ) -> None:
        self.model, self.limit = model, schedule.epochs
        self._objective, self._schedule, self._share = objective, schedule, 1.0
        self._parallel = DistributedDataParallel(model) if processes.is_started() else model
        self.optimizer = torch.optim.Adam(groups, schedule.learning_rate)
        self._average = AveragedModel(model, avg_fn=lambda old, new, _: old.lerp(new, self._share))
        self._average.update_parameters(model)  # so that the average begins at the start
        self.candidate = self._average.module.eval()

    def loss(self) -> float:
        return self._objective.validate(self.candidate)

    def step(self, number: int) -> None:
        model, objective = self.model, self._objective
        random = np.random.default_rng([self._schedule.seed, number])
        steps = objective.epoch(model.eval(), int(random.integers(2**31)))
        if not len(steps):
            return
        rows = torch.from_numpy(random.permutation(len(steps))).to(steps.pv.device)
        model.train()
        batches = rows.tensor_split(math.ceil(len(rows) / self._schedule.batch_size))
        self._share = 1 / (self._schedule.memory * len(batches))
        for batch in batches:
            seed = int(random.integers(2**31))
            self.optimizer.zero_grad()
            with torch.random.fork_rng([rows.device] if rows.is_cuda else []):
                # For dropout and the like. Seeding the devices that are not in use is slow.
                generator = torch.default_generator if rows.is_cpu else torch
                generator.manual_seed(seed + processes.number())
                backward(self._parallel, objective, steps[batch], seed)
            length = nn.utils.clip_grad_norm_(model.parameters(), objective.longest_gradient)
            if not length.isfinite():
                raise ValueError(
                    f"the gradient is not finite in epoch {number}; lower learning_rate, or look "
                    "for a division by zero in the forecaster"
                )
            self.optimizer.step()
            self._average.update_parameters(model)

    def has_finished(self, losses: list[float]) -> bool:
        return len(losses) > best_step(losses) + self._schedule.patience


@torch.enable_grad()
def backward(parallel: nn.Module, objective: Objective, batch: Examples, seed: int) -> None:
    """Leave the gradient of the batch's mean loss in every process."""
    mine = batch[processes.share()]
    # DistributedDataParallel averages over the processes, and waits for every parameter in each:
    # also in one with no steps, or with only steps that have no plan.
    weight = processes.count() / len(batch) if len(mine) else 0.0
    loss = weight * objective.loss(parallel, mine if len(mine) else batch, seed)
    (loss + sum(0 * p.sum() for p in parallel.parameters() if p.requires_grad)).backward()

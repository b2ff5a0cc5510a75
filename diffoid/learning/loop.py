"""The training loop: batches, averaging, early stopping, checkpoints and several processes."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from diffoid import _checks as checks
from diffoid._files import PathLike
from diffoid.learning import ranks, storage
from diffoid.learning.examples import Examples

_AVERAGED_EPOCHS = 4  # the memory of the running average of the parameters
_CHECKPOINT_KEYS = {"run", "losses", "model", "average", "best", "optimizer"}


class Objective(Protocol):
    @property
    def longest_gradient(self) -> float:
        """The norm that a batch's gradient is clipped to."""

    def epoch(self, model: nn.Module, seed: int) -> Examples:
        """The steps to draw this epoch's batches from; the same on every rank."""

    def loss(self, model: nn.Module, batch: Examples, seed: int) -> Tensor:
        """The sum over `batch`, from one call of `model`."""

    def validate(self, model: nn.Module) -> float:
        """The figure to stop early on; the same on every rank."""


@dataclass(frozen=True, kw_only=True)
class Schedule:
    epochs: int
    patience: int
    batch_size: int
    learning_rate: float
    seed: int

    def __post_init__(self) -> None:
        for name, least in ("epochs", 0), ("patience", 1), ("batch_size", 1), ("seed", 0):
            checks.require_count(name, getattr(self, name), least)
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"learning_rate is {self.learning_rate}, but must be positive")


def fit(
    model: nn.Module,
    groups: list[dict[str, Any]],
    objective: Objective,
    schedule: Schedule,
    *,
    checkpoint: PathLike | None,
    run: Callable[[], Mapping[str, Any]],
    label: str | None,
) -> list[float]:
    """Train `model`, leave it at its best epoch, and return the validation loss from epoch 0 on.

    What is validated and kept is a running average of the parameters. Every random draw follows
    from the seed and the epoch, so a checkpoint need hold no generator.

    Args:
        groups: the parameters, as `torch.optim` takes them.
        run: describes what a checkpoint must have been made from, in plain values.
        label: of the progress bar; None shows none.
    """
    parallel = DistributedDataParallel(model) if ranks.is_started() else model
    optimizer = torch.optim.Adam(groups, schedule.learning_rate)
    average, best = copy.deepcopy(model).eval(), copy.deepcopy(model)
    parts: dict[str, Any] = {
        "model": model,
        "average": average,
        "best": best,
        "optimizer": optimizer,
    }
    described = {}
    if checkpoint is not None:
        fixed = ("seed", "batch_size", "learning_rate")
        described = {name: np.array(getattr(schedule, name)).item() for name in fixed} | {**run()}
    if checkpoint is not None and Path(checkpoint).exists():
        losses = _resume(checkpoint, described, parts, schedule.epochs)
    else:
        losses = [objective.validate(average)]

    hidden = label is None or ranks.rank() > 0
    with tqdm(
        desc=label, total=schedule.epochs, initial=len(losses) - 1, unit="epoch", disable=hidden
    ) as bar:
        while len(losses) <= min(schedule.epochs, best_epoch(losses) + schedule.patience):
            _run_epoch(model, parallel, average, optimizer, objective, schedule, len(losses))
            losses.append(objective.validate(average))
            if best_epoch(losses) == len(losses) - 1:
                best.load_state_dict(average.state_dict())
            if checkpoint is not None and ranks.rank() == 0:
                states = {name: part.state_dict() for name, part in parts.items()}
                storage.write(
                    checkpoint, "checkpoint", {"run": described, "losses": losses} | states
                )
            bar.set_postfix_str(f"validation {min(losses):.4g}", refresh=False)
            bar.update()
        bar.total = bar.n
    model.load_state_dict(best.state_dict())
    model.eval()
    return losses


def best_epoch(losses: list[float]) -> int:
    return losses.index(min(losses))


def _run_epoch(
    model: nn.Module,
    parallel: nn.Module,
    average: nn.Module,
    optimizer: torch.optim.Optimizer,
    objective: Objective,
    schedule: Schedule,
    epoch: int,
) -> None:
    random = np.random.default_rng([schedule.seed, epoch])
    steps = objective.epoch(model.eval(), int(random.integers(2**31)))
    if not len(steps):
        return
    rows = torch.from_numpy(random.permutation(len(steps))).to(steps.pv.device)
    model.train()
    batches = rows.tensor_split(math.ceil(len(rows) / schedule.batch_size))
    for batch in batches:
        seed = int(random.integers(2**31))
        optimizer.zero_grad()
        with torch.random.fork_rng([rows.device] if rows.is_cuda else []):
            torch.manual_seed(seed + ranks.rank())  # for dropout and the like
            backward(parallel, objective, steps[batch], seed)
        length = nn.utils.clip_grad_norm_(model.parameters(), objective.longest_gradient)
        if not length.isfinite():
            raise ValueError(
                f"the gradient is not finite in epoch {epoch}; lower learning_rate, or look for a "
                "division by zero in the forecaster"
            )
        optimizer.step()
        with torch.no_grad():
            for mean, value in zip(average.parameters(), model.parameters(), strict=True):
                mean.lerp_(value, 1 / (_AVERAGED_EPOCHS * len(batches)))
            for kept, buffer in zip(average.buffers(), model.buffers(), strict=True):
                kept.copy_(buffer)


@torch.enable_grad()
def backward(parallel: nn.Module, objective: Objective, batch: Examples, seed: int) -> None:
    """Leave the gradient of the batch's mean loss on every rank."""
    mine = batch[ranks.share()]
    # DistributedDataParallel averages over the ranks, and waits for every parameter on each: also
    # on one with no steps, or with only steps that have no plan.
    weight = ranks.count() / len(batch) if len(mine) else 0.0
    loss = weight * objective.loss(parallel, mine if len(mine) else batch, seed)
    (loss + sum(0 * p.sum() for p in parallel.parameters() if p.requires_grad)).backward()


def _resume(
    path: PathLike, run: Mapping[str, Any], parts: Mapping[str, Any], epochs: int
) -> list[float]:
    saved = storage.read(path, "checkpoint", _CHECKPOINT_KEYS)
    remedy = "delete it to start afresh, or train to another place"
    if changed := [name for name, value in run.items() if saved["run"].get(name) != value]:
        raise ValueError(f"{path} is from a run that differs in {', '.join(changed)}; {remedy}")
    if (done := len(saved["losses"]) - 1) > epochs:
        raise ValueError(f"{path} is {done} epochs in, past the {epochs} asked for; {remedy}")
    try:
        for name in ("best", "average", "model", "optimizer"):
            parts[name].load_state_dict(saved[name])
    except (RuntimeError, ValueError, KeyError):
        raise ValueError(f"{path} is from a run with another forecaster; {remedy}") from None
    return list(saved["losses"])

"""The one optimisation loop: it steps a solver, keeps the best point, and checkpoints."""

import copy
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torch import nn

from diffoid._files import PathLike
from diffoid._progress import Bar
from diffoid.learning import processes, storage


class Solver(Protocol):
    model: nn.Module  # what the gradient moves
    candidate: nn.Module  # what is judged and kept: the model, or its running average
    optimizer: Any
    limit: int  # of the steps

    def loss(self) -> float:
        """Of the candidate; the same in every process."""

    def step(self, number: int) -> None:
        """Its random draws follow from `number`, so a checkpoint need hold no generator."""

    def has_finished(self, losses: list[float]) -> bool: ...


class Checkpoint(NamedTuple):
    path: PathLike
    run: Mapping[str, Any]  # what the file must have been made from, in plain values


def minimise(
    solver: Solver, *, label: str | None = None, checkpoint: Checkpoint | None = None
) -> list[float]:
    """Leave the solver's model at the best candidate, and return the loss from step 0 on.

    Args:
        label: of the progress bar; None shows none.
    """
    best = copy.deepcopy(solver.candidate)
    parts = {
        "best": best,
        "average": solver.candidate,
        "model": solver.model,
        "optimizer": solver.optimizer,
    }
    with Bar(label, solver.limit + 1) as bar:
        losses = [solver.loss()]
        if checkpoint is not None and Path(checkpoint.path).exists():
            losses = _resume(checkpoint, parts, solver.limit, losses[0])
        bar.advance(len(losses))
        while len(losses) <= solver.limit and not solver.has_finished(losses):
            solver.step(len(losses))
            losses.append(solver.loss())
            if best_step(losses) == len(losses) - 1:
                best.load_state_dict(solver.candidate.state_dict())
            if checkpoint is not None and processes.is_first():
                content = {"run": dict(checkpoint.run), "losses": losses}
                states = {name: part.state_dict() for name, part in parts.items()}
                storage.write(checkpoint.path, "checkpoint", content | states)
            bar.advance(note=f"best {min(losses):.4g}")
    solver.model.load_state_dict(best.state_dict())
    solver.model.eval()
    return losses


def best_step(losses: list[float]) -> int:
    return losses.index(min(losses))


def _resume(
    checkpoint: Checkpoint, parts: Mapping[str, Any], limit: int, first_loss: float
) -> list[float]:
    path, run = checkpoint
    saved = storage.read(path, "checkpoint", {"run", "losses", *parts})
    remedy = "delete it to start afresh, or train to another place"
    stated = dict(saved["run"])
    # Earlier files name their data by the last bit of every feature. Their first loss tells too.
    if stated.pop("data", None) and math.isclose(saved["losses"][0], first_loss, rel_tol=0.02):
        stated["data_digest"] = run["data_digest"]
    if changed := [name for name, value in run.items() if stated.get(name) != value]:
        raise ValueError(f"{path} is from a run that differs in {', '.join(changed)}; {remedy}")
    if (done := len(saved["losses"]) - 1) > limit:
        raise ValueError(f"{path} is {done} epochs in, past the {limit} asked for; {remedy}")
    try:
        for name, part in parts.items():
            part.load_state_dict(saved[name])
    except (RuntimeError, ValueError, KeyError):
        raise ValueError(f"{path} is from a run with another forecaster; {remedy}") from None
    return list(saved["losses"])

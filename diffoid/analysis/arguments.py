"""A layer's keywords as one flat batch, so that an analysis can call it on a few rows at a time."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid.analysis.names import NAMES, Quantities
from diffoid.dispatch.base import Layer, joined
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.steps import Steps, steps_of
from diffoid.grid.feeder import internals

_NUMBERS = NAMES["dispatch"].swept  # one for each instance
_SETS = ("pv", "noise", "later_noise")  # which, like scenarios, have many rows for each instance
_OWN = "parameters."


class Arguments:
    """Checked tensors by name. Each keeps its own batch shape until some rows are taken.

    Attributes:
        batch: the shape to which all of theirs broadcast.
        dtype: that of the layer's results.
    """

    def __init__(self, layer: Layer, keywords: Mapping[str, Any]) -> None:
        given = {name: value for name, value in keywords.items() if value is not None}
        given.pop("warm_start", None)  # a start changes no result
        given |= {_OWN + name: value for name, value in given.pop("parameters", {}).items()}
        self.layer = layer
        self.device, self.dtype = checks.placement(*given.values())
        self.tensors: dict[str, Tensor] = {}
        self._batches: dict[str, torch.Size] = {}
        for name, value in given.items():
            self.add(name, value)

    def __len__(self) -> int:
        return math.prod(self.batch)

    def add(self, name: str, value: TensorLike) -> None:
        feeder, size, trailing = self.layer.feeder, None, 0
        if name.startswith(_OWN):
            trailing = len(self.layer._parameter_shapes.get(name.removeprefix(_OWN), ()))
        elif name not in _NUMBERS:
            trailing = 2 if name.endswith("scenarios") or name in _SETS else 1
            size = len(feeder.inverter_names), "inverter"
            if name.startswith("load_"):
                size = len(internals(feeder).load_names), "load"
                value = internals(feeder).as_loads(name, value, self.device, None)
        least = 0.0 if name in ("forecast", "sigma", "pv") else None
        tensor = checks.as_tensor(name, value, self.device, size=size, minimum=least, dtype=None)
        if size and (tensor.ndim < trailing or (trailing == 2 and not tensor.shape[-2])):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, not (..., M, {size[0]})")
        self.tensors[name] = tensor.detach()
        self._batches[name] = tensor.shape[: max(0, tensor.ndim - trailing)]
        self.batch = checks.batch_shape(self._batches)

    def rows(self, size: int) -> tuple[Tensor, ...]:
        """The flat batch's rows, in equal parts of at most `size`."""
        if not len(self):
            raise ValueError(
                f"the batch has the shape {self.batch}, so there is nothing to analyse"
            )
        rows = torch.arange(len(self), device=self.device)
        return rows.tensor_split(math.ceil(len(rows) / max(1, size)))

    def take(self, rows: Tensor) -> dict[str, Tensor]:
        """Float64 tensors (B, ...). What the whole batch shares is not copied."""
        taken = {}
        for name, tensor in self.tensors.items():
            own = self._batches[name]
            flat = tensor.reshape(own.numel(), *tensor.shape[len(own) :])
            if len(flat) > 1:
                places = torch.arange(len(flat), device=self.device).reshape(own)
                flat = flat[places.expand(self.batch).flatten()[rows]]
            taken[name] = flat.double().expand(len(rows), *flat.shape[1:])
        return taken

    def solve(self, given: Mapping[str, Tensor]) -> Plan | Envelope:
        """Call the layer. Failures are masked, and `check` reports them for the whole batch."""
        layer = copy.copy(self.layer)
        layer.on_failure = "mask"
        keywords: dict[str, Any] = {k: v for k, v in given.items() if not k.startswith(_OWN)}
        if own := {k.removeprefix(_OWN): v for k, v in given.items() if k.startswith(_OWN)}:
            keywords["parameters"] = own
        return layer(**{"scenarios": None} | keywords)

    def check(self, plan: Plan | Envelope) -> None:
        """Raise as the layer would have, for the plans of the whole batch."""
        if self.layer.on_failure == "raise" and not plan.solved.all():
            reasons = [status for status in np.ravel(plan.status).tolist() if status != "solved"]
            raise checks.batch_error(f"the {self.layer.control}", ~plan.solved, reasons)


def names_of(layer: Layer) -> Quantities:
    if not isinstance(layer, Layer):
        raise ValueError(
            f"layer is a {type(layer).__name__}; pass diffoid.OIDLayer(feeder) or "
            "diffoid.EnvelopeLayer(feeder)"
        )
    return NAMES[layer.control]


def simulated_steps(pv: Tensor, load_p: Tensor, load_q: Tensor) -> Steps:
    """Steps for outcomes (B, M, ·). If all M are alike, as at night, their mean stands for them.

    The mean cost and its gradient are then the same, as each outcome has the same slopes.
    """
    powers = [pv, load_p, load_q]
    if all((power == power[:, :1]).all() for power in powers):
        powers = [power.mean(1, keepdim=True) for power in powers]
    return steps_of(*powers)


def join_plans(parts: Sequence[Plan | Envelope], shape: tuple[int, ...]) -> Plan | Envelope:
    """Flat batches, one after the other, as one batch of `shape`."""
    whole = joined(parts)
    return whole[torch.arange(len(whole), device=whole.solved.device).reshape(shape)]

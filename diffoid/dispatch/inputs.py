"""The arguments of a layer's call: checked, broadcast, and cut into chunks of bounded memory."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._implicit import refuse_transforms
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder

_WEIGHTS = ("c_R", "c_L", "c_P", "c_z", "c_F")
_PER_INVERTER = ("forecast", "lower", "upper", "surplus_weights", "group_weights", "enabled")
_PER_LOAD = ("load_p", "load_q")
_SCENARIOS = ("scenarios", "load_p_scenarios", "load_q_scenarios")
_OPTIONAL = {"c_F", *_PER_INVERTER[1:], *_SCENARIOS}
PARAMETER = "parameters."  # the prefix of the names of the user's own
WARM = "warm_start."  # that of an earlier plan's fields


class Inputs:
    """The given arguments by name. Each keeps its own batch shape until a chunk needs it."""

    def __init__(
        self,
        feeder: Feeder,
        arguments: Mapping[str, Any],
        parameter_shapes: Mapping[str, tuple[int, ...]],
    ) -> None:
        given = {k: v for k, v in arguments.items() if v is not None or k not in _OPTIONAL}
        self.device, self.dtype = checks.placement(*given.values())
        self.tensors: dict[str, Tensor] = {}
        self._batches: dict[str, tuple[int, ...]] = {}
        self._add({k: self._check(k, v, feeder, parameter_shapes) for k, v in given.items()})
        counts = {name: self.tensors[name].shape[-2] for name in _SCENARIOS if name in given}
        if len(set(counts.values())) > 1:
            raise ValueError(f"the numbers of scenarios differ: {counts}; draw as many of each")
        self.scenario_count = max(counts.values(), default=0)
        if "lower" in given and "upper" in given:
            lower, upper = self.tensors["lower"], self.tensors["upper"]
            checks.require("lower", lower, lower <= upper, "at most upper")

    def include(self, tensors: Mapping[str, tuple[Tensor, int]], scenario_count: int) -> None:
        """Carry further tensors along, each with how many dimensions belong to one instance."""
        self._add(tensors)
        if self.scenario_count not in (0, scenario_count):
            raise ValueError(
                f"count is {scenario_count}, but the loads have {self.scenario_count} scenarios"
            )
        self.scenario_count = scenario_count

    def start_from(self, plan: Plan, feeder: Feeder) -> None:
        """Carry an earlier plan along. It adds nothing to the batch, the graph or the dtype."""
        if not isinstance(plan, Plan):
            raise ValueError(f"warm_start is a {type(plan).__name__}, but must be an earlier Plan")
        batch = tuple(plan.solved.shape)
        pairs = zip(reversed(batch), reversed(self.batch), strict=False)
        if len(batch) > len(self.batch) or any(own not in (1, size) for own, size in pairs):
            raise ValueError(
                f"warm_start has the batch shape {batch}, which does not broadcast to this call's "
                f"{tuple(self.batch)}; index the plan, or leave it out"
            )
        fields = {WARM + "solved": (plan.solved.to(self.device), 0)}
        for kind, names, group in (
            ("inverters", feeder.inverter_names, ("presumed", "curtailment", "reactive")),
            ("loads", feeder.load_names, ("presumed_load_p", "presumed_load_q")),
            ("buses", feeder.bus_names, ("v_max_price", "v_min_price")),
        ):
            for name in group:
                tensor = getattr(plan, name)
                if tensor.shape != (*batch, len(names)):
                    raise ValueError(
                        f"warm_start.{name} has shape {tuple(tensor.shape)}, but this feeder has "
                        f"{len(names)} {kind}; give a plan for the same feeder"
                    )
                fields[WARM + name] = tensor.detach().to(self.device), 1
        self._add(fields)

    def _add(self, tensors: Mapping[str, tuple[Tensor, int]]) -> None:
        for name, (tensor, trailing) in tensors.items():
            refuse_transforms(tensor)
            self.tensors[name] = tensor
            self._batches[name] = tuple(tensor.shape[: tensor.ndim - trailing])
        self.batch = checks.batch_shape(self._batches)

    def _check(
        self, name: str, value: Any, feeder: Feeder, shapes: Mapping[str, tuple[int, ...]]
    ) -> tuple[Tensor, int]:
        """The tensor, and how many of its last dimensions belong to one instance."""
        device = self.device
        inverters, loads = (
            (len(feeder.inverter_names), "inverter"),
            (len(feeder.load_names), "load"),
        )
        if name == "beta":
            return checks.as_probability(name, value, device), 0
        if name in _WEIGHTS:
            return checks.as_tensor(name, value, device, minimum=0.0), 0
        if name in _PER_INVERTER:
            return checks.as_tensor(name, value, device, size=inverters, minimum=0.0), 1
        if name in _PER_LOAD:
            return checks.as_tensor(name, value, device, size=loads), 1
        if name in _SCENARIOS:
            size, minimum = (inverters, 0.0) if name == "scenarios" else (loads, None)
            tensor = checks.as_tensor(name, value, device, size=size, minimum=minimum, dtype=None)
            if tensor.ndim < 2 or not tensor.shape[-2]:
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, not (..., S, {size[0]}) with S >= 1"
                )
            return tensor, 2
        shape = shapes[name.removeprefix(PARAMETER)]
        tensor = checks.as_tensor(name, value, device)
        if tensor.ndim < len(shape) or tensor.shape[tensor.ndim - len(shape) :] != shape:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must end in {shape}")
        return tensor, len(shape)

    def chunks(self, size: int) -> Iterator[dict[str, Tensor]]:
        """Float64 tensors (B, ...) for at most `size` instances at a time, in equal parts."""
        total = math.prod(self.batch)
        size = math.ceil(total / math.ceil(total / size))
        columns = [self._pieces(name, size) for name in self.tensors]
        for pieces in zip(*columns, strict=True):
            yield {name: piece.double() for name, piece in zip(self.tensors, pieces, strict=True)}

    def _pieces(self, name: str, size: int) -> Iterator[Tensor]:
        tensor, own = self.tensors[name], self._batches[name]
        total, count = math.prod(self.batch), math.prod(own)
        flat = tensor.reshape(count, *tensor.shape[len(own) :])
        if count in (1, total):
            flat = flat.expand(total, *flat.shape[1:])
            return iter(flat.split(size) if size < total else (flat,))
        rows = torch.arange(count, device=self.device).reshape(own).expand(self.batch).flatten()
        return (flat.index_select(0, part) for part in rows.split(size))

"""The arguments of a layer's call: checked, broadcast, and cut into chunks of bounded memory."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import Batched
from diffoid._implicit import refuse_transforms
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder, internals

PARAMETER = "parameters."  # before the names of an extension's own


class Kind(NamedTuple):
    """What an argument holds for one instance. "pv" is the available kW of each inverter."""

    of: Literal["weight", "probability", "inverter", "pv", "load"]
    drawn: bool = False  # once for each scenario

    @property
    def dimensions(self) -> int:
        return (self.of in ("inverter", "pv", "load")) + self.drawn


class Named(Batched):
    """Tensors (B, ...) whose names are known only at run time, as attributes."""

    def __init__(self, **tensors: Tensor) -> None:
        vars(self).update(tensors)


@dataclass(kw_only=True)
class Request(Batched):
    """B instances, in float64. The layers' `forward` says what each field means."""

    forecast: Annotated[Tensor, Kind("pv")]
    load_p: Annotated[Tensor, Kind("load")]
    load_q: Annotated[Tensor, Kind("load")]
    beta: Annotated[Tensor, Kind("probability")]
    scenarios: Annotated[Tensor | None, Kind("pv", drawn=True)] = None
    load_p_scenarios: Annotated[Tensor | None, Kind("load", drawn=True)] = None
    load_q_scenarios: Annotated[Tensor | None, Kind("load", drawn=True)] = None

    @property
    def scenario_count(self) -> int:
        drawn = self.scenarios, self.load_p_scenarios, self.load_q_scenarios
        return max((each.shape[1] for each in drawn if each is not None), default=0)


@dataclass
class EarlierPlan(Batched):
    """The fields of a `Plan` that a warm start reads."""

    solved: Tensor
    presumed: Tensor
    curtailment: Tensor
    reactive: Tensor
    presumed_load_p: Tensor
    presumed_load_q: Tensor
    v_max_price: Tensor
    v_min_price: Tensor


@dataclass(kw_only=True)
class DispatchRequest(Request):
    c_R: Annotated[Tensor, Kind("weight")]
    c_L: Annotated[Tensor, Kind("weight")]
    c_P: Annotated[Tensor, Kind("weight")]
    c_z: Annotated[Tensor, Kind("weight")]
    c_F: Annotated[Tensor | None, Kind("weight")] = None
    lower: Annotated[Tensor | None, Kind("pv")] = None
    upper: Annotated[Tensor | None, Kind("pv")] = None
    surplus_weights: Annotated[Tensor | None, Kind("inverter")] = None
    group_weights: Annotated[Tensor | None, Kind("inverter")] = None
    enabled: Annotated[Tensor | None, Kind("inverter")] = None
    parameters: Named = field(default_factory=Named)
    warm_start: EarlierPlan | None = None


@dataclass(kw_only=True)
class EnvelopeRequest(Request):
    min_export: Annotated[Tensor, Kind("inverter")]
    max_export: Annotated[Tensor | None, Kind("inverter")] = None
    weights: Annotated[Tensor | None, Kind("inverter")] = None


Asked = TypeVar("Asked", bound=Request)


class _Given(NamedTuple):
    tensor: Tensor
    batch: tuple[int, ...]


class Call(Generic[Asked]):
    """The checked arguments of one call. Each keeps its own batch shape until a chunk needs it.

    Args:
        others: further arguments that count for the device and the dtype.
    """

    def __init__(
        self, request: type[Asked], feeder: Feeder, *others: object, **arguments: Any
    ) -> None:
        self._request, self._feeder = request, feeder
        self.device, self.dtype = checks.placement(*arguments.values(), *others)
        self._given: dict[str, _Given] = {}
        self._groups: dict[str, Callable[..., Batched]] = {}
        counts = {}
        for each in fields(request):
            value, (kind,) = arguments.get(each.name), getattr(each.type, "__metadata__", [None])
            if kind and not (value is None and each.default is None):
                self._add(each.name, self._checked(each.name, value, kind), kind.dimensions)
                if kind.drawn:
                    counts[each.name] = self._given[each.name].tensor.shape[-2]
        if len(set(counts.values())) > 1:
            raise ValueError(f"the numbers of scenarios differ: {counts}; draw as many of each")

    def require_at_most(self, name: str, bound: str) -> None:
        if name in self._given and bound in self._given:
            value = self._given[name].tensor
            checks.require(name, value, value <= self._given[bound].tensor, f"at most {bound}")

    def add_parameters(
        self, values: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        """Those of an extension, which declares their `shapes`."""
        if set(values) != set(shapes):
            raise ValueError(
                f"parameters names {sorted(values)}, but the layer's extension has {sorted(shapes)}"
            )
        self._groups["parameters"] = Named
        for own, shape in shapes.items():
            name = PARAMETER + own
            tensor = checks.as_tensor(name, values[own], self.device)
            if tensor.ndim < len(shape) or tensor.shape[tensor.ndim - len(shape) :] != shape:
                raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must end in {shape}")
            self._add(name, tensor, len(shape))

    def start_from(self, plan: Plan) -> None:
        """Carry an earlier plan along. It adds nothing to the batch, the graph or the dtype."""
        if not isinstance(plan, Plan):
            raise ValueError(f"warm_start is a {type(plan).__name__}, but must be an earlier Plan")
        batch, feeder = tuple(plan.solved.shape), self._feeder
        pairs = zip(reversed(batch), reversed(self.batch), strict=False)
        if len(batch) > len(self.batch) or any(own not in (1, size) for own, size in pairs):
            raise ValueError(
                f"warm_start has the batch shape {batch}, which does not broadcast to this call's "
                f"{tuple(self.batch)}; index the plan, or leave it out"
            )
        self._groups["warm_start"] = EarlierPlan
        self._add("warm_start.solved", plan.solved.to(self.device), 0)
        for kind, names, group in (
            ("inverters", feeder.inverter_names, ("presumed", "curtailment", "reactive")),
            ("loads", internals(feeder).load_names, ("presumed_load_p", "presumed_load_q")),
            ("buses", feeder.bus_names, ("v_max_price", "v_min_price")),
        ):
            for name in group:
                tensor = getattr(plan, name)
                if kind == "loads" and tensor.shape[-1:] == (len(feeder.load_names),):
                    tensor = internals(feeder).as_loads(name, tensor, self.device)
                if tensor.shape != (*batch, len(names)):
                    raise ValueError(
                        f"warm_start.{name} has shape {tuple(tensor.shape)}, but this feeder has "
                        f"{len(names)} {kind}; give a plan for the same feeder"
                    )
                self._add(f"warm_start.{name}", tensor.detach().to(self.device), 1)

    def blank(self) -> Asked:
        """One instance with no power, which has the shapes of the others and their graph."""
        tensors = {}
        for name, (tensor, batch) in self._given.items():
            nothing = tensor.flatten()[:0].double().sum() + (0.5 if name == "beta" else 0.0)
            tensors[name] = nothing.expand(1, *tensor.shape[len(batch) :])
        return self._assembled(tensors)

    def chunks(self, size: int) -> Iterator[Asked]:
        """At most `size` instances at a time, in equal parts."""
        total = math.prod(self.batch)
        size = math.ceil(total / math.ceil(total / size))
        for pieces in zip(*(self._pieces(*each, size) for each in self._given.values())):  # noqa: B905
            yield self._assembled(dict(zip(self._given, map(Tensor.double, pieces), strict=True)))

    def _add(self, name: str, tensor: Tensor, dimensions: int) -> None:
        refuse_transforms(tensor)
        self._given[name] = _Given(tensor, tuple(tensor.shape[: tensor.ndim - dimensions]))
        self.batch = checks.batch_shape({name: each.batch for name, each in self._given.items()})

    def _checked(self, name: str, value: Any, kind: Kind) -> Tensor:
        inner, device = internals(self._feeder), self.device
        dtype = None if kind.drawn else torch.float64  # scenarios are too large to copy whole
        if kind.of == "probability":
            return checks.as_probability(name, value, device)
        if kind.of == "load":
            tensor = inner.as_loads(name, value, device, dtype)
        else:
            size = None if kind.of == "weight" else (len(inner.circuit.inverters), "inverter")
            tensor = checks.as_tensor(name, value, device, size=size, minimum=0.0, dtype=dtype)
        if kind.drawn and (tensor.ndim < 2 or not tensor.shape[-2]):
            shape = tuple(tensor.shape)
            raise ValueError(f"{name} has shape {shape}, not (..., S, {shape[-1]}) with S >= 1")
        return inner.usable(tensor) if kind.of == "pv" else tensor

    def _pieces(self, tensor: Tensor, own: tuple[int, ...], size: int) -> Iterator[Tensor]:
        total, count = math.prod(self.batch), math.prod(own)
        flat = tensor.reshape(count, *tensor.shape[len(own) :])
        if count in (1, total):
            flat = flat.expand(total, *flat.shape[1:])
            return iter(flat.split(size) if size < total else (flat,))
        rows = torch.arange(count, device=self.device).reshape(own).expand(self.batch).flatten()
        return (flat.index_select(0, part) for part in rows.split(size))

    def _assembled(self, tensors: Mapping[str, Tensor]) -> Asked:
        values: dict[str, Any] = {name: each for name, each in tensors.items() if "." not in name}
        for group, record in self._groups.items():
            own = {
                name.partition(".")[2]: each
                for name, each in tensors.items()
                if name.startswith(f"{group}.")
            }
            values[group] = record(**own)
        return self._request(**values)

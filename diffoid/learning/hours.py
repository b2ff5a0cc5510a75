"""Steps to plan and then simulate, and what the plans cost."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeAlias, cast

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._checks import TensorLike
from diffoid.data.weights import PAPER_WEIGHTS
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.feeder import Feeder
from diffoid.learning.simulation import Outcome, simulate

# From the numbers (B,) of some steps to their forecast (B, H) and scenarios (B, S, H) or None.
Predict: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor | None]]
Weights: TypeAlias = Mapping[str, Any]
Prices: TypeAlias = Mapping[str, float] | None

_CHUNK_VALUES = 4_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Hours:
    """T steps. Scenarios are made on demand, as those of a year can fill the memory.

    Attributes:
        load_p, load_q: (T, L) what the plans are made for.
        pv: (T, M, H) the outcomes.
        real_load_p, real_load_q: (T, L) what the plans meet.
    """

    predict: Predict
    load_p: Tensor
    load_q: Tensor
    pv: Tensor
    real_load_p: Tensor
    real_load_q: Tensor

    @classmethod
    def of(
        cls,
        feeder: Feeder,
        forecast: TensorLike,
        scenarios: TensorLike,
        load_p: TensorLike,
        load_q: TensorLike,
        pv: TensorLike,
    ) -> Self:
        """Check the arguments of a public function: one batch dimension T, which broadcasts."""
        device, _ = checks.placement(forecast, scenarios, load_p, load_q, pv)
        inverters = (len(feeder.inverter_names), "inverter")
        loads = (len(feeder.load_names), "load")
        tensors, batches = {}, {}
        for name, value, size, shape in (
            ("forecast", forecast, inverters, "TH"),
            ("scenarios", scenarios, inverters, "TSH"),
            ("load_p", load_p, loads, "TL"),
            ("load_q", load_q, loads, "TL"),
            ("pv", pv, inverters, "TMH"),
        ):
            least = 0.0 if size is inverters else None
            tensor = checks.as_tensor(name, value, device, size=size, minimum=least, dtype=None)
            if tensor.ndim == len(shape) - 1:
                tensor = tensor[None]
            if tensor.ndim != len(shape) or 0 in tensor.shape[:-1]:
                raise ValueError(
                    f"{name} has shape {tuple(tensor.shape)}, but must be ({', '.join(shape)}) "
                    "and not empty"
                )
            tensors[name], batches[name] = tensor.detach(), tensor.shape[:1]
        (steps,) = checks.batch_shape(batches)
        if len(tensors["pv"]) != steps:  # (T, H) would pass for T outcomes of every step
            raise ValueError(
                f"pv must be ({steps}, M, {inverters[0]}); for one outcome a step, pass pv[:, None]"
            )
        mean, drawn, p, q, real = (t.expand(steps, *t.shape[1:]) for t in tensors.values())
        return cls(
            predict=lambda rows: (mean[rows].double(), drawn[rows].double()),
            load_p=p,
            load_q=q,
            pv=real,
            real_load_p=p,
            real_load_q=q,
        )

    def __len__(self) -> int:
        return len(self.pv)

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self), device=self.pv.device)

    def take(self, rows: Tensor) -> Self:
        tensors = {name: value[rows] for name, value in vars(self).items() if name != "predict"}
        return replace(self, predict=lambda some: self.predict(rows[some]), **tensors)

    def chunks(self, feeder: Feeder) -> Iterator[Self]:
        """Consecutive parts, each small enough to solve and simulate at once."""
        if len(self):
            with torch.no_grad():
                scenarios = self.predict(self.rows[:1])[1]
            values = 8 * self.pv.shape[1] * len(feeder.bus_names)
            values += 0 if scenarios is None else scenarios.numel()
            yield from map(self.take, self.rows.split(max(1, _CHUNK_VALUES // values)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """How the plans of T steps did in M outcomes each.

    Attributes:
        procurement, losses, overvoltage: (T, M) the parts of the cost of an hour.
        over_limit: (T, M) bool.
        under_limit: (T, M) bool; the same for the lower limits.
        excess: (T, M) the most by which a bus is above its limit in pu; negative if none is.
        curtailed: (T, M) in kW.
        collapsed: (T, M) bool; the power flow has no solution.
        called: (T,) how many inverters were.
        status: (T,) of each plan. One that is not "solved" was simulated without control.
    """

    procurement: Tensor
    losses: Tensor
    overvoltage: Tensor
    over_limit: Tensor
    under_limit: Tensor
    excess: Tensor
    curtailed: Tensor
    collapsed: Tensor
    called: Tensor
    status: list[str]

    @property
    def cost(self) -> Tensor:
        return self.procurement + self.losses + self.overvoltage

    @property
    def failures(self) -> dict[int, str]:
        return {step: reason for step, reason in enumerate(self.status) if reason != "solved"}


class _Setpoints(NamedTuple):
    """The part of a `Plan` that a simulation reads."""

    presumed: Tensor
    curtailment: Tensor
    reactive: Tensor


def check_settings(layer: OIDLayer, weights: Weights | None, prices: Prices) -> dict[str, Any]:
    """`weights` with the paper's values filled in, after a check of all three arguments."""
    if not isinstance(layer, OIDLayer):
        raise ValueError(f"layer is a {type(layer).__name__}; pass diffoid.OIDLayer(feeder)")
    for name in prices or {}:
        known = list(inspect.signature(Outcome.cost).parameters)[1:]
        checks.require_choice("a key of prices", name, known)
    cpu, filled = torch.device("cpu"), dict[str, Any](PAPER_WEIGHTS)
    for name, value in (weights or {}).items():
        checks.require_choice("a key of weights", name, (*PAPER_WEIGHTS, "surplus_weights"))
        shape = () if name in PAPER_WEIGHTS else (len(layer.feeder.inverter_names),)
        tensor = checks.as_tensor(name, value, cpu, minimum=0.0).detach()
        if tensor.shape != shape:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must have {shape}")
        filled[name] = tensor if shape else tensor.item()
    checks.as_probability("beta", filled["beta"], cpu)
    return filled


def masking(layer: OIDLayer) -> OIDLayer:
    """A twin of `layer` that flags a step with no plan, so that one such step ends no run."""
    twin = copy.copy(layer)
    twin.on_failure = "mask"
    return twin


def warn_of_missing_plans(reasons: list[str]) -> None:
    """Called by a public function itself, so that the warning points at its caller."""
    if reasons:
        warnings.warn(
            f"there is no plan for {len(reasons)} of the steps, so they count as steps without "
            f"control; the first is {reasons[0]}",
            stacklevel=3,
        )


def score(layer: OIDLayer, hours: Hours, weights: Weights | None, prices: Prices) -> Scores:
    """Plan and simulate all steps at once, with a graph. `weights=None` is no control."""
    zeros = hours.pv.new_zeros(len(hours), hours.pv.shape[-1], dtype=torch.float64)
    setpoints, status = _Setpoints(zeros, zeros, zeros), ["solved"] * len(hours)
    if weights is not None:
        forecast, scenarios = hours.predict(hours.rows)
        rows = indices(_may_act(layer, hours, forecast, scenarios, weights))
        if len(rows):
            plan = layer(
                forecast[rows],
                None if scenarios is None else scenarios[rows],
                hours.load_p[rows],
                hours.load_q[rows],
                **_on_device(weights, zeros.device),
            )
            planned = (getattr(plan, name) for name in _Setpoints._fields)
            setpoints = _Setpoints(*(zeros.index_copy(0, rows, value) for value in planned))
            for row, reason in zip(rows.tolist(), plan.status, strict=True):
                status[row] = reason
    real = (hours.pv, hours.real_load_p, hours.real_load_q)
    outcome = simulate(layer.feeder, cast(Plan, setpoints), *real, on_failure=layer.on_failure)
    v_min, v_max = layer.feeder.v_min.to(zeros.device), layer.feeder.v_max.to(zeros.device)
    return Scores(
        **outcome.cost_parts(**(prices or {})),
        over_limit=outcome.over_limit,
        under_limit=(outcome.voltage < v_min - LIMIT_TOLERANCE).any(-1),
        excess=(outcome.voltage - v_max).amax(-1),
        curtailed=outcome.curtailed.sum(-1),
        collapsed=~outcome.converged,
        called=((setpoints.curtailment != 0) | (setpoints.reactive != 0)).sum(-1),
        status=status,
    )


@torch.no_grad()
def score_all(layer: OIDLayer, hours: Hours, weights: Weights | None, prices: Prices) -> Scores:
    """`score` for any number of steps, with no graph."""
    parts = [score(layer, chunk, weights, prices) for chunk in hours.chunks(layer.feeder)]
    names = [field.name for field in fields(Scores) if field.name != "status"]
    return Scores(
        **{name: torch.cat([getattr(part, name) for part in parts]) for name in names},
        status=[reason for part in parts for reason in part.status],
    )


@torch.no_grad()
def may_need_control(layer: OIDLayer, hours: Hours, weights: Weights) -> Tensor:
    """(T,) bool. Where it is False, the plan calls on no inverter, whatever c_R and β are."""
    masks = [
        _may_act(layer, chunk, *chunk.predict(chunk.rows), weights)
        for chunk in hours.chunks(layer.feeder)
    ]
    return torch.cat([hours.rows[:0] > 0, *masks])


def _may_act(
    layer: OIDLayer, hours: Hours, forecast: Tensor, scenarios: Tensor | None, weights: Weights
) -> Tensor:
    """(T,): False where no control is optimal at both ends of D, which spares most solves.

    That is where the limits hold, and no inverter saves more in losses than it costs to call.
    """
    if layer.backend != "torch":  # an extension may ask for anything
        return hours.rows >= 0
    feeder, device = layer.feeder, forecast.device
    top = forecast if scenarios is None else scenarios.amax(1).maximum(forecast)
    with torch.inference_mode(False), torch.enable_grad():
        p = torch.stack([forecast, top]).detach().clone().requires_grad_()
        q = torch.zeros_like(p, requires_grad=True)
        loads = (hours.load_p.clone(), hours.load_q.clone())
        flow = feeder.power_flow(p, q, *loads, on_failure="mask")
        by_p, by_q = torch.autograd.grad(flow.losses.sum(), (p, q))
    c_L, c_P, c_z = (weights.get(name, PAPER_WEIGHTS[name]) for name in ("c_L", "c_P", "c_z"))
    saving = torch.hypot((c_L * by_p - c_P).clamp(min=0), c_L * by_q)
    outside = (flow.voltage > feeder.v_max.to(device)) | (flow.voltage < feeder.v_min.to(device))
    tempted = (saving >= c_z) | (p > feeder.rating.to(device))
    return (outside.any(-1) | tempted.any(-1) | ~flow.converged).any(0)


def _on_device(weights: Weights, device: torch.device) -> dict[str, Any]:
    return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in weights.items()}

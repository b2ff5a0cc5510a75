"""Variants on top of the layer: on/off decisions (1), and weights for the surplus by place."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import COLLAPSE, OperatingPoint, solve_currents

_REWEIGHTINGS = 4
_SMALL_EFFORT = 0.05  # of a rating; keeps an idle inverter's weight finite


def select_inverters(
    layer: OIDLayer,
    forecast: TensorLike,
    scenarios: TensorLike | None,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    c_z: TensorLike = 0.9,
    group_weights: TensorLike = 1.0,
    enabled: TensorLike = 1.0,
    **arguments: Any,
) -> Plan:
    """Dispatch with c_z paid for each selected inverter, however little it does, as in (1a).

    The group norm is reweighted by one over each inverter's last effort, so that it comes to count
    inverters. The plan is then solved again on the chosen set, with no group norm. That is a
    heuristic; `docs/layer.md` compares it with enumeration.

    The arguments are those of the layer. The plan's objective is (1a) plus the risk term, and its
    gradients hold the selection fixed.
    """
    trial = copy.copy(layer)
    trial.on_failure = "mask"
    given = (forecast, scenarios, load_p, load_q)
    with torch.no_grad():
        plan = trial(*given, c_z=c_z, group_weights=group_weights, enabled=enabled, **arguments)
    device = plan.presumed.device
    rating = layer.feeder.rating.to(device)
    factor = checks.as_tensor("group_weights", group_weights, device)
    fee = checks.as_tensor("c_z", c_z, device)[..., None] * factor
    allowed = (checks.as_tensor("enabled", enabled, device) > 0).expand_as(plan.selected)

    with torch.no_grad():
        candidates = [allowed, plan.selected]
        # One start takes every inverter to work at its rating, and the other is the layer's plan.
        effort = torch.stack([rating.expand_as(plan.presumed), _effort(plan)])
        for _ in range(_REWEIGHTINGS):
            weights = factor / (effort + _SMALL_EFFORT * rating)
            pair = trial(*given, c_z=c_z, group_weights=weights, enabled=enabled, **arguments)
            effort = _effort(pair)
            candidates += pair.selected.unbind()
        # The least busy inverter of a set may not be worth its fee.
        least = torch.where(pair.selected, effort, torch.inf).argmin(-1, keepdim=True)
        candidates += pair.selected.scatter(-1, least, False).unbind()
        sets = torch.stack(candidates)
        plans = trial(*given, c_z=0.0, enabled=sets, **arguments)
        costs = torch.where(plans.solved, _with_fees(plans, fee), torch.inf)
        chosen = sets.take_along_dim(costs.argmin(0)[None, ..., None], 0)[0]

    plan = layer(*given, c_z=0.0, enabled=chosen, **arguments)
    return replace(plan, objective=_with_fees(plan, fee))


def _effort(plan: Plan) -> Tensor:
    return torch.hypot(plan.curtailment, plan.reactive).double()


def _with_fees(plan: Plan, fee: Tensor) -> Tensor:
    return plan.objective + (fee * plan.selected).sum(-1).to(plan.objective.dtype)


def sensitivity_weights(feeder: Feeder) -> Tensor:
    """(H,) `surplus_weights` for the layer: what a kW at each home does to the voltage.

    Each is the largest rise that a kW from that inverter causes at any bus, with nothing else
    connected. They average 1, so c_R keeps its scale.
    """
    network = internals(feeder).network(torch.device("cpu"))
    injection = network.fixed_injection[None]
    current, converged = solve_currents(network, injection)
    if not converged:
        raise checks.batch_error("the power flow", ~converged[0], [COLLAPSE])
    slopes = OperatingPoint(network, injection, current).output_slopes()
    rise = torch.cat([part[0, 0].amax(1) for _, part in slopes]).clamp(min=0)
    if not rise.any():
        raise ValueError("no inverter raises any voltage, so sensitivities cannot weight them")
    return rise / rise.mean()

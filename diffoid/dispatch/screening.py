"""Which instances can need control at all. Most hours of a year cannot, and need no solve."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from diffoid.dispatch.layer import OIDLayer


def may_act(layer: OIDLayer, given: Mapping[str, Any]) -> Tensor:
    """(B,): False where the plan calls on no inverter, whatever c_R and β are.

    That is where, at both ends of D, the limits hold and no inverter saves more in losses than it
    costs to call. `given` holds the layer's arguments as (B, ...), and c_L, c_P and c_z.
    """
    feeder, forecast, scenarios = layer.feeder, given["forecast"], given.get("scenarios")
    device = forecast.device
    if layer.backend != "torch":  # an extension may ask for anything
        return torch.ones(len(forecast), dtype=torch.bool, device=device)
    top = forecast if scenarios is None else scenarios.amax(1).maximum(forecast)
    with torch.inference_mode(False), torch.enable_grad():
        p = torch.stack([forecast, top]).detach().clone().requires_grad_()
        q = torch.zeros_like(p, requires_grad=True)
        loads = (given[name].detach().clone() for name in ("load_p", "load_q"))
        flow = feeder.power_flow(p, q, *loads, on_failure="mask")
        by_p, by_q = torch.autograd.grad(flow.losses.sum(), (p, q))
    saving = torch.hypot((given["c_L"] * by_p - given["c_P"]).clamp(min=0), given["c_L"] * by_q)
    outside = (flow.voltage > feeder.v_max.to(device)) | (flow.voltage < feeder.v_min.to(device))
    tempted = (saving >= given["c_z"]) | (p > feeder.rating.to(device))
    return (outside.any(-1) | tempted.any(-1) | ~flow.converged).any(0)

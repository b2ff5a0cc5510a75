"""Which instances can need a dispatch at all. Most hours of a year cannot, and need no solve."""

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.request import DispatchRequest
from diffoid.dispatch.response import Procurement, unordered


def may_procure(limits: LimitSet, request: DispatchRequest, in_cvar: bool) -> Tensor:
    """(B,): False where no control keeps the limits, and none saves more than it costs.

    The limits are tested as the loop tests them: `in_cvar` over the scenarios, or else at the
    presumed powers, which c_R moves from the forecast to the most PV and the least loads.
    """
    scenarios, forecast = (
        JointScenarios.of(request),
        (request.forecast, request.load_p, request.load_q),
    )
    acts = _at(limits, request, *forecast)
    if not (request.scenario_count and len(rows := indices(~acts))):
        return acts
    request, scenarios = (
        request.take(rows),
        scenarios.take(rows) if len(rows) < len(acts) else scenarios,
    )
    if in_cvar:
        none = torch.zeros_like(request.forecast)
        later = (scenarios.cvar(limits, Procurement(none, none, none)) > limits.upper).any(1)
    else:
        far = scenarios.pv.amax(1), scenarios.load_p.amin(1), scenarios.load_q.amin(1)
        ends = (
            request.forecast.maximum(far[0]),
            request.load_p.minimum(far[1]),
            request.load_q.minimum(far[2]),
        )
        later = _at(limits, request, *ends)
    return acts.index_put((rows,), later)


def _at(limits: LimitSet, request: DispatchRequest, pv: Tensor, *loads: Tensor) -> Tensor:
    """(B,): where these powers pass a limit, or where control would pay for itself in losses."""
    feeder, rating = limits.feeder, limits.inner.sites(pv.device).rating
    with torch.inference_mode(False), torch.enable_grad():
        p, q = (power.clone().requires_grad_() for power in unordered(limits.inner, pv))
        flow = feeder.power_flow(p, q, *(load.clone() for load in loads), on_failure="mask")
        by_p, by_q = torch.autograd.grad(flow.losses.sum(), (p, q))
    c_L, c_P, c_z = (weight[:, None] for weight in (request.c_L, request.c_P, request.c_z))
    tempted = (torch.hypot((c_L * by_p - c_P).relu(), c_L * by_q) >= c_z) | (pv > rating)
    voltage = limits.limits[0]
    acts = ((flow.voltage > voltage.upper) | (flow.voltage < voltage.lower)).any(1)
    if limits.rating:
        acts |= (flow.loading > limits.rating.max_loading).any(1)
    return acts | tempted.any(1) | ~flow.converged

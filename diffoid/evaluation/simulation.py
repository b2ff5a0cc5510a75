"""What a plan does when it meets the PV power that really comes."""

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid._implicit import eager
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.response import Procurement, Response
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.evaluation.outcome import Outcome
from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import port_current


@eager
def simulate(
    feeder: Feeder,
    plan: Plan | Envelope | None,
    pv: TensorLike,
    load_p: TensorLike,
    load_q: TensorLike,
    *,
    curves: Curves | None = None,
    on_failure: str = "raise",
) -> Outcome:
    """Run a batch (...) of plans against M outcomes each, on the AC network, differentiably.

    Under a `Plan`, an inverter curtails what exceeds its planned output, but never more than was
    procured. Its output is capped at its rating, and q_c is clipped to what it can deliver at that
    output. Under an `Envelope`, it curtails what its home would export above the limit.

    Curves then act on top: volt-watt and the export limit cap that output, and volt-var adds to
    that reactive power. Their steady state is found together with the power flow.

    Args:
        plan: a plan or an envelope. None is no control.
        pv: (..., M, H) the available power in kW. For one outcome each, pass `pv[..., None, :]`.
        load_p, load_q: (..., L), or (..., M, L) with as many dimensions as `pv` and the plans'
            batch together have, in kW and kvar.
        curves: the inverters' local control, such as `feeder.curves`.
        on_failure: "raise" a `SolveError` on voltage collapse or curves that do not settle, or
            "mask" those outcomes.
    """
    response: Response = plan._response if plan else Procurement(*torch.zeros(3).double())
    setpoints, inner = vars(response), internals(feeder)
    device, dtype = checks.placement(plan and next(iter(setpoints.values())), pv, load_p, load_q)
    inverters = len(feeder.inverter_names), "inverter"
    checked = [
        checks.as_tensor(f"plan.{k}", v, device, size=inverters) for k, v in setpoints.items()
    ]
    response = type(response)(*checked).for_each_scenario()
    available = inner.usable(checks.as_tensor("pv", pv, device, size=inverters, minimum=0.0))
    if available.ndim < 2:
        raise ValueError(
            f"pv has shape {tuple(available.shape)}, not (..., M, {inverters[0]}); "
            "for one outcome, pass pv[..., None, :]"
        )
    batch = checks.batch_shape({"plan": checked[0].shape[:-1], "pv": available.shape[:-2]})
    demands = []
    for name, value in ("load_p", load_p), ("load_q", load_q):
        demand = inner.as_loads(name, value, device)
        demands.append(demand if demand.ndim > len(batch) + 1 else demand.unsqueeze(-2))
    checks.batch_shape({"pv": (*batch, available.shape[-2]), "load_p": demands[0].shape[:-1]})

    delivery = _, output, delivered = response.deliver(inner, available, demands[0])
    prepaid, metered = response.shed(inner, available, delivery)
    rating, of_curves = inner.sites(device).rating, {}
    if curves is None:
        flow = feeder.power_flow(output, delivered, *demands, on_failure=on_failure)
    else:
        powers = available, *demands
        state, flow = response.under_curves(feeder, curves, powers, delivery, on_failure)
        of_curves = {
            "curve_reactive": (state.q - delivered).to(dtype),
            "unsettled": state.unsettled,
        }
        metered, output, delivered = metered + (output - state.p), state.p, state.q
    v_min, v_max = feeder.v_min.to(device), feeder.v_max.to(device)
    excess, deficit = (flow.voltage - v_max).clamp(min=0), (v_min - flow.voltage).clamp(min=0)
    at_stake = flow.losses + torch.hypot(*demands).detach().sum(-1) + rating.sum()
    each, flowing = (*flow.losses.shape, len(rating)), flow.converged | flow.hunting
    loading = flow.loading
    if not flowing.all():
        loading = torch.where(flowing[..., None], loading, _worst_loading(feeder, *demands))
    return Outcome(
        voltage=flow.voltage.to(dtype),
        overvoltage=torch.where(flowing, excess.sum(-1), len(v_max)).to(dtype),
        undervoltage=torch.where(flowing, deficit.sum(-1), v_min.sum()).to(dtype),
        over_limit=excess.amax(-1) > LIMIT_TOLERANCE,
        loading=loading.to(dtype),
        losses=torch.where(flowing, flow.losses, at_stake).to(dtype),
        curtailed=(prepaid + metered).to(dtype).expand(each),
        curve_curtailed=metered.to(dtype).expand(each if metered.ndim else ()),
        output=output.to(dtype).expand(each),
        reactive=delivered.to(dtype).expand(each),
        converged=flow.converged,
        taps=flow.taps.to(dtype),
        hunting=flow.hunting,
        plan=plan and plan.to(device),
        **of_curves,
    )


@torch.no_grad()
def _worst_loading(feeder: Feeder, load_p: Tensor, load_q: Tensor) -> Tensor:
    """(..., B): the loads' currents plus the inverters' at their ratings, at half the voltage."""
    network, rating = internals(feeder).network(load_p.device), feeder.rating.to(load_p.device)
    load_p, load_q = torch.broadcast_tensors(load_p, load_q)
    p, q = (load.reshape(-1, load.shape[-1]) for load in (load_p, load_q))
    no_output, no_load = 0 * rating[None], 0 * p[:1]
    parts = []
    for powers in (no_output, no_output, p, q), (rating[None], no_output, no_load, no_load):
        current = 2 * port_current(network, network.injection(*powers), network.port_open)
        parts.append(internals(feeder).loading(current, network.supplied.expand(len(current), -1)))
    return (parts[0] + parts[1]).reshape(*load_p.shape[:-1], len(feeder.branch_names))

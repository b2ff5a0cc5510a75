"""The power flow of a feeder whose inverters follow curves."""

from dataclasses import replace

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid.grid.control.curves import Curves, check_curves
from diffoid.grid.control.steady_state import UNSETTLED, SteadyState, steady_state
from diffoid.grid.feeder import Feeder
from diffoid.grid.flow import COLLAPSE, PowerFlow

_CHUNK_VALUES = 1 << 17  # of the ports' currents


def controlled_flow(
    feeder: Feeder,
    curves: Curves,
    p: Tensor,
    q: Tensor,
    load_p: Tensor,
    load_q: Tensor,
    *,
    on_failure: str,
) -> tuple[SteadyState, PowerFlow]:
    """As `Feeder.power_flow`, for inverters that are offered p (..., H) and told to give q."""
    checks.require_choice("on_failure", on_failure, ("raise", "mask"))
    curves = check_curves(curves, len(feeder.inverter_names))
    network, sites = feeder._network(p.device), feeder._sites(p.device)
    batch, powers = feeder._flatten_powers(p.device, p, q, load_p, load_q)
    rows = max(16, _CHUNK_VALUES // len(network.port_open))
    chunks = zip(*(power.split(rows) for power in powers), strict=True)
    first, *others = (steady_state(network, sites, curves, *chunk) for chunk in chunks)
    state = first.map(lambda *parts: torch.cat(parts).reshape(batch + parts[0].shape[1:]), *others)
    flow = feeder.power_flow(state.p, state.q, load_p, load_q, on_failure="mask")
    failed = state.collapsed | state.unsettled | ~flow.converged
    if on_failure == "raise" and failed.any():
        reasons = [UNSETTLED if flag else COLLAPSE for flag in state.unsettled[failed].tolist()]
        raise checks.batch_error("the power flow with curves", failed, reasons)
    return state, replace(flow, converged=~failed, _loading=lambda: flow.loading)

"""The power flow of a feeder whose inverters follow curves."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid.grid.control.curves import Curves, check_curves
from diffoid.grid.control.steady_state import UNSETTLED, SteadyState, steady_state
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import COLLAPSE, PowerFlow
from diffoid.grid.internals import Internals
from diffoid.grid.regulators.positions import in_order, take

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
    cap: Tensor | None = None,
) -> tuple[SteadyState, PowerFlow]:
    """As `Feeder.power_flow`, for inverters that are offered p (..., H) and told to give q.

    A `cap` (..., H) in kW lowers their output as an export limit does, and not what is available.
    """
    checks.require_choice("on_failure", on_failure, ("raise", "mask"))
    curves, inner = check_curves(curves, len(feeder.inverter_names)), internals(feeder)
    if cap is not None:
        p, cap = torch.broadcast_tensors(p, cap)
    batch, powers = inner.flatten_powers(p.device, p, q, load_p, load_q)
    if cap is not None:
        powers.append(checks.flatten_batch(cap.double(), batch, 1))
    sites, ports = inner.sites(p.device), len(inner.network(p.device).port_open)

    # Settling the taps solves each element several times, and each solve starts from the last.
    last = powers[0].new_full((len(powers[0]), 2, len(sites.rating)), torch.nan)

    def steady(frozen: Internals, rows: np.ndarray) -> SteadyState:
        network, places = frozen.network(p.device), torch.from_numpy(rows).to(p.device)
        state = steady_state(network, sites, curves, *take(powers, rows), start=last[places])
        last[places] = torch.stack([state.p, state.q], 1).detach()
        return state

    def respond(frozen: Internals, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        state = steady(frozen, rows)
        return state.p, state.q

    settled = inner.settle(powers, respond)
    groups = settled.groups(max(16, _CHUNK_VALUES // ports))
    first, *others = (steady(inner.at(taps), rows) for taps, rows in groups)
    state = first.map(lambda *parts: in_order(parts, groups), *others)
    flow = inner.flow(settled, [state.p, state.q, *powers[2:4]], batch, torch.float64, "mask")
    state = state.map(lambda part: part.reshape(batch + part.shape[1:]))
    lost = state.collapsed | state.unsettled
    failed = lost | ~flow.converged
    if on_failure == "raise" and failed.any():
        reasons = [
            UNSETTLED if state.unsettled.flatten()[row] else settled.status(row) or COLLAPSE
            for row in indices(failed.flatten()).tolist()
        ]
        raise checks.batch_error("the power flow with curves", failed, reasons)
    hunting = flow.hunting & ~lost
    return state, replace(flow, converged=~failed, hunting=hunting, _loading=lambda: flow.loading)

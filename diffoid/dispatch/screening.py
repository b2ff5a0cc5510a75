"""Which instances can need control at all. Most hours of a year cannot, and need no solve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.layer import OIDLayer
from diffoid.dispatch.limits import bounded_values
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.system import System
from diffoid.grid.feeder import feeder_of, internals
from diffoid.grid.flow import magnitude, port_current, solve_currents
from diffoid.grid.regulators.positions import take

_NONLINEAR = 1.3  # the most by which a change exceeds its estimate at no load
_NEAR = 0.01  # of a margin: what `JointScenarios.cvar` may miss when it starts from the forecast


@torch.no_grad()
def may_act(
    layer: OIDLayer, given: Mapping[str, Any], any_beta: bool = True, spare: float = 0.0
) -> Tensor:
    """(B,): False where the plan calls on no inverter, whatever c_R is, and if `any_beta` β too.

    That is where the limits hold with no control, and no inverter saves more in losses than it
    costs to call. `given` holds the layer's arguments as (B, ...), and its weights as numbers.
    The CVaR of a voltage must stay `spare` pu below its limit.
    """
    device = given["forecast"].device
    if layer.network != "ac" or layer._extended:  # an extension may ask for anything
        return torch.ones(len(given["forecast"]), dtype=torch.bool, device=device)
    if internals(layer.feeder).live:
        return _at_settled_taps(layer, given, any_beta)
    system = layer._system(device)
    drawn = {k: v.double() for k, v in given.items() if k.endswith("scenarios") and v is not None}
    forecast = [given[name].detach().double() for name in ("forecast", "load_p", "load_q")]
    acts, values, voltage = _at(system, given, *forecast)
    rows = indices(~acts)
    if not (drawn and len(rows)):
        return acts

    values = values[rows]
    if layer.risk == "surplus":
        near, far = ([power[rows] for power in end] for end in (forecast, _far_end(given)))
        return acts.index_put((rows,), _within_d(system, given, near, far, values))

    beta = torch.as_tensor(given["beta"], dtype=torch.float64, device=device).expand(len(acts))
    named = dict(zip(("forecast", "load_p", "load_q"), forecast, strict=True))
    scenarios = JointScenarios.of(drawn | named | {"beta": beta})
    assert scenarios is not None
    if len(rows) < len(acts):
        scenarios, forecast = scenarios.take(rows), [power[rows] for power in forecast]
    voltages, *others = (limit.upper for limit in system.limits)
    upper = torch.cat([voltages - spare, *others])
    close = indices((values + _largest_rise(system, scenarios, forecast) > upper).any(1))
    if len(close):
        scenarios, rows = scenarios.take(close), rows[close]
        if any_beta:  # the CVaR is then at most the worst scenario
            scenarios = replace(scenarios, mass=torch.ones_like(scenarios.mass) / 2)
        idle = torch.zeros_like(forecast[0][close]).repeat(1, 3)
        tail = scenarios.cvar(system, idle, voltage[rows])
        acts[rows] = (tail + _NEAR * (tail - values[close]).abs() > upper).any(1)
    return acts


def _at_settled_taps(layer: OIDLayer, given: Mapping[str, Any], any_beta: bool) -> Tensor:
    """`may_act` where live regulators rest with no control. It is True if d may move them."""
    feeder = layer.feeder
    tensors = {
        name: value for name, value in given.items() if torch.is_tensor(value) and value.ndim
    }
    pv, load_p, load_q = (given[name].double() for name in ("forecast", "load_p", "load_q"))
    settled = internals(feeder).settle([pv, 0 * pv, load_p, load_q])
    acts = np.asarray(settled.hunting.any(1))
    if layer.risk == "surplus" and any(name.endswith("scenarios") for name in tensors):
        far = _far_end(given)
        acts |= (internals(feeder).settle([far[0], 0 * pv, *far[1:]]).taps != settled.taps).any(1)
    for taps, rows in settled.groups():
        if len(rows := rows[~acts[rows]]):
            own = dict(zip(tensors, take(tensors.values(), rows), strict=True))
            frozen, spare = (
                layer._on(feeder_of(internals(feeder).at(taps))),
                internals(feeder).settler.largest_step,
            )
            acts[rows] = may_act(frozen, {**given, **own}, any_beta, spare).cpu()
    return torch.from_numpy(acts).to(pv.device)


def _far_end(given: Mapping[str, Any]) -> list[Tensor]:
    """The most PV and the least loads in D."""
    far = [given[name].double() for name in ("forecast", "load_p", "load_q")]
    if given.get("scenarios") is not None:
        far[0] = far[0].maximum(given["scenarios"].amax(1))
    for place, name in (1, "load_p_scenarios"), (2, "load_q_scenarios"):
        if given.get(name) is not None:
            far[place] = far[place].minimum(given[name].amin(1))
    return far


def _at(
    system: System, weights: Mapping[str, Any], pv: Tensor, load_p: Tensor, load_q: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Who (B,) may act at these powers, the limits' values (B, N), and the ports' voltages."""
    network = system.limit_network
    with torch.inference_mode(False), torch.enable_grad():
        p = pv.clone().requires_grad_()
        q = torch.zeros_like(p, requires_grad=True)
        current, flowing = solve_currents(
            network, network.injection(p, q, load_p.clone(), load_q.clone())
        )
        by_p, by_q = torch.autograd.grad(network.losses(current).sum(), (p, q))
    c_L, c_P, c_z = (weights[name] for name in ("c_L", "c_P", "c_z"))
    saving = torch.hypot((c_L * by_p - c_P).clamp(min=0), c_L * by_q)
    tempted = (saving >= c_z) | (pv > system.rating)
    values = bounded_values(system.limits, magnitude(network.bus_phasor(current)))
    acts = _outside(system, values, 0) | tempted.any(1) | ~flowing
    return acts, values, network.port_voltage(current)


def _outside(system: System, values: Tensor, reach: Tensor | float) -> Tensor:
    """(B,): where `values` (B, N), give or take `reach`, can pass a limit."""
    lower = torch.cat([limit.lower for limit in system.limits])
    upper = torch.cat([limit.upper for limit in system.limits])
    return ((values + reach > upper) | (values - reach < lower)).any(1)


def _within_d(
    system: System,
    weights: Mapping[str, Any],
    forecast: list[Tensor],
    far: list[Tensor],
    values: Tensor,
) -> Tensor:
    """(B,): who may act as c_R takes the presumed powers from the forecast to the far end of D."""
    acts = _at(system, weights, *far)[0]
    if internals(system.feeder).circuit.single_phase and len(system.limits) == 1:
        return acts
    # Power on one phase lowers the others, and less load can leave more current: the worst
    # corner of D need not be one of its ends.
    span = torch.cat([(end - start).abs() for end, start in zip(far, forecast, strict=True)], 1)
    if not system.network.is_dense:
        return acts | span.any(1)
    return acts | _outside(system, values, _NONLINEAR * span @ _slopes(system).abs())


def _largest_rise(system: System, scenarios: JointScenarios, forecast: list[Tensor]) -> Tensor:
    """(B, N), a bound on how far any scenario takes each value above that of the forecast."""
    network = system.limit_network
    powers = scenarios.pv.minimum(system.rating), scenarios.load_p, scenarios.load_q
    change = torch.cat([x - mean[:, None] for x, mean in zip(powers, forecast, strict=True)], 2)
    if network.is_dense:  # one real product, where the operators take several complex ones
        rise = (change @ torch.view_as_real(_slopes(system)).flatten(1)).unflatten(2, (-1, 2))
    else:
        rise = torch.view_as_real(_rise(system, change))
    least, most = rise.amin(1), rise.amax(1)
    size = torch.linalg.vector_norm(most.maximum(-least), dim=2)
    # A voltage keeps its direction, so only a rise along it counts in full.
    voltages = len(system.limits[0].upper)
    size[:, :voltages] = most[:, :voltages, 0] + (1 - 1 / _NONLINEAR) * size[:, :voltages]
    return _NONLINEAR * size.relu()


def _slopes(system: System) -> Tensor:
    """(H + 2L, N), the `_rise` for a unit of each power."""
    count = system.inverters + 2 * len(system.load_host)
    units = torch.eye(count, dtype=torch.float64, device=system.rating.device)
    return _rise(system, units)


def _rise(system: System, change: Tensor) -> Tensor:
    """(..., N) at no load, for a `change` of PV and loads (..., H + 2L); real along each phasor."""
    network, loads = system.limit_network, len(system.load_host)
    pv, load_p, load_q = change.split([system.inverters, loads, loads], -1)
    injection = network.injection(pv, torch.zeros_like(pv), load_p, load_q)
    current = port_current(network, injection - network.fixed_injection, network.port_open)
    return (current @ network.bus_impedance) * torch.exp(-1j * network.bus_open.angle())

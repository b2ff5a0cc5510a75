"""The steady state of local control on the AC network, by Newton's method, and its gradients.

With g the inverters' response and V the power flow, it is the power x with x = g(V(x)). The plain
iteration on that equation oscillates once the curves are steep. Newton's steps come from GMRES, so
no matrix of inverters by inverters is ever formed.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid._checks import SolveError
from diffoid._implicit import attach, refuse_transforms
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.gmres import gmres
from diffoid.grid.control.response import (
    InverterResponse,
    Setpoints,
    VoltageResponse,
    sensed_voltage,
)
from diffoid.grid.control.sites import Sites
from diffoid.grid.flow import TOLERANCE, OperatingPoint, solve_currents
from diffoid.grid.network import Network

UNSETTLED = (
    "not converged: the curves reach no steady state; widen their steepest segments, or check "
    "that the powers are in kW"
)
_POWER_TOLERANCE = 1e-10  # of the rating, besides what the power flow's own error causes
_MAX_ITERATIONS = 200
_MAX_COLLAPSES = 4
_TAPER_ROUNDS, _FINISHING_STEPS = 40, 5
_STEP_TOLERANCE = 1e-4
_LINE_TOLERANCE = 0.1
_MAX_BISECTIONS = 40
_ADJOINT_TOLERANCE, _WORST_ADJOINT = 1e-11, 1e-6


@dataclass(frozen=True, eq=False)
class SteadyState(Batched):
    """Where either flag is set, the power is that with no curve."""

    p: Tensor  # (B, H) kW
    q: Tensor  # (B, H) kvar
    collapsed: Tensor  # (B,) the power flow had no solution
    unsettled: Tensor  # (B,) it had, but the iterations ran out


@dataclass(frozen=True, eq=False)
class _CurveTrial(Batched):
    rows: Tensor  # (B,) in the caller's batch
    setpoints: Setpoints
    loads: Tensor  # (B, Z, P) their injection
    power: Tensor  # (B, 2, H)
    retreat: Tensor  # (B, 2, H) the last power at which the power flow had a solution
    collapses: Tensor  # (B,)


def steady_state(
    network: Network,
    sites: Sites,
    curves: Curves,
    p: Tensor,
    q: Tensor,
    load_p: Tensor,
    load_q: Tensor,
    cap: Tensor | None = None,
    *,
    start: Tensor | None = None,
) -> SteadyState:
    """What inverters deliver that are offered p (B, H) and told to give q, at the loads (B, L).

    Gradients reach the curves and all the powers, by implicit differentiation. `start` (B, 2, H) is
    a guess at the answer, and NaN where there is none.
    """
    response = InverterResponse(curves, sites)
    setpoints = response.setpoints(p, q, load_p, cap)
    loads = network.load_injection(load_p, load_q)
    if curves.volt_watt is None and curves.volt_var is None:
        never = torch.zeros(len(p), dtype=torch.bool, device=p.device)
        power = response(p, setpoints)
        return SteadyState(power[:, 0], power[:, 1], never, never)
    for given in p, q, load_p, load_q, cap, *vars(curves).values():
        if isinstance(given, Tensor):
            refuse_transforms(given)  # a tangent would pass the iteration by, and come out wrong
    with torch.no_grad():
        # With tapers there can be several steady states, so a guess must not choose one.
        solve = _solve_tapered if response.tapers_with_voltage else partial(_solve, start=start)
        voltage, collapsed, unsettled = solve(network, response, setpoints.detach(), loads.detach())
    settled = ~(collapsed | unsettled)
    power = response(voltage, setpoints)
    if torch.is_grad_enabled() and (power.requires_grad or loads.requires_grad):
        voltage = _attached(network, response, setpoints, loads, voltage, power, settled)
        power = response(voltage, setpoints)
    power = torch.where(settled[:, None, None], power, setpoints.power)
    return SteadyState(power[:, 0], power[:, 1], collapsed, unsettled)


def _solve_tapered(
    network: Network, response: InverterResponse, setpoints: Setpoints, loads: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `_solve`, whose line search needs a response that falls with the voltage.

    So the tapers are held, first at the output before volt-watt and then at the last one found.
    That descends to the state which an inverter reaches as the voltage rises. After each round,
    Newton's method on the true response gets a few steps to finish.
    """
    held = replace(setpoints, tapering=setpoints.most_output)
    voltage, collapsed, unsettled = _solve(network, response, held, loads)
    rows, tolerance = indices(~(collapsed | unsettled)), _POWER_TOLERANCE * response.sites.rating
    held = held.take(rows)
    for _ in range(_TAPER_ROUNDS):
        true = setpoints.take(rows)
        power = response(voltage[rows], true)
        off = indices(((power - response(voltage[rows], held)).abs() > tolerance).flatten(1).any(1))
        rows, true, power = rows[off], true.take(off), power[off]
        if not len(rows):
            break
        found, lost, late = _solve(network, response, true, loads[rows], power, _FINISHING_STEPS)
        voltage[rows], left = found, indices(lost | late)
        rows, power = rows[left], power[left]
        if not len(rows):
            break
        held = replace(true.take(left), tapering=power[:, 0])
        voltage[rows], lost, late = _solve(network, response, held, loads[rows], power)
        collapsed[rows], unsettled[rows], left = lost, late, indices(~(lost | late))
        rows, held = rows[left], held.take(left)
    unsettled[rows] = True
    return voltage, collapsed, unsettled


def _solve(
    network: Network,
    response: InverterResponse,
    setpoints: Setpoints,
    loads: Tensor,
    start: Tensor | None = None,
    iterations: int | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The voltages (B, H) that the inverters read, and where it collapsed or is unsettled."""
    sites, rows = response.sites, torch.arange(len(loads), device=loads.device)
    tolerance = sites.rating * (_POWER_TOLERANCE + TOLERANCE * response.steepest())
    free = torch.stack([setpoints.most_output, setpoints.power[:, 1]], 1)
    start = free if start is None else torch.where(start.isnan(), free, start)
    state = _CurveTrial(
        rows, setpoints, loads, start, torch.zeros_like(start), torch.zeros_like(rows)
    )
    voltages, collapsed = torch.ones_like(setpoints.most_output), rows < 0
    unsettled = ~collapsed
    for _ in range(iterations or _MAX_ITERATIONS):
        injection = network.add_output(state.loads, *state.power.unbind(1))
        current, solved = solve_currents(network, injection)
        voltage = sensed_voltage(network, sites, network.port_voltage(current))
        wanted = response(voltage, state.setpoints)
        done = solved & ((wanted - state.power).abs() <= tolerance).flatten(1).all(1)
        collapses = state.collapses + ~solved
        lost = collapses > _MAX_COLLAPSES
        voltages[state.rows], collapsed[state.rows] = voltage, lost
        unsettled[state.rows] = ~(done | lost)

        # A power flow that fails sends its element halfway back.
        retreat = torch.where(solved[:, None, None], state.power, state.retreat)
        power = (state.power + retreat) / 2
        if len(moving := indices(solved & ~done)):
            point = OperatingPoint(network, injection[moving], current[moving])
            power[moving] += _newton_step(
                VoltageResponse(point, sites),
                response,
                state.setpoints.take(moving),
                power[moving],
                voltage[moving],
                wanted[moving],
            )
        state = _CurveTrial(state.rows, state.setpoints, state.loads, power, retreat, collapses)
        state = state.take(indices(~(done | lost)))
        if not len(state.rows):
            break
    return voltages, collapsed, unsettled


def _newton_step(
    grid: VoltageResponse,
    response: InverterResponse,
    setpoints: Setpoints,
    power: Tensor,
    voltage: Tensor,
    wanted: Tensor,
) -> Tensor:
    """The change of power (B, 2, H), shortened where it would overshoot a corner of a curve."""
    slope, missing = response.slope(voltage, setpoints, wanted), wanted - power

    def rise(change: Tensor) -> Tensor:
        return grid.rise(change[:, None], _STEP_TOLERANCE)[:, 0]

    shift, _ = gmres(lambda v: v - rise(slope * v[:, None]), rise(missing), _STEP_TOLERANCE)
    step = missing + slope * shift[:, None]
    shift = rise(step)

    # Were X a multiple of R, the steady state would minimise a convex function, and this would be
    # its slope along the step. Its zero is a far better length than the residual's norm gives.
    both = torch.eye(2, dtype=power.dtype, device=power.device)[:, :, None] * response.sites.rating
    weights = grid.rise(both.expand(len(power), -1, -1, -1), 1.0).abs() + 1e-30
    weights = shift[:, None] * weights / weights.sum(1, keepdim=True)

    def tilt(length: Tensor) -> Tensor:
        answer = response(voltage + length[:, None] * shift, setpoints)
        return (weights * (power + length[:, None, None] * step - answer)).sum((1, 2))

    enough = _LINE_TOLERANCE * (weights * missing).sum((1, 2)).abs()
    length = torch.ones_like(enough)
    searching = tilt(length) > _LINE_TOLERANCE * enough
    low, high = 0 * length, length
    for _ in range(_MAX_BISECTIONS):
        if not searching.any():
            break
        length = torch.where(searching, (low + high) / 2, length)
        value = tilt(length)
        low, high = torch.where(value < 0, length, low), torch.where(value < 0, high, length)
        searching &= (value > 0) | (value < -enough)  # only short of the zero is the descent sure
    return length[:, None, None] * step


def _attached(
    network: Network,
    response: InverterResponse,
    setpoints: Setpoints,
    loads: Tensor,
    voltage: Tensor,
    power: Tensor,
    settled: Tensor,
) -> Tensor:
    """`voltage` with its graph, in the elements where some inverter is on a slope."""
    with torch.no_grad():
        slope = response.slope(voltage, setpoints, power)
    if not len(rows := indices(settled & slope.flatten(1).any(1))):
        return voltage
    injection = network.add_output(loads[rows], *power[rows].unbind(1))
    current, _ = solve_currents(network, injection)
    point = OperatingPoint(network, injection.detach(), current.detach())
    grid, slope = VoltageResponse(point, response.sites), slope[rows]

    def pull_back(gradient: Tensor) -> Tensor:
        adjoint, error = gmres(
            lambda value: value - (slope * grid.pull_back(value)).sum(1),
            gradient,
            _ADJOINT_TOLERANCE,
        )
        if (error > _WORST_ADJOINT).any():
            raise SolveError(
                "the gradient of the curves' steady state does not converge; widen their steepest "
                "segments"
            )
        return adjoint

    sensed = sensed_voltage(network, response.sites, network.port_voltage(current))
    return voltage.index_copy(0, rows, attach(voltage[rows], sensed, pull_back))

"""Problem (13) typed straight into cvxpy, for the paper's feeder. It shares no code with diffoid.

It is the benchmarks' yardstick for speed and the tests' for correctness. The network is in branch
flow form, whose cone relaxation is the cheapest convex model of it.
"""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

V_SOURCE, V_MIN, V_MAX = 1.02, 0.917, 1.042
_OHMS_PER_UNIT = 240.0**2 / 1000  # so that powers are in kVA
_OMEGA = 2 * math.pi * 60


@dataclass
class Literal:
    problem: cp.Problem
    presumed: cp.Variable
    curtailment: cp.Variable
    reactive: cp.Variable
    flows: tuple[Any, Any, Any]  # P and Q into each line, and |V|² at its start


def ratings(houses: int = 20) -> np.ndarray:
    large, medium = {2, 10, 12, 13, 18, 20}, {4, 5, 15, 17}
    dc = [8.0 if n in large else 5.7 if n in medium else 5.52 for n in range(1, houses + 1)]
    return 1.1 * 0.77 * np.array(dc)


def literal_program(
    forecast: Any,
    scenarios: Any,
    load_p: Any,
    load_q: Any,
    *,
    c_R: Any = 1.0,
    beta: float = 0.95,
    c_L: float = 1.0,
    c_P: float = 0.5,
    c_z: Any = 0.9,
    c_F: float = 0.0,
    lower: Any = None,
    upper: Any = None,
    surplus_weights: Any = 1.0,
    network_wide: bool = False,
    regions: Any = "power_factor",
    load_p_scenarios: Any = None,
    load_q_scenarios: Any = None,
    span: float = 30.0,
    around: tuple[np.ndarray, ...] | None = None,
) -> Literal:
    """The cone relaxation, or the AC network linearised `around` earlier `flows`."""
    houses = forecast.shape[0]
    d, p_c, q_c = (cp.Variable(houses) for _ in range(3))
    regions = np.broadcast_to(regions, houses)
    limited = np.flatnonzero(regions == "power_factor")
    lower = forecast if lower is None else lower
    if upper is None:
        upper = lower if scenarios is None else np.maximum(scenarios.max(0), lower)
    constraints = [
        d >= lower,
        d <= upper,
        p_c >= 0,
        p_c <= d,
        cp.norm(cp.vstack([d - p_c, q_c]), axis=0) <= ratings(houses),
        *(p_c[h] == 0 for h in np.flatnonzero(regions == "reactive")),
        *(q_c[h] == 0 for h in np.flatnonzero(regions == "curtailment")),
    ]
    if limited.size:
        constraints.append(cp.abs(q_c[limited]) <= math.tan(math.acos(0.85)) * (d - p_c)[limited])
    cost = c_P * cp.sum(p_c) + cp.sum(cp.multiply(c_z, cp.norm(cp.vstack([p_c, q_c]), axis=0)))
    if c_F:
        cost += c_F * cp.norm(p_c - cp.sum(p_c) / houses)

    if scenarios is not None:
        count = scenarios.shape[0]
        excess = scenarios - d[None, :]
        weights = np.broadcast_to(surplus_weights, houses)
        if load_p_scenarios is not None:
            forecast_load, load_p = load_p, cp.Variable(houses)
            constraints += [load_p <= forecast_load, load_p >= load_p_scenarios.min(0)]
            excess = excess + load_p[None, :] - load_p_scenarios
        if load_q_scenarios is not None:
            forecast_load, load_q = load_q, cp.Variable(houses)
            constraints += [load_q <= forecast_load, load_q >= load_q_scenarios.min(0)]
            excess = cp.hstack([excess, load_q[None, :] - load_q_scenarios])
            weights = np.concatenate([weights, np.ones(houses)])
        if network_wide:
            excess, weights = (excess @ weights)[:, None], np.ones(1)
        alpha, y = cp.Variable(), cp.Variable(count, nonneg=True)
        u = cp.Variable(excess.shape, nonneg=True)
        constraints += [u @ weights - alpha <= y, excess <= u]  # (14g), (14h)
        cost += c_R * (alpha + cp.sum(y) / (count * (1 - beta)))

    losses, network, flows = _network(d - p_c - load_p, q_c - load_q, span, around)
    problem = cp.Problem(cp.Minimize(cost + c_L * losses), constraints + network)
    return Literal(problem, d, p_c, q_c, flows)


def solve_on_ac_network(forecast: np.ndarray, *arguments: Any, **options: Any) -> Literal:
    """Linearise the currents and solve, again and again, until the objective settles."""
    houses = len(forecast)
    lines = houses + (houses + 1) // 2
    around, before = (np.zeros(lines), np.zeros(lines), np.ones(lines)), math.inf
    for _ in range(40):
        literal = literal_program(forecast, *arguments, **options, around=around)
        value = literal.problem.solve(solver=cp.CLARABEL)
        if literal.problem.status != cp.OPTIMAL:
            raise RuntimeError(f"the literal program is {literal.problem.status}")
        if abs(value - before) < 1e-6 * abs(value):
            return literal
        around, before = tuple(flow.value for flow in literal.flows), value
    raise RuntimeError("the literal program did not settle")


def _network(p: Any, q: Any, span: float, around: Any) -> tuple[Any, list[Any], Any]:
    """The losses, the constraints and the flows. Line n ends at bus n + 1."""
    houses = p.shape[0]
    poles = (houses + 1) // 2
    lines = poles + houses
    start = np.concatenate([np.arange(poles), np.arange(houses) // 2 + 1])
    km = np.repeat([span / 1000, 0.02], [poles, houses])
    r = km * np.repeat([0.270, 0.549], [poles, houses]) / _OHMS_PER_UNIT
    x = km * _OMEGA * np.repeat([0.24e-3, 0.23e-3], [poles, houses]) / _OHMS_PER_UNIT
    half_b = km * _OMEGA * np.repeat([72e-9, 55e-9], [poles, houses]) * _OHMS_PER_UNIT / 2
    onward = (start[None, :] == np.arange(1, lines + 1)[:, None]).astype(float)
    at_houses = np.eye(lines)[:, poles:]

    flow_p, flow_q, current, square = (cp.Variable(lines) for _ in range(4))
    sending = cp.hstack([V_SOURCE**2, square])[start]
    typical = np.repeat([30.0, 3.0], [poles, houses])  # kVA, to keep the cones well scaled
    scaled, true = cp.multiply(1 / typical, current), cp.multiply(typical, sending)
    constraints = [cp.SOC(scaled + true, cp.vstack([2 * flow_p, 2 * flow_q, scaled - true]))]
    losses = r @ current
    if around is not None:
        old_p, old_q, old_square = around
        current = cp.multiply(2 * old_p / old_square, flow_p)
        current += cp.multiply(2 * old_q / old_square, flow_q)
        current -= cp.multiply((old_p**2 + old_q**2) / old_square**2, sending)
    charging = cp.multiply(half_b + onward @ half_b, square)
    drop = 2 * (cp.multiply(r, flow_p) + cp.multiply(x, flow_q)) - cp.multiply(r**2 + x**2, current)
    constraints += [
        flow_p - cp.multiply(r, current) + at_houses @ p == onward @ flow_p,
        flow_q - cp.multiply(x, current) + at_houses @ q + charging == onward @ flow_q,
        1000 * (square - sending + drop) == 0,
        square <= V_MAX**2,
        square >= V_MIN**2,
    ]
    return losses, constraints, (flow_p, flow_q, sending)

"""Other tools on the same work, prepared as in `workloads`. Their answers are checked."""

import itertools
import math
import statistics
import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import diffoid
from benchmarks.literal import V_MAX, V_MIN, V_SOURCE, literal_program
from benchmarks.measure import peak_gigabytes, sunny_hours
from benchmarks.workloads import Work, injections, power_flow
from diffoid.grid.feeder import internals

_OMEGA = 2 * math.pi * 60
_ROUNDED_NORM = 1e-4  # kVA; Ipopt needs the norm to be smooth at zero
_ROUNDED_HINGE = 0.01  # kW; and what an export limit sheds
_QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def clarabel() -> Callable[[], float]:
    """Clarabel's own time for one forward solve, without cvxpy's, on one hour after another."""
    hours = itertools.cycle(zip(*sunny_hours(diffoid.Feeder.fishbone(), 256), strict=True))

    def solve() -> float:
        problem = literal_program(*(tensor.numpy() for tensor in next(hours))).problem
        problem.solve(solver=cp.CLARABEL)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"the literal program is {problem.status}")
        return float(problem.solver_stats.solve_time)

    return solve


def ipopt(houses: int, expected: float) -> Work:
    """Problem (3) in rectangular voltages, with exact sparse derivatives and Ipopt's defaults.

    Building the derivatives is not timed. `expected` is diffoid's objective.
    """
    import casadi

    feeder = diffoid.Feeder.fishbone(houses)
    forecast, _, load_p, load_q = (
        x if x is None else x[0].numpy() for x in sunny_hours(feeder, 1, 0)
    )
    admittance, rating = internals(feeder).circuit.admittance, feeder.rating.numpy()
    nodes = admittance.shape[0] - 1  # the source comes first, and the houses last
    real, imag, p_c, q_c = (casadi.SX.sym("x", size) for size in (nodes, nodes, houses, houses))
    e, f = casadi.vertcat(V_SOURCE, real), casadi.vertcat(0, imag)
    g, b = (casadi.DM(sparse.csc_matrix(part)) for part in (admittance.real, admittance.imag))
    along, across = g @ e - b @ f, g @ f + b @ e
    p, q = e * along + f * across, f * along - e * across
    output, poles = forecast - p_c, np.zeros(nodes - houses)
    losses = p[0] + casadi.sum1(output - load_p)
    effort = casadi.sum1(casadi.sqrt(p_c**2 + q_c**2 + _ROUNDED_NORM**2))
    slope = math.tan(math.acos(0.85))
    rows, lower, upper = zip(
        (p[1:] - casadi.vertcat(poles, output - load_p), 0, 0),
        (q[1:] - casadi.vertcat(poles, q_c - load_q), 0, 0),
        (real**2 + imag**2, V_MIN**2, V_MAX**2),
        (output**2 + q_c**2 - rating**2, -np.inf, 0),
        (casadi.vertcat(slope * output - q_c, slope * output + q_c), 0, np.inf),
        strict=True,
    )
    program = {
        "x": casadi.vertcat(real, imag, p_c, q_c),
        "f": losses + 0.5 * casadi.sum1(p_c) + 0.9 * effort,
        "g": casadi.vertcat(*rows),
    }
    solver = casadi.nlpsol("dispatch", "ipopt", program, _QUIET)
    counts, sizes = [row.shape[0] for row in rows], [nodes, nodes, houses, houses]
    given = {
        "x0": np.repeat([V_SOURCE, 0, 0, 0], sizes),
        "lbx": np.repeat([-np.inf, -np.inf, 0, -np.inf], sizes),
        "lbg": np.repeat(lower, counts),
        "ubg": np.repeat(upper, counts),
    }

    def solve() -> None:
        found = float(solver(**given)["f"])
        if not (solver.stats()["success"] and math.isclose(found, expected, rel_tol=1e-3)):
            raise RuntimeError(f"Ipopt ends at {found}, and diffoid at {expected}")

    return solve


def ipopt_envelope(houses: int, count: int) -> Callable[[], np.ndarray]:
    """The envelope of `workloads.one_envelope`, as one program with a power flow for each scenario.

    The CVaR of each voltage is in the form of Rockafellar and Uryasev. The work returns the limits.
    """
    import casadi

    feeder = diffoid.Feeder.fishbone(houses)
    _, pv, load_p, load_q = (x[0].numpy() for x in sunny_hours(feeder, 1, count))
    admittance, rating = internals(feeder).circuit.admittance, feeder.rating.numpy()
    nodes, export = admittance.shape[0] - 1, pv.clip(max=rating).T - load_p[:, None]
    limit, var = casadi.SX.sym("limit", houses), casadi.SX.sym("var", nodes)
    real, imag, beyond = (casadi.SX.sym("x", nodes, count) for _ in range(3))
    source, poles = np.ones((1, count)), np.zeros((nodes - houses, count))
    e, f = casadi.vertcat(V_SOURCE * source, real), casadi.vertcat(0 * source, imag)
    g, b = (casadi.DM(sparse.csc_matrix(part)) for part in (admittance.real, admittance.imag))
    along, across = g @ e - b @ f, g @ f + b @ e
    p, q = e * along + f * across, f * along - e * across
    excess = casadi.DM(export) - casadi.repmat(limit, 1, count)
    shed = (excess + casadi.sqrt(excess**2 + _ROUNDED_HINGE**2)) / 2
    rows, lower, upper = zip(
        (p[1:, :] - casadi.vertcat(poles, export - shed), 0, 0),
        (q[1:, :] + casadi.vertcat(poles, np.tile(load_q[:, None], count)), 0, 0),
        (beyond + casadi.repmat(var, 1, count) - casadi.sqrt(real**2 + imag**2), 0, np.inf),
        (var + casadi.sum2(beyond) / (0.05 * count), -np.inf, V_MAX),
        strict=True,
    )
    unknowns = [casadi.vec(part) for part in (limit, var, real, imag, beyond)]
    program = {
        "x": casadi.vertcat(*unknowns),
        "f": casadi.sum1(casadi.sum2(shed)) / count,
        "g": casadi.vertcat(*map(casadi.vec, rows)),
    }
    solver = casadi.nlpsol("envelope", "ipopt", program, _QUIET)
    counts, sizes = [row.numel() for row in rows], [part.numel() for part in unknowns]
    given = {
        "x0": np.repeat([rating.mean() / 2, V_MAX, V_SOURCE, 0, 0], sizes),
        "lbx": np.repeat([0, -np.inf, -np.inf, -np.inf, 0], sizes),
        "ubx": np.concatenate([rating, np.full(sum(sizes[1:]), np.inf)]),
        "lbg": np.repeat(lower, counts),
        "ubg": np.repeat(upper, counts),
    }

    def solve() -> np.ndarray:
        found = solver(**given)["x"]
        if not solver.stats()["success"]:
            raise RuntimeError(f"Ipopt ends with {solver.stats()['return_status']}")
        return np.array(found[:houses]).ravel()

    return solve


def envelope_losses(houses: int, count: int) -> tuple[float, float]:
    """The kW that diffoid's limits and Ipopt's shed, once both are seen to keep the CVaR."""
    feeder = diffoid.Feeder.fishbone(houses)
    given = [x[0] for x in sunny_hours(feeder, 1, count)]
    own = diffoid.EnvelopeLayer(feeder, max_loading=None)(*given, beta=0.95).export_limit
    available, losses = given[1].minimum(feeder.rating), []
    for limit in own, torch.from_numpy(ipopt_envelope(houses, count)()):
        output = available.minimum(limit + given[2])
        voltage = feeder.power_flow(output, 0.0, *given[2:]).voltage
        if (worst := float(diffoid.cvar(voltage.T, 0.95).max())) > V_MAX + 1e-4:
            raise RuntimeError(f"an envelope leaves a CVaR of {worst} pu")
        losses.append(float((available - output).sum(1).mean()))
    return losses[0], losses[1]


def stock_layer(count: int) -> tuple[float, float]:
    """Forward and backward through the literal program in a `CvxpyLayer`, and its peak in GB."""
    from cvxpylayers.torch import CvxpyLayer

    batch = sunny_hours(diffoid.Feeder.fishbone(), 3, count)
    batch += [batch[1].amax(1), torch.ones(len(batch[0]), dtype=torch.float64)]
    parameters = [cp.Parameter(tuple(tensor.shape[1:])) for tensor in batch[:-1]]
    parameters.append(cp.Parameter(nonneg=True))
    literal = literal_program(*parameters[:4], upper=parameters[4], c_R=parameters[5])
    variables = [literal.presumed, literal.curtailment, literal.reactive]
    layer = CvxpyLayer(literal.problem, parameters, variables)
    times = []
    for hour in zip(*batch, strict=True):
        start = time.perf_counter()
        leaves = [tensor.clone().requires_grad_() for tensor in hour]
        torch.stack(layer(*leaves, solver_args={"solve_method": "Clarabel"})).sum().backward()
        times.append(time.perf_counter() - start)
    return statistics.median(times), peak_gigabytes()


def _lines() -> tuple[np.ndarray, ...]:
    """The paper's lines: start, end, and the whole line's ohms, reactance and farads."""
    start = np.concatenate([np.arange(10), np.arange(20) // 2 + 1])
    pole = 0.03 * np.array([0.270, _OMEGA * 0.24e-3, 72e-9])
    drop = 0.02 * np.array([0.549, _OMEGA * 0.23e-3, 55e-9])
    return start, np.arange(1, 31), *np.repeat([pole, drop], [10, 20], axis=0).T


def _check_voltages(voltage: np.ndarray) -> None:
    np.testing.assert_allclose(voltage, power_flow("cpu", len(voltage))(), atol=1e-6, rtol=0)


def pandapower_flow(batch: int) -> Work:
    import pandapower as pp

    start, end, ohms, reactance, farads = _lines()
    net = pp.create_empty_network(f_hz=60.0, sn_mva=0.1)
    pp.create_buses(net, 31, vn_kv=0.24)
    pp.create_ext_grid(net, 0, vm_pu=V_SOURCE)
    pp.create_lines_from_parameters(net, start, end, 1.0, ohms, reactance, farads * 1e9, 1.0)
    pp.create_sgens(net, end[10:], 0.0)
    (p, q), voltage = injections(batch), np.empty((batch, 31))

    def run() -> None:
        for row in range(len(p)):
            net.sgen["p_mw"], net.sgen["q_mvar"] = p[row] / 1000, q[row] / 1000
            pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
            voltage[row] = net.res_bus.vm_pu

    run()
    _check_voltages(voltage)
    return run


def power_grid_model_flow(batch: int) -> Callable[[], float]:
    """The seconds of the fastest of its exact methods, on all cores."""
    from power_grid_model import PowerGridModel, initialize_array

    def table(kind: str, component: str, shape: int | tuple[int, ...], **columns: object) -> object:
        array = initialize_array(kind, component, shape)
        for name, values in columns.items():
            array[name] = values
        return array

    start, end, ohms, reactance, farads = _lines()
    houses, closed = 200 + np.arange(20), {"from_status": 1, "to_status": 1}
    ends, series = {"from_node": start, "to_node": end}, {"r1": ohms, "x1": reactance, "c1": farads}
    idle = {"status": 1, "type": 0, "p_specified": 0, "q_specified": 0}
    model = PowerGridModel(
        {
            "node": table("input", "node", 31, id=np.arange(31), u_rated=240.0),
            "line": table("input", "line", 30, id=100 + end, tan1=0, **ends, **closed, **series),
            "sym_gen": table("input", "sym_gen", 20, id=houses, node=end[10:], **idle),
            "source": table(
                "input", "source", 1, id=300, node=0, status=1, u_ref=V_SOURCE, sk=1e20
            ),
        },
        system_frequency=60.0,
    )
    p, q = injections(batch)
    powers = {"p_specified": 1000 * p, "q_specified": 1000 * q}
    update = {"sym_gen": table("update", "sym_gen", p.shape, id=houses, **powers)}

    def run(method: str) -> np.ndarray:
        return model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            threading=0,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]

    def seconds(method: str) -> float:
        start = time.perf_counter()
        run(method)
        return time.perf_counter() - start

    _check_voltages(run("iterative_current"))
    return lambda: min(map(seconds, ("newton_raphson", "iterative_current")))

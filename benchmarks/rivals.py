"""The seconds that other tools take for one instance of the same work."""

import math
import statistics
import time

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from benchmarks.literal import V_SOURCE, literal_program
from benchmarks.measure import peak_gigabytes, seconds

_OMEGA = 2 * math.pi * 60


def clarabel(hour: list[Tensor]) -> float:
    """Clarabel's own time for one forward solve, without cvxpy's."""
    problem = literal_program(*(tensor.cpu().numpy() for tensor in hour)).problem
    problem.solve(solver=cp.CLARABEL)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"the literal program is {problem.status}")
    return problem.solver_stats.solve_time


def stock_layer(arguments: list[Tensor]) -> tuple[float, float]:
    """Forward and backward through the literal program in a `CvxpyLayer`, and its peak in GB."""
    from cvxpylayers.torch import CvxpyLayer

    batch = [tensor.cpu() for tensor in arguments]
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


def pandapower_flow(p: np.ndarray, q: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds for each of the net injections (B, 20) in kW and kvar, and the voltages."""
    import pandapower as pp

    start, end, ohms, reactance, farads = _lines()
    net = pp.create_empty_network(f_hz=60.0, sn_mva=0.1)
    pp.create_buses(net, 31, vn_kv=0.24)
    pp.create_ext_grid(net, 0, vm_pu=V_SOURCE)
    pp.create_lines_from_parameters(net, start, end, 1.0, ohms, reactance, farads * 1e9, 1.0)
    pp.create_sgens(net, end[10:], 0.0)
    voltage = np.empty((len(p), 31))

    def run() -> None:
        for row in range(len(p)):
            net.sgen["p_mw"], net.sgen["q_mvar"] = p[row] / 1000, q[row] / 1000
            pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
            voltage[row] = net.res_bus.vm_pu

    return seconds(run, 3) / len(p), voltage


def power_grid_model_flow(p: np.ndarray, q: np.ndarray) -> tuple[float, np.ndarray]:
    """As `pandapower_flow`, by the fastest of its exact methods, on all cores."""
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
    powers = {"p_specified": 1000 * p, "q_specified": 1000 * q}
    update = {"sym_gen": table("update", "sym_gen", p.shape, id=houses, **powers)}

    def run(method: str) -> np.ndarray:
        return model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            threading=0,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]

    methods = ("newton_raphson", "iterative_current")
    return min(seconds(lambda m=m: run(m), 5) for m in methods) / len(p), run(methods[0])

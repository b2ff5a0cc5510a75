"""Whether a relaxation's answer is a power flow, judged on the real network."""

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.problem import Problem, Solution, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.flow import magnitude, solve_currents

_LOSS_TOLERANCE = 1e-6  # of the sum of the ratings


@torch.no_grad()
def judge_exactness(problem: Problem, solution: Solution) -> None:
    """Set `relaxation_gap`, and mark and explain the solved elements that are inexact."""
    system, relaxed = problem.system, solution.overrides
    current, flowing = solve_currents(system.network, problem.injection(solution.x))
    voltage = magnitude(system.network.bus_phasor(current)) * system.network.supplied
    gap = relaxed["losses"] - system.network.losses(current)
    relaxed["relaxation_gap"] = gap
    exact = flowing & (gap.abs() <= _LOSS_TOLERANCE * system.rating.sum())
    exact &= (voltage - relaxed["voltage"]).abs().amax(1) <= LIMIT_TOLERANCE / 2
    for row in indices((solution.status == Status.SOLVED) & ~exact).tolist():
        effect = _effect(problem, voltage[row], relaxed["voltage"][row], bool(flowing[row]))
        solution.status[row] = Status.INEXACT
        solution.notes[row] = (
            f"the relaxation invents {float(gap[row]):.3g} kW of losses, because "
            f'{_cause(problem, solution, row)}; {effect}; use network="ac"'
        )


def _cause(problem: Problem, solution: Solution, row: int) -> str:
    burning = float(problem.c_L[row])
    curtailing = float((problem.system.split(problem.linear)[1] + problem.group)[row].max())
    if not burning:
        return "losses cost nothing at c_L = 0"
    if solution.limit_price[row].max() <= 1e-6 * problem.price_scale()[row]:
        return "its V is not of rank one"
    if burning < curtailing:
        return (
            f"burning a kW in the lines costs c_L = {burning:g} and curtailing it costs "
            f"c_P + c_z = {curtailing:g}"
        )
    return "a V that is not of rank one lowers the voltage for less than the inverters can"


def _effect(problem: Problem, voltage: Tensor, relaxed: Tensor, flowing: bool) -> str:
    if not flowing:
        return "on the real network the voltage collapses"
    bus = int((voltage - relaxed).abs().argmax())
    return (
        f"on the real network bus {problem.system.feeder.bus_names[bus]!r} is at "
        f"{float(voltage[bus]):.6f} pu and not {float(relaxed[bus]):.6f} pu"
    )

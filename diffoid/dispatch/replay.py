"""Replay a back end's answer on the AC network, and turn it into a plan."""

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.problem import Problem, Risk, Solution, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE, Variables
from diffoid.grid.feeder import internals
from diffoid.grid.flow import COLLAPSE, magnitude, solve_currents

_REGION_TOLERANCE = 1e-6  # of a rating


def check_plan(problem: Problem, risk: Risk | None, solution: Solution, c_P: Tensor) -> Plan:
    """The plans (B,) of one solve. An element is solved only if the network agrees."""
    system = problem.system
    outside = _region_violation(problem, solution.x.detach()) > _REGION_TOLERANCE
    x = tidy(problem, solution.x)
    current, flowing = solve_currents(system.network, problem.injection(x))
    phasor, sizes = _phasors(problem, current)

    excess = torch.maximum(sizes - problem.limit_upper, problem.limit_lower - sizes)
    beyond = excess > LIMIT_TOLERANCE
    status = solution.status
    claimed = status == Status.SOLVED
    status = torch.where(claimed & beyond.any(1), Status.INFEASIBLE, status)
    missed = outside | beyond[:, system.rows].any(1) | ~flowing
    status = torch.where(claimed & missed, Status.NOT_CONVERGED, status)
    solved = status == Status.SOLVED

    messages = ["solved"] * len(x)
    failed = indices(~solved).tolist()
    for row in failed:
        messages[row] = _explain(problem, solution, row, Status(int(status[row])), sizes[row])
    answered = solved | (status == Status.INEXACT)
    if failed:
        x = torch.where(answered[:, None], x, problem.rest)
        current, _ = solve_currents(system.network, problem.injection(x))
        phasor, sizes = _phasors(problem, current)

    presumed, curtailment, reactive, loads = system.split(x)
    size = problem.load_p.shape[1]
    zero = torch.zeros_like(solution.residual)
    var, cvar = zero, zero
    if risk is not None:
        var, cvar = risk.ensemble.measures(problem.level(x), risk.smoothing)
    effort = torch.linalg.vector_norm(torch.stack([curtailment, reactive]), dim=0)
    price = torch.zeros_like(excess)
    price[:, solution.rows] = torch.where(answered[:, None], solution.row_price, 0)
    fields = {
        "losses": system.network.losses(current),
        "presumed": presumed,
        "curtailment": curtailment,
        "reactive": reactive,
        "selected": effort > 0,
        "presumed_load_p": loads[:, :size] if system.uncertain_p else problem.load_p,
        "presumed_load_q": loads[:, loads.shape[1] - size :]
        if system.uncertain_q
        else problem.load_q,
        "var": var,
        "cvar": cvar,
        "objective": zero,
        "solved": solved,
        "optimal": solved,
        "solves": torch.ones_like(status),
        "residual": solution.residual,
        "relaxation_gap": zero,
        "rank_gap": zero,
    }
    parts = [system.by_limit(values) for values in (phasor, sizes, price)]
    for limit in system.limits:
        fields |= limit.fields(*(part[limit.name] for part in parts))
    fields["loading"] = internals(system.feeder).loading(current, fields["voltage"])
    fields.setdefault("loading_price", torch.zeros_like(fields["loading"]))
    fields.setdefault("max_loading", torch.zeros_like(solution.residual))
    for name, value in solution.overrides.items():
        fields[name] = _where(answered, value, fields[name])
    fields["voltage_cvar"] = fields["voltage"]
    taps = [regulator.position for regulator in internals(system.feeder).circuit.regulators]
    fields["taps"] = zero.new_tensor(taps).expand(len(x), -1)
    fields["objective"] = (
        fields["objective"]
        + problem.c_L * fields["losses"]
        + c_P * curtailment.sum(1)
        + (problem.group * effort).sum(1)
        + problem.c_R * cvar
    )
    if problem.c_F is not None:
        unfairness = torch.linalg.vector_norm(curtailment - curtailment.mean(1, True), dim=1)
        fields["objective"] = fields["objective"] + problem.c_F * unfairness
    if failed:
        fields = {name: _where(solved, value, value.detach()) for name, value in fields.items()}
    return Plan(status=messages, **fields)


def _where(rows: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(rows.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def _region_violation(problem: Problem, x: Tensor) -> Tensor:
    """(B,), how far x lies outside (13f) and (13g), in ratings."""
    system = problem.system
    presumed, curtailment, reactive, _ = system.split(x)
    output, (along, across) = presumed - curtailment, system.power_factor_cone
    # A plan with margins comes tidied, which may have dropped a trace of p_c at the rating.
    dropped = system.idle * ((curtailment == 0) & (reactive == 0))
    excesses = (
        system.split(problem.lower.detach()).presumed - presumed,
        presumed - system.split(problem.upper.detach()).presumed,
        -curtailment,
        across * reactive.abs() - along * output,
        torch.hypot(output, reactive) - system.rating - dropped,
    )
    return (torch.stack(excesses).amax(0) / system.rating).amax(1).nan_to_num(torch.inf)


def tidy(problem: Problem, x: Tensor) -> Tensor:
    """Remove a solver's last traces: idle inverters get exact zeros, and bounds hold exactly."""
    system = problem.system
    presumed, curtailment, reactive, loads = system.split(x)
    lower, upper = (
        system.split(bound.detach()).presumed for bound in (problem.lower, problem.upper)
    )
    used = torch.hypot(curtailment, reactive).detach() > system.idle

    def clamp(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return value.detach().clamp(low, high) + (value - value.detach())

    presumed = clamp(presumed, lower, upper)
    curtailment = clamp(curtailment, torch.zeros_like(lower), presumed.detach())
    curtailment, reactive = torch.where(used, curtailment, 0), torch.where(used, reactive, 0)
    return Variables(presumed, curtailment, reactive, loads).join()


def _phasors(problem: Problem, current: Tensor) -> tuple[Tensor, Tensor]:
    """The limits' phasors (B, N) and their magnitudes."""
    network = problem.system.limit_network
    phasor = network.bus_phasor(current)
    return phasor, magnitude(phasor) * network.supplied


@torch.no_grad()
def _explain(problem: Problem, solution: Solution, row: int, status: Status, sizes: Tensor) -> str:
    note = solution.notes.get(row)
    if status == Status.COLLAPSE:
        return COLLAPSE
    if status == Status.INEXACT:
        return f"inexact: {note}"
    if status == Status.NOT_CONVERGED:
        note = note or f"the solver stopped with a residual of {float(solution.residual[row]):.1e}"
        return f"not converged: {note}; try more smoothing, milder weights or the other back end"
    return f"infeasible: {note or explain_limits(problem, row, sizes, solution.remedy)}"


@torch.no_grad()
def explain_limits(problem: Problem, row: int, sizes: Tensor, remedy: str | None) -> str:
    """The limit of the instance `row` that `sizes` (N,) pass by the most."""
    bounds = sizes.clamp(problem.limit_lower[row], problem.limit_upper[row])
    size, bound = problem.system.by_limit(sizes), problem.system.by_limit(bounds)
    excess = problem.system.by_limit((sizes - bounds).abs())
    limit = max(
        problem.system.limits, key=lambda limit: max(excess[limit.name].tolist(), default=0)
    )
    worst = int(excess[limit.name].argmax())
    values = float(size[limit.name][worst]), float(bound[limit.name][worst])
    return limit.explain(worst, *values, remedy)

"""risk="voltage": problem (3), with the CVaR of each voltage and loading within its upper limit.

The solver works on a typical scenario of the tail and not on the forecast. So it knows which way
the currents flow there, how much there is to curtail, and how much q_c the ratings leave.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.formulate import formulate
from diffoid.dispatch.margins.overloads import eased_for_loads
from diffoid.dispatch.margins.passes import Passed, solve_with_margins, without_ratings
from diffoid.dispatch.margins.readings import Reading, TailGauge, uncontrolled
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.problem import Backend, Problem, Status
from diffoid.dispatch.replay import check_plan
from diffoid.dispatch.system import System
from diffoid.grid.flow import OperatingPoint, solve_currents

# An inverter may curtail its forecast, or this share of its typical tail if that is more. Beyond
# that, many scenarios of the tail have nothing left to curtail, and the next inverter does better.
_USABLE = 0.75
_HALVINGS = 6


def solve_voltage_risk(
    solver: Backend,
    system: System,
    given: Mapping[str, Tensor],
    scenarios: JointScenarios,
    parameters: Mapping[str, Tensor],
    extended: bool,
) -> tuple[dict[str, Tensor], list[str]]:
    """The tensors (B, ...) of a `Plan` by name, and the status of each element.

    An `extended` plan keeps the d that the solver saw, for which the extension's terms hold.
    """
    certain = {name: value for name, value in given.items() if not name.endswith("scenarios")}
    top = scenarios.pv.amax(1).maximum(given.get("lower", given["forecast"]))
    problem = _formulate(system, {"upper": top} | certain)
    least, most = system.split(problem.lower)[0], system.split(problem.upper)[0]
    curtails = system.split(problem.free)[1]
    pv, load_p, load_q = scenarios.typical_tail()
    pv = pv.minimum(most.minimum(system.rating))
    pv = torch.where(pv > least, pv, least)

    def solve(
        level: Tensor, rows: Tensor | None = None, persist: bool = False, reactive: bool = True
    ) -> Passed:
        powers = {"lower": level, "upper": level, "load_p": load_p, "load_q": load_q}
        tail = _with_losses_of(problem, _formulate(system, certain | powers))
        if not reactive:
            tail.free = tail.free.clone()
            system.split(tail.free)[2].fill_(False)
        if tail.start is not None:  # an earlier plan's p_c carries over, and not its output
            x = torch.cat([level.detach(), tail.start.x[:, system.inverters :]], 1)
            tail.start = replace(tail.start, x=x)
        floor, own = level if extended else least, parameters
        gauge = TailGauge(scenarios, given["forecast"], problem.load_injection, floor)
        if rows is None and not extended:
            usable = least.maximum(given["forecast"]).maximum(_USABLE * level)
            tail.reserve = (level - usable).relu() * curtails
        if rows is not None:
            tail, gauge = tail.take(rows), gauge.take(rows)
            own = {name: value[rows] for name, value in parameters.items()}
        return solve_with_margins(solver, tail, None, own, gauge, persist)

    # Where the typical tail misleads, as it has less to curtail or leaves more q_c than the
    # scenarios do, the solver gets each house's own CVaR, and at last its largest scenario.
    result = solve(pv)
    for last in False, True:
        if len(rows := indices(~result.settled & (result.status != Status.COLLAPSE))):
            level = most if last else scenarios.cvar_of_pv().clamp(pv, most)
            other = solve(torch.where(curtails, level, pv), rows, persist=last)
            better = other.settled | (result.status[rows] != Status.SOLVED)
            result = result.overwritten(rows, other, better)
    # The q_c that suits the tail can take a dull forecast under the lower limit, which the solver
    # does not see. Curtailment cannot, as there is then nothing to curtail.
    if len(rows := indices(_lacks_a_plan(result) & curtails.any(1))):
        other = solve(torch.where(curtails, most, pv), rows, persist=True, reactive=False)
        result = result.overwritten(rows, other, other.status == Status.SOLVED)
    if not extended and len(rows := indices(_lacks_a_plan(result) & curtails.any(1))):
        gauge = TailGauge(scenarios, given["forecast"], problem.load_injection, least)
        other = _curtail_alike(problem.take(rows), gauge.take(rows))
        result = result.overwritten(rows, other, other.settled)
    fields, statuses = check_plan(without_ratings(problem), None, result.solution(), given)
    cvar = system.by_limit(result.tail)["voltage"] * system.network.supplied
    fields["voltage_cvar"] = torch.where(fields["solved"][:, None], cvar, fields["voltage"])
    return fields, statuses


def _lacks_a_plan(result: Passed) -> Tensor:
    return (result.status != Status.SOLVED) & (result.status != Status.COLLAPSE)


def _curtail_alike(problem: Problem, gauge: TailGauge) -> Passed:
    """The last resort: each inverter curtails one share of its largest scenario, found by halving.

    No margin can help where the scenarios spread a current past its rating in both directions.
    """
    system, every = problem.system, torch.ones_like(problem.limit_upper, dtype=torch.bool)
    untouched = gauge.read(problem, uncontrolled(problem)).tail.detach()
    problem = replace(problem, limit_upper=eased_for_loads(problem, gauge, every, untouched))
    most = system.split(problem.upper)[0] * system.split(problem.free)[1]

    def read(share: Tensor) -> tuple[Reading, Tensor]:
        curtailment = share[:, None] * most
        presumed = system.split(problem.lower)[0].maximum(curtailment)
        reading = gauge.read(problem, torch.cat([presumed, curtailment, 0 * most], 1))
        fits = (presumed - curtailment <= system.rating).all(1)
        return reading, reading.flowing & fits & (reading.excess(problem) <= 0)

    share = torch.ones_like(problem.c_L)
    with torch.no_grad():
        if read(share)[1].any():
            for step in (0.5**number for number in range(1, _HALVINGS + 1)):
                share = torch.where(read(share - step)[1], share - step, share)
    reading, holds = read(share)
    status, zero = torch.where(holds, Status.SOLVED, Status.NOT_CONVERGED), 0 * share
    price = torch.zeros_like(reading.seen)
    return Passed(reading.x, status, zero, price, zero, reading.tail, settled=holds, notes={})


def _formulate(system: System, certain: Mapping[str, Tensor]) -> Problem:
    return formulate(system, certain, smoothing=0.0, network_wide=False)[0]


def _with_losses_of(forecast: Problem, tail: Problem) -> Problem:
    """`tail`, with the marginal losses of `forecast`. Losses are quadratic, so one term does it."""
    system, network = tail.system, tail.system.network
    injection = torch.cat(
        [problem.injection(uncontrolled(problem)) for problem in (forecast, tail)]
    )
    current, flowing = solve_currents(network, injection)
    point = OperatingPoint(network, injection, current)
    weight = (tail.c_L * flowing.view(2, -1).all(0)).repeat(2)
    price = point.price(weight, weight.new_zeros(len(weight), len(network.bus_open)))
    wanted, seen = tail.power_gradient(point, price).tensor_split(2)
    return replace(tail, linear=tail.linear + system.lift(wanted - seen))

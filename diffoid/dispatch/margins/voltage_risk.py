"""risk="voltage": problem (3), with the CVaR of each voltage and loading within its upper limit.

The solver works on a typical scenario of the tail and not on the forecast. So it knows which way
the currents flow there, how much there is to curtail, and how much q_c the ratings leave.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.formulate import formulate
from diffoid.dispatch.limits import bounded_values
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.margins.loop import STILL_MOVING, Trial, last_resort
from diffoid.dispatch.margins.procuring import STRICT, Procuring, uncontrolled
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.problem import Backend, Problem, Status
from diffoid.dispatch.request import DispatchRequest
from diffoid.dispatch.response import Procurement
from diffoid.dispatch.system import System, Variables
from diffoid.grid.flow import OperatingPoint, magnitude, solve_currents

# An inverter may curtail its forecast, or this share of its typical tail if that is more. Beyond
# that, many scenarios of the tail have nothing left to curtail, and the next inverter does better.
_USABLE = 0.75
# A CVaR of K scenarios has a standard error of about 0.35 / √K of its height above the forecast.
# Correcting a margin to much less than that would cost solves and gain nothing.
_SHARE_OF_HEIGHT, _FINEST, _COARSEST = 0.1, 1e-4, 5e-4  # the last two in pu
_TRACE = 1e-7  # of a rating, a solver's error
_SETTLED = 0.95  # a plan with sound prices and gradients is worth a few percent more


@dataclass
class InTheTail(Procuring):
    """Its `problem` is one scenario of the tail, and its plans are measured over all of them."""

    scenarios: JointScenarios
    at_forecast: Problem
    forecast: Tensor  # (B, H)
    least_presumed: Tensor  # (B, H)

    def measure(self, x: Tensor, bounds: Tensor) -> Trial:
        system, rows = self.problem.system, self.rows
        own, (along, across) = system.split(x), system.power_factor_cone
        # An inverter curtails all of p_c only from d on, so the least d that fits is the best.
        needed, least = own.curtailment + own.reactive.abs() * (across / along), self.least_presumed
        plan = own._replace(
            presumed=torch.where(needed > least + _TRACE * system.rating, needed, least)
        )
        response = Procurement(plan.presumed, plan.curtailment, plan.reactive)
        _, output, reactive = response.deliver(rows.inner, self.forecast, self.at_forecast.load_p)
        injections = (
            self.problem.injection(x),
            self.at_forecast.injection(plan.join()),
            rows.network.injection(
                output, reactive, self.at_forecast.load_p, self.at_forecast.load_q
            ),
        )
        current, flowing = solve_currents(rows.network, torch.cat(injections))
        modelled, presumed, lowest = magnitude(rows.network.bus_phasor(current)).tensor_split(3)

        # The limits hold strictly at the presumed powers, and the lower ones at the forecast too.
        lowest = torch.where(lowest < presumed - 1e-12, lowest, presumed)
        presumed, cvar = bounded_values(rows.limits, presumed), self.scenarios.cvar(rows, response)
        highest = torch.where(cvar >= presumed - 1e-12, cvar, presumed)
        loose = (highest - lowest) * (_SHARE_OF_HEIGHT * self.scenarios.mass.rsqrt())
        loose, strict = loose.clamp(_FINEST, _COARSEST), torch.full_like(loose, STRICT)
        over = loose.minimum(STRICT + (highest - presumed) / 2)
        # A lower limit gets its margin only once it needs one. That margin shrinks as the solver
        # curtails power that the forecast does not have, so it could rule out a good plan.
        limit, bound = -self.limits[:, len(rows.upper) :], -bounds[:, len(rows.upper) :]
        lowest = torch.where(
            (lowest < limit) | (lowest > modelled) | (bound > limit), lowest, modelled
        )
        pairs = (modelled, -modelled), (highest, -lowest), (over, strict), (loose, loose)
        trial = Trial.unsolved(plan.join(), *(torch.cat(pair, 1) for pair in pairs))
        collapsed = ~flowing[2 * len(x) :]
        return replace(trial, status=trial.status.masked_fill(collapsed, Status.COLLAPSE))

    def in_the_dark(self) -> Tensor:
        none = torch.zeros_like(self.forecast)
        cvar = self.scenarios.in_the_dark().cvar(self.rows, Procurement(none, none, none))
        return cvar.maximum(Procuring.in_the_dark(replace(self, problem=self.at_forecast)))

    def explain(self, trial: Trial, row: int, remedy: str | None) -> str:
        cause, (above, below) = (
            super().explain(trial, row, remedy),
            (trial.real - self.limits)[row].tensor_split(2),
        )
        if above.max() <= below.max():
            return cause
        beta = self.scenarios.beta(row)
        return f"a margin cannot be met: in CVaR at beta = {beta:.4g}, {cause}, or lower beta"

    def start_from(self, setpoints: Tensor) -> Tensor:
        split = self.problem.system.split  # an earlier plan's p_c carries over, and not its output
        return split(setpoints)._replace(presumed=split(self.problem.rest.detach()).presumed).join()

    def curtail_alike(self) -> Trial:
        """The last resort: each inverter curtails one share of its largest scenario."""
        problem, system = self.at_forecast, self.problem.system
        program = replace(self, problem=problem)
        program = program.eased(program.idle(), self.rows.is_rating.expand_as(problem.limit_upper))
        most = system.split(problem.upper).presumed * system.split(problem.free).curtailment

        def measure(share: Tensor) -> Trial:
            curtailment = share[:, None] * most
            presumed = self.least_presumed.maximum(curtailment)
            x = Variables(presumed, curtailment, torch.zeros_like(most), most[:, :0]).join()
            trial = program.measure(x, program.limits)
            fits = (presumed - curtailment <= system.rating).all(1) & (
                trial.status != Status.COLLAPSE
            )
            return replace(trial, status=trial.status.masked_fill(fits, Status.SOLVED))

        return last_resort(program, measure)


def solve_voltage_risk(
    solver: Backend,
    system: System,
    limits: LimitSet,
    request: DispatchRequest,
    scenarios: JointScenarios,
    extended: bool,
) -> Plan:
    """`request` holds no scenarios. An `extended` plan keeps the d for which its terms hold."""
    if request.upper is None:
        lower = request.forecast if request.lower is None else request.lower
        request = replace(request, upper=scenarios.pv.amax(1).maximum(lower))
    problem, _ = formulate(system, request)
    least, most = system.split(problem.lower).presumed, system.split(problem.upper).presumed
    curtails, causes = system.split(problem.free).curtailment, [STILL_MOVING]
    typical, load_p, load_q = scenarios.typical_tail()
    typical = typical.minimum(most.minimum(system.rating))
    typical = torch.where(typical > least, typical, least)

    def program(level: Tensor, reactive: bool = True) -> InTheTail:
        level = torch.where(curtails, level, typical)
        tail = replace(request, lower=level, upper=level, load_p=load_p, load_q=load_q)
        model = _with_losses_of(problem, formulate(system, tail)[0])
        free = system.split(model.free)
        model.free = free._replace(reactive=free.reactive & reactive).join()
        own = {"scenarios": scenarios, "at_forecast": problem, "forecast": request.forecast}
        own |= {"least_presumed": level if extended else least, "causes": causes}
        return InTheTail.of(solver, model, None, request.parameters, limits, **own)

    first = program(typical)
    if not extended:
        usable = least.maximum(request.forecast).maximum(_USABLE * typical)
        first.problem.reserve = (typical - usable).relu() * curtails
    result = first.keep_what_can_be_kept()

    # Where the typical tail misleads, as it has less to curtail or leaves more q_c than the
    # scenarios do, the solver gets each home's own CVaR, and then its largest scenario.
    for last in False, True:
        if len(rows := indices(~result.optimal & (result.status != Status.COLLAPSE))):
            level = most if last else scenarios.cvar_of_pv().clamp(typical, most)
            other, own = program(level).take(rows).keep_what_can_be_kept(), result.take(rows)
            cheaper = _cost(problem.take(rows), other) < _cost(problem.take(rows), own)
            result = result.updated(rows, other, cheaper | (own.status != Status.SOLVED))

    # Two fallbacks only curtail, so they cannot help where a voltage is too high in the dark. The
    # first is for a q_c that suits the tail, and takes a dull forecast under its lower limit.
    for last in (False,) if extended else (False, True):
        failed = (result.status != Status.SOLVED) & (result.status != Status.COLLAPSE)
        if len(rows := indices(failed & curtails.any(1))):
            dark = first.take(rows).in_the_dark()
            rows = rows[(dark <= limits.upper)[:, : limits.buses].all(1)]
        if len(rows):
            fallback = (first if last else program(most, reactive=False)).take(rows)
            other = fallback.curtail_alike() if last else fallback.keep_what_can_be_kept()
            other = replace(other, optimal=torch.zeros_like(other.optimal))
            result = result.updated(rows, other, other.status == Status.SOLVED)

    plan = first.plan(result, problem, request.c_P)
    cvar = result.real[:, : limits.buses] * system.network.supplied
    return replace(plan, voltage_cvar=torch.where(plan.solved[:, None], cvar, plan.voltage))


@torch.no_grad()
def _cost(problem: Problem, trial: Trial) -> Tensor:
    """(B,) of what is procured, a little less if the margins settled; infinite with no plan."""
    plan = problem.system.split(trial.setpoints)
    effort = problem.group * torch.hypot(plan.curtailment, plan.reactive)
    cost = (problem.linear * trial.setpoints).sum(1) + effort.sum(1) + trial.own_cost
    cost = torch.where(trial.optimal, _SETTLED * cost - 1e-9, cost)
    return cost.masked_fill(trial.status != Status.SOLVED, torch.inf)


def _with_losses_of(forecast: Problem, tail: Problem) -> Problem:
    """`tail`, with the marginal losses of `forecast`. Losses are quadratic, so one term does it."""
    system, network = tail.system, tail.system.network
    injection = torch.cat([each.injection(uncontrolled(each)) for each in (forecast, tail)])
    current, flowing = solve_currents(network, injection)
    point = OperatingPoint(network, injection, current)
    weight = (tail.c_L * flowing.view(2, -1).all(0)).repeat(2)
    price = point.price(weight, weight.new_zeros(len(weight), len(network.bus_open)))
    wanted, seen = tail.power_gradient(point, price).tensor_split(2)
    return replace(tail, linear=tail.linear + system.lift(wanted - seen))

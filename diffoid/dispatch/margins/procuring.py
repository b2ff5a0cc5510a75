"""A dispatch as a program of the CVaR loop: problem (13), with a margin on each limit.

The loop knows upper limits alone, so its rows are the N values of a `LimitSet` and their negatives.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.limits import NO_LIMIT, bounded_values
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.margins.loop import STILL_MOVING, Program, Trial, keep_limits
from diffoid.dispatch.margins.ratings import BY_VOLTAGE, beyond_relief, eased_for_loads, without_pv
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.problem import Backend, Problem, Risk, Solution, Status, WarmStart
from diffoid.dispatch.replay import check_plan, explain_limits, tidy
from diffoid.dispatch.request import Named
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.flow import magnitude, solve_currents

STRICT = LIMIT_TOLERANCE / 5  # pu, the tolerance at the presumed powers; the solver's comes on top
_LEAST_ROOM = 0.05  # of a rating: a solver cannot aim at no current at all
_WATCHED = 0.8  # of a rating's bound: from here on the solver watches it from the start
_NEAR = 0.95  # of a limit: from here on it may be why a solve failed


@dataclass
class Procuring(Program):
    """Keeps the limits at the presumed powers. Only a rating in kVA needs a margin there."""

    solver: Backend
    problem: Problem
    risk: Risk | None
    parameters: Named
    rows: LimitSet

    @classmethod
    def of(
        cls,
        solver: Backend,
        problem: Problem,
        risk: Risk | None,
        parameters: Named,
        rows: LimitSet,
        **more: Any,
    ) -> Self:
        limits = torch.cat([problem.limit_upper, -problem.limit_lower], 1)
        causes = more.pop("causes", [STILL_MOVING])
        return cls(limits, causes, solver, problem, risk, parameters, rows, **more)

    def keep_what_can_be_kept(self) -> Trial:
        """`keep_limits`, less the ratings that the loads overload and no inverter can relieve."""
        idle, program = self.idle(), self
        excess = _upper(idle.real - self.limits)
        if self.rows.rating and (excess[:, self.rows.buses :] > 0).any():
            program = self.eased(
                idle, beyond_relief(self.problem, uncontrolled(self.problem), excess)
            )
        result = keep_limits(program, idle)
        # At last the bound of such a branch makes room for the q_c that other limits need.
        for room in ({}, {"room": BY_VOLTAGE}) if self.rows.rating else ():
            failed = (result.status == Status.INFEASIBLE) | (result.status == Status.NOT_CONVERGED)
            in_the_way = failed[:, None] & _upper(result.real > _NEAR * program.limits)
            before, program = program, program.eased(idle, in_the_way, **room)
            if len(rows := indices((program.limits > before.limits).any(1))):
                again = keep_limits(program.take(rows), idle.take(rows))
                result = result.updated(rows, again, rows >= 0)
        return result

    def eased(self, idle: Trial, suspects: Tensor, **room: float) -> Self:
        """See `eased_for_loads`."""
        suspects = suspects & self.rows.is_rating
        if not len(rows := indices(suspects.any(1))):
            return self
        upper, lower = self.limits[rows].tensor_split(2, 1)
        untouched, dark = _upper(idle.real.detach()[rows]), self.take(rows).in_the_dark()
        own = self.problem.limit_upper[rows]
        upper = upper.maximum(eased_for_loads(own, suspects[rows], dark, untouched, **room))
        return replace(self, limits=self.limits.index_copy(0, rows, torch.cat([upper, lower], 1)))

    def idle(self) -> Trial:
        return self.measure(uncontrolled(self.problem), self.limits)

    def in_the_dark(self) -> Tensor:
        """(B, N), the values with no PV."""
        return _upper(Procuring.measure(self, without_pv(self.problem), self.limits).real)

    def measure(self, x: Tensor, bounds: Tensor) -> Trial:
        """What the solver's x (B, n) does. The status says only whether it has a power flow."""
        network = self.rows.network
        current, flowing = solve_currents(network, self.problem.injection(x))
        sizes = magnitude(network.bus_phasor(current))
        real = torch.cat([bounded_values(self.rows.limits, sizes), -sizes], 1)
        strict = torch.full_like(real, STRICT)
        trial = Trial.unsolved(x, torch.cat([sizes, -sizes], 1), real, strict, strict)
        return replace(trial, status=trial.status.masked_fill(~flowing, Status.COLLAPSE))

    def solve(self, bounds: Tensor, last: Trial) -> Trial:
        problem = self._bounded(bounds, last)
        solution = self.solver.solve(problem, self.risk, vars(self.parameters))
        trial = self.measure(tidy(problem, solution.x), bounds)
        sizes, status = _upper(trial.modelled), solution.status
        # The solver leaves out the limits that no inverter can move.
        passed = torch.maximum(sizes - problem.limit_upper, problem.limit_lower - sizes).amax(1)
        beyond = (status == Status.SOLVED) & (passed > 2 * LIMIT_TOLERANCE)
        status = status.masked_fill(beyond, Status.INFEASIBLE)
        collapsed = (trial.status == Status.COLLAPSE) & (status <= Status.INFEASIBLE)
        trial.status, trial.residual = (
            status.masked_fill(collapsed, Status.COLLAPSE),
            solution.residual,
        )
        price = torch.zeros_like(sizes).index_copy(1, solution.rows, solution.row_price)
        trial.price = torch.cat([price, -price], 1).relu()
        trial.own_cost = solution.overrides.get("objective", trial.own_cost)
        infeasible = indices(trial.status == Status.INFEASIBLE).tolist()
        causes = {row: self.explain(trial, row, solution.remedy) for row in infeasible}
        self.blame(trial, causes | solution.notes)
        return trial

    @torch.no_grad()
    def explain(self, trial: Trial, row: int, remedy: str | None) -> str:
        (above, below), (highest, lowest), (upper, _) = (
            each[row].tensor_split(2)
            for each in (trial.real - self.limits, trial.real, self.limits)
        )
        problem = replace(self.problem, limit_upper=upper.expand_as(self.problem.limit_upper))
        return explain_limits(problem, row, torch.where(above > below, highest, -lowest), remedy)

    def plan(self, result: Trial, problem: Problem, c_P: Tensor) -> Plan:
        """The loop's `result`, replayed at the presumed powers of `problem`."""
        upper, lower = result.price.tensor_split(2, 1)
        rows = torch.arange(upper.shape[1], device=upper.device)
        causes = enumerate(result.cause.tolist())
        solution = Solution(result.setpoints, result.status, result.residual, rows, upper - lower)
        solution.notes = {row: self.causes[cause] for row, cause in causes if cause >= 0}
        solution.overrides = {"objective": result.own_cost}
        # The loop has checked the ratings, and knows which of them were eased.
        limits = problem.limit_upper.masked_fill(self.rows.is_rating, NO_LIMIT)
        plan = check_plan(replace(problem, limit_upper=limits), self.risk, solution, c_P)
        return replace(plan, optimal=plan.solved & result.optimal, solves=result.solves)

    def start_from(self, setpoints: Tensor) -> Tensor:
        """An earlier plan's `setpoints` as the solver's x."""
        return setpoints

    def _bounded(self, bounds: Tensor, last: Trial) -> Problem:
        problem, system, is_rating = self.problem, self.problem.system, self.rows.is_rating
        upper, lower = bounds.tensor_split(2, 1)
        upper = upper.maximum(_LEAST_ROOM * _upper(self.limits))
        # A current has no lower limit. This one makes the barrier on it smooth at zero.
        lower = torch.where(is_rating, -upper, -lower)
        if self.rows.rating:
            near = ((_upper(last.modelled) > _WATCHED * upper).any(0) & is_rating)[system.rows]
            watched = torch.cat([system.likely_rows, system.rows[near]]).unique()
            system = replace(system, likely_rows=watched)
        start = problem.start
        if (solved := last.status == Status.SOLVED).any():
            start = WarmStart(
                last.setpoints.detach(), torch.sub(*last.price.tensor_split(2, 1)), solved
            )
        start = start and replace(start, x=self.start_from(start.x))
        return replace(problem, system=system, limit_lower=lower, limit_upper=upper, start=start)


def uncontrolled(problem: Problem) -> Tensor:
    """x (B, n) with no control but the clipping at each inverter's rating."""
    rest = problem.system.split(problem.rest)
    return rest._replace(curtailment=(rest.presumed - problem.system.rating).relu()).join()


def _upper(rows: Tensor) -> Tensor:
    return rows[:, : rows.shape[1] // 2]

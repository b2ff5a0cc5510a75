"""Solve with a margin on each limit, read the plan, and correct the margins until they are right.

A margin is what a `Gauge` reads less what the solver sees. It hardly depends on the plan, so few
passes are needed. Each keeps its graph, and so the gradient is that of the plan returned.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.limits import NO_LIMIT
from diffoid.dispatch.margins.corrections import Margins
from diffoid.dispatch.margins.readings import Gauge, Reading
from diffoid.dispatch.problem import Backend, Problem, Risk, Solution, Status, WarmStart
from diffoid.dispatch.replay import explain_limits, tidy
from diffoid.dispatch.system import LIMIT_TOLERANCE

_MAX_PASSES, _PATIENCE = 20, 7
# Among many inverters, a few swap nearly equal duties in every pass, unless margins only grow.
_MANY_INVERTERS, _FREE_PASSES = 50, 2


@dataclass
class Passed(Batched):
    """A `Solution` in a form that later passes can overwrite in part."""

    x: Tensor  # (B, n)
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
    price: Tensor  # (B, N)
    own_cost: Tensor  # (B,), of an extension
    tail: Tensor  # (B, N), see `Reading`
    settled: Tensor  # (B,) bool; a plan can be solved and yet keep more room than it needs
    notes: dict[int, str]

    def overwritten(self, rows: Tensor, other: "Passed", where: Tensor) -> "Passed":
        """With `other` at `rows`, for those of its instances `where` says."""
        chosen = indices(where)
        notes = dict(self.notes)
        for own, row in zip(chosen.tolist(), rows[chosen].tolist(), strict=True):
            notes.pop(row, None)
            if own in other.notes:
                notes[row] = other.notes[own]
        return replace(self.put(rows[chosen], other.take(chosen)), notes=notes)

    def solution(self) -> Solution:
        rows = torch.arange(self.price.shape[1], device=self.x.device)
        fields = self.x, self.status, self.residual, rows, self.price
        return Solution(*fields, notes=self.notes, overrides={"objective": self.own_cost})


def solve_with_margins(
    solver: Backend,
    problem: Problem,
    risk: Risk | None,
    parameters: Mapping[str, Tensor],
    gauge: Gauge,
    persist: bool = True,
) -> Passed:
    """The last plan that `gauge` reads as within the limits of `problem`.

    Unless it should `persist`, it soon gives up where what the solver sees is far from the truth.
    """
    margins = Margins.of(problem, gauge)
    watched, result = _first_rows(margins), None
    places = torch.arange(len(problem.c_L), device=watched.device)
    held = torch.zeros_like(places, dtype=torch.bool)
    for number in range(_MAX_PASSES if persist else _PATIENCE):
        bounded = replace(margins.bounded(), system=replace(problem.system, likely_rows=watched))
        solution = solver.solve(bounded, risk, {k: v[places] for k, v in parameters.items()})
        reading = margins.gauge.read(margins.problem, tidy(bounded, solution.x))
        passed = _passed(margins, solution, reading)
        solved = passed.status == Status.SOLVED
        ratchet = number >= _FREE_PASSES and problem.system.inverters > _MANY_INVERTERS
        again, holds, overshot = margins.correct(passed.status, reading, ratchet)

        passed.settled = holds & ~again
        unsettled = (solved & ~holds) | _only_margins_fail(
            margins.problem, passed, reading, solution
        )
        passed.status = torch.where(unsettled, Status.NOT_CONVERGED, passed.status)
        passed.notes |= dict.fromkeys(indices(unsettled).tolist(), "the margins still move")
        result = passed if result is None else result.overwritten(places, passed, holds | ~held)
        if not len(rows := indices(again if persist else again & ~overshot)):
            break
        margins.problem.start = WarmStart(solution.x.detach(), passed.price, solved)
        margins, risk = margins.take(rows), risk and risk.take(rows)
        places, held, watched = places[rows], (held | holds)[rows], solution.rows
    assert result is not None
    return result


def without_ratings(problem: Problem) -> Problem:
    """`problem` for the last check of a plan, whose ratings the passes have checked already."""
    upper = torch.full_like(problem.limit_upper, NO_LIMIT)
    by_limit = problem.system.by_limit
    by_limit(upper)["voltage"].copy_(by_limit(problem.limit_upper.detach())["voltage"])
    return replace(problem, limit_upper=upper)


def _first_rows(margins: Margins) -> Tensor:
    """The rows to watch from the start. Of the ratings, they are those that no control passes."""
    system = margins.problem.system
    passed = (margins.untouched > margins.problem.limit_upper).any(0)
    system.by_limit(passed)["voltage"].fill_(False)
    return torch.cat([system.likely_rows, system.rows[passed[system.rows]]]).unique()


def _only_margins_fail(
    problem: Problem, passed: Passed, reading: Reading, solution: Solution
) -> Tensor:
    """(B,): where the solver found no plan, and yet its nearest miss passes no real limit."""
    fails = (passed.status == Status.INFEASIBLE) & (reading.excess(problem) < 0)
    fails[list(solution.notes)] = False  # the solver has a cause of its own
    return fails


def _passed(margins: Margins, solution: Solution, reading: Reading) -> Passed:
    problem, status, notes = margins.problem, solution.status, dict(solution.notes)
    # The solver leaves out the limits that no inverter can move.
    beyond = margins.violation(reading) > 2 * LIMIT_TOLERANCE
    status = torch.where((status == Status.SOLVED) & beyond, Status.INFEASIBLE, status)
    status = torch.where(reading.flowing | (status > Status.INFEASIBLE), status, Status.COLLAPSE)
    for row in set(indices(status == Status.INFEASIBLE).tolist()) - notes.keys():
        above = reading.tail[row] - problem.limit_upper[row]
        below = problem.limit_lower[row] - reading.forecast[row]
        values = torch.where(above > below, reading.tail[row], reading.forecast[row])
        notes[row] = explain_limits(problem, row, values, solution.remedy)
        if above.max() > below.max():
            notes[row] = margins.gauge.word(row, notes[row])
    price = torch.zeros_like(reading.seen).index_copy(1, solution.rows, solution.row_price)
    own_cost = solution.overrides.get("objective", torch.zeros_like(solution.residual))
    fields = reading.x, status, solution.residual, price, own_cost, reading.tail
    return Passed(*fields, settled=status == Status.SOLVED, notes=notes)

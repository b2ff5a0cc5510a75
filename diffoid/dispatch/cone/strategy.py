"""Which rounds an instance gets: with the smoothed risk, with its scenarios, or with both."""

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.cone.grid_model import GridModel
from diffoid.dispatch.cone.literal import LiteralTail
from diffoid.dispatch.cone.program import Program
from diffoid.dispatch.cone.rounds import Rounds
from diffoid.dispatch.cone.state import Instances, Progress
from diffoid.dispatch.problem import Problem, Risk, Status
from diffoid.risk.tail import Widths

_FIRST_ROUNDS = 25
_GUIDING_ROUNDS = 3
_LAST_ROUNDS = 80
_TAIL_MARGIN = 1.4
_UNSMOOTHED = 1e-5  # of the mean rating: hinges this narrow are taken as exact
_SHARPER = 3.0  # a kink's curvature must dwarf all other curvature


def converge(program: Program, grid: GridModel, instances: Instances) -> Progress:
    """Run rounds until every instance has its status."""
    problem, risk = instances.problem, instances.risk
    progress = Progress.start(problem)
    rounds = Rounds(program, grid, progress)
    if risk is None:
        rounds.run(instances, indices(progress.unsettled()), _LAST_ROUNDS)
        return progress

    exact = _has_exact_hinges(problem, risk)
    rounds.run(instances, indices(progress.unsettled() & ~exact), _FIRST_ROUNDS)
    for row in indices(progress.unsettled() & _risk_matters(problem))[:, None]:
        own = risk.take(row)
        level = problem.level(progress.state.x)[row]
        scenarios = own.ensemble.likely_rows(own.ensemble.tail_size(_TAIL_MARGIN), level)
        if exact[row]:
            _solve_exactly(program, grid, progress, instances, row, own, scenarios)
        else:  # Newton's method lost its way, so the scenarios lead it near the answer
            guide = LiteralTail(own.ensemble.tail(scenarios), own.widths)
            Rounds(program, grid, progress, guide).run(instances, row, _GUIDING_ROUNDS)
            progress.state.status[row] = Status.NOT_CONVERGED
    rounds.run(instances, indices(progress.unsettled() & ~exact), _LAST_ROUNDS)
    return progress


def solved_widths(problem: Problem, risk: Risk) -> Widths:
    """The widths of the hinges that `converge` solved with, with very narrow ones for exact."""
    exact = _has_exact_hinges(problem, risk)[:, None]
    return risk.widths.map(lambda width: torch.where(exact, width / _SHARPER, width))


def _risk_matters(problem: Problem) -> Tensor:
    return (problem.c_R > 0) & (problem.free & (problem.upper > problem.lower)).any(1)


def _has_exact_hinges(problem: Problem, risk: Risk) -> Tensor:
    narrow = risk.widths.inner.amax(1) <= _UNSMOOTHED * problem.system.rating.mean()
    return narrow & _risk_matters(problem)


def _solve_exactly(
    program: Program,
    grid: GridModel,
    progress: Progress,
    instances: Instances,
    row: Tensor,
    risk: Risk,
    scenarios: Tensor,
) -> None:
    """Solve the instance `row` (1,) on `scenarios` (1, K), and on more until no other matters."""
    problem, ensemble = instances.problem.take(row), risk.ensemble
    widths, size = solved_widths(problem, risk), scenarios.shape[1]
    while True:
        tail = ensemble.tail(scenarios)
        Rounds(program, grid, progress, LiteralTail(tail, None)).run(instances, row, _LAST_ROUNDS)
        if progress.state.status[row] != Status.SOLVED:
            return
        level = problem.level(progress.state.x[row])
        needed = ensemble.exact_rows(level, widths)
        missing = ensemble.tail(needed).model(level, widths).value - tail.model(level, widths).value
        if missing <= 1e-10 * program.unit or torch.isin(needed, scenarios).all():
            return
        scenarios = torch.cat([scenarios, needed, ensemble.likely_rows(size, level)], 1).unique()
        scenarios = scenarios[None]

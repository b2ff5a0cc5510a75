"""The back end: run SQP, then call the layer once more with the graph attached."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._implicit import attach
from diffoid.dispatch.cone.conic import Ending
from diffoid.dispatch.cone.extension import Extension, PlanVariables
from diffoid.dispatch.cone.grid_model import GridModel, LinearisedGrid, row_prices
from diffoid.dispatch.cone.literal import LiteralTail
from diffoid.dispatch.cone.program import Quadratic, Subproblem
from diffoid.dispatch.cone.relaxed import RelaxedGrid, check_exactness
from diffoid.dispatch.cone.solver import Job
from diffoid.dispatch.cone.sqp import SQP
from diffoid.dispatch.cone.state import Instances, Parameters, Progress
from diffoid.dispatch.problem import Problem, Risk, Solution, Status
from diffoid.dispatch.request import PARAMETER
from diffoid.dispatch.system import System
from diffoid.risk.tail import Widths

_FIRST_ITERATIONS = 25
_GUIDING_ITERATIONS = 3
_LAST_ITERATIONS = 80
_TAIL_MARGIN = 1.4
_UNSMOOTHED = 1e-5  # of the mean rating: hinges this narrow are taken as exact
_SHARPER = 3.0  # a kink's curvature must dwarf all other curvature


class ConeBackend:
    """Compiles one program for each structure of problem, when it first meets it."""

    def __init__(self, system: System, network: str, extension: Extension | None) -> None:
        if not (extension is None or isinstance(extension, Extension)):
            raise ValueError(
                f"extension is a {type(extension).__name__}; wrap it in diffoid.Extension"
            )
        self._network, self._extension = network, extension
        self._programs: dict[tuple[bool, ...], tuple[Subproblem, GridModel]] = {}
        self.parameter_shapes: dict[str, tuple[int, ...]] = {}
        self._signs: dict[str, int] = {}
        if extension is not None:
            plan = PlanVariables(*(cp.Variable(system.inverters) for _ in range(3)))
            for name, parameter in extension._apply(plan).parameters.items():
                self.parameter_shapes[name] = tuple(parameter.shape)
                self._signs[name] = int(parameter.is_nonneg()) - int(parameter.is_nonpos())
        self._compiled(system, fair=False)  # what cannot be expressed is refused now

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_programs": {}}

    def solve(self, problem: Problem, risk: Risk | None, parameters: dict[str, Tensor]) -> Solution:
        system = problem.system
        self._check_signs(parameters)
        program, grid = self._compiled(system, problem.c_F is not None)
        named = Parameters({PARAMETER + name: value for name, value in parameters.items()})
        instances = Instances(problem, risk, named)
        with torch.inference_mode():  # SQP is many small operations
            progress = converge(program, grid, instances.detach())
        state = progress.state = progress.state.map(Tensor.clone)
        price = row_prices(system, state.multipliers)
        solution = Solution(problem.pin(state.x), state.status, state.residual, system.rows, price)

        sources = _graph_sources(instances)
        if not (state.status == Status.SOLVED).any():  # a backward pass must still find zeros
            solution.x = solution.x + sum(source.flatten()[:0].sum().real for source in sources)
        elif sources or program.has_cost:
            outputs = _differentiate(program, grid, instances, progress)
            step = program.unit * outputs["step"]
            solution.x = problem.pin(state.x + (step - step.detach()))
            if "own_cost" in outputs:
                solution.overrides["objective"] = program.unit * outputs["own_cost"]
            if isinstance(grid, RelaxedGrid):
                solution.overrides |= grid.recover(outputs["lifted"])
                check_exactness(problem, solution)
        if self._extension is not None:
            _blame_extension(solution, progress)
        return solution

    def _compiled(self, system: System, fair: bool) -> tuple[Subproblem, GridModel]:
        key = (system.uncertain_p, system.uncertain_q, fair)
        if key not in self._programs:
            network = self._network
            grid: GridModel = (
                LinearisedGrid(system) if network == "ac" else RelaxedGrid(system, network)
            )
            self._programs[key] = Subproblem(system, fair, grid.declare, self._extension), grid
        return self._programs[key]

    def _check_signs(self, parameters: Mapping[str, Tensor]) -> None:
        for name, value in parameters.items():
            rule = f"at {'least' if self._signs[name] > 0 else 'most'} 0, as the extension declares"
            checks.require(PARAMETER + name, value, self._signs[name] * value >= 0, rule)


def _differentiate(
    program: Subproblem, grid: GridModel, instances: Instances, progress: Progress
) -> dict[str, Tensor]:
    """The outputs (B, ...) of the program centred on each solution; zero where there is none.

    The models' values and gradients carry their graphs and the Hessian is exact, so the
    derivative of this program's solution is that of problem (13).
    """
    solved = progress.state.status == Status.SOLVED
    rows = indices(solved)
    part = instances if solved.all() else instances.take(rows)
    problem, risk, state = part.problem, part.risk, progress.state.take(rows)
    x, hessian = problem.pin(state.x), None
    point = grid.about(problem.detach(), state.x, state.current, state.multipliers)
    point = grid.with_graph(problem, x, point, state.multipliers)
    gradient = problem.linear + point.gradient
    if risk is not None:
        level, widths = problem.level(x), solved_widths(problem, risk)
        tail = risk.ensemble.tail(risk.ensemble.exact_rows(level, widths))
        pull = problem.c_R[:, None] * tail.gradient(level, widths)
        gradient = gradient + problem.level_gradient(pull)
        hessian = tail.detach().model(level.detach(), widths.detach()).hessian
    outputs = program.solve(
        problem,
        Quadratic(x, gradient, problem.detach().hessian(point.hessian, hessian), state.penalty),
        grid.values(problem, point, state.watched) | vars(part.parameters),
        [Job(progress.points[row], settled=True) for row in rows.tolist()],
    )
    # `attach` adds nothing here but the refusal of a second derivative.
    return {
        name: value.new_zeros(len(solved), *value.shape[1:]).index_copy(
            0, rows, attach(value, value, lambda gradient: gradient)
        )
        for name, value in outputs.items()
    }


def _graph_sources(instances: Instances) -> list[Tensor]:
    """The tensors that want a gradient."""
    tensors: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    instances.map(note)
    return [tensor for tensor in tensors if tensor.requires_grad and torch.is_grad_enabled()]


def _blame_extension(solution: Solution, progress: Progress) -> None:
    """Word the failures in which the user's own terms may have a part."""
    solution.remedy = " within the extension's constraints; ease those or the limit"
    for row, ending in enumerate(progress.endings):
        if ending == Ending.INFEASIBLE:
            solution.status[row] = Status.INFEASIBLE
            solution.notes[row] = (
                "no plan within the inverters' regions and the bounds on d meets the extension's "
                "constraints; ease them"
            )
        elif ending == Ending.UNBOUNDED:
            solution.notes[row] = "the extension's cost has no minimum in its own variables"


def converge(program: Subproblem, grid: GridModel, instances: Instances) -> Progress:
    """Run SQP until each instance has its status: on the smoothed risk, its scenarios, or both."""
    problem, risk = instances.problem, instances.risk
    progress = Progress.start(problem)
    sqp = SQP(program, grid, progress)
    if risk is None:
        sqp.run(instances, indices(progress.unsettled()), _LAST_ITERATIONS)
        return progress

    exact = _has_exact_hinges(problem, risk)
    sqp.run(instances, indices(progress.unsettled() & ~exact), _FIRST_ITERATIONS)
    for row in indices(progress.unsettled() & _risk_matters(problem))[:, None]:
        own = risk.take(row)
        level = problem.level(progress.state.x)[row]
        scenarios = own.ensemble.likely_rows(own.ensemble.tail_size(_TAIL_MARGIN), level)
        if exact[row]:
            _solve_exactly(program, grid, progress, instances, row, own, scenarios)
        else:  # Newton's method lost its way, so the scenarios lead it near the answer
            guide = LiteralTail(own.ensemble.tail(scenarios), own.widths)
            SQP(program, grid, progress, guide).run(instances, row, _GUIDING_ITERATIONS)
            progress.state.status[row] = Status.NOT_CONVERGED
    sqp.run(instances, indices(progress.unsettled() & ~exact), _LAST_ITERATIONS)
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
    program: Subproblem,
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
        SQP(program, grid, progress, LiteralTail(tail, None)).run(instances, row, _LAST_ITERATIONS)
        if progress.state.status[row] != Status.SOLVED:
            return
        level = problem.level(progress.state.x[row])
        needed = ensemble.exact_rows(level, widths)
        missing = ensemble.tail(needed).model(level, widths).value - tail.model(level, widths).value
        if missing <= 1e-10 * program.unit or torch.isin(needed, scenarios).all():
            return
        scenarios = torch.cat([scenarios, needed, ensemble.likely_rows(size, level)], 1).unique()
        scenarios = scenarios[None]

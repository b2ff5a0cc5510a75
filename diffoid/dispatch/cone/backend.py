"""The back end: run the rounds, then call the layer once more with the graph attached."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._batch import indices
from diffoid._implicit import attach
from diffoid.dispatch.cone.conic import Verdict
from diffoid.dispatch.cone.exactness import judge_exactness
from diffoid.dispatch.cone.extension import Extension, Variables
from diffoid.dispatch.cone.grid_model import GridModel
from diffoid.dispatch.cone.linearised import LinearisedGrid
from diffoid.dispatch.cone.literal import LiteralTail
from diffoid.dispatch.cone.program import Program, Quadratic
from diffoid.dispatch.cone.relaxed import RelaxedGrid
from diffoid.dispatch.cone.rounds import Instances, Parameters, Progress, Rounds, full_hessian
from diffoid.dispatch.cone.solver import Job
from diffoid.dispatch.inputs import PARAMETER
from diffoid.dispatch.problem import Problem, Risk, Solution, Status
from diffoid.dispatch.system import System
from diffoid.risk.tail import Tail

_FIRST_ROUNDS = 25
_LAST_ROUNDS = 80
_TAIL_MARGIN = 1.4
_UNSMOOTHED = 2e-5  # of the mean rating: hinges this narrow are the floor's, and taken as exact
_SHARPER = 30.0  # the exact hinges are differentiated as hinges this much narrower than the floor


class ConeBackend:
    """Compiles one program for each structure of problem, when it first meets it."""

    def __init__(self, system: System, network: str, extension: Extension | None) -> None:
        if not (extension is None or isinstance(extension, Extension)):
            raise ValueError(
                f"extension is a {type(extension).__name__}; wrap it in diffoid.Extension"
            )
        self._network, self._extension = network, extension
        self._programs: dict[tuple[bool, ...], tuple[Program, GridModel]] = {}
        self.parameter_shapes: dict[str, tuple[int, ...]] = {}
        self._signs: dict[str, int] = {}
        if extension is not None:
            plan = Variables(*(cp.Variable(system.inverters) for _ in range(3)))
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
        with torch.no_grad():
            progress, exact = _converge(Rounds(program, grid), instances.detach())
        state, tail = progress.state, None
        if risk is not None:
            level = problem.level(state.x).detach()
            tail = risk.ensemble.tail(risk.ensemble.exact_rows(level, risk.widths))

        high, low = state.multipliers.tensor_split(2, 1)
        price = state.x.new_zeros(len(state.x), len(system.v_max))
        price[:, system.rows] = (high - low) * system.row_scale
        solution = Solution(problem.pin(state.x), state.status, state.residual, price, None)
        solved = state.status == Status.SOLVED
        sources = _graph_sources(instances, tail)
        if not solved.any():  # a backward pass must still run, and find zeros
            solution.x = solution.x + sum(source.flatten()[:0].sum().real for source in sources)
        elif sources or program.has_cost:
            outputs = _differentiate(program, grid, instances, tail, progress, solved, exact)
            solution.x = problem.pin(attach(state.x, program.unit * outputs["step"], _unchanged))
            if "own_cost" in outputs:
                cost = program.unit * outputs["own_cost"]
                solution.overrides["objective"] = attach(cost, cost, _unchanged)
            if isinstance(grid, RelaxedGrid):
                lifted = outputs["lifted"]
                solution.overrides |= grid.recover(attach(lifted, lifted, _unchanged))
                judge_exactness(problem, solution)
        self._explain_failures(solution, progress)
        return solution

    def _compiled(self, system: System, fair: bool) -> tuple[Program, GridModel]:
        key = (system.uncertain_p, system.uncertain_q, fair)
        if key not in self._programs:
            grid: GridModel = (
                LinearisedGrid(system)
                if self._network == "ac"
                else RelaxedGrid(system, self._network)
            )
            variables = system.inverters + len(system.directions)
            program = Program(system, variables, fair, grid.declare, self._extension)
            self._programs[key] = program, grid
        return self._programs[key]

    def _check_signs(self, parameters: Mapping[str, Tensor]) -> None:
        for name, value in parameters.items():
            rule = f"at {'least' if self._signs[name] > 0 else 'most'} 0, as the extension declares"
            checks.require(PARAMETER + name, value, self._signs[name] * value >= 0, rule)

    def _explain_failures(self, solution: Solution, progress: Progress) -> None:
        if self._extension is None:
            return
        for row in indices(solution.status == Status.NOT_CONVERGED).tolist():
            if progress.verdicts[row] == Verdict.INFEASIBLE:
                solution.status[row] = Status.INFEASIBLE
                solution.notes[row] = (
                    "no plan within the inverters' regions and the bounds on d meets the "
                    "extension's constraints; ease them"
                )
            elif progress.verdicts[row] == Verdict.UNBOUNDED:
                solution.notes[row] = "the extension's cost has no minimum in its own variables"


def _converge(rounds: Rounds, instances: Instances) -> tuple[Progress, Tensor]:
    """Solve each instance. Also returns which (B,) have the paper's exact hinges."""
    problem, risk = instances.problem, instances.risk
    progress = Progress.start(problem)

    def unsettled() -> Tensor:
        return progress.state.status == Status.NOT_CONVERGED

    if risk is None:
        if unsettled().any():
            rounds.run(instances, progress, indices(unsettled()), _LAST_ROUNDS)
        return progress, torch.zeros_like(unsettled())

    matters = (problem.c_R > 0) & (problem.free & (problem.upper > problem.lower)).any(1)
    exact = matters & (risk.widths.inner.amax(1) <= _UNSMOOTHED * problem.system.rating.mean())
    if (smooth := unsettled() & ~exact).any():
        rounds.run(instances, progress, indices(smooth), _FIRST_ROUNDS)
    # Where Newton's method lost its way, the scenarios themselves lead it near the answer.
    for row in indices(unsettled() & matters)[:, None]:
        _solve_literally(rounds, instances, risk, progress, row, bool(exact[row]))
    if (smooth := unsettled() & ~exact).any():
        rounds.run(instances, progress, indices(smooth), _LAST_ROUNDS)
    return progress, exact


def _solve_literally(
    rounds: Rounds, instances: Instances, risk: Risk, progress: Progress, row: Tensor, exact: bool
) -> None:
    """Solve the instance `row` (1,) with its tail in the program."""
    problem, risk = instances.problem.take(row), risk.take(row)
    ensemble, size = risk.ensemble, risk.ensemble.tail_size(_TAIL_MARGIN)
    scenarios = ensemble.likely_rows(size, problem.level(progress.state.x[row]))
    while True:
        literal = LiteralTail(ensemble.tail(scenarios), None if exact else risk.widths)
        rounds.run(instances, progress, row, _LAST_ROUNDS if exact else 3, literal)
        if not exact:
            progress.state.status[row] = Status.NOT_CONVERGED
            progress.state.damping[row] = 1.0
        if progress.state.status[row] != Status.SOLVED:
            return
        level = problem.level(progress.state.x[row])
        whole = ensemble.tail(ensemble.exact_rows(level, risk.widths))
        sharp = risk.widths.map(lambda width: width / _SHARPER)
        seen, true = (tail.model(level, sharp).value for tail in (literal.tail, whole))
        if true - seen <= 1e-10 * problem.system.rating.mean():
            return
        more = [ensemble.exact_rows(level, risk.widths), ensemble.likely_rows(size, level)]
        scenarios = torch.cat([scenarios, *more], 1).unique()[None]


def _differentiate(
    program: Program,
    grid: GridModel,
    instances: Instances,
    tail: Tail | None,
    progress: Progress,
    solved: Tensor,
    exact: Tensor,
) -> dict[str, Tensor]:
    """The outputs (B, ...) of the program centred on each solution; zero for the others.

    The models' values and gradients carry their graphs and the Hessian is exact, so the
    derivative of this program's solution is that of problem (13).
    """
    rows = indices(solved)
    part, state = instances.take(rows), progress.state.take(rows)
    problem, model = part.problem, None
    x = problem.pin(state.x)
    with torch.no_grad():
        point = grid.about(problem.detach(), state.x, state.current, state.multipliers)
    point = grid.with_graph(problem, x, point, state.multipliers)
    gradient = problem.linear + point.gradient
    if part.risk is not None and tail is not None:
        tail, level = tail.take(rows), problem.level(x)
        widths = part.risk.widths.map(lambda w: torch.where(exact[rows, None], w / _SHARPER, w))
        risk_gradient = problem.c_R[:, None] * tail.gradient(level, widths)
        gradient = gradient + problem.level_gradient(risk_gradient)
        model = tail.detach().model(level.detach(), widths.detach())
    hessian = full_hessian(problem.detach(), point.hessian, model)
    outputs = program.solve(
        problem,
        Quadratic(x, gradient, hessian, state.penalty),
        grid.values(problem, point, state.watched) | vars(part.parameters),
        [Job(start=progress.points[row], settled=True) for row in rows.tolist()],
    )
    return {
        name: value.new_zeros(len(solved), *value.shape[1:]).index_copy(0, rows, value)
        for name, value in outputs.items()
    }


def _graph_sources(instances: Instances, tail: Tail | None) -> list[Tensor]:
    """The tensors that want a gradient."""
    if not torch.is_grad_enabled():
        return []
    records = (record for record in (instances.problem, instances.parameters, tail) if record)
    values = (value for record in records for value in vars(record).values())
    return [value for value in values if isinstance(value, Tensor) and value.requires_grad]


def _unchanged(gradient: Tensor) -> Tensor:
    """As a pull-back for `attach`, which adds the refusal of a second derivative."""
    return gradient

"""The iteration: Mehrotra's predictor and corrector on a batch that shrinks as it converges.

Residuals always come from the true AC network. The Newton matrix may use older derivatives of it,
which costs a little convergence and no accuracy.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid._compiled import compiles, counts, rule
from diffoid.dispatch.constraints import Constraints
from diffoid.dispatch.interior import rules, tracking
from diffoid.dispatch.interior.compiled import tracking as compiled_tracking
from diffoid.dispatch.interior.compiled.dense import MOST_VARIABLES, CompiledKKT
from diffoid.dispatch.interior.compiled.newton import CompiledNewton
from diffoid.dispatch.interior.dense import DenseKKT
from diffoid.dispatch.interior.kkt import KKTSolver, Solve
from diffoid.dispatch.interior.newton import Errors, Iterate, NewtonSystem, norm_weights
from diffoid.dispatch.interior.rules import Stage
from diffoid.dispatch.interior.sparse import SparseKKT
from diffoid.dispatch.interior.start import starting_point
from diffoid.dispatch.interior.terms.hinges import HingeModel, Hinges
from diffoid.dispatch.interior.terms.smooth_risk import LineSearch, Reselect, SmoothRisk
from diffoid.dispatch.problem import Problem, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE, System
from diffoid.grid.flow import OperatingPoint
from diffoid.risk.tail import Tail, Widths

_PATIENCE = 12  # iterations before a start that is not wide open may prove infeasible
_LARGE_ITERATIONS = 150  # among a thousand inverters, many saddle points lie on the way
_SHRINK = 0.7  # the share of the batch that still runs when the rest is dropped
_LEAST_DROP = 600  # variables
_FEW = 8  # instances: these may all have converged, which is worth a wait before the step

Newton: TypeAlias = NewtonSystem | CompiledNewton


@dataclass
class Termination(Batched):
    iterate: Iterate  # without the hinges
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
    flow: tracking.TrackedFlow
    row_price: Tensor  # (B, M), see `Solution`
    risk: Tensor  # (B,): φ on the scenarios that the solve saw


@dataclass
class _Work(Batched):
    """The instances that are still in the batch."""

    place: Tensor  # (B,) in the result
    problem: Problem
    constraints: Constraints
    scale: Tensor  # (B, 1)
    c_R: Tensor  # (B, 1)
    norm_weights: Tensor  # (B, 1, H), and one more for the fairness term
    iterate: Iterate
    risk: SmoothRisk | Hinges | None
    flow: tracking.TrackedFlow
    row_price: Tensor  # (B, M)
    kkt: KKTSolver
    residual: Tensor  # (B, 1), as are the masks below
    flowing: Tensor  # whether the start had a power flow
    running: Tensor
    settled: Tensor  # whether it converged, or is known to keep an elastic slack
    paused: Tensor  # whether the residual has stalled before
    left: int  # how many were running when the host last looked


def kkt_solver(system: System) -> type[KKTSolver]:
    if system.sparse_kkt:
        return SparseKKT
    small = system.variables <= MOST_VARIABLES
    return CompiledKKT if small and compiles(system.rating) else DenseKKT


def is_tiny(problem: Problem) -> bool:
    """Whether kernels do all the work on matrices, and leave torch only products with vectors."""
    return kkt_solver(problem.system) is CompiledKKT and compiled_tracking.suits(problem)


def solve(
    problem: Problem,
    risk: tuple[Tail, Widths] | Hinges | None,
    stage: Stage,
    reselect: Reselect | None = None,
) -> Termination:
    """A tail with its widths stands for a smooth φ, for which `reselect` finds better tails."""
    work = _start(problem, risk, stage)
    parts, large = [], problem.system.sparse_kkt
    for number in range(max(stage.iterations, _LARGE_ITERATIONS * large)):
        if reselect and isinstance(work.risk, SmoothRisk) and work.risk.is_stale(number, large):
            level = work.problem.level(work.iterate.x)
            work.risk = SmoothRisk.at(level, reselect(work.place, level), work.risk.widths)
        running = work.left = _iterate(work, stage, number)
        if not running:
            break
        if _pays_to_drop(work, running):
            parts.append((work.place, _result(work)))
            work = work.take(indices(work.running[:, 0], running))
    parts.append((work.place, _result(work)))
    return functools.reduce(lambda result, part: result.put(*part), parts[1:], parts[0][1])


def _pays_to_drop(work: _Work, running: int) -> bool:
    """Whether copying the instances that still run costs less than carrying the others along."""
    problem, batch = work.problem, len(work.place)
    if problem.launch_bound() and not work.place.is_cpu:
        return False
    light = (
        not isinstance(work.risk, Hinges)
        and problem.system.variables * (batch - running) < _LEAST_DROP
    )
    return running <= _SHRINK * batch and not light


def _start(problem: Problem, risk: tuple[Tail, Widths] | Hinges | None, stage: Stage) -> _Work:
    system, scale = problem.system, problem.price_scale()
    constraints = Constraints.of(problem)
    hinges = risk if isinstance(risk, Hinges) else None
    iterate, point, flowing = starting_point(problem, constraints, hinges, stage.wide_open)
    return _Work(
        place=torch.arange(len(scale), device=scale.device),
        problem=problem,
        constraints=constraints,
        scale=scale,
        c_R=problem.c_R[:, None].contiguous(),
        norm_weights=norm_weights(problem, scale),
        iterate=iterate,
        risk=SmoothRisk.at(problem.level(iterate.x), *risk) if isinstance(risk, tuple) else risk,
        flow=tracking.TrackedFlow(
            point.port_voltage, *point.current.new_zeros(2, *point.current.shape)
        ),
        row_price=torch.zeros_like(point.voltage),
        kkt=kkt_solver(system).at(problem, point),
        residual=torch.ones_like(scale),
        flowing=flowing[:, None],
        running=flowing[:, None],
        paused=torch.zeros_like(flowing[:, None]),
        settled=torch.zeros_like(flowing[:, None]),
        left=len(scale),
    )


def _result(work: _Work) -> Termination:
    residual = work.residual[:, 0]
    risk = work.risk.model.value if isinstance(work.risk, SmoothRisk) else residual * 0
    status = torch.where(
        _elastic_slack(work) > LIMIT_TOLERANCE / 2, Status.INFEASIBLE, Status.SOLVED
    )
    status = torch.where(work.settled, status, Status.NOT_CONVERGED)
    status = torch.where(work.flowing, status, Status.COLLAPSE)[:, 0]
    iterate = replace(work.iterate, hinges=None)
    return Termination(iterate, status, residual, work.flow, work.row_price, risk)


def _iterate(work: _Work, stage: Stage, number: int) -> int:
    """Test the iterate, and step the instances that go on; returns how many."""
    problem, system, iterate = work.problem, work.problem.system, work.iterate
    (work.row_price,) = _row_price(iterate.dual, work.constraints.limits.slope)
    follow = compiled_tracking.follow if compiled_tracking.suits(problem) else tracking.follow
    network = follow(problem, work.flow, iterate.x, work.row_price, stage.sweeps)
    hinges = None
    if isinstance(work.risk, Hinges) and iterate.hinges is not None:
        hinges = HingeModel(work.risk, problem.level(iterate.x), iterate.hinges)
    risk = work.risk.model if isinstance(work.risk, SmoothRisk) else hinges
    if system.sharing is not None:
        network.gradient.addcmul_(work.scale, iterate.x @ system.sharing)
    if risk is not None and problem.level_map is None:
        problem.level(network.gradient).addcmul_(work.c_R, risk.gradient)
    elif risk is not None:
        network.gradient.addcmul_(work.c_R, problem.level_gradient(risk.gradient))

    plain = hinges is None and problem.c_F is None and compiles(iterate.x)
    newton = (CompiledNewton if plain else NewtonSystem)(
        problem, work.constraints, work.norm_weights, iterate, network, work.scale, hinges
    )
    work.running, work.settled, work.paused, work.residual = rules.check_convergence(
        work.running, work.settled, work.paused, work.residual, newton.errors, system.size, stage
    )
    if stage.wide_open or (number >= _PATIENCE and not number % 4):
        hopeless = work.running & _hopeless(work, newton)
        work.running, work.settled = work.running & ~hopeless, work.settled | hopeless
    if (work.left <= _FEW or not problem.launch_bound()) and not counts(work.running)[0]:
        return 0
    if number in stage.refresh:
        point = OperatingPoint(system.row_network, problem.injection(iterate.x), network.current)
        multipliers = work.flow.price, work.row_price
        sweeps = stage.sweeps // 3 if number < stage.exact_from else None
        work.kkt = work.kkt.at(problem, point, multipliers, sweeps)
    curvature = newton.curvature(None if risk is None else risk.hessian)
    solve_kkt = work.kkt.factorise(problem, curvature, work.running.view(-1))
    return _step(work, newton, solve_kkt, stage)


@rule
def _row_price(xp: Any, dual: Tensor, slope: Tensor) -> tuple[Tensor]:
    """(B, M). The limits' rows, of `slope` (B, k, M), are the last before the elastic ones."""
    end = dual.shape[1] - slope.shape[1] * slope.shape[2]
    return (-(dual[:, 2 * end - dual.shape[1] : end].reshape(slope.shape) * slope).sum(1),)


def _step(work: _Work, newton: Newton, solve_kkt: Solve, stage: Stage) -> int:
    """Returns how many instances go on. As a rule, that is the iteration's only wait."""
    problem, size, errors = work.problem, work.problem.system.size, newton.errors
    aim = rules.choose_target(work.scale, errors, newton.predict(solve_kkt), size, stage)
    move, step = newton.correct(solve_kkt, *aim)
    work.running, length = rules.choose_length(work.running, errors, step, stage)
    if isinstance(work.risk, SmoothRisk):
        levels = problem.level(work.iterate.x), problem.level(move)
        line = LineSearch(work.risk, *levels, step.curvature, work.c_R, length, work.running)
        running, *doubts = counts(work.running, *line.doubts())
        work.risk, length = line.finish(*doubts)
    else:
        (running,) = counts(work.running)
    work.iterate = newton.advance(length, work.running)
    return running


def _hopeless(work: _Work, newton: Newton) -> Tensor:
    """(B, 1). Once the gap is small beside the price of the elastic slack, that must stay."""
    system, iterate, worst = work.problem.system, work.iterate, _elastic_slack(work)
    errors = Errors(*(torch.as_tensor(error, device=worst.device) for error in newton.errors))
    elastic = 2 * len(system.rows)
    rows = iterate.slack.shape[1] - elastic
    penalty = (iterate.slack[:, rows:] * iterate.dual[:, rows - elastic : rows]).sum(1, True)
    doubt = errors.mu * newton.pairs + errors.dual * (system.size * system.inverters)
    return (doubt < penalty / 100) & (errors.limit < worst / 100) & (worst > LIMIT_TOLERANCE / 2)


def _elastic_slack(work: _Work) -> Tensor:
    """(B, 1), the largest in pu."""
    per_unit, slack = work.problem.system.row_scale.repeat(2), work.iterate.slack
    elastic = slack[:, slack.shape[1] - len(per_unit) :] / per_unit
    return torch.nn.functional.pad(elastic, (0, 1)).amax(1, keepdim=True)

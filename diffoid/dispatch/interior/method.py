"""The iteration: Mehrotra's predictor and corrector on a batch that shrinks as it converges.

Residuals always come from the true AC network. The Newton matrix may use older derivatives of it,
which costs a little convergence and no accuracy.
"""

import functools
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid._compiled import compiles
from diffoid.dispatch.constraints import Constraints
from diffoid.dispatch.interior import tracking
from diffoid.dispatch.interior.compiled import tracking as compiled_tracking
from diffoid.dispatch.interior.compiled.dense import MOST_VARIABLES, CompiledKKT
from diffoid.dispatch.interior.compiled.newton import CompiledNewton
from diffoid.dispatch.interior.dense import DenseKKT
from diffoid.dispatch.interior.hinges import HingeModel, Hinges
from diffoid.dispatch.interior.kkt import KKTSolver, Solve
from diffoid.dispatch.interior.newton import Iterate, NewtonSystem, norm_weights
from diffoid.dispatch.interior.smooth_risk import Reselect, SmoothRisk
from diffoid.dispatch.interior.sparse import SparseKKT
from diffoid.dispatch.interior.start import starting_point
from diffoid.dispatch.problem import Problem, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE, System
from diffoid.grid.flow import OperatingPoint
from diffoid.risk.tail import Tail, Widths

_STALLED_TOLERANCE = 1e-6  # accepted once rounding keeps the residual from falling
_LARGEST_RISE = 0.05  # pu
_PATIENCE = 12  # iterations before a start that is not stretched may prove infeasible

Newton: TypeAlias = NewtonSystem | CompiledNewton


@dataclass(frozen=True)
class Stage:
    """How boldly one attempt goes."""

    iterations: int
    sweeps: int  # of the power flow and of its adjoint, in each iteration
    refresh: Container[int]  # the iterations that update the network's derivatives
    least_centring: float
    boundary: float  # the share of the way to a cone's boundary that a step may go
    shortest_step: float = 0.0  # give up on an instance that cannot get to its limits
    stretched: bool = False  # see `starting_point`
    correct: bool = True  # allow for the predictor's second-order terms
    lag: float = 1e-2  # the least μ for each unit of dual error, in mean ratings
    shrink: float = 0.7  # the share of the batch that still runs when the rest is dropped
    tolerance: float = 1e-9  # of the residual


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
    norm_weights: Tensor  # (B, 1, H), and one more for the fairness term
    iterate: Iterate
    risk: SmoothRisk | Hinges | None
    flow: tracking.TrackedFlow
    row_price: Tensor  # (B, M)
    kkt: KKTSolver
    residual: Tensor  # (B, 1), as are the masks below
    flowing: Tensor  # whether the start had a power flow
    running: Tensor
    settled: Tensor  # whether it converged, or is known to keep a stretch


def kkt_solver(system: System) -> type[KKTSolver]:
    if system.sparse_kkt:
        return SparseKKT
    small = system.inverters + system.power_rows.shape[0] <= MOST_VARIABLES
    return CompiledKKT if small and compiles(system.rating) else DenseKKT


def solve(
    problem: Problem,
    risk: tuple[Tail, Widths] | Hinges | None,
    stage: Stage,
    reselect: Reselect | None = None,
) -> Termination:
    """A tail with its widths stands for a smooth φ, for which `reselect` finds better tails."""
    work = _start(problem, risk, stage)
    parts, large = [], problem.system.sparse_kkt
    for number in range(stage.iterations):
        if reselect and isinstance(work.risk, SmoothRisk) and work.risk.is_stale(number, large):
            level = work.problem.level(work.iterate.x)
            work.risk = SmoothRisk.at(level, reselect(work.place, level), work.risk.widths)
        running = _iterate(work, stage, number)
        if not len(running):
            break
        if len(running) <= stage.shrink * len(work.place):
            parts.append((work.place, _result(work)))
            work = work.take(running)
    parts.append((work.place, _result(work)))
    return functools.reduce(lambda result, part: result.put(*part), parts[1:], parts[0][1])


def _start(problem: Problem, risk: tuple[Tail, Widths] | Hinges | None, stage: Stage) -> _Work:
    system, scale = problem.system, problem.price_scale()
    constraints = Constraints.of(problem)
    hinges = risk if isinstance(risk, Hinges) else None
    iterate, point, flowing = starting_point(problem, constraints, hinges, stage.stretched)
    return _Work(
        place=torch.arange(len(scale), device=scale.device),
        problem=problem,
        constraints=constraints,
        scale=scale,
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
        settled=torch.zeros_like(flowing[:, None]),
    )


def _result(work: _Work) -> Termination:
    residual = work.residual[:, 0]
    risk = work.risk.model.value if isinstance(work.risk, SmoothRisk) else residual * 0
    status = torch.where(_stretch(work) > LIMIT_TOLERANCE / 2, Status.INFEASIBLE, Status.SOLVED)
    status = torch.where(work.settled, status, Status.NOT_CONVERGED)
    status = torch.where(work.flowing, status, Status.COLLAPSE)[:, 0]
    iterate = replace(work.iterate, hinges=None)
    return Termination(iterate, status, residual, work.flow, work.row_price, risk)


def _iterate(work: _Work, stage: Stage, number: int) -> Tensor:
    """Test the iterate, and step the instances that go on; returns their rows."""
    problem, system, iterate = work.problem, work.problem.system, work.iterate
    work.row_price = work.constraints.row_price(iterate.dual)
    follow = compiled_tracking.follow if compiled_tracking.suits(problem) else tracking.follow
    network = follow(problem, work.flow, iterate.x, work.row_price, stage.sweeps)
    hinges = None
    if isinstance(work.risk, Hinges) and iterate.hinges is not None:
        hinges = HingeModel(work.risk, problem.level(iterate.x), iterate.hinges)
    risk = work.risk.model if isinstance(work.risk, SmoothRisk) else hinges
    gradient = network.gradient
    if system.sharing is not None:
        gradient.addcmul_(work.scale, iterate.x @ system.sharing)
    if risk is not None:
        gradient += problem.level_gradient(problem.c_R[:, None] * risk.gradient)

    flow_error, adjoint_error, dearest = (network.extremes / 10).split_with_sizes([1, 1, 1], 1)
    prices = work.scale.maximum(dearest)
    plain = hinges is None and problem.c_F is None and compiles(gradient)
    newton = (CompiledNewton if plain else NewtonSystem)(
        problem,
        work.constraints,
        work.norm_weights,
        iterate,
        network.magnitudes,
        gradient,
        prices,
        hinges,
    )
    dual_error = newton.errors.dual.maximum(adjoint_error)
    limit_error = newton.errors.limit.maximum(flow_error * 10)
    settled = _converged(work, newton, limit_error, dual_error, prices, stage.tolerance)
    if stage.stretched or (number >= _PATIENCE and not number % 2):
        settled |= _hopeless(work, newton, limit_error, dual_error)
    work.settled = work.settled | (settled & work.running)
    work.running = work.running & ~settled & (flow_error < 0.1)
    running = indices(work.running[:, 0])
    if len(running):
        if number in stage.refresh:
            point = OperatingPoint(
                problem.system.row_network, problem.injection(iterate.x), network.current
            )
            multipliers = work.flow.price, work.row_price
            work.kkt = work.kkt.at(problem, point, multipliers, stage.sweeps // 3)
        curvature = newton.curvature(None if risk is None else risk.hessian)
        _step(
            work,
            newton,
            work.kkt.factorise(problem, curvature, work.running[:, 0]),
            dual_error,
            stage,
        )
    return running


def _converged(
    work: _Work,
    newton: Newton,
    limit_error: Tensor,
    dual_error: Tensor,
    prices: Tensor,
    tolerance: float,
) -> Tensor:
    """(B, 1). The residual is the largest error relative to prices, the mean rating or 0.01 pu."""
    size, before = work.problem.system.size, work.residual
    gap = newton.errors.gap / prices / (0.3 * size)
    errors = newton.errors.local / size, limit_error * 100, dual_error / prices, gap
    residual = torch.cat(errors, 1).amax(1, keepdim=True).nan_to_num_(1.0, 1.0)
    work.residual = torch.where(work.running, residual, before)
    # The largest gap may pause on its way down, and that is not rounding.
    stalled = residual > (0.9 * before).maximum(3 * gap)
    return (residual <= tolerance) | (stalled & (residual <= _STALLED_TOLERANCE))


def _hopeless(work: _Work, newton: Newton, limit_error: Tensor, dual_error: Tensor) -> Tensor:
    """(B, 1). Once the gap is small beside the price of the stretch, no plan can remove it."""
    system, iterate, worst = work.problem.system, work.iterate, _stretch(work)
    elastic = 2 * len(system.rows)
    count = iterate.slack.shape[1] - elastic
    penalty = (iterate.slack[:, count:] * iterate.dual[:, count - elastic : count]).sum(1, True)
    doubt = newton.mu * newton.pairs + dual_error * (system.size * system.inverters)
    return (doubt < penalty / 100) & (limit_error < worst / 100) & (worst > LIMIT_TOLERANCE / 2)


def _stretch(work: _Work) -> Tensor:
    """(B, 1), the largest in pu."""
    per_unit, slack = work.problem.system.row_scale.repeat(2), work.iterate.slack
    stretch = slack[:, slack.shape[1] - len(per_unit) :] / per_unit
    return torch.nn.functional.pad(stretch, (0, 1)).amax(1, keepdim=True)


def _step(work: _Work, newton: Newton, solve_kkt: Solve, dual_error: Tensor, stage: Stage) -> None:
    mu, size = newton.mu, work.problem.system.size
    affine = newton.step(solve_kkt)
    reach = affine.blocking.clamp_(min=1).reciprocal_()
    left = torch.addcmul(1 - reach, reach.square(), affine.second_order / mu)
    target = left.pow_(3).clamp_(stage.least_centring, 1).mul_(mu)
    # Do not let μ run ahead of the other errors: near the boundary, steps get short.
    least = (stage.lag * size * dual_error).minimum(mu / 2)
    target = target.maximum(least).maximum(stage.tolerance / 100 * size * work.scale)
    # The second-order terms of a step that is soon blocked, or hardly taken, would mislead.
    trust = (
        (3 * reach).clamp_(max=1).mul_((1 - target / mu).clamp_(min=0)) if stage.correct else None
    )
    step = newton.step(solve_kkt, target, trust)

    blocking = (step.blocking / stage.boundary).maximum(step.rise / _LARGEST_RISE)
    length = blocking.clamp_(min=1).reciprocal_()
    going = (length >= stage.shortest_step) | (newton.errors.limit < LIMIT_TOLERANCE)
    work.running = work.running & going & (step.curvature < torch.inf)
    if isinstance(work.risk, SmoothRisk):
        length = work.risk.search_line(work.problem, work.iterate.x, step, length, work.running)
    work.iterate = newton.advance(length, mu.lerp(target, length), work.running)

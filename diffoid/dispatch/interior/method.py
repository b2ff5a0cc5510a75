"""The iteration: Mehrotra's predictor and corrector on a batch that shrinks as it converges.

Residuals always come from the true AC network. The Newton matrix may use older derivatives of it,
which costs a little convergence and no accuracy.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.constraints import Constraints
from diffoid.dispatch.interior.dense import kkt_solver
from diffoid.dispatch.interior.hinges import HingeModel, Hinges
from diffoid.dispatch.interior.kkt import KKTSolver, Solve
from diffoid.dispatch.interior.newton import Iterate, NewtonSystem, norm_gradient, norm_weights
from diffoid.dispatch.interior.smooth_risk import Reselect, SmoothRisk
from diffoid.dispatch.interior.start import starting_point
from diffoid.dispatch.problem import Problem, Status
from diffoid.grid.flow import OperatingPoint, largest, sweep

_LARGEST_RISE = 0.05  # pu


@dataclass(frozen=True)
class Stage:
    """How boldly one attempt goes."""

    iterations: int
    sweeps: int  # of the power flow and of its adjoint, in each iteration
    refresh: int  # iterations between two updates of the network's derivatives
    least_centring: float
    boundary: float  # the share of the way to a cone's boundary that a step may go
    shortest_step: float = 0.0  # give up on an instance that cannot go further
    stretched: bool = False  # see `starting_point`
    correct: bool = True  # allow for the predictor's second-order terms
    tolerance: float = 1e-9  # of the residual


@dataclass
class Termination(Batched):
    iterate: Iterate  # without the hinges
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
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
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
    running: Tensor  # (B,) bool
    port_voltage: Tensor  # (B, P)
    feedback: Tensor  # (B, P), the adjoint power flow less its seed
    row_price: Tensor  # (B, M)
    kkt: KKTSolver


def solve(
    problem: Problem,
    risk: SmoothRisk | Hinges | None,
    stage: Stage,
    reselect: Reselect | None = None,
) -> Termination:
    """Solve a batch. `reselect` finds a smooth risk term a better tail as the levels settle."""
    work = _start(problem, risk, stage)
    result = _result(work)
    for number in range(stage.iterations):
        if reselect and isinstance(work.risk, SmoothRisk) and work.risk.is_stale(number):
            level = work.problem.level(work.iterate.x)
            work.risk = SmoothRisk.at(level, reselect(work.place, level), work.risk.widths)
        running = _iterate(work, stage, refresh=number > 0 and not number % stage.refresh)
        if not len(running):
            break
        if len(running) <= 0.8 * len(work.place):
            result = result.put(work.place, _result(work))
            work = work.take(running)
    return result.put(work.place, _result(work))


def _start(problem: Problem, risk: SmoothRisk | Hinges | None, stage: Stage) -> _Work:
    system, scale = problem.system, problem.price_scale()
    constraints = Constraints.of(problem)
    hinges = risk if isinstance(risk, Hinges) else None
    iterate, point, flowing = starting_point(problem, constraints, hinges, stage.stretched)
    return _Work(
        place=torch.arange(len(scale), device=scale.device),
        problem=problem,
        constraints=constraints,
        scale=scale,
        norm_weights=torch.cat(norm_weights(problem, scale), 2),
        iterate=iterate,
        risk=risk,
        status=torch.where(flowing, Status.NOT_CONVERGED, Status.COLLAPSE),
        residual=torch.ones_like(problem.c_L),
        running=flowing,
        port_voltage=point.port_voltage,
        feedback=torch.zeros_like(point.current),
        row_price=torch.zeros_like(point.voltage),
        kkt=kkt_solver(system).at(problem, point),
    )


def _result(work: _Work) -> Termination:
    risk = work.risk.model.value if isinstance(work.risk, SmoothRisk) else work.residual * 0
    iterate = replace(work.iterate, hinges=None)
    return Termination(iterate, work.status, work.residual, work.row_price, risk)


def _iterate(work: _Work, stage: Stage, refresh: bool) -> Tensor:
    """Test the iterate, and step the instances that go on; returns their rows."""
    problem, system, iterate = work.problem, work.problem.system, work.iterate
    injection = problem.injection(iterate.x)
    current, work.port_voltage, flow_error = sweep(
        system.row_network, injection, work.port_voltage, stage.sweeps
    )
    point = OperatingPoint(system.row_network, injection, current)
    hinges = None
    if isinstance(work.risk, Hinges) and iterate.hinges is not None:
        hinges = HingeModel(work.risk, problem.level(iterate.x), iterate.hinges)
    risk = work.risk.model if isinstance(work.risk, SmoothRisk) else hinges
    weights = list(work.norm_weights.split(system.inverters, 2))
    newton = NewtonSystem(problem, work.constraints, weights, iterate, point.voltage, hinges)

    local, work.row_price = newton.rows.pull(newton.row_dual)
    seed = point.seed(problem.c_L, work.row_price)
    for _ in range(stage.sweeps):
        previous, work.feedback = work.feedback, point.adjoint_step(seed + work.feedback)
    price = point.adjoint_price(seed + work.feedback)
    gradient = problem.linear + local + system.lift(problem.power_gradient(point, price))
    if system.sharing is not None:
        gradient.addcmul_(work.scale, iterate.x @ system.sharing)
    if risk is not None:
        gradient = gradient + problem.level_gradient(problem.c_R[:, None] * risk.gradient)
    norms = norm_gradient(problem, [norm.weight * norm.dual for norm in newton.norms])
    dual_error = ((gradient + norms) * problem.free).abs().amax(1)
    dual_error = dual_error.maximum(largest(work.feedback - previous) / 10)

    prices = work.scale[:, 0].maximum(largest(price) / 10)
    status, residual = newton.status(prices, dual_error, flow_error, work.residual, stage.tolerance)
    work.status = torch.where(work.running, status, work.status)
    work.residual = torch.where(work.running, residual, work.residual)
    work.running = work.running & (status == Status.NOT_CONVERGED) & (flow_error < 1)
    running = indices(work.running)
    if len(running):
        if refresh:
            work.kkt = work.kkt.at(problem, point, (price, work.row_price), stage.sweeps // 3)
        curvature = newton.curvature(None if risk is None else risk.hessian)
        solve_kkt = work.kkt.factorise(problem, curvature, work.running)
        _step(work, newton, solve_kkt, gradient, dual_error[:, None], stage)
    return running


def _step(
    work: _Work,
    newton: NewtonSystem,
    solve_kkt: Solve,
    gradient: Tensor,
    dual_error: Tensor,
    stage: Stage,
) -> None:
    mu, size = newton.mu[:, None], work.problem.system.size
    affine = newton.step(solve_kkt, gradient)
    reach = newton.blocking(affine).clamp_(min=1).reciprocal_()
    left = torch.addcmul(1 - reach, reach.square(), newton.second_order(affine) / mu)
    target = left.pow_(3).clamp_(stage.least_centring, 1).mul_(mu)
    # Do not let μ run ahead of the other errors: near the boundary, steps get short.
    least = (size / 100 * dual_error).minimum(mu / 2)
    target = target.maximum(least).maximum(stage.tolerance / 100 * size * work.scale)
    # The second-order terms of a step that is soon blocked, or hardly taken, would mislead.
    trust = (
        (3 * reach).clamp_(max=1).mul_((1 - target / mu).clamp_(min=0)) if stage.correct else None
    )
    step = newton.step(solve_kkt, gradient, target, affine, trust)

    blocking = newton.blocking(step) / stage.boundary
    if step.rise.shape[1]:
        blocking = blocking.maximum(step.rise.abs().amax(1, True) / _LARGEST_RISE)
    length = blocking.clamp_(min=1).reciprocal_()
    work.running = work.running & (length[:, 0] >= stage.shortest_step) & step.curvature.isfinite()
    if isinstance(work.risk, SmoothRisk):
        length = work.risk.search_line(work.problem, work.iterate.x, step, length, work.running)
    work.iterate = newton.advance(step, length, mu.lerp(target, length)).map(
        lambda new, old: torch.where(work.running.view(-1, *[1] * (new.ndim - 1)), new, old),
        work.iterate,
    )

"""The iteration: Mehrotra's predictor and corrector, with a line search on the risk term.

Residuals always come from the true AC network. The Newton matrix may use older derivatives of it,
which costs a little convergence and no accuracy. Nothing that an instance does depends on the
rest of its batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.interior.constraints import Constraints
from diffoid.dispatch.interior.newton import (
    Iterate,
    NewtonSystem,
    Step,
    norm_gradient,
    norm_weights,
)
from diffoid.dispatch.interior.start import starting_point
from diffoid.dispatch.problem import Problem, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.flow import OperatingPoint, largest, sweep
from diffoid.risk.tail import RiskModel, Tail, Widths

TRACE = []


@dataclass(frozen=True)
class Settings:
    iterations: int = 60
    sweeps: int = 3  # of the power flow and of its adjoint, in each iteration
    refresh: int = 3  # iterations between two updates of the network's derivatives
    least_centring: float = 1e-3
    boundary: float = 0.99  # the share of the way to a cone's boundary that a step may go
    correct: bool = True
    mu0: float = 0.3
    tie: float = 1e-2
    widen: float = 3.0
    retail: int = 4
    accept: float = 0.8


GAP_TOLERANCE = 1e-9  # of the price scale times the mean rating
DUAL_TOLERANCE = 1e-8  # of the price scale
_VOLTAGE_TOLERANCE = 1e-10  # pu
_LARGEST_VOLTAGE_STEP = 0.05  # pu
_BACKTRACKS = 4


@dataclass
class RiskState(Batched):
    tail: Tail
    final: Widths
    wide: Widths
    widths: Widths  # in use; they narrow from `wide` to `final` as μ falls
    model: RiskModel


@dataclass
class Result(Batched):
    iterate: Iterate
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
    risk_gradient: Tensor  # (B, R), by which to tell whether the tail was the right one


@dataclass
class _Work(Batched):
    """The instances that are still in the batch."""

    place: Tensor  # (B,) in the result
    problem: Problem
    constraints: Constraints
    scale: Tensor  # (B, 1)
    iterate: Iterate
    risk: RiskState | None
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
    running: Tensor  # (B,) bool
    port_voltage: Tensor  # (B, P)
    feedback: Tensor  # (B, P), the adjoint power flow less its seed
    jacobian: Tensor  # (B, V, M)
    hessian: Tensor  # (B, V, V)


def solve(
    problem: Problem,
    tail: Tail | None,
    widths: tuple[Widths, Widths] | None,
    settings: Settings,
    better_tail: Callable[[Tensor, Tensor], Tail] | None = None,
) -> Result:
    """Solve a batch. `widths` are the final and the wide ones.

    `better_tail(rows, level)` is asked once, when the levels have roughly settled.
    """
    system, scale = problem.system, problem.price_scale()
    constraints = Constraints.of(problem)
    iterate, point, flowing = starting_point(problem, constraints, scale, settings.mu0)
    risk = None
    if tail is not None and widths is not None:
        risk = RiskState(tail, *widths, widths[1], tail.model(problem.level(iterate.x), widths[1]))
    source = point.tangent_source(system.directions)
    work = _Work(
        place=torch.arange(len(scale), device=scale.device),
        problem=problem,
        constraints=constraints,
        scale=scale,
        iterate=iterate,
        risk=risk,
        status=torch.where(flowing, Status.NOT_CONVERGED, Status.COLLAPSE),
        residual=torch.ones_like(problem.c_L),
        running=flowing,
        port_voltage=point.port_voltage,
        feedback=torch.zeros_like(point.current),
        jacobian=point.bus_response(source).real.contiguous(),
        hessian=problem.c_L[:, None, None] * system.loss_hessian,
    )
    result = _result(work)
    for number in range(settings.iterations):
        if work.risk is not None and better_tail is not None and number == settings.retail:
            level = work.problem.level(work.iterate.x)
            work.risk.tail = better_tail(work.place, level)
            work.risk.model = work.risk.tail.model(level, work.risk.widths)
        running = _iterate(work, settings, refresh=number > 0 and not number % settings.refresh)
        if not len(running):
            break
        if len(running) <= 0.8 * len(work.place):
            result = result.put(work.place, _result(work))
            work = work.take(running)
    return result.put(work.place, _result(work))


def _result(work: _Work) -> Result:
    gradient = work.scale if work.risk is None else work.risk.model.gradient
    return Result(work.iterate, work.status, work.residual, gradient)


def _iterate(work: _Work, settings: Settings, refresh: bool) -> Tensor:
    """Judge the iterate, and step the instances that go on; returns their rows."""
    problem, system, risk = work.problem, work.problem.system, work.risk
    injection = problem.injection(work.iterate.x)
    current, work.port_voltage, flow_error = sweep(
        system.row_network, injection, work.port_voltage, settings.sweeps
    )
    point = OperatingPoint(system.row_network, injection, current)
    weights = norm_weights(problem, work.scale)
    newton = NewtonSystem(problem, work.constraints, weights, work.iterate, point.voltage)
    mu = newton.gaps.mean(1, keepdim=True)
    narrow = True if risk is None else _narrow_hinges(work, risk, mu, settings)

    local, by_voltage = newton.rows.pull(newton.row_dual)
    seed = point.seed(problem.c_L, by_voltage)
    for _ in range(settings.sweeps):
        previous, work.feedback = work.feedback, point.adjoint_step(seed + work.feedback)
    price = point.adjoint_price(seed + work.feedback)
    gradient = problem.linear + local + system.lift(problem.power_gradient(point, price))
    if risk is not None:
        gradient = gradient + problem.level_gradient(problem.c_R[:, None] * risk.model.gradient)
    norms = norm_gradient(problem, [norm.weight * norm.dual for norm in newton.norms])
    dual_error = ((gradient + norms) * problem.free).abs().amax(1)
    dual_error = dual_error.maximum(largest(work.feedback - previous) / 10)

    _judge(work, newton, mu[:, 0], dual_error, flow_error, largest(price), narrow)
    running = indices(work.running)
    if not len(running):
        return running

    if refresh:
        source = point.tangent_source(system.directions)
        tangent = source + point.tangent_step(source)
        if settings.refresh == 1:
            tangent = source + point.tangent_step(source + point.tangent_step(tangent))
        response = point.bus_response(tangent)
        work.jacobian = response.real.contiguous()
        work.hessian = point.curvature(
            system.directions, tangent, response, price, problem.c_L, by_voltage
        )
    factor = _factorise(work, newton)

    affine = newton.step(factor, work.jacobian, gradient)
    reach = newton.blocking(affine).clamp_(min=1).reciprocal_()
    centring = (newton.mu_after(affine, reach) / mu).pow_(3).clamp_(settings.least_centring, 1)
    # Do not let μ run ahead of the other errors: near the boundary, steps get short.
    size = system.rating.mean()
    least = (settings.tie * size * dual_error[:, None]).minimum(mu / 2)
    least = least.maximum(GAP_TOLERANCE / 10 * size * work.scale)
    if not isinstance(narrow, bool):
        least = torch.where(narrow[:, None], least, least.maximum(0.2 * mu))
    guess = _shorten(affine, reach) if settings.correct else None
    step = newton.step(factor, work.jacobian, gradient, (centring * mu).maximum(least), guess)
    blocking = newton.blocking(step) / settings.boundary
    if step.voltage.shape[1]:
        blocking = blocking.maximum(step.voltage.abs().amax(1, True) / _LARGEST_VOLTAGE_STEP)
    length = blocking.clamp_(min=1).reciprocal_()
    work.running = work.running & (length[:, 0] + step.curvature).isfinite()
    l0 = length
    if risk is not None:
        length = _search_line(work, risk, step, length, settings)
    TRACE.append(
        (work.place, mu, dual_error, work.residual, reach, l0, length, work.running, work.bad)
    )
    work.iterate = newton.advance(step, length).map(
        lambda new, old: torch.where(work.running.view(-1, *[1] * (new.ndim - 1)), new, old),
        work.iterate,
    )
    return running


def _shorten(step: Step, reach: Tensor) -> Step:
    """Second-order terms of a step that is soon blocked would mislead; count less of them."""
    share = (3 * reach).clamp(max=1)
    norms = [
        replace(norm, y=norm.y * share[:, None], bound=norm.bound * share[:, None])
        for norm in step.norms
    ]
    return replace(step, slack=step.slack * share, norms=norms)


def _judge(
    work: _Work,
    newton: NewtonSystem,
    mu: Tensor,
    dual_error: Tensor,
    flow_error: Tensor,
    price: Tensor,
    narrow: Tensor | bool,
) -> None:
    """Settle the status of each running instance from its own residuals."""
    system, count, elastic = work.problem.system, newton.count, newton.elastic
    scale, size = work.scale[:, 0], system.rating.mean()
    per_unit = system.row_scale.repeat(2)
    local, voltage = newton.misfit.abs().split([count - elastic, elastic], 1)
    stretch = work.iterate.slack[:, count:] / per_unit
    voltage_error = torch.cat([voltage / per_unit, flow_error[:, None]], 1).amax(1)
    primal = (local.amax(1) / size).maximum(voltage_error * (DUAL_TOLERANCE / _VOLTAGE_TOLERANCE))
    turn = torch.cat([(n.misfit * n.y).flatten(1) for n in newton.norms], 1).abs().amax(1) / size
    level = scale.maximum(price / 10)
    gap = newton.gaps.amax(1) / (level * size) * (DUAL_TOLERANCE / GAP_TOLERANCE / 3)
    residual = torch.stack([primal, turn, dual_error / level, gap]).amax(0)
    converged = (residual <= DUAL_TOLERANCE) & narrow

    # Once the gap is small beside the price of the stretch, no plan can remove the stretch.
    penalty = (work.iterate.slack[:, count:] * newton.row_dual[:, count - elastic :]).sum(1)
    worst = torch.nn.functional.pad(stretch, (0, 1)).amax(1)
    hopeless = (
        (mu * newton.gaps.shape[1] + dual_error * size * system.inverters < penalty / 100)
        & (voltage_error < worst / 100)
    ) | converged
    infeasible = hopeless & (worst > LIMIT_TOLERANCE / 2)
    status = torch.where(converged, Status.SOLVED, Status.NOT_CONVERGED)
    status = torch.where(infeasible, Status.INFEASIBLE, status)
    work.status = torch.where(work.running, status, work.status)
    work.residual = torch.where(work.running, residual.nan_to_num(1.0, 1.0), work.residual)
    work.running = work.running & (status == Status.NOT_CONVERGED) & (flow_error < 1)


def _narrow_hinges(work: _Work, risk: RiskState, mu: Tensor, settings: Settings) -> Tensor:
    """Keep each hinge as wide as a barrier on it would make it; returns which are final (B,)."""
    barrier = settings.widen * mu * risk.tail.mass / (work.problem.c_R[:, None] + 1e-300)
    barrier = torch.where(work.running[:, None], barrier, torch.inf)
    widths = risk.widths.map(lambda now, final: now.minimum(barrier).maximum(final), risk.final)
    now, before, final = (
        torch.cat([each.inner, each.outer], 1) for each in (widths, risk.widths, risk.final)
    )
    if (now < before).any():
        risk.widths = widths
        risk.model = risk.tail.model(work.problem.level(work.iterate.x), widths)
    return (now == final).all(1)


def _factorise(work: _Work, newton: NewtonSystem) -> Tensor:
    """The Cholesky factor of K. Where the network makes K indefinite, it is made convex."""
    problem = work.problem
    risk = None if work.risk is None else work.risk.model.hessian
    matrix = newton.matrix(work.jacobian, work.hessian, risk)
    matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    rows = indices(failed > 0)
    work.bad = failed > 0
    if len(rows):
        convex = 0.1 * problem.c_L[rows, None, None] * problem.system.loss_hessian
        repair = problem.system.lift(problem.system.lift(convex - work.hessian[rows], 2), 1)
        repair += matrix[rows]
        repair.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
        factor[rows] = torch.linalg.cholesky_ex(repair).L
        work.hessian[rows] = convex
    return factor


def _search_line(
    work: _Work, risk: RiskState, step: Step, length: Tensor, settings: Settings
) -> Tensor:
    """Shorten steps along which φ bends more than the step gains. Updates the risk's model."""
    problem = work.problem
    level = problem.level(work.iterate.x)
    move = torch.where(work.running[:, None], problem.level(step.x), 0)
    length = torch.where(work.running, length[:, 0], 0)
    before, slope = risk.model.value, (risk.model.gradient * move).sum(1)
    rounding = 1e-13 * (before.abs() + level.abs().sum(1))
    allowed = settings.accept * step.curvature / (problem.c_R + 1e-300)
    model = risk.tail.model(torch.addcmul(level, length[:, None], move), risk.widths)
    for _ in range(_BACKTRACKS):
        bend = model.value - before - length * slope
        rows = indices(work.running & (bend > length * allowed + rounding))
        if not len(rows):
            break
        # The tangents at both ends cross at the kink, if one kink is to blame.
        jump = (model.gradient * move).sum(1) - slope
        length[rows] *= (1 - bend / (jump * length)).nan_to_num(0.5).clamp(1e-3, 0.8)[rows]
        trial = torch.addcmul(level, length[:, None], move)[rows]
        model = model.put(rows, risk.tail.take(rows).model(trial, risk.widths.take(rows)))
    risk.model = model
    return length[:, None]

"""The iteration: Mehrotra's predictor and corrector on a batch that shrinks as it converges.

Residuals always come from the true AC network. The Newton matrix may use older derivatives of it,
which costs a little convergence and no accuracy.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.interior.constraints import Constraints
from diffoid.dispatch.interior.hinges import HingeModel, Hinges
from diffoid.dispatch.interior.newton import Iterate, NewtonSystem, norm_gradient, norm_weights
from diffoid.dispatch.interior.smooth_risk import Reselect, SmoothRisk
from diffoid.dispatch.interior.start import starting_point
from diffoid.dispatch.interior.verdict import judge
from diffoid.dispatch.problem import Problem, Status
from diffoid.grid.flow import OperatingPoint, largest, sweep

_LARGEST_VOLTAGE_STEP = 0.05  # pu


@dataclass(frozen=True)
class Settings:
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
class Result(Batched):
    iterate: Iterate  # without the hinges
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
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
    jacobian: Tensor  # (B, V, M)
    hessian: Tensor  # (B, V, V)


def solve(
    problem: Problem,
    risk: SmoothRisk | Hinges | None,
    settings: Settings,
    reselect: Reselect | None = None,
) -> Result:
    """Solve a batch. `reselect` finds a smooth risk term a better tail as the levels settle."""
    work = _start(problem, risk, settings)
    result = _result(work)
    for number in range(settings.iterations):
        if reselect and isinstance(work.risk, SmoothRisk) and work.risk.is_stale(number):
            level = work.problem.level(work.iterate.x)
            work.risk = SmoothRisk.at(level, reselect(work.place, level), work.risk.widths)
        running = _iterate(work, settings, refresh=number > 0 and not number % settings.refresh)
        if not len(running):
            break
        if len(running) <= 0.8 * len(work.place):
            result = result.put(work.place, _result(work))
            work = work.take(running)
    return result.put(work.place, _result(work))


def _start(problem: Problem, risk: SmoothRisk | Hinges | None, settings: Settings) -> _Work:
    system, scale = problem.system, problem.price_scale()
    constraints = Constraints.of(problem)
    hinges = risk if isinstance(risk, Hinges) else None
    iterate, point, flowing = starting_point(problem, constraints, hinges, settings.stretched)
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
        jacobian=point.bus_response(point.tangent_source(system.directions)).real.contiguous(),
        hessian=problem.c_L[:, None, None] * system.loss_hessian,
    )


def _result(work: _Work) -> Result:
    risk = work.risk.model.value if isinstance(work.risk, SmoothRisk) else work.residual * 0
    return Result(replace(work.iterate, hinges=None), work.status, work.residual, risk)


def _iterate(work: _Work, settings: Settings, refresh: bool) -> Tensor:
    """Judge the iterate, and step the instances that go on; returns their rows."""
    problem, system, iterate = work.problem, work.problem.system, work.iterate
    injection = problem.injection(iterate.x)
    current, work.port_voltage, flow_error = sweep(
        system.row_network, injection, work.port_voltage, settings.sweeps
    )
    point = OperatingPoint(system.row_network, injection, current)
    hinges = None
    if isinstance(work.risk, Hinges) and iterate.hinges is not None:
        hinges = HingeModel(work.risk, problem.level(iterate.x), iterate.hinges)
    risk = work.risk.model if isinstance(work.risk, SmoothRisk) else hinges
    weights = list(work.norm_weights.split(system.inverters, 2))
    newton = NewtonSystem(problem, work.constraints, weights, iterate, point.voltage, hinges)

    local, by_voltage = newton.rows.pull(newton.row_dual)
    seed = point.seed(problem.c_L, by_voltage)
    for _ in range(settings.sweeps):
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
    status, residual = judge(
        newton, prices, dual_error, flow_error, work.residual, settings.tolerance
    )
    work.status = torch.where(work.running, status, work.status)
    work.residual = torch.where(work.running, residual, work.residual)
    work.running = work.running & (status == Status.NOT_CONVERGED) & (flow_error < 1)
    running = indices(work.running)
    if len(running):
        if refresh:
            _refresh(work, point, price, by_voltage, settings.sweeps // 3)
        factor = _factorise(work, newton, None if risk is None else risk.hessian)
        _step(work, newton, factor, gradient, dual_error[:, None], settings)
    return running


def _refresh(
    work: _Work, point: OperatingPoint, price: Tensor, by_voltage: Tensor, sweeps: int
) -> None:
    """New derivatives of the network, in single precision: they only steer."""
    system = work.problem.system
    injection, current, directions, price = (
        tensor.to(torch.complex64)
        for tensor in (point.injection, point.current, system.directions, price)
    )
    point = OperatingPoint(system.rough_network, injection, current)
    tangent = source = point.tangent_source(directions)
    for _ in range(sweeps):
        tangent = point.tangent_step(tangent).add_(source)
    response = point.bus_response(tangent)
    multipliers = price, work.problem.c_L.float(), by_voltage.float()
    work.jacobian = response.real.double()
    work.hessian = point.curvature(directions, tangent, response, *multipliers).double()


def _factorise(work: _Work, newton: NewtonSystem, risk: Tensor | None) -> Tensor:
    """The Cholesky factor of K. Where the network makes K indefinite, it is made convex."""
    problem = work.problem
    matrix = newton.matrix(work.jacobian, work.hessian, risk)
    matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    rows = indices((failed > 0) & work.running)
    if len(rows):
        convex = 0.1 * problem.c_L[rows, None, None] * problem.system.loss_hessian
        repair = problem.system.lift(problem.system.lift(convex - work.hessian[rows], 2), 1)
        repair += matrix[rows]
        repair.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
        factor[rows] = torch.linalg.cholesky_ex(repair).L
        work.hessian[rows] = convex
    return factor


def _step(
    work: _Work,
    newton: NewtonSystem,
    factor: Tensor,
    gradient: Tensor,
    dual_error: Tensor,
    settings: Settings,
) -> None:
    mu, size = newton.mu[:, None], work.problem.system.size
    affine = newton.step(factor, work.jacobian, gradient)
    reach = newton.blocking(affine).clamp_(min=1).reciprocal_()
    left = torch.addcmul(1 - reach, reach.square(), newton.second_order(affine) / mu)
    target = left.pow_(3).clamp_(settings.least_centring, 1).mul_(mu)
    # Do not let μ run ahead of the other errors: near the boundary, steps get short.
    least = (size / 100 * dual_error).minimum(mu / 2)
    target = target.maximum(least).maximum(settings.tolerance / 100 * size * work.scale)
    # The second-order terms of a step that is soon blocked, or hardly taken, would mislead.
    trust = (
        (3 * reach).clamp_(max=1).mul_((1 - target / mu).clamp_(min=0))
        if settings.correct
        else None
    )
    step = newton.step(factor, work.jacobian, gradient, target, affine, trust)

    blocking = newton.blocking(step) / settings.boundary
    if step.voltage.shape[1]:
        blocking = blocking.maximum(step.voltage.abs().amax(1, True) / _LARGEST_VOLTAGE_STEP)
    length = blocking.clamp_(min=1).reciprocal_()
    work.running = (
        work.running & (length[:, 0] >= settings.shortest_step) & step.curvature.isfinite()
    )
    if isinstance(work.risk, SmoothRisk):
        length = work.risk.search_line(work.problem, work.iterate.x, step, length, work.running)
    work.iterate = newton.advance(step, length, mu.lerp(target, length)).map(
        lambda new, old: torch.where(work.running.view(-1, *[1] * (new.ndim - 1)), new, old),
        work.iterate,
    )

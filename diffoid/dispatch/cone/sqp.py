"""Sequential quadratic programming (SQP): model the problem about x, solve a cone program, move.

The first iterations give Clarabel a convex model. Once the models are nearly right, they are warm:
each starts from the last answer and keeps the exact Hessian, so that it squares the residual.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix, indices
from diffoid.dispatch.cone.conic import Ending
from diffoid.dispatch.cone.grid_model import GridModel, GridPoint
from diffoid.dispatch.cone.literal import LiteralTail
from diffoid.dispatch.cone.program import Quadratic, Subproblem
from diffoid.dispatch.cone.search import Line, risk_model, search
from diffoid.dispatch.cone.solver import Job
from diffoid.dispatch.cone.state import Instances, Progress, State
from diffoid.dispatch.problem import Problem, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.flow import solve_currents
from diffoid.risk.tail import RiskModel

_TOLERANCE = 1e-8
_ACCEPTABLE = 1e-6  # where rounding keeps the residual above _TOLERANCE
_INFEASIBLE_TOLERANCE = 1e-4
_WARM = 0.05  # the residual below which an iteration may be warm
_ROUGH_ITERATIONS = 4  # in which a loose answer from Clarabel will do
_PENALTY_GROWTH = 30.0
_MAX_PENALTY = 1e7  # of the price scale
_MIN_DAMPING = 1e-3
_MAX_HALVINGS = 12


@dataclass
class _SQPIterate(Batched):
    """The instances that are still running, and their models about x."""

    instances: Instances
    state: State
    grid: GridPoint
    risk: RiskModel | None
    gradient: Tensor  # (B, n), of all that is smooth


@dataclass
class _Proposal:
    """The cone program's answer, in kW."""

    step: Tensor  # (B, n)
    slack: Tensor  # (B,)
    cost: Tensor  # (B,)
    multipliers: Tensor  # (B, 2M)
    watched: Tensor  # (B, 2M)
    penalty: Tensor  # (B,)
    bend: Tensor  # (B, n), the program's Hessian times the step
    network_curvature: Tensor  # (B,), along the step
    error: Tensor  # (B,)
    found: Tensor  # (B,) bool
    warm: Tensor  # (B,) bool
    jobs: list[Job]


class SQP:
    """Works on `progress` in place. `literal` replaces the smoothed risk, for one instance."""

    def __init__(
        self,
        program: Subproblem,
        grid: GridModel,
        progress: Progress,
        literal: LiteralTail | None = None,
    ) -> None:
        self._program, self._grid, self._progress, self._literal = program, grid, progress, literal

    def run(self, instances: Instances, rows: Tensor, limit: int) -> None:
        """Advance the instances `rows` until each has a status, or for `limit` iterations."""
        if not len(rows):
            return
        progress = self._progress
        instances, state = instances.take(rows), progress.state.take(rows)
        # The last program may have had another model of the risk.
        state.error, state.damping = torch.ones_like(state.error), torch.ones_like(state.error)
        state.arrived = state.reusable = torch.zeros_like(state.arrived)
        state.status = torch.full_like(state.status, Status.NOT_CONVERGED)
        risk = None
        if instances.risk is not None and self._literal is None:
            risk = risk_model(instances.risk, instances.problem.level(state.x))
        for done in range(limit + 1):
            problem = instances.problem
            point = self._grid.about(problem, state.x, state.current, state.multipliers)
            gradient = problem.linear + point.gradient
            if risk is not None:
                gradient = gradient + problem.level_gradient(problem.c_R[:, None] * risk.gradient)
            now = _SQPIterate(instances, state, point, risk, gradient)
            self._check_optimality(now, final=done == limit)
            progress.state = progress.state.put(rows, state)
            going = indices(progress.unsettled()[rows])
            if done == limit or not len(going):
                return
            if len(going) < len(rows):
                now, rows = now.take(going), rows[going]
            proposal = self._propose(now, rows.tolist())
            instances, (state, risk) = now.instances, self._move(now, proposal, rows.tolist())

    def _check_optimality(self, now: _SQPIterate, final: bool) -> None:
        """Set the residual and status. x is optimal if the last program was right about it."""
        problem, state = now.instances.problem, now.state
        system, price = problem.system, problem.price_scale()[:, 0]
        scale = price + state.multipliers.sum(1)
        surprise = now.gradient + _pull(problem, now.grid, state.multipliers) - state.expected
        residual = ((surprise * problem.free).abs().amax(1) / scale).maximum(state.error)
        row_scale, share = system.row_scale.repeat(2), state.multipliers / scale[:, None]
        if not self._grid.exact:
            miss = now.grid.excess - state.slack[:, None]
            miss = miss.maximum(-share * miss) / (1e-4 * row_scale).clamp(min=self._program.unit)
            residual = residual.maximum(_largest(miss))
        residual = residual.nan_to_num(1.0)
        stalled = (residual > state.residual / 2) | final
        optimal = state.arrived & (residual < torch.where(stalled, _ACCEPTABLE, _TOLERANCE))

        excess = _largest(state.slack[:, None] / row_scale * (share > 1e-6))
        strict = state.penalty >= _MAX_PENALTY * price
        within = excess <= LIMIT_TOLERANCE * torch.where(strict, 0.5, 0.01)
        least = (state.arrived & (residual < _INFEASIBLE_TOLERANCE)) | final
        state.status = torch.where(optimal & within, Status.SOLVED, state.status)
        state.status = torch.where(strict & least & ~within, Status.INFEASIBLE, state.status)
        state.residual = residual

    def _propose(self, now: _SQPIterate, rows: list[int]) -> _Proposal:
        problem, state = now.instances.problem, now.state
        grid, unit, scale = self._grid, self._program.unit, problem.price_scale()
        watched = grid.select(now.grid, state.watched, state.multipliers)
        warm = (state.residual < _WARM) & state.reusable & (watched == state.watched).all(1)
        if self._literal is not None:  # a rough answer leaves too many of its rows undecided
            warm &= state.error < 1e-11
        network = _convex(now.grid.hessian, indices(~warm))
        hessian = problem.hessian(network, None if now.risk is None else now.risk.hessian)
        hessian.diagonal(dim1=1, dim2=2).add_(_damping(problem, state, now.risk is not None, unit))
        penalty, jobs = _next_penalty(state, scale[:, 0]), self._jobs(now, warm, rows)
        answer = self._program.solve(
            problem,
            Quadratic(state.x, now.gradient, hessian, penalty),
            grid.values(problem, now.grid, watched) | vars(now.instances.parameters),
            jobs,
        )
        step, multipliers = unit * answer["step"] * problem.free, state.multipliers
        if "multipliers" in answer:
            multipliers = scale * grid.spread(answer["multipliers"].clamp(min=0), watched)
        powers = problem.system.powers(step)
        return _Proposal(
            step=step,
            slack=unit * answer["slack"].clamp(min=0),
            cost=unit * scale[:, 0] * answer["cost"],
            multipliers=multipliers,
            watched=watched,
            penalty=penalty,
            bend=apply_matrix(hessian, step),
            network_curvature=(apply_matrix(network, powers) * powers).sum(1),
            error=step.new_tensor([job.point.error if job.point else 1.0 for job in jobs]),
            found=warm.new_tensor([job.ending == Ending.FOUND for job in jobs]),
            warm=warm,
            jobs=jobs,
        )

    def _jobs(self, now: _SQPIterate, warm: Tensor, rows: list[int]) -> list[Job]:
        """No subproblem is solved much better than its models are right."""
        state, literal, jobs = now.state, self._literal, []
        problem, unit = now.instances.problem, self._program.unit
        risk = None if literal is None else literal.about(problem, state.x, unit)
        early = state.iterations < _ROUGH_ITERATIONS
        for row, residual, is_warm, is_early in zip(
            rows, state.residual.tolist(), warm.tolist(), early.tolist(), strict=True
        ):
            if is_warm:
                tolerance = residual**2 / 100 if is_early else 0.0
                jobs.append(Job(self._progress.points[row], tolerance=tolerance, risk=risk))
            elif is_early and residual >= _WARM:
                jobs.append(Job(tolerance=1e-5, refine=False, risk=risk))
            else:
                jobs.append(Job(tolerance=1e-10, risk=risk))
        return jobs

    def _move(
        self, now: _SQPIterate, proposal: _Proposal, rows: list[int]
    ) -> tuple[State, RiskModel | None]:
        """Go as far along the step as helps. Returns the state there, and the risk's model."""
        problem, state = now.instances.problem, now.state
        exceeded = state.slack if self._grid.exact else _largest(now.grid.excess)
        searched, risk, descends = self._search(now, proposal, exceeded)
        # With an indefinite Hessian, Newton's method is as glad to climb.
        found = proposal.found & (descends | ~proposal.warm)
        length, current = searched * found, state.current
        if not self._grid.exact:
            length, current = _keep_flowing(problem, state, proposal.step, length)
        x, whole = torch.addcmul(state.x, length[:, None], proposal.step), length == 1
        if risk is not None and now.instances.risk is not None and (length != searched).any():
            risk = risk_model(now.instances.risk, problem.level(x))
        cost = (1 - length) * state.cost + length * proposal.cost
        damping = state.damping * torch.where(whole, 1 / 3, (1 / length).clamp(max=4))
        moved = replace(
            state,
            x=x,
            current=current,
            cost=torch.where(whole, proposal.cost, cost),
            slack=torch.lerp(exceeded, proposal.slack, length),
            damping=damping.clamp(min=_MIN_DAMPING),
            iterations=state.iterations + 1,
            multipliers=proposal.multipliers,
            watched=proposal.watched,
            penalty=proposal.penalty,
            expected=now.gradient + _pull(problem, now.grid, proposal.multipliers) + proposal.bend,
            error=proposal.error,
            arrived=whole,
            reusable=found,
        )
        for row, job, is_found in zip(rows, proposal.jobs, found.tolist(), strict=True):
            if is_found:
                self._progress.points[row] = job.point
            if job.start is None:
                self._progress.endings[row] = job.ending
        if found.all():
            return moved, risk
        damping = state.damping * torch.where(proposal.warm, 1, 10)
        kept = replace(state, damping=damping, reusable=found, residual=state.residual + torch.inf)
        return moved.put(indices(~found), kept.take(indices(~found))), risk

    def _search(
        self, now: _SQPIterate, proposal: _Proposal, exceeded: Tensor
    ) -> tuple[Tensor, RiskModel | None, Tensor]:
        """The step's length (B,), the risk there, and whether the merit falls."""
        problem, state, step = now.instances.problem, now.state, proposal.step
        # To first order, the change of all but the smoothed risk, with the limits at their price.
        slope = ((problem.linear + now.grid.gradient) * step).sum(1)
        slope += _norms(problem, state.x + step) - _norms(problem, state.x)
        price = proposal.penalty.minimum(2 * proposal.multipliers.sum(1))
        slope += price * (proposal.slack - exceeded)
        if self._program.has_cost:
            slope += proposal.cost - state.cost
        scale = problem.price_scale()[:, 0] + proposal.penalty / _PENALTY_GROWTH
        error = proposal.error + state.error * (state.error < 1e-4)
        noise = (10 * error + 1e-11) * self._program.unit * scale
        length, risk, rise = torch.ones_like(slope), now.risk, torch.zeros_like(slope)
        if now.risk is not None and now.instances.risk is not None:
            line = Line(
                risk=now.instances.risk,
                level=problem.level(state.x),
                direction=problem.level(step),
                c_R=problem.c_R,
                slope=slope,
                curvature=proposal.network_curvature.clamp(min=0),
                noise=noise + 1e-13 * problem.c_R * now.risk.value,
            )
            length, risk = search(line, now.risk)
            rise = problem.c_R * (risk.value - now.risk.value)
            noise = line.noise
        rise = rise + length * (slope + length * proposal.network_curvature / 2)
        return length, risk, (rise <= 10 * noise) | (self._literal is not None)


def _keep_flowing(
    problem: Problem, state: State, step: Tensor, length: Tensor
) -> tuple[Tensor, Tensor]:
    """`length`, shortened where the voltage would collapse, and the currents there."""
    for _ in range(_MAX_HALVINGS):
        injection = problem.injection(torch.addcmul(state.x, length[:, None], step))
        current, flowing = solve_currents(problem.system.network, injection)
        if flowing.all():
            break
        length = torch.where(flowing, length, length / 2)
    return length * flowing, torch.where(flowing[:, None], current, state.current)


def _next_penalty(state: State, scale: Tensor) -> Tensor:
    """Well above the multipliers, which add up to the last penalty while the limits give way."""
    return (_PENALTY_GROWTH * (scale + state.multipliers.sum(1))).minimum(_MAX_PENALTY * scale)


def _damping(problem: Problem, state: State, risky: bool, unit: float) -> Tensor:
    """(B, n), curvature that fades with the residual and bounds steps in flat directions."""
    force = state.damping * state.residual.clamp(max=1) * problem.price_scale()[:, 0]
    reach = torch.full_like(state.x, 100 * unit)
    if risky:
        room = problem.upper - problem.lower
        reach = torch.where(room > 0, room + unit / 1000, reach)
    return force[:, None] / reach


def _convex(hessian: Tensor, rows: Tensor) -> Tensor:
    """`hessian`, with the nearest positive semidefinite matrices at `rows`."""
    if not (len(rows) and hessian.any()):
        return hessian
    values, vectors = torch.linalg.eigh(hessian[rows].nan_to_num())
    return hessian.index_copy(0, rows, (vectors * values.clamp(min=0)[:, None]) @ vectors.mT)


def _pull(problem: Problem, point: GridPoint, multipliers: Tensor) -> Tensor:
    """(B, n), the gradient of multipliers · excess."""
    high, low = multipliers.tensor_split(2, 1)
    return problem.system.lift(((high - low)[:, None] @ point.jacobian)[:, 0])


def _largest(values: Tensor) -> Tensor:
    """(B,), at least 0, of values (B, 2M). M may be 0."""
    return torch.nn.functional.pad(values, (0, 1)).amax(1)


def _norms(problem: Problem, x: Tensor) -> Tensor:
    curtailment, reactive = problem.system.setpoints(x).unbind(1)
    total = (problem.group * torch.hypot(curtailment, reactive)).sum(1)
    if problem.c_F is None:
        return total
    return total + problem.c_F * (curtailment - curtailment.mean(1, True)).norm(dim=1)

"""Sequential convex programming: model the problem about x, solve the cone program, and move.

The first rounds give Clarabel a convex model. Once the models agree with the truth fairly well,
a round starts from the last answer and keeps the exact Hessian, so that the error is squared.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix, indices
from diffoid.dispatch.cone.conic import Point, Verdict
from diffoid.dispatch.cone.grid_model import GridModel, GridPoint
from diffoid.dispatch.cone.literal import LiteralTail
from diffoid.dispatch.cone.program import Program, Quadratic
from diffoid.dispatch.cone.search import Line, risk_model, search
from diffoid.dispatch.cone.solver import Job
from diffoid.dispatch.problem import Problem, Risk, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.flow import solve_currents
from diffoid.risk.tail import RiskModel

TOLERANCE = 1e-8
ACCEPTABLE = 1e-6  # where rounding keeps the residual above TOLERANCE
_WARM = 0.05  # the residual below which Newton's method takes over from Clarabel
_ROUGH_ROUNDS = 4  # in which a loose answer will do
_PENALTY_GROWTH = 30.0
_MAX_PENALTY = 1e7  # of the price scale
_MAX_HALVINGS = 12
_FAR = 0.25  # pu from the voltages with nothing connected


@dataclass
class Instances(Batched):
    problem: Problem
    risk: Risk | None
    parameters: "Parameters"


class Parameters(Batched):
    """The values (B, ...) of the user's parameters, as attributes."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        vars(self).update(values)


@dataclass
class State(Batched):
    x: Tensor  # (B, n)
    current: Tensor  # (B, P) of the AC flow at x; not kept up by a relaxation
    multipliers: Tensor  # (B, 2M)
    watched: Tensor  # (B, 2M) bool, the limits in the last program
    penalty: Tensor  # (B,), of the last program
    slack: Tensor  # (B,) kW by which that program exceeded the limits
    cost: Tensor  # (B,), at least what the program's own "cost" is at x; inf if not known
    damping: Tensor  # (B,)
    expected: Tensor  # (B, n), the Lagrangian's smooth gradient as that program foresaw it
    error: Tensor  # (B,) of that program's solve
    arrived: Tensor  # (B,) bool, whether x is that program's answer and not short of it
    rounds: Tensor  # (B,) so far
    residual: Tensor  # (B,)
    patience: Tensor  # (B,) rounds for which to keep to Clarabel
    status: Tensor  # (B,)

    @classmethod
    def start(cls, problem: Problem) -> "State":
        x, current, flowing = _starting_point(problem)
        one = torch.ones_like(problem.c_L)
        limits = x.new_zeros(len(x), 2 * len(problem.system.rows))
        return cls(
            x=x,
            current=current,
            multipliers=limits,
            watched=limits > 0,
            penalty=_PENALTY_GROWTH * problem.price_scale()[:, 0],
            slack=0 * one,
            cost=torch.inf * one,
            damping=one,
            expected=torch.zeros_like(x),
            error=one,
            arrived=one < 0,
            rounds=0 * one,
            residual=one,
            patience=one,
            status=torch.where(flowing, Status.NOT_CONVERGED, Status.COLLAPSE),
        )


@dataclass
class Progress:
    """The state of each instance, with its last cone program's answer."""

    state: State
    points: list[Point | None]
    verdicts: list[Verdict]

    @classmethod
    def start(cls, problem: Problem) -> "Progress":
        count = len(problem.rest)
        return cls(State.start(problem), [None] * count, [Verdict.FOUND] * count)


class Rounds:
    def __init__(self, program: Program, grid: GridModel) -> None:
        self._program, self._grid = program, grid

    def run(
        self,
        instances: Instances,
        progress: Progress,
        rows: Tensor,
        limit: int,
        literal: LiteralTail | None = None,
    ) -> None:
        """Advance the instances `rows` until each has a status, or for `limit` rounds.

        `literal` stands in for the smoothed risk, for a single instance.
        """
        live, state = instances.take(rows), progress.state.take(rows)
        state.error, state.patience = torch.ones_like(state.error), torch.ones_like(state.error)
        state.arrived = torch.zeros_like(state.arrived)
        state.status = torch.full_like(state.status, Status.NOT_CONVERGED)
        model = None
        if live.risk is not None and literal is None:
            model = risk_model(live.risk, live.problem.level(state.x))
        for done in range(limit + 1):
            problem = live.problem
            point = self._grid.about(problem, state.x, state.current, state.multipliers)
            gradient = problem.linear + point.gradient
            if model is not None:
                gradient = gradient + problem.level_gradient(problem.c_R[:, None] * model.gradient)
            self._judge(problem, state, point, gradient, final=done == limit)
            hopeless = [progress.verdicts[row] in _HOPELESS for row in rows.tolist()]
            going = (state.status == Status.NOT_CONVERGED) & ~rows.new_tensor(hopeless).bool()
            going &= done < limit
            if not going.all():
                progress.state = progress.state.put(rows, state)
                if not going.any():
                    return
                keep = indices(going)
                live, state, point = live.take(keep), state.take(keep), point.take(keep)
                rows, gradient, model = rows[keep], gradient[keep], model and model.take(keep)
            state, model = self._advance(
                live, state, point, gradient, model, literal, progress, rows.tolist()
            )

    def _judge(
        self, problem: Problem, state: State, point: GridPoint, gradient: Tensor, final: bool
    ) -> None:
        """Set the residual and status. x is optimal if the last model was right about it."""
        system = problem.system
        scale = problem.price_scale()[:, 0] + state.multipliers.sum(1)
        surprise = gradient + _pull(problem, point, state.multipliers) - state.expected
        residual = (surprise * problem.free).abs().amax(1) / scale
        excess = torch.zeros_like(residual)
        if len(system.rows):
            row_scale = system.row_scale.repeat(2)
            share = state.multipliers / scale[:, None]
            excess = (state.slack[:, None] / row_scale * (share > 1e-6)).amax(1)
            if not self._grid.exact:
                miss = point.excess - state.slack[:, None]
                miss = miss.maximum(-share * miss) / (1e-4 * row_scale).clamp(self._program.unit)
                residual = residual.maximum(miss.amax(1))
        residual = residual.maximum(state.error).nan_to_num(1.0)
        stalled = (residual > state.residual / 2) | final
        settled = (residual < TOLERANCE) | (stalled & (residual < ACCEPTABLE))
        strict = state.penalty >= _MAX_PENALTY * problem.price_scale()[:, 0]
        within = excess <= torch.where(strict, LIMIT_TOLERANCE / 2, LIMIT_TOLERANCE / 100)
        beyond = strict & ~within & ((state.arrived & (residual < 1e-4)) | final)
        state.status = torch.where(settled & within & state.arrived, Status.SOLVED, state.status)
        state.status = torch.where(beyond, Status.INFEASIBLE, state.status)
        state.residual = residual

    def _advance(
        self,
        live: Instances,
        state: State,
        point: GridPoint,
        gradient: Tensor,
        model: RiskModel | None,
        literal: LiteralTail | None,
        progress: Progress,
        rows: list[int],
    ) -> tuple[State, RiskModel | None]:
        """One round."""
        problem, grid, unit = live.problem, self._grid, self._program.unit
        scale = problem.price_scale()[:, 0]
        watched = grid.select(point, state.watched, state.multipliers)
        near = (state.residual < _WARM) | (state.rounds >= _ROUGH_ROUNDS)
        warm = (state.residual < _WARM) & (state.patience <= 0) & (watched == state.watched).all(1)
        if literal is not None:  # a rough answer leaves too many of its rows undecided
            warm &= state.error < 1e-11
        penalty = _next_penalty(state, scale, unit)
        network = torch.where(warm[:, None, None], point.hessian, _convex(point.hessian, warm))
        hessian = full_hessian(problem, network, model)
        hessian.diagonal(dim1=1, dim2=2).add_(_damping(problem, state, model is not None, unit))
        jobs = [
            Job(
                start=progress.points[row] if is_warm else None,
                tolerance=1e-10 if is_near else 1e-6,
                refine=is_near,
                risk=literal and literal.about(problem, state.x, unit),
            )
            for row, is_warm, is_near in zip(rows, warm.tolist(), near.tolist(), strict=True)
        ]
        answer = self._program.solve(
            problem,
            Quadratic(state.x, gradient, hessian, penalty),
            grid.values(problem, point, watched) | vars(live.parameters),
            jobs,
        )
        step = unit * answer["step"] * problem.free
        slack = unit * answer["slack"].clamp(min=0)
        cost = unit * scale * answer["cost"]
        multipliers = state.multipliers
        if "multipliers" in answer:
            multipliers = grid.spread(answer["multipliers"].clamp(min=0), watched) * scale[:, None]
        error = step.new_tensor([job.point.error if job.point else 1.0 for job in jobs])
        found = step.new_tensor([job.verdict == Verdict.FOUND for job in jobs]).bool()

        # The first-order change of all but the smoothed risk, with the limits at their price.
        exceeded = state.slack if grid.exact else _largest(point.excess)
        slope = ((problem.linear + point.gradient) * step).sum(1)
        slope += _norms(problem, state.x + step) - _norms(problem, state.x)
        slope += penalty.minimum(2 * multipliers.sum(1)) * (slack - exceeded)
        slope += cost - (state.cost if self._program.has_cost else 0)
        noise = (10 * error + 1e-11) * unit * (scale + penalty / _PENALTY_GROWTH)
        length, ahead = torch.ones_like(slope), model
        if model is not None and live.risk is not None:
            powers = problem.system.powers(step)
            line = Line(
                risk=live.risk,
                level=problem.level(state.x),
                direction=problem.level(step),
                c_R=problem.c_R,
                slope=slope,
                curvature=(apply_matrix(network, powers) * powers).sum(1).clamp(min=0),
                noise=noise + 1e-13 * problem.c_R * model.value,
            )
            length, ahead = search(line, model)
            slope = slope + problem.c_R * (model.gradient * line.direction).sum(1)
        # With an indefinite Hessian, Newton's method is as glad to climb.
        bend = apply_matrix(hessian, step)
        if literal is None:
            found &= ~warm | (slope + (bend * step).sum(1) / 2 <= 100 * noise)

        searched, current = length, state.current
        length = length * found
        if not grid.exact:
            length, current = _keep_flowing(problem, state, step, length)
        x = torch.addcmul(state.x, length[:, None], step)
        if live.risk is not None and ahead is not None and (length != searched).any():
            ahead = risk_model(live.risk, problem.level(x))
        moved = State(
            x=x,
            current=current,
            multipliers=multipliers,
            watched=watched,
            penalty=penalty,
            slack=torch.lerp(exceeded, slack, length),
            cost=torch.where(length == 1, cost, (1 - length) * state.cost + length * cost),
            damping=state.damping * torch.where(length == 1, 1 / 3, (1 / length).clamp(max=4)),
            expected=gradient + _pull(problem, point, multipliers) + bend,
            error=error,
            arrived=length == 1,
            rounds=state.rounds + 1,
            residual=state.residual,
            patience=(state.patience - 1).clamp(min=0),
            status=state.status,
        )
        for row, job, is_found, is_warm in zip(
            rows, jobs, found.tolist(), warm.tolist(), strict=True
        ):
            if is_found:
                progress.points[row] = job.point
            if not is_warm:
                progress.verdicts[row] = job.verdict
        stuck = indices(~found)
        if len(stuck):
            kept = replace(
                state,
                patience=torch.ones_like(slope),
                damping=state.damping * torch.where(warm, 1, 10),
                residual=torch.inf * torch.ones_like(slope),
            )
            moved = moved.put(stuck, kept.take(stuck))
        return moved, ahead


_HOPELESS = (Verdict.INFEASIBLE, Verdict.UNBOUNDED)


def full_hessian(problem: Problem, network: Tensor, risk: RiskModel | None) -> Tensor:
    """(B, n, n), from the network's Hessian (B, V, V) in the powers and the risk's."""
    system = problem.system
    hessian = system.lift(system.lift(network, 2), 1)
    if risk is not None:
        curvature = problem.c_R[:, None, None] * risk.hessian
        if problem.level_map is None:
            hessian[:, : system.inverters, : system.inverters] += curvature
        else:
            hessian += problem.level_map.mT @ curvature @ problem.level_map
    return hessian


def _starting_point(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """x inside the inverters' regions, its currents, and whether there is an AC flow at all."""
    system = problem.system
    middle = problem.pin((problem.lower + problem.upper) / 2)
    presumed, _, reactive, loads = system.split(middle)
    can_curtail = system.split(problem.free)[1]

    x, current, flowing = middle, None, torch.zeros_like(can_curtail[:, 0])
    content = flowing
    # Far above the limits a weak feeder is past its nose, where more power lowers the voltage.
    for share in (1.0, 0.3, 0.1, 0.0):
        curtailment = (presumed - share * presumed.minimum(system.rating)) * can_curtail
        trial = torch.cat([presumed, curtailment, reactive, loads], 1)
        found, converged = solve_currents(system.network, problem.injection(trial))
        better = (converged & ~content)[:, None]
        x = torch.where(better, trial, x)
        current = found if current is None else torch.where(better, found, current)
        flowing = flowing | converged
        shift = (found @ system.network.bus_impedance).abs().amax(1)
        content = content | (converged & (shift < _FAR))
        if content.all():
            break
    return x, current, flowing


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


def _next_penalty(state: State, scale: Tensor, unit: float) -> Tensor:
    """Raised while the limits give way, and otherwise well above their multipliers."""
    total = state.multipliers.sum(1)
    wanted = _PENALTY_GROWTH * torch.where(total > state.penalty / 2, state.penalty, scale + total)
    return wanted.minimum(_MAX_PENALTY * scale)


def _damping(problem: Problem, state: State, risky: bool, unit: float) -> Tensor:
    """(B, n), curvature that fades with the residual and bounds steps in flat directions."""
    force = state.damping * state.residual.clamp(max=1) * problem.price_scale()[:, 0]
    reach = torch.full_like(state.x, 100 * unit)
    if risky:
        room = problem.upper - problem.lower
        reach = torch.where(room > 0, room + unit / 1000, reach)
    return force[:, None] / reach


def _convex(hessian: Tensor, skip: Tensor) -> Tensor:
    """The nearest positive semidefinite matrices, except where `skip`."""
    rows = indices(~skip)
    values, vectors = torch.linalg.eigh(hessian[rows].nan_to_num())
    return hessian.index_copy(0, rows, (vectors * values.clamp(min=0)[:, None]) @ vectors.mT)


def _pull(problem: Problem, point: GridPoint, multipliers: Tensor) -> Tensor:
    """(B, n), the gradient of multipliers · excess."""
    high, low = multipliers.tensor_split(2, 1)
    return problem.system.lift(((high - low)[:, None] @ point.jacobian)[:, 0])


def _largest(excess: Tensor) -> Tensor:
    return torch.nn.functional.pad(excess, (0, 1)).amax(1)


def _norms(problem: Problem, x: Tensor) -> Tensor:
    _, curtailment, reactive, _ = problem.system.split(x)
    total = (problem.group * torch.hypot(curtailment, reactive)).sum(1)
    if problem.c_F is None:
        return total
    return total + problem.c_F * (curtailment - curtailment.mean(1, True)).norm(dim=1)

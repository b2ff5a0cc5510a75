"""The twin of `NewtonSystem`, for problems with no fairness term and no hinges in primal-dual form.

Rows come in the order of `Constraints.split`, and the stretches after them.
"""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from diffoid._compiled import arrays, kernel, subroutine, tensors
from diffoid.dispatch.constraints import Constraints
from diffoid.dispatch.interior.hinges import HingeModel
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.interior.newton import Errors, Iterate, NewtonStep
from diffoid.dispatch.interior.norms import ROOM, NormState
from diffoid.dispatch.problem import Problem
from diffoid.risk.tail import LowRank


class CompiledNewton:
    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        weights: Tensor,
        iterate: Iterate,
        magnitudes: Tensor,
        gradient: Tensor,
        prices: Tensor,
        hinges: HingeModel | None,
    ) -> None:
        bounds, regions, limits = constraints.bounds, constraints.regions, constraints.limits
        group = iterate.group
        self._point = tuple(arrays(iterate.x, iterate.slack, iterate.dual, group.bound, group.dual))
        bound_slope, region_slope, limit_slope, self._weights = arrays(
            bounds.slope, regions.slope, limits.slope, weights
        )
        (batch, variables), size = iterate.x.shape, problem.system.inverters
        rows = iterate.slack.shape[1] - limit_slope[0].size
        self._slopes = bound_slope, np.empty(region_slope.shape), limit_slope
        # The weight and the misfit of each row, the Lagrangian's gradient, and the norms' model.
        self._model = (
            *np.empty((2, batch, rows)),
            np.empty((batch, variables)),
            np.empty((batch, 6, size)),
        )
        self._curvature = (
            np.empty((batch, variables)),
            np.zeros((batch, 3, 3, size)),
            np.empty(magnitudes.shape),
        )
        measures = np.empty((5, batch, 1))
        _linearise(
            *arrays(bounds.offset, regions.offset, limits.offset, constraints.bend),
            *arrays(problem.free, magnitudes, gradient, prices),
            region_slope,
            self._weights,
            self._point,
            self._slopes,
            self._model,
            self._curvature,
            measures,
        )
        self.mu, *errors = tensors(*measures)
        self.errors, self.pairs = Errors(*errors), iterate.slack.shape[1] + size
        self._step = tuple(np.zeros(part.shape) for part in self._point)
        self._mu = measures[0]

    def curvature(self, risk: LowRank | None) -> Curvature:
        diagonal, inverters, rows = tensors(*self._curvature)
        return Curvature(diagonal, inverters, rows, None, risk)

    def step(
        self, solve: Solve, mu: Tensor | None = None, trust: Tensor | None = None
    ) -> NewtonStep:
        aims = [np.zeros(self._mu.shape) if v is None else arrays(v)[0] for v in (mu, trust)]
        pulls = np.empty(self._point[0].shape), np.empty(self._curvature[2].shape)
        shared = self._weights, self._point, self._slopes, self._model
        _aim(*aims, *shared, self._step, *pulls)
        x, rise = solve(*tensors(*pulls))
        self._step, measures = (*arrays(x), *self._step[1:]), np.empty((4, len(self._mu), 1))
        _complete(*arrays(rise), *pulls, *shared, self._step, measures)
        return NewtonStep(x, *tensors(*measures))

    def advance(self, length: Tensor, mu: Tensor, running: Tensor) -> Iterate:
        point = tuple(part.copy() for part in self._point)
        _advance(*arrays(length, mu, running), ROOM, self._weights, self._step, point)
        x, slack, dual, bound, vector = tensors(*point)
        return Iterate(x, slack, dual, NormState(bound, vector), None, None)


@subroutine
def _split(slopes: tuple[ndarray, ...], rows: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """`Constraints.split`, of one instance."""
    bounds, (_, blocks, _, size), limits = slopes[0].shape[1:], slopes[1].shape, slopes[2].shape[1:]
    first = bounds[0] * bounds[1]
    second = first + blocks * size
    return (
        rows[:first].reshape(bounds),
        rows[first:second].reshape((blocks, size)),
        rows[second : second + limits[0] * limits[1]].reshape(limits),
    )


@subroutine
def _pull(slopes: tuple[ndarray, ...], b: int, duals: ndarray, gradient: ndarray) -> None:
    """Add the part of `LinearisedConstraints.pull` that is in x to `gradient`."""
    bounds, regions, _ = _split(slopes, duals)
    for k in range(len(bounds)):
        for i in range(len(gradient)):
            gradient[i] -= slopes[0][b, k, i] * bounds[k, i]
    size = regions.shape[1]
    for part in range(3):
        own = gradient[part * size :]
        for k in range(len(regions)):
            for h in range(size):
                own[h] -= slopes[1][b, k, part, h] * regions[k, h]


@kernel
def _linearise(
    bound_offset: ndarray,
    region_offset: ndarray,
    limit_offset: ndarray,
    bend: ndarray,
    free: ndarray,
    magnitudes: ndarray,
    smooth: ndarray,
    prices: ndarray,
    region_slope: ndarray,
    weights: ndarray,
    point: tuple[ndarray, ...],
    slopes: tuple[ndarray, ...],
    model: tuple[ndarray, ...],
    curvature: tuple[ndarray, ...],
    measures: ndarray,
) -> None:
    """`NewtonSystem.__init__` and `curvature`. `measures` takes μ and the `Errors`."""
    x, slack, dual, bound, vector = point
    bound_slope, jacobian, limit_slope = slopes
    row_weight, misfit, gradient, norms = model
    diagonal, blocks, by_row = curvature
    size, count, pairs = bound.shape[2], misfit.shape[1], slack.shape[1]
    for b in range(len(x)):
        gaps = gap = local = limit_error = dual_error = 0.0
        for r in range(pairs):
            gaps, gap = gaps + slack[b, r] * dual[b, r], max(gap, slack[b, r] * dual[b, r])
        for r in range(count):
            misfit[b, r], row_weight[b, r] = -slack[b, r], dual[b, r] / slack[b, r]
        for r in range(count, pairs):
            own = r - (pairs - count)
            misfit[b, own] += slack[b, r]
            row_weight[b, own] = 1 / (slack[b, own] / dual[b, own] + slack[b, r] / dual[b, r])
        bounds, regions, limits = _split(slopes, misfit[b])
        stiff, duals = _split(slopes, row_weight[b]), _split(slopes, dual[b])[1]

        for i in range(x.shape[1]):
            gradient[b, i], diagonal[b, i] = smooth[b, i], 0.0
            for k in range(len(bounds)):
                bounds[k, i] += bound_offset[b, k, i] + bound_slope[b, k, i] * x[b, i]
                diagonal[b, i] += stiff[0][k, i] * bound_slope[b, k, i] ** 2
                local = max(local, abs(bounds[k, i]))
        for m in range(magnitudes.shape[1]):
            by_row[b, m] = 0.0
            for k in range(len(limits)):
                limits[k, m] += limit_offset[b, k, m] + limit_slope[b, k, m] * magnitudes[b, m]
                by_row[b, m] += stiff[2][k, m] * limit_slope[b, k, m] ** 2
                limit_error = max(limit_error, abs(limits[k, m] / limit_slope[b, k, m]))
        for h in range(size):
            own = x[b, h], x[b, size + h], x[b, 2 * size + h]
            square, bent = (own[0] - own[1], own[1] - own[0], own[2]), 0.0
            for k in range(len(regions)):
                value = region_offset[b, k, h]
                for i in range(3):
                    jacobian[b, k, i, h] = region_slope[b, k, i, h] - bend[b, k, h] * square[i]
                    value += (region_slope[b, k, i, h] + jacobian[b, k, i, h]) / 2 * own[i]
                    for j in range(i + 1):
                        weighted = stiff[1][k, h] * jacobian[b, k, i, h]
                        blocks[b, i, j, h] += weighted * jacobian[b, k, j, h]
                regions[k, h] += value
                local, bent = max(local, abs(regions[k, h])), bent + duals[k, h] * bend[b, k, h]
            for i in range(3):
                blocks[b, i, i, h] += bent
            blocks[b, 1, 0, h] -= bent

            # `NormModel`: its middle, misfit, pivot and slack.
            weight, t, pivot, room = weights[b, 0, h], bound[b, 0, h], 1.0, bound[b, 0, h]
            for i in range(2):
                primal = own[1 + i] / t
                norms[b, i, h] = (primal + vector[b, i, h]) / 2
                norms[b, 2 + i, h] = turn = primal - vector[b, i, h]
                pivot, room = pivot + primal * norms[b, i, h], room - own[1 + i] * vector[b, i, h]
                local = max(local, abs(turn * own[1 + i]) * min(weight / prices[b, 0], 1.0))
                diagonal[b, (1 + i) * size + h] += weight / t
            norms[b, 4, h], norms[b, 5, h] = pivot, room
            gaps, gap = gaps + weight * room, max(gap, weight * room)
            for i in range(2):
                for j in range(i + 1):
                    axes = norms[b, i, h] * norms[b, j, h] * (2 / pivot)
                    blocks[b, 1 + i, 1 + j, h] -= weight / t * axes
            for i in range(3):
                for j in range(i):
                    blocks[b, j, i, h] = blocks[b, i, j, h]

        _pull(slopes, b, dual[b], gradient[b])
        finite = gaps  # `max` would drop a NaN
        for i in range(x.shape[1]):
            total = gradient[b, i]
            if size <= i < 3 * size:
                part, h = (0, i - size) if i < 2 * size else (1, i - 2 * size)
                total += weights[b, 0, h] * vector[b, part, h]
            dual_error, finite = max(dual_error, abs(total) * free[b, i]), finite + total
        measures[0, b, 0], measures[1, b, 0] = gaps / (pairs + size), local
        measures[2, b, 0], measures[4, b, 0] = limit_error, gap
        measures[3, b, 0] = dual_error if math.isfinite(finite) else math.nan


@kernel
def _aim(
    targets: ndarray,
    trusts: ndarray,
    weights: ndarray,
    point: tuple[ndarray, ...],
    slopes: tuple[ndarray, ...],
    model: tuple[ndarray, ...],
    step: tuple[ndarray, ...],
    total: ndarray,
    by_row: ndarray,
) -> None:
    """`NewtonSystem.step` up to the solve. The last `step` becomes the one that leaves x alone."""
    x, slack, dual, bound, vector = point
    move, aim, push, rise, turn = step
    row_weight, misfit, gradient, norms = model
    size, count, pairs = bound.shape[2], misfit.shape[1], slack.shape[1]
    for b in range(len(x)):
        mu, trust = targets[b, 0], trusts[b, 0]
        for r in range(pairs):
            aim[b, r] = (mu - trust * aim[b, r] * push[b, r]) / dual[b, r] - slack[b, r]
        for r in range(count):
            push[b, r] = (aim[b, r] - misfit[b, r]) * row_weight[b, r]
        for r in range(count, pairs):
            own = r - (pairs - count)
            push[b, own] = (aim[b, own] - aim[b, r] - misfit[b, own]) * row_weight[b, own]
        for i in range(x.shape[1]):
            total[b, i] = gradient[b, i]
        _pull(slopes, b, push[b], total[b])
        limits = _split(slopes, push[b])[2]
        for m in range(by_row.shape[1]):
            by_row[b, m] = 0.0
            for k in range(len(limits)):
                by_row[b, m] -= slopes[2][b, k, m] * limits[k, m]

        for h in range(size):
            weight, t = weights[b, 0, h], bound[b, 0, h]
            gap, growth = mu / weight - norms[b, 5, h], trust * rise[b, 0, h] / t
            for i in range(2):
                own, off = (1 + i) * size + h, norms[b, 2 + i, h]
                gap += trust * move[b, own] * turn[b, i, h]
                turn[b, i, h] = off - (turn[b, i, h] - off / 2) * growth
                gap += x[b, own] * turn[b, i, h]
            rise[b, 0, h] = gap / norms[b, 4, h]
            for i in range(2):
                pull = vector[b, i, h] + turn[b, i, h] - rise[b, 0, h] / t * norms[b, i, h]
                total[b, (1 + i) * size + h] += weight * pull


@kernel
def _complete(
    rises: ndarray,
    total: ndarray,
    by_row: ndarray,
    weights: ndarray,
    point: tuple[ndarray, ...],
    slopes: tuple[ndarray, ...],
    model: tuple[ndarray, ...],
    step: tuple[ndarray, ...],
    measures: ndarray,
) -> None:
    """`NewtonSystem.step` after the solve. `measures` takes those of `NewtonStep`."""
    x, slack, dual, bound, _ = point
    move, aim, push, rise, turn = step
    row_weight, misfit, _, norms = model
    size, count, pairs = bound.shape[2], misfit.shape[1], slack.shape[1]
    for b in range(len(x)):
        bounds, regions, limits = _split(slopes, push[b])
        stiff = _split(slopes, row_weight[b])
        blocking = second_order = curvature = farthest = 0.0
        for i in range(x.shape[1]):
            curvature += total[b, i] * move[b, i]
        for k in range(len(bounds)):
            for i in range(x.shape[1]):
                bounds[k, i] -= stiff[0][k, i] * slopes[0][b, k, i] * move[b, i]
        for m in range(rises.shape[1]):
            curvature += by_row[b, m] * rises[b, m]
            farthest = max(farthest, abs(rises[b, m]))
            for k in range(len(limits)):
                limits[k, m] -= stiff[2][k, m] * slopes[2][b, k, m] * rises[b, m]
        for h in range(size):
            own = move[b, h], move[b, size + h], move[b, 2 * size + h]
            for k in range(len(regions)):
                change = 0.0
                for i in range(3):
                    change += slopes[1][b, k, i, h] * own[i]
                regions[k, h] -= stiff[1][k, h] * change
            along = norms[b, 0, h] * own[1] + norms[b, 1, h] * own[2]
            rise[b, 0, h] += 2 * along / norms[b, 4, h]
            for i in range(2):
                turn[b, i, h] += (own[1 + i] - norms[b, i, h] * rise[b, 0, h]) / bound[b, 0, h]
                second_order -= weights[b, 0, h] * own[1 + i] * turn[b, i, h]
        for r in range(count, pairs):
            push[b, r] = -push[b, r - (pairs - count)]
        for r in range(pairs):
            rate = push[b, r] / dual[b, r]
            aim[b, r] -= slack[b, r] * rate
            blocking = max(blocking, -rate, -aim[b, r] / slack[b, r])
            second_order += aim[b, r] * push[b, r]
        measures[0, b, 0], measures[1, b, 0] = blocking, second_order / (pairs + size)
        measures[2, b, 0] = farthest
        measures[3, b, 0] = abs(curvature) if math.isfinite(second_order) else math.nan


@kernel
def _advance(
    lengths: ndarray,
    mu: ndarray,
    running: ndarray,
    share: float,
    weights: ndarray,
    step: tuple[ndarray, ...],
    point: tuple[ndarray, ...],
) -> None:
    """`NewtonSystem.advance`, in place. `share` is `norms.ROOM`."""
    x, slack, dual, bound, vector = point
    size = bound.shape[2]
    for b in range(len(x)):
        if not running[b, 0]:
            continue
        length = lengths[b, 0]
        for i in range(x.shape[1]):
            x[b, i] += length * step[0][b, i]
        for r in range(slack.shape[1]):
            slack[b, r] += length * step[1][b, r]
            dual[b, r] += length * step[2][b, r]
        for h in range(size):
            room = share / 2 * mu[b, 0] / weights[b, 0, h]
            least = math.sqrt(x[b, size + h] ** 2 + x[b, 2 * size + h] ** 2) + room
            bound[b, 0, h] = max(bound[b, 0, h] + length * step[3][b, 0, h], least)
            first = vector[b, 0, h] + length * step[4][b, 0, h]
            second = vector[b, 1, h] + length * step[4][b, 1, h]
            shrink = (1 - room / bound[b, 0, h]) / max(math.sqrt(first**2 + second**2), 1e-150)
            vector[b, 0, h], vector[b, 1, h] = first * min(shrink, 1.0), second * min(shrink, 1.0)

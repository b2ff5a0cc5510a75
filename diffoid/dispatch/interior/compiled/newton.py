"""The twin of `NewtonSystem`, for problems with no fairness term and no hinges in primal-dual form.

Rows come in the order of `Constraints.split`, and the elastic slacks after them. An index is
made unsigned, with `uintp`, where the test for a negative one would keep a loop from vectorising.
"""

import math

import numpy as np
from numpy import ndarray, uintp
from torch import Tensor

from diffoid._compiled import arrays, batch_kernel, subroutine, tensors
from diffoid.dispatch.constraints import Constraints
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.interior.newton import Corrector, Errors, Iterate, Predictor
from diffoid.dispatch.interior.terms.hinges import HingeModel
from diffoid.dispatch.interior.terms.norms import ROOM, NormState
from diffoid.dispatch.interior.tracking import FlowTerms
from diffoid.dispatch.problem import Problem
from diffoid.risk.tail import LowRank


class CompiledNewton:
    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        weights: Tensor,
        iterate: Iterate,
        network: FlowTerms,
        scale: Tensor,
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
            np.zeros(network.magnitudes.shape),
        )
        measures = np.empty((len(Errors._fields), batch, 1))
        _linearise(
            batch,
            *arrays(bounds.offset, regions.offset, limits.offset, constraints.bend),
            *arrays(problem.free, network.magnitudes, network.gradient, network.extremes, scale),
            region_slope,
            self._weights,
            self._point,
            self._slopes,
            self._model,
            self._curvature,
            measures,
        )
        self.errors, self.pairs = Errors(*measures), iterate.slack.shape[1] + size
        self._step = tuple([np.zeros(part.shape) for part in self._point])
        self._aims = [np.zeros((batch, 1))] * 2

    def curvature(self, risk: LowRank | None) -> Curvature:
        diagonal, inverters, rows = tensors(*self._curvature)
        return Curvature(diagonal, inverters, rows, None, risk)

    def predict(self, solve: Solve) -> Predictor:
        return Predictor(*self._solve(solve)[1][:2])

    def correct(self, solve: Solve, mu: Tensor, trust: Tensor) -> tuple[Tensor, Corrector]:
        self._aims = arrays(mu, trust)
        x, (blocking, _, rise, curvature) = self._solve(solve)
        return x, Corrector(blocking, rise, curvature)

    def _solve(self, solve: Solve) -> tuple[Tensor, ndarray]:
        pulls = np.empty(self._point[0].shape), np.empty(self._curvature[2].shape)
        batch, shared = len(pulls[0]), (self._weights, self._point, self._slopes, self._model)
        _aim(batch, *self._aims, *shared, self._step, *pulls)
        x, rise = solve(*tensors(*pulls))
        self._step, measures = (*arrays(x), *self._step[1:]), np.empty((4, batch, 1))
        _complete(batch, *arrays(rise), *pulls, *shared, self._step, measures)
        return x, measures

    def advance(self, length: Tensor, running: Tensor) -> Iterate:
        point, mus = tuple([part.copy() for part in self._point]), (self.errors.mu, self._aims[0])
        _advance(
            len(point[0]), *arrays(length, running), *mus, ROOM, self._weights, self._step, point
        )
        x, slack, dual, bound, vector = tensors(*point)
        return Iterate(x, slack, dual, NormState(bound, vector), None, None)


@subroutine
def _layout(slopes: tuple[ndarray, ...]) -> tuple[int, ...]:
    """The numbers of blocks of bounds, regions and limits, and where the last two kinds begin."""
    _, bounds, variables = slopes[0].shape
    _, regions, _, size = slopes[1].shape
    return (
        bounds,
        regions,
        slopes[2].shape[1],
        bounds * variables,
        bounds * variables + regions * size,
    )


@subroutine
def _pull(slopes: tuple[ndarray, ...], b: int, duals: ndarray, gradient: ndarray) -> None:
    """`LinearisedConstraints.add_pull`, on `gradient[b]` in place."""
    bounds, regions, _, region_row, _ = _layout(slopes)
    variables, size = gradient.shape[1], slopes[1].shape[3]
    for k in range(bounds):
        for i in range(variables):
            gradient[b, i] -= slopes[0][b, k, i] * duals[b, uintp(k * variables + i)]
    for k in range(regions):
        for part in range(3):
            for h in range(size):
                pull = slopes[1][b, k, part, h] * duals[b, uintp(region_row + k * size + h)]
                gradient[b, uintp(part * size + h)] -= pull


@batch_kernel
def _linearise(
    first: int,
    last: int,
    bound_offset: ndarray,
    region_offset: ndarray,
    limit_offset: ndarray,
    bend: ndarray,
    free: ndarray,
    magnitudes: ndarray,
    smooth: ndarray,
    extremes: ndarray,
    scale: ndarray,
    region_slope: ndarray,
    weights: ndarray,
    point: tuple[ndarray, ...],
    slopes: tuple[ndarray, ...],
    model: tuple[ndarray, ...],
    curvature: tuple[ndarray, ...],
    measures: ndarray,
) -> None:
    """`NewtonSystem.__init__` and `curvature`. `measures` takes the `Errors`."""
    x, slack, dual, bound, vector = point
    bound_slope, jacobian, limit_slope = slopes
    row_weight, misfit, gradient, norms = model
    diagonal, blocks, by_row = curvature
    size, count, pairs = bound.shape[2], misfit.shape[1], slack.shape[1]
    variables, rows = x.shape[1], slopes[2].shape[2]
    bounds, regions, limits, region_row, limit_row = _layout(slopes)
    for b in range(first, last):
        gaps = gap = local = 0.0
        limit_error, dual_error = extremes[0, b, 0], extremes[1, b, 0] / 10
        prices = max(scale[b, 0], extremes[2, b, 0] / 10)
        for r in range(pairs):
            gaps, gap = gaps + slack[b, r] * dual[b, r], max(gap, slack[b, r] * dual[b, r])
        for r in range(count):
            misfit[b, r], row_weight[b, r] = -slack[b, r], dual[b, r] / slack[b, r]
        for r in range(count, pairs):
            own = r - (pairs - count)
            misfit[b, own] += slack[b, r]
            row_weight[b, own] = 1 / (slack[b, own] / dual[b, own] + slack[b, r] / dual[b, r])

        for i in range(variables):
            gradient[b, i], diagonal[b, i] = smooth[b, i], 0.0
        for k in range(bounds):
            for i in range(variables):
                row, slope = uintp(k * variables + i), bound_slope[b, k, i]
                misfit[b, row] += bound_offset[b, k, i] + slope * x[b, i]
                diagonal[b, i] += row_weight[b, row] * slope**2
        for k in range(limits):
            for m in range(rows):
                row, slope = uintp(limit_row + k * rows + m), limit_slope[b, k, m]
                misfit[b, row] += limit_offset[b, k, m] + slope * magnitudes[b, m]
                by_row[b, m] += row_weight[b, row] * slope**2
                limit_error = max(limit_error, abs(misfit[b, row] / slope))
        for h in range(size):
            own = x[b, h], x[b, size + h], x[b, 2 * size + h]
            square, bent = (own[0] - own[1], own[1] - own[0], own[2]), 0.0
            for k in range(regions):
                row, value = uintp(region_row + k * size + h), region_offset[b, k, h]
                for i in range(3):
                    jacobian[b, k, i, h] = region_slope[b, k, i, h] - bend[b, k, h] * square[i]
                    value += (region_slope[b, k, i, h] + jacobian[b, k, i, h]) / 2 * own[i]
                    for j in range(i + 1):
                        weighted = row_weight[b, row] * jacobian[b, k, i, h]
                        blocks[b, i, j, h] += weighted * jacobian[b, k, j, h]
                misfit[b, row] += value
                bent += dual[b, row] * bend[b, k, h]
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
                local = max(local, abs(turn * own[1 + i]) * min(weight / prices, 1.0))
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

        for r in range(limit_row):
            local = max(local, abs(misfit[b, r]))
        _pull(slopes, b, dual, gradient)
        finite = gaps  # `max` would drop a NaN
        for i in range(variables):
            total = gradient[b, i]
            if size <= i < 3 * size:
                part, h = (0, i - size) if i < 2 * size else (1, i - 2 * size)
                total += weights[b, 0, h] * vector[b, part, h]
            dual_error, finite = max(dual_error, abs(total) * free[b, i]), finite + total
        dual_error = dual_error if math.isfinite(finite) else math.nan
        errors = (
            local,
            limit_error,
            extremes[0, b, 0],
            dual_error,
            gap,
            gaps / (pairs + size),
            prices,
        )
        for i, error in enumerate(errors):
            measures[i, b, 0] = error


@batch_kernel
def _aim(
    first: int,
    last: int,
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
    """`NewtonSystem._solve` up to the solve. The last `step` becomes one that leaves x alone."""
    x, slack, dual, bound, vector = point
    move, aim, push, rise, turn = step
    row_weight, misfit, gradient, norms = model
    size, count, pairs = bound.shape[2], misfit.shape[1], slack.shape[1]
    variables, rows = x.shape[1], slopes[2].shape[2]
    _, _, limits, _, limit_row = _layout(slopes)
    for b in range(first, last):
        mu, trust = targets[b, 0], trusts[b, 0]
        for r in range(pairs):
            aim[b, r] = (mu - trust * aim[b, r] * push[b, r]) / dual[b, r] - slack[b, r]
        for r in range(count):
            push[b, r] = (aim[b, r] - misfit[b, r]) * row_weight[b, r]
        for r in range(count, pairs):
            own = r - (pairs - count)
            push[b, own] = (aim[b, own] - aim[b, r] - misfit[b, own]) * row_weight[b, own]
        for i in range(variables):
            total[b, i] = gradient[b, i]
        _pull(slopes, b, push, total)
        for m in range(rows):
            by_row[b, m] = 0.0
            for k in range(limits):
                by_row[b, m] -= slopes[2][b, k, m] * push[b, uintp(limit_row + k * rows + m)]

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


@batch_kernel
def _complete(
    first: int,
    last: int,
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
    """The rest of `NewtonSystem._solve`. `measures` takes those of `Predictor` and `Corrector`."""
    x, slack, dual, bound, _ = point
    move, aim, push, rise, turn = step
    row_weight, misfit, _, norms = model
    size, count, pairs = bound.shape[2], misfit.shape[1], slack.shape[1]
    variables, rows = x.shape[1], slopes[2].shape[2]
    bounds, regions, limits, region_row, limit_row = _layout(slopes)
    rates = np.empty(pairs)
    for b in range(first, last):
        blocking = second_order = curvature = farthest = 0.0
        for i in range(variables):
            curvature += total[b, i] * move[b, i]
        for k in range(bounds):
            for i in range(variables):
                row = uintp(k * variables + i)
                push[b, row] -= row_weight[b, row] * slopes[0][b, k, i] * move[b, i]
        for m in range(rows):
            curvature += by_row[b, m] * rises[b, m]
            farthest = max(farthest, abs(rises[b, m]))
            for k in range(limits):
                row = uintp(limit_row + k * rows + m)
                push[b, row] -= row_weight[b, row] * slopes[2][b, k, m] * rises[b, m]
        for h in range(size):
            own = move[b, h], move[b, size + h], move[b, 2 * size + h]
            for k in range(regions):
                change = 0.0
                for i in range(3):
                    change += slopes[1][b, k, i, h] * own[i]
                row = uintp(region_row + k * size + h)
                push[b, row] -= row_weight[b, row] * change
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
            rates[r] = max(-rate, -aim[b, r] / slack[b, r])
            second_order += aim[b, r] * push[b, r]
        for r in range(pairs):  # apart, as it would keep the divisions from vectorising
            blocking = max(blocking, rates[r])
        measures[0, b, 0], measures[1, b, 0] = blocking, second_order / (pairs + size)
        measures[2, b, 0] = farthest
        measures[3, b, 0] = abs(curvature) if math.isfinite(second_order) else math.nan


@batch_kernel
def _advance(
    first: int,
    last: int,
    lengths: ndarray,
    running: ndarray,
    mus: ndarray,
    targets: ndarray,
    share: float,
    weights: ndarray,
    step: tuple[ndarray, ...],
    point: tuple[ndarray, ...],
) -> None:
    """`NewtonSystem.advance`, in place. `share` is `norms.ROOM`."""
    x, slack, dual, bound, vector = point
    variables, size = x.shape[1], bound.shape[2]
    for b in range(first, last):
        if not running[b, 0]:
            continue
        length = lengths[b, 0]
        mu = mus[b, 0] + length * (targets[b, 0] - mus[b, 0])
        for i in range(variables):
            x[b, i] += length * step[0][b, i]
        for r in range(slack.shape[1]):
            slack[b, r] += length * step[1][b, r]
            dual[b, r] += length * step[2][b, r]
        for h in range(size):
            room = share / 2 * mu / weights[b, 0, h]
            least = math.sqrt(x[b, size + h] ** 2 + x[b, 2 * size + h] ** 2) + room
            bound[b, 0, h] = max(bound[b, 0, h] + length * step[3][b, 0, h], least)
            along = vector[b, 0, h] + length * step[4][b, 0, h]
            across = vector[b, 1, h] + length * step[4][b, 1, h]
            shrink = (1 - room / bound[b, 0, h]) / max(math.sqrt(along**2 + across**2), 1e-150)
            vector[b, 0, h], vector[b, 1, h] = along * min(shrink, 1.0), across * min(shrink, 1.0)

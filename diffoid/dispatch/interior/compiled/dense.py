"""The twin of `DenseKKT`'s factorisation. It leaves out the variables that are not free."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diffoid._compiled import arrays, kernel, subroutine, tensors
from diffoid.dispatch.interior.dense import DenseKKT
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.problem import Problem

MOST_VARIABLES = 200  # beyond, LAPACK wins
_NO_MATRICES = np.empty((0, 0, 0))


class CompiledKKT(DenseKKT):
    def factorise(self, problem: Problem, curvature: Curvature, running: Tensor) -> Solve:
        if self.exact:
            return super().factorise(problem, curvature, running)
        jacobian, free, going = arrays(self.jacobian, problem.free, running)
        (batch, variables), size, risk = free.shape, problem.system.inverters, curvature.risk
        levels, others = (np.empty((0, 0)), _NO_MATRICES, np.empty(0)), _NO_MATRICES
        if any(
            term is not None for term in (problem.c_F, problem.level_map, problem.system.sharing)
        ):
            (others,) = arrays(self.couplings(problem, curvature, torch.zeros_like(self.hessian)))
        elif risk is not None:
            levels = tuple(arrays(risk.diagonal, risk.factor, problem.c_R))  # type: ignore[assignment]
        terms = arrays(curvature.diagonal, curvature.inverters, curvature.rows)
        order, counts = np.empty(free.shape, np.intp), np.zeros(batch, np.intp)
        factors = np.empty((batch, int(free.sum(1).max()) ** 2))
        scratch = np.empty((jacobian.shape[1] + jacobian.shape[2], jacobian.shape[1]))
        pending = going.copy()
        for inflation in self.INFLATIONS:
            given = (*arrays(self.hessian), jacobian, *terms, *levels, others, free)
            _factorise(
                *given,
                inflation,
                pending,
                order,
                counts,
                factors,
                scratch,
                np.empty(variables, np.intp),
            )
            if not pending.any():
                break
            self.make_convex(problem, torch.from_numpy(np.flatnonzero(pending)))

        def solve(by_x: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
            step, rise = np.zeros(free.shape), np.zeros(by_row.shape)
            given = (*arrays(by_x, by_row), jacobian, order, counts, factors, size)
            _solve(*given, step, rise, np.empty((2, variables)))
            return tuple(tensors(step, rise))  # type: ignore[return-value]

        return solve


@subroutine
def _power(variable: int, inverters: int) -> tuple[int, float]:
    """The power that a variable moves, and by how much."""
    if variable < inverters:
        return variable, 1.0
    return variable - inverters, -1.0 if variable < 2 * inverters else 1.0


@subroutine
def _cholesky(matrix: ndarray, inflation: float) -> bool:
    """Overwrite the lower triangle with L, whose diagonal is inverted. False if there is no L."""
    definite = True
    for j in range(len(matrix)):
        pivot = matrix[j, j] * inflation
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        definite &= pivot > 0
        matrix[j, j] = inverse = 1 / math.sqrt(pivot)
        for i in range(j + 1, len(matrix)):
            total = 0.0
            for k in range(j):
                total += matrix[i, k] * matrix[j, k]
            matrix[i, j] = (matrix[i, j] - total) * inverse
    return definite


@kernel
def _factorise(
    hessian: ndarray,
    jacobian: ndarray,
    diagonal: ndarray,
    blocks: ndarray,
    rows: ndarray,
    risk_diagonal: ndarray,
    risk_factor: ndarray,
    c_R: ndarray,
    others: ndarray,
    free: ndarray,
    inflation: float,
    pending: ndarray,
    order: ndarray,
    counts: ndarray,
    factors: ndarray,
    scratch: ndarray,
    place: ndarray,
) -> None:
    """Factorise where `pending`, and clear it on success.

    The first `counts` of `order` are the free variables. The risk and `others` may be empty.
    """
    (batch, powers, limits), inverters = jacobian.shape, blocks.shape[3]
    network, columns = scratch[:powers], scratch[powers:]
    for b in range(batch):
        if not pending[b]:
            continue
        for m in range(limits):
            for v in range(powers):
                columns[m, v] = jacobian[b, v, m]
        for v in range(powers):
            for w in range(powers):
                network[v, w] = hessian[b, v, w]
            for m in range(limits):
                weight = rows[b, m] * columns[m, v]
                for w in range(powers):
                    network[v, w] += weight * columns[m, w]

        count = 0
        for i in range(free.shape[1]):
            order[b, count], place[i] = i, count
            count += free[b, i]
        counts[b], matrix = count, factors[b, : count * count].reshape(count, count)
        for row in range(count):
            i = order[b, row]
            v, sign = _power(i, inverters)
            for column in range(row + 1):
                w, other_sign = _power(order[b, column], inverters)
                matrix[row, column] = sign * other_sign * network[v, w]
            if i < 3 * inverters:
                part, own = divmod(i, inverters)
                for other in range(part + 1):
                    if free[b, other * inverters + own]:
                        matrix[row, place[other * inverters + own]] += blocks[b, part, other, own]
            matrix[row, row] += diagonal[b, i]
            if len(others):
                for column in range(row + 1):
                    matrix[row, column] += others[b, i, order[b, column]]
            if i < risk_diagonal.shape[1]:
                matrix[row, row] += c_R[b] * risk_diagonal[b, i]
                for column in range(row + 1):
                    j, entry = order[b, column], 0.0
                    for k in range(risk_factor.shape[2]):
                        entry += risk_factor[b, i, k] * risk_factor[b, j, k]
                    matrix[row, column] += c_R[b] * entry
        pending[b] = not _cholesky(matrix, inflation)


@kernel
def _solve(
    by_x: ndarray,
    by_row: ndarray,
    jacobian: ndarray,
    order: ndarray,
    counts: ndarray,
    factors: ndarray,
    inverters: int,
    step: ndarray,
    rise: ndarray,
    scratch: ndarray,
) -> None:
    """`Solve`. `step` and `rise` start at zero."""
    (batch, powers, limits), vector, moved = jacobian.shape, scratch[0], scratch[1]
    for b in range(batch):
        count = counts[b]
        matrix = factors[b, : count * count].reshape(count, count)
        for row in range(count):
            v, sign = _power(order[b, row], inverters)
            total = by_x[b, order[b, row]]
            for m in range(limits):
                total += sign * jacobian[b, v, m] * by_row[b, m]
            for k in range(row):
                total += matrix[row, k] * vector[k]
            vector[row] = -total * matrix[row, row]
        for v in range(powers):
            moved[v] = 0.0
        for row in range(count - 1, -1, -1):
            step[b, order[b, row]] = own = vector[row] * matrix[row, row]
            for k in range(row):
                vector[k] -= own * matrix[row, k]
            v, sign = _power(order[b, row], inverters)
            moved[v] += sign * own
        for v in range(powers):
            for m in range(limits):
                rise[b, m] += jacobian[b, v, m] * moved[v]

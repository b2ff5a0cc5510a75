"""The twin of `DenseKKT`. It leaves out the variables that are not free."""

import math
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray, uintp
from torch import Tensor

from diffoid._compiled import arrays, batch_kernel, subroutine, tensors
from diffoid.dispatch.interior.compiled import tracking
from diffoid.dispatch.interior.dense import TANGENT_TOLERANCE, DenseKKT
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint

MOST_VARIABLES = 200  # beyond, LAPACK wins
_MOST_SWEEPS = 600
_TILE = 8  # columns
_NO_MATRICES = np.empty((0, 0, 0))


class CompiledKKT(DenseKKT):
    @classmethod
    def at(
        cls,
        problem: Problem,
        point: OperatingPoint,
        multipliers: tuple[Tensor, Tensor] | None = None,
        sweeps: int | None = None,
    ) -> DenseKKT:
        if multipliers is None or not tracking.suits(problem):
            return super().at(problem, point, multipliers, sweeps)
        most = _MOST_SWEEPS if sweeps is None else sweeps
        jacobian, hessian = tracking.derivatives(
            problem, point, multipliers, most, TANGENT_TOLERANCE
        )
        return cls(jacobian, hessian, exact=sweeps is None)

    def factorise(self, problem: Problem, curvature: Curvature, running: Tensor) -> Solve:
        hessian, jacobian, free = arrays(self.hessian, self.jacobian, problem.free)
        levels, others, risk = (
            [np.empty((0, 0)), _NO_MATRICES, np.empty(0)],
            _NO_MATRICES,
            curvature.risk,
        )
        if any(
            term is not None for term in (problem.c_F, problem.level_map, problem.system.sharing)
        ):
            (others,) = arrays(self.couplings(problem, curvature, torch.zeros_like(self.hessian)))
        elif risk is not None:
            levels = arrays(risk.diagonal, risk.factor, problem.c_R)
        terms = *arrays(curvature.diagonal, curvature.inverters, curvature.rows), *levels, others
        batch, pending = len(free), arrays(running)[0].copy()
        indefinite: Solve | None = None  # for the instances whose exact K has no Cholesky factor
        order, counts = np.empty(free.shape, np.intp), np.zeros(batch, np.intp)
        factors = order, counts, np.empty((batch, _padded.py_func(free.shape[1]) ** 2))  # type: ignore[attr-defined]
        for inflation in (1 + 3e-16,) if self.exact else self.INFLATIONS:
            _factorise(batch, hessian, jacobian, *terms, free, inflation, pending, *factors)
            if not np.count_nonzero(pending):
                break
            rows = torch.from_numpy(np.flatnonzero(pending))
            if self.exact:
                parts = self.take(rows), problem.take(rows), curvature.take(rows), running[rows]
                indefinite = DenseKKT.factorise(*parts)
            else:
                self.make_convex(problem, rows)

        def solve(by_x: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
            outputs = np.zeros(free.shape), np.zeros((batch, jacobian.shape[2]))
            _solve(
                batch, *arrays(by_x, by_row), jacobian, *factors, problem.system.inverters, *outputs
            )
            step, rise = tensors(*outputs)
            if indefinite is not None:
                step[rows], rise[rows] = indefinite(by_x[rows], by_row[rows])
            return step, rise

        return solve


@subroutine
def _power(variable: int, inverters: int) -> tuple[int, float]:
    """The power that a variable moves, and by how much."""
    if variable < inverters:
        return variable, 1.0
    return variable - inverters, -1.0 if variable < 2 * inverters else 1.0


@intrinsic
def _eliminate(_: Any, matrix: Any, top: Any, left: Any) -> Any:
    """matrix[top:, left:][:4, :8] -= matrix[:top, top:][:, :4].T @ matrix[:top, left:][:, :8].

    This is most of a factorisation. The tile must stay in registers, which a plain loop's does not,
    so it is written with LLVM's vectors. The matrix is in C order.
    """

    def write(context: Any, code: Any, signature: Any, arguments: Any) -> None:
        array, (top, left) = context.make_array(matrix)(context, code, arguments[0]), arguments[1:]
        width, vector = code.extract_value(array.shape, 1), ir.VectorType(ir.DoubleType(), _TILE)

        def entry(row: Any, column: Any) -> Any:
            return code.gep(array.data, [code.add(code.mul(row, width), column)])

        def eight(row: Any) -> Any:
            return code.bitcast(entry(row, left), vector.as_pointer())

        rows = [code.add(top, top.type(row)) for row in range(4)]
        tile = [cgutils.alloca_once_value(code, code.load(eight(row), align=8)) for row in rows]
        first, lanes = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), _TILE)([0] * _TILE)
        with cgutils.for_range(code, top) as loop:
            above = code.load(eight(loop.index), align=8)
            for row, total in zip(rows, tile):  # noqa: B905
                factor = code.insert_element(vector(None), code.load(entry(loop.index, row)), first)
                product = code.fmul(
                    code.shuffle_vector(factor, factor, lanes), above, flags=["contract"]
                )
                code.store(code.fsub(code.load(total), product, flags=["contract"]), total)
        for row, total in zip(rows, tile):  # noqa: B905
            code.store(code.load(total), eight(row), align=8)

    return types.void(matrix, types.intp, types.intp), write


@subroutine
def _padded(count: int) -> int:
    """The length of a matrix's rows: a whole number of tiles."""
    return -(-count // _TILE) * _TILE


@subroutine
def _cholesky(matrix: ndarray, size: int) -> bool:
    """Overwrite the upper triangle with U, where UᵀU is the matrix. False if there is none.

    The diagonal is inverted. The matrix is padded beyond its `size`.
    """
    width, definite = len(matrix), True
    for top in range(0, size, 4):
        for left in range(top - top % _TILE, width, _TILE):
            _eliminate(matrix, top, left)  # type: ignore[call-arg]  # numba fills in the first
        # The four rows' own triangle, and then their remainders in one sweep.
        for j in range(top, top + 4):
            for k in range(top, j):
                for i in range(j, top + 4):
                    matrix[j, i] -= matrix[k, j] * matrix[k, i]
            definite &= matrix[j, j] > 0
            matrix[j, j] = 1 / math.sqrt(matrix[j, j])
            for i in range(j + 1, top + 4):
                matrix[j, i] *= matrix[j, j]
        a, b, c, d = matrix[top], matrix[top + 1], matrix[top + 2], matrix[top + 3]
        aa, ab, ac, ad = a[top], a[top + 1], a[top + 2], a[top + 3]
        bb, bc, bd, cc, cd, dd = (
            b[top + 1],
            b[top + 2],
            b[top + 3],
            c[top + 2],
            c[top + 3],
            d[top + 3],
        )
        for i in range(uintp(top + 4), uintp(width)):
            a[i] = one = a[i] * aa
            b[i] = two = (b[i] - ab * one) * bb
            c[i] = three = (c[i] - ac * one - bc * two) * cc
            d[i] = (d[i] - ad * one - bd * two - cd * three) * dd
    return definite


@subroutine
def _used_columns(factor: ndarray, room: ndarray) -> ndarray:
    """The columns that are not zero, as rows in `room`. Few scenarios are near the VaR."""
    sizes, count = np.zeros(factor.shape[1]), 0
    for row in factor:
        for k in range(len(row)):
            sizes[k] += abs(row[k])
    for k in range(len(sizes)):
        if sizes[k] != 0 or not k:
            for level in range(len(factor)):
                room[count, level] = factor[level, k]
            count += 1
    return room[:count]


@batch_kernel
def _factorise(
    first: int,
    last: int,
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
) -> None:
    """Factorise where `pending`, and clear it on success.

    The first `counts` of `order` are the free variables. The risk and `others` may be empty.
    """
    (_, powers, limits), inverters, levels = jacobian.shape, blocks.shape[3], risk_diagonal.shape[1]
    weighted, network, risk = (
        np.empty((powers, limits)),
        np.empty((powers, powers)),
        np.empty((levels, levels)),
    )
    columns = np.empty((risk_factor.shape[2], levels))
    place, power, sign = (
        np.empty(free.shape[1], np.intp),
        np.empty(free.shape[1], uintp),
        np.empty(free.shape[1]),
    )
    for b in range(first, last):
        if not pending[b]:
            continue
        for v in range(powers):
            for m in range(limits):
                weighted[v, m] = jacobian[b, v, m] * rows[b, m]
        np.dot(weighted, jacobian[b].T, network)
        for v in range(powers):
            for w in range(powers):
                network[v, w] += hessian[b, v, w]
        if levels:
            used = _used_columns(risk_factor[b], columns)
            np.dot(used.T, used, risk)

        count = 0
        for i in range(free.shape[1]):
            order[b, count], place[i] = i, count
            power[count], sign[count] = _power(i, inverters)
            count += free[b, i]
        counts[b], width = count, _padded(count)
        matrix = factors[b, : width * width].reshape(width, width)
        matrix[:] = 0.0
        for row in range(count, width):
            matrix[row, row] = 1.0
        for row in range(count):
            i, v, own_sign = order[b, row], power[row], sign[row]
            for column in range(uintp(row - row % 4), uintp(count)):
                matrix[row, column] = own_sign * sign[column] * network[v, power[column]]
            part, own = divmod(i, inverters)
            for other in range(part, 3):
                if free[b, other * inverters + own]:
                    matrix[row, place[other * inverters + own]] += blocks[b, part, other, own]
            if len(others):
                for column in range(row, count):
                    matrix[row, column] += others[b, i, order[b, column]]
            if i < levels:
                risk[i, i] += risk_diagonal[b, i]
                for j in range(i, levels):
                    if free[b, j]:
                        matrix[row, place[j]] += c_R[b] * risk[i, j]
            matrix[row, row] = (matrix[row, row] + diagonal[b, i]) * inflation
        pending[b] = not _cholesky(matrix, count)


@batch_kernel
def _solve(
    first: int,
    last: int,
    by_x: ndarray,
    by_row: ndarray,
    jacobian: ndarray,
    order: ndarray,
    counts: ndarray,
    factors: ndarray,
    inverters: int,
    step: ndarray,
    rise: ndarray,
) -> None:
    """`Solve`. `step` and `rise` start at zero."""
    _, powers, limits = jacobian.shape
    vector, moved = np.empty(step.shape[1]), np.empty(powers)
    for b in range(first, last):
        count, width = counts[b], _padded(counts[b])
        for v in range(powers):
            total = 0.0
            for m in range(limits):
                total += jacobian[b, v, m] * by_row[b, m]
            moved[v] = total
        for row in range(count):
            v, sign = _power(order[b, row], inverters)
            vector[row] = -by_x[b, order[b, row]] - sign * moved[v]
        for row in range(count):
            start = uintp(row * width)
            vector[row] = own = vector[row] * factors[b, start + uintp(row)]
            for k in range(uintp(row + 1), uintp(count)):
                vector[k] -= own * factors[b, start + k]
        for v in range(powers):
            moved[v] = 0.0
        for row in range(count - 1, -1, -1):
            start, total = uintp(row * width), 0.0
            for k in range(uintp(row + 1), uintp(count)):
                total += factors[b, start + k] * vector[k]
            own = (vector[row] - total) * factors[b, start + uintp(row)]
            step[b, order[b, row]] = vector[row] = own
            v, sign = _power(order[b, row], inverters)
            moved[v] += sign * own
        for v in range(powers):
            for m in range(limits):
                rise[b, m] += jacobian[b, v, m] * moved[v]

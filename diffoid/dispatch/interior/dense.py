"""The KKT system reduced to x, as a batch of dense matrices."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix, indices
from diffoid.dispatch.interior.kkt import Curvature, KKTSolver, Solve
from diffoid.dispatch.interior.sparse import SparseKKT
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.system import System
from diffoid.grid.flow import OperatingPoint

_TANGENT_TOLERANCE = 1e-6


def kkt_solver(system: System) -> type[KKTSolver]:
    return SparseKKT if system.sparse_kkt else DenseKKT


@dataclass
class DenseKKT(Batched):
    """See `KKTSolver`."""

    jacobian: Tensor  # (B, V, M), in the powers
    hessian: Tensor  # (B, V, V)
    exact: bool

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: OperatingPoint,
        multipliers: tuple[Tensor, Tensor] | None = None,
        sweeps: int | None = None,
    ) -> "DenseKKT":
        system, directions = problem.system, problem.system.directions
        if multipliers is None:
            jacobian = point.bus_response(point.tangent_source(directions)).real.contiguous()
            return cls(jacobian, problem.c_L[:, None, None] * system.loss_hessian, exact=False)
        prices = multipliers[0], problem.c_L, multipliers[1]
        if sweeps is None:
            tangent = point.solve_tangent(point.tangent_source(directions), _TANGENT_TOLERANCE)
        else:  # single precision is enough to steer by
            point = OperatingPoint(
                system.rough_network,
                point.injection.to(torch.cfloat),
                point.current.to(torch.cfloat),
            )
            directions = directions.to(torch.cfloat)
            prices = prices[0].to(torch.cfloat), prices[1].float(), prices[2].float()
            tangent = source = point.tangent_source(directions)
            for _ in range(sweeps):
                tangent = point.tangent_step(tangent).add_(source)
        response = point.bus_response(tangent)
        hessian = point.curvature(directions, tangent, response, *prices)
        return cls(response.real.double().contiguous(), hessian.double(), exact=sweeps is None)

    def factorise(self, problem: Problem, curvature: Curvature, running: Tensor) -> Solve:
        system, matrix = problem.system, self._matrix(problem, curvature)
        if self.exact:  # the network can leave K indefinite, which rules out Cholesky
            moving = problem.free & running[:, None]
            balance = matrix.diagonal(dim1=1, dim2=2).abs().clamp(min=1e-30).rsqrt() * moving
            matrix = matrix.mul_(balance[:, None]).mul_(balance[:, :, None]).nan_to_num_()
            matrix.diagonal(dim1=1, dim2=2).add_(torch.where(moving, 3e-16, 1.0))
            factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
            balance.nan_to_num_()
        else:
            factor, balance = self._cholesky(problem, matrix, running), problem.free

        def solve(by_x: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
            total = ((by_x + system.lift(apply_matrix(self.jacobian, by_row))) * balance)[..., None]
            if self.exact:
                total = torch.linalg.lu_solve(factor, pivots, total)
            else:
                total = torch.linalg.solve_triangular(factor, total, upper=False)
                total = torch.linalg.solve_triangular(factor.mT, total, upper=True)
            step = -total[..., 0] * balance
            return step, apply_matrix(self.jacobian.mT, system.powers(step))

        return solve

    def _matrix(self, problem: Problem, curvature: Curvature) -> Tensor:
        system, size = problem.system, problem.system.inverters
        powers = torch.baddbmm(
            self.hessian, self.jacobian * curvature.rows[:, None], self.jacobian.mT
        )
        matrix = problem.hessian(powers, curvature.risk)
        own = matrix[:, : 3 * size, : 3 * size].view(-1, 3, size, 3, size)
        own.diagonal(dim1=2, dim2=4).add_(curvature.inverters)
        if curvature.fairness is not None:
            own[:, 1, :, 1].sub_(curvature.fairness @ curvature.fairness.mT)
        if isinstance(system.sharing, Tensor):
            matrix.addcmul_(problem.price_scale()[..., None], system.sharing)
        # A stiff spring holds each variable that is not free.
        matrix.diagonal(dim1=1, dim2=2).add_(torch.where(problem.free, curvature.diagonal, 1e100))
        return matrix

    def _cholesky(self, problem: Problem, matrix: Tensor, running: Tensor) -> Tensor:
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if len(rows := indices((failed > 0) & running)):
            convex = 0.1 * problem.c_L[rows, None, None] * problem.system.loss_hessian
            repair = matrix[rows] + problem.hessian(convex - self.hessian[rows], None)
            repair.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
            factor[rows] = torch.linalg.cholesky_ex(repair).L
            self.hessian[rows] = convex
        return factor

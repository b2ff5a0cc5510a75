"""The KKT system reduced to x, as a batch of dense matrices."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix, constant, indices
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint

TANGENT_TOLERANCE = 1e-6


@dataclass
class DenseKKT(Batched):
    """See `KKTSolver`."""

    jacobian: Tensor  # (B, V, M), in the powers
    hessian: Tensor  # (B, V, V)
    exact: bool

    INFLATIONS = 1 + 1e-14, 1 + 1e-12  # of K's diagonal: at first, and after `make_convex`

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
            tangent = point.solve_tangent(point.tangent_source(directions), TANGENT_TOLERANCE)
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
        matrix = self._matrix(problem, curvature)
        jacobian = problem.system.lift(self.jacobian, 1).mT  # (B, M, n)
        if self.exact:  # the network can leave K indefinite, which rules out Cholesky
            moving = problem.free & running[:, None]
            balance = matrix.diagonal(dim1=1, dim2=2).abs().clamp(min=1e-30).rsqrt() * moving
            matrix = matrix.mul_(balance[:, None]).mul_(balance[:, :, None]).nan_to_num_()
            matrix.diagonal(dim1=1, dim2=2).add_(torch.where(moving, 3e-16, 1.0))
            factor, pivots, _ = torch.linalg.lu_factor_ex(matrix)
            balance.nan_to_num_()
        else:
            factor, balance = self._cholesky(problem, matrix, running), problem.free.double()

        def solve(by_x: Tensor, by_row: Tensor) -> tuple[Tensor, Tensor]:
            total = torch.baddbmm(by_x[:, None], by_row[:, None], jacobian, beta=-1, alpha=-1)
            total = total.mul_(balance[:, None]).mT
            if self.exact:
                total = torch.linalg.lu_solve(factor, pivots, total)
            else:
                total = torch.linalg.solve_triangular(factor, total, upper=False)
                total = torch.linalg.solve_triangular(factor.mT, total, upper=True)
            step = total[..., 0] * balance
            return step, apply_matrix(jacobian, step)

        return solve

    def couplings(self, problem: Problem, curvature: Curvature, powers: Tensor) -> Tensor:
        """(B, n, n): the terms of K that join inverters. `powers` (B, V, V) is the network's."""
        system, matrix = problem.system, problem.hessian(powers, curvature.risk)
        if curvature.fairness is not None:
            own = system.split(system.split(matrix).curtailment.mT).curtailment
            own.sub_(curvature.fairness @ curvature.fairness.mT)
        if isinstance(system.sharing, Tensor):
            matrix.addcmul_(problem.price_scale()[..., None], system.sharing)
        return matrix

    def make_convex(self, problem: Problem, rows: Tensor) -> None:
        """Replace the network's Hessian at `rows`, where it has left K indefinite."""
        convex = self._convex(problem.c_L[rows], problem)
        if len(problem.system.limits) > 1:  # with no curvature, a step slides off a rating's disc
            values, vectors = torch.linalg.eigh(self.hessian[rows].nan_to_num(0, 0, 0))
            convex = convex.baddbmm(vectors * values.relu()[:, None], vectors.mT)
        self.hessian[rows] = convex

    def _matrix(self, problem: Problem, curvature: Curvature) -> Tensor:
        system, weighted = problem.system, self.jacobian * curvature.rows[:, None]
        matrix = self.couplings(
            problem, curvature, self.hessian.baddbmm(weighted, self.jacobian.mT)
        )
        own = system.by_inverter(system.by_inverter(matrix.mT).movedim(1, -1))
        own.diagonal(dim1=2, dim2=4).add_(curvature.inverters)
        # A stiff spring holds each variable that is not free.
        matrix.diagonal(dim1=1, dim2=2).add_(
            torch.where(problem.free, curvature.diagonal, constant(1e100, matrix))
        )
        return matrix

    def _cholesky(self, problem: Problem, matrix: Tensor, running: Tensor) -> Tensor:
        matrix.diagonal(dim1=1, dim2=2).mul_(self.INFLATIONS[0])
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if problem.launch_bound() and len(problem.system.limits) == 1:  # repair all, and choose
            failed, convex = (failed > 0)[:, None, None], self._convex(problem.c_L, problem)
            repaired = self._repaired(problem, matrix, convex - self.hessian)
            self.hessian = torch.where(failed, convex, self.hessian)
            return torch.where(failed, repaired, factor)
        if len(rows := indices((failed > 0) & running)):
            before = self.hessian[rows]
            self.make_convex(problem, rows)
            factor[rows] = self._repaired(problem, matrix[rows], self.hessian[rows] - before)
        return factor

    def _repaired(self, problem: Problem, matrix: Tensor, change: Tensor) -> Tensor:
        """The factor of K, after a `change` of the network's Hessian."""
        matrix = problem.hessian(change, None).add_(matrix)
        matrix.diagonal(dim1=1, dim2=2).mul_(self.INFLATIONS[1])
        return torch.linalg.cholesky_ex(matrix).L

    @staticmethod
    def _convex(c_L: Tensor, problem: Problem) -> Tensor:
        return 0.1 * c_L[:, None, None] * problem.system.loss_hessian

"""The solver behind the `CvxpyLayer`. Unlike the stock one, it says how each solve ended."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from cvxpylayers.interfaces import SolverInterface
from diffcp.cones import EXP, POS, PSD, SOC, ZERO
from scipy import sparse
from torch import Tensor

from diffoid.dispatch.cone.conic import ConeProgram, Point, Verdict
from diffoid.dispatch.cone.literal import LiteralRisk

ABSENT = 1e30  # an inequality with this much room is left out of the program
_WARM_TOLERANCE = 1e-9


@dataclass
class Job:
    """How to solve one instance. The solver fills in `verdict` and `point`."""

    start: Point | None = None  # with one, Newton's method runs instead of Clarabel
    settled: bool = False  # `start` is the answer already, and the program is centred on it
    tolerance: float = 0.0
    refine: bool = True  # whether Newton's method follows Clarabel
    risk: LiteralRisk | None = None
    verdict: Verdict = Verdict.STALLED
    point: Point | None = None


class ClarabelSolver(SolverInterface):
    """Takes one `Job` for each instance as `solver_args={"jobs": ...}`.

    The layer's first variable must be the step from the program's centre.
    """

    canon_solver = "SCS"  # its order of cones is diffcp's
    supports_quad_obj = True

    def setup(self, ctx: Any) -> None:
        self._step = ctx.var_recover[0].primal
        # As tuples, these indices into the Hessian cost more than a solve to convert each time.
        ctx.param_triu_indices = tuple(
            pair and tuple(torch.tensor(pair)) for pair in ctx.param_triu_indices
        )
        self._P_rows, self._P_columns = _entries(ctx.reduced_P.problem_data_index)
        self._A_rows, self._A_columns = _entries(ctx.reduced_A.problem_data_index)
        self._height, width = ctx.reduced_A.problem_data_index[2]
        self._width = width - 1
        self._in_b = self._A_columns == self._width
        dims = ctx.cone_dims
        if dims.p3d or dims.pnd:
            raise ValueError(
                "the extension needs a power cone, which cannot be differentiated; "
                "let cvxpy approximate it with approx=True"
            )
        self._equalities, self._inequalities = dims.zero, dims.nonneg
        self._curved = (
            *((SOC, size) for size in dims.soc),
            *((PSD, size) for size in dims.psd),
            *([(EXP, dims.exp)] if dims.exp else []),
        )

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict, needs_grad: bool
    ) -> tuple[Tensor, Tensor, list]:
        primal, dual = np.zeros((len(q), self._width)), np.zeros((len(q), self._height))
        P, q, A = (values.detach().contiguous().numpy() for values in (P, q, A))
        saved = []
        for index, job in enumerate(solver_args["jobs"]):
            program, present = self._assemble(P[index], q[index], A[index])
            job.verdict, job.point = self._run(program, job)
            if job.verdict == Verdict.FOUND:
                primal[index] = job.point.x[: self._width]
                dual[index, present] = job.point.y[: len(program.b)]
            if needs_grad:
                saved.append((program, present, job.point))
        return torch.from_numpy(primal), torch.from_numpy(dual), saved

    def derivative_torch_batch(
        self, dprimal: Any, ddual: Any, saved_state: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        rows = zip(dprimal.numpy(), ddual.numpy(), saved_state, strict=True)
        parts = zip(
            *(self._pull_back(by_x, by_y, *saved) for by_x, by_y, saved in rows), strict=True
        )
        by_P, by_q, by_A = (torch.from_numpy(np.stack(part)) for part in parts)
        return by_P, by_q, by_A

    def _pull_back(
        self,
        by_x: np.ndarray,
        by_y: np.ndarray,
        program: ConeProgram,
        present: np.ndarray,
        point: Point,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        by_b, y = np.zeros(self._height), np.zeros(self._height)
        by_q, by_b[present] = program.adjoint(point, by_x, by_y[present])
        y[present] = point.y
        # cvxpy stores [-A, b], and q with the objective's constant.
        by_q, x = np.append(by_q, 0.0), np.append(point.x, 1.0)
        rows, columns = self._A_rows, self._A_columns
        by_A = by_b[rows] * x[columns] - y[rows] * by_q[columns]
        return by_q[self._P_rows] * x[self._P_columns], by_q, by_A

    def _run(self, program: ConeProgram, job: Job) -> tuple[Verdict, Point]:
        if job.start is not None and job.settled:
            x, rows = job.start.x[: self._width].copy(), len(program.b)
            x[self._step] = 0
            return Verdict.FOUND, replace(
                job.start, x=x, y=job.start.y[:rows], v=job.start.v[:rows]
            )
        if job.risk is not None:
            program = job.risk.extend(program, self._step)
        if job.start is not None:
            point = program.refine(job.start, job.tolerance)
            found = point.error < max(job.tolerance, _WARM_TOLERANCE)
            return Verdict.FOUND if found else Verdict.STALLED, point
        verdict, point = program.solve(job.tolerance)
        if verdict == Verdict.FOUND and job.refine:
            refined = program.refine(point)
            point = refined if refined.error < max(point.error, _WARM_TOLERANCE) else point
        return verdict, point

    def _assemble(
        self, P: np.ndarray, q: np.ndarray, A: np.ndarray
    ) -> tuple[ConeProgram, np.ndarray]:
        """One instance's program without its absent rows, and which rows are present."""
        b = np.zeros(self._height)
        b[self._A_rows[self._in_b]] = A[self._in_b]
        present = b < ABSENT / 1e5
        height = int(present.sum())
        kept = ~self._in_b & present[self._A_rows] & (A != 0)
        rows = (present.cumsum() - 1)[self._A_rows[kept]]
        constraints = _matrix(-A[kept], rows, self._A_columns[kept], (height, self._width))
        kept = P != 0
        square = (self._width, self._width)
        objective = _matrix(P[kept], self._P_rows[kept], self._P_columns[kept], square)
        linear = (ZERO, self._equalities), (POS, self._inequalities - (self._height - height))
        cones = (*(cone for cone in linear if cone[1]), *self._curved)
        return ConeProgram(objective, q[:-1].copy(), constraints, b[present], cones), present


def _entries(structure: tuple) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each value of a matrix that cvxpy stores by columns."""
    indices, indptr, _ = structure
    return np.asarray(indices), np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csc_array:
    """From entries that are sorted by column."""
    indptr = np.searchsorted(columns, np.arange(shape[1] + 1))
    return sparse.csc_array((values, rows, indptr), shape=shape)

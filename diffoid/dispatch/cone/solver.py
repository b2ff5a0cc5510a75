"""The solver behind the `CvxpyLayer`. Unlike the stock one, it says how each solve ended."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from cvxpylayers.interfaces import SolverInterface
from diffcp.cones import EXP, POS, PSD, SOC, ZERO
from scipy import sparse
from torch import Tensor

from diffoid.dispatch.cone.conic import ConeProgram, Ending, Point
from diffoid.dispatch.cone.literal import LiteralRisk

ABSENT = 1e30  # an inequality with this much room is left out of the program
_WARM_TOLERANCE = 1e-9


@dataclass
class Job:
    """How to solve one instance. The solver fills in `ending` and `point`."""

    start: Point | None = None  # with one, Newton's method runs instead of Clarabel
    settled: bool = False  # `start` is the answer already, and the program is centred on it
    tolerance: float = 0.0
    refine: bool = True  # whether Newton's method follows Clarabel
    risk: LiteralRisk | None = None
    ending: Ending = Ending.STALLED
    point: Point | None = None


class ClarabelSolver(SolverInterface):
    """For a layer whose first output is the step, and whose only dual output is the limits'.

    `solver_args` holds "jobs", one for each instance, and two arrays: "hessian" (B, n, n), which
    adds ½ stepᵀ hessian step to the objective, and "jacobian" (B, K, n) or None, which adds
    jacobian step to the limits' excess. Neither needs a gradient, and as cvxpy parameters they
    would take memory as n³ to compile: 8 GB for 200 inverters.
    """

    canon_solver = "SCS"  # its order of cones is diffcp's

    def setup(self, ctx: Any) -> None:
        self._step = ctx.var_recover[0].primal
        self._limits = next((output.dual for output in ctx.var_recover if output.dual), slice(0, 0))
        rows, starts, (self._height, width) = ctx.reduced_A.problem_data_index
        self._rows, self._columns = np.asarray(rows), np.repeat(np.arange(width), np.diff(starts))
        self._width = width - 1  # cvxpy stores [-A, b], and q with the objective's constant
        self._in_b = self._columns == self._width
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
        q, A = (values.detach().contiguous().numpy() for values in (q, A))
        hessians, jacobians, saved = solver_args["hessian"], solver_args["jacobian"], []
        for index, job in enumerate(solver_args["jobs"]):
            jacobian = None if jacobians is None else jacobians[index]
            program, present = self._assemble(q[index], A[index], hessians[index], jacobian)
            job.ending, job.point = self._run(program, job)
            if job.ending == Ending.FOUND:
                primal[index] = job.point.x[: self._width]
                dual[index, present] = job.point.y[: len(program.b)]
            if needs_grad:
                saved.append((program, present, job.point))
        return torch.from_numpy(primal), torch.from_numpy(dual), saved

    def derivative_torch_batch(
        self, dprimal: Any, ddual: Any, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        by_q, by_A = [], []
        for by_x, by_y, (program, present, point) in zip(
            dprimal.numpy(), ddual.numpy(), saved_state, strict=True
        ):
            by_b, y = np.zeros(self._height), np.zeros(self._height)
            by_cost, by_b[present] = program.adjoint(point, by_x, by_y[present])
            y[present] = point.y
            by_cost, x = np.append(by_cost, 0.0), np.append(point.x, 1.0)
            by_q.append(by_cost)
            by_A.append(
                by_b[self._rows] * x[self._columns] - y[self._rows] * by_cost[self._columns]
            )
        return None, torch.from_numpy(np.stack(by_q)), torch.from_numpy(np.stack(by_A))

    def _run(self, program: ConeProgram, job: Job) -> tuple[Ending, Point]:
        start = job.start
        if start is not None and job.settled:
            x, rows = start.x[: self._width].copy(), len(program.b)
            x[self._step] = 0
            return Ending.FOUND, replace(start, x=x, y=start.y[:rows], v=start.v[:rows])
        if job.risk is not None:
            program = job.risk.extend(program, self._step)
        if start is not None:
            point = program.refine(start, job.tolerance)
            found = point.error < max(job.tolerance, _WARM_TOLERANCE)
            return Ending.FOUND if found else Ending.STALLED, point
        ending, point = program.solve(job.tolerance)
        if ending == Ending.FOUND and job.refine:
            refined = program.refine(point)
            point = refined if refined.error < max(point.error, _WARM_TOLERANCE) else point
        return ending, point

    def _assemble(
        self, q: np.ndarray, data: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray | None
    ) -> tuple[ConeProgram, np.ndarray]:
        """One instance's program without its absent rows, and which rows are present."""
        b = np.zeros(self._height)
        b[self._rows[self._in_b]] = data[self._in_b]
        present = b < ABSENT / 1e5
        height, first = int(present.sum()), self._step.start
        kept = ~self._in_b & present[self._rows] & (data != 0)
        values, rows, columns = -data[kept], self._rows[kept], self._columns[kept]
        if jacobian is not None:
            limit, variable = (jacobian * present[self._limits, None]).nonzero()
            values = np.concatenate([values, jacobian[limit, variable]])
            rows = np.concatenate([rows, self._limits.start + limit])
            columns = np.concatenate([columns, first + variable])
        rows = (present.cumsum() - 1)[rows]
        A = sparse.csc_array((values, (rows, columns)), shape=(height, self._width))
        columns, rows = hessian.nonzero()
        starts = np.searchsorted(first + columns, np.arange(self._width + 1))
        P = sparse.csc_array((hessian[columns, rows], first + rows, starts), (self._width,) * 2)
        linear = (ZERO, self._equalities), (POS, self._inequalities - (self._height - height))
        cones = (*(cone for cone in linear if cone[1]), *self._curved)
        return ConeProgram(P, q[:-1].copy(), A, b[present], cones), present

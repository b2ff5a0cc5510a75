"""The solver behind the `CvxpyLayer`. Unlike the stock one, it says how each solve ended."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from cvxpylayers.interfaces import SolverInterface
from scipy import sparse
from torch import Tensor

from diffoid._implicit import eager
from diffoid.dispatch.cone.cones import EXP, POS, PSD, SOC, ZERO
from diffoid.dispatch.cone.conic import ConeProgram, ConicPoint, Ending
from diffoid.dispatch.cone.literal import LiteralRisk

ABSENT = 1e30  # an inequality with this much room is left out of the program
_WARM_TOLERANCE = 1e-9


@dataclass
class Job:
    """How to solve one instance. The solver fills in `ending` and `point`."""

    start: ConicPoint | None = None  # with one, Newton's method runs instead of Clarabel
    settled: bool = False  # `start` is the answer already, and the program is centred on it
    tolerance: float = 0.0
    refine: bool = True  # whether Newton's method follows Clarabel
    risk: LiteralRisk | None = None
    ending: Ending = Ending.STALLED
    point: ConicPoint | None = None


def refusing_nan(name: str, value: Tensor) -> Tensor:
    """A parameter's `value`, whose backward pass raises where the solver found no derivative."""

    def check(gradient: Tensor) -> None:
        if gradient.isnan().any():
            raise RuntimeError(
                f"the gradient in {name} is refused: it weights a term whose value the optimum "
                "leaves open, as at a weight of 0. Keep it away from 0, or detach it"
            )

    if value.requires_grad and torch.is_grad_enabled():
        value = value.clone()
        value.register_hook(check)
    return value


class ClarabelSolver(SolverInterface):
    """For a layer whose first output is the step, and whose only dual output is the limits'.

    `solver_args` holds "jobs", one for each instance, and two arrays: "hessian" (B, n, n), which
    adds ½ stepᵀ hessian step to the objective, and "jacobian" (B, K, n) or None, which adds
    jacobian step to the limits' excess. Neither needs a gradient, and as cvxpy parameters they
    would take memory as n³ to compile: 8 GB for 200 inverters. The dual output has no gradient.
    """

    canon_solver = "CLARABEL"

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
        self._curved = [
            (kind, size, len(list(run)))
            for kind, sizes in ((SOC, dims.soc), (PSD, dims.psd), (EXP, [3] * dims.exp))
            for size, run in groupby(sizes)
        ]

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

    @eager
    def derivative_torch_batch(
        self, dprimal: Any, ddual: Any, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        by_q, by_A = [], []
        for by_x, (program, present, point) in zip(dprimal.numpy(), saved_state, strict=True):
            by_b, y = np.zeros(self._height), np.zeros(self._height)
            by_cost, by_b[present], adrift = program.adjoint(point, by_x)
            y[present] = point.y
            by_cost, x = np.append(by_cost, 0.0), np.append(point.x, 1.0)
            by_q.append(by_cost)
            prices, columns = y[self._rows], self._columns
            by_A.append(by_b[self._rows] * x[columns] - prices * by_cost[columns])
            # A change of these entries would send an undetermined variable far away at once.
            by_A[-1][np.append(adrift, False)[columns] & (np.abs(prices) > 1e-7)] = np.nan
        return None, torch.from_numpy(np.stack(by_q)), torch.from_numpy(np.stack(by_A))

    def _run(self, program: ConeProgram, job: Job) -> tuple[Ending, ConicPoint]:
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
        cones = (*((kind, size, 1) for kind, size in linear if size), *self._curved)
        return ConeProgram(P, q[:-1].copy(), A, b[present], cones), present

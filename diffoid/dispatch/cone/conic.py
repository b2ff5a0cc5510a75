"""One cone program in standard form: Clarabel's answer, Newton's method and the derivative.

    minimise ½ xᵀPx + qᵀx  subject to  Ax + s = b,  s in the cones

With y the multipliers and Π the projection on the dual cones, v = y - s gives y = Π(v). The
optimality conditions are then two equations in (x, v), as in diffcp:

    Px + q + AᵀΠ(v) = 0,    Ax + Π(v) - v - b = 0.

Unlike diffcp this keeps P, which may be indefinite, and factorises their sparse Jacobian.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from diffoid.dispatch.cone.cones import EXP, Cones, projection_slope

_NEWTON_STEPS = 5
_NEWTON_TOLERANCE = 1e-11
# Redundant constraints and flat directions leave the Jacobian singular at the answer. Near it,
# damping in proportion to the error keeps the convergence quadratic.
_REGULARISATION = 1e-11
_MAX_DAMPING = 1e-5
_FLAT = 1e-9  # a curvature this small, for a change of x by its own size, counts as none
_ADJOINT_TOLERANCE = 1e-4


class Ending(Enum):
    FOUND = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()


_ENDINGS = {"PrimalInfeasible": Ending.INFEASIBLE, "DualInfeasible": Ending.UNBOUNDED}


@dataclass(frozen=True)
class ConicPoint:
    x: np.ndarray
    y: np.ndarray
    v: np.ndarray
    error: float  # in the optimality conditions


@dataclass(frozen=True)
class ConeProgram:
    P: sparse.csc_array  # both triangles
    q: np.ndarray
    A: sparse.csc_array
    b: np.ndarray
    cones: Cones

    def solve(self, tolerance: float) -> tuple[Ending, ConicPoint]:
        """Clarabel's answer, for a positive semidefinite P."""
        ending, point = self._clarabel(tolerance, careful=False)
        if ending == Ending.FOUND and point.error <= 100 * tolerance:
            return ending, point
        second, other = self._clarabel(tolerance, careful=True)
        if ending == Ending.FOUND and not (second == ending and other.error < point.error):
            return ending, point
        return second, other

    def refine(self, start: ConicPoint, tolerance: float = 0.0) -> ConicPoint:
        """The best point of a few semismooth Newton steps. It need not beat `start`."""
        x, v, size = start.x, start.v, len(self.q)
        best = ConicPoint(x, start.y, v, math.inf)
        for steps in range(_NEWTON_STEPS + 1):
            slope = projection_slope(self.cones, v)
            y = slope @ v  # the projection is positively homogeneous
            dual, primal, error = self._residuals(x, y, y - v)
            if error < best.error:
                best = ConicPoint(x, y, v, error)
            if not max(tolerance, _NEWTON_TOLERANCE) < error < 1e6 or steps == _NEWTON_STEPS:
                break
            damping = min(error, _MAX_DAMPING)
            factor = _factorise(self._jacobian(slope, damping, damping))
            if factor is None:
                break
            step = factor.solve(np.concatenate([dual, primal]))
            x, v = x - step[:size], v - step[size:]
        return best

    def adjoint(
        self, point: ConicPoint, by_x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients in q and b from that in x, and which x the program leaves undetermined."""
        size, rows = len(self.q), len(self.b)
        if not by_x.any():
            return np.zeros(size), np.zeros(rows), np.zeros(size, bool)
        scale = np.maximum(np.abs(point.x), 1)
        flat = _FLAT / scale**2
        jacobian = self._jacobian(projection_slope(self.cones, point.v), flat, 0.0)
        if (factor := _factorise(jacobian)) is None:
            raise RuntimeError("the dispatch has no derivative here; try more smoothing")

        def solve(right: np.ndarray) -> np.ndarray:
            return factor.solve(np.append(right, np.zeros(rows)), "T")

        # Near a cone's edge the regularisation counts, so the residual is taken without it.
        undo = np.append(np.zeros(size), np.full(rows, _REGULARISATION))
        exact = LinearOperator(
            jacobian.shape, lambda z: factor.solve(z @ jacobian + undo * z, "T"), dtype=float
        )
        first = solve(by_x)
        solution, failed = gmres(exact, first, first, rtol=_ADJOINT_TOLERANCE, maxiter=3)
        if failed:
            # That residual also counts what is harmless: rounding along flat directions, and how
            # redundant constraints share a multiplier.
            solution, norm = first, np.linalg.norm
            misfit = norm(first @ jacobian - np.append(by_x, np.zeros(rows))) / norm(by_x)
            in_x, in_v = np.split(factor.solve(undo * first, "T"), [size])
            bias = norm(in_x) / norm(first) + norm(in_v @ self.A) / norm(by_x)
            if not (misfit <= _ADJOINT_TOLERANCE and bias <= _ADJOINT_TOLERANCE):
                raise RuntimeError(
                    "the dispatch's gradient is refused, as its KKT system is too ill-conditioned "
                    "to solve; if there is an extension, bring its terms' arguments nearer to 1"
                )
        # Where the answer is not unique, the shift alone would give a slope of 1 / _FLAT. This
        # step removes that part, and changes the rest by _FLAT over its curvature.
        solution -= solve(flat * solution[:size])
        drift = solve(flat * scale * np.random.default_rng(0).uniform(1, 2, size))[:size]
        return -solution[:size], solution[size:], np.abs(drift) > 1e-3 * scale

    def _clarabel(self, tolerance: float, careful: bool) -> tuple[Ending, ConicPoint]:
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.chordal_decomposition_enable = False
        settings.max_threads = 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.iterative_refinement_enable = careful or tolerance < 1e-7
        if careful:
            settings.equilibrate_enable = False
            settings.static_regularization_constant = 1e-10
            settings.max_step_fraction = 0.9
        cones = []
        for kind, size, count in self.cones:
            cones += [kind() if kind is EXP else kind(size)] * count
        answer = clarabel.DefaultSolver(self.P, self.q, self.A, self.b, cones, settings).solve()
        x, y, s = (np.array(values) for values in (answer.x, answer.z, answer.s))
        ending = _ENDINGS.get(str(answer.status).removeprefix("Almost"), Ending.FOUND)
        error = math.inf
        if ending == Ending.FOUND and np.isfinite(x.sum() + y.sum() + s.sum()):
            gap = abs(y @ s) / (1 + np.abs(y).max(initial=0))
            error = max(self._residuals(x, y, s)[2], gap / math.sqrt(len(y)))
        if ending == Ending.FOUND and not error < 1e-2:
            ending = Ending.STALLED
        return ending, ConicPoint(x, y, y - s, error)

    def _residuals(
        self, x: np.ndarray, y: np.ndarray, s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Both residuals, and the larger one's size."""
        dual = self.P @ x + self.q + self._transposed @ y
        primal = self.A @ x + s - self.b
        price = 1 + np.abs(y).max(initial=0)
        error = np.abs(dual * np.maximum(np.abs(x), 1)).max() / price
        return dual, primal, max(error, np.abs(primal).max(initial=0))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.A.T

    def _jacobian(
        self, slope: sparse.csr_array, on_x: np.ndarray | float, on_v: float
    ) -> sparse.csc_array:
        """[[P, AᵀD], [A, D - I]], with D the slope of Π, and shifted."""
        size, total = len(self.q), len(self.q) + len(self.b)
        diagonal = np.arange(total)
        shift = np.full(total, -1 - _REGULARISATION - on_v)
        shift[:size] = on_x + 1e-15 * np.abs(self.P.diagonal())
        parts = [(shift, diagonal, diagonal)]
        blocks = (self.P, 0, 0), (self.A, size, 0), (self._transposed @ slope, 0, size)
        for block, top, left in (*blocks, (slope, size, size)):
            major = np.repeat(np.arange(len(block.indptr) - 1), np.diff(block.indptr))
            rows, columns = (
                (major, block.indices) if block.format == "csr" else (block.indices, major)
            )
            parts.append((block.data, rows + top, columns + left))
        values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        jacobian = sparse.csc_array((values, (rows, columns)), shape=(total, total))
        jacobian.eliminate_zeros()
        return jacobian


def _factorise(jacobian: sparse.csc_array) -> SuperLU | None:
    try:
        return splu(jacobian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
    except RuntimeError:
        return None

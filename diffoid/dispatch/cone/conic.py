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
from functools import cached_property, lru_cache
from typing import TypeAlias

import clarabel
import numpy as np
from diffcp import _diffcp
from diffcp.cones import EXP, POS, PSD, SOC, ZERO, parse_cone_dict_cpp
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

Cones: TypeAlias = tuple[tuple[str, int], ...]
"""diffcp's name and the size of each cone, in the order of the rows."""

_NEWTON_STEPS = 5
_NEWTON_TOLERANCE = 1e-11
# Redundant constraints and flat directions leave the Jacobian singular at the answer. Near it,
# damping in proportion to the error keeps the convergence quadratic.
_REGULARISATION = 1e-11
_MAX_DAMPING = 1e-5
_FLAT = 1e-9  # a curvature this small counts as none


class Ending(Enum):
    FOUND = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()


_ENDINGS = {
    "PrimalInfeasible": Ending.INFEASIBLE,
    "AlmostPrimalInfeasible": Ending.INFEASIBLE,
    "DualInfeasible": Ending.UNBOUNDED,
    "AlmostDualInfeasible": Ending.UNBOUNDED,
}


@dataclass(frozen=True)
class Point:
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

    def solve(self, tolerance: float) -> tuple[Ending, Point]:
        """Clarabel's answer, for a positive semidefinite P."""
        ending, point = self._clarabel(tolerance, careful=False)
        if ending == Ending.FOUND and point.error <= 100 * tolerance:
            return ending, point
        second, other = self._clarabel(tolerance, careful=True)
        if ending == Ending.FOUND and not (second == ending and other.error < point.error):
            return ending, point
        return second, other

    def refine(self, start: Point, tolerance: float = 0.0) -> Point:
        """The best point of a few semismooth Newton steps. It need not beat `start`."""
        x, v, size = start.x, start.v, len(self.q)
        best = Point(x, start.y, v, math.inf)
        for steps in range(_NEWTON_STEPS + 1):
            slope = self._projection_slope(v)
            y = slope @ v  # the projection is positively homogeneous
            dual, primal, error = self._residuals(x, y, y - v)
            if error < best.error:
                best = Point(x, y, v, error)
            if not max(tolerance, _NEWTON_TOLERANCE) < error < 1e6 or steps == _NEWTON_STEPS:
                break
            damping = min(error, _MAX_DAMPING)
            factor = self._factorise(slope, damping, damping)
            if factor is None:
                break
            step = factor.solve(np.concatenate([dual, primal]))
            x, v = x - step[:size], v - step[size:]
        return best

    def adjoint(
        self, point: Point, by_x: np.ndarray, by_y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in q and b, from those in x and y."""
        if not (by_x.any() or by_y.any()):
            return np.zeros_like(self.q), np.zeros_like(self.b)
        slope = self._projection_slope(point.v)
        factor = self._factorise(slope, _FLAT, 0.0)
        if factor is None:
            raise RuntimeError("the dispatch has no derivative here; try more smoothing")
        solution = factor.solve(np.concatenate([by_x, slope @ by_y]), "T")
        # Where the answer is not unique, the shift alone would give a slope of 1 / _FLAT. This
        # step removes that part, and changes the rest by _FLAT over its curvature.
        size = len(self.q)
        solution -= factor.solve(np.append(_FLAT * solution[:size], np.zeros_like(self.b)), "T")
        return -solution[:size], solution[size:]

    def _clarabel(self, tolerance: float, careful: bool) -> tuple[Ending, Point]:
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
        cones, order = _clarabel_cones(self.cones)
        A, b = (
            (self.A, self.b) if order is None else (self.A[order].sorted_indices(), self.b[order])
        )
        answer = clarabel.DefaultSolver(self.P, self.q, A, b, cones, settings).solve()
        x, y, s = (np.array(values) for values in (answer.x, answer.z, answer.s))
        if order is not None:
            y[order], s[order] = y.copy(), s.copy()
        ending = _ENDINGS.get(str(answer.status), Ending.FOUND)
        error = math.inf
        if ending == Ending.FOUND and np.isfinite(x.sum() + y.sum() + s.sum()):
            gap = abs(y @ s) / (1 + np.abs(y).max(initial=0))
            error = max(self._residuals(x, y, s)[2], gap / math.sqrt(len(y)))
        if ending == Ending.FOUND and not error < 1e-2:
            ending = Ending.STALLED
        return ending, Point(x, y, y - s, error)

    def _residuals(
        self, x: np.ndarray, y: np.ndarray, s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Both residuals, and the larger one's size."""
        dual = self.P @ x + self.q + self._transposed @ y
        primal = self.A @ x + s - self.b
        price = 1 + np.abs(y).max(initial=0)
        return (
            dual,
            primal,
            max(
                np.abs(dual * np.maximum(np.abs(x), 1)).max() / price, np.abs(primal).max(initial=0)
            ),
        )

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.A.T

    def _projection_slope(self, v: np.ndarray) -> sparse.csr_array:
        """The derivative of Π at v. It is block diagonal, so a few products reveal all of it."""
        layout = _layout(self.cones)
        operator = _diffcp.dprojection(v, layout.cones, True)
        columns = np.stack([operator.matvec(probe) for probe in layout.probes], 1)
        return sparse.csr_array(
            (columns[layout.inside], layout.indices, layout.indptr), shape=(len(v), len(v))
        )

    def _factorise(self, slope: sparse.csr_array, on_x: float, on_v: float) -> SuperLU | None:
        """Of the Jacobian [[P, AᵀD], [A, D - I]], with D the slope of Π, and shifted."""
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
        try:
            return splu(jacobian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
        except RuntimeError:
            return None


@dataclass(frozen=True)
class _Layout:
    """The blocks of the projection's derivative."""

    cones: list[_diffcp.Cone]
    probes: np.ndarray  # (widest, m): probe j has a 1 in the j-th row of every block
    inside: np.ndarray  # (m, widest), which products belong to the row's block
    indices: np.ndarray
    indptr: np.ndarray


def _rows(kind: str, size: int) -> int:
    return {PSD: size * (size + 1) // 2, EXP: 3 * size}.get(kind, size)


@lru_cache(maxsize=64)
def _layout(cones: Cones) -> _Layout:
    blocks: list[int] = []
    for kind, size in cones:
        blocks += {ZERO: [1] * size, POS: [1] * size, EXP: [3] * size}.get(
            kind, [_rows(kind, size)]
        )
    widths = np.repeat(blocks, blocks)
    starts = np.repeat(np.cumsum(blocks) - blocks, blocks)
    offsets = np.arange(max(blocks))
    inside = offsets < widths[:, None]
    return _Layout(
        cones=parse_cone_dict_cpp(cones),
        probes=(offsets[:, None] == np.arange(len(starts)) - starts).astype(float),
        inside=inside,
        indices=(starts[:, None] + offsets)[inside],
        indptr=np.concatenate([[0], widths.cumsum()]),
    )


@lru_cache(maxsize=64)
def _clarabel_cones(cones: Cones) -> tuple[list[object], np.ndarray | None]:
    """The cones, and the order of the rows if it differs: Clarabel stacks the upper triangle."""
    types = {
        ZERO: clarabel.ZeroConeT,
        POS: clarabel.NonnegativeConeT,
        SOC: clarabel.SecondOrderConeT,
        PSD: clarabel.PSDTriangleConeT,
    }
    result: list[object] = []
    order: list[int] = []
    for kind, size in cones:
        result += [clarabel.ExponentialConeT()] * size if kind == EXP else [types[kind](size)]
        own = np.lexsort(np.triu_indices(size)) if kind == PSD else np.arange(_rows(kind, size))
        order += (len(order) + own).tolist()
    return result, np.array(order) if any(kind == PSD for kind, _ in cones) else None

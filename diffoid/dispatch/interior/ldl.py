"""Sparse symmetric matrices with one pattern: their assembly, and LDLᵀ factors from QDLDL."""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import qdldl
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from diffoid import _compiled
from diffoid.dispatch.interior.compiled.triangular import substitute

Products: TypeAlias = tuple[sparse.csr_array, sparse.csr_array]
"""Two stacks (K, size) of linear forms in real unknowns z, to be multiplied row by row."""

_SPARE_SOLVERS = 16
_MOST_REFINEMENTS = 8
_COLUMNS_AT_ONCE = 32  # so that they stay in the cache


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By torch, since the threads of numpy's BLAS would fight torch's for the cores."""
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


def _responses(
    lower: sparse.csc_matrix, pivots: np.ndarray, order: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The tops (·, rank) of the solutions for `columns` (rank, ·), by a kernel."""
    places, found = np.flatnonzero(order < columns.shape[1]), np.empty(columns.shape[::-1])
    for first in range(0, len(columns), _COLUMNS_AT_ONCE):
        some = slice(first, first + _COLUMNS_AT_ONCE)
        right = np.zeros((len(pivots), len(columns[some])))
        right[places] = columns[some].T[order[places]]
        substitute(lower.indptr, lower.indices, lower.data, pivots, right)
        found[order[places], some] = right[places]
    return found


class Pattern:
    """The Hessians of Σ_k Re(c_k (left_k · z) (right_k · z)), for any complex coefficients c."""

    def __init__(self, terms: Sequence[Products]) -> None:
        left, right = (sparse.vstack(side, format="csr") for side in zip(*terms, strict=True))
        self.size = size = left.shape[1]
        widths = np.diff(right.indptr)
        counts = np.diff(left.indptr) * widths
        ends = np.concatenate([[0], counts.cumsum()])
        term = np.repeat(np.arange(len(counts)), counts)
        first, second = np.divmod(np.arange(ends[-1]) - ends[term], widths[term])
        first, second = first + left.indptr[term], second + right.indptr[term]
        one, other = left.indices[first].astype(np.int64), right.indices[second].astype(np.int64)
        values = left.data[first] * right.data[second] * (1 + (one == other))

        # The upper triangle by columns, with the whole diagonal, as QDLDL wants it.
        places = np.maximum(one, other) * size + np.minimum(one, other)
        diagonal = np.arange(size) * (size + 1)
        places, entry = np.unique(np.concatenate([places, diagonal]), return_inverse=True)
        self._diagonal = entry[len(values) :]
        self._rows = (places % size).astype(np.int32)
        self._columns = np.searchsorted(places, np.arange(size + 1) * size).astype(np.int32)
        assembly = sparse.csc_array(
            (values, entry[: len(values)], ends), (len(places), len(counts))
        )
        self._assembly = sparse.hstack([assembly.real, -assembly.imag], format="csr")
        self._assembly.eliminate_zeros()
        # A solver keeps the ordering and the elimination tree, which cost more than the numbers.
        self._spare: list[qdldl.Solver] = []

    def _upper(self, values: np.ndarray) -> sparse.csc_matrix:
        return sparse.csc_matrix((values, self._rows, self._columns), (self.size, self.size))

    def _solver(self) -> qdldl.Solver:
        try:
            return self._spare.pop()
        except IndexError:
            identity = np.zeros(len(self._rows))
            identity[self._diagonal] = 1
            return qdldl.Solver(self._upper(identity), upper=True)

    def _release(self, solver: qdldl.Solver) -> None:
        if len(self._spare) < _SPARE_SOLVERS:
            self._spare.append(solver)


class Factors:
    """One matrix of a `Pattern`, plus U diag(signs) Uᵀ by the Woodbury identity.

    The pivots are taken as they come, so `shift` (size,) is added to the diagonal to bound their
    growth. Iterative refinement takes it out again. `columns` (rank, ·) is the top of U, turned.
    """

    def __init__(
        self,
        pattern: Pattern,
        coefficients: np.ndarray,
        shift: np.ndarray,
        columns: np.ndarray,
        signs: np.ndarray,
    ) -> None:
        values = pattern._assembly @ np.concatenate([coefficients.real, coefficients.imag])
        matrix, diagonal = pattern._upper(values), values[pattern._diagonal]
        self._solver = pattern._solver()
        weakref.finalize(self, pattern._release, self._solver)
        values[pattern._diagonal] = diagonal + shift
        self._solver.update(matrix, upper=True)
        lower, pivots, order = self._solver.factors()
        values[pattern._diagonal] = diagonal / 2
        self._halves, self._shift = (matrix, matrix.T), shift
        self._solve: Callable[[np.ndarray], np.ndarray] = self._solver.solve
        self._pivoted = False
        self.regular = bool(np.isfinite(pivots).all() and pivots.all())
        self.negative = int((pivots < 0).sum())  # eigenvalues, by Sylvester's law of inertia

        self._columns, self._signs, self._head = columns, signs, columns.shape[1]
        if len(columns) and self.regular:
            if _compiled.ENABLED:
                self.regular = self._invert(_responses(lower, pivots, order, columns))
            else:
                self.regular = self._invert(self._one_by_one(self._solve))

    def _one_by_one(self, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        padding = 0, len(self._shift) - self._head
        return np.stack([solve(np.pad(row, padding))[: self._head] for row in self._columns], 1)

    def _invert(self, responses: np.ndarray) -> bool:
        """Prepare the Woodbury identity, from the solutions (·, rank) for U. False if singular."""
        used = np.flatnonzero(self._columns.any(0))
        product = _product(self._columns[:, used], responses[used])
        capacitance = np.diag(self._signs) + (product + product.T) / 2
        if not (np.isfinite(capacitance).all() and capacitance.diagonal().all()):
            return False
        balance = abs(capacitance.diagonal()) ** -0.5
        balanced = torch.from_numpy(capacitance * balance * balance[:, None])
        factor, failed = torch.linalg.cholesky_ex(balanced)
        if failed:  # ten times slower, but it counts the negative eigenvalues
            values, vectors = (part.numpy() for part in torch.linalg.eigh(balanced))
        else:
            identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
            vectors = torch.linalg.solve_triangular(factor.mT, identity, upper=True).numpy()
            values = np.ones(len(factor))
        self.negative += int((self._signs < 0).sum() - (values < 0).sum())
        self._values, self._vectors = values, vectors * balance[:, None]
        return bool(values.all())

    def _roughly(self, right: np.ndarray) -> np.ndarray:
        solution = self._solve(right)
        if len(self._columns):
            weights = _product(self._vectors.T, _product(self._columns, solution[: self._head]))
            weights = _product(self._vectors, weights / self._values)
            right = right.copy()
            right[: self._head] -= _product(weights, self._columns)
            solution = self._solve(right)
        return solution

    def _pivot(self) -> bool:
        """Go over to LU factors with pivoting, which are slower. False if there are none."""
        self._pivoted = True
        matrix = self._halves[0] + self._halves[1] + sparse.diags_array(self._shift)
        balance = sparse.diags_array(abs(matrix).max(1).toarray().ravel() ** -0.5)
        try:
            factors = splu((balance @ matrix @ balance).tocsc(), diag_pivot_thresh=0.1)
        except RuntimeError:
            return False

        def solve(right: np.ndarray) -> np.ndarray:
            return balance @ factors.solve(balance @ right)

        if len(self._columns) and not self._invert(self._one_by_one(solve)):
            return False
        self._solve = solve
        return True

    def solve(self, right: np.ndarray, measured: int, tolerance: float) -> np.ndarray:
        """Refine until the first `measured` unknowns change by a share `tolerance`, or stall.

        A stall far from that shows that rounding has spoilt the factors, as a binding rating on a
        very short line can. So does a pivot of zero. A singular matrix gives NaN.
        """
        if not (self.regular or self._pivoted):
            self.regular = self._pivot()
        if not self.regular:
            return np.full_like(right, np.nan)
        solution, error = self._refined(right, measured, tolerance)
        if error > math.sqrt(tolerance) and not self._pivoted and self._pivot():
            solution, _ = self._refined(right, measured, tolerance)
        return solution

    def _refined(
        self, right: np.ndarray, measured: int, tolerance: float
    ) -> tuple[np.ndarray, float]:
        """The solution, and its last correction as a share of it."""
        solution = self._roughly(right)
        size = before = abs(solution[:measured]).max()
        for _ in range(_MOST_REFINEMENTS):
            residual = right - self._halves[0] @ solution - self._halves[1] @ solution
            if len(self._columns):
                weights = self._signs * _product(self._columns, solution[: self._head])
                residual[: self._head] -= _product(weights, self._columns)
            correction = self._roughly(residual)
            change = abs(correction[:measured]).max()
            if not change < before:
                break
            solution += correction
            if change <= tolerance * size or change > before / 2:
                break
            before = change
        return solution, change / max(size, 1e-300)

"""Linear maps that are dense tensors on a small feeder, and sparse factors on a large one.

Code that must work on both uses only `x @ operator`, `.mH`, `.shape` and `operator[:, columns]`.
"""

import os
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, aslinearoperator, splu
from torch import Tensor

_CACHED_VALUES = 1 << 16  # of the vectors that go through the factors together


def forced_form() -> str | None:
    """The form, "dense" or "sparse", if DIFFOID_ALGEBRA overrules the choice by size."""
    form = os.environ.get("DIFFOID_ALGEBRA") or None
    if form not in (None, "dense", "sparse"):
        raise ValueError(f"DIFFOID_ALGEBRA is {form!r}, but must be 'dense', 'sparse' or unset")
    return form


class SparseOperator:
    """A matrix (m, n) that is applied through sparse factors, on the host, and never formed."""

    def __init__(self, transpose: LinearOperator | sparse.sparray) -> None:
        """`transpose` (n, m) acts on columns, as scipy's operators do."""
        self._transpose = transpose
        self.shape: tuple[int, int] = transpose.shape[::-1]

    def __rmatmul__(self, rows: Tensor) -> Tensor:
        """(..., n) for `rows` (..., m), with their dtype, device and graph."""
        if rows.requires_grad and torch.is_grad_enabled():
            return _Product.apply(rows, self)
        flat = rows.numpy(force=True).reshape(rows.shape[:-1].numel(), self.shape[0])
        result = np.empty((len(flat), self.shape[1]), flat.dtype)
        step = max(4, _CACHED_VALUES // max(1, *self.shape))
        for start in range(0, len(flat) if result.size else 0, step):
            result[start : start + step] = (self._transpose @ flat[start : start + step].T).T
        return torch.from_numpy(result.reshape(*rows.shape[:-1], self.shape[1])).to(rows.device)

    @cached_property
    def mH(self) -> "SparseOperator":
        matrix = self._transpose
        return SparseOperator(matrix.conj().T.tocsr() if sparse.issparse(matrix) else matrix.H)

    def __getitem__(self, key: tuple[slice, Tensor]) -> "SparseOperator":
        rows, columns = key
        if rows != slice(None):
            raise IndexError("a sparse operator gives whole columns only, as operator[:, columns]")
        chosen = sparse.eye_array(self.shape[1], format="csr")[columns.numpy(force=True)]
        return SparseOperator(aslinearoperator(chosen) @ aslinearoperator(self._transpose))


Operator: TypeAlias = Tensor | SparseOperator


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, operator: SparseOperator) -> Tensor:
        ctx.operator = operator
        return rows @ operator

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient @ ctx.operator.mH, None


def as_operator(matrix: sparse.sparray, dense: bool, device: torch.device) -> Operator:
    if dense:
        return torch.from_numpy(matrix.toarray(order="C")).to(device)
    return SparseOperator(sparse.csr_array(matrix.T))


def affine(offset: Tensor, rows: Tensor, operator: Operator) -> Tensor:
    """`offset + rows @ operator`, in one operation where torch has one."""
    if rows.ndim == 2 and isinstance(operator, Tensor):
        return torch.addmm(offset, rows, operator)
    return offset + rows @ operator


class SparseInverse(LinearOperator):
    """The inverse of a complex matrix, by its LU factors. Raises RuntimeError if it is singular."""

    def __init__(self, matrix: sparse.sparray) -> None:
        super().__init__(complex, matrix.shape)
        self._matrix = sparse.csc_array(matrix, dtype=complex)
        self._factors: SuperLU | None = self._factorise()

    def _factorise(self) -> SuperLU:
        # An admittance matrix has a symmetric pattern and almost no fill, so no use for blocks.
        return splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)

    def _solve(self, columns: np.ndarray, transposed: str) -> np.ndarray:
        self._factors = self._factors or self._factorise()
        return self._factors.solve(columns.astype(complex, copy=False), transposed)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._solve(columns, "N")

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self._solve(columns, "H")

    _matvec, _rmatvec = _matmat, _rmatmat

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return state | {"_factors": None}  # SuperLU's cannot be pickled

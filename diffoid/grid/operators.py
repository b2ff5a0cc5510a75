"""Linear maps that are dense tensors on a small feeder, and sparse factors on a large one.

Code that must work on both uses only `x @ operator`, `.mH`, `.shape` and `operator[:, columns]`.
"""

import os
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu
from torch import Tensor

from diffoid import _compiled
from diffoid._implicit import refuse_transforms, transforming
from diffoid.grid.kernels import substitute

_MANY_VALUES = 20_000  # beyond, addmm's copy of the offset costs more than a second operation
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
        if (rows.requires_grad and torch.is_grad_enabled()) or transforming():
            return _Product.apply(rows, self)
        return self._multiply(rows)

    def _multiply(self, rows: Tensor) -> Tensor:
        flat = rows.numpy(force=True).reshape(rows.shape[:-1].numel(), self.shape[0])
        result = np.empty((len(flat), self.shape[1]), flat.dtype)
        step = 4 * max(1, _CACHED_VALUES // (4 * max(1, *self.shape)))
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
        matrix, chosen = self._transpose, columns.numpy(force=True)
        if isinstance(matrix, Transfer):
            return SparseOperator(
                Transfer(matrix.left[chosen], matrix.factors, matrix.right, matrix.adjoint_factors)
            )
        selection = sparse.eye_array(self.shape[1], format="csr")[chosen]
        return SparseOperator(aslinearoperator(selection) @ aslinearoperator(matrix))


Operator: TypeAlias = Tensor | SparseOperator


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, operator: SparseOperator) -> Tensor:
        return operator._multiply(rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        refuse_transforms(gradient)
        return gradient @ ctx.operator.mH, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0] @ ctx.operator

    @staticmethod
    def vmap(info: Any, dims: Any, rows: Tensor, operator: SparseOperator) -> tuple[Tensor, int]:
        return rows.movedim(dims[0], 0) @ operator, 0


def as_operator(matrix: sparse.sparray, dense: bool, device: torch.device) -> Operator:
    if dense:
        return torch.from_numpy(matrix.toarray(order="C")).to(device)
    return SparseOperator(sparse.csr_array(matrix.T))


def affine(offset: Tensor, rows: Tensor, operator: Operator) -> Tensor:
    """`offset + rows @ operator`, in one operation where torch has one."""
    if rows.ndim == 2 and isinstance(operator, Tensor):
        if rows.is_cpu and rows.numel() > _MANY_VALUES:
            return (rows @ operator).add_(offset)
        return torch.addmm(offset, rows, operator)
    return offset + rows @ operator


class SparseLU:
    """The LU factors of a complex matrix Y. Raises RuntimeError if it is singular."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self._matrix = sparse.csc_array(matrix, dtype=complex)
        # An admittance matrix has a symmetric pattern and almost no fill, so no use for blocks.
        self._lu = splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)

    def solve(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return self._lu.solve(columns.astype(complex, copy=False), "H" if adjoint else "N")

    def triangles(self, adjoint: bool) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """L, U, and where each row and each column of Y, or of its adjoint, goes in L U."""
        lu = self._lu
        if adjoint:
            return lu.U.conj().T, lu.L.conj().T, lu.perm_c, lu.perm_r
        return lu.L, lu.U, lu.perm_r, lu.perm_c

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._matrix,)  # SuperLU's factors cannot be pickled


class Transfer(LinearOperator):
    """left Y⁻¹ right, or the same with the adjoint of Y."""

    def __init__(
        self,
        left: sparse.sparray,
        factors: SparseLU,
        right: sparse.sparray,
        adjoint_factors: bool = False,
    ) -> None:
        super().__init__(complex, (left.shape[0], right.shape[1]))
        self.left, self.right = sparse.csr_array(left), sparse.csr_array(right)
        self.factors, self.adjoint_factors = factors, adjoint_factors

    def _adjoint(self) -> "Transfer":
        left, right = self.right.conj().T, self.left.conj().T
        return Transfer(left, self.factors, right, not self.adjoint_factors)

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """The product by SuperLU, which needs no preparation."""
        return self.left @ self.factors.solve(self.right @ columns, self.adjoint_factors)

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        if not _compiled.ENABLED:
            return self.solved(columns)
        found = np.empty((columns.shape[1], self.shape[0]), complex)
        given = np.require(columns.T, complex, ["C", "W"])
        substitute(*self.assignments, given, found, sum(self.shape) + self.right.shape[0])
        return found.T

    @cached_property
    def assignments(self) -> tuple[np.ndarray, ...]:
        """For `substitute`, on the cells (inputs, nodes, outputs): down L, up U, then `left`."""
        lower, upper, rows, columns = self.factors.triangles(self.adjoint_factors)
        (outputs, inputs), nodes = self.shape, np.arange(len(rows))
        by_lower, by_upper = (sparse.diags_array(1 / part.diagonal()) for part in (lower, upper))
        down = by_lower @ sparse.hstack([self.right[rows.argsort()], -sparse.tril(lower, -1)])
        up = sparse.csr_array(by_upper - by_upper @ sparse.triu(upper, 1))[nodes[::-1]]
        later = sparse.vstack([up, self.left[:, columns.argsort()]])
        unused = sparse.csr_array((later.shape[0], inputs))
        matrix = sparse.vstack([down, sparse.hstack([unused, later])], format="csr", dtype=complex)
        targets = inputs + np.concatenate([nodes, nodes[::-1], len(nodes) + np.arange(outputs)])
        # Unsigned, so that the kernel need not allow for indices from the end.
        indices = (part.astype(np.uint32) for part in (targets, matrix.indptr, matrix.indices))
        return *indices, matrix.data

    @property
    def _assignments(self) -> tuple[np.ndarray, ...]:
        return self.assignments

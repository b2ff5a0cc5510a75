"""The twin of QDLDL's solve, which takes one right-hand side at a time."""

from numpy import ndarray

from diffoid._compiled import kernel


@kernel
def substitute(
    starts: ndarray, rows: ndarray, values: ndarray, pivots: ndarray, right: ndarray
) -> None:
    """Overwrite `right` (n, K) with the solution for (I + L) D (I + L)ᵀ, with L in CSC form."""
    count = right.shape[1]
    for column in range(len(right)):
        for entry in range(starts[column], starts[column + 1]):
            row, value = rows[entry], values[entry]
            for k in range(count):
                right[row, k] -= value * right[column, k]
    for column in range(len(right) - 1, -1, -1):
        inverse = 1 / pivots[column]
        for k in range(count):
            right[column, k] *= inverse
        for entry in range(starts[column], starts[column + 1]):
            row, value = rows[entry], values[entry]
            for k in range(count):
                right[column, k] -= value * right[row, k]

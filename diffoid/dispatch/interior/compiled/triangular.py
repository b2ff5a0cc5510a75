"""The twin of `spsolve_triangular`, which takes one right-hand side at a time."""

from numpy import ndarray

from diffoid._compiled import kernel


@kernel
def forward_substitute(starts: ndarray, rows: ndarray, values: ndarray, right: ndarray) -> None:
    """Overwrite `right` (n, K) with (I + L)⁻¹ `right`, for a strictly lower L in CSC form."""
    for column in range(len(right)):
        known = right[column]
        for entry in range(starts[column], starts[column + 1]):
            target, value = right[rows[entry]], values[entry]
            for k in range(len(known)):
                target[k] -= value * known[k]

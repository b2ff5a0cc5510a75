"""`prices.clear` for a few rows on a CPU, where torch's overhead would be most of it.

One instance at a time can afford an exact line search, with which Newton's method always converges.
"""

import numpy as np
from numpy import ndarray

from diffoid._compiled import batch_kernel, subroutine

_LINE_STEPS = 60


@batch_kernel
def clearing_prices(
    first: int,
    last: int,
    capacity: ndarray,
    cheapest: ndarray,
    ramp: ndarray,
    slopes: ndarray,
    need: ndarray,
    give: float,
    tolerance: float,
    prices: ndarray,
    error: ndarray,
) -> None:
    """Move `prices` (B, K) to the solution, taking on one row and dropping one at a time."""
    _, count, homes = slopes.shape
    own, pull, relief, stiffness = np.empty((4, homes))
    spare, step = np.empty((2, count))
    free, matrix = np.empty(count, np.intp), np.empty((count, count))
    for b in range(first, last):
        price, rows, supply = prices[b], slopes[b], (capacity[b], cheapest[b], 1 / ramp[b])
        for _ in range(50 + 10 * count):
            _combine(price, rows, own)
            _supply(supply, own, own, 0.0, relief, stiffness)
            size, error[b], entering, short = 0, 0.0, -1, 0.0
            for k in range(count):
                spare[k] = give * price[k] - need[b, k] + _dot(rows[k], relief)
                if price[k] > 0:
                    free[size], size, error[b] = k, size + 1, max(error[b], abs(spare[k]))
                elif -spare[k] > short:
                    entering, short = k, -spare[k]
            enters = short > 10 * error[b]
            error[b] = max(error[b], short)
            if error[b] <= tolerance:
                break
            if enters:
                free[size] = entering
            _newton_step(rows, stiffness, give, spare, free[: size + enters], matrix, step)
            if enters and step[entering] <= 0:  # the others must settle first
                _newton_step(rows, stiffness, give, spare, free[:size], matrix, step)

            longest, leaving = np.inf, -1
            for k in range(count):
                if step[k] < 0 and price[k] < -step[k] * longest:
                    longest, leaving = -price[k] / step[k], k
            # Along the step, `step · spare` rises in linear pieces. Its zero is the best length.
            _combine(step, rows, pull)
            offset, bend = give * _dot(step, price) - _dot(step, need[b]), give * _dot(step, step)
            low, high, length = 0.0, np.inf, min(1.0, longest)
            for _ in range(_LINE_STEPS):
                _supply(supply, own, pull, length, relief, stiffness)
                tilt = offset + bend * length + _dot(pull, relief)
                if abs(tilt) <= -1e-3 * _dot(step, spare) or (tilt < 0 and length == longest):
                    break
                low, high = (length, high) if tilt < 0 else (low, length)
                length -= tilt / (bend + _dot(pull * pull, stiffness))
                if not low < length < high:
                    length = np.sqrt(low * high) if low else high / 8
                length = min(length, longest)
            for k in range(count):
                price[k] = max(price[k] + length * step[k], 0.0)
            if length == longest:
                price[leaving] = 0.0


@subroutine
def _supply(
    supply: tuple[ndarray, ndarray, ndarray],
    price: ndarray,
    pull: ndarray,
    length: float,
    relief: ndarray,
    stiffness: ndarray,
) -> None:
    """Each home's relief and its slope, at its `price` plus `length` times `pull`."""
    capacity, cheapest, steepness = supply
    relief[:], stiffness[:] = 0, 0
    for g in range(len(capacity)):
        for h in range(len(price)):
            taken = (price[h] + length * pull[h] - cheapest[g, h]) * steepness[g, h]
            relief[h] += capacity[g, h] * min(max(taken, 0.0), 1.0)
            stiffness[h] += capacity[g, h] * steepness[g, h] * ((taken > 0) & (taken < 1))


@subroutine
def _newton_step(
    rows: ndarray,
    stiffness: ndarray,
    give: float,
    spare: ndarray,
    free: ndarray,
    factor: ndarray,
    step: ndarray,
) -> None:
    """The `step` in the `free` prices, by Cholesky's method."""
    step[:] = 0
    for i in range(len(free)):
        weighted = rows[free[i]] * stiffness
        for j in range(i + 1):
            entry = _dot(weighted, rows[free[j]]) - _dot(factor[i, :j], factor[j, :j])
            factor[i, j] = entry / factor[j, j] if j < i else np.sqrt(max(entry, 0.0) + give)
        step[free[i]] = -spare[free[i]]
        for j in range(i):
            step[free[i]] -= factor[i, j] * step[free[j]]
        step[free[i]] /= factor[i, i]
    for i in range(len(free) - 1, -1, -1):
        for j in range(i + 1, len(free)):
            step[free[i]] -= factor[j, i] * step[free[j]]
        step[free[i]] /= factor[i, i]


@subroutine
def _combine(weights: ndarray, rows: ndarray, total: ndarray) -> None:
    total[:] = 0
    for k in range(len(weights)):
        for h in range(len(total) if weights[k] else 0):
            total[h] += weights[k] * rows[k, h]


@subroutine
def _dot(left: ndarray, right: ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total

"""Compiled twins of the power flow's sweeps. See `diffoid._compiled`."""

import math

import numpy as np
from numpy import ndarray

from diffoid._compiled import batch_kernel, kernel, subroutine

_ONE_THREAD = 30_000  # multiplications, up to which BLAS starts no threads of its own


@kernel
def substitute(
    targets: ndarray,
    starts: ndarray,
    sources: ndarray,
    weights: ndarray,
    given: ndarray,
    found: ndarray,
    size: int,
) -> None:
    """Run a list of assignments on `size` cells, for each row of `given`.

    The row fills the first cells, and the last ones are its row of `found`. Assignment k sets
    cell `targets[k]` to a weighted sum of cells, which is row k of a CSR matrix.
    """
    (count, inputs), outputs = given.shape, found.shape[1]
    together = count - count % 4  # four at a time share the reading of the matrix
    cells = np.empty((size if together else 0, 4), np.complex128)
    for first in range(0, together, 4):
        for cell in range(inputs):
            for lane in range(4):
                cells[cell, lane] = given[first + lane, cell]
        for k in range(len(targets)):
            a = b = c = d = 0j
            for entry in range(starts[k], starts[k + 1]):
                weight, cell = weights[entry], sources[entry]
                a += weight * cells[cell, 0]
                b += weight * cells[cell, 1]
                c += weight * cells[cell, 2]
                d += weight * cells[cell, 3]
            cell = targets[k]
            cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3] = a, b, c, d
        for cell in range(outputs):
            for lane in range(4):
                found[first + lane, cell] = cells[size - outputs + cell, lane]
    own = np.empty(size, np.complex128)
    for row in range(together, count):
        for cell in range(inputs):
            own[cell] = given[row, cell]
        for k in range(len(targets)):
            a = 0j
            for entry in range(starts[k], starts[k + 1]):
                a += weights[entry] * own[sources[entry]]
            own[targets[k]] = a
        for cell in range(outputs):
            found[row, cell] = own[size - outputs + cell]


@kernel
def port_currents(injection: ndarray, exponents: ndarray, voltage: ndarray, found: ndarray) -> None:
    """`flow.port_current` for an injection (B, Z, P) and voltages (B, P)."""
    for b in range(len(found)):
        for port in range(found.shape[1]):
            phasor, power = voltage[b, port], injection[b, 0, port]
            square = phasor.real**2 + phasor.imag**2
            for term in range(1, len(exponents)):
                exponent = exponents[term, port]
                if exponent == 0 or exponent == 2:
                    factor = square if exponent else 1.0
                elif exponent == 1 or exponent == 3:
                    factor = math.sqrt(square) * (square if exponent == 3 else 1.0)
                else:
                    factor = math.exp(math.log(square) * exponent / 2)
                power += injection[b, term, port] * factor
            found[b, port] = power.conjugate() * phasor * (1 / square)


@batch_kernel
def fixed_points(
    first: int,
    last: int,
    source: ndarray,
    mirror: ndarray,
    port_open: ndarray,
    impedance: ndarray,
    tolerance: ndarray,
    most: int,
    window: int,
    rounding: float,
    values: ndarray,
    converged: ndarray,
) -> None:
    """Sweep each row of `values` (B, P) on a dense network, until it changes by its `tolerance`.

    With a `mirror` (B, P) the step is x = source + mirror · conj(x @ impedance). With an empty one
    x are the currents of the constant powers `source`, and the changes those of their voltages.
    Such a row is given up if changes above `rounding` do not shrink in a `window` of sweeps.
    """
    ports, linear = values.shape[1], len(mirror) > 0
    width = max(1, min(last - first, _ONE_THREAD // (ports * ports + 1)))
    scratch = np.empty((3, width, ports), np.complex128)
    lanes, rises, watched = scratch[0], scratch[1], scratch[2]
    rows, before = np.empty(width, np.intp), np.empty(width)
    for start in range(first, last, width):
        running = min(width, last - start)
        for lane in range(running):
            rows[lane], before[lane] = start + lane, 1.0
            for p in range(ports):
                lanes[lane, p], watched[lane, p] = values[start + lane, p], 0
        for number in range(most):
            _multiply(lanes[:running], impedance, rises[:running])
            kept = 0  # the rows that go on move up, so that one product serves them all
            for lane in range(running):
                b, change, finite = rows[lane], 0.0 if number else math.inf, 0.0
                for p in range(ports):
                    if linear:
                        value = new = source[b, p] + mirror[b, p] * rises[lane, p].conjugate()
                    else:
                        new = port_open[p] + rises[lane, p]
                        value = source[b, p].conjugate() * new * (1 / (new.real**2 + new.imag**2))
                    step = new - watched[lane, p]
                    lanes[kept, p], watched[kept, p] = value, new
                    size = max(abs(step.real), abs(step.imag))
                    change, finite = max(change, size), finite + step.real + step.imag
                change = change if math.isfinite(finite) else math.inf  # `max` would drop a NaN
                converged[b] = change <= tolerance[b]
                looks = number % window == window - 1
                stuck = looks and not (linear or change < max(before[lane], rounding))
                if converged[b] or stuck or number == most - 1:
                    for p in range(ports):
                        values[b, p] = lanes[kept, p]
                else:
                    rows[kept], before[kept] = b, change if looks else before[lane]
                    kept += 1
            if not (running := kept):
                break


@subroutine
def _multiply(rows: ndarray, matrix: ndarray, product: ndarray) -> None:
    if len(rows) > 1:
        np.dot(rows, matrix, product)
        return
    for p in range(len(matrix)):  # BLAS would first copy the matrix
        product[0, p] = 0
    for j in range(len(matrix)):
        value = rows[0, j]
        for p in range(len(matrix)):
            product[0, p] += value * matrix[j, p]

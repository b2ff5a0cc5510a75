"""Compiled twins of the power flow's sweeps. See `diffoid._compiled`."""

import math

import numpy as np
from numpy import ndarray

from diffoid._compiled import kernel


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


@kernel
def fixed_points(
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
    voltage, watched = np.empty(ports, np.complex128), np.zeros(ports, np.complex128)
    for b in range(len(values)):
        before, change = 1.0, 0.0
        for number in range(most):
            for p in range(ports):
                voltage[p] = 0 if linear else port_open[p]
            for j in range(ports):
                value = values[b, j]
                for p in range(ports):
                    voltage[p] += value * impedance[j, p]
            change = 0.0 if number else math.inf
            for p in range(ports):
                if linear:
                    values[b, p] = new = source[b, p] + mirror[b, p] * voltage[p].conjugate()
                else:
                    new = voltage[p]
                    values[b, p] = (
                        source[b, p].conjugate() * new * (1 / (new.real**2 + new.imag**2))
                    )
                step, watched[p] = new - watched[p], new
                change = max(change, abs(step.real), abs(step.imag)) if new == new else math.inf
            if change <= tolerance[b]:
                break
            if number % window == window - 1:
                if not (linear or change < max(before, rounding)):
                    break
                before = change
        converged[b] = change <= tolerance[b]

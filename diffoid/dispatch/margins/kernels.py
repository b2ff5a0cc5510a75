"""The compiled twin of `LimitSet.values`: the power flows of many scenarios, side by side.

Each array of cells is (2, cells, lanes): real and imaginary parts, with a lane for each scenario.
"""

import math

import numpy as np
from numpy import ndarray

from diffoid._compiled import batch_kernel, subroutine

_TOLERANCE = 1e-6  # pu, on a change; the last step after it leaves about a hundredth of that
_MOST_SWEEPS, _COLLAPSING = 100, 1e-4  # a change above this, after so many sweeps, is a collapse


@batch_kernel
def scenario_flows(
    first: int,
    last: int,
    lanes: int,
    powers: tuple[ndarray, ...],
    shares: tuple[tuple[ndarray, ndarray, ndarray], ...],
    fixed: ndarray,
    exponents: ndarray,
    port_open: ndarray,
    to_ports: tuple[ndarray, ...],
    row_open: ndarray,
    to_rows: tuple[ndarray, ...],
    cell_count: int,
    factor_row: ndarray,
    branch_row: ndarray,
    values: ndarray,
) -> None:
    """Fill `values` (B, N, S), for a range of the blocks of `lanes` scenarios.

    Args:
        powers: p, q, load_p and load_q, each (B, S, ·).
        shares: for each of them the devices, the places in the injection (Z·P) and the weights.
        to_ports, to_rows: from the ports' currents to the rise of the phasors; see `_assign`.
        factor_row, branch_row: for each row, the row that multiplies it, and the row that holds
            the highest of its branch; or -1.
    """
    count, (terms, ports), rows = values.shape[2], fixed.shape, len(row_open)
    blocks = (count + lanes - 1) // lanes
    injection, cells = np.empty((2, terms * ports, lanes)), np.empty((2, cell_count, lanes))
    voltage, power, change = np.empty((2, ports, lanes)), np.empty((2, lanes)), np.empty(lanes)
    total = np.empty((2, lanes))
    for task in range(first, last):
        b, start = task // blocks, task % blocks * lanes
        width = min(lanes, count - start)
        for place in range(terms * ports):
            injection[0, place] = fixed[place // ports, place % ports].real
            injection[1, place] = fixed[place // ports, place % ports].imag
        for kind in range(4):
            given, (devices, places, weights) = powers[kind][b], shares[kind]
            for entry in range(len(devices) if len(given) else 0):
                own, device, weight = (
                    injection[kind % 2, places[entry]],
                    devices[entry],
                    weights[entry],
                )
                for lane in range(width):
                    own[lane] += weight * given[np.uint64(start + lane), device]
        for port in range(ports):
            voltage[0, port], voltage[1, port] = port_open[port].real, port_open[port].imag

        for _ in range(_MOST_SWEEPS):
            _currents(injection, exponents, voltage, power, cells, width)
            _assign(to_ports, cells, total, width)
            change[:] = 0
            for port in range(ports):
                cell, idle = to_ports[0][len(to_ports[0]) - ports + port], port_open[port]
                for lane in range(width):
                    real, imag = idle.real + cells[0, cell, lane], idle.imag + cells[1, cell, lane]
                    step = abs(real - voltage[0, port, lane]) + abs(imag - voltage[1, port, lane])
                    change[lane] = step if not step <= change[lane] else change[lane]
                    voltage[0, port, lane], voltage[1, port, lane] = real, imag
            if (change[:width] <= _TOLERANCE).all():
                break
        for lane in range(width):
            if not change[lane] <= _COLLAPSING:
                voltage[0, :, lane], voltage[1, :, lane] = port_open.real, port_open.imag

        _currents(injection, exponents, voltage, power, cells, width)
        _assign(to_rows, cells, total, width)
        values[b, rows:, start : start + width] = 0
        for row in range(rows):
            cell, idle = to_rows[0][len(to_rows[0]) - rows + row], row_open[row]
            found = values[b, row, start : start + width]
            for lane in range(width):
                real, imag = idle.real + cells[0, cell, lane], idle.imag + cells[1, cell, lane]
                found[lane] = math.sqrt(real * real + imag * imag)
            if factor_row[row] >= 0:
                factor = values[b, factor_row[row], start : start + width]
                for lane in range(width):
                    found[lane] *= factor[lane]
            if branch_row[row] >= 0:
                highest = values[b, branch_row[row], start : start + width]
                for lane in range(width):
                    highest[lane] = max(highest[lane], found[lane])


@subroutine
def _currents(
    injection: ndarray,
    exponents: ndarray,
    voltage: ndarray,
    power: ndarray,
    cells: ndarray,
    width: int,
) -> None:
    """`flow.port_current`, into the first cells."""
    terms, ports = exponents.shape
    for port in range(ports):
        real, imag = voltage[0, port], voltage[1, port]
        for lane in range(width):
            power[0, lane], power[1, lane] = injection[0, port, lane], injection[1, port, lane]
        for term in range(1, terms):
            exponent, place = exponents[term, port], term * ports + port
            for lane in range(width if exponent else 0):
                factor = real[lane] ** 2 + imag[lane] ** 2
                if exponent != 2:
                    factor = math.sqrt(factor) if exponent == 1 else factor ** (exponent / 2)
                power[0, lane] += injection[0, place, lane] * factor
                power[1, lane] += injection[1, place, lane] * factor
        for lane in range(width):
            scale = 1 / (real[lane] ** 2 + imag[lane] ** 2)
            p, q = power[0, lane] * scale, power[1, lane] * scale
            cells[0, port, lane] = p * real[lane] + q * imag[lane]
            cells[1, port, lane] = p * imag[lane] - q * real[lane]


@subroutine
def _assign(assignments: tuple[ndarray, ...], cells: ndarray, total: ndarray, width: int) -> None:
    """Run the assignments of `grid.kernels.substitute`. The last targets are the results."""
    targets, starts, sources, weights = assignments
    for k in range(len(targets)):
        for lane in range(width):
            total[0, lane] = total[1, lane] = 0
        for entry in range(starts[k], starts[k + 1]):
            a, b, source = weights[entry].real, weights[entry].imag, sources[entry]
            for lane in range(width):
                real, imag = cells[0, source, lane], cells[1, source, lane]
                total[0, lane] += a * real - b * imag
                total[1, lane] += a * imag + b * real
        target = targets[k]
        for lane in range(width):
            cells[0, target, lane], cells[1, target, lane] = total[0, lane], total[1, lane]

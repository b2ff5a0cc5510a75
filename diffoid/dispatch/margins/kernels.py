"""The compiled twin of `LimitSet.values`: the power flows of many scenarios, side by side.

Each array of cells is (2, cells, lanes): real and imaginary parts, with a lane for each scenario.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import complex128, ndarray

from diffoid._compiled import batch_kernel, subroutine

_TOLERANCE = 1e-6  # pu, on a change; the last step after it leaves about a hundredth of that
_MOST_SWEEPS, _COLLAPSING = 100, 1e-4  # a change above this, after so many sweeps, is a collapse


class Wiring(NamedTuple):
    """A network with P ports, Z terms in its injection, and N rows, as arrays."""

    shares: tuple[tuple[ndarray, ...], ...]  # for each power: devices, places in (Z·P), weights
    fixed: ndarray  # (Z, P), the injection of what is no argument
    exponents: ndarray  # (Z, P)
    port_open: ndarray  # (P,)
    row_open: ndarray  # (N,)
    to_ports: tuple[ndarray, ...]  # from the ports' currents to the rise there; see `_assign`
    to_rows: tuple[ndarray, ...]
    cell_count: int
    factor_row: ndarray  # (N,), the row that multiplies each, or -1
    branch_row: ndarray  # (N,), the row of `values` for the highest of its branch, or -1


@batch_kernel
def scenario_flows(
    first: int,
    last: int,
    lanes: int,
    wiring: Wiring,
    powers: tuple[ndarray, ...],
    values: ndarray,
    seeds: ndarray,
    gradients: tuple[ndarray, ...],
) -> None:
    """Fill `values` (·, S) from p, q, load_p and load_q (S, ·), for some blocks of `lanes`.

    If there are `seeds`, like `values`, they are used up to add to the powers' `gradients`.
    """
    (terms, ports), port_open = wiring.fixed.shape, wiring.port_open
    injection = np.empty((2, terms * ports, lanes))
    cells, (voltage, price) = (
        np.empty((2, wiring.cell_count, lanes)),
        np.empty((2, 2, ports, lanes)),
    )
    total, change, flowing = np.empty((2, lanes)), np.empty(lanes), np.empty(lanes)
    for start in range(first * lanes, last * lanes, lanes):
        width = min(lanes, values.shape[1] - start)
        for place in range(terms * ports):
            _fill(injection, place, place + 1, wiring.fixed[place // ports, place % ports])
        for kind in range(4):
            given, (devices, places, weights) = powers[kind][start:], wiring.shares[kind]
            for entry in range(len(devices)):
                own, device = injection[kind % 2, places[entry]], devices[entry]
                for lane in range(width):
                    own[lane] += weights[entry] * given[lane, device]

        for port in range(ports):
            _fill(voltage, port, port + 1, port_open[port])
        for _ in range(_MOST_SWEEPS):
            _currents(injection, wiring.exponents, voltage, total, cells, width)
            _assign(wiring.to_ports, cells, total, width)
            change.fill(0)
            for port in range(ports):
                cell, idle = wiring.to_ports[0][port - ports], port_open[port]
                for lane in range(width):
                    real, imag = idle.real + cells[0, cell, lane], idle.imag + cells[1, cell, lane]
                    step = abs(real - voltage[0, port, lane]) + abs(imag - voltage[1, port, lane])
                    change[lane] = step if not step <= change[lane] else change[lane]
                    voltage[0, port, lane], voltage[1, port, lane] = real, imag
            if _all_within(change, width, _TOLERANCE):
                break
        for lane in range(width):
            flowing[lane] = change[lane] <= _COLLAPSING
            for port in range(0 if flowing[lane] else ports):
                idle = port_open[port]
                voltage[0, port, lane], voltage[1, port, lane] = idle.real, idle.imag
        _currents(injection, wiring.exponents, voltage, total, cells, width)
        _assign(wiring.to_rows, cells, total, width)
        _magnitudes(wiring, cells, values, start, width)
        if not len(seeds):
            continue

        _seed_phasors(wiring, cells, values, seeds, start, width)
        _prices(wiring, injection, voltage, flowing, cells, total, price, width)
        for kind in range(4):
            found, (devices, places, weights) = gradients[kind][start:], wiring.shares[kind]
            for entry in range(len(devices)):
                term, port = places[entry] // ports, places[entry] % ports
                for lane in range(width):
                    factor = weights[entry] * _law(
                        voltage, port, lane, wiring.exponents[term, port]
                    )
                    found[lane, devices[entry]] += factor * price[kind % 2, port, lane]


@subroutine
def _fill(cells: ndarray, first: int, last: int, value: complex) -> None:
    for cell in range(first, last):  # numba takes seconds to compile each assignment to a slice
        for lane in range(cells.shape[2]):
            cells[0, cell, lane], cells[1, cell, lane] = value.real, value.imag


@subroutine
def _all_within(change: ndarray, width: int, tolerance: float) -> bool:
    within = 0
    for lane in range(width):
        within += change[lane] <= tolerance
    return within == width


@subroutine
def _law(voltage: ndarray, port: int, lane: int, exponent: float) -> float:
    """The magnitude of a voltage to the power of `exponent`."""
    square = voltage[0, port, lane] ** 2 + voltage[1, port, lane] ** 2
    if exponent == 0 or exponent == 2:
        return square if exponent else 1.0
    return math.sqrt(square) if exponent == 1 else square ** (exponent / 2)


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
                factor = _law(voltage, port, lane, exponent)
                power[0, lane] += injection[0, place, lane] * factor
                power[1, lane] += injection[1, place, lane] * factor
        for lane in range(width):
            scale = 1 / (real[lane] ** 2 + imag[lane] ** 2)
            p, q = power[0, lane] * scale, power[1, lane] * scale
            cells[0, port, lane] = p * real[lane] + q * imag[lane]
            cells[1, port, lane] = p * imag[lane] - q * real[lane]


@subroutine
def _magnitudes(wiring: Wiring, cells: ndarray, values: ndarray, start: int, width: int) -> None:
    rows = len(wiring.row_open)
    for row in range(rows, len(values)):
        values[row, start : start + width].fill(0)
    for row in range(rows):
        cell, idle, found = wiring.to_rows[0][row - rows], wiring.row_open[row], values[row, start:]
        for lane in range(width):
            real, imag = idle.real + cells[0, cell, lane], idle.imag + cells[1, cell, lane]
            found[lane] = math.sqrt(real * real + imag * imag)
        if wiring.factor_row[row] >= 0:
            factor = values[wiring.factor_row[row], start:]
            for lane in range(width):
                found[lane] *= factor[lane]
        if wiring.branch_row[row] >= 0:
            highest = values[wiring.branch_row[row], start:]
            for lane in range(width):
                highest[lane] = max(highest[lane], found[lane])


@subroutine
def _seed_phasors(
    wiring: Wiring, cells: ndarray, values: ndarray, seeds: ndarray, start: int, width: int
) -> None:
    """The transpose of `_magnitudes`: the rows' cells get their gradients, and the others 0."""
    rows, targets = len(wiring.row_open), wiring.to_rows[0]
    for row in range(rows - 1, -1, -1):
        cell, idle = targets[row - rows], wiring.row_open[row]
        factor, branch = wiring.factor_row[row], wiring.branch_row[row]
        for lane in range(width):
            seed, at = seeds[row, start + lane], start + lane
            if branch >= 0 and values[row, at] == values[branch, at]:
                seed, seeds[branch, at] = seed + seeds[branch, at], 0
            real, imag = idle.real + cells[0, cell, lane], idle.imag + cells[1, cell, lane]
            if seed and factor >= 0:
                seeds[factor, at] += seed * values[row, at] / values[factor, at]
            scale = seed * values[row, at] / (real * real + imag * imag + 1e-300) if seed else 0.0
            cells[0, cell, lane], cells[1, cell, lane] = scale * real, scale * imag
    _fill(cells, 0, int(targets[-rows]), 0j)


@subroutine
def _prices(
    wiring: Wiring,
    injection: ndarray,
    voltage: ndarray,
    flowing: ndarray,
    cells: ndarray,
    total: ndarray,
    price: ndarray,
    width: int,
) -> None:
    """`OperatingPoint.price`, the gradient in each port's power, from that of the rows' `cells`."""
    (terms, ports), outputs = wiring.fixed.shape, wiring.to_ports[0]
    _assign_back(wiring.to_rows, cells, total, width)
    shape, change, size = (ports, width), np.empty(width), np.zeros(width)
    seed, power, slope = (
        np.empty(shape, complex128),
        np.zeros(shape, complex128),
        np.zeros(shape, complex128),
    )
    for port in range(ports):
        for lane in range(width):
            seed[port, lane] = complex(cells[0, port, lane], cells[1, port, lane])
            size[lane] += abs(cells[0, port, lane]) + abs(cells[1, port, lane]) + 1e-300
    for term in range(terms):
        for port in range(ports):
            exponent, place = wiring.exponents[term, port], term * ports + port
            for lane in range(width):
                part = complex(injection[0, place, lane], injection[1, place, lane])
                part *= _law(voltage, port, lane, exponent) * flowing[lane]
                power[port, lane] += part
                slope[port, lane] += part * exponent

    _fill(cells, 0, ports, 0j)
    price.fill(0)
    for _ in range(_MOST_SWEEPS):
        change.fill(0)
        _fill(cells, ports, int(outputs[-1]) + 1, 0j)
        for port in range(ports):
            cell = outputs[port - ports]
            for lane in range(width):
                phasor = complex(voltage[0, port, lane], voltage[1, port, lane])
                inverse = phasor * (1 / (phasor.real**2 + phasor.imag**2))
                adjoint = seed[port, lane] + complex(cells[0, port, lane], cells[1, port, lane])
                new = adjoint.conjugate() * inverse
                step = abs(new.real - price[0, port, lane]) + abs(new.imag - price[1, port, lane])
                change[lane] += step / size[lane]
                price[0, port, lane], price[1, port, lane] = new.real, new.imag
                # What the port's voltage is worth: it divides the power, and a load follows it.
                worth = (new.conjugate() * slope[port, lane]).real - new * power[
                    port, lane
                ].conjugate()
                worth *= inverse
                cells[0, cell, lane], cells[1, cell, lane] = worth.real, worth.imag
        if _all_within(change, width, _TOLERANCE):
            break
        _fill(cells, 0, ports, 0j)
        _assign_back(wiring.to_ports, cells, total, width)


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


@subroutine
def _assign_back(
    assignments: tuple[ndarray, ...], cells: ndarray, total: ndarray, width: int
) -> None:
    """The transpose of `_assign`."""
    targets, starts, sources, weights = assignments
    for k in range(len(targets) - 1, -1, -1):
        target, size = targets[k], 0.0
        for lane in range(width):
            total[0, lane], total[1, lane] = cells[0, target, lane], cells[1, target, lane]
            cells[0, target, lane] = cells[1, target, lane] = 0
            size += abs(total[0, lane]) + abs(total[1, lane])
        for entry in range(starts[k], starts[k + 1] if size else starts[k]):
            a, b, source = weights[entry].real, weights[entry].imag, sources[entry]
            for lane in range(width):
                cells[0, source, lane] += a * total[0, lane] + b * total[1, lane]
                cells[1, source, lane] += a * total[1, lane] - b * total[0, lane]

"""The twins of the network's derivatives, if it is dense and its loads draw constant power."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from diffoid._compiled import arrays, batch_kernel, compiles, subroutine, tensors
from diffoid.dispatch.interior.tracking import FlowTerms, TrackedFlow
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint

_MOST_PORTS = 64  # beyond, torch's matrix products win


def suits(problem: Problem) -> bool:
    network, (_, terms, ports) = problem.system.row_network, problem.load_injection.shape
    matrices = network.port_impedance, network.bus_impedance, problem.system.power_map
    dense = all(isinstance(matrix, Tensor) for matrix in matrices)
    return compiles(problem.c_L) and dense and terms == 1 and ports <= _MOST_PORTS


def follow(
    problem: Problem, flow: TrackedFlow, x: Tensor, row_price: Tensor, sweeps: int
) -> FlowTerms:
    network = problem.system.row_network
    state = arrays(flow.port_voltage, flow.feedback, flow.price)
    prices, directions = arrays(row_price, problem.system.power_map)
    matrices = arrays(
        network.bus_open,
        network.port_open,
        network.port_impedance,
        network.bus_impedance,
        network.loss_slope,
        network.loss_matrix,
    )
    current = np.empty_like(state[0])
    outputs = current, np.empty(prices.shape), np.empty(x.shape), np.empty((3, len(prices), 1))
    _follow(
        len(prices),
        *arrays(x, problem.load_injection, problem.linear, problem.c_L),
        prices,
        directions,
        tuple(matrices),
        problem.system.inverters,
        sweeps,
        tuple(state),
        outputs,
    )
    return FlowTerms(*tensors(*outputs))


def derivatives(
    problem: Problem,
    point: OperatingPoint,
    multipliers: tuple[Tensor, Tensor],
    sweeps: int,
    tolerance: float,
) -> list[Tensor]:
    """The Jacobian and the Hessian of `DenseKKT.at`, after `sweeps` or within `tolerance`."""
    network = point.network
    directions, *matrices = arrays(
        problem.system.power_map, network.port_impedance, network.bus_impedance
    )
    given = arrays(point.inverse_voltage, point.mirror, point.phasor, *multipliers, problem.c_L)
    (batch, rows), powers = given[2].shape, len(directions)
    outputs = np.empty((batch, powers, rows)), np.empty((batch, powers, powers))
    _derivatives(batch, *given, directions.view(complex), *matrices, sweeps, tolerance, *outputs)
    return tensors(*outputs)


@subroutine
def _add_product(vector: ndarray, matrix: ndarray, total: ndarray) -> None:
    """total += vector @ matrix."""
    for i in range(len(vector)):
        factor = vector[i]
        for j in range(len(total)):
            total[j] += factor * matrix[i, j]


@subroutine
def _real_form(matrix: ndarray) -> ndarray:
    """The same map on row vectors that hold real and imaginary parts in turn."""
    real = np.empty((2 * matrix.shape[0], 2 * matrix.shape[1]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            real[2 * i, 2 * j] = real[2 * i + 1, 2 * j + 1] = matrix[i, j].real
            real[2 * i, 2 * j + 1], real[2 * i + 1, 2 * j] = matrix[i, j].imag, -matrix[i, j].imag
    return real


@subroutine
def _larger(size: float, value: complex) -> float:
    """The largest of `size` and the parts of `value`; infinite for a NaN."""
    return max(size, abs(value.real), abs(value.imag)) if value == value else math.inf


@subroutine
def _inverse(voltage: complex) -> complex:
    """1 / conj(voltage), which never raises."""
    return voltage * (1 / (voltage.real**2 + voltage.imag**2))


@batch_kernel
def _follow(
    first: int,
    last: int,
    x: ndarray,
    loads: ndarray,
    linear: ndarray,
    c_L: ndarray,
    row_price: ndarray,
    directions: ndarray,
    matrices: tuple[ndarray, ...],
    inverters: int,
    sweeps: int,
    state: tuple[ndarray, ...],
    outputs: tuple[ndarray, ...],
) -> None:
    """Updates `state` in place."""
    bus_open, port_open, impedance, bus_impedance, loss_slope, loss_matrix = matrices
    voltages, feedbacks, prices = state
    currents, magnitudes, gradient, extremes = outputs
    scratch = np.empty((4, len(port_open)), np.complex128)
    power, before, seed, pulled = scratch[0], scratch[1], scratch[2], scratch[3]
    ports, parts = len(port_open), power.view(np.float64)
    for b in range(first, last):
        voltage, feedback, current = voltages[b], feedbacks[b], currents[b]
        for p in range(ports):
            power[p] = loads[b, 0, p]
        for v in range(len(directions)):
            own = x[b, v] - x[b, v + inverters] if v < inverters else x[b, v + inverters]
            for j in range(len(parts)):
                parts[j] += own * directions[v, j]
        for _ in range(sweeps):
            for p in range(ports):
                current[p] = power[p].conjugate() * _inverse(voltage[p])
                before[p], voltage[p] = voltage[p], port_open[p]
            _add_product(current, impedance, voltage)
        moved = adjoint_moved = dearest = 0.0
        for p in range(ports):
            moved = _larger(moved, voltage[p] - before[p])
            seed[p] = loss_slope[p] * 0.5

        _add_product(current, loss_matrix, seed)
        for p in range(ports):
            seed[p] *= 2 * c_L[b]
        for m in range(magnitudes.shape[1]):
            phasor = bus_open[m]
            for p in range(ports):
                phasor += current[p] * bus_impedance[p, m]
            magnitudes[b, m] = math.sqrt(phasor.real**2 + phasor.imag**2 + 1e-300)
            phasor *= row_price[b, m] / magnitudes[b, m]
            for p in range(ports):
                seed[p] += phasor * bus_impedance[p, m].conjugate()
        for _ in range(sweeps):
            for p in range(ports):
                before[p] = feedback[p]
                pulled[p] = -current[p] * _inverse(voltage[p]) * (seed[p] + before[p]).conjugate()
            for p in range(ports):
                total = 0j
                for j in range(ports):
                    total += pulled[j] * impedance[p, j].conjugate()
                feedback[p] = total

        for p in range(ports):
            prices[b, p] = power[p] = (seed[p] + feedback[p]).conjugate() * _inverse(voltage[p])
            adjoint_moved = _larger(adjoint_moved, feedback[p] - before[p])
            dearest = _larger(dearest, power[p])
        extremes[0, b, 0], extremes[1, b, 0], extremes[2, b, 0] = moved, adjoint_moved, dearest
        for v in range(len(directions)):
            own = 0.0
            for j in range(len(parts)):
                own += parts[j] * directions[v, j]
            if v < inverters:
                gradient[b, v], own = linear[b, v] + own, -own
            gradient[b, v + inverters] = linear[b, v + inverters] + own


@batch_kernel
def _derivatives(
    first: int,
    last: int,
    inverse: ndarray,
    mirror: ndarray,
    phasor: ndarray,
    price: ndarray,
    row_price: ndarray,
    c_L: ndarray,
    directions: ndarray,
    to_ports: ndarray,
    to_rows: ndarray,
    sweeps: int,
    tolerance: float,
    jacobian: ndarray,
    hessian: ndarray,
) -> None:
    (powers, ports), rows = directions.shape, phasor.shape[1]
    # The products want real matrices, and the rest is shorter in complex numbers.
    impedance, bus_impedance = _real_form(to_ports), _real_form(to_rows)
    parts, responses = np.zeros((3, powers, 2 * ports)), np.empty((powers, 2 * rows))
    numbers, response = parts.view(np.complex128), responses.view(np.complex128)
    source, tangent, rise = numbers[0], numbers[1], numbers[2]
    moved, at = np.nonzero(directions)
    across, half = np.empty((2, powers, rows)), np.empty((2, powers, powers))
    for b in range(first, last):
        size = 0.0
        rise[:] = 0
        for k in range(len(moved)):  # a power enters at few ports, so this is no full product
            v, p = moved[k], at[k]
            source[v, p] = own = directions[v, p].conjugate() * inverse[b, p]
            size = max(size, own.real**2 + own.imag**2)
            for j in range(2 * ports):
                parts[2, v, j] += (
                    own.real * impedance[2 * p, j] + own.imag * impedance[2 * p + 1, j]
                )
        for v in range(powers):
            for j in range(2 * ports):
                parts[1, v, j] = parts[0, v, j]
        for _ in range(sweeps):
            unsettled = 0
            for v in range(powers):
                for p in range(ports):
                    new = source[v, p] + mirror[b, p] * rise[v, p].conjugate()
                    change, tangent[v, p] = new - tangent[v, p], new
                    unsettled += change.real**2 + change.imag**2 > tolerance**2 * size
            np.dot(parts[1], impedance, parts[2])
            if not unsettled:
                break

        np.dot(parts[1], bus_impedance, responses)
        for m in range(rows):
            scale = 1 / math.sqrt(phasor[b, m].real ** 2 + phasor[b, m].imag ** 2 + 1e-300)
            turn, bend = phasor[b, m].conjugate() * scale, row_price[b, m] * scale / 2
            for v in range(powers):
                turned = response[v, m] * turn
                jacobian[b, v, m], across[0, v, m] = turned.real, turned.imag
                across[1, v, m] = turned.imag * bend
        for v in range(powers):
            for p in range(ports):
                rise[v, p] *= c_L[b] - price[b, p].conjugate()
        np.dot(parts[2], parts[1].T, half[0])
        np.dot(across[1], across[0].T, half[1])
        for v in range(powers):
            for w in range(powers):
                hessian[b, v, w] = half[0, v, w] + half[0, w, v] + 2 * half[1, v, w]

"""The twin of `tracking.follow`, for a dense network whose loads draw constant power."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from diffoid._compiled import arrays, compiles, kernel, subroutine, tensors
from diffoid.dispatch.interior.tracking import FlowTerms, TrackedFlow
from diffoid.dispatch.problem import Problem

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
    outputs = current, np.empty(prices.shape), np.empty(x.shape), np.empty((len(prices), 3))
    _follow(
        *arrays(x, problem.load_injection, problem.linear, problem.c_L),
        prices,
        directions,
        tuple(matrices),
        problem.system.inverters,
        sweeps,
        tuple(state),
        outputs,
        np.empty((4, current.shape[1]), complex),
    )
    return FlowTerms(*tensors(*outputs))


@subroutine
def _add_product(vector: ndarray, matrix: ndarray, total: ndarray) -> None:
    """total += vector @ matrix."""
    for i in range(len(vector)):
        factor = vector[i]
        for j in range(len(total)):
            total[j] += factor * matrix[i, j]


@subroutine
def _larger(size: float, value: complex) -> float:
    """The largest of `size` and the parts of `value`; infinite for a NaN."""
    return max(size, abs(value.real), abs(value.imag)) if value == value else math.inf


@subroutine
def _inverse(voltage: complex) -> complex:
    """1 / conj(voltage), which never raises."""
    return voltage * (1 / (voltage.real**2 + voltage.imag**2))


@kernel
def _follow(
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
    scratch: ndarray,
) -> None:
    """Updates `state` in place."""
    bus_open, port_open, impedance, bus_impedance, loss_slope, loss_matrix = matrices
    voltages, feedbacks, prices = state
    currents, magnitudes, gradient, extremes = outputs
    power, before, seed, pulled = scratch[0], scratch[1], scratch[2], scratch[3]
    ports, parts = len(port_open), power.view(np.float64)
    for b in range(len(x)):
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
        extremes[b, 0], extremes[b, 1], extremes[b, 2] = moved, adjoint_moved, dearest
        for v in range(len(directions)):
            own = 0.0
            for j in range(len(parts)):
                own += parts[j] * directions[v, j]
            if v < inverters:
                gradient[b, v], own = linear[b, v] + own, -own
            gradient[b, v + inverters] = linear[b, v + inverters] + own

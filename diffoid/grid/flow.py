"""The batched AC power flow: a fixed-point iteration on the port currents, and its derivatives.

Gradients of complex values follow torch: `g` is the gradient of f in z if df = Re(conj(g) dz).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from diffoid._implicit import attach
from diffoid.grid.network import Network

TOLERANCE = 1e-12  # pu, on the last change of any port's voltage
COLLAPSE = "voltage collapse: the power flow has no solution; check that the powers are in kW"
_MAX_ROUNDS = 150
_SWEEPS_PER_ROUND = 4  # between two looks at the error, each of which waits for the device


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The state of a feeder.

    Attributes:
        voltage: (..., N) magnitudes in pu, in the source's bus order; 0 at a bus with no supply.
        losses: (...) active losses in kW.
        phasor: (..., N) complex voltages in pu.
        converged: (...) False where the voltage collapses. The other fields then hold the state
            of the feeder with nothing connected, and carry no gradient.
    """

    voltage: Tensor
    losses: Tensor
    phasor: Tensor
    converged: Tensor


def magnitude(phasor: Tensor) -> Tensor:
    """|phasor|, several times faster than `abs`, and with a finite gradient at zero."""
    return torch.addcmul(phasor.real.square() + 1e-300, phasor.imag, phasor.imag).sqrt()


def largest(change: Tensor) -> Tensor:
    """The largest real or imaginary part along the last dimension."""
    return torch.view_as_real(change.resolve_conj()).flatten(-2).abs().amax(-1)


def port_power(injection: Tensor, voltage: Tensor) -> Tensor:
    if injection.shape[-2] == 1:
        return injection.squeeze(-2)
    constant, linear, square = injection.unbind(-2)
    size = magnitude(voltage)
    return constant + size * (linear + size * square)


def port_current(injection: Tensor, voltage: Tensor) -> Tensor:
    return (port_power(injection, voltage) / voltage).conj_physical()


def sweep(network: Network, injection: Tensor, voltage: Tensor, count: int) -> tuple[Tensor, ...]:
    """`count` fixed-point steps from the port voltages: the currents, voltages and last change."""
    for _ in range(count):
        previous = voltage
        current = port_current(injection, voltage)
        voltage = network.port_voltage(current)
    return current, voltage, largest(voltage - previous)


def solve_currents(
    network: Network, injection: Tensor, tolerance: float = TOLERANCE
) -> tuple[Tensor, Tensor]:
    """The differentiable port currents (B, P) of an injection (B, Z, P), and which converged (B,).

    An element that did not converge has no current and no gradient.
    """
    with torch.no_grad():
        current, converged = _iterate(network, injection, tolerance)
    if not (injection.requires_grad and torch.is_grad_enabled()):
        return current, converged
    injection = torch.where(converged[:, None, None], injection, 0)
    point = OperatingPoint(network, injection.detach(), current)
    residual = port_current(injection, point.port_voltage)
    return attach(current, residual, point.solve_adjoint), converged


def _iterate(network: Network, injection: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    batch, device = len(injection), injection.device
    currents = injection.new_zeros(batch, injection.shape[-1])
    converged = torch.zeros(batch, dtype=torch.bool, device=device)
    running = torch.arange(batch, device=device)
    voltage = sweep(network, injection, network.port_open, _SWEEPS_PER_ROUND)[1]
    for _ in range(_MAX_ROUNDS):
        current, voltage, change = sweep(network, injection, voltage, _SWEEPS_PER_ROUND)
        done = change <= tolerance
        currents[running] = torch.where(done[:, None], current, 0)
        converged[running] = done
        keep = (change > tolerance).nonzero().squeeze(1)  # a NaN leaves, as not converged
        if not len(keep):
            break
        if len(keep) < len(running):
            running, injection, voltage = running[keep], injection[keep], voltage[keep]
    return currents, converged


def _solve_linear(
    step: Callable[[Tensor], Tensor], source: Tensor, start: Tensor, tolerance: float
) -> Tensor:
    """The fixed point of x = source + step(x). It contracts as fast as the power flow does."""
    limit = tolerance * largest(source)
    value = start
    for _ in range(_MAX_ROUNDS * _SWEEPS_PER_ROUND // 2):
        previous = source + step(value)
        value = source + step(previous)
        if not (largest(value - previous) > limit).any():
            break
    return value


class OperatingPoint:
    """First and second derivatives of the power flow at given currents (B, P)."""

    def __init__(self, network: Network, injection: Tensor, current: Tensor) -> None:
        self.network = network
        self.injection = injection
        self.current = current
        self.port_voltage = network.port_voltage(current)
        self.inverse_voltage = self.port_voltage.reciprocal().conj_physical()
        # A change du of a port's voltage changes its current by direct · du + mirror · conj(du).
        self.mirror = -current * self.inverse_voltage
        self.direct: Tensor | None = None
        if injection.shape[-2] > 1:
            self.port_size = magnitude(self.port_voltage)
            self.port_unit = self.port_voltage / self.port_size
            self.power_slope = injection[:, 1] + 2 * self.port_size * injection[:, 2]
            half = self.power_slope.conj() * self.inverse_voltage / 2
            self.direct = half * self.port_unit.conj()
            self.mirror = self.mirror + half * self.port_unit

    @cached_property
    def phasor(self) -> Tensor:
        return self.network.bus_phasor(self.current)

    @cached_property
    def voltage(self) -> Tensor:
        return magnitude(self.phasor)

    @cached_property
    def unit(self) -> Tensor:
        return self.phasor * (self.network.supplied / self.voltage)

    def tangent_step(self, change: Tensor) -> Tensor:
        """The currents' answer (B, V, P) to the voltages that a change of currents causes."""
        rise = change @ self.network.port_impedance
        answer = self.mirror[:, None] * rise.conj()
        return answer if self.direct is None else answer + self.direct[:, None] * rise

    def adjoint_step(self, gradient: Tensor) -> Tensor:
        """The transpose of `tangent_step`, on (B, P)."""
        pulled = self.mirror * gradient.conj()
        if self.direct is not None:
            pulled = pulled + self.direct.conj() * gradient
        return pulled @ self.network.port_impedance.mH

    def solve_adjoint(self, seed: Tensor) -> Tensor:
        return _solve_linear(self.adjoint_step, seed, seed, TOLERANCE)

    def solve_tangent(self, source: Tensor, tolerance: float = TOLERANCE) -> Tensor:
        return _solve_linear(self.tangent_step, source, source, tolerance)

    def seed(self, loss_weight: Tensor, bus_weight: Tensor) -> Tensor:
        """The gradient of loss_weight · losses + Σ bus_weight · |V| in the currents alone."""
        network = self.network
        loss_gradient = network.loss_slope + 2 * (self.current @ network.loss_matrix)
        bus_gradient = (bus_weight * self.unit) @ network.bus_impedance.mH
        return loss_weight[:, None] * loss_gradient + bus_gradient

    def price(self, loss_weight: Tensor, bus_weight: Tensor) -> Tensor:
        """The differentiable gradient (B, P) of that sum in each port's complex power."""
        seed = self.seed(loss_weight, bus_weight)
        with torch.no_grad():
            adjoint = self.solve_adjoint(seed)
        if seed.requires_grad:
            fixed = OperatingPoint(self.network, self.injection.detach(), self.current.detach())
            adjoint = attach(
                adjoint,
                seed + self.adjoint_step(adjoint),
                lambda gradient: fixed.solve_tangent(gradient[:, None])[:, 0],
            )
        return self.adjoint_price(adjoint)

    def adjoint_price(self, adjoint: Tensor) -> Tensor:
        return adjoint.conj() * self.inverse_voltage

    def direction_power(self, directions: Tensor) -> Tensor:
        """The power (V, P) or (B, V, P) that V changes of the injection (V, Z, P) bring."""
        return port_power(directions, self.port_voltage[:, None])

    def tangent_source(self, directions: Tensor) -> Tensor:
        """The change of currents (B, V, P) along each direction, were the voltages to stay."""
        return self.direction_power(directions).conj() * self.inverse_voltage[:, None]

    def bus_response(self, tangent: Tensor) -> Tensor:
        """(B, V, N) for a change of currents: real along each bus's phasor, imaginary across."""
        return (tangent @ self.network.bus_impedance) * self.unit.conj()[:, None]

    def curvature(
        self,
        directions: Tensor,
        tangent: Tensor,
        response: Tensor,
        price: Tensor,
        loss_weight: Tensor,
        bus_weight: Tensor,
    ) -> Tensor:
        """The Hessian (B, V, V) of the sum whose gradient is `price`, along `directions`.

        Power is bilinear in voltage and current, so a second-order change acts like a change of
        power of -2 du conj(di), which the price values.
        """
        rise = tangent @ self.network.port_impedance
        valued = rise * (loss_weight[:, None] - price.conj())[:, None]
        half = torch.view_as_real(valued).flatten(-2) @ torch.view_as_real(tangent).flatten(-2).mT
        across = response.imag.contiguous()
        bend = bus_weight * self.network.supplied / (2 * self.voltage)
        half = torch.baddbmm(half, across * bend[:, None], across.mT)
        if self.direct is not None:
            turned = rise * self.port_unit.conj()[:, None]
            slope = (price.conj() * self.power_slope).real / (2 * self.port_size)
            square = (price.conj() * self.injection[:, 2]).real
            half = half + (turned.imag * slope[:, None]) @ turned.imag.mT
            half = half + (turned.real * square[:, None]) @ turned.real.mT
            if directions.shape[-2] > 1:
                growth = directions[:, 1] + 2 * self.port_size[:, None] * directions[:, 2]
                half = half + (price.conj()[:, None] * growth).real @ turned.real.mT
        return half + half.mT

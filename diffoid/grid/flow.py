"""The batched AC power flow: a fixed-point iteration on the port currents, and its derivatives.

Gradients of complex values follow torch: `g` is the gradient of f in z if df = Re(conj(g) dz).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import constant, indices
from diffoid._compiled import arrays, compiles
from diffoid._implicit import attach, transforming
from diffoid.grid.kernels import fixed_points, port_currents
from diffoid.grid.network import Network
from diffoid.grid.operators import affine

TOLERANCE = 1e-12  # pu, on the last change of any port's voltage
COLLAPSE = "voltage collapse: the power flow has no solution; check that the powers are in kW"
_MAX_SWEEPS = 600
_SWEEPS_PER_LOOK = 10
_EXTRAPOLATED_SWEEPS = 4
_NEARLY_LINEAR = 0.02  # pu
_SLOPES_AT_ONCE = 1 << 20
# A kernel beats torch's matrix products up to so many ports, or up to this batch × ports².
_KERNEL_PORTS, _KERNEL_WORK = 64, 150_000
_ROUNDING = 1e-9  # pu; a change below this that stops shrinking is no sign of a collapse


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The state of a feeder.

    Attributes:
        voltage: (..., N) magnitudes in pu, in the source's bus order; 0 at a bus with no supply.
        losses: (...) active losses in kW.
        phasor: (..., N) complex voltages in pu.
        converged: (...) False where the voltage collapses. The other fields then hold the state
            of the feeder with nothing connected, and carry no gradient. False also where `hunting`.
        taps: (..., R) the positions of `feeder.regulator_names`. Gradients hold them fixed.
        hunting: (...) True where live regulators never settle. The other fields then hold the state
            at one of the positions that they pass through.
    """

    voltage: Tensor
    losses: Tensor
    phasor: Tensor
    converged: Tensor
    taps: Tensor = field(default_factory=lambda: torch.zeros(0))
    hunting: Tensor = field(default_factory=lambda: torch.tensor(False))
    _loading: InitVar[Callable[[], Tensor] | None] = None

    def __post_init__(self, _loading: Callable[[], Tensor] | None) -> None:
        vars(self)["_measure_loading"] = _loading

    @cached_property
    def loading(self) -> Tensor:
        """(..., B) each branch's share of its rating, in the order of `feeder.branch_names`.

        It is 0 for a branch with no rating, and costs nothing until it is read.
        """
        if (measure := vars(self)["_measure_loading"]) is None:
            raise ValueError("only a PowerFlow that `Feeder.power_flow` returned has a loading")
        return measure()


def magnitude(phasor: Tensor) -> Tensor:
    """|phasor|, several times faster than `abs`, and with a finite gradient at zero."""
    real, imaginary = torch.view_as_real(phasor.resolve_conj()).unbind(-1)
    return torch.addcmul(constant(1e-300, real), real, real).addcmul(imaginary, imaginary).sqrt()


def largest(change: Tensor) -> Tensor:
    """The largest real or imaginary part along the last dimension."""
    return torch.view_as_real(change.resolve_conj()).flatten(-2).abs().amax(-1)


def port_power(network: Network, injection: Tensor, voltage: Tensor) -> Tensor:
    """The complex power (..., P) of an injection (..., Z, P) at the ports' voltages (..., P)."""
    if injection.shape[-2] == 1:
        return injection.squeeze(-2)
    return (injection * _term_factors(network, magnitude(voltage))).sum(-2)


def _term_factors(network: Network, size: Tensor) -> Tensor:
    """(..., Z, P): the magnitudes (..., P) to the power of each term's exponent."""
    return (size.log().unsqueeze(-2) * network.exponents).exp()  # several times faster than `pow`


def port_current(network: Network, injection: Tensor, voltage: Tensor) -> Tensor:
    return (port_power(network, injection, voltage) / voltage).conj_physical()


def sweep(network: Network, injection: Tensor, voltage: Tensor, count: int) -> tuple[Tensor, ...]:
    """`count` fixed-point steps from the port voltages: the currents, voltages and last change."""
    graph = torch.is_grad_enabled() and (injection.requires_grad or voltage.requires_grad)
    if not (network.is_dense or graph) and compiles(injection) and injection.ndim == 3:
        return _compiled_sweep(network, injection, voltage, count)
    constant = injection.squeeze(-2) if injection.shape[-2] == 1 else None
    for _ in range(count):
        power = port_power(network, injection, voltage) if constant is None else constant
        previous, current = voltage, (power / voltage).conj_physical()
        voltage = network.port_voltage(current)
    return current, voltage, largest(voltage - previous)


def _compiled_sweep(
    network: Network, injection: Tensor, voltage: Tensor, count: int
) -> tuple[Tensor, ...]:
    given = arrays(injection, network.exponents[: injection.shape[1]])
    voltage = voltage.expand(len(injection), -1)
    current = torch.empty_like(voltage, memory_format=torch.contiguous_format)
    for _ in range(count):
        port_currents(*given, *arrays(voltage), current.numpy())
        previous, voltage = voltage, (current @ network.port_impedance).add_(network.port_open)
    return current, voltage, largest(voltage - previous)


def _extrapolated_sweep(
    network: Network, injection: Tensor, voltage: Tensor, count: int
) -> tuple[Tensor, ...]:
    """`sweep`, then one more from the mean of its voltages that leaves the least change.

    This is reduced-rank extrapolation. On a long feeder only a few modes are slow, and it takes
    them out. An element keeps its plain sweeps unless they contract, and the jump did better.
    """
    path = [voltage]
    for _ in range(count):
        *plain, change = sweep(network, injection, path[-1], 1)
        path.append(plain[1])
    points = torch.view_as_real(torch.stack(path, 1)).flatten(2)
    steps = points.diff(dim=1)
    gram = steps @ steps.mT
    squares = gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13)
    weights = torch.linalg.solve_ex(gram, torch.ones_like(squares)).result[:, None]
    mean = (weights / weights.sum(2, keepdim=True)) @ points[:, 1:]
    jumped = sweep(network, injection, torch.view_as_complex(mean.view(len(mean), -1, 2)), 1)
    better = (jumped[2] < change) & (change < _NEARLY_LINEAR) & (squares[:, -1] < squares[:, 0] / 3)
    chosen = (torch.where(better[:, None], *pair) for pair in zip(jumped, plain, strict=False))
    return *chosen, torch.where(better, jumped[2], change)


def solve_currents(
    network: Network, injection: Tensor, tolerance: float = TOLERANCE, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The differentiable port currents (B, P) of an injection (B, Z, P), and which converged (B,).

    An element that did not converge has no current and no gradient. `start` (B, P) is a guess at
    the ports' voltages that is close to the answer.
    """
    with torch.no_grad():
        current, converged = _iterate(network, injection, tolerance, start)
    if not (injection.requires_grad and torch.is_grad_enabled()):
        return current, converged
    injection = torch.where(converged[:, None, None], injection, 0)
    point = OperatingPoint(network, injection.detach(), current)
    residual = port_current(network, injection, point.port_voltage)
    return attach(current, residual, point.solve_adjoint), converged


def _iterate(
    network: Network, injection: Tensor, tolerance: float, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Sweep each element until it converges, or until its changes stop shrinking: a collapse."""
    if injection.shape[1] == 1 and _suits_kernel(network, injection):
        power = injection[:, 0]
        first = (power / (network.port_open if start is None else start)).conj_physical()
        found, flowing = _fixed_points(network, power, None, first, np.full(len(power), tolerance))
        return torch.from_numpy(np.where(flowing[:, None], found, 0)), torch.from_numpy(flowing)
    voltage = network.port_open if start is None else start
    count, total = _first_sweeps(tolerance) if start is None else 2, 0
    slow, large = False, not (network.is_dense or transforming())
    running, before = None, np.ones(len(injection))  # None while all elements run
    previous = constant(1.0, injection.real).expand(len(injection))  # `before`, on the device
    while True:
        if slow:
            count = _EXTRAPOLATED_SWEEPS
        advance = _extrapolated_sweep if slow else sweep
        current, voltage, last = advance(network, injection, voltage, count)
        if running is None:
            currents, changes = current, last
        else:
            currents, changes = (
                currents.index_copy_(0, running, current),
                changes.index_copy(0, running, last),
            )
        change, total = _on_host(last), total + count
        keep = np.flatnonzero(_shrinking(change, before, tolerance))
        if not len(keep) or total >= _MAX_SWEEPS:
            break
        count = _sweeps_left(change[keep], before[keep], count, tolerance)
        slow |= large and count == _SWEEPS_PER_LOOK
        if len(keep) < len(change):  # the device finds them too, which spares an upload
            rows = indices(_shrinking(last, previous, tolerance), len(keep))
            injection, voltage, last = injection[rows], voltage[rows], last[rows]
            running = rows if running is None else running[rows]
        before, previous = change[keep], last
    converged = changes <= tolerance
    if running is not None or not (change <= tolerance).all():
        currents = torch.where(converged[:, None], currents, 0)
    return currents, converged


def _shrinking(change: Any, before: Any, tolerance: float) -> Any:
    return (change > tolerance) & (change < before.clip(min=_ROUNDING))


def _solve_linear(
    step: Callable[[Tensor], Tensor], source: Tensor, tolerance: float, start: Tensor | None = None
) -> Tensor:
    """The fixed point of x = source + step(x). It contracts as fast as the power flow does."""
    size = largest(source) + 1e-300
    value, before = source if start is None else start, np.ones(size.numel())
    count, total = _first_sweeps(tolerance) if start is None else 2, 0
    while total < _MAX_SWEEPS:
        for _ in range(count):
            previous, value = value, source + step(value)
        change = _on_host(largest(value - previous) / size).ravel()
        slow, total = change > tolerance, total + count
        if not slow.any():
            break
        count, before = _sweeps_left(change[slow], before[slow], count, tolerance), change
    return value


def _suits_kernel(network: Network, values: Tensor) -> bool:
    few = values.shape[-1] <= _KERNEL_PORTS or values.numel() * values.shape[-1] <= _KERNEL_WORK
    graph = values.requires_grad and torch.is_grad_enabled()
    return (
        few
        and not graph
        and network.is_dense
        and values.dtype == torch.cdouble
        and compiles(values)
    )


def _fixed_points(
    network: Network,
    source: Tensor,
    mirror: Tensor | None,
    start: Tensor,
    tolerance: np.ndarray,
    adjoint: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """`fixed_points` on (B, P): the values, and which converged."""
    impedance = network.port_impedance.mH if adjoint else network.port_impedance
    given = arrays(source, source[:0] if mirror is None else mirror, network.port_open, impedance)
    values, converged = arrays(start)[0].copy(), np.empty(len(tolerance), bool)
    rules = _MAX_SWEEPS, _SWEEPS_PER_LOOK, _ROUNDING
    fixed_points(len(values), *given, tolerance, *rules, values, converged)
    return values, converged


def _on_host(values: Tensor) -> np.ndarray:
    """This waits for the device."""
    return np.array(values.tolist()) if transforming() else values.numpy(force=True)


def _first_sweeps(tolerance: float) -> int:
    """Enough for a lightly loaded feeder, on which a sweep gains two digits."""
    return max(2, math.ceil(math.log10(tolerance) / -2))


def _sweeps_left(change: np.ndarray, before: np.ndarray, count: int, tolerance: float) -> int:
    """How many sweeps to take until the next look at the error, which waits for the device.

    The last `count` of them brought the changes down from `before`.
    """
    gain = (np.log(before.clip(min=tolerance)) - np.log(change)).clip(min=1e-3) / count
    return min(_SWEEPS_PER_LOOK, 1 + math.ceil((np.log(change / tolerance) / gain).max()))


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
            self.term_factor = _term_factors(network, self.port_size)  # (B, Z, P)
            self.term_slope = self.term_factor * network.exponents / self.port_size[:, None]
            self.power_slope = (injection * self.term_slope).sum(1)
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

    def adjoint_step(self, gradient: Tensor, seed: Tensor | None = None) -> Tensor:
        """The transpose of `tangent_step`, on (B, P), added to `seed` if there is one."""
        pulled, back = self.mirror * gradient.conj(), self.network.port_impedance.mH
        if self.direct is not None:
            pulled = pulled + self.direct.conj() * gradient
        return pulled @ back if seed is None else affine(seed, pulled, back)

    def solve_adjoint(self, seed: Tensor, start: Tensor | None = None) -> Tensor:
        if self.direct is None and _suits_kernel(self.network, seed):
            # mirror · conj(adjoint) is the tangent of the transposed network.
            source = self.mirror * seed.conj()
            first = source if start is None else self.mirror * start.conj()
            return (
                seed + self._linear(source, first, TOLERANCE, True) @ self.network.port_impedance.mH
            )
        return _solve_linear(self.adjoint_step, seed, TOLERANCE, start)

    def solve_tangent(self, source: Tensor, tolerance: float = TOLERANCE) -> Tensor:
        if self.direct is None and source.shape[1] == 1 and _suits_kernel(self.network, source):
            return self._linear(source[:, 0], source[:, 0], tolerance, False)[:, None]
        return _solve_linear(self.tangent_step, source, tolerance)

    def _linear(self, source: Tensor, start: Tensor, tolerance: float, adjoint: bool) -> Tensor:
        limit = tolerance * abs(arrays(source)[0].view(float)).max(1)
        return torch.from_numpy(
            _fixed_points(self.network, source, self.mirror, start, limit, adjoint)[0]
        )

    def seed(self, loss_weight: Tensor, bus_weight: Tensor) -> Tensor:
        """The gradient of loss_weight · losses + Σ bus_weight · |V| in the currents alone."""
        network = self.network
        loss_gradient = affine(network.loss_slope, 2 * self.current, network.loss_matrix)
        by_loss = loss_weight[:, None] * loss_gradient
        return affine(by_loss, bus_weight * self.unit, network.bus_impedance.mH)

    def price(self, loss_weight: Tensor, bus_weight: Tensor, start: Tensor | None = None) -> Tensor:
        """The differentiable gradient (B, P) of that sum in each port's complex power.

        `start` is a close guess at it.
        """
        seed = self.seed(loss_weight, bus_weight)
        with torch.no_grad():
            guess = None if start is None else (start / self.inverse_voltage).conj_physical()
            adjoint = self.solve_adjoint(seed, guess)
        if seed.requires_grad:
            fixed = OperatingPoint(self.network, self.injection.detach(), self.current.detach())
            adjoint = attach(
                adjoint,
                self.adjoint_step(adjoint, seed),
                lambda gradient: fixed.solve_tangent(gradient[:, None])[:, 0],
            )
        return self.adjoint_price(adjoint)

    def adjoint_price(self, adjoint: Tensor) -> Tensor:
        return adjoint.conj() * self.inverse_voltage

    def direction_power(self, directions: Tensor) -> Tensor:
        """The power (V, P) or (B, V, P) that V changes of the injection (V, Z, P) bring."""
        if directions.shape[-2] == 1:
            return directions[:, 0]
        return (directions * self.term_factor[:, None]).sum(2)

    def tangent_source(self, directions: Tensor) -> Tensor:
        """The change of currents (B, V, P) along each direction, were the voltages to stay."""
        return self.direction_power(directions).conj() * self.inverse_voltage[:, None]

    def bus_response(self, tangent: Tensor) -> Tensor:
        """(B, V, N) for a change of currents: real along each bus's phasor, imaginary across."""
        return (tangent @ self.network.bus_impedance) * self.unit.conj()[:, None]

    def output_slopes(self) -> Iterator[tuple[slice, Tensor]]:
        """∂|V|/∂p and ∂|V|/∂q (B, 2, ·, N), for a slice of the inverters at a time."""
        count, network = self.network.inverter_share.shape[0], self.network
        size = max(32, _SLOPES_AT_ONCE // sum(network.bus_impedance.shape))
        for start in range(0, max(1, count), size):
            inverters = slice(start, start + size)
            source = self.tangent_source(network.output_directions(inverters))
            slopes = self.bus_response(self.solve_tangent(source)).real
            yield inverters, slopes.unflatten(1, (2, slopes.shape[1] // 2))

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
            along, around = self.load_bend(price)
            half = half + (turned.real * along[:, None]) @ turned.real.mT
            half = half + (turned.imag * around[:, None]) @ turned.imag.mT
            if directions.shape[-2] > 1:
                growth = (directions * self.term_slope[:, None]).sum(2)
                half = half + (price.conj()[:, None] * growth).real @ turned.real.mT
        return half + half.mT

    def load_bend(self, price: Tensor) -> tuple[Tensor, Tensor]:
        """Half the curvature (B, P) of the priced power, along each port's phasor and across it."""
        valued = (price.conj()[:, None] * self.injection).real * self.term_slope
        valued = valued / (2 * self.port_size[:, None])
        return (valued * (self.network.exponents - 1)).sum(1), valued.sum(1)

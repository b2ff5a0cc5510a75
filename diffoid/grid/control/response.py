"""The two halves of the control loop: power from voltage, and voltage from power.

A *power* (B, 2, H) holds each inverter's kW and then its kvar.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.grid.control.capability import headroom, taper_share, within
from diffoid.grid.control.curves import Curves, share_at, steepest_slope
from diffoid.grid.control.sites import Sites
from diffoid.grid.flow import OperatingPoint, magnitude
from diffoid.grid.network import Network

_NUDGE = 2.0**-30  # pu; far below the narrowest segment, and far above rounding


@dataclass(frozen=True, eq=False)
class Setpoints(Batched):
    """What B steps give the curves to work on."""

    offered: Tensor  # (B, H) kW; what is available and the plan leaves, even beyond the rating
    power: Tensor  # (B, 2, H) with no curve
    most_output: Tensor  # (B, H) kW; that output, within the export limit; if fixed, not yet rated
    tapering: Tensor | None = None  # (B, H) kW that tapers read, in place of what volt-watt leaves


class InverterResponse:
    """The power that inverters with these curves deliver at a voltage."""

    def __init__(self, curves: Curves, sites: Sites) -> None:
        self.sites, device = sites, sites.rating.device

        def numbers(value: Tensor | None) -> Tensor | None:
            return None if value is None else value.to(device, torch.float64)

        def where(choice: str | tuple[str, ...], name: str) -> Tensor | None:
            flags = [entry == name for entry in ([choice] if isinstance(choice, str) else choice)]
            return torch.tensor(flags, device=device) if any(flags) else None

        self.volt_watt, self.volt_var = numbers(curves.volt_watt), numbers(curves.volt_var)
        self.export_limit = numbers(curves.export_limit)
        self.max_reactive = curves.max_reactive.to(device, torch.float64) * sites.rating
        self.active_first = where(curves.priority, "active")
        self.watt_of_available = where(curves.volt_watt_base, "available")
        self.var_of_available = where(curves.volt_var_base, "available")
        self.watt_base, own = sites.rating, sites.capability
        if (of_rated := where(curves.volt_watt_base, "rated_power")) is not None:
            self.watt_base = torch.where(of_rated, own.rated_power, sites.rating)
        taper = numbers(curves.volt_var_taper)
        self.taper = None if taper is None else (taper * own.rated_power[:, None]).unbind(-1)
        # Volt-var is a mode of its own, which takes the place of a fixed kvar or power factor.
        self.fixed = own.fixed
        if self.fixed is not None and self.volt_var is not None:
            self.fixed = self.fixed & (self.volt_var[..., 1] == 0).all(-1)

    def setpoints(
        self, p: Tensor, q: Tensor, load_p: Tensor, cap: Tensor | None = None
    ) -> Setpoints:
        """From the powers (B, H) that are offered, the loads (B, L), and a further cap in kW."""
        own = self.sites.capability
        p = own.usable(p)
        output = most = p.clamp(max=own.rating)
        if own.fixed is not None:
            most = torch.where(own.fixed, p, most)
        if cap is not None:
            output, most = _capped(output, cap), _capped(most, cap)
        if own.fixed is not None:
            output, q = self._or_fixed(own.fixed, most, output, q)
        if self.export_limit is not None:
            allowed = (self.export_limit + self.sites.home_load(load_p)).clamp(min=0)
            most = _capped(most, allowed)
        return Setpoints(p, torch.stack([output, q], 1), most)

    def __call__(self, voltage: Tensor, setpoints: Setpoints) -> Tensor:
        """The power (B, 2, H) at the voltages (B, H) that the inverters read."""
        own, p, q = self.sites.capability, setpoints.most_output, setpoints.power[:, 1]
        if self.volt_watt is not None:
            base = self.watt_base
            if self.watt_of_available is not None:
                base = torch.where(self.watt_of_available, setpoints.offered, base)
            p = _capped(p, base * share_at(self.volt_watt, voltage))
        allowed, tapering = p, p if setpoints.tapering is None else setpoints.tapering
        if self.volt_var is not None:
            rating = base = bound = own.rating
            if self.var_of_available is not None:
                base = torch.where(self.var_of_available, headroom(rating, p), rating)
            if self.active_first is not None:
                bound = torch.where(self.active_first, headroom(rating, p), rating)
            share = share_at(self.volt_var, voltage)
            if self.taper is not None:
                reach, ends = taper_share(tapering, *self.taper), self.volt_var[..., 1]
                least, most = ends[..., -1].clamp(max=0), ends[..., 0].clamp(min=0)
                share = torch.where(reach < 1, share.clamp(reach * least, reach * most), share)
            asked = q if own.fixed is None else torch.where(own.fixed, 0, q)
            q = own.limited(
                within(asked + within(base * share, self.max_reactive), bound), tapering
            )
            room = headroom(rating, q)
            p = torch.where(room < p - 1e-12 * rating, room, p)  # rounding must not count as shed
        if self.fixed is not None:
            p, q = self._or_fixed(self.fixed, allowed, p, q)
        return torch.where(self.sites.connected, torch.stack([p, q], 1), setpoints.power)

    def _or_fixed(self, fixed: Tensor, offered: Tensor, p: Tensor, q: Tensor) -> tuple[Tensor, ...]:
        own_p, own_q = self.sites.capability.fixed_power(offered)
        return torch.where(fixed, own_p, p), torch.where(fixed, own_q, q)

    @property
    def tapers_with_voltage(self) -> bool:
        """Whether volt-watt can take vars away, so that the response need not fall with voltage."""
        tapers = self.taper is not None or self.sites.capability.taper is not None
        return tapers and self.volt_watt is not None and self.volt_var is not None

    def slope(self, voltage: Tensor, setpoints: Setpoints, power: Tensor) -> Tensor:
        """(B, 2, H) the change of `power`, which holds at `voltage`, for each pu more."""
        return (self(voltage + _NUDGE, setpoints) - power) / _NUDGE

    def steepest(self) -> float:
        """The fastest fall of any curve, in shares for each pu."""
        curves = [curve for curve in (self.volt_watt, self.volt_var) if curve is not None]
        return max((float(steepest_slope(curve.detach()).max()) for curve in curves), default=0.0)


def _capped(value: Tensor, cap: Tensor) -> Tensor:
    return torch.where(cap < value, cap, value)  # a cap that is only met has no gradient


def sensed_voltage(network: Network, sites: Sites, port_voltage: Tensor) -> Tensor:
    """(B, H) in pu: the magnitude across an inverter's terminals, as a mean over its phases."""
    return magnitude(port_voltage) @ network.inverter_share.mH / sites.nominal


class VoltageResponse:
    """The derivative of `sensed_voltage` in the inverters' power, at B operating points."""

    def __init__(self, point: OperatingPoint, sites: Sites) -> None:
        self.point, self.network, self.nominal = point, point.network, sites.nominal
        self.unit = point.port_voltage / magnitude(point.port_voltage)

    def rise(self, change: Tensor, tolerance: float) -> Tensor:
        """(B, V, H) for V changes of power (B, V, 2, H)."""
        network, point = self.network, self.point
        p, q = (change @ network.inverter_share).unbind(-2)
        tangent = point.solve_tangent(
            torch.complex(p, -q) * point.inverse_voltage[:, None], tolerance
        )
        along = ((tangent @ network.port_impedance) * self.unit.conj()[:, None]).real
        return along @ network.inverter_share.mH / self.nominal

    def pull_back(self, gradient: Tensor) -> Tensor:
        """The transpose of `rise`: (B, 2, H) for a gradient (B, H) of the voltages."""
        network, point = self.network, self.point
        at_ports = ((gradient / self.nominal) @ network.inverter_share) * self.unit
        price = point.adjoint_price(point.solve_adjoint(at_ports @ network.port_impedance.mH))
        return torch.stack([price.real, price.imag], 1) @ network.inverter_share.mH

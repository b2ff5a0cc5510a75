"""The settings of local control: volt-watt and volt-var curves, and an export limit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike

RESPONSE_TIME = (10.0, 5.0)  # s, of volt-watt and volt-var: the defaults of IEEE 1547 category B
NARROWEST_SEGMENT = 1e-6  # pu
CHOICES = {
    "priority": ("reactive", "active"),
    "volt_watt_base": ("rating", "available", "rated_power"),
    "volt_var_base": ("rating", "available"),
}
_VOLTAGE_RANGE = (0.4, 1.6)
_SHARE_RANGES = {"volt_watt": (0, 1), "volt_var": (-1, 1)}
_SHARE_SLACK = 2e-3  # so that a finite difference may step over a bound, or tilt a flat segment


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curves:
    """What H inverters do by themselves, each from the voltage at its own terminals.

    A curve is K points (voltage in pu, share of the rating in kVA), joined by straight lines and
    flat beyond the ends. It is a list, or a tensor (K, 2) for all inverters or (H, K, 2) for each.
    Tensors keep their graph. Voltages must rise from point to point, and shares must not.

    Args:
        volt_watt: the most active power that an inverter delivers.
        volt_var: its reactive power; negative is absorbed. With no taper it acts at night too.
        export_limit: a number or (H,), the most kW that a home's output may exceed its load by.
            `math.inf` is no limit.
        priority: which power an inverter keeps at its rating, "reactive" as the standards ask, or
            "active". Like the next two, it is one name or one for each inverter.
        volt_watt_base: its shares are of the "rating", of the "available" active power, or of the
            "rated_power" in kW, which is the rating unless the feeder's file gives a lower one.
        volt_var_base: its shares are of the "rating", or of the reactive power that is "available"
            beside the active power.
        max_reactive: a number or (H,), the share of the rating that volt-var keeps within.
        response_time: (2,) or (H, 2), the seconds in which volt-watt and volt-var make 90% of a
            step; a number stands for both. It bears on `curve_stability`, not on the steady state.
        volt_var_taper: (2,) or (H, 2), two outputs as shares of the rated power. Volt-var is off
            below the first. Below the second, its reach falls in proportion to the output.
    """

    volt_watt: Tensor | None
    volt_var: Tensor | None
    export_limit: Tensor | None
    priority: str | tuple[str, ...]
    volt_watt_base: str | tuple[str, ...]
    volt_var_base: str | tuple[str, ...]
    max_reactive: Tensor
    response_time: Tensor
    volt_var_taper: Tensor | None = None

    def __init__(
        self,
        volt_watt: TensorLike | None = None,
        volt_var: TensorLike | None = None,
        export_limit: TensorLike | None = None,
        *,
        priority: str | Sequence[str] = "reactive",
        volt_watt_base: str | Sequence[str] = "rating",
        volt_var_base: str | Sequence[str] = "rating",
        max_reactive: TensorLike = 1.0,
        response_time: TensorLike = RESPONSE_TIME,
        volt_var_taper: TensorLike | None = None,
    ) -> None:
        vars(self).update(
            volt_watt=None if volt_watt is None else _points("volt_watt", volt_watt),
            volt_var=None if volt_var is None else _points("volt_var", volt_var),
            export_limit=None if export_limit is None else _export_limit(export_limit),
            priority=_choice("priority", priority),
            volt_watt_base=_choice("volt_watt_base", volt_watt_base),
            volt_var_base=_choice("volt_var_base", volt_var_base),
            max_reactive=_max_reactive(max_reactive),
            response_time=_response_time(response_time),
            volt_var_taper=None if volt_var_taper is None else _taper(volt_var_taper),
        )
        if len(set((counts := self._counts()).values())) > 1:
            listed = " and ".join(f"{name} is for {count}" for name, count in counts.items())
            raise ValueError(f"the settings are for different numbers of inverters: {listed}")

    @classmethod
    def ieee_1547(cls) -> Self:
        """The default curves of IEEE 1547-2018 for category B (clauses 5.2, 5.3.3 and 5.4.2)."""
        return cls(
            volt_watt=[(1.06, 1.0), (1.10, 0.0)],
            volt_var=[(0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)],
            volt_watt_base="rated_power",
            volt_var_taper=(0.05, 0.2),
        )

    @classmethod
    def as_nzs_4777(cls) -> Self:
        """The default curves of AS/NZS 4777.2:2020 for the region Australia A, on 230 V."""
        return cls(
            volt_watt=[(253 / 230, 1.0), (260 / 230, 0.2)],
            volt_var=[(207 / 230, 0.44), (220 / 230, 0.0), (240 / 230, 0.0), (258 / 230, -0.6)],
            response_time=10.0,
        )

    def detach(self) -> Self:
        """A copy that shares neither graph nor memory with these curves."""
        tensors = {k: v.detach().clone() for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        shown, counts = [], self._counts()
        for field in fields(self)[:3]:
            if field.name in counts:
                shown.append(f"{field.name} for each of {counts[field.name]} inverters")
            elif (value := getattr(self, field.name)) is not None:
                shown.append(f"{field.name}={value.double().round(decimals=6).tolist()}")
        return f"Curves({', '.join(shown)})"

    def _counts(self) -> dict[str, int]:
        """The number of inverters of each setting that is not one for all."""
        shared = {"volt_watt": 2, "volt_var": 2, "response_time": 1, "volt_var_taper": 1}
        return {
            name: len(value)
            for name, value in vars(self).items()
            if isinstance(value, tuple)
            or (isinstance(value, Tensor) and value.ndim > shared.get(name, 0))
        }


def check_curves(curves: object, inverters: int) -> Curves:
    """`curves`, if they fit so many inverters and are still valid after any change in place."""
    if not isinstance(curves, Curves):
        raise ValueError(f"curves is a {type(curves).__name__}, but must be a diffoid.Curves")
    for name, count in curves._counts().items():
        if count != inverters:
            raise ValueError(
                f"curves.{name} is for {count} inverters, but the feeder has {inverters}; give "
                "one setting for all, or one for each"
            )
    return replace(curves)


def share_at(points: Tensor, voltage: Tensor) -> Tensor:
    """A curve (K, 2) or (H, K, 2) at the voltages (..., H)."""
    knots, shares = points.unbind(-1)
    passed = ((voltage[..., None] - knots[..., :-1]) / knots.diff()).clamp(0, 1)
    return shares[..., 0] + (passed * shares.diff()).sum(-1)


def steepest_slope(points: Tensor) -> Tensor:
    """() or (H,): the fastest fall of a curve, in shares for each pu."""
    knots, shares = points.unbind(-1)
    return torch.nn.functional.pad(-shares.diff() / knots.diff(), (0, 1)).amax(-1)


def _numbers(name: str, value: TensorLike, **rules: Any) -> Tensor:
    """As `checks.as_tensor`, where lists may hold tensors. A tensor stays the same object."""
    if isinstance(value, list | tuple) and _holds_tensor(value):
        parts = [_numbers(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"the entries of {name} differ in length")
        device = checks.placement(*(part for part in parts if part.requires_grad))[0]
        value = torch.stack([part.to(device, torch.float64) for part in parts])
    device = value.device if isinstance(value, Tensor) else torch.device("cpu")
    return checks.as_tensor(name, value, device, dtype=None, **rules)


def _holds_tensor(value: object) -> bool:
    nested = isinstance(value, list | tuple) and any(map(_holds_tensor, value))
    return nested or isinstance(value, Tensor)


def _points(name: str, value: TensorLike) -> Tensor:
    points = _numbers(name, value)
    if points.ndim not in (2, 3) or points.shape[-1] != 2 or not points.shape[-2]:
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}, but must be (K, 2) or (H, K, 2): at least "
            "one point (voltage in pu, share of the rating)"
        )
    knots, shares = points.detach().double().unbind(-1)
    (lowest, highest), (least, most) = _VOLTAGE_RANGE, _SHARE_RANGES[name]
    pad = torch.nn.functional.pad
    rules = {
        f"its voltage must be in pu, from {lowest} to {highest}, and come first": (
            (knots >= lowest) & (knots <= highest)
        ),
        f"its share of the rating must be from {least} to {most}, not in kW or per cent": (
            (shares >= least - _SHARE_SLACK) & (shares <= most + _SHARE_SLACK)
        ),
        f"the points are out of order: voltages must rise by at least {NARROWEST_SEGMENT:g} pu": (
            pad(knots.diff() > 0.9 * NARROWEST_SEGMENT, (1, 0), value=True)
        ),
        "its share must not rise with the voltage, which would drive the voltage further off"
        + ("; negative reactive power is absorbed" if name == "volt_var" else ""): (
            pad(shares.diff() <= _SHARE_SLACK, (1, 0), value=True)
        ),
    }
    for rule, holds in rules.items():
        if not holds.all():
            index = (~holds).nonzero()[0].tolist()
            voltage, share = points[tuple(index)].tolist()
            raise ValueError(f"{name}{index} is ({voltage:g}, {share:g}), but {rule}")
    return points


def _one_or_each(name: str, tensor: Tensor) -> Tensor:
    if tensor.ndim > 1:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must be a number or (H,)")
    return tensor


def _export_limit(value: TensorLike) -> Tensor:
    limit = value
    if not _holds_tensor(value):
        with suppress(TypeError, ValueError):  # `_numbers` words the error, but refuses infinity
            limit = torch.tensor(value, dtype=torch.float64)
    if not (isinstance(limit, Tensor) and limit.is_floating_point()):
        limit = _numbers("export_limit", value)
    checks.require("export_limit", limit, limit >= 0, "at least 0 kW")
    return _one_or_each("export_limit", limit)


def _max_reactive(value: TensorLike) -> Tensor:
    share = _numbers("max_reactive", value, minimum=0.0)
    checks.require("max_reactive", share, share <= 1, "a share of the rating, at most 1")
    return _one_or_each("max_reactive", share)


def _response_time(value: TensorLike) -> Tensor:
    seconds = _numbers("response_time", value, size=(2, "of volt-watt and volt-var"))
    checks.require("response_time", seconds, seconds > 0, "a positive number of seconds")
    if seconds.ndim > 2:
        raise ValueError(f"response_time has shape {tuple(seconds.shape)}, not (2,) or (H, 2)")
    return seconds


def _taper(value: TensorLike) -> Tensor:
    shares = _numbers("volt_var_taper", value, size=(2, "of its start and its end"), minimum=0.0)
    checks.require("volt_var_taper", shares, shares <= 1, "a share of the rated power, at most 1")
    if shares.ndim > 2:
        raise ValueError(f"volt_var_taper has shape {tuple(shares.shape)}, not (2,) or (H, 2)")
    return shares


def _choice(name: str, value: str | Sequence[str]) -> str | tuple[str, ...]:
    each = tuple(value) if isinstance(value, list | tuple) else (value,)
    for entry in each:
        checks.require_choice(name, entry, CHOICES[name])
    return value if isinstance(value, str) else each

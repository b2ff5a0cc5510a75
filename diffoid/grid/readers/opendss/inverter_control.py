"""OpenDSS's InvControl, in its volt-var and volt-watt modes, as `Curves`."""

import itertools
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from diffoid.grid.circuit import Circuit, FeederError
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.stacking import stack
from diffoid.grid.readers.common import some
from diffoid.grid.readers.opendss import devices
from diffoid.grid.readers.opendss.grid import NodeGrid
from diffoid.grid.readers.opendss.model import Element, SolvedScript

_CURVES_OF_MODE = {
    "voltvar": ("volt_var",),
    "voltwatt": ("volt_watt",),
    "vv_vw": ("volt_var", "volt_watt"),
}
_CURVE_PROPERTY = {"volt_var": "vvc_curve1", "volt_watt": "voltwatt_curve"}
_VOLTAGES = (0.5, 1.5)  # pu; the part of a curve that is kept


def with_inverter_controls(circuit: Circuit, model: SolvedScript, grid: NodeGrid) -> Circuit:
    """`circuit` with the script's curves. They are in pu of each PVSystem's kV, as in OpenDSS."""
    systems = {system.name.lower(): system for system in model.all("pvsystem")}
    settings: dict[str, dict[str, Any]] = {name: {} for name in systems}
    for control in model.enabled("invcontrol") if model.controls_on else ():
        for kind in _kinds_of_curve(control):
            points = _points(control, kind, model)
            for name in _controlled(control, systems):
                if kind in settings[name]:
                    raise FeederError(
                        f"{control} gives {systems[name]} a second {kind} curve; disable one"
                    )
                read = _volt_var if kind == "volt_var" else _volt_watt
                settings[name] |= read(control, systems[name], points)
    if not any(settings.values()):
        return circuit
    reactive = [systems[name] for name in systems if "volt_var" in settings[name]]
    if found := [system for system in reactive if system.properties["pfpriority"] == "yes"]:
        warnings.warn(
            f"pfpriority of {some(found)} is ignored: volt-var keeps its vars or its watts",
            stacklevel=2,
        )
    inverters = []
    for inverter, (name, system) in zip(circuit.inverters, systems.items(), strict=True):
        if settings[name] and inverter.ports:
            inverter = replace(inverter, nominal=devices.nominal(system, grid))
        if "volt_var" in settings[name]:  # its kvar is just where the control left it
            inverter = replace(inverter, fixed_kvar=0.0, fixed_tangent=0.0)
        inverters.append(inverter)
    return replace(circuit, inverters=tuple(inverters), curves=stack(list(settings.values())))


def _kinds_of_curve(control: Element) -> tuple[str, ...]:
    given = control.properties
    setting = "combimode" if given["combimode"] else "mode"
    if given[setting] not in _CURVES_OF_MODE:
        raise FeederError(
            f"diffoid cannot model {control} with {setting}={given[setting]}; use mode=voltvar, "
            "mode=voltwatt or combimode=vv_vw, or disable it"
        )
    return _CURVES_OF_MODE[given[setting]]


def _controlled(control: Element, systems: dict[str, Element]) -> list[str]:
    listed = re.findall(r'[^\s,\[\]"]+', control.properties["derlist"])
    if others := [name for name in listed if name.removeprefix("pvsystem.") not in systems]:
        raise FeederError(
            f"{control} acts on {some(others)}, but diffoid has curves for a PVSystem only; "
            "name those in its DERList"
        )
    names = [name.removeprefix("pvsystem.") for name in listed] or list(systems)
    for name in names:
        if systems[name].phases > 1 and control.properties["monvoltagecalc"] != "avg":
            raise FeederError(
                f"diffoid cannot model {control} with monvoltagecalc="
                f"{control.properties['monvoltagecalc']} on the phases of {systems[name]}; use avg"
            )
    return list(dict.fromkeys(names))


def _points(control: Element, kind: str, model: SolvedScript) -> np.ndarray:
    """(2, K): the voltages and the values of the control's curve."""
    name = control.properties[_CURVE_PROPERTY[kind]]
    if name not in model.xy_curves:
        raise FeederError(f"{control} has no curve; name an XYCurve in {_CURVE_PROPERTY[kind]}")
    points = np.array(model.xy_curves[name])
    place = f"xycurve.{name} of {control}"
    if not (np.isfinite(points).all() and (np.diff(points[0]) > 0).all()):
        raise FeederError(f"the voltages of {place} must rise from point to point; check its npts")
    if not ((points[0] >= _VOLTAGES[0]) & (points[0] <= _VOLTAGES[1])).any():
        raise FeederError(f"the voltages of {place} must be in pu")
    try:
        Curves(**{kind: _scaled(points, 1, 1, least=-1 if kind == "volt_var" else 0)})  # type: ignore[arg-type]
    except ValueError as error:
        raise FeederError(f"{place}: {error}") from None
    return points


def _volt_var(control: Element, system: Element, points: np.ndarray) -> dict[str, Any]:
    supplied, absorbed = (
        abs(system.number(name)) / system.number("kva") for name in ("kvarmax", "kvarmaxabs")
    )
    settings = {"priority": "active" if system.properties["wattpriority"] == "yes" else "reactive"}
    if control.properties["refreactivepower"] == "varmax":
        within = np.array(_scaled(points, 1, 1, least=-1)).T
        return settings | {"volt_var": _scaled(within, supplied, absorbed, least=-1)}
    return settings | {
        "volt_var": _scaled(points, 1, 1, least=-1),
        "volt_var_base": "available",
        "max_reactive": min(max(supplied, absorbed), 1),
    }


def _volt_watt(control: Element, system: Element, points: np.ndarray) -> dict[str, Any]:
    axis, panels = control.properties["voltwattyaxis"], system.number("pmpp") / system.number("kva")
    scale = {"pmpppu": panels, "pctpmpppu": panels * system.number("%pmpp") / 100}.get(axis, 1.0)
    return {
        "volt_watt": _scaled(points, scale, scale, least=0),
        "volt_watt_base": "available" if axis == "pavailablepu" else "rating",
    }


def _scaled(points: np.ndarray, above: float, below: float, *, least: float) -> list[list[float]]:
    """A curve with its positive and negative values scaled, and then kept from `least` to 1.

    OpenDSS carries the end segments on, where `Curves` are flat, so those are drawn out first.
    """
    x, y = points
    for end, inner, voltage in (0, 1, _VOLTAGES[0]), (-1, -2, _VOLTAGES[1]):
        if len(x) > 1 and y[end] != y[inner] and (voltage - x[end]) * (x[end] - x[inner]) > 0:
            value = y[end] + (voltage - x[end]) * (y[end] - y[inner]) / (x[end] - x[inner])
            x, y = x.copy(), y.copy()
            x[end], y[end] = voltage, value
    levels = [1 / above if above else np.inf, least / below if below else 0.0]
    levels += [0.0] * (above != below)
    corners = [
        x0 + (level - y0) * (x1 - x0) / (y1 - y0)
        for (x0, y0), (x1, y1) in itertools.pairwise(zip(x, y, strict=True))
        for level in levels
        if min(y0, y1) < level < max(y0, y1)
    ]
    voltages = np.unique(np.clip([*x, *corners], *_VOLTAGES).round(12))
    values = np.interp(voltages, x, y)
    shares = np.clip(values * np.where(values > 0, above, below), least, 1).round(12)
    return np.stack([voltages, shares], 1).tolist()

"""The rows of a net's tables of loads and generators, as devices on one phase or on three."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from diffoid.grid.circuit import CONSTANT_POWER
from diffoid.grid.readers.pandapower.tables import (
    in_service,
    is_one_of,
    is_unbalanced,
    numbers,
    refuse,
    row_names,
)

_Shares: TypeAlias = tuple[float, float, float]
PHASES = (0, 1, 2)


@dataclass(frozen=True)
class DeviceRow:
    """A row, or one phase of an asymmetric row whose phases differ."""

    name: str
    kind: str
    row: int
    kva: complex  # in the table's own sign, after its scaling
    phases: tuple[int, ...] = PHASES
    delta: bool = False
    rating: float = math.nan  # kVA, of an sgen
    zip_p: _Shares = CONSTANT_POWER
    zip_q: _Shares = CONSTANT_POWER
    limits: tuple[float, float, float] = (math.inf, -math.inf, math.inf)  # max kW; min, max kvar


@dataclass(frozen=True)
class NetDevices:
    """Which rows became the inverters and the loads, so that a plan can find them again."""

    inverters: tuple[DeviceRow, ...]
    loads: tuple[DeviceRow, ...]
    idle: tuple[DeviceRow, ...]  # sgens with neither a rating nor any power
    names: dict[str, list[str]]  # of each table's rows
    storage: tuple[DeviceRow, ...] = ()

    @classmethod
    def of(cls, net: Any) -> Self:
        prefixes = ("", "asymmetric_") if is_unbalanced(net) else ("",)
        sgens, loads = (
            [device for prefix in prefixes for device in table_devices(net, prefix + kind)]
            for kind in ("sgen", "load")
        )
        return cls(
            inverters=tuple(sgen for sgen in sgens if sgen.rating > 0),
            loads=tuple(loads),
            idle=tuple(sgen for sgen in sgens if not sgen.rating > 0),
            names={p + k: row_names(net, p + k) for p in prefixes for k in ("load", "sgen")}
            | {"storage": row_names(net, "storage")},
            storage=tuple(table_devices(net, "storage")),
        )


def table_devices(net: Any, kind: str) -> Iterator[DeviceRow]:
    table = net[kind]
    set_points = 1000 * _set_points(table, kind)
    scaling = np.ones(len(table)) if kind == "ward" else numbers(table, "scaling")
    damaged = ~np.isfinite(set_points.sum(1) * scaling) & in_service(table)
    rating = 1000 * numbers(table, "sn_mva")
    limits = np.stack([limit(table, name) for name in ("max_p_mw", "min_q_mvar", "max_q_mvar")], 1)
    # With no rating of its own, an inverter has room for its vars beside its highest output.
    needed = np.hypot(limits[:, 0], np.nan_to_num(set_points.sum(1).imag))
    capped = (limits[:, 0] > 0) & np.isfinite(limits[:, 0])
    rating = np.where(rating > 0, rating, np.where(capped, needed, np.nan))
    if kind.endswith("sgen"):
        refuse(net, kind, damaged & ~(rating > 0), "an inverter needs a rating; set its sn_mva")
    else:
        refuse(net, kind, damaged, "its power is not a finite number")
    set_points, scaling = np.nan_to_num(set_points), np.nan_to_num(scaling)
    delta = is_one_of(table, "type", "delta").tolist()
    zip_p, zip_q = _zip_shares(net, kind, "p"), _zip_shares(net, kind, "q")
    for row, name in enumerate(_device_names(net, kind)):
        parts = _parts(set_points[row].tolist())
        for phases, kva in parts.items():
            yield DeviceRow(
                name=name if len(parts) == 1 else f"{name}.{phases[0] + 1}",
                kind=kind,
                row=row,
                kva=kva * float(scaling[row]),
                phases=phases,
                delta=delta[row],
                rating=_rating(float(rating[row]), kva, list(parts.values())),
                zip_p=zip_p[row],
                zip_q=zip_q[row],
                limits=tuple(limits[row].tolist()),
            )


def limit(table: Any, column: str) -> np.ndarray:
    """A column such as "min_q_mvar" in kW or kvar, and infinite where it sets no limit."""
    values = 1000 * numbers(table, column)
    return np.where(np.isnan(values), -np.inf if column.startswith("min") else np.inf, values)


def _device_names(net: Any, kind: str) -> list[str]:
    """An asymmetric row gives way to a balanced row of the same name."""
    names, balanced = row_names(net, kind), kind.removeprefix("asymmetric_")
    taken = set(row_names(net, balanced)) if balanced != kind else set()
    return [f"{name}#asymmetric" if name in taken else name for name in names]


def _set_points(table: Any, kind: str) -> np.ndarray:
    """In MVA before `scaling`: (rows, 3) for an asymmetric table, and else (rows, 1)."""
    if kind == "motor":
        shaft = numbers(table, "pn_mech_mw") * numbers(table, "loading_percent")
        active = shaft / numbers(table, "efficiency_percent")
        return (active * (1 + 1j * np.tan(np.arccos(numbers(table, "cos_phi")))))[:, None]
    # A ward's impedance is among the admittances.
    parts = ("_a", "_b", "_c") if kind.startswith("asym") else ("s" if kind == "ward" else "",)
    powers = [numbers(table, f"p{x}_mw") + 1j * numbers(table, f"q{x}_mvar") for x in parts]
    return np.stack(powers, axis=1)


def _parts(powers: list[complex]) -> dict[tuple[int, ...], complex]:
    if len(set(powers)) == 1:
        return {PHASES: sum(powers)}
    return {(phase,): power for phase, power in enumerate(powers) if power}


def _rating(stated: float, own: complex, parts: list[complex]) -> float:
    """The stated rating, shared as the set points are; or else the set point."""
    if not stated > 0:
        return abs(own)
    return stated if len(parts) == 1 else stated * abs(own) / sum(map(abs, parts))


def _zip_shares(net: Any, kind: str, part: str) -> list[_Shares]:
    wanted = (net.get("user_pf_options") or {}).get("voltage_depend_loads", True)
    impedance, current = (
        np.nan_to_num(numbers(net[kind], f"const_{law}_{part}_percent")) / 100 * bool(wanted)
        for law in "zi"
    )
    return [(z, i, 1 - z - i) for z, i in zip(impedance.tolist(), current.tolist(), strict=True)]

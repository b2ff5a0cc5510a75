"""OpenDSS's loads, PV systems, generators and storage as devices across ports."""

import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from diffoid.grid.circuit import CONSTANT_POWER, GROUND, FeederError, Inverter, Load, Port
from diffoid.grid.readers.opendss.grid import NodeGrid
from diffoid.grid.readers.opendss.model import Element, SolvedScript

_Shares: TypeAlias = tuple[float, float, float]
_IMPEDANCE, _CURRENT = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
_SHARES_OF_MODEL = {
    1: (CONSTANT_POWER, CONSTANT_POWER),
    2: (_IMPEDANCE, _IMPEDANCE),
    3: (CONSTANT_POWER, _IMPEDANCE),
    5: (_CURRENT, _CURRENT),
    6: (CONSTANT_POWER, CONSTANT_POWER),
    7: (CONSTANT_POWER, _IMPEDANCE),
}
_KINDS = ("load", "pvsystem", "generator", "storage")
_EXPONENTIAL, _ZIPV = 4, 8
_FIXED_KVAR = (6, 7)  # models whose kvar no multiplier scales


def loads(model: SolvedScript, grid: NodeGrid) -> Iterator[Load]:
    for load in model.all("load"):
        scale = model.load_multiplier if load.properties["status"] == "variable" else 1.0
        p = load.number("kw") * scale
        q = load.number("kvar") * (1.0 if load.number("model") in _FIXED_KVAR else scale)
        if ports := _ports(load, grid):
            yield Load(load.name, ports, p, q, *_shares(load), _nominal(load, grid))
        else:
            yield Load(load.name, (), p, q)


def inverters(model: SolvedScript, grid: NodeGrid, min_power_factor: float) -> Iterator[Inverter]:
    for system in model.all("pvsystem"):
        rating = system.number("kva")
        most_kvar = min(abs(system.number(limit)) for limit in ("kvarmax", "kvarmaxabs"))
        # At this power factor the inverter reaches its kvar limit just at its rating.
        factor = math.sqrt(1 - (most_kvar / rating) ** 2) if most_kvar < rating else 0.0
        yield Inverter(system.name, _ports(system, grid), rating, max(factor, min_power_factor))


def fixed_loads(model: SolvedScript, grid: NodeGrid) -> Iterator[Load]:
    """Generators and storage, at the power that OpenDSS found for them."""
    for device in model.all("generator", "storage"):
        if not (ports := _ports(device, grid)):
            continue
        if device.number("model") != 1:
            raise FeederError(
                f"diffoid cannot model {device} with model={device.properties['model']}; use "
                "model=1 (constant power), or disable it"
            )
        kva = complex(device.volts @ device.amps.conj()) / 1000
        yield Load(device.name, ports, kva.real, kva.imag)


def require_all_or_none_open(model: SolvedScript) -> None:
    """OpenDSS's solution with a half-open device is arbitrary, so check this before using it."""
    for device in model.all(*_KINDS):
        if _is_on(device) and not device.closed.all():
            raise FeederError(f"{device} is open on some conductors; open all or none")


def unsupplied(model: SolvedScript, grid: NodeGrid) -> list[Element]:
    """The devices that are on, but cut off from every source."""
    return [each for each in model.all(*_KINDS) if _is_on(each) and not _is_supplied(each, grid)]


def _is_on(device: Element) -> bool:
    return device.enabled and bool(device.closed[0, : device.phases].any())


def _is_supplied(device: Element, grid: NodeGrid) -> bool:
    nodes = device.nodes[0]
    return _any(grid.live, nodes) or _any(grid.fed, nodes[: device.phases])


def _any(flags: np.ndarray, nodes: Iterable[int]) -> bool:
    return any(flags[node] for node in nodes if node != GROUND)


def _ports(device: Element, grid: NodeGrid) -> tuple[Port, ...]:
    """One for each phase; none if the device is off or has no supply."""
    if not (_is_on(device) and _is_supplied(device, grid)):
        return ()
    nodes = device.nodes[0].tolist()
    for node in nodes:
        if node != GROUND and not grid.wired[node]:
            raise FeederError(
                f"{device} is connected to node {grid.names[node]}, which has no path to a source "
                "or to ground; diffoid cannot model a floating neutral or a lost phase"
            )
    ends = [*nodes[1:], nodes[0]] if _is_delta(device) else [nodes[-1]] * device.phases
    ports = list(zip(nodes[: device.phases], ends, strict=False))
    if any(port[0] == port[1] or not _any(grid.live, port) for port in ports):
        raise FeederError(f"a phase of {device} has no voltage across it; check its bus1")
    # A port may be turned round without changing its power, and ground must come second.
    turned = [port[::-1] if port[0] == GROUND else port for port in ports]
    return tuple((grid.node(first), grid.node(second)) for first, second in turned)


def _is_delta(device: Element) -> bool:
    return device.properties["conn"] == "delta"


def _nominal(load: Element, grid: NodeGrid) -> float:
    """The rated voltage across one port, in pu of the load's bus."""
    volts = 1000 * load.number("kv")
    if volts <= 0:
        raise FeederError(f"{load} needs a positive kV")
    if load.phases in (2, 3) and not _is_delta(load):
        volts /= math.sqrt(3)
    return volts / float(grid.base[load.nodes.max()])


def _shares(load: Element) -> tuple[_Shares, _Shares]:
    model = int(load.number("model"))
    if model == _ZIPV:
        z, i, p, zq, iq, pq = map(float, load.properties["zipv"].strip("[] ").split()[:6])
        return (z, i, p), (zq, iq, pq)
    if model == _EXPONENTIAL:
        return _power_law(load, "cvrwatts"), _power_law(load, "cvrvars")
    return _SHARES_OF_MODEL[model]


def _power_law(load: Element, name: str) -> _Shares:
    exponent = load.number(name)
    if exponent not in (0, 1, 2):
        z, i = exponent * (exponent - 1) / 2, exponent * (2 - exponent)
        raise FeederError(
            f"diffoid cannot model {load} with model=4 and {name}={exponent:g}; use 0, 1 or 2, or "
            f"model=8, where the nearest shares for ZIPV are {z:.4g} {i:.4g} {1 - z - i:.4g}"
        )
    return (CONSTANT_POWER, _CURRENT, _IMPEDANCE)[int(exponent)]

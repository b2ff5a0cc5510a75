"""OpenDSS's loads, PV systems, generators and storage as devices across ports."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from diffoid.grid.circuit import CONSTANT_POWER, GROUND, FeederError, Inverter, Load, Port
from diffoid.grid.readers.common import some
from diffoid.grid.readers.generators import warn_of_held_power
from diffoid.grid.readers.opendss.grid import NodeGrid
from diffoid.grid.readers.opendss.model import Element, SolvedScript

_IMPEDANCE, _CURRENT = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
_SHARES_OF_MODEL = {
    1: (CONSTANT_POWER, CONSTANT_POWER),
    2: (_IMPEDANCE, _IMPEDANCE),
    3: (CONSTANT_POWER, _IMPEDANCE),
    5: (_CURRENT, _CURRENT),
    6: (CONSTANT_POWER, CONSTANT_POWER),
    7: (CONSTANT_POWER, _IMPEDANCE),
}
_SHARES_OF_EXPONENT = {0.0: CONSTANT_POWER, 1.0: _CURRENT, 2.0: _IMPEDANCE}
_KINDS = ("load", "pvsystem", "generator", "storage")
_EXPONENTIAL, _ZIPV = 4, 8
_LOAD_MODEL_OF_GENERATOR = {1: 1, 2: 2, 3: 1, 4: 1, 5: 3, 7: 1}
HOLDS_VOLTAGE = 3  # the model of a generator
_FIXED_KVAR = (6, 7)  # models whose kvar no multiplier scales


def loads(model: SolvedScript, grid: NodeGrid) -> Iterator[Load]:
    for load in model.all("load"):
        scale = model.load_multiplier if load.properties["status"] == "variable" else 1.0
        p = load.number("kw") * scale
        q = load.number("kvar") * (1.0 if load.number("model") in _FIXED_KVAR else scale)
        if ports := _ports(load, grid):
            yield Load(load.name, ports, p, q, nominal=nominal(load, grid), **_voltage_law(load))
        else:
            yield Load(load.name, (), p, q)


def inverters(model: SolvedScript, grid: NodeGrid, min_power_factor: float) -> Iterator[Inverter]:
    for system in model.all("pvsystem"):
        panels, given = system.number("pmpp"), system.properties
        night, kw, kvar = model.unlimited.get(system.name, (0.0, 1.0, 0.0))
        factor = system.number("pf") if not night and (kvar or not kw) else 1.0
        if not 0 < abs(factor) <= 1:
            raise FeederError(f"{system} has pf={factor:g}; give it one from -1 to 1, but not 0")
        yield Inverter(
            system.name,
            _ports(system, grid),
            system.number("kva"),
            min_power_factor,
            rated_power=panels,
            max_output=panels * system.number("%pmpp") / 100,
            reactive_range=(-abs(system.number("kvarmaxabs")), abs(system.number("kvarmax"))),
            taper=(
                panels * max(system.number("%pminnovars"), 0) / 100,
                panels * max(system.number("%pminkvarmax"), 0) / 100,
            ),
            fixed_kvar=night,
            fixed_tangent=math.sqrt(1 - factor**2) / factor + 0.0,
            priority="power_factor"
            if given["pfpriority"] == "yes"
            else "active"
            if given["wattpriority"] == "yes"
            else "reactive",
        )


def warn_of_unequal_limits(inverters: Iterable[Inverter]) -> None:
    """Past the smaller of its two limits, OpenDSS puts a power factor's vars at their own limit."""
    names = [
        each.name
        for each in inverters
        if each.reactive_limit < abs(each.fixed_tangent) * each.max_output
        and each.reactive_limit < abs(each.reactive_range[each.fixed_tangent > 0])
    ]
    if names:
        warnings.warn(
            f"{some(names)} has a pf and unequal kvarMax and kvarMaxAbs. OpenDSS makes its vars "
            "jump once they pass the smaller; here only the limit on their own side applies",
            stacklevel=2,
        )


def warn_of_cut_out(model: SolvedScript) -> None:
    """At their default too, the two matter where the script's own sun is below them."""
    dim = [
        system
        for system in model.enabled("pvsystem")
        if 0
        < 100 * system.number("irradiance") * system.number("pmpp")
        < system.number("kva") * max(system.number("%cutin"), system.number("%cutout"))
    ]
    if dim:
        warnings.warn(
            f"the script's irradiance leaves {some(dim)} below its %cutin or %cutout, where "
            "OpenDSS turns it off; diffoid takes the PV power that you give as its AC power",
            stacklevel=2,
        )


def storage(model: SolvedScript, grid: NodeGrid) -> Iterator[Load]:
    """At the power that OpenDSS found for each unit."""
    for unit in model.all("storage"):
        ports = _ports(unit, grid)
        kva = unit.solved_kva if ports else 0j
        yield Load(unit.name, ports, kva.real, kva.imag)


def generators(model: SolvedScript, grid: NodeGrid) -> Iterator[Load]:
    """At the power that OpenDSS found for them, and the voltage that it found there."""
    regulating = []
    for device in model.all("generator"):
        if not (ports := _ports(device, grid)):
            continue
        if (law := int(device.number("model"))) not in _LOAD_MODEL_OF_GENERATOR:
            raise FeederError(
                f"diffoid cannot model {device} with model={law}; use model=1 (constant power), "
                "or disable it"
            )
        regulating += [device.name] * (law == HOLDS_VOLTAGE)
        nodes = [grid.node(node) for node in device.nodes[0].tolist()]
        volts = {GROUND: 0j} | dict(zip(nodes, device.volts.tolist(), strict=True))
        across = np.array([abs(volts[first] - volts[second]) for first, second in ports])
        found = math.sqrt(np.mean(across**2)) / float(grid.base[device.nodes.max()])
        kva, shares = device.solved_kva, _SHARES_OF_MODEL[_LOAD_MODEL_OF_GENERATOR[law]]
        yield Load(device.name, ports, kva.real, kva.imag, *shares, nominal=found)
    if regulating:
        warn_of_held_power(regulating)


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


def nominal(load: Element, grid: NodeGrid) -> float:
    """The rated voltage across one port, in pu of the load's bus."""
    volts = 1000 * load.number("kv")
    if volts <= 0:
        raise FeederError(f"{load} needs a positive kV")
    if load.phases in (2, 3) and not _is_delta(load):
        volts /= math.sqrt(3)
    return volts / float(grid.base[load.nodes.max()])


def _voltage_law(load: Element) -> dict[str, Any]:
    """The fields of a `Load` that say how its power follows the voltage."""
    model = int(load.number("model"))
    if model == _ZIPV:
        zipv = load.numbers("zipv")
        if len(zipv) < 6:
            raise FeederError(f"{load} has model=8, but no ZIPV")
        return {"zip_p": tuple(zipv[:3]), "zip_q": tuple(zipv[3:6])}
    if model == _EXPONENTIAL:
        exponents = load.number("cvrwatts"), load.number("cvrvars")
        if not set(exponents) <= _SHARES_OF_EXPONENT.keys():
            return {"exponents": exponents}
        zip_p, zip_q = (_SHARES_OF_EXPONENT[exponent] for exponent in exponents)
    else:
        zip_p, zip_q = _SHARES_OF_MODEL[model]
    return {"zip_p": zip_p, "zip_q": zip_q}

"""OpenDSS's loads, PV systems, generators and storage as devices across ports."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from diffoid.grid.circuit import CONSTANT_POWER, GROUND, FeederError, Inverter, Load, Port
from diffoid.grid.readers.opendss_engine import elements, text
from diffoid.grid.readers.opendss_grid import Grid, closed_conductors, element_nodes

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
_EXPONENTIAL, _ZIPV = 4, 8
_FIXED_KVAR = (6, 7)  # models whose kvar no multiplier scales


def loads(engine: Any, grid: Grid) -> Iterator[Load]:
    for name in elements(engine, "load"):
        ports = _ports(engine, grid)
        model = int(text(engine, "model"))
        scale = engine.Solution.LoadMult() if text(engine, "status") == "variable" else 1.0
        p = float(text(engine, "kw")) * scale
        q = float(text(engine, "kvar")) * (1.0 if model in _FIXED_KVAR else scale)
        if not math.isfinite(p + q):
            raise FeederError(f"the power of load.{name} is not a finite number")
        if ports:
            yield Load(name, ports, p, q, *_shares(engine, model), _nominal(engine, grid))
        else:
            yield Load(name, (), p, q)


def inverters(engine: Any, grid: Grid, min_power_factor: float) -> Iterator[Inverter]:
    for name in elements(engine, "pvsystem"):
        rating = float(text(engine, "kva"))
        most_kvar = min(abs(float(text(engine, limit))) for limit in ("kvarmax", "kvarmaxabs"))
        # At this power factor the inverter reaches its kvar limit just at its rating.
        factor = math.sqrt(1 - (most_kvar / rating) ** 2) if most_kvar < rating else 0.0
        yield Inverter(name, _ports(engine, grid), rating, max(factor, min_power_factor))


def fixed_loads(engine: Any, grid: Grid) -> Iterator[Load]:
    """Generators and storage, at the power that OpenDSS found for them."""
    for kind in "generator", "storage":
        for name in elements(engine, kind):
            if not (ports := _ports(engine, grid)):
                continue
            if (model := text(engine, "model")) != "1":
                raise FeederError(
                    f"diffoid cannot model {kind}.{name} with model={model}; use model=1 "
                    "(constant power), or disable it"
                )
            p, q = engine.CktElement.TotalPowers()[:2]
            yield Load(name, ports, p, q)


def _ports(engine: Any, grid: Grid) -> tuple[Port, ...]:
    """One for each phase of the active device; none if it is off or has no supply."""
    element = engine.CktElement
    if not element.Enabled():
        return ()
    nodes, phases = element_nodes(engine)[0].tolist(), element.NumPhases()
    closed = closed_conductors(engine)[0]
    if not closed[:phases].any():
        return ()
    if not (_any(grid.live, nodes) or _any(grid.fed, nodes[:phases])):
        grid.unsupplied.append(element.Name())
        return ()
    if not closed.all():
        raise FeederError(f"{element.Name()} is open on some conductors; open all or none")
    for node in nodes:
        if node != GROUND and not grid.wired[node]:
            raise FeederError(
                f"{element.Name()} is connected to node {grid.names[node]}, which has no path to "
                "a source or to ground; diffoid cannot model a floating neutral or a lost phase"
            )
    delta = _is_delta(engine)
    ports = [(nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]) for k in range(phases)]
    for port in ports:
        if port[0] == port[1] or not _any(grid.live, port):
            raise FeederError(f"a phase of {element.Name()} has no voltage across it; check bus1")
    # A port may be turned round without changing its power, and ground must come second.
    turned = [port[::-1] if port[0] == GROUND else port for port in ports]
    return tuple((grid.node(first), grid.node(second)) for first, second in turned)


def _any(flags: np.ndarray, nodes: Iterable[int]) -> bool:
    return any(flags[node] for node in nodes if node != GROUND)


def _is_delta(engine: Any) -> bool:
    return text(engine, "conn") == "delta"


def _nominal(engine: Any, grid: Grid) -> float:
    """The active load's rated voltage across one port, in pu of its bus."""
    volts = 1000 * float(text(engine, "kv"))
    if not 0 < volts < math.inf:
        raise FeederError(f"{engine.CktElement.Name()} needs a positive kV")
    if engine.CktElement.NumPhases() in (2, 3) and not _is_delta(engine):
        volts /= math.sqrt(3)
    return volts / float(grid.base[element_nodes(engine).max()])


def _shares(engine: Any, model: int) -> tuple[_Shares, _Shares]:
    if model == _ZIPV:
        z, i, p, zq, iq, pq = map(float, text(engine, "zipv").strip("[] ").split()[:6])
        return (z, i, p), (zq, iq, pq)
    if model == _EXPONENTIAL:
        return _power_law(engine, "cvrwatts"), _power_law(engine, "cvrvars")
    return _SHARES_OF_MODEL[model]


def _power_law(engine: Any, name: str) -> _Shares:
    exponent = float(text(engine, name))
    if exponent not in (0, 1, 2):
        z, i = exponent * (exponent - 1) / 2, exponent * (2 - exponent)
        raise FeederError(
            f"diffoid cannot model {engine.CktElement.Name()} with model=4 and {name}={exponent:g}"
            f"; use 0, 1 or 2, or model=8, where the nearest shares for ZIPV are {z:.4g} {i:.4g} "
            f"{1 - z - i:.4g}"
        )
    return (CONSTANT_POWER, _CURRENT, _IMPEDANCE)[int(exponent)]

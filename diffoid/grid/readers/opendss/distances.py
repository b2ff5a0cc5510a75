"""Distances in an OpenDSS circuit, for the correlation of forecast errors."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from diffoid.grid.circuit import GROUND
from diffoid.grid.readers.common import in_metres
from diffoid.grid.readers.opendss.grid import NodeGrid
from diffoid.grid.readers.opendss.model import Element, SolvedScript, bus_of
from diffoid.grid.readers.opendss.rules import BRANCHES

_METRES = {"mi": 1609.344, "kft": 304.8, "km": 1e3, "m": 1.0, "ft": 0.3048, "in": 0.0254}
_METRES |= {"cm": 0.01, "mm": 0.001}
_SWITCH_LENGTH = 0.001  # what OpenDSS gives a switch, with no unit


class Link(NamedTuple):
    start: str
    end: str
    metres: float  # NaN where the script states no unit


def read_links(model: SolvedScript) -> list[Link]:
    """The closed branches between buses. Only lines have a length."""
    links = []
    for branch in model.enabled(*BRANCHES):
        if branch.closed.all(0).any():
            buses = [bus_of(model.nodes[node]) for node in branch.nodes.max(1) if node != GROUND]
            metres = _length(branch, model.code_units) if branch.kind == "line" else 0.0
            links += [Link(buses[0], end, metres) for end in buses[1:] if end != buses[0]]
    return links


def _length(line: Element, code_units: Mapping[str, str]) -> float:
    length, unit = abs(line.number("length")), line.properties["units"]
    if unit == "none":
        if length <= _SWITCH_LENGTH:
            return 0.0
        unit = code_units.get(line.properties["linecode"], unit)
    return length * _METRES.get(unit, math.nan)


def spans(links: list[Link], grid: NodeGrid) -> tuple[tuple[int, int, float], ...]:
    """Node, node and metres, with all nodes of a bus in one place. Empty if a length is unknown."""
    hubs: dict[str, int] = {}
    within = [(hubs.setdefault(bus, node), node, 0.0) for node, bus in enumerate(_buses(grid))]
    between = [(hubs[a], hubs[b], metres) for a, b, metres in links if a in hubs and b in hubs]
    if not sum(metres for _, _, metres in between) > 0:
        return ()
    return (*within, *between)


def positions(
    coordinates: Mapping[str, tuple[float, float]],
    links: list[Link],
    grid: NodeGrid,
    needed: set[int],
) -> np.ndarray | None:
    """(nodes, 2) in metres, if the coordinates are a map that shows the `needed` nodes."""
    known = {bus: point for bus, point in coordinates.items() if math.isfinite(sum(point))}
    lines = [link for link in links if link.metres > 0 and {link.start, link.end} <= known.keys()]
    buses = _buses(grid)
    if not lines or any(buses[node] not in known for node in needed):
        return None
    starts, ends = np.array([(known[a], known[b]) for a, b, _ in lines]).swapaxes(0, 1)
    length = sum(line.metres for line in lines)
    points = np.zeros((grid.admittance.shape[0], 2))
    points[: len(buses)] = [known.get(bus, (0.0, 0.0)) for bus in buses]
    return in_metres(points, starts - ends, length, starts[:, 1].mean(), 1.0, _METRES["ft"])


def _buses(grid: NodeGrid) -> list[str]:
    """The bus of each kept node but the ideal ones."""
    named = zip(grid.names, grid.kept, strict=False)
    return [bus_of(name) for name, kept in named if kept]

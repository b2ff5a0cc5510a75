"""Which buses serve their customers between phases: delta, open delta and high leg.

Conductors and windings join the nodes into *islands*. A *coil* is the pair of nodes of a winding,
or of one phase of a source or a device.
"""

import cmath
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from diffoid.grid.circuit import GROUND, Port
from diffoid.grid.readers.opendss.model import Element, SolvedScript, bus_of
from diffoid.grid.readers.opendss.rules import DEVICES, WINDINGS

STRAY_VOLTS = 50.0  # below this, a bus is dead or has only a neutral
_PHASE = 0.3  # of an island's highest voltage to ground; a neutral stays below it
_HIGH_LEG = math.sqrt(3) / 2  # of the voltage between phases
# The ratio and the degrees between two voltages to ground: at a high leg, and by a grounded corner.
_OFF_CENTRE = ((math.sqrt(3), 90), (1.0, 60))
_RATIO_SLACK, _ANGLE_SLACK = 0.08, 8

_Coils: TypeAlias = list[tuple[str, list[Port]]]  # each element's kind, and its coils


class Deltas(NamedTuple):
    across: dict[str, float]  # by bus, the volts between its phases with no device connected
    # The nodes that serve against ground too, with their share of those volts: 1/2 for a leg of a
    # centre tap, and 1 beside a grounded corner. A high leg is not among them.
    to_ground: dict[int, float]


def find_deltas(model: SolvedScript, idle: np.ndarray) -> Deltas:
    """From the nodes' complex volts to ground with no device connected."""
    coils = [(each.kind, _coils(each)) for each in model.enabled(*DEVICES, *WINDINGS)]
    labels = _islands(model, coils)
    highest = np.zeros(len(idle))
    np.maximum.at(highest, labels, abs(idle))
    live = np.flatnonzero(abs(idle) > np.maximum(_PHASE * highest[labels], STRAY_VOLTS))
    volts, island = dict(zip(live.tolist(), idle[live].tolist(), strict=True)), labels.tolist()
    grounded, served, in_wye = _connections(coils, island, volts)
    earthed = {max(wire) for wire in _wires(model, "line", "reactor") if GROUND in wire}
    grounded |= {island[neutral] for neutral in earthed - volts.keys() - {GROUND}}
    floating = set(island) - grounded - in_wye
    three_wire = served & floating

    phases = defaultdict(list)
    for node in volts:
        phases[bus_of(model.nodes[node]), island[node]].append(node)
    across: dict[int, float] = defaultdict(float)
    off_centre = set()
    for (_, own), nodes in phases.items():
        for first, second in itertools.combinations([volts[node] for node in nodes], 2):
            across[own] = max(across[own], abs(first - second))
            if own in grounded and _is_off_centre(first, second):
                off_centre.add(own)
            elif own in floating and abs(abs(first / second) - 1) > _RATIO_SLACK:
                three_wire.add(own)  # though it serves nobody, the ground would mislead
    found = Deltas({}, {})
    for (bus, own), nodes in phases.items():
        if (own in three_wire or own in off_centre) and across[own] > STRAY_VOLTS:
            found.across[bus] = across[own]
            for node in nodes if own in off_centre else ():
                size = abs(volts[node]) / across[own]
                share = min(0.5, _HIGH_LEG, 1.0, key=lambda option: abs(option - size))
                if share != _HIGH_LEG:
                    found.to_ground[node] = share
    return found


def _connections(
    coils: _Coils, island: list[int], volts: dict[int, complex]
) -> tuple[set[int], set[int], set[int]]:
    """The islands that a winding grounds, that serve between phases, and that serve otherwise.

    `volts` holds the phases. OpenDSS grounds every source, so the customers decide for its island.
    """
    depth = _depths(coils, island)
    grounded, served, in_wye = (set[int]() for _ in range(3))
    for kind, pairs in coils:
        places = [island[max(pair)] for pair in pairs]
        for (first, second), own in zip(pairs, places, strict=True):
            between = first in volts and second in volts
            if kind in WINDINGS:
                if GROUND in (first, second):
                    grounded.add(own)
                elif between and 0 < depth[own] < max(depth[place] for place in places):
                    served.add(own)
            elif kind != "vsource":
                (served if between else in_wye).add(own)
    return grounded, served, in_wye


def _is_off_centre(first: complex, second: complex) -> bool:
    size, angle = cmath.polar(first / second)
    return any(
        abs(max(size, 1 / size) / ratio - 1) < _RATIO_SLACK
        and abs(abs(math.degrees(angle)) - degrees) < _ANGLE_SLACK
        for ratio, degrees in _OFF_CENTRE
    )


def _coils(element: Element) -> list[Port]:
    count, terminals = element.phases, element.nodes.tolist()
    pairs: list[Port] = []
    if element.kind == "vsource":
        pairs += zip(*terminals, strict=True)
    else:
        words = element.words("conns" if element.kind in WINDINGS else "conn")
        for nodes, connection in zip(terminals, words, strict=False):
            if element.kind == "autotrans":
                ends = nodes[count:]
            elif connection == "delta":
                ends = [*nodes[1:count], nodes[0 if count > 2 else count]]
            else:
                ends = [nodes[-1]] * count
            pairs += zip(nodes[:count], ends, strict=False)
    return [pair for pair in pairs if max(pair) != GROUND]


def _wires(model: SolvedScript, *kinds: str) -> Iterator[Port]:
    for branch in model.enabled(*kinds):
        if len(branch.nodes) == 2:
            wires = zip(*branch.nodes.tolist(), *branch.closed.tolist(), strict=True)
            yield from ((start, end) for start, end, *closed in wires if all(closed))


def _islands(model: SolvedScript, coils: _Coils) -> np.ndarray:
    """(nodes,) a label that the nodes of an island share."""
    pairs = [pair for kind, own in coils if kind in WINDINGS for pair in own]
    pairs += _wires(model, "line", "reactor", "capacitor")
    # The phases of a bus belong together, also where only the ground joins their windings.
    first: dict[str, int] = {}
    pairs += [(first.setdefault(bus_of(name), node), node) for node, name in enumerate(model.nodes)]
    ends, size = np.array([pair for pair in pairs if GROUND not in pair]).T, len(model.nodes)
    graph = sparse.csr_array((np.ones(ends.shape[1]), ends), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _depths(coils: _Coils, island: list[int]) -> dict[int, float]:
    """How many transformers lie between each island and a source."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    front: set[int] = set()
    for kind, pairs in coils:
        joined = {island[max(pair)] for pair in pairs}
        if kind == "vsource":
            front |= joined
        for own in joined if kind in WINDINGS else ():
            neighbours[own] |= joined
    depth: dict[int, float] = defaultdict(lambda: math.inf)
    for count in itertools.count():
        if not (front := front - depth.keys()):
            break
        depth |= dict.fromkeys(front, count)
        front = set().union(*(neighbours[own] for own in front))
    return depth

"""Where to draw a feeder: at its coordinates, or else as a one-line diagram."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from diffoid.grid.circuit import GROUND, Circuit

_PHASE = re.compile(r"(\.[\dabc]{1,2}){1,2}$")  # as in "pole.2", "pole.b" or "pole.1.2"
_FAR = 30  # times the median distance from the middle of the homes


@dataclass(frozen=True, eq=False)
class Layout:
    """Points are (·, 2), and NaN for what is disconnected."""

    lines: np.ndarray  # (E, ·, 2), each a path
    sources: np.ndarray
    inverters: np.ndarray
    buses: np.ndarray
    branches: np.ndarray  # NaN too for one that has no rating
    is_to_scale: bool

    @classmethod
    def of(cls, circuit: Circuit) -> Self:
        links = sparse.coo_array(abs(circuit.admittance))
        homes = np.array([x.ports[0][0] if x.ports else GROUND for x in circuit.inverters], int)
        at = _coordinates(circuit, links, homes[homes != GROUND])
        is_to_scale = at is not None
        if at is not None:
            ends = np.unique(np.hstack([at[links.row], at[links.col]]), axis=0)
            lines, inverters = ends.reshape(-1, 2, 2), _points(at, homes)
        else:
            at, lines, inverters = _diagram(circuit, links, homes)
        rows, branches = circuit.branches, np.zeros((len(circuit.branches.names), 2))
        np.add.at(branches, rows.branch, at[rows.node])
        counts = np.bincount(rows.branch, minlength=len(branches))[:, None]
        buses = np.array([bus.port[0] if bus.port else GROUND for bus in circuit.buses], int)
        return cls(
            lines=lines,
            sources=at[circuit.source_nodes],
            inverters=inverters,
            buses=_points(at, buses),
            branches=branches / np.where(counts > 0, counts, np.nan),
            is_to_scale=is_to_scale,
        )


def _coordinates(circuit: Circuit, links: sparse.coo_array, homes: np.ndarray) -> np.ndarray | None:
    """(nodes, 2), unless the file has none, or so few that homes would hide each other."""
    at = circuit.positions
    if at is None or len(np.unique(at[homes].round(1), axis=0)) <= max(1, len(homes) / 2):
        return None
    # Files put a bus that has no coordinates at (0, 0). It takes those of the nearest that has.
    distance = np.linalg.norm(at - np.median(at[homes], 0), axis=1)
    near = np.flatnonzero(distance <= _FAR * np.median(distance))
    nearest = dijkstra(links, False, near, True, unweighted=True, min_only=True)[2]
    return at[np.where(nearest < 0, near[0], nearest)]


def _points(positions: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.where(nodes[:, None] == GROUND, np.nan, positions[nodes])


def _diagram(
    circuit: Circuit, links: sparse.coo_array, homes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes' points, the lines and the inverters' points, on a tree that opens any loops."""
    place = _places(circuit, links)
    count, connected = place.max() + 1, homes != GROUND
    graph = _graph(place[links.row], place[links.col], count)
    order, parent = breadth_first_order(graph, place[circuit.source_nodes[0]], directed=False)
    # A home that is alone at the end of a line is that end. Any other hangs from its bus.
    hosts = np.where(connected, place[homes], -1)
    uses = np.bincount(np.append(parent[order[1:]], hosts[connected]), minlength=count)
    hangs = connected & (uses[hosts] > 1)
    dots = np.where(hangs, count + np.arange(len(homes)), hosts)
    order, parent = np.append(order, dots[hangs]), np.append(parent, hosts)
    at = _comb(order, parent)
    start, end = at[parent[order[1:]]], at[order[1:]]
    corner = np.stack([end[:, 0], start[:, 1]], 1)
    return at[place], np.stack([start, corner, end], 1), _points(at, dots)


def _places(circuit: Circuit, links: sparse.coo_array) -> np.ndarray:
    """(nodes,) a number that the phases and the neutral of one bus share, as all sources do."""
    depth = dijkstra(links, False, circuit.source_nodes, unweighted=True, min_only=True)
    first: dict[tuple[str, float], int] = {}
    pairs = [(circuit.source_nodes[0], node) for node in circuit.source_nodes]
    for bus in circuit.buses:
        if bus.port:
            phase = first.setdefault((_PHASE.sub("", bus.name), depth[bus.port[0]]), bus.port[0])
            pairs += [(phase, node) for node in bus.port if node != GROUND]
    ends = np.array(pairs)
    return connected_components(_graph(ends[:, 0], ends[:, 1], len(depth)), directed=False)[1]


def _graph(starts: np.ndarray, ends: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(starts)), (starts, ends)), (size, size))


def _comb(order: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The largest branch at each fork runs on to the right, and the others hang below it.

    Forks are placed from right to left, each below all that it would touch, so no lines cross.
    """
    size, children = np.ones(len(parent)), defaultdict(list)
    for vertex in order[:0:-1].tolist():
        size[parent[vertex]] += size[vertex]
        children[parent[vertex]].append(vertex)
    at, lowest = np.full((len(parent), 2), np.nan), np.zeros(2 * len(parent), int)
    waiting = [(order[0], 0)]
    while waiting:
        vertex, first = waiting.pop()
        run, column = [], first
        while vertex is not None:
            *others, onward = sorted(children[vertex], key=size.__getitem__) or [None]
            at[vertex, 0] = column
            run.append(vertex)
            column += len(run) == 1 and bool(others)  # clear of the line that comes from above
            waiting += [(other, column + offset) for offset, other in enumerate(others[::-1])]
            vertex, column = onward, column + max(1, len(others))
        lowest[first:column] = row = lowest[first:column].max() + 1
        at[run, 1] = -row
    return at

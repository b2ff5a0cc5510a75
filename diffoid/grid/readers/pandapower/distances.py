"""Distances in a pandapower net, for the correlation of forecast errors."""

import json
from typing import Any

import numpy as np

from diffoid.grid.readers.common import in_metres
from diffoid.grid.readers.pandapower.tables import numbers


def spans(net: Any, case: dict[str, Any], phases: int) -> tuple[tuple[int, int, float], ...]:
    """Node, node and metres for each branch of the converted case; only lines have a length."""
    if net.line.empty:
        return ()
    used = case["internal"]["branch_is"]
    metres = np.zeros(len(used))
    metres[slice(*net._pd2ppc_lookups["branch"]["line"])] = 1000 * numbers(net.line, "length_km")
    starts, ends = (phases * case["branch"][:, :2].real.astype(int)).T.tolist()
    nodes = range(phases * len(case["bus"]))
    within = [(node - node % phases, node, 0.0) for node in nodes if node % phases]
    return (*zip(starts, ends, metres[used].tolist(), strict=True), *within)


def positions(net: Any, node_of_bus: np.ndarray, nodes: int) -> np.ndarray | None:
    """(nodes, 2) in metres, if the coordinates are a map of every supplied bus."""
    supplied = node_of_bus >= 0
    if "geo" not in net.bus or net.line.empty:
        return None
    points = np.array([_point(geo) for geo in net.bus["geo"]])
    if not np.isfinite(points[supplied]).all():
        return None
    starts, ends = net.line["from_bus"].to_numpy(), net.line["to_bus"].to_numpy()
    live = supplied[starts] & supplied[ends]
    length = 1000 * numbers(net.line, "length_km")[live].sum()
    placed = np.zeros((nodes, 2))
    placed[node_of_bus[supplied]] = points[supplied]
    chords = (points[starts] - points[ends])[live]
    return in_metres(placed, chords, length, points[supplied, 1].mean(), 1.0)


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan

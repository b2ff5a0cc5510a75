"""Distances in a pandapower net, for the correlation of forecast errors."""

import json
from typing import Any

import numpy as np

from diffoid.grid.readers.pandapower.tables import numbers

_METRES_PER_DEGREE = 111_195.0


def spans(net: Any, case: dict[str, Any]) -> tuple[tuple[int, int, float], ...]:
    """Node, node and metres for each branch of the converted case; only lines have a length."""
    if net.line.empty:
        return ()
    used = case["internal"]["branch_is"]
    metres = np.zeros(len(used))
    metres[slice(*net._pd2ppc_lookups["branch"]["line"])] = 1000 * numbers(net.line, "length_km")
    starts, ends = case["branch"][:, :2].real.astype(int).T.tolist()
    return tuple(zip(starts, ends, metres[used].tolist(), strict=True))


def positions(net: Any, node_of_bus: np.ndarray, nodes: int) -> np.ndarray | None:
    """(nodes, 2) in metres, if the buses' coordinates are a map and not just a diagram.

    Coordinates have no stated unit. They count as metres or degrees only where, read so, they
    agree with the lines' lengths.
    """
    supplied = node_of_bus >= 0
    if "geo" not in net.bus or net.line.empty:
        return None
    points = np.array([_point(geo) for geo in net.bus["geo"]])
    if not np.isfinite(points[supplied]).all():
        return None
    latitude = np.deg2rad(points[supplied, 1].mean())
    starts, ends = net.line["from_bus"].to_numpy(), net.line["to_bus"].to_numpy()
    live = supplied[starts] & supplied[ends]
    length = 1000 * numbers(net.line, "length_km")[live].sum()
    for metres in points, points * [np.cos(latitude), 1] * _METRES_PER_DEGREE:
        straight = np.linalg.norm(metres[starts] - metres[ends], axis=1)[live].sum()
        if 0.5 * length < straight < 1.2 * length:
            result = np.zeros((nodes, 2))
            result[node_of_bus[supplied]] = metres[supplied]
            return result
    return None


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan

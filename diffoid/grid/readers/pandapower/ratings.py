"""The ratings of a net's lines and transformers, such that loading is `loading_percent` / 100."""

from typing import Any

import numpy as np
from scipy import sparse

from diffoid.grid.ratings import Branches
from diffoid.grid.readers.pandapower.case import Conductors
from diffoid.grid.readers.pandapower.tables import numbers, row_names

# For each rated end: which of the element's branches in the case, which end of it, and its side.
_ENDS = {
    "line": ((0, 0, "from"), (0, 1, "to")),
    "trafo": ((0, 0, "hv"), (0, 1, "lv")),
    "trafo3w": ((0, 0, "hv"), (1, 1, "mv"), (2, 1, "lv")),
}


def read_branches(
    net: Any, copy: Any, case: dict[str, Any], conductors: Conductors, node_of_bus: np.ndarray
) -> Branches:
    """Every row of the three tables. `copy` is the net that was converted to `case`."""
    used, phases = case["internal"]["branch_is"], conductors.phases
    names: list[str] = []
    ends: list[tuple[Any, ...]] = []
    for kind, places in _ENDS.items():
        table, first = copy[kind], len(names)
        names += [f"{kind}.{name}" for name in row_names(net, kind)]
        by_power = kind != "line" and copy._options["trafo_loading"] == "power"
        for block, end, side in places if len(table) else ():
            start = copy._pd2ppc_lookups["branch"][kind][0] + block * len(table)
            rows = np.flatnonzero(used[start : start + len(table)])
            in_case = np.cumsum(used)[start + rows] - 1
            node = case["branch"][in_case, end].real.astype(int)
            bus = table[f"{side}_bus"].to_numpy(int)[rows]
            rating = _rated_kva(table, kind, side)[rows]
            if not by_power:  # a current, so it scales with the voltage that reads as 1 pu
                rating = rating * _base_kv(case, node) / _rated_kv(table, kind, side)[rows]
            # An end that a switch opens has no bus of its own, and carries nothing.
            rating[node != node_of_bus[bus]] = np.nan
            current = conductors.into_branches[end][_each_phase(in_case, phases)]
            rating = np.repeat(rating / phases, phases)
            if (kind, end) == ("line", 1):  # with no shunt, this end would repeat the other
                other = conductors.into_branches[0][_each_phase(in_case, phases)]
                repeats = abs(current + other).sum(1) <= 1e-12 * rating
                rating[repeats & np.isclose(rating, ends[-1][1], rtol=1e-12)] = np.nan
            voltage = _each_phase(bus, phases) if by_power else np.full(len(rating), -1)
            branch = np.repeat(first + rows, phases)
            ends.append((current, rating, branch, _each_phase(node, phases), voltage))
    if not ends:
        return Branches.unrated(names, conductors.admittance.shape[0])
    currents, *columns = zip(*ends, strict=True)
    return Branches.of(names, sparse.vstack(currents), *map(np.concatenate, columns))


def _rated_kva(table: Any, kind: str, side: str) -> np.ndarray:
    """At `_rated_kv`."""
    if kind == "trafo3w":
        return 1000 * numbers(table, f"sn_{side}_mva")
    single = np.sqrt(3) * numbers(table, "max_i_ka") if kind == "line" else numbers(table, "sn_mva")
    return 1000 * single * numbers(table, "parallel") * np.nan_to_num(numbers(table, "df"), nan=1)


def _rated_kv(table: Any, kind: str, side: str) -> np.ndarray:
    return np.ones(len(table)) if kind == "line" else numbers(table, f"vn_{side}_kv")


def _base_kv(case: dict[str, Any], nodes: np.ndarray) -> np.ndarray:
    from pandapower.pypower.idx_bus import BASE_KV

    return case["bus"][nodes, BASE_KV].real


def _each_phase(indices: np.ndarray, phases: int) -> np.ndarray:
    return (phases * indices[:, None] + np.arange(phases)).ravel()

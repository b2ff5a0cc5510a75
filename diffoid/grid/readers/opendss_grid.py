"""The nodes and admittances of a solved OpenDSS circuit. OpenDSS gives each element's matrix."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffoid.grid.circuit import GROUND, FeederError
from diffoid.grid.readers import opendss_rules as rules
from diffoid.grid.readers.common import supplied_nodes
from diffoid.grid.readers.opendss_engine import elements, require_convergence

_LIVE = 0.3  # pu; a neutral stays below it, and a phase above
_STRAY_VOLTS = 50.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays over OpenDSS's nodes, followed by the ideal ones behind the sources' impedances."""

    names: list[str]  # "bus.1"; the ideal nodes have none
    base: np.ndarray  # in volts
    admittance: sparse.csc_array  # in kVA, between the kept nodes only
    index: np.ndarray  # among the kept nodes; meaningless where not `kept`
    kept: np.ndarray  # coupled to a source in any way
    wired: np.ndarray  # joined to a source or to ground by conductors and windings
    fed: np.ndarray  # the same, but only to a source
    live: np.ndarray  # fed, and a phase
    source_voltage: np.ndarray  # in pu, of the ideal nodes
    unsupplied: list[str] = field(default_factory=list)  # devices that are on, noted when read

    def node(self, node: int) -> int:
        return GROUND if node == GROUND else int(self.index[node])


def element_nodes(engine: Any) -> np.ndarray:
    """(terminals, conductors): the active element's nodes, or GROUND."""
    element = engine.CktElement
    return np.reshape(element.NodeRef(), (element.NumTerminals(), -1)) - 1


def closed_conductors(engine: Any) -> np.ndarray:
    """(terminals, conductors) bool."""
    element = engine.CktElement
    closed = np.ones((element.NumTerminals(), element.NumConductors()), bool)
    for terminal, row in enumerate(closed, start=1):
        if element.IsOpen(terminal, 0):
            row[:] = [not element.IsOpen(terminal, 1 + index) for index in range(len(row))]
    return closed


def read_grid(engine: Any) -> Grid:
    names = [name.lower() for name in engine.Circuit.YNodeOrder()]
    bus_base = _bus_bases(engine)
    base = [bus_base[name.rpartition(".")[0]] for name in names]
    blocks, wires, emf = [], [], []
    for kind in (*rules.BRANCHES, "vsource"):
        for name in elements(engine, kind):
            if not engine.CktElement.Enabled():
                continue
            nodes, closed = element_nodes(engine), closed_conductors(engine)
            matrix = _complex(engine.CktElement.YPrim()).reshape(nodes.size, -1, order="F")
            if not np.isfinite(matrix).all():
                raise FeederError(f"{kind}.{name} has no finite admittance; check its impedance")
            if kind == "vsource":
                if not closed.any(1).all():
                    continue
                if not closed.all() or GROUND in nodes[0]:
                    raise FeederError(f"vsource.{name} has an open or a grounded phase")
                ideal = len(base) + np.arange(nodes.shape[1])
                base += [base[node] for node in nodes[0]]
                wires += zip(ideal, nodes[0], strict=True)
                matrix, voltage = _behind_impedance(engine, matrix)
                nodes = np.vstack([nodes, ideal])
                emf += list(voltage)
            else:
                wires += _wires(kind, nodes, closed)
            blocks.append((nodes.ravel(), matrix))
    if not np.isfinite(emf).all():
        require_convergence(engine)
    if not np.any(emf):
        raise FeederError("no Vsource gives a voltage; check its pu, basekv and frequency")

    bases, sources = np.array(base), np.arange(len(names), len(base))
    siemens = _assemble(blocks, len(base))
    kept = supplied_nodes(siemens, sources)
    fed, wired = _reach(np.array(wires), sources, len(base))
    volts = fed * _idle_volts(siemens, kept, np.array(emf))
    _check_bases(names, volts, bases)
    scale = sparse.diags_array(bases[kept])
    return Grid(
        names=names,
        base=bases,
        admittance=sparse.csc_array(scale @ siemens[kept][:, kept] @ scale / 1000),
        index=np.cumsum(kept) - 1,
        kept=kept,
        wired=wired & kept,
        fed=fed & kept,
        live=volts > _LIVE * bases,
        source_voltage=np.array(emf) / bases[sources],
    )


def _complex(pairs: Any) -> np.ndarray:
    values = np.ascontiguousarray(pairs)
    return values.ravel() if np.iscomplexobj(values) else values.view(complex)


def _bus_bases(engine: Any) -> dict[str, float]:
    bases = {}
    for index, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        bases[bus] = 1000 * engine.Bus.kVBase()
    return bases


def _behind_impedance(engine: Any, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The active source's matrix with its ideal nodes as a third terminal, and their voltage."""
    phases = len(matrix) // 2
    series = matrix[:phases, :phases]
    first, second = _complex(engine.CktElement.Voltages()).reshape(2, phases)
    current = _complex(engine.CktElement.Currents())[:phases]
    signs = np.array([1, -1, -1])
    return np.kron(np.outer(signs, signs), series), first - second - np.linalg.solve(
        series, current
    )


def _wires(kind: str, nodes: np.ndarray, closed: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of nodes that an element joins by more than mutual or stray coupling."""
    if kind in ("transformer", "autotrans"):
        phases_closed = closed[:, :-1].any(1, keepdims=True)
        joined = nodes[closed & phases_closed & (nodes != GROUND)]
        return [(joined[0], node) for node in joined[1:]]
    return list(zip(*nodes[:, closed.all(0)], strict=True)) if len(nodes) == 2 else []


def _assemble(blocks: list[tuple[np.ndarray, np.ndarray]], size: int) -> sparse.csc_array:
    rows = np.concatenate([np.repeat(nodes, len(nodes)) for nodes, _ in blocks])
    columns = np.concatenate([np.tile(nodes, len(nodes)) for nodes, _ in blocks])
    values = np.concatenate([matrix.ravel() for _, matrix in blocks])
    used = (rows != GROUND) & (columns != GROUND)
    return sparse.csc_array((values[used], (rows[used], columns[used])), shape=(size, size))


def _reach(wires: np.ndarray, sources: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes the wires join to a source, and which to a source or to ground."""
    grounded = (wires == GROUND).any(1)
    starts, ends = wires[~grounded].T
    graph = sparse.csc_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    earths = wires[grounded].max(1)
    return (
        supplied_nodes(graph, sources),
        supplied_nodes(graph, np.append(sources, earths[earths != GROUND])),
    )


def _idle_volts(siemens: sparse.csc_array, kept: np.ndarray, emf: np.ndarray) -> np.ndarray:
    """Each node's voltage to ground with no device connected."""
    volts = np.append(np.zeros(len(kept) - len(emf)), emf)
    free = np.flatnonzero(kept[: -len(emf)])
    try:
        volts[free] = splu(siemens[free][:, free].tocsc()).solve(-(siemens @ volts)[free])
    except RuntimeError:
        raise FeederError(
            "some part of the feeder has no reference to ground; give its transformer a "
            "ppm_antifloat above 0"
        ) from None
    return np.abs(volts)


def _check_bases(names: list[str], volts: np.ndarray, bases: np.ndarray) -> None:
    """OpenDSS gives a bus the nearest listed base, however far off that is."""
    highest: dict[str, tuple[float, float]] = {}
    for name, *node in zip(names, volts.tolist(), bases.tolist(), strict=False):
        bus = name.rpartition(".")[0]
        highest[bus] = max(highest.get(bus, (0.0, 0.0)), (node[0], node[1]))
    for bus, (voltage, base) in highest.items():
        if not base > 0:
            raise FeederError(
                f"bus {bus!r} has no voltage base; end the script with "
                "`Set VoltageBases=[...]` and `CalcVoltageBases`"
            )
        if voltage > _STRAY_VOLTS and not 0.5 < voltage / base < 2:
            raise FeederError(
                f"bus {bus!r} is at {voltage:.0f} V with no load, or {voltage / base:.2g} pu; list "
                "its level in `Set VoltageBases`"
            )

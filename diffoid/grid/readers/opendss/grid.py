"""The nodes and admittances of a solved OpenDSS circuit. OpenDSS gives each element's matrix."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffoid.grid.circuit import GROUND, FeederError, assemble
from diffoid.grid.ratings import Branches
from diffoid.grid.readers.common import supplied_nodes
from diffoid.grid.readers.opendss import rules
from diffoid.grid.readers.opendss.bases import node_bases
from diffoid.grid.readers.opendss.model import Element, SolvedScript
from diffoid.grid.readers.opendss.services import Deltas, find_deltas

_LIVE = 0.3  # pu; a neutral stays below it, and a phase above


@dataclass(frozen=True, eq=False)
class NodeGrid:
    """Arrays over OpenDSS's nodes, followed by the ideal ones behind the sources' impedances."""

    names: list[str]  # "bus.1"; the ideal nodes have none
    base: np.ndarray  # in volts
    admittance: sparse.csc_array  # in kVA, between the kept nodes only
    index: np.ndarray  # among the kept nodes; meaningless where not `kept`
    kept: np.ndarray  # coupled to a source in any way
    wired: np.ndarray  # joined to a source or to ground by conductors and windings
    fed: np.ndarray  # the same, but only to a source
    deltas: Deltas
    live: np.ndarray  # fed, and a phase
    source_voltage: np.ndarray  # in pu, of the ideal nodes

    def node(self, node: int) -> int:
        return GROUND if node == GROUND else int(self.index[node])


def read_grid(model: SolvedScript, *, bases_listed: bool) -> NodeGrid:
    names = model.nodes
    behind: list[int] = []  # for each ideal node, the one that it feeds
    blocks = []
    wires: list[tuple[int, int]] = []
    emf: list[complex] = []
    for element in model.enabled(*rules.BRANCHES, "vsource"):
        nodes, closed = element.nodes, element.closed
        if not np.isfinite(element.matrix).all():
            raise FeederError(f"{element} has no finite admittance; check its impedance")
        if element.kind != "vsource":
            wires += _wires(element)
            blocks.append((nodes.ravel(), element.matrix))
        elif closed.any(1).all():
            if not closed.all() or GROUND in nodes[0]:
                raise FeederError(f"{element} has an open or a grounded phase")
            ideal = len(names) + len(behind) + np.arange(element.phases)
            behind += nodes[0].tolist()
            wires += zip(ideal, nodes[0], strict=True)
            matrix, voltage = _behind_impedance(element)
            blocks.append((np.append(nodes, ideal), matrix))
            emf += list(voltage)
    if not np.isfinite(emf).all():
        model.require_convergence()
    if not np.any(emf):
        raise FeederError("no Vsource gives a voltage; check its pu, basekv and frequency")

    size = len(names) + len(behind)
    sources = np.arange(len(names), size)
    siemens = assemble(blocks, size)
    kept = supplied_nodes(siemens, sources)
    fed, wired = _reach(np.array(wires), sources, size)
    volts = fed * _idle_volts(siemens, kept, np.array(emf))
    deltas = find_deltas(model, volts[: len(names)])
    bases = node_bases(model, volts[: len(names)], deltas.across, listed=bases_listed)
    bases = np.append(bases, bases[behind])
    scale = sparse.diags_array(bases[kept])
    return NodeGrid(
        names=names,
        base=bases,
        admittance=sparse.csc_array(scale @ siemens[kept][:, kept] @ scale / 1000),
        index=np.cumsum(kept) - 1,
        kept=kept,
        wired=wired & kept,
        fed=fed & kept,
        deltas=deltas,
        live=abs(volts) > _LIVE * bases,
        source_voltage=np.array(emf) / bases[sources],
    )


def read_branches(model: SolvedScript, grid: NodeGrid) -> Branches:
    """As in `Export Capacity`: the highest phase current at the first terminal, over NormAmps."""
    branches = model.all("line", *rules.WINDINGS)
    rows, columns, values = [], [], []
    measured: list[tuple[float, int, int]] = []  # rating, branch and node of each row
    for index, branch in enumerate(branches):
        if not branch.enabled:
            continue
        nodes = branch.nodes.ravel()
        used = np.flatnonzero((nodes != GROUND) & grid.kept[nodes])
        for phase in range(branch.phases):
            rows.append(np.full(len(used), len(measured)))
            columns.append(grid.index[nodes[used]])
            values.append(branch.matrix[phase, used] * grid.base[nodes[used]])
            node = nodes[phase] if nodes[phase] != GROUND else branch.nodes[0].max()
            measured.append((branch.normal_amps, index, grid.node(node)))
    names, size = [str(branch) for branch in branches], grid.admittance.shape[0]
    if not measured:
        return Branches.unrated(names, size)
    places = np.concatenate(rows), np.concatenate(columns)
    amps = sparse.csr_array((np.concatenate(values), places), shape=(len(measured), size))
    return Branches.of(names, amps, *map(np.array, zip(*measured, strict=True)))


def _behind_impedance(source: Element) -> tuple[np.ndarray, np.ndarray]:
    """A source's matrix with its ideal nodes as a third terminal, and their voltage."""
    series = source.matrix[: source.phases, : source.phases]
    first, second = source.volts.reshape(2, -1)
    drop = np.linalg.lstsq(series, source.amps[: source.phases])[0]
    signs = np.array([1, -1, -1])
    return np.kron(np.outer(signs, signs), series), first - second - drop


def _wires(branch: Element) -> list[tuple[int, int]]:
    """The pairs of nodes that a branch joins by more than mutual or stray coupling."""
    nodes, closed = branch.nodes, branch.closed
    if branch.kind in rules.WINDINGS:
        phases_closed = closed[:, : branch.phases].any(1, keepdims=True)
        joined = nodes[closed & phases_closed & (nodes != GROUND)]
        return [(joined[0], node) for node in joined[1:]]
    return list(zip(*nodes[:, closed.all(0)], strict=True)) if len(nodes) == 2 else []


def _reach(wires: np.ndarray, sources: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes the wires join to a source, and which to a source or to ground."""
    grounded = (wires == GROUND).any(1)
    graph = sparse.csc_array((np.ones((~grounded).sum()), wires[~grounded].T), shape=(size, size))
    earths = np.setdiff1d(wires[grounded], GROUND)
    return supplied_nodes(graph, sources), supplied_nodes(graph, np.append(sources, earths))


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
    return volts

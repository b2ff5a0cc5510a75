"""How far apart the inverters are, and the correlation of their forecast errors."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, dijkstra, minimum_spanning_tree
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from diffoid.grid.circuit import Circuit, FeederError

_NEIGHBOURS = 30
_NUGGET = 1e-9  # lets two inverters share a roof


@dataclass(frozen=True, eq=False)
class SparseCorrelation:
    """A correlation of H errors that is never formed, from `Feeder.correlation(sparse=True)`.

    Each of K Gaussians is a weighted sum of a few earlier ones, plus noise of its own.
    """

    _weights: sparse.csr_array  # (K, K), below the diagonal
    _noise: np.ndarray  # (K,) standard deviations
    _inverters: np.ndarray  # (H,), which of the K each inverter's error is

    @classmethod
    def _uniform(cls, count: int, shared: float) -> Self:
        """The same correlation between any two."""
        own = np.arange(1, count + 1)
        weights = sparse.csr_array((np.full(count, shared**0.5), (own, 0 * own)), (count + 1,) * 2)
        return cls(weights, np.append(1.0, np.full(count, (1 - shared) ** 0.5)), own)

    def _mix(self, noise: Tensor) -> Tensor:
        """Correlated standard Gaussians (..., H) from independent ones (..., K), with no graph."""
        own = noise.numpy(force=True).reshape(-1, len(self._noise)) * self._noise
        mixed = spsolve_triangular(-self._weights, own.T, overwrite_b=True, unit_diagonal=True)
        picked = mixed.T[:, self._inverters].reshape(*noise.shape[:-1], len(self._inverters))
        return torch.from_numpy(np.ascontiguousarray(picked)).to(noise.device)


def distance_correlation(circuit: Circuit, length: float) -> np.ndarray:
    """(H, H). A disconnected inverter is infinitely far from the others."""
    connected, nodes = _places(circuit, length)
    if circuit.positions is not None:
        between = cdist(circuit.positions[nodes], circuit.positions[nodes])
    else:
        between = dijkstra(_lines(circuit), directed=False, indices=nodes)[:, nodes]
    correlation = np.eye(len(circuit.inverters))
    correlation[np.ix_(connected, connected)] = np.exp(between / -length)
    if circuit.positions is None:  # distances around a mesh need not give a valid matrix
        values, vectors = np.linalg.eigh(correlation)
        if values.min(initial=0) < -1e-10:
            correlation = (vectors * values.clip(min=0)) @ vectors.T
            scale = np.sqrt(correlation.diagonal())
            correlation = correlation / np.outer(scale, scale)
    return correlation


def sparse_correlation(circuit: Circuit, length: float) -> SparseCorrelation:
    connected, nodes = _places(circuit, length)
    if circuit.positions is not None:
        weights, noise, own = _from_neighbours(circuit.positions[nodes] / length)
    else:
        weights, noise, own = _along_tree(_lines(circuit) / length, nodes)
    apart = len(circuit.inverters) - len(connected)
    inverters = np.full(len(circuit.inverters), -1)
    inverters[connected] = own
    inverters[inverters < 0] = len(noise) + np.arange(apart)
    weights.resize((len(noise) + apart,) * 2)
    return SparseCorrelation(weights, np.append(noise, np.ones(apart)), inverters)


def _places(circuit: Circuit, length: float) -> tuple[list[int], list[int]]:
    """The connected inverters, and their nodes."""
    if not 0 < length < math.inf:
        raise ValueError(f"length is {length}, but must be a positive distance in metres")
    if circuit.positions is None and not circuit.spans:
        raise FeederError(
            "the feeder has neither coordinates nor line lengths, so it has no distances; "
            "build the correlation matrix yourself"
        )
    connected = [index for index, inverter in enumerate(circuit.inverters) if inverter.ports]
    return connected, [circuit.inverters[index].ports[0][0] for index in connected]


def _lines(circuit: Circuit) -> sparse.csr_array:
    graph = sparse.lil_array(circuit.admittance.shape)
    for start, end, metres in circuit.spans:
        graph[start, end] = max(metres, 1e-9)  # a stored zero would read as no line
    return graph.tocsr()


def _from_neighbours(points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Vecchia's approximation: in a random order, each depends on its nearest earlier points."""
    count = len(points)
    order = np.random.default_rng(0).permutation(count)
    points, weights, noise = points[order], sparse.lil_array((count, count)), np.ones(count)
    tree, indexed = None, 0
    for row in range(1, count):
        if row > indexed + _NEIGHBOURS + indexed // 16:
            tree, indexed = KDTree(points[:row]), row
        near = np.arange(indexed, row)
        if tree is not None:
            near = np.append(near, tree.query(points[row], _NEIGHBOURS)[1])
        distance = cdist(points[[row]], points[near])[0]
        nearest = distance.argsort()[:_NEIGHBOURS]
        near, with_row = near[nearest], np.exp(-distance[nearest])
        among = np.exp(-cdist(points[near], points[near])) + _NUGGET * np.eye(len(near))
        weights[row, near] = shares = np.linalg.solve(among, with_row)
        noise[row] = math.sqrt(max(0.0, 1 - shares @ with_row))
    return weights.tocsr(), noise, order.argsort()


def _along_tree(
    lines: sparse.csr_array, nodes: list[int]
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Exact on a radial feeder, where a node's error depends on that upstream alone.

    A mesh is opened at the longest line of each loop. Only forks and inverters' nodes are kept.
    """
    tree = minimum_spanning_tree(lines)
    tree = sparse.dok_array(tree + tree.T)
    graph, marked = tree.tocsr(), set(nodes)
    number: dict[int, int] = {}
    upstream: dict[int, tuple[int, float]] = {}  # the nearest kept node's number, and how far
    earlier, distances = [], []
    for root in nodes:
        if root in upstream:
            continue
        order, parents = breadth_first_order(graph, root)
        ways = dict.fromkeys(order.tolist(), 0)  # how many of a node's branches lead to inverters
        for node in order[:0:-1].tolist():
            ways[parents[node]] += node in marked or ways[node] > 0
        for node in order.tolist():
            kept, far = (0, math.inf) if node == root else upstream[parents[node]]
            far += 0 if node == root else tree[parents[node], node]
            if node in marked or ways[node] > 1:
                earlier.append(kept)
                distances.append(far)
                kept, far = number.setdefault(node, len(number)), 0.0
            upstream[node] = kept, far
    shares, count = np.exp(-np.array(distances)), len(number)
    weights = sparse.csr_array((shares, (np.arange(count), np.array(earlier, int))), (count, count))
    weights.eliminate_zeros()
    return weights, np.sqrt(1 - shares**2), np.array([number[node] for node in nodes], int)

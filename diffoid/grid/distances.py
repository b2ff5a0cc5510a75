"""How far apart the inverters are, and the correlation of their forecast errors."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from diffoid.grid.circuit import Circuit, FeederError


def distance_correlation(circuit: Circuit, length: float) -> np.ndarray:
    if not 0 < length < math.inf:
        raise ValueError(f"length is {length}, but must be a positive distance in metres")
    correlation = np.exp(-_inverter_distances(circuit) / length)
    values, vectors = np.linalg.eigh(correlation)
    if values.min(initial=0) < -1e-10:  # distances around a mesh need not give a valid matrix
        correlation = (vectors * values.clip(min=0)) @ vectors.T
        scale = np.sqrt(correlation.diagonal())
        correlation = correlation / np.outer(scale, scale)
    return correlation


def _inverter_distances(circuit: Circuit) -> np.ndarray:
    """(H, H) in metres. A disconnected inverter is infinitely far from the others."""
    connected = [index for index, inverter in enumerate(circuit.inverters) if inverter.ports]
    nodes = [circuit.inverters[index].ports[0][0] for index in connected]
    distances = np.full((len(circuit.inverters),) * 2, np.inf)
    if circuit.positions is not None:
        between = cdist(circuit.positions[nodes], circuit.positions[nodes])
    elif circuit.spans:
        graph = sparse.lil_array(circuit.admittance.shape)
        for start, end, metres in circuit.spans:
            graph[start, end] = max(metres, 1e-9)  # a stored zero would read as no line
        between = dijkstra(graph.tocsr(), directed=False, indices=nodes)[:, nodes]
    else:
        raise FeederError(
            "the feeder has neither coordinates nor line lengths, so it has no distances; "
            "build the correlation matrix yourself"
        )
    distances[np.ix_(connected, connected)] = between
    np.fill_diagonal(distances, 0.0)
    return distances

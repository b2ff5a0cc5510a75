"""V = vvᴴ of (3) and (13), in variables that a cone solver can resolve.

The losses are a millionth of the entries of V that they are computed from, so V itself will not
do. Each node's voltage is divided by its voltage with nothing connected. That gives u, in which
taps, phase shifts and shunts vanish, and all slacks are one vertex 0 with u = 1. The vector ξ is
linear in V. With δ the typical drop along an edge (i, j), it holds:

    rise      (|u|² - 1) / _RISE           for each vertex but 0
    flow      u_i conj(u_i - u_j) / δ      for each edge; real parts, then imaginary ones
    square    |u_i - u_j|² / δ²            for each edge
    turn      Im(a conj(b))                for each two scaled drops a, b in a clique's block
"""

import heapq
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffoid.grid.circuit import Circuit

_RISE = 0.05
_ONE = -1

Form: TypeAlias = list[tuple[int, complex]]
"""An affine function of ξ: columns and their coefficients. Column _ONE is the constant."""
Edge: TypeAlias = tuple[int, int]  # the lower vertex first


class Lifting:
    """Affine maps from ξ, each a complex sparse matrix that multiplies [ξ, 1]."""

    def __init__(self, circuit: Circuit) -> None:
        nodes = circuit.admittance.shape[0]
        others = np.setdiff1d(np.arange(nodes), circuit.source_nodes)
        self.vertex = np.zeros(nodes, int)  # of each node
        self.vertex[others] = 1 + np.arange(len(others))
        self.vertices = 1 + len(others)
        self.idle = _idle_voltage(circuit, others)
        merge = sparse.csr_array(
            (self.idle, (np.arange(nodes), self.vertex)), (nodes, self.vertices)
        )
        self._admittance = sparse.csr_array(merge.conj().T @ circuit.admittance @ merge)
        self.lines = _typical_drops(circuit, self._admittance, self.vertex)
        self._drops, self.cliques = triangulate(self.lines)
        self._edges = {pair: index for index, pair in enumerate(self._drops)}
        self.size = self.vertices - 1 + 3 * len(self._edges)

        self._identities = [self._drop_identity(pair) for pair in self._edges]
        self._blocks = [self._block(clique) for clique in self.cliques]

    def identities(self) -> sparse.csr_array:
        """Real; zero exactly where ξ stands for a Hermitian V."""
        return self._matrix(self._identities).real

    def blocks(self, order: int) -> sparse.csr_array:
        """A matrix congruent to the block of V for each clique of `order` nodes, row by row."""
        blocks = (block for block in self._blocks if len(block) == order)
        return self._matrix([entry for block in blocks for row in block for entry in row])

    def squares(self) -> sparse.csr_array:
        """Real; |u|² at each vertex."""
        return self._matrix([self._size(vertex) for vertex in range(self.vertices)]).real

    def powers(self) -> sparse.csr_array:
        """The complex power in kVA that each vertex feeds into the lines."""
        admittance = self._admittance.conj().todok()
        forms: list[Form] = [[] for _ in range(self.vertices)]
        forms[0] = [(_ONE, self._admittance[[0]].sum().conjugate())]  # the other rows sum to 0
        for pair in self.lines:
            for here, there in pair, pair[::-1]:
                forms[here] += _times(-admittance[here, there], self._flow(here, there))
        return self._matrix(forms)

    def products(self, pairs: list[Edge]) -> sparse.csr_array:
        """u_i conj(u_j), for vertices (i, j) of one clique."""
        return self._matrix([self._size(i) + _times(-1, self._flow(i, j)) for i, j in pairs])

    def _column(self, part: int, pair: Edge) -> int:
        return self.vertices - 1 + part * len(self._edges) + self._edges[pair]

    def _size(self, vertex: int) -> Form:
        return [(_ONE, 1), (vertex - 1, _RISE)] if vertex else [(_ONE, 1)]

    def _square(self, here: int, there: int) -> Form:
        """|u_here - u_there|²."""
        pair = edge(here, there)
        return [] if here == there else [(self._column(2, pair), self._drops[pair] ** 2)]

    def _flow(self, here: int, there: int) -> Form:
        """u_here conj(u_here - u_there)."""
        if here == there:
            return []
        pair = edge(here, there)
        drop = self._drops[pair]
        flow = [(self._column(0, pair), drop), (self._column(1, pair), 1j * drop)]
        return flow if here < there else _times(-1, flow) + self._square(here, there)

    def _drop_identity(self, pair: Edge) -> Form:
        start, end = pair
        form = self._size(end) + _times(-1, self._size(start) + self._square(*pair))
        return _times(1 / _RISE, form + _times(2, self._flow(*pair)))

    def _block(self, clique: list[int]) -> list[list[Form]]:
        """The Gram matrix of u at one vertex and the scaled drops along the shortest edges."""
        root, tree = clique[0], shortest_tree(clique, self._drops)
        block: list[list[Form]] = [[[] for _ in clique] for _ in clique]
        block[0][0] = self._size(root)
        for index, (start, end) in enumerate(tree, 1):
            flow = self._flow(root, end) + _times(-1, self._flow(root, start))
            block[0][index] = _times(1 / self._drops[start, end], flow)
            block[index][index] = [(self._column(2, (start, end)), 1)]
        for (row, first), (column, second) in combinations(enumerate(tree, 1), 2):
            block[row][column] = self._cross(first, second)
        for row, column in combinations(range(len(clique)), 2):
            block[column][row] = [(at, value.conjugate()) for at, value in block[row][column]]
        return block

    def _cross(self, first: Edge, second: Edge) -> Form:
        """One scaled drop times the conjugate of another. This adds a turn, and its identity."""
        squares: Form = []
        flows: Form = []
        for here, sign in zip(first, (-1, 1), strict=True):
            for there, other_sign in zip(second, (1, -1), strict=True):
                squares += _times(sign * other_sign / 2, self._square(here, there))
                flows += _times(sign * other_sign, self._flow(here, there))
        product, turn = self._drops[first] * self._drops[second], self.size
        self.size += 1
        longer = max(self._drops[first], self._drops[second])
        self._identities.append(_times(1 / longer, [*_times(-1j, flows), (turn, -product)]))
        return [*_times(1 / product, squares), (turn, 1j)]

    def _matrix(self, forms: list[Form]) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        columns = np.array([column for form in forms for column, _ in form], int) % (self.size + 1)
        values = np.array([value for form in forms for _, value in form], complex)
        return sparse.csr_array((values, (rows, columns)), shape=(len(forms), self.size + 1))


def _times(factor: complex, form: Form) -> Form:
    return [(column, factor * value) for column, value in form]


def _idle_voltage(circuit: Circuit, others: np.ndarray) -> np.ndarray:
    admittance = sparse.csr_array(circuit.admittance, dtype=complex)
    idle = np.zeros(admittance.shape[0], complex)
    idle[circuit.source_nodes] = circuit.source_voltage
    idle[others] = splu(admittance[others][:, others].tocsc()).solve(-(admittance @ idle)[others])
    return idle


def _typical_drops(
    circuit: Circuit, admittance: sparse.csr_array, vertex: np.ndarray
) -> dict[Edge, float]:
    """δ of each line, between two sizes that can be a thousand times apart.

    One is its drop with every device at half power. The other is the drop that would burn half an
    inverter's power in it, as an inexact relaxation does.
    """
    sizes = [(inverter.ports, inverter.rating) for inverter in circuit.inverters]
    smallest = np.mean([rating for _, rating in sizes]) / 2
    sizes += [(load.ports, abs(load.p + 1j * load.q)) for load in circuit.loads]
    sizes += [(load.ports, abs(load.p + 1j * load.q)) for load in circuit.fixed_loads]
    power = np.zeros(admittance.shape[0], complex)
    for ports, size in sizes:
        for node, _ in ports:
            power[vertex[node]] += size / 2
    rise = np.append(0, splu(admittance[1:, 1:].tocsc()).solve(power[1:]))
    lines = sparse.triu(abs(admittance).maximum(abs(admittance).T), 1).tocoo()
    lines.eliminate_zeros()
    carrying = np.maximum(abs(rise[lines.row] - rise[lines.col]), smallest / lines.data)
    burning = np.sqrt(smallest / lines.data)
    drops = np.sqrt(carrying * burning.clip(min=carrying))
    return dict(zip(zip(lines.row.tolist(), lines.col.tolist(), strict=True), drops, strict=True))


def edge(first: int, second: int) -> Edge:
    return (first, second) if first < second else (second, first)


def triangulate(lengths: dict[Edge, float]) -> tuple[dict[Edge, float], list[list[int]]]:
    """The edges with those that minimum-degree elimination adds, and the maximal cliques.

    V has a positive semidefinite completion exactly when each clique's block is semidefinite, so
    the SDP needs no other entry of it. An added edge is as long as the two that it bridges.
    """
    lengths = dict(lengths)
    neighbours: dict[int, set[int]] = {}
    for first, second in lengths:
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)
    queue = sorted((len(others), vertex) for vertex, others in neighbours.items())
    cliques: list[list[int]] = []
    earlier: dict[int, list[set[int]]] = {vertex: [] for vertex in neighbours}
    while queue:
        degree, vertex = heapq.heappop(queue)
        if vertex not in neighbours or degree != len(neighbours[vertex]):
            continue
        others = neighbours.pop(vertex)
        for first, second in combinations(sorted(others), 2):
            bridge = lengths[edge(first, vertex)] + lengths[edge(vertex, second)]
            lengths.setdefault((first, second), bridge)
        clique = others | {vertex}
        if not any(clique <= other for other in earlier[vertex]):
            cliques.append(sorted(clique))
        for other in others:
            earlier[other].append(clique)
            neighbours[other] = (neighbours[other] | others) - {other, vertex}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return lengths, cliques


def shortest_tree(clique: list[int], lengths: dict[Edge, float]) -> list[Edge]:
    """The edges of a minimum spanning tree of a clique."""
    reached, tree = {clique[0]}, []
    while len(reached) < len(clique):
        crossing = (e for e in combinations(clique, 2) if (e[0] in reached) != (e[1] in reached))
        tree.append(min(crossing, key=lengths.__getitem__))
        reached |= set(tree[-1])
    return tree

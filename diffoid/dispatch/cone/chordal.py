"""The cliques of a chordal graph that holds a feeder's lines.

V has a positive semidefinite completion exactly when each clique's block is semidefinite, so the
SDP needs no other entry of it.
"""

import heapq
from itertools import combinations
from typing import TypeAlias

Edge: TypeAlias = tuple[int, int]  # the lower vertex first


def edge(first: int, second: int) -> Edge:
    return (first, second) if first < second else (second, first)


def triangulate(lengths: dict[Edge, float]) -> tuple[dict[Edge, float], list[list[int]]]:
    """The edges with those that minimum-degree elimination adds, and the maximal cliques.

    An added edge is as long as the two that it bridges.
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

"""A circuit frozen at given taps, and a batch grouped by its taps."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from diffoid.grid.circuit import Circuit
from diffoid.grid.ratings import Branches
from diffoid.grid.regulators.regulator import Regulator

Value = TypeVar("Value")
Groups: TypeAlias = list[tuple[tuple[float, ...], np.ndarray]]
"""Positions of the regulators, each with the rows of a batch that have them."""


class TapStamps:
    """Where a circuit's live regulators enter its admittances and its ratings."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, nodes = circuit, circuit.admittance.shape[0]
        live = [(each, each.mechanism) for each in circuit.regulators if each.mechanism]
        self._conductors = sparse.vstack([m.conductors(nodes) for _, m in live], format="csr")
        shares = [_rated_shares(circuit.branches, regulator) for regulator, _ in live]
        self._shares = sparse.hstack(shares, format="csr")

    def circuit_at(self, taps: Sequence[float]) -> Circuit:
        """The circuit with its regulators frozen at `taps`."""
        circuit = self._circuit
        pairs = list(zip(circuit.regulators, taps, strict=True))
        blocks = [
            regulator.change(position) for regulator, position in pairs if regulator.mechanism
        ]
        change = sparse.csr_array(linalg.block_diag(*blocks)) @ self._conductors
        rated = circuit.branches.current + self._shares @ change
        return replace(
            circuit,
            admittance=sparse.csc_array(circuit.admittance + self._conductors.T @ change),
            branches=replace(circuit.branches, current=rated),
            live=False,
            regulators=tuple(
                replace(r, position=at, mechanism=None, control=None) for r, at in pairs
            ),
        )


def _rated_shares(branches: Branches, regulator: Regulator) -> sparse.csr_array:
    """Each row of the ratings as a multiple of the current into one of the element's conductors."""
    mechanism, name = regulator.mechanism, regulator.name
    assert mechanism is not None
    branch = branches.names.index(name) if name in branches.names else -1
    rows = np.flatnonzero(branches.branch == branch)
    own = mechanism.matrix(regulator.position) @ mechanism.conductors(branches.current.shape[1])
    at = [mechanism.nodes.tolist().index(node) for node in branches.node[rows]]
    shares = np.vecdot(own[at], branches.current[rows].toarray()) / np.vecdot(own[at], own[at])
    return sparse.csr_array((shares, (rows, at)), (len(branches.node), len(mechanism.nodes)))


class TapCache(Generic[Value]):
    """What was built for the taps that were asked for last. A copy or a pickle starts empty."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._values: OrderedDict[tuple[float, ...], Value] = OrderedDict()

    def get(self, taps: tuple[float, ...], build: Callable[[], Value]) -> Value:
        if (value := self._values.pop(taps, None)) is None:
            with torch.inference_mode(False), torch.no_grad():  # it outlives this call
                value = build()
        self._values[taps] = value
        while len(self._values) > self.size:
            self._values.popitem(last=False)
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.size,)


def by_taps(taps: np.ndarray, size: int | None = None) -> Groups:
    """The equal rows of `taps` (B, R), at most `size` together. An empty batch has one group."""
    if (taps == taps[:1]).all():
        distinct, members = taps[:1].tolist() or [[]], [np.arange(len(taps))]
    else:
        distinct, which = np.unique(taps, axis=0, return_inverse=True)
        distinct = distinct.tolist()
        members = np.split(which.argsort(kind="stable"), np.bincount(which).cumsum()[:-1])
    size = size or len(taps) or 1
    return [
        (tuple(position), rows[start : start + size])
        for position, rows in zip(distinct, members, strict=True)
        for start in range(0, len(rows) or 1, size)
    ]


def take(tensors: Iterable[Tensor], rows: np.ndarray) -> list[Tensor]:
    """The ascending `rows` of each tensor (B, ...). A run of rows is not copied."""
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
        return [t if len(rows) == len(t) else t[rows[0] : rows[-1] + 1] for t in tensors]
    return [tensor[torch.from_numpy(rows).to(tensor.device)] for tensor in tensors]


def in_order(parts: Sequence[Tensor], groups: Sequence[tuple[Any, np.ndarray]]) -> Tensor:
    """One tensor (B, ...) from a part for each group of rows."""
    whole, rows = torch.cat(list(parts)), np.concatenate([rows for _, rows in groups])
    if (np.diff(rows) > 0).all():
        return whole
    return whole[torch.from_numpy(rows.argsort()).to(whole.device)]

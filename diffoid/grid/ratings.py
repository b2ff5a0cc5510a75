"""The loading of lines and transformers, as sparse rows on the nodes' voltages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Branches:
    """B lines and transformers, with R rows: one for each rated conductor at each rated end.

    A row's loading is |current[r] @ V|, times the voltage of `bus[r]` where the rating is an
    apparent power. A branch's loading is that of its highest row, and 0 if it has none.
    """

    names: tuple[str, ...]  # (B,)
    current: sparse.csr_array  # (R, nodes), complex, as a share of the rating
    branch: np.ndarray  # (R,), ascending
    node: np.ndarray  # (R,), where the row's current enters its branch
    bus: np.ndarray  # (R,), among the circuit's buses; -1 where the rating is a current

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        current: sparse.sparray,
        rating: np.ndarray,
        branch: np.ndarray,
        node: np.ndarray,
        bus: np.ndarray | None = None,
    ) -> Self:
        """From rows in any order, in the unit of `rating` (R,). Unrated rows are left out."""
        current = sparse.csr_array(current, dtype=complex)
        rated = np.flatnonzero((rating > 0) & (rating < np.inf) & (abs(current).sum(1) > 0))
        rows = rated[np.argsort(branch[rated], kind="stable")]
        shares = sparse.csr_array(sparse.diags_array(1 / rating[rows]) @ current[rows])
        bus = np.full(len(branch), -1) if bus is None else bus
        return cls(tuple(names), shares, branch[rows], node[rows], bus[rows])

    @classmethod
    def unrated(cls, names: Sequence[str], nodes: int) -> Self:
        none = np.zeros(0, int)
        return cls(tuple(names), sparse.csr_array((0, nodes), dtype=complex), none, none, none)

    def loading(self, magnitude: Tensor, voltage: Tensor) -> Tensor:
        """(..., B) from the rows' magnitudes (..., R) and the buses' voltages (..., N)."""
        if (self.bus >= 0).any():
            bus = torch.as_tensor(self.bus, device=magnitude.device)
            magnitude = magnitude * torch.where(bus >= 0, voltage[..., bus], 1.0)
        branch = torch.as_tensor(self.branch, device=magnitude.device).expand(magnitude.shape)
        none = magnitude.new_zeros(*magnitude.shape[:-1], len(self.names))
        return none.scatter_reduce(-1, branch, magnitude, "amax")


NO_BRANCHES = Branches.unrated((), 0)

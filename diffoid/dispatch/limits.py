"""Limits on the network. Each bounds the magnitudes of phasors that are affine in the currents."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.network import Network

NO_LIMIT = 10.0  # pu; the solvers need finite numbers
# The solvers' steps and tolerances are made for voltages, whose range is about a tenth of a pu.
_PU_PER_RATING = 0.1
_TRACE = 1e-8  # pu, added to each current, as the magnitude of none at all has no derivatives


@dataclass(frozen=True, eq=False)
class Limit(ABC):
    """lower <= |network.bus_phasor(current)| <= upper, in per unit.

    These bounds are the defaults; each instance of a `Problem` has its own.
    """

    name: str
    network: Network  # reports the N phasors as its buses
    lower: Tensor  # (N,)
    upper: Tensor  # (N,)
    distinct: Tensor  # indices, ascending: one of each set of phasors that move as one

    def likely(self, network: Network, rows: Tensor) -> Tensor:
        """Of the `rows` that `network` reports, those to watch before a plan has passed them."""
        return rows[:0]

    @abstractmethod
    def explain(self, row: int, value: float, bound: float, remedy: str | None) -> str:
        """Why there is no plan, if `row` stays at `value`; `remedy` replaces the usual advice."""

    @abstractmethod
    def fields(self, phasor: Tensor, size: Tensor, price: Tensor) -> dict[str, Tensor]:
        """This limit's part of a `Plan`, from its phasors, their magnitudes and prices (B, N)."""


@dataclass(frozen=True, eq=False)
class VoltageLimit(Limit):
    """(13e)."""

    buses: tuple[str, ...]

    @classmethod
    def of(cls, feeder: Feeder, device: torch.device) -> "VoltageLimit":
        buses = internals(feeder).circuit.buses
        first = {(b.port, b.nominal, b.v_min, b.v_max): n for n, b in enumerate(buses)}
        distinct = torch.tensor(sorted(first.values()), device=device)
        limits = feeder.v_min.to(device), feeder.v_max.to(device).clamp(max=NO_LIMIT)
        return cls(
            "voltage", internals(feeder).network(device), *limits, distinct, tuple(feeder.bus_names)
        )

    def likely(self, network: Network, rows: Tensor) -> Tensor:
        """The buses that reach a limit first as the power at any one port rises or falls."""
        # To find them takes a dense matrix, and a sparse KKT system hardly feels one more row.
        if not (len(rows) and isinstance(network.bus_impedance, Tensor)):
            return rows
        idle = network.bus_open.abs()
        rise = network.bus_impedance * (network.bus_open.sgn() / network.port_open[:, None]).conj()
        first = []
        for room in self.upper[rows] - idle, idle - self.lower[rows]:
            first += [room.argmin()[None], (rise.real / room.clamp(min=1e-3)).argmax(1)]
        return rows[torch.cat(first).unique()]

    def explain(self, row: int, value: float, bound: float, remedy: str | None) -> str:
        return (
            f"bus {self.buses[row]!r} stays at {value:.5f} pu, beyond its limit "
            f"{'v_max' if value > bound else 'v_min'} = {bound:g} pu, whatever the inverters do"
            f"{remedy or '; check the loads or ease the limit'}"
        )

    def fields(self, phasor: Tensor, size: Tensor, price: Tensor) -> dict[str, Tensor]:
        prices = {"v_max_price": price.clamp(min=0), "v_min_price": (-price).clamp(min=0)}
        return {"voltage": size, "phasor": phasor, **prices}


@dataclass(frozen=True, eq=False)
class RatingLimit(Limit):
    """The current at each rated end of a line or transformer, a whole rating being 0.1 pu."""

    branches: tuple[str, ...]
    branch: Tensor  # (R,), that each row belongs to
    bus: Tensor | None  # (R,), whose voltage multiplies a row that is rated in kVA, or -1
    max_loading: float

    @classmethod
    def of(cls, feeder: Feeder, device: torch.device, max_loading: float) -> "RatingLimit":
        branches, source = (
            internals(feeder).circuit.branches,
            internals(feeder).circuit.source_nodes[0],
        )
        count, nodes = branches.current.shape
        trace = sparse.csr_array(np.full((count, 1), _TRACE)) @ sparse.eye_array(1, nodes, k=source)
        network = (
            internals(feeder).network(device).observing(_PU_PER_RATING * branches.current + trace)
        )
        # Rows that agree for two random sets of currents are one, like a line's two ends.
        random = np.random.default_rng(0).normal(size=(2, len(network.port_open), 2))
        currents = torch.view_as_complex(torch.from_numpy(random)).to(device)
        phasors = (
            internals(feeder)
            .branch_network(device)
            .bus_phasor(currents * float(feeder.rating.mean()))
        )
        sizes = phasors.abs().numpy(force=True)
        keys = np.stack([*np.log(sizes + 1e-12).round(9), branches.bus], 1)
        first = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        distinct, branch, bus = (
            torch.from_numpy(rows).to(device, torch.long)
            for rows in (first, branches.branch, branches.bus)
        )
        one = torch.ones_like(network.supplied)
        bounds = -one, one * min(_PU_PER_RATING * max_loading, NO_LIMIT)
        in_kva = bus if (branches.bus >= 0).any() else None
        return cls(
            "rating", network, *bounds, distinct, branches.names, branch, in_kva, max_loading
        )

    def by_branch(self, values: Tensor) -> Tensor:
        """(..., branches): the highest of each one's `values` (..., R), or 0."""
        zeros = values.new_zeros(*values.shape[:-1], len(self.branches))
        return zeros.scatter_reduce(-1, self.branch.expand(values.shape), values, "amax")

    def explain(self, row: int, value: float, bound: float, remedy: str | None) -> str:
        return (
            f"{self.branches[int(self.branch[row])]!r} stays at {value / _PU_PER_RATING:.2%} of "
            f"its rating, an overload beyond {bound / _PU_PER_RATING:.2%}, whatever the inverters "
            f"do{remedy or '; let more of them curtail or raise max_loading'}"
        )

    def fields(self, phasor: Tensor, size: Tensor, price: Tensor) -> dict[str, Tensor]:
        prices = price.new_zeros(len(price), len(self.branches))
        prices.index_add_(1, self.branch, _PU_PER_RATING * price.relu())
        return {
            "loading_price": prices,
            "max_loading": price.new_full((len(price),), self.max_loading),
        }


def bounded_values(limits: Sequence[Limit], sizes: Tensor) -> Tensor:
    """What `limits` are meant to bound, from the magnitudes (..., N) of all their phasors."""
    rating = limits[-1]
    if not isinstance(rating, RatingLimit) or rating.bus is None:
        return sizes
    voltage, current = sizes.split([len(limits[0].upper), len(rating.bus)], -1)
    factor = torch.where(rating.bus >= 0, voltage[..., rating.bus], 1.0)
    return torch.cat([voltage, current * factor], -1)

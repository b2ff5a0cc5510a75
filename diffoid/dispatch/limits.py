"""Limits on the network. Each bounds the magnitudes of phasors that are affine in the currents."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid.grid.feeder import Feeder
from diffoid.grid.network import Network

_NO_LIMIT = 10.0  # pu; the solvers need finite numbers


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
        buses = feeder._circuit.buses
        first = {(b.port, b.nominal, b.v_min, b.v_max): n for n, b in enumerate(buses)}
        distinct = torch.tensor(sorted(first.values()), device=device)
        limits = feeder.v_min.to(device), feeder.v_max.to(device).clamp(max=_NO_LIMIT)
        return cls("voltage", feeder._network(device), *limits, distinct, tuple(feeder.bus_names))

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

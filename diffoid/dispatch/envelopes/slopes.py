"""The linear network of an envelope's model: how far each kW moves each limited value."""

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from diffoid.dispatch.envelopes.linear import LinearNetwork
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.grid.flow import OperatingPoint, solve_currents
from diffoid.grid.network import Network
from diffoid.grid.operators import Operator, SparseOperator

_HOMES_AT_ONCE = 64
_LEAST_SHARE = 0.05  # of the ratings at the operating point, so that each current has a direction
_IMMOVABLE = 1e-6  # pu, for all the ratings together


class Slopes:
    """The slopes of the N rows of a `LimitSet`, where the exports just meet the first limit.

    They do not depend on a call's arguments. No matrix of all rows by all homes is formed: only
    the rows that have come near their limit are kept.
    """

    def __init__(self, limits: LimitSet) -> None:
        network, sites = limits.network, limits.inner.sites(limits.upper.device)
        self.rating, tangent = sites.rating, sites.capability.fixed_tangent
        little, more = (
            _operating_point(network, n * _LEAST_SHARE * self.rating, tangent) for n in (1, 2)
        )
        room = (limits.upper - little.voltage) / (more.voltage - little.voltage)
        share = (_LEAST_SHARE * (1 + torch.where(room > 0, room, torch.inf).min())).clamp(max=1)
        point = _operating_point(network, share * self.rating, tangent)
        self.network = LinearNetwork(point, tangent.numpy(force=True))
        self.is_dense = network.is_dense
        self._by_output, self._by_load = (
            self._operator(self.network.slopes(currents))
            for currents in (self.network.outputs, self.network.loads)
        )

        # Rows that the same home moves most are alike, so a solve watches one of them at a time.
        homes = torch.arange(len(self.rating), device=self.rating.device)
        self.scale, leader = (
            torch.zeros_like(limits.upper),
            torch.zeros_like(limits.is_rating).long(),
        )
        for some in homes.split(_HOMES_AT_ONCE):
            steepest, home = self.rise((some[:, None] == homes).double()).abs().max(0)
            leader = torch.where(steepest > self.scale, some[home], leader)
            self.scale = self.scale.maximum(steepest)
        self.movable = self.scale * self.rating.sum() > _IMMOVABLE
        self.scale = torch.where(self.movable, self.scale, 1)
        self._group = leader + len(homes) * limits.is_rating
        none = self.scale.new_zeros(0, len(homes) + 2 * network.load_p_share.shape[0])
        self._kept = torch.full_like(leader, -1), none  # each row's place, and the slopes there

    def rise(self, output: Tensor) -> Tensor:
        """(B, N) in pu, for a change of the inverters' output (B, H) in kW."""
        return output @ self._by_output

    def worth(self, prices: Tensor) -> Tensor:
        """(B, H), the transpose of `rise`: what a kW from each home costs at `prices` (B, N)."""
        return prices @ self._by_output.mH

    def at(self, rows: Tensor) -> list[Tensor]:
        """The slopes of `rows` (B, K) in the output (B, K, H), load_p and load_q (B, K, L)."""
        place, kept = self._kept
        if len(new := rows[place[rows] < 0].unique()):
            with torch.inference_mode(False), torch.no_grad():  # they outlive this call
                places = len(kept) + torch.arange(len(new), device=new.device)
                kept = torch.cat([kept, *map(self._rows, new.split(_HOMES_AT_ONCE))])
                self._kept = place, kept = place.index_put((new,), places), kept
        loads = (kept.shape[1] - len(self.rating)) // 2
        parts, places = kept.split([len(self.rating), loads, loads], 1), place[rows]
        return [part[places] for part in parts]

    def worst_of_each_group(self, excess: Tensor) -> Tensor:
        """(B, N) bool: among rows that are alike, the one with the largest positive `excess`."""
        excess = torch.where(self.movable, excess / self.scale, 0)
        group = self._group.expand_as(excess)
        worst = excess.new_zeros(len(excess), 2 * len(self.rating))
        worst = worst.scatter_reduce(1, group, excess, "amax").gather(1, group)
        return (excess > 0) & (excess >= worst)

    def _operator(self, slopes: LinearOperator) -> Operator:
        if not self.is_dense:
            return SparseOperator(slopes)
        return torch.from_numpy((slopes @ np.eye(slopes.shape[1])).T.copy()).to(self.rating.device)

    def _rows(self, rows: Tensor) -> Tensor:
        chosen = (rows[:, None] == torch.arange(len(self.scale), device=rows.device)).double()
        return torch.cat([self.worth(chosen), chosen @ self._by_load.mH], 1)


def _operating_point(network: Network, output: Tensor, tangent: Tensor) -> OperatingPoint:
    """With no load."""
    loads = output.new_zeros(1, network.load_p_share.shape[0])
    injection = network.injection(output[None], (output * tangent)[None], loads, loads)
    return OperatingPoint(network, injection, solve_currents(network, injection)[0])

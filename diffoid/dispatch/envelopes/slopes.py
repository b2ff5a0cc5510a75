"""The linear network of an envelope's model: how far each kW moves each limited value."""

import torch
from torch import Tensor

from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.grid.flow import OperatingPoint, solve_currents

_HOMES_AT_ONCE = 64
_LEAST_SHARE = 0.05  # of the ratings at the operating point, so that each current has a direction
_IMMOVABLE = 1e-9  # pu, for all the ratings together


class Slopes:
    """The slopes of the N rows of a `LimitSet`, where the exports just meet the first limit.

    They do not depend on a call's arguments. No matrix of all rows by all homes is formed: only
    the rows that have come near their limit are kept.
    """

    def __init__(self, limits: LimitSet) -> None:
        self._limits, network = limits, limits.network
        sites = limits.inner.sites(limits.upper.device)
        self.rating, self._tangent = sites.rating, sites.capability.fixed_tangent
        self._linearise(_LEAST_SHARE)
        room = (limits.upper - self._point.voltage[0]) / self.rise(self.rating[None])[0]
        share = torch.where(room > 0, room, torch.inf).min().clamp(max=1 - _LEAST_SHARE)
        self._linearise(_LEAST_SHARE + float(share))

        # Rows that the same home moves most are alike, so a solve watches one of them at a time.
        homes = torch.arange(len(self.rating), device=self.rating.device)
        self.scale, leader = (
            torch.zeros_like(limits.upper),
            torch.zeros_like(limits.is_rating).long(),
        )
        for some in homes.split(_HOMES_AT_ONCE):
            steepest, home = self.rise((some[:, None] == homes).double()).max(0)
            leader = torch.where(steepest > self.scale, some[home], leader)
            self.scale = self.scale.maximum(steepest)
        self._movable = self.scale * self.rating.sum() > _IMMOVABLE
        self.scale = torch.where(self._movable, self.scale, 1)
        self._group = leader + len(homes) * limits.is_rating
        none = self.scale.new_zeros(0, len(homes) + 2 * network.load_p_share.shape[0])
        self._kept = torch.full_like(leader, -1), none  # each row's place, and the slopes there

    def rise(self, output: Tensor) -> Tensor:
        """(B, N) in pu, for a change of the inverters' output (B, H) in kW."""
        point, share = self._point, self._limits.network.inverter_share
        power = torch.complex(output @ share, -(output * self._tangent) @ share)
        current = (power * point.inverse_voltage)[None]
        return point.bus_response(current + point.tangent_step(current))[0].real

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
        excess = torch.where(self._movable, excess / self.scale, 0)
        group = self._group.expand_as(excess)
        worst = excess.new_zeros(len(excess), 2 * len(self.rating))
        worst = worst.scatter_reduce(1, group, excess, "amax").gather(1, group)
        return (excess > 0) & (excess >= worst)

    def _linearise(self, share: float) -> None:
        network = self._limits.network
        output, loads = (
            share * self.rating[None],
            self.rating.new_zeros(1, network.load_p_share.shape[0]),
        )
        injection = network.injection(output, output * self._tangent, loads, loads)
        self._point = OperatingPoint(network, injection, solve_currents(network, injection)[0])

    def _rows(self, rows: Tensor) -> Tensor:
        """The transpose of `rise`, with the loads' slopes after it."""
        point, network = self._point, self._limits.network
        chosen = rows[:, None] == torch.arange(len(self.scale), device=rows.device)
        seed = (chosen * point.unit) @ network.bus_impedance.mH
        price = point.adjoint_price(seed + point.adjoint_step(seed))
        by_p, by_q = (part @ network.inverter_share.mH for part in (price.real, price.imag))
        each_term = -price.repeat(1, len(network.exponents))
        by_load = each_term.real @ network.load_p_share.mH, each_term.imag @ network.load_q_share.mH
        return torch.cat([by_p + by_q * self._tangent, *by_load], 1)

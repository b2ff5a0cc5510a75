"""What inverters do with their setpoints when the sun and the loads have come.

The CVaR loop, the screen and the simulation all ask a `Response`, so they cannot disagree.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.flow import controlled_flow
from diffoid.grid.control.steady_state import SteadyState
from diffoid.grid.feeder import Feeder
from diffoid.grid.flow import PowerFlow
from diffoid.grid.internals import Internals


class Delivery(NamedTuple):
    """Each (..., H), before any curve acts."""

    offered: Tensor  # the kW that the setpoints leave, even beyond the rating
    output: Tensor  # kW
    reactive: Tensor  # kvar


class Response(Batched, ABC):
    """Setpoints, as tensors that broadcast against the available power (..., H)."""

    caps: ClassVar[bool] = False  # whether curves still count what it sheds as available

    @abstractmethod
    def deliver(self, inner: Internals, available: Tensor, load_p: Tensor) -> Delivery: ...

    @abstractmethod
    def shed(self, inner: Internals, available: Tensor, given: Delivery) -> tuple[Tensor, Tensor]:
        """The kW (..., H) that are lost: those paid for ahead, and those paid for as they go."""

    def under_curves(
        self,
        feeder: Feeder,
        curves: Curves,
        powers: Sequence[Tensor],
        given: Delivery,
        on_failure: str = "mask",
    ) -> tuple[SteadyState, PowerFlow]:
        """The steady state, once `curves` act on top, at the available PV and the two loads."""
        available, cap = (powers[0], given.offered) if self.caps else (given.offered, None)
        return controlled_flow(
            feeder, curves, available, given.reactive, *powers[1:], cap=cap, on_failure=on_failure
        )

    @property
    def procured(self) -> tuple[Tensor, Tensor] | None:
        """The kW and kvar (..., H) that are paid for ahead, whether they are used or not."""
        return None

    def for_each_scenario(self) -> "Response":
        """From (..., H) to (..., 1, H)."""
        return self.map(lambda setpoint: setpoint.unsqueeze(-2))


@dataclass
class Procurement(Response):
    """The paper's: shed what exceeds the planned output d - p_c, but never more than p_c."""

    presumed: Tensor
    curtailment: Tensor
    reactive: Tensor

    def deliver(self, inner: Internals, available: Tensor, load_p: Tensor) -> Delivery:
        shed = (available - (self.presumed - self.curtailment)).clamp(min=0)
        offered = available - torch.where(shed < self.curtailment, shed, self.curtailment)
        return Delivery(offered, *inner.deliver(offered, self.reactive))

    def shed(self, inner: Internals, available: Tensor, given: Delivery) -> tuple[Tensor, Tensor]:
        return available - given.offered, available.new_zeros(())

    @property
    def procured(self) -> tuple[Tensor, Tensor]:
        return self.curtailment, self.reactive


@dataclass
class ExportLimit(Response):
    """Shed all that the home would export above its limit in kW, and pay for that alone."""

    limit: Tensor
    caps = True

    def deliver(self, inner: Internals, available: Tensor, load_p: Tensor) -> Delivery:
        connected = inner.sites(available.device).connected
        limit = torch.where(connected, self.limit, torch.inf)
        allowed = (limit + home_load(inner, load_p)).relu()
        # A limit that is only met has no gradient.
        offered = torch.where(allowed < available, allowed, available)
        return Delivery(offered, *unordered(inner, offered))

    def shed(self, inner: Internals, available: Tensor, given: Delivery) -> tuple[Tensor, Tensor]:
        return available.new_zeros(()), unordered(inner, available)[0] - given.output


def unordered(inner: Internals, offered: Tensor) -> tuple[Tensor, Tensor]:
    """The kW and kvar (..., H) of inverters that have no order for reactive power."""
    none = offered.new_zeros(()).expand_as(offered)
    if inner.plain_inverters:
        return offered.clamp(max=inner.sites(offered.device).rating), none
    return inner.deliver(offered, none)


def home_load(inner: Internals, load_p: Tensor) -> Tensor:
    """(..., H), the part of the loads (..., L) that is behind each inverter's meter."""
    each = inner.sites(load_p.device).home_load(load_p.reshape(-1, load_p.shape[-1]))
    return each.reshape(*load_p.shape[:-1], each.shape[-1])

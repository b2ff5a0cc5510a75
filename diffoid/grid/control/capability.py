"""What inverters deliver by the settings of their file, before any curve."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffoid.grid.circuit import Inverter


class Capability:
    """The settings of H inverters, as tensors (H,). One that no inverter has is None.

    `Inverter` says what each means.
    """

    def __init__(self, inverters: Sequence[Inverter], device: torch.device) -> None:
        def each(value: Callable[[Inverter], float]) -> Tensor:
            return torch.tensor([value(i) for i in inverters], dtype=torch.float64, device=device)

        def where(holds: Callable[[Inverter], bool]) -> Tensor | None:
            return each(holds) > 0 if any(map(holds, inverters)) else None

        self.rating = each(lambda i: i.rating)
        self.rated_power = each(lambda i: min(i.rated_power, i.rating))
        self.max_output = None
        if any(i.is_capped for i in inverters):
            self.max_output = each(lambda i: i.max_output if i.is_capped else math.inf)
        self.reactive_range = None
        if any(i.reactive_limit < i.rating for i in inverters):
            self.reactive_range = (
                each(lambda i: max(i.reactive_range[0], -i.rating)),
                each(lambda i: min(i.reactive_range[1], i.rating)),
            )
        self.taper = None
        if any(any(i.taper) for i in inverters):
            self.taper = each(lambda i: i.taper[0]), each(lambda i: i.taper[1])

        self.in_cone = each(lambda i: i.region == "power_factor") > 0
        self.cone_tangent = each(lambda i: i.min_power_factor).acos().tan()
        self.fixed = where(lambda i: i.is_fixed)
        self.fixed_kvar = each(lambda i: i.fixed_kvar)
        self.fixed_tangent = each(lambda i: i.fixed_tangent)
        self.active_first = where(lambda i: i.is_fixed and i.priority == "active")
        self.factor_first = where(lambda i: i.is_fixed and i.priority == "power_factor")

    def usable(self, available: Tensor) -> Tensor:
        """The part of the `available` kW (..., H) that is within the file's limits on P."""
        return available if self.max_output is None else available.clamp(max=self.max_output)

    def deliver(self, offered: Tensor, reactive: Tensor) -> tuple[Tensor, Tensor]:
        """The kW and kvar (..., H) of inverters that are offered and asked for these."""
        offered = self.usable(offered)
        output = offered.clamp(max=self.rating)
        room = headroom(self.rating, output)
        room = torch.where(self.in_cone, room.minimum(self.cone_tangent * output), room)
        reactive = self.limited(within(reactive, room), output)
        if self.fixed is None:
            return output, reactive
        own_p, own_q = self.fixed_power(offered)
        return torch.where(self.fixed, own_p, output), torch.where(self.fixed, own_q, reactive)

    def limited(self, reactive: Tensor, output: Tensor) -> Tensor:
        """`reactive` within the file's limits on Q, which may shrink with the `output`."""
        if self.reactive_range is None and self.taper is None:
            return reactive
        least, most = self.reactive_range or (-self.rating, self.rating)
        share = 1.0 if self.taper is None else taper_share(output, *self.taper)
        return reactive.clamp(least * share, most * share)

    def fixed_power(self, offered: Tensor) -> tuple[Tensor, Tensor]:
        """The kW and kvar at a fixed kvar or power factor. The priority says which gives way."""
        wanted = self.fixed_kvar + self.fixed_tangent * offered
        q = within(self.limited(wanted, offered), self.rating)
        p = offered.minimum(headroom(self.rating, q))
        if self.active_first is not None:
            p = torch.where(self.active_first, offered.minimum(self.rating), p)
            q = torch.where(self.active_first, within(q, headroom(self.rating, p)), q)
        if self.factor_first is not None:
            allowed = self.limited(wanted, offered)
            cut = (allowed != wanted) & (allowed != 0)
            if self.taper is not None:  # as in OpenDSS, the watts stay while the vars fade
                cut = cut & (offered >= self.taper[1])
            kept = offered * torch.where(cut, allowed / torch.where(cut, wanted, 1), 1)
            size = (kept.square() + allowed.square()).maximum(self.rating.square()).sqrt()
            p = torch.where(self.factor_first, kept * self.rating / size, p)
            q = torch.where(self.factor_first, allowed * self.rating / size, q)
        return p, q


def taper_share(output: Tensor, none_below: Tensor, all_from: Tensor) -> Tensor:
    """The share of its reactive limit that an inverter has at this `output`; all are in kW."""
    ramp = torch.where(output < all_from, output / torch.where(all_from > 0, all_from, 1), 1)
    return torch.where(output < none_below, 0, ramp)


def headroom(rating: Tensor, power: Tensor) -> Tensor:
    """What the rating leaves for the other kind of power, with a finite gradient at none."""
    square = rating.square() - power.square()
    return torch.where(square > 0, torch.where(square > 0, square, 1).sqrt(), 0)


def within(value: Tensor, bound: Tensor) -> Tensor:
    return value.clamp(-bound, bound)

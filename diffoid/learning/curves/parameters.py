"""Local control as modules whose parameters descent can move. A unit step suits each alike."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor, nn

from diffoid.grid.control.curves import Curves
from diffoid.grid.feeder import Feeder
from diffoid.learning.curves.ranges import COLUMN, STANDARD, Ranges, curves_of

_UNITS = (0.004, 0.004, 0.004, 0.004, 0.15, 0.004, 0.004, 0.15)  # in the order of `COLUMN`
_STARTS_BELOW_LIMIT = (0.0, 0.007, 0.015)  # pu, from the middle of a curve to the limit
_EXPORT_UNIT = 0.1  # of the mean rating
_EXPORT_STARTS = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 2.0)


class Tunable(Protocol):
    values: nn.Parameter

    def __call__(self) -> Curves: ...

    def starts(self) -> Iterator[Tensor]:
        """Some `values` to begin from, since a curve that never acts has no gradient."""

    def penalty(self) -> Tensor:
        """The share by which the cost is raised for settings that are near to oscillating."""

    def keep_in_range(self) -> None: ...

    def rounded(self) -> Curves:
        """With no graph, and no more digits than an installer can enter."""


class CurveParameters(nn.Module):
    """Volt-watt and volt-var.

    Args:
        settings: (8,) for all inverters or (H, 8) for each; see `Ranges`.
        supply: whether volt-var may supply reactive power at low voltages.
    """

    def __init__(self, ranges: Ranges, settings: Tensor, *, supply: bool) -> None:
        super().__init__()
        self.ranges, self.supply, self.units = ranges, supply, settings.new_tensor(_UNITS)
        self.values = nn.Parameter(settings / self.units)
        self.keep_in_range()

    def forward(self) -> Curves:
        return curves_of(self.values * self.units, self.ranges.response_time)

    def starts(self) -> Iterator[Tensor]:
        standard = self.units.new_tensor(STANDARD)
        yield standard / self.units
        for below, absorb in itertools.product(_STARTS_BELOW_LIMIT, (0.05, 0.44)):
            start = standard.clone()
            for name in "shed", "absorb":
                width = start[COLUMN[f"{name}_width"]] = self.ranges.safe[COLUMN[f"{name}_width"]]
                start[COLUMN[f"{name}_from"]] = self.ranges.limit - below - width / 2
            start[COLUMN["absorb"]], start[COLUMN["deadband"]] = absorb, 1.0
            yield start / self.units

    def penalty(self) -> Tensor:
        return self.ranges.penalty(self.values * self.units)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        settings = self.ranges.project(self.values * self.units)
        settings[..., COLUMN["supply"]] *= self.supply
        self.values.copy_(settings / self.units)

    def rounded(self) -> Curves:
        settings = self.ranges.for_installers(self.values.detach() * self.units)
        curves = curves_of(settings, self.ranges.response_time)
        names = ("volt_watt", "volt_var")
        return replace(curves, **{n: getattr(curves, n).round(decimals=8) for n in names})

    def for_each(self, inverters: int) -> "CurveParameters":
        """A copy in which each inverter has its own."""
        settings = (self.values.detach() * self.units).expand(inverters, -1)
        return CurveParameters(self.ranges, settings, supply=self.supply)


class LimitParameter(nn.Module):
    """One limit in kW for all homes, beside any curves that the feeder has."""

    def __init__(self, feeder: Feeder, device: torch.device) -> None:
        super().__init__()
        self.present = feeder.curves or Curves()
        self.unit = _EXPORT_UNIT * float(feeder.rating.mean())
        self.largest = float(feeder.rating.max()) / self.unit
        self.values = nn.Parameter(torch.zeros((), dtype=torch.float64, device=device))

    def forward(self) -> Curves:
        return replace(self.present, export_limit=self.values * self.unit)

    def starts(self) -> Iterator[Tensor]:
        shares = self.values.detach().new_tensor(_EXPORT_STARTS) / _EXPORT_UNIT
        return iter([*shares, shares.new_tensor(self.largest)])

    def penalty(self) -> Tensor:
        return torch.zeros_like(self.values)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        self.values.clamp_(0, self.largest)

    def rounded(self) -> Curves:
        limit = (self.values.detach() * self.unit).round(decimals=2)
        return replace(self.present, export_limit=limit)

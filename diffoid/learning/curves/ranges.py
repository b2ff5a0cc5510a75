"""The settings that tuning may choose: IEEE 1547's ranges, less those that would oscillate."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffoid._checks import TensorLike
from diffoid.grid.control.curves import Curves
from diffoid.grid.control.stability import loop_gain
from diffoid.grid.feeder import Feeder, internals

# The eight numbers that make up both curves. IEEE 1547-2018 allows category B these ranges
# (clauses 5.3.3 and 5.4.2), for some V_ref from 0.95 to 1.05; two more rules are in `project`.
_SETTINGS = {  # least, most, and the step in which it is given to an installer
    "shed_from": (1.05, 1.09, 1e-4),  # volt-watt V1
    "shed_width": (0.01, 0.05, 1e-4),  # V2 - V1
    "absorb_from": (0.98, 1.08, 1e-4),  # volt-var V3
    "absorb_width": (0.02, 0.15, 1e-4),  # V4 - V3
    "absorb": (0.0, 0.44, 1e-3),  # -Q4
    "deadband": (0.001, 0.06, 1e-4),  # V3 - V2
    "supply_width": (0.02, 0.15, 1e-4),  # V2 - V1
    "supply": (0.0, 0.44, 1e-3),  # Q1
}
COLUMN = {name: column for column, name in enumerate(_SETTINGS)}
STANDARD = (1.06, 0.04, 1.02, 0.06, 0.44, 0.04, 0.06, 0.44)
_WIDTHS = [COLUMN[name] for name in _SETTINGS if name.endswith("width")]
_LAST_SHED_VOLTAGE, _LAST_SUPPLY_VOLTAGE = 1.10, 1.05
_AIMED_GAIN, _MOST_GAIN = 0.9, 0.95
_STIFFNESS = 3.0
_WIDEST = 0.2  # pu
_ROOM = 0.04  # pu; how far below the limit a widened range lets a curve end


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranges:
    """Settings are (8,) for all inverters or (H, 8) for each, in the order of `COLUMN`."""

    feeder: Feeder
    response_time: Tensor
    delay: float
    limit: float  # pu, the lowest upper limit that an inverter's bus has
    least: Tensor  # (8,)
    most: Tensor  # (8,)
    safe: Tensor  # (8,) as `least`, with widths at which no curve in range can oscillate
    note: str | None  # where they reach beyond the standard's, and why

    @classmethod
    def of(cls, feeder: Feeder, response_time: TensorLike, delay: float) -> Self:
        least, most, _ = torch.tensor([*_SETTINGS.values()], dtype=torch.float64).T
        response_time = Curves(response_time=response_time).detach().response_time
        limit = float(internals(feeder).sites(least.device).v_max.min().clamp(0.9, 1.5))
        steepest, safe = least.new_tensor(STANDARD), least.clone()
        steepest[_WIDTHS] = least[_WIDTHS]
        gain = feeder.stability(curves_of(steepest, response_time), delay=delay).loop_gain
        safe[_WIDTHS] = (least[_WIDTHS] * max(1, gain / _AIMED_GAIN) * 1e4 - 1e-6).ceil() / 1e4
        if (width := float(safe[COLUMN["shed_width"]])) > _WIDEST:
            raise ValueError(
                f"any useful curve would oscillate on this feeder: volt-watt would have to be "
                f"{width:.2g} pu wide; give a longer response_time (--response-time)"
            )
        notes, start = [], COLUMN["shed_from"]
        if (most < safe).any():
            notes.append("Curves within the ranges of IEEE 1547 could oscillate on this feeder.")
        elif limit < least[start] + width - 1e-9:
            notes.append(
                f"The feeder's limit of {limit:.4g} pu lies below the ranges of IEEE 1547, in "
                f"which volt-watt cannot start before {least[start]:g} pu, nor reach zero here "
                f"before {least[start] + width:.3f} pu."
            )
        if notes:
            earliest = math.floor(1e3 * (min(limit, _LAST_SHED_VOLTAGE) - width - _ROOM)) / 1e3
            least[start], most = earliest, most.maximum(safe)
            least[COLUMN["absorb_from"]].clamp_(max=earliest)
            notes.append(f"So they are widened, and let it start as low as {earliest:g} pu.")
        return cls(
            feeder=feeder,
            response_time=response_time,
            delay=delay,
            limit=limit,
            least=least,
            most=most,
            safe=safe,
            note=" ".join(notes) or None,
        )

    def __deepcopy__(self, memo: object) -> Self:
        return self  # a copy of the parameters needs no copy of the feeder

    def loop_gain(self, settings: Tensor) -> Tensor:
        network, sites = (
            internals(self.feeder).network(settings.device),
            internals(self.feeder).sites(settings.device),
        )
        return loop_gain(network, sites, curves_of(settings, self.response_time), self.delay)[0]

    def penalty(self, settings: Tensor) -> Tensor:
        """A share of the cost, which holds the descent back from curves that oscillate."""
        return _STIFFNESS * (self.loop_gain(settings) - _AIMED_GAIN).clamp(min=0).square()

    def project(self, settings: Tensor) -> Tensor:
        least, most = self.least.to(settings), self.most.to(settings)
        settings = settings.clamp(least, most)
        start, width, absorb_from, deadband = (
            settings[..., COLUMN[name]]
            for name in ("shed_from", "shed_width", "absorb_from", "deadband")
        )
        beyond = (start + width - _LAST_SHED_VOLTAGE).clamp(min=0)
        width.sub_(beyond / 2).clamp_(min=least[COLUMN["shed_width"]])
        start.clamp_(max=_LAST_SHED_VOLTAGE - width).clamp_(min=least[COLUMN["shed_from"]])
        width.clamp_(max=_LAST_SHED_VOLTAGE - start)
        deadband.clamp_(min=absorb_from - _LAST_SUPPLY_VOLTAGE)
        return settings

    def for_installers(self, settings: Tensor) -> Tensor:
        """Rounded, and widened as far as it takes to be sure that they do not oscillate."""
        steps = settings.new_tensor([step for *_, step in _SETTINGS.values()])
        widened, start, width = settings.clone(), COLUMN["shed_from"], COLUMN["shed_width"]
        for share in torch.linspace(0, 1, 41).tolist():
            widened[..., _WIDTHS] = settings[..., _WIDTHS].maximum(
                share * self.safe[_WIDTHS].to(steps)
            )
            widened[..., start].clamp_(max=_LAST_SHED_VOLTAGE - widened[..., width])
            rounded = (self.project(widened) / steps).round() * steps
            rounded[..., width].clamp_(max=_LAST_SHED_VOLTAGE - rounded[..., start])
            if self.loop_gain(rounded) <= _MOST_GAIN:
                break
        return rounded


def curves_of(settings: Tensor, response_time: Tensor) -> Curves:
    """From (8,) for all inverters, or (H, 8) for each."""
    shed_from, shed_width, absorb_from, absorb_width, absorb, deadband, supply_width, supply = (
        settings.unbind(-1)
    )
    zero, supply_from = torch.zeros_like(absorb), absorb_from - deadband

    def points(*pairs: tuple[Tensor, Tensor]) -> Tensor:
        return torch.stack([torch.stack(pair, -1) for pair in pairs], -2)

    return Curves(
        volt_watt=points((shed_from, zero + 1), (shed_from + shed_width, zero)),
        volt_var=points(
            (supply_from - supply_width, supply),
            (supply_from, zero),
            (absorb_from, zero),
            (absorb_from + absorb_width, zero - absorb),
        ),
        response_time=response_time,
    )

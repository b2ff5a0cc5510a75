"""Forecasts as services sell them, an ensemble or quantiles, and the scenarios that they give."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from diffoid.data.meters.alignment import Powers
from diffoid.data.tables.table import warn
from diffoid.grid.readers.common import some

_TAIL = 0.003  # the paper truncates its errors at the 0.3th and 99.7th percentiles
_MEDIAN = np.array([0.5])
_CROSSING = (
    0.02  # of a device's largest value: rounding may leave its quantiles so far out of order
)


@dataclass(frozen=True, eq=False)
class Spread:
    """What may come at T steps, for N inverters or loads.

    Attributes:
        values: (T, K, N) in kW, the members of an ensemble or K quantiles.
        levels: (K,) of the quantiles, rising within (0, 1); None for an ensemble.
    """

    values: Tensor
    levels: Tensor | None = None

    def __getitem__(self, steps: slice | Tensor) -> "Spread":
        return replace(self, values=self.values[steps])

    def __str__(self) -> str:
        if self.levels is None:
            return f"an ensemble of {self.values.shape[1]} members"
        return "the quantiles " + ", ".join(f"p{100 * level:g}" for level in self.levels.tolist())

    def scenarios(self, noise: Tensor) -> Tensor:
        """(T, S, N) in kW: the members in turn, or the quantiles at standard normal `noise`.

        The latter are piecewise linear in the noise, so each given quantile is met, each side
        keeps its own width, and the outer pieces go on as Gaussian tails to the paper's truncation.
        """
        if self.levels is None:
            turn = torch.arange(noise.shape[1], device=noise.device) % self.values.shape[1]
            return self.values.to(noise)[:, turn]
        knots = torch.special.ndtri(self.levels).to(noise)
        reach = -float(ndtri(_TAIL))
        noise = noise.clamp(min(-reach, float(knots[0])), max(reach, float(knots[-1])))
        piece = (torch.bucketize(noise.contiguous(), knots) - 1).clamp(0, len(knots) - 2)
        low, high = (self.values.to(noise).gather(-2, piece + side) for side in (0, 1))
        return low.lerp(high, (noise - knots[piece]) / (knots[piece + 1] - knots[piece]))


def centre_and_spread(powers: Powers) -> tuple[np.ndarray, Spread | None]:
    """The forecast (T, N) and what lies around it.

    The forecast is an ensemble's mean. Beside quantiles it is the plain column, or else the median.
    """
    if all(quantity.variant is None for quantity in powers.quantities):
        return powers.values, None
    devices: dict[int, dict[str | float | None, int]] = defaultdict(dict)
    for column, quantity in enumerate(powers.quantities):
        devices[quantity.device][quantity.variant] = column
    variants = dict.fromkeys(q.variant for q in powers.quantities if q.variant is not None)
    members = [variant for variant in variants if isinstance(variant, str)]
    if not members:
        return _from_quantiles(powers, list(devices.values()))
    columns = []
    for given in devices.values():
        if [*given] != [None] and (lacking := [m for m in members if m not in given]):
            series = powers.series[next(iter(given.values()))][0]
            raise ValueError(
                f"{series.places.source}: {series.label!r} lacks the member {some(lacking)}; "
                "give every member for every device"
            )
        columns.append([given.get(member, given.get(None)) for member in members])
    values = powers.values[:, np.array(columns).T]
    return values.mean(1), Spread(torch.from_numpy(np.ascontiguousarray(values)))


def _from_quantiles(powers: Powers, devices: list[dict]) -> tuple[np.ndarray, Spread | None]:
    """Devices with different levels get those of all, on their own curves."""
    curves = [_curve(powers, columns) for columns in devices]
    levels = np.unique(np.concatenate([knots for knots, _ in curves]))
    centres = [
        powers.values[:, columns[None]] if None in columns else _along(*curve, _MEDIAN)[:, 0]
        for columns, curve in zip(devices, curves, strict=True)
    ]
    if len(levels) < 2:
        return np.stack(centres, axis=1), None
    values = np.stack([_along(*curve, levels) for curve in curves], axis=2)
    return np.stack(centres, axis=1), Spread(torch.from_numpy(values), torch.from_numpy(levels))


def _curve(powers: Powers, columns: dict) -> tuple[np.ndarray, np.ndarray]:
    """One device's levels and its (T, levels) quantiles. `columns` has each level's, or None's."""
    own = {level: column for level, column in columns.items() if level is not None}
    series = powers.series[next(iter(columns.values()))][0]
    if None in columns and 0.5 not in own:  # the plain column is the median, if it can be
        with_plain = dict(sorted((own | {0.5: columns[None]}).items()))
        rises = np.diff(powers.values[:, [*with_plain.values()]])
        own = with_plain if len(own) < 2 or (rises >= 0).all() or (rises <= 0).all() else own
    if len(own) < 2 and 0.5 not in own:
        raise ValueError(
            f"{series.places.source}: {series.label!r} is one quantile, which gives no spread; "
            "add another, such as the median (p50)"
        )
    order = sorted(own)
    knots = np.clip(order, _TAIL / 10, 1 - _TAIL / 10)
    values = powers.values[:, [own[level] for level in order]]
    rises = np.diff(values)
    if rises.max(initial=0) <= 0 and rises.any():
        knots = np.round(1 - knots[::-1], 9)
        warn(
            f"{series.places.source}: the quantiles fall, so p90 is read as the value that is "
            "exceeded 9 times in 10"
        )
    elif (crossed := rises < -_CROSSING * np.abs(values).max()).any():
        step, at = np.argwhere(crossed)[0]
        problem = f"p{100 * order[at + 1]:g} is below p{100 * order[at]:g}; quantiles must rise"
        raise ValueError(powers.message(step, own[order[at + 1]], problem))
    return knots, np.sort(values)


def _along(knots: np.ndarray, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(T, levels) from the quantiles (T, knots) of one device."""
    if len(knots) == 1:
        return values.repeat(len(levels), axis=1)
    curve = Spread(torch.from_numpy(values[..., None]), torch.from_numpy(knots))
    noise = torch.special.ndtri(torch.from_numpy(levels)).expand(len(values), -1)
    return curve.scenarios(noise[..., None])[..., 0].numpy()

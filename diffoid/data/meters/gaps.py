"""Missing values on a meter's even steps: nights that PV left blank, and gaps to bridge."""

import numpy as np
import pandas as pd

from diffoid._defaults import LONGEST_FILL
from diffoid.data.tables.timestamps import DAY

_HOUR = 3600
_DARK = 0.01  # of the rating
# Shares of the rating. The first hour of a clear winter's day gave 0.4 on the measured homes.
_TWILIGHT, _DAWN_RISE, _SUNNY = 0.1, 0.35, 0.25


def bridge(values: np.ndarray, step: int) -> np.ndarray:
    """Put a straight line through each gap of up to `LONGEST_FILL`. Returns where it did."""
    missing = np.isnan(values)
    starts, ends = _runs(missing)
    short = (starts > 0) & (ends < len(values)) & ((ends - starts) * step <= LONGEST_FILL * _HOUR)
    filled = _spread(missing, starts, ends, short)
    if filled.any():
        known = np.flatnonzero(~missing)
        values[filled] = np.interp(np.flatnonzero(filled), known, values[known])
    return filled


def nights(share: np.ndarray, clock: np.ndarray, step: int) -> np.ndarray:
    """Which missing values of PV are at night. `share` is of the rating, and `clock` in seconds.

    No location is known, so the output itself tells. A night begins and ends in twilight, keeps
    away from noon, and holds no hour that is sunny a day before or after.
    """
    missing = np.isnan(share)
    if not missing.any():
        return missing
    from_noon = np.abs(
        (clock + step / 2 - solar_noon(share, clock, step) + DAY / 2) % DAY - DAY / 2
    )
    twilight = _TWILIGHT + _DAWN_RISE * step / _HOUR
    series, day = pd.Series(share), round(DAY / step)
    sunny = np.fmax(series.shift(day), series.shift(-day)).to_numpy() > min(twilight, _SUNNY)
    bright_edge = np.fmax(series.shift(1), series.shift(-1)).to_numpy() > twilight
    deep = from_noon >= 7 * _HOUR
    deep[[0, -1]] = True  # the file may begin or end at dawn
    night = missing & ~runs_with(missing, sunny | bright_edge | (from_noon < 2 * _HOUR))
    night &= runs_with(missing | (share <= _DARK), deep)
    # An outage by day joins the nights beside it, and those are known from other days.
    dark = pd.Series(night | (share <= 0))
    like_others = dark.shift(day, fill_value=False) | dark.shift(-day, fill_value=False)
    return night | (missing & like_others.to_numpy() & ~sunny & (from_noon >= 7 * _HOUR))


def solar_noon(share: np.ndarray, clock: np.ndarray, step: int) -> float:
    """The time of day around which the output centres, or noon where it does not tell."""
    weight = np.nan_to_num(share).clip(min=0)
    pull = (weight * np.exp(2j * np.pi * (clock % DAY + step / 2) / DAY)).sum()
    if clock[-1] - clock[0] + step < DAY * 5 / 6 or abs(pull) <= 0.6 * weight.sum():
        return DAY / 2
    return float(np.angle(pull) / (2 * np.pi) * DAY % DAY)


def _runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _spread(
    mask: np.ndarray, starts: np.ndarray, ends: np.ndarray, flags: np.ndarray
) -> np.ndarray:
    """Each run's flag at each of its places."""
    spread = np.zeros_like(mask)
    spread[mask] = flags.repeat(ends - starts)
    return spread


def runs_with(mask: np.ndarray, condition: np.ndarray) -> np.ndarray:
    """The runs of `mask` in which the condition holds at least once."""
    starts, ends = _runs(mask)
    count = np.concatenate([[0], condition.cumsum()])
    return _spread(mask, starts, ends, count[ends] > count[starts])

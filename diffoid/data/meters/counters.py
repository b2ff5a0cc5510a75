"""A meter's running totals: how they are told from power, and how they become it."""

import numpy as np
import pandas as pd

from diffoid.data.meters.series import MeterSeries
from diffoid.data.tables.table import warn
from diffoid.data.tables.timestamps import DAY

_RESET = 0.25  # of the reading before: a fall below this starts the count again
_GLITCHES = 0.02  # the share of a counter's changes that may be small falls


def holds_totals(series: MeterSeries, size: float) -> bool:
    """Whether `counters` applies to the series. `size` is its kW at most, were it power."""
    if series.quantity.variant is not None or not _only_rises(series):
        return False
    # With no unit, a level that stays the same is a counter at rest only if it is too much power.
    least, most = np.nanmin(series.values), np.nanmax(series.values)
    return series.is_energy or (not series.units and bool(least < most or most > 3 * size))


def _only_rises(series: MeterSeries) -> bool:
    """Whether the values only rise, except to start again, which they do at most once a day."""
    values = series.values[~np.isnan(series.values)]
    change = np.diff(values)
    resets = (change < 0) & (values[1:] <= _RESET * values[:-1])
    days = series.timeline.days
    falls = np.count_nonzero((change < 0) & ~resets)
    # A dead meter's stray readings rise once for each fall, and a daily count rises all day.
    most_resets = min(days + 1, np.count_nonzero(change > 0) / 3)
    steady = falls <= _GLITCHES * np.count_nonzero(change) and resets.sum() <= most_resets
    return bool(steady and len(values) > 1 and values.min() >= 0 and values.max() > 0)


def refuse_counter(series: MeterSeries, size: float) -> None:
    """Speak up if a series that is taken as power looks like totals. `size` is its kW at most."""
    falls = np.count_nonzero(series.values[1:] < series.values[:-1])
    if falls > _GLITCHES * len(series.values) + series.timeline.days + 1 or not _only_rises(series):
        return
    values = series.values[~np.isnan(series.values)]
    if (rises := np.count_nonzero(np.diff(values) > 0)) < 3:
        return
    whole_day = series.timeline.days + series.timeline.step / DAY >= 0.8
    # A morning's sun rises too, but from a level that is near its rises.
    towering = values.min() > 3 * size and values.min() > 20 * np.diff(values).max()
    if towering or (rises >= 6 and (whole_day or series.quantity.kind == "load")):
        message = series.places.message(
            0,
            f"the values of {series.label!r} only rise, as a counter of running totals does; "
            "turn them into power with counters=True (--counters) and a unit of energy",
        )
        if towering or (whole_day and (series.is_energy or values.max() > 3 * size)):
            raise ValueError(message)
        warn(message)


def count_up(totals: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is added from each reading to the next, and where that is not known.

    The rise over a gap is put at its end, which is right for a night. After a reset the new
    reading is the rise, if the count began with the step: at midnight, or after a rest.
    """
    before, after = pd.Series(totals[:-1]).ffill(), pd.Series(totals[1:]).bfill()
    rise = np.diff(pd.Series(totals).ffill().bfill())
    reset = (rise < 0) & (after <= _RESET * before).to_numpy()
    begins = (np.roll(rise, 1) == 0) | (clock % DAY == 0)
    rise = np.where(reset & begins, after, np.where(rise < 0, np.nan, rise))
    # Equal readings on both sides of a gap show that nothing was counted in it.
    return rise, np.isnan(np.diff(totals)) & (before != after).to_numpy()

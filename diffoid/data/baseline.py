"""Clear-sky output and an hour-ahead forecast, from a history's own past and nothing else."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid.data.history import History
from diffoid.data.tables.timeline import steady_time

_WINDOW_DAYS = 14
_DIM = 0.1  # of the clear-sky peak: in less light than this, an index says little about the sky
_MAX_INDEX = 1.5


class _Clock:
    """For each of T steps, its place in the day, and what is known an hour before it."""

    def __init__(self, history: History) -> None:
        # The sun does not follow daylight saving, so neither do these minutes.
        time = steady_time(history.time)
        minutes = np.asarray((time - time[0]) / pd.Timedelta(minutes=1))
        self.day = np.unique(history.day.cpu().numpy(), return_inverse=True)[1]
        self.slots = round(24 / history.step_hours)
        self.slot = np.rint(minutes * self.slots / 1440).astype(int) % self.slots
        lead = math.ceil(1 / history.step_hours - 1e-9) * history.step_hours * 60
        self.seen = np.searchsorted(minutes, minutes - lead + 1e-6, side="right") - 1
        self.recent = (self.seen >= 0) & (minutes - minutes[self.seen] <= 2 * lead)
        # Just after midnight, the end of yesterday is less than an hour old.
        self.days_known = self.day[self.seen + 1]


def clear_sky(history: History) -> Tensor:
    """(T, H) in kW: the most that each inverter gave at that time of day in the 14 days before.

    It needs no location, and takes in each roof's tilt and shade. It is 0 on the first day.
    """
    clock = _Clock(history)
    clear = _envelope(history, clock)[clock.days_known, clock.slot]
    return torch.from_numpy(np.nan_to_num(clear)).to(history.pv)


def baseline_forecast(history: History) -> Tensor:
    """(T, H) in kW: the clear-sky index of an hour before, times the clear-sky output now.

    In dim light the index leans on that of the day before. Where the past has shown no output
    at all, as on the first day or after a dead meter, the output itself persists.
    """
    clock = _Clock(history)
    envelope, known, seen = _envelope(history, clock), clock.days_known, clock.seen
    pv = history.pv.detach().cpu().numpy()
    clear = np.nan_to_num(envelope[known, clock.slot])
    peak = np.nan_to_num(envelope).max(1)[known]

    pv_seen, clear_seen = (x[seen] * clock.recent[:, None] for x in (pv, clear))

    pv_daily, clear_daily = (
        pd.DataFrame(x).groupby(clock.day).sum().to_numpy() for x in (pv, clear)
    )
    daily_index = _ratio(pv_daily, clear_daily).clip(max=1)
    prior = np.concatenate([np.ones_like(daily_index[:1]), daily_index[:-1]])[known]

    dim = _DIM * peak
    index = _ratio(pv_seen + dim * prior, clear_seen + dim).clip(max=_MAX_INDEX)
    unknown = np.isnan(envelope[known, clock.slot]) | (pv_seen > _MAX_INDEX * peak)
    return torch.from_numpy(np.where(unknown, pv_seen, index * clear)).to(history.pv)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.ones_like(part), where=whole > 0)


def _envelope(history: History, clock: _Clock) -> np.ndarray:
    """(days, slots, H), the most in the window before each day; NaN where never seen."""
    pv = history.pv.detach().cpu().numpy()
    observed = np.full((clock.day.max() + 1, clock.slots, pv.shape[1]), np.nan)
    np.fmax.at(observed, (clock.day, clock.slot), pv)
    envelope = np.full_like(observed, np.nan)
    for back in range(1, _WINDOW_DAYS + 1):
        np.fmax(envelope[back:], observed[:-back], out=envelope[back:])
    return envelope

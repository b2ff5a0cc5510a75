"""Clear-sky output and an hour-ahead forecast, from a history's own past and nothing else."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid.data.history import History
from diffoid.data.timeline import steady_time

_WINDOW_DAYS = 14
_DIM = 0.1  # of the clear-sky peak: in less light than this, an index says little about the sky
_MAX_INDEX = 1.5


def clear_sky(history: History) -> Tensor:
    """(T, H) in kW: the most that each inverter gave at that time of day in the 14 days before.

    It needs no location, and takes in each roof's tilt and shade. It is 0 on the first day.
    """
    envelope, day, slot = _envelope(history)
    return torch.from_numpy(np.nan_to_num(envelope[day, slot])).to(history.pv)


def baseline_forecast(history: History) -> Tensor:
    """(T, H) in kW: the clear-sky index of an hour before, times the clear-sky output now.

    In dim light the index leans on that of the day before. Where the past has shown no output
    at all, as on the first day or after a dead meter, the output itself persists.
    """
    envelope, day, slot = _envelope(history)
    pv = history.pv.detach().cpu().numpy()
    clear = np.nan_to_num(envelope[day, slot])
    peak = np.nan_to_num(envelope).max(1)[day]

    minutes = _minutes(history)
    lead = math.ceil(1 / history.step_hours - 1e-9) * history.step_hours * 60
    seen = np.searchsorted(minutes, minutes - lead + 1e-6, side="right") - 1
    recent = ((seen >= 0) & (minutes - minutes[seen] <= 2 * lead))[:, None]
    pv_seen, clear_seen = pv[seen] * recent, clear[seen] * recent

    pv_daily, clear_daily = (pd.DataFrame(x).groupby(day).sum().to_numpy() for x in (pv, clear))
    daily_index = _ratio(pv_daily, clear_daily).clip(max=1)
    prior = np.concatenate([np.ones_like(daily_index[:1]), daily_index[:-1]])[day]

    dim = _DIM * peak
    index = _ratio(pv_seen + dim * prior, clear_seen + dim).clip(max=_MAX_INDEX)
    unknown = np.isnan(envelope[day, slot]) | (pv_seen > _MAX_INDEX * peak)
    return torch.from_numpy(np.where(unknown, pv_seen, index * clear)).to(history.pv)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.ones_like(part), where=whole > 0)


def _minutes(history: History) -> np.ndarray:
    """Since the first step. The sun does not follow daylight saving, so neither do these."""
    time = steady_time(history.time)
    return np.asarray((time - time[0]) / pd.Timedelta(minutes=1))


def _envelope(history: History) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The clear-sky output (days, slots, H), NaN where never seen, and each step's day and slot."""
    pv, day = history.pv.detach().cpu().numpy(), history.day.cpu().numpy()
    day = np.unique(day, return_inverse=True)[1]
    slots = round(24 / history.step_hours)
    slot = np.rint(_minutes(history) * slots / 1440).astype(int) % slots
    observed = np.full((day.max() + 1, slots, pv.shape[1]), np.nan)
    np.fmax.at(observed, (day, slot), pv)
    envelope = np.full_like(observed, np.nan)
    for back in range(1, _WINDOW_DAYS + 1):
        np.fmax(envelope[back:], observed[:-back], out=envelope[back:])
    return envelope, day, slot

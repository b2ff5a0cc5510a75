"""What a forecaster may know an hour ahead."""

import math
from collections.abc import Collection

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid.data.baseline import baseline_forecast, clear_sky
from diffoid.data.history import History
from diffoid.data.tables.timeline import steady_time

_NIGHT = 0.02  # of a rating; keeps the scale, and ratios to it, finite
_DIM = 0.1  # of a rating: in less light than this, a clear-sky index leans towards 1


class Past:
    """Looks back from each step of a history, across gaps and changes of the clock."""

    def __init__(self, history: History) -> None:
        time = steady_time(history.time)
        self._hours = np.asarray((time - time[0]) / pd.Timedelta(hours=1))
        self._step = history.step_hours

    def rows(self, hours: float) -> tuple[Tensor, Tensor]:
        """(T,) the last step at least so long before each, and whether it is no older than that."""
        then = self._hours - hours
        rows = np.searchsorted(self._hours, then + 1e-6, side="right") - 1
        found = (rows >= 0) & (then - self._hours[rows] < self._step - 1e-6)
        return torch.from_numpy(rows.clip(min=0)), torch.from_numpy(found)

    def __call__(self, values: Tensor, hours: float, missing: float = 0.0) -> Tensor:
        rows, found = self.rows(hours)
        return torch.where(found[:, None], values[rows], missing)


def build_features(
    history: History, rating: Tensor, known_ahead: Collection[str]
) -> dict[str, Tensor]:
    """Each feature by name, as (T, H) or (T, 1). The first two are in kW."""
    before, pv = Past(history), history.pv
    clear, baseline = clear_sky(history), baseline_forecast(history)
    scale, dim = clear + _NIGHT * rating, _DIM * rating

    def feeder(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    index = ((pv + dim) / (clear + dim)).clamp(max=2)
    sky = (feeder(pv + dim) / feeder(clear + dim)).clamp(max=2)
    error = ((pv - baseline) / (clear + dim)).clamp(-1, 1)
    sky_error = (feeder(pv - baseline) / feeder(clear + dim)).clamp(-1, 1)
    reference = baseline if history.forecast is None else history.forecast
    features = {
        "reference": reference,
        "scale": scale.maximum(reference),
        "clear_sky": clear / rating,
        "clear_sky_rise": (clear - before(clear, 1)) / (clear + before(clear, 1) + dim),
        "baseline_index": (baseline + dim) / (clear + dim),
        "index_1h": before(index, 1, 1.0),
        "index_2h": before(index, 2, 1.0),
        "index_24h": before(index, 24, 1.0),
        "index_week": _mean([before(index, 24 * days, 1.0) for days in range(1, 8)]),
        "error_24h": before(error, 24),
        "error_week": _mean([before(error, 24 * days) for days in range(1, 8)]),
        "error_size_week": _mean([before(error.abs(), 24 * days) for days in range(1, 8)]),
        "feeder_index_1h": before(sky, 1, 1.0),
        "feeder_index_2h": before(sky, 2, 1.0),
        "feeder_index_3h": before(sky, 3, 1.0),
        "feeder_index_24h": before(sky, 24, 1.0),
        "feeder_error_size_1h": before(sky_error.abs(), 1),
        "feeder_error_size_3h": _mean([before(sky_error.abs(), hours) for hours in (1, 2, 3)]),
        "feeder_load_1h": before(feeder(history.load_p), 1) / rating.sum(),
    }
    time = history.time
    for name, turns in (
        ("day", (time.hour + time.minute / 60) / 24),
        ("year", time.dayofyear / 365.25),
    ):
        angle = 2 * math.pi * pv.new_tensor(np.asarray(turns))[:, None]
        features |= {f"{name}_sine": angle.sin(), f"{name}_cosine": angle.cos()}
    if history.forecast is not None:
        features["forecast_index"] = (history.forecast + dim) / (clear + dim)
    if history.sigma is not None:
        features["sigma_index"] = history.sigma / (clear + dim)
    return features | _further_columns(history, before, known_ahead)


def _further_columns(
    history: History, before: Past, known_ahead: Collection[str]
) -> dict[str, Tensor]:
    """A column may be a measurement, so it is read an hour late unless it is known ahead."""
    check_known_ahead(history, known_ahead)
    features = {}
    for name, column in zip(history.extra_names, history.extra.T[..., None], strict=True):
        if name in known_ahead:
            features[f"column:{name}"] = column
        else:
            features[f"column_1h:{name}"] = before(column, 1)
    return features


def check_known_ahead(history: History, known_ahead: Collection[str]) -> None:
    if unknown := [name for name in known_ahead if name not in history.extra_names]:
        raise ValueError(
            f"{unknown[0]!r} is said to be known ahead, but the history's further columns are "
            f"{list(history.extra_names)}"
        )


def _mean(values: list[Tensor]) -> Tensor:
    return torch.stack(values).mean(0)

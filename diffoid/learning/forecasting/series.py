"""What is known of the PV and the loads at a horizon: reference forecasts, ranges and features."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from diffoid.data.history import History
from diffoid.learning.forecasting.features import check_known_ahead
from diffoid.learning.forecasting.lags import Lags, fading_mean, shifted

FAR = 8.0  # in units of a spread; an error further out says no more
_SKY_DAYS, _LOAD_DAYS = 14, 28
_NIGHT = 0.02  # of a rating; keeps the unit, and ratios to it, finite
_DIM = 0.1  # of a rating: in less light than this, a clear-sky index leans towards 1
_BRIGHTER = 1.06  # than the brightest of the recent days, which the season and cloud edges allow
_SKY_MEMORY = 6.0  # hours over which the newest clear-sky index gives way to the usual one
_LOAD_MEMORY = 3.0  # the same for a load
_LEAST_LOAD_UNIT = 0.01  # kW


@dataclass(frozen=True, eq=False, kw_only=True)
class Series:
    """C powers on the G rows of `Lags`. Each tensor is (G, C), in kW unless it says otherwise.

    Only `measured` and `index` hold a row's own outcome. The rest is a horizon old.

    Attributes:
        reference: a forecast that needs no training.
        base, unit: a power is `base + unit * index`. For PV they are 0 and the clear-sky output,
            and for a load its usual value and its usual spread.
        lowest, highest: the range of a scenario.
        features: (G, C, F), of no unit.
    """

    measured: Tensor
    index: Tensor
    reference: Tensor
    base: Tensor
    unit: Tensor
    lowest: Tensor
    highest: Tensor
    features: Tensor
    feature_names: tuple[str, ...]

    def to(self, device: torch.device) -> Self:
        moved = {k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **moved)  # type: ignore[arg-type]


def pv_series(history: History, rating: Tensor, lags: Lags, common: dict[str, Tensor]) -> Series:
    pv, rating = lags.measured(history.pv), rating.float()
    clear, dim = lags.most(pv, _SKY_DAYS).nan_to_num(), _DIM * rating
    usual, yesterday = (lags.usual(pv, _SKY_DAYS, memory) for memory in (5.0, 0.3))

    def index(power: Tensor, clear: Tensor = clear) -> Tensor:
        """The clear-sky index less 1, so that an unknown sky counts as clear."""
        return ((power + dim) / (clear + dim)).clamp(max=2) - 1

    def sky(power: Tensor, clear: Tensor = clear) -> Tensor:
        return (_total(power + dim) / _total(clear + dim)).clamp(max=2) - 1

    own, whole, lit = index(pv), sky(pv), clear + 0 * pv
    day = [10 * lags.latest(power, 24) for power in (pv, lit)]  # so that `dim` counts for little
    change = (whole - shifted(whole, lags.steps(1))).abs()
    features = {
        "index_latest": lags.latest(own),
        "index_before": lags.latest(own, 1, earlier=1),
        "index_usual": index(usual),
        "index_usual_at_latest": lags.latest(index(usual)),
        "index_yesterday": index(yesterday),
        "index_day": index(*day),
        "clear_sky": clear / rating,
        "clear_sky_at_latest": lags.latest(lit / rating),
        "feeder_index_latest": lags.latest(whole),
        "feeder_index_before": lags.latest(whole, 1, earlier=1),
        "feeder_index_usual": sky(usual),
        "feeder_index_usual_at_latest": lags.latest(sky(usual)),
        "feeder_index_day": sky(*day),
        "feeder_change_3h": lags.latest(change, 3),
        "feeder_change_usual": lags.usual(change, 7, 3.0),
        "feeder_patchiness": lags.latest((own - whole).abs().mean(1, keepdim=True)),
    }
    latest, clear_then = (lags.latest(power).nan_to_num() for power in (pv, lit))
    persisted = clear * (1 + features["index_latest"].nan_to_num())
    # The newest index says little if it is old, or was taken in the dark.
    trust = math.exp(-lags.lead * history.step_hours / _SKY_MEMORY) * clear_then
    reference = usual.nan_to_num().lerp(persisted, trust / (clear_then + _NIGHT * rating))
    brightest = clear.maximum(latest * clear / (clear_then + dim))
    if history.forecast is not None:
        forecast = lags.ahead(history.forecast).nan_to_num()
        error = ((pv - forecast) / (clear + dim)).clamp(-1, 1)
        features |= {
            "forecast_index": index(forecast),
            "forecast_error_latest": lags.latest(error),
            "forecast_error_usual": lags.usual(error, _SKY_DAYS, 5.0),
            "forecast_error_size": lags.usual(error.abs(), _SKY_DAYS, 5.0),
        }
        reference, brightest = forecast, brightest.maximum(forecast)
    if history.sigma is not None:
        features["sigma_index"] = lags.ahead(history.sigma) / (clear + dim)
    zeros = pv.new_zeros(()).expand_as(pv)
    return _series(
        pv,
        features | common,
        reference=reference,
        base=zeros,
        unit=clear.maximum(reference) + _NIGHT * rating,
        lowest=zeros,
        highest=(_BRIGHTER * brightest + _NIGHT * rating).minimum(rating),
    )


def load_series(history: History, lags: Lags, common: dict[str, Tensor]) -> Series:
    load, weekend = lags.measured(history.load_p), lags.ahead(_weekend(history))
    usual = lags.usual(load, _LOAD_DAYS, 7.0).nan_to_num()
    misses = ((age, (then - usual).abs()) for age, then in lags.days(load, _LOAD_DAYS))
    spread = fading_mean(misses, 14.0).nan_to_num()
    # The other times of day steady a spread that rests on few days.
    pooled = lags.latest(0.5 * spread + 0.1 * usual.abs(), 24).nan_to_num()
    unit = 0.5 * spread + pooled.maximum(0.1 * usual.abs()) + _LEAST_LOAD_UNIT
    error, least = load - usual, -lags.most(-load, _LOAD_DAYS)
    whole = _total(error) / _total(unit)
    alike = (
        (age, torch.where(kind == weekend, then, math.nan))
        for (age, then), (_, kind) in zip(
            lags.days(load, _LOAD_DAYS), lags.days(weekend, _LOAD_DAYS), strict=True
        )
    )
    weekly = ((age, then) for age, then in lags.days(load, _LOAD_DAYS) if age % 7 == 0)
    above_usual = {
        "error_latest": lags.latest(error),
        "error_before": lags.latest(error, 1, earlier=1),
        "error_4h": lags.latest(error, 4),
        "error_day": lags.latest(error, 24),
        "latest": lags.latest(load) - usual,
        "yesterday": lags.usual(load, 7, 0.3) - usual,
        "last_days": lags.usual(load, 14, 2.0) - usual,
        "like_days": fading_mean(alike, 14.0) - usual,
        "same_weekday": fading_mean(weekly, 28.0) - usual,
        "least": least - usual,
    }
    features = {name: (value / unit).clamp(-FAR, FAR) for name, value in above_usual.items()} | {
        "log_unit": unit.log(),
        "feeder_error_latest": lags.latest(whole).clamp(-FAR, FAR),
        "feeder_error_day": lags.latest(whole, 24).clamp(-FAR, FAR),
        "feeder_error_usual": lags.usual(whole, 7, 2.0).clamp(-FAR, FAR),
        "weekend": weekend,
    }
    trust = math.exp(-lags.lead * history.step_hours / _LOAD_MEMORY)
    return _series(
        load,
        features | common,
        reference=usual + trust * above_usual["error_latest"].nan_to_num(),
        base=usual,
        unit=unit,
        lowest=least.fmin(lags.latest(load)).nan_to_num().clamp(max=0),
        highest=load.new_tensor(math.inf).expand_as(load),
    )


def common_features(
    history: History, lags: Lags, known_ahead: Collection[str]
) -> dict[str, Tensor]:
    """The time of day and the further columns, each (G, 1).

    The time of year is left out: a model that leant on it would fail in a season it has not seen.
    """
    check_known_ahead(history, known_ahead)
    turns = np.asarray(history.time.hour + history.time.minute / 60) / 24
    angle = lags.ahead(2 * math.pi * torch.from_numpy(turns)[:, None])
    features = {"day_sine": angle.sin(), "day_cosine": angle.cos()}
    for name, column in zip(history.extra_names, history.extra.T[..., None], strict=True):
        past = lags.measured(column)
        usual = lags.usual(past, _SKY_DAYS, 5.0)
        if name in known_ahead:
            value = lags.ahead(column)
            features |= {f"column:{name}": value, f"column_change:{name}": value - usual}
        else:
            features[f"column_latest:{name}"] = lags.newest(past)
            features[f"column_latest_change:{name}"] = lags.latest(past - usual)
    return features


def _series(measured: Tensor, features: dict[str, Tensor], **fields: Tensor) -> Series:
    index = ((measured - fields["base"]) / fields["unit"]).clamp(-FAR, FAR)
    return Series(
        measured=measured.nan_to_num(),
        index=index.nan_to_num(),
        features=torch.stack([f.expand_as(measured) for f in features.values()], -1).nan_to_num_(),
        feature_names=tuple(features),
        **fields,
    )


def _total(power: Tensor) -> Tensor:
    return power.sum(1, keepdim=True)


def _weekend(history: History) -> Tensor:
    return torch.from_numpy(np.asarray(history.time.dayofweek >= 5))[:, None]

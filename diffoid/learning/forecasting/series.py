"""What is known of the PV and the loads at a horizon: reference forecasts, ranges and features."""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffoid.data.history import History
from diffoid.learning.forecasting.lags import Kept, Lags, Signal, Stored

FAR = 8.0  # in units of a spread; an error further out says no more
_SKY_DAYS, _LOAD_DAYS = 14, 28
NIGHT = 0.02  # of a rating; keeps the unit, and ratios to it, finite
DIM = 0.1  # of a rating: in less light than this, a clear-sky index leans towards 1
_BRIGHTER = 1.06  # than the brightest of the recent days, which the season and cloud edges allow
_SKY_MEMORY = 6.0  # hours over which the newest clear-sky index gives way to the usual one
_LOAD_MEMORY = 3.0  # the same for a load
_LEAST_LOAD_UNIT = 0.01  # kW
_KEPT_VALUES = 64_000_000  # 256 MB; a series with more is made anew for each batch

Named = dict[str, Tensor]


class Known(NamedTuple):
    """C powers in some rows. Each tensor is (R, C), in kW unless it says otherwise.

    Only `measured` holds a row's own outcome. The rest is a horizon old.

    Attributes:
        reference: a forecast that needs no training.
        base, unit: a power is `base + unit * index`. For PV they are 0 and the clear-sky output,
            and for a load its usual value and its usual spread.
        lowest, highest: the range of a scenario.
        features: (R, C, F), of no unit.
    """

    measured: Tensor
    reference: Tensor
    base: Tensor
    unit: Tensor
    lowest: Tensor
    highest: Tensor
    features: Tensor

    @property
    def index(self) -> Tensor:  # type: ignore[override]
        return ((self.measured - self.base) / self.unit).clamp(-FAR, FAR)


class Series:
    """Makes the `Known` of a batch of rows. A subclass stores only what it looks back on.

    Attributes:
        is_kept: it is small enough to keep the rows that it has made.
    """

    def __init__(self, lags: Lags) -> None:
        self._lags = lags
        self.feature_names = tuple(self._at(lags.rows[:1])[1])
        self.is_kept = lags.size * self._packed(lags.rows[:1]).numel() <= _KEPT_VALUES
        self._read = self._on_demand(self._packed)

    def __call__(self, rows: Tensor) -> Known:
        packed, count = self._read(rows), len(Known._fields) - 1
        return Known._make([*packed[:, :count].unbind(1), packed[:, count:].mT])

    def errors(self, rows: Tensor) -> Tensor:
        """Of the reference forecast, in its unit."""
        powers = self(rows)
        return (powers.measured - powers.reference) / powers.unit

    def _on_demand(self, make: Signal) -> Signal:
        return (
            Kept(make, self._lags) if self.is_kept else partial(_in_blocks, make, self._lags.block)
        )

    def _at(self, rows: Tensor) -> tuple[Named, Named]:
        """The other fields of `Known`, and the features, each of which broadcasts to (R, C)."""
        raise NotImplementedError

    def _packed(self, rows: Tensor) -> Tensor:
        fields, features = self._at(rows)
        columns = [*(fields[name] for name in Known._fields[:-1]), *features.values()]
        return torch.stack(torch.broadcast_tensors(*columns), 1).nan_to_num_()


def _in_blocks(make: Signal, size: int, rows: Tensor) -> Tensor:
    return make(rows) if len(rows) <= size else torch.cat([make(some) for some in rows.split(size)])


class PVSeries(Series):
    def __init__(
        self, history: History, rating: Tensor, lags: Lags, common: dict[str, Stored]
    ) -> None:
        self._lags, self._common, self._rating = lags, common, rating.to(lags.rows.device).float()
        self._dim, self._pv = DIM * self._rating, lags.measured(history.pv)
        self._trust = math.exp(-lags.lead * history.step_hours / _SKY_MEMORY)
        self._clear = lags.stored(lambda at: lags.extreme(self._pv, at, _SKY_DAYS).nan_to_num())
        self._whole = whole = lags.stored(lambda at: self._sky(self._pv(at), self._clear(at)))
        self._change = lags.stored(lambda at: (whole(at) - whole(at - lags.steps(1))).abs())
        self._sigma = None if history.sigma is None else lags.ahead(history.sigma)
        self._forecast = forecast = (
            None if history.forecast is None else lags.ahead(history.forecast)
        )
        if forecast is not None:
            self._error = lags.stored(
                lambda at: ((self._pv(at) - forecast(at)) / self._lit(at)).clamp(-1, 1)
            )
            self._error_size = Stored(self._error.values.abs())
        super().__init__(lags)

    def _lit(self, rows: Tensor) -> Tensor:
        return self._clear(rows) + self._dim

    def _index(self, power: Tensor, clear: Tensor) -> Tensor:
        """The clear-sky index less 1, so that an unknown sky counts as clear."""
        return ((power + self._dim) / (clear + self._dim)).clamp(max=2) - 1

    def _sky(self, power: Tensor, clear: Tensor) -> Tensor:
        return (total(power + self._dim) / total(clear + self._dim)).clamp(max=2) - 1

    def _at(self, rows: Tensor) -> tuple[Named, Named]:
        lags, pv, rating, whole = self._lags, self._pv, self._rating, self._whole
        index, sky, then = self._index, self._sky, rows - self._lags.lead

        def own(at: Tensor) -> Tensor:
            return index(pv(at), self._clear(at))

        def clear_if_seen(at: Tensor) -> Tensor:
            return self._clear(at) + 0 * pv(at)

        clear, clear_then, own_then = self._clear(rows), clear_if_seen(then), own(then)
        usual, usual_then = (lags.usual(pv, at, _SKY_DAYS, 5.0) for at in (rows, then))
        # Ten times the day's means, so that `dim` counts for little.
        day = [10 * lags.latest(power, rows, 24) for power in (pv, clear_if_seen)]
        features = {
            "index_latest": own_then,
            "index_before": lags.latest(own, rows, 1, earlier=1),
            "index_usual": index(usual, clear),
            "index_usual_at_latest": index(usual_then, self._clear(then)),
            "index_yesterday": index(lags.usual(pv, rows, _SKY_DAYS, 0.3), clear),
            "index_day": index(*day),
            "clear_sky": clear / rating,
            "clear_sky_at_latest": clear_then / rating,
            "feeder_index_latest": whole(then),
            "feeder_index_before": lags.latest(whole, rows, 1, earlier=1),
            "feeder_index_usual": sky(usual, clear),
            "feeder_index_usual_at_latest": sky(usual_then, self._clear(then)),
            "feeder_index_day": sky(*day),
            "feeder_change_3h": lags.latest(self._change, rows, 3),
            "feeder_change_usual": lags.usual(self._change, rows, 7, 3.0),
            "feeder_patchiness": (own_then - whole(then)).abs().mean(1, keepdim=True),
        }
        clear_then, night = clear_then.nan_to_num(), NIGHT * rating
        # The newest index says little if it is old, or was taken in the dark.
        trust = self._trust * clear_then / (clear_then + night)
        reference = usual.nan_to_num().lerp(clear * (1 + own_then.nan_to_num()), trust)
        brightest = clear.maximum(pv(then).nan_to_num() * clear / (clear_then + self._dim))
        if self._forecast is not None:
            reference = self._forecast(rows).nan_to_num()
            brightest = brightest.maximum(reference)
            features |= {
                "forecast_index": index(reference, clear),
                "forecast_error_latest": self._error(then),
                "forecast_error_usual": lags.usual(self._error, rows, _SKY_DAYS, 5.0),
                "forecast_error_size": lags.usual(self._error_size, rows, _SKY_DAYS, 5.0),
            }
        if self._sigma is not None:
            features["sigma_index"] = self._sigma(rows) / self._lit(rows)
        fields = {
            "measured": pv(rows),
            "reference": reference,
            "unit": clear.maximum(reference) + night,
            "highest": (_BRIGHTER * brightest + night).minimum(rating),
            **dict.fromkeys(("base", "lowest"), clear.new_zeros(())),
        }
        return fields, features | {name: signal(rows) for name, signal in self._common.items()}


class LoadSeries(Series):
    def __init__(self, history: History, lags: Lags, common: dict[str, Stored]) -> None:
        self._lags, self._common, self.measured = lags, common, lags.measured(history.load_p)
        self._load_q = lags.measured(history.load_q)
        self._weekend = lags.ahead(
            torch.from_numpy(np.asarray(history.time.dayofweek >= 5))[:, None]
        )
        self._trust = math.exp(-lags.lead * history.step_hours / _LOAD_MEMORY)
        self._usual = usual = lags.stored(
            lambda at: lags.usual(self.measured, at, _LOAD_DAYS, 7.0).nan_to_num()
        )
        spread = lags.stored(self._spread)

        def unit(rows: Tensor) -> Tensor:
            """The other times of day steady a spread that rests on few days."""
            pooled = lags.latest(lambda at: 0.5 * spread(at) + 0.1 * usual(at).abs(), rows, 24)
            least = 0.1 * usual(rows).abs()
            return 0.5 * spread(rows) + pooled.nan_to_num().maximum(least) + _LEAST_LOAD_UNIT

        self._unit = lags.stored(unit)
        self._whole = lags.stored(lambda at: total(self._error(at)) / total(self._unit(at)))
        super().__init__(lags)
        self.reactive = self._on_demand(self._reactive)

    def _reactive(self, rows: Tensor) -> Tensor:
        """(R, 2, L), a and b of q = a + b p. Each load keeps the power factor of its last week."""

        def moments(at: Tensor) -> Tensor:
            p, q = self.measured(at), self._load_q(at)
            return torch.cat([p, q, p * p, p * q], 1)

        mean_p, mean_q, square, product = self._lags.latest(moments, rows, 7 * 24).chunk(4, 1)
        tangent = torch.where(square > 1e-6, product / square, 0)
        return torch.stack([(mean_q - tangent * mean_p).nan_to_num(), tangent], 1)

    def _error(self, rows: Tensor) -> Tensor:
        return self.measured(rows) - self._usual(rows)

    def _spread(self, rows: Tensor) -> Tensor:
        ages, then = self._lags.days(rows, _LOAD_DAYS)
        weights = ((-ages / 14).exp().float() * self.measured.known[then])[:, None]
        misses = self.measured(then).sub_(self._usual(rows)[:, None]).abs_().nan_to_num_()
        return ((weights @ misses)[:, 0] / weights.sum(2)).nan_to_num()

    def _at(self, rows: Tensor) -> tuple[Named, Named]:
        lags, load, whole, error = self._lags, self.measured, self._whole, self._error
        usual, unit, weekend = self._usual(rows), self._unit(rows), self._weekend(rows)
        least, latest = lags.extreme(load, rows, _LOAD_DAYS, torch.amin), lags.latest(load, rows)
        ages, then = lags.days(rows, _LOAD_DAYS)
        alike = self._weekend(then)[..., 0] == weekend
        above_usual = {
            "error_latest": lags.latest(error, rows),
            "error_before": lags.latest(error, rows, 1, earlier=1),
            "error_4h": lags.latest(error, rows, 4),
            "error_day": lags.latest(error, rows, 24),
            "latest": latest - usual,
            "yesterday": lags.usual(load, rows, 7, 0.3) - usual,
            "last_days": lags.usual(load, rows, 14, 2.0) - usual,
            "like_days": lags.usual(load, rows, _LOAD_DAYS, 14.0, alike) - usual,
            "same_weekday": lags.usual(load, rows, _LOAD_DAYS, 28.0, ages % 7 == 0) - usual,
            "least": least - usual,
        }
        features = {name: (value / unit).clamp(-FAR, FAR) for name, value in above_usual.items()}
        features |= {
            "log_unit": unit.log(),
            "feeder_error_latest": lags.latest(whole, rows).clamp(-FAR, FAR),
            "feeder_error_day": lags.latest(whole, rows, 24).clamp(-FAR, FAR),
            "feeder_error_usual": lags.usual(whole, rows, 7, 2.0).clamp(-FAR, FAR),
            "weekend": weekend,
        }
        fields = {
            "measured": load(rows),
            "reference": usual + self._trust * above_usual["error_latest"].nan_to_num(),
            "base": usual,
            "unit": unit,
            "lowest": least.fmin(latest).clamp(max=0),
            "highest": unit.new_full((), math.inf),
        }
        return fields, features | {name: signal(rows) for name, signal in self._common.items()}


def common_features(
    history: History, lags: Lags, known_ahead: Collection[str]
) -> dict[str, Stored]:
    """The time of day and the further columns, each of one column.

    The time of year is left out: a model that leant on it would fail in a season it has not seen.
    """
    features = waves(lags, "day", (history.time.hour + history.time.minute / 60) / 24)
    for name, column in zip(history.extra_names, history.extra.T[..., None], strict=True):
        own = _of_column(lags, column, name in known_ahead)
        features |= {f"{kind}:{name}": lags.stored(signal) for kind, signal in own.items()}
    return features


def _of_column(lags: Lags, column: Tensor, is_ahead: bool) -> dict[str, Signal]:
    past = lags.measured(column)
    value = lags.ahead(column) if is_ahead else past

    def change(rows: Tensor) -> Tensor:
        return value(rows) - lags.usual(past, rows, _SKY_DAYS, 5.0)

    if is_ahead:
        return {"column": value, "column_change": change}
    return {
        "column_latest": lambda rows: lags.newest(past, rows),
        "column_latest_change": lambda rows: lags.latest(change, rows),
    }


def waves(lags: Lags, name: str, turns: object) -> dict[str, Stored]:
    """The sine and the cosine of `turns` (T,)."""
    angle = 2 * math.pi * torch.from_numpy(np.asarray(turns))[:, None]
    return {f"{name}_sine": lags.ahead(angle.sin()), f"{name}_cosine": lags.ahead(angle.cos())}


def total(power: Tensor) -> Tensor:
    return power.sum(1, keepdim=True)

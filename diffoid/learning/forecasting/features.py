"""What a forecaster with no horizon may know: the PV's past of an hour ago and before."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from diffoid.data.baseline import baseline_forecast, clear_sky
from diffoid.data.history import History
from diffoid.learning.forecasting.lags import Lags, Signal, horizon_steps
from diffoid.learning.forecasting.series import DIM, NIGHT, Named, Series, total, waves

_COLUMNS = 64  # inverters at a time, as a baseline takes a dozen copies of its history


class HourAhead(Series):
    """The features that `LinearForecaster` and `NeuralForecaster` were first made for."""

    def __init__(
        self, history: History, rating: Tensor, lags: Lags, known_ahead: Collection[str]
    ) -> None:
        self._step, self._rating = history.step_hours, rating.to(lags.rows.device).float()
        self._pv, self._load = lags.ahead(history.pv), lags.ahead(total(history.load_p))
        self._clear = lags.ahead(by_inverters(clear_sky, history))
        self._baseline = lags.ahead(by_inverters(baseline_forecast, history))
        self._forecast, self._sigma = (
            None if given is None else lags.ahead(given)
            for given in (history.forecast, history.sigma)
        )
        time = history.time
        self._waves = waves(lags, "day", (time.hour + time.minute / 60) / 24)
        self._waves |= waves(lags, "year", time.dayofyear / 365.25)
        self._further: dict[str, Signal] = {}
        for name, column in zip(history.extra_names, history.extra.T[..., None], strict=True):
            if name in known_ahead:
                self._further[f"column:{name}"] = lags.ahead(column)
            else:  # it may be a measurement
                self._further[f"column_1h:{name}"] = partial(self._before, lags.ahead(column), 1)
        super().__init__(lags)

    def _before(self, signal: Signal, hours: float, rows: Tensor, missing: float = 0.0) -> Tensor:
        return signal(rows - horizon_steps(max(hours, self._step), self._step)).nan_to_num(missing)

    def _at(self, rows: Tensor) -> tuple[Named, Named]:
        pv, rating, dim = self._pv, self._rating, DIM * self._rating

        def mean(signal: Signal, *hours: float, missing: float = 0.0) -> Tensor:
            return torch.stack([self._before(signal, ago, rows, missing) for ago in hours]).mean(0)

        def index(at: Tensor) -> Tensor:
            return ((pv(at) + dim) / (self._clear(at) + dim)).clamp(max=2)

        def sky(at: Tensor) -> Tensor:
            return (total(pv(at) + dim) / total(self._clear(at) + dim)).clamp(max=2)

        def error(at: Tensor) -> Tensor:
            return ((pv(at) - self._baseline(at)) / (self._clear(at) + dim)).clamp(-1, 1)

        def sky_error_size(at: Tensor) -> Tensor:
            share = total(pv(at) - self._baseline(at)) / total(self._clear(at) + dim)
            return share.abs().clamp(max=1)

        clear, earlier, week = self._clear(rows), mean(self._clear, 1), range(24, 24 * 8, 24)
        reference = (self._forecast or self._baseline)(rows)
        features = {
            "clear_sky": clear / rating,
            "clear_sky_rise": (clear - earlier) / (clear + earlier + dim),
            "baseline_index": (self._baseline(rows) + dim) / (clear + dim),
            **{f"index_{ago}h": mean(index, ago, missing=1) for ago in (1, 2, 24)},
            "index_week": mean(index, *week, missing=1),
            "error_24h": mean(error, 24),
            "error_week": mean(error, *week),
            "error_size_week": mean(lambda at: error(at).abs(), *week),
            **{f"feeder_index_{ago}h": mean(sky, ago, missing=1) for ago in (1, 2, 3, 24)},
            "feeder_error_size_1h": mean(sky_error_size, 1),
            "feeder_error_size_3h": mean(sky_error_size, 1, 2, 3),
            "feeder_load_1h": mean(self._load, 1) / rating.sum(),
            **{name: wave(rows) for name, wave in self._waves.items()},
        }
        if self._forecast is not None:
            features["forecast_index"] = (reference + dim) / (clear + dim)
        if self._sigma is not None:
            features["sigma_index"] = self._sigma(rows) / (clear + dim)
        fields = {
            "measured": pv(rows),
            "reference": reference,
            "unit": (clear + NIGHT * rating).maximum(reference),
            "highest": rating,
            **dict.fromkeys(("base", "lowest"), clear.new_zeros(())),
        }
        return fields, features | {name: signal(rows) for name, signal in self._further.items()}


def by_inverters(baseline: Callable[[History], Tensor], history: History) -> Tensor:
    """`clear_sky` or `baseline_forecast`, in little memory."""
    return torch.cat([baseline(replace(history, pv=pv)) for pv in history.pv.split(_COLUMNS, 1)], 1)

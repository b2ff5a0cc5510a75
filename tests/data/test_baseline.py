from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from diffoid.data.baseline import baseline_forecast, clear_sky
from diffoid.data.cases import synthetic_year
from diffoid.data.history import History, calendar_days


def history_of(time, pv, minutes=60):
    pv = torch.as_tensor(np.array(pv), dtype=torch.float64).reshape(len(time), -1)
    return History(time, minutes / 60, pv, pv, pv, None, None, pv[:, :0], (), calendar_days(time))


def sun(time):
    hour = np.asarray(time.hour + time.minute / 60)
    return 4 * np.sin(np.pi * (hour - 6) / 12).clip(min=0).round(9)


@pytest.mark.parametrize("function", [baseline_forecast, clear_sky])
@pytest.mark.parametrize("minutes", [15, 60])
def test_nothing_less_than_an_hour_old_is_seen(function, minutes):
    """The power is random at night too, as on a clock far from the site's."""
    per_hour = 60 // minutes
    time = pd.date_range("2024-06-01", periods=72 * per_hour, freq=f"{minutes}min")
    generator = torch.Generator().manual_seed(0)
    history = history_of(time, torch.rand(len(time), 2, generator=generator).numpy(), minutes)
    expected = function(history)
    for first in [0, 5, *range(46 * per_hour, 50 * per_hour)]:
        changed = history.pv.clone()
        changed[first:] = 3 * changed[first:] + 1
        found = function(replace(history, pv=changed))
        assert torch.equal(found[: first + per_hour], expected[: first + per_hour]), first
        assert function is clear_sky or not torch.equal(found, expected)


def test_the_clear_sky_is_the_best_of_the_last_14_days():
    time = pd.date_range("2024-06-01", periods=24 * 17, freq="h")
    weather = np.repeat([1.0, *[0.5] * 16], 24)
    noon = clear_sky(history_of(time, weather * sun(time)))[12::24, 0]
    assert noon.tolist() == [0, *[4] * 14, 2, 2]


def test_a_steady_sky_is_forecast_exactly():
    time = pd.date_range("2024-06-01", periods=24 * 4, freq="h")
    history = history_of(time, np.repeat([1.0, 1.0, 0.6, 0.6], 24) * sun(time))
    assert baseline_forecast(history)[72:].numpy() == pytest.approx(history.pv[72:].numpy())


def test_the_sun_does_not_follow_daylight_saving():
    time = pd.date_range("2024-03-28", periods=24 * 6, freq="h", tz="Europe/Berlin")
    pv = sun(time.tz_convert("+01:00"))
    for clock in time, time.tz_localize(None):
        assert baseline_forecast(history_of(clock, pv))[48:, 0].numpy() == pytest.approx(pv[48:])


def test_it_beats_plain_persistence(feeder):
    history = synthetic_year(feeder)
    error = (baseline_forecast(history) - history.pv)[1:].abs().mean()
    assert error < 0.7 * history.pv.diff(dim=0).abs().mean()

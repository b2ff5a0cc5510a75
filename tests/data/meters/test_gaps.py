"""Blank nights, gaps that are filled or refused, and counters that start again."""

import numpy as np
import pandas as pd
import pytest

import diffoid
from tests.data.meters.test_exports import HOME, two_days

pytestmark = pytest.mark.filterwarnings("error")

DAYS = two_days()


def blank(column, rows, data=DAYS):
    return data.assign(**{column: data[column].mask(data.index.isin(rows))})


NIGHTS = blank("pv_H1", np.flatnonzero(DAYS.pv_H1 == 0))


@pytest.mark.parametrize("mark", ["", "-", "n/a", "NaN"])
def test_pv_with_no_value_at_night_is_zero(read, mark):
    history = read(NIGHTS.to_csv(index=False, na_rep=mark), feeder=HOME)
    assert history.pv[:, 0].tolist() == DAYS.pv_H1.tolist()


@pytest.mark.parametrize("rows", [[12], [7], [17, 18, 19], [6, 7, 8], range(30, 44)], ids=str)
def test_a_blank_by_day_is_an_error_even_beside_a_night(read, rows):
    with pytest.raises(
        ValueError, match=r"row \d+, column 'pv_H1': the cell is empty.*--fill"
    ) as error:
        read(blank("pv_H1", rows, NIGHTS), feeder=HOME)
    assert 5 <= (int(str(error.value).split("row ")[1].split(",")[0]) - 2) % 24 <= 19


def test_a_blank_load_at_night_is_an_error(read):
    with pytest.raises(ValueError, match="row 4, column 'load_H1': the cell is empty"):
        read(blank("load_H1", [2]), feeder=HOME)


def test_an_inverter_that_sleeps_has_no_rows_at_night(read):
    history = read(NIGHTS.melt("timestamp").dropna(), feeder=HOME)
    assert history.pv[:, 0].tolist() == DAYS.pv_H1.tolist()


@pytest.mark.parametrize(
    "data",
    [
        DAYS.drop([10, 11]),
        blank("load_H1", [10, 11]),
        blank("load_H1", [10, 11]).fillna(-9999),
        DAYS.melt("timestamp").drop([58, 59]),
    ],
    ids=["rows", "cells", "sentinels", "long"],
)
def test_a_short_gap_is_an_error_or_a_straight_line(read, data):
    with pytest.raises(ValueError, match="--fill"):
        read(data, feeder=HOME)
    with pytest.warns(UserWarning, match="2 of 48 steps are filled"):
        history = read(data, feeder=HOME, fill=True)
    assert history.load_p[9:13, 0].numpy() == pytest.approx(np.linspace(*DAYS.load_H1[[9, 12]], 4))
    assert np.flatnonzero(~history.measured).tolist() == [10, 11]
    assert "2 filled" in history.description


@pytest.mark.parametrize("data", [DAYS.drop(range(9, 13)), blank("load_H1", range(9, 13))])
def test_a_long_gap_is_not_filled(read, data):
    with pytest.raises(ValueError, match=r"row 11,.*too long to fill.*--allow-gaps"):
        read(data, feeder=HOME, fill=True)
    history = read(data, feeder=HOME, fill=True, allow_gaps=True)
    assert list(history.time) == list(DAYS.timestamp.drop(range(9, 13)))
    assert history.filled is None


def totals(daily=False):
    """The readings at the start of each hour. A daily count shows the day's total at midnight."""
    energy = DAYS.set_index("timestamp")
    counted = energy.groupby(energy.index.date).cumsum() if daily else energy.cumsum() + 5000
    return counted.shift(freq="h").add_suffix(" (kWh)").reset_index()


@pytest.mark.parametrize("daily", [False, True])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_counters_become_power(read, daily, stamps):
    with pytest.raises(ValueError, match="counter"):
        read(totals(daily), feeder=HOME, stamps=stamps)
    history = read(totals(daily), feeder=HOME, counters=True, stamps=stamps)
    assert list(history.time) == list(DAYS.timestamp[1:])
    assert history.pv[:, 0].numpy() == pytest.approx(DAYS.pv_H1[1:])
    assert history.load_p[:, 0].numpy() == pytest.approx(DAYS.load_H1[1:])


def test_a_gap_in_a_counter_keeps_its_energy(read):
    with pytest.warns(UserWarning, match="3 of 47 steps are filled"):
        history = read(totals().drop([10, 11]), feeder=HOME, counters=True, fill=True)
    assert history.pv.sum() == pytest.approx(DAYS.pv_H1.sum())


def test_a_meter_that_is_replaced_leaves_a_gap(read):
    data = totals()
    data.loc[20:, "load_H1 (kWh)"] -= 5010
    with pytest.raises(ValueError, match=r"row 21, .*counter 'load_H1 \(kWh\)' falls.*--fill"):
        read(data, feeder=HOME, counters=True)


def test_steady_power_beside_a_counter_stays_power():
    data = totals().iloc[:, :2].assign(load_H1=0.5)
    assert (diffoid.read_history(data, HOME, counters=True).load_p == 0.5).all()


def test_the_flag_needs_a_counter():
    with pytest.raises(ValueError, match="no column of energy that only rises"):
        diffoid.read_history(DAYS, HOME, counters=True)


def test_a_wrong_year_does_not_fill_the_memory():
    time = pd.to_datetime(["2024-06-01 12:00", "2024-06-01 12:01", "2124-06-01 12:02"])
    with pytest.raises(ValueError, match="wrong year"):
        diffoid.read_history(DAYS[10:13].assign(timestamp=time), HOME, fill=True)


def test_the_steep_winter_dawns_of_the_measured_homes(outside_data):
    feeder = diffoid.read_feeder(outside_data / "homes" / "feeder.json")
    data = pd.read_csv(outside_data / "homes" / "history.csv", index_col=0, parse_dates=True)
    data = data.loc["2016-12-01":"2017-02-28"]
    pv = data.filter(like="pv_")
    off_hours = ((data.index.hour < 8) | (data.index.hour > 16))[:, None]
    with pytest.warns(UserWarning, match="look dead"):
        history = diffoid.read_history(data.assign(**pv.mask((pv == 0) & off_hours)), feeder)
    assert history.pv.tolist() == pv.clip(lower=0).to_numpy().tolist()

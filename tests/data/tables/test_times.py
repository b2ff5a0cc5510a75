"""Date spellings, time zones, daylight saving, steps, gaps and duplicates."""

import pandas as pd
import pytest

from tests.data.series import frame

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = frame()


def spelt(spelling, data=CLEAN):
    return data.assign(timestamp=data.timestamp.dt.strftime(spelling))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y/%m/%d %H:%M", "%Y%m%d%H%M"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M"),
        *("%d.%m.%y %H.%M", "%d-%b-%y %H:%M", "%d %B %Y %H:%M", "%b %d, %Y %I %p"),
        *("%a, %d %b %Y %H:%M:%S", "%Y年%m月%d日 %H:%M", "%d.%m.%Y %H:%M Uhr"),
    ],
)
def test_common_spellings(read, spelling):
    assert list(read(spelt(spelling)).time) == list(CLEAN.timestamp)


def test_a_spreadsheets_count_of_days(read):
    days = (CLEAN.timestamp - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert list(read(CLEAN.assign(timestamp=days.round(5))).time) == list(CLEAN.timestamp)


def test_unix_time_is_in_utc(read):
    seconds = (CLEAN.timestamp - pd.Timestamp("1970-01-01")) // pd.Timedelta(seconds=1)
    time = read(CLEAN.assign(timestamp=seconds)).time
    assert list(time) == list(CLEAN.timestamp.dt.tz_localize("UTC"))


def test_midnight_as_24_00(read):
    text = CLEAN.to_csv(index=False).replace("2024-06-13 00:00:00", "2024-06-12 24:00")
    assert list(read(text).time) == list(CLEAN.timestamp)


def test_an_ambiguous_date_is_refused_until_the_order_is_given(read):
    data = spelt("%d/%m/%Y %H:%M", frame("2024-02-01 08:00", 5))
    message = r"row 2, column 'timestamp'.*1 February 2024.*2 January 2024.*--date-order"
    with pytest.raises(ValueError, match=message):
        read(data)
    assert read(data, date_order="dmy").time[0] == pd.Timestamp("2024-02-01 08:00")
    assert read(data, date_order="mdy").time[0] == pd.Timestamp("2024-01-02 08:00")


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_midnight_settles_the_order_unless_gaps_are_allowed(read, spelling):
    data = frame("2024-02-01 20:00", 8)
    assert list(read(spelt(spelling, data)).time) == list(data.timestamp)
    with pytest.raises(ValueError, match="--date-order"):
        read(spelt(spelling, data), allow_gaps=True)


CHANGES = [
    ("Europe/Berlin", "2024-03-30 20:00"),
    ("Europe/Berlin", "2024-10-26 20:00"),
    ("America/Chicago", "2024-03-09 20:00"),
    ("America/Chicago", "2024-11-02 20:00"),
    ("Australia/Sydney", "2024-04-06 20:00"),
]


@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_daylight_saving(read, zone, start, step):
    data = frame(start, 40, step, tz=zone)
    bare = spelt("%Y-%m-%d %H:%M", data)
    in_utc = data.assign(timestamp=data.timestamp.dt.tz_convert("UTC"))
    histories = [read(data), read(in_utc, timezone=zone), read(bare, timezone=zone)]
    histories.append(read(bare[::-1], timezone=zone))
    assert all(list(history.time) == list(data.timestamp) for history in histories)
    with pytest.warns(UserWarning, match=r"row \d+, column 'timestamp'.*daylight saving"):
        histories.append(read(bare))
    for history in histories:
        assert list(history.time.strftime("%Y-%m-%d %H:%M")) == list(bare.timestamp)
        assert history.pv.tolist() == data.iloc[:, 1:3].to_numpy().tolist()
        assert history.day.tolist() == pd.factorize(data.timestamp.dt.date)[0].tolist()


def test_zones_by_abbreviation(read):
    data = frame("2024-10-26 20:00", tz="Europe/Berlin")
    assert list(read(spelt("%Y-%m-%d %H:%M %Z", data)).time) == list(data.timestamp)
    with pytest.raises(ValueError, match=r"row 2, .*several meanings.*--timezone"):
        read(spelt("%Y-%m-%d %H:%M CST"))


def test_a_time_that_the_zone_skips(read):
    data = frame("2024-03-31 00:00", 5)
    with pytest.raises(ValueError, match=r"row 4, column 'timestamp'.*skip.*offset"):
        read(data, timezone="Europe/Berlin")
    assert read(data, timezone="+01:00").time[2] == pd.Timestamp("2024-03-31 01:00Z")


@pytest.mark.parametrize("minutes", [5, 10, 15, 30, 60])
def test_steps_and_energy_units(read, minutes):
    data = frame(periods=12, step=f"{minutes}min")
    history = read(data)
    assert history.step_hours == pytest.approx(minutes / 60)
    data.iloc[:, 1:] *= minutes / 60
    assert read(data, unit="kWh").pv.numpy() == pytest.approx(history.pv.numpy())


def test_a_loggers_drift_is_rounded_away(read):
    drift = pd.to_timedelta([0, 1, -2] * 10, unit="s")
    assert list(read(CLEAN.assign(timestamp=CLEAN.timestamp + drift)).time) == list(CLEAN.timestamp)


def with_time(row, text):
    data = spelt("%Y-%m-%d %H:%M")
    data.loc[row - 2, "timestamp"] = text
    return data


@pytest.mark.parametrize(
    ("data", "row", "problem"),
    [
        (with_time(6, "2024-06-12 13:00"), 6, "duplicate of row 5"),
        (CLEAN.drop([4, 5]), 6, "gap: it is 180 minutes after row 5.*--allow-gaps"),
        (with_time(6, "2024-06-12 14:20"), 6, "80 minutes after row 5, but the step is 60"),
        (frame(step="2h"), 3, "steps of 1 to 60 minutes"),
        (with_time(6, ""), 6, "empty"),
        (with_time(31, "Later"), 31, "'Later' is not a date"),
        (with_time(2, "########"), 2, "not a date"),
        (with_time(31, "#REF!"), 31, "not a date"),
        (with_time(6, "2024-06-31 14:00"), 6, "not a date"),
        (with_time(6, "2024-06-12 25:00"), 6, "not a date"),
        (with_time(2, "2024-06-12 10:00Z"), 3, "no time zone, unlike others"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_flaw_in_the_times_names_its_row_and_column(read, data, row, problem):
    with pytest.raises(ValueError, match=f"row {row}, column 'timestamp': .*{problem}"):
        read(data)


def test_gaps_can_be_accepted_and_are_not_filled(read):
    data = CLEAN.drop([4, 5])
    history = read(data, allow_gaps=True)
    assert (list(history.time), history.step_hours) == (list(data.timestamp), 1)


def test_one_row_is_an_hour(read):
    with pytest.warns(UserWarning, match="one hour"):
        assert read(CLEAN[:1]).step_hours == 1

"""Exports as portals, utilities and research sets write them give their right values."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffoid

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = Path(__file__).parents[1] / "inputs"
HOME = diffoid.Feeder.fishbone(houses=1)
PV, LOAD = [3.2, 3.6, 4.0, 2.8], [0.8, 1.2, 0.4, 0.6]
NOON = pd.date_range("2025-06-21 12:00", periods=4, freq="15min")
ROW = "{t:%Y-%m-%d %H:%M},{pv},{load}"
KWH, ENDS = "{t:%Y-%m-%d %H:%M},{pv_kwh},{load_kwh}", "{end:%Y-%m-%d %H:%M},{pv},{load}"
HEADER = "timestamp,pv_H1,load_H1"


def written(header, row=ROW, footer=""):
    """The four quarter hours, each formatted by `row`."""
    lines = (
        row.format(
            t=time,
            end=time + NOON.freq,
            last=time + pd.Timedelta(minutes=14),
            **{"pv": pv, "pv_kwh": pv / 4, "pv_w": round(1000 * pv), "pv_wh": round(250 * pv)},
            **{"load": load, "load_kwh": load / 4, "load_w": round(1000 * load)},
            **{"net": round(load - pv, 3), "out": round(pv - load, 3)},
        )
        for time, pv, load in zip(NOON, PV, LOAD, strict=True)
    )
    return "\n".join([header, *lines, footer])


def assert_right(history, zone=None, load=LOAD):
    assert [time.isoformat() for time in history.time] == [
        time.isoformat() for time in NOON.tz_localize(zone)
    ]
    assert history.step_hours == 0.25
    assert history.pv[:, 0].tolist() == pytest.approx(PV)
    assert history.load_p[:, 0].tolist() == pytest.approx(load)


@pytest.mark.parametrize(
    "name",
    [
        *("constant-offset", "unit-in-title", "unit-column", "zone-in-title", "end-in-title"),
        *("interval-end", "long", "long-by-home", "total-row"),
    ],
)
def test_the_four_steps(name):
    zone = {"constant-offset": "+02:00", "zone-in-title": "-06:00"}.get(name)
    assert_right(diffoid.read_history(INPUTS / f"{name}.csv", HOME), zone)


def test_watts_with_separators_of_thousands_ask_for_the_decimal_mark():
    with pytest.raises(ValueError, match=r"'3.200' may be 3.2 .* or 3200 .*--decimal"):
        diffoid.read_history(INPUTS / "thousands.tsv", HOME)
    history = diffoid.read_history(INPUTS / "thousands.tsv", HOME, decimal=",")
    assert_right(history, load=np.add(LOAD, 1))


@pytest.mark.parametrize("name", ["day-per-row", "blank-nights"])
def test_the_two_days(name):
    history = diffoid.read_history(INPUTS / f"{name}.csv", HOME)
    expected = pd.read_csv(INPUTS / "blank-nights.csv", parse_dates=["timestamp"]).fillna(0)
    assert list(history.time) == list(expected.timestamp)
    assert history.pv[:, 0].tolist() == expected.pv_H1.tolist()
    assert history.load_p[:, 0].tolist() == expected.load_H1.tolist()
    assert history.filled is None


@pytest.mark.parametrize(("name", "cause"), [("counter", "--counters"), ("net-load", "net load")])
def test_a_counter_and_a_net_load_are_named(name, cause):
    with pytest.raises(ValueError, match=f"column 'load_H1.*{cause}"):
        diffoid.read_history(INPUTS / f"{name}.csv", HOME)


def test_the_remedies_for_a_counter_and_a_net_load(read):
    expected = pd.read_csv(INPUTS / "blank-nights.csv").fillna(0)
    net = (INPUTS / "net-load.csv").read_text().replace("load_H1", "net_H1")
    assert read(net, feeder=HOME).load_p[:, 0].numpy() == pytest.approx(expected.load_H1, abs=0.011)
    # What is counted from one reading to the next belongs to the step between them.
    history = diffoid.read_history(INPUTS / "counter.csv", HOME, counters=True)
    assert history.load_p[:, 0].numpy() == pytest.approx(expected.load_H1[1:], abs=0.011)
    assert history.pv[:, 0].tolist() == expected.pv_H1[:-1].tolist()


SPELLINGS = {
    **{
        title: written(f"{title}\n{HEADER}", KWH)
        for title in (
            *("Unit,kWh", "# units: KWH", "Alle Werte in kWh", "Energy (kWh per 15 min)"),
            *("Values in kilowatt-hours", "単位：kWh", "单位: 千瓦时", "Valores en kW·h"),
            "5.2 kW system, energy in kWh\nCapacity (kW),5.2\nPrice in EUR/kWh",
        )
    },
    **{
        title: written(f"{title}\n{HEADER}")
        for title in (
            *("Total: 13.6 kWh", "Yield (kWh),13.6", "123 W Main St, roof W", "Irradiance in W/m²"),
            *("Exported 2025-06-22 08:00 UTC", "Period end: 30 June 2025", "End time,23:45"),
            *("Times mark the start of the interval, not the end", "West roof, local time"),
            *("Local time, not UTC", "Mean power in kW, not kWh", "Values in kWh/h"),
            "Start date,2025-06-21,End date,2025-06-22",
            "Data up to the end of the billing period",
            *("Battery capacity (kWh): 10", "W. Smith", "MW Solar Ltd", "Site: W End Road"),
        )
    },
    **{
        title: written(f"{title}\n{HEADER}", ENDS)
        for title in (
            *("Interval ending", "Timestamps: end", "# Zeitstempel = Intervallende"),
            *("Zeitstempel bezeichnen das Ende des Intervalls", "Horodatage en fin de pas"),
            *("La hora indica el final del intervalo", "Means over the preceding 15 minutes"),
            *("convention,period_end", "right-labelled intervals", "Timestamps mark the end"),
            "Times are at the END of each 15-minute interval",
        )
    },
    **{
        heading: written(f"{heading},pv_H1,load_H1", ENDS)
        for heading in (
            *("period_end", "End Time", "IntervalEnd", "timestamp (end of interval)", "Bis"),
            *("Date de fin", "終了時刻", "Hour Ending"),
        )
    },
    "a unit for each kind": written(f"PV in W, load in kWh\n{HEADER}", "{t},{pv_w},{load_kwh}"),
    "a unit in the footer": written(HEADER, KWH, "\nAll values in kWh, as metered, by us, for you"),
    "a column for each unit": written(
        "timestamp,pv_H1,pv_unit,load_H1,Unit,stored,battery unit",
        "{t},{pv_w},W,{load_kwh},kWh,1,Wh",
    ),
    "columns that say nothing of time": written(
        f"{HEADER},zone,climate zone,offset,position", ROW + ",North,3,2,end"
    ),
    "an end in a column": written(f"{HEADER},label", ENDS + ",interval end"),
    "start and end": written("start,end,pv_H1,load_H1", "{t},{end},{pv},{load}"),
    "the last minute": written(
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES,Solar (kW)",
        "Electric usage,{t:%Y-%m-%d},{t:%H:%M},{last:%H:%M},{load_kwh},kWh,$0.05,,{pv}",
    ).replace("Electric usage,", "Electric,"),
    "a range": written("Date,Time,pv_H1,load_H1", "{t:%d.%m.%Y},{t:%H:%M}-{end:%H:%M},{pv},{load}"),
    "a range of stamps": written(
        "MTU,pv_H1,load_H1", "{t:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M},{pv},{load}"
    ),
    "parts of a date": written(
        "Year,Month,Day,Hour,Minute,PV,Load", "{t:%Y,%m,%d,%H,%M},{pv},{load}"
    ),
    "german": written(
        "Datum;Uhrzeit von;Uhrzeit bis;PV-Erzeugung [Wh];Verbrauch [W];Netzbezug [W];Spannung",
        "{t:%d.%m.%Y};{t:%H:%M};{end:%H:%M};{pv_wh};{load_w};0;230",
        "Summe;;;3400;3000;0;",
    ),
    "french": written(
        "Horodate;Production (W);Consommation (W)", "{t:%d} juin {t:%Y %Hh%M};{pv_w};{load_w}"
    ),
    "japanese": written(
        "日時,発電量(kWh),消費電力量(kWh)",
        "{t:%Y/%m/%d %H:%M},{pv_kwh},{load_kwh}",
        "合計,3.4,0.75",
    ),
    "a portal": written(
        "Date/Time,Energy Produced (Wh),Energy Consumed (kWh),Self Consumption (Wh)",
        "{t:%m/%d/%Y %I:%M %p},{pv_wh},{load_kwh},{pv_w}",
    ),
    "the name first": written("time,H1 solar kW,H1/consumption [W]", "{t},{pv},{load_w}"),
    "net": written("timestamp,pv_H1,net_H1", "{t},{pv},{net}"),
    "import and export": written("timestamp,pv_H1,import_H1,export_H1", "{t},{pv},0,{out}"),
    "long with units": written(
        "meter,channel,time,reading,uom,quality",
        "H1,generation,{t},{pv_w},W,A\nH1,consumption,{t},{load_kwh},kWh,E\n"
        "H1,consumption,{t},0.1,kvarh,A\nH1,voltage,{t},231,V,A",
    ),
    "long with a total": written(
        "time,name,kW", "{t},pv_H1,{pv}\n{t},load_H1,{load}", ",Total,16.6"
    ),
    "summaries": written(
        HEADER, footer="Average,3.4,0.75\nMax,4,1.2\n\nGenerated by a portal\n© 2025"
    ),
    "a sum in another language": written(HEADER, footer="Yhteensä,13.6,3.0"),
    "a sum with no name": written(HEADER, footer=",13.6,3.0"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings(read, name):
    assert_right(read(SPELLINGS[name], feeder=HOME))


@pytest.mark.parametrize(
    ("text", "zone"),
    [
        *(
            (written(f"{title}\n{HEADER}"), zone)
            for title, zone in {
                "# timezone: europe/berlin": "+02:00",
                "All times are UTC": "UTC",
                "Zeitzone;UTC+1": "+01:00",
                "Time zone,-05:00": "-05:00",
                "Times in GMT+5:30": "+05:30",
                "Time zone: (UTC+01:00) Amsterdam, Berlin": "+02:00",
                "Time zone: America/Denver (UTC-7)": "-06:00",
                "All times Pacific Time": "-07:00",
                "Time zone: AEST": "+10:00",
                "Times in CET/CEST": "+02:00",
            }.items()
        ),
        (written("timestamp (UTC+2),pv_H1,load_H1"), "+02:00"),
        (written("utc_timestamp,pv_H1,load_H1"), "UTC"),
        (written("Time [Asia/Tokyo],pv_H1,load_H1"), "+09:00"),
        (written(f"{HEADER},timezone", ROW + ",America/Denver"), "-06:00"),
        (written(f"{HEADER},utc_offset", ROW + ",-6"), "-06:00"),
        (written(f"{HEADER},UTC offset (min)", ROW + ",330"), "+05:30"),
        (written(f"{HEADER},timezone", ROW + ",+0200"), "+02:00"),
        (written(f"{HEADER},tz", ROW + ",CEST"), "+02:00"),
        (written(HEADER, "{t:%Y-%m-%d %H:%M}-06:00,{pv},{load}"), "-06:00"),
    ],
    ids=lambda value: value[:30],
)
def test_a_stated_zone(read, text, zone):
    assert_right(read(text, feeder=HOME), zone)


def test_a_stated_zone_is_converted_to_the_given_one(read):
    history = read(written(f"Times in UTC\n{HEADER}"), feeder=HOME, timezone="Asia/Tokyo")
    assert history.time[0].isoformat() == "2025-06-21T21:00:00+09:00"


def test_stamps_counts_only_where_the_file_does_not_say(read):
    assert_right(read(written(HEADER, ENDS), feeder=HOME, stamps="end"))
    with pytest.warns(UserWarning, match="mark the end, so stamps="):
        assert_right(read(SPELLINGS["period_end"], feeder=HOME, stamps="start"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (written(f"Values in kW or kWh\n{HEADER}"), "the units kW and kWh.*--unit"),
        (written(f"{HEADER},unit", ROW + ",kW").replace(",kW", ",GJ", 1), "row 2.*'GJ' is none of"),
        (
            written(f"Interval start; interval end\n{HEADER}"),
            "both the start and the end.*--stamps",
        ),
        (written(HEADER, footer="Later,1,2"), "row 6.*'Later' is not a date"),
        (written(HEADER, footer="2025-06-31 13:00,,"), "row 6.*is not a date"),
        (written("timestamp,pv_H1,import_H1"), "net load without what was exported"),
        (written("timestamp,home,pv,load", "{t},H2,{pv},{load}"), "lacks the column 'pv_H1'"),
        (written("time,PV (kW),PV (kWh)", "{t},{pv},{pv_kwh}"), "give the same thing"),
        (
            written(HEADER).replace("3.6", "-9999"),
            "row 3, column 'pv_H1': -9999 .*sentinel.*--fill",
        ),
        (written(HEADER).replace("1.2", "-999.9"), "row 3, column 'load_H1': -999.9 .*sentinel"),
        (written(HEADER).replace("1.2", "65535"), "row 3, column 'load_H1': 65535 .*sentinel"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_is_in_doubt_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, feeder=HOME)


def test_999_watts_is_no_sentinel(read):
    text = written("timestamp,pv_H1,load_H1 (W)", "{t},{pv},{load_w}").replace(",1200", ",9999")
    assert read(text, feeder=HOME).load_p[1, 0] == pytest.approx(9.999)


def two_days(**changes):
    data = pd.read_csv(INPUTS / "blank-nights.csv", parse_dates=["timestamp"]).fillna(0)
    return data.assign(**changes)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            two_days(timestamp=lambda d: d.timestamp + pd.Timedelta(hours=8)),
            "peaks around 21:00.*UTC.*--timezone",
        ),
        (
            two_days(timestamp=lambda d: d.timestamp + pd.Timedelta(hours=1)),
            "look like the ends.*--stamps",
        ),
        (two_days(load_H1=lambda d: (d.load_H1 - d.pv_H1).clip(0)), "net import"),
        (two_days(load_H1=lambda d: d.load_H1.cumsum() / 4), "counter"),
        (written(f"{HEADER},unit", ROW + ",kJ"), "'kJ' is none of the units"),
        (written(f"Time zone: CST\n{HEADER}"), "CST has several meanings.*--timezone"),
        (written(f"Energy per interval\n{HEADER}", KWH), "speaks of energy.*--unit"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_may_be_meant_otherwise_gets_a_warning(read, data, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(data, feeder=HOME)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()


def test_the_description(read):
    text = written(
        "Time zone: Europe/Berlin\ninterval end,pv_H1 (W),load_H1", "{end},{pv_w},{load}"
    )
    assert read(text, feeder=HOME).description.endswith(
        "series.csv: 4 steps of 15 min, 2025-06-21 12:00 to 2025-06-21 13:00, time zone "
        "Europe/Berlin, stamped at the end, in W and kW (assumed), PV of 0.73 kWh for each kW of "
        "rating"
    )

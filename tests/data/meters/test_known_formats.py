"""The downloads that are known by name, each written here from the same made-up days."""

import numpy as np
import pandas as pd
import pytest

import diffoid
from tests.data.meters.home import DAYS, HOME, assert_home, days, inverter, printed_map, saved

pytestmark = pytest.mark.filterwarnings("error")

PAIR = diffoid.Feeder.fishbone(houses=2)
SYDNEY = days(tz="+10:00")
NMI = {"4000000001": "H1"}


def stream(suffix, kw, nmi="4000000001", unit="KWH", quality="A", updated="20250620030000"):
    minutes = (kw.index[1] - kw.index[0]).seconds // 60
    energy = kw * minutes / 60 * {"WH": 1000, "MWH": 0.001}.get(unit.upper(), 1)
    lines = [f"200,{nmi},E1B1,1,{suffix},N1,METER1,{unit},{minutes},"]
    for date, values in energy.groupby(energy.index.date):
        cells = ",".join(f"{value:.12f}" for value in values)
        lines.append(f"300,{date:%Y%m%d},{cells},{quality},,,{updated},")
    return "\n".join(lines) + "\n"


def nem12(*streams):
    return "100,NEM12,202506200400,MDP,RETAILER\n" + "".join(streams) + "900\n"


FINE = days(minutes=5, tz="+10:00")
E1, B1 = stream("E1", SYDNEY.bought), stream("B1", SYDNEY.sold)
NEM12 = {
    "plain": nem12(E1, B1),
    "no header": E1 + B1,
    "a controlled load": nem12(
        stream("E1", 0.75 * SYDNEY.bought), stream("E2", SYDNEY.bought / 4), B1
    ),
    "units": nem12(stream("E1", SYDNEY.bought, unit="Wh"), stream("B1", SYDNEY.sold, unit="MWH")),
    "other channels": nem12(
        E1, stream("Q1", SYDNEY.load, unit="KVARH"), stream("F1", SYDNEY.bought), B1
    ),
    "net": nem12(stream("N1", SYDNEY.net)),
    "a shorter interval on the second day": nem12(
        stream("E1", SYDNEY.bought[:48]),
        stream("E1", SYDNEY.bought.reindex(FINE.index[288:], method="ffill")),
        B1,
    ),
    "events": nem12(
        stream("E1", SYDNEY.bought, quality="V"),
        "400,1,20,A,,\n400,21,48,S14,9,\n500,O,S01,20250618120000,001\n",
        B1,
    ),
    "a day sent again": nem12(
        E1, B1, stream("E1", SYDNEY.load[:48], quality="E52", updated="20250617030000")
    ),
    "two downloads": nem12(E1, B1) + nem12(stream("E1", SYDNEY.bought[48:]), B1),
    "from a spreadsheet": nem12(E1, B1).replace(",", ";").replace(".", ",").replace("\n", ";;\n"),
}


@pytest.mark.parametrize("name", NEM12)
def test_nem12(tmp_path, name):
    saved(tmp_path, **{"NEM12#1#MDP.V01": NEM12[name]}, roof=inverter(SYDNEY))
    history = diffoid.read_history(tmp_path, HOME, columns=NMI)
    assert_home(history)
    assert history.time[0].isoformat() == "2025-06-16T00:00:00+10:00"
    assert "as NEM12" in history.description


def test_nem12_keeps_the_markets_clock_in_summer(tmp_path):
    local = days("2025-01-13 01:00", tz="Australia/Sydney")
    market = local.tz_convert("+10:00")
    text = nem12(stream("E1", market.bought), stream("B1", market.sold))
    files = saved(tmp_path, meter=text, roof=inverter(local.tz_localize(None)))
    with pytest.raises(ValueError, match="--timezone"):
        diffoid.read_history(files, HOME, columns=NMI)
    assert_home(diffoid.read_history(files, HOME, columns=NMI, timezone="Australia/Sydney"), local)


def test_nem12_of_several_homes_is_read_with_the_printed_map(read):
    other = days(seed=1)
    text = nem12(E1, B1, stream("E1", other.load, nmi="4000000002"))
    with pytest.raises(ValueError) as error:
        read(text, feeder=PAIR)
    assert printed_map(error) == {"4000000001": "", "4000000002": ""}
    with pytest.warns(UserWarning, match="PV of 'H1', 'H2' is estimated"):
        history = read(text, feeder=PAIR, columns=NMI | {"4000000002": "H2"})
    net = np.stack([DAYS.net, other.load], 1)
    assert (history.load_p - history.pv).numpy() == pytest.approx(net)
    assert not history.pv[:, 1].any()


def test_nem12_intervals_with_no_data_are_gaps(tmp_path):
    text = nem12(stream("E1", SYDNEY.bought, quality="V"), "400,1,4,A,,\n400,5,6,N,,\n", B1)
    files = saved(tmp_path, H1=text, roof=inverter(SYDNEY))
    with pytest.raises(ValueError, match=r"row 4, column '2:00 - 2:30'.*--fill"):
        diffoid.read_history(files, HOME)
    with pytest.warns(UserWarning, match="2 of 96 steps are filled"):
        assert np.flatnonzero(diffoid.read_history(files, HOME, fill=True).filled).tolist() == [
            52,
            53,
        ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nem12(E1.replace("KWH,30", "KWH,15")), "row 3: there are 48 values, where a day has 96"),
        (nem12(E1.replace("KWH,30", "KWH,60")), "row 3: there are 48 values, where a day has 24"),
        (nem12(E1.replace("KWH,30", "KWH,")), "row 2: the interval length"),
        (nem12(E1, "400,40,49,N,,\n"), "row 5: the day above has no intervals"),
        (nem12(E1.partition("\n")[2]), "row 2: no 200 record"),
        (nem12(), "no readings"),
        (nem12(E1).replace("NEM12", "NEM13"), "NEM13 has no intervals"),
        (nem12(E1, B1, stream("E1", SYDNEY.load)), "duplicate of row 3"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_broken_nem12_names_its_row(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, feeder=HOME)


PACIFIC = days("2025-11-01", 60, 3, tz="America/Los_Angeles")  # the clocks go back


def espi(*channels, prefix="espi:", links=True):
    """A channel is its flow, kW, power of ten and unit. With links, the types come last."""

    def element(name, content):
        if isinstance(content, dict):
            content = "".join(element(*pair) for pair in content.items())
        return f"<{prefix}{name}>{content}</{prefix}{name}>"

    def entry(name, content, **hrefs):
        tags = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in hrefs.items() if links)
        return f"<entry>{tags}<content>{element(name, content)}</content></entry>\n"

    point = "Customer/7/UsagePoint/55"
    body = entry("UsagePoint", {"ServiceCategory": {"kind": 0}}, self=point)
    body += entry("LocalTimeParameters", {"dstOffset": 3600, "tzOffset": -28800})
    types = ""
    for at, (flow, kw, power, unit) in enumerate(channels):
        fields = {"flowDirection": flow, "powerOfTenMultiplier": power, "uom": unit}
        meter = f"{point}/MeterReading/{at}"
        body += entry("MeterReading", "", self=meter, related=f"ReadingType/{at}")
        kind = entry("ReadingType", fields, self=f"ReadingType/{at}")
        body, types = (body, types + kind) if links else (body + kind, types)
        readings = [
            {"timePeriod": {"duration": 3600, "start": time.value // 10**9}}
            | {"value": round(value * 10 ** (3 - power))}
            for time, value in kw.items()
        ]
        block = element("interval", {"duration": 86400, "start": 0})
        block += "\n".join(element("IntervalReading", reading) for reading in readings)
        body += entry("IntervalBlock", block, up=f"{meter}/IntervalBlock")
    space = f'xmlns{f":{prefix[:-1]}" * bool(prefix)}="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {space}>\n{body}{types}</feed>'


BOTH_WAYS = (1, PACIFIC.bought, 0, 72), (19, PACIFIC.sold, -3, 72)


@pytest.mark.parametrize(
    "text",
    [
        espi(*BOTH_WAYS, (1, PACIFIC.load, 0, 169)),  # and gas
        espi(*BOTH_WAYS, prefix="", links=False),
        espi((4, PACIFIC.net, 0, 72)),
        espi((1, PACIFIC.net, 0, 38)),
    ],
    ids=["linked", "in order", "net", "signed watts"],
)
def test_green_button_xml(tmp_path, text):
    saved(tmp_path, **{"usage.xml": text, "other.xml": "<a/>"}, roof=inverter(PACIFIC))
    history = diffoid.read_history(tmp_path, HOME)
    assert_home(history, PACIFIC)
    assert list(history.time) == list(PACIFIC.index)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (espi(*BOTH_WAYS)[:-200], "damaged or cut off"),
        (espi((1, PACIFIC.load, 0, 169)), "no readings of electricity"),
        (espi(*BOTH_WAYS).replace("<espi:value>", "<espi:value>x", 1), "row 6: .*needs numbers"),
        (espi(*BOTH_WAYS).replace("<feed", '<!DOCTYPE a [<!ENTITY b "c">]><feed'), "entities"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_broken_green_button_feed_says_why(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, feeder=HOME)


def green_button(data, **columns):
    last = data.index + pd.Timedelta(minutes=29)
    clock = {"START TIME": data.index.strftime("%H:%M"), "END TIME": last.strftime("%H:%M")}
    rows = {"TYPE": "Electric usage", "DATE": data.index.date} | clock | columns
    title = '\nName,SAMPLE\nAddress,"1 EXAMPLE ST, ANYTOWN"\nAccount Number,0000\n\n'
    return title + pd.DataFrame(rows | {"COST": "$0.13", "NOTES": ""}).to_csv(index=False)


def san_diego(data):
    rows = {"Meter Number": "0555", "Date": data.index.strftime("%m/%d/%Y")}
    rows |= {"Start Time": data.index.strftime("%I:%M %p"), "Duration": 30}
    rows |= {"Consumption": data.bought / 2, "Generation": data.sold / 2, "Net": data.net / 2}
    title = "Interval UOM,Minute(s)\nReading Start,6/16/2025 00:00\nReading End,6/17/2025 23:30\n"
    return title + "UOM,kWh\n" + pd.DataFrame(rows).to_csv(index=False, quoting=1)


GREEN_BUTTON = {
    "import and export": green_button(
        DAYS, **{"IMPORT (kWh)": DAYS.bought / 2, "EXPORT (kWh)": DAYS.sold / 2}
    ),
    "net usage": green_button(DAYS, USAGE=DAYS.net / 2, UNITS="kWh"),
    "a home with no PV yet": green_button(DAYS, **{"USAGE (kWh)": DAYS.load / 2}),
    "joined": "".join(
        green_button(d, USAGE=d.net / 2, UNITS="kWh") for d in (DAYS[:60], DAYS[48:])
    ),
    "generation that is export": san_diego(DAYS),
}


@pytest.mark.parametrize("columns", [None, {"usage.csv": "H1"}])
@pytest.mark.parametrize("name", GREEN_BUTTON)
def test_green_button_csv(tmp_path, name, columns):
    files = saved(tmp_path, usage=GREEN_BUTTON[name], roof=inverter())
    assert_home(diffoid.read_history(files, HOME, columns=columns))


HOURS = days(minutes=60, tz="Europe/Amsterdam")


def home_assistant(*rows):
    times = HOURS.index.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%S.000Z")
    lines = [["entity_id", "type", "unit", *times]]
    lines += [[*names.split(","), *values.round(9).astype(str)] for names, values in rows]
    return "\n".join(",".join(line) for line in lines).replace("nan", "")


def test_home_assistant(read):
    text = home_assistant(
        ("sensor.tariff_1,grid_consumption,kWh", HOURS.bought / 2),
        ("sensor.tariff_2,grid_consumption,kWh", HOURS.bought / 2),
        ("sensor.tariff_1_cost,grid_consumption_cost,EUR", HOURS.bought),
        ("sensor.solar_export,grid_return,kWh", HOURS.sold),
        ("sensor.east,solar_production,kWh", (0.25 * HOURS.pv).where(HOURS.pv > 0)),
        ("portal:west,solar_production,kWh", 0.75 * HOURS.pv),
        ("sensor.gas,gas_consumption,m3", HOURS.load),
        ("sensor.fridge,device_consumption,kWh", HOURS.load / 9),
        (",calculated_total_consumption,kWh", HOURS.load),
    )
    history = read(text, feeder=HOME, timezone="Europe/Amsterdam")
    assert_home(history, HOURS)
    assert "2 summed from channels" in history.description


def test_home_assistant_with_a_battery_that_the_feeder_lacks(read):
    text = home_assistant(
        ("sensor.in,grid_consumption,kWh", 0.5 * HOURS.bought),
        ("sensor.out,grid_return,kWh", 0.25 * HOURS.sold),
        ("sensor.charge,battery_in,kWh", 0.75 * HOURS.sold),
        ("sensor.discharge,battery_out,kWh", 0.5 * HOURS.bought),
        ("sensor.roof,solar_production,kWh", HOURS.pv),
    )
    with pytest.warns(UserWarning, match="battery .* is left out"):
        assert_home(read(text, feeder=HOME, timezone="Europe/Amsterdam"), HOURS)


def test_a_download_that_names_no_home_asks_for_its_own_name(read):
    for text in tesla(DAYS).to_csv(), home_assistant(("sensor.a,solar_production,kWh", HOURS.pv)):
        with pytest.raises(ValueError) as error:
            read(text, feeder=PAIR)
        assert printed_map(error)["series.csv"] == ""


def test_any_table_may_have_a_column_for_each_time(read):
    text = (DAYS[["pv", "load"]].add_suffix("_H1") / 2).T.to_csv()
    assert_home(read(f"Values in kWh\n{text}", feeder=HOME))


@pytest.mark.parametrize("heading", ["home_kw", "Home（kW）", "HOME [kW]"])
def test_a_formats_headings_may_be_retyped(read, heading):
    assert_home(read(tesla(DAYS).rename(columns={"Home (kW)": heading}).to_csv(), feeder=HOME))


FRONIUS = {
    "Date and time,Consumed directly,Consumption,Energy from grid,Energy to grid,PV production": (
        "own load bought sold pv"
    ),
    "Date and time,Energy from grid,Energy to grid,PV production": "bought sold pv",
    "Datum und Uhrzeit,Gesamt Erzeugung,Gesamt Verbrauch,Eigenverbrauch,"
    "Energie ins Netz eingespeist,Energie vom Netz bezogen": "pv load own sold bought",
}


@pytest.mark.parametrize("header", FRONIUS)
def test_fronius(read, header):
    data = days(minutes=5, count=1)
    values = (data.assign(own=data.pv - data.sold)[FRONIUS[header].split()] * 1000 / 12).round()
    top = f"{header}\n[dd.MM.yyyy HH:mm]{',[Wh]' * values.shape[1]}\n"
    first, second = (
        top + part.to_csv(header=False, date_format="%d.%m.%Y %H:%M")
        for part in (values[:200], values[190:])
    )
    assert_home(read(first + second, feeder=HOME), data)


LONDON = days(tz="Europe/London")


def octopus(heading, kw):
    times = (kw.index, kw.index + pd.Timedelta(minutes=30))
    rows = (
        f"{value / 2:.6f}, 5.85, {start.isoformat()}, {end.isoformat()}"
        for value, start, end in zip(kw, *times, strict=True)
    )
    return "\n".join([f"{heading}, Estimated Cost Inc. Tax (p), Start, End", *rows])


@pytest.mark.parametrize(
    ("name", "heading", "columns"),
    [
        ("b", "Consumption (kwh)", {"a.csv": "import_H1", "b.csv": "export_H1"}),
        ("b", "Export (kWh)", {"a.csv": "import_H1", "b.csv": "export_H1"}),
        ("b", "Export (kWh)", None),
        ("b", "Consumption (kwh)", {"b.csv": "export"}),
        ("export", "Consumption (kwh)", None),
    ],
)
def test_octopus(tmp_path, name, heading, columns):
    bought, sold = octopus("Consumption (kwh)", LONDON.bought), octopus(heading, LONDON.sold)
    files = saved(tmp_path, a=bought, **{name: sold}, roof=inverter(LONDON))
    assert_home(diffoid.read_history(files, HOME, columns=columns))


def test_two_octopus_files_that_look_alike_ask_which_is_the_export(tmp_path):
    a, b = (octopus("Consumption (kwh)", kw) for kw in (LONDON.bought, LONDON.sold))
    with pytest.raises(ValueError, match="map that to export_H1"):
        diffoid.read_history(saved(tmp_path, a=a, b=b, roof=inverter(LONDON)), HOME)


def tesla(data, **more):
    columns = {"Home (kW)": data.load, "Solar (kW)": data.pv, "Grid (kW)": data.net} | more
    return pd.DataFrame(columns).rename_axis("Date time")


def test_tesla_with_a_file_for_each_day_and_a_vehicle(tmp_path):
    data = tesla(SYDNEY, **{"Home (kW)": SYDNEY.load - 0.2, "Vehicle (kW)": 0.2})
    assert_home(diffoid.read_history(saved(tmp_path, data=data[:48], more=data[48:]), HOME))


def test_ausgrid_adds_the_controlled_load(read):
    other, heater = days("2012-07-01", seed=1), np.tile(np.arange(48) < 3, 2) * 3.6
    home = days("2012-07-01")
    channels = {
        (1, "CL"): heater,
        (1, "GC"): home.load,
        (1, "GG"): home.pv,
        (2, "GC"): other.load,
        (2, "GG"): other.pv,
    }
    ends = [f"{half // 2 % 24}:{half % 2 * 30:02}" for half in range(1, 49)]
    lines = ["Solar home data", f"Customer,Postcode,Consumption Category,date,{','.join(ends)}"]
    for (customer, category), kw in channels.items():
        for day, values in enumerate(np.reshape(kw, (2, 48)) / 2, 1):
            lines.append(f"{customer},2000,{category},{day}/07/2012,{','.join(map(str, values))}")
    homes = {"1": "H1", "2": "H2"}
    for columns in homes, homes | {"GC": "load", "GG": "pv"}, homes | {"GC": "load", "CL": "load"}:
        history = read("\n".join(lines), feeder=PAIR, columns=columns)
        assert_home(history, home.assign(load=home.load + heater))
        assert_home(history, other, 1)

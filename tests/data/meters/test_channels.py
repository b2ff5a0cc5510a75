"""Channels that add up, units wherever they stand, repeated rows, and the remedies of messages."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import diffoid
from tests.data.meters.home import DAYS, HOME, assert_home, days, inverter, printed_map, saved

pytestmark = pytest.mark.filterwarnings("error")

PV, LOAD, BOUGHT, SOLD = DAYS.pv, DAYS.load, DAYS.bought, DAYS.sold
PEAK = pd.Series((DAYS.index.hour >= 7) & (DAYS.index.hour < 21), DAYS.index)


def read(data, **settings):
    return diffoid.read_history(pd.DataFrame(data), HOME, **settings)


SUMS = {
    "tariffs": {"PV": PV, "Import T1": BOUGHT * PEAK, "Import T2": BOUGHT * ~PEAK, "Export": SOLD},
    "to and from the grid": {"PV": PV, "From grid": BOUGHT, "To grid": SOLD},
    "a consumption that is the import": {"PV": PV, "Consumption": BOUGHT, "Export": SOLD},
    "a consumption that is not": {"PV": PV, "Consumption": LOAD, "Solar export": SOLD},
    "tariffs left blank": {"PV": PV, "Peak usage": LOAD[PEAK], "Off-peak usage": LOAD[~PEAK]},
    "dutch": {
        "PV": PV,
        "Levering dal": BOUGHT / 2,
        "Levering normaal": BOUGHT / 2,
        "Teruglevering": SOLD,
    },
    "house": {"House (W)": 1000 * LOAD, "PV (kW)": PV},
    "german": {"Erzeugung": PV, "Verbrauch HT": LOAD * PEAK, "Verbrauch NT": LOAD * ~PEAK},
    "equal phases": {"pv_H1": PV, **{f"load_H1_L{phase}": LOAD / 3 for phase in (1, 2, 3)}},
    "strings": {"PV string 1": PV / 4, "PV string 2": 0.75 * PV, "Load": LOAD},
    "camel case": {"pv": PV, "loadT1": LOAD / 4, "loadT2": 0.75 * LOAD},
    "obis": {"PV": PV, "1-0:1.29.1": BOUGHT * PEAK, "1.29.2": BOUGHT * ~PEAK, "2.29.0": SOLD},
    "a controlled load": {"Solar": PV, "Consumption": LOAD - 0.1, "Controlled load": 0.1},
    "the same by name": {"pv_H1": PV, "load_H1": LOAD - 0.1, "H1 controlled load 2": 0.1},
    "the same beside an import": {
        "Solar": PV,
        "Import": 0.9 * BOUGHT,
        "Controlled load": 0.1 * BOUGHT,
        "Export": SOLD,
    },
    "a total and its parts": {"PV": PV, "Load": LOAD, "Load L1": LOAD / 4, "Load L2": 0.75 * LOAD},
    "a total and a controlled load": {"PV": PV, "Total usage": LOAD, "Controlled load": 0.1},
    "a phase's peak": {"PV": PV, "Load": LOAD, "L1 max W": 900.0},
}


@pytest.mark.parametrize("name", SUMS)
def test_channels_add_up(name):
    assert_home(read(SUMS[name]))


@pytest.mark.parametrize("name", SUMS)
def test_the_printed_map_changes_nothing_that_was_understood(name):
    data = pd.DataFrame(SUMS[name]).reset_index(names="Wann")
    with pytest.raises(ValueError) as error:
        diffoid.read_history(data, HOME)
    assert_home(diffoid.read_history(data, HOME, columns=printed_map(error)))


def test_parts_beside_their_total_stay_further_columns():
    assert read(SUMS["a total and its parts"]).extra_names == ("Load L1", "Load L2")


@pytest.mark.parametrize(
    "columns",
    [{"Haus": "load_H1", "Boiler": "load_H1"}, {"Haus": "load", "Boiler": "+load"}],
)
def test_what_the_map_gives_one_name_adds_up(columns):
    assert_home(read({"PV": PV, "Haus": LOAD / 2, "Boiler": LOAD / 2}, columns=columns))


def test_a_mapped_column_adds_to_a_plain_one_unless_it_is_the_same_again():
    data = {"pv_H1": PV, "load_H1": LOAD - 0.1, "Boiler": 0.1}
    assert_home(read(data, columns={"Boiler": "load_H1"}))
    twins = {"pv_H1": PV / 2, "load_H1": LOAD, "Pac": PV / 2}
    with pytest.raises(ValueError, match=r"nearly the same values.*put a \+"):
        read(twins, columns={"Pac": "pv_H1"})
    assert_home(read(twins, columns={"Pac": "+pv_H1"}))


def test_files_that_are_named_import_and_export(tmp_path):
    meter = {"H1_import": BOUGHT.to_frame("kW"), "H1_export": SOLD.to_frame("kW")}
    assert_home(diffoid.read_history(saved(tmp_path, **meter, export_pv=inverter()), HOME))


def test_the_remedy_for_two_columns_of_one_thing():
    data = {"PV": PV, "Usage": LOAD / 2, "Demand": LOAD / 2}
    with pytest.raises(ValueError, match=r"map one to \+load_H1") as error:
        read(data)
    with pytest.raises(ValueError, match="the same thing"):
        read(data, columns=printed_map(error))
    assert_home(read(data, columns=printed_map(error) | {"Demand": "+load_H1"}))


@pytest.mark.parametrize("heading", ["load_H1", "H1 usage"])
def test_the_remedy_for_two_files_of_one_thing(tmp_path, heading):
    a, b = ((share * LOAD).to_frame(heading) for share in (0.25, 0.75))
    files = saved(tmp_path, a=a, b=b, roof=inverter())
    with pytest.raises(ValueError, match=r"its file to \+load_H1"):
        diffoid.read_history(files, HOME)
    assert_home(diffoid.read_history(files, HOME, columns={"b.csv": "+load_H1"}))


@pytest.mark.parametrize("parts", [(LOAD / 4, 0.75 * LOAD), (LOAD[:70], LOAD[5:])])
def test_files_of_one_name_add_up_if_they_are_two_meters(tmp_path, parts):
    files = saved(tmp_path, a=parts[0].to_frame("kW"), b=parts[1].to_frame("kW"), roof=inverter())
    assert_home(diffoid.read_history(files, HOME, columns={"a.csv": "load_H1", "b.csv": "load_H1"}))


def test_a_total_in_one_file_and_its_parts_in_the_next():
    parts = pd.DataFrame({"PV": PV, "Load T1": LOAD * PEAK, "Load T2": LOAD * ~PEAK})[40:]
    frames = [pd.DataFrame({"PV": PV, "Load": LOAD})[:60], parts]
    assert_home(diffoid.read_history([frame.add_prefix("H1 ") for frame in frames], HOME))


def test_the_registers_of_tariffs_count_up(tmp_path):
    flows = {"Import T1": BOUGHT * PEAK, "Import T2": BOUGHT * ~PEAK}
    flows |= {"Export T1": SOLD, "Export T2": 0 * SOLD}
    totals = (pd.DataFrame(flows) / 2).cumsum().shift(freq="30min").add_suffix(" kWh")
    totals.loc[DAYS.index[0]] = 0
    files = saved(
        tmp_path, p1=totals.sort_index() + np.array([4210, 3890, 980, 0]), roof=inverter()
    )
    told = {heading: f"{heading[:6].lower()}_H1" for heading in totals}
    for columns in {"p1.csv": "H1"}, told:
        assert_home(diffoid.read_history(files, HOME, columns=columns, counters=True))


def long_table(**rows):
    parts = [kw.to_frame("Load (kW)").assign(Tarif=name) for name, kw in rows.items()]
    return pd.concat(parts).assign(Home="H1")


@pytest.mark.parametrize("heading", ["Tarif", "Register"])
@pytest.mark.parametrize(
    "data",
    [
        long_table(T1=LOAD / 4, T2=0.75 * LOAD),
        long_table(peak=LOAD[5::48], offpeak=LOAD.drop(LOAD.index[5::48])),
    ],
    ids=["side by side", "in turns"],
)
def test_tariffs_in_the_rows_of_a_long_table(data, heading):
    assert_home(diffoid.read_history([data.rename(columns={"Tarif": heading}), inverter()], HOME))


def test_a_channel_that_is_not_understood_is_named():
    rows = {"solar": PV, "usage": LOAD - 0.1, "HW": 0 * LOAD + 0.1}
    data = pd.concat(kw.to_frame("kW").assign(home="H1", channel=name) for name, kw in rows.items())
    with pytest.warns(UserWarning, match="'HW' is not counted as power.*--columns"):
        diffoid.read_history(data, HOME)
    assert_home(diffoid.read_history(data, HOME, columns={"HW": "load"}))


def test_a_tariff_that_is_not_understood_or_is_missing_is_named():
    data = {"PV": PV, "Peak usage": LOAD / 2, "Shoulder usage": LOAD / 4, "Weekend usage": LOAD / 4}
    with pytest.warns(UserWarning, match="'Weekend usage' is not counted as power"):
        read(data)
    assert_home(read(data, columns={"Weekend usage": "+load"}))
    assert_home(read(data, columns={"Weekend usage": "load"}))
    with pytest.warns(UserWarning, match="'Usage T1' looks like one tariff"):
        read({"PV": PV, "Usage T1": LOAD})


def test_a_channel_that_begins_later_counts_as_0_and_a_gap_in_it_does_not():
    main, heater = pd.DataFrame({"pv_H1": PV, "load_H1": LOAD}), (0 * LOAD + 1)[48:]
    with pytest.warns(UserWarning, match="counts as 0 for 48 steps"):
        history = diffoid.read_history([main, heater.to_frame("H1 controlled load")], HOME)
    assert_home(history, DAYS.assign(load=LOAD.add(heater, fill_value=0)))
    heater = 0 * LOAD + 1
    with pytest.raises(ValueError, match=r"gap.*'H1 controlled load'"):
        diffoid.read_history(
            [main, heater.drop(heater.index[9]).to_frame("H1 controlled load")], HOME
        )


@pytest.mark.parametrize(
    ("pv", "load", "factor"),
    [
        ("productionKwh", "consumptionKwh", 0.5),
        ("PVkWh", "LoadKWH", 0.5),
        ("kwhProduced", "kWhConsumed", 0.5),
        ("solarWh", "WhUsage", 500),
        ("pvW", "loadWatts", 1000),
        ("pvH1Wh", "H1ConsumptionInWh", 500),
        ("pv_H1Kwh", "load_H1kwh", 0.5),
        ("generationKw", "usagekw", 1),
        ("PVMWh", "loadMwh", 0.0005),
    ],
)
def test_a_unit_that_is_joined_to_its_heading(pv, load, factor):
    data = {pv: factor * PV, load: factor * LOAD}
    assert_home(read(data))
    assert_home(read(data, columns={pv: "pv_H1", load: "load_H1"}))


def test_a_unit_in_the_cells_or_in_the_files_name(tmp_path):
    cells = (1000 * PV).round().astype(str) + " W"
    assert_home(read({"pv_H1": cells.mask(PV > 2, PV.astype(str) + "kW"), "load_H1": LOAD}))
    files = saved(tmp_path, H1_load_kWh=(LOAD / 2).to_frame("value"), roof=inverter())
    assert_home(diffoid.read_history(files, HOME))


def test_a_second_row_gives_units_and_the_order_of_dates(tmp_path):
    data = days("2025-06-01", count=1)
    rows = data[["pv", "load"]].assign(pv=500 * data.pv, u=230, f=50)
    text = "Time,PV,Load,U,f\n(MM/dd/yyyy hh:mm),Wh,kW,[V],[Hz]\n"
    text += rows.to_csv(header=False, date_format="%m/%d/%Y %H:%M")
    assert_home(diffoid.read_history(saved(tmp_path, a=text), HOME), data)


@pytest.mark.parametrize(
    ("zone", "minutes"), [(None, 15), (None, 60), ("Europe/Berlin", 15), ("offsets", 60)]
)
@pytest.mark.parametrize(
    ("overlap", "in_order"), [((10, 14), False), ((24, 30), False), ((0, 48), True)], ids=str
)
def test_repeated_rows_count_once_and_an_hour_that_comes_twice_twice(
    zone, minutes, overlap, in_order
):
    data = days("2024-10-26", minutes, tz="Europe/Berlin").assign(load=0.5)
    first, last = (hour * 60 // minutes for hour in overlap)
    rows = pd.concat([data[:last], data[first:]])[["pv", "load"]].assign(cloud=1.0)
    rows = rows.sort_index(kind="stable") if in_order else rows
    rows = rows if zone == "offsets" else rows.tz_localize(None)
    with nullcontext() if zone else pytest.warns(UserWarning, match="daylight saving"):
        history = diffoid.read_history(rows, HOME, timezone=None if zone == "offsets" else zone)
    assert_home(history, data)
    assert history.extra_names == ("cloud",)


def test_a_later_download_completes_the_blanks_of_an_earlier_one():
    data = DAYS[["pv", "load"]]
    assert_home(diffoid.read_history(pd.concat([data[:20], data[20:30] * np.nan, data[15:]]), HOME))


@pytest.mark.parametrize("length", [2, 12])
@pytest.mark.parametrize("blank", [False, True])
def test_the_remedy_for_a_gap(length, blank):
    data = DAYS[["pv", "load"]].copy()
    gap = data.index[20 : 20 + length]
    data.loc[gap, "load"] = np.nan
    with pytest.raises(ValueError) as error:
        diffoid.read_history(data if blank else data.drop(gap), HOME)
    named = [name for name in ("fill", "allow_gaps") if f"{name}=True" in str(error.value)]
    for names in [named] if blank else [[name] for name in named]:
        with pytest.warns(UserWarning) if "fill" in names and length == 2 else nullcontext():
            settings = dict.fromkeys(names, True)
            history = diffoid.read_history(data if blank else data.drop(gap), HOME, **settings)
        assert history.measured.sum() == 96 - length

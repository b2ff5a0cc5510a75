"""Folders, meters on different steps, and the map from the user's names to the feeder's."""

import numpy as np
import pandas as pd
import pytest

import diffoid
from tests.data.series import NAMES, frame

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = frame()


def assert_clean(history, expected=CLEAN):
    assert list(history.time) == list(expected.timestamp)
    assert history.pv.numpy() == pytest.approx(expected.iloc[:, 1:3].to_numpy())
    assert history.load_p.numpy() == pytest.approx(expected.iloc[:, 3:].to_numpy())


def home(name, minutes=60, data=CLEAN):
    """The hourly means are those of `data`."""
    hourly = data.set_index("timestamp")[[f"pv_{name}", f"load_{name}"]]
    parts = 60 // minutes
    time = pd.date_range(hourly.index[0], periods=len(data) * parts, freq=f"{minutes}min")
    wobble = np.tile(np.linspace(0.9, 1.1, parts) if parts > 1 else 1, len(data))[:, None]
    values = hourly.to_numpy().repeat(parts, 0) * wobble
    return pd.DataFrame(values, time.rename("Time"), ["Production (kW)", "Consumption (kW)"])


def test_a_folder_with_a_file_for_each_home_on_its_own_step(feeder, tmp_path):
    home("Müller", 15).assign(Voltage=230).to_csv(tmp_path / "export_müller_2024-06.csv")
    home("H 2").assign(Voltage=231).to_parquet(tmp_path / "H-2.parquet")
    (tmp_path / "README.txt").write_text("Two homes")
    history = diffoid.read_history(tmp_path, feeder)
    assert_clean(history)
    assert "(2 files): 30 steps of 60 min (means of steps from 15 min)" in history.description


def test_files_that_follow_one_another_and_overlap(feeder):
    assert_clean(diffoid.read_history([CLEAN[12:], CLEAN[:14]], feeder))
    with pytest.raises(ValueError, match="gives another value for this time"):
        diffoid.read_history([CLEAN[12:], CLEAN[:14].assign(load_Müller=1.0)], feeder)
    with pytest.raises(ValueError, match=r"no value at 2024-06-12 22:00.*--fill"):
        diffoid.read_history([CLEAN[14:], CLEAN[:12]], feeder)


def test_one_file_shows_the_daylight_saving_of_all(feeder):
    data = frame("2024-10-26 20:00", tz="Europe/Berlin")
    data["timestamp"] = data.timestamp.dt.tz_localize(None)
    with pytest.warns(UserWarning, match="daylight saving"):
        assert_clean(diffoid.read_history([data[:3], data[3:20], data[20:]], feeder), data)


def test_only_the_span_that_all_cover_is_kept(feeder):
    pv, loads = CLEAN.iloc[:, :3], CLEAN.iloc[:, [0, 3, 4]]
    with pytest.warns(UserWarning, match="2 of 30 steps are left out.*begins at 2024-06-12 12:00"):
        assert_clean(diffoid.read_history([pv, loads[2:]], feeder), CLEAN[2:])
    with pytest.raises(ValueError, match="no step in common"):
        diffoid.read_history([pv[:4], loads[9:]], feeder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda time: time + pd.Timedelta(minutes=20), "do not line up"),
        (lambda time: time.dt.tz_localize("UTC"), "gives its times a zone and .* does not"),
    ],
)
def test_clocks_that_do_not_fit_together(feeder, change, message):
    loads = CLEAN.iloc[:, [0, 3, 4]].assign(timestamp=change(CLEAN.timestamp))
    with pytest.raises(ValueError, match=message):
        diffoid.read_history([CLEAN.iloc[:, :3], loads], feeder)


def by_headings(folder):
    CLEAN.set_axis(["Wann", "WR 1", "WR 2", "Z 1", "load_H 2"], axis=1).to_csv(
        folder / "a.csv", index=False
    )
    return {"WR 1": "pv_Müller", "WR 2": "pv_H 2", "Z 1": "load_Müller"}


def by_meters(folder):
    numbers = {"00417": "Müller", "541448820000000123": "H 2"}
    rows = pd.concat(home(name).assign(**{"Meter No": n}) for n, name in numbers.items())
    rows.to_csv(folder / "a.csv")
    return numbers


def by_files(folder):
    for number, name in enumerate(NAMES):
        home(name).rename(columns={"Production (kW)": "Pac"}).to_csv(folder / f"site{number}.csv")
    return {"site0.csv": "Müller", "site1.csv": "H 2", "Pac": "pv"}


@pytest.mark.parametrize("write", [by_headings, by_meters, by_files])
def test_the_printed_map_works_once_its_blanks_are_filled(feeder, tmp_path, write):
    blanks = write(tmp_path)
    with pytest.raises(ValueError, match="--columns") as error:
        diffoid.read_history(tmp_path, feeder)
    lines = [line.split(",") for line in str(error.value).partition("\n\n")[2].splitlines()]
    assert {old for old, new in lines if not new} == set(blanks)
    path = tmp_path / "columns.csv"
    path.write_text("\n".join(f"{old},{new or blanks[old]}" for old, new in lines), "utf-8")
    assert_clean(diffoid.read_history(tmp_path, feeder, columns=path))


def test_a_map_gives_units_and_leaves_out_what_it_is_told_to(feeder):
    data = CLEAN.assign(pv_total=9.0)
    data[["pv_Müller", "Pac [W]"]] = 1000 * np.stack([data.pv_Müller, data.pop("pv_H 2")], axis=1)
    columns = {"pv_Müller": "pv_Müller (W)", "Pac [W]": "pv_H 2", "pv_total": "ignore"}
    assert_clean(diffoid.read_history(data, feeder, columns=columns))


@pytest.mark.parametrize(
    "text", ["WR;pv_Müller", "My map\nto,note,from\npv_Müller,south,WR", '{"WR": "pv_Müller"}']
)
def test_other_forms_of_a_map(feeder, tmp_path, text):
    (path := tmp_path / "map.txt").write_text(text, "cp1252")
    data = CLEAN.rename(columns={"pv_Müller": "WR"})
    assert_clean(diffoid.read_history(data, feeder, columns=path))


def test_a_meter_that_is_not_on_the_feeder_is_named(feeder):
    rows = pd.concat(
        home(name).assign(home=label) for name in NAMES for label in (name, f"{name}x")
    )
    with pytest.warns(UserWarning, match="matches 'Müllerx', 'H 2x', which is left out"):
        assert_clean(diffoid.read_history(rows, feeder))


def test_a_frame_with_two_levels_of_headings(feeder):
    data = CLEAN.set_index("timestamp").rename_axis(None)
    data.columns = pd.MultiIndex.from_product([["pv", "load"], NAMES])
    assert_clean(diffoid.read_history(data, feeder))


@pytest.mark.parametrize("source", [[], 7, pd.DataFrame()], ids=repr)
def test_nothing_to_read(feeder, source):
    with pytest.raises(ValueError, match=r"give a file|is empty"):
        diffoid.read_history(source, feeder)

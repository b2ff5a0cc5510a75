"""Random histories, written in every layout, unit and zone, are read back as they were."""

import numpy as np
import pandas as pd
import pytest

import diffoid
from diffoid.data.tables import text as text_files
from tests.data.series import NAMES

LAYOUTS = ("wide", "long", "by home", "day per row", "folder", "parquet", "frame")
UNITS = {"W": 1e3, "kW": 1, "MW": 1e-3, "Wh": 1e3, "kWh": 1, "MWh": 1e-3}
ZONES = ("Europe/Berlin", "America/Denver", "Australia/Sydney", "Asia/Kolkata", "UTC", "Etc/GMT+3")
# Some of these spans hold a change of the clocks.
STARTS = ("2024-01-14", "2024-03-09", "2024-03-30", "2024-04-06", "2024-10-26", "2024-11-02")


def random_history(random, zone, minutes, start):
    time = pd.date_range(
        start, pd.Timestamp(start) + pd.Timedelta(days=2), freq=f"{minutes}min", tz=zone
    )[:-1]
    sun = np.cos((time.hour + time.minute / 60 - 12).to_numpy() * np.pi / 13).clip(min=0) ** 2
    sun *= np.abs(time.hour - 12) < 7
    columns = {f"pv_{name}": 4 * sun * random.uniform(0.6, 1, len(time)) for name in NAMES}
    columns |= {f"load_{name}": random.uniform(0.2, 3, len(time)) for name in NAMES}
    return pd.DataFrame(columns, time).round(3)


def write(random, history, layout, unit, folder):
    """The source, and the settings that read it. Each fact is stated in one random place."""
    step, zone = history.index[1] - history.index[0], str(history.index.tz)
    typed, by_day = layout in ("parquet", "frame"), layout == "day per row"
    table = history * UNITS[unit] * (step / pd.Timedelta(hours=1) if "h" in unit else 1)
    if random.random() < 0.3:
        table = table.mask(table == 0)
    title, settings, constant = [], {}, {}

    def state(keyword, value, line, *places):
        place = random.choice(["setting", *places, *["title"] * (not typed)])
        settings.update({keyword: value} if place == "setting" else {})
        title.extend([line] * (place == "title"))
        constant.update({keyword: value} if place == "column" else {})
        return place

    heading, time, ends = "timestamp", table.index, None
    if random.random() < 0.5 and not by_day:
        place = state("stamps", "end", "Times mark the end of each interval", "heading", "both")
        heading = {"heading": "interval end", "both": "start"}.get(place, heading)
        time, ends = (time, time + step) if place == "both" else (time + step, None)
    offsets = state("timezone", zone, f"Time zone: {zone}", "column", *["cell"] * (not by_day))
    suffix = f" ({unit})" * (
        state("unit", unit, f"Values in {unit}", "heading", "column") == "heading"
    )
    spelling = random.choice(["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p"])

    def spelt(time):
        if typed:
            return time if offsets == "cell" else time.tz_localize(None)
        return time.strftime(spelling + " %z" * (offsets == "cell"))

    stamps = {heading: spelt(time)} | ({} if ends is None else {"end": spelt(ends)})
    wide = pd.DataFrame(stamps).join(table.reset_index(drop=True))
    homes = {
        name: wide[[*stamps, f"pv_{name}", f"load_{name}"]].set_axis(
            [*stamps, f"solar{suffix}", f"usage{suffix}"], axis=1
        )
        for name in NAMES
    }
    if layout == "folder":
        tables = homes
    elif layout == "by home":
        tables = {"all": pd.concat(rows.assign(home=name) for name, rows in homes.items())}
    elif by_day:
        days = table.set_axis([time.strftime("%Y-%m-%d"), time.strftime("%H:%M")]).add_suffix(
            suffix
        )
        tables = {
            "all": days.unstack()
            .stack(0, future_stack=True)
            .rename_axis(["date", "meter"])
            .reset_index()
        }
    elif layout == "long" or (typed and random.random() < 0.5):
        tables = {
            "all": wide.melt([*stamps], var_name="name").rename(columns={"value": f"value{suffix}"})
        }
    else:
        tables = {"all": wide.rename(columns=lambda name: name + suffix * ("_" in name))}
    separator, decimal = [(",", "."), (";", ","), ("\t", ".")][random.integers(3)]
    for name, rows in tables.items():
        rows = rows.assign(**constant)[:: random.choice([1, -1])]
        if layout == "frame":
            return rows, settings
        if layout == "parquet":
            rows.to_parquet(folder / f"{name}.parquet", index=False)
        else:
            text = rows.to_csv(index=False, sep=separator, decimal=decimal, float_format="%.12f")
            (folder / f"{name}.csv").write_text("\n".join([*title, text]), "utf-8")
    return folder, settings


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(2))
def test_the_same_numbers_come_back(feeder, tmp_path, monkeypatch, seed, layout, unit):
    if seed % 2:  # as a large file is read
        monkeypatch.setattr(text_files, "_BLOCK", 1500)
    random = np.random.default_rng([seed, LAYOUTS.index(layout), [*UNITS].index(unit)])
    start = STARTS[0] if layout == "day per row" else str(random.choice(STARTS))
    expected = random_history(random, str(random.choice(ZONES)), random.choice([15, 30, 60]), start)
    source, settings = write(random, expected, layout, unit, tmp_path)
    history = diffoid.read_history(source, feeder, **settings)
    assert [t.isoformat() for t in history.time] == [t.isoformat() for t in expected.index]
    assert history.pv.numpy() == pytest.approx(expected.iloc[:, :2].to_numpy(), abs=1e-7)
    assert history.load_p.numpy() == pytest.approx(expected.iloc[:, 2:].to_numpy(), abs=1e-7)

"""The flags and the files of a time series, through the commands."""

import pandas as pd
import pytest

import diffoid
from diffoid.cli.main import main
from diffoid.report import dispatch as report

NAMES = diffoid.Feeder.fishbone().inverter_names


@pytest.fixture
def files(tmp_path):
    """PV as quantiles in kW with a gap, and the loads as counters under other names."""
    time = pd.date_range("2025-07-01 10:00", periods=5, freq="h", name="timestamp")
    pv = {
        f"pv_{name}_p{level}": kw for name in NAMES for level, kw in ((10, 1), (50, 2), (90, 2.5))
    }
    (folder := tmp_path / "in").mkdir()
    pd.DataFrame(pv, time[1:]).drop(time[2]).to_csv(folder / "sun.csv")
    totals = {f"Z{at} (Wh)": range(70_000, 74_000, 800) for at in range(len(NAMES))}
    pd.DataFrame(totals, time).to_csv(folder / "meters.csv")
    lines = (f"Z{at} (Wh),load_{name}" for at, name in enumerate(NAMES))
    (tmp_path / "map.csv").write_text("\n".join(lines))
    flags = ["--columns", tmp_path / "map.csv", "--counters", "--fill", "--stamps", "end"]
    return folder, [*map(str, flags), "--out", str(tmp_path / "out")]


def test_several_files_are_planned_on_and_described(files, monkeypatch, capsys):
    folder, flags = files
    monkeypatch.setattr(report, "_page", lambda *_: "")
    small = ["--scenarios", "20", "--draws", "5"]
    assert main(["dispatch", *map(str, folder.iterdir()), *flags, *small]) == 0
    line = capsys.readouterr().out.splitlines()[0]
    for part in (
        "4 steps of 60 min, 2025-07-01 10:00 to 2025-07-01 14:00, no time zone",
        "(20 as counters), 1 filled, PV as the quantiles p10, p50, p90",
        "kWh for each kW of rating",
    ):
        assert part in line
    assert (pd.read_csv(folder.with_name("out") / "dispatch.csv").forecast_kw == 2).all()


def test_a_forecast_is_no_history(files, capsys):
    folder, flags = files
    assert main(["tune", "--history", str(folder), *flags]) == 1
    assert "--history needs measurements" in capsys.readouterr().err


def test_results_stay_out_of_a_folder_that_is_read(files, capsys):
    folder, flags = files
    assert main(["dispatch", str(folder), *flags, "--out", str(folder)]) == 1
    assert "is read as a time series" in capsys.readouterr().err

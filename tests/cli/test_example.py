import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import diffoid
from diffoid.cli.main import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example")
    assert main(["example", "--out", str(folder)]) == 0
    return folder


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_forecast_follows_the_year_and_needs_control(folder):
    feeder = diffoid.read_feeder(folder / "grid.json")
    year, tomorrow = (
        diffoid.read_history(folder / name, feeder) for name in ("year.csv", "tomorrow.csv")
    )
    assert (len(year.time), len(tomorrow.time)) == (8760, 24)
    assert tomorrow.time[0] - year.time[-1] == pd.Timedelta(hours=1)
    for history, least, most in (year, 0.02, 0.2), (tomorrow, 0.1, 0.4):
        flow = feeder.power_flow(history.pv, 0.0, history.load_p, history.load_q)
        assert least < (flow.voltage > feeder.v_max).any(1).double().mean() < most
        assert (flow.voltage > feeder.v_min).all()


def test_a_users_own_file_is_never_replaced(tmp_path, capsys):
    (tmp_path / "year.csv").write_text("mine")
    assert main(["example", "--out", str(tmp_path)]) == 1
    assert "year.csv exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.slow
def test_the_readmes_commands_run_as_printed(folder, tmp_path, monkeypatch):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", readme, re.M | re.S)).splitlines()
    shutil.copytree(folder, tmp_path / "files")  # a second run finds its own files, and goes on
    monkeypatch.chdir(tmp_path)
    commands = []
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        if program == "cd":
            monkeypatch.chdir(*arguments)
            pd.read_csv("year.csv").tail(24 * 15).to_csv("year.csv", index=False)  # for speed
        elif program == "diffoid":
            assert main(arguments) == 0, arguments
            commands.append(arguments[0])
    assert set(commands) == {"example", "train", "dispatch", "compare", "tune", "sensitivity"}
    for plan in "tomorrow", "plan":
        steps = pd.read_csv(Path(plan, "steps.csv"))
        assert steps.timestamp.tolist() == pd.read_csv("tomorrow.csv").timestamp.tolist()
        assert steps.overvoltage_risk.sum() < 0.5 * steps.overvoltage_risk_no_control.sum()

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import diffoid
from diffoid.cli.main import main
from diffoid.report import sensitivity as report
from diffoid.studies import sensitivity as study
from tests.support import fishbone_net

NAMES = ["H1", "H2", "H3", "H4"]
SMALL = ["--scenarios", "100", "--draws", "50"]
SMALLEST = {"outputs": ["cost"], "inputs": ["c_R"], "c_R": [1], "beta": [0.9], "draws": 1}


@pytest.fixture
def run(tmp_path):
    pp.to_json(fishbone_net(4, 350.0), tmp_path / "grid.json")

    def run(*flags, load=(0.5, 0.5), name="forecast.csv", pv=(1.0, 4.0)):
        time = pd.date_range("2025-07-01 11:00", periods=2, freq="h")
        columns = {f"pv_{n}": pv for n in NAMES} | {f"load_{n}": load for n in NAMES}
        pd.DataFrame({"timestamp": time} | columns).to_csv(tmp_path / name, index=False)
        files = [tmp_path / name, "--feeder", tmp_path / "grid.json", "--out", tmp_path]
        return main(["sensitivity", *map(str, [*files, *SMALL, *flags])])

    return run


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "save_figure", lambda *_: None)
    for name in "jacobian_figure", "sweep_figure", "limits_figure":
        monkeypatch.setattr(report, name, lambda *_: None)


def test_the_jacobian_agrees_with_the_sweep(run, tmp_path):
    flags = ["--outputs", "curtailment,cost", "--inputs", "c_R,load_p", "--risk-weight", 1.2]
    assert run(*flags, "--c-r", "1.199,1.201", "--beta", 0.95) == 0
    jacobian, sweep, limits = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("jacobian", "sweep", "limits")
    )
    assert list(jacobian) == ["timestamp", "output", "at", "input", "of", "derivative"]
    assert len(jacobian) == 2 * (4 + 1) * (1 + 4)
    found = jacobian.query("output == 'cost' and input == 'c_R'")["derivative"].mean()
    assert abs(found) > 0.01
    assert found == pytest.approx(np.diff(sweep["cost"])[0] / 0.002, rel=0.01)
    priced = limits[limits["v_max_price"] > 1]
    assert set(priced["timestamp"]) == {"2025-07-01 12:00"}
    np.testing.assert_allclose(priced["voltage_pu"], 1.042, atol=1e-5)
    for name in "jacobian", "sweep", "limits":
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_figures")
def test_an_infeasible_step_is_named_and_left_empty(run, tmp_path, capsys):
    assert run("--outputs", "cost", "--inputs", "c_R", "--c-r", 1, load=(13.0, 0.5)) == 0
    assert "2025-07-01 11:00 infeasible: bus" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "jacobian.csv")["derivative"].isna().tolist() == [True, False]


@pytest.mark.usefixtures("no_figures")
def test_a_step_that_collapses_is_counted_and_ends_nothing(run, tmp_path, capsys):
    assert run("--outputs", "cost", "--inputs", "c_R", "--c-r", 1, load=(90.0, 0.5)) == 0
    assert "2025-07-01 11:00 voltage collapse" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "jacobian.csv")["derivative"].isna().tolist() == [True, False]
    assert set(pd.read_csv(tmp_path / "sweep.csv")["collapse_rate"]) == {0.5}


@pytest.mark.usefixtures("no_figures")
def test_sun_beyond_the_rating_is_planned_for_as_dispatch_does(run, tmp_path):
    flags = ["--outputs", "cost", "--inputs", "c_R", "--risk-weight", 1.5, "--sigma", 0.3]
    assert run(*flags, "--c-r", "1.499,1.501", "--beta", 0.95, pv=(4.5, 6.0)) == 0
    jacobian, sweep = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("jacobian", "sweep"))
    slope = np.diff(sweep["cost"])[0] / 0.002
    assert jacobian["derivative"].mean() == pytest.approx(slope, rel=0.01)
    feeder = diffoid.read_feeder(tmp_path / "grid.json")
    forecast = diffoid.read_history(tmp_path / "forecast.csv", feeder)
    steps = diffoid.run_dispatch(
        feeder, forecast, weights={"c_R": 1.499}, sigma=0.3, scenarios=100, draws=1
    ).steps
    procured = diffoid.run_sensitivity(
        feeder, forecast, weights={"c_R": 1.499}, sigma=0.3, scenarios=100, **SMALLEST
    ).sensitivities.plan.curtailment.sum(1)
    np.testing.assert_allclose(procured, steps.curtailment_kw, rtol=1e-5)


@pytest.mark.usefixtures("no_figures")
def test_ratings_have_shadow_prices_under_the_voltage_risk_too(run, tmp_path):
    flags = ["--outputs", "loading", "--inputs", "beta", "--v-max", 1.3, "--risk", "voltage"]
    assert run(*flags, "--max-loading", 0.025) == 0
    ratings, jacobian = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("ratings", "jacobian"))
    binding = ratings[ratings.loading_price > 1]
    assert list(binding.timestamp) == ["2025-07-01 12:00"]
    assert 0.02 < binding.loading.item() <= 0.025
    assert set(jacobian["at"]) == set(ratings.branch)
    assert len(pd.read_csv(tmp_path / "sweep.csv")) == 3


def test_envelopes_are_analysed_and_drawn_too(run, tmp_path):
    flags = ["--control", "envelopes", "--sharing", "equal", "--min-export", 0.5, "--sigma", 0.3]
    assert run(*flags, "--beta", "0.8999,0.9001", pv=(1.0, 2.6)) == 0
    jacobian, sweep, limits = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("jacobian", "sweep", "limits")
    )
    found = jacobian.query("output == 'cost' and input == 'beta'")["derivative"].mean()
    assert abs(found) > 0.01
    assert found == pytest.approx(np.diff(sweep["cost"])[0] / 0.0002, rel=0.01)
    priced = limits[limits["v_max_price"] > 1]
    assert set(priced["timestamp"]) == {"2025-07-01 12:00"}
    np.testing.assert_allclose(priced["voltage_cvar_pu"], 1.042, atol=3e-4)


@pytest.mark.usefixtures("no_figures")
def test_a_large_feeder_gets_totals_and_a_short_sweep_unless_flags_ask_for_more(
    run, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(study, "_MOST", 31)  # two steps of 4 × 4 are too many
    assert run("--inputs", "forecast") == 0
    jacobian, sweep = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("jacobian", "sweep"))
    assert set(jacobian["output"]) == {"total_curtailment", "total_reactive", "cost"}
    assert list(zip(sweep.c_R, sweep.beta, strict=True)) == [(c, 0.95) for c in (0.5, 1, 2, 5)]
    printed = " ".join(capsys.readouterr().out.split())
    assert "Choose others with --outputs" in printed
    assert "The sweep is short" in printed
    assert "--draws" not in printed  # which was given
    assert run("--inputs", "forecast", "--outputs", "voltage") != 0
    assert "--outputs (such as total_curtailment" in capsys.readouterr().err


def test_a_large_feeder_has_fewer_draws_by_default(monkeypatch):
    monkeypatch.setattr(study, "_MOST", 100)
    options = SMALLEST | {"scenarios": 5, "draws": None}
    few = diffoid.run_sensitivity(diffoid.Feeder.fishbone(), **options)
    asked = diffoid.run_sensitivity(diffoid.Feeder.fishbone(), **options | {"draws": 200})
    pd.testing.assert_frame_equal(few.sweep, asked.sweep)
    assert few.notes == ("Each plan is tested on 200 draws. Ask for more with --draws.",)


def test_steps_taken_in_groups_keep_their_order_and_their_weight(monkeypatch):
    feeder = diffoid.Feeder.fishbone()
    options = SMALLEST | {"inputs": ["load_p"], "c_R": [1, 2], "sigma": 0.0, "scenarios": 2}
    whole = diffoid.run_sensitivity(feeder, **options)
    monkeypatch.setattr(study, "_GROUP_VALUES", 20 * 2 * 6)  # 6, 6 and 3 of the 15 steps
    grouped = diffoid.run_sensitivity(feeder, **options)
    for name in "jacobian", "limits":
        pd.testing.assert_frame_equal(getattr(grouped, name), getattr(whole, name), atol=1e-5)
    pd.testing.assert_frame_equal(grouped.sweep, whole.sweep)


@pytest.mark.parametrize(
    ("flags", "name", "message"),
    [
        (["--inputs", "gamma"], "forecast.csv", "'gamma'"),
        (["--beta", "0.9,1"], "forecast.csv", "'1' is not a number inside (0, 1)"),
        (["--draws", 10**9], "forecast.csv", "--draws"),
        ([], "sweep.csv", "would overwrite"),
    ],
)
def test_bad_flags_are_named(run, capsys, flags, name, message):
    assert run(*flags, name=name) != 0
    assert message in capsys.readouterr().err

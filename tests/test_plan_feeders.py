import runpy
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from distributed import LocalCluster

import diffoid
from tests.support import fishbone_net

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "training" / "plan_feeders.py"))


@pytest.fixture
def feeders(tmp_path):
    for name in "broken", "empty", "street":
        (tmp_path / "feeders" / name).mkdir(parents=True)
    names = ["H1", "H2", "H3", "H4"]
    columns = {f"pv_{n}": (0.0, 4.0) for n in names} | {f"load_{n}": (13.0, 0.5) for n in names}
    time = pd.date_range("2025-07-01 11:00", periods=2, freq="h", name="timestamp")
    for name in "broken", "street":
        pd.DataFrame(columns, time).to_csv(tmp_path / "feeders" / name / "forecast.csv")
    pp.to_json(fishbone_net(4, 350.0), tmp_path / "feeders" / "street" / "feeder.json")
    (tmp_path / "feeders" / "broken" / "feeder.json").write_text("{")
    return tmp_path / "feeders"


@pytest.mark.slow
def test_a_feeder_that_fails_does_not_stop_the_rest(feeders, tmp_path):
    out, flags = tmp_path / "plans", ["--scenarios", "50", "--draws", "5", "--seed", "3"]
    with LocalCluster(**SCRIPT["LOCAL_CLUSTER"], threads_per_worker=1) as cluster:
        words = [str(feeders), str(out), "--scheduler", cluster.scheduler_address, "--", *flags]
        assert SCRIPT["main"](words) == 1
    summary = pd.read_csv(out / "summary.csv", index_col="feeder")
    assert summary.status["broken"].startswith(f"failed: {feeders / 'broken' / 'feeder.json'}")
    assert "must hold exactly one of feeder.json" in summary.status["empty"]
    assert summary.loc["street"].tolist() == ["planned", 2, 1]
    feeder = diffoid.read_feeder(feeders / "street" / "feeder.json")
    forecast = diffoid.read_history(feeders / "street" / "forecast.csv", feeder)
    expected = diffoid.run_dispatch(feeder, forecast, scenarios=50, draws=5, seed=3).steps
    found = pd.read_csv(out / "street" / "steps.csv")
    assert found.curtailment_kw[1] == pytest.approx(expected.curtailment_kw[1], abs=1e-3)
    assert found.curtailment_kw[1] > 0.1


@pytest.mark.slow
def test_a_feeder_that_takes_too_long_is_given_up(feeders, tmp_path):
    assert SCRIPT["main"]([str(feeders), str(tmp_path), "--workers", "1", "--minutes", "1e-4"]) == 1
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="feeder")
    assert "timed out" in summary.status["street"]

import json
import runpy
import sys
from pathlib import Path

import pytest

import diffoid
from tests.learning.tiny import save_case, tiny_history

SCRIPTS = Path(__file__).parents[1] / "training"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_script(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(SCRIPTS / name))

    return run_script


def test_the_plain_loop_finds_a_good_risk_weight(run):
    run("tune_weights.py")
    assert 1.3 < diffoid.load_weights("weights.json")["c_R"] < 2.2


def test_an_own_forecaster_lowers_the_cost(run, tmp_path):
    result = run("own_forecaster.py", *save_case(tmp_path, tiny_history(10))[1::2])["result"]
    assert min(result.validation) < result.validation[0]


def test_seeds_are_summed_up_with_a_t_interval(run, tmp_path, capsys):
    for seed, ours in enumerate([0.9, 0.8, 0.7]):
        costs = {"two_stage_tuned": 1.0, "end_to_end": ours}
        measures = ("cost", "overvoltage_share", "curtailed_kwh_per_day", "rmse_kw", "crps_kw")
        report = {f"test_{measure}": costs for measure in measures}
        report["test_daily_cost"] = {method: [cost, 2 * cost] for method, cost in costs.items()}
        (tmp_path / f"{seed}.json").write_text(json.dumps(report))
    run("compare_seeds.py", *tmp_path.glob("*.json"))
    printed = capsys.readouterr().out
    assert "20.0% ± 24.8%" in printed  # 4.303 × 0.1 / √3
    assert "test days: 20.0% to 20.0%" in printed

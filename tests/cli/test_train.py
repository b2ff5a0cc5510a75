import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import diffoid
from diffoid.cli.main import main
from diffoid.report import train
from tests.learning.tiny import save_case, tiny_feeder, tiny_history

METHODS = [
    "no_control",
    "no_risk",
    "two_stage",
    "two_stage_tuned",
    "end_to_end",
    "perfect_forecast",
]
QUICK = ["--forecaster", "linear", "--epochs", "2", "--scenarios", "16"]
HISTORY = tiny_history(10, heavy=[24 * 2 + 20])


def read_report(out):
    return json.loads((out / "report.json").read_text())


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("train")
    flags = [*save_case(out, HISTORY), *QUICK]
    assert main(["train", *flags, "--out", str(out)]) == 0
    return out, flags, read_report(out)


def test_the_report_compares_six_methods(trained):
    out, _, report = trained
    cost = report["test_cost"]
    for measure in "cost", "overvoltage_share", "curtailed_kwh_per_day", "rmse_kw", "crps_kw":
        assert list(report[f"test_{measure}"]) == METHODS
    assert min(cost, key=cost.get) == "perfect_forecast"
    assert max(cost, key=cost.get) == "no_control"
    assert report["test_rmse_kw"]["perfect_forecast"] == 0
    assert report["saving"]["share"] == pytest.approx(
        1 - cost["end_to_end"] / cost["two_stage_tuned"]
    )
    assert report["failures"][0]["time"] == "2024-06-03 20:00"
    assert imread(out / "training.png").std() > 0.1
    assert not list(out.glob("*checkpoint*"))


def test_the_files_give_the_reported_cost(trained):
    out, _, report = trained
    feeder = diffoid.read_feeder(out / "feeder.json")
    history = diffoid.read_history(out / "history.csv", feeder)
    test = diffoid.Examples.from_history(history, feeder).split()[2]
    with torch.no_grad():
        mean, sigma, correlation = diffoid.load_forecaster(out / "forecaster.pt")(test.features)
    generator = torch.Generator().manual_seed(0)
    scenarios = diffoid.sample_scenarios(
        mean, sigma, 200, correlation=correlation, generator=generator
    )
    loads, weights = (test.load_p, test.load_q), diffoid.load_weights(out / "weights.json", feeder)
    plan = diffoid.OIDLayer(feeder, on_failure="mask")(mean, scenarios, *loads, **weights)
    cost = diffoid.simulate(feeder, plan, test.pv[:, None], *loads).cost().mean()
    assert cost.item() == pytest.approx(report["test_cost"]["end_to_end"], rel=0.1)
    error = (mean - test.pv)[test.pv.sum(1) > 0].square().mean().sqrt()
    assert error.item() == pytest.approx(report["test_rmse_kw"]["end_to_end"], rel=1e-4)


def test_an_interrupted_run_goes_on_to_the_same_report(trained, tmp_path, monkeypatch, capsys):
    _, flags, report = trained
    command = ["train", *flags, "--out", str(tmp_path)]

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(train, "write", interrupt)
        assert main(command) == 130
    assert main(command) == 0
    assert "Going on from the checkpoints" in " ".join(capsys.readouterr().out.split())
    assert read_report(tmp_path) == report


@pytest.mark.slow
def test_under_torchrun(trained, tmp_path):
    _, flags, report = trained
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    loopback = ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    command = [*torchrun, *loopback, "--local-addr", "127.0.0.1", "-m", "diffoid", "train"]
    result = subprocess.run(
        [*command, *flags, "--out", tmp_path], capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Wrote") == 1
    assert read_report(tmp_path)["test_cost"] == pytest.approx(report["test_cost"], rel=1e-3)


def test_the_test_days_have_no_part_in_the_model():
    """The features of a day look back on earlier ones, so it is the steps that are changed."""
    examples = diffoid.Examples.from_history(HISTORY, tiny_feeder())
    held_out = torch.isin(examples.day, examples.split()[2].day)
    changed = replace(
        examples,
        **{
            name: torch.where(held_out.view(-1, *[1] * (value.ndim - 1)), 0.6 * value, value)
            for name, value in vars(examples).items()
            if name not in ("day", "_rows") and isinstance(value, torch.Tensor)
        },
    )
    studies = []
    for steps in examples, changed:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(diffoid.Examples, "from_history", lambda *_, steps=steps, **__: steps)
            settings = {"forecaster": "linear", "epochs": 2, "scenarios": 16}
            studies.append(diffoid.run_train(tiny_feeder(), HISTORY, **settings))
    first, second = ((s.forecaster.state_dict(), s.weights, s.baseline.weights) for s in studies)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert not studies[0].test.equals(studies[1].test)


def test_the_baseline_learns_all_but_the_forecast(trained):
    _, _, report = trained
    baseline, ours = (report["validation"][stage] for stage in ("two_stage_tuned", "cost"))
    assert baseline[0] == pytest.approx(ours[0])
    assert len(set(baseline)) == len(ours)
    assert report["weights"]["two_stage_tuned"].keys() == report["weights"]["end_to_end"].keys()


def test_a_folder_of_version_1_plans_the_next_hour(trained, tmp_path, capsys):
    out, flags, _ = trained
    for name in "forecaster.pt", "report.json":
        shutil.copy(out / name, tmp_path)
    weights = tmp_path / "weights.json"
    diffoid.save_weights(weights, diffoid.load_weights(out / "weights.json"))
    assert main(["dispatch", *flags[:4], "--model", str(tmp_path), "--out", str(tmp_path)]) == 0
    assert "have only the newest measured ones" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "steps.csv").timestamp.tolist() == ["2024-06-11 00:00"]
    feeder, hour = save_case(tmp_path / "day", tiny_history(1))[1::2]
    command = ["dispatch", hour, "--feeder", feeder, "--weights", str(weights), "--draws", "5"]
    assert main([*command, "--scenarios", "5", "--out", str(tmp_path)]) == 0
    assert "belongs to a forecaster that was not given" in capsys.readouterr().err

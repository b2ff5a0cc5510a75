import contextlib
import io
import json
from dataclasses import replace

import pytest
import torch
from matplotlib.image import imread

import diffoid
from diffoid.cli.main import main
from diffoid.learning.calibration import search
from diffoid.learning.days import split_days
from diffoid.studies import tune, tune_data
from tests.learning.tiny import save_case, tiny_feeder, tiny_history

QUICK = ["--steps", "3", "--scenarios", "32"]
HEAVY = (24 * 2 + 20, 24 * 5 + 21)  # on a test day and on another


def run(out, *flags):
    printed, warned = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(warned),
        pytest.MonkeyPatch.context() as patch,
    ):
        for name in ("_FINE_GRID", "_COARSE_GRID"):
            patch.setattr(tune, name, (2, 2))
        code = main(["tune", "--out", str(out), *flags])
    path = out / "report.json"
    report = json.loads(path.read_text()) if path.exists() else None
    return code, report, printed.getvalue(), warned.getvalue()


@pytest.fixture(scope="module")
def history():
    return tiny_history(15, heavy=HEAVY)


@pytest.fixture(scope="module")
def tuned(tmp_path_factory, history):
    folder = tmp_path_factory.mktemp("tune")
    return folder, *run(folder, *save_case(folder, history), *QUICK)


def test_with_no_data_it_lowers_the_cost_of_the_papers_day(tmp_path):
    code, report, printed, _ = run(tmp_path, "--steps", "3", "--scenarios", "100")
    cost, over = report["test_cost"], report["test_overvoltage_share"]
    assert code == 0
    assert cost["tuned"] < 0.85 * cost["default"] < cost["no_control"]
    assert over["tuned"] < over["default"] < over["no_control"]
    parts = (report[f"test_{part}"]["tuned"] for part in ("procurement", "losses", "overvoltage"))
    assert sum(parts) == pytest.approx(cost["tuned"])
    assert f"{cost['tuned']:.3f}" in printed
    assert diffoid.load_weights(tmp_path / "weights.json") == report["weights"]["tuned"]
    assert imread(tmp_path / "tuning.png").std() > 0.1


def test_the_test_is_every_fifth_day(tuned, history):
    folder, code, report, _, _ = tuned
    rows = history.day % 5 == 2
    feeder, pv = diffoid.read_feeder(folder / "feeder.json"), history.pv[rows]
    flow = feeder.power_flow(pv, 0 * pv, history.load_p[rows], history.load_q[rows])
    cost = flow.losses + 2000 * (flow.voltage - feeder.v_max).clamp(min=0).sum(1)
    assert code == 0
    assert report["days"] == {"fitting": 12, "calibration": 0, "test": 3}
    assert report["test_cost"]["no_control"] == pytest.approx(cost.mean().item())


def test_infeasible_hours_are_reported_from_every_part(tuned):
    _, _, report, _, warned = tuned
    assert [row["time"] for row in report["failures"]] == ["2024-06-03 20:00", "2024-06-06 21:00"]
    assert "2024-06-06 21:00 infeasible: bus" in warned


def test_the_test_days_have_no_part_in_the_weights(tmp_path, history):
    """With forecast columns, as the baseline forecast of a day may look back on a test day."""
    changed = torch.where(history.day[:, None] % 5 == 2, 0.8 * history.pv, history.pv)
    first, second = (
        run(out, *save_case(out, replace(history, pv=pv), forecast=0.93 * history.pv), *QUICK)[1]
        for out, pv in ((tmp_path / "a", history.pv), (tmp_path / "b", changed))
    )
    assert first["settings"]["sigma"] == 0.11  # √2 × 0.07 / 0.93
    assert first["weights"] == second["weights"]
    assert first["test_cost"] != second["test_cost"]


def test_calibration_writes_the_weights_that_it_vouches_for(tmp_path):
    flags = save_case(tmp_path, tiny_history(50))
    code, report, printed, _ = run(tmp_path, *flags, *QUICK, "--max-overvoltage-rate", "0.08")
    assert (code, report["calibration"]["status"]) == (0, "calibrated")
    assert report["days"] == {"fitting": 10, "calibration": 30, "test": 10}
    assert "90% confidence" in " ".join(printed.split())
    assert diffoid.load_weights(tmp_path / "weights.json") == report["weights"]["calibrated"]
    assert report["test_overvoltage_share"]["calibrated"] <= 0.08


def test_the_bound_on_a_days_rate_owes_nothing_to_the_calibration_days(monkeypatch):
    history, targets = tiny_history(15), []
    calibration = split_days(history.day, (1, 3), 0)[1]
    history.pv[calibration] += 0.01  # a trace of light at night, on those days alone
    monkeypatch.setattr(tune, "_COARSE_GRID", (2, 2))

    def spy(policy, steps, target, *others, **settings):
        targets.append(target)
        return search(policy, steps, target, *others, **settings)

    monkeypatch.setattr(tune, "search", spy)
    diffoid.run_tune(tiny_feeder(), history, scenarios=8, steps=1, max_overvoltage_rate=0.1)
    assert targets[0].worst_day == pytest.approx(7 / 24)


def test_a_collapse_is_charged_and_counted(tmp_path, tuned, history):
    history = replace(history, load_p=history.load_p.clone())
    history.load_p[HEAVY[0]] = 200.0
    code, report, printed, _ = run(tmp_path, *save_case(tmp_path, history), *QUICK)
    assert code == 0
    assert report["test_collapse_share"]["tuned"] == pytest.approx(1 / 72)
    assert report["test_cost"]["tuned"] > tuned[2]["test_cost"]["tuned"]
    assert "hours of voltage collapse" in printed


def test_too_few_days_fail_the_command_but_keep_the_tuned_weights(tmp_path, history):
    flags = save_case(tmp_path, history)
    code, report, _, warned = run(tmp_path, *flags, *QUICK, "--max-overvoltage-rate", "0.01")
    assert (code, report["calibration"]["status"]) == (1, "too few days")
    assert "error: 9 days are too few" in warned
    assert diffoid.load_weights(tmp_path / "weights.json") == report["weights"]["tuned"]


def test_a_feeder_that_needs_no_control_gets_a_warning_and_a_figure(tmp_path, history):
    flags = save_case(tmp_path, history)
    code, report, _, warned = run(tmp_path, *flags, *QUICK, "--v-max", "1.2", "--v-min", "0.5")
    assert code == 0
    assert "no slope" in warned
    assert report["test_cost"]["tuned"] == pytest.approx(report["test_cost"]["no_control"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--confidence", "0.9"], "--confidence needs --max-overvoltage-rate"),
        (["--max-overvoltage-rate", "1"], "--max-overvoltage-rate: '1' is not"),
        (["--device", "abacus"], "--device is 'abacus'"),
        (["--history", "nowhere.csv"], "nowhere.csv"),
        (["--scenarios", "10000000"], "--scenarios: '10000000' is not a whole number from 1 to"),
    ],
)
def test_bad_flags_are_named(tmp_path, flags, message):
    code, report, _, warned = run(tmp_path, *flags)
    assert code != 0
    assert report is None
    assert message in warned


def test_a_history_of_three_days_is_too_short(tmp_path):
    code, _, _, warned = run(tmp_path, *save_case(tmp_path, tiny_history(3)))
    assert code == 1
    assert "covers 3 days" in warned


def test_sigma_is_stored_with_the_weights_but_is_no_keyword(tuned):
    folder, _, report, *_ = tuned
    assert json.loads((folder / "weights.json").read_text())["sigma"] == report["settings"]["sigma"]
    assert diffoid.load_weights(folder / "weights.json") == report["weights"]["tuned"]


def test_a_long_history_is_sampled_by_whole_days(monkeypatch, history):
    monkeypatch.setattr(tune_data, "_MOST_DAYS", {"fitting": 4, "calibration": 4, "test": 2})
    monkeypatch.setattr(tune, "_COARSE_GRID", (2, 2))
    study = diffoid.run_tune(tiny_feeder(), history, steps=1, scenarios=8, test_from="2024-06-11")
    assert study.days == {"fitting": 4, "calibration": 0, "test": 2}
    assert len(study.excess) == 48

"""From a history to a model, and from both to the coming plans."""

import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest
import torch

import diffoid
from diffoid.cli.main import main
from diffoid.learning.planning import Planning
from diffoid.studies.ahead import _rows
from tests.learning.tiny import HOUSES, save_case, tiny_feeder, tiny_history
from tests.support import Q_PER_P

pytestmark = pytest.mark.filterwarnings("ignore:the history covers")
HISTORY, SHORT = tiny_history(15), tiny_history(10)
QUICK = {"horizon": "24h", "forecaster": "linear", "epochs": 2, "scenarios": 12}


def read(path):
    return json.loads(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("model")
    flags = [*save_case(out, HISTORY), *(f"--{name}={value}" for name, value in QUICK.items())]
    assert main(["train", *flags, "--out", str(out)]) == 0
    return out


def dispatch(model, folder, history, *flags):
    case = save_case(folder, history)
    return main(["dispatch", *case, "--model", str(model), "--out", str(folder), *map(str, flags)])


def test_a_horizon_brings_the_operators_defaults(trained):
    recorded, report = read(trained / "model.json"), read(trained / "report.json")
    names = ("horizon", "loads", "risk", "max_loading", "regulators")
    assert [recorded[name] for name in names] == [24, "forecast", "voltage", 1, "live"]
    cost = report["test_cost"]
    assert cost["perfect_forecast"] < cost["end_to_end"] < cost["no_control"]
    beta = diffoid.load_weights(trained / "weights.json")["beta"]
    assert report["test_one_minus_beta"]["end_to_end"] == pytest.approx(1 - beta)


def test_the_model_gives_the_reported_figures(trained):
    feeder, report = diffoid.read_feeder(trained / "feeder.json"), read(trained / "report.json")
    model = diffoid.load_model(trained, feeder)
    test = model.examples(diffoid.read_history(trained / "history.csv", feeder)).split()[2]
    with torch.no_grad():
        plan = model.layer(**model.forecaster(test.recent), **model.weights)
    outcome = diffoid.simulate(feeder, plan, test.pv[:, None], test.load_p, test.load_q)
    assert outcome.cost().mean().item() == pytest.approx(
        report["test_cost"]["end_to_end"], rel=1e-3
    )
    share = outcome.over_limit[plan.selected.any(1)].double().mean().item()
    assert share == pytest.approx(report["test_controlled_overvoltage_share"]["end_to_end"])


def test_dispatch_plans_the_coming_day_as_the_test_would_have(trained, tmp_path):
    assert dispatch(trained, tmp_path, _rows(HISTORY, slice(-24))) == 0
    rows = pd.read_csv(tmp_path / "dispatch.csv")
    assert list(pd.to_datetime(rows.timestamp.unique())) == list(HISTORY.time[-24:])
    assert len(pd.read_csv(tmp_path / "steps.csv")) == 24
    assert "own scenarios of the sun and the loads" in (tmp_path / "report.html").read_text("utf-8")
    # These plans had the day itself in their history, and must not have looked at it.
    model = diffoid.load_model(trained, tiny_feeder())
    tested = model.policy()(model.examples(HISTORY)[-24:])
    assert rows.curtailment_kw.sum() > 1
    assert rows.curtailment_kw.to_numpy() == pytest.approx(tested.curtailment.flatten(), abs=1e-4)


@pytest.mark.parametrize("test_from", [None, "2024-06-09"])
def test_the_test_days_have_no_part_in_the_model(test_from):
    test = diffoid.Examples.from_history(SHORT, tiny_feeder()).split(test_from=test_from)[2]
    factor = torch.where(torch.isin(SHORT.day, test.day), 0.6, 1.0)[:, None]
    changed = replace(SHORT, **{k: factor * vars(SHORT)[k] for k in ("pv", "load_p", "load_q")})
    options = QUICK | {"epochs": 1, "test_from": test_from}
    studies = [diffoid.run_train(tiny_feeder(), history, **options) for history in (SHORT, changed)]
    first, second = (
        (s.forecaster.state_dict(), s.weights, s.decision.validation, s.baseline.validation)
        for s in studies
    )
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert not studies[0].test.equals(studies[1].test)


def test_a_short_history_and_another_step_length_are_refused(trained, tmp_path, capsys):
    assert dispatch(trained, tmp_path, tiny_history(3)) == 1
    assert "covers 3 of its last 45 days, which is too short" in capsys.readouterr().err
    halves = replace(HISTORY, time=pd.date_range("2024-06-01 06:00", periods=360, freq="30min"))
    assert dispatch(trained, tmp_path, halves) == 1
    assert "trained on steps of 60; resample" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("feeder", "difference"),
    [(diffoid.Feeder.fishbone(6), "inverters"), (diffoid.Feeder.fishbone(HOUSES), "lines")],
)
def test_another_feeder_is_refused(trained, feeder, difference):
    with pytest.raises(ValueError, match=f"another feeder, which differs in its {difference}"):
        diffoid.load_model(trained, feeder)


def test_weights_need_their_forecaster(trained, tmp_path, capsys):
    feeder, day = save_case(tmp_path, tiny_history(1))[1::2]
    flags = ["--feeder", feeder, "--weights", str(trained / "weights.json"), "--out", str(tmp_path)]
    assert main(["dispatch", day, *flags]) == 1
    assert f"was not given; plan with both, by diffoid dispatch --model {trained}" in (
        capsys.readouterr().err
    )
    other = read(trained / "weights.json") | {"forecaster": "0123"}
    (tmp_path / "other.json").write_text(json.dumps(other))
    assert dispatch(trained, tmp_path, HISTORY, "--weights", tmp_path / "other.json") == 1
    assert "belongs to another forecaster" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "message"),
    [("[]", "damaged"), ('{"format_version": 1}', "damaged"), ('{"format_version": 2}', "upgrade")],
)
def test_a_damaged_folder_is_named(trained, tmp_path, content, message):
    with pytest.raises(ValueError, match="no folder with a forecaster"):
        diffoid.load_model(tmp_path, tiny_feeder())
    shutil.copy(trained / "forecaster.pt", tmp_path)
    (tmp_path / "model.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        diffoid.load_model(tmp_path, tiny_feeder())


def test_columns_that_are_known_ahead_come_from_a_forecast_file(tmp_path, capsys):
    sky = HISTORY.pv.mean(1, keepdim=True)
    whole = replace(HISTORY, forecast=0.97 * HISTORY.pv, extra=sky, extra_names=("sky",))
    past, coming = _rows(whole, slice(-13)), _rows(whole, slice(-13, -11))
    options = {"horizon": 2, "known_ahead": ["sky"], "scenarios": 12, "steps": 1}
    model = diffoid.run_tune(tiny_feeder(), past, **options).model
    model.save(tmp_path)
    table = pd.DataFrame(
        coming.forecast.numpy(), columns=[f"forecast_H{n + 1}" for n in range(HOUSES)]
    )
    table.assign(sky=coming.extra[:, 0], timestamp=coming.time).to_csv(
        tmp_path / "f.csv", index=False
    )
    flags = [*save_case(tmp_path, past, forecast=past.forecast), "--model", str(tmp_path)]
    flags = ["dispatch", *flags, "--out", str(tmp_path)]
    assert main(flags) == 1
    assert "column sky, which the history lacks" in capsys.readouterr().err
    rows = pd.read_csv(tmp_path / "history.csv").assign(sky=past.extra[:, 0], unused=1.0)
    rows.to_csv(tmp_path / "history.csv", index=False)
    assert main(flags) == 1
    assert "timestamp, forecast_<name>, sky for the steps from 2024-06-15 11:00" in (
        capsys.readouterr().err
    )
    assert main([*flags, str(tmp_path / "f.csv")]) == 0
    tested = model.policy()(model.examples(whole)[-13:-11]).curtailment.flatten()
    assert tested.sum() > 0
    assert pd.read_csv(tmp_path / "dispatch.csv").curtailment_kw.to_numpy() == pytest.approx(
        tested, abs=1e-4
    )


def test_tune_calibrates_beta_at_a_horizon(tmp_path, capsys):
    flags = [*save_case(tmp_path, tiny_history(30)), "--horizon", "1h", "--out", str(tmp_path)]
    target = ["--max-overvoltage-rate", "0.1", "--confidence", "0.8"]
    assert main(["tune", *flags, *target, "--steps", "2", "--scenarios", "12"]) == 0
    assert "controlled hours over it" in capsys.readouterr().out
    passed = [c for c in read(tmp_path / "report.json")["calibration"]["candidates"] if c["passed"]]
    cheapest = min(passed, key=lambda candidate: candidate["spend"])
    assert cheapest["rate"] < 0.1
    assert diffoid.load_model(tmp_path, tiny_feeder()).weights["beta"] == cheapest["beta"]


def test_a_model_of_envelopes_gives_the_reported_figures(tmp_path):
    flags = [*save_case(tmp_path, SHORT), *(f"--{name}={value}" for name, value in QUICK.items())]
    flags += ["--control", "envelopes", "--min-export", "0.2", "--out", str(tmp_path)]
    assert main(["train", *flags]) == 0
    feeder, report = diffoid.read_feeder(tmp_path / "feeder.json"), read(tmp_path / "report.json")
    model = diffoid.load_model(tmp_path, feeder)
    test = model.examples(diffoid.read_history(tmp_path / "history.csv", feeder)).split()[2]
    with torch.no_grad():
        envelope = model.layer(**model.forecaster(test.recent), **model.weights)
    assert envelope.export_limit.min() >= 0.2 and model.weights["beta"] != 0.9
    outcome = diffoid.simulate(feeder, envelope, test.pv[:, None], test.load_p, test.load_q)
    cost = report["test_cost"]
    assert outcome.cost().mean().item() == pytest.approx(cost["end_to_end"], rel=1e-3)
    assert cost["perfect_forecast"] < cost["end_to_end"] < cost["no_control"]
    over = (outcome.voltage[envelope.solves > 0, 0] > feeder.v_max + 1e-6).double()
    assert over.mean(0).max().item() == pytest.approx(report["test_worst_bus_share"]["end_to_end"])
    at_fallback = feeder.power_flow(model.fallback + 0.5, 0.0, 0.5, 0.5 * Q_PER_P).voltage
    assert (at_fallback - feeder.v_max).max().item() == pytest.approx(0, abs=5e-4)


def test_what_the_user_gave_wins_over_the_horizons_preset():
    given = {"loads": "measured", "risk": "surplus", "max_loading": float("inf")}
    planning = Planning.of(tiny_feeder(), horizon="24h", **given)
    assert (planning.loads, planning.risk, planning.max_loading) == ("measured", "surplus", None)
    for options, message in (
        ({"control": "envelopes", "risk": "surplus"}, "leave risk"),
        ({"sharing": "equal"}, "give --control envelopes"),
        ({"control": "envelopes", "min_export": -1}, "min_export is -1"),
    ):
        with pytest.raises(ValueError, match=message):
            diffoid.run_train(tiny_feeder(), SHORT, **options)


def test_a_run_that_cannot_fit_is_refused_with_the_remedy():
    with pytest.raises(MemoryError, match=r"give fewer scenarios \(--scenarios\)"):
        diffoid.run_train(tiny_feeder(), SHORT, horizon=24, scenarios=10**10)

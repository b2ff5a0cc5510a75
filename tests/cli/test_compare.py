import json
from dataclasses import replace

import pandas as pd
import pytest
import torch

import diffoid
from diffoid.cli.compare import FILES
from diffoid.cli.main import main
from diffoid.report import compare as report
from tests.learning.tiny import HOUSES, save_case, tiny_feeder, tiny_history

METHODS = [
    *("no_control", "export_limit", "standard_curves", "one_curve", "curves_per_inverter"),
    *("dispatch", "dispatch_with_curves", "firm_limits", "equal_envelopes", "envelopes"),
    *("envelopes_with_curves", "perfect_forecast"),
]
DAYS = 10
pytestmark = pytest.mark.filterwarnings("ignore:.*IEEE 1547", "default:.*can oscillate")


@pytest.fixture(scope="module", autouse=True)
def short_searches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("diffoid.studies.compare._SWEPT_BETAS", (0.3, 0.99))
        patch.setattr("diffoid.studies.compare._SWEPT_LIMITS", (2.0,))
        patch.setattr("diffoid.learning.curves.with_plans._BETA_TRIALS", 2)
        yield


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    flags = ["compare", *save_case(folder, tiny_history(DAYS)), "--steps", "8"]
    assert main([*flags, "--epochs", "1", "--scenarios", "16", "--out", str(folder / "out")]) == 0
    return flags, folder / "out", json.loads((folder / "out/report.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def study(compared):
    model = diffoid.load_model(compared[1] / "model", tiny_feeder())
    return diffoid.run_compare(tiny_feeder(), tiny_history(DAYS), model=model, steps=2, epochs=1)


def test_it_tests_twelve_methods_and_says_which_is_cheapest(compared):
    _, out, content = compared
    cost, best = content["test_cost"], content["cheapest"]
    assert list(cost) == METHODS and all((out / name).exists() for name in FILES)
    assert cost[best] == min(list(cost.values())[:-1]) < cost["export_limit"] < cost["no_control"]
    for name in METHODS:
        low, share, high = (content[f"test_extra_cost_{k}"][name] for k in ("low", "share", "high"))
        assert (
            share == pytest.approx(cost[name] / cost[best] - 1)
            and low <= share + 1e-9 <= high + 2e-9
        )
    booked, lost = content["test_booked_kwh_per_day"], content["test_curtailed_kwh_per_day"]
    assert (
        booked["one_curve"] == 0 < lost["one_curve"] and booked["dispatch"] >= lost["dispatch"] > 0
    )
    page = (out / "report.html").read_text("utf-8")
    assert f"”. It costs {cost[best]:.3f} an hour" in page and "below the ranges" in page
    assert pd.read_csv(out / "comparison.csv").cost.tolist() == pytest.approx(list(cost.values()))


@pytest.mark.parametrize("method", [*METHODS[1:5], "firm_limits"])
def test_the_written_settings_give_the_reported_figures(compared, method):
    _, out, content = compared
    feeder = tiny_feeder()
    test = diffoid.Examples.from_history(tiny_history(DAYS), feeder).split()[2]
    curves = diffoid.load_curves(out / f"{method}.csv", feeder)
    outcome = diffoid.simulate(feeder, None, test.pv, test.load_p, test.load_q, curves=curves)
    worst = (outcome.curtailed.sum(0) / test.pv.sum(0)).max()
    assert outcome.cost().mean() == pytest.approx(content["test_cost"][method])
    assert worst == pytest.approx(content["test_worst_curtailed_share"][method])
    assert outcome.over_limit.sum() == content["test_overvoltage_hours"][method]


def test_other_commands_run_the_written_settings(compared, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("diffoid.report.dispatch._page", lambda *_: "")
    given, out, _ = compared
    day = save_case(tmp_path, tiny_history(1))
    flags = ["dispatch", day[3], *given[1:3], "--scenarios", "20", "--draws", "20"]
    steep = diffoid.Curves([(1.04, 1), (1.041, 0)])
    diffoid.save_curves(tmp_path / "steep.csv", steep, tiny_feeder())
    for settings, highest in (out / "one_curve.csv", 1.05), (tmp_path / "steep.csv", 1.041):
        assert main([*flags, "--curves", str(settings), "--out", str(tmp_path / "plan")]) == 0
        steps = pd.read_csv(tmp_path / "plan/steps.csv")
        assert 1.04 < steps.highest_voltage_pu_no_control.max() < highest
        assert ("can oscillate" in capsys.readouterr().err) == (settings.name == "steep.csv")


def test_a_reused_model_gives_the_same_plans(compared, study):
    for name in "dispatch", "envelopes":
        assert study.test.cost[name] == pytest.approx(compared[2]["test_cost"][name])


def test_the_scenarios_that_are_asked_for_overrule_a_models_own(study):
    history = tiny_history(DAYS)
    options = {"model": study.model, "scenarios": 5, "steps": 1, "epochs": 0}
    fewer = diffoid.run_compare(tiny_feeder(), history, **options)
    for model, count in (fewer.model, 5), (fewer.envelope_model, 5), (study.model, 16):
        assert model.policy().predict(model.examples(history)[-2:])["scenarios"].shape[1] == count


def test_the_written_envelopes_give_the_reported_figures_at_each_beta(compared):
    _, out, content = compared
    model = diffoid.load_model(out / "envelope_model", tiny_feeder())
    test = model.examples(tiny_history(DAYS)).split()[2]
    swept = pd.DataFrame(content["sweep"]).query("method == 'envelopes'").set_index("setting")
    assert swept.curtailed_kwh_per_day[0.3] < swept.curtailed_kwh_per_day[0.99]
    assert swept.cost[model.weights["beta"]] == content["test_cost"]["envelopes"]
    with torch.no_grad():
        envelope = model.layer(**model.forecaster(test.recent), **model.weights | {"beta": 0.3})
    outcome = diffoid.simulate(model.feeder, envelope, test.pv[:, None], test.load_p, test.load_q)
    lost = outcome.curtailed.sum() / content["days"]["test"]
    assert lost.item() == pytest.approx(swept.curtailed_kwh_per_day[0.3], rel=1e-3)
    assert outcome.over_limit.sum() == swept.hours_over_a_limit[0.3]
    assert content["test_overvoltage_hours"]["firm_limits"] == 0


def test_the_test_days_change_no_setting(study):
    history = tiny_history(DAYS)
    days = study.model.examples(history).split()[2].day
    dull = replace(
        history, pv=history.pv * torch.where(torch.isin(history.day, days), 0.9, 1)[:, None]
    )
    other = diffoid.run_compare(tiny_feeder(), dull, model=study.model, steps=2, epochs=1)
    assert other.test.cost["no_control"] < study.test.cost["no_control"]
    assert other.with_curves == study.with_curves
    assert other.settings["beta"] == study.settings["beta"]
    for name, curves in study.curves.items():
        for setting in "volt_watt", "volt_var", "export_limit":
            ours, theirs = getattr(curves, setting), getattr(other.curves[name], setting)
            assert ours is theirs is None or torch.equal(ours, theirs)


def test_a_feeder_that_needs_no_control_is_told_so():
    feeder = diffoid.Feeder.fishbone(HOUSES)
    study = diffoid.run_compare(feeder, tiny_history(DAYS), steps=1, epochs=1, scenarios=8)
    assert study.cheapest == "no_control" and "No method pays here" in report.summary(study)


def test_a_large_feeder_is_scored_on_a_stated_sample(study, monkeypatch):
    monkeypatch.setattr("diffoid.studies.compare._LARGE", 0)
    monkeypatch.setattr("diffoid.studies.compare._LARGE_TEST", 24 * HOUSES)
    feeder, history = tiny_feeder(), tiny_history(DAYS)
    sampled = diffoid.run_compare(feeder, history, model=study.envelope_model, steps=1)
    assert "One step in 2 of each test day" in " ".join(report.summary(sampled).split())
    test = study.model.examples(history).split()[2][[*range(0, 24, 2), *range(25, 48, 2)]]
    outcome = diffoid.simulate(feeder, None, test.pv, test.load_p, test.load_q)
    free = sampled.test.loc["no_control"]
    assert free.cost == pytest.approx(outcome.cost().mean().item())
    assert free.overvoltage_hours == 2 * outcome.over_limit.sum()
    assert abs(free.cost - study.test.cost["no_control"]) < free.cost_margin


@pytest.mark.parametrize(
    ("cheapest", "words"),
    [
        ("dispatch", "here is “Dispatch”"),
        ("export_limit", "It needs no forecast"),
    ],
)
def test_the_conclusion_follows_the_result(study, cheapest, words):
    assert words in " ".join(report.summary(replace(study, cheapest=cheapest)).split())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--horizon", "24h"], "the model was trained with horizon 1"),
        (["--test-from", "2024-06-08"], "it has seen some of those days"),
        (["--loads", "measured"], "the model was trained with loads forecast"),
    ],
)
def test_flags_that_do_not_fit_the_model_are_refused(compared, capsys, tmp_path, flags, message):
    given, out, _ = compared
    assert main([*given, "--model", str(out / "model"), "--out", str(tmp_path), *flags]) == 1
    assert message in capsys.readouterr().err

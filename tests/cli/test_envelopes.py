"""`diffoid dispatch` for envelopes, and the flags that overrule what a model records."""

import json

import numpy as np
import pandas as pd
import pytest
from envoy_schema.server.schema.sep2.der import DERControlListResponse

import diffoid
from diffoid.cli.main import main
from diffoid.learning.planning import Planning
from diffoid.report import dispatch as report
from tests.learning.tiny import HOUSES, SPAN, save_case, tiny_feeder, tiny_history
from tests.support import Q_PER_P, fishbone_net, replay

pytestmark = pytest.mark.filterwarnings("ignore:the history covers")
NAMES = [f"H{n + 1}" for n in range(HOUSES)]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    out = tmp_path_factory.mktemp("model")
    case = save_case(out, tiny_history(10))
    feeder, choices = tiny_feeder(), {"control": "envelopes", "sharing": "equal", "min_export": 0.5}
    planning = Planning.of(feeder, horizon=24, **choices)
    steps = planning.examples(tiny_history(10), feeder)
    diffoid.Model(
        feeder=feeder,
        forecaster=diffoid.ScenarioForecaster(steps, scenarios=12, hidden=0),
        weights=planning.weights(None),
        planning=planning,
        step_hours=1.0,
        scenarios=12,
        seed=0,
    ).save(out)
    return [*case, "--model", str(out)]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command's exit code. Its studies are kept in `run.studies`, and its plots left blank."""

    def run(*flags):
        return main(["dispatch", *map(str, flags), "--out", str(tmp_path)])

    run.studies, write = [], report.write
    monkeypatch.setattr(report, "write", lambda *x: (run.studies.append(x[0]), write(*x)))
    monkeypatch.setattr("diffoid.report.html.render_figure", lambda _: b"")
    return run


def by_step(path, column):
    return pd.read_csv(path / "envelopes.csv")[column].to_numpy().reshape(-1, HOUSES)


def test_a_model_writes_its_envelopes_and_their_messages(model, run, tmp_path):
    assert run(*model, "--csip-aus", "--timezone", "Australia/Adelaide") == 0
    rows, limits = pd.read_csv(tmp_path / "envelopes.csv"), by_step(tmp_path, "export_limit_kw")
    assert list(rows) == ["timestamp", "inverter", "export_limit_kw", "fallback_kw", "status"]
    assert limits.shape == (24, HOUSES) and rows.notna().all(axis=None)
    assert np.ptp(limits[12]) == 0 and 0.5 <= limits[12, 0] < 4
    assert not (tmp_path / "dispatch.csv").exists()
    controls = DERControlListResponse.from_xml((tmp_path / "csip-aus/H2.xml").read_bytes())
    watts = [control.DERControlBase_.opModExpLimW.value for control in controls.DERControl]
    assert ((1000 * limits[:, 1] - watts >= 0) & (1000 * limits[:, 1] - watts < 1)).all()
    assert controls.DERControl[0].interval.start == pd.Timestamp(rows.timestamp[0]).timestamp()
    page = (tmp_path / "report.html").read_text("utf-8")
    worst = run.studies[0].curtailed_share.max()
    assert f"worst-off home loses</td><td>0.0%</td><td>{worst:.1%}" in page and worst > 0.01
    assert "A limit binds at bus" in page


def test_a_flag_wins_also_at_its_default_value(model, run, tmp_path, capsys):
    flags = "--scenarios 1000 --sharing efficient --min-export 0 --max-loading none"
    assert run(*model, *flags.split(), "--correlation-length", 300, "--draws", 1000) == 0
    settings, warned = run.studies[0].settings, capsys.readouterr().err
    assert (settings["scenarios"], settings["max_loading"]) == (1000, None)
    assert settings["weights"]["min_export"] == 0
    assert np.ptp(by_step(tmp_path, "export_limit_kw")[12]) > 0.5
    assert "--correlation-length is not used" in warned and "--draws is not used" in warned


def test_a_step_with_no_envelope_gets_a_fallback_that_holds(model, run, tmp_path, capsys):
    assert run(*model, "--min-export", 6) == 0
    failed = by_step(tmp_path, "status") != "solved"
    limits, fallback = by_step(tmp_path, "export_limit_kw"), by_step(tmp_path, "fallback_kw")
    assert failed.any() and (limits[failed] == fallback[failed]).all()
    assert (limits[~failed] >= 6).all() and "get the fallback" in capsys.readouterr().err
    load = tiny_history(10).load_p.amin(0).numpy()
    net = fishbone_net(HOUSES, SPAN)
    highest = replay(net, fallback[0] + load, 0 * load, load, Q_PER_P * load)[0].max()
    assert 1.041 < highest < 1.042 + 1e-6


def test_tuned_weights_plan_a_certain_forecast_up_to_the_limit(model, run, tmp_path):
    folder = tmp_path / "given"
    weights = {"format_version": 2, "control": "envelopes", "sharing": "equal", "sigma": 0}
    folder.mkdir()
    (folder / "weights.json").write_text(json.dumps(weights))
    powers = {f"pv_{name}": [0.0, 4.6] for name in NAMES} | {f"load_{name}": 0.5 for name in NAMES}
    time = pd.date_range("2025-07-01 11:00", periods=2, freq="h", name="timestamp")
    pd.DataFrame(powers, time).to_csv(folder / "f.csv")
    assert run(folder / "f.csv", *model[:2], "--weights", folder / "weights.json") == 0
    output, load = by_step(tmp_path, "export_limit_kw")[1] + 0.5, np.full(HOUSES, 0.5)
    voltage = replay(fishbone_net(HOUSES, SPAN), output, 0 * load, load, Q_PER_P * load)[0]
    assert np.ptp(output) == 0 and voltage.max() == pytest.approx(1.042, abs=1e-4)
    (study,) = run.studies
    assert study.curtailed_share.to_numpy() == pytest.approx(1 - output / 4.6, abs=1e-5)
    assert study.binding.number[0] in np.flatnonzero(voltage > 1.042 - 1e-4)
    assert list(study.steps.homes_limited) == [0, HOUSES]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--csip-aus", "give --timezone"),
        ("--control dispatch", "was made for --control envelopes"),
        ("--risk surplus", "leave risk (--risk) out"),
        ("--risk-weight 1", "--risk-weight has no part"),
    ],
)
def test_a_flag_that_cannot_apply_is_refused_before_planning(model, run, capsys, flags, message):
    assert run(*model, *flags.split()) == 1
    assert message in capsys.readouterr().err and not run.studies


@pytest.mark.parametrize("flags", ["--csip-aus", "--sharing equal", "--min-export 1"])
def test_the_flags_of_envelopes_need_envelopes(model, run, capsys, flags):
    assert run(model[3], *model[:2], *flags.split()) == 1
    assert "--control envelopes" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["train", "tune"])
def test_only_the_flags_that_are_given_reach_the_study(model, command, tmp_path, monkeypatch):
    def study(feeder, history, **keywords):
        found.update(keywords, regulators=feeder.regulators)
        raise KeyboardInterrupt

    found, flags = {}, ["--control", "envelopes", "--sharing", "equal", "--min-export", "0"]
    monkeypatch.setattr(diffoid, f"run_{command}", study)
    assert main([command, *model[:4], *flags, "--out", str(tmp_path)]) == 130
    chosen = {"control": "envelopes", "sharing": "equal", "min_export": 0, "regulators": "live"}
    assert found.items() >= chosen.items()
    assert found.keys() - chosen.keys() <= {"prices", "checkpoints", "device", "progress"}


def test_a_forecast_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("diffoid._progress.free_memory", lambda: 1000)
    with pytest.raises(MemoryError, match=r"planning 24 steps .* split the forecast"):
        diffoid.run_dispatch(diffoid.Feeder.fishbone(HOUSES), tiny_history(1))

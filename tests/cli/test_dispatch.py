import contextlib
import io
import json
from html.parser import HTMLParser
from statistics import NormalDist
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import diffoid
from diffoid.cli.main import main
from diffoid.report import dispatch as page
from tests.support import INPUTS, Q_PER_P, fishbone_net, replay

HOUSES, SPAN = 4, 350.0
NAMES = [f"H{n + 1}" for n in range(HOUSES)]
ODD_NAMES = ["=1+1", "<b>x</b>&", r"$\frac$", 'Müller, "A"']
SUN = [0.0, 0.3, 0.75, 0.85]  # of the rating; the last two need control


def forecast(sun=SUN, minutes=60, names=NAMES, load=0.5):
    time = pd.date_range("2025-07-01 09:00", periods=len(sun), freq=f"{minutes}min")
    ratings = 1.1 * 0.77 * np.array([5.52, 8.0, 5.52, 5.7])
    columns = {f"pv_{n}": np.array(sun) * rating for n, rating in zip(names, ratings, strict=True)}
    return pd.DataFrame({"timestamp": time} | columns | {f"load_{n}": load for n in names})


@pytest.fixture(scope="module")
def net():
    return fishbone_net(HOUSES, SPAN)


@pytest.fixture(scope="module")
def run(tmp_path_factory, net):
    """Run the command in a folder of its own. Reports are slow to draw, so they are asked for."""
    grid = tmp_path_factory.mktemp("grid") / "grid.json"
    pp.to_json(net, grid)

    def run(data, *flags, feeder=grid, report=False):
        folder = tmp_path_factory.mktemp("dispatch")
        data.to_csv(folder / "forecast.csv", index=False)
        arguments = [folder / "forecast.csv", "--feeder", feeder, "--out", folder, *flags]
        with (
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            if not report:
                patch.setattr(page, "_page", lambda *_: "")
            assert main(["dispatch", *map(str, arguments)]) == 0, err.getvalue()
        return SimpleNamespace(
            setpoints=pd.read_csv(folder / "dispatch.csv"),
            steps=pd.read_csv(folder / "steps.csv"),
            html=(folder / "report.html").read_text("utf-8"),
            out=out.getvalue(),
            err=err.getvalue(),
        )

    return run


@pytest.fixture(scope="module")
def plain(run):
    return run(forecast())


def printed(result, label):
    """The numbers without and with control."""
    line = next(line for line in result.out.splitlines() if line.startswith(label))
    return np.array([float(cell.replace(",", "")) for cell in line.split()[-2:]])


def test_the_setpoints_keep_the_limits_in_pandapower(plain, net):
    assert list(plain.setpoints.inverter) == NAMES * len(SUN)
    for step, (_, rows) in enumerate(plain.setpoints.groupby("timestamp")):
        loads = [0.5] * HOUSES, [0.5 * Q_PER_P] * HOUSES
        free = replay(net, rows.forecast_kw.to_numpy(), [0.0] * HOUSES, *loads)[0].max()
        held = replay(net, rows.output_cap_kw.to_numpy(), rows.reactive_kvar.to_numpy(), *loads)
        assert free == pytest.approx(plain.steps.highest_voltage_pu_no_control[step], abs=2e-6)
        assert rows.selected.any() == (free > 1.042) == (step >= 2)
        assert held[0].max() < 1.042 + 1e-5
        assert step < 2 or held[0].max() > 1.042 - 1e-4
    idle = plain.setpoints[plain.setpoints.selected == 0]
    assert not idle[["curtailment_kw", "reactive_kvar"]].any(axis=None)


def test_the_safe_cap_limits_only_those_that_shed(plain, net):
    rows = plain.setpoints
    sheds, rating = rows.curtailment_kw > 0, np.tile(1000 * net.sgen.sn_mva, len(SUN))
    assert sheds.any() and (rows.output_cap_kw < rating)[~sheds].all()
    assert rows.safe_cap_kw.to_numpy() == pytest.approx(rows.output_cap_kw.where(sheds, rating))


def test_the_reported_risk_is_that_of_the_setpoints(run, net):
    """With errors that move as one, a step is over the limit from one level of sun upwards."""
    result = run(forecast([0.7, 0.7]), "--correlation-length", 1e12, "--draws", 20000)
    rows, risk = result.setpoints[:HOUSES], result.steps.overvoltage_risk[0]
    assert 0.05 < risk < 0.5

    def highest(share_below):
        level = NormalDist().inv_cdf(0.003 + 0.994 * share_below)
        pv = rows.forecast_kw * (1 + 0.1 * level)
        output = pv - (pv - rows.output_cap_kw).clip(0, rows.curtailment_kw)
        powers = output.to_numpy(), rows.reactive_kvar.to_numpy()
        return replay(net, *powers, [0.5] * HOUSES, [0.5 * Q_PER_P] * HOUSES)[0].max()

    assert highest(1 - risk - 0.015) < 1.042 + 1e-6 < highest(1 - risk + 0.015)
    assert f"A risk of overvoltage of {result.steps.overvoltage_risk.max():.0%}" in " ".join(
        result.out.split()
    )


@pytest.mark.parametrize("minutes", [5, 15])
def test_energy_and_cost_scale_with_the_step(run, plain, minutes):
    result = run(forecast(minutes=minutes))
    assert result.setpoints.iloc[:, 1:].equals(plain.setpoints.iloc[:, 1:])
    for label in "Expected cost", "Expected energy", "Expected losses", "Expected hours over":
        assert printed(plain, label).max() > 0.5
        expected = printed(plain, label) * minutes / 60
        assert printed(result, label) == pytest.approx(expected, abs=0.07)
    energy = result.setpoints.curtailment_kw.sum() * minutes / 60
    assert f"procures {energy:.1f} kWh" in " ".join(result.out.split())


def test_the_seed_is_fixed_unless_given(run, plain):
    assert run(forecast()).steps.equals(plain.steps)
    assert not run(forecast(), "--seed", 1).setpoints.equals(plain.setpoints)


def test_a_higher_risk_weight_is_safer(run, plain, tmp_path):
    path = tmp_path / "weights.json"
    path.write_text(json.dumps({"format_version": 1, "c_R": 10}))
    safe = run(forecast(), "--weights", path)
    assert safe.steps.curtailment_kw.sum() > 1.2 * plain.steps.curtailment_kw.sum()
    assert safe.steps.overvoltage_risk.max() < 0.5 * plain.steps.overvoltage_risk.max()
    assert run(forecast(), "--weights", path, "--risk-weight", 1).steps.equals(plain.steps)


def test_sigma_comes_from_columns_or_from_the_flag(run, plain):
    data = forecast()
    data = data.assign(**{f"sigma_{name}": 0.2 * data[f"pv_{name}"] for name in NAMES})
    wide = run(data)
    pd.testing.assert_frame_equal(wide.steps, run(forecast(), "--sigma", 0.2).steps, atol=1e-4)
    assert wide.steps.curtailment_kw.sum() > plain.steps.curtailment_kw.sum() + 0.1
    certain = run(data, "--sigma", 0)
    assert "sigma_ columns are not used" in certain.err
    assert list(certain.steps.overvoltage_risk) == [0, 0, 0, 0]
    assert list(certain.steps.overvoltage_risk_no_control) == [0, 0, 1, 1]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def troubled(run, tmp_path_factory):
    """Odd names, a night too heavy for the feeder, and a load that collapses it."""
    net, path = fishbone_net(HOUSES, SPAN), tmp_path_factory.mktemp("odd") / "<i>.json"
    net.sgen["name"] = net.load["name"] = ODD_NAMES
    net.bus["name"] = ["a", "b", "c", *ODD_NAMES]
    pp.to_json(net, path)
    data = forecast([0.0, 0.0, 0.75, 1.0], names=ODD_NAMES, load=[10, 90, 0.5, 0.0])
    data["forcast_<u>"] = 1
    return run(data, "--v-max", 1.025, feeder=path, report=True)


def test_a_step_with_no_plan_is_reported_and_has_no_setpoints(troubled):
    infeasible, collapsed, *others = troubled.steps.status
    assert infeasible.startswith("infeasible")
    assert collapsed.startswith("voltage collapse")
    assert others == ["solved", "solved"]
    powers = troubled.setpoints[["curtailment_kw", "reactive_kvar", "output_cap_kw"]]
    assert powers[: 2 * HOUSES].isna().all(axis=None)
    assert powers[2 * HOUSES :].notna().all(axis=None)
    assert list(troubled.steps.undervoltage_risk) == [1, 1, 0, 0]
    assert list(troubled.steps.optimal) == [0, 0, 1, 1]
    assert list(troubled.steps.collapse_risk) == [0, 1, 0, 0]
    assert troubled.steps.cost.idxmax() == 1
    assert list(printed(troubled, "Expected hours of voltage collapse")) == [1, 1]
    assert "2 of 4 steps have no plan" in troubled.err
    assert infeasible in Page(troubled.html).texts


def test_names_stay_text(troubled):
    assert list(troubled.setpoints.inverter[:HOUSES]) == ["'=1+1", *ODD_NAMES[1:]]
    page = Page(troubled.html)
    assert not page.tags & {"b", "i", "u"}
    assert set(ODD_NAMES[1:]) <= set(page.texts)
    assert any("'forcast_<u>' is not read" in text for text in page.texts)


def test_the_report_is_self_contained(troubled):
    page = Page(troubled.html)
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 6
    assert not page.tags & {"script", "link"}


def test_a_quiet_day_has_a_report_too(run):
    result = run(forecast([0.0] * 500, minutes=15), "--scenarios", 10, report=True)
    assert "No inverter is selected." in result.html
    assert len(result.setpoints) == 500 * HOUSES


def test_the_forecast_is_never_overwritten(tmp_path, net, capsys):
    path = tmp_path / "dispatch.csv"
    forecast().to_csv(path, index=False)
    before = path.read_bytes()
    pp.to_json(net, tmp_path / "grid.json")
    flags = ["--feeder", str(tmp_path / "grid.json"), "--out", str(tmp_path)]
    assert main(["dispatch", str(path), *flags]) == 1
    assert "would overwrite" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_the_sigma_and_the_risk_of_the_weights_are_used(run, tmp_path):
    path = tmp_path / "weights.json"
    path.write_text(json.dumps({"format_version": 2, "sigma": 0.03, "risk": "voltage"}))
    stored = run(forecast(), "--weights", path).setpoints
    assert stored.equals(run(forecast(), "--sigma", 0.03, "--risk", "voltage").setpoints)
    wider = run(forecast(), "--weights", path, "--sigma", 0.1).setpoints
    assert wider.curtailment_kw.sum() > stored.curtailment_kw.sum()


def test_an_overload_is_reported_with_its_remedy_which_ends_it(run):
    path = INPUTS / "overload.json"
    name = diffoid.read_feeder(path).inverter_names[0]
    data = forecast([0.0, 0.0])[["timestamp"]].assign(**{f"pv_{name}": [100.0, 350.0]})
    free, kept = (run(data, "--sigma", 0, *f, feeder=path) for f in ([], ["--max-loading", 1]))
    assert "overload" in free.err and "give --max-loading 1" in " ".join(free.out.split())
    assert free.steps.highest_loading[1] == pytest.approx(1.675, abs=1e-3)
    assert list(free.steps.overload_risk) == list(kept.steps.overload_risk_no_control) == [0, 1]
    assert kept.steps.highest_loading[1] == pytest.approx(1, abs=1e-4)
    assert list(kept.steps.overload_risk) == [0, 0]
    assert kept.steps.cost_no_control[1] > free.steps.cost_no_control[1] + 2000 * 0.675

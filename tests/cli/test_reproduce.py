import contextlib
import io
import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from diffoid.cli.main import main
from diffoid.report import reproduce as report
from diffoid.studies import reproduce

TOTALS = ["curtailment_kwh", "reactive_kvarh", "inverter_hours"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["reproduce", "--out", str(out)]) == 0
    return out, printed.getvalue()


@pytest.fixture(scope="module")
def tables(run):
    rows = pd.read_csv(run[0] / "tables.csv")
    return {name: table.reset_index() for name, table in rows.groupby("table")}


@pytest.mark.parametrize(
    ("table", "row", "reference", "tolerance"),
    [
        ("I", 0, (24.72, 12.32, 23), 0.001),
        ("I", 1, (24.72, 12.32, 23), 0.001),
        ("I", 3, (35.3, 17.3, 28), 0.03),
        ("I", 4, (73.7, 32.1, 43), 0.03),
        ("II", 1, (27.4, 17.5, 24), 0.03),
        ("II", 4, (31.0, 19.5, 26), 0.03),
    ],
)
def test_rows_are_near_an_independent_solve(tables, table, row, reference, tolerance):
    """The reference had its own 1000 scenarios, so only rows that feel no risk match closely."""
    curtailment, reactive, called = tables[table].loc[row, TOTALS]
    assert (curtailment, reactive) == pytest.approx(reference[:2], rel=tolerance)
    assert abs(called - reference[2]) <= (2 if tolerance > 0.01 else 0)


@pytest.mark.parametrize(("table", "first"), [("I", 2), ("II", 0), ("III", 0)])
def test_more_is_procured_as_c_R_beta_and_sigma_rise(tables, table, first):
    rows = tables[table]
    for name in TOTALS[:2]:
        assert all(low + 0.1 < high for low, high in pairwise(rows[name][first:]))
    assert rows.inverter_hours.is_monotonic_increasing
    assert rows.inverter_hours.iloc[-1] > rows.inverter_hours.iloc[0]


def test_no_forecast_error_is_no_risk(tables):
    certain, no_risk = tables["III"].loc[0], tables["II"].loc[0]
    assert list(certain[TOTALS]) == pytest.approx(list(no_risk[TOTALS]), rel=1e-4)
    assert certain.overvoltage_share == 0


def test_procurement_buys_safety(run, tables):
    no_control = json.loads((run[0] / "tables.json").read_bytes())["no_control"]
    for rows in tables["I"][2:], tables["II"]:
        shares = [no_control["overvoltage_share"], *rows.overvoltage_share]
        assert all(high > low for high, low in pairwise(shares))
    # A plan that sits on the limit at the forecast is over it about half of the time.
    assert 0.45 < tables["I"].overvoltage_share_worst_hour[0] < 0.65
    assert tables["I"].overvoltage_share_worst_hour[4] < 0.02


def test_the_papers_numbers_are_printed_beside_ours(run, tables):
    line = next(line for line in run[1].splitlines() if line.startswith("c_R = 10 "))
    row = tables["I"].loc[4]
    assert line.split()[3:] == [
        *(f"{row.curtailment_kwh:.2f}", "(79.15)", f"{row.reactive_kvarh:.2f}", "(14.83)"),
        *(str(row.inverter_hours), "(86)", f"{row.overvoltage_share:.1%}"),
        f"{row.overvoltage_share_worst_hour:.1%}",
    ]


def test_figure_4_shows_table_1_by_house_and_hour(run, tables):
    content = json.loads((run[0] / "tables.json").read_bytes())
    assert content["format_version"] == 1
    low, high = (np.array(panel["curtailment_kw"]) for panel in content["figure4"]["panels"])
    assert [low.sum(), high.sum()] == pytest.approx(list(tables["I"].curtailment_kwh[[1, 4]]))
    assert np.unravel_index(high.argmax(), high.shape) == (6, 19)  # noon, the last house
    assert high[:, 17].sum() > high[:, 16].sum()  # the larger inverter of a pole
    assert imread(run[0] / "figure4.png").std() > 0.05


def test_load_noise_is_drawn_from_the_seed(tmp_path, monkeypatch, tables):
    monkeypatch.setattr(reproduce, "ROWS", reproduce.ROWS[:1])
    monkeypatch.setattr(reproduce, "FIGURE_CASES", (reproduce.ROWS[0].case,))
    for slow in "draw", "save_figure":
        monkeypatch.setattr(report, slow, lambda *_: None)

    def curtailment(seed):
        assert main(["reproduce", "--load-noise", "--seed", seed, "--out", str(tmp_path)]) == 0
        return pd.read_csv(tmp_path / "tables.csv").curtailment_kwh[0]

    first, again, other = map(curtailment, "112")
    assert first == again != other
    assert 0.01 < abs(first - tables["I"].curtailment_kwh[0]) < 3

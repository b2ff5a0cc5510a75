import math

import pandas as pd
import pytest
import torch

import diffoid
from diffoid import Curves

TABLE = """\
inverter,rating_kva,volt_watt_v1_pu,volt_watt_p1_percent,volt_watt_v2_pu,volt_watt_p2_percent,\
volt_watt_response_s,export_limit_kw
H1,4.67544,1.035,100,1.045,0,10,2.5
H2,6.776,1.04,100,1.06,20,10,
"""


@pytest.fixture(scope="module")
def feeder():
    return diffoid.Feeder.fishbone(2)


def assert_same(ours, theirs):
    for name, value in vars(ours).items():
        other = getattr(theirs, name)
        assert torch.allclose(value, other, 1e-9) if torch.is_tensor(value) else value == other


def test_the_file_is_a_row_for_each_inverter_in_an_installers_units(feeder, tmp_path):
    points = [[(1.035, 1), (1.045, 0)], [(1.04, 1), (1.06, 0.2)]]
    diffoid.save_curves(tmp_path / "c.csv", Curves(points, export_limit=[2.5, math.inf]), feeder)
    assert (tmp_path / "c.csv").read_text() == TABLE


@pytest.mark.parametrize(
    "curves",
    [
        Curves(),
        Curves.as_nzs_4777(),
        Curves(export_limit=2.0),
        Curves(
            [(1.03, 1), (1.05, 0)],
            [[(1.0, 0), (1.05, -1)], [(1.01, 0.1), (1.06, -0.3)]],
            priority=["active", "reactive"],
            volt_var_base=["rating", "available"],
            volt_watt_base="available",
            max_reactive=[0.44, 1],
            response_time=[(3, 4), (5, 6)],
        ),
    ],
)
def test_settings_come_back_whole(feeder, tmp_path, curves):
    diffoid.save_curves(tmp_path / "c.csv", curves, feeder)
    assert_same(curves, diffoid.load_curves(tmp_path / "c.csv", feeder))


def test_a_file_that_went_through_a_spreadsheet_reads_the_same(feeder, tmp_path):
    (plain := tmp_path / "plain.csv").write_text(TABLE)
    table = pd.read_csv(plain)[::-1].assign(note="done", inverter=["h2 ", "h1"])
    table.columns = [name.replace("_", " ").title() for name in table]
    table.to_csv(tmp_path / "de.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    table.to_excel(tmp_path / "book.xlsx", index=False)
    for name in "de.csv", "book.xlsx":
        assert_same(
            diffoid.load_curves(plain, feeder), diffoid.load_curves(tmp_path / name, feeder)
        )


def test_empty_cells_turn_a_curve_off(feeder, tmp_path):
    (tmp_path / "c.csv").write_text(TABLE.replace("1.04,100,1.06,20", ",,,"))
    assert diffoid.load_curves(tmp_path / "c.csv", feeder).volt_watt[1, :, 1].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("H2,", "H3,", "row 3, column 'inverter': the feeder has no 'H3'"),
        ("H2,", "H1,", "has a row already"),
        ("H2,6.776,1.04,100,1.06,20,10,\n", "", "no row for 'H2'"),
        ("6.776", "5", "the feeder's inverter has 6.776 kVA"),
        ("1.06,", "1.03,", "row 3: volt_watt.* out of order"),
        ("1.06,20", "1.06,", "needs volt_watt_p2_percent too"),
        ("1.06,", "high,", "'high' is not a number"),
        ("1.04,100,1.06,20", "1.04,1,1.06,0.2", "per cent"),
        ("export_limit_kw", "export_limit_w", "'export_limit_w' is no setting"),
        ("inverter,", "name,", "no column 'inverter'"),
        (TABLE, "a,b\n1,2\n", "it should read like inverter,"),
    ],
)
def test_a_bad_file_is_named(feeder, tmp_path, old, new, message):
    (tmp_path / "c.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        diffoid.load_curves(tmp_path / "c.csv", feeder)

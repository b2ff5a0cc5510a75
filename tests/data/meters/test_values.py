"""Columns against the feeder's names, and values against its ratings."""

import warnings

import pandas as pd
import pytest

import diffoid
from tests.data.series import feeder_named, frame

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = frame()


def with_cell(row, column, value, data=CLEAN):
    data = data.astype({column: object})
    data.loc[row - 2, column] = value
    return data


def scaled(kind, factor):
    return CLEAN.assign(**{c: CLEAN[c] * factor for c in CLEAN if c.startswith(kind)})


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        *((text, "is not a number") for text in ("n/a", "NaN", "inf", "1e999", "about 2", "10²")),
        ("", "the cell is empty"),
        ("2,5", "does not have the decimal mark '.'"),
        (-2.0, "too negative"),
        (2500, "if the values are in W"),
    ],
)
def test_a_bad_cell_names_its_row_and_column(read, value, problem):
    text = "Title\n\n" + with_cell(7, "pv_H 2", value).to_csv(index=False)
    with pytest.raises(ValueError, match=f"row 9, column 'pv_H 2': .*{problem}"):
        read(text)


def test_a_spreadsheets_error_in_the_first_column_is_no_comment(read):
    with pytest.raises(ValueError, match="row 2, column 'pv_H 2': '#N/A' is not a number"):
        read(with_cell(2, "pv_H 2", "#N/A").iloc[:, [2, 0, 1, 3, 4]])


@pytest.mark.parametrize("kind", ["pv", "load"])
@pytest.mark.parametrize(("unit", "factor"), [("W", 1000), ("MW", 0.001)])
def test_watts_and_megawatts_are_noticed(read, kind, unit, factor):
    with pytest.raises(ValueError, match=rf"row \d+, column '{kind}_.*\b{unit}\b.*--unit"):
        read(scaled(kind, factor))
    history = read(scaled(("pv", "load"), factor), unit=unit)
    assert history.pv.numpy() == pytest.approx(CLEAN.iloc[:, 1:3].to_numpy())
    assert history.load_p.numpy() == pytest.approx(CLEAN.iloc[:, 3:].to_numpy())


def test_standby_draw_at_night_is_ordinary(read):
    assert read(with_cell(16, "pv_Müller", -0.02)).pv[14, 0] == 0


def test_a_night_with_nothing_but_standby_draw(read):
    night = frame("2024-06-12 00:00", 4).assign(**{"pv_Müller": -0.01, "pv_H 2": 0.0})
    assert not read(night).pv.any()


def test_output_above_the_rating_is_kept_with_a_warning(read):
    with pytest.warns(UserWarning, match="row 4, column 'pv_Müller'.*more than the inverter"):
        assert read(with_cell(4, "pv_Müller", 6.0)).pv[2, 0] == 6


@pytest.mark.parametrize(("column", "stuck"), [("pv_H 2", 0.0), ("pv_H 2", 1.5), ("load_H 2", 0.0)])
def test_a_dead_meter_gets_a_warning(read, column, stuck):
    data = frame("2024-06-12", 96)
    data.loc[24:71, column] = stuck
    with pytest.warns(
        UserWarning, match=rf"dead.*'{column}' on 2 of 4 days \(from row 26\)"
    ) as got:
        read(data)
    assert got[0].filename.endswith("conftest.py")


@pytest.mark.parametrize(("sigma", "problem"), [(-0.1, "negative"), (10, "not %")])
def test_an_impossible_sigma(read, sigma, problem):
    with pytest.raises(ValueError, match=f"row 2, column 'sigma_H 2'.*{problem}"):
        read(CLEAN.assign(**{"sigma_Müller": 0.1, "sigma_H 2": sigma}))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.rename(columns={"pv_H 2": "pv_H3"}), "no inverter .* 'pv_H3'.*missing: 'pv_H 2'"),
        (CLEAN.assign(load_shed=1), "no load of the feeder matches the column 'load_shed'"),
        (CLEAN.drop(columns="pv_H 2"), "lacks the column 'pv_H 2'"),
        (CLEAN.drop(columns="load_H 2"), "lacks the column 'load_H 2'"),
        (CLEAN.assign(sigma_Müller=0.1), "lacks the column 'sigma_H 2'"),
        (CLEAN.assign(PV_h_2=1), "columns 3 and 6, .* give the same thing"),
        (CLEAN.rename(columns={"timestamp": "when"}), "no column 'timestamp'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_columns_that_do_not_fit_the_feeder(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_names_that_differ_in_case_alone_need_their_exact_spelling(read):
    names = ("ab", "AB")
    data, feeder = frame(names=names), feeder_named(names)
    assert read(data.iloc[:, ::-1], feeder=feeder).pv[:, 0].tolist() == data.pv_ab.tolist()
    with pytest.raises(ValueError, match="'pv_Ab' may be 'ab', 'AB'"):
        read(data.rename(columns={"pv_ab": "pv_Ab"}), feeder=feeder)


def test_without_load_columns_the_feeders_own_are_used(read, feeder):
    with pytest.warns(UserWarning, match="feeder's own loads, 1.8 kW"):
        history = read(CLEAN.iloc[:, :3])
    assert (history.load_p == feeder.load_p).all()
    assert (history.load_q == feeder.load_q).all()


def test_columns_that_are_left_out_are_named(read):
    with pytest.warns(UserWarning, match="'forcast_H 2' is not read as the power"):
        read(CLEAN.assign(**{"forcast_H 2": 1}))
    with pytest.warns(UserWarning, match="row 5, column 'cloud'.*left out"):
        assert read(with_cell(5, "cloud", "?", CLEAN.assign(cloud=1))).extra_names == ()


@pytest.mark.parametrize(
    "setting",
    [
        {"unit": "kVA"},
        {"timezone": "Mars/Olympus"},
        {"date_order": "dym"},
        {"decimal": ";"},
        {"encoding": "runes"},
        {"sheet": "one"},
        {"load_power_factor": 0},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(read, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} is "):
        read(CLEAN, **setting)


def test_the_measured_homes(outside_data):
    path = outside_data / "homes" / "history.csv"
    feeder = diffoid.read_feeder(outside_data / "homes" / "feeder.json")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        history = diffoid.read_history(path, feeder)
    expected = pd.read_csv(path)
    assert history.pv.numpy() == pytest.approx(expected.filter(like="pv_").to_numpy().clip(min=0))
    assert (history.load_p.numpy() == expected.filter(like="load_").to_numpy()).all()
    solar, loads = (str(warning.message) for warning in caught if "dead" in str(warning.message))
    assert "'pv_H15' on 33" in solar
    assert loads.count("'load_H") >= 4


def test_a_net_load_among_the_measured_homes_is_found(outside_data):
    feeder = diffoid.read_feeder(outside_data / "homes" / "feeder.json")
    data = pd.read_csv(outside_data / "homes" / "history.csv")
    with warnings.catch_warnings(), pytest.raises(ValueError, match="head the column net_H7,"):
        warnings.simplefilter("ignore")
        diffoid.read_history(data.assign(load_H7=data.load_H7 - data.pv_H7), feeder)

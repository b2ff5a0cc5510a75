"""However people save a time series, it reads as the clean one does."""

import gzip
import math
import sys

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffoid
from diffoid.data.tables import sources
from diffoid.data.tables import text as text_files
from tests.data.series import feeder_named, frame

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = frame()
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()


def assert_clean(history, expected=CLEAN):
    assert list(history.time) == list(expected.timestamp)
    assert history.step_hours == 1
    assert history.pv.numpy() == pytest.approx(expected.iloc[:, 1:3].to_numpy(), abs=1e-12)
    assert history.load_p.numpy() == pytest.approx(expected.iloc[:, 3:5].to_numpy(), abs=1e-12)


def headed(*headings):
    return CLEAN.set_axis(headings, axis=1)


def scaled(factor, suffix=""):
    return pd.concat([CLEAN.timestamp, (CLEAN.iloc[:, 1:] * factor).add_suffix(suffix)], axis=1)


FORMS = {
    "clean": TEXT,
    **{
        name: TEXT.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "decomposed letters": TEXT.replace("ü", "u\u0308"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "semicolons": CLEAN.to_csv(index=False, sep=";"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "excel unicode text": CLEAN.to_csv(index=False, sep="\t", decimal=",").encode("utf-16"),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "sep line": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "upper case": TEXT.upper(),
    "column order": CLEAN.iloc[:, [4, 2, 0, 3, 1]],
    "stray spaces": TEXT.replace(",", " , ").replace("\n", "\u00a0\n"),
    "words": headed("Time stamp", "PV Müller", "pv-h_2", "Load müller", "LOAD_H-2"),
    "empty rows": "\n\n" + TEXT.replace("\n", "\n\n,,,,\n  \n"),
    "trailing delimiters": TEXT.replace("\n", ",,\n"),
    "title": "PV forecast, June\nExported by; someone\nDate,12 June\n\n" + TEXT,
    "comments": "\n".join(["# from the logger", HEADER, "#a, b, c, d, e, f, g", *LINES]),
    "header again": "\n".join([HEADER, *LINES[:9], HEADER, *LINES[9:]]),
    "newest first": CLEAN[::-1],
    "shuffled": CLEAN.sample(frac=1, random_state=0),
    "pandas index": CLEAN.set_index("timestamp").rename_axis(None).to_csv(),
    "notes": CLEAN.assign(note='cloudy, or "so"\nthey say'),
    "exponents": CLEAN.to_csv(index=False, float_format="%.4E"),
    "full-width digits": TEXT.replace(".", "．").replace("．5", "．５"),
    "watts in the heading": scaled(1000, " (W)"),
    "megawatts in the heading": scaled(0.001, "_MW"),
    "a row of units": "\n".join(
        [HEADER, ",W,W,W,W", scaled(1000).to_csv(index=False, header=False)]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("names", "page"), [(("Łódź", "B"), "cp1250"), (("Дом", "B"), "cp1251"), (("家", "B"), "cp932")]
)
def test_the_feeders_names_tell_the_code_page(read, names, page):
    text = frame(names=names).to_csv(index=False)
    assert_clean(read(text.encode(page), feeder=feeder_named(names)))


def test_thousands_are_told_from_decimals_by_the_other_cells(read):
    watts = scaled(1000, " [W]")
    text = watts.to_csv(index=False, sep=";", float_format="{:,.1f}".format)
    assert_clean(read(text))
    assert_clean(read(text.translate(str.maketrans(",.", ".,"))))


def test_a_number_that_reads_both_ways_is_refused_until_the_mark_is_given(read):
    text = scaled(1000, " [W]").to_csv(index=False, sep="\t", float_format="{:,.0f}".format)
    with pytest.raises(ValueError, match=r"row 2, column 'pv_Müller \[W\]'.*may be.*decimal="):
        read(text)
    assert_clean(read(text, decimal="."))


def test_the_reactive_load_follows_the_power_factor(read):
    history = read(TEXT, load_power_factor=0.8)
    assert history.load_q.numpy() == pytest.approx(0.75 * history.load_p.numpy())
    assert float(read(TEXT).load_q[0, 0] / history.load_p[0, 0]) == pytest.approx(
        math.sqrt(0.19) / 0.9
    )


def test_optional_columns_are_kept(read):
    further = {"sigma_H 2": 0.2, "sigma_Müller": 0.1, "forecast_Müller": 1.0, "forecast_H 2": 2.0}
    history = read(CLEAN.assign(**further, cloud=range(30), note="dry"))
    assert history.sigma[0].tolist() == [0.1, 0.2]
    assert history.forecast[0].tolist() == [1.0, 2.0]
    assert history.extra_names == ("cloud",)
    assert history.extra[:, 0].tolist() == list(range(30))
    assert history.day.tolist() == [0] * 14 + [1] * 16


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def rows_of(data):
    return [list(data.columns), *map(list, data.itertuples(index=False))]


def test_a_workbook_with_a_title_and_a_margin(feeder, tmp_path):
    rows = [["Forecast"], [], *([None, *row] for row in rows_of(CLEAN))]
    assert_clean(diffoid.read_history(save_workbook(tmp_path / "a.xlsx", data=rows), feeder))


def test_a_workbook_with_the_date_and_the_time_apart(feeder, tmp_path):
    apart = CLEAN.assign(Date=CLEAN.timestamp.dt.date, Time=CLEAN.timestamp.dt.time)
    path = save_workbook(tmp_path / "a.xlsx", data=rows_of(apart.drop(columns="timestamp")))
    assert_clean(diffoid.read_history(path, feeder))


def test_two_sheets_of_data_need_a_choice(feeder, tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", old=rows_of(scaled(0.5)), new=rows_of(CLEAN))
    with pytest.raises(ValueError, match=r"'old', 'new' each hold.*--sheet"):
        diffoid.read_history(path, feeder)
    with pytest.raises(ValueError, match="no sheet 'newer'"):
        diffoid.read_history(path, feeder, sheet="newer")
    assert_clean(diffoid.read_history(path, feeder, sheet="new"))


def test_a_bad_cell_of_a_workbook_has_the_spreadsheets_row(feeder, tmp_path):
    rows = [["Forecast"], [], *rows_of(CLEAN)]
    rows[6][2] = "#DIV/0!"
    with pytest.raises(ValueError, match="row 7, column 'pv_H 2': '#DIV/0!' is not a number"):
        diffoid.read_history(save_workbook(tmp_path / "a.xlsx", data=rows), feeder)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no rows under the header"),
        ("\n".join(LINES), "no row has the column names"),
        (gzip.compress(TEXT.encode(), mtime=0), "unpack it"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as .xlsx"),
        (b"PK\x03\x04" + bytes(99), "damaged"),
        (b"PAR1" + bytes(99), "damaged"),
        (f"{HEADER}\n{LINES[0]}\n{LINES[1]},7", "row 3 has 6 cells and the header has 5"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_file_that_is_no_time_series_says_why(read, content, message):
    with pytest.raises(ValueError, match=rf"series\.csv.*{message}"):
        read(content)


def test_a_file_over_the_limit_is_refused_before_it_is_parsed(feeder, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(text_files.MAX_BYTES + 1)  # a hole, which would be refused as "not text"
    with pytest.raises(ValueError, match="over the limit of 1,024 MB"):
        diffoid.read_history(file.name, feeder)


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_is_read_or_refused_by_name(read):
    text = "\n".join([HEADER, *LINES[:4]])

    @settings(max_examples=150)
    @given(
        st.integers(0, len(text)),
        st.integers(0, 12),
        st.text('0123456789,;.:-+"\n #eTZü', max_size=6),
    )
    def check(start, length, insert):
        try:
            history = read(text[:start] + insert + text[start + length :])
        except ValueError as error:
            assert "series.csv" in str(error)
        else:
            assert history.pv.isfinite().all()
            assert history.time.is_monotonic_increasing

    check()


LONG = frame("2024-01-01", 1200, "15min")
LONG_TEXT = LONG.melt("timestamp").to_csv(index=False, lineterminator="\n")
LATE = LONG_TEXT.splitlines()[4000]


@pytest.mark.parametrize(
    "late",
    [LATE, f"# a comment, with, commas\n\n{LATE},,", LATE.replace("load_H 2", '"load_H\n2"')],
)
@pytest.mark.parametrize("cut", [(text_files, "_BLOCK", 8000), (sources, "_CAREFUL_ROWS", 4001)])
def test_a_file_of_many_blocks_reads_as_one_of_one(read, monkeypatch, late, cut):
    monkeypatch.setattr(*cut)
    history = read(LONG_TEXT.replace(LATE, late) + "Total,,1\n")
    assert list(history.time) == list(LONG.timestamp)
    assert history.pv.tolist() == LONG.iloc[:, 1:3].to_numpy().tolist()
    assert history.load_p.tolist() == LONG.iloc[:, 3:].to_numpy().tolist()


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("x", "'x' is not a number"),
        ("", "the cell is empty"),
        ("1,5", "has 4 cells"),
        ("True", "'True' is not"),
    ],
)
@pytest.mark.parametrize("cut", [(text_files, "_BLOCK", 8000), (sources, "_CAREFUL_ROWS", 3000)])
def test_a_flaw_in_a_later_block_has_its_row(read, monkeypatch, cell, message, cut):
    monkeypatch.setattr(*cut)
    text = LONG_TEXT.replace(LATE, f"{LATE.rpartition(',')[0]},{cell}")
    with pytest.raises(ValueError, match=f"row 4003.*{message}"):
        read("Title\n" + text.replace("\n2024-01-09 00:00", "\n\n2024-01-09 00:00", 1))


def test_a_missing_extra_is_named_with_a_command_that_needs_no_checkout(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"run pip install pyarrow$"):
        read(b"PAR1")


def test_numbers_in_later_blocks_keep_every_bit(read, monkeypatch):
    monkeypatch.setattr(text_files, "_BLOCK", 8000)
    data = LONG.assign(pv_Müller=LONG.pv_Müller / 3)
    assert read(data).pv[:, 0].tolist() == data.pv_Müller.tolist()


WIDE_NAMES = tuple(f"H{number}" for number in range(1, 41))


@pytest.mark.parametrize(("decimal", "night"), [(".", 0), (",", 0), (".", "-")])
def test_a_wide_table_that_begins_at_night_is_read_as_numbers(read, monkeypatch, decimal, night):
    """Text is parsed a cell at a time, which a wide table cannot afford after its first block."""
    monkeypatch.setattr(text_files, "_BLOCK", 2000)
    data = frame("2024-06-12", 20, names=WIDE_NAMES)
    data.iloc[:7, 1:41], data.iloc[7, 1:41] = 0, 0.25
    saved = data.astype(object)
    saved.iloc[:7, 1:41] = night
    text = saved.to_csv(index=False, sep=";").replace(".", decimal)
    tables, build = [], sources.TableBuilder.build
    monkeypatch.setattr(
        sources.TableBuilder, "build", lambda *given: tables.append(build(*given)) or tables[-1]
    )
    history = read(text, feeder=feeder_named(WIDE_NAMES))
    assert history.pv.tolist() == data.iloc[:, 1:41].to_numpy().tolist()
    assert history.load_p.tolist() == data.iloc[:, 41:].to_numpy().tolist()
    assert all(column.numbers is not None for column in tables[0].columns[16:])


def test_a_frame_is_not_changed_or_shared(feeder):
    data = scaled(0.25, " (kWh)").assign(cloud=0.5)
    data.iloc[3, 1] = -9999.0
    before = data.copy()
    with pytest.warns(UserWarning, match="filled"):
        history = diffoid.read_history(data, feeder, fill=True)
    for values in history.pv, history.load_p, history.extra:
        values.zero_()
    pd.testing.assert_frame_equal(data, before)

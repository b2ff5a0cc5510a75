import codecs
import csv
import json

import numpy as np
import pandas as pd
import pytest
import torch

from diffoid.report import files, text
from diffoid.report.plots import figures


def cells(path, **dialect):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **dialect))


@pytest.mark.parametrize("name", ["=1+1", "+1", "-A1", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\n=1"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_name_is_never_a_formula(tmp_path, name, delimiter):
    files.write_csv(tmp_path / "a.csv", pd.DataFrame({name: [name]}))
    found = [cell for row in cells(tmp_path / "a.csv", delimiter=delimiter) for cell in row]
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in found)
    assert [row[0].replace("'", "") for row in cells(tmp_path / "a.csv")] == [name, name]


def test_numbers_stay_numbers(tmp_path):
    row = [-1.5, -0.0, np.float64(0.25), torch.tensor(3), float("nan"), None, 'H "1", left']
    files.write_csv(tmp_path / "a.csv", pd.DataFrame([row], columns=list("abcdefg")))
    assert cells(tmp_path / "a.csv")[1] == ["-1.5", "0", "0.25", "3", "", "", 'H "1", left']


def test_only_a_file_that_needs_it_has_a_byte_order_mark(tmp_path):
    for name, marked in ("Miller", False), ("Müller", True):
        files.write_csv(tmp_path / "a.csv", pd.DataFrame({"name": [name]}))
        assert (tmp_path / "a.csv").read_bytes().startswith(codecs.BOM_UTF8) == marked


def test_json_is_strict(tmp_path):
    files.write_json(tmp_path / "a.json", {"a": {"b": torch.tensor([1.0, torch.inf, torch.nan])}})
    assert json.loads((tmp_path / "a.json").read_text()) == {
        "format_version": 1,
        "a": {"b": [1.0, None, None]},
    }


def test_a_table_is_aligned_and_prints_no_control_characters():
    table = text.format_table(["name", "kW"], [["a\x1b[0m", 1.23456], ["b", 10]])
    assert table.splitlines() == ["name      kW", "-----  -----", "a [0m  1.235", "b         10"]


def test_a_name_is_never_mathtext(tmp_path):
    figure = figures.new_figure(2, 1)
    figure.suptitle(figures.plot_label(r"$\nonsense{$ 家"))
    figures.save_figure(tmp_path / "a.png", figure)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert len(figures.plot_label("x" * 99)) == 24

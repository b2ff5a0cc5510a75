"""Feeder files: how they may be saved, what they may not do, and how large they may be."""

import json
import os
import sys

import pandapower as pp
import pytest
import torch

from diffoid import Feeder, FeederError, read_feeder
from diffoid.grid import validation
from tests.support import fishbone_net


@pytest.fixture(scope="module")
def saved():
    net = fishbone_net(2)
    net.load["name"] = ["Müller", "Ström"]
    return pp.to_json(net)


@pytest.fixture
def read(tmp_path):
    def read(content, name="grid.json"):
        content = json.dumps(content) if isinstance(content, dict) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_feeder(tmp_path / name)

    return read


def assert_is_the_fishbone(feeder):
    flows = [f.power_flow([4, 6], -1, f.load_p, f.load_q) for f in (feeder, Feeder.fishbone(2))]
    torch.testing.assert_close(flows[0].voltage, flows[1].voltage, rtol=0, atol=1e-12)
    assert feeder.load_names == ("Müller", "Ström")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_and_line_end(read, saved, encoding):
    text = saved.replace(r"\\u00fc", "ü").replace(r"\\u00f6", "ö").replace("\n", "\r\n")
    assert "Müller" in text
    assert_is_the_fishbone(read(text.encode(encoding), "GRID.JSON"))


@pytest.mark.parametrize("place", ["entry", "cell", "controller", "setting"])
def test_a_module_that_the_file_names_is_not_imported(read, saved, tmp_path, monkeypatch, place):
    module = f"planted_in_{place}"
    (tmp_path / f"{module}.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    content, planted = json.loads(saved), {"_module": module, "_class": "Thing", "_object": "{}"}
    tables = content["_object"]
    if place in ("entry", "setting"):
        tables["note" if place == "entry" else "name"] = planted
    else:
        kind, column = ("load", "type") if place == "cell" else ("controller", "object")
        table = json.loads(tables[kind]["_object"])
        if place == "controller":
            table |= {"index": [0], "data": [[False] * len(table["columns"])]}
        table["data"][0][table["columns"].index(column)] = planted
        tables[kind]["_object"] = json.dumps(table)
    assert_is_the_fishbone(read(content))
    assert module not in sys.modules


def test_another_file_is_not_opened_in_place_of_a_table(read, saved, tmp_path):
    content = json.loads(saved)
    (tmp_path / "other.json").write_text(content["_object"]["load"]["_object"])
    content["_object"]["load"]["_object"] = str(tmp_path / "other.json")
    with pytest.raises(FeederError, match="table 'load' is not valid JSON"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ('{"format_version": 1, "c_R": 2}', "not a pandapower net"),
        (b"PK\x03\x04\x00\x00\x08", "not a text file"),
    ],
    ids=["empty", "nested", "weights", "archive"],
)
def test_another_kind_of_file_is_named(read, content, message):
    with pytest.raises(FeederError, match=rf"grid\.json: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([1, 2], "'line' is not stored as a table"),
        ({"_class": "DataFrame", "_object": '{"data": [[1]]}'}, "table 'line' is damaged"),
    ],
)
def test_a_damaged_table_is_named(read, saved, table, message):
    content = json.loads(saved)
    content["_object"]["line"] = table
    with pytest.raises(FeederError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["grid.p", "grid.xlsx", "grid"])
def test_other_formats_are_not_opened(read, saved, name):
    with pytest.raises(FeederError, match=r"ends in \.json"):
        read(saved, name)


def test_a_missing_extra_is_named(read, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(ImportError, match=r"diffoid\[pandapower\]"):
        read(saved)


@pytest.mark.parametrize(("name", "limit"), [("grid.json", 100_000_000), ("case.m", 20_000_000)])
def test_a_file_past_the_limit_is_refused(tmp_path, name, limit):
    with (tmp_path / name).open("wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(FeederError, match=f"the limit is {limit:,}"):
        read_feeder(tmp_path / name)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "grid.json")
    with pytest.raises(FeederError, match="not a regular file"):
        read_feeder(tmp_path / "grid.json")


@pytest.mark.parametrize(
    ("limit", "count", "what"),
    [
        ("MAX_BUSES", 7, "buses"),
        ("MAX_INVERTERS", 4, "inverters"),
    ],
)
def test_each_limit_on_size_is_exact(monkeypatch, limit, count, what):
    monkeypatch.setattr(validation, limit, count)
    Feeder.fishbone(4)
    monkeypatch.setattr(validation, limit, count - 1)
    with pytest.raises(FeederError, match=f"has {count} {what}, and the limit is {count - 1}"):
        Feeder.fishbone(4)


@pytest.mark.parametrize("setting", [{"v_max": 253}, {"v_min": "0.9"}, {"min_power_factor": 0}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} is "):
        read_feeder("grid.json", **setting)

"""OpenDSS runs in a process of its own, which cannot harm the caller's."""

import os
import sys
import tempfile

import opendssdirect
import pytest

from diffoid.grid.readers.opendss import engine
from tests.grid.readers.opendss.support import BASES, STREET, read, write


def test_the_caller_is_left_as_it_was(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("OPENDSSDIRECT_PY_USE_NUMPY", "1")
    opendssdirect.Commands(["clear", "new circuit.mine", "new load.kept bus1=sourcebus"])
    write(tmp_path, STREET, "parts/street.dss")
    script = f"Compile parts/street.dss{BASES}Solve\nShow voltages\nExport currents"
    write(tmp_path, script)

    def state():
        names = opendssdirect.Circuit.AllElementNames()
        return os.getcwd(), opendssdirect.Basic.DataPath(), names, set(tmp_path.rglob("*"))

    before = state()
    assert read(tmp_path, script).load_p.sum() == 11
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_a_crash_of_opendss_is_an_error_with_its_line(tmp_path):
    with pytest.raises(ValueError, match=r"line 10 of feeder\.dss: OpenDSS (crashed|reports)"):
        read(tmp_path, f"{STREET}New LineGeometry.g x=1{BASES}")


def test_opendss_is_stopped_at_the_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "MAX_SECONDS", 0)
    with pytest.raises(ValueError, match="took more than 0 s"):
        read(tmp_path, STREET + BASES)


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(ImportError, match=r"diffoid\[opendss\]"):
        read(tmp_path, STREET + BASES)


def test_a_broken_install_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    write(tmp_path, "raise OSError('no library')", "site/opendssdirect.py")
    monkeypatch.syspath_prepend(tmp_path / "site")
    with pytest.raises(ImportError, match="does not start: OSError: no library"):
        read(tmp_path, STREET + BASES)

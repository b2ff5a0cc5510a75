import io
import runpy
import sys
import warnings

import pytest

from diffoid.cli import dispatch
from diffoid.cli.main import COMMANDS, main


@pytest.mark.parametrize("command", [module.__name__.rpartition(".")[2] for module in COMMANDS])
def test_each_command_has_help(command, capsys):
    assert main([command, "--help"]) == 0
    assert f"usage: diffoid {command}" in capsys.readouterr().out


def test_no_command_lists_them(capsys):
    assert main([]) == 2
    assert "reproduce" in capsys.readouterr().err


def test_flags_are_not_abbreviated(capsys):
    assert main(["dispatch", "a.csv", "--sig", "0.2"]) == 2
    assert "unrecognized arguments: --sig" in capsys.readouterr().err


def test_a_users_error_is_one_line(tmp_path, capsys, monkeypatch):
    arguments = ["dispatch", str(tmp_path / "missing.csv")]
    assert main(arguments) == 1
    assert capsys.readouterr().err == f"error: {arguments[1]}: No such file or directory\n"
    monkeypatch.setenv("DIFFOID_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError):
        main(arguments)


def test_a_warning_is_one_line_and_an_interrupt_is_quiet(monkeypatch, capsys):
    def run(args):
        warnings.warn("a meter is dead", stacklevel=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(dispatch, "run", run)
    assert main(["dispatch", "a.csv"]) == 130
    assert capsys.readouterr().err == "warning: a meter is dead\n"


def test_the_module_runs_on_a_console_with_no_greek(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "argv", ["diffoid", "reproduce", "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("diffoid", run_name="__main__")
    assert rb"\u03c3" in console.buffer.getvalue()

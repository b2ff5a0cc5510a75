import io
import os
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from diffoid._progress import require_memory
from diffoid.cli import dispatch
from diffoid.cli.main import COMMANDS, main


@pytest.mark.parametrize(
    "command", [module.__name__.rpartition(".")[2].replace("_", "-") for module in COMMANDS]
)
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


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: torch.empty(2**60, dtype=torch.uint8), "the memory ran out; give fewer"),
        (lambda: np.empty(2**60, np.uint8), "the memory ran out; give fewer"),
        (lambda: require_memory(2**60, "a year", "give a month"), "a year needs about"),
    ],
)
def test_a_lack_of_memory_is_one_line(work, message, monkeypatch, capsys):
    monkeypatch.setattr(dispatch, "run", lambda args: work())
    assert main(["dispatch", "a.csv"]) == 1
    error = capsys.readouterr().err
    assert error.startswith(f"error: {message}") and error.count("\n") == 1


def test_a_fault_of_the_program_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(dispatch, "run", lambda args: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        main(["dispatch", "a.csv"])


@pytest.mark.parametrize(("given", "used"), [(None, "PASSIVE"), ("ACTIVE", "ACTIVE")])
def test_only_a_command_tells_its_threads_not_to_spin(given, used):
    code = "import os; from diffoid.cli.main import main; before = os.getenv('OMP_WAIT_POLICY'); "
    code += "main([]); print(before, os.getenv('OMP_WAIT_POLICY'))"
    env = {name: value for name, value in os.environ.items() if name != "OMP_WAIT_POLICY"}
    env |= {"OMP_WAIT_POLICY": given} if given else {}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert result.stdout == f"{given} {used}\n", result.stderr


def test_the_page_of_flags_is_current():
    docs = Path(__file__).parents[2] / "docs"
    built = runpy.run_path(str(docs / "build_commands.py"))["page"]()
    assert (docs / "commands.md").read_text("utf-8") == built, "run python docs/build_commands.py"

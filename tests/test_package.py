import ast
import subprocess
import sys
from pathlib import Path

import diffoid

FOLDERS = ["grid", "risk", "dispatch", "data", "learning", "cli"]
HEAVY = ["cvxpy", "matplotlib", "opendssdirect", "openpyxl", "pandapower", "pvlib", "torch._dynamo"]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_folder_imports_only_from_those_before_it():
    for rank, folder in enumerate(FOLDERS):
        later = tuple(f"diffoid.{name}." for name in FOLDERS[rank + 1 :])
        for path in (Path(diffoid.__file__).parent / folder).rglob("*.py"):
            assert [m for m in imported_modules(path) if f"{m}.".startswith(later)] == [], path


def test_the_package_and_its_command_load_without_the_extras():
    code = f"import sys, diffoid.cli.main; print([m for m in {HEAVY} if m in sys.modules])"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr

import ast
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import diffoid

HEAVY = ["cvxpy", "matplotlib", "opendssdirect", "openpyxl", "pandapower", "pvlib", "torch._dynamo"]
PACKAGE = Path(diffoid.__file__).parent
FOLDERS = [
    *("grid", "risk", "dispatch", "data", "evaluation"),
    *("learning", "analysis", "studies", "report", "cli"),
]


def nodes(path):
    source = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = [cell for cell in json.loads(source)["cells"] if cell["cell_type"] == "code"]
        source = "\n".join("".join(cell["source"]) for cell in cells)
    return ast.walk(ast.parse(source))


def imported_modules(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_folder_imports_only_from_those_before_it():
    for rank, folder in enumerate(FOLDERS):
        later = tuple(f"diffoid.{name}." for name in FOLDERS[rank + 1 :])
        for path in (PACKAGE / folder).rglob("*.py"):
            assert [m for m in imported_modules(path) if f"{m}.".startswith(later)] == [], path


def test_no_folder_holds_more_than_14_modules():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert {folder.name for folder in sizes if folder.parent == PACKAGE} == set(FOLDERS)
    assert [folder for folder, size in sizes.items() if size > 14] == []


def test_no_two_classes_share_a_name():
    everything = (node for path in PACKAGE.rglob("*.py") for node in nodes(path))
    names = Counter(node.name.lstrip("_") for node in everything if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_scripts_and_notebooks_use_the_public_names_alone():
    root = Path(__file__).parents[1]
    paths = [*root.glob("training/*.py"), *root.glob("notebooks/*.ipynb")]
    assert paths
    for path in paths:
        used = {m.removeprefix("diffoid.") for m in imported_modules(path) if "diffoid." in m}
        used |= {
            node.attr
            for node in nodes(path)
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "diffoid"
        }
        assert used <= set(diffoid.__all__), path


def test_the_package_and_its_command_load_without_the_extras():
    code = "import sys, diffoid.cli.main; from diffoid import *; "
    code += f"print([m for m in {HEAVY} if m in sys.modules])"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


def test_help_loads_no_numerical_library():
    code = "import atexit, sys; from diffoid.cli.main import main; "
    code += "atexit.register(lambda: print({'numpy', 'pandas', 'torch'} & {*sys.modules})); "
    code += "main(['dispatch', '--help'])"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "--counters" in result.stdout
    assert result.stdout.endswith("set()\n"), result.stderr

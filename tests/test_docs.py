import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {str(p.relative_to(ROOT)): p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def examples(page):
    """Blocks that need a user's own files are fenced as `py`, and are not run."""
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text("utf-8"), re.M | re.S)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
    slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {*slugs, *(f"{slug}-1" for slug in slugs if slugs.count(slug) > 1)}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, block in enumerate(examples(page), 1):
        exec(compile(block, f"{page}, example {number}", "exec"), namespace)


def test_the_readmes_example_is_short_and_gives_a_gradient():
    block, namespace = examples("README.md")[0], {}
    exec(block, namespace)
    assert len([line for line in block.splitlines() if line]) <= 10
    assert namespace["c_R"].grad < 0


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    path = PAGES[page]
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        target = path.parent / file if file else path
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text("utf-8")
    assert [page for page in list(PAGES)[1:] if f"({page})" not in readme] == []


def test_the_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["page"]()
    assert PAGES["docs/api.md"].read_text("utf-8") == built, "run python docs/build_api.py"


@pytest.mark.parametrize("page", ["docs/architecture.md", "docs/paper.md"])
def test_the_modules_that_a_page_names_exist(page):
    named = re.findall(r"`([\w/]+(?:\.py|/))`", PAGES[page].read_text("utf-8"))
    assert named
    assert [name for name in named if not (ROOT / "diffoid" / name).exists()] == []

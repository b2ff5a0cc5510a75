"""What the reports' figures and summaries show."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import diffoid
from diffoid.report import dispatch as report
from diffoid.report.plots import figures
from diffoid.report.plots import sensitivity as plots
from tests.data.series import feeder_named

pytestmark = pytest.mark.filterwarnings("error")  # matplotlib warns of each box that it draws

NAMES = ("佐藤", "王家", "H3", "の")


@pytest.fixture(scope="module")
def case():
    feeder = feeder_named(NAMES, span=350.0)
    sun = np.outer([0.0, 0.2, 0.85, 0.3], feeder.rating)
    columns = {f"pv_{name}": power for name, power in zip(NAMES, sun.T, strict=True)}
    table = pd.DataFrame(columns, pd.date_range("2025-07-01 10:00", periods=4, freq="h"))
    return feeder, diffoid.read_history(table.assign(**{f"load_{n}": 0.5 for n in NAMES}), feeder)


@pytest.fixture(scope="module")
def analysed(case):
    return diffoid.run_sensitivity(*case, scenarios=50, draws=10, c_R=[1], beta=[0.9])


@pytest.fixture
def matplotlibs_fonts(monkeypatch):
    """Of those that come with it, only STIX has a Japanese letter: の."""
    own = [font for font in figures._fonts() if font[0].startswith(("DejaVu", "STIX"))]
    monkeypatch.setattr(figures, "_fonts", lambda: own)
    figures._font_with.cache_clear()
    yield
    figures._font_with.cache_clear()


def test_a_name_is_written_in_a_font_that_has_it_or_else_numbered(analysed, matplotlibs_fonts):
    figure = plots.jacobian_figure(analysed.sensitivities, analysed.labels)
    figures.render_figure(figure)
    assert {"#1", "#2", "H3", "の"} <= {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize("bold_first", [False, True])
def test_a_family_has_the_letters_of_its_regular_file(monkeypatch, bold_first):
    manager = figures.font_manager.fontManager
    files = [entry for entry in manager.ttflist if entry.name == "STIXGeneral"]
    files.sort(key=lambda entry: entry.weight, reverse=bold_first)
    monkeypatch.setattr(manager, "ttflist", files)
    assert ord("の") in dict(figures._fonts.__wrapped__())["STIXGeneral"]


def test_the_jacobian_has_few_panels_and_every_blocks_largest_entry(analysed):
    figure = plots.jacobian_figure(analysed.sensitivities, analysed.labels)
    overview, *panels = (axes for axes in figure.axes if axes.get_title())
    assert len(panels) == 3
    assert len(overview.texts) == 45
    slope = analysed.sensitivities.jacobian["cost"]["c_R"][2].item()
    assert float(overview.texts[36].get_text().replace("−", "-")) == pytest.approx(slope, rel=0.01)


def test_a_steps_column_begins_at_its_time(analysed):
    axes = plots.limits_figure(analysed.sensitivities, analysed.labels).axes[0]
    image = axes.images[0]
    edges = np.linspace(*image.get_extent()[:2], 5)
    ticks = {label.get_text()[:5]: label.get_position()[0] for label in axes.get_xticklabels()}
    (binding,) = np.flatnonzero(image.get_array().max(0) > 1e-4)
    assert (ticks["12:00"], ticks["13:00"]) == (edges[binding], edges[binding + 1])


def test_the_summary_gives_the_limits_and_advice_that_fits(case, monkeypatch, matplotlibs_fonts):
    monkeypatch.setattr("diffoid.report.html.render_figure", lambda _: b"")
    study = diffoid.run_dispatch(*case, scenarios=50, draws=10)
    assert "limits are 0.917 and 1.042 pu" in " ".join(report.summary(study).split())
    pages = [
        report._page(study, {"forecast": "a.csv", "feeder": "b.json", "weights": weights}, [])
        for weights in ("the defaults", "weights.json")
    ]
    assert ["diffoid tune" in page for page in pages] == [True, False]
    assert "#1 佐藤, #2 王家" in pages[0]
    assert "not optimal" not in pages[0] and "estimated" not in pages[0]
    doubtful = replace(study, steps=study.steps.assign(optimal=[1, 1, 0, 1]), estimated_pv=("H3",))
    words = " ".join(report.summary(doubtful).split())
    assert "1 of 4 plans is not optimal" in words and "PV of 1 of 4 inverters is estimated" in words

"""The figure of `diffoid train`: the validation cost by epoch, and each method's test cost."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from diffoid.cli.output import new_figure
from diffoid.learning.training import Training

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = {"losses": "#b8b8b8", "procurement": "#0072b2", "overvoltage": "#d55e00"}


def draw(decision: Training, rows: Mapping[str, Mapping[str, float]]) -> "Figure":
    figure = new_figure(10.0, 3.6)
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.plot(decision.validation, ".-", color=_PARTS["procurement"])
    best = decision.best_epoch
    left.plot(best, decision.validation[best], "*", markersize=14, color="#d55e00", label="kept")
    left.locator_params("x", integer=True)
    left.set(xlabel="epoch", ylabel="cost of an hour")
    left.set_title("Validation days", loc="left", fontweight="bold")
    left.legend(frameon=False)

    # No control costs so much more that it would flatten the rest.
    shown = {name: row for name, row in rows.items() if name != "no_control"}
    start = np.zeros(len(shown))
    for part, colour in _PARTS.items():
        widths = np.array([row[part] for row in shown.values()])
        bars = right.barh(list(shown), widths, left=start, color=colour, label=part)
        start += widths
    right.bar_label(bars, [f"{cost:.3f}" for cost in start], padding=3)
    right.invert_yaxis()
    right.set_xlim(0, 1.12 * start.max() or 1)
    right.set_xlabel(f"cost of an hour (without control: {rows['no_control']['cost']:.3g})")
    right.set_title("Test days", loc="left", fontweight="bold")
    right.legend(frameon=False, loc="lower right")
    for axes in left, right:
        axes.spines[["top", "right"]].set_visible(False)
    return figure

"""The figure of `diffoid train`: the validation cost by epoch, and each method's test cost."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from diffoid.learning.training import Training
from diffoid.report.plots.figures import BLUE, GREY, ORANGE, new_figure

_PARTS = {
    "losses": GREY,
    "procurement": BLUE,
    "overvoltage": ORANGE,
    "undervoltage": "#009e73",
    "overload": "#cc79a7",
}


def draw(decision: Training, test: pd.DataFrame) -> Figure:
    figure = new_figure(10.0, 3.6)
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.plot(decision.validation, ".-", color=_PARTS["procurement"])
    best = decision.best_epoch
    left.plot(best, decision.validation[best], "*", markersize=14, color=ORANGE, label="kept")
    left.locator_params("x", integer=True)
    left.set(xlabel="epoch", ylabel="cost of an hour")
    left.set_title("Validation days", loc="left", fontweight="bold")
    left.legend(frameon=False)

    # No control costs so much more that it would flatten the rest.
    shown = test.drop("no_control")
    start = np.zeros(len(shown))
    for part, widths in shown.filter(_PARTS).items():
        bars = right.barh(shown.index, widths, left=start, color=_PARTS[part], label=part)
        start += widths.to_numpy()
    right.bar_label(bars, [f"{cost:.3f}" for cost in start], padding=3)
    right.invert_yaxis()
    right.set_xlim(0, 1.12 * start.max() or 1)
    right.set_xlabel(f"cost of an hour (without control: {test['cost']['no_control']:.3g})")
    right.set_title("Test days", loc="left", fontweight="bold")
    right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    for axes in left, right:
        axes.spines[["top", "right"]].set_visible(False)
    return figure

"""The figures of `diffoid sensitivity`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from diffoid.analysis.sensitivity import Sensitivities, labels
from diffoid.report.plots.figures import new_figure, plot_label

_UNITS = {
    **dict.fromkeys(("presumed", "curtailment", "losses", "cvar"), "kW"),
    **dict.fromkeys(("sigma", "forecast", "load_p"), "kW"),
    **dict.fromkeys(("reactive", "load_q"), "kvar"),
    "voltage": "pu",
}


def jacobian_figure(result: Sensitivities, steps: Sequence[str]) -> Figure:
    """Each block of the Jacobian, at the step that takes most control."""
    plan, feeder = result.plan, result.feeder
    step = int(((plan.curtailment + plan.reactive.abs()).sum(1) + plan.solved).argmax())
    outputs = list(result.jacobian)
    inputs = list(result.jacobian[outputs[0]])
    heights, widths = (
        [2.0 if len(labels(feeder, name)) > 1 else 1.1 for name in names]
        for names in (outputs, inputs)
    )
    figure = new_figure(max(6.0, 1.0 + 1.15 * sum(widths)), 1.0 + sum(heights))
    grid = figure.subplots(
        len(outputs), len(inputs), squeeze=False, height_ratios=heights, width_ratios=widths
    )
    for (row, column), axes in np.ndenumerate(grid):
        output, name = outputs[row], inputs[column]
        rows, columns = labels(feeder, output), labels(feeder, name)
        block = result.jacobian[output][name][step].cpu().numpy().reshape(len(rows), len(columns))
        reach = float(np.abs(np.nan_to_num(block)).max())
        shown = max(reach, 1e-7)  # what is smaller is rounding
        axes.imshow(block, cmap="RdBu_r", vmin=-shown, vmax=shown, aspect="auto")
        scale = f"{block.item():.3g}" if block.size == 1 else f"±{reach:.2g}"
        axes.set_title(scale if reach >= 1e-7 else "0", fontsize=8, pad=2)
        _name_ticks(axes.yaxis, rows if column == 0 else (), 5)
        _name_ticks(axes.xaxis, columns if row == len(outputs) - 1 else (), 4)
        if column == 0:
            axes.set_ylabel(_with_unit(output))
        if row == len(outputs) - 1:
            axes.set_xlabel(_with_unit(name))
    figure.suptitle(
        f"Derivatives at {steps[step]}: red rises and blue falls,\neach panel to the scale above it"
    )
    figure.align_labels()
    return figure


def sweep_figure(table: pd.DataFrame) -> Figure:
    figure = new_figure(10.0, 4.0)
    by_weight, by_risk = figure.subplots(1, 2)
    table = table.assign(
        spend=table["procurement"] + table["losses"], percent=100 * table["overvoltage_rate"]
    )
    for beta, part in table.groupby("beta"):
        by_weight.plot(part["c_R"], part["cost"], "o-", markersize=4, label=f"β = {beta:g}")
        by_risk.plot(part["percent"], part["spend"], "o", markersize=4)
    frontier = table[table["on_frontier"]].sort_values("percent")
    by_risk.plot(frontier["percent"], frontier["spend"], color="0.4", zorder=1, label="frontier")
    best = table.loc[table["cost"].idxmin()]
    ring = {"marker": "o", "markersize": 11, "fillstyle": "none", "color": "black", "linestyle": ""}
    by_weight.plot(best["c_R"], best["cost"], **ring)
    cheapest = f"cheapest: c_R = {best['c_R']:g}, β = {best['beta']:g}"
    by_risk.plot(best["percent"], best["spend"], label=cheapest, **ring)
    if table["c_R"].min() > 0:
        by_weight.set_xscale("log")
        by_weight.xaxis.set_major_formatter("{x:g}")
    by_weight.set(xlabel="c_R", ylabel="simulated cost per hour", title="Cost over the grid")
    by_risk.set(
        xlabel="outcomes over the limit (%)",
        ylabel="procurement + losses per hour",
        title="Cost against risk",
    )
    for axes in by_weight, by_risk:
        axes.legend(frameon=False)
        axes.grid(alpha=0.3)
    return figure


def limits_figure(result: Sensitivities, steps: Sequence[str]) -> Figure:
    """The buses whose limits cost most, over the steps."""
    price = (result.plan.v_max_price + result.plan.v_min_price).cpu().numpy() / 1000
    binding = np.flatnonzero(price.max(0) > 1e-4 * max(price.max(), 1e-2))
    buses = np.sort(binding[np.argsort(-price.sum(0)[binding])[:30]])
    figure = new_figure(9.0, 2.2 + 0.22 * len(buses))
    axes: Axes = figure.subplots()
    axes.set_title("What easing a bus's voltage limit by 0.001 pu would save")
    if not len(buses):
        axes.text(0.5, 0.5, "no limit binds", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return figure
    image = axes.imshow(price[:, buses].T, cmap="Oranges", vmin=0, aspect="auto")
    figure.colorbar(image, label="objective per hour")
    _name_ticks(axes.yaxis, [result.feeder.bus_names[bus] for bus in buses], len(buses))
    _name_ticks(axes.xaxis, [step.replace(" ", "\n") for step in steps], 8)
    axes.set_ylabel("buses where a limit binds")
    return figure


def _with_unit(name: str) -> str:
    return f"{name} ({_UNITS[name]})" if name in _UNITS else name


def _name_ticks(axis: Axis, names: Sequence[str], most: int) -> None:
    spaced = np.unique(np.linspace(0, len(names) - 1, min(most, len(names))).round().astype(int))
    places = [place for place in spaced if names[place]]
    texts = ["\n".join(map(plot_label, names[place].split("\n"))) for place in places]
    axis.set_ticks(places, texts, fontsize=8)

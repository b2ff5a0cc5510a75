"""The figures of `diffoid sensitivity`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from diffoid.analysis.names import TOTAL, labels
from diffoid.analysis.sensitivity import Sensitivities
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder
from diffoid.report.plots.figures import BLUE, new_figure, plot_label

_UNITS = {
    **dict.fromkeys(("presumed", "curtailment", "losses", "cvar"), "kW"),
    **dict.fromkeys(("sigma", "forecast", "load_p"), "kW"),
    **dict.fromkeys(("reactive", "load_q"), "kvar"),
    **dict.fromkeys(("export_limit", "curtailed", "min_export", "max_export"), "kW"),
    **dict.fromkeys(("voltage", "voltage_cvar"), "pu"),
}
_UNITS |= {TOTAL + name: unit for name, unit in _UNITS.items()}
_ROUNDING = 1e-7


def jacobian_figure(result: Sensitivities, steps: Sequence[str]) -> Figure:
    """At the step that takes most control: each block's largest derivative, and a few in full."""
    plan, feeder = result.plan, result.feeder
    control = plan.curtailment + plan.reactive.abs() if isinstance(plan, Plan) else plan.curtailed
    step = int((control.sum(1) + plan.solved).argmax())
    blocks = {
        (output, name): block[step].cpu().numpy().reshape(len(labels(feeder, output)), -1)
        for output, row in result.jacobian.items()
        for name, block in row.items()
    }
    outputs, inputs = (list(dict.fromkeys(names)) for names in zip(*blocks, strict=True))
    ranked = sorted(blocks, key=lambda key: key[1] != "forecast" or key[0] == "presumed")
    detailed = [key for key in ranked if blocks[key].size > 1 and abs(_largest(blocks[key])) > 0][
        :3
    ]
    heights = [1.2 + 0.42 * len(outputs), *[3.8] * bool(detailed)]
    figure = new_figure(max(6.0, 2 + 1.1 * len(inputs), 4.0 * len(detailed)), sum(heights))
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]

    axes = parts[0].subplots()
    largest = np.array([_largest(block) for block in blocks.values()]).reshape(len(outputs), -1)
    axes.pcolormesh(np.sign(largest), cmap="RdBu_r", vmin=-4, vmax=4, edgecolor="white")
    for (row, column), value in np.ndenumerate(largest):
        text = "n/a" if np.isnan(value) else f"{value:+.3g}".replace("-", "−") if value else "0"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center")
    axes.set_xticks(np.arange(len(inputs)) + 0.5, [_with_unit(n, "\n") for n in inputs])
    axes.set_yticks(np.arange(len(outputs)) + 0.5, [_with_unit(n, " ") for n in outputs])
    axes.set(ylim=(len(outputs), 0), frame_on=False)
    axes.tick_params(length=0)
    axes.set_title(f"The largest derivative of each output in each input, at {steps[step]}")
    if detailed:
        panels = parts[1].subplots(1, len(detailed), squeeze=False)[0]
        for axes, key in zip(panels, detailed, strict=True):
            _draw_block(axes, feeder, *key, blocks[key])
    return figure


def _largest(block: np.ndarray) -> float:
    value = float(block.flat[np.abs(block).argmax()])
    return 0.0 if abs(value) < _ROUNDING else value


def _draw_block(axes: Axes, feeder: Feeder, output: str, name: str, block: np.ndarray) -> None:
    rows, columns = labels(feeder, output), labels(feeder, name)
    unit = f"{_UNITS.get(output, 'change')} for each {_UNITS.get(name, 'unit')}"
    axes.set_title(f"{output} in {name}")
    if min(block.shape) > 1:
        reach = abs(_largest(block))
        image = axes.imshow(block, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        axes.figure.colorbar(image, label=unit)
        _name_ticks(axes.yaxis, rows, range(len(rows)), 20)
        axes.set_xlabel(f"{name} at")
    else:
        axes.stairs(block.ravel(), np.arange(block.size + 1) - 0.5, fill=True, color=BLUE)
        axes.set_ylabel(unit)
    along = columns if len(columns) > 1 else rows
    _name_ticks(axes.xaxis, along, range(len(along)), 20, rotation=90)


def sweep_figure(table: pd.DataFrame) -> Figure:
    figure = new_figure(10.0, 4.0)
    by_weight, by_risk = figure.subplots(1, 2)
    table = table.assign(
        spend=table["procurement"] + table["losses"], percent=100 * table["overvoltage_rate"]
    )
    # The voltage risk and envelopes have β alone, which then takes the axis.
    weight = "c_R" if "c_R" in table and table["c_R"].nunique() > 1 else "beta"
    lines = table.groupby("beta") if weight == "c_R" else [(None, table)]
    for beta, part in lines:
        label = "cost" if beta is None else f"β = {beta:g}"
        by_weight.plot(part[weight], part["cost"], "o-", markersize=4, label=label)
        by_risk.plot(part["percent"], part["spend"], "o", markersize=4)
    frontier = table[table["on_frontier"]].sort_values("percent")
    by_risk.plot(frontier["percent"], frontier["spend"], color="0.4", zorder=1, label="frontier")
    best = table.loc[table["cost"].idxmin()]
    ring = {"marker": "o", "markersize": 11, "fillstyle": "none", "color": "black", "linestyle": ""}
    by_weight.plot(best[weight], best["cost"], **ring)
    cheapest = f"c_R = {best['c_R']:g}, " if weight == "c_R" else ""
    cheapest = f"cheapest: {cheapest}β = {best['beta']:g}"
    by_risk.plot(best["percent"], best["spend"], label=cheapest, **ring)
    if weight == "c_R" and table["c_R"].min() > 0:
        by_weight.set_xscale("log")
        by_weight.xaxis.set_major_formatter("{x:g}")
    name = weight.replace("beta", "β")
    by_weight.set(xlabel=name, ylabel="simulated cost per hour", title="Cost over the grid")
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
    lower = result.plan.v_min_price if isinstance(result.plan, Plan) else 0
    price = (result.plan.v_max_price + lower).cpu().numpy() / 1000
    binding = np.flatnonzero(price.max(0) > 1e-4 * max(price.max(), 1e-2))
    buses = np.sort(binding[np.argsort(-price.sum(0)[binding])[:30]])
    figure = new_figure(9.0, 2.2 + 0.22 * len(buses))
    axes: Axes = figure.subplots()
    axes.set_title("What easing a bus's voltage limit by 0.001 pu would save")
    if not len(buses):
        axes.text(0.5, 0.5, "no limit binds", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return figure
    # A step runs from its time to the next, so each time stands at the left edge of its column.
    extent = 0, len(steps), len(buses) - 0.5, -0.5
    image = axes.imshow(price[:, buses].T, cmap="Oranges", vmin=0, aspect="auto", extent=extent)
    figure.colorbar(image, label="objective per hour")
    _name_ticks(axes.yaxis, result.feeder.bus_names, buses, len(buses))
    strides = (1, 2, 3, 4, 6, 12, 24, 48, 96, -(-len(steps) // 8))
    ticks = range(0, len(steps), next(n for n in strides if len(steps) <= 16 * n))
    dates, clocks = zip(*(steps[at].rpartition(" ")[::2] for at in ticks), strict=True)
    dated = zip(clocks, dates, ("", *dates), strict=False)
    if len(set(dates)) > 8:
        axes.set_xticks(ticks, [steps[at][:16] for at in ticks], fontsize=8, rotation=90)
    else:
        texts = [clock[:5] + f"\n{date}" * (date != before) for clock, date, before in dated]
        axes.set_xticks(ticks, texts, fontsize=8)
    axes.set_xticks(range(len(steps) + 1) if len(steps) <= 100 else [], minor=True)
    axes.set_ylabel("buses where a limit binds")
    return figure


def _with_unit(name: str, gap: str) -> str:
    return f"{name}{gap}({_UNITS[name]})" if name in _UNITS else name


def _name_ticks(
    axis: Axis,
    names: Sequence[str],
    shown: Sequence[int] | np.ndarray,
    most: int,
    rotation: int = 0,
) -> None:
    """The axis counts the entries of `shown`, which are indices into `names`."""
    places = range(0, len(shown), -(-len(shown) // most))
    texts = [plot_label(names[shown[at]], 16, number=shown[at] + 1) for at in places]
    axis.set_ticks(places, texts, fontsize=8, rotation=rotation)

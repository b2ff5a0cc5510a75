"""The figures of `diffoid compare`: cost against fairness, loss against risk, and the curves."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib import cm, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffoid.grid.control.curves import share_at
from diffoid.grid.feeder import internals
from diffoid.report.plots.figures import BLUE, GREY, ORANGE, new_figure
from diffoid.studies.compare import CompareStudy

_MARKS = {
    "no_control": ("#555555", "X"),
    "export_limit": ("#8a6d00", "s"),
    "standard_curves": ("#56b4e9", "v"),
    "one_curve": (BLUE, "^"),
    "curves_per_inverter": ("#002d4a", "o"),
    "dispatch": (ORANGE, "D"),
    "dispatch_with_curves": ("#e69f00", "+"),
    "firm_limits": ("#999999", "s"),
    "equal_envelopes": ("#7ccba2", "p"),
    "envelopes": ("#00785a", "h"),
    "envelopes_with_curves": ("#00785a", "x"),
    "perfect_forecast": ("#cc79a7", "*"),
}
_MAX_CURVES = 200


def cost_figure(study: CompareStudy, labels: Mapping[str, str]) -> Figure:
    figure, test = new_figure(8.5, 4.4), study.test
    axes, cheapest = figure.subplots(), test.cost[study.cheapest]
    for name, row in test.iterrows():
        colour, marker = _MARKS[name]
        ends = cheapest * (1 + np.array([row.extra_cost_low, row.extra_cost_high], float))
        axes.plot([row.worst_curtailed_share] * 2, ends, color=colour, linewidth=1)
        point = row.worst_curtailed_share, row.cost
        axes.plot(*point, marker, color=colour, ms=9, label=labels[name])
    if 0 < 3 * test.cost.min() < test.cost.max():  # no control can cost ten times the rest
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.set(xlabel="share of its energy that the worst-off home loses", ylabel="cost of an hour")
    return _finish(figure, axes)


def risk_figure(study: CompareStudy, labels: Mapping[str, str]) -> Figure:
    figure, measures = new_figure(8.5, 5.0), ["hours_over_a_limit", "curtailed_kwh_per_day"]
    axes = figure.subplots()
    for name, point in study.test[measures].iterrows():
        (colour, marker), swept = _MARKS[name], study.sweep[study.sweep.method == name]
        axes.plot(*point, marker, color=colour, ms=9, label=labels[name], zorder=3, clip_on=False)
        axes.plot(*swept[measures].to_numpy().T, ".-", color=colour, linewidth=1.2, clip_on=False)
        points = swept.drop_duplicates(measures)[["setting", *measures]].to_numpy()
        for setting, *at in points[:: max(1, len(points) - 1)]:  # more than the ends would overlap
            offset = {"xytext": (4, 3), "textcoords": "offset points"}
            axes.annotate(f"{setting:.3g}", tuple(at), color=colour, size=7, **offset)  # type: ignore[arg-type]
    # Square roots spread out the good methods, which crowd the corner, and still reach zero.
    for scale, axis in (axes.set_xscale, axes.xaxis), (axes.set_yscale, axes.yaxis):
        most = max(axis.get_data_interval()[1], 1.0) * 1.15
        scale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
        ticks = {float(f"{most * (n / 7) ** 2:.1g}") for n in range(8)}
        axis.set_ticks(sorted(ticks), [f"{tick:,g}" for tick in sorted(ticks)])
        axes.set(**{f"{axis.axis_name}lim": (0, most)})
    limits = "a voltage limit or a rating" if study.settings["max_loading"] else "the voltage limit"
    axes.set(xlabel=f"test hours over {limits}", ylabel="energy lost (kWh a day)")
    return _finish(figure, axes)


def _finish(figure: Figure, axes: Axes) -> Figure:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eeeeee")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def curves_figure(study: CompareStudy, labels: Mapping[str, str]) -> Figure:
    figure, feeder = new_figure(9.0, 3.8), study.model.feeder
    lost = study.curtailed_share["curves_per_inverter"].to_numpy()
    order = lost.argsort()
    shown = order[np.unique(np.linspace(0, len(order) - 1, _MAX_CURVES).astype(int))]
    shade = cm.ScalarMappable(
        colors.Normalize(0, lost.max() or 1),
        colors.LinearSegmentedColormap.from_list("loss", ["#c6dff0", BLUE, "#001a2b"]),
    )
    names = "curves_per_inverter", "one_curve", "standard_curves"
    limit, both = (
        float(internals(feeder).sites(torch.device("cpu")).v_max.min()),
        figure.subplots(1, 2),
    )
    for axes, kind in zip(both, ("volt_watt", "volt_var"), strict=True):
        each, shared, standard = (getattr(study.curves[name], kind).cpu() for name in names)
        falling = torch.cat([_falling(points) for points in (each, shared, standard[-2:])])
        voltage = torch.linspace(falling.min() - 0.01, falling.max() + 0.01, 400).double()
        values = share_at(each[shown], voltage[:, None])
        for column, row in zip(values.T, shown, strict=True):
            axes.plot(voltage, column, color=shade.to_rgba(lost[row]), linewidth=0.9)
        axes.plot(voltage, share_at(shared, voltage), color=ORANGE, lw=2.2, label=labels[names[1]])
        axes.plot(voltage, share_at(standard, voltage), "--", c="#777777", label=labels[names[2]])
        if voltage[0] < limit < voltage[-1]:
            axes.axvline(limit, color=GREY, linestyle=":", label="the feeder's limit", zorder=0)
        axes.set_title(kind.replace("_", "-").capitalize(), loc="left", fontweight="bold")
        axes.set_xlabel("voltage (pu)")
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        axes.spines[["top", "right"]].set_visible(False)
    both[0].set_ylabel("most active power, of the rating")
    both[1].set_ylabel("reactive power, of the rating")
    bar = figure.colorbar(shade, ax=both[1], format=ticker.PercentFormatter(1))
    bar.set_label("energy that the inverter loses")
    handles = both[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _falling(points: torch.Tensor) -> torch.Tensor:
    """The voltages at both ends of each segment that is not flat."""
    knots, sloped = points[..., 0], points[..., 1].diff() != 0
    return torch.cat([knots[..., :-1][sloped], knots[..., 1:][sloped]])

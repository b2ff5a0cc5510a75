"""The figure of `diffoid tune`: the descent over the cost landscape, and the voltages."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from scipy.interpolate import PchipInterpolator
from scipy.special import logit

from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.report.plots.figures import BLUE, ORANGE, new_figure
from diffoid.studies.tune import TuneStudy

_PATH = "#222222"
_STYLES = (("o", "white", 8), ("*", ORANGE, 17), ("D", BLUE, 8))
_BETA_TICKS = (0.01, 0.05, 0.2, 0.5, 0.7, 0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)


def title_of(method: str, study: TuneStudy) -> str:
    default = "default weights" if study.settings["control"] == "envelopes" else "paper's weights"
    return {"no_control": "no control", "default": default}.get(method, method)


def draw(study: TuneStudy) -> Figure:
    figure = new_figure(10.5, 4.1)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.08, 1), wspace=0.03)[0]
    (_draw_descent if study.landscape.shape[1] > 1 else _draw_beta)(left.subplots(), study)
    _draw_voltages(right.subplots(len(study.test), sharex=True, sharey=True), study)
    return figure


def _draw_descent(axes: Axes, study: TuneStudy) -> None:
    path, beta, c_R = study.path, *(axis.to_numpy() for axis in study.landscape.axes)
    grid = (logit(beta), np.log(c_R))
    y, x = np.meshgrid(*(np.linspace(g[0], g[-1], 60) for g in grid), indexing="ij")
    across = PchipInterpolator(grid[1], study.landscape.to_numpy(), axis=1)(x[0])
    cost = PchipInterpolator(grid[0], across)(y[:, 0])
    if np.ptp(cost) > 1e-9 * abs(cost).max():
        # The valley is what matters, so the levels crowd there.
        levels = cost.min() + np.ptp(cost) * np.linspace(0, 1, 13) ** 2.2
        colours = colormaps["YlGnBu"](np.linspace(0, 0.85, len(levels) - 1))
        filled = axes.contourf(np.exp(x), y, cost, levels, colors=colours)
        axes.contour(np.exp(x), y, cost, levels, colors="white", linewidths=0.4)
        bar = axes.figure.colorbar(filled, ax=axes, label="simulated cost of an hour", pad=0.02)
        bar.set_ticks(levels[::2].tolist(), labels=[f"{level:.3g}" for level in levels[::2]])
    axes.plot(path.c_R, logit(path.beta), ".-", color=_PATH, linewidth=1, markersize=5)
    for (name, at), (marker, colour, size) in zip(
        study.method_weights.items(), _STYLES, strict=False
    ):
        axes.plot(
            np.clip(at["c_R"], *c_R[[0, -1]]),
            logit(at["beta"]),
            marker,
            markerfacecolor=colour,
            markeredgecolor=_PATH,
            markersize=size,
            clip_on=False,
            label=f"{title_of(name, study)}: $c_R$ = {at['c_R']:.3g}, β = {at['beta']:.3g}",
        )
    axes.set(xscale="log", xlabel="risk weight $c_R$", ylabel="CVaR level β")
    narrow = c_R[-1] < 30 * c_R[0]
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if narrow else (1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(logit(_BETA_TICKS), [f"{tick:g}" for tick in _BETA_TICKS])
    axes.set(xlim=c_R[[0, -1]], ylim=grid[0][[0, -1]])
    axes.set_title("Gradient descent through the layer", loc="left", fontweight="bold")
    axes.legend(loc="lower right", fontsize=9, framealpha=0.92)


def _draw_beta(axes: Axes, study: TuneStudy) -> None:
    """The voltage risk has no c_R, so its landscape is a line."""
    path = study.path
    line = pd.concat([study.landscape.iloc[:, 0], path.set_index("beta").cost]).sort_index()
    x = logit(line.index.to_numpy())
    axes.plot(x, line, color=BLUE)
    axes.plot(logit(path.beta), path.cost, ".", color=_PATH)
    for (name, at), (marker, colour, size) in zip(
        study.method_weights.items(), _STYLES, strict=False
    ):
        place = np.clip(logit(at["beta"]), x[0], x[-1])
        style: dict[str, Any] = {"mfc": colour, "mec": _PATH, "markersize": size}
        label = f"{title_of(name, study)}: β = {at['beta']:.3g}"
        axes.plot(place, np.interp(place, x, line), marker, clip_on=False, label=label, **style)
    axes.set_xticks(logit(_BETA_TICKS), [f"{tick:g}" for tick in _BETA_TICKS])
    axes.set(xlim=x[[0, -1]], xlabel="CVaR level β", ylabel="simulated cost of an hour")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title("Gradient descent through the layer", loc="left", fontweight="bold")
    axes.legend(fontsize=9, frameon=False)


def _draw_voltages(rows: Any, study: TuneStudy) -> None:
    limits = study.feeder.v_max[study.feeder.v_max.isfinite()].unique().tolist()
    limit = limits[0] if len(limits) == 1 else 0.0
    excess = {name: column.dropna().to_numpy() for name, column in study.excess.items()}
    # Steps that never come near the limit would bury the others.
    reach = max(0.002, *(values.max(initial=0) for values in excess.values()))
    width = reach / 30
    edges = LIMIT_TOLERANCE + width * np.arange(-18, 31)
    for axes, (name, part) in zip(rows, study.test.iterrows(), strict=True):
        share = 100 * np.histogram(excess[name], edges)[0] / len(study.excess)
        colours = np.where(edges[:-1] > 0, ORANGE, BLUE)
        axes.bar(limit + edges[:-1], share, 0.9 * width, align="edge", color=colours)
        axes.axvline(limit, color="black", linestyle="--", linewidth=1)
        text = (
            f"{part.overvoltage_share:.1%} of hours over the limit\ncost of an hour {part.cost:.3g}"
        )
        place: dict[str, Any] = {"transform": axes.transAxes, "ha": "right", "va": "top"}
        axes.text(0.99, 0.95, title_of(name, study), fontweight="bold", **place)
        axes.text(0.99, 0.76, text, fontsize=9, **place)
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0)
    rows[0].set_title("Voltages on held-out days", loc="left", fontweight="bold")
    rows[len(rows) // 2].set_ylabel("% of hours")
    measure = "highest voltage on the feeder" if limit else "most that a bus is above its limit"
    rows[-1].set_xlabel(f"{measure} (pu)")

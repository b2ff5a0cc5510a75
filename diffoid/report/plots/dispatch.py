"""The figures of the dispatch report."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffoid.report.plots.figures import BLUE, GREY, ORANGE, new_figure, plot_label
from diffoid.studies.dispatch import DispatchStudy

MAX_NAMES = 40  # on an axis
_MAX_COLUMNS = 400  # beyond this, each column shows the extreme of several steps
_WIDTH = 9.0
_TICK_MINUTES = (1, 5, 15, 30, 60, 120, 180, 360, 720)
_SERIES = (("_no_control", ORANGE, "without control"), ("", BLUE, "with control"))
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


class _StepColumns:
    """The steps, merged into as many columns as can be seen."""

    def __init__(self, study: DispatchStudy) -> None:
        self.time = study.time
        self.width = -(-len(self.time) // _MAX_COLUMNS)
        self.starts = np.arange(0, len(self.time), self.width)
        self.edges = np.append(self.starts, len(self.time))
        self.failed = np.logical_or.reduceat(
            (study.steps.status != "solved").to_numpy(), self.starts
        )

    def most(self, values: ArrayLike) -> np.ndarray:
        return np.fmax.reduceat(np.asarray(values), self.starts)

    def draw(self, axes: Axes, values: np.ndarray, **style: Any) -> None:
        axes.stairs(values, self.edges, baseline=None, linewidth=1.6, **style)

    def shade(self, axes: Axes, low: np.ndarray, high: np.ndarray, colour: str) -> None:
        corners = np.repeat(self.edges, 2)[1:-1]
        axes.fill_between(corners, low.repeat(2), high.repeat(2), color=colour, alpha=0.15, lw=0)

    def shade_failures(self, axes: Axes) -> None:
        if self.failed.any():
            spans = np.stack([self.starts, np.diff(self.edges)], axis=1)[self.failed].tolist()
            axes.broken_barh(
                spans,
                (0, 1),
                transform=axes.get_xaxis_transform(),
                facecolor=GREY,
                alpha=0.6,
                label="no plan",
            )

    def label(self, axes: Axes) -> None:
        time = self.time
        minute = np.asarray(time.hour * 60 + time.minute)
        new_day = np.flatnonzero(np.diff(np.asarray(time.dayofyear), prepend=-1))
        if len(new_day) > 4:
            ticks = new_day[:: -(-len(new_day) // 8)]
            texts = list(time[ticks].strftime("%d %b\n%Y"))
        else:
            choices = (np.flatnonzero(minute % m == minute[0] % min(m, 60)) for m in _TICK_MINUTES)
            ticks = next((ticks for ticks in choices if 0 < len(ticks) <= 13), new_day)
            dated = np.diff(np.asarray(time.dayofyear)[ticks], prepend=-1) != 0
            texts = [
                time[tick].strftime("%H:%M\n%d %b" if with_date else "%H:%M")
                for tick, with_date in zip(ticks, dated, strict=True)
            ]
        axes.set_xticks(ticks, texts)
        axes.set_xlim(0, len(time))
        if self.width > 1:
            axes.set_xlabel(f"each column shows the extreme of {self.width} steps")


def profile_figure(study: DispatchStudy) -> Figure:
    profile = study.profile.assign(
        lower=study.feeder.v_min.numpy(),
        upper=study.feeder.v_max.numpy(),
        number=range(1, len(study.profile) + 1),
    )
    profile = profile.dropna(subset="at_forecast_no_control")
    profile = profile.sort_values("at_forecast_no_control", kind="stable")
    places, few = np.arange(len(profile)), len(profile) <= MAX_NAMES
    figure = new_figure(_WIDTH, 4.2)
    axes = figure.subplots()
    for suffix, colour, name in _SERIES:
        expected, highest = profile[f"at_forecast{suffix}"], profile[f"highest_draw{suffix}"]
        style, size = ("o-", 4) if few else (".", 2)
        axes.plot(places, expected, style, color=colour, markersize=size, label=name)
        axes.fill_between(places, expected, highest, color=colour, alpha=0.15, linewidth=0)
    axes.step(places, profile.upper, label="limit", where="mid", **_LIMIT)
    if _is_near(profile.filter(like="at_forecast").min(axis=1), profile.lower):
        axes.step(places, profile.lower, where="mid", **_LIMIT)
    if few:
        names = [plot_label(bus, 16, number=number) for bus, number in profile.number.items()]
        axes.set_xticks(places, names, rotation=90, fontsize=8)
    axes.set(xlabel="buses, in order of their voltage without control", ylabel="voltage (pu)")
    return _finish(figure, axes)


def voltage_figure(study: DispatchStudy) -> Figure:
    """With the loading below, if any branch has a rating."""
    columns, panels = _StepColumns(study), 1 + int(study.steps.highest_loading.any())
    figure = new_figure(_WIDTH, 1.2 + 2.4 * panels)
    axes, *below = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    for suffix, colour, name in _SERIES:
        highest = columns.most(study.steps[f"highest_voltage_pu{suffix}"])
        lowest = -columns.most(-study.steps[f"lowest_voltage_pu{suffix}"])
        drawn = columns.most(study.steps[f"highest_drawn_voltage_pu{suffix}"])
        columns.draw(axes, highest, color=colour, label=name)
        columns.draw(axes, lowest, color=colour, linestyle=":")
        columns.shade(axes, highest, drawn, colour)
    uppers, lower = study.feeder.v_max.numpy(), _commonest(study.feeder.v_min.numpy())
    name = "limit" if (uppers == uppers[0]).all() else "limit of most buses"
    axes.axhline(_commonest(uppers), label=name, **_LIMIT)
    if _is_near(study.steps.filter(like="lowest_voltage_pu").min(axis=1), lower):
        axes.axhline(lower, **_LIMIT)
    axes.set_ylabel("voltage (pu)")
    columns.shade_failures(axes)
    _finish(figure, axes)  # before the second panel, which would repeat the legend's entries
    if below:
        _draw_loading(below[0], study, columns)
    columns.label(figure.axes[-1])
    return figure


def _draw_loading(axes: Axes, study: DispatchStudy, columns: _StepColumns) -> None:
    for suffix, colour, _ in _SERIES:
        expected, drawn = (
            100 * columns.most(study.steps[f"highest_{name}{suffix}"])
            for name in ("loading", "drawn_loading")
        )
        columns.draw(axes, expected, color=colour)
        columns.shade(axes, expected, drawn, colour)
    axes.axhline(100 * (study.settings["max_loading"] or 1), **_LIMIT)
    axes.set(ylabel="highest loading (%)", ylim=(0, None))
    columns.shade_failures(axes)
    _tidy(axes)


def risk_figure(study: DispatchStudy) -> Figure:
    columns, figure = _StepColumns(study), new_figure(_WIDTH, 3.0)
    axes = figure.subplots()
    without, controlled = (
        100 * columns.most(study.steps[f"overvoltage_risk{suffix}"]) for suffix, *_ in _SERIES
    )
    columns.draw(axes, without, color=ORANGE, label="without control")
    axes.stairs(controlled, columns.edges, fill=True, color=BLUE, label="with control")
    axes.set(ylabel="draws over the limit (%)", ylim=(0, 1.04 * max(1, *without, *controlled)))
    columns.shade_failures(axes)
    columns.label(axes)
    return _finish(figure, axes)


def heat_map(study: DispatchStudy, column: str, title: str) -> Figure:
    """Fig. 4 for a power of the setpoints, with the busiest inverters if all are too many."""
    columns = _StepColumns(study)
    power = study.setpoints[column].fillna(0).abs().to_numpy().reshape(len(study.time), -1)
    shown = np.sort(np.argsort(-power.sum(0), kind="stable")[:MAX_NAMES])
    values = np.ma.masked_less_equal(columns.most(power[:, shown]), 0)
    most = values.filled(0).max() or 1
    # The scale starts below 0, so that the least use stands out from none.
    return _by_inverter(study, shown, values, title, cmap="YlGnBu", vmin=-0.1 * most, vmax=most)


def limits_map(study: DispatchStudy) -> Figure:
    """The export limits, of the homes that lose the most if all are too many."""
    limits = study.setpoints.export_limit_kw.to_numpy().reshape(len(study.time), -1)
    shown = np.sort(np.argsort(-study.curtailed_share.to_numpy(), kind="stable")[:MAX_NAMES])
    values = -_StepColumns(study).most(-limits[:, shown])
    scale = {"cmap": "YlGnBu_r", "vmin": 0, "vmax": values.max() or 1}
    return _by_inverter(study, shown, values, "export limit (kW)", **scale)


def _by_inverter(
    study: DispatchStudy, shown: np.ndarray, values: np.ndarray, title: str, **scale: Any
) -> Figure:
    columns = _StepColumns(study)
    figure = new_figure(_WIDTH, 1.5 + 0.15 * max(len(shown), 6))
    axes = figure.subplots()
    rows = np.arange(len(shown) + 1) - 0.5
    mesh = axes.pcolormesh(columns.edges, rows, values.T, **scale)
    figure.colorbar(mesh, ax=axes, label=title, pad=0.015).ax.set_ylim(bottom=0)
    names = [
        plot_label(study.feeder.inverter_names[inverter], number=inverter + 1) for inverter in shown
    ]
    axes.set_yticks(range(len(shown)), names, fontsize=8)
    axes.set_ylim(rows[-1], rows[0])
    columns.shade_failures(axes)
    columns.label(axes)
    return figure


def _is_near(voltage: pd.Series, lower: pd.Series | float) -> bool:
    """A far lower limit would only squeeze the curves."""
    return bool((voltage < lower + 0.02).any())


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _tidy(axes: Axes) -> None:
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", useOffset=False)


def _finish(figure: Figure, axes: Axes) -> Figure:
    _tidy(axes)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure

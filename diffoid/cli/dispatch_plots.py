"""The figures of the dispatch report."""

from typing import TYPE_CHECKING, Any

import numpy as np

from diffoid.cli.dispatch_schedule import Schedule
from diffoid.cli.output import new_figure, plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_NAMES = 40  # on an axis
_MAX_COLUMNS = 400  # beyond this, each column shows the extreme of several steps
_WIDTH = 9.0
_TICK_MINUTES = (1, 5, 15, 30, 60, 120, 180, 360, 720)
_WITHOUT, _WITH, _NO_PLAN = "#d55e00", "#0072b2", "#b8b8b8"
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


class _Columns:
    """The steps, merged into as many columns as can be seen."""

    def __init__(self, schedule: Schedule) -> None:
        self.time = schedule.history.time
        self.width = -(-len(self.time) // _MAX_COLUMNS)
        self.starts = np.arange(0, len(self.time), self.width)
        self.edges = np.append(self.starts, len(self.time))
        self.failed = np.logical_or.reduceat(~schedule.solved, self.starts)

    def most(self, values: np.ndarray) -> np.ndarray:
        return np.fmax.reduceat(values, self.starts)

    def draw(self, axes: "Axes", values: np.ndarray, **style: Any) -> None:
        axes.stairs(values, self.edges, baseline=None, linewidth=1.6, **style)

    def shade_failures(self, axes: "Axes") -> None:
        if self.failed.any():
            spans = np.stack([self.starts, np.diff(self.edges)], axis=1)[self.failed].tolist()
            axes.broken_barh(
                spans,
                (0, 1),
                transform=axes.get_xaxis_transform(),
                facecolor=_NO_PLAN,
                alpha=0.6,
                label="no plan",
            )

    def label(self, axes: "Axes") -> None:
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


def profile_figure(schedule: Schedule) -> "Figure":
    feeder, (without, controlled) = schedule.feeder, schedule.profiles
    order = np.argsort(without.at_forecast, kind="stable")
    order = order[np.isfinite(without.at_forecast[order])]
    places, few = np.arange(len(order)), len(order) <= MAX_NAMES
    figure = new_figure(_WIDTH, 4.2)
    axes = figure.subplots()
    for profile, colour, name in (without, _WITHOUT, "without"), (controlled, _WITH, "with"):
        expected, highest = profile.at_forecast[order], profile.highest_drawn[order]
        style, size = ("o-", 4) if few else (".", 2)
        axes.plot(places, expected, style, color=colour, markersize=size, label=f"{name} control")
        axes.fill_between(places, expected, highest, color=colour, alpha=0.15, linewidth=0)
    lower, upper = feeder.v_min.numpy()[order], feeder.v_max.numpy()[order]
    axes.step(places, upper, label="limit", where="mid", **_LIMIT)
    if _is_near(without.at_forecast[order], lower) or _is_near(
        controlled.at_forecast[order], lower
    ):
        axes.step(places, lower, where="mid", **_LIMIT)
    if few:
        names = [plot_label(feeder.bus_names[bus], 16) for bus in order]
        axes.set_xticks(places, names, rotation=90, fontsize=8)
    axes.set(xlabel="buses, in order of their voltage without control", ylabel="voltage (pu)")
    return _finish(figure, axes)


def voltage_figure(schedule: Schedule) -> "Figure":
    columns, figure = _Columns(schedule), new_figure(_WIDTH, 3.6)
    axes = figure.subplots()
    for result, colour, name in (
        (schedule.uncontrolled, _WITHOUT, "without"),
        (schedule.controlled, _WITH, "with"),
    ):
        highest = columns.most(result.highest)
        columns.draw(axes, highest, color=colour, label=f"{name} control")
        columns.draw(axes, -columns.most(-result.lowest), color=colour, linestyle=":")
        low, high = (np.repeat(edge, 2) for edge in (highest, columns.most(result.highest_drawn)))
        corners = np.repeat(columns.edges, 2)[1:-1]
        axes.fill_between(corners, low, high, color=colour, alpha=0.15, linewidth=0)
    uppers, lower = schedule.feeder.v_max.numpy(), _commonest(schedule.feeder.v_min.numpy())
    name = "limit" if (uppers == uppers[0]).all() else "limit of most buses"
    axes.axhline(_commonest(uppers), label=name, **_LIMIT)
    if _is_near(np.fmin(schedule.uncontrolled.lowest, schedule.controlled.lowest), lower):
        axes.axhline(lower, **_LIMIT)
    axes.set_ylabel("voltage (pu)")
    columns.shade_failures(axes)
    columns.label(axes)
    return _finish(figure, axes)


def risk_figure(schedule: Schedule) -> "Figure":
    columns, figure = _Columns(schedule), new_figure(_WIDTH, 3.0)
    axes = figure.subplots()
    without, controlled = (
        100 * columns.most(result.over) for result in (schedule.uncontrolled, schedule.controlled)
    )
    columns.draw(axes, without, color=_WITHOUT, label="without control")
    axes.stairs(controlled, columns.edges, fill=True, color=_WITH, label="with control")
    axes.set(ylabel="draws over the limit (%)", ylim=(0, 1.04 * max(1, *without, *controlled)))
    columns.shade_failures(axes)
    columns.label(axes)
    return _finish(figure, axes)


def heat_map(schedule: Schedule, power: np.ndarray, title: str) -> "Figure":
    """Fig. 4 for a (T, H) power, with the busiest inverters if there are too many to name."""
    columns = _Columns(schedule)
    shown = np.sort(np.argsort(-power.sum(0), kind="stable")[:MAX_NAMES])
    figure = new_figure(_WIDTH, 1.5 + 0.15 * max(len(shown), 6))
    axes = figure.subplots()
    values = columns.most(power[:, shown]).T
    rows = np.arange(len(shown) + 1) - 0.5
    mesh = axes.pcolormesh(
        columns.edges,
        rows,
        np.ma.masked_less_equal(values, 0),
        cmap="YlGnBu",
        vmin=-0.1 * (values.max() or 1),  # so that the least use stands out from none
        vmax=values.max() or 1,
    )
    figure.colorbar(mesh, ax=axes, label=title, pad=0.015).ax.set_ylim(bottom=0)
    names = [plot_label(schedule.feeder.inverter_names[inverter]) for inverter in shown]
    axes.set_yticks(range(len(shown)), names, fontsize=8)
    axes.set_ylim(rows[-1], rows[0])
    columns.shade_failures(axes)
    columns.label(axes)
    return figure


def _is_near(voltage: np.ndarray, lower: np.ndarray | float) -> bool:
    """A far lower limit would only squeeze the curves."""
    return bool((voltage < lower + 0.02).any())


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _finish(figure: "Figure", axes: "Axes") -> "Figure":
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", useOffset=False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure

"""The feeder, with a value for each home and the places whose limits bind."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from diffoid.grid.feeder import Feeder, internals
from diffoid.report.plots.figures import GREY, ORANGE, new_figure, plot_label
from diffoid.report.plots.layout import Layout

_WIDTH = 9.0
_MAX_NAMES, _MAX_PLACES = 40, 5
_LOSSES = colors.LinearSegmentedColormap.from_list("loss", ["#f2f7fb", "#56a5d8", "#001a2b"])


def feeder_figure(
    feeder: Feeder,
    binding: pd.DataFrame,
    *,
    losses: Mapping[str, ArrayLike],
    limits: Mapping[str, ArrayLike] | None = None,
) -> Figure:
    """A panel for each title. In all of them, the darker a home is, the worse off it is.

    Args:
        binding: the `kind` ("bus" or "branch") and `number` of each place to ring.
        losses: (H,) the share of its energy that each home loses; they have one scale.
        limits: (H,) export limits in kW.
    """
    layout = Layout.of(internals(feeder).circuit)
    most = max((np.max(shares) for shares in losses.values()), default=0) or 0.01
    panels = [(title, kw, True) for title, kw in (limits or {}).items()]
    panels += [(title, shares, False) for title, shares in losses.items()]
    width, height = np.ptp(layout.lines.reshape(-1, 2), axis=0) + 1
    is_tall = layout.is_to_scale and height > 1.5 * width
    if is_tall:
        figure = new_figure(_WIDTH, 6.0)
    else:
        inches = 7.5 * height / width + 0.9 if layout.is_to_scale else 1 + 0.25 * height
        figure = new_figure(_WIDTH, 0.4 + len(panels) * float(np.clip(inches, 2.0, 4.6)))
    grid = figure.subplots(*(1, len(panels))[:: 1 if is_tall else -1], squeeze=False)
    for axes, (title, values, is_limit) in zip(grid.flat, panels, strict=True):
        values = np.asarray(values, float)
        shade, top = (_LOSSES.reversed(), values.max() or 1) if is_limit else (_LOSSES, most)
        order = np.argsort(-values if is_limit else values)  # the worst off are drawn on top
        size = float(np.clip(4000 / len(values), 9, 90))
        dots = axes.scatter(
            *_xy(layout.inverters[order]),
            s=size,
            c=values[order],
            cmap=shade,
            norm=colors.Normalize(0, top),
            edgecolors="#66707a",
            linewidths=size / 200,
            zorder=3,
        )
        labels = "{x:g} kW" if is_limit else ticker.PercentFormatter(1)
        figure.colorbar(dots, ax=axes, format=labels, pad=0.01, aspect=25, shrink=0.85)
        _draw_network(axes, layout, binding, size)
        _name_homes(axes, layout, feeder)
        axes.set_title(title, loc="left", fontsize=10, fontweight="bold")
    handles = grid.flat[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def binding_caption(binding: pd.DataFrame) -> str:
    if binding.empty:
        return "No limit binds."
    places = [
        f"{'bus ' * (row.kind == 'bus')}{row.name} in {row.steps:,} step{'s' * (row.steps > 1)}"
        for row in binding[:_MAX_PLACES].itertuples()
    ]
    more = f", and at {len(binding) - _MAX_PLACES:,} more" * (len(binding) > _MAX_PLACES)
    return f"A limit binds at {', '.join(places)}{more}."


def _draw_network(axes: Axes, layout: Layout, binding: pd.DataFrame, size: float) -> None:
    width = 1.2 if len(layout.lines) < 500 else 0.6
    axes.add_collection(LineCollection(list(layout.lines), colors=GREY, linewidths=width))
    axes.scatter(*_xy(layout.sources), s=45, marker="^", color="black", label="source", zorder=4)
    for kind, points, marker, label in (
        ("bus", layout.buses, "o", "a voltage limit binds"),
        ("branch", layout.branches, "s", "a rating binds"),
    ):
        if len(found := points[binding.number[binding.kind == kind].to_numpy(int)]):
            style = {"facecolors": "none", "edgecolors": ORANGE, "linewidths": 0.7 + size / 110}
            axes.scatter(*_xy(found), s=2.3 * size + 12, marker=marker, label=label, **style)  # type: ignore[arg-type]
    axes.margins(0.04, 0.15 if len(layout.inverters) <= _MAX_NAMES else 0.04)
    if layout.is_to_scale:
        axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _xy(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return points[:, 0], points[:, 1]


def _name_homes(axes: Axes, layout: Layout, feeder: Feeder) -> None:
    """Only where the names are few and short enough not to cover each other."""
    names = [plot_label(x, 12, number=n) for n, x in enumerate(feeder.inverter_names, 1)]
    if len(names) <= _MAX_NAMES and sum(map(len, names)) <= 3 * _MAX_NAMES:
        for name, point in zip(names, layout.inverters, strict=True):
            axes.annotate(name, point, (0, -15), textcoords="offset points", ha="center", size=7)

"""The paper's Fig. 4."""

import numpy as np
from matplotlib.figure import Figure

from diffoid.report.plots.figures import new_figure
from diffoid.studies.reproduce import ReproduceStudy


def draw(study: ReproduceStudy) -> Figure:
    hours, names = next(iter(study.figure4.values())).axes
    panels = [panel.to_numpy() for panel in study.figure4.values()]
    most = max(panel.max() for panel in panels)
    figure = new_figure(10.0, 4.6)
    pair = figure.subplots(1, 2, sharey=True)
    for axes, letter, c_R, panel in zip(pair, "ab", study.figure4, panels, strict=True):
        mesh = axes.pcolormesh(
            hours,
            np.arange(len(names)),
            np.ma.masked_less_equal(panel.T, 0),
            cmap="YlGnBu",
            vmin=-0.1 * most,  # so that the least use stands out from none
            vmax=most,
        )
        axes.set_title(f"({letter}) $c_R$ = {c_R:g}: {panel.sum():.1f} kWh")
        axes.set(xticks=hours[::2], xlabel="hour ending")
    pair[0].set_yticks(range(len(names)), names, fontsize=8)
    pair[0].set_ylabel("house (H1 is next to the transformer)")
    bar = figure.colorbar(mesh, ax=pair, label="curtailment procured (kW)", pad=0.015)
    bar.ax.set_ylim(bottom=0)
    return figure

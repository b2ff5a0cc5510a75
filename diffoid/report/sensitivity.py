"""The report of `diffoid sensitivity`: three tables, each with a plot of the same name."""

import math
import warnings
from pathlib import Path

import numpy as np

from diffoid.report.files import write_csv
from diffoid.report.plots.figures import numbered_names, save_figure
from diffoid.report.plots.sensitivity import jacobian_figure, limits_figure, sweep_figure
from diffoid.report.text import format_table, not_optimal, paragraph
from diffoid.studies.sensitivity import SensitivityStudy

_ROWS_SHOWN = 8
_RARE = ("overload_rate", "collapse_rate")  # shown only if they happened


def write(study: SensitivityStudy, folder: Path) -> None:
    for name in "jacobian", "sweep", "limits", "ratings":
        if (table := getattr(study, name)) is not None:
            write_csv(folder / f"{name}.csv", table)
    save_figure(folder / "jacobian.png", jacobian_figure(study.sensitivities, study.labels))
    save_figure(folder / "sweep.png", sweep_figure(study.sweep))
    save_figure(folder / "limits.png", limits_figure(study.sensitivities, study.labels))


def summary(study: SensitivityStudy) -> str:
    shown = ["c_R", "beta", "cost", "overvoltage_rate", "curtailed_kw", "inverters_called"]
    shown = [name for name in shown if name in study.sweep]
    shown += [name for name in _RARE if name in study.sweep and study.sweep[name].any()]
    frontier = study.sweep.query("on_frontier").sort_values("overvoltage_rate", ascending=False)
    is_shown = np.arange(len(frontier)) % math.ceil(len(frontier) / _ROWS_SHOWN) == 0
    frontier = frontier[is_shown | (frontier["cost"] == frontier["cost"].min())]
    table = format_table(shown, frontier[shown].itertuples(index=False))
    heading = "Points on the frontier of cost against risk, as means over the steps:"
    plan = study.sensitivities.plan
    notes = [*study.notes, not_optimal(int((plan.solved & ~plan.optimal).sum()), len(plan))]
    return "\n\n".join([heading, table, *(paragraph(note) for note in notes if note)])


def warn(study: SensitivityStudy) -> None:
    steps = zip(study.labels, study.sensitivities.plan.status, strict=True)
    if failed := [f"{time} {status}" for time, status in steps if status != "solved"]:
        warnings.warn(
            f"{len(failed)} of {len(study.labels)} steps have no plan, and so no derivatives; "
            f"the first is {failed[0]}",
            stacklevel=1,
        )
    feeder = study.sensitivities.feeder
    if numbered := numbered_names(feeder.inverter_names) or numbered_names(feeder.bus_names):
        warnings.warn(
            "no installed font has the letters of some names, so the plots show their places in "
            f"the feeder, as in {numbered[0]}; install one such as Noto Sans CJK to see the names",
            stacklevel=1,
        )

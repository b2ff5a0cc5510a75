"""The report of `diffoid reproduce`, with the paper's numbers beside ours."""

from pathlib import Path

import pandas as pd

from diffoid.report.files import write_csv, write_json
from diffoid.report.plots.figures import save_figure
from diffoid.report.plots.reproduce import draw
from diffoid.report.text import format_table
from diffoid.studies.reproduce import TITLES, TOTALS, ReproduceStudy

_LEGEND = """\
P_c is the curtailment procured (kWh), Q_c the reactive power (kvarh), N the inverter-hours called.
"Over" is the share of {draws:,} fresh draws of the sun that put a bus over its limit, in the day's
{hours} hours and in the worst one. Without control it is {overvoltage_share:.1%} and \
{overvoltage_share_worst_hour:.1%}, at σ = 10%.
The paper gives no line data or profiles, so ours are assumed, and nothing is fitted to its tables.
The loads {loads}."""


def write(study: ReproduceStudy, folder: Path) -> None:
    write_csv(folder / "tables.csv", study.tables)
    hours, houses = next(iter(study.figure4.values())).axes
    panels = [{"c_R": c_R, "curtailment_kw": x.to_numpy()} for c_R, x in study.figure4.items()]
    content = {
        "settings": study.settings,
        "rows": study.tables,
        "no_control": study.no_control,
        "figure4": {"hours": list(hours), "houses": list(houses), "panels": panels},
    }
    write_json(folder / "tables.json", content)
    save_figure(folder / "figure4.png", draw(study))


def summary(study: ReproduceStudy) -> str:
    tables = [
        f"Table {name}: {TITLES[name]}\n{_format(rows)}"
        for name, rows in study.tables.groupby("table")
    ]
    noisy = study.settings["load_noise"]
    legend = _LEGEND.format(
        draws=study.settings["draws"],
        hours=len(next(iter(study.figure4.values()))),
        loads="are perturbed as in the paper" if noisy else "are not perturbed; see --load-noise",
        **study.no_control,
    )
    return "\n\n".join([*tables, legend])


def _format(rows: pd.DataFrame) -> str:
    lines = []
    for label, row in rows.iterrows():
        cells = [label]
        for name, spec in zip(TOTALS, (".2f", ".2f", "d"), strict=True):
            cells += [format(row[name], spec), f"({row[f'paper_{name}']:{spec}})"]
        lines.append([*cells, *(f"{share:.1%}" for share in row.filter(like="overvoltage"))])
    header = ["", "P_c", "(paper)", "Q_c", "(paper)", "N", "(paper)", "over: day", "worst hour"]
    return format_table(header, lines)

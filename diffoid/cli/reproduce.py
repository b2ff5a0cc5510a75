"""`diffoid reproduce`: the paper's Tables I to III and Fig. 4, with its numbers beside ours."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from diffoid.cli import options
from diffoid.cli.output import format_table, new_figure, save_figure, write_csv, write_json
from diffoid.cli.reproduce_cases import (
    FIGURE_CASES,
    PAPER_LOAD_NOISE,
    ROWS,
    TITLES,
    Row,
    Study,
    run_study,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_FILES = ("tables.csv", "tables.json", "figure4.png")
_SCENARIOS = 1000  # the paper's S
_DRAWS = 1000
_TOTALS = ("curtailment_kwh", "reactive_kvarh", "inverter_hours")
_LEGEND = """\
P_c is the curtailment procured (kWh), Q_c the reactive power (kvarh), N the inverter-hours called.
"Over" is the share of {draws:,} fresh draws of the sun that put a bus over its limit, in the day's
{hours} hours and in the worst one. Without control it is {day:.1%} and {worst:.1%}, at σ = 10%.
The paper gives no line data or profiles, so ours are assumed, and nothing is fitted to its tables.
{loads}"""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="recompute the paper's Tables I to III and Fig. 4",
        description="Solve the paper's case study, print its Tables I to III with its numbers "
        f"beside ours, and simulate each row's overvoltage. Writes {', '.join(_FILES)}.",
    )
    parser.add_argument(
        "--load-noise",
        action="store_true",
        help=f"perturb each load in each hour as the paper does, by σ = {PAPER_LOAD_NOISE} kW",
    )
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    device, out = options.load_device(args), options.load_out(args)
    load_noise = PAPER_LOAD_NOISE if args.load_noise else 0.0
    settings: dict[str, Any] = {"load_noise": load_noise, "scenarios": _SCENARIOS, "draws": _DRAWS}
    study = run_study(**settings, seed=args.seed, device=device)

    records = [_record(study, row) for row in ROWS]
    write_csv(out / _FILES[0], list(records[0]), (list(r.values()) for r in records))
    write_json(
        out / _FILES[1],
        {
            "format_version": FORMAT_VERSION,
            "settings": settings | {"seed": args.seed},
            "rows": records,
            "no_control": _shares(study.uncontrolled.numpy()),
            "figure4": {
                "hours": study.hours,
                "houses": study.feeder.inverter_names,
                "panels": [
                    {"c_R": case.c_R, "curtailment_kw": study.answers[case].curtailment}
                    for case in FIGURE_CASES
                ],
            },
        },
    )
    save_figure(out / _FILES[2], _figure(study))

    for table, title in TITLES.items():
        print(f"Table {table}: {title}\n{_format(study, table)}\n")
    loads = "are perturbed as in the paper" if load_noise else "are not perturbed; see --load-noise"
    print(
        _LEGEND.format(
            draws=_DRAWS,
            hours=len(study.hours),
            day=study.uncontrolled.mean(),
            worst=study.uncontrolled.max(),
            loads=f"The loads {loads}.",
        )
    )
    print(f"\nWrote {', '.join(_FILES)} to {out}")


def _shares(overvoltage: np.ndarray) -> dict[str, float]:
    return {
        "overvoltage_share": overvoltage.mean(),
        "overvoltage_share_worst_hour": overvoltage.max(),
    }


def _record(study: Study, row: Row) -> dict[str, Any]:
    answer, case = study.answers[row.case], row.case
    record: dict[str, Any] = {"table": row.table, "c_R": case.c_R}
    record |= {"beta": None if case.c_R is None else case.beta, "c_P": case.c_P}
    record["sigma"] = case.sigma
    for name, ours, paper in zip(_TOTALS, answer.totals, row.paper, strict=True):
        record |= {name: ours, f"paper_{name}": paper}
    return record | _shares(answer.overvoltage.numpy())


def _format(study: Study, table: str) -> str:
    lines = []
    for row in (row for row in ROWS if row.table == table):
        answer, cells = study.answers[row.case], [row.label]
        for ours, paper, spec in zip(answer.totals, row.paper, (".2f", ".2f", "d"), strict=True):
            cells += [format(ours, spec), f"({paper:{spec}})"]
        shares = _shares(answer.overvoltage.numpy()).values()
        lines.append([*cells, *(f"{share:.1%}" for share in shares)])
    header = ["", "P_c", "(paper)", "Q_c", "(paper)", "N", "(paper)", "over: day", "worst hour"]
    return format_table(header, lines)


def _figure(study: Study) -> "Figure":
    names, hours = study.feeder.inverter_names, np.array(study.hours)
    panels = [study.answers[case].curtailment.numpy() for case in FIGURE_CASES]
    most = max(panel.max() for panel in panels)
    figure = new_figure(10.0, 4.6)
    pair = figure.subplots(1, 2, sharey=True)
    for axes, letter, case, panel in zip(pair, "ab", FIGURE_CASES, panels, strict=True):
        mesh = axes.pcolormesh(
            hours,
            np.arange(len(names)),
            np.ma.masked_less_equal(panel.T, 0),
            cmap="YlGnBu",
            vmin=-0.1 * most,  # so that the least use stands out from none
            vmax=most,
        )
        axes.set_title(f"({letter}) $c_R$ = {case.c_R:g}: {panel.sum():.1f} kWh")
        axes.set(xticks=hours[::2], xlabel="hour ending")
    pair[0].set_yticks(range(len(names)), names, fontsize=8)
    pair[0].set_ylabel("house (H1 is next to the transformer)")
    bar = figure.colorbar(mesh, ax=pair, label="curtailment procured (kW)", pad=0.015)
    bar.ax.set_ylim(bottom=0)
    return figure

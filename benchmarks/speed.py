"""Measure diffoid's speed and memory beside other tools, and print a Markdown table."""

import argparse
import contextlib
import io
import sys
import tempfile
import time
import traceback
from pathlib import Path

from benchmarks import cases, commands

_CASES = {
    "clarabel": cases.against_clarabel,
    "voltage": cases.voltage_risk,
    "smart_ds_voltage": cases.utility_voltage_risk,
    "envelope_ipopt": cases.envelopes_against_ipopt,
    "busy": cases.beside_a_busy_process,
    "operations": cases.operations,
    "bad": cases.bad_element,
    "inverters": cases.many_inverters,
    "most": cases.most_inverters,
    "ipopt": cases.against_ipopt,
    "smart_ds": cases.smart_ds,
    "j1": cases.j1,
    "help": cases.help_text,
    "cvxpylayers": cases.cvxpylayers_back_end,
    "scenarios": cases.many_scenarios,
    "year": cases.a_year,
    "jacobian": cases.jacobian,
    "flow": cases.power_flow,
    "memory": cases.training_memory,
    "tune": commands.tune,
    "train": commands.train,
    "melbourne": commands.melbourne,
    "utility_read": commands.utility_read,
    "utility_envelopes": commands.utility_envelopes,
    "utility_dispatch": commands.utility_dispatch,
    "utility_tune": commands.utility_tune,
    "utility_train": commands.utility_train,
    "utility_compare": commands.utility_compare,
    "utility_sensitivity": commands.utility_sensitivity,
}
_SLOW = list(_CASES)[list(_CASES).index("memory") :]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_CASES, help="default: those before memory")
    parser.add_argument("--skip", nargs="+", choices=_CASES, default=[])
    parser.add_argument(
        "--against", type=Path, metavar="PATH", help="another checkout, to time in turns"
    )
    parser.add_argument(
        "--all", action="store_true", help="the slow cases too, and the other checkout on SMART-DS"
    )
    parser.add_argument(
        "--small", action="store_true", help="tiny sizes, to see that each case runs"
    )
    parser.add_argument("--stock", action="store_true", help="time a stock CvxpyLayer; takes 14 GB")
    parser.add_argument(
        "--year",
        type=Path,
        metavar="FILE",
        help="a year of half-hours on SMART-DS, for the utility_ cases",
    )
    parser.add_argument(
        "--work", type=Path, metavar="DIR", help="keep the commands' results and logs here"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="such as docs/speed.png")
    args = parser.parse_args()
    if args.against and not (args.against / "diffoid" / "__init__.py").is_file():
        parser.error(f"--against {args.against} is no checkout: it has no diffoid/__init__.py")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", line_buffering=True)
    names = args.only or [name for name in _CASES if args.all or name not in _SLOW]
    panels: dict[str, dict[str, float]] = {}
    columns, failed = ["case", "for each instance", *["the other checkout"] * bool(args.against)], 0
    with contextlib.ExitStack() as stack:
        against = args.against and args.against.resolve()
        year = args.year and args.year.resolve()
        work = Path(args.work or stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        work.mkdir(parents=True, exist_ok=True)
        run = cases.Run(args.device, against, args.small, args.stock, args.all, year, work, stack)
        print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
        for name in (name for name in names if name not in args.skip):
            start, rows = time.perf_counter(), []
            try:
                rows += _CASES[name](run)
            except (cases.Skipped, ModuleNotFoundError) as reason:
                rows.append(cases.Row(name, f"skipped: {reason}"))
            except Exception:  # the other cases are still worth their time
                traceback.print_exc()
                rows.append(cases.Row(name, "failed"))
                failed += 1
            for row in rows:
                print(f"| {' | '.join([row.case, row.result, row.other][: len(columns)])} |")
                if row.times:
                    title = "AC power flow" if name == "flow" else "Dispatch, forward and backward"
                    panels.setdefault(title, {}).update(row.times)
            print(f"({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)
    print(f"\n{run.setting}")
    if args.plot and panels:
        _plot(panels, args.plot)
    return int(failed > 0)


def _plot(panels: dict[str, dict[str, float]], path: Path) -> None:
    # Not at the top: each worker imports this module before it chooses its checkout.
    from diffoid.report.plots.figures import new_figure, save_figure

    heights = [len(times) for times in panels.values()]
    figure = new_figure(7.5, 1.4 + 0.4 * sum(heights))
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (title, times) in zip(grid, panels.items(), strict=True):
        names = sorted(times, key=times.__getitem__, reverse=True)
        values = [1e3 * times[name] for name in names]
        colours = ["#0072b2" if name.startswith("diffoid") else "#999999" for name in names]
        bars = axes.barh(names, values, color=colours, log=True)
        axes.bar_label(bars, [f"{float(f'{value:.2g}'):,g} ms" for value in values], padding=3)
        axes.set_xlim(values[-1] / 3, values[0] * 6)
        axes.set_title(title, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    grid[-1].set_xlabel("milliseconds for each instance of the paper's feeder (log scale)")
    save_figure(path, figure)


if __name__ == "__main__":
    sys.exit(main())

"""Measure diffoid's speed and memory beside other tools, and print a Markdown table."""

import argparse
import functools
from pathlib import Path

import torch

from benchmarks import cases
from benchmarks.measure import in_new_process
from diffoid.report.plots.figures import new_figure, save_figure

_CASES = {
    "clarabel": cases.against_clarabel,
    "cvxpylayers": cases.cvxpylayers_back_end,
    "scenarios": cases.many_scenarios,
    "inverters": cases.many_inverters,
    "year": cases.a_year,
    "jacobian": cases.jacobian,
    "memory": cases.training_memory,
    "flow": cases.power_flow,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_CASES, default=list(_CASES))
    parser.add_argument("--stock", action="store_true", help="time a stock CvxpyLayer; takes 14 GB")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="such as docs/speed.png")
    args = parser.parse_args()
    print(f"torch {torch.__version__} on {args.device}, {torch.get_num_threads()} threads\n")
    print("| case | for each instance |\n|---|---|", flush=True)
    panels: dict[str, dict[str, float]] = {}
    for name in args.only:
        case = _CASES[name]
        if name == "cvxpylayers":
            case = functools.partial(case, stock=args.stock)
        title = "AC power flow" if name == "flow" else "Dispatch, forward and backward"
        for row in in_new_process(case, args.device):
            print(f"| {row.case} | {row.result} |", flush=True)
            if row.times:
                panels.setdefault(title, {}).update(row.times)
    if args.plot and panels:
        _plot(panels, args.plot)


def _plot(panels: dict[str, dict[str, float]], path: Path) -> None:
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
    main()

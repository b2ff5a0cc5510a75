"""The flags of `diffoid tune`."""

import argparse
from pathlib import Path
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options, planning

FILES: tuple[str, ...] = ("weights.json", "report.json", "tuning.png")
MODEL_FILES = ("forecaster.pt", "model.json")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "tune",
        help="find the risk weights whose plans cost least",
        description="Tune β, and a dispatch's c_R, by gradient descent on the simulated cost, and "
        "test them on held-out days. With no arguments, on the paper's feeder and day. Writes "
        f"{', '.join(FILES)}, and with --horizon also {' and '.join(MODEL_FILES)}.",
    )
    parser.add_argument(
        "--history",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a table, several or a folder, with the columns timestamp, pv_<name>, load_<name> "
        "and optionally forecast_<name>, in kW (default: the paper's day)",
    )
    options.add_feeder_options(parser)
    planning.add_planning_options(parser)
    planning.add_control_options(parser)
    group = parser.add_argument_group("tuning")
    group.add_argument(
        "--sigma",
        type=options.probability,
        metavar="SHARE",
        help="standard deviation of the forecast's error, as a share of the forecast (default: "
        "the sigma_<name> columns, or else fitted to the history; "
        f"{defaults.PAPER_SIGMA} without one)",
    )
    options.add_correlation_length(group)
    group.add_argument(
        "--scenarios",
        type=options.scenario_count,
        metavar="N",
        help="for each plan (default: 96 with --horizon, 128 for a history, and 1000 for the "
        "paper's day)",
    )
    group.add_argument(
        "--steps",
        type=options.count,
        metavar="N",
        help=f"the most that the descent takes (default: {defaults.DESCENT_STEPS})",
    )
    group = parser.add_argument_group("calibration")
    group.add_argument(
        "--max-overvoltage-rate",
        type=options.probability,
        metavar="SHARE",
        help="then find the cheapest c_R, or β with the voltage risk, that keeps the share of "
        "hours over the limit below this",
    )
    group.add_argument(
        "--confidence",
        type=options.probability,
        metavar="LEVEL",
        help=f"with which that rate is to hold (default: {defaults.CONFIDENCE})",
    )
    options.add_price_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.learning import processes
    from diffoid.report import text
    from diffoid.report import tune as report

    if args.confidence is not None and args.max_overvoltage_rate is None:
        raise ValueError("--confidence needs --max-overvoltage-rate, the rate that is to hold")
    files = FILES
    if args.horizon is not None:
        files = (*MODEL_FILES, *FILES)
        loading.warn_unused(args, "correlation_length", since="past days give the scenarios")
    names = "sigma correlation_length scenarios steps max_overvoltage_rate confidence test_from"
    keywords = loading.load_planning(args) | loading.given(args, *names.split(), "seed")
    with processes.joining_torchrun(loading.load_device(args)) as device:
        is_first, feeder = processes.is_first(), loading.load_feeder(args)
        history = loading.load_any_history(args, args.history, feeder)
        out, prices = loading.load_out(args, files), loading.load_prices(args)
        study = diffoid.run_tune(
            feeder, history, prices=prices, device=device, progress=True, **keywords
        )
    if not is_first:
        return
    report.write(study, out)
    print(f"{report.summary(study)}\n\nWrote {', '.join(files)} to {out}", flush=True)
    if study.model is not None:
        print(f"To plan: diffoid dispatch --model {out} --history FILE ...")
    elif history:
        print(f"To plan: diffoid dispatch FORECAST --weights {out / FILES[0]} ...")
    text.warn_of_failures(study.failures)
    if study.calibration is not None and study.calibration.weights is None:
        kept = f"{FILES[0]} holds the tuned weights, which promise no rate"
        raise ValueError(f"{study.calibration.message}. {kept}")

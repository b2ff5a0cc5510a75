"""The flags of `diffoid train`."""

import argparse
from pathlib import Path
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options

FILES = ("forecaster.pt", "weights.json", "report.json", "training.png")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "train",
        help="train a forecaster on the cost of the plans that it leads to",
        description="Fit an hour-ahead forecaster by likelihood, train it on through the dispatch "
        "and the simulation, and compare six ways to plan on held-out days. Run it again after an "
        f"interruption, and it goes on. Writes {', '.join(FILES)}.",
    )
    parser.add_argument(
        "--history",
        type=Path,
        metavar="FILE",
        help=".csv or .xlsx with the columns timestamp, pv_<name> and load_<name>, in kW, and any "
        "further ones as features (default: a synthetic year)",
    )
    options.add_feeder_options(parser)
    group = parser.add_argument_group("training")
    group.add_argument(
        "--forecaster",
        choices=defaults.FORECASTERS,
        default="neural",
        help="(default: %(default)s)",
    )
    group.add_argument(
        "--epochs",
        type=options.count,
        default=defaults.EPOCHS,
        metavar="N",
        help="the most on the decision cost (default: %(default)s)",
    )
    group.add_argument(
        "--scenarios",
        type=options.scenario_count,
        default=defaults.TRAINING_SCENARIOS,
        metavar="N",
        help="for each plan (default: %(default)s)",
    )
    group.add_argument(
        "--known-ahead",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a further column that is a forecast; others are read an hour late. May be repeated",
    )
    group.add_argument(
        "--loads",
        choices=defaults.LOADS,
        default=defaults.LOADS[0],
        help="plan for the loads that came, as the paper does, or for those of an hour before "
        "(default: %(default)s)",
    )
    options.add_price_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.learning import processes
    from diffoid.report import text
    from diffoid.report import train as report
    from diffoid.studies.train import CHECKPOINTS

    with processes.joining_torchrun(loading.load_device(args)) as device:
        is_first, feeder = processes.is_first(), loading.load_feeder(args)
        history = args.history and loading.load_history(args, args.history, feeder)
        out, prices = loading.load_out(args, FILES), loading.load_prices(args)
        if is_first and any((out / name).exists() for name in CHECKPOINTS):
            print(f"Going on from the checkpoints in {out}.", flush=True)
        names = "forecaster epochs scenarios known_ahead loads seed"
        keywords = loading.given(args, *names.split())
        keywords.update(prices=prices, checkpoints=out)
        study = diffoid.run_train(feeder, history, device=device, progress=True, **keywords)
    if is_first:
        report.write(study, out)
        for name in CHECKPOINTS:  # the next run in this folder is a new one
            (out / name).unlink(missing_ok=True)
        print(f"{report.summary(study)}\n\nWrote {', '.join(FILES)} to {out}", flush=True)
        text.warn_of_failures(study.failures)

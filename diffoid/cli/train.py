"""The flags of `diffoid train`."""

import argparse
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options, planning

FILES = ("forecaster.pt", "weights.json", "model.json", "report.json", "training.png")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "train",
        help="train a forecaster on the cost of the plans that it leads to",
        description="Fit a forecaster to a history, train it on through the plans and the "
        "simulation, and compare six ways to plan on held-out days. Run it again after an "
        f"interruption, and it goes on. Writes {', '.join(FILES)}, for diffoid dispatch --model.",
    )
    group = planning.add_training_options(parser)
    group.add_argument(
        "--forecaster", choices=defaults.FORECASTERS, help="the kind to fit (default: neural)"
    )
    planning.add_control_options(parser)
    options.add_price_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.learning import processes
    from diffoid.report import text
    from diffoid.report import train as report
    from diffoid.studies.stages import CHECKPOINTS

    keywords = loading.load_planning(args)
    with processes.joining_torchrun(loading.load_device(args)) as device:
        is_first, feeder = processes.is_first(), loading.load_feeder(args)
        history = loading.load_any_history(args, args.history, feeder)
        out, prices = loading.load_out(args, FILES), loading.load_prices(args)
        if is_first and any((out / name).exists() for name in CHECKPOINTS.values()):
            print(f"Going on from the checkpoints in {out}.", flush=True)
        keywords |= loading.given(args, "forecaster", "epochs", "scenarios", "test_from", "seed")
        keywords.update(prices=prices, checkpoints=out)
        study = diffoid.run_train(feeder, history, device=device, progress=True, **keywords)
    if is_first:
        report.write(study, out)
        for name in CHECKPOINTS.values():  # the next run in this folder is a new one
            (out / name).unlink(missing_ok=True)
        print(f"{report.summary(study)}\n\nWrote {', '.join(FILES)} to {out}", flush=True)
        print(f"To plan: diffoid dispatch --model {out} --history FILE ...", flush=True)
        text.warn_of_failures(study.failures)

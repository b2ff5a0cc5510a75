"""The flags of `diffoid reproduce`."""

import argparse
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options

FILES = ("tables.csv", "tables.json", "figure4.png")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="recompute the paper's Tables I to III and Fig. 4",
        description="Solve the paper's case study, print its Tables I to III with its numbers "
        f"beside ours, and simulate each row's overvoltage. Writes {', '.join(FILES)}.",
    )
    parser.add_argument(
        "--load-noise",
        action="store_true",
        help="perturb each load in each hour as the paper does, "
        f"by σ = {defaults.PAPER_LOAD_NOISE} kW",
    )
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.report import reproduce as report

    device, out = loading.load_device(args), loading.load_out(args)
    load_noise = defaults.PAPER_LOAD_NOISE if args.load_noise else 0.0
    study = diffoid.run_reproduce(
        load_noise=load_noise, device=device, **loading.given(args, "seed")
    )
    report.write(study, out)
    print(f"{report.summary(study)}\n\nWrote {', '.join(FILES)} to {out}")

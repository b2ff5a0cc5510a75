"""The flags of `diffoid example`."""

import argparse
from typing import Any

import diffoid
from diffoid.cli import options

FILES = ("grid.json", "year.csv", "tomorrow.csv")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "example",
        help="write a feeder, a year of history and a forecast, to run and to copy from",
        description="Write a made-up feeder, a synthetic year of its PV and loads, and a forecast "
        f"of the next day: {', '.join(FILES)}. It never replaces a file of your own.",
    )
    options.add_run_options(parser, computes=False)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.report import example as report

    out, study = loading.load_out(args), diffoid.run_example(**loading.given(args, "seed"))
    report.write(study, out)
    print(f"{report.summary(study)}\n\nWrote {', '.join(FILES)} to {out}")

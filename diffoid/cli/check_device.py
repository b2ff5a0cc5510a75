"""The flags of `diffoid check-device`."""

import argparse
from typing import Any

from diffoid.cli import options


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "check-device",
        help="check a GPU's plans and gradients against the CPU's, and time both",
        description="Run both layers forward and backward on made-up sunny steps, on a device and "
        "on the CPU. Prints the differences and both times, and exits with 1 if they disagree.",
    )
    parser.add_argument("--device", default="cuda", help="the one to check (default: %(default)s)")
    parser.add_argument(
        "--batch", type=options.count, default=256, help="steps in a call (default: %(default)s)"
    )
    parser.add_argument(
        "--scenarios",
        type=options.scenario_count,
        default=96,
        help="for each step (default: %(default)s)",
    )
    options.add_feeder_options(parser)


def run(args: argparse.Namespace) -> int:
    from diffoid.cli import loading
    from diffoid.report import device as report
    from diffoid.studies.device import check_device

    device, feeder = loading.load_device(args), loading.load_feeder(args)
    study = check_device(device, feeder, batch=args.batch, scenarios=args.scenarios)
    print(report.summary(study))
    return int(not study.passed)

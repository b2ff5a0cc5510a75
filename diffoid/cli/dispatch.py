"""The flags of `diffoid dispatch`."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diffoid
from diffoid.cli import options

FILES = ("dispatch.csv", "steps.csv", "report.html")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "dispatch",
        help="plan each inverter's curtailment and reactive power from a forecast",
        description="Plan each inverter's curtailment and reactive power for every step of a "
        f"forecast, and simulate the risk that remains. Writes {', '.join(FILES)}.",
    )
    parser.add_argument(
        "forecast",
        type=Path,
        metavar="FORECAST",
        help=".csv or .xlsx with the columns timestamp, pv_<name> and load_<name>, in kW",
    )
    options.add_feeder_options(parser)
    options.add_risk_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.report import dispatch as report

    device = loading.load_device(args)
    with _noting_warnings() as notes:
        feeder = loading.load_feeder(args)
        risk = loading.load_risk(args, feeder)
        forecast = loading.load_history(args, args.forecast, feeder)
        out = loading.load_out(args, FILES)
        study = diffoid.run_dispatch(
            feeder, forecast, seed=args.seed, device=device, progress=True, **risk
        )
    sources = {
        "forecast": args.forecast.name,
        "feeder": args.feeder.name if args.feeder else "the paper's",
        "weights": (args.weights.name if args.weights else "from the paper")
        + ("" if args.risk_weight is None else ", with c_R from --risk-weight"),
    }
    report.write(study, out, sources, notes)
    print(f"{report.summary(study)}\n\nWrote {', '.join(FILES)} to {out}", flush=True)
    report.warn(study)


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Warnings are shown as usual, and kept for those who read only the report."""
    notes, show = [], warnings.showwarning

    def note(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        notes.append(str(message))
        show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield notes

"""The flags of `diffoid compare`."""

import argparse
from pathlib import Path
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options, planning

_WITH_CURVES = "export_limit standard_curves one_curve curves_per_inverter dispatch_with_curves"
_REPORTS = ("report.html", "report.json", "comparison.csv", "cost.png", "curves.png")
FILES = (*_REPORTS, *(f"{method}.csv" for method in _WITH_CURVES.split()))


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="tune volt-watt and volt-var curves, and compare them with a dispatch",
        description="Tune an export limit, curves, a dispatch and both together, and test eight "
        f"methods on the same held-out days. Writes {', '.join(_REPORTS)}, each method's settings "
        "as a CSV file, and the dispatch's model.",
    )
    planning.add_training_options(parser, without_horizon="as if it were 1h")
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--model", type=Path, metavar="DIR", help="from diffoid train (default: train one)"
    )
    group.add_argument(
        "--standard",
        choices=defaults.STANDARDS,
        help=f"whose default curves are compared (default: {defaults.STANDARDS[0]})",
    )
    group.add_argument(
        "--response-time",
        type=options.positive,
        metavar="SECONDS",
        help="in which an inverter makes 90%% of a step (default: the standard's)",
    )
    group.add_argument(
        "--delay",
        type=options.positive,
        metavar="SECONDS",
        help=f"from reading a voltage to acting on it (default: {defaults.RESPONSE_DELAY:g})",
    )
    group.add_argument(
        "--steps",
        type=options.count,
        metavar="N",
        help=f"the most that each descent on curves takes (default: {defaults.CURVE_STEPS})",
    )
    options.add_price_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.report import compare as report

    device = loading.load_device(args)
    with loading.noting_warnings() as notes:
        model = args.model and loading.load_model(args)
        feeder = model.feeder if model else loading.load_feeder(args, "live")  # as at any horizon
        history = loading.load_any_history(args, args.history, feeder)
        out, keywords = loading.load_out(args, FILES), loading.load_planning(args)
        if model and out.samefile(args.model):
            raise ValueError("the results would overwrite the model's report; choose another --out")
        names = "test_from standard response_time delay steps epochs scenarios seed"
        keywords |= loading.given(args, *names.split()) | {"prices": loading.load_prices(args)}
        study = diffoid.run_compare(
            feeder, history, model=model, device=device, progress=True, **keywords
        )
    sources = {
        "history": loading.names_of(args.history) if args.history else "a synthetic year",
        "feeder": args.feeder.name if args.feeder else "the paper's",
    }
    report.write(study, out, sources, notes)
    if not model:
        study.model.save(out / "model")
    print(f"{report.summary(study)}\n\nWrote report.html and the settings to {out}", flush=True)
    report.warn(study)

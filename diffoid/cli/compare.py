"""The flags of `diffoid compare`."""

import argparse
from pathlib import Path
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options, planning

_WITH_CURVES = (
    *("export_limit", "standard_curves", "one_curve", "curves_per_inverter"),
    *("dispatch_with_curves", "firm_limits", "envelopes_with_curves"),
)
_PLOTS = ("cost.png", "risk.png", "feeder.png", "curves.png")
_REPORTS = ("report.html", "report.json", "comparison.csv")
FILES = (*_REPORTS, *_PLOTS, *(f"{method}.csv" for method in _WITH_CURVES))


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="compare export limits, curves, envelopes and a dispatch",
        description="Tune export limits, volt-watt and volt-var curves, envelopes and a dispatch, "
        f"and test twelve methods on the same held-out days. Writes {', '.join(_REPORTS)}, the "
        "plots, each method's settings as a CSV file, and the models that it trained.",
    )
    planning.add_training_options(parser)
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--model",
        type=Path,
        metavar="DIR",
        help="from diffoid train, for its own kind of control (default: train both kinds)",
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
        help=f"the most that each descent on curves takes (default: {defaults.CURVE_STEPS}, or "
        f"{defaults.SAMPLED_CURVE_STEPS} on a sample of the steps)",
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
        if model:
            other = "envelope_model" if model.planning.control == "dispatch" else "model"
            if args.model.resolve() in (out.resolve(), (out / other).resolve()):
                raise ValueError("the results would overwrite the --model; choose another --out")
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
    for name, trained in ("model", study.model), ("envelope_model", study.envelope_model):
        if trained and (not model or trained.planning.control != model.planning.control):
            trained.save(out / name)
    print(f"{report.summary(study)}\n\nWrote report.html and the settings to {out}", flush=True)
    report.warn(study)

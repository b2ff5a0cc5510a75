"""The flags of `diffoid dispatch`."""

import argparse
import sys
from pathlib import Path
from typing import Any

import diffoid
from diffoid.cli import options, planning

FILES = ("dispatch.csv", "steps.csv", "report.html")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "dispatch",
        help="plan each inverter's curtailment and reactive power from a forecast",
        description="Plan each inverter's curtailment and reactive power for every step of a "
        "forecast, or with --model from a history's end to the horizon, and simulate the risk "
        f"that remains. Writes {', '.join(FILES)}.",
    )
    parser.add_argument(
        "forecast",
        type=Path,
        nargs="*",
        metavar="FORECAST",
        help="a table, several or a folder, with the columns timestamp, pv_<name> and load_<name>, "
        "in kW; it may be an ensemble or quantiles. With --model, the coming steps of the "
        "forecast_ and known-ahead columns, if it has any",
    )
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model", type=Path, metavar="DIR", help="from diffoid train, or tune with --horizon"
    )
    group.add_argument(
        "--history",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="with --model: up to the newest measurement",
    )
    options.add_feeder_options(parser)
    options.add_risk_options(parser, ", or as the model has")
    limits = parser.add_argument_group("limits")
    planning.add_limit_options(limits, "if --model or --weights were made so")
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> int:
    from diffoid.cli import loading
    from diffoid.report import dispatch as report

    if args.model is None and args.history is not None:
        raise ValueError("--history needs --model DIR, the --out of diffoid train")
    if args.model is not None and args.history is None:
        raise ValueError("--model needs --history FILE, which ends where the plans begin")
    if args.model is None and not args.forecast:
        print("error: name a FORECAST, or give --model DIR and --history FILE", file=sys.stderr)
        return 2
    keywords = {"device": loading.load_device(args), "progress": True}
    with loading.noting_warnings() as notes:
        study = (_from_forecast if args.model is None else _from_model)(args, keywords)
    weights = args.weights or args.model
    sources = {
        "forecast": "by the model, from " * bool(args.model)
        + loading.names_of(args.history or args.forecast),
        "feeder": args.feeder.name if args.feeder else "the paper's",
        "weights": (weights.name if weights else "from the paper")
        + ("" if args.risk_weight is None else ", with c_R from --risk-weight"),
    }
    report.write(study, args.out, sources, notes)
    print(f"{report.summary(study)}\n\nWrote {', '.join(FILES)} to {args.out}", flush=True)
    report.warn(study)
    return 0


def _from_forecast(args: argparse.Namespace, keywords: dict[str, Any]) -> "diffoid.DispatchStudy":
    from diffoid.cli import loading

    feeder, forecast, planned = loading.load_forecast(args)
    assert forecast is not None
    loading.load_out(args, FILES)
    return diffoid.run_dispatch(feeder, forecast, **keywords, **planned)


def _from_model(args: argparse.Namespace, keywords: dict[str, Any]) -> "diffoid.DispatchStudy":
    from diffoid.cli import loading

    if args.sigma is not None:
        raise ValueError("--sigma has no part with --model, which makes its own scenarios")
    loading.warn_unused(args, "correlation_length", since="the model makes its own scenarios")
    model = loading.load_model(args)
    history = loading.load_history(args, args.history, model.feeder)
    forecast = None
    if args.forecast:
        forecast = loading.load_history(args, args.forecast, model.feeder, future=True)
    loading.load_out(args, FILES)
    return diffoid.run_model_dispatch(
        model, history, forecast, **keywords | loading.given(args, "draws", "seed")
    )

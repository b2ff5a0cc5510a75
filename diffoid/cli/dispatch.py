"""The flags of `diffoid dispatch`."""

import argparse
import sys
from pathlib import Path
from typing import Any

import diffoid
from diffoid.cli import options, planning

FILES = ("steps.csv", "report.html")  # beside the table of the plans


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "dispatch",
        help="plan each inverter's setpoints, or each home's export limits",
        description="Plan each inverter's curtailment and reactive power, or each home's export "
        "limit, and simulate the risk that remains. It plans the steps of a forecast, or with "
        "--model those from a history's end to the horizon. Writes dispatch.csv or envelopes.csv, "
        "steps.csv and report.html.",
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
    options.add_risk_options(parser)
    planning.add_limit_options(parser.add_argument_group("planning"))
    planning.add_control_options(parser).add_argument(
        "--csip-aus",
        action="store_true",
        help="of envelopes: also write each home's limits as a DERControlList, in csip-aus/",
    )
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
        "weights": (weights.name if weights else "the defaults")
        + ("" if args.risk_weight is None else ", with c_R from --risk-weight"),
    }
    report.write(study, args.out, sources, notes)
    files = [report.TABLES[study.settings["control"]], *FILES]
    if args.csip_aus:
        report.write_csip_aus(study, args.out / "csip-aus")
        files.append("csip-aus/")
    print(f"{report.summary(study)}\n\nWrote {', '.join(files)} to {args.out}", flush=True)
    report.warn(study)
    return 0


def _from_forecast(args: argparse.Namespace, keywords: dict[str, Any]) -> "diffoid.DispatchStudy":
    from diffoid.cli import loading

    feeder, forecast, planned = loading.load_forecast(args)
    assert forecast is not None
    _prepare_out(args, planned.get("control", "dispatch"), forecast)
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
    _prepare_out(args, model.planning.control, history)
    keywords |= loading.given(args, "draws", "seed")
    study = diffoid.run_model_dispatch(model, history, forecast, **keywords)
    if (draws := study.settings["draws"]) != args.draws:
        loading.warn_unused(args, "draws", since=f"the model has only {draws:,} scenarios")
    return study


def _prepare_out(args: argparse.Namespace, control: str, series: "diffoid.History") -> None:
    """Refuse now what could not be written after the planning."""
    from diffoid.cli import loading
    from diffoid.report import csip_aus
    from diffoid.report.dispatch import TABLES

    if args.csip_aus and control != "envelopes":
        raise ValueError(
            "--csip-aus writes export limits, and these plans are a dispatch; give --control "
            "envelopes, to diffoid train or tune if you use --model or --weights"
        )
    if args.csip_aus:
        csip_aus.require_zone(series.time)
    loading.load_out(args, [TABLES[control], *FILES])

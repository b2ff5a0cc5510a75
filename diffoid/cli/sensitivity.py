"""The flags of `diffoid sensitivity`."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options, planning

FILES = ("jacobian.csv", "sweep.csv", "limits.csv", "ratings.csv")


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sensitivity",
        help="how plans, voltages and cost answer to the weights, forecasts and loads",
        description="For every step of a forecast: the Jacobian of the plan, the voltages and the "
        "simulated cost; a sweep of c_R and beta; and the marginal cost of each voltage limit. "
        "Writes jacobian, sweep and limits, each as .csv and .png.",
    )
    parser.add_argument(
        "forecast",
        type=Path,
        nargs="*",
        metavar="FORECAST",
        help="as for diffoid dispatch (default: the paper's day)",
    )
    options.add_feeder_options(parser)
    group = parser.add_argument_group("analysis")
    outputs = (
        "total_curtailment, total_reactive and total_presumed are sums over the inverters, and "
        "the default on a large feeder. Envelopes have export_limit, curtailed, voltage_cvar, "
        "cost, total_export_limit, total_curtailed, loading_cvar and objective"
    )
    inputs = "Envelopes have beta, sigma, forecast, load_p, load_q, weights, min_export, max_export"
    for flag, default, others, note in (
        ("--outputs", defaults.OUTPUTS, defaults.FURTHER_OUTPUTS, outputs),
        ("--inputs", defaults.INPUTS, defaults.FURTHER_INPUTS, inputs),
    ):
        group.add_argument(
            flag,
            type=_list_of(str),
            metavar="NAMES",
            help=f"of the Jacobian (default: {','.join(default)}; also {', '.join(others)}). "
            + note,
        )
    for flag, kind, values in (
        ("--c-r", options.non_negative, defaults.SWEPT_C_R),
        ("--beta", options.probability, defaults.SWEPT_BETA),
    ):
        group.add_argument(
            flag,
            type=_list_of(kind),
            metavar="VALUES",
            help=f"to sweep (default: {','.join(f'{value:g}' for value in values)}; fewer on a "
            "large feeder)",
        )
    options.add_risk_options(parser)
    planning.add_limit_options(parser.add_argument_group("planning"))
    planning.add_control_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    from diffoid.cli import loading
    from diffoid.report import sensitivity as report

    device = loading.load_device(args)
    feeder, forecast, keywords = loading.load_forecast(args)
    keywords |= loading.given(args, "outputs", "inputs", "beta")
    if keywords.get("risk") == "voltage" or keywords.get("control") == "envelopes":
        loading.warn_unused(args, "c_r", since="the voltage risk has no c_R")
    elif args.c_r is not None:
        keywords["c_R"] = args.c_r
    out = loading.load_out(args, FILES)
    study = diffoid.run_sensitivity(feeder, forecast, device=device, progress=True, **keywords)
    report.write(study, out)
    print(report.summary(study))
    also = "" if study.ratings is None else " and ratings.csv,"
    print(f"\nWrote jacobian, sweep and limits, each as .csv and .png,{also} to {out}", flush=True)
    report.warn(study)


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [kind(piece.strip()) for piece in text.split(",")]

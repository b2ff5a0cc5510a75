"""`diffoid tune`: c_R and β by gradient descent on the simulated cost, tested on held-out days."""

import argparse
import textwrap
from pathlib import Path
from typing import Any

import torch

from diffoid.cli import options, scorecard, tune_plots
from diffoid.cli.output import format_table, save_figure, write_json
from diffoid.cli.tune_cases import PAPER_SIGMA, Case, Settings, history_case, paper_case
from diffoid.data.correlation import PAPER_LENGTH, error_correlation
from diffoid.data.weights import PAPER_WEIGHTS, save_weights
from diffoid.dispatch.layer import OIDLayer
from diffoid.learning.calibration import DEFAULT_CONFIDENCE, Calibration, Target, search
from diffoid.learning.hours import Prices, Weights, score_all
from diffoid.learning.tuning import DEFAULT_STEPS, SimulatedCost, descend

FORMAT_VERSION = 1
_FILES = ("weights.json", "report.json", "tuning.png")
_TITLES = {
    "no_control": "no control",
    "default": "paper's weights",
    "tuned": "tuned",
    "calibrated": "calibrated",
}
_FINE_GRID, _COARSE_GRID = (5, 9), (3, 6)  # values of β and of c_R


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "tune",
        help="find the risk weights whose plans cost least",
        description="Tune c_R and β by gradient descent on the simulated cost, and test them on "
        f"held-out days. With no arguments, on the paper's feeder and day. Writes "
        f"{', '.join(_FILES)}.",
    )
    parser.add_argument(
        "--history",
        type=Path,
        metavar="FILE",
        help=".csv or .xlsx with the columns timestamp, pv_<name>, load_<name> and optionally "
        "forecast_<name>, in kW (default: the paper's day)",
    )
    options.add_feeder_options(parser)
    group = parser.add_argument_group("tuning")
    group.add_argument(
        "--sigma",
        type=options.probability,
        metavar="SHARE",
        help="standard deviation of the forecast's error, as a share of the forecast (default: "
        f"the sigma_<name> columns, or else fitted to the history; {PAPER_SIGMA} without one)",
    )
    group.add_argument(
        "--correlation-length",
        type=options.positive,
        default=PAPER_LENGTH,
        metavar="METRES",
        help="over which the errors' correlation falls to 1/e (default: %(default)g)",
    )
    group.add_argument(
        "--scenarios",
        type=scorecard.scenario_count,
        metavar="N",
        help="for each plan (default: 128 for a history, and 1000 for the paper's day)",
    )
    group.add_argument(
        "--steps",
        type=options.count,
        default=DEFAULT_STEPS,
        metavar="N",
        help="the most that the descent takes (default: %(default)s)",
    )
    group = parser.add_argument_group("calibration")
    group.add_argument(
        "--max-overvoltage-rate",
        type=options.probability,
        metavar="SHARE",
        help="then find the cheapest c_R that keeps the share of hours over the limit below this",
    )
    group.add_argument(
        "--confidence",
        type=options.probability,
        metavar="LEVEL",
        help=f"with which that rate is to hold (default: {DEFAULT_CONFIDENCE})",
    )
    scorecard.add_price_options(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    if args.confidence is not None and args.max_overvoltage_rate is None:
        raise ValueError("--confidence needs --max-overvoltage-rate, the rate that is to hold")
    scorecard.protect_inputs(args, _FILES)
    layer = OIDLayer(options.load_feeder(args), on_failure="mask")
    case, out = _load_case(args, layer), options.load_out(args)
    prices, priced = scorecard.load_prices(args)
    print(textwrap.fill(case.description, 80), flush=True)

    weights: dict[str, Any] = {"no_control": None, "default": PAPER_WEIGHTS | priced}
    cost = SimulatedCost(layer, case.fitting, weights["default"], prices)
    tuning = descend(cost, steps=args.steps, progress=True)
    weights["tuned"] = final = tuning.weights
    calibration = None
    if args.max_overvoltage_rate is not None:
        calibration = _calibrate(args, layer, case, final, prices)
        if calibration.weights is not None:
            weights["calibrated"] = final = calibration.weights
    save_weights(out / _FILES[0], final)

    scores = {name: score_all(layer, case.test, at, prices) for name, at in weights.items()}
    rows = {
        name: scorecard.summarise(part, case.test_steps_per_day, case.step_hours)
        for name, part in scores.items()
    }
    del weights["no_control"]
    failures = scorecard.list_failures(score_all(layer, case.whole, final, prices), case.label)
    report = {
        "format_version": FORMAT_VERSION,
        **scorecard.by_measure(rows),
        "weights": weights,
        "calibration": calibration and _record(args, calibration),
        "failures": failures,
        "days": case.days,
        "settings": {
            "sigma": case.sigma,
            "correlation_length": args.correlation_length,
            "scenarios": case.scenarios,
            "seed": args.seed,
            **prices,
        },
        "descent": tuning.path.to_dict("records"),
    }
    write_json(out / _FILES[1], report)
    print(f"\n{_format(weights, rows)}\n", flush=True)

    grid = _FINE_GRID if args.history is None else _COARSE_GRID
    figure = tune_plots.draw(
        layer.feeder,
        tune_plots.survey(cost, tuning.path, grid),
        tuning.path,
        {_TITLES[name]: at for name, at in weights.items()},
        {_TITLES[name]: part for name, part in scores.items()},
    )
    save_figure(out / _FILES[2], figure)
    if calibration is not None and calibration.weights is not None:
        print(textwrap.fill(f"{calibration.message}.", 80))
    print(f"Wrote {', '.join(_FILES)} to {out}")
    if args.history is not None and case.sigma is not None:
        print(f"To plan: diffoid dispatch --weights {out / _FILES[0]} --sigma {case.sigma:g} ...")
    scorecard.warn_of_failures(failures)
    if calibration is not None and calibration.weights is None:
        raise ValueError(
            f"{calibration.message}. {_FILES[0]} holds the tuned weights, which promise no rate"
        )


def _load_case(args: argparse.Namespace, layer: OIDLayer) -> Case:
    settings = Settings(
        sigma=args.sigma,
        correlation=error_correlation(layer.feeder, args.correlation_length),
        scenarios=args.scenarios,
        calibrates=args.max_overvoltage_rate is not None,
        seed=args.seed,
        device=options.load_device(args),
    )
    if args.history is None:
        return paper_case(layer.feeder, settings)
    history = options.load_history(args, args.history, layer.feeder)
    return history_case(layer.feeder, history, settings)


def _calibrate(
    args: argparse.Namespace, layer: OIDLayer, case: Case, weights: Weights, prices: Prices
) -> Calibration:
    hours, rate = case.calibration, args.max_overvoltage_rate
    # Only daylight can be over the limit, unless the feeder is so at night as well.
    exposed = (hours.pv.sum(-1) > 0) | score_all(layer, hours, None, prices).over_limit
    day = case.calibration_day.expand_as(exposed).flatten().unique(return_inverse=True)[1]
    longest = (torch.bincount(day, exposed.flatten().double()) / torch.bincount(day)).max().item()
    target = Target(
        rate=rate,
        confidence=args.confidence or DEFAULT_CONFIDENCE,
        worst_day=longest if longest > rate else 1.0,
    )
    return search(layer, hours, case.calibration_day, target, weights, prices, progress=True)


def _record(args: argparse.Namespace, calibration: Calibration) -> dict[str, Any]:
    return {
        "status": calibration.status,
        "message": calibration.message,
        "max_overvoltage_rate": args.max_overvoltage_rate,
        "confidence": args.confidence or DEFAULT_CONFIDENCE,
        "candidates": calibration.table.to_dict("records"),
    }


def _format(weights: dict[str, Any], rows: dict[str, dict[str, float]]) -> str:
    lines = [
        [title, *(f"{weights[name][key]:.3g}" if name in weights else "" for name in rows)]
        for key, title in (("c_R", "c_R"), ("beta", "β"))
    ]
    for measure, (title, spec) in scorecard.MEASURES.items():
        indent = "  " * (measure in ("procurement", "losses", "overvoltage"))
        lines.append([indent + title, *(format(row[measure], spec) for row in rows.values())])
    return format_table(["held out", *(_TITLES[name] for name in rows)], lines)

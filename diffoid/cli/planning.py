"""The flags that say what a plan may know and what it must keep."""

import argparse
import datetime as dt
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import diffoid
from diffoid import _defaults as defaults
from diffoid.cli import options

_LIMITS = ("risk", "max_loading", "regulators")
_PAPERS = "the paper's setting, an hour ahead"


def add_training_options(parser: argparse.ArgumentParser, without_horizon: str = _PAPERS) -> Any:
    """The flags that lead from a history to a model. Returns their group "training"."""
    parser.add_argument(
        "--history",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a table, several or a folder, with the columns timestamp, pv_<name> and load_<name>, "
        "in kW, and any further ones as features (default: a synthetic year)",
    )
    options.add_feeder_options(parser)
    add_planning_options(parser, without_horizon)
    group = parser.add_argument_group("training")
    group.add_argument(
        "--epochs",
        type=options.count,
        metavar="N",
        help=f"the most on the decision cost (default: {defaults.HORIZON_EPOCHS} with --horizon, "
        f"else {defaults.EPOCHS})",
    )
    group.add_argument(
        "--scenarios",
        type=options.scenario_count,
        metavar="N",
        help=f"for each plan (default: {defaults.ANALOGUES} with --horizon, else "
        f"{defaults.TRAINING_SCENARIOS})",
    )
    return group


def add_planning_options(parser: argparse.ArgumentParser, without_horizon: str = _PAPERS) -> None:
    """The flags that `load_planning` reads."""
    group = parser.add_argument_group("planning")
    group.add_argument(
        "--horizon",
        type=_horizon,
        metavar="TIME",
        help="how old the newest measurement is when a step is planned, from one step to 48h, as "
        "in 15min or 24h. With it, loads are forecast, the risk is that of the voltage, ratings "
        f"are kept and regulators are live (default: {without_horizon})",
    )
    group.add_argument(
        "--loads",
        choices=defaults.LOADS,
        help="plan for the loads that came, as the paper does, for the newest measured ones, or "
        "for a forecast with scenarios (default: forecast with --horizon, else measured)",
    )
    group.add_argument(
        "--known-ahead",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a further column that is a forecast; others are measurements. May be repeated",
    )
    add_limit_options(group, "with --horizon")
    group.add_argument(
        "--test-from",
        type=_date,
        metavar="DATE",
        help="test on all days from this one on, as in 2025-04-01 (default: on every fifth day)",
    )


def add_limit_options(group: Any, when: str) -> None:
    group.add_argument(
        "--risk",
        choices=defaults.RISKS,
        help="weigh the CVaR of the surplus power, as the paper does, or keep the CVaR of each "
        f"voltage within its limit (default: voltage {when}, else surplus)",
    )
    group.add_argument(
        "--max-loading",
        type=_loading,
        metavar="SHARE",
        help="of each line's and transformer's rating, or none to ignore them (default: 1 "
        f"{when}, else none)",
    )


def load_planning(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Planning.of`. Call it before the feeder is read, whose default it sets."""
    if args.horizon is not None and args.regulators is None:
        args.regulators = "live"
    names = ("horizon", "loads", "known_ahead", "risk", "max_loading")
    return {name: getattr(args, name) for name in names}


def load_model(args: argparse.Namespace, *, weights: Path | None = None) -> "diffoid.Model":
    """The --model on the flags' feeder. A limit that no flag gives is the one that it records."""
    from diffoid.cli import loading
    from diffoid.learning.model import read_settings

    args.regulators = args.regulators or read_settings(args.model)["planning"].regulators
    model = diffoid.load_model(args.model, loading.load_feeder(args), weights=weights)
    limits: dict[str, Any] = {
        k: None if v == math.inf else v for k, v in loading.given(args, *_LIMITS).items()
    }
    return replace(model, planning=replace(model.planning, **limits))


def _horizon(text: str) -> float:
    from diffoid.learning.forecasting.lags import horizon_hours

    try:
        return horizon_hours(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _loading(text: str) -> float:
    return math.inf if text.lower() in ("none", "off", "inf") else options.positive(text)


def _date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date such as 2025-04-01") from None

"""The flags that say what a plan may know and what it must keep."""

import argparse
import datetime as dt
import math
from pathlib import Path
from typing import Any

from diffoid import _defaults as defaults
from diffoid.cli import options

_RECORDED = "as a model or weights record; else"


def add_training_options(parser: argparse.ArgumentParser) -> Any:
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
    add_planning_options(parser)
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


def add_planning_options(parser: argparse.ArgumentParser) -> None:
    """The flags that `loading.load_planning` reads."""
    group = parser.add_argument_group("planning")
    group.add_argument(
        "--horizon",
        type=_horizon,
        metavar="TIME",
        help="how old the newest measurement is when a step is planned, from one step to 48h, as "
        "in 15min or 24h. With it, loads are forecast, the risk is that of the voltage, ratings "
        "are kept and regulators are live (default: the paper's setting, an hour ahead; for "
        "compare, 1h)",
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
        metavar="COLUMN",
        help="a further column that is a forecast; others are measurements. May be repeated",
    )
    add_limit_options(group)
    group.add_argument(
        "--test-from",
        type=_date,
        metavar="DATE",
        help="test on all days from this one on, as in 2025-04-01 (default: on every fifth day)",
    )


def add_limit_options(group: Any) -> None:
    group.add_argument(
        "--risk",
        choices=defaults.RISKS,
        help="weigh the CVaR of the surplus power, as the paper does, or keep the CVaR of each "
        f"voltage within its limit (default: {_RECORDED} voltage with --horizon or "
        "envelopes, and surplus without)",
    )
    group.add_argument(
        "--max-loading",
        type=_loading,
        metavar="SHARE",
        help="of each line's and transformer's rating, or none to ignore them (default: "
        "as a model records; else 1 with --horizon or envelopes, and none without)",
    )


def add_control_options(parser: argparse.ArgumentParser) -> Any:
    """Returns their group."""
    group = parser.add_argument_group("control")
    group.add_argument(
        "--control",
        choices=defaults.CONTROLS,
        help="procure curtailment and reactive power, or give each home an export limit for each "
        f"step (default: {_RECORDED} dispatch)",
    )
    group.add_argument(
        "--sharing",
        choices=defaults.SHARINGS,
        help="of envelopes: lose the least energy, give all homes one limit in kW, or give all one "
        f"share of their rating (default: {_RECORDED} efficient)",
    )
    group.add_argument(
        "--min-export",
        type=options.non_negative,
        metavar="KW",
        help=f"of envelopes: no planned limit is lower (default: {_RECORDED} 0)",
    )
    return group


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

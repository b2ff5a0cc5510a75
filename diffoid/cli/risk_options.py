"""The flags that give a forecast its weights and its error, for the commands that plan on one."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from diffoid.cli import options
from diffoid.data.correlation import PAPER_LENGTH
from diffoid.data.history import History
from diffoid.data.weights import PAPER_WEIGHTS, load_weights
from diffoid.grid.feeder import Feeder

PAPER_SIGMA = 0.1


def add_to(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("risk")
    group.add_argument(
        "--weights", type=Path, metavar="FILE", help="from diffoid tune (default: the paper's)"
    )
    group.add_argument(
        "--risk-weight",
        type=options.non_negative,
        metavar="C_R",
        help="higher is safer and dearer (default: c_R of --weights, or else 1)",
    )
    group.add_argument(
        "--sigma",
        type=options.share,
        metavar="SHARE",
        help="standard deviation of the forecast's error, as a share of the forecast "
        f"(default: the sigma_<name> columns, or else {PAPER_SIGMA})",
    )
    group.add_argument(
        "--correlation-length",
        type=options.positive,
        default=PAPER_LENGTH,
        metavar="METRES",
        help="over which the errors' correlation falls to 1/e (default: %(default)g)",
    )
    for flag, purpose in ("--scenarios", "to plan each step"), ("--draws", "to test each plan"):
        group.add_argument(
            flag,
            type=options.count,
            default=1000,
            metavar="N",
            help=f"samples of the sun {purpose} (default: %(default)s)",
        )


def choose_weights(args: argparse.Namespace, feeder: Feeder) -> dict[str, Any]:
    weights = load_weights(args.weights, feeder) if args.weights else PAPER_WEIGHTS
    return weights if args.risk_weight is None else weights | {"c_R": args.risk_weight}


def choose_sigma(history: History, share: float | None) -> tuple[Tensor, str]:
    """σ (T, H) in kW, and where it came from."""
    if history.sigma is not None:
        if share is None:
            return history.sigma, "from the sigma_ columns"
        warnings.warn("the sigma_ columns are not used, since --sigma is given", stacklevel=1)
    share = PAPER_SIGMA if share is None else share
    return share * history.pv, f"{100 * share:g}% of the forecast"

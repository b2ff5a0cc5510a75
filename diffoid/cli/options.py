"""The flags that commands share.

A flag that is not given is None, and is not passed on. So its default is that of the function
behind it, or what a model records, and a flag that is given always wins.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from diffoid import _defaults as defaults

_Number = TypeVar("_Number", int, float)


def _ranged(
    kind: Callable[[str], _Number], holds: Callable[[_Number], bool], rule: str
) -> Callable[[str], _Number]:
    def parse(text: str) -> _Number:
        try:
            if holds(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {rule}")

    return parse


# Types for `add_argument`, whose errors name the flag.
count = _ranged(int, lambda n: n >= 1, "a whole number of at least 1")
positive = _ranged(float, lambda x: 0 < x < math.inf, "a positive number")
non_negative = _ranged(float, lambda x: 0 <= x < math.inf, "a number of at least 0")
probability = _ranged(float, lambda x: 0 < x < 1, "a number inside (0, 1)")
share = _ranged(float, lambda x: 0 <= x <= 1, "a share from 0 to 1, such as 0.1 for 10%")
scenario_count = _ranged(int, lambda n: 1 <= n <= 100_000, "a whole number from 1 to 100000")
_power_factor = _ranged(float, lambda x: 0 < x <= 1, "a power factor in (0, 1]")
_seed = _ranged(int, lambda n: 0 <= n < 2**32, f"a whole number from 0 to {2**32 - 1}")


def add_feeder_options(parser: argparse.ArgumentParser) -> None:
    """The flags that `load_feeder` reads."""
    group = parser.add_argument_group("feeder")
    group.add_argument(
        "--feeder",
        type=Path,
        metavar="FILE",
        help="pandapower .json, MATPOWER .m or OpenDSS .dss (default: the paper's feeder)",
    )
    group.add_argument(
        "--v-min", type=non_negative, metavar="PU", help="lower voltage limit (default: the file's)"
    )
    group.add_argument(
        "--v-max", type=positive, metavar="PU", help="upper voltage limit (default: the file's)"
    )
    group.add_argument(
        "--regulators",
        choices=("frozen", "live"),
        help="whether the file's controls move its taps and capacitors (default: that of "
        "--model; else live with --horizon or envelopes, and frozen without)",
    )
    group.add_argument(
        "--min-power-factor",
        type=_power_factor,
        metavar="PF",
        help="the inverters' least power factor (default: 0.85)",
    )
    group.add_argument(
        "--add-inverters",
        type=positive,
        metavar="KVA",
        help="put an inverter of this rating at every load",
    )
    group.add_argument(
        "--at", metavar="NAMES", help="with --add-inverters: only at these loads, as in H1,H2"
    )
    group.add_argument(
        "--curves",
        type=Path,
        metavar="FILE",
        help="settings that the inverters run, as diffoid compare writes (default: the feeder's)",
    )


def add_history_options(parser: argparse.ArgumentParser) -> None:
    """The flags that `load_history` reads. The command itself names the file."""
    group = parser.add_argument_group("time series")
    group.add_argument(
        "--load-power-factor",
        type=_power_factor,
        metavar="PF",
        help="gives the reactive load (default: 0.9)",
    )
    group.add_argument(
        "--unit",
        choices=defaults.UNITS,
        help="of the columns whose heading gives none (default: as the title says, or else kW)",
    )
    group.add_argument(
        "--timezone", metavar="ZONE", help="of the local clock, such as Europe/Berlin"
    )
    group.add_argument(
        "--date-order",
        choices=defaults.DATE_ORDERS,
        help="for dates such as 01/02/2024 that read both ways",
    )
    group.add_argument(
        "--decimal",
        choices=defaults.DECIMALS,
        metavar="MARK",
        help="'.' or ',', for numbers such as 1,234 that read both ways",
    )
    group.add_argument("--encoding", help="of a text file that is not Unicode, such as cp1250")
    group.add_argument("--sheet", help="of a workbook that has several")
    group.add_argument(
        "--allow-gaps", action="store_true", help="accept missing steps, such as the nights"
    )
    group.add_argument(
        "--fill",
        action="store_true",
        help=f"bridge gaps of up to {defaults.LONGEST_FILL} hours by a straight line; such steps "
        "are not scored",
    )
    group.add_argument(
        "--stamps",
        choices=defaults.EDGES,
        help="which end of its step a time marks, where the file does not say (default: start)",
    )
    group.add_argument(
        "--counters", action="store_true", help="turn a meter's running totals into power"
    )
    group.add_argument(
        "--columns",
        type=Path,
        metavar="FILE",
        help="a map from your headings, meters or file names to the feeder's names",
    )


def add_run_options(parser: argparse.ArgumentParser, *, computes: bool = True) -> None:
    """The flags for `load_out` and `load_device`."""
    group = parser.add_argument_group("run")
    group.add_argument(
        "--out",
        type=Path,
        default="diffoid-out",
        metavar="DIR",
        help="folder for the results (default: %(default)s)",
    )
    group.add_argument("--seed", type=_seed, help="of every random draw (default: 0)")
    if computes:
        group.add_argument("--device", default="cpu", help="such as cuda:0 (default: %(default)s)")


def add_risk_options(parser: argparse.ArgumentParser) -> None:
    """The weights and the error of a forecast, which `load_risk` reads."""
    group = parser.add_argument_group("risk")
    group.add_argument(
        "--weights", type=Path, metavar="FILE", help="from diffoid tune (default: the paper's)"
    )
    group.add_argument(
        "--risk-weight",
        type=non_negative,
        metavar="C_R",
        help="of the surplus risk; higher is safer and dearer (default: that of --weights, or 1)",
    )
    group.add_argument(
        "--sigma",
        type=share,
        metavar="SHARE",
        help="standard deviation of the forecast's error, as a share of the forecast "
        f"(default: the sigma_<name> columns, or that of --weights, or {defaults.PAPER_SIGMA})",
    )
    add_correlation_length(group)
    for flag, default, purpose in (
        ("--scenarios", defaults.PAPER_SCENARIOS, "to plan each step"),
        ("--draws", defaults.DRAWS, "to test each plan"),
    ):
        group.add_argument(
            flag,
            type=count,
            metavar="N",
            help=f"samples {purpose} (default: those of a model, else {default})",
        )


def add_correlation_length(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--correlation-length",
        type=positive,
        metavar="METRES",
        help="over which the errors' correlation falls to 1/e "
        f"(default: {defaults.PAPER_LENGTH:g})",
    )


def add_price_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("prices for an hour")
    for name, (default, meaning) in defaults.PRICES.items():
        group.add_argument(
            "--" + name.replace("_", "-"),
            type=non_negative,
            metavar="PRICE",
            help=f"of {meaning} (default: {default:g})",
        )
    group.add_argument(
        "--overload-price",
        type=non_negative,
        metavar="PRICE",
        help="of a whole rating too much on one line or transformer (default: "
        f"{defaults.OVERLOAD_PRICE:g} where ratings are kept, else 0)",
    )

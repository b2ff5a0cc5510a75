"""The flags that commands share, and what they load."""

import argparse
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

import diffoid
from diffoid.data.columns import UNITS
from diffoid.data.history import History, read_history
from diffoid.data.tables.numerals import DECIMALS
from diffoid.data.tables.timestamps import DATE_ORDERS
from diffoid.grid.feeder import Feeder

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
_power_factor = _ranged(float, lambda x: 0 < x <= 1, "a power factor in (0, 1]")
_seed = _ranged(int, lambda n: 0 <= n < 2**32, f"a whole number from 0 to {2**32 - 1}")


def add_feeder_options(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    """The flags that `load_feeder` reads."""
    group = parser.add_argument_group("feeder")
    group.add_argument(
        "--feeder",
        type=Path,
        required=required,
        metavar="FILE",
        help="pandapower .json, MATPOWER .m or OpenDSS .dss"
        + ("" if required else " (default: the paper's feeder)"),
    )
    group.add_argument(
        "--v-min", type=non_negative, metavar="PU", help="lower voltage limit (default: the file's)"
    )
    group.add_argument(
        "--v-max", type=positive, metavar="PU", help="upper voltage limit (default: the file's)"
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


def load_feeder(args: argparse.Namespace) -> Feeder:
    """The feeder that the flags describe: the paper's if there is no --feeder."""
    if args.at is not None and args.add_inverters is None:
        raise ValueError("--at needs --add-inverters KVA, the rating of the inverters to put there")
    given = {
        name: getattr(args, name)
        for name in ("v_min", "v_max", "min_power_factor")
        if getattr(args, name) is not None
    }
    if args.feeder is None:
        for name in ("v_min", "v_max", "add_inverters"):
            if getattr(args, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')} needs --feeder FILE")
        return Feeder.fishbone().with_regions(**given) if given else Feeder.fishbone()
    feeder = diffoid.read_feeder(args.feeder, **given)
    if args.add_inverters is not None:
        names = None if args.at is None else [n.strip() for n in args.at.split(",") if n.strip()]
        feeder = feeder.with_inverters(args.add_inverters, at=names)
        if args.min_power_factor is not None:
            feeder = feeder.with_regions(min_power_factor=args.min_power_factor)
    if not feeder.inverter_names:
        raise ValueError(
            f"{args.feeder} has no inverters; put one at every load with --add-inverters KVA"
        )
    return feeder


def add_history_options(parser: argparse.ArgumentParser) -> None:
    """The flags that `load_history` reads. The command itself names the file."""
    group = parser.add_argument_group("time series")
    group.add_argument(
        "--load-power-factor",
        type=_power_factor,
        default=0.9,
        metavar="PF",
        help="gives the reactive load (default: %(default)s)",
    )
    group.add_argument(
        "--unit", choices=UNITS, help="of the columns whose heading gives none (default: kW)"
    )
    group.add_argument(
        "--timezone", metavar="ZONE", help="of the local clock, such as Europe/Berlin"
    )
    group.add_argument(
        "--date-order", choices=DATE_ORDERS, help="for dates such as 01/02/2024 that read both ways"
    )
    group.add_argument(
        "--decimal",
        choices=DECIMALS,
        metavar="MARK",
        help="'.' or ',', for numbers such as 1,234 that read both ways",
    )
    group.add_argument("--encoding", help="of a text file that is not Unicode, such as cp1250")
    group.add_argument("--sheet", help="of a workbook that has several")
    group.add_argument(
        "--allow-gaps", action="store_true", help="accept missing steps, such as the nights"
    )


def load_history(args: argparse.Namespace, path: Path, feeder: Feeder) -> History:
    return read_history(
        path,
        feeder,
        load_power_factor=args.load_power_factor,
        unit=args.unit,
        timezone=args.timezone,
        date_order=args.date_order,
        decimal=args.decimal,
        encoding=args.encoding,
        sheet=args.sheet,
        allow_gaps=args.allow_gaps,
    )


def add_run_options(parser: argparse.ArgumentParser, *, out: str | None = "diffoid-out") -> None:
    """--out, with this default, --seed and --device, for `load_out` and `load_device`."""
    group = parser.add_argument_group("run")
    group.add_argument(
        "--out",
        type=Path,
        default=out,
        metavar="DIR",
        help="folder for the results" + (" (default: %(default)s)" if out else ""),
    )
    group.add_argument(
        "--seed", type=_seed, default=0, help="of every random draw (default: %(default)s)"
    )
    group.add_argument("--device", default="cpu", help="such as cuda:0 (default: %(default)s)")


def load_device(args: argparse.Namespace) -> torch.device:
    try:
        device = torch.device(args.device)
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"--device is {args.device!r}, which cannot compute in float64 here ({reason}); "
            "use cpu, or cuda with a CUDA build of torch"
        ) from None
    return device


def load_out(args: argparse.Namespace) -> Path:
    """The folder for the results, made and tried now so that no long run is lost to it."""
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.out).close()
    except OSError as error:
        reason = "it is a file" if args.out.is_file() else error.strerror
        raise ValueError(f"--out is {args.out}, which cannot hold the results: {reason}") from None
    return args.out

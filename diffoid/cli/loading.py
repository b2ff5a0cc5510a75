"""From the shared flags to what a study takes."""

import argparse
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

import diffoid
from diffoid._defaults import PRICES
from diffoid.data.history import History, read_future, read_history
from diffoid.grid.feeder import Feeder
from diffoid.studies.arguments import usable_device


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags of these names that have a value, as keywords."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def load_feeder(args: argparse.Namespace) -> Feeder:
    """The feeder that the flags describe: the paper's if there is no --feeder."""
    if args.at is not None and args.add_inverters is None:
        raise ValueError("--at needs --add-inverters KVA, the rating of the inverters to put there")
    limits = given(args, "v_min", "v_max", "min_power_factor")
    if args.feeder is None:
        for name in given(args, "v_min", "v_max", "add_inverters"):
            raise ValueError(f"--{name.replace('_', '-')} needs --feeder FILE")
        return Feeder.fishbone().with_regions(**limits) if limits else Feeder.fishbone()
    feeder = diffoid.read_feeder(args.feeder, **limits, **given(args, "regulators"))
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


def load_history(
    args: argparse.Namespace, paths: Path | list[Path], feeder: Feeder, *, future: bool = False
) -> History:
    """Read a time series, and say how it was understood. A `future` one needs no PV."""
    names = "load_power_factor unit timezone date_order decimal encoding sheet allow_gaps"
    settings = given(args, *names.split(), "stamps", "counters", "columns", "fill")
    if future:
        settings["counters"] = False  # the flag is for the history beside it
    history = (read_future if future else read_history)(paths, feeder, **settings)
    if os.environ.get("RANK", "0") == "0":  # torchrun starts several processes
        print(f"Read {history.description}", flush=True)
    if history.is_forecast and paths == getattr(args, "history", None):
        raise ValueError(
            "--history needs measurements, in plain pv_ columns, and this is a forecast; "
            "to plan on it, give it to diffoid dispatch"
        )
    return history


def load_risk(args: argparse.Namespace, feeder: Feeder) -> dict[str, Any]:
    """The keywords that `add_risk_options` stands for."""
    weights = diffoid.load_weights(args.weights, feeder) if args.weights else {}
    if args.risk_weight is not None:
        weights["c_R"] = args.risk_weight
    return {"weights": weights} | given(args, "sigma", "correlation_length", "scenarios", "draws")


def load_prices(args: argparse.Namespace) -> dict[str, float]:
    return given(args, *PRICES)


def load_device(args: argparse.Namespace) -> torch.device:
    return usable_device(args.device, "--device")


def load_out(args: argparse.Namespace, files: Iterable[str] = ()) -> Path:
    """The folder for the results, made and tried now so that no long run is lost to it."""
    inputs = [v for k, v in vars(args).items() if isinstance(v, Path) and k != "out" and v.exists()]
    for written in (args.out / name for name in files):
        if written.exists() and any(map(written.samefile, inputs)):
            raise ValueError(f"the results would overwrite {written}; choose another --out")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.out).close()
    except OSError as error:
        reason = "it is a file" if args.out.is_file() else error.strerror
        raise ValueError(f"--out is {args.out}, which cannot hold the results: {reason}") from None
    return args.out

"""From the shared flags to what a study takes."""

import argparse
import math
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import diffoid
from diffoid._defaults import PRICES
from diffoid.data.history import History, read_future, read_history
from diffoid.data.weights import read_weights
from diffoid.grid.feeder import Feeder
from diffoid.learning.model import Model, read_settings
from diffoid.learning.planning import Preset
from diffoid.studies.arguments import usable_device

_LIMITS = ("risk", "max_loading", "control", "sharing", "min_export")
_READING = (
    *("load_power_factor", "unit", "timezone", "date_order", "decimal", "encoding", "sheet"),
    *("allow_gaps", "stamps", "counters", "columns", "fill"),
)


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that the user gave, as keywords."""
    values = {name: getattr(args, name, None) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def warn_unused(args: argparse.Namespace, *names: str, since: str) -> None:
    """No error, as scripts that give such a flag must keep running."""
    for name in given(args, *names):
        warnings.warn(f"--{name.replace('_', '-')} is not used, since {since}", stacklevel=1)


def load_planning(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Planning.of`, and of the studies that pass them on."""
    return given(args, "horizon", "loads", "known_ahead", *_LIMITS)


def load_feeder(args: argparse.Namespace, regulators: str | None = None) -> Feeder:
    """The feeder that the flags describe: the paper's if there is no --feeder.

    Args:
        regulators: their mode if no flag gives it; by default as the other flags imply.
    """
    preset = Preset.of(getattr(args, "horizon", None), getattr(args, "control", None))
    feeder = _plain_feeder(args, args.regulators or regulators or preset.regulators)
    if args.curves is not None:
        feeder = feeder.with_curves(diffoid.load_curves(args.curves, feeder))
    if feeder.curves and (stability := feeder.stability()).oscillates:
        warnings.warn(
            f"the feeder's curves are simulated as settled, but {stability}", stacklevel=1
        )
    return feeder


def _plain_feeder(args: argparse.Namespace, regulators: str) -> Feeder:
    if args.at is not None and args.add_inverters is None:
        raise ValueError("--at needs --add-inverters KVA, the rating of the inverters to put there")
    limits = given(args, "v_min", "v_max", "min_power_factor")
    if args.feeder is None:
        for name in given(args, "v_min", "v_max", "add_inverters"):
            raise ValueError(f"--{name.replace('_', '-')} needs --feeder FILE")
        return Feeder.fishbone().with_regions(**limits) if limits else Feeder.fishbone()
    feeder = diffoid.read_feeder(args.feeder, **limits, regulators=regulators)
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


def load_model(args: argparse.Namespace) -> Model:
    """The --model on the flags' feeder. It keeps each of its settings that no flag overrules."""
    recorded = read_settings(args.model)["planning"]
    _check_control(args, args.model, recorded.control)
    feeder = load_feeder(args, recorded.regulators)
    model = diffoid.load_model(args.model, feeder, **given(args, "weights"))
    limits: dict[str, Any] = {
        name: None if value == math.inf else value for name, value in given(args, *_LIMITS).items()
    }
    planning = replace(model.planning, **limits)
    weights = model.weights | _risk_weight(args, planning.risk)
    return replace(model, planning=planning, weights=weights, **given(args, "scenarios", "seed"))


def load_any_history(args: argparse.Namespace, paths: list[Path], feeder: Feeder) -> History | None:
    """For a command that has a case of its own to run on."""
    if paths:
        return load_history(args, paths, feeder)
    warn_unused(args, *_READING, since="no time series is given")
    return None


def load_history(
    args: argparse.Namespace, paths: Path | list[Path], feeder: Feeder, *, future: bool = False
) -> History:
    """Read a time series, and say how it was understood. A `future` one needs no PV."""
    settings = given(args, *_READING)
    if future:
        settings["counters"] = False  # the flag is for the history beside it
    history = (read_future if future else read_history)(paths, feeder, **settings)
    if os.environ.get("RANK", "0") == "0":  # torchrun starts several processes
        print(f"Read {history.description}", flush=True)
    if history.is_forecast and paths is getattr(args, "history", None):
        raise ValueError(
            "--history needs measurements, in plain pv_ columns, and this is a forecast; "
            "to plan on it, give it to diffoid dispatch"
        )
    return history


def names_of(paths: list[Path]) -> str:
    more = f" and {len(paths) - 3} more" * (len(paths) > 3)
    return ", ".join(path.name or str(path) for path in paths[:3]) + more


def load_forecast(args: argparse.Namespace) -> tuple[Feeder, History | None, dict[str, Any]]:
    """The feeder, the FORECAST, and the keywords for plans on it, from flags or else --weights."""
    stored = read_weights(args.weights, None)[1] if args.weights else {}
    if args.weights:
        _check_control(args, args.weights, stored.get("control", "dispatch"))
    keywords = {name: stored[name] for name in _LIMITS if name in stored}
    keywords |= given(args, *_LIMITS, "sigma", "correlation_length", "scenarios", "draws", "seed")
    preset = Preset.of(None, keywords.get("control"))
    feeder = load_feeder(args, preset.regulators)
    weights = read_weights(args.weights, feeder)[0] if args.weights else {}
    if args.weights:
        _check_forecaster(args.weights, weights, stored)
    weights |= _risk_weight(args, preset.choose("risk", keywords.get("risk")))
    forecast = load_any_history(args, args.forecast, feeder)
    if "sigma" in stored and args.sigma is None:
        if forecast is None or (forecast.sigma is None and forecast.pv_spread is None):
            keywords["sigma"] = stored["sigma"]
        else:
            warnings.warn(
                f"{args.weights} was tuned for σ = {stored['sigma']:g} of the forecast, but the "
                "file's own spread is used; give --sigma to overrule it",
                stacklevel=1,
            )
    if forecast and args.sigma is None and forecast.pv_spread and forecast.pv_spread.levels is None:
        since = "the ensemble's members are the samples"
        warn_unused(args, "correlation_length", since=since)
        if not forecast.load_spread or forecast.load_spread.levels is None:
            warn_unused(args, "scenarios", "draws", since=since)
    return feeder, forecast, keywords | {"weights": weights}


def _check_control(args: argparse.Namespace, path: Path, control: str) -> None:
    if (asked := getattr(args, "control", None)) not in (None, control):
        raise ValueError(
            f"{path} was made for --control {control}; leave --control out, or train or tune "
            f"again with --control {asked}"
        )


def _risk_weight(args: argparse.Namespace, risk: str) -> dict[str, float]:
    if not given(args, "risk_weight"):
        return {}
    if risk == "voltage":
        raise ValueError(
            "--risk-weight has no part in the voltage risk; for safer plans, raise beta in "
            "weights.json, or calibrate it with diffoid tune --max-overvoltage-rate"
        )
    return {"c_R": args.risk_weight}


def _check_forecaster(path: Path, weights: dict[str, Any], origin: dict[str, Any]) -> None:
    """Weights that were trained with a forecaster make up for its faults, and for no other's."""
    # A file of version 1 does not say, but only training writes surplus weights beside one.
    is_beside_one = "surplus_weights" in weights and path.with_name("forecaster.pt").exists()
    message = (
        f"{path} belongs to a forecaster that was not given; plan with both, by diffoid dispatch "
        f"--model {path.parent} --history FILE, or find weights for a forecast of your own with "
        "diffoid tune and no --horizon"
    )
    if "horizon_hours" in origin:
        raise ValueError(message)
    if "forecaster" in origin or is_beside_one:  # scripts that do this must keep running
        warnings.warn(message, stacklevel=1)


def load_prices(args: argparse.Namespace) -> dict[str, float]:
    return given(args, *PRICES, "overload_price")


def load_device(args: argparse.Namespace) -> torch.device:
    return usable_device(args.device, "--device")


def load_out(args: argparse.Namespace, files: Iterable[str] = ()) -> Path:
    """The folder for the results, made and tried now so that no long run is lost to it."""
    flags = (v if isinstance(v, list) else [v] for k, v in vars(args).items() if k != "out")
    inputs = [v for values in flags for v in values if isinstance(v, Path) and v.exists()]
    tables = [*(getattr(args, "history", None) or ()), *(getattr(args, "forecast", None) or ())]
    if args.out.is_dir() and any(map(args.out.samefile, tables)):
        raise ValueError(
            f"{args.out} is read as a time series; choose another --out for the results"
        )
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


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Warnings are shown as usual, and kept for those who read only the report."""
    notes, show = [], warnings.showwarning

    def note(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        notes.append(str(message))
        show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield notes

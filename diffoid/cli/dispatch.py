"""`diffoid dispatch`: from a feeder and a forecast to setpoints, and a report on their risk."""

import argparse
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from diffoid._files import write_text
from diffoid.cli import options, risk_options
from diffoid.cli.dispatch_report import comparison, headline, render_report
from diffoid.cli.dispatch_schedule import Schedule, Settings, make_schedule
from diffoid.cli.output import format_table, write_csv
from diffoid.data.correlation import error_correlation
from diffoid.data.weights import PAPER_WEIGHTS

_FILES = ("dispatch.csv", "steps.csv", "report.html")
_MAX_SAMPLE_VALUES = 100_000_000  # of one step; 0.8 GB, and several times that while it is drawn
_DECIMALS = 6
_FAILURES_SHOWN = 5


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "dispatch",
        help="plan each inverter's curtailment and reactive power from a forecast",
        description="Plan each inverter's curtailment and reactive power for every step of a "
        f"forecast, and simulate the risk that remains. Writes {', '.join(_FILES)}.",
    )
    parser.add_argument(
        "forecast",
        type=Path,
        metavar="FORECAST",
        help=".csv or .xlsx with the columns timestamp, pv_<name> and load_<name>, in kW",
    )
    options.add_feeder_options(parser)
    risk_options.add_to(parser)
    options.add_history_options(parser)
    options.add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    device = options.load_device(args)
    with _noting_warnings() as notes:
        feeder = options.load_feeder(args)
        for name in ("scenarios", "draws"):
            if getattr(args, name) > (most := _MAX_SAMPLE_VALUES // len(feeder.inverter_names)):
                raise ValueError(f"--{name} is {getattr(args, name)}; this feeder allows {most}")
        weights = risk_options.choose_weights(args, feeder)
        history = options.load_history(args, args.forecast, feeder)
        if history.forecast is not None:
            warnings.warn(
                "the forecast_ columns are not used: here the pv_ columns are the forecast",
                stacklevel=1,
            )
        sigma, sigma_source = risk_options.choose_sigma(history, args.sigma)
        correlation = error_correlation(feeder, args.correlation_length)
    out = options.load_out(args)
    paths = [out / name for name in _FILES]
    if any(path.exists() and path.samefile(args.forecast) for path in paths):
        raise ValueError(f"the results would overwrite {args.forecast}; choose another --out")

    settings = Settings(
        weights=weights,
        sigma=sigma,
        correlation=correlation,
        scenarios=args.scenarios,
        draws=args.draws,
        seed=args.seed,
        device=device,
    )
    schedule = make_schedule(feeder, history, settings)
    _write_setpoints(paths[0], schedule)
    _write_steps(paths[1], schedule)
    inputs = _describe_inputs(args, schedule, weights, sigma_source)
    write_text(paths[2], render_report(schedule, inputs, notes))

    print(
        textwrap.fill(headline(schedule), 80, break_on_hyphens=False),
        format_table(*comparison(schedule)),
        sep="\n\n",
    )
    print(f"\nWrote {', '.join(_FILES)} to {out}", flush=True)
    _warn_of_failures(schedule)


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Warnings are shown as usual, and kept for those who read only the report."""
    notes, show = [], warnings.showwarning

    def note(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        notes.append(str(message))
        show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield notes


def _describe_inputs(
    args: argparse.Namespace, schedule: Schedule, weights: dict[str, Any], sigma_source: str
) -> dict[str, str]:
    feeder = schedule.feeder
    values = ", ".join(f"{name} = {weights[name]:.4g}" for name in PAPER_WEIGHTS)
    if "surplus_weights" in weights:
        values += ", and a surplus weight for each inverter"
    if args.risk_weight is not None:
        values += " (c_R from --risk-weight)"
    source = args.feeder.name if args.feeder else "the paper's"
    return {
        "Forecast": args.forecast.name,
        "Feeder": f"{source}: {len(feeder.bus_names)} buses, {len(feeder.inverter_names)} "
        f"inverters of {feeder.rating.sum():,.0f} kVA in all, {len(feeder.load_names)} loads",
        "Weights": f"{args.weights.name if args.weights else 'from the paper'}: {values}",
        "Forecast error": f"truncated Gaussian, σ {sigma_source}, "
        f"correlation length {args.correlation_length:g} m",
        "Samples for each step": f"{args.scenarios:,} to plan, and {args.draws:,} others to "
        f"simulate; seed {args.seed}",
    }


def _write_setpoints(path: Path, schedule: Schedule) -> None:
    """A step with no plan has empty cells, so that nobody sends its zeros to an inverter."""
    names, forecast = schedule.feeder.inverter_names, schedule.history.pv.numpy()

    def rows() -> Iterator[tuple[object, ...]]:
        for step, status in enumerate(schedule.status):
            label, curtailment = schedule.label(step), schedule.curtailment[step]
            cap = (schedule.presumed[step] - curtailment).clip(min=0)
            powers = np.stack([curtailment, schedule.reactive[step], cap, forecast[step]], axis=1)
            if status != "solved":
                powers[:, :3] = np.nan
            for name, selected, values in zip(
                names, schedule.selected[step], powers.round(_DECIMALS).tolist(), strict=True
            ):
                yield label, name, int(selected), *values, status

    header = "timestamp inverter selected curtailment_kw reactive_kvar output_cap_kw forecast_kw"
    write_csv(path, [*header.split(), "status"], rows())


def _write_steps(path: Path, schedule: Schedule) -> None:
    columns = {
        "inverters_selected": schedule.selected.sum(1),
        "curtailment_kw": schedule.curtailment.sum(1),
        "reactive_kvar": np.abs(schedule.reactive).sum(1),
    }
    for suffix, result in ("", schedule.controlled), ("_no_control", schedule.uncontrolled):
        columns |= {
            f"overvoltage_risk{suffix}": result.over,
            f"undervoltage_risk{suffix}": result.under,
            f"highest_voltage_pu{suffix}": result.highest,
            f"lowest_voltage_pu{suffix}": result.lowest,
        }
    values = np.stack(list(columns.values()), axis=1).round(_DECIMALS).tolist()
    rows = (
        (schedule.label(step), *values[step], status) for step, status in enumerate(schedule.status)
    )
    write_csv(path, ["timestamp", *columns, "status"], rows)


def _warn_of_failures(schedule: Schedule) -> None:
    failed = np.flatnonzero(~schedule.solved)
    if len(failed):
        lines = [f"{len(failed)} of {len(schedule.status)} steps have no plan:"]
        lines += [f"  {schedule.label(s)} {schedule.status[s]}" for s in failed[:_FAILURES_SHOWN]]
        if len(failed) > _FAILURES_SHOWN:
            lines.append(f"  and {len(failed) - _FAILURES_SHOWN} more, listed in steps.csv")
        warnings.warn("\n".join(lines), stacklevel=1)

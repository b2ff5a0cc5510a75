"""What `diffoid tune` and `diffoid train` share: the prices, and the account of a set of plans."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from diffoid.cli import options
from diffoid.learning.hours import Scores

_PRICES = {
    "overvoltage_price": (2000.0, "of a pu above the limit at one bus"),
    "loss_price": (1.0, "of a kW of losses"),
    "curtailment_price": (0.5, "of a kW of curtailment that is procured"),
    "selection_price": (0.9, "of a kVA that an inverter is called for"),
}
_FAILURES_SHOWN = 5
_MOST_SCENARIOS = 100_000

# The keys of `summarise`, with their headings and formats.
MEASURES = {
    "cost": ("cost of an hour", ".3f"),
    "procurement": ("procurement", ".3f"),
    "losses": ("losses", ".3f"),
    "overvoltage": ("overvoltage", ".3f"),
    "overvoltage_share": ("hours over the limit", ".2%"),
    "curtailed_kwh_per_day": ("energy curtailed (kWh a day)", ".2f"),
    "inverter_hours_per_day": ("inverters called (hours a day)", ".1f"),
}


def scenario_count(text: str) -> int:
    """A type for `add_argument`."""
    if (count := options.count(text)) > _MOST_SCENARIOS:
        raise argparse.ArgumentTypeError(f"{text!r} is more than {_MOST_SCENARIOS}")
    return count


def add_price_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("prices for an hour, which make up the simulated cost")
    for name, (default, meaning) in _PRICES.items():
        group.add_argument(
            "--" + name.replace("_", "-"),
            type=options.non_negative,
            default=default,
            metavar="PRICE",
            help=f"{meaning} (default: %(default)g)",
        )


def load_prices(args: argparse.Namespace) -> tuple[dict[str, float], dict[str, float]]:
    """The keywords of `Outcome.cost`, and the layer's weights that stand for the same prices."""
    prices = {name: getattr(args, name) for name in _PRICES}
    return prices, {
        "c_L": args.loss_price,
        "c_P": args.curtailment_price,
        "c_z": args.selection_price,
    }


def protect_inputs(args: argparse.Namespace, outputs: Iterable[str]) -> None:
    written = [args.out / name for name in outputs]
    for given in filter(None, (args.history, args.feeder)):
        if given.exists() and any(out.exists() and out.samefile(given) for out in written):
            raise ValueError(f"the results would overwrite {given}; choose another --out")


def summarise(scores: Scores, steps_per_day: float, step_hours: float) -> dict[str, float]:
    hours_per_day = steps_per_day * step_hours
    means = {
        "cost": scores.cost,
        "procurement": scores.procurement,
        "losses": scores.losses,
        "overvoltage": scores.overvoltage,
        "overvoltage_share": scores.over_limit,
        "curtailed_kwh_per_day": hours_per_day * scores.curtailed,
        "inverter_hours_per_day": hours_per_day * scores.called,
    }
    return {name: value.double().mean().item() for name, value in means.items()}


def by_measure(rows: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    """As report.json holds them: `test_cost.tuned`, and so on."""
    table: dict[str, dict[str, float]] = {}
    for method, row in rows.items():
        for measure, value in row.items():
            table.setdefault(f"test_{measure}", {})[method] = value
    return table


def list_failures(scores: Scores, label: Callable[[int], str]) -> list[dict[str, Any]]:
    """The steps with no plan, and those where the plan met a fault that the cost does not price."""
    collapsed, under = (mask.any(1).tolist() for mask in (scores.collapsed, scores.under_limit))
    failures = []
    for step, status in enumerate(scores.status):
        if status == "solved" and collapsed[step]:
            status = "voltage collapse: the power flow has no solution at the power that came"
        elif status == "solved" and under[step]:
            status = "undervoltage: the plan did not keep the lower limit at the power that came"
        if status != "solved":
            failures.append({"time": label(step), "status": status})
    return failures


def warn_of_failures(failures: list[dict[str, Any]]) -> None:
    if failures:
        lines = [
            f"the limits could not be kept in {len(failures)} of the steps; one that has no plan "
            "counts as one without control:"
        ]
        lines += [f"  {row['time']} {row['status']}" for row in failures[:_FAILURES_SHOWN]]
        if len(failures) > _FAILURES_SHOWN:
            lines.append(f"  and {len(failures) - _FAILURES_SHOWN} more, listed in report.json")
        warnings.warn("\n".join(lines), stacklevel=1)

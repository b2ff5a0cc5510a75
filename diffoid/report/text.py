"""What commands print."""

import math
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from diffoid.grid.feeder import Feeder

_FAILURES_SHOWN = 5
_RARE = ("collapse_share", "overload_share", "overload")  # shown only if they happened


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned plain text: the first column to the left, the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in lines
    )


def printable(cell: object) -> str:
    text = f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    return "".join(letter if letter.isprintable() else " " for letter in text)


def paragraph(text: str) -> str:
    return textwrap.fill(text, 80, break_on_hyphens=False)


def number(value: float, spec: str, missing: str = "") -> str:
    return missing if math.isnan(value) else format(value, spec)


def describe_feeder(feeder: Feeder) -> str:
    stored = len(feeder.storage_names)
    return (
        f"{len(feeder.bus_names)} buses, {len(feeder.inverter_names)} inverters of "
        f"{feeder.rating.sum():,.0f} kVA in all, {len(feeder.load_names)} loads"
        + f", {stored} storage units" * bool(stored)
        + "; its own curves are simulated too" * (feeder.curves is not None)
    )


def not_optimal(count: int, total: int) -> str:
    """A sentence, or nothing if all plans are optimal."""
    if not count:
        return ""
    return (
        f"{count:,} of {total:,} plans {'is' if count == 1 else 'are'} not optimal. Such a plan "
        "keeps the limits, but may curtail more than it needs to."
    )


def estimated_pv(names: Sequence[str], feeder: Feeder) -> str:
    """A sentence, or nothing if all PV is measured."""
    if not names:
        return ""
    return (
        f"The PV of {len(names):,} of {len(feeder.inverter_names):,} inverters is estimated from "
        "import and export. The net power is as measured; PV output, loads and shares of PV are "
        "estimates."
    )


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def saving_sentence(method: str, baseline: str, saving: Mapping[str, float]) -> str:
    share, low, high = (number(saving[key], ".1%", "n/a") for key in ("share", "low", "high"))
    return (
        f"{method} saves {share} of the cost of {baseline} (95% interval over the test days: "
        f"{low} to {high})."
    )


def is_shown(measure: str, test: pd.DataFrame, settings: Mapping[str, object]) -> bool:
    """Whether a measure of the test days says something in a run with these settings."""
    if measure in ("controlled_overvoltage_share", "one_minus_beta"):
        return settings["risk"] == "voltage" or settings["test_from"] is not None
    return measure in test and (measure not in _RARE or test[measure].any())


def warn_of_steps(heading: str, failures: pd.DataFrame, listed_in: str) -> None:
    """`failures` has two columns, a step's time and its status."""
    if len(failures):
        lines = [f"  {time} {status}" for time, status in failures.to_numpy()[:_FAILURES_SHOWN]]
        if len(failures) > _FAILURES_SHOWN:
            lines.append(f"  and {len(failures) - _FAILURES_SHOWN} more, listed in {listed_in}")
        warnings.warn("\n".join([heading, *lines]), stacklevel=1)


def warn_of_failures(failures: pd.DataFrame) -> None:
    heading = (
        f"the limits could not be kept in {len(failures)} of the steps; one that has no plan "
        "counts as one without control:"
    )
    warn_of_steps(heading, failures, "report.json")

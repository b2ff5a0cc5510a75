"""A time series of PV output and load, matched to a feeder by name."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._files import PathLike
from diffoid.data.columns import UNITS, Columns, is_heading, match_columns, unit_named
from diffoid.data.plausibility import Powers, check_powers
from diffoid.data.tables.numerals import DECIMALS, read_numbers
from diffoid.data.tables.table import CellTable, read_table
from diffoid.data.tables.timeline import build_timeline, find_zone
from diffoid.data.tables.timestamps import DATE_ORDERS, read_stamps
from diffoid.grid.feeder import Feeder

_KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3}


@dataclass(frozen=True, eq=False)
class History:
    """T steps of power for a feeder's H inverters and L loads, in float64.

    Attributes:
        time: (T,) the steps, in order, on the file's own clock.
        step_hours: the length of a step. Energy in kWh is power times this.
        pv: (T, H) available PV power in kW.
        load_p, load_q: (T, L) in kW and kvar.
        forecast, sigma: (T, H) the file's forecast of `pv` and the standard deviation of its
            error, in kW, or None.
        extra: (T, E) any further columns of numbers, which `extra_names` names.
        day: (T,) the local calendar day of each step, numbered 0, 1, 2, … as they come.
    """

    time: pd.DatetimeIndex
    step_hours: float
    pv: Tensor
    load_p: Tensor
    load_q: Tensor
    forecast: Tensor | None
    sigma: Tensor | None
    extra: Tensor
    extra_names: tuple[str, ...]
    day: Tensor


def calendar_days(time: pd.DatetimeIndex) -> Tensor:
    return torch.from_numpy(pd.factorize(time.tz_localize(None).normalize())[0]).long()


def read_history(
    path: PathLike,
    feeder: Feeder,
    *,
    load_power_factor: float = 0.9,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    allow_gaps: bool = False,
) -> History:
    """Read a CSV file or an .xlsx workbook, as docs/time-series.md describes.

    The columns are `timestamp`, `pv_<name>` for each inverter and `load_<name>` for each load,
    and optionally `forecast_<name>` and `sigma_<name>`. With no load columns at all, the feeder's
    own loads are used, with a warning. What can be read in two ways is an error, never a guess.

    Args:
        load_power_factor: gives the reactive part of the `load_` columns, which is inductive.
        unit: "W", "kW" or "MW", or "Wh", "kWh" or "MWh" for the energy of a step. By default it
            is the one in a column's heading, or else kW.
        timezone: of the local clock, such as "Europe/Berlin" or "+01:00". Times that carry an
            offset are converted to it.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        encoding: of a text file that is not Unicode.
        sheet: the name of one in a workbook.
        allow_gaps: accept missing steps. Nothing is filled in.
    """
    if not 0 < load_power_factor <= 1:
        raise ValueError(f"load_power_factor is {load_power_factor}, but must be in (0, 1]")
    for name, value, choices in (
        ("unit", unit, UNITS),
        ("date_order", date_order, DATE_ORDERS),
        ("decimal", decimal, DECIMALS),
    ):
        if value is not None:
            checks.require_choice(name, value, choices)
    zone = None if timezone is None else find_zone(timezone)

    names = (*feeder.inverter_names, *feeder.load_names)
    table = read_table(Path(path), is_heading, names=names, encoding=encoding, sheet=sheet)
    table, columns = _take_row_of_units(table, match_columns(table, feeder))
    clock, offsets = read_stamps(
        table,
        columns.time,
        date_order=date_order,
        has_timezone=zone is not None,
        allow_gaps=allow_gaps,
    )
    time, rows, hours = build_timeline(
        table, columns.time[0], clock, offsets, zone=zone, allow_gaps=allow_gaps
    )
    table, day = table.take(rows), calendar_days(time)
    values = read_numbers(table, [c for kind in columns.powers.values() for c in kind], decimal)
    powers = {  # a unit in a column's heading comes before the one for the whole file
        kind: _in_kilowatts(table, values, {c: columns.units.get(c, unit) for c in indices}, hours)
        for kind, indices in columns.powers.items()
    }
    check_powers(powers, feeder, day.numpy(), hours)

    if "load" in powers:
        load_p = _tensor(powers["load"].values)
        load_q = load_p * math.tan(math.acos(load_power_factor))
    else:
        load_p, load_q = (load.repeat(len(day), 1) for load in (feeder.load_p, feeder.load_q))
        if feeder.load_names:
            warnings.warn(
                f"{path} has no load_ columns, so the feeder's own loads, "
                f"{feeder.load_p.sum():.4g} kW in all, are used at every step",
                stacklevel=2,
            )
    solar = {kind: _tensor(p.values.clip(min=0)) for kind, p in powers.items() if kind != "load"}
    extra = _columns_of_numbers(table, values, columns.further)
    return History(
        time=time,
        step_hours=hours,
        pv=solar["pv"],
        load_p=load_p,
        load_q=load_q,
        forecast=solar.get("forecast"),
        sigma=solar.get("sigma"),
        extra=_tensor(values[:, extra]),
        extra_names=tuple(table.header[column] for column in extra),
        day=day,
    )


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))


def _take_row_of_units(table: CellTable, columns: Columns) -> tuple[CellTable, Columns]:
    units = {
        column: unit
        for kind in columns.powers.values()
        for column in kind
        if (unit := unit_named(table.cell(0, column)))
    }
    if len(table.codes) < 2 or len(units) < max(1, sum(map(len, columns.powers.values()))):
        return table, columns
    return table.take(slice(1, None)), replace(columns, units=units)


def _in_kilowatts(
    table: CellTable, values: np.ndarray, units: dict[int, str | None], step_hours: float
) -> Powers:
    scale = [
        _KILO[name.removesuffix("h")] / (step_hours if name.endswith("h") else 1)
        for name in (given or "kW" for given in units.values())
    ]
    stated = np.array([given is not None for given in units.values()], dtype=bool)
    return Powers(table, [*units], values[:, [*units]] * scale, stated)


def _columns_of_numbers(table: CellTable, values: np.ndarray, further: list[int]) -> list[int]:
    """Columns of text are notes. One with only a few flaws was meant as numbers, so it is named."""
    flawed = np.isnan(values)
    for column in further:
        if 0 < flawed[:, column].mean() <= 0.5:
            row = int(flawed[:, column].argmax())
            problem = f"{table.cell(row, column)!r:.40} is not a number, so the column is left out"
            warnings.warn(table.message(row, column, problem), stacklevel=3)
    return [column for column in further if not flawed[:, column].any()]

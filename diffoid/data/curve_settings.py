"""Curves as a table for an installer: a row for each inverter, in pu and per cent of its rating."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

import pandas as pd

from diffoid._files import PathLike
from diffoid.data.tables.numerals import parse_number
from diffoid.data.tables.sources import read_table
from diffoid.data.tables.table import CellColumn, CellTable, as_text
from diffoid.data.tables.words import fold
from diffoid.data.tables.writing import write_csv
from diffoid.grid.control.curves import CHOICES, RESPONSE_TIME, Curves
from diffoid.grid.control.stacking import InverterSettings, stack, unstack
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import some

_POINT_COLUMNS = {
    "volt_watt": ("volt_watt_v{}_pu", "volt_watt_p{}_percent"),
    "volt_var": ("volt_var_v{}_pu", "volt_var_q{}_percent"),
}
_RESPONSE_COLUMNS = ("volt_watt_response_s", "volt_var_response_s")
_NAME, _RATING, _EXPORT = "inverter", "rating_kva", "export_limit_kw"
_TAPER_COLUMNS = ("volt_var_from_percent", "volt_var_full_from_percent")
_MAX_REACTIVE = "max_reactive_percent"
_KNOWN = re.compile(
    "|".join(
        [_NAME, _RATING, _EXPORT, _MAX_REACTIVE, *_RESPONSE_COLUMNS, *_TAPER_COLUMNS, *CHOICES]
    )
    + "".join(f"|{c.format('[1-9][0-9]*')}" for pair in _POINT_COLUMNS.values() for c in pair)
)
_SETTING = re.compile(r"volt_?(watt|var)|export|max_reactive")  # other columns are the user's notes
_RATING_TOLERANCE = 0.01


def save_curves(path: PathLike, curves: Curves, feeder: Feeder) -> None:
    """Write the settings of each of the feeder's inverters as a CSV file, atomically."""
    write_csv(path, settings_table(curves, feeder))


def settings_table(curves: Curves, feeder: Feeder) -> pd.DataFrame:
    """The rarer settings have a column only where they are used."""
    rows = []
    inverters = unstack(curves, len(feeder.inverter_names))
    for name, rating, settings in zip(
        feeder.inverter_names, feeder.rating.tolist(), inverters, strict=True
    ):
        row = {_NAME: name, _RATING: rating}
        for (kind, (voltage, share)), response, seconds in zip(
            _POINT_COLUMNS.items(), _RESPONSE_COLUMNS, settings["response_time"], strict=True
        ):
            if kind in settings:
                for number, point in enumerate(settings[kind], 1):
                    row |= {voltage.format(number): point[0], share.format(number): 100 * point[1]}
                row[response] = seconds
                if getattr(curves, f"{kind}_base") != "rating":
                    row[f"{kind}_base"] = settings[f"{kind}_base"]
        if "volt_var" in settings:
            row["priority"] = settings["priority"]
            if (curves.max_reactive < 1).any():
                row[_MAX_REACTIVE] = 100 * settings["max_reactive"]
            for column, share in zip(
                _TAPER_COLUMNS, settings.get("volt_var_taper", ()), strict=False
            ):
                row[column] = 100 * float(share)
        if "export_limit" in settings:
            row[_EXPORT] = settings["export_limit"]
        rows.append(row)
    return pd.DataFrame(rows).replace(math.inf, math.nan)


def load_curves(path: PathLike, feeder: Feeder) -> Curves:
    """The curves in a file of `save_curves`, in the order of `feeder`.

    The file may have been through a spreadsheet. An empty cell turns that setting off.
    """
    path = Path(path)
    try:
        table = read_table(
            path, lambda cell: 3 * bool(_KNOWN.fullmatch(fold(cell))), names=feeder.inverter_names
        )
    except ValueError as error:
        if "column names" not in str(error):
            raise
        raise ValueError(
            f"{path}: no row has the column names; it should read like "
            f"{_NAME},volt_watt_v1_pu,volt_watt_p1_percent,…"
        ) from None
    columns = _columns(table)
    rows = _rows(table, columns[_NAME], feeder.inverter_names)
    return stack(
        [
            _Row(table, columns, row).settings(rating)
            for row, rating in zip(rows, feeder.rating.tolist(), strict=True)
        ]
    )


def _columns(table: CellTable) -> dict[str, CellColumn]:
    columns: dict[str, CellColumn] = {}
    for column in table.columns:
        if (name := fold(heading := column.heading)) in columns:
            raise ValueError(f"{table.source}: the column {heading!r} is given twice; keep one")
        if _KNOWN.fullmatch(name):
            columns[name] = column
        elif _SETTING.match(name):
            raise ValueError(
                f"{table.source}: {heading!r} is no setting; columns read like volt_watt_v1_pu, "
                f"volt_var_q4_percent or {_EXPORT}"
            )
    if _NAME not in columns:
        raise ValueError(f"{table.source}: there is no column {_NAME!r} with the inverters' names")
    return columns


def _rows(table: CellTable, column: CellColumn, names: tuple[str, ...]) -> list[int]:
    """The row of each inverter. Case and spaces count only where they tell two names apart."""
    known = {fold(name): name for name in names} | {name: name for name in names}
    rows: dict[str, int] = {}
    for row in range(len(table)):
        text = as_text(column.cell(row))
        if (name := known.get(text) or known.get(fold(text.removeprefix("'")))) is None:
            raise table.error(
                row, column.heading, f"the feeder has no {text!r}, only {some(names)}"
            )
        if rows.setdefault(name, row) != row:
            raise table.error(row, column.heading, f"{text!r} has a row already; keep one")
    if missing := [name for name in names if name not in rows]:
        raise ValueError(
            f"{table.source}: there is no row for {some(missing)}; an inverter with no curve needs "
            "one with just its name"
        )
    return [rows[name] for name in names]


class _Row:
    def __init__(self, table: CellTable, columns: dict[str, CellColumn], row: int) -> None:
        self.table, self.columns, self.row = table, columns, row
        self.cells = {name: column.cell(row) for name, column in columns.items()}
        self.cells = {name: cell for name, cell in self.cells.items() if cell != ""}

    def settings(self, rating: float) -> InverterSettings:
        if abs(self.number(_RATING, rating) / rating - 1) > _RATING_TOLERANCE:
            raise self.error(
                _RATING,
                f"the feeder's inverter has {rating:g} kVA, and the shares are of the rating; "
                "check the feeder, or empty this cell",
            )
        settings: dict[str, Any] = {
            name: fold(str(self.cells[name])) for name in CHOICES if name in self.cells
        }
        settings |= {kind: points for kind in _POINT_COLUMNS if (points := self.points(kind))}
        settings["response_time"] = list(map(self.number, _RESPONSE_COLUMNS, RESPONSE_TIME))
        settings["max_reactive"] = self.number(_MAX_REACTIVE, 100) / 100
        if self.cells.keys() & set(_TAPER_COLUMNS):
            settings["volt_var_taper"] = [self.number(name, 0) / 100 for name in _TAPER_COLUMNS]
        if _EXPORT in self.cells:
            settings["export_limit"] = self.number(_EXPORT)
        try:
            Curves(**settings)
        except ValueError as error:
            place = f"{self.table.source}, row {self.table.places([self.row]).rows[0]}"
            raise ValueError(f"{place}: {error}") from None
        return settings

    def points(self, kind: str) -> list[list[float]]:
        given = {name for name in self.cells if re.match(rf"{kind}_[vpq]\d", name)}
        points = []
        for number in itertools.count(1):
            if not given:
                break
            voltage, share = (column.format(number) for column in _POINT_COLUMNS[kind])
            if missing := {voltage, share} - given:
                raise self.error(min(given), f"this needs {min(missing)} too")
            points.append([self.number(voltage), self.number(share) / 100])
            given -= {voltage, share}
        if kind == "volt_watt" and points and points[0][1] == 0.01:
            raise self.error(
                _POINT_COLUMNS[kind][1].format(1),
                "the shares look like fractions; give them in per cent, such as 100",
            )
        return points

    def number(self, name: str, default: float = math.nan) -> float:
        if name not in self.cells:
            return default
        cell = self.cells[name]
        if isinstance(cell, str) and name.endswith("percent"):
            cell = cell.removesuffix("%").strip()
        # No setting but a rating or an export limit comes near 1000, so 1,035 has a decimal comma.
        comma = "," in str(cell) and "." not in str(cell)
        if comma and name in (_RATING, _EXPORT) and self.table.delimiter == ",":
            comma = not re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", str(cell))
        if math.isnan(value := parse_number(cell, "," if comma else ".")):
            raise self.error(name, f"{cell!r:.40} is not a number")
        return value

    def error(self, name: str, problem: str) -> ValueError:
        return self.table.error(self.row, self.columns[name].heading, problem)

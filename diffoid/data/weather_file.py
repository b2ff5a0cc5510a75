"""The hours of an EPW or TMY3 file. pvlib reads them, once a spreadsheet's traces are undone."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from diffoid.data.tables.numerals import parse_number
from diffoid.data.tables.text import read_rows
from diffoid.data.tables.timeline import minutes_apart

_TYPICAL_YEAR = 2001  # any year without a leap day
_EPW_HEADER_ROWS, _EPW_COLUMNS = 8, 35
_TMY3_TIME = ("Date (MM/DD/YYYY)", "Time (HH:MM)")
# pvlib's name: the TMY3 heading, the EPW column, and the range. Both formats mark a missing value
# with a number outside it.
_MEASURES = {
    "ghi": ("GHI (W/m^2)", 13, 0, 2000),
    "dni": ("DNI (W/m^2)", 14, 0, 2000),
    "dhi": ("DHI (W/m^2)", 15, 0, 2000),
    "temp_air": ("Dry-bulb (C)", 6, -90, 70),
    "wind_speed": ("Wspd (m/s)", 21, 0, 90),
}
_SITE = (("latitude", 90), ("longitude", 180), ("time zone", 14), ("altitude", 9000))

_Rows = list[tuple[int, list[str]]]


def read_hours(pvlib: Any, path: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns of `_MEASURES`, indexed by the start of the hour, and the file's site."""
    try:
        rows = read_rows(path)
        starts = (at for at, (_, cells) in enumerate(rows) if cells[0].upper() == "LOCATION")
        start = next(starts, None)
        if start is None:
            rows, text = _clean_tmy3(rows)
        else:
            rows, text = _clean_epw(rows[start:])
        if not rows:
            raise ValueError("there are no hours under the header")
        reader = pvlib.iotools.read_tmy3 if start is None else pvlib.iotools.read_epw
        try:
            hours, site = reader(io.StringIO(text))
        except (ValueError, TypeError, AttributeError) as error:
            reason = str(error).partition(". You might")[0]
            raise ValueError(f"a date or an hour is not as the format has it ({reason})") from None
        time = hours.index
        if start is None:  # TMY3 labels an hour by its end
            time = time - pd.Timedelta(hours=1)
        return hours[list(_MEASURES)].set_axis(_consecutive(time, rows)), site
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _clean_epw(rows: _Rows) -> tuple[_Rows, str]:
    """The rows of hours, and the file's text with only what is needed, as the format spells it."""
    site = _site(rows[0], (-4, -3, -2, -1))
    lines = [",".join(["LOCATION", *[""] * 5, *site]), *["-"] * (_EPW_HEADER_ROWS - 1)]
    hours = [row for row in rows if not re.match("[a-zA-Z#]", row[1][0])]
    for row in hours:
        cells = [""] * _EPW_COLUMNS
        for column, (name, most) in enumerate(
            (("year", 2200), ("month", 12), ("day", 31), ("hour", 24))
        ):
            cells[column] = f"{_number(row, column, name, 1, most):g}"
        for name, (_, column, least, most) in _MEASURES.items():
            cells[column] = repr(_number(row, column, name, least, most))
        lines.append(",".join(cells))
    return hours, "\n".join(lines)


def _clean_tmy3(rows: _Rows) -> tuple[_Rows, str]:
    """As `_clean_epw`."""
    first = _letters(_TMY3_TIME[0])
    header = next((at for at, row in enumerate(rows[:100]) if first in map(_letters, row[1])), 0)
    station = next((row for row in rows[:header] if row[1][0].isdecimal()), None)
    if station is None:
        raise ValueError(
            "this is not an EPW file, which starts with LOCATION, nor a TMY3 file, which has a "
            f"row for its site and then the heading {_TMY3_TIME[0]!r}"
        )
    found = [_letters(heading) for heading in rows[header][1]]
    headings = [*_TMY3_TIME, *(heading for heading, *_ in _MEASURES.values())]
    for heading in headings:
        if _letters(heading) not in found:
            raise ValueError(f"row {rows[header][0]} lacks the TMY3 heading {heading!r}")
    date, time, *columns = (found.index(_letters(heading)) for heading in headings)
    latitude, longitude, zone, altitude = _site(station, (-3, -2, -4, -1))
    lines = [",".join(["0", "", "", zone, latitude, longitude, altitude]), ",".join(headings)]
    hours = rows[header + 1 :]
    for row in hours:
        cells = [
            _matching(row, date, headings[0], r"\d\d?/\d\d?/\d{4}"),
            _matching(row, time, headings[1], r"\d\d?:00(:00)?"),
        ]
        for column, (heading, _, least, most) in zip(columns, _MEASURES.values(), strict=True):
            cells.append(repr(_number(row, column, heading, least, most)))
        lines.append(",".join(cells))
    return hours, "\n".join(lines)


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _site(row: tuple[int, list[str]], places: Sequence[int]) -> list[str]:
    """The values of `_SITE`. Their places count from the row's end, as a name may hold a comma."""
    width = max(4, *(at + 1 for at, cell in enumerate(row[1]) if cell))
    return [
        repr(_number(row, width + place, name, -most, most))
        for place, (name, most) in zip(places, _SITE, strict=True)
    ]


def _matching(row: tuple[int, list[str]], column: int, name: str, pattern: str) -> str:
    cell = "".join(row[1][column : column + 1])
    if not re.fullmatch(pattern, cell):
        raise ValueError(f"row {row[0]}, column {name!r}: {cell!r:.40} must have that form")
    return cell


def _number(row: tuple[int, list[str]], column: int, name: str, least: int, most: int) -> float:
    cell = "".join(row[1][column : column + 1])
    by_point, by_comma = parse_number(cell, "."), parse_number(cell, ",")
    # The ranges are narrow enough to tell a decimal mark from a separator of thousands.
    values = {value for value in (by_point, by_comma) if least <= value <= most}
    if len(values) == 2 and "." in cell:
        return by_point
    if len(values) == 1:
        return values.pop()
    problem = f"is missing or out of range; give a value from {least} to {most}"
    if math.isnan(by_point) and math.isnan(by_comma):
        problem = "is not a number; put one in its place"
    elif values:
        problem = f"may be {by_point:g} or {by_comma:g}; write it with a decimal point"
    raise ValueError(f"row {row[0]}, column {name!r}: {cell!r:.40} {problem}")


def _consecutive(time: pd.DatetimeIndex, rows: _Rows) -> pd.DatetimeIndex:
    """`time`, moved into one year if its months come from several."""
    if time.year.nunique() > 1 and (minutes_apart(time) != 60).any():
        # pvlib puts the hour that ends on 28 February of a leap year at 24:00 on the 29th.
        day = np.where(time.month == 2, np.minimum(time.day, 28), time.day)
        parts = {"year": _TYPICAL_YEAR, "month": time.month, "day": day, "hour": time.hour}
        time = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts))).tz_localize(time.tz)
    if (breaks := minutes_apart(time) != 60).any():
        at = int(breaks.argmax())
        raise ValueError(
            f"row {rows[at + 1][0]} is not one hour after row {rows[at][0]}; "
            "give one row for each hour, in order"
        )
    return time

"""Dates and times as people write them."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffoid.data.tables.table import Cell, CellTable

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at|t|[年月日]")
# Hours east of UTC. Abbreviations with several meanings, such as CST and IST, need `timezone`.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1},
    **{"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "awst": 8, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_STAMP = re.compile(
    r"""(?P<date>.*?\d.*?)
    (?: (?:[\s,_]+|t) (?P<hour>\d\d?)
        (?: [:.h] (?P<minute>\d\d) (?: [:.] (?P<second>\d\d (?:[.,]\d+)?) )? | (?=\s*[ap]\.?m) )
        \s* (?: (?P<half>[ap]) \.?\s?m\.? | uhr | h )?
        \s* (?P<zone>[a-z]{1,5})?
        \s* (?: (?P<sign>[+−-]) (?P<hours>\d\d?) :? (?P<minutes>\d\d)? )?
    )?""",
    re.VERBOSE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t_ ]?(\d\d)(\d\d)(\d\d)?(z|[+-]\d{4})?")
_EPOCH = dt.date(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = 25569
_DAY = 86400
_EXAMPLE = "write it like 2024-06-21 13:00"


class _Stamp(NamedTuple):
    date: str
    seconds: float  # since midnight
    offset: float  # seconds east of UTC; NaN if none is given


def read_stamps(
    table: CellTable,
    columns: Sequence[int],
    *,
    date_order: str | None,
    has_timezone: bool,
    allow_gaps: bool,
) -> tuple[pd.DatetimeIndex, np.ndarray | None]:
    """Each row's clock time as written, and its offset from UTC in seconds if it has one.

    `columns` are the timestamp's, or the date's and the time's.
    """
    column = columns[0]
    stamps = []
    cells = table.column(column)
    if len(columns) == 2:
        dates = (str(date).removesuffix(" 00:00:00") for date in cells)  # as a workbook has them
        times = table.column(columns[1])
        cells = [f"{date} {time}".strip() for date, time in zip(dates, times, strict=True)]
    for row, text in enumerate(cells):
        try:
            stamps.append(_split(text, has_timezone))
        except ValueError as error:
            raise table.error(row, column, str(error)) from None
    days = _read_days(table, column, [stamp.date for stamp in stamps], date_order, allow_gaps)
    seconds = days * _DAY + np.rint([stamp.seconds for stamp in stamps]).astype(np.int64)
    clock = pd.DatetimeIndex(seconds.astype("datetime64[s]")).as_unit("ns")

    offsets = np.array([stamp.offset for stamp in stamps])
    bare = np.isnan(offsets)
    if bare.all():
        return clock, np.zeros(len(clock)) if "utc" in table.header[column].lower() else None
    if bare.any():
        raise table.error(
            int(bare.argmax()), column, "this row has no time zone, unlike others; add its offset"
        )
    return clock, offsets


def _split(cell: Cell, has_timezone: bool) -> _Stamp:
    if cell == "":
        raise ValueError("the cell is empty; give the row a time or delete it")
    text = " ".join(cell.lower().lstrip("'").split()) if isinstance(cell, str) else f"{cell:.15g}"
    unreadable = ValueError(f"{cell!r:.40} is not a date and time; {_EXAMPLE}")
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    elif re.fullmatch(r"\d{5}([.,]\d+)?|1\d{9}(\d{3})?(\.0*)?", text):
        return _from_count(float(text.replace(",", ".")))
    match = _STAMP.fullmatch(text) if len(text) < 80 else None
    if match is None:
        raise unreadable
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            raise unreadable
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 60 or seconds > _DAY:
        raise unreadable

    offset = np.nan
    if match["sign"]:
        offset = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        if offset > 14 * 3600:
            raise unreadable
        offset *= 1 if match["sign"] == "+" else -1
    elif match["zone"] in _ZONES:
        offset = 3600 * _ZONES[match["zone"]]
    elif match["zone"] and not has_timezone:
        raise ValueError(
            f"the time zone in {cell!r} is unknown or has several meanings; "
            "name it with timezone= (--timezone), such as America/Chicago"
        )
    return _Stamp(match["date"], seconds, offset)


def _from_count(count: float) -> _Stamp:
    """A spreadsheet's count of days, or Unix time in seconds or milliseconds."""
    if count < 1e5:
        seconds, offset = (count - _SPREADSHEET_EPOCH_DAYS) * _DAY, np.nan
    else:
        seconds, offset = count / (1000 if count >= 1e12 else 1), 0.0
    days, seconds = divmod(seconds, _DAY)
    return _Stamp(str(_EPOCH + dt.timedelta(days)), seconds, offset)


def _read_days(
    table: CellTable, column: int, dates: list[str], date_order: str | None, allow_gaps: bool
) -> np.ndarray:
    """Days since 1970, in the one order of day, month and year that explains every row."""
    codes, distinct = pd.factorize(np.array(dates, dtype=object))
    readings = {
        order: np.array([_day_number(date, order) for date in distinct])[codes]
        for order in ((date_order,) if date_order else DATE_ORDERS)
    }
    valid = {order: days for order, days in readings.items() if not np.isnan(days).any()}
    if not valid:
        order = min(readings, key=lambda name: np.isnan(readings[name]).sum())
        row = int(np.isnan(readings[order]).argmax())
        known = date_order or any(not np.isnan(_day_number(dates[row], o)) for o in DATE_ORDERS)
        problem = f"is no date in the order {order}" if known else "is not a date and time"
        raise table.error(row, column, f"{table.cell(row, column)!r:.40} {problem}; {_EXAMPLE}")
    if "dmy" in valid and all(re.search(r"\d\.\s?\d\d?\.|[a-z]-\d", date) for date in distinct):
        return valid["dmy"].astype(np.int64)  # as in 01.06.24 and 01-Jun-24
    if len(valid) > 1 and not allow_gaps:  # a wrong order jumps by a month or a year at midnight
        unbroken = {o: days for o, days in valid.items() if (np.diff(np.unique(days)) == 1).all()}
        valid = unbroken or valid
    (first_order, first), *others = valid.items()
    for order, days in others:
        if (differs := days != first).any():
            row = int(differs.argmax())
            one, other = (_EPOCH + dt.timedelta(int(day[row])) for day in (first, days))
            raise table.error(
                row,
                column,
                f"{table.cell(row, column)!r} may be {one.day} {one:%B %Y} ({first_order}) or "
                f"{other.day} {other:%B %Y} ({order}); say which with date_order= (--date-order)",
            )
    return first.astype(np.int64)


def _day_number(text: str, order: str) -> float:
    """NaN if `text` is no date. A year in full or a month's name overrules `order`."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = [part for part in re.findall(r"\d+|[^\W\d_]+", text) if not _FILLER.fullmatch(part)]
    if len(parts) != 3 or ":" in text:
        return np.nan
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif parts[0].isalpha():
        order = "mdy"
    elif parts[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if month.isalpha() and len(month) >= 3:
        month = next((str(n) for n, name in enumerate(_MONTHS, 1) if name.startswith(month)), "")
    try:
        full = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
        date = dt.date(full, int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days if 1900 <= full < 2200 else np.nan

"""AEMO's NEM12 records, as a table with a row for each channel and day."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from diffoid.data.tables.numerals import is_number, parse_number
from diffoid.data.tables.table import CellTable, table_of
from diffoid.data.tables.text import all_rows

HEADINGS = ("NMI", "NMI channel", "unit", "date")
_ENERGY = ("E", "B", "N")  # other suffixes are reactive energy, voltages or check meters
_NO_DATA = "N"  # the quality of an interval whose 0 is no reading
_MINUTES_IN_A_DAY = 1440


class _Stream(NamedTuple):
    """A 200 record."""

    nmi: str
    suffix: str
    unit: str
    minutes: int


@dataclass
class _DayRecord:
    """A 300 record. Its values are joined by tabs, as a list of each would take far more memory."""

    row: int
    date: str
    values: str
    updated: str

    def blank(self, first: int, last: int) -> None:
        values = self.values.split("\t")
        values[first - 1 : last] = [""] * (last - first + 1)
        self.values = "\t".join(values)


def parse(source: str, blocks: Iterator[str]) -> list[CellTable]:
    """One table for each length of interval."""
    records = _read_records(all_rows(blocks))
    streams = {one: days for one, days in records.items() if one.suffix.upper().startswith(_ENERGY)}
    if not streams:
        raise ValueError("this NEM12 file has no readings of a channel E, B or N")
    tables = []
    for minutes in sorted({stream.minutes for stream in streams}):
        clocks = [f"{at // 60}:{at % 60:02}" for at in range(0, _MINUTES_IN_A_DAY + 1, minutes)]
        header = [*HEADINGS, *map(" - ".join, itertools.pairwise(clocks))]
        rows = (
            (day.row, [stream.nmi, stream.suffix, stream.unit, day.date, *day.values.split("\t")])
            for stream, days in streams.items()
            if stream.minutes == minutes
            for day in _newest(days)
        )
        tables.append(table_of(source, header, rows))
    return tables


def _read_records(rows: Iterable[tuple[int, list[str]]]) -> dict[_Stream, list[_DayRecord]]:
    streams: dict[_Stream, list[_DayRecord]] = defaultdict(list)
    stream = day = None
    for number, cells in rows:
        record, cells = _whole(cells[0]), cells + [""] * 9
        try:
            if record == 100 and cells[1].upper() != "NEM12":
                raise ValueError(f"{cells[1]} has no intervals; ask for the meter's data as NEM12")
            if record == 200:
                stream, day = _stream(cells), None
            elif record == 300:
                if stream is None:
                    raise ValueError("no 200 record above says whose readings these are")
                streams[stream].append(day := _day(number, cells, stream.minutes))
            elif record == 400 and cells[3].upper().startswith(_NO_DATA):
                _blank_intervals(day, _whole(cells[1]), _whole(cells[2]))
            elif record not in (0, 100, 400, 500, 900):
                raise ValueError(f"NEM12 has no record {record}; is a line broken in two?")
        except ValueError as error:
            raise ValueError(f"row {number}: {error}") from None
    return streams


def _stream(cells: list[str]) -> _Stream:
    minutes = _whole(cells[8])
    if not 0 < minutes <= 60 or _MINUTES_IN_A_DAY % minutes:
        raise ValueError(f"the interval length {cells[8]!r:.20} should be 5, 15 or 30 minutes")
    return _Stream(cells[1], cells[4], cells[7], minutes)


def _day(number: int, cells: list[str], minutes: int) -> _DayRecord:
    count = _MINUTES_IN_A_DAY // minutes
    values, rest = cells[2 : 2 + count], cells[2 + count :]
    if len(rest) < 4 or not rest[0][:1].isalpha():  # the quality, which follows the last value
        found = len(list(itertools.takewhile(is_number, cells[2:])))
        if found != count:
            raise ValueError(
                f"there are {found} values, where a day has {count} intervals of {minutes} minutes"
            )
    day = _DayRecord(number, cells[1], "\t".join(values), rest[3])
    if rest[0].upper().startswith(_NO_DATA):
        day.blank(1, count)
    return day


def _blank_intervals(day: _DayRecord | None, first: int, last: int) -> None:
    if day is None or not 0 < first <= last <= day.values.count("\t") + 1:
        raise ValueError(f"the day above has no intervals {first} to {last}")
    day.blank(first, last)


def _whole(cell: str) -> int:
    """0 for a cell that holds no whole number, such as a title."""
    number = parse_number(cell, ".")
    return int(number) if number.is_integer() else 0


def _newest(days: list[_DayRecord]) -> list[_DayRecord]:
    """A day that is sent again with a later time of update replaces the earlier one."""
    updated = {day.date: day.updated for day in sorted(days, key=lambda day: day.updated)}
    return [day for day in days if day.updated == updated[day.date]]

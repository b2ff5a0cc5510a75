"""Which columns give a row's time, and the time that they give."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import cast

import numpy as np
import pandas as pd

from diffoid._defaults import DATE_ORDERS
from diffoid.data.tables.numerals import is_number, parse_numbers
from diffoid.data.tables.table import BLOCK_ROWS, Cell, CellColumn, CellTable, as_text
from diffoid.data.tables.timestamps import (
    BEFORE_CLOCK,
    DAY,
    EXAMPLE,
    day_number,
    is_date,
    read_clocks,
    read_days,
    split_stamp,
)
from diffoid.data.tables.words import concepts, fold
from diffoid.data.tables.zones import without_zone
from diffoid.grid.readers.common import some

_EDGE_WORDS = {"start": "start", "from": "start", "end": "end", "to": "end"}
_TIME_WORDS = {"date", "time", "year", "month", "hour", "minute", "interval", *_EDGE_WORDS}
_STEPS_IN_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """A column of dates and times, or one of each, or dates beside a column for each interval."""

    date: CellColumn
    clock: CellColumn | None = None
    edge: str | None = None  # which end of an interval they mark, if the headings say
    end: "TimeColumns | None" = None  # where the table gives both ends
    intervals: dict[CellColumn, float] | None = None  # each one's seconds since midnight
    used: Sequence[CellColumn] = ()

    def rows_for_each_time(self) -> float:
        """On average. It goes through the rows in blocks, as there may be millions."""
        clock, seen = self.clock or self.date, np.empty(0)
        for at in range(0, len(clock.codes), BLOCK_ROWS):
            dates, clocks = (column.codes[at : at + BLOCK_ROWS] for column in (self.date, clock))
            seen = pd.unique(np.append(seen, dates * float(len(clock.distinct)) + clocks))
        return len(clock.codes) / len(seen)


def time_words(heading: str) -> set[str]:
    """The concepts of a heading that names a time and nothing else; none for any other."""
    words = set(concepts(without_zone(re.split(r"[(\[]", heading)[0])))
    if words & _TIME_WORDS and words <= _TIME_WORDS | {"value", "forecast"}:
        return words | set(concepts(heading)).intersection(_EDGE_WORDS)
    return set()


def find_time_columns(table: CellTable) -> TimeColumns | None:
    named = {column: words for column in table.columns if (words := time_words(column.heading))}
    first = table.columns[0]
    if not first.heading and _shape(first) == "stamp":  # pandas writes its index with no name
        named[first] = {"time"} if not any(_shape(c) == "stamp" for c in named) else set()
    shapes = {column: _shape(column) for column in named if named[column]}
    edges = {
        c: next((_EDGE_WORDS[w] for w in sorted(named[c] & {*_EDGE_WORDS})), None) for c in named
    }

    def pick(shape: str, edge: str | None) -> CellColumn | None:
        return _one_of(table, [c for c in shapes if (shapes[c], edges[c]) == (shape, edge)])

    def numbered(*words: str) -> CellColumn | None:
        found = (c for word in words for c in shapes if shapes[c] == "number" and word in named[c])
        return next(found, None)

    found: dict[str | None, TimeColumns] = {}
    for edge in "start", None, "end":
        date = pick("date", edge) or pick("date", None) or pick("date", "start")
        if stamp := pick("stamp", edge):
            found[edge] = TimeColumns(stamp.coded(), edge=edge, used=[stamp])
        elif (clock := pick("clock", edge)) and date:
            found[edge] = TimeColumns(date.coded(), clock.coded(), edge, used=[date, clock])
    if found:
        return _with_both_ends(found)

    parts = [column for word in ("year", "month", "date") if (column := numbered(word))]
    date = _joined(parts, "{}-{}-{}") if len(parts) == 3 else date
    if date is None:
        garbled = pick("text", None)  # reading it will name the first cell that is no time
        return TimeColumns(garbled.coded(), used=[garbled]) if garbled else None
    used, date = [date, *(parts if len(parts) == 3 else ())], date.coded()
    if (hour := numbered("hour")) and (minute := numbered("minute")):
        return TimeColumns(date, _joined([hour, minute], "{}:{:0>2}"), used=[*used, hour, minute])
    if count := numbered("hour", "interval", "time"):
        coded = count.coded()
        seconds, edge = _numbered_steps(parse_numbers(coded.distinct, "."), named[count])
        clocks = ["?" if np.isnan(s) else f"{s // 3600:.0f}:{s // 60 % 60:02.0f}" for s in seconds]
        edge = edges[count] or edge
        return TimeColumns(date, replace(coded, distinct=list(clocks)), edge, used=[*used, count])
    intervals, edge = _interval_columns(table.columns)
    edge = edge if intervals else edges.get(used[0])
    return TimeColumns(date, edge=edge, intervals=intervals, used=[*used, *(intervals or ())])


def _shape(column: CellColumn) -> str:
    """What most cells are: a stamp, a date, a clock, a number or text."""
    shapes: Counter[str] = Counter()
    for cell in column.sample():
        if is_date(cell):
            midnight = not split_stamp(cell)[1].strip("0:")  # as a workbook has a date
            shapes["date" if midnight else "stamp"] += 1
        elif is_number(cell) and not re.fullmatch(r"\d\d\.\d\d", str(cell)):
            shapes["number"] += 1
        else:
            shapes["text" if np.isnan(read_clocks([as_text(cell)])[0][0]) else "clock"] += 1
    shapes["stamp"] += shapes.pop("date", 0) if shapes["stamp"] else 0
    # A footer may be longer than the table, so text counts only if there is nothing else.
    return max(
        (shape for shape in +shapes if shape != "text"), key=shapes.__getitem__, default="text"
    )


def _one_of(table: CellTable, columns: Sequence[CellColumn]) -> CellColumn | None:
    """Of several columns of one shape, the one that varies, is best named, and is local."""

    def rank(column: CellColumn) -> tuple[bool, ...]:
        heading = fold(column.heading).replace("_", "")
        names = (heading.startswith(name) for name in ("timestamp", "datetime", "time", "date"))
        return len(set(column.sample())) > 1, *names, "utc" not in heading

    best = [c for c in columns if rank(c) == max(map(rank, columns))] if columns[1:] else columns
    if len(best) > 1:
        headings = some([column.heading for column in best])
        raise ValueError(f"{table.source}: the columns {headings} all give the time; keep one")
    return best[0] if best else None


def _with_both_ends(found: dict[str | None, TimeColumns]) -> TimeColumns:
    """The starts if there are any. A time that never changes, such as a forecast's, is none."""
    cells = {edge: (times.clock or times.date).sample() for edge, times in found.items()}
    varying = [edge for edge in found if len(set(cells[edge])) > 1] or list(found)
    first = varying[0]
    if first is None and "end" in varying and cells[None] == cells["end"]:
        first = "end"
    used = [column for times in found.values() for column in times.used]
    if first != "end" and "end" in varying:
        return replace(found[first], edge="start", end=found["end"], used=used)
    return replace(found[first], used=used)


def _joined(columns: Sequence[CellColumn], pattern: str) -> CellColumn:
    columns = [column.coded() for column in columns]
    codes, distinct = combinations(columns)
    texts = (pattern.format(*(as_text(cell) for cell in cells)) for cells in distinct)
    return CellColumn(columns[0].heading, codes, list(texts))


def combinations(columns: Sequence[CellColumn]) -> tuple[np.ndarray, list[tuple]]:
    """For coded columns: each row's index among the distinct rows of their cells, and those."""
    codes, distinct = columns[0].codes, [(cell,) for cell in columns[0].distinct]
    for column in columns[1:]:
        width = len(column.distinct)
        pairs = codes.astype(np.min_scalar_type(len(distinct) * width)) * width + column.codes
        present = pd.unique(pairs)
        codes = pd.Series(np.arange(len(present), dtype=np.min_scalar_type(len(present))), present)
        codes = np.concatenate([codes.loc[part] for part in np.array_split(pairs, 32)])
        distinct = [(*distinct[p // width], column.distinct[p % width]) for p in present.tolist()]
    return codes, distinct


def _numbered_steps(numbers: np.ndarray, words: set[str]) -> tuple[np.ndarray, str | None]:
    """Seconds for the hours 0 to 23 or 1 to 24, or for a day's intervals as counted from 1."""
    least, most = np.nanmin(numbers, initial=np.inf), np.nanmax(numbers, initial=0)
    if most > 288 or (most > 25 and "interval" not in words):  # as 1215 for a quarter past noon
        hours, minutes = np.divmod(numbers, 100)
        return np.where(minutes < 60, 3600 * hours + 60 * minutes, np.nan), None
    if "interval" not in words or "hour" in words:
        return numbers * 3600, "end" if least > 0 and most >= 24 else None
    count = most + (least == 0)
    # Part of a day does not tell the length of an interval.
    length = DAY / count if count in _STEPS_IN_A_DAY else np.nan
    return (numbers - (least > 0)) * length, "start"


def _interval_columns(
    columns: Sequence[CellColumn],
) -> tuple[dict[CellColumn, float] | None, str | None]:
    """The columns that are headed by a time of day, or else by a number that counts them."""
    timed = [
        column for column in columns if re.search(r"\d[:.h]\d\d|\d ?[ap]m", column.heading, re.I)
    ]
    clocks = [re.sub(r"^\D*|\s*[(\[].*|\s*k?wh?$", "", c.heading, flags=re.I) for c in timed]
    seconds, _, ranged = read_clocks(clocks)
    edge = "start" if ranged else None
    if len(timed) < 2:
        timed = [c for c in columns if re.fullmatch(r"\D*\d{1,3}", c.heading)]
        numbers = np.array([float(re.sub(r"\D", "", column.heading)) for column in timed])
        if len(timed) not in _STEPS_IN_A_DAY or (np.diff(numbers) != 1).any():
            return None, None
        seconds, edge = (numbers - numbers[0]) * DAY / len(timed), "start"
    if np.isnan(seconds).any():
        return None, None
    if seconds[-1] in (0, DAY) and seconds[0] > 0 and not ranged:
        seconds[-1], edge = DAY, "end"
    return dict(zip(timed, seconds.tolist(), strict=True)), edge


class Stamps:
    """The time of each row, as written. Each distinct date and time of day is parsed once."""

    def __init__(self, table: CellTable, columns: TimeColumns) -> None:
        self._table, self._date, self._clock = table, columns.date, columns.clock or columns.date
        self._date_codes, self._dates, codes, clocks = _halves(columns.date.distinct)
        if columns.clock is not None:
            cells = columns.clock.distinct
            clocks = [split_stamp(c)[1] if is_date(c) else as_text(c) or "?" for c in cells]
            codes = np.arange(len(clocks))
        seconds, offsets, self.ranged = read_clocks(clocks)
        self._seconds, self._offsets = np.rint(seconds)[codes], offsets[codes]
        dated = [any(not np.isnan(day_number(d, o)) for o in DATE_ORDERS) for d in self._dates]
        self.readable = np.array(dated)[self._date_codes][self._date.codes]
        self.readable &= ~np.isnan(self._seconds)[self._clock.codes]
        self._days = np.zeros(len(self._date_codes), np.int64)

    def text(self, row: int) -> str:
        cells = (column.cell(row) for column in dict.fromkeys([self._date, self._clock]))
        return " ".join(map(as_text, cells)).strip()

    def unreadable(self, row: int) -> ValueError:
        problem = f"{self.text(row)!r:.40} is not a date and time; {EXAMPLE}"
        if not self.text(row):
            problem = "the cell is empty; give the row a time or delete it"
        return self._table.error(row, self._date.heading, problem)

    def settle_dates(self, date_order: str | None, allow_gaps: bool) -> None:
        """Choose the order of day, month and year, by the rows that are `readable`."""
        present = np.zeros(len(self._date_codes), bool)
        present[self._date.codes if self.readable.all() else self._date.codes[self.readable]] = True
        used = np.unique(self._date_codes[present])

        def error(at: int, problem: str) -> ValueError:
            row = int(((self._date_codes == used[at])[self._date.codes] & self.readable).argmax())
            return self._table.error(row, self._date.heading, f"{self.text(row)!r:.40} {problem}")

        days = np.zeros(len(self._dates), np.int64)
        days[used] = read_days([self._dates[at] for at in used], date_order, allow_gaps, error)
        self._days = days[self._date_codes]

    def seconds(self, rows: np.ndarray) -> np.ndarray:
        """Since 1970, on the clock as written."""
        return self._days[self._date.codes[rows]] * DAY + self.clock(rows)

    def clock(self, rows: np.ndarray | slice) -> np.ndarray:
        """Seconds since midnight."""
        return self._seconds[self._clock.codes[rows]].astype(np.int64)

    def offsets(self, rows: np.ndarray) -> np.ndarray:
        """As `read_clocks` gives them."""
        return self._offsets[self._clock.codes[rows]]


def _halves(cells: Sequence[Cell]) -> tuple[np.ndarray, list[str], np.ndarray, list[str]]:
    """Each cell's index among the distinct dates, and those; then the same for times of day."""
    dates: dict[str, int] = defaultdict(itertools.count().__next__)
    clocks: dict[str, int] = defaultdict(itertools.count().__next__)
    codes, rest = np.zeros((2, len(cells)), np.int32), np.arange(len(cells))
    if len(cells) > 1000 and set(map(type, cells)) == {str} and BEFORE_CLOCK.search(str(cells[1])):
        # Most are cut at the same place, which takes no call of a function for each.
        at, texts = len(split_stamp(cells[len(cells) // 2])[0]), cast(Sequence[str], cells)
        timed: dict[str, int] = defaultdict(itertools.count().__next__)
        codes[0], tails = (
            np.fromiter(map(seen.__getitem__, map(itemgetter(part), texts)), np.int32, len(cells))
            for seen, part in ((dates, slice(at)), (timed, slice(at, None)))
        )
        fits = np.array([bool(BEFORE_CLOCK.match(tail)) for tail in timed])
        codes[1] = np.array(
            [clocks[tail[1:]] if fit else 0 for tail, fit in zip(timed, fits, strict=True)]
        )[tails]
        rest = rest[~fits[tails]]
    pairs = (
        (dates[date], clocks[clock])
        for date, clock in (split_stamp(cells[at]) for at in rest.tolist())
    )
    codes[:, rest] = np.fromiter(pairs, (np.int32, 2), len(rest)).T
    return codes[0], list(dates), codes[1], list(clocks)

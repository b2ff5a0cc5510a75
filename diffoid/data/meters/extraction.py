"""From a table and its layout to series in kW: footers, stated zones and units, sentinels."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from diffoid._defaults import DECIMALS, UNITS
from diffoid.data.exports.known import ExportFormat
from diffoid.data.meters.grouping import CellGroup
from diffoid.data.meters.layouts import TableLayout
from diffoid.data.meters.series import EXTRA, SOLAR, MeterSeries, ReadingRules
from diffoid.data.tables.numerals import (
    NumberReader,
    is_no_value,
    is_number,
    parse_number,
    parse_numbers,
    why_no_number,
)
from diffoid.data.tables.repeats import TimedCells
from diffoid.data.tables.statements import (
    speaks_of_energy,
    stated_date_order,
    stated_edges,
    stated_units,
)
from diffoid.data.tables.table import (
    BLOCK_ROWS,
    CellColumn,
    CellTable,
    as_line,
    as_text,
    warn,
)
from diffoid.data.tables.time_columns import Stamps
from diffoid.data.tables.timeline import FileClock
from diffoid.data.tables.timestamps import DAY, read_clocks
from diffoid.data.tables.words import concepts, unit_named
from diffoid.data.tables.zones import stated_zone

_FEW_SERIES = 100
_KILO = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
_OTHER_UNIT = re.compile(r"[km]?va(r?h?)|[km]?[va]|hz|%|°?[cf]|w/m.*", re.IGNORECASE)
# What loggers write for no value: runs of nines, and the ends of integer types.
_SENTINELS = [
    sign * size
    for sign in (1, -1)
    for size in (
        *(round(10**digits - last, 2) for digits in range(2, 10) for last in (1, 0.1, 0.01)),
        *(888, 7999, 8888, 6999, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1),
    )
]


class TableReader:
    """Takes the series out of one table. `size` is the kW that its largest device may reach."""

    def __init__(
        self,
        table: CellTable,
        layout: TableLayout,
        rules: ReadingRules,
        size: float,
        export: ExportFormat | None,
    ) -> None:
        self._table, self._layout, self._rules, self._size = table, layout, rules, size
        self._export, self._token = export.name if export else "", object()
        self._powers = [group for group in layout.groups if group.quantity.kind != EXTRA]
        self._notes = [*table.notes, *layout.notes, *(export.title if export else ())]
        self._row_of_units: dict[CellColumn, str] = {}
        self._date_order = export.date_order if export else None
        self._stamps = Stamps(table, layout.time)
        self._skip_other_rows()
        self._stamps.settle_dates(rules.date_order or self._date_order, rules.allow_gaps)
        self._units = {group: self._unit_of(group) for group in self._powers}
        in_watts = {
            column
            for group, unit in self._units.items()
            if {unit, *map(unit_named, group.unit_column.distinct if group.unit_column else ())}
            & {"W", "Wh"}
            for column in group.columns
        }
        columns = dict.fromkeys(column for group in self._powers for column in group.columns)
        self._numbers = NumberReader(table, list(columns), in_watts, rules.decimal)
        self._zone_offsets: np.ndarray | None = None
        self._index: dict[int, np.ndarray] = {}
        self._clock = self._read_clock()
        self._every_row = np.flatnonzero(self._stamps.readable) if layout.keys is None else None
        self._cells: TimedCells | None = None

    def series(self) -> list[MeterSeries]:
        layout, found = self._layout, {}
        counts = {} if layout.keys is None else pd.Series(layout.keys).value_counts().to_dict()
        longest_first = sorted(
            layout.groups,
            key=lambda g: (g.quantity.kind == EXTRA, -sum(counts.get(key, 0) for key in g.keys)),
        )
        for group in longest_first:
            if len(rows := self._rows(group)):
                found[group] = self._read(group, rows)
        self._warn_of_energy([series for series in found.values() if series])
        return [series for group in layout.groups if (series := found.get(group))]

    def _warn_of_energy(self, found: list[MeterSeries]) -> None:
        bare = [
            s for s in found if not (s.units or s.quantity.kind == EXTRA or s.timeline.step == 3600)
        ]
        lines = [*self._notes, *(series.label for series in bare)]
        if bare and not self._rules.counters and any(map(speaks_of_energy, lines)):
            warn(
                f"{self._table.source} speaks of energy and gives no unit, so its values are read "
                "as kW; if they are the kWh of a step, say so with unit= (--unit)"
            )

    def _skip_other_rows(self) -> None:
        """A row with no time may give units, sum up others, or be a footer. Else it is an error."""
        table, readable = self._table, self._stamps.readable
        if not readable.any():
            raise self._stamps.unreadable(0)
        first, last = readable.argmax(), len(table) - 1 - readable[::-1].argmax()
        powers = list(dict.fromkeys(column for group in self._powers for column in group.columns))
        header = [column.heading for column in table.columns]
        top = {note.partition(", ")[0] for note in table.notes}  # comes again in joined downloads
        for row in map(int, np.flatnonzero(~readable)):
            cells, line = table.row(row), as_line(table.row(row))
            if not line or cells == header:
                continue
            numbers = [column for column in powers if is_number(column.cell(row))]
            summary = any("summary" in concepts(as_text(cell)) for cell in cells)
            if row < first and not numbers:
                units = {column: unit_named(column.cell(row)) for column in powers}
                self._row_of_units |= {column: unit for column, unit in units.items() if unit}
                self._notes.append(
                    f"time {self._stamps.text(row)}" if any(units.values()) else line
                )
                self._date_order = self._date_order or stated_date_order(self._stamps.text(row))
                top.add(line)
            elif row < last and not numbers and top & {line, line.partition(", ")[0]}:
                continue
            elif row > last and not numbers and not self._stamps.text(row)[:1].isdecimal():
                self._notes.append(line)
            elif not summary and not (row > last and numbers and self._sums_up(row, numbers[0])):
                raise self._stamps.unreadable(row)

    def _sums_up(self, row: int, column: CellColumn) -> bool:
        rows = np.flatnonzero(self._stamps.readable)
        for mark in DECIMALS:
            total = np.nansum(NumberReader(self._table, [], [], mark).read(column, rows))
            if (
                len(rows) > 1
                and np.isclose(total, parse_number(column.cell(row), mark), 1e-3)
                and total
            ):
                return True
        return False

    def _unit_of(self, group: CellGroup) -> str | None:
        """The nearer to the values that a unit is stated, the more it counts."""
        unit = self._row_of_units.get(group.columns[0]) or group.unit
        if unit or group.unit_column:
            return unit
        headings = [c.heading for c in group.columns[:1] if self._layout.time.intervals]
        kind = "pv" if group.quantity.kind in SOLAR else "load"
        stated = stated_units(headings, kind) or stated_units(self._notes, kind)
        if len(stated) > 1 and not self._rules.unit:
            raise ValueError(
                f"{self._table.source}: its title names the units {' and '.join(sorted(stated))}; "
                "say which the values have with unit= (--unit)"
            )
        return self._rules.unit or min(stated, default=self._layout.unit)

    def _read_clock(self) -> FileClock:
        time, source = self._layout.time, self._table.source
        headings = [column.heading for column in (time.date, time.clock) if column]
        written = [column.heading for column in time.used[:1]]  # before any map
        zone = stated_zone(headings) or stated_zone(written)
        if column := self._layout.zone:
            cells = [as_text(cell) for cell in column.distinct]
            spelt = read_clocks([f"0:00 {cell}" for cell in cells])[1]
            size = parse_numbers(cells, ".")  # in hours, minutes or seconds
            size *= np.select([np.abs(size) <= 14, np.abs(size) <= 14 * 60], [3600, 60], 1)
            is_count = ~np.isnan(size) & [not re.match(r"[+-][01]\d{3}$", c) for c in cells]
            self._zone_offsets = np.where(is_count, size, spelt)
            used = (cells[code] for code in pd.unique(column.codes[self._stamps.readable]))
            zone = zone or stated_zone(f"time zone: {cell}" for cell in used)
        zone = zone or stated_zone(self._notes)

        edge = "start" if self._stamps.ranged else time.edge
        labels = (group.label for group in self._powers[:1])
        edges = {edge} if edge else stated_edges([*headings, *written, *labels, *self._notes])
        if len(edges) > 1 and not self._rules.stamps:
            raise ValueError(
                f"{source}: its title speaks of both the start and the end of an interval; "
                "say which the times mark with stamps= (--stamps start|end)"
            )
        edge = edges.pop() if len(edges) == 1 else self._rules.stamps
        if self._rules.stamps not in (None, edge):
            warn(f"{source} says that its times mark the {edge}, so stamps= (--stamps) is not used")
        if self._rules.counters:  # readings are of instants, so the clock need not look for ends
            edge = edge or "start"
        return FileClock(self._rules.zone, zone, edge, self._length_of_a_step())

    def _length_of_a_step(self) -> int | None:
        """In seconds, where the table gives both ends. An end may be the last minute, as 12:14."""
        time = self._layout.time
        if time.end is None:
            return None
        ends = Stamps(self._table, time.end)
        both = self._stamps.readable & ends.readable
        if not both.any():
            return None
        blocks = (slice(at, at + BLOCK_ROWS) for at in range(0, len(both), BLOCK_ROWS))
        with np.errstate(invalid="ignore"):  # the rows that are not readable
            minutes = (-(-((ends.clock(b) - self._stamps.clock(b)) % DAY) // 60) for b in blocks)
            lengths = np.concatenate([part.astype(np.int16) for part in minutes])
        lengths += (lengths % 5 == 4) & (lengths > 4)
        usual = int(pd.Series(lengths[both]).value_counts().idxmax())
        # Daylight saving adds or takes an hour. Meters on different steps settle their own.
        odd = both & ((lengths - usual) % 60 != 0)
        if odd.any() and self._layout.keys is None:
            problem = f"this interval lasts {lengths[odd][0]} minutes, and most {usual}; resample"
            raise self._table.error(
                int(odd.argmax()), (time.end.clock or time.end.date).heading, problem
            )
        return None if odd.any() else 60 * usual

    def _rows(self, group: CellGroup) -> np.ndarray:
        readable = self._stamps.readable
        if self._every_row is not None:
            rows = self._every_row
        else:
            rows = np.sort(
                np.concatenate([self._rows_with(key) for key in group.keys]), kind="stable"
            )
            rows = rows[readable[rows]]
        if units := group.unit_column:  # a long table may hold voltages or kvar too
            other = np.array([bool(_OTHER_UNIT.fullmatch(str(c))) for c in units.distinct])
            powers = rows[~other[units.codes[rows]]]
            rows = powers if len(powers) else rows
        return rows

    def _rows_with(self, key: int) -> np.ndarray:
        """A pass over the table for each of a few series takes less memory than an index."""
        if len(self._layout.groups) <= _FEW_SERIES:
            return np.flatnonzero(self._layout.keys == key)
        self._index = self._index or pd.Series(self._layout.keys).groupby(self._layout.keys).indices
        return self._index.get(key, np.arange(0))

    def _timed_cells(self, rows: np.ndarray) -> TimedCells:
        if self._cells and self._cells.rows is rows:
            return self._cells
        time = self._layout.time
        seconds, offsets = self._stamps.seconds(rows), self._stamps.offsets(rows)
        if self._zone_offsets is not None and self._layout.zone and np.isnan(offsets).all():
            offsets = self._zone_offsets[self._layout.zone.codes[rows]]
        if intervals := time.intervals:
            seconds = (seconds[:, None] + np.array([*intervals.values()], int)).ravel()
            offsets = offsets.repeat(len(intervals))
        places = self._table.places(rows.repeat(len(seconds) // len(rows)), time.date.heading)
        self._cells = TimedCells(rows, seconds, offsets, places)
        return self._cells

    def _read(self, group: CellGroup, rows: np.ndarray) -> MeterSeries | None:
        columns, is_extra = group.columns, group.quantity.kind == EXTRA
        parts = [self._numbers.read(column, rows) for column in columns]
        values = np.stack(parts, 1).ravel() if parts[1:] else parts[0]
        cells = self._timed_cells(rows)
        mixed = self._layout.keys is not None and cells.repeated > 0.25
        if is_extra and (mixed or np.isnan(values).mean() > 0.5):
            return None  # notes, or the values of several meters that are not the feeder's
        timeline, order, rows, places = cells.timing(self._clock, values, is_extra)
        which = (
            (np.arange(len(values))[order] % len(columns)).astype(np.int16) if parts[1:] else None
        )
        series = MeterSeries(
            *(group.quantity, group.label, values[order], timeline),
            replace(places, headings=[column.heading for column in columns], columns=which),
            *(self._layout.time.date.heading, group.channel, self._token, self._export),
        )
        self._mark_missing(series, group, rows)
        if group.quantity.kind != EXTRA:
            scale = self._scale(series, group, rows)
            self._find_sentinels(series, scale)
            if np.any(scale != 1):
                series.values = series.values * scale
        return series

    def _mark_missing(self, series: MeterSeries, group: CellGroup, rows: np.ndarray) -> None:
        """Keep what the cells with no number say. Text that is no mark of a gap is an error."""
        missing = np.flatnonzero(np.isnan(series.values))
        if not len(missing):
            return
        which = series.places.columns
        cells = np.empty(len(missing), object)
        for at, column in enumerate(group.columns):
            own = slice(None) if which is None else which[missing] == at
            codes, distinct = pd.factorize(column.codes[rows[missing[own]]])
            cells[own] = np.array([column.distinct[code] for code in distinct], object)[codes]
        series.marks = pd.Series(cells, missing)[cells != ""]
        wrong = series.marks[
            ~series.marks.isin([c for c in series.marks.unique() if is_no_value(c)])
        ]
        if len(wrong) and group.quantity.kind != EXTRA:
            more = f" ({len(wrong) - 1} more cells hold no number)" if len(wrong) > 1 else ""
            problem = why_no_number(wrong.iloc[0], self._numbers.decimal)
            raise series.places.error(wrong.index[0], problem + more)

    def _scale(self, series: MeterSeries, group: CellGroup, rows: np.ndarray) -> np.ndarray | float:
        """The kW for each unit of the values. It also notes the units in the series."""
        hours, unit, column = series.timeline.step / 3600, self._units[group], group.unit_column
        factors = {u: _KILO[u.removesuffix("h")] / (hours if u.endswith("h") else 1) for u in UNITS}
        if unit or column is None:
            series.units = {unit} if unit else set()
            return factors[unit or "kW"]
        units = [unit_named(cell) or self._rules.unit for cell in column.distinct]
        codes = column.codes[rows]
        scale = np.array([factors[unit] if unit else np.nan for unit in units])[codes]
        if (unknown := np.isnan(scale) & ~np.isnan(series.values)).any():
            row = int(rows[unknown.argmax()])
            problem = f"{column.cell(row)!r:.40} is none of the units {', '.join(UNITS)}"
            raise self._table.error(row, column.heading, problem)
        series.units = {unit for code in pd.unique(codes) if (unit := units[code])}
        return scale

    def _find_sentinels(self, series: MeterSeries, scale: np.ndarray | float) -> None:
        """A number such as -9999 is one if it lies far outside the meter's other readings."""
        values = series.values
        if values.min() > -99 and values.max() < 99:
            return
        suspect = np.abs(values) >= 99
        suspect[suspect] = np.isin(values[suspect], _SENTINELS)
        if not suspect.any():
            return
        others = values[~suspect & ~np.isnan(values)]
        low = values < 3 * others.min(initial=0)
        high = (values > max(3 * others.max(initial=0), 100)) & (values * scale > 3 * self._size)
        suspect &= low | high
        if suspect.any() and not self._rules.fill:
            at = int(suspect.argmax())
            raise series.places.error(
                at,
                f"{values[at]:.10g} looks like a sentinel, a logger's mark for a missing value "
                f"({suspect.sum()} in this column); put the right value in its place, or bridge "
                "short gaps with fill=True (--fill)",
            )
        if suspect.any():
            marks = pd.Series(values[suspect], np.flatnonzero(suspect)).map(as_text)
            series.marks = pd.concat([series.marks, marks])
            series.values = np.where(suspect, np.nan, values)

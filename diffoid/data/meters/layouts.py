"""Which cells of a table belong to which quantity, whether it is wide, long or has a day a row."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from diffoid._defaults import UNITS
from diffoid.data.meters.grouping import CellGroup, Grouping
from diffoid.data.meters.headings import Meaning
from diffoid.data.meters.names import KINDS, NameMatcher
from diffoid.data.meters.series import EXTRA, SOLAR, Channel
from diffoid.data.tables.numerals import is_no_value, is_number, parse_number
from diffoid.data.tables.table import Cell, CellColumn, CellTable, as_text, warn
from diffoid.data.tables.time_columns import TimeColumns, combinations, find_time_columns
from diffoid.data.tables.timestamps import is_date
from diffoid.data.tables.words import UNKNOWN, concepts, fold, unit_named
from diffoid.data.tables.zones import stated_zone, without_zone
from diffoid.grid.readers.common import some

_MOST_LABELS = 100_000
_LONG = 1.5  # rows for each time; fewer are duplicates, not series


@dataclass(eq=False)
class TableLayout:
    time: TimeColumns
    zone: CellColumn | None
    notes: list[str]  # what columns with one value throughout say
    unit: str | None = None  # in the file's name
    groups: list[CellGroup] = field(default_factory=list)
    keys: np.ndarray | None = None  # (R,) which series a row is of; None if each has a column
    # Labels that match no device: the kind of each that is written as pv_<name>, and the others.
    strays: dict[str, str] = field(default_factory=dict)
    unmatched: list[str] = field(default_factory=list)


def find_layout(
    table: CellTable, names: NameMatcher, path: Path | None, alone: bool
) -> TableLayout:
    """`alone` says that no file names a device, so that a feeder's only one needs no name."""
    time = _find_time(table, names)
    rest = [column for column in table.columns if column.heading and column not in time.used]
    rest = [column for column in rest if not names.meaning(column.heading).ignored]
    units = [column for column in rest if _holds_units(column, names)]
    zone = next((column for column in rest if _holds_zones(column, names)), None)
    rest = [column for column in rest if column not in (*units, zone)]
    meanings = {column: names.meaning(column.heading) for column in rest}
    sure = [m for m in meanings.values() if m.prefixed and m.name and m.kind in KINDS]
    sure = [meaning for meaning in sure if meaning.channel.role != "addition"]
    plain = [column for column in rest if not meanings[column].prefixed]

    repeats = time.rows_for_each_time()
    variants = (c for c in plain if repeats > _LONG and _words(c, names) & {"member", "quantile"})
    variant = next(variants, None)
    keys = [] if sure else _find_keys([c for c in plain if c is not variant], names, time, repeats)
    values = [column for column in rest if column not in (*keys, variant)]
    if names.export:  # a download of one meter is that of its file
        keys = [column for column in keys if not _is_one_number(column, names)]
    for column in values if not units else ():
        if _words(column, names) == {"unit"} and not _holds_numbers(column) and column.sample():
            problem = f"{column.sample()[0]!r:.40} is none of the units {', '.join(UNITS)}"
            warn(f"{table.source}: the column {column.heading!r} is not used, since {problem}")
    notes = [
        f"{column.heading}: {cell}"
        for column in plain
        if column not in keys and len(cells := set(column.sample())) == 1
        for cell in cells
        if not is_number(cell) and not is_date(cell)
    ]
    layout = TableLayout(time, zone and zone.coded(), notes)

    rows: list[tuple[Cell, ...]] = [()]
    if naming := [column.coded() for column in (*keys, variant) if column]:
        layout.keys, rows = combinations(naming)
        if len(rows) > _MOST_LABELS:
            headings = some([column.heading for column in naming])
            raise ValueError(f"{table.source}: {headings} should name meters, but seldom repeat")
    labels, title = [], {note.partition(", ")[0] for note in table.notes if names.export}
    for key, row in enumerate(rows):
        texts = [as_text(cell) for cell in row]
        member = _variant(variant, texts.pop(), names) if variant else None
        # The other rows are empty, sum up others, or are the title again, in joined downloads.
        if not texts or (any(texts) and texts[0] not in title):
            labels.append((key, texts, member))

    blocks = [(list(time.intervals), "")] if time.intervals else _value_columns(values, names)
    file = names.of_file(path) if path else Meaning()
    if path and not sure and not alone:
        names.offer(path.name, file)
    if sure:
        name = file.name if all(meaning.told for meaning in sure) else None
        file = Meaning(name=name, unit=file.unit, channel=file.channel._replace(meter=""))
    # The map's word for a file overrules the heading of its only power.
    if sum(names.meaning(heading).known for _, heading in blocks) > 1 or len(labels) > 1:
        file = replace(file, told=False)
    layout.unit = file.unit
    grouping = Grouping(table, names, file, alone, sure)
    for columns, heading in blocks:
        grouping.add(columns, heading, labels, only=len(blocks) == 1, varied=bool(variant))
    layout.groups = _join_turns(grouping.groups(), layout)
    nameless = all(names.meaning(text).known for _, texts, _ in labels for text in texts)
    if path and names.export and nameless and all(g.quantity.kind == EXTRA for g in layout.groups):
        names.offer(path.name, file)
    layout.strays, layout.unmatched = grouping.strays, grouping.unmatched
    if grouping.unknown and any(group.quantity.kind != EXTRA for group in layout.groups):
        warn(
            f"{table.source}: {some([*dict.fromkeys(grouping.unknown)])} is not counted as power; "
            "say what it is, as pv, load, import, export or ignore, with columns= (--columns)"
        )
    for group in layout.groups:
        if group.quantity.kind != EXTRA:
            _find_units(table, group, units, names)
    return layout


def _value_columns(
    columns: Sequence[CellColumn], names: NameMatcher
) -> list[tuple[list[CellColumn], str]]:
    meanings = {column: names.meaning(column.heading) for column in columns}
    return [
        ([column], column.heading)
        for column, own in meanings.items()
        if own.kind or own.prefixed or _holds_numbers(column) or _holds_amounts(column, names)
    ]


def _repeated_rows(time: TimeColumns, *codes: np.ndarray) -> int:
    """How many rows have the time and the codes of an earlier one."""
    columns = [time.date.codes, (time.clock or time.date).codes, *codes]
    return int(pd.DataFrame(dict(enumerate(columns))).duplicated().sum())


def _join_turns(groups: list[CellGroup], layout: TableLayout) -> list[CellGroup]:
    """Rows that take turns, as those of a time-of-use tariff do, are one series."""
    alike = defaultdict(list)
    for group in groups:
        alike[group.quantity, group.columns[0], group.unit].append(group)
    if layout.keys is None or len(alike) == len(groups):
        return groups
    joined = np.arange(int(layout.keys.max()) + 1)
    for first, *others in alike.values():
        for group in others:
            joined[group.keys] = first.keys[0]
    if _repeated_rows(layout.time, joined[layout.keys]) > _repeated_rows(layout.time, layout.keys):
        return groups
    return [
        replace(own[0], keys=[key for g in own for key in g.keys], channel=Channel())
        if own[1:]
        else own[0]
        for own in alike.values()
    ]


def _find_units(
    table: CellTable, group: CellGroup, units: Sequence[CellColumn], names: NameMatcher
) -> None:
    """In a column of units, or in the cells themselves, as in "0.4 kWh"."""
    if units and not group.unit:
        group.unit_column = _unit_column(table, group, units, names)
    column, *others = group.columns
    if not others and any(_with_unit(cell)[1] for cell in column.distinct[:20]):
        numbers, written = zip(*map(_with_unit, column.distinct), strict=True)
        usual = group.unit or next(filter(None, written))
        group.columns, group.unit = [replace(column, distinct=list(numbers))], None
        group.unit_column = CellColumn(column.heading, column.codes, [u or usual for u in written])


def _with_unit(cell: Cell) -> tuple[Cell, str | None]:
    match = isinstance(cell, str) and re.fullmatch(r"(.*\d)\s*([kKM]?[wW][hH]?)", cell)
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, None)


def _find_time(table: CellTable, names: NameMatcher) -> TimeColumns:
    renamed = [replace(column, heading=names.heading(column.heading)) for column in table.columns]
    time = find_time_columns(replace(table, columns=renamed))
    if time is None:
        for column in table.columns:
            sample = [cell for cell in column.sample() if not is_number(cell)]
            if sample and is_date(sample[0]):
                names.offered[column.heading] = "timestamp"
            names.offer(column.heading, names.meaning(column.heading))
        raise names.mismatch(
            f"{table.source} has no column 'timestamp'; give that name to the one with the times "
            f"(its columns are {some([column.heading for column in table.columns])})"
        )
    pairs = zip(table.columns, renamed, strict=True)
    return replace(time, used=[column for column, copy in pairs if copy in time.used])


def _words(column: CellColumn, names: NameMatcher) -> set[str]:
    return set(concepts(names.renamed(column.heading)))


def _holds_numbers(column: CellColumn) -> bool:
    cells = [cell for cell in column.sample() if not is_no_value(cell)]
    return 2 * sum(map(is_number, cells)) >= len(cells) and (
        bool(cells) or len(column.distinct) > 1
    )


def _holds_amounts(column: CellColumn, names: NameMatcher) -> bool:
    """As "0.4 kWh" under "value"."""
    return _words(column, names) == {"value"} and any(_with_unit(c)[1] for c in column.sample())


def _holds_units(column: CellColumn, names: NameMatcher) -> bool:
    cells = column.sample()
    named = sum(unit_named(cell) is not None for cell in cells if not is_number(cell))
    return named > 0 and (2 * named > len(cells) or "unit" in _words(column, names))


def _unit_column(
    table: CellTable, group: CellGroup, units: Sequence[CellColumn], names: NameMatcher
) -> CellColumn | None:
    """The one that is named for the group's device or kind, or else the next on the right."""
    own = "pv" if group.quantity.kind in SOLAR else "load"
    device = names.names(group.quantity.kind)[group.quantity.device]
    fitting = [
        column
        for column in units
        if not _words(column, names) & ({"pv", "load"} - {own})
        and (name := names.meaning(column.heading).name) in (None, device)
        # "battery unit" is that of another column.
        and (name or not {"unit", UNKNOWN} <= _words(column, names))
    ]
    later = itertools.dropwhile(lambda column: column is not group.columns[0], table.columns)
    return next((column for column in (*later, *reversed(fitting)) if column in fitting), None)


def _holds_zones(column: CellColumn, names: NameMatcher) -> bool:
    """A climate zone does not count, nor a sensor's offset."""
    heading = names.renamed(column.heading)
    if not {"zone"} <= set(concepts(without_zone(heading))) <= {"zone", "time", "hour", "minute"}:
        return False
    about_time = bool(re.search("utc|gmt|time|zeit|tz", heading, re.IGNORECASE))
    return all(
        about_time if is_number(cell) else stated_zone([f"time zone: {cell}"])
        for cell in set(column.sample()) or [""]
    )


def _find_keys(
    columns: Sequence[CellColumn], names: NameMatcher, time: TimeColumns, repeats: float
) -> list[CellColumn]:
    """The columns that say whose values a row holds."""

    def is_key(column: CellColumn) -> bool:
        cells, words = {as_text(cell) for cell in column.sample()}, _words(column, names)
        heading = names.meaning(column.heading)
        if not cells or heading.unit or any(_with_unit(cell)[1] for cell in cells):
            return False
        if all(map(is_number, cells)):
            whole = all(cell.isdecimal() for cell in cells)
            identifies = "name" in words and (
                words == {"name"} or fold(column.heading).endswith("id")
            )
            return whole and (identifies or all(names.renamed(cell) != cell for cell in cells))
        meanings = [names.meaning(cell) for cell in cells if not is_number(cell)]
        named = sum(bool(m.known and (m.kind or m.name)) or m.prefixed for m in meanings)
        return 2 * named > len(cells) or ("name" in words and not _holds_numbers(column))

    def divides(column: CellColumn) -> bool:
        labels = (cell for cell in column.sample() if not re.search(r"\d[.,]\d", as_text(cell)))
        return (
            column.numbers is None and any(labels) and 2 <= len(column.distinct) - 1 <= 2 * repeats
        )

    def holds_channels(column: CellColumn) -> bool:
        cells = {as_text(cell) for cell in column.sample()}
        return len(cells) > 1 and all(names.meaning(cell).channel.name for cell in cells)

    keys = [column for column in columns if is_key(column)]
    if repeats > _LONG and (tariffs := [c for c in columns if c not in keys and holds_channels(c)]):
        codes = (column.coded().codes for column in keys)
        keys += tariffs[:1] if 4 * _repeated_rows(time, *codes) > len(time.date.codes) else []
    if repeats > _LONG and not any(
        len(column.distinct) > 2 or column.numbers is not None for column in keys
    ):
        keys += [c for c in columns if not names.meaning(c.heading).known and divides(c)][:1]
    return keys


def _is_one_number(column: CellColumn, names: NameMatcher) -> bool:
    """Whether it holds just one meter's number, which neither the feeder nor the map knows."""
    cells = {as_text(cell) for cell in column.coded().distinct} - {""}
    return len(cells) == 1 and names.meaning(cells.pop()) == Meaning()


def _variant(column: CellColumn, text: str, names: NameMatcher) -> str | float | None:
    """A member's name or a quantile's level. None for a row that is neither, such as the mean."""
    if not text or set(concepts(text)) == {"summary"}:
        return None
    if "member" in _words(column, names):
        return text
    number = parse_number(text.lower().lstrip("pq").rstrip("% ").replace(",", "."), ".")
    level = number if number < 1 and not re.search("[p%]", text.lower()) else round(number / 100, 9)
    return level if 0 <= level <= 1 else None

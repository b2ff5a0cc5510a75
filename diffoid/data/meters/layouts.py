"""Which cells of a table belong to which quantity, whether it is wide, long or has a day a row."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from diffoid._defaults import UNITS
from diffoid.data.meters.names import KINDS, Meaning, NameMatcher
from diffoid.data.meters.series import EXTRA, NET, SOLAR, Quantity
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
class CellGroup:
    """The cells of one quantity: some rows of one column, or of a day's intervals."""

    quantity: Quantity
    label: str
    columns: list[CellColumn]
    unit: str | None  # in its heading or its name
    keys: list[int] = field(default_factory=list)  # which of `TableLayout.keys` its rows have
    unit_column: CellColumn | None = None


@dataclass(eq=False)
class TableLayout:
    time: TimeColumns
    zone: CellColumn | None
    notes: list[str]  # what columns with one value throughout say
    groups: list[CellGroup] = field(default_factory=list)
    keys: np.ndarray | None = None  # (R,) which series a row is of; None if each has a column
    # Labels that match no device: the kind of each that is written as pv_<name>, and the others.
    strays: dict[str, str] = field(default_factory=dict)
    unmatched: list[str] = field(default_factory=list)


def find_layout(
    table: CellTable, names: NameMatcher, path: Path | None, alone: bool
) -> TableLayout:
    """`alone` says that the table is the only one."""
    time = _find_time(table, names)
    rest = [column for column in table.columns if column.heading and column not in time.used]
    rest = [column for column in rest if not names.meaning(column.heading).ignored]
    units = [column for column in rest if _holds_units(column, names)]
    zone = next((column for column in rest if _holds_zones(column, names)), None)
    rest = [column for column in rest if column not in (*units, zone)]
    meanings = {column: names.meaning(column.heading) for column in rest}
    sure = {meaning.kind for meaning in meanings.values() if meaning.prefixed and meaning.name}
    plain = [column for column in rest if not meanings[column].prefixed]

    repeats = time.rows_for_each_time()
    variants = (c for c in plain if repeats > _LONG and _words(c, names) & {"member", "quantile"})
    variant = next(variants, None)
    keys = [] if sure else _find_keys([c for c in plain if c is not variant], names, repeats)
    values = [column for column in rest if column not in (*keys, variant)]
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

    labels: list[tuple[Cell, ...]] = [()]
    if naming := [column.coded() for column in (*keys, variant) if column]:
        layout.keys, labels = combinations(naming)
        if len(labels) > _MOST_LABELS:
            headings = some([column.heading for column in naming])
            raise ValueError(f"{table.source}: {headings} should name meters, but seldom repeat")
    file = names.of_file(path) if path and not sure else Meaning()
    if path and not alone:
        names.offer(path.name, file)
    if not file.ignored:
        _Grouping(table, names, layout, file, alone, sure).add(labels, variant, values)
    for group in layout.groups:
        if units and group.quantity.kind != EXTRA and not group.unit:
            group.unit_column = _unit_column(table, group, units, names)
    return layout


class _Grouping:
    """Gives each label, a row's names with a column's heading, to its quantity."""

    def __init__(
        self,
        table: CellTable,
        names: NameMatcher,
        layout: TableLayout,
        file: Meaning,
        alone: bool,
        sure_kinds: set[str | None],
    ) -> None:
        self._table, self._names, self._layout, self._file = table, names, layout, file
        self._alone, self._sure_kinds = alone, sure_kinds
        self._groups: dict[Quantity, CellGroup] = {}

    def add(
        self,
        labels: Sequence[tuple[Cell, ...]],
        variant: CellColumn | None,
        values: Sequence[CellColumn],
    ) -> None:
        layout, names = self._layout, self._names
        if layout.time.intervals:
            blocks = [(list(layout.time.intervals), "")]
        else:
            blocks = [
                ([column], column.heading)
                for column in values
                if (own := names.meaning(column.heading)).kind
                or own.prefixed
                or _holds_numbers(column)
            ]
        repeated: Counter[str] = Counter()
        for columns, heading in blocks:
            repeated[heading] += 1
            for key, cells in enumerate(labels):
                texts = [as_text(cell) for cell in cells]
                member = _variant(variant, texts.pop(), names) if variant else None
                if texts and not any(texts):
                    continue  # rows that are empty, or sum up others
                quantity, unit = self._resolve(texts, heading, len(blocks) == 1)
                label = "/".join(filter(None, [*texts, heading]))
                if quantity is not None and quantity.kind == EXTRA:
                    name = heading if not texts or names.meaning(heading).unit else "/".join(texts)
                    name = label if texts and len(blocks) > 1 else name
                    quantity = Quantity(EXTRA, repeated[heading], name)
                    if variant:
                        continue
                elif quantity is not None and member is not None:
                    quantity = quantity._replace(variant=member)
                elif variant and not texts:
                    continue  # as a row for the members' mean
                if quantity is not None:
                    self._add(CellGroup(quantity, label, columns, unit, [key]))
        layout.groups = list(self._groups.values())

    def _resolve(
        self, texts: list[str], heading: str, only: bool
    ) -> tuple[Quantity | None, str | None]:
        """The quantity, and any unit. `only` says that the table has no other column of values."""
        names, label = self._names, "/".join(filter(None, [*texts, heading]))
        words = [label] if names.renamed(label) != label else list(filter(None, [*texts, heading]))
        parts = [names.meaning(word) for word in words]
        for word, part in zip(words, parts, strict=True):
            # A word such as "value" needs no line in the map if another gives the kind.
            if (
                not part.known
                or part.kind
                or part.name
                or not any(p.kind for p in (*parts, self._file))
            ):
                names.offer(word, part)
        if any(part.ignored for part in parts):
            return None, None
        own = parts[-1] if heading else Meaning(known=True)
        unit = next((part.unit for part in reversed(parts) if part.unit), None)
        # A heading that is not understood, such as "voltage", holds no power beside one that is.
        understood = own.known or (only and not self._sure_kinds and not own.name)
        parts = [part if part.known else Meaning() for part in parts]
        quantity = names.quantity(parts, self._file, self._alone) if understood else None
        if quantity and self._sure_kinds and not own.prefixed:
            kind = "load" if quantity.kind in NET else quantity.kind
            quantity = quantity if own.name and kind not in self._sure_kinds else None
        if quantity is not None:
            return quantity, unit
        if prefixed := [word for word in words if names.meaning(word).prefixed]:
            self._layout.strays[label] = fold(names.renamed(prefixed[0])).partition("_")[0]
        elif self._sure_kinds or not (self._file.name or any(p.name or p.kind for p in parts)):
            return Quantity(EXTRA, 0), None
        elif (
            understood and any(part.kind in KINDS for part in parts) and (texts or not self._alone)
        ):
            self._layout.unmatched.append("/".join(texts) or self._table.source)
        return None, None

    def _add(self, group: CellGroup) -> None:
        earlier = self._groups.setdefault(group.quantity, group)
        if earlier is group:
            return
        if earlier.columns != group.columns or earlier.unit != group.unit:
            if group.quantity.kind == EXTRA:
                return
            first, second = (self._table.columns.index(g.columns[0]) + 1 for g in (earlier, group))
            where = f"columns {first} and {second}, " if first != second else ""
            raise self._names.mismatch(
                f"{self._table.source}: {where}{earlier.label!r} and {group.label!r}, "
                "give the same thing; keep one"
            )
        earlier.keys += group.keys


def _find_time(table: CellTable, names: NameMatcher) -> TimeColumns:
    renamed = [replace(column, heading=names.renamed(column.heading)) for column in table.columns]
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
    columns: Sequence[CellColumn], names: NameMatcher, repeats: float
) -> list[CellColumn]:
    """The columns that say whose values a row holds."""

    def is_key(column: CellColumn) -> bool:
        cells, words = {as_text(cell) for cell in column.sample()}, _words(column, names)
        heading = names.meaning(column.heading)
        if not cells or heading.unit:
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

    keys = [column for column in columns if is_key(column)]
    if repeats > _LONG and not any(
        len(column.distinct) > 2 or column.numbers is not None for column in keys
    ):
        keys += [c for c in columns if not names.meaning(c.heading).known and divides(c)][:1]
    return keys


def _variant(column: CellColumn, text: str, names: NameMatcher) -> str | float | None:
    """A member's name or a quantile's level. None for a row that is neither, such as the mean."""
    if not text or set(concepts(text)) == {"summary"}:
        return None
    if "member" in _words(column, names):
        return text
    number = parse_number(text.lower().lstrip("pq").rstrip("% ").replace(",", "."), ".")
    level = number if number < 1 and not re.search("[p%]", text.lower()) else round(number / 100, 9)
    return level if 0 <= level <= 1 else None

"""A table with a row for each sensor and a column for each time, turned into a long one."""

import itertools
from collections.abc import Iterable, Iterator

from diffoid.data.tables.table import CellTable, Row, as_line, table_of
from diffoid.data.tables.text import all_rows
from diffoid.data.tables.timestamps import has_date

_TIME = r'"?\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\w:.+-]*"?'
# A header: some names, and then more times than a title or a row of another table has.
MARK = rf'^[^\d\n]{{1,200}}{_TIME}([,;\t|] ?{_TIME}){{5}}|^"?entity_id\W+type\W+unit\W+\d'


def parse(source: str, blocks: Iterator[str]) -> list[CellTable]:
    rows = all_rows(blocks)
    title: list[str] = []
    for number, cells in rows:
        names = list(itertools.takewhile(lambda cell: not has_date(cell), cells))
        if _times(cells[len(names) :]) and (len(cells) > len(names) + 2 or "entity_id" in names):
            header = [*(name or "name" for name in names), "timestamp", "value"]
            turned = _turn(itertools.chain([(number, cells)], rows), names)
            table = table_of(source, header, turned)
            table.notes.extend(title)
            return [table]
        title.append(as_line(cells))
    raise ValueError("the header should have names, and then nothing but times")


def _times(cells: list[str]) -> list[str]:
    """Without the empty cells at the end, or none if the first or the last is no time."""
    times = cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]
    return times if times and has_date(times[0]) and has_date(times[-1]) else []


def _turn(rows: Iterable[tuple[int, list[str]]], headings: list[str]) -> Iterator[Row]:
    times: list[str] = []
    for number, cells in rows:
        names, values = cells[: len(headings)], cells[len(headings) :]
        if names == headings and (own := _times(values)):  # again where downloads are joined
            times = own
        elif any(values[len(times) :]):
            raise ValueError(f"row {number} has more values than the header has times")
        elif any(values):
            for time, value in itertools.zip_longest(times, values[: len(times)], fillvalue=""):
                yield number, [*names, time, value]

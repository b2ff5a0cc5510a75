"""Home Assistant's download, which has a column for each hour, as a long table."""

import itertools
from collections.abc import Iterator

from diffoid.data.tables.table import CellTable, table_of
from diffoid.data.tables.text import all_rows

HEADINGS = ("entity_id", "type", "unit", "start", "value")


def parse(source: str, blocks: Iterator[str]) -> list[CellTable]:
    return [table_of(source, HEADINGS, _turn(all_rows(blocks)))]


def _turn(rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    times: list[str] = []
    for number, cells in rows:
        names, values = cells[:3], cells[3:]
        if names[0].lower() == HEADINGS[0]:  # again, where downloads are joined
            times = list(filter(None, values))
        elif times and any(values[len(times) :]):
            raise ValueError(f"row {number} has more values than the header has times")
        elif times and any(values):
            for time, value in itertools.zip_longest(times, values[: len(times)], fillvalue=""):
                yield number, [*names, time, value]

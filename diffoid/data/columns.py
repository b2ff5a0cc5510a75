"""Which column of a time series is which: the time, and each inverter's and load's power."""

import difflib
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from diffoid.data.tables.table import CellTable, fold
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import some

UNITS = ("W", "kW", "MW", "Wh", "kWh", "MWh")
_KINDS = ("pv", "load", "forecast", "sigma")
_POWER = re.compile(rf"({'|'.join(_KINDS)})(\s*_\s*|[\s-]+)(.+)", re.IGNORECASE | re.DOTALL)
_UNIT = re.compile(r"(.*?)[\s_/]*(?:[\s_/]|[(\[]\s*)([km]?wh?)\s*[)\]]?", re.IGNORECASE | re.DOTALL)
_TIME = re.compile(r"(time_?stamp|date_?(?:and_|[/&]_?)?time|date|time)(?:_?[(\[].*|_utc|_local)?")


@dataclass(frozen=True)
class Columns:
    """Indices into a table's header."""

    time: list[int]  # the timestamp's, or the date's and the time's
    powers: dict[str, list[int]]  # for each kind that the file has, in the feeder's order
    units: dict[int, str]  # where a heading gives one
    further: list[int]


def is_heading(cell: str) -> bool:
    return bool(_POWER.match(cell) or _TIME.fullmatch(fold(cell)))


def unit_named(text: object) -> str | None:
    return next((unit for unit in UNITS if unit.lower() == str(text).strip("()[] ").lower()), None)


def match_columns(table: CellTable, feeder: Feeder) -> Columns:
    names = {
        kind: feeder.load_names if kind == "load" else feeder.inverter_names for kind in _KINDS
    }
    spellings = {kind: _spellings(names[kind]) for kind in _KINDS}
    time = _time_columns(table)
    found: dict[str, dict[int, int]] = {kind: {} for kind in _KINDS}
    unmatched: dict[str, list[str]] = defaultdict(list)
    units, further = {}, []
    for column, heading in enumerate(table.header):
        if column in time or not heading:
            continue
        match = _POWER.fullmatch(heading)
        if match is None:
            further.append(column)
            continue
        kind = match[1].lower()
        devices, unit = _look_up(match[3], spellings[kind])
        if len(devices) > 1:
            raise ValueError(
                f"{table.path}: column {heading!r} may be {some([names[kind][d] for d in devices])}"
                "; spell it exactly as the feeder does"
            )
        if not devices and "_" in match[2]:
            unmatched[kind].append(heading)
        elif not devices:  # "PV H1" is taken for pv_H1, but "load factor" is no misspelt load
            further.append(column)
        elif (earlier := found[kind].setdefault(devices[0], column)) != column:
            raise ValueError(
                f"{table.path}: columns {earlier + 1} and {column + 1}, {table.header[earlier]!r} "
                f"and {heading!r}, give the same thing; keep one"
            )
        elif unit:
            units[column] = unit

    powers = {}
    for kind in _KINDS:
        missing = [
            f"{kind}_{n}" for device, n in enumerate(names[kind]) if device not in found[kind]
        ]
        device = "load" if kind == "load" else "inverter"
        if unmatched[kind]:
            hint = (
                f"the feeder has {some(names[kind]) or 'none'}"
                if not missing
                else f"still missing: {some(missing)}"
            )
            raise ValueError(
                f"{table.path}: no {device} of the feeder matches the column "
                f"{some(unmatched[kind])}; rename or remove it ({hint})"
            )
        if missing and (found[kind] or kind == "pv"):
            raise ValueError(
                f"{table.path} lacks the column {some(missing)}; "
                f"give a {kind}_ column for each of the feeder's {len(names[kind])} {device}s"
            )
        if found[kind] or kind == "pv":
            powers[kind] = [found[kind][index] for index in range(len(names[kind]))]
    _warn_of_typos(table, further)
    return Columns(time, powers, units, further)


def _spellings(names: Sequence[str]) -> dict[tuple[bool, str], list[int]]:
    """The devices that an exact (True) or a loose (False) spelling may mean."""
    spellings = defaultdict(list)
    for device, name in enumerate(names):
        spellings[True, name].append(device)
        spellings[False, fold(name)].append(device)
    return dict(spellings)


def _look_up(
    text: str, spellings: dict[tuple[bool, str], list[int]]
) -> tuple[list[int], str | None]:
    readings: list[tuple[str, str | None]] = [(text, None)]
    if len(text) < 500 and (with_unit := _UNIT.fullmatch(text)):
        readings.append((with_unit[1], unit_named(with_unit[2])))
    for name, unit in readings:
        if devices := spellings.get((True, name)) or spellings.get((False, fold(name))):
            return devices, unit
    return [], None


def _time_columns(table: CellTable) -> list[int]:
    named = defaultdict(list)
    for column, heading in enumerate(table.header):
        if match := _TIME.fullmatch(fold(heading)):
            named[re.sub("and|[^a-z]", "", match[1])].append(column)
    for words in (("timestamp",), ("datetime",), ("date", "time"), ("time",), ("date",)):
        if all(word in named for word in words):
            columns = [column for word in words for column in named[word]]
            if len(columns) > len(words):
                headings = some([table.header[column] for column in columns])
                raise ValueError(
                    f"{table.path}: the columns {headings} all give the time; keep one"
                )
            return columns
    if not table.header[0] and re.search(r"\d:\d\d", str(table.cell(0, 0))):
        return [0]  # pandas writes its index with no name
    raise ValueError(
        f"{table.path} has no column 'timestamp'; give that name to the one with the times "
        f"(its columns are {some(table.header)})"
    )


def _warn_of_typos(table: CellTable, further: Sequence[int]) -> None:
    suspects = [
        table.header[column]
        for column in further
        if difflib.get_close_matches(fold(table.header[column]).split("_")[0], _KINDS, cutoff=0.75)
    ]
    if suspects:
        warnings.warn(
            f"{table.path}: {some(suspects)} is not read as the power of an inverter or a load; "
            "those columns are named pv_, load_, forecast_ or sigma_ and then the feeder's name",
            stacklevel=4,
        )

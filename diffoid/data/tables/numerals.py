"""Numbers as people write them, with a decimal point or a decimal comma."""

import functools
import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from diffoid._defaults import DECIMALS
from diffoid.data.tables.table import Cell, CellColumn, CellTable

_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}\s'’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SIGNS = str.maketrans("−－＋．，", "--+.,")
_NOT_DIGITS = {mark: re.compile(rf"[{group}\s'’]") for mark, group in (".,", ",.")}
_NO_VALUE = re.compile(r"|[-–—?*]+|#?n[/.]? ?[adv]\.?|nan|null|none|nil|missing|<na>", re.I)


@functools.lru_cache(maxsize=1 << 16)  # the columns of a wide table repeat one another's cells
def parse_number(cell: Cell, decimal: str) -> float:
    """NaN if `cell` is no finite number with this decimal mark."""
    if isinstance(cell, str):
        # A leading ' is a spreadsheet's mark for "keep as text".
        text = (cell if cell.isascii() else cell.translate(_SIGNS)).removeprefix("'")
        if not _SPELLINGS[decimal].fullmatch(text):
            return math.nan
        cell = float(_NOT_DIGITS[decimal].sub("", text).replace(",", "."))
    return cell if math.isfinite(cell) else math.nan


def parse_numbers(cells: Sequence[Cell], decimal: str) -> np.ndarray:
    return np.array([parse_number(cell, decimal) for cell in cells], dtype=float)


def is_number(cell: Cell) -> bool:
    if isinstance(cell, float):
        return math.isfinite(cell)
    return any(math.isfinite(parse_number(cell, mark)) for mark in DECIMALS)


def is_no_value(cell: Cell) -> bool:
    """Whether the cell is empty or says so, as n/a does."""
    return isinstance(cell, str) and bool(_NO_VALUE.fullmatch(cell))


def why_no_number(cell: Cell, decimal: str) -> str:
    if cell == "":
        return "the cell is empty; fill it in, with 0 if there was no power"
    if is_number(cell):
        return f"{cell!r} does not have the decimal mark {decimal!r}; use one mark throughout"
    return f"{cell!r:.40} is not a number; put one in its place"


class NumberReader:
    """The numbers of a table, all with the one decimal mark that its powers show."""

    def __init__(
        self,
        table: CellTable,
        powers: Sequence[CellColumn],
        in_watts: Collection[CellColumn],
        decimal: str | None,
    ) -> None:
        self._parsed: dict[tuple[CellColumn, str], np.ndarray] = {}
        self.decimal = decimal or self._choose_decimal(table, powers, in_watts)

    def read(self, column: CellColumn, rows: np.ndarray) -> np.ndarray:
        """NaN where a cell is no number. `rows` rise. The result may be the table's own."""
        numbers = column.numbers
        if numbers is not None and len(rows) == len(numbers) and math.isfinite(numbers.sum()):
            return numbers
        distinct = self._distinct(column, self.decimal)
        if numbers is None:
            return distinct[column.codes[rows]]
        values = numbers[rows]
        spelt = np.flatnonzero(~np.isfinite(values))
        values[spelt] = distinct[column.codes[rows[spelt]]]
        return values

    def _distinct(self, column: CellColumn, mark: str) -> np.ndarray:
        if (column, mark) not in self._parsed:
            self._parsed[column, mark] = parse_numbers(column.distinct, mark)
        return self._parsed[column, mark]

    def _choose_decimal(
        self, table: CellTable, powers: Sequence[CellColumn], in_watts: Collection[CellColumn]
    ) -> str:
        readings = {
            column: [self._distinct(column, mark) for mark in DECIMALS] for column in powers
        }
        lead = shown = 0
        for column, (by_point, by_comma) in readings.items():
            votes = np.isnan(by_comma).astype(np.int8) - np.isnan(by_point)
            votes = votes[column.codes] if votes.any() else votes
            lead, shown = lead + int(votes.sum()), shown + int(np.count_nonzero(votes))
        if shown:
            return "." if lead >= 0 else ","
        # Only cells such as 1,234 are left. The delimiter's usual mark explains them, except in
        # watts, which are more often grouped in thousands than measured to three decimals.
        usual = "," if table.delimiter == ";" else "."
        for column, (by_point, by_comma) in readings.items():
            wider = np.abs(by_point) - np.abs(by_comma)
            if column in in_watts:
                doubtful = np.abs(wider) > 0
            else:
                doubtful = wider < 0 if usual == "," else wider > 0
            if doubtful.any():
                row = int(doubtful[column.codes].argmax())
                code = column.codes[row]
                raise table.error(
                    row,
                    column.heading,
                    f"{column.distinct[code]!r} may be {by_point[code]:g} (with the mark '.') or "
                    f"{by_comma[code]:g} (with ','); give the decimal mark with decimal= "
                    "(--decimal)",
                )
        return usual

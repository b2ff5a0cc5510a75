"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np

from diffoid.data.tables.table import Cell, CellTable

DECIMALS = (".", ",")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}\s'’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SIGNS = str.maketrans("−－＋．，", "--+.,")
_NOT_DIGITS = {mark: re.compile(rf"[{group}\s'’]") for mark, group in (".,", ",.")}


def parse_number(cell: Cell, decimal: str) -> float:
    """NaN if `cell` is no finite number with this decimal mark."""
    if isinstance(cell, str):
        text = cell.translate(_SIGNS).removeprefix("'")  # a spreadsheet's mark for "keep as text"
        if not _SPELLINGS[decimal].fullmatch(text):
            return math.nan
        cell = float(_NOT_DIGITS[decimal].sub("", text).replace(",", "."))
    return cell if math.isfinite(cell) else math.nan


def read_numbers(table: CellTable, required: Sequence[int], decimal: str | None) -> np.ndarray:
    """(R, C) values, NaN where a cell is no number. In the `required` columns that is an error."""
    required = sorted(required)
    readings = {
        mark: np.array([parse_number(cell, mark) for cell in table.distinct])
        for mark in ((decimal,) if decimal else DECIMALS)
    }
    mark = decimal or _choose_decimal(table, required, *readings.values())
    values = readings[mark][table.codes]
    wrong = np.argwhere(np.isnan(values[:, required]))
    if len(wrong):
        row, column = wrong[0][0], required[wrong[0][1]]
        cell = table.cell(row, column)
        if cell == "":
            problem = "the cell is empty; fill it in, with 0 if there was no power"
        elif any(math.isfinite(parse_number(cell, other)) for other in DECIMALS):
            problem = f"{cell!r} does not have the decimal mark {mark!r}; use one mark throughout"
        else:
            problem = f"{cell!r:.40} is not a number; put one in its place"
        more = f" ({len(wrong) - 1} more cells hold no number)" if len(wrong) > 1 else ""
        raise table.error(row, column, problem + more)
    return values


def _choose_decimal(
    table: CellTable, columns: Sequence[int], by_point: np.ndarray, by_comma: np.ndarray
) -> str:
    codes = table.codes[:, columns]
    points = (np.isnan(by_comma) & ~np.isnan(by_point))[codes].sum()
    commas = (np.isnan(by_point) & ~np.isnan(by_comma))[codes].sum()
    if points or commas:
        return "." if points >= commas else ","
    # Only cells such as 1,234 are left, and the delimiter's usual mark explains some of them.
    usual = "," if table.delimiter == ";" else "."
    as_usual, as_other = (by_comma, by_point) if usual == "," else (by_point, by_comma)
    doubtful = np.argwhere((np.abs(as_usual) > np.abs(as_other))[codes])
    if len(doubtful):
        row, column = doubtful[0][0], columns[doubtful[0][1]]
        code = table.codes[row, column]
        raise table.error(
            row,
            column,
            f"{table.distinct[code]!r} may be {by_point[code]:g} or {by_comma[code]:g}; "
            "give the decimal mark with decimal= (--decimal)",
        )
    return usual

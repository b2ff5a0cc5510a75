"""The cells of a table, kept by column, and where each stands in its file."""

import functools
import itertools
import math
import sys
import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from diffoid.grid.readers.common import some

MAX_CELLS = 150_000_000
BLOCK_ROWS = 1 << 20
BLOCK_CELLS = 1 << 18
_EXACT_INTEGERS = 1e15  # beyond this, as in a meter's number, a float would lose digits

Cell: TypeAlias = str | float  # a number only where the source stores one
Row: TypeAlias = tuple[int, Sequence[Cell]]  # with its number as an editor shows it


@dataclass(frozen=True, eq=False)
class CellColumn:
    """R cells. They repeat a lot, so each distinct one is kept and parsed once."""

    heading: str
    codes: np.ndarray  # (R,) indices into `distinct`
    distinct: list[Cell]
    numbers: np.ndarray | None = None  # (R,) these overrule the codes, except where NaN

    def cell(self, row: int) -> Cell:
        if self.numbers is not None and not np.isnan(self.numbers[row]):
            return float(self.numbers[row])
        return self.distinct[self.codes[row]]

    def sample(self) -> list[Cell]:
        """The cells that are not empty, of up to 50 rows from all over the column."""
        rows = _spread_over(len(self.codes))
        cells = [self.distinct[code] for code in self.codes[rows].tolist()]
        if self.numbers is not None:
            numbers = self.numbers[rows].tolist()
            cells = [c if math.isnan(n) else n for c, n in zip(cells, numbers, strict=True)]
        return [cell for cell in cells if cell != ""]

    def coded(self) -> "CellColumn":
        """The same cells with every one of them in `distinct`."""
        if self.numbers is None:
            return self
        codes, numbers = pd.factorize(self.numbers)
        codes = np.where(codes < 0, self.codes, codes + len(self.distinct)).astype(np.int32)
        return CellColumn(self.heading, codes, self.distinct + numbers.tolist())


@functools.lru_cache(maxsize=1)
def _spread_over(length: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, 50).astype(int))


@dataclass(frozen=True, eq=False)
class Places:
    """Where some cells stand in their file, for messages."""

    source: str
    rows: np.ndarray | pd.RangeIndex  # as an editor or a spreadsheet numbers them
    headings: Sequence[str]
    columns: np.ndarray | None = None  # each cell's index into `headings`, if there are several

    def take(self, cells: np.ndarray | slice) -> "Places":
        columns = None if self.columns is None else self.columns[cells]
        rows = np.asarray(self.rows)[cells]
        if len(rows) > 1 and (step := rows[1] - rows[0]) and (np.diff(rows) == step).all():
            rows = pd.RangeIndex(rows[0], rows[-1] + step, step)  # takes no memory
        return replace(self, rows=rows, columns=columns)

    def message(self, cell: int, problem: str) -> str:
        heading = self.headings[0 if self.columns is None else self.columns[cell]]
        return f"{self.source}, row {self.rows[cell]}, column {some([heading])}: {problem}"

    def error(self, cell: int, problem: str) -> ValueError:
        return ValueError(self.message(cell, problem))


@dataclass(frozen=True, eq=False)
class CellTable:
    """The R rows under a header."""

    source: str
    columns: list[CellColumn]
    notes: list[str]  # the lines of its title, comments and footer
    delimiter: str | None  # None unless it is text
    # Each run of rows that follow one another in the file: its first, and what that adds to
    # an index to make the file's number.
    runs: np.ndarray = field(repr=False)

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def row(self, row: int) -> list[Cell]:
        return [column.cell(row) for column in self.columns]

    def places(self, rows: np.ndarray | Sequence[int], *headings: str) -> Places:
        shifts = self.runs[1, np.searchsorted(self.runs[0], rows, side="right") - 1]
        return Places(self.source, (rows + shifts).astype(np.int32), headings)

    def error(self, row: int, heading: str, problem: str) -> ValueError:
        return self.places([row], heading).error(0, problem)


class ColumnBuilder:
    """A column that grows in place, as blocks joined at the end would need twice the memory."""

    def __init__(self, heading: str) -> None:
        self.heading = heading
        self.seen: dict[Cell, int] = defaultdict(itertools.count(1).__next__, {"": 0})
        self._codes, self._numbers = array("B"), array("d")
        self._only_block: np.ndarray | None = None  # of numbers, which then need no copy
        self._in_order: list[Cell] = []

    def add(self, cells: np.ndarray | pd.Categorical) -> None:
        """Either numbers, with NaN for none, or objects or categories that are cells."""
        if self._only_block is not None:
            block, self._only_block = self._only_block, None
            self._append(block)
        if not self._codes and isinstance(cells, np.ndarray) and cells.dtype == np.float64:
            self._only_block = cells.view()
            self._only_block.flags.writeable = False
        else:
            self._append(cells)

    def _append(self, cells: np.ndarray | pd.Categorical) -> None:
        if cells.dtype.kind in "iu" and np.abs(cells).max() >= _EXACT_INTEGERS:
            cells = cells.astype(str).astype(object)
        if isinstance(cells, pd.Categorical):
            codes = self._code(cells.categories.to_numpy(object))[cells.codes]
        elif cells.dtype == object:
            codes = self._code(cells)
        else:
            codes = np.zeros(len(cells), np.uint8)
            self._pad_numbers()
            self._numbers.frombytes(np.ascontiguousarray(cells, float).data.cast("B"))
        if (needed := np.min_scalar_type(len(self.seen)).char) != self._codes.typecode:
            self._codes = array(needed, np.asarray(self._codes, needed).tobytes())
        self._codes.frombytes(codes.astype(needed).tobytes())

    def build(self) -> CellColumn:
        if (block := self._only_block) is not None:
            return CellColumn(self.heading, np.broadcast_to(np.uint8(0), len(block)), [""], block)
        if self._numbers:
            self._pad_numbers()
        distinct = [cell.strip() if isinstance(cell, str) else cell for cell in self.seen]
        numbers = np.asarray(self._numbers) if self._numbers else None
        return CellColumn(self.heading, np.asarray(self._codes), distinct, numbers)

    def _code(self, block: np.ndarray) -> np.ndarray:
        cells, count = block.tolist(), len(block)
        # In a table sorted by meter, the same times come again in the same order.
        first = self.seen.get(cells[0], 0)
        if first and self.seen.get(cells[-1]) == first + count - 1:
            if len(self._in_order) < first + count:
                self._in_order = list(self.seen)
            if self._in_order[first : first + count] == cells:
                return np.arange(first, first + count)
        return np.fromiter(map(self.seen.__getitem__, cells), np.int32, count)

    def _pad_numbers(self) -> None:
        self._numbers.extend(array("d", [np.nan]) * (len(self._codes) - len(self._numbers)))


class TableBuilder:
    """Takes a table a block of rows at a time, so that its text is never held whole."""

    def __init__(self, header: Sequence[str]) -> None:
        self.header, self.length = header, 0
        self.columns = [ColumnBuilder(heading) for heading in header]
        self.notes: list[str] = []
        self._runs: list[np.ndarray] = []

    def add(self, row_numbers: np.ndarray, block: Iterable[np.ndarray | pd.Categorical]) -> None:
        refuse_oversize((self.length + len(row_numbers)) * len(self.header))
        for column, cells in zip(self.columns, block, strict=True):
            column.add(cells)
        rows = self.length + np.arange(len(row_numbers))
        shifts = row_numbers - rows
        self._runs.append(np.stack([rows, shifts])[:, np.diff(shifts, prepend=-1) != 0])
        self.length += len(rows)

    def build(self, source: str, delimiter: str | None = None) -> CellTable:
        if not self.length:
            raise ValueError("there are no rows under the header")
        columns = [column.build() for column in self.columns]
        return CellTable(source, columns, self.notes, delimiter, np.concatenate(self._runs, axis=1))


def table_of(source: str, header: Sequence[str], rows: Iterable[Row]) -> CellTable:
    """From rows that are all as wide as the header."""
    builder, rest = TableBuilder(header), iter(rows)
    while block := list(itertools.islice(rest, BLOCK_CELLS // len(header) + 1)):
        numbers, cells = zip(*block, strict=True)
        builder.add(np.array(numbers), np.array(cells, dtype=object).T)
    return builder.build(source)


def refuse_oversize(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"the table is over the limit of {MAX_CELLS:,} cells; split it by date")


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def as_line(cells: Iterable[Cell]) -> str:
    return ", ".join(as_text(cell) for cell in cells if cell != "")


def warn(message: str) -> None:
    """Warn at the line that called the reader, however deep in it this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("diffoid.data."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

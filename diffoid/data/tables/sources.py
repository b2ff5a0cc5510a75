"""A table as people save it: text, a workbook, Parquet or a DataFrame."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from diffoid._checks import import_extra
from diffoid._defaults import DECIMALS
from diffoid.data.tables import text
from diffoid.data.tables.numerals import is_no_value, is_number, parse_numbers
from diffoid.data.tables.table import (
    BLOCK_CELLS,
    Cell,
    CellTable,
    Row,
    TableBuilder,
    as_line,
    refuse_oversize,
)
from diffoid.data.tables.timestamps import has_date
from diffoid.data.tables.words import unit_named
from diffoid.grid.readers.common import some

SURE_HEADING = 100  # the weight of a heading such as pv_H1, which no title holds by chance
_TITLE_ROWS = 100
_CAREFUL_ROWS = 8000
_FRAME_ROWS = 1 << 17  # in a block, however wide, since each column of each block has a fixed cost
_LABEL_COLUMNS = 16  # the times and the meters' names stand in the first of a wide table
_COMMENT = re.compile(r"(?!#+$|#[^\s!?]+[!?]$|#N/?[ADV]$)#")  # but not ####, #REF! or #N/A
_INTEGER = re.compile(r"-?(0|[1-9]\d{0,14})")
_NO_HEADER = "no row has the column names; it should read like timestamp,pv_<name>,…,load_<name>,…"

Weigh: TypeAlias = Callable[[str], int]
"""How strongly a cell speaks for its row being the header: 0 to `SURE_HEADING`."""

Parser: TypeAlias = Callable[[str, Iterator[str]], list[CellTable]]
"""Makes tables of a text that is none, from its source's name and its blocks."""


class _Header(NamedTuple):
    """The best candidate compares as the greatest."""

    weight: int
    width: int
    row_number: int


class _BlockHints(NamedTuple):
    """What the first block of a text shows of the others."""

    texts: dict[int, str]  # the dtype of each column that is not read as numbers
    decimal: str | None
    blanks: dict[int, list[str]]  # what stands for no value in each of the others
    long_numbers: bool  # beyond 15 digits, pandas' quick way may miss the last bit


def read_table(path: Path, weigh: Weigh, **settings: Any) -> CellTable:
    """Read the rows under the header. It takes the keywords of `read_tables`."""
    return read_tables(path, weigh, lambda head: None, **settings)[0]


def read_tables(
    path: Path,
    weigh: Weigh,
    parser_for: Callable[[str], Parser | None],
    *,
    names: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[CellTable]:
    """`parser_for` sees the start of a text. `names` in it tell one code page from another."""
    try:
        with text.open_bounded(path) as file:
            mark = file.read(4)
            file.seek(0)
            if mark == b"\xd0\xcf\x11\xe0":
                raise ValueError(
                    "this workbook is .xls or has a password; save it as .xlsx or .csv"
                )
            if mark == b"PK\x03\x04":
                return [_read_workbook(file, weigh, sheet).build(str(path))]
            if sheet is not None:
                raise ValueError(f"sheet is {sheet!r}, but this file is no workbook")
            if mark == b"PAR1":
                return [_read_parquet(file).build(str(path))]
            with contextlib.closing(text.text_blocks(file, encoding, names)) as rest:
                head = next(rest)
                blocks, parse = itertools.chain([head], rest), parser_for(head)
                return parse(str(path), blocks) if parse else [_read_text(str(path), blocks, weigh)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def frame_table(frame: pd.DataFrame, source: str) -> CellTable:
    """An index that has a name or holds times counts as a column. Rows are numbered from 0."""
    if not frame.size:
        raise ValueError(f"{source} is empty")
    blocks = (frame.iloc[at : at + _FRAME_ROWS] for at in range(0, len(frame), _FRAME_ROWS))
    return _read_frames(blocks).build(source)


def _read_text(source: str, blocks: Iterator[str], weigh: Weigh) -> CellTable:
    """The first block is read with every care, and shows how pandas may read the others."""
    head = next(blocks)
    rest = "" if head.count("\n") <= _CAREFUL_ROWS else head.split("\n", _CAREFUL_ROWS)[-1]
    if rest and not head.count('"', 0, -len(rest)) % 2:  # care is slow, which adds up in a folder
        head, blocks = head[: -len(rest)], itertools.chain([rest], blocks)
    found = {mark: _find_header(text.text_rows(head, mark), weigh) for mark in text.DELIMITERS}
    delimiter = max(found, key=lambda mark: found[mark][:2])
    builder = _collect(text.text_rows(head, delimiter), found[delimiter], delimiter)
    line, hints = 1 + head.count("\n"), None
    for block in blocks:
        hints = hints if hints and hints.decimal else _hints_from(builder)
        if not _add_plain_block(builder, block, line, delimiter, hints):
            _add_rows(builder, text.text_rows(block, delimiter, line), delimiter)
        line += block.count("\n")
    return builder.build(source, delimiter)


def _hints_from(builder: TableBuilder) -> _BlockHints:
    """Numeric columns are those that have shown their decimal mark, or that hold running totals.

    The others stay text, since 3.200 or 007 would lose its meaning as a float. In a wide table,
    the many columns that have shown only whole numbers, as PV does at night, follow the rest.
    """
    shown: dict[str, list[int]] = {mark: [] for mark in DECIMALS}
    totals, undecided, kinds, blanks, long_numbers = [], [], {}, {}, False
    for column, seen in enumerate(column.seen for column in builder.columns):
        cells = list(map(str, itertools.islice(seen, 1, 1000)))
        blanks[column] = ["", *filter(is_no_value, cells if column >= _LABEL_COLUMNS else ())]
        cells = [cell for cell in cells if cell not in blanks[column]]
        point, comma = (~np.isnan(parse_numbers(cells, mark)) for mark in DECIMALS)
        for mark, only in zip(DECIMALS, (point & ~comma, comma & ~point), strict=True):
            if only.sum() > len(cells) / 2 or (only.any() and (point | comma).all()):
                shown[mark].append(column)
                long_numbers |= max(map(len, cells)) > 16
        if column >= _LABEL_COLUMNS and (point & comma).all():
            undecided.append(column)
        repeats = len(seen) < builder.length / 4
        kinds[column] = "category" if repeats else "object"
        if not repeats and cells and all(map(_INTEGER.fullmatch, cells)):
            totals.append(column)
    mark = max(shown, key=lambda mark: len(shown[mark]))
    if len(undecided) > _LABEL_COLUMNS >= len(shown[mark]):  # too few to speak for so many
        shown[mark] = []
    numeric = {*shown[mark], *totals, *(undecided if len(undecided) > _LABEL_COLUMNS else ())}
    texts = {column: kind for column, kind in kinds.items() if column not in numeric}
    return _BlockHints(texts, mark if shown[mark] else None, blanks, long_numbers)


def _add_plain_block(
    builder: TableBuilder, block: str, line: int, delimiter: str, hints: _BlockHints
) -> bool:
    """False for a block with comments, stray cells or a cell of several lines."""
    if "#" in block or "\0" in block:
        return False
    width = len(builder.header)
    names = range(max(width, block.count(delimiter, 0, block.find("\n")) + 1))
    numeric = set(range(width)) - hints.texts.keys()
    try:
        frame = pd.read_csv(
            io.BytesIO(block.encode()),
            sep=delimiter,
            names=names,
            dtype=dict.fromkeys(names[width:], "object") | hints.texts,
            decimal=hints.decimal or "\1",  # with no known mark, only integers become numbers
            na_values={column: hints.blanks[column] for column in numeric},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            float_precision="round_trip" if hints.long_numbers else None,
        )
    except pd.errors.ParserError:
        return False
    lines = block.count("\n") + (not block.endswith("\n"))
    if len(frame) != lines or frame.iloc[:, width:].to_numpy().any():
        return False
    columns = (column for _, column in itertools.islice(frame.items(), width))
    builder.add(
        line + np.arange(lines),
        (_frame_cells(c) if c.name in numeric else c.values for c in columns),
    )
    return True


def _read_workbook(file: BinaryIO, weigh: Weigh, sheet: str | None) -> TableBuilder:
    openpyxl = import_extra("openpyxl", "excel")
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        if unpacked > text.MAX_BYTES:
            raise ValueError(f"the workbook unpacks to {unpacked >> 20} MB; split it by date")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it skips
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None:
                if sheet not in pages:
                    raise ValueError(f"there is no sheet {sheet!r}, only {some([*pages])}")
                pages = {sheet: pages[sheet]}
            found = {title: _find_header(_sheet_rows(page), weigh) for title, page in pages.items()}
            for least in SURE_HEADING + 1, 3, 1:
                if titles := [title for title in found if found[title].weight >= least]:
                    break
            else:
                raise ValueError(_NO_HEADER)
            if len(titles) > 1:
                raise ValueError(
                    f"the sheets {some(titles)} each hold a time series; "
                    "choose one with sheet= (--sheet)"
                )
            return _collect(_sheet_rows(pages[titles[0]]), found[titles[0]], None)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, EOFError, OSError) as error:
        problem = "this is a damaged workbook, or an archive; if it is a .zip, unpack it"
        raise ValueError(problem) from error


def _sheet_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers record too small a size, which would cut the table
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        yield number, [_cell(value) for value in values]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e15:
        return float(value)
    if isinstance(value, datetime.timedelta):  # how a time of 24:00 is stored
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else text.visible(str(value)).strip()


def _read_parquet(file: BinaryIO) -> TableBuilder:
    arrow = import_extra("pyarrow", "parquet")
    try:
        parquet = import_extra("pyarrow.parquet", "parquet").ParquetFile(file)
        size = parquet.metadata
        refuse_oversize(size.num_rows * size.num_columns)
        if not size.num_rows:
            raise ValueError("the file is empty")
        if size.num_rows <= _FRAME_ROWS:  # a column at a time, with no buffers for the others
            batches = [parquet.read(use_threads=False)]
        else:
            batches = parquet.iter_batches(_FRAME_ROWS, use_threads=False)
        return _read_frames(b.to_pandas(use_threads=False, split_blocks=True) for b in batches)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError("this Parquet file is damaged") from error


def _read_frames(frames: Iterator[pd.DataFrame]) -> TableBuilder:
    builder = None
    for frame in frames:
        index = frame.index
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        columns = [
            level.to_series() for level in levels if level.name or level.dtype.kind not in "iu"
        ]
        columns += [column for _, column in frame.items()]
        if builder is None:
            builder = TableBuilder([_frame_heading(column) for column in columns])
            zones = (getattr(column.dtype, "tz", None) for column in columns)
            builder.notes += [f"time zone: {zone}" for zone in zones if zone is not None]
        builder.add(builder.length + np.arange(len(frame)), map(_frame_cells, columns))
    assert builder is not None
    return builder


def _frame_heading(column: pd.Series) -> str:
    parts = column.name if isinstance(column.name, tuple) else (column.name,)
    return "_".join(str(part) for part in parts if part not in (None, "")).strip()


def _frame_cells(column: pd.Series) -> np.ndarray | pd.Categorical:
    if column.dtype == np.float64:
        return column.to_numpy()
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64)
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "M" and column.dt.tz is None:  # the same, but at once
        distinct = distinct.to_numpy("datetime64[s]").astype(str).tolist()
    merged, cells = pd.factorize(np.array([*map(_cell, distinct), ""], dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(cells, dtype=object))


def _find_header(rows: Iterable[Row], weigh: Weigh) -> _Header:
    """The row with the weightiest headings, or else the one above the first with a date."""
    best, above, seen = _Header(0, 0, 0), None, set()
    for number, cells in itertools.islice((row for row in rows if any(row[1])), _TITLE_ROWS):
        filled = tuple(cell for cell in cells if cell != "")
        if any(isinstance(cell, str) and has_date(cell) for cell in filled):
            if not best.weight and above and above.width > 1 and len(filled) > 1:
                best = above._replace(weight=1)
            above = None
        elif above and above.width >= len(filled) and _only_units(filled, weigh):
            continue  # the second row of a header
        elif filled not in seen:
            seen.add(filled)
            weights = [weigh(cell) for cell in filled if isinstance(cell, str)]
            header = _Header(sum(weights), len(filled), number)
            # A row of a long table holds one name, and numbers.
            names_a_series = weights == [SURE_HEADING] and any(map(is_number, filled))
            if header.weight and len(filled) > 1 and not names_a_series:
                best = max(best, header)
            above = header
    return best


def _only_units(cells: Sequence[Cell], weigh: Weigh) -> bool:
    """As in [dd.MM.yyyy HH:mm], [Wh], [V]."""
    rest = [str(cell) for cell in cells if not (isinstance(cell, str) and unit_named(cell))]
    return len(rest) < len(cells) and all(
        weigh(cell) < (SURE_HEADING if cell[0] in "([" else 1) for cell in rest
    )


def _collect(rows: Iterator[Row], found: _Header, delimiter: str | None) -> TableBuilder:
    if not found.weight:
        raise ValueError(_NO_HEADER)
    title = []
    for number, cells in rows:
        if number == found.row_number:
            break
        title.append(as_line(cells))
    header = [as_line([cell]) for cell in cells]
    while not header[-1]:
        header.pop()
    builder = TableBuilder(header)
    builder.notes += filter(None, title)
    while _add_rows(builder, itertools.islice(rows, BLOCK_CELLS // len(header) + 1), delimiter):
        pass
    return builder


def _add_rows(builder: TableBuilder, rows: Iterable[Row], delimiter: str | None) -> bool:
    """False if there were no rows left."""
    width, number = len(builder.header), None
    numbers: list[int] = []
    kept: list[Sequence[Cell]] = []
    for number, cells in rows:
        inside = list(cells[:width])
        overlong = delimiter and any(cells[width:])
        if (inside and _COMMENT.match(str(inside[0]))) or (
            overlong and not any(map(is_number, cells))
        ):
            builder.notes.append(as_line(cells))
        elif overlong:
            raise ValueError(
                f"row {number} has {len(cells)} cells and the header has {width}; "
                f"look for a stray {delimiter!r} or a column with no name"
            )
        elif inside.count("") < len(inside) and inside != builder.header:
            numbers.append(number)
            kept.append(inside + [""] * (width - len(inside)))
    if kept:
        builder.add(np.array(numbers), np.array(kept, dtype=object).T)
    return number is not None

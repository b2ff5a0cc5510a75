"""A table as people save it, in text of any encoding and delimiter or in a workbook."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
import zlib
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from diffoid._checks import import_extra
from diffoid._files import marked_encoding
from diffoid.grid.readers.common import some

MAX_BYTES = 256 << 20
_MAX_CELLS = MAX_BYTES // 2  # as many as a text file of that size can hold
_TITLE_ROWS = 100
_DELIMITERS = ",;\t|"
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "cp852", "cp866", "mac_roman"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_COMMENT = re.compile(r"(?!#+$|#[^\s!?]+[!?]$|#N/?[ADV]$)#")  # but not ####, #REF! or #N/A
_NO_HEADER = "no row has the column names; it should read like timestamp,pv_<name>,…,load_<name>,…"

Cell: TypeAlias = str | float  # a number only where a workbook stores one
_Row: TypeAlias = tuple[int, Sequence[Cell]]  # with its number as an editor shows it


@dataclass(frozen=True, eq=False)
class CellTable:
    """R rows and C columns. Cells repeat a lot, so each distinct one is kept and parsed once."""

    path: Path
    header: list[str]
    codes: np.ndarray  # (R, C) indices into `distinct`
    distinct: list[Cell]
    row_numbers: np.ndarray  # (R,) as an editor or a spreadsheet shows them
    delimiter: str | None  # None in a workbook

    def cell(self, row: int, column: int) -> Cell:
        return self.distinct[self.codes[row, column]]

    def column(self, column: int) -> list[Cell]:
        return [self.distinct[code] for code in self.codes[:, column].tolist()]

    def take(self, rows: np.ndarray | slice) -> "CellTable":
        return replace(self, codes=self.codes[rows], row_numbers=self.row_numbers[rows])

    def message(self, row: int, column: int, problem: str) -> str:
        return (
            f"{self.path}, row {self.row_numbers[row]}, "
            f"column {some([self.header[column]])}: {problem}"
        )

    def error(self, row: int, column: int, problem: str) -> ValueError:
        return ValueError(self.message(row, column, problem))


def fold(name: str) -> str:
    """`name` without the differences that retyping it brings: case, spaces, dashes."""
    return re.sub(r"[\s_\-–]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def read_table(
    path: Path,
    is_heading: Callable[[str], bool],
    *,
    names: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> CellTable:
    """Read the rows under the header, which is the row with the most cells that `is_heading`.

    `names` that the header should hold tell one legacy code page from another.
    """
    try:
        raw = _read_bytes(path)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("this workbook is .xls or has a password; save it as .xlsx or .csv")
        if raw.startswith(b"PK\x03\x04"):
            return _read_workbook(path, raw, is_heading, sheet)
        if sheet is not None:
            raise ValueError(f"sheet is {sheet!r}, but this is a text file and has no sheets")
        text = decode(raw, encoding, names)
        found = {d: _find_header(_text_rows(text, d), is_heading) for d in _DELIMITERS}
        delimiter = max(found, key=lambda mark: found[mark][0])
        return _collect(path, _text_rows(text, delimiter), found[delimiter], delimiter)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The numbered rows that are not empty, of a text file with no one header."""
    text = decode(_read_bytes(path))
    delimiter = max(_DELIMITERS, key=text.count)
    rows = ((number, list(map(str, cells))) for number, cells in _text_rows(text, delimiter))
    return [row for row in rows if any(row[1])]


def decode(raw: bytes, encoding: str | None = None, names: Collection[str] = ()) -> str:
    """The text in any Unicode form, or else in the code page that shows the most of `names`."""
    text = _INVISIBLE.sub("", _decode(raw, encoding, names))
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MB; split it by date")
    return raw


def _decode(raw: bytes, encoding: str | None, names: Collection[str]) -> str:
    encoding = marked_encoding(raw) or encoding
    if encoding is not None:
        try:
            return raw.decode(encoding)
        except LookupError:
            raise ValueError(f"encoding is {encoding!r}; give one such as cp1250") from None
        except UnicodeDecodeError as error:
            raise ValueError(f"the text is not {encoding} at byte {error.start}") from None
    if b"\0" in raw[:1000] or raw.startswith(b"\x1f\x8b"):
        raise ValueError("this is not a text file; if it is packed, unpack it")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        foreign = [fold(name) for name in names if not name.isascii()]

    def names_found(page: str) -> int:
        head = fold(raw[: 1 << 18].decode(page, errors="replace")) if foreign else ""
        return sum(name in head for name in foreign)

    return raw.decode(max(_CODE_PAGES, key=names_found), errors="replace")


def _text_rows(text: str, delimiter: str) -> Iterator[_Row]:
    lines = (line.group() for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:  # a cell beyond csv's limit: the wrong delimiter, or an open quote
            cells = ['"…']
        yield start, [cell.strip() for cell in cells]
        start = reader.line_num + 1


def _read_workbook(
    path: Path, raw: bytes, is_heading: Callable[[str], bool], sheet: str | None
) -> CellTable:
    openpyxl = import_extra("openpyxl", "excel")
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > 4 * MAX_BYTES:
            raise ValueError(f"the workbook unpacks to {unpacked >> 20} MB; split it by date")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it skips
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            if sheet is not None:
                if sheet not in pages:
                    raise ValueError(f"there is no sheet {sheet!r}, only {some([*pages])}")
                pages = {sheet: pages[sheet]}
            found = {title: _find_header(_sheet_rows(p), is_heading) for title, p in pages.items()}
            titles = [title for title, (score, _) in found.items() if score > 1]
            if not titles:
                raise ValueError(_NO_HEADER)
            if len(titles) > 1:
                raise ValueError(
                    f"the sheets {some(titles)} each hold a time series; "
                    "choose one with sheet= (--sheet)"
                )
            return _collect(path, _sheet_rows(pages[titles[0]]), found[titles[0]], None)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, EOFError, OSError) as error:
        raise ValueError("this is not an .xlsx workbook, or it is damaged") from error


def _sheet_rows(page: Any) -> Iterator[_Row]:
    page.reset_dimensions()  # some writers record too small a size, which would cut the table
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        yield number, [_sheet_cell(value) for value in values]


def _sheet_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):  # how a time of 24:00 is stored
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()


def _find_header(rows: Iterable[_Row], is_heading: Callable[[str], bool]) -> tuple[int, int]:
    """How many headings the best of the first rows has, and its number."""
    filled = (row for row in rows if any(row[1]))
    scores = [
        (sum(isinstance(cell, str) and is_heading(cell) for cell in cells), number)
        for number, cells in itertools.islice(filled, _TITLE_ROWS)
    ]
    return max(scores, key=lambda score: score[0], default=(0, 0))


def _collect(
    path: Path, rows: Iterator[_Row], found: tuple[int, int], delimiter: str | None
) -> CellTable:
    score, header_number = found
    if not score:
        raise ValueError(_NO_HEADER)
    header = [str(cell) for cell in next(row for n, row in rows if n == header_number)]
    while not header[-1]:
        header.pop()
    width = len(header)
    distinct: dict[Cell, int] = {}
    codes, numbers = array("i"), []
    for number, cells in rows:
        inside = list(cells[:width])
        if inside and _COMMENT.match(str(inside[0])):
            continue
        if delimiter and any(cells[width:]):
            raise ValueError(
                f"row {number} has {len(cells)} cells and the header has {width}; "
                f"look for a stray {delimiter!r} or a column with no name"
            )
        if inside.count("") == len(inside) or inside == header:
            continue
        inside += [""] * (width - len(inside))
        codes.extend([distinct.setdefault(cell, len(distinct)) for cell in inside])
        numbers.append(number)
        if len(codes) > _MAX_CELLS:
            raise ValueError(f"the table has over {_MAX_CELLS:,} cells; split it by date")
    if not numbers:
        raise ValueError(f"there are no rows under the header in row {header_number}")
    grid = np.frombuffer(codes, dtype=np.intc).reshape(-1, width)
    return CellTable(path, header, grid, list(distinct), np.array(numbers), delimiter)

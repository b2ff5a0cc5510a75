"""Text in any encoding and with any delimiter, as rows of cells."""

import codecs
import csv
import functools
import io
import itertools
import os
import stat
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from diffoid._files import marked_encoding
from diffoid.data.tables.words import fold

MAX_BYTES = 1 << 30
DELIMITERS = ",;\t|"
_BLOCK = 1 << 20  # characters that are parsed at one time
_LEAST_LINES = 1500  # in a later block, since each column of each block has a fixed cost
_LINES_IN_A_CELL = 100
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "cp852", "cp866", "mac_roman"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"


@contextmanager
def open_bounded(path: Path) -> Iterator[BinaryIO]:
    """The file, able to seek even if it is a pipe. One over the limit is refused unread."""
    with path.open("rb") as opened:
        status = os.fstat(opened.fileno())
        file: BinaryIO = opened
        if not stat.S_ISREG(status.st_mode):
            file = io.BytesIO(opened.read(MAX_BYTES + 1))
        if file.seek(0, os.SEEK_END) > MAX_BYTES:
            raise ValueError(
                f"the file is over the limit of {MAX_BYTES >> 20:,} MB; "
                "split it by date or by meter into several files"
            )
        file.seek(0)
        yield file


def text_blocks(
    file: BinaryIO, encoding: str | None = None, names: Collection[str] = ()
) -> Generator[str, None, None]:
    """Whole rows of text, in any Unicode form or in the code page that shows the most `names`."""
    with io.TextIOWrapper(file, _find_encoding(file, encoding, names), errors="replace") as text:
        block = visible(text.read(_BLOCK))
        if not block.strip():
            raise ValueError("the file is empty")
        while block:
            block += text.readline()
            open_quote = '"' in block and block.count('"') % 2
            for _ in range(_LINES_IN_A_CELL if open_quote else 0):
                block += (line := text.readline())
                if line.count('"') % 2:
                    break
            yield visible(block)
            line_length = len(block) // max(block.count("\n"), 1)
            block = text.read(min(max(_BLOCK, _LEAST_LINES * line_length), 32 * _BLOCK))


def decode(raw: bytes, names: Collection[str] = ()) -> str:
    return "".join(text_blocks(io.BytesIO(raw), names=names))


def visible(text: str) -> str:
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text


def text_rows(text: str, delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row with its number as an editor shows it, if the text starts at line `first`."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    start = first
    while True:
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:  # a cell beyond csv's limit: the wrong delimiter, or an open quote
            cells = ['"…']
        yield start, [cell.strip() for cell in cells]
        start = first + reader.line_num


def all_rows(blocks: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows that are not empty, of a text with no one header."""
    head, line = next(blocks), 1
    # Where every number has a decimal comma, there are about as many of those as of delimiters.
    delimiter = max(DELIMITERS, key=lambda mark: head.count(mark) * (1 if mark == "," else 2))
    for block in itertools.chain([head], blocks):
        yield from (row for row in text_rows(block, delimiter, line) if any(row[1]))
        line += block.count("\n")


def read_rows(path: Path, names: Collection[str] = ()) -> list[tuple[int, list[str]]]:
    """The numbered rows that are not empty, of a text file with no one header."""
    with open_bounded(path) as file:
        text = "".join(text_blocks(file, names=names))
    return [row for row in text_rows(text, max(DELIMITERS, key=text.count)) if any(row[1])]


def _find_encoding(file: BinaryIO, given: str | None, names: Iterable[str]) -> str:
    head = file.read(1 << 18)
    encoding = marked_encoding(head) or given
    if encoding is None and (b"\0" in head[:1000] or head.startswith(b"\x1f\x8b")):
        raise ValueError("this is not a text file; if it is packed, unpack it")
    file.seek(0)
    try:
        "".encode(encoding or "utf-8")  # refuses a codec that is not for text
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        for raw in iter(functools.partial(file.read, _BLOCK), b""):
            decoder.decode(raw)
        decoder.decode(b"", final=True)
        return encoding or "utf-8"
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}; give one such as cp1250") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            at = file.tell() - len(error.object) + error.start
            raise ValueError(f"the text is not {encoding} at byte {at}") from None
    finally:
        file.seek(0)
    foreign = [fold(name) for name in names if not name.isascii()]

    def names_found(page: str) -> int:
        text = fold(head.decode(page, errors="replace")) if foreign else ""
        return sum(name in text for name in foreign)

    return max(_CODE_PAGES, key=names_found)

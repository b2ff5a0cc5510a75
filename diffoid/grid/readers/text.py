"""The text of a feeder file, however it was saved."""

import re
import stat
from pathlib import Path

from diffoid._files import marked_encoding
from diffoid.grid.circuit import FeederError

MAX_FILE_BYTES = 100_000_000
# Control codes, or a block that a crash left empty. A little padding may end a line.
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]|\x00{256}|\x00{8}[^\x00\r\n]")
_STRAY_NUL = re.compile(r"(?<!\S)\x00+|\x00+(?!\S)")


def file_size(path: Path, limit: int = MAX_FILE_BYTES) -> int:
    """The size of a file that is fit to read: no folder, pipe or device, and not too large."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise FeederError(f"{path.name!r} is not a regular file; name the feeder's own file")
    if status.st_size > limit:
        raise FeederError(
            f"{path.name!r} has {status.st_size:,} bytes, and the limit is {limit:,}; "
            "save the feeder without its results and time series"
        )
    return status.st_size


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The file's text with plain line ends. What is not Unicode is read as Windows-1252."""
    file_size(path, limit)
    raw = path.read_bytes()
    try:
        text = raw.decode(marked_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    body = text.rstrip("\x00\x1a \t\r\n")  # padding, and the end-of-file mark of DOS
    text = body + re.sub("[\x00\x1a]", "", text[len(body) :])
    if "\x00" in text:
        if _BINARY.search(text) or text.count("\x00") > len(text) // 4:
            raise FeederError(f"{path.name!r} is not a text file, or is damaged")
        text = _STRAY_NUL.sub("", text)  # one inside a word is left for the reader to refuse
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")

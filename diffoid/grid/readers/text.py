"""The text of a feeder file, however it was saved."""

import stat
from pathlib import Path

from diffoid._files import marked_encoding
from diffoid.grid.circuit import FeederError

MAX_FILE_BYTES = 100_000_000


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
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if "\x00" in text:
        raise FeederError(f"{path.name!r} is not a text file, or is damaged")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")

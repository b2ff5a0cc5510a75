"""Finding the files that an OpenDSS script names, and limits on how much it may read."""

from pathlib import Path

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.text import MAX_FILE_BYTES, file_size

MAX_FILES = 20_000


class Files:
    """The script's current folder, and what it has read. A file counts each time it is named."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._count = 0
        self._bytes = 0

    def locate(self, name: str) -> Path | None:
        """The path as Windows would find it: with either slash, and in any letter case."""
        name = name.strip().replace("\\", "/")
        if name.startswith("//"):
            raise FeederError(f"{name[:200]!r} is on another machine; copy it beside the feeder")
        path = self.folder / name
        try:
            if path.exists():
                return path
            found = Path(path.anchor)
            for part in path.parts[1:]:
                if not (found / part).exists():
                    (part,) = (p.name for p in found.iterdir() if p.name.lower() == part.lower())
                found /= part
        except (OSError, ValueError):
            return None
        return found

    def admit(self, *names: str) -> Path:
        """The first of `names` that exists, if it is a regular file and within the limits."""
        path = next(filter(None, map(self.locate, names)), None)
        if path is None:
            raise FeederError(f"there is no file {names[0][:200]!r} in {self.folder}")
        self._count += 1
        if self._count > MAX_FILES:
            raise FeederError(f"the script opens more than {MAX_FILES:,} files, which is the limit")
        self.charge(file_size(path))
        return path

    def charge(self, size: int) -> None:
        self._bytes += size
        if self._bytes > MAX_FILE_BYTES:
            raise FeederError(
                f"the script and its data come to more than {MAX_FILE_BYTES:,} bytes, which is the "
                "limit; leave out the load shapes"
            )

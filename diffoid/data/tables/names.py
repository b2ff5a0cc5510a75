"""Names from users' files: how they are compared, and how they are quoted in messages."""

import re
import unicodedata
from collections.abc import Iterable


def fold(name: str) -> str:
    """`name` without the differences that retyping it brings: case, spaces, dashes."""
    return re.sub(r"[\s_\-–]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def listed(names: Iterable[str], limit: int = 5) -> str:
    """The first few names in quotes, and a count of the rest."""
    names = list(names)
    text = ", ".join(f"{name[:80]!r}" for name in names[:limit])
    return f"{text} and {len(names) - limit} more" if len(names) > limit else text

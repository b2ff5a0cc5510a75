"""Names from users' files, in messages."""

from collections.abc import Iterable


def listed(names: Iterable[str], limit: int = 5) -> str:
    """The first few names in quotes, and a count of the rest."""
    names = list(names)
    text = ", ".join(f"{name[:80]!r}" for name in names[:limit])
    return f"{text} and {len(names) - limit} more" if len(names) > limit else text

"""Making and saving figures, with no display."""

import contextlib
import functools
import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from diffoid._files import atomic_write
from diffoid.report.text import printable

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#b8b8b8"  # apart for colour-blind readers too
_DEFAULT_FONT = "DejaVu Sans"  # comes with matplotlib


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches, which needs no display and no closing."""
    return Figure(figsize=(width, height), layout="constrained")


def plot_label(name: str, limit: int = 24, *, number: int | None = None) -> str:
    """A name from a user's file, as a label that is short and is never read as mathtext.

    One that no installed font can write is shown as its `number`, its place in the feeder from 1.
    """
    name = printable(name)
    if not can_draw(name):
        name = f"#{number}" if number else "".join(x if can_draw(x) else "?" for x in name)
    if len(name) > limit:
        name = f"{name[: limit // 2]}…{name[-(limit // 2 - 1) :]}"
    return name.replace("$", r"\$")


def can_draw(text: str) -> bool:
    return text.isascii() or all(map(_font_with, printable(text)))


def numbered_names(names: Sequence[str]) -> list[str]:
    """A key to the names that `plot_label` shows as numbers."""
    return [f"#{at} {printable(name)}" for at, name in enumerate(names, 1) if not can_draw(name)]


def render_figure(figure: Figure, kind: str = "png") -> bytes:
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            others = sorted(filter(None, set(map(_font_with, text.get_text()))))
            text.set_fontfamily([*text.get_fontfamily(), *others])
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


@functools.cache
def _font_with(letter: str) -> str | None:
    """The family of an installed font that has this letter."""
    if font_manager.get_font(font_manager.findfont(_DEFAULT_FONT)).get_char_index(ord(letter)):
        return _DEFAULT_FONT
    return next((family for family, letters in _fonts() if ord(letter) in letters), None)


@functools.cache
def _fonts() -> list[tuple[str, frozenset[int]]]:
    """Each family with its letters, those with the most first."""
    fonts = {}
    # A family's bold file may lack letters, and labels are drawn with its regular one.
    for entry in sorted(font_manager.fontManager.ttflist, key=_boldness):
        # The font of last resort has every letter, as a box.
        is_plain = (
            entry.style == "normal" and "lastresort" not in entry.name.replace(" ", "").lower()
        )
        if is_plain and entry.name not in fonts:
            with contextlib.suppress(OSError, RuntimeError):  # removed since it was listed
                fonts[entry.name] = frozenset(font_manager.get_font(entry.fname).get_charmap())
    return sorted(fonts.items(), key=lambda font: -len(font[1]))


def _boldness(entry: font_manager.FontEntry) -> int:
    weight = entry.weight
    return abs((font_manager.weight_dict[weight] if isinstance(weight, str) else weight) - 400)


def save_figure(path: Path, figure: Figure) -> None:
    """The format follows the suffix."""
    content = render_figure(figure, path.suffix.removeprefix("."))
    with atomic_write(path) as file:
        file.write(content)

"""Making and saving figures, with no display."""

import io
import warnings
from pathlib import Path

from matplotlib.figure import Figure

from diffoid._files import atomic_write
from diffoid.report.text import printable

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#b8b8b8"  # apart for colour-blind readers too


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches, which needs no display and no closing."""
    return Figure(figsize=(width, height), layout="constrained")


def plot_label(name: str, limit: int = 24) -> str:
    """A name from a user's file, as a label that is short and is never read as mathtext."""
    name = printable(name)
    if len(name) > limit:
        name = f"{name[: limit // 2]}…{name[-(limit // 2 - 1) :]}"
    return name.replace("$", r"\$")


def render_figure(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter of a name
        figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def save_figure(path: Path, figure: Figure) -> None:
    """The format follows the suffix."""
    content = render_figure(figure, path.suffix.removeprefix("."))
    with atomic_write(path) as file:
        file.write(content)

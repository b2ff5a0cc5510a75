"""What commands write and print. Every file is written whole or not at all."""

import codecs
import csv
import io
import json
import math
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from diffoid._files import atomic_write, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Tensors and arrays become lists, and a number that is not finite becomes null."""
    write_text(path, json.dumps(_jsonable(content), indent=2, ensure_ascii=False) + "\n")


def _jsonable(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Stream `rows` to a CSV file in which a spreadsheet finds no formula.

    Pass numbers as numbers: a string counts as text. None and NaN leave the cell empty.
    """
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as text:
        writer = csv.writer(text)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
        text.seek(0)
        is_ascii = all(line.isascii() for line in text)
        text.seek(0)
        with atomic_write(path) as file:
            # Excel needs the mark to show other letters, but it trips up many a script.
            file.write(b"" if is_ascii else codecs.BOM_UTF8)
            file.writelines(line.encode() for line in text)


def _cell(value: object) -> object:
    if isinstance(value, Tensor | np.generic):
        value = value.item()
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.10g}"  # adding 0 turns -0 into 0
    if not isinstance(value, str):
        return value
    # A spreadsheet set to split at semicolons or tabs starts a new cell inside ours.
    pieces = [value]
    if any(mark in value for mark in ";\t\r\n"):
        pieces = re.split(r"(?<=[;\t\r\n])", value)
    return "".join(
        f"'{piece}" if piece.lstrip().lstrip('"').startswith(_FORMULA_STARTS) else piece
        for piece in pieces
    )


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned plain text: the first column to the left, the others to the right."""
    lines = [[_printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in lines
    )


def _printable(cell: object) -> str:
    text = f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    return "".join(letter if letter.isprintable() else " " for letter in text)


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of this size in inches, which needs no display and no closing."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def plot_label(name: str, limit: int = 24) -> str:
    """A name from a user's file, as a label that is short and is never read as mathtext."""
    name = _printable(name)
    if len(name) > limit:
        name = f"{name[: limit // 2]}…{name[-(limit // 2 - 1) :]}"
    return name.replace("$", r"\$")


def render_figure(figure: "Figure", kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # one for each letter of a name
        figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def save_figure(path: Path, figure: "Figure") -> None:
    """The format follows the suffix."""
    content = render_figure(figure, path.suffix.removeprefix("."))
    with atomic_write(path) as file:
        file.write(content)

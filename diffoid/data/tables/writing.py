"""A table as a CSV file that is safe to open in a spreadsheet."""

import codecs
import csv
import math
import re
import tempfile

import numpy as np
import pandas as pd
from torch import Tensor

from diffoid._files import PathLike, atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    """A CSV file in which a spreadsheet finds no formula. None and NaN leave the cell empty."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as text:
        writer = csv.writer(text)
        writer.writerow(map(_cell, table.columns))
        writer.writerows(map(_cell, row) for row in table.itertuples(index=False))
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

"""JSON and CSV files. Each is written whole or not at all."""

import codecs
import csv
import json
import math
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from diffoid._files import atomic_write, write_text

FORMAT_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Arrays become lists, a table its rows, and a number that is not finite null."""
    content = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(_jsonable(content), indent=2, ensure_ascii=False) + "\n")


def _jsonable(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def by_measure(test: pd.DataFrame) -> dict[str, dict[str, float]]:
    """A scorecard as report.json holds it: `test_cost.tuned`, and so on."""
    return test.add_prefix("test_").to_dict()


def write_csv(path: Path, table: pd.DataFrame) -> None:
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

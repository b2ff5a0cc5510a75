"""JSON and CSV files. Each is written whole or not at all."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from diffoid._files import write_text
from diffoid.data.tables.writing import write_csv as write_csv

FORMAT_VERSION = 1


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

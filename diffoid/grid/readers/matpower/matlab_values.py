"""MATLAB's arithmetic and indexing on real tables, with a bound on the work that a file can ask."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

Value: TypeAlias = np.ndarray | str | list["Value"]
"""A table of floats with two dimensions, a text, or the entries of a cell array."""

MAX_VALUES = 50_000_000  # computed in all; 30 times the tables of the largest feeder allowed
CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
FUNCTIONS = {
    name: getattr(np, name)
    for name in ["abs", "acos", "asin", "atan", "cos", "exp", "log", "sin", "sqrt", "tan"]
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class NotUnderstoodError(Exception):
    """The reason why a statement cannot be read. The reader adds its line."""


def scalar(number: float) -> np.ndarray:
    return np.array([[number]], dtype=float)


def numeric(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise NotUnderstoodError("text stands where a number must")
    return value


class Arithmetic:
    def __init__(self) -> None:
        self._allowance: float = MAX_VALUES

    def combine(self, operator: str, first: Value, second: Value) -> np.ndarray:
        left, right = numeric(first), numeric(second)
        by_element = {"*": min(left.size, right.size), "/": right.size, "^": left.size * right.size}
        if by_element.get(operator, 1) > 1:
            raise NotUnderstoodError(
                f"{operator} of these tables is matrix algebra; for each entry, write .{operator}"
            )
        try:
            self._spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        except ValueError:
            raise _misfit(left.shape, right.shape) from None
        return _OPERATORS[operator[-1]](left, right)

    def apply(self, function: str, argument: Value) -> np.ndarray:
        self._spend(numeric(argument).size)
        return FUNCTIONS[function](argument)

    def range(self, *parts: Value) -> np.ndarray:
        """first:last, or first:step:last."""
        if not all(numeric(part).size == 1 and np.isfinite(numeric(part)) for part in parts):
            raise NotUnderstoodError("a range runs between two finite numbers")
        first, *steps, last = (numeric(part).item() for part in parts)
        step = steps[0] if steps else 1.0
        count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
        self._spend(count)
        return first + step * np.arange(count, dtype=float)[None]

    def join(self, entries: Sequence[Value]) -> np.ndarray:
        """The entries side by side."""
        parts = [part for part in map(numeric, entries) if part.size]
        for part in parts:
            if len(part) != len(parts[0]):
                raise _misfit(parts[0].shape, part.shape)
            self._spend(part.size)
        return np.hstack(parts) if parts else np.empty((0, 0))

    def select(self, table: np.ndarray, place: Sequence[Value]) -> np.ndarray:
        return table[self._indices(table, place)]

    def assign(self, table: np.ndarray, place: Sequence[Value], value: Value) -> np.ndarray:
        """A copy of the table with `value` at that place."""
        rows, columns = self._indices(table, place)
        new, shape = numeric(value), (rows.size, columns.size)
        if new.size != 1:
            if new.size != math.prod(shape) or {*new.shape} != {*shape}:
                raise _misfit(shape, new.shape)
            if 1 not in shape and new.shape != shape:  # a row may fill a column, but no more
                raise _misfit(shape, new.shape)
            new = new.reshape(shape)
        self._spend(table.size)
        table = table.copy()
        table[rows, columns] = new
        return table

    def _indices(self, table: np.ndarray, place: Sequence[Value]) -> tuple[np.ndarray, ...]:
        axes = [numeric(axis).ravel("F") for axis in place]
        for name, axis, size in zip(("row", "column"), axes, table.shape, strict=True):
            if (wrong := axis[~((axis >= 1) & (axis <= size) & (axis % 1 == 0))]).size:
                raise NotUnderstoodError(
                    f"the table has {size} {name}s, and no {name} {wrong[0]:g}"
                )
        self._spend(math.prod(max(axis.size, 1) for axis in axes))
        return np.ix_(*(axis.astype(int) - 1 for axis in axes))

    def _spend(self, values: float) -> None:
        self._allowance -= values
        if self._allowance < 0:
            raise NotUnderstoodError(f"the file computes more than {MAX_VALUES:,} numbers")


def _misfit(first: tuple[int, ...], second: tuple[int, ...]) -> NotUnderstoodError:
    return NotUnderstoodError(
        f"a table of {first[0]} × {first[1]} does not fit one of {second[0]} × {second[1]}"
    )

"""The assignments in a MATLAB function file, read as data.

MATPOWER's distribution cases hold expressions, and convert their units in statements after the
tables, so the tables alone mislead. This reads arithmetic on tables and nothing else: there is no
loop, condition or call of another file.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.matpower.matlab_values import (
    CONSTANTS,
    FUNCTIONS,
    Arithmetic,
    NotUnderstoodError,
    Value,
    numeric,
    scalar,
)

_NAME = r"[A-Za-z]\w*"
_NUMERAL = r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_PATH = re.compile(rf"{_NAME}(?:\.{_NAME})*")
_NUMBER = re.compile(rf"{_NUMERAL}(?![\w]|\.\d)")
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_SPACE = re.compile(r"(?:[^\S\n]++|\.\.\..*\n?|[%#].*)*+")
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)
_NAMES = re.compile(r"\[((?:[\w\s,~]|\.\.\..*+)*+)\]\s*+=")
_HEADER = re.compile(rf"function\b\s*+(\[[^\]]*+\]|{_NAME})\s*+=\s*+{_NAME}(?:\s*+\(\s*+\))?")
_LAST = re.compile(r"(?:return|endfunction|end)\b")
_ROW_END = re.compile(r"[;\n]")
_STATEMENT_END = re.compile(r"[;,\n]|\Z")
_WHOLE_AXIS = re.compile(r":(?=\s*+[,)])")
_SIGN, _PRODUCT, _POWER = (re.compile(marks) for marks in (r"[-+]", r"\.?[*/]", r"\.?\^"))
# Nearly every row of a large case is of this form, which is read many times faster.
_PLAIN_ROW = re.compile(r"(?:[-+]?\d++\.?+\d*+(?:[eE][-+]?\d++)?+(?:[ \t]++|(?=[;\n])))++(?=[;\n])")


def read_assignments(text: str, scripts: Mapping[str, Mapping[str, int]]) -> dict[str, Value]:
    """What the file returns, by name: the fields of its struct, or else its several results.

    Args:
        scripts: the files that it may call, each with the constants that it defines, in order.
    """
    reader = _MatlabReader(_without_block_comments(text), scripts)
    try:
        with np.errstate(all="ignore"):  # as in MATLAB, 1/0 is Inf
            return reader.read()
    except (NotUnderstoodError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        number = text.count("\n", 0, min(reader.at, len(text.rstrip())))
        line = " ".join(text.split("\n")[number].split())
        raise FeederError(f"line {number + 1}, {line[:80]!r}: {reason}") from None


def _without_block_comments(text: str) -> str:
    """The text with spaces in their place, so that positions stay."""
    parts, kept, depth = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                parts.append(text[kept : mark.start()])
                kept = mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            parts.append(re.sub(".", " ", text[kept : mark.end()]))
            kept = mark.end()
    return "".join(parts) + ("" if depth else text[kept:])


class _MatlabReader:
    def __init__(self, text: str, scripts: Mapping[str, Mapping[str, int]]) -> None:
        self.text, self.at, self.scripts = text, 0, scripts
        self.variables: dict[str, Value] = {}  # a field goes by its whole path, as in mpc.bus
        self.arithmetic = Arithmetic()
        self.in_table = False  # where a space can separate two entries

    def read(self) -> dict[str, Value]:
        self._skip_breaks()
        header = self._match(_HEADER)
        while self._skip_breaks() and not self._match(_LAST):
            self._statement()
            if not self._match(_STATEMENT_END):
                raise self._unexpected()
        if self._skip_breaks() and not self._match(_LAST):
            raise NotUnderstoodError("this follows the end of the function; remove it")
        results = re.findall(_NAME, header[1]) if header else ["mpc"]
        if len(results) != 1:
            return {name: self.variables[name] for name in results if name in self.variables}
        prefix = f"{results[0]}."
        return {
            k.removeprefix(prefix): v for k, v in self.variables.items() if k.startswith(prefix)
        }

    def _statement(self) -> None:
        if names := self._match(_NAMES):
            script = self._match(_PATH)
            given = re.findall(rf"{_NAME}|~", re.sub(r"\.\.\..*", "", names[1]))
            values = self.scripts.get(script[0], {}) if script else {}
            if len(given) > len(values):
                raise self._not_data()
            self.variables.update(zip(given, map(scalar, values.values()), strict=False))
            return
        if not (path := self._match(_PATH)):
            raise self._not_data()
        name = path[0]
        if name in self.scripts:
            self.variables.update({k: scalar(v) for k, v in self.scripts[name].items()})
        elif name in self.variables and self._take("("):
            table = numeric(self.variables[name])
            place = self._place(table)
            self._expect("=")
            self.variables[name] = self.arithmetic.assign(table, place, self._range())
        elif self._take("="):
            if any(known.startswith(f"{name}.") for known in self.variables):
                raise NotUnderstoodError(f"it replaces the whole of {name}; remove it")
            self.variables[name] = self._range()
        else:
            raise self._not_data()

    # One method for each level of MATLAB's precedence, the lowest first.
    def _range(self) -> Value:
        parts = [self._sum()]
        while len(parts) < 3 and self._take(":"):
            parts.append(self._sum())
        return parts[0] if len(parts) == 1 else self.arithmetic.range(*parts)

    def _sum(self) -> Value:
        value = self._product()
        while not self._at_signed_entry() and (sign := self._match(_SIGN)):
            value = self.arithmetic.combine(sign[0], value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed(self._power)
        while operator := self._match(_PRODUCT):
            value = self.arithmetic.combine(operator[0], value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if sign := self._match(_SIGN):
            return self.arithmetic.combine(sign[0], scalar(0), self._signed(operand))
        return operand()

    def _power(self) -> Value:
        value = self._operand()
        while True:
            if self.text.startswith(("'", ".'"), self.at):
                self.at = self.text.index("'", self.at) + 1
                value = value if isinstance(value, list) else numeric(value).T
            elif operator := self._match(_POWER):
                value = self.arithmetic.combine(operator[0], value, self._signed(self._operand))
            else:
                return value

    def _operand(self) -> Value:
        if number := self._match(_NUMBER):
            return scalar(float(number[0].lower().replace("d", "e")))
        if string := self._match(_STRING):
            return string[0][1:-1]
        if self._take("["):
            return self._table()
        if self._take("{"):
            return [entry for row in self._rows("}") for entry in row]
        if self._take("("):
            return self._bracketed()
        if not (path := self._match(_PATH)):
            raise self._unexpected()
        name = path[0]
        called = (not self.in_table or self.text.startswith("(", self.at)) and self._take("(")
        if name in self.variables and called:
            table = numeric(self.variables[name])
            return self.arithmetic.select(table, self._place(table))
        if name in self.variables:
            return self.variables[name]
        if name in FUNCTIONS and called:
            return self.arithmetic.apply(name, self._bracketed())
        if name in CONSTANTS and not called:
            return scalar(CONSTANTS[name])
        raise self._not_data() if called else NotUnderstoodError(f"{name[:40]!r} has no value here")

    def _bracketed(self) -> Value:
        with self._inside(table=False):
            value = self._range()
        self._expect(")")
        return value

    def _place(self, table: np.ndarray) -> list[Value]:
        """The rows and columns in `table(rows, columns)`, from after the bracket."""
        place, outer_end = [], self.variables.pop("end", None)
        with self._inside(table=False):
            for size, closing in zip(table.shape, ",)", strict=True):
                self.variables["end"] = scalar(size)
                whole = self._match(_WHOLE_AXIS)
                place.append(np.arange(1.0, size + 1)[None] if whole else self._range())
                if not self._take(closing):
                    raise NotUnderstoodError("a table is indexed as table(rows, columns) here")
        del self.variables["end"]
        if outer_end is not None:
            self.variables["end"] = outer_end
        return place

    def _table(self) -> np.ndarray:
        rows: list[np.ndarray] = []
        for entries in self._rows("]"):
            if not (row := self.arithmetic.join(entries)).size:
                continue
            if rows and row.shape[1] != rows[0].shape[1]:
                raise NotUnderstoodError(
                    f"this row has {row.shape[1]} entries, and the table's first {rows[0].shape[1]}"
                )
            rows.append(row)
        return np.vstack(rows) if rows else np.empty((0, 0))

    def _rows(self, closing: str) -> Iterator[list[Value]]:
        """Each row's entries, while the position is still on its line."""
        opening = self.at
        with self._inside(table=True):
            while not self._take(closing):
                if self._match(_ROW_END):
                    continue
                if plain := self._match(_PLAIN_ROW):
                    yield [np.array([plain[0].split()], dtype=float)]
                    continue
                entries = []
                while (ahead := self._peek()) not in (";", "\n", closing):
                    if not ahead:
                        self.at = opening
                        raise NotUnderstoodError(f"no {closing!r} closes it; is the file cut off?")
                    entries.append(self._range())
                    joined = self._after_space() == self.at
                    if not self._take(",") and joined and self._peek() not in f";\n{closing}":
                        raise self._unexpected()
                yield entries

    @contextmanager
    def _inside(self, *, table: bool) -> Iterator[None]:
        outer, self.in_table = self.in_table, table
        yield
        self.in_table = outer

    def _at_signed_entry(self) -> bool:
        """[1 -2] has two entries, while [1 - 2] and [1-2] have one."""
        start = self._after_space()
        return self.in_table and start > self.at and self.text[start + 1 : start + 2].strip() != ""

    def _after_space(self) -> int:
        space = _SPACE.match(self.text, self.at)
        return space.end() if space else self.at

    def _peek(self) -> str:
        start = self._after_space()
        return self.text[start : start + 1]

    def _take(self, mark: str) -> bool:
        if found := self._peek() == mark:
            self.at = self._after_space() + 1
        return found

    def _expect(self, mark: str) -> None:
        if not self._take(mark):
            raise self._unexpected()

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self._after_space()):
            self.at = found.end()
        return found

    def _skip_breaks(self) -> bool:
        """Move to the next statement, if there is one."""
        while self._peek() and self._match(_STATEMENT_END):
            pass
        return bool(self._peek())

    def _unexpected(self) -> NotUnderstoodError:
        self.at = self._after_space()
        rest = self.text[self.at : self.at + 20].partition("\n")[0].split()
        return NotUnderstoodError(f"cannot read {rest[0]!r}" if rest else "it ends too early")

    def _not_data(self) -> NotUnderstoodError:
        return NotUnderstoodError(
            "a case is read as data, with only tables and arithmetic on them; remove this "
            "statement, or load the case in MATPOWER and write it out with savecase"
        )

"""Which inverter or load a heading, a meter's name or a file's name means."""

import csv
import io
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from diffoid._files import PathLike
from diffoid.data.meters.series import SOLAR, Quantity
from diffoid.data.tables.sources import SURE_HEADING
from diffoid.data.tables.text import decode, open_bounded, read_rows
from diffoid.data.tables.time_columns import time_words
from diffoid.data.tables.words import UNKNOWN, concepts, fold, split_unit
from diffoid.grid.feeder import Feeder
from diffoid.grid.readers.common import some

KINDS = ("pv", "load", "forecast", "sigma")
IGNORE = "ignore"
_PREFIXED = re.compile(rf"({'|'.join(KINDS)})(\s*_\s*|[\s-]+)(.+)", re.IGNORECASE | re.DOTALL)
_LEVEL = re.compile(r"(?<![^\W_])[pq](\d{1,2}(?:[.,]\d+)?|100)(?![^\W_])", re.IGNORECASE)
_TOKEN = re.compile(r"[^\W_]+")
_KIND_BY_WORDS = {
    frozenset(words.split()): kind
    for kind, spellings in {
        "pv": ("pv",),
        "load": ("load",),
        "forecast": ("forecast", "forecast pv"),
        "net": ("net", "net load", "net grid"),
        "import": ("import", "import grid", "load grid"),
        "export": ("export", "export grid"),
    }.items()
    for words in spellings
}
_KIND_WORDS = frozenset().union(*_KIND_BY_WORDS)
_MAP_LINES = 200


@dataclass(frozen=True)
class Meaning:
    """What one heading, cell or file name says."""

    kind: str | None = None
    name: str | None = None  # of a device
    level: float | None = None  # of a quantile
    unit: str | None = None
    known: bool = False  # every word of it is understood
    prefixed: bool = False  # it is written as pv_<name> is, so it has to match
    ignored: bool = False


class NameMatcher:
    """Knows the feeder's names and the user's map, and words the errors where they do not meet."""

    def __init__(self, feeder: Feeder, columns: Mapping[str, str] | PathLike | None) -> None:
        self.inverters, self.loads = feeder.inverter_names, feeder.load_names
        self._spellings = {False: _spellings(self.inverters), True: _spellings(self.loads)}
        self._by_tokens: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for name in dict.fromkeys((*self.inverters, *self.loads)):
            self._by_tokens[tuple(_TOKEN.findall(fold(name)))].append(name)
        given = (
            columns
            if isinstance(columns, Mapping)
            else _read_map(columns, (*self.inverters, *self.loads))
            if columns
            else {}
        )
        self._given = {
            str(old): str(new) for old, new in given.items() if new and "?" not in str(new)
        }
        self._folded = {fold(old): new for old, new in self._given.items()}
        self._meanings: dict[str, Meaning] = {}
        self.offered: dict[str, str] = {}  # the lines of the map that an error prints

    @property
    def spelt_in_files(self) -> tuple[str, ...]:
        return *self.inverters, *self.loads, *self._given

    def names(self, kind: str) -> tuple[str, ...]:
        return self.inverters if kind in SOLAR else self.loads

    def renamed(self, text: str) -> str:
        return self._given.get(text) or self._folded.get(fold(text), text)

    def weigh(self, cell: str) -> int:
        """How strongly a cell speaks for its row being the header."""
        text = self.renamed(cell)
        if text != cell or ((match := _PREFIXED.match(text)) and "_" in match[2]):
            return SURE_HEADING
        if len(text) > 200 or not text:
            return 0
        return 2 if time_words(text) else int(bool(match) or self.meaning(cell).known)

    def meaning(self, text: str) -> Meaning:
        if text not in self._meanings:
            meaning = self._understand(self.renamed(text))
            if self.renamed(text) != text and not meaning.unit:  # "Pac (W)" keeps its unit
                meaning = replace(meaning, unit=split_unit(text)[1])
            self._meanings[text] = meaning
        return self._meanings[text]

    def of_file(self, path: Path) -> Meaning:
        """A file's name may hold other words, and "export" in it says nothing of a meter."""
        named = (text for text in (path.name, path.stem) if self.renamed(text) != text)
        if text := next(named, None):
            return self.meaning(text)
        found = self._loosely(path.stem)
        kinds = {"pv", "load"}.intersection(concepts(path.stem))
        return Meaning(kinds.pop() if len(kinds) == 1 else None, found.name, known=True)

    def quantity(self, parts: Sequence[Meaning], file: Meaning, alone: bool) -> Quantity | None:
        """What the parts of a label mean together. The file's name adds what they leave open.

        `alone` says that there is no other file, so that a feeder's only device needs no name.
        """
        kinds, names = ({getattr(p, key) for p in parts} - {None} for key in ("kind", "name"))
        if kinds == {"pv", "forecast"}:
            kinds = {"forecast"}
        name = min(names, default=file.name)
        if not kinds and file.kind:
            kinds = {file.kind}
        elif not kinds and name:  # it may be the name of an inverter and of no load
            kinds = {kind for kind in ("pv", "load") if self._devices(kind, name)}
        if len(kinds) != 1 or len(names) > 1:
            return None
        (kind,) = kinds
        devices = self._devices(kind, name) if name else []
        if not name and alone and all(part.known for part in parts):
            devices = list(range(len(self.names(kind))))
        level = next((part.level for part in parts if part.level is not None), None)
        return Quantity(kind, devices[0], level) if len(devices) == 1 else None

    def spelling(self, quantity: Quantity) -> str:
        level = f"_p{100 * quantity.variant:g}" if isinstance(quantity.variant, float) else ""
        return f"{quantity.kind}_{self.names(quantity.kind)[quantity.device]}{level}"

    def offer(self, text: str, meaning: Meaning) -> None:
        """Note a line for the map, with as much of its right side as is known."""
        parts = filter(None, (meaning.kind, meaning.name))
        level = "" if meaning.level is None else f"_p{100 * meaning.level:g}"
        known = "_".join(parts) + level if meaning.known else ""
        self.offered.setdefault(text, self.renamed(text) if self.renamed(text) != text else known)

    def mismatch(self, problem: str) -> ValueError:
        lines = io.StringIO()
        offered = sorted(self.offered.items(), key=lambda line: bool(line[1]))
        csv.writer(lines, lineterminator="\n").writerows([("from", "to"), *offered[:_MAP_LINES]])
        example = f"pv_{self.inverters[0]}, {self.inverters[0]}, " if self.inverters else ""
        return ValueError(
            f"{problem}.\nOr map your names to the feeder's: save the lines below, complete the "
            f"second column (as {example}pv, load, timestamp or {IGNORE}), and give the file with "
            f"columns= (--columns).\n\n{lines.getvalue().rstrip()}"
        )

    def _devices(self, kind: str, name: str) -> list[int]:
        spellings = self._spellings[kind not in SOLAR]
        return spellings.get((True, name)) or spellings.get((False, fold(name)), [])

    def _understand(self, text: str) -> Meaning:
        if text.lower() == IGNORE:
            return Meaning(ignored=True)
        match = _PREFIXED.fullmatch(text)
        if match is None:
            return self._loosely(text)
        kind, rest = match[1].lower(), match[3]
        bare, unit = split_unit(rest)
        bare = re.sub(r"[\s_/]*(?:[(\[]\s*[)\]])?\s*$", "", bare)
        readings: list[tuple[str, str | None, float | None]] = [
            (rest, None, None),
            (bare, unit, None),
        ]
        if levels := list(_LEVEL.finditer(bare)):
            last = levels[-1]
            readings.append((bare[: last.start()] + bare[last.end() :], unit, _level(last)))
        for name, unit, level in readings:
            devices = self._devices(kind, name if level is None else name.strip("_- "))
            if len(devices) > 1:
                names = some([self.names(kind)[device] for device in devices])
                raise ValueError(
                    f"column {text!r} may be {names}; spell it exactly as the feeder does"
                )
            if devices:
                return Meaning(kind, self.names(kind)[devices[0]], level, unit, True, True)
        # "PV H1" is taken for pv_H1, but "load factor" is no misspelt load.
        loose = self._loosely(text)
        return replace(loose, prefixed="_" in match[2] and bool(loose.name or not loose.known))

    def _loosely(self, text: str) -> Meaning:
        """A device's name, a unit, a quantile and known words, in any order."""
        text = unicodedata.normalize("NFKC", text[:200])
        tokens = list(_TOKEN.finditer(text))
        words, name = [token[0].casefold() for token in tokens], None
        spans = ((at, at + n) for n in range(len(words), 0, -1) for at in range(len(words) - n + 1))
        for start, end in spans:
            if names := self._by_tokens.get(tuple(words[start:end])):
                first, last = tokens[start].start(), tokens[end - 1].end()
                name = names[0] if len(names) == 1 else text[first:last]
                text = f"{text[:first]} {text[last:]}"
                break
        text, unit = split_unit(text)
        level = _LEVEL.search(text)
        found = set(concepts(_LEVEL.sub(" ", text)))
        kind = _KIND_BY_WORDS.get(frozenset(found & _KIND_WORDS))
        known = UNKNOWN not in found and (kind is not None or not found & _KIND_WORDS)
        if not known:
            return Meaning(name=name, unit=unit)
        return Meaning(kind, name, _level(level) if level else None, unit, known)


def _level(match: re.Match[str]) -> float:
    """p10, q10 and q0.1 are all the same."""
    number = float(match[1].replace(",", "."))
    return number if match[0][0] in "qQ" and number < 1 else round(number / 100, 9)


def _spellings(names: Sequence[str]) -> dict[tuple[bool, str], list[int]]:
    """The devices that an exact (True) or a loose (False) spelling may mean."""
    spellings = defaultdict(list)
    for device, name in enumerate(names):
        spellings[True, name].append(device)
        spellings[False, fold(name)].append(device)
    return dict(spellings)


def _read_map(path: PathLike, names: Sequence[str]) -> dict[str, str]:
    """Two columns, with or without a header, or a JSON object."""
    try:
        with open_bounded(Path(path)) as file:
            text = decode(file.read(), names)
        if text.lstrip().startswith("{"):
            return json.loads(text)
        rows = [row for row in read_rows(Path(path), names) if not row[1][0].startswith("#")]
        header = next(
            (row for _, row in rows if {"from", "to"} <= set(map(fold, row))), ["from", "to"]
        )
        places = [[*map(fold, header)].index(name) for name in ("from", "to")]
        pairs: dict[str, str] = {}
        for number, cells in rows:
            if any(cells[len(header) :]):
                raise ValueError(f"row {number} should hold just your name and the feeder's")
            old, new = ("".join(cells[at : at + 1]) for at in places)
            if new and pairs.setdefault(old, new) != new:
                raise ValueError(f"row {number} maps {old!r} a second time; keep one")
        if not pairs:
            raise ValueError("it maps nothing; a row should read like: Meter 17,load_H1")
        return pairs
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

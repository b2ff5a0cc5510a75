"""Which inverter or load a heading, a meter's name or a file's name means."""

import copy
import csv
import io
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from diffoid._files import PathLike
from diffoid.data.exports.known import ExportFormat
from diffoid.data.meters.headings import CHANNEL, LEVEL, Meaning, level_of, read_words
from diffoid.data.meters.homes import MeteredHomes
from diffoid.data.meters.series import BATTERY, NET, SOLAR, USAGE, Channel, Quantity
from diffoid.data.tables.sources import SURE_HEADING
from diffoid.data.tables.text import decode, open_bounded, read_rows
from diffoid.data.tables.time_columns import time_words
from diffoid.data.tables.words import concepts, fold, split_unit
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.readers.common import some

KINDS = ("pv", "load", "forecast", "sigma")
IGNORE = "ignore"
_PREFIXED = re.compile(rf"({'|'.join(KINDS)})(\s*_\s*|[\s-]+)(.+)", re.IGNORECASE | re.DOTALL)
_STORED = re.compile(rf"({'|'.join(BATTERY)})(?:[\s_-]+|$)(.*)", re.IGNORECASE | re.DOTALL)
_CAMEL = re.compile(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_TOKEN = re.compile(r"[^\W_]+")
_MAP_LINES = 200


class NameMatcher:
    """Knows the feeder's names and the user's map, and words the errors where they do not meet."""

    def __init__(
        self, feeder: Feeder, columns: Mapping[str, str] | PathLike | None, files: Sequence[Path]
    ) -> None:
        self.homes = MeteredHomes(feeder)
        self.export: ExportFormat | None = None
        self.inverters, self.loads = (
            feeder.inverter_names,
            internals(feeder).load_names[: self.homes.count],
        )
        self._storage = feeder.storage_names
        self._spellings = {False: _spellings(self.inverters), True: _spellings(self.loads)}
        self._units = _spellings(self._storage, self.homes.count)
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
        # "Export" in a file's name says nothing of a meter, unless another's has "import".
        flows = {"import", "export"}
        paired = flows <= {word for file in files for word in concepts(file.stem)}
        self._file_kinds = {"pv", "load", *(flows if paired else ())}
        self.offered: dict[str, str] = {}  # the lines of the map that an error prints

    @property
    def spelt_in_files(self) -> tuple[str, ...]:
        return *self.inverters, *self.loads, *self._storage, *self._given

    def under(self, export: ExportFormat | None) -> "NameMatcher":
        """The same, for a table in this format."""
        if export is None:
            return self
        matcher = copy.copy(self)
        matcher.export, matcher._meanings = export, {}
        return matcher

    def names(self, kind: str) -> tuple[str, ...]:
        if kind in BATTERY:
            return *self.loads, *self._storage
        return self.inverters if kind in SOLAR else self.loads

    def renamed(self, text: str) -> str:
        return self._given.get(text) or self._folded.get(fold(text), text)

    def heading(self, text: str) -> str:
        """What a column of times would be headed."""
        is_time = self.export and self.export.translate(text) == "timestamp"
        return "timestamp" if is_time and self.renamed(text) == text else self.renamed(text)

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
            own, target = self._in_format(text), self.renamed(text)
            if target != text:
                self._meanings[text] = self._told(text, target, own or self._loosely(text))
            else:
                self._meanings[text] = own or self._understand(text)
        return self._meanings[text]

    def of_file(self, path: Path) -> Meaning:
        """A file's name may hold other words."""
        found = self._loosely(path.stem)
        kinds = self._file_kinds.intersection(concepts(path.stem))
        kinds = kinds & {"pv", "load"} or kinds
        unit = found.unit if found.known and found.unit not in ("W", "MW") else None  # or initials
        own = Meaning(kinds.pop() if len(kinds) == 1 else None, found.name, None, unit, known=True)
        for text in path.name, path.stem:
            if (target := self.renamed(text)) != text:
                told = self._told(path.name, target, own)
                # Only a file that is told its kind stands for a meter of its own.
                channel = told.channel if told.kind else told.channel._replace(meter="")
                return replace(told, channel=channel, unit=split_unit(target)[1] or unit)
        return own

    def quantity(self, parts: Sequence[Meaning], file: Meaning, alone: bool) -> Quantity | None:
        """What the parts of a label mean together. The file's name adds what they leave open.

        `alone` says that no file names a device, so that a feeder's only one needs no name.
        """
        told = [p for p in parts if p.told] or ([file] if file.told else [])
        kinds, names = {p.kind for p in parts} - {None}, {p.name for p in parts} - {None}
        if kinds == {"pv", "forecast"}:
            kinds = {"forecast"}
        elif len(kinds) == 2 and "load" in kinds and parts[-1].kind in NET:
            kinds.remove("load")  # as under "import" in a row of "usage"
        elif told:
            kinds = {p.kind for p in told}
        name = min(filter(None, names), default=file.name)
        if not kinds and file.kind:
            kinds = {file.kind}
        elif not kinds and name:  # it may be the name of an inverter and of no load
            kinds = {kind for kind in ("pv", "load") if self._devices(kind, name)}
        if len(kinds) != 1 or len(names) > 1 or (kind := kinds.pop()) is None:
            return None
        devices = self._devices(kind, name) if name else []
        if not name and alone and all(part.known for part in parts):
            devices = list(range(len(self.inverters if kind in SOLAR else self.loads)))
        if len(devices) != 1:
            return None
        (device,) = devices
        if kind in BATTERY and device < self.homes.count and len(self.homes.storage[device]) == 1:
            (device,) = self.homes.storage[device]
        return Quantity(kind, device, next((p.level for p in parts if p.level is not None), None))

    def spelling(self, quantity: Quantity) -> str:
        level = f"_p{100 * quantity.variant:g}" if isinstance(quantity.variant, float) else ""
        kind = "import" if quantity.kind == USAGE else quantity.kind
        return f"{kind}_{self.names(quantity.kind)[quantity.device]}{level}"

    def offer(self, text: str, meaning: Meaning) -> None:
        """Note a line for the map, with as much of its right side as is known."""
        parts = filter(None, (meaning.kind, meaning.name))
        level = "" if meaning.level is None else f"_p{100 * meaning.level:g}"
        channel = f" {meaning.channel.name}" * bool(meaning.channel.name)
        known = ("_".join(parts) + level + channel).strip() if meaning.known else ""
        if meaning.spare and self._in_format(text) and self.renamed(text) == text:
            return
        self.offered.setdefault(text, self.renamed(text) if self.renamed(text) != text else known)

    def mismatch(self, problem: str) -> ValueError:
        lines = io.StringIO()
        offered = sorted(self.offered.items(), key=lambda line: bool(line[1]))
        csv.writer(lines, lineterminator="\n").writerows([("from", "to"), *offered[:_MAP_LINES]])
        example = f"pv_{self.inverters[0]}, {self.inverters[0]}, " if self.inverters else ""
        return ValueError(
            f"{problem}.\nOr map your names to the feeder's: save the lines below, complete the "
            f"second column (as {example}pv, load, import, export, net, timestamp or {IGNORE}), "
            f"and give the file with columns= (--columns).\n\n{lines.getvalue().rstrip()}"
        )

    def _devices(self, kind: str, name: str) -> list[int]:
        """A battery goes by its unit's name, or else by its home's."""
        for spellings in [self._units] * (kind in BATTERY) + [self._spellings[kind not in SOLAR]]:
            if found := spellings.get((True, name)) or spellings.get((False, fold(name))):
                return found
        return []

    def _told(self, text: str, target: str, own: Meaning) -> Meaning:
        """What the user's map makes of a text that would else mean `own`."""
        given = self._translated(text, target)
        if given.ignored or given.channel != Channel():
            return replace(given, told=bool(given.kind))
        if own.spare and not given.kind:  # the map need only add the name
            given = replace(given, kind=own.kind)
        channel = own.channel._replace(role="addition") if own.channel.name else Channel()
        if (given.kind, given.name) == (own.kind, own.name):  # as in the map that an error prints
            return replace(given, channel=channel)
        return replace(given, channel=channel._replace(meter=text), told=bool(given.kind))

    def _translated(self, text: str, target: str) -> Meaning:
        """The right side of a line of a map, the user's or a format's."""
        bare = target.removeprefix("+").strip()
        meaning = self._battery(bare) or self._understand(bare)
        if bare != target.strip():
            meaning = replace(meaning, channel=Channel("addition", fold(text)))
        return replace(
            meaning, unit=meaning.unit or split_unit(text)[1]
        )  # "Pac (W)" keeps its unit

    def _in_format(self, text: str) -> Meaning | None:
        says = self.export.translate(text) if self.export else None
        if says is None:
            return None
        meaning = replace(self._translated(text, says), spare=True)
        return replace(meaning, kind=USAGE) if says == USAGE else meaning

    def _battery(self, text: str) -> Meaning | None:
        if match := _STORED.fullmatch(text):
            kind, (bare, unit) = match[1].lower(), _without_unit(match[2])
            for name, own in (match[2], None), (bare, unit):
                if not name or len(devices := self._devices(kind, name)) == 1:
                    exact = self.names(kind)[devices[0]] if name else None
                    return Meaning(kind, exact, None, own, known=True, prefixed=bool(name))
        return None

    def _understand(self, text: str) -> Meaning:
        if text.lower() == IGNORE:
            return Meaning(ignored=True)
        if self._storage and (battery := self._battery(text)) and battery.name:
            return battery
        match = _PREFIXED.fullmatch(text)
        if match is None:
            return self._loosely(text)
        kind, rest = match[1].lower(), match[3]
        bare, unit = _without_unit(rest)
        readings: list[tuple[str, str | None, float | None]] = [
            (rest, None, None),
            (bare, unit, None),
        ]
        if levels := list(LEVEL.finditer(bare)):
            last = levels[-1]
            readings.append((bare[: last.start()] + bare[last.end() :], unit, level_of(last)))
        for name, unit, level in readings:
            devices = self._devices(kind, name if level is None else name.strip("_- "))
            if len(devices) > 1:
                names = some([self.names(kind)[device] for device in devices])
                raise ValueError(
                    f"column {text!r} may be {names}; spell it exactly as the feeder does"
                )
            if devices:
                return Meaning(kind, self.names(kind)[devices[0]], level, unit, True, True)
        if kind == "load" and self._storage and (battery := self._battery(f"storage_{rest}")):
            return battery if battery.name else self._loosely(text)
        # "PV H1" is taken for pv_H1, but "load factor" is no misspelt load.
        loose = self._loosely(text)
        return replace(loose, prefixed="_" in match[2] and bool(loose.name or not loose.known))

    def _loosely(self, text: str) -> Meaning:
        """A device's name, a unit, a quantile, a channel and known words, in any order."""
        text, name = self._take_name(unicodedata.normalize("NFKC", text[:200]))
        text, unit = split_unit(text)
        if name is None and _CAMEL.search(text):
            rest, name = self._take_name(_CAMEL.sub(" ", text))
            text = rest if name or CHANNEL.search(rest) else text
        return read_words(text, name, unit)

    def _take_name(self, text: str) -> tuple[str, str | None]:
        """The text without the longest name of a device in it, and that name."""
        tokens = list(_TOKEN.finditer(text))
        words = [token[0].casefold() for token in tokens]
        spans = ((at, at + n) for n in range(len(words), 0, -1) for at in range(len(words) - n + 1))
        for start, end in spans:
            if names := self._by_tokens.get(tuple(words[start:end])):
                first, last = tokens[start].start(), tokens[end - 1].end()
                name = names[0] if len(names) == 1 else text[first:last]
                return f"{text[:first]} {text[last:]}", name
        return text, None


def _without_unit(text: str) -> tuple[str, str | None]:
    bare, unit = split_unit(text)
    return re.sub(r"[\s_/]*(?:[(\[]\s*[)\]])?\s*$", "", bare), unit


def _spellings(names: Sequence[str], first: int = 0) -> dict[tuple[bool, str], list[int]]:
    """The devices that an exact (True) or a loose (False) spelling may mean."""
    spellings = defaultdict(list)
    for device, name in enumerate(names, first):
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

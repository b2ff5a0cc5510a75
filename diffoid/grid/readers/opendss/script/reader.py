"""An OpenDSS script, rewritten as commands that can do nothing but describe a circuit.

OpenDSS never sees the script's own text. Each statement is taken apart here, checked against
`rules.py`, and written anew with full names and quoted values, so that an abbreviation, a
variable or a value given by position cannot mean more to OpenDSS than it did to the check.
"""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.common import some
from diffoid.grid.readers.opendss import rules
from diffoid.grid.readers.opendss.script.files import Files
from diffoid.grid.readers.opendss.script.properties import PROPERTIES
from diffoid.grid.readers.opendss.script.syntax import Field, fields, quoted, spellings, statements
from diffoid.grid.readers.text import read_text

MAX_DEPTH = 30
MAX_STATEMENTS = 500_000
MAX_SOLVES = 100
_MAX_NODES_IN_A_NAME = 48  # OpenDSS has room for 50, and does not check
_VARIABLE = re.compile(r"(?<![^\s,|=])@[^\s,|=.^]+")
_LEFT_OUT = (*rules.SKIPPED_CLASSES, *rules.WARNED_CLASSES)


class Names:
    """Names in the order that gives meaning to abbreviations and to values without a name."""

    def __init__(self, names: Sequence[str]) -> None:
        self._order = [name.lower() for name in names]
        self.full = spellings(names)

    def spell_out(self, given: Sequence[Field], what: str) -> Iterator[Field]:
        index = -1
        for name, value in given:
            if not value:  # OpenDSS reads no further
                return
            if name and name not in self.full:
                raise FeederError(f"{name[:80]!r} is no {what}")
            index = self._order.index(self.full[name]) if name else index + 1
            if index == len(self._order):
                raise FeederError(f"{value[:80]!r} is the value of no {what}")
            yield Field(self._order[index], value)


class Vocabulary:
    def __init__(self, commands: list[str], options: list[str], properties: dict[str, list[str]]):
        self.commands, self.options = Names(commands), Names(options)
        self.properties = {kind: Names(names) for kind, names in properties.items()}
        for kind, renamed in rules.RENAMED_PROPERTIES.items():
            self.properties[kind].full |= renamed
        self.unknown = {  # those that a later OpenDSS has added
            kind: {name.lower() for name in names} - {*PROPERTIES[kind].names}
            for kind, names in properties.items()
            if not PROPERTIES[kind].whole
        }


@dataclass
class Script:
    commands: list[tuple[str, str]] = field(default_factory=list)  # file and line; command
    options: set[str] = field(default_factory=set)  # those that it sets
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)  # by bus


def read_script(path: Path, vocabulary: Vocabulary) -> Script:
    path = path.absolute()
    path.stat()  # a missing file is an OSError, as in the other formats
    reader = _ScriptReader(Files(path.parent), vocabulary)
    try:
        reader.include(reader.files.admit(path.name))
    except FeederError as error:
        raise FeederError(f"{reader.place}: {error}" if reader.place else str(error)) from None
    for (what, effect), targets in reader.ignored.items():
        warnings.warn(f"{what}{some([*targets])} is ignored: {effect}", stacklevel=2)
    return reader.script


class _ScriptReader:
    def __init__(self, files: Files, vocabulary: Vocabulary) -> None:
        self.files = files
        self.script = Script()
        self.place = ""
        self.ignored: dict[tuple[str, str], dict[str, None]] = {}  # elements, by what and effect
        self._vocabulary = vocabulary
        self._open_files: list[Path] = []
        self._variables: dict[str, str] = {}
        self._kind = self._name = ""  # the element that `~` continues
        self._statements = self._solves = 0

    def include(self, path: Path) -> None:
        if path.resolve() in self._open_files:
            chain = " → ".join(file.name for file in (*self._open_files, path))
            raise FeederError(f"the files redirect in a circle: {chain}")
        if len(self._open_files) == MAX_DEPTH:
            raise FeederError(
                f"redirects are nested more than {MAX_DEPTH} deep, which is the limit"
            )
        self._open_files.append(path.resolve())
        self.files.folder = path.parent
        for number, given in statements(read_text(path)):
            self.place = f"line {number} of {path.name}"
            if any("\x00" in name + value for name, value in given):
                raise FeederError("a word has a NUL byte in it, so the file may be damaged")
            self._statements += 1
            if self._statements > MAX_STATEMENTS:
                raise FeederError(f"the script is over the limit of {MAX_STATEMENTS:,} statements")
            self._read([Field(name, self._expand(value)) for name, value in given])
        self._open_files.pop()

    def _read(self, given: list[Field]) -> None:
        first, rest = given[0], given[1:]
        if first.name not in ("", "command"):  # Class.name.property=value
            target, _, name = first.name.rpartition(".")
            if target:
                self._select(target)
            self._edit("edit", [Field(name, first.value), *rest])
            return
        command = self._vocabulary.commands.full.get(first.value.lower())
        argument = rest[0].value if rest else ""
        match command:
            case "new" | "edit" | "batchedit":
                self._select(argument)
                self._edit(command, rest[1:])
            case "more" | "m" | "~":
                self._edit("edit", rest)
            case "select":
                self._select(argument)
            case "enable" | "disable" | "open" | "close":
                self._select(argument)
                if self._kind not in _LEFT_OUT:
                    words = self._target, *(value for _, value in rest[1:3])
                    self._emit(command, [Field("", word) for word in words])
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set(rest)
                self._solve()
            case "clear" | "clearall":
                self.script.coordinates.clear()
                self._emit("clear", [])
            case "calcvoltagebases" | "setloadandgenkv":
                self._emit(command, [])
            case "setkvbase":
                self.script.options.add("voltagebases")
                self._emit(command, list(Names(("bus", "kvll", "kvln")).spell_out(rest, "base")))
            case "redirect" | "compile":
                before, path = self.files.folder, self.files.admit(argument, f"{argument}.dss")
                self.include(path)
                self.files.folder = before if command == "redirect" else path.parent
            case "cd":
                self._change_folder(argument)
            case "var":
                self._variables.update(field for field in rest if field.name.startswith("@"))
            case "buscoords" | "latlongcoords":
                for _, row in statements(read_text(self.files.admit(argument))):
                    self._locate_bus(row, swap=command == "latlongcoords")
            case "setbusxy":
                self._locate_bus(rest, swap=False)
            case None:
                raise FeederError(f"{first.value[:40]!r} is not an OpenDSS command")
            case _ if command not in rules.SKIPPED_COMMANDS:
                raise FeederError(
                    f"diffoid does not run the command {command!r}; remove it, or run the script "
                    "in OpenDSS and read what `Save Circuit` writes"
                )

    def _emit(self, command: str, given: Sequence[Field]) -> None:
        words = [f"{name}={quoted(value)}" if name else quoted(value) for name, value in given]
        if unknown := next(filter(None, (_VARIABLE.search(value) for _, value in given)), None):
            raise FeederError(
                f"the variable {unknown[0][:80]} has no value; give it one with `var`"
            )
        self.script.commands.append((self.place, " ".join([command, *words])))

    def _expand(self, text: str) -> str:
        def value(match: re.Match[str]) -> str:
            found = self._variables.get(match[0].lower(), match[0])
            self.files.charge(len(found))
            return found

        return _VARIABLE.sub(value, text) if "@" in text else text

    @property
    def _target(self) -> str:
        return f"{self._kind}.{self._name}"

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        self._kind, self._name = (kind.lower(), name) if dot else (self._kind, target)
        if not (self._kind and self._name):
            raise FeederError(f"{target[:80]!r} names no element; write it as in Line.L1")
        if self._kind not in ("circuit", *rules.PASSED_CLASSES, *_LEFT_OUT):
            raise FeederError(f"diffoid cannot model {target[:80]}; remove it or comment it out")

    def _edit(self, command: str, given: Sequence[Field]) -> None:
        if not self._kind:
            raise FeederError("a property is set before any element is named")
        if effect := rules.WARNED_CLASSES.get(self._kind):
            self._ignore("", effect)
        if self._kind in _LEFT_OUT:
            return
        target = self._target
        if self._kind == "circuit":
            self._kind, self._name = "vsource", "source"
            target = target if command == "new" else self._target
        named = self._vocabulary.properties[self._kind].spell_out(given, f"property of {target}")
        checked = [
            Field(name, self._checked(name, value))
            for name, value in named
            if not self._only_writes(name, value)
        ]
        self._emit(command, [Field("", target), *checked])

    def _ignore(self, what: str, effect: str) -> None:
        self.ignored.setdefault((what, effect), {})[self._target] = None

    def _only_writes(self, name: str, value: str) -> bool:
        if name == "action" and self._kind in rules.SHAPES:  # the others save the shape
            return not "normalize".startswith(value.lower())
        return name in rules.SKIPPED_PROPERTIES

    def _checked(self, name: str, value: str) -> str:
        if name in rules.DATA_FILE_PROPERTIES:
            return str(self.files.admit(value))
        if rules.REFUSED_PROPERTY.search(name):
            raise FeederError(
                f"{self._target} sets {name}, but diffoid loads no code and no dynamic model; "
                "remove it"
            )
        if name in self._vocabulary.unknown.get(self._kind, ()):
            self._ignore(f"{name} of ", "diffoid does not know this property")
        if name == "model" and value.isdecimal() and self._kind in rules.LAST_MODEL:
            return value if 1 <= _number(value) <= rules.LAST_MODEL[self._kind] else "1"
        if name == "refreactivepower":  # once written VARMAX_WATTS and the like
            return value.partition("_")[0]
        if limit := rules.COUNT_LIMITS.get(name):
            if not 0 <= _number(value) <= limit or (_number(value) < 1 and name != "shots"):
                raise FeederError(
                    f"{self._target} has {name}={value[:40]}; give a number from 1 to {limit:,}"
                )
            self.files.charge(int(_number(value)))
        if "bus" in name and any(w.value.count(".") > _MAX_NODES_IN_A_NAME for w in fields(value)):
            raise FeederError(
                f"{self._target} names more than {_MAX_NODES_IN_A_NAME} nodes of a bus"
            )
        return self._array_file(value) if "=" in value else value

    def _array_file(self, value: str) -> str:
        """An array such as (file=day.csv col=2), with the full path of a file that is admitted."""
        kind, name = (given := fields(value) or [Field("", "")])[0]
        full = spellings(("file", "dblfile", "sngfile")).get(kind)
        if full is None:
            raise FeederError(f"{value[:80]!r} is neither a value nor a file of values")
        path = str(self.files.admit(name))
        # Double quotes leave the brackets free to enclose the whole.
        if '"' in path:
            raise FeederError(f"OpenDSS cannot open {path!r}; rename it without the quote")
        words = [f'{full}="{path}"']
        options = Names(("column", "header")).spell_out(given[1:], "setting of a file of values")
        for key, word in options:
            if not word.isalnum():
                raise FeederError(f"{word[:40]!r} is neither a column's number nor yes or no")
            words.append(f"{key}={word}")
        return " ".join(words)

    def _set(self, given: Sequence[Field]) -> None:
        for name, value in self._vocabulary.options.spell_out(given, "option of OpenDSS"):
            if name in rules.PASSED_OPTIONS:
                self.script.options.add(name)
                self._emit("set", [Field(name, self._checked(name, value))])
            elif name == "controlmode":  # the other modes need a clock
                self._emit("set", [Field(name, "off" if value[0] in "oO" else "static")])
            elif name == "datapath":
                self._change_folder(value)
            elif name in ("class", "type"):
                self._kind = value.lower()
            elif name in ("object", "element"):
                self._select(value)
            elif not (
                name in rules.SKIPPED_OPTIONS
                or "mark" in name
                or (name == "year" and _number(value) in (0, 1))
                or (name == "loadmodel" and value[0] in "pP")
            ):
                raise FeederError(f"diffoid cannot follow `Set {name}={value[:40]}`; remove it")

    def _solve(self) -> None:
        self._solves += 1
        if self._solves > MAX_SOLVES:
            raise FeederError(
                f"the script solves more than {MAX_SOLVES} times; read the file that defines the "
                "feeder, without the study"
            )
        self._emit("solve", [])

    def _change_folder(self, name: str) -> None:
        # Scripts often name a folder on their author's machine.
        if (folder := self.files.locate(name)) and folder.is_dir():
            self.files.folder = folder

    def _locate_bus(self, row: Sequence[Field], *, swap: bool) -> None:
        if len(row) >= 3:
            x, y = _number(row[1].value), _number(row[2].value)
            self.script.coordinates[row[0].value.lower()] = (y, x) if swap else (x, y)


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    return math.nan

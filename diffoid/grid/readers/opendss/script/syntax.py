"""The words of an OpenDSS script: `name=value` pairs, quotes, comments and abbreviations."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from diffoid.grid.circuit import FeederError

_CLOSERS = {"[": "]", "(": ")", "{": "}", '"': '"', "'": "'"}
_QUOTED = "|".join(rf"\{opener}([^\{closer}]*)\{closer}?" for opener, closer in _CLOSERS.items())
# A word, and the comma or equals sign after it. An open quote runs to the line's end.
_WORD = re.compile(rf"(?!!|//|\Z)(?:{_QUOTED}|((?:[^\s,=!/]|/(?!/))*))\s*([,=]?)\s*")
_NUMBER = re.compile(r"[-+.0-9eE]+")


class Field(NamedTuple):
    name: str  # in lower case; empty for a value that is given by position
    value: str  # without its quotes


def statements(text: str) -> Iterator[tuple[int, list[Field]]]:
    """The number and the fields of each line that is not blank or a comment."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif (found := fields(line)) and any(any(field) for field in found):
            yield number, found


def fields(line: str) -> list[Field]:
    found, name, position, line = [], None, 0, line.strip()
    while match := _WORD.match(line, position):
        *forms, delimiter = match.groups("")
        word, position = "".join(forms), match.end()
        if name is None and delimiter == "=":
            name = word.lower()
        else:
            found.append(Field(name or "", word))
            name = None
    return found if name is None else [*found, Field(name, "")]


def quoted(value: str) -> str:
    """`value` as one word, whatever it holds."""
    if _NUMBER.fullmatch(value):  # some options cannot read a number in quotes
        return value
    for opener, closer in _CLOSERS.items():
        if closer not in value:
            return f"{opener}{value}{closer}"
    raise FeederError(f"{value[:80]!r} holds every kind of quote, so OpenDSS cannot read it")


def spellings(names: Iterable[str]) -> dict[str, str]:
    """Each way to abbreviate a name. As in OpenDSS, the first name with that start has it."""
    lowered = [name.lower() for name in names]
    short = {name[:end]: name for name in reversed(lowered) for end in range(1, len(name))}
    return short | {name: name for name in lowered}

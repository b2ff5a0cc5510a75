"""The words of an OpenDSS script: `name=value` pairs, quotes, comments and abbreviations."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from diffoid.grid.circuit import FeederError

_CLOSERS = {"[": "]", "(": ")", "{": "}", '"': '"', "'": "'"}
_BARE = re.compile(r"(?:[^\s,=!/]|/(?!/))*")
_NUMBER = re.compile(r"[-+.0-9eE]+")
_AFTER = re.compile(r"\s*([,=]?)\s*")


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
    found, name = [], None
    for word, delimiter in _words(line.strip()):
        if name is None and delimiter == "=":
            name = word.lower()
        else:
            found.append(Field(name or "", word))
            name = None
    return found if name is None else [*found, Field(name, "")]


def _words(line: str) -> Iterator[tuple[str, str]]:
    """Each word, and the comma or equals sign after it. An open quote runs to the line's end."""
    position = 0
    while position < len(line) and not line.startswith(("!", "//"), position):
        if closer := _CLOSERS.get(line[position]):
            end = line.find(closer, position + 1)
            end = len(line) if end < 0 else end
            word, position = line[position + 1 : end], min(end + 1, len(line))
        else:
            word = _match(_BARE, line, position)[0]
            position += len(word)
        after = _match(_AFTER, line, position)
        position = after.end()
        yield word, after[1]


def _match(pattern: re.Pattern[str], line: str, position: int) -> re.Match[str]:
    match = pattern.match(line, position)
    assert match is not None  # both patterns match nothing, too
    return match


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

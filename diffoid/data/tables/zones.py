"""Time zones by their names, abbreviations and offsets."""

import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Iterable
from typing import NamedTuple

from diffoid.data.tables.words import concepts

# Hours east of UTC. Abbreviations with several meanings, such as CST and IST, need `timezone`.
ABBREVIATIONS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1},
    **{"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "awst": 8, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"acst": 9.5, "acdt": 10.5, "kst": 9, "hst": -10, "akst": -9, "akdt": -8, "sast": 2},
}
# Clocks that follow daylight saving, by a pattern for what people call them.
_REGIONS = {
    "CE?T.CEST|MEZ.MESZ|CE.S.T|Central European": "Europe/Berlin",
    "GMT.BST|UK time": "Europe/London",
    "EET.EEST|Eastern European": "Europe/Athens",
    "AEST.AEDT|Aus(tralian)? Eastern": "Australia/Sydney",
    **{
        f"{name[0]}ST.{name[0]}DT|{name[0]}PT|(?<!n ){name} (Prevailing |Standard )?Time": zone
        for name, zone in (
            ("Eastern", "America/New_York"),
            ("Central", "America/Chicago"),
            ("Mountain", "America/Denver"),
            ("Pacific", "America/Los_Angeles"),
        )
    },
}
_ALONE = r"(?<![^\W_])(?:{})(?![^\W_])"
_OFFSET = r"([+−-])\s?(0?\d|1[0-4])(?::?([0-5]\d)|\.(5|75|0)0?)?(?![\d.:])"
_SPELT_OFFSET = re.compile(rf"(?:UTC|GMT|zone|offset|tz)[\s:=,()]*{_OFFSET}", re.IGNORECASE)
_ABBREVIATION = re.compile(_ALONE.format("|".join([*ABBREVIATIONS, "cst", "ist"][1:])), re.I)
# The zone of one moment, as in "exported at 08:00 UTC", or a zone that is denied.
_BESIDE_THE_POINT = re.compile(
    r"\d:\d\d(?::\d\d)?\s*(?:[ap]m\s*)?\(?(?!am|pm)[a-z]{3,4}\b(?:[+-][\d:]+)?"
    r"|\b(?:not|nicht|non|pas|from)\s+(?:in\s+|en\s+)?\S+",
    re.IGNORECASE,
)


class StatedZone(NamedTuple):
    zone: dt.tzinfo | None  # None if it is stated in a way that has several meanings
    exact: bool  # an abbreviation such as CET often stands for the summer's clock as well
    words: str


def find_zone(name: str) -> dt.tzinfo:
    if offset := re.fullmatch(f"(?:UTC|GMT)?{_OFFSET}", str(name)):
        return _fixed_zone(offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise ValueError(
            f"timezone is {name!r}; give a name such as Europe/Berlin or an offset such as +01:00"
        ) from None


def stated_zone(lines: Iterable[str]) -> StatedZone | None:
    """The zone that a heading or the lines of a title give to the clock."""
    found = [zone for line in lines for zone in _zones_in(_BESIDE_THE_POINT.sub("", line[:1000]))]
    if any(isinstance(stated.zone, zoneinfo.ZoneInfo) for stated in found):
        # An offset or an abbreviation beside a name only explains the name. UTC contradicts it.
        found = [
            stated
            for stated in found
            if isinstance(stated.zone, zoneinfo.ZoneInfo) or stated.words.upper() == "UTC"
        ]
    if len({stated.zone for stated in found}) > 1:
        return StatedZone(None, False, " and ".join(stated.words for stated in found))
    return found[0] if found else None


def without_zone(heading: str) -> str:
    return _ABBREVIATION.sub(" ", _SPELT_OFFSET.sub(" ", heading))


def _zones_in(line: str) -> list[StatedZone]:
    found = [
        StatedZone(zoneinfo.ZoneInfo(_names()[name.lower()]), True, name)
        for name in re.findall(r"[A-Za-z]+(?:/[\w+-]+)+", line)
        if name.lower() in _names() and not name.lower().endswith("/utc")
    ]
    for pattern, name in _REGIONS.items():
        if match := re.search(_ALONE.format(pattern), line, re.IGNORECASE):
            found.append(StatedZone(zoneinfo.ZoneInfo(name), False, match[0]))
            line = line.replace(match[0], "")
    if offset := _SPELT_OFFSET.search(line):
        zone = _fixed_zone(offset)
        # Windows names a zone by its winter's offset and its cities: (UTC+01:00) Amsterdam, Berlin
        cities = (_names().get(word.lower()) for word in re.findall(r"\w+", line[offset.end() :]))
        city = next(filter(None, cities), None) if line[offset.end() :].startswith(")") else None
        found.append(StatedZone(zoneinfo.ZoneInfo(city) if city else zone, True, offset[0]))
        line = line.replace(offset[0], "")
    about_time = not {"time", "zone", "date", "interval", "start", "end"}.isdisjoint(concepts(line))
    for word in _ABBREVIATION.findall(line):
        universal = word.lower() in ("utc", "gmt")
        # In a title, "west" and "est" are words.
        if universal or (about_time and (word.isupper() or " " not in line)):
            hours = ABBREVIATIONS.get(word.lower())
            fixed = None if hours is None else dt.timezone(dt.timedelta(hours=hours))
            found.append(StatedZone(fixed, universal, word))
    return found


def _fixed_zone(offset: re.Match[str]) -> dt.tzinfo:
    sign, hours, minutes, fraction = offset.groups("0")
    shift = dt.timedelta(hours=float(f"{hours}.{fraction}"), minutes=int(minutes))
    return dt.timezone(shift if sign == "+" else -shift)


@functools.cache
def _names() -> dict[str, str]:
    """Each zone by its name and by its city, in lower case."""
    names = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
    return {key.lower(): name for name in names for key in (name.rpartition("/")[2], name)}

"""What the words of a heading say: its kind, its channel and its quantile."""

import re
from dataclasses import dataclass, field

from diffoid.data.meters.series import Channel
from diffoid.data.tables.words import UNKNOWN, concepts, fold

LEVEL = re.compile(r"(?<![^\W_])[pq](\d{1,2}(?:[.,]\d+)?|100)(?![^\W_])", re.IGNORECASE)
CHANNEL = re.compile(
    r"""(?<![^\W_]) (?:
        (?P<addition> controlled | dedicated[\s_-]?circuit ) (?:[\s_-]+load)? (?:[\s_-]*\d)?
        | [tfl]\d | [hn]t | h[pc] | (?:hoch|nieder)tarif | heures[\s_-](?:pleines|creuses)
        | (?:tarif{1,2}|tarief|rate|register|channel|phase|string|mppt) [\s_-]* (?:\d\d?|[abc])
        | (?: (?:(?:super[\s_-]?)?off|on|mid)?[\s_-]?peak | shoulder | general | day | night
            | normaal | normal | piek | dal ) (?:[\s_-]+(?:tariff|rate))?
        | (?:high|low) [\s_-]+ (?:tariff|rate)
    ) (?![^\W_])""",
    re.IGNORECASE | re.VERBOSE,
)
# The OBIS codes of active energy from and to the grid. The last digit is the tariff, or 0 for all.
_OBIS = re.compile(r"(?<![\d.])(?:1-\d:)?([12])\.(?:8|29)\.(\d)(?![\d.])")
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
_FLOWS = {
    frozenset(words.split()): kind
    for words, kind in {"from grid": "import", "to grid": "export", "pv export": "export"}.items()
}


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
    channel: Channel = field(default_factory=Channel)
    told: bool = False  # the user's map gives its kind, which overrules what other words say
    spare: bool = False  # it is a further column where the home's powers do not need it


def read_words(text: str, name: str | None, unit: str | None) -> Meaning:
    """`text` is what is left of a heading without its device's name and its unit."""
    text, coded = _OBIS.subn(_spell_obis, text)
    level, parts = LEVEL.search(text), list(CHANNEL.finditer(text))
    found = set(concepts(CHANNEL.sub(" ", LEVEL.sub(" ", text))))
    channel = Channel()
    if parts:
        adds = any(part["addition"] for part in parts)
        channel = Channel("addition" if adds else "part", fold(" ".join(p[0] for p in parts)))
        if adds and not found & _KIND_WORDS and (unit or "load" in concepts(text)):
            found.add("load")
        found |= {UNKNOWN} if re.search("max|min", text, re.IGNORECASE) else set()
    kind = _KIND_BY_WORDS.get(frozenset(found & _KIND_WORDS))
    flow = None if kind else _FLOWS.get(frozenset(found & (_KIND_WORDS | {"from", "to"})))
    kind = kind or flow
    known = UNKNOWN not in found and (kind is not None or not found & _KIND_WORDS)
    if not known:
        return Meaning(name=name, unit=unit)
    quantile, spare = level_of(level) if level else None, bool(parts or coded or flow)
    return Meaning(kind, name, quantile, unit, known, channel=channel, spare=spare)


def _spell_obis(code: re.Match[str]) -> str:
    return f" {'import' if code[1] == '1' else 'export'} {f'T{code[2]}' * (code[2] != '0')} "


def level_of(match: re.Match[str]) -> float:
    """p10, q10 and q0.1 are all the same."""
    number = float(match[1].replace(",", "."))
    return number if match[0][0] in "qQ" and number < 1 else round(number / 100, 9)

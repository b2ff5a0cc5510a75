"""What a title, a comment or a footer says of the unit and of the end of an interval."""

import itertools
import re
from collections.abc import Iterable

from diffoid._defaults import DATE_ORDERS, EDGES
from diffoid.data.tables.timestamps import has_date
from diffoid.data.tables.words import UNKNOWN, concepts, find_units, plain

_DENIED = re.compile(r"\b(?:not|nicht|non|rather than|instead of)\b[^,;.)]*", re.IGNORECASE)
_ENERGY = re.compile("energ|電力量|発電量|电量")
_LABEL = re.compile("label|convention|align|stamp", re.IGNORECASE)
_SPANS = {"interval", "hour", "minute", "time"}


def stated_units(lines: Iterable[str], kind: str) -> set[str]:
    """The units that the lines give to values of this kind, "pv" or "load", or to all values."""
    general, particular = set(), set()
    for line in lines:
        for unit, before, after in find_units(_DENIED.sub("", line)):
            quantity = re.search(r"\d\W?$", before) or re.fullmatch(r"[\W\d]*\d[\W\d]*", after)
            rate = re.search(r"(/|\bper|\bpro)\s*$", before, re.IGNORECASE)
            rating = re.search(r"capacity|size|rated|rating|nenn|peak|total\b", before[-25:], re.I)
            # W and MW are initials too, and Watts is a name.
            introduced = re.search(r"([(\[:=,]|\b[ie]n)\s*$", before, re.IGNORECASE)
            plainly = introduced and not re.match(r"\.?\s+[A-Z][a-z]", after)
            initial = (
                unit in ("W", "MW") and not plainly and UNKNOWN in concepts(f"{before} {after}")
            )
            if quantity or rate or initial or (rating and "h" not in unit):
                continue
            clause = re.split(r"[;,]|\b(?:[kM]?Wh?)\b", before)[-1]
            kinds = {"pv", "load"}.intersection(concepts(clause))
            if kind in kinds:
                particular.add(unit)
            elif not kinds:
                general.add(unit)
    return particular or general


def speaks_of_energy(line: str) -> bool:
    """As "Energy per interval" does, and the name of a firm in a longer line need not."""
    return bool(_ENERGY.search(plain(line))) and UNKNOWN not in concepts(line)


def stated_date_order(pattern: str) -> str | None:
    """As a pattern such as [MM/dd/yyyy HH:mm] gives it."""
    match = re.search(r"\b([dmy])\1*[./-]([dmy])\2*[./-]([dmy])\3*\b", pattern.lower())
    return order if match and (order := "".join(match.groups())) in DATE_ORDERS else None


def stated_edges(lines: Iterable[str]) -> set[str]:
    """Which ends of an interval, "start" or "end", the lines say that a time marks."""
    edges = set()
    for line in lines:
        line = re.sub(
            r"\bright[- ](?=label|stamp|edge)|(?<=label\w\w. )right", "interval end ", line
        )
        for clause in re.split(r"[;|]|\.\s", _DENIED.sub("", line)):
            words = concepts(clause)
            for first, second in itertools.pairwise(words):
                if first == "past" and second in _SPANS:
                    edges.add("end")
            for edge in set(EDGES).intersection(words):
                at = words.index(edge)
                beside = {*words[max(0, at - 1) : at], *words[at + 1 : at + 2]}
                closes = at == len(words) - 1 and ("time" in words or _LABEL.search(clause))
                if (closes or beside & _SPANS) and not _dates_the_file(clause, edge):
                    edges.add(edge)
    return edges


def _dates_the_file(clause: str, edge: str) -> bool:
    """As "Period end: 30 June 2025" and "End time, 23:45" do."""
    parts = re.split(r"(?<=\w)\W+(?=\w)", clause)
    last = next((at for at, part in enumerate(parts) if edge in concepts(part)), 0)
    rest = clause.partition(parts[last])[2]
    return has_date(rest.lstrip(" :,=")) or bool(
        re.fullmatch(r"[^\d(]{0,16}[:,=][\d\s:./-]+", rest)
    )

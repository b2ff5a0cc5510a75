"""A Green Button feed in XML, as a long table of its readings of electricity."""

import datetime as dt
import zoneinfo
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from diffoid.data.tables.table import CellTable, Row, table_of

HEADINGS = ("UsagePoint ID", "flow type", "unit", "start", "end", "value")
_FLOWS = {"": "forward", "0": "forward", "1": "forward", "4": "net", "19": "reverse"}
_UNITS = {"72": "Wh", "38": "W"}
_HOUR = 3600
# North America's zones with daylight saving, by their hours east of UTC in winter.
_ZONES = {-4: "Halifax", -5: "New_York", -6: "Chicago", -7: "Denver", -8: "Los_Angeles"}


@dataclass(eq=False)
class _Entry:
    """One resource of the feed: a UsagePoint, MeterReading, ReadingType or IntervalBlock."""

    kinds: set[str] = field(default_factory=set)  # the names of its elements
    fields: dict[str, str] = field(default_factory=dict)
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    readings: list[tuple[int, dict[str, str]]] = field(default_factory=list)  # with their rows

    def belongs_to(self, other: "_Entry") -> bool:
        own = [*self.links["self"], *self.links["up"]]
        return any(link in other.links["related"] for link in own) or any(
            link.startswith(f"{above}/") for link in own for above in other.links["self"]
        )


def parse(source: str, blocks: Iterator[str]) -> list[CellTable]:
    """One table for each length of interval. Daily totals beside shorter intervals are left out."""
    entries = _read_entries(blocks)
    points, meters, types, clocks = (
        [entry for entry in entries if kind in entry.kinds]
        for kind in ("UsagePoint", "MeterReading", "ReadingType", "LocalTimeParameters")
    )
    zone = _zone(clocks[0].fields) if clocks else dt.UTC
    rows: dict[int, list[Row]] = defaultdict(list)
    latest: dict[str, _Entry] = {}  # a feed with no links goes by its order
    for entry in entries:
        latest |= dict.fromkeys(entry.kinds, entry)
        if not entry.readings:
            continue
        meter = next(filter(entry.belongs_to, meters), latest.get("MeterReading", entry))
        point = next(filter(meter.belongs_to, points), latest.get("UsagePoint", _Entry()))
        kind = next((one for one in types if one.belongs_to(meter)), None)
        kind = kind or (types[0] if len(types) == 1 else latest.get("ReadingType"))
        if kind is None:
            raise ValueError(f"row {entry.readings[0][0]}: no ReadingType gives these a unit")
        flow = _FLOWS.get(kind.fields.get("flowDirection", ""))
        unit = _UNITS.get(kind.fields.get("uom", ""))
        if flow and unit:
            name = "".join(point.links["self"][:1]).rpartition("/")[2] or "meter"
            for number, reading in entry.readings:
                length, cells = _reading(number, reading, kind.fields, zone)
                rows[length].append((number, [name, flow, unit, *cells]))
    if not rows:
        raise ValueError("this Green Button feed has no readings of electricity in Wh or W")
    lengths = [length for length in rows if length <= _HOUR] or [min(rows)]
    tables = [table_of(source, HEADINGS, rows[length]) for length in lengths]
    for table in tables if isinstance(zone, zoneinfo.ZoneInfo) else ():
        table.notes.append(f"Time zone: {zone}")
    return tables


def _reading(
    number: int, reading: dict[str, str], kind: dict[str, str], zone: dt.tzinfo
) -> tuple[int, list[str | float]]:
    """Its length in seconds, and its start, end and value."""
    try:
        start = int(float(reading["start"]))
        length = int(reading.get("duration") or kind["intervalLength"])
        times = (dt.datetime.fromtimestamp(at, zone).isoformat() for at in (start, start + length))
        scale = 10.0 ** int(kind.get("powerOfTenMultiplier") or 0)
        return length, [*times, float(reading["value"]) * scale if reading.get("value") else ""]
    except (KeyError, ValueError, OverflowError, OSError):
        raise ValueError(
            f"row {number}: an IntervalReading needs numbers for its start, duration and value"
        ) from None


def _zone(clock: dict[str, str]) -> dt.tzinfo:
    try:
        offset, saving = (int(clock.get(name) or 0) for name in ("tzOffset", "dstOffset"))
        if saving and clock.get("dstStartRule") != "FFFFFFFF" and offset / _HOUR in _ZONES:
            return zoneinfo.ZoneInfo(f"America/{_ZONES[offset // _HOUR]}")
        return dt.timezone(dt.timedelta(seconds=offset))
    except (ValueError, OverflowError):
        raise ValueError("the offsets of LocalTimeParameters should be in seconds") from None


def _read_entries(blocks: Iterator[str]) -> list[_Entry]:
    parser, entries = expat.ParserCreate(), [_Entry()]
    text: list[str] = []
    fields = entries[0].fields

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal fields
        tag = tag.rpartition(":")[2]
        text.clear()
        if tag == "entry":
            entries.append(_Entry())
            fields = entries[-1].fields
        elif tag == "link":
            link = attributes.get("href", "").rstrip("/")
            entries[-1].links[attributes.get("rel", "")].append(link)
        elif tag == "IntervalReading":
            fields = {}
            entries[-1].readings.append((parser.CurrentLineNumber, fields))
        entries[-1].kinds.add(tag)

    def end(tag: str) -> None:
        nonlocal fields
        tag = tag.rpartition(":")[2]
        fields[tag] = "".join(text).strip()
        if tag == "IntervalReading":
            fields = entries[-1].fields

    def refuse_entity(*_: object) -> None:
        raise ValueError("this XML declares entities, which no Green Button feed does")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = text.append, refuse_entity
    try:
        parser.Parse(next(blocks).lstrip(" \t\n"))
        for block in blocks:
            parser.Parse(block)
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise ValueError(f"the XML is damaged or cut off ({error}); download it again") from None
    return entries

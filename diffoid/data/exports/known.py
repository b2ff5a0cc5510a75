"""Each known export: how it is recognised, and what its words mean.

A format is a map such as a user gives with `columns`, which overrules it. The general rules read
the rest. Its right sides may also say `usage`, for a grid meter that does not tell its direction,
and a leading + marks a channel that adds to the others.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from diffoid.data.exports import espi, nem12, sideways
from diffoid.data.tables.sources import Parser
from diffoid.data.tables.words import fold


@dataclass(frozen=True, eq=False)
class ExportFormat:
    """Patterns match a whole heading or cell, in any case and with spaces for _ and -."""

    name: str
    headings: Sequence[str]  # that it always has
    words: Mapping[str, str]  # what its headings and names mean; the first match counts
    others: str = ".*"  # any further headings
    title: Sequence[str] = ()  # what it would say above its header, if it did
    date_order: str | None = None
    # For a file that is no table: what its first lines hold, and what makes tables of it.
    parser: tuple[str, Parser] | None = field(default=None, repr=False)

    def fits(self, header: Sequence[str]) -> bool:
        known = "|".join([*self.headings, self.others, ""])
        return all(any(_matches(p, cell) for cell in header) for p in self.headings) and all(
            _matches(known, cell) for cell in header
        )

    def translate(self, text: str) -> str | None:
        return next((says for pattern, says in self.words.items() if _matches(pattern, text)), None)


_UNIT = r" ?[(\[]?[km]?wh?[)\]]?"
_NO_LOAD = "(?!.*(load|consum|usage|demand|verbrauch)).*"

FORMATS = (
    # AEMO's Meter Data File Format, as the nemreader package describes it.
    ExportFormat(
        "NEM12",
        nem12.HEADINGS,
        {r"e\w": "+import", r"b\w": "+export", r"n\w": "+net"},
        title=["Time zone: UTC+10:00"],
        parser=(r'^"?(100\W+NEM1[23]\b|200\W+\w{10,11}\W.*\n"?300\W+\d{8}\W)', nem12.parse),
    ),
    # NAESB's Energy Services Provider Interface, as the Green Button Alliance's schema has it.
    ExportFormat(
        "Green Button XML",
        espi.HEADINGS,
        {"forward": "usage", "reverse": "export", "net": "net"},
        parser=(r"\A\s*<(?s:.*?)(naesb\.org/espi|IntervalReading)", espi.parse),
    ),
    # "Download my data" at PG&E, PECO, Seattle City Light and others.
    ExportFormat(
        "Green Button CSV",
        ["type", "date", "start time", "end time"],
        {
            "electric usage": "",
            "(natural )?gas usage|water usage": "ignore",
            f"usage({_UNIT})?": "usage",
        },
    ),
    # SDG&E's, where consumption and generation are the grid meter's import and export.
    ExportFormat(
        "Green Button CSV",
        ["meter number", "date", "start time", "duration", "consumption", "generation", "net"],
        {"consumption|generation|duration": "ignore", "net": "usage"},
        title=["Unit: kWh"],
        date_order="mdy",
    ),
    # The energy dashboard's download, as the source of Home Assistant's front end writes it.
    ExportFormat(
        "Home Assistant",
        ["entity id", "type", "timestamp", "value"],
        {
            "grid consumption": "import",
            "grid return": "export",
            "solar production": "pv",
            "battery in": "charge",
            "battery out": "discharge",
            r"\w[\w ]*[.:]\w[\w ]*": "+",
            "(grid|gas|water|device|calculated) .*": "ignore",
        },
        parser=(sideways.MARK, sideways.parse),
    ),
    # Solar.web's energy balance. The German headings are those of users' files; the English
    # ones are not confirmed.
    ExportFormat(
        "Fronius Solar.web",
        ["date and time|datum und uhrzeit", "energy to grid.*|energie ins netz eingespeist.*"],
        {
            f"energie vom netz bezogen({_UNIT})?": "import",
            f"energie ins netz eingespeist({_UNIT})?": "export",
            f"(energy (in)?to battery|energie in batterie gespeichert)({_UNIT})?": "charge",
            f"(energy from battery|energie aus batterie bezogen)({_UNIT})?": "discharge",
        },
    ),
    # The account's download. The file of the export meter is headed "Consumption" as well.
    ExportFormat(
        "Octopus Energy",
        [f"(consumption|export){_UNIT}", "start", "end"],
        {f"consumption{_UNIT}": "usage"},
        others=".*(cost|price|rate|charge).*",
    ),
    # The app's download of a day, as the Powerwall-Dashboard project imports it.
    ExportFormat(
        "Tesla",
        [f"(home|casa){_UNIT}", f"(solar( energy)?|fotovoltaico|powerwall|grid){_UNIT}"],
        {
            f"(home|casa){_UNIT}": "load",
            f"vehicle{_UNIT}": "+load",
            f"fotovoltaico{_UNIT}": "pv",
            f"(from )?powerwall{_UNIT}": "discharge",
            f"to powerwall{_UNIT}": "charge",
            "data ora": "timestamp",
        },
        others=_NO_LOAD,
    ),
    # Other apps that call the load "home" beside the PV.
    ExportFormat(
        "",
        [f"(home|house|household|haus){_UNIT}", f"(pv|solar|production|generation).*{_UNIT}"],
        {f"(home|house|household|haus){_UNIT}": "load"},
        others=_NO_LOAD,
    ),
    # Ausgrid's solar home electricity data: general consumption, controlled load, gross generation.
    ExportFormat(
        "Ausgrid",
        ["customer", "consumption category", "date"],
        {"gc": "load", "cl": "+load", "gg": "pv", "row quality": "ignore"},
        title=["Unit: kWh"],
        date_order="dmy",
    ),
)


def parser_for(head: str) -> Parser | None:
    """What reads a text that begins so, if it is no plain table."""
    parsers = (export.parser for export in FORMATS if export.parser)
    flags = re.IGNORECASE | re.MULTILINE
    return next((parse for mark, parse in parsers if re.search(mark, head[:10_000], flags)), None)


def format_of(header: Sequence[str]) -> ExportFormat | None:
    return next((export for export in FORMATS if export.fits(header)), None)


def _matches(pattern: str, text: str) -> bool:
    return bool(re.fullmatch(pattern, fold(text).replace("_", " "), re.IGNORECASE))

"""One meter's values on its own steps, and the settings under which files are read."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffoid.data.tables.table import Places
from diffoid.data.tables.timeline import Timeline

SOLAR = ("pv", "forecast", "sigma")  # the kinds that belong to an inverter
NET = ("net", "import", "export")  # what a meter sees of a load with its PV behind it
USAGE = "usage"  # what a grid meter reads, until the home's other series show which of those it is
BATTERY = ("storage", "charge", "discharge")  # "storage" is the second less the third
EXTRA = "extra"


@dataclass(frozen=True, kw_only=True)
class ReadingRules:
    """The keywords of `read_history`, checked."""

    unit: str | None = None
    zone: dt.tzinfo | None = None
    date_order: str | None = None
    decimal: str | None = None
    allow_gaps: bool = False
    stamps: str | None = None
    counters: bool = False
    fill: bool = False


class Quantity(NamedTuple):
    """What a series measures."""

    kind: str  # "load", one of SOLAR, NET or BATTERY, USAGE, or EXTRA
    device: int  # of the feeder's inverters or loads; for EXTRA, it tells equal names apart
    variant: str | float | None = None  # a member's name, a quantile's level, or EXTRA's name


class Channel(NamedTuple):
    """What tells a series from others of its quantity that add to it.

    Its role is "whole"; or "part", as a tariff or a phase, which a whole replaces; or "addition",
    as a controlled load, which adds to a whole.
    """

    role: str = "whole"
    name: str = ""  # of a part or an addition
    meter: str = ""  # the user's name for it, where the map gives it another

    @classmethod
    def joined(cls, channels: Sequence["Channel"]) -> "Channel":
        roles, names, meters = zip(*channels, strict=True)
        role = next(role for role in ("addition", "part", "whole") if role in roles)
        return cls(role, *("/".join(filter(None, words)) for words in (names, meters)))


@dataclass(eq=False)
class MeterSeries:
    """A quantity as one table gives it. `values` and `places` follow the timeline."""

    quantity: Quantity
    label: str  # what its file calls it
    values: np.ndarray  # in kW, with energy taken as that of one step; NaN where there is none
    timeline: Timeline
    places: Places
    time_heading: str
    channel: Channel
    table: object  # the same for the series of one table
    export: str  # the name of its file's format, if that is a known one
    units: set[str] = field(default_factory=set)  # empty if none is stated
    marks: pd.Series | None = None  # the cells such as n/a that stand for no value, by index

    @property
    def is_energy(self) -> bool:
        return any(unit.endswith("h") for unit in self.units)

    def cell_at(self, second: int) -> int:
        """The first of its values from this time on, or else the last."""
        return min(int(np.searchsorted(self.timeline.seconds, second)), len(self.places.rows) - 1)

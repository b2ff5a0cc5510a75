"""One meter's values on its own steps, and the settings under which files are read."""

import datetime as dt
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from diffoid.data.tables.table import Places
from diffoid.data.tables.timeline import Timeline

SOLAR = ("pv", "forecast", "sigma")  # the kinds that belong to an inverter
NET = ("net", "import", "export")  # what a meter sees of a load with its PV behind it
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

    kind: str  # "load", one of SOLAR or NET, or EXTRA
    device: int  # of the feeder's inverters or loads; for EXTRA, it tells equal names apart
    variant: str | float | None = None  # a member's name, a quantile's level, or EXTRA's name


@dataclass(eq=False)
class MeterSeries:
    """A quantity as one table gives it. `values` and `places` follow the timeline."""

    quantity: Quantity
    label: str  # what its file calls it
    values: np.ndarray  # in kW, with energy taken as that of one step; NaN where there is none
    timeline: Timeline
    places: Places
    time_heading: str
    units: set[str] = field(default_factory=set)  # empty if none is stated
    marks: pd.Series | None = None  # the cells such as n/a that stand for no value, by index

    @property
    def is_energy(self) -> bool:
        return any(unit.endswith("h") for unit in self.units)

    def cell_at(self, second: int) -> int:
        """The first of its values from this time on, or else the last."""
        return min(int(np.searchsorted(self.timeline.seconds, second)), len(self.places.rows) - 1)

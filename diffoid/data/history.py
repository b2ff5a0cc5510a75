"""A time series of PV output and load, matched to a feeder by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._defaults import DATE_ORDERS, DECIMALS, EDGES, UNITS
from diffoid._files import PathLike
from diffoid.data.meters import assembly
from diffoid.data.meters.alignment import Aligned, Aligner
from diffoid.data.meters.assembly import Source
from diffoid.data.meters.homes import balance
from diffoid.data.meters.names import NameMatcher
from diffoid.data.meters.plausibility import check_powers
from diffoid.data.meters.series import EXTRA, SOLAR, MeterSeries, ReadingRules
from diffoid.data.spread import Spread, centre_and_spread
from diffoid.data.tables.table import warn
from diffoid.data.tables.zones import find_zone
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.readers.common import some


@dataclass(frozen=True, eq=False)
class History:
    """T steps of power for a feeder's H inverters and L loads, in float64.

    Attributes:
        time: (T,) the start of each step, in order, on the file's own clock.
        step_hours: the length of a step. Energy in kWh is power times this.
        pv: (T, H) available PV power in kW.
        load_p, load_q: (T, L) in kW and kvar. Storage units are the last loads, and charge with
            positive power.
        forecast, sigma: (T, H) the file's forecast of `pv` and the standard deviation of its
            error, in kW, or None.
        extra: (T, E) any further columns of numbers, which `extra_names` names.
        day: (T,) the local calendar day of each step, numbered 0, 1, 2, … as they come.
        filled: (T,) True where `fill` made up a value, or None. Such steps are not scored.
        is_forecast: the file holds no measurements, so `pv` is its forecast.
        pv_spread, load_spread: the file's ensemble or quantiles around `pv` and `load_p`, or None.
        description: one line on how the file was understood.
        estimated_pv: the inverters whose `pv`, and so their home's load, is estimated from its grid
            meter. The load less the PV is what that meter read.
    """

    time: pd.DatetimeIndex
    step_hours: float
    pv: Tensor
    load_p: Tensor
    load_q: Tensor
    forecast: Tensor | None
    sigma: Tensor | None
    extra: Tensor
    extra_names: tuple[str, ...]
    day: Tensor
    filled: Tensor | None = None
    is_forecast: bool = False
    pv_spread: Spread | None = None
    load_spread: Spread | None = None
    description: str = ""
    estimated_pv: tuple[str, ...] = ()

    @property
    def measured(self) -> Tensor:
        """(T,) True at the steps that may be scored: those that were not filled."""
        return torch.ones_like(self.day, dtype=torch.bool) if self.filled is None else ~self.filled


def calendar_days(time: pd.DatetimeIndex) -> Tensor:
    return torch.from_numpy(pd.factorize(time.tz_localize(None).normalize())[0]).long()


def read_history(
    path: Source,
    feeder: Feeder,
    *,
    load_power_factor: float = 0.9,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    allow_gaps: bool = False,
    stamps: str | None = None,
    counters: bool = False,
    columns: Mapping[str, str] | PathLike | None = None,
    fill: bool = False,
) -> History:
    """Read meter exports or a forecast, as docs/time-series.md describes.

    The plainest table has `timestamp`, `pv_<name>` for each inverter and `load_<name>` for each
    load. With no loads at all, the feeder's own are used, with a warning. A home's import and
    export may stand for its load, and for its PV too, which is then estimated. A storage unit
    follows `storage_<name>`, or is idle. What can be read in two ways is an error, never a guess.

    Args:
        path: a text, XML, .xlsx or Parquet file, a DataFrame, a folder, or a list of those.
        load_power_factor: gives the reactive part of the loads, which is inductive.
        unit: "W", "kW" or "MW", or "Wh", "kWh" or "MWh" for the energy of a step, where no
            heading or column gives one. By default it is the one in the title, or else kW.
        timezone: of the local clock, such as "Europe/Berlin" or "+01:00". Times whose zone the
            file gives are converted to it.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        encoding: of a text file that is not Unicode.
        sheet: the name of one in a workbook.
        allow_gaps: accept missing steps. Nothing is filled in.
        stamps: "start" (the default) or "end": what a time marks, where the file does not say.
        counters: turn the columns that hold running totals of energy into power.
        columns: a map from the file's headings, meters and file names to the feeder's names, or
            a file that holds one.
        fill: bridge gaps of up to 3 hours with a straight line.
    """
    return _read(
        path,
        feeder,
        needs_pv=True,
        load_power_factor=load_power_factor,
        unit=unit,
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        allow_gaps=allow_gaps,
        stamps=stamps,
        counters=counters,
        columns=columns,
        fill=fill,
    )


def read_future(path: Source, feeder: Feeder, **settings: Any) -> History:
    """What is known of coming steps: forecasts, further columns or both, and no measurements.

    It takes the keywords of `read_history`. With no forecast in the file, `pv` is 0.
    """
    return _read(path, feeder, needs_pv=False, **settings)


def _read(
    source: Source,
    feeder: Feeder,
    *,
    needs_pv: bool,
    load_power_factor: float = 0.9,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | PathLike | None = None,
    **settings: Any,
) -> History:
    if not 0 < load_power_factor <= 1:
        raise ValueError(f"load_power_factor is {load_power_factor}, but must be in (0, 1]")
    choices = {"unit": UNITS, "date_order": DATE_ORDERS, "decimal": DECIMALS, "stamps": EDGES}
    for name, allowed in choices.items():
        if settings.get(name) is not None:
            checks.require_choice(name, settings[name], allowed)
    rules = ReadingRules(zone=None if timezone is None else find_zone(timezone), **settings)
    tables = assembly.list_tables(source, skip=columns)
    names = NameMatcher(feeder, columns, [item for item in tables if isinstance(item, Path)])
    title = assembly.title_of(source, len(tables))
    series = assembly.read_series(
        tables, names, feeder, rules, title=title, encoding=encoding, sheet=sheet, needs_pv=needs_pv
    )
    aligned = Aligner(series, feeder.rating.numpy(), rules, names.spelling).align()
    day, homes = calendar_days(aligned.time), names.homes
    check_powers(aligned, feeder, homes, day.numpy())
    powers = balance(aligned, feeder, homes, title, needs_pv)

    load_spread = None
    if powers.loads:
        values, load_spread = centre_and_spread(powers.loads)
        if load_spread and (load_spread.values == load_spread.values[:, :1]).all():
            load_spread = None  # the same loads stand beside each member
        load_p = _tensor(values)
        load_q = load_p * math.tan(math.acos(load_power_factor))
    else:
        nominal = internals(feeder).load_p[: homes.count], internals(feeder).load_q[: homes.count]
        load_p, load_q = (load.repeat(len(day), 1) for load in nominal)
        if homes.count and needs_pv:
            warn(
                f"{title} has no load_ columns, so the feeder's own loads, "
                f"{nominal[0].sum():.4g} kW in all, are used at every step"
            )
    if units := len(feeder.storage_names):
        charging = load_p.new_zeros(len(day), units)
        load_q = torch.cat([load_q, charging], 1)
        for unit, values in powers.storage.items():
            charging[:, unit - homes.count] = _tensor(values)
        load_p = torch.cat([load_p, charging], 1)
        if load_spread:
            same = charging[:, None].expand(-1, load_spread.values.shape[1], -1)
            load_spread = replace(load_spread, values=torch.cat([load_spread.values, same], 2))
    solar, spreads = {}, {}
    for kind in SOLAR:
        if own := powers.pv if kind == "pv" else aligned.powers.get(kind):
            own.values.clip(min=0, out=own.values)  # an inverter's standby draw
            values, spreads[kind] = centre_and_spread(own)
            solar[kind] = _tensor(values.clip(min=0) if spreads[kind] else values)
    main = "pv" if "pv" in solar else "forecast"
    history = History(
        time=aligned.time,
        step_hours=aligned.step / 3600,
        pv=solar[main] if main in solar else feeder.rating.new_zeros(len(day), len(feeder.rating)),
        load_p=load_p,
        load_q=load_q,
        forecast=solar.get("forecast"),
        sigma=solar.get("sigma"),
        extra=_tensor(np.array([*aligned.extra.values()]).reshape(-1, len(day)).T),
        extra_names=tuple(str(quantity.variant) for quantity in aligned.extra),
        day=day,
        filled=torch.from_numpy(aligned.filled) if aligned.filled.any() else None,
        is_forecast=bool(("pv" not in solar and feeder.inverter_names) or spreads.get(main)),
        pv_spread=spreads.get(main),
        load_spread=load_spread,
        estimated_pv=tuple(names.inverters[at] for at in powers.estimated),
    )
    if history.estimated_pv:
        warn(
            f"{title}: the PV of {some(history.estimated_pv)} is estimated from the grid meter. "
            "The net power is as measured; for the true output and loads, add pv_ columns"
        )
    if history.filled is not None:
        warn(
            f"{title}: {history.filled.sum():,} of {len(day):,} steps are filled by a straight "
            "line across their gap, and are not scored"
        )
    return replace(history, description=f"{title}: {_describe(history, aligned, series, feeder)}")


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))


def _describe(
    history: History, aligned: Aligned, series: Sequence[MeterSeries], feeder: Feeder
) -> str:
    time, powers = history.time, [one for one in series if one.quantity.kind != EXTRA] or series
    end = time[-1] + pd.Timedelta(seconds=aligned.step)
    units = sorted({unit for one in powers for unit in one.units or ["kW (assumed)"]})
    shortest = min(one.timeline.step for one in powers)
    rating = feeder.rating.sum().item()
    energy = history.pv.sum().item() * history.step_hours / (rating or 1)
    estimated, formats = len(history.estimated_pv), sorted({one.export for one in powers} - {""})
    parts = [
        f"as {' and '.join(formats)}" * bool(formats),
        f"{len(time):,} step{'s' * (len(time) > 1)} of {aligned.step / 60:g} min"
        + f" (means of steps from {shortest / 60:g} min)" * (shortest < aligned.step),
        f"{time[0]:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}",
        "no time zone" if time.tz is None else f"time zone {time.tz}",
        "stamped at the end" * any(one.timeline.edge == "end" for one in powers),
        f"in {' and '.join(units)}" + f" ({aligned.counters} as counters)" * bool(aligned.counters),
        "loads from net meters" * any(one.quantity.kind in ("net", "import") for one in powers),
        f"PV estimated from the grid meters for {estimated} of {len(feeder.rating)} inverters"
        * bool(estimated),
        f"{aligned.sums} summed from channels" * bool(aligned.sums),
        f"{aligned.filled.sum():,} filled" * bool(aligned.filled.any()),
        f"PV as {history.pv_spread}" * bool(history.pv_spread),
        f"loads as {history.load_spread}" * bool(history.load_spread),
        f"PV of {energy:,.{0 if energy >= 100 else 2}f} kWh for each kW of rating",
    ]
    return ", ".join(filter(None, parts))

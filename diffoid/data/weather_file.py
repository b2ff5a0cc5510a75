"""The rows of a weather file. pvlib reads them, once a spreadsheet's traces are undone."""

import datetime as dt
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from diffoid.data.tables.numerals import is_number, parse_number
from diffoid.data.tables.text import read_rows
from diffoid.data.tables.timeline import minutes_apart

_TYPICAL_YEAR = 2001  # any year without a leap day
_EPW_HEADER_ROWS, _EPW_COLUMNS = 8, 35
_HOUR = pd.Timedelta(hours=1)
# By pvlib's names. The formats mark a missing value with a number outside these ranges.
_RANGES = {
    **dict.fromkeys(("ghi", "dni", "dhi"), (0, 2000)),
    "temp_air": (-90, 70),
    "wind_speed": (0, 90),
}
# Where each format has those, in their order.
_EPW = (13, 14, 15, 6, 21)
_TMY3 = ("GHI (W/m^2)", "DNI (W/m^2)", "DHI (W/m^2)", "Dry-bulb (C)", "Wspd (m/s)")
_NSRDB = ("GHI", "DNI", "DHI", "Temperature", "Wind Speed")
_PVGIS = ("G(h)", "Gb(n)", "Gd(h)", "T2m", "WS10m")
_TMY3_TIME = {"Date (MM/DD/YYYY)": r"\d\d?/\d\d?/\d{4}", "Time (HH:MM)": r"\d\d?:00(:00)?"}
_SITE = {"latitude": 90, "longitude": 180, "time zone": 14, "altitude": 9000}

_Row: TypeAlias = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class WeatherRows:
    """The columns of `_RANGES` by time. With a `plane`, the irradiance is `poa_global`."""

    table: pd.DataFrame
    site: Mapping[str, float]  # the keys of `_SITE`
    lag: pd.Timedelta  # from a row's time to the moment that its irradiance is of
    plane: tuple[float, float] | None = None  # tilt and azimuth

    def sun(self, pvlib: Any) -> pd.DataFrame:
        place = (self.site[name] for name in ("latitude", "longitude", "altitude"))
        return pvlib.solarposition.get_solarposition(self.table.index + self.lag, *place)


def read_weather_rows(pvlib: Any, path: Path) -> WeatherRows:
    try:
        rows = read_rows(path)
        for at, (_, cells) in enumerate(rows[:100]):
            headings = set(map(_letters, cells))
            if cells[0].upper() == "LOCATION":
                return _read_epw(pvlib, rows[at:])
            if _letters(next(iter(_TMY3_TIME))) in headings:
                return _read_tmy3(pvlib, rows, at)
            if {"year", "month", "day", "hour"} <= headings:
                return _read_nsrdb(pvlib, rows, at)
            if headings & {"time", "timeutc"} and "t2m" in headings:
                return _read_pvgis(pvlib, rows, at)
        raise ValueError(
            "this is not an EPW file, which starts with LOCATION, nor a TMY3 file or a CSV file of "
            "PVGIS or the NSRDB, with its rows for the site and its own headings"
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_epw(pvlib: Any, rows: Sequence[_Row]) -> WeatherRows:
    site = _site_at_the_end(rows[0], ("latitude", "longitude", "time zone", "altitude"))
    lines = [",".join(["LOCATION", *[""] * 5, *map(repr, site.values())])]
    lines += ["-"] * (_EPW_HEADER_ROWS - 1)
    hours = [row for row in rows if not re.match("[a-zA-Z#]", row[1][0])]
    for row in hours:
        cells = [""] * _EPW_COLUMNS
        for column, (name, most) in enumerate(
            {"year": 2200, "month": 12, "day": 31, "hour": 24}.items()
        ):
            cells[column] = f"{_number(row, column, name, 1, most):g}"
        for column, (name, limits) in zip(_EPW, _RANGES.items(), strict=True):
            cells[column] = repr(_number(row, column, name, *limits))
        lines.append(",".join(cells))
    table = _parse(pvlib.iotools.read_epw, lines, hours)
    weather = WeatherRows(_consecutive(table, hours), site, _HOUR / 2)
    offset = _stated(rows[:100], "irradiance time offset")
    if offset is None:
        return weather
    # PVGIS counts its offset back from the hour's end. It also leaves the hours in UTC under a
    # header with the site's zone, which shows in how well the three irradiances add up.
    weather = replace(weather, lag=_HOUR * (offset + (offset <= 0)))
    time = weather.table.index
    in_utc = weather.table.set_axis(time.tz_localize(None).tz_localize("UTC").tz_convert(time.tz))
    moved = replace(weather, table=in_utc)
    return moved if _misfit(pvlib, moved) < _misfit(pvlib, weather) / 2 else weather


def _misfit(pvlib: Any, weather: WeatherRows) -> float:
    table, zenith = weather.table, np.radians(weather.sun(pvlib)["zenith"].to_numpy())
    return float((table.dhi + table.dni * np.cos(zenith) - table.ghi).abs().sum())


def _read_tmy3(pvlib: Any, rows: Sequence[_Row], header: int) -> WeatherRows:
    station = next((row for row in rows[:header] if row[1][0].isdecimal()), None)
    if station is None:
        raise ValueError("a TMY3 file has a row for its site above the headings, and this has none")
    site = _site_at_the_end(station, ("time zone", "latitude", "longitude", "altitude"))
    hours = rows[header + 1 :]
    lines = _lines(
        "TMY3", rows[header], hours, _TMY3_TIME, dict(zip(_TMY3, _RANGES.values(), strict=True))
    )
    table = _parse(
        pvlib.iotools.read_tmy3, [",".join(["0", "", "", *map(repr, site.values())]), *lines], hours
    )
    # An hour is labelled by its end. pvlib's own index has no room for a leap day.
    date, clock = (table[heading] for heading in _TMY3_TIME)
    start = pd.to_datetime(date, format="%m/%d/%Y") + _HOUR * (
        clock.str.partition(":")[0].astype(int) - 1
    )
    table = table.set_axis(pd.DatetimeIndex(start).tz_localize(table.index.tz).rename(None))
    return WeatherRows(_consecutive(table, hours), site, _HOUR / 2)


def _read_nsrdb(pvlib: Any, rows: Sequence[_Row], header: int) -> WeatherRows:
    """Each row is of the moment that it names."""
    fields = list(map(_letters, rows[header - 2][1])) if header >= 2 else []
    site = {}
    for name, most in _SITE.items():
        if (field := _letters(name.replace("altitude", "elevation"))) not in fields:
            raise ValueError(f"the two rows above the headings do not give the site's {name}")
        site[name] = _number(rows[header - 1], fields.index(field), name, -most, most)
    hours, times = (
        rows[header + 1 :],
        dict.fromkeys(("Year", "Month", "Day", "Hour", "Minute"), r"\d+"),
    )
    lines = _lines(
        "NSRDB", rows[header], hours, times, dict(zip(_NSRDB, _RANGES.values(), strict=True))
    )
    # pvlib takes whole hours only for the zone, so that is put on afterwards.
    head = ["Local Time Zone,Time Zone,Latitude,Longitude,Elevation", "0,0,0,0,0"]
    table = _parse(pvlib.iotools.read_nsrdb_psm4, [*head, *lines], hours)
    zone = dt.timezone(dt.timedelta(hours=site["time zone"]))
    return WeatherRows(
        _consecutive(table.tz_localize(None).tz_localize(zone), hours), site, 0 * _HOUR
    )


def _read_pvgis(pvlib: Any, rows: Sequence[_Row], header: int) -> WeatherRows:
    """A typical year, or an hourly series on a plane. Both are in UTC."""
    site = {"time zone": 0.0}
    for name in "latitude", "longitude", "altitude":
        value = _stated(rows[:header], name.replace("altitude", "elevation"))
        if value is None or abs(value) > _SITE[name]:
            raise ValueError(f"the rows above the headings do not give the site's {name}")
        site[name] = value
    found = {_letters(heading): heading for heading in rows[header][1]}
    on_plane = ["G(i)"] if "gi" in found else ["Gb(i)", "Gd(i)", "Gr(i)"] * ("gbi" in found)
    measures = dict(zip(_PVGIS, _RANGES.values(), strict=True))
    if on_plane:
        measures = dict.fromkeys(on_plane, _RANGES["ghi"]) | {h: measures[h] for h in _PVGIS[3:]}
    hours = [row for row in rows[header + 1 :] if row[1][0][:1].isdecimal()]  # a legend follows
    time = {found.get("time") or found["timeutc"]: r"\d{8}:\d{4}"}
    _, *lines = _lines("PVGIS", rows[header], hours, time, measures)
    # pvlib's reader of series takes any number of rows, which its reader of typical years does not.
    lines = [*[":0"] * 4, ",".join(["time", *measures, "Int"]), *(f"{line},0" for line in lines)]
    table = _parse(lambda text: pvlib.iotools.read_pvgis_hourly(text, "csv"), lines, hours)
    if not on_plane:
        offset = _stated(rows[:header], "irradiance time offset")
        return WeatherRows(
            _consecutive(table, hours), site, _HOUR * (0.5 if offset is None else offset)
        )
    tilt, from_south = (_stated(rows[:header], name) for name in ("slope", "azimuth"))
    if tilt is None or from_south is None:
        raise ValueError("its irradiance is on a plane with no fixed slope and azimuth")
    table = table.assign(poa_global=table.filter(like="poa").sum(axis=1))
    return WeatherRows(_consecutive(table, hours), site, 0 * _HOUR, (tilt, from_south + 180))


def _lines(
    kind: str,
    header: _Row,
    hours: Sequence[_Row],
    times: Mapping[str, str],
    measures: Mapping[str, tuple[int, int]],
) -> list[str]:
    """Only the columns that are needed, as the format spells them. `times` has their patterns."""
    found = list(map(_letters, header[1]))
    for heading in *times, *measures:
        if _letters(heading) not in found:
            raise ValueError(f"row {header[0]} lacks the {kind} heading {heading!r}")
    at = {heading: found.index(_letters(heading)) for heading in (*times, *measures)}
    lines = [",".join(at)]
    for row in hours:
        cells = [_matching(row, at[name], name, pattern) for name, pattern in times.items()]
        cells += [repr(_number(row, at[name], name, *limits)) for name, limits in measures.items()]
        lines.append(",".join(cells))
    return lines


def _parse(reader: Callable[..., Any], lines: Sequence[str], hours: Sequence[_Row]) -> pd.DataFrame:
    if not hours:
        raise ValueError("there are no hours under the header")
    try:
        return reader(io.StringIO("\n".join(lines)))[0]
    except (ValueError, TypeError, AttributeError) as error:
        reason = str(error).partition(". You might")[0]
        raise ValueError(f"a date or an hour is not as the format has it ({reason})") from None


def _stated(rows: Sequence[_Row], name: str) -> float | None:
    """The number in a line such as "Elevation (m): 250"."""
    for _, cells in rows:
        if match := re.search(rf"{name}[^:]*:\W*?([-+]?\d+(?:[.,]\d+)?)", ",".join(cells), re.I):
            return float(match[1].replace(",", "."))
    return None


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _site_at_the_end(row: _Row, names: Sequence[str]) -> dict[str, float]:
    """The row's last four numbers. A name before them may hold a comma, and a remark may follow."""
    end = max(4, *(at + 1 for at, cell in enumerate(row[1]) if is_number(cell)), 0)
    return {
        name: _number(row, at, name, -_SITE[name], _SITE[name])
        for at, name in enumerate(names, end - 4)
    }


def _matching(row: _Row, column: int, name: str, pattern: str) -> str:
    cell = "".join(row[1][column : column + 1])
    if not re.fullmatch(pattern, cell):
        raise ValueError(f"row {row[0]}, column {name!r}: {cell!r:.40} must have that form")
    return cell


def _number(row: _Row, column: int, name: str, least: int, most: int) -> float:
    cell = "".join(row[1][column : column + 1])
    by_point, by_comma = parse_number(cell, "."), parse_number(cell, ",")
    # The ranges are narrow enough to tell a decimal mark from a separator of thousands.
    values = {value for value in (by_point, by_comma) if least <= value <= most}
    if len(values) == 2 and "." in cell:
        return by_point
    if len(values) == 1:
        return values.pop()
    problem = f"is missing or out of range; give a value from {least} to {most}"
    if math.isnan(by_point) and math.isnan(by_comma):
        problem = "is not a number; put one in its place"
    elif values:
        problem = f"may be {by_point:g} or {by_comma:g}; write it with a decimal point"
    raise ValueError(f"row {row[0]}, column {name!r}: {cell!r:.40} {problem}")


def _consecutive(table: pd.DataFrame, rows: Sequence[_Row]) -> pd.DataFrame:
    """The table on even steps, moved into one year if it is a typical one or has no leap day."""
    time = table.index
    apart = minutes_apart(time)
    step = apart[0] if len(apart) and 0 < apart[0] < 60 and 60 % apart[0] == 0 else 60
    is_one_year = len(time) * step <= 366 * 1440 and (apart % 1440 == step).all()
    if (apart != step).any() and (is_one_year or (time.year.nunique() > 1 and len(time) <= 8784)):
        # The hour that ends as March begins may be dated 29 February.
        day = np.where(time.month == 2, np.minimum(time.day, 28), time.day)
        parts = {"month": time.month, "day": day, "hour": time.hour, "minute": time.minute}
        time = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts).assign(year=_TYPICAL_YEAR)))
        time = time.tz_localize(table.index.tz)
    if (breaks := minutes_apart(time) != step).any():
        at, length = int(breaks.argmax()), "one hour" if step == 60 else f"{step:g} minutes"
        raise ValueError(
            f"row {rows[at + 1][0]} is not {length} after row {rows[at][0]}; "
            "give one row for each step, in order"
        )
    return table.set_axis(time)

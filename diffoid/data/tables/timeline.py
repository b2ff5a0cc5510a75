"""From clock times to an even sequence of steps: time zones, daylight saving, gaps, repeats."""

import datetime as dt
import re
import warnings
import zoneinfo

import numpy as np
import pandas as pd

from diffoid.data.tables.table import CellTable

# One zone for each widespread rule on when the clocks change.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)


def find_zone(name: str) -> dt.tzinfo:
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4]):?([0-5]\d)?", str(name)):
        shift = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return dt.timezone(shift if offset[1] == "+" else -shift)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise ValueError(
            f"timezone is {name!r}; give a name such as Europe/Berlin or an offset such as +01:00"
        ) from None


def build_timeline(
    table: CellTable,
    column: int,
    clock: pd.DatetimeIndex,
    offsets: np.ndarray | None,
    *,
    zone: dt.tzinfo | None,
    allow_gaps: bool,
) -> tuple[pd.DatetimeIndex, np.ndarray, float]:
    """The times in order and one step apart, the table's row for each, and the step in hours."""
    rows = np.arange(len(clock))
    if clock[0] > clock[-1]:  # newest first; the order tells the two passes of an hour apart
        rows = rows[::-1]
    time = clock[rows]
    if _usual_step(minutes_apart(time.sort_values())) >= 0.9:
        time = time.round("min")  # loggers and spreadsheets drift by a second or two
    if offsets is not None:
        instants = (time - pd.to_timedelta(offsets[rows], unit="s")).tz_localize("UTC")
        time = instants.tz_convert(zone or _zone_with(instants, offsets[rows]))
    elif zone is not None:
        time = _localize(time, zone)
        if time.hasnans:
            row = rows[time.isna().argmax()]
            raise table.error(
                row,
                column,
                f"the clocks in {zone} skip {clock[row]}; if the file ignores daylight saving, "
                "give the timezone as an offset such as +01:00, or leave it out",
            )
    steady = steady_time(time)
    order = np.argsort(steady, kind="stable")
    time, rows = time[order], rows[order]
    step = _check_steps(table.take(rows), column, time, minutes_apart(steady[order]), allow_gaps)
    if time.tz is None and steady.tz is not None:
        change = int((minutes_apart(time) != minutes_apart(steady[order])).argmax()) + 1
        problem = f"the jump to {time[change]:%Y-%m-%d %H:%M} is taken as daylight saving"
        warnings.warn(table.message(rows[change], column, problem), stacklevel=3)
    return time, rows, step / 60


def steady_time(time: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """An index whose differences are elapsed time, even where a bare clock is put on or back.

    Only its differences mean anything: the zone is one whose clocks change at the right moments.
    """

    def flaws(index: pd.DatetimeIndex) -> float:
        if index.hasnans:
            return np.inf
        apart = minutes_apart(index.sort_values())
        return float((apart != _usual_step(apart)).sum())

    if time.tz is not None or not flaws(time):
        return time
    return min([time, *(_localize(time, zoneinfo.ZoneInfo(name)) for name in _RULES)], key=flaws)


def _localize(clock: pd.DatetimeIndex, zone: dt.tzinfo) -> pd.DatetimeIndex:
    """Of two rows with the same time, the first is in summer time. A skipped time is NaT."""
    return clock.tz_localize(zone, ambiguous=~clock.duplicated(), nonexistent="NaT")


def _zone_with(instants: pd.DatetimeIndex, offsets: np.ndarray) -> dt.tzinfo:
    """A zone that shows `instants` as the file does, or else the file's standard time."""
    if offsets.min() != offsets.max():
        before = np.flatnonzero(np.diff(offsets))[:8]
        probes = [(instants[i].to_pydatetime(), offsets[i]) for i in (*before, *(before + 1))]
        wanted = instants.tz_localize(None) + pd.to_timedelta(offsets, unit="s")
        for name in (*_RULES, *sorted(zoneinfo.available_timezones())):
            zone = zoneinfo.ZoneInfo(name)
            fits = all(t.astimezone(zone).utcoffset().total_seconds() == s for t, s in probes)
            if fits and (instants.tz_convert(zone).tz_localize(None) == wanted).all():
                return zone
    return dt.timezone(dt.timedelta(seconds=offsets.min()))


def minutes_apart(time: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((time[1:] - time[:-1]) / pd.Timedelta(minutes=1))


def _usual_step(apart: np.ndarray) -> float:
    steps, counts = np.unique(apart[apart > 0], return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else 60.0


def _check_steps(
    table: CellTable, column: int, time: pd.DatetimeIndex, apart: np.ndarray, allow_gaps: bool
) -> float:
    """The step in minutes. `table` is in the order of `time`."""
    step = _usual_step(apart)
    if len(time) == 1:
        warnings.warn(f"{table.path} has one row, which is taken as one hour", stacklevel=4)

    def reject(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            at = int(wrong.argmax()) + 1
            where = {"row": table.row_numbers[at - 1], "apart": f"{apart[at - 1]:g} minutes"}
            more = f" ({wrong.sum() - 1} more like it)" if wrong.sum() > 1 and step <= 60 else ""
            text = f"{time[at]:%Y-%m-%d %H:%M} {problem.format(**where)}{more}"
            raise table.error(at, column, text)

    reject(apart == 0, "is a duplicate of row {row}; keep one of them")
    if not 1 <= step <= 60:
        reject(apart == step, "is {apart} after row {row}; resample to steps of 1 to 60 minutes")
    reject(
        apart % step != 0,
        f"is {{apart}} after row {{row}}, but the step is {step:g}; resample to even steps",
    )
    if not allow_gaps:
        reject(
            apart != step,
            f"leaves a gap: it is {{apart}} after row {{row}}, and the step is {step:g}; "
            "fill the gap, or accept it with allow_gaps=True (--allow-gaps)",
        )
    return step

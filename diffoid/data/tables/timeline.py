"""From clock times to an even sequence of steps: time zones, daylight saving, repeats."""

import datetime as dt
import itertools
import zoneinfo
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffoid.data.tables.table import Places, warn
from diffoid.data.tables.timestamps import DAY
from diffoid.data.tables.zones import StatedZone

# One zone for each widespread rule on when the clocks change.
_RULES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
_ASK_ZONE = "name it with timezone= (--timezone), such as America/Chicago"


@dataclass(frozen=True, eq=False)
class Timeline:
    """The starts of some steps, in order, in seconds since 1970: in UTC if there is a `zone`."""

    start: int
    step: int
    positions: np.ndarray  # in steps from the start
    zone: dt.tzinfo | None
    bare: bool  # no zone was named; any `zone` only has the file's rule of daylight saving
    edge: str | None = None  # which end of a step the file's times mark, if it is known

    @property
    def seconds(self) -> np.ndarray:
        return self.start + self.step * self.positions.astype(np.int64)

    @property
    def last(self) -> int:
        return self.start + self.step * int(self.positions[-1])

    @property
    def days(self) -> float:
        return (self.last - self.start) / DAY

    def index(self, seconds: np.ndarray) -> pd.DatetimeIndex:
        """These times as the file's clock shows them."""
        time = _as_index(seconds)
        if self.zone is not None:
            time = time.tz_localize("UTC").tz_convert(self.zone)
        return time.tz_localize(None) if self.bare else time

    def label(self, second: int) -> str:
        return f"{self.index(np.array([second]))[0]:%Y-%m-%d %H:%M}"

    def under_rule(self, zone: dt.tzinfo, places: Places) -> "Timeline":
        """A bare clock, read with the daylight saving that another file has shown."""
        seconds = _as_seconds(_localize_whole(self.index(self.seconds), zone, places))
        positions = (seconds - seconds[0]) // self.step
        return replace(self, start=int(seconds[0]), positions=positions, zone=zone)


class FileClock:
    """How a table's times are to be taken. Its first series settles that, so give the longest."""

    def __init__(
        self,
        given: dt.tzinfo | None,
        stated: StatedZone | None,
        edge: str | None,
        length: int | None,
    ) -> None:
        """`length` is that of a step in seconds, where the table gives both of its ends."""
        self._given, self._stated, self._edge, self._length = given, stated, edge, length
        self._rule: tuple[dt.tzinfo | None, bool, bool] | None = None
        self._last: tuple[np.ndarray, np.ndarray, Timeline, np.ndarray] | None = None

    def timeline(
        self, seconds: np.ndarray, offsets: np.ndarray, places: Places
    ) -> tuple[Timeline, np.ndarray]:
        """The steps of a series, and the order of its cells."""
        last = self._last
        if not (
            last and np.array_equal(last[0], seconds) and np.array_equal(last[1], offsets, True)
        ):
            last = self._last = seconds, offsets, *self._build(seconds, offsets, places)
        return last[2:]

    def passes(self, seconds: np.ndarray) -> np.ndarray:
        """The times that a clock with no offsets shows twice because it is put back.

        They come more often than the hours beside them. Other times that come again are repeats.
        """
        counts = pd.Series(seconds).value_counts().sort_index()
        times = counts.index.to_numpy()
        beside = np.fmin(*(counts.reindex(times + shift).to_numpy() for shift in (-3600, 3600)))
        often = times[counts.to_numpy() > np.nan_to_num(beside, nan=1)]
        named = [self._given, self._stated and self._stated.zone]
        zones = [zone for zone in named if zone] or [zoneinfo.ZoneInfo(name) for name in _RULES]
        best, fewest = often[:0], np.inf
        for zone, lag in itertools.product(zones, (0, 1) if self._edge == "end" else (0,)):
            local = _as_index(often - lag).tz_localize(zone, "NaT", nonexistent="shift_forward")
            twice = often[local.isna()]
            if len(twice):
                flaws = _flaws(_localize(_as_index(np.append(times, twice) - lag), zone))
                best, fewest = (twice, flaws) if flaws < fewest else (best, fewest)
        return best if any(named) or fewest <= _flaws(_as_index(times)) else often[:0]

    def _build(
        self, seconds: np.ndarray, offsets: np.ndarray, places: Places
    ) -> tuple[Timeline, np.ndarray]:
        first = self._last is None
        rows = np.arange(len(seconds))
        if (
            seconds[0] > seconds[-1]
        ):  # newest first; the order tells the two passes of an hour apart
            rows = rows[::-1]
        clock, places = _as_index(seconds[rows]), places.take(rows)
        if _usual_step(minutes_apart(clock.sort_values())) >= 0.9:
            clock = clock.round("min")  # loggers and spreadsheets drift by a second or two
        usual = self._length or round(60 * _usual_step(minutes_apart(clock.sort_values())))
        lag = pd.Timedelta(seconds=usual if self._edge == "end" else 0)
        if np.isfinite(offsets).any():
            time, bare = self._by_offsets(clock, offsets[rows], places) - lag, False
        else:
            if np.isinf(offsets).any() and not (self._given or (self._stated or [None])[0]):
                problem = f"its time zone is unknown or has several meanings; {_ASK_ZONE}"
                raise places.error(int(np.isinf(offsets[rows]).argmax()), problem)
            time, bare = self._by_zone(clock, lag, places)

        order = np.argsort(time.asi8, kind="stable")
        time, places = time[order], places.take(order)
        shown = time.tz_localize(None) if bare else time
        step = _check_steps(places, shown + lag, minutes_apart(time), self._length)
        if first:
            _warn_of_the_clock(places, time, shown, bare)
            if self._edge is None:
                _warn_of_ends(places.source, shown, seconds, step)
        instants = _as_seconds(time)
        positions = ((instants - instants[0]) // step).astype(np.int32)
        zone = time.tz if bare else self._given or time.tz
        return Timeline(int(instants[0]), step, positions, zone, bare, self._edge), rows[order]

    def _by_offsets(
        self, clock: pd.DatetimeIndex, offsets: np.ndarray, places: Places
    ) -> pd.DatetimeIndex:
        lacking = ~np.isfinite(offsets)
        zone = self._given or (self._stated and self._stated.zone)
        if lacking.any() and self._given and np.isinf(offsets[lacking]).all():  # as in GMT and IST
            return _localize_whole(clock, self._given, places)
        if lacking.any():
            problem = "this row has no time zone, unlike others; add its offset"
            raise places.error(int(lacking.argmax()), problem)
        instants = (clock - offsets.astype("timedelta64[s]")).tz_localize("UTC")
        named = self._given or isinstance(zone, zoneinfo.ZoneInfo)
        return instants.tz_convert(zone if named else _zone_with(instants, offsets))

    def _by_zone(
        self, clock: pd.DatetimeIndex, lag: pd.Timedelta, places: Places
    ) -> tuple[pd.DatetimeIndex, bool]:
        self._rule = self._rule or self._choose_rule(clock, lag, places.source)
        zone, bare, on_the_clock = self._rule
        if zone is None:
            return clock - lag, True
        if on_the_clock:
            return _localize_whole(clock - lag, zone, places), bare
        return _localize_whole(clock, zone, places) - lag, bare

    def _choose_rule(
        self, clock: pd.DatetimeIndex, lag: pd.Timedelta, source: str
    ) -> tuple[dt.tzinfo | None, bool, bool]:
        """The zone, whether it was only inferred, and how ends of steps cross daylight saving.

        The step before the clocks go on may end at 03:00, as that instant reads, or at 02:00.
        """
        stated, zones = self._stated, [self._given]
        if stated and stated.zone and (stated.exact or not self._given):
            zones = [stated.zone] if stated.zone == dt.UTC else [stated.zone, self._given]
        elif stated and not self._given:
            warn(
                f"{source}: the time zone {stated.words} has several meanings, so the clock is "
                f"read as written; {_ASK_ZONE}"
            )
        rules = {}
        for zone in zones:
            for on_the_clock in (False, True) if lag else (False,):
                moved = clock - lag if on_the_clock else clock
                time = steady_time(moved) if zone is None else _localize(moved, zone)
                rules[zone or time.tz, zone is None, on_the_clock] = _flaws(time)
        rule = min(rules, key=rules.__getitem__)
        if stated and zones[1:] and (rule[1] or rule[0] != stated.zone):
            warn(
                f"{source}: the clock does not change as {stated.words} does, so that time zone "
                "is not used"
            )
        return rule


def steady_time(time: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """An index whose differences are elapsed time, even where a bare clock is put on or back.

    Only its differences mean anything: the zone is one whose clocks change at the right moments.
    """
    if time.tz is not None:
        return time
    apart = minutes_apart(time.sort_values())
    if not np.isin(apart, (0, _usual_step(apart) + 60)).any():
        return time
    return min([time, *(_localize(time, zoneinfo.ZoneInfo(name)) for name in _RULES)], key=_flaws)


def _flaws(time: pd.DatetimeIndex) -> float:
    if time.hasnans:
        return np.inf
    apart = minutes_apart(time.sort_values())
    return float((apart != _usual_step(apart)).sum())


def _as_index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((seconds * 10**9).astype("datetime64[ns]"))


def _as_seconds(time: pd.DatetimeIndex) -> np.ndarray:
    return time.as_unit("ns").asi8 // 10**9


def _localize_whole(clock: pd.DatetimeIndex, zone: dt.tzinfo, places: Places) -> pd.DatetimeIndex:
    time = _localize(clock, zone)
    if time.hasnans:
        row = int(time.isna().argmax())
        raise places.error(
            row,
            f"the clocks in {zone} skip {clock[row]}; if the file ignores daylight saving, "
            "give the timezone as an offset such as +01:00, or leave it out",
        )
    return time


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
    return dt.timezone(dt.timedelta(seconds=float(offsets.min())))


def minutes_apart(time: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((time[1:] - time[:-1]) / pd.Timedelta(minutes=1))


def _usual_step(apart: np.ndarray) -> float:
    steps, counts = np.unique(apart[apart > 0], return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else 60.0


def _check_steps(
    places: Places, time: pd.DatetimeIndex, apart: np.ndarray, length: int | None
) -> int:
    """The step in seconds. `places` are in the order of `time`."""
    step = length / 60 if length else _usual_step(apart)

    def reject(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            at = int(wrong.argmax()) + 1
            where = {"row": places.rows[at - 1], "apart": f"{apart[at - 1]:g} minutes"}
            more = f" ({wrong.sum() - 1} more like it)" if wrong.sum() > 1 and step <= 60 else ""
            raise places.error(at, f"{time[at]:%Y-%m-%d %H:%M} {problem.format(**where)}{more}")

    reject(apart == 0, "is a duplicate of row {row}, with another value; keep one of them")
    if not 1 <= step <= 60:
        reject(apart == step, "is {apart} after row {row}; resample to steps of 1 to 60 minutes")
        raise places.error(0, f"it lasts {step:g} minutes; resample to steps of 1 to 60 minutes")
    reject(
        apart % step != 0,
        f"is {{apart}} after row {{row}}, but the step is {step:g}; resample to even steps",
    )
    if len(time) == 1 and not length:
        warn(f"{places.source} has one row, which is taken as one hour")
    return round(60 * step)


def _warn_of_the_clock(
    places: Places, time: pd.DatetimeIndex, shown: pd.DatetimeIndex, bare: bool
) -> None:
    jumps = minutes_apart(shown) != minutes_apart(time)
    if bare and jumps.any():
        at = int(jumps.argmax()) + 1
        problem = f"the jump to {shown[at]:%Y-%m-%d %H:%M} is taken as daylight saving"
        warn(places.message(at, problem))


def _warn_of_ends(source: str, time: pd.DatetimeIndex, written: np.ndarray, step: int) -> None:
    first, last = _as_seconds(time[[0, -1]].tz_localize(None)) % DAY
    if (first == step and last == 0) or (written % 60 == 59).all():
        warn(
            f"{source}: the times are read as the starts of their steps, but look like the ends; "
            "say which with stamps= (--stamps start|end)"
        )

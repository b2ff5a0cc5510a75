"""Series from any number of tables, on one sequence of steps with nothing missing."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffoid._defaults import LONGEST_FILL
from diffoid.data.meters import counters, gaps
from diffoid.data.meters.channels import add_up, split_channels
from diffoid.data.meters.series import EXTRA, SOLAR, MeterSeries, Quantity, ReadingRules
from diffoid.data.tables.numerals import why_no_number
from diffoid.data.tables.table import warn
from diffoid.data.tables.timeline import Timeline
from diffoid.data.tables.timestamps import DAY
from diffoid.grid.readers.common import some

_MOST_STEPS = 20_000_000
_COLUMNS_AT_ONCE = 32  # one at a time, each value of a wide table would miss the cache
_MEASURED = ("pv", "load", "net", "import", "export", "charge", "discharge")
_ASK_FILL = f"bridge gaps of up to {LONGEST_FILL} hours with fill=True (--fill)"


@dataclass(frozen=True, eq=False)
class Powers:
    """The (T, ·) values in kW of one kind's quantities, and where each stands in its file."""

    quantities: list[Quantity]
    values: np.ndarray
    series: list[list[MeterSeries]]  # for each quantity
    seconds: np.ndarray  # (T,) the steps, as `Timeline.seconds` counts them

    def locate(self, step: int, column: int) -> tuple[MeterSeries, int]:
        """The series that holds this step, and the index of its value there."""
        second = int(self.seconds[step])
        series = max(
            self.series[column], key=lambda s: (s.timeline.start <= second) * s.timeline.start
        )
        return series, series.cell_at(second)

    def message(self, step: int, column: int, problem: str) -> str:
        series, cell = self.locate(step, column)
        named = "" if series.label in series.places.headings else f" ({series.label})"
        return series.places.message(cell, problem + named)


@dataclass(frozen=True, eq=False)
class Aligned:
    time: pd.DatetimeIndex
    step: int  # seconds
    powers: dict[str, Powers]
    extra: dict[Quantity, np.ndarray]
    filled: np.ndarray  # (T,)
    counters: int  # how many quantities were running totals
    sums: int  # how many were sums of channels


class Aligner:
    """Puts series on the longest of their steps, over the span that they all cover."""

    def __init__(
        self,
        series: Sequence[MeterSeries],
        rating: np.ndarray,
        rules: ReadingRules,
        spelling: Callable[[Quantity], str],
    ) -> None:
        self._rating, self._rules, self._spelling, self._sums = rating, rules, spelling, 0
        self._series: dict[Quantity, list[MeterSeries]] = defaultdict(list)
        for one in _on_one_clock(series):
            self._series[one.quantity].append(one)
        powers = [one for one in series if one.quantity.kind != EXTRA] or series
        self._totals = self._find_counters(
            [one for one in powers if one.quantity.kind in _MEASURED]
        )
        self._grid = _common_grid(powers)
        self._length = len(self._grid.positions)
        self._clock = self._grid.index(self._grid.seconds).tz_localize(None).asi8 // 10**9
        self._has_row = np.zeros(self._length, bool)
        for one in {one.timeline: one for one in powers}.values():
            self._has_row[self._steps_of(one)] = True

    def align(self) -> Aligned:
        # Steps with no row at all stay out, so that a sparse file takes little memory.
        kept = np.flatnonzero(self._has_row | self._rules.fill)
        seconds, filled = self._grid.seconds[kept], np.zeros(self._length, bool)
        by_kind = defaultdict(list)
        for quantity in sorted(self._series, key=lambda quantity: quantity.device):
            by_kind[quantity.kind].append(quantity)
        further = [quantity for quantity in self._series if quantity.kind == EXTRA]
        by_kind.pop(EXTRA, None)

        powers, spans = {}, {}
        complete = np.ones(len(kept), bool)
        for kind, quantities in by_kind.items():
            values = np.empty((len(kept), len(quantities)))
            for first in range(0, len(quantities), _COLUMNS_AT_ONCE):
                block = []
                for quantity in quantities[first : first + _COLUMNS_AT_ONCE]:
                    own, bridged = self._on_the_grid(quantity)
                    spans[quantity] = self._span(quantity, own)
                    block.append(own if len(own) == len(kept) else own[kept])
                    complete &= ~np.isnan(block[-1])
                    filled |= bridged
                    if not np.isnan(own).any():  # no message will need the series' own values
                        for series in self._series[quantity]:
                            series.values = np.empty(0)
                values[:, first : first + len(block)] = np.array(block).T
            powers[kind] = Powers(
                quantities, values, [self._series[q] for q in quantities], seconds
            )

        inside = self._shared_span(spans, kept)
        self._refuse_gaps(powers, kept, inside, complete)
        good = inside & complete
        if not good.all():
            for kind, power in powers.items():
                powers[kind] = replace(power, values=power.values[good], seconds=seconds[good])
        steps = kept[good]
        extra = {q: whole for q in further if (whole := self._extra(q, steps)) is not None}
        time = self._grid.index(seconds[good])
        counted = len({one.quantity for one in self._totals})
        return Aligned(time, self._grid.step, powers, extra, filled[steps], counted, self._sums)

    def _find_counters(self, series: Sequence[MeterSeries]) -> set[MeterSeries]:
        size = self._rating.max(initial=1)
        totals = {
            one for one in series if self._rules.counters and counters.holds_totals(one, size)
        }
        if self._rules.counters and not totals:
            raise ValueError(
                f"{series[0].places.source if series else 'the file'} has no column of energy that "
                "only rises, as a counter does; leave out counters=True (--counters), or give "
                "the unit as Wh, kWh or MWh"
            )
        for one in series:
            if one not in totals:
                counters.refuse_counter(one, size)
        for one in totals:
            if not one.units:
                one.values = one.values / (one.timeline.step / 3600)
                one.units = {"kWh"}
        return totals

    def _steps_of(self, series: MeterSeries) -> np.ndarray:
        return (series.timeline.seconds - self._grid.start) // self._grid.step

    def _on_the_grid(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """The mean over each step, NaN if a part of it is missing, and which steps are filled."""
        series = self._series[quantity]
        channels = split_channels(series) if quantity.kind != EXTRA else [series]
        if len(channels) == 1:
            return self._channel_on_the_grid(series)
        values, filled = zip(*map(self._channel_on_the_grid, channels), strict=True)
        self._sums += 1
        return add_up(channels, list(values), self._grid.step), np.any(filled, axis=0)

    def _channel_on_the_grid(self, channel: Sequence[MeterSeries]) -> tuple[np.ndarray, np.ndarray]:
        first, *others = channel
        filled, line, grid = np.zeros(self._length, bool), first.timeline, self._grid
        on_it = (line.start, line.step, line.last) == (grid.start, grid.step, grid.last)
        complete = len(first.values) == self._length and not np.isnan(first.values).any()
        if on_it and complete and not others and first not in self._totals:
            return first.values, filled
        values = np.full(self._length, np.nan)
        alike = defaultdict(list)
        for series in channel:
            alike[series.timeline.step, series in self._totals].append(series)
        for (step, counted), parts in alike.items():
            own, bridged = self._on_own_steps(parts, step, counted)
            means = own.reshape(self._length, -1).mean(1)
            # A night is 0 whichever part has it.
            clash = (np.abs(values - means) > 1e-6) & (values != 0) & (means != 0)
            if clash.any():
                second = int(self._grid.seconds[clash.argmax()])
                raise self._clash(parts[0], parts[0].cell_at(second))
            values = np.where(np.isnan(values) | (values == 0) & ~np.isnan(means), means, values)
            filled |= bridged.reshape(self._length, -1).any(1)
        return values, filled

    def _on_own_steps(
        self, parts: Sequence[MeterSeries], step: int, counted: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        ratio, (kind, device, _) = self._grid.step // step, parts[0].quantity
        # One more place than there are steps, for the reading at the end of the last.
        values = np.full(self._length * ratio + 1, np.nan)
        for series in parts:
            places = (series.timeline.seconds - self._grid.start) // step
            places += counted and series.timeline.edge == "end"  # a reading is of an instant
            given = (places >= 0) & (places < len(values)) & ~np.isnan(series.values)
            clash = np.abs(values[places[given]] - series.values[given]) > 1e-9
            if clash.any():
                raise self._clash(series, int(np.flatnonzero(given)[clash.argmax()]))
            values[places[given]] = series.values[given]
        clock = (self._clock[:, None] + step * np.arange(ratio)).ravel()
        filled = np.zeros(len(clock), bool)
        if counted:
            if self._rules.fill:
                bridged = gaps.bridge(values, step)
                filled = bridged[:-1] | bridged[1:]
            rise, unknown = counters.count_up(values, clock)
            values = np.where(unknown, np.nan, rise)
        else:
            rise, values = np.zeros(len(clock)), values[:-1]
        if kind in SOLAR:
            night = gaps.nights(values / self._rating[device], clock, step)
            values[night] = np.nan_to_num(rise[night])
        if self._rules.fill:
            filled |= gaps.bridge(values, step)
        return values, filled

    def _clash(self, series: MeterSeries, cell: int) -> ValueError:
        others = (one for one in self._series[series.quantity] if one is not series)
        names = some([f"{one.label} in {one.places.source}" for one in others])
        problem = f"{names} gives another value for this time; keep one"
        if series.quantity.kind in _MEASURED:
            problem += (
                ". If they are two meters that add up, map this one's heading or its file to "
                f"+{self._spelling(series.quantity)} with columns= (--columns)"
            )
        if series.quantity.kind in ("load", "import"):
            export = self._spelling(series.quantity._replace(kind="export"))
            problem += f"; if one is the export, map that to {export}"
        return series.places.error(cell, problem)

    def _span(self, quantity: Quantity, values: np.ndarray) -> tuple[int, int]:
        """Its first and last step. Blank cells at the ends count if they are to be refused."""
        if not np.isnan(values[[0, -1]]).any():
            return 0, len(values) - 1
        steps = [np.flatnonzero(~np.isnan(values))]
        for series in self._series[quantity]:
            if not len(steps[0]):
                steps.append(self._steps_of(series))
            elif not self._rules.fill and series not in self._totals:
                steps.append(self._steps_of(series)[np.isnan(series.values)])
        return int(np.concatenate(steps).min()), int(np.concatenate(steps).max())

    def _shared_span(self, spans: dict[Quantity, tuple[int, int]], kept: np.ndarray) -> np.ndarray:
        if not spans:
            return np.ones(len(kept), bool)
        late, early = max(spans, key=lambda q: spans[q][0]), min(spans, key=lambda q: spans[q][1])
        first, last = spans[late][0], spans[early][1]
        limits = ", and ".join(
            f"{self._series[q][0].label!r} in {self._series[q][0].places.source} {verb} at "
            + self._grid.label(self._grid.start + step * self._grid.step)
            for q, verb, step in ((late, "begins", first), (early, "ends", last))
        )
        inside = (kept >= first) & (kept <= last)
        if not inside.any():
            raise ValueError(f"the meters have no step in common: {limits}")
        if (lost := len(kept) - inside.sum()) > bool(self._totals):
            warn(f"{lost:,} of {len(kept):,} steps are left out, since {limits}")
        return inside

    def _refuse_gaps(
        self, powers: dict[str, Powers], kept: np.ndarray, inside: np.ndarray, complete: np.ndarray
    ) -> None:
        good = kept[inside & complete]
        if self._rules.fill and self._rules.allow_gaps and len(good):
            return
        longest = (np.diff(good).max(initial=1) - 1) * self._grid.step
        fillable = len(good) > 0 and not self._rules.fill and longest <= LONGEST_FILL * 3600
        lacking = []  # each quantity's first missing step
        for power in powers.values() if not complete[inside].all() else ():
            for column, parts in enumerate(power.series):
                if len(missing := kept[np.isnan(power.values[:, column]) & inside]):
                    for series in parts:
                        self._refuse_blanks(series, missing, fillable)
                    lacking.append((missing[0], parts))
        jumps = good[:-1][np.diff(good) > 1] + 1
        lacking += [(step, next(iter(self._series.values()))) for step in jumps[:1]]
        if lacking and not (self._rules.allow_gaps and len(good)):
            step, parts = min(lacking, key=lambda found: found[0])
            error = self._gap(parts, self._grid.start + int(step) * self._grid.step, fillable)
            raise ValueError(error + f" ({len(jumps) - 1} more like it)" * (len(jumps) > 1))

    def _gap(self, parts: Sequence[MeterSeries], second: int, fillable: bool) -> str:
        """The message for a step, starting at `second`, that these series leave without a row."""
        series = min(
            parts,
            key=lambda s: (
                s.timeline.last < second,
                second in s.timeline.seconds,
                s.timeline.start,
            ),
        )
        timeline, times = series.timeline, series.timeline.seconds
        remedy = f"{_ASK_FILL}, or accept it with allow_gaps=True (--allow-gaps)"
        if not fillable:
            remedy = "it is too long to fill, so accept it with allow_gaps=True (--allow-gaps)"
        after = 1 + np.flatnonzero((np.diff(times) > timeline.step) & (times[1:] > second))
        cell = series.cell_at(second)
        if len(after) and times[after[0] - 1] < second + self._grid.step:
            cell = after[0]
            problem = (
                f"{timeline.label(times[cell])} leaves a gap: it is "
                f"{(times[cell] - times[cell - 1]) / 60:g} minutes after row "
                f"{series.places.rows[cell - 1]} of {series.label!r}, "
                f"and the step is {timeline.step / 60:g}"
            )
        elif series in self._totals and times[0] <= second < times[-1]:
            problem = f"the counter {series.label!r} falls after this row, which leaves a gap"
        else:
            problem = f"{series.label!r} has no value at {timeline.label(second)}, which is a gap"
        places = replace(series.places, headings=[series.time_heading], columns=None)
        return places.message(cell, f"{problem}; {remedy}")

    def _refuse_blanks(self, series: MeterSeries, missing: np.ndarray, fillable: bool) -> None:
        blanks = np.flatnonzero(np.isnan(series.values))
        blanks = blanks[np.isin(self._steps_of(series)[blanks], missing)]
        if len(blanks):
            # An outage by day takes the nights beside it along, and those are not at fault.
            hours = self._clock[self._steps_of(series)[blanks]] % DAY / 3600
            by_day = (np.abs(hours - 12) <= 4) & (series.quantity.kind in SOLAR)
            cell = int(blanks[by_day.argmax()])
            problem = why_no_number("" if series.marks is None else series.marks.get(cell, ""), ".")
            remedy = f"or {_ASK_FILL}"
            if not fillable:
                remedy = (
                    "or bridge short gaps with fill=True (--fill) and leave out what is too long "
                    "to fill with allow_gaps=True (--allow-gaps)"
                )
            more = f" ({len(blanks) - 1} more cells of {series.label!r} hold no number)"
            raise series.places.error(cell, f"{problem}, {remedy}{more * (len(blanks) > 1)}")

    def _extra(self, quantity: Quantity, steps: np.ndarray) -> np.ndarray | None:
        """A further column with only a few flaws was meant as numbers, so it is named."""
        series, grid = self._series[quantity][0], self._grid
        own = series.timeline
        message = (
            f"{series.places.source}: {series.label!r} does not cover every step, so it is left out"
        )
        if not (grid.step % own.step or (own.start - grid.start) % own.step):
            try:
                values = self._on_the_grid(quantity)[0][steps]
            except ValueError:  # each home's file has a column of this name
                return None
            if not np.isnan(values).any():
                return values
        if (flawed := np.isnan(series.values)).any() and series.marks is not None:
            cell = int(flawed.argmax())
            problem = (
                f"{series.marks.get(cell, '')!r:.40} is not a number, so the column is left out"
            )
            message = series.places.message(cell, problem)
        warn(message)
        return None


def _on_one_clock(series: Sequence[MeterSeries]) -> Sequence[MeterSeries]:
    bare = [one for one in series if one.timeline.bare]
    if bare and len(bare) < len(series):
        zoned = next(one for one in series if not one.timeline.bare)
        raise ValueError(
            f"{zoned.places.source} gives its times a zone and {bare[0].places.source} does not; "
            "name the zone of that clock with timezone= (--timezone)"
        )
    if rule := next((one.timeline.zone for one in bare if one.timeline.zone), None):
        for one in bare:
            if one.timeline.zone != rule:
                one.timeline = one.timeline.under_rule(rule, one.places)
    return series


def _common_grid(series: Sequence[MeterSeries]) -> Timeline:
    """Every step from the first time to the last, of a length that all steps divide."""
    step = math.lcm(*(one.timeline.step for one in series))
    longest = max(series, key=lambda one: one.timeline.step)
    phase = longest.timeline.start if longest.timeline.step == step else 0
    for one in series:
        if step > 3600 or (one.timeline.start - phase) % one.timeline.step:
            other = longest if one is not longest else min(series, key=lambda s: s.timeline.step)
            steps = " and ".join(
                f"{s.label!r} in {s.places.source} ({s.timeline.step / 60:g} minutes from "
                f"{s.timeline.label(s.timeline.start)})"
                for s in (one, other)
            )
            raise ValueError(f"the steps of {steps} do not line up; resample one of them")
    first = min(one.timeline.start for one in series)
    first -= (first - phase) % step
    length = (max(one.timeline.last for one in series) - first) // step + 1
    grid = replace(series[0].timeline, start=first, step=step)
    if length * step // min(one.timeline.step for one in series) > _MOST_STEPS:
        raise ValueError(
            f"{series[0].places.source}: the times run from {grid.label(first)} to "
            f"{grid.label(first + length * step)}; look for a wrong year, or split them by date"
        )
    return replace(grid, positions=np.arange(length, dtype=np.int32))

"""Cells in the order of their times, where those that overlapping downloads repeat count once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from diffoid.data.tables.table import Places
from diffoid.data.tables.timeline import FileClock, Timeline


class Timing(NamedTuple):
    """Some cells of a table in the order of their times."""

    timeline: Timeline
    order: np.ndarray | slice
    rows: np.ndarray
    places: Places


class TimedCells:
    """The cells of some rows with their times. The columns of a wide table all share one."""

    def __init__(
        self, rows: np.ndarray, seconds: np.ndarray, offsets: np.ndarray, places: Places
    ) -> None:
        self.rows, self._seconds, self._offsets, self._places = rows, seconds, offsets, places
        self._instants = seconds - np.where(np.isfinite(offsets), offsets, 0).astype(np.int64)
        is_shared = pd.Index(self._instants).duplicated(keep=False)
        self._shared = np.flatnonzero(is_shared)
        self.repeated = (is_shared.sum() - len(np.unique(self._instants[is_shared]))) / len(seconds)
        self._allowed: np.ndarray | None = None
        self._last: tuple[np.ndarray, Timing] | None = None

    def timing(self, clock: FileClock, values: np.ndarray, any_will_do: bool) -> Timing:
        repeats = self._repeats(clock, values, any_will_do)
        if self._last is None or not np.array_equal(self._last[0], repeats):
            kept = np.delete(np.arange(len(values)), repeats) if len(repeats) else slice(None)
            places = self._places.take(kept)
            timeline, order = clock.timeline(self._seconds[kept], self._offsets[kept], places)
            order = np.arange(len(values))[kept][order]
            as_it_is = len(order) == len(values) and (np.diff(order) == 1).all()
            rows = self.rows[order // (len(values) // len(self.rows))]
            timing = Timing(
                timeline, slice(None) if as_it_is else order, rows, self._places.take(order)
            )
            self._last = repeats, timing
        return self._last[1]

    def _repeats(self, clock: FileClock, values: np.ndarray, any_will_do: bool) -> np.ndarray:
        """The cells that add nothing to another of their time: they are the same, or empty."""
        if not len(self._shared):
            return self._shared
        times, own = self._instants[self._shared], values[self._shared]
        if self._allowed is None:
            bare = not np.isfinite(self._offsets).any()
            self._allowed = 1 + np.isin(times, clock.passes(self._seconds) if bare else [])
        again = pd.DataFrame({"time": times, "value": own}).duplicated().to_numpy()
        spare = again | np.isnan(own) | any_will_do
        order = np.lexsort((spare, times))
        rank = np.arange(len(times)) - np.searchsorted(times[order], times[order])
        return np.sort(self._shared[order[spare[order] & (rank >= self._allowed[order])]])

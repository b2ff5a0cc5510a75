"""Looking back from each step of a history, no nearer than a horizon."""

import math
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from diffoid._batch import indices
from diffoid.data.history import History
from diffoid.data.tables.timeline import steady_time

LONGEST_HORIZON = 48.0  # hours
_HOURS = {"min": 1 / 60, "m": 1 / 60, "h": 1.0, "": 1.0, "d": 24.0}
_BLOCK_VALUES = 250_000  # of one signal, that are made at a time

Signal = Callable[[Tensor], Tensor]
"""From rows (R,) of the grid to values (R, C). A row that is not known is NaN throughout."""


def horizon_hours(horizon: str | float) -> float:
    """From a number of hours, or from a text such as "15min", "24h" or "2d"."""
    parts = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(min|m|h|d|)\s*", str(horizon).lower())
    hours = float(parts[1]) * _HOURS[parts[2]] if parts else math.nan
    if not 0 < hours <= LONGEST_HORIZON:
        raise ValueError(
            f"the horizon is {horizon!r}, but must be from one step to {LONGEST_HORIZON:g} hours, "
            "as in 15min, 1h or 24h"
        )
    return hours


def horizon_steps(hours: float, step_hours: float) -> int:
    """Rounded up, so that no measurement is younger than the horizon."""
    if hours < step_hours - 1e-9:
        raise ValueError(
            f"the horizon of {60 * hours:g} minutes is shorter than the history's steps; give "
            f"{60 * step_hours:g}min or more"
        )
    return math.ceil(hours / step_hours - 1e-9)


class Stored:
    """A `Signal` whose values (G + 1, C) are kept. The last row stands for all before the first."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.known = values, ~values[:, :1].isnan().any(1)

    def __call__(self, rows: Tensor) -> Tensor:
        return self.values[rows.clamp(min=-1)]


class Lags:
    """A history's steps on an even grid of G rows, and the ways to look back from some of them.

    Each of those starts a horizon before its row, so that a feature which is built from them cannot
    hold anything younger. They skip what was not measured, and are NaN where that leaves nothing.

    Attributes:
        rows: (T,) the grid's row for each step.
        lead: the horizon in steps.
        block: how many rows to make at a time.
    """

    def __init__(
        self, history: History, horizon: float, measured: Tensor, device: torch.device
    ) -> None:
        time, self._step = steady_time(history.time), history.step_hours
        rows = np.rint(np.asarray((time - time[0]) / pd.Timedelta(hours=1)) / self._step)
        self.rows, self.size = torch.from_numpy(rows).long().to(device), int(rows[-1]) + 1
        self.lead = horizon_steps(horizon, self._step)
        self.block = max(1, _BLOCK_VALUES // max(history.pv.shape[1], history.load_p.shape[1], 64))
        self._measured = measured.to(device)

    def steps(self, hours: float) -> int:
        return round(hours / self._step)

    def ahead(self, values: Tensor) -> Stored:
        """From values (T, C) that are known in advance. Read them at their own row only."""
        return Stored(self._on_grid(values))

    def measured(self, values: Tensor) -> Stored:
        """From values (T, C)."""
        return Stored(self._on_grid(values).index_fill_(0, self.rows[~self._measured], math.nan))

    def stored(self, signal: Signal) -> Stored:
        """For a signal that others look back on."""
        grid = self._blank(signal(self.rows[:1]).shape[1])
        for rows in torch.arange(self.size, device=grid.device).split(self.block):
            grid[rows] = signal(rows)
        return Stored(grid)

    def latest(self, signal: Signal, rows: Tensor, hours: float = 0.0, earlier: int = 0) -> Tensor:
        """The mean over the newest `hours` that are known, or the newest step alone.

        Args:
            earlier: look so many steps further back.
        """
        newest, count = rows - self.lead - earlier, self.steps(hours)
        if count <= 1:
            return signal(newest)
        # The windows' ends cut the grid into pieces, whose sums overlapping windows share.
        ends, starts = (newest + 1).clamp(min=0), (newest + 1 - count).clamp(min=0)
        cuts, places = torch.stack([starts, ends]).unique(return_inverse=True)
        one = torch.ones_like(rows)
        edges = rows.new_zeros(self.size + 1).index_add(0, starts, one).index_add(0, ends, -one)
        needed = indices(edges.cumsum(0) > 0)
        values, offsets = signal(needed), torch.searchsorted(needed, cuts)

        def in_windows(values: Tensor) -> Tensor:
            """The last piece is empty, so that rolled to the front it starts the sums at 0."""
            every = torch.arange(len(values), device=rows.device)
            pieces = embedding_bag(every, values, offsets, mode="sum").T.contiguous()
            before = pieces.roll(1, 1).cumsum(1, dtype=torch.float64).T.contiguous()
            return (before[places[1]] - before[places[0]]).float()

        return in_windows(values.nan_to_num()) / in_windows((~values[:, :1].isnan()).float())

    def newest(self, values: Stored, rows: Tensor) -> Tensor:
        """The newest value; in a gap, the usual one at this time of day; with no past, 0."""
        latest = self.latest(values, rows)
        return torch.where(latest.isnan(), self.usual(values, rows, 7, 0.3), latest).nan_to_num()

    def days(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The ages (K,) of the newest known days, and the rows (R, K) at this time then."""
        first = math.ceil(self.lead * self._step / 24 - 1e-9)
        ages = torch.arange(first, first + count, dtype=torch.float64, device=rows.device)
        return ages, (rows[:, None] - (24 * ages / self._step).round().long()).clamp(min=-1)

    def usual(
        self, values: Stored, rows: Tensor, days: int, memory: float, only: Tensor | bool = True
    ) -> Tensor:
        """The mean at this time of day, with weights that fall by e in `memory` days.

        Args:
            only: (R, days) bool, the days that count.
        """
        ages, then = self.days(rows, days)
        weights = (-ages / memory).exp().float() * (values.known[then] & only)
        total = embedding_bag(
            _known(values, then), values.values, mode="sum", per_sample_weights=weights
        )
        return total / weights.sum(1, keepdim=True)

    def extreme(
        self, values: Stored, rows: Tensor, days: int, pick: Callable = torch.amax
    ) -> Tensor:
        """The largest value at this time of day, or by `torch.amin` the least."""
        return pick(values.values[_known(values, self.days(rows, days)[1])], 1)

    def _blank(self, columns: int) -> Tensor:
        return self.rows.new_full((self.size + 1, columns), math.nan, dtype=torch.float32)

    def _on_grid(self, values: Tensor) -> Tensor:
        grid = self._blank(values.shape[1])
        return grid.index_copy_(0, self.rows, values.detach().to(grid))


def _known(values: Stored, then: Tensor) -> Tensor:
    """The rows (R, K), with a known one of the K in place of each that is not."""
    known = values.known[then]
    stand_in = then.gather(1, known.byte().argmax(1, keepdim=True))
    return torch.where(known, then, stand_in) % len(values.known)


class Kept:
    """Makes rows (R, ...) on demand and keeps them.

    It makes whole, fixed blocks, so that no rounding depends on which rows were asked for first.
    """

    def __init__(self, make: Signal, lags: Lags) -> None:
        self._make, self._lags = make, lags
        self._missing = set(range(math.ceil(lags.size / lags.block)))
        self._values: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        return self.table(rows)[rows]

    @torch.inference_mode(False)
    @torch.no_grad()
    def table(self, rows: Tensor) -> Tensor:
        """(G, ...), in which at least these rows are made."""
        size, block = self._lags.size, self._lags.block
        wanted = (rows // block).unique().tolist() if self._missing else []
        for number in sorted(self._missing.intersection(wanted or [0])):
            start, stop = number * block, min(size, (number + 1) * block)
            made = self._make(torch.arange(start, stop, device=rows.device))
            if self._values is None:
                self._values = made.new_empty(size, *made.shape[1:])
            self._values[start:stop] = made
            self._missing.remove(number)
        assert self._values is not None
        return self._values

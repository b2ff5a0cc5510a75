"""Looking back from each step of a history, no nearer than a horizon."""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid.data.history import History
from diffoid.data.tables.timeline import steady_time

LONGEST_HORIZON = 48.0  # hours
_HOURS = {"min": 1 / 60, "m": 1 / 60, "h": 1.0, "": 1.0, "d": 24.0}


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


class Lags:
    """A history's steps on an even grid of G rows, where what was not measured is NaN.

    Every method that looks back starts a horizon before each row, so that a feature which is built
    from them cannot hold anything younger.

    Attributes:
        rows: (T,) the grid's row for each step.
        lead: the horizon in steps.
    """

    def __init__(self, history: History, horizon: float, measured: Tensor) -> None:
        time, self._step = steady_time(history.time), history.step_hours
        hours = np.asarray((time - time[0]) / pd.Timedelta(hours=1))
        self.rows = torch.from_numpy(np.rint(hours / self._step)).long()
        self.lead = horizon_steps(horizon, self._step)
        self._measured = measured.cpu()

    def steps(self, hours: float) -> int:
        return round(hours / self._step)

    def ahead(self, values: Tensor) -> Tensor:
        """(G, C) from values (T, C) that are known in advance. Read them at their own row only."""
        grid = torch.full((int(self.rows[-1]) + 1, values.shape[1]), math.nan, device="cpu")
        return grid.float().index_copy(0, self.rows, values.detach().cpu().float())

    def measured(self, values: Tensor) -> Tensor:
        """(G, C) from values (T, C)."""
        return self.ahead(torch.where(self._measured[:, None], values.cpu(), math.nan))

    def latest(self, values: Tensor, hours: float = 0.0, earlier: int = 0) -> Tensor:
        """The mean over the newest `hours` that are known, or the newest step alone.

        Args:
            earlier: look so many steps further back.
        """
        count = max(1, self.steps(hours))
        if count > 1:
            sums = torch.stack([values.nan_to_num(), ~values.isnan()]).double().cumsum(1)
            total, seen = (x - shifted(x, count).nan_to_num() for x in sums)
            values = (total / seen).float()
        return shifted(values, self.lead + earlier)

    def newest(self, values: Tensor) -> Tensor:
        """The newest value; in a gap, the usual one at this time of day; with no past, 0."""
        latest = self.latest(values)
        return torch.where(latest.isnan(), self.usual(values, 7, 0.3), latest).nan_to_num()

    def days(self, values: Tensor, count: int) -> Iterator[tuple[int, Tensor]]:
        """How many days ago, and the values at this time then, for the newest days known."""
        first = math.ceil(self.lead * self._step / 24 - 1e-9)
        for age in range(first, first + count):
            yield age, shifted(values, self.steps(24 * age))

    def most(self, values: Tensor, days: int) -> Tensor:
        """The largest value at this time of day."""
        most = torch.full_like(values, math.nan)
        for _, then in self.days(values, days):
            most = most.fmax(then)
        return most

    def usual(self, values: Tensor, days: int, memory: float) -> Tensor:
        """The mean at this time of day, with weights that fall by e in `memory` days."""
        return fading_mean(self.days(values, days), memory)


def shifted(values: Tensor, steps: int) -> Tensor:
    later = torch.full_like(values, math.nan)
    later[steps:] = values[: max(0, len(values) - steps)]
    return later


def fading_mean(days: Iterator[tuple[int, Tensor]], memory: float) -> Tensor:
    """Of pairs as `Lags.days` gives them. It skips NaN, and is NaN where there is nothing else."""
    total = weights = torch.zeros((), device="cpu")
    for age, values in days:
        weight = math.exp(-age / memory)
        total, weights = total + weight * values.nan_to_num(), weights + weight * ~values.isnan()
    return total / weights

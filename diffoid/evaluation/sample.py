"""How many steps a large feeder can afford, and what a sample of its test days can tell."""

import math
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy import stats
from torch import Tensor

from diffoid._batch import indices
from diffoid._record import Record
from diffoid.evaluation.intervals import paired_saving

_Rows = TypeVar("_Rows", bound=Record)

_STREET = 32  # homes; a budget of steps is stated for a feeder of up to so many
TEST_STEPS = 36_000  # on a street: two years of half-hours
_FEWEST_DAYS = 4  # one in each season
_DEARER = 250  # homes at which a plan costs about twice as much for each home as on a street


def affordable(steps: int, homes: int) -> int:
    """A street's budget of `steps`, on a feeder of so many homes."""
    return max(1, steps * _STREET // max(homes, _STREET))


def plannable(steps: int, homes: int) -> int:
    """`affordable` for steps that are planned, whose work grows faster than the homes do."""
    return max(1, affordable(steps, homes) * (_DEARER + _STREET) // (_DEARER + max(homes, _STREET)))


def evenly(rows: _Rows, most: int) -> _Rows:
    """At most so many of the rows, evenly spaced."""
    if len(rows) <= most:
        return rows
    return rows[torch.arange(most, device=rows._batch.device) * len(rows) // most]


@dataclass(frozen=True)
class DaySample:
    """So many `days` were scored, evenly spaced among those `held_out`."""

    days: int
    held_out: int

    @classmethod
    def draw(
        cls, day: Tensor, homes: int, steps: int | None = TEST_STEPS, most_days: float = math.inf
    ) -> tuple[Tensor, Self]:
        """The rows of the whole days that a street's budget of `steps` affords. No seed moves them.

        Args:
            day: (T,) the day of each step.
            steps: None leaves only `most_days` as a bound.
        """
        labels, day = day.unique(return_inverse=True)
        budget = len(day) if steps is None else plannable(steps, homes)
        count = budget * len(labels) // max(len(day), 1)
        count = int(min(len(labels), max(count, _FEWEST_DAYS), most_days))
        chosen = (2 * torch.arange(count, device=day.device) + 1) * len(labels) // max(2 * count, 1)
        return indices(torch.isin(day, chosen)), cls(count, len(labels))

    @property
    def is_whole(self) -> bool:
        return self.days == self.held_out

    @property
    def note(self) -> str:
        """For the user; empty where all days were scored."""
        if self.is_whole:
            return ""
        return (
            f"The test is a sample: {self.days} of the {self.held_out} held-out days, evenly "
            "spaced, as all would take too long. Its intervals are those of so few days."
        )

    def saving(self, cost: ArrayLike, baseline: ArrayLike) -> dict[str, float]:
        """As `paired_saving`, whose bootstrap is too narrow for a few days. Student's t is not."""
        ours, theirs = np.array(cost, float), np.array(baseline, float)
        if self.is_whole or not theirs.any():
            return paired_saving(ours, theirs)
        ratio = float(ours.sum() / theirs.sum())
        half = _half_width(ours - ratio * theirs) / float(theirs.mean())
        return {"share": 1 - ratio, "low": 1 - ratio - half, "high": 1 - ratio + half}

    def with_margins(self, scorecard: pd.DataFrame, daily: pd.DataFrame) -> pd.DataFrame:
        """For a sample, with `cost_margin`: how far, at 95%, the cost on all days may lie from it.

        Args:
            daily: a column for each of the scorecard's methods, and a row for each day.
        """
        if self.is_whole:
            return scorecard
        relative = daily.apply(_half_width) / daily.mean()
        unseen = 1 - self.days / self.held_out
        return scorecard.assign(cost_margin=scorecard["cost"] * relative * math.sqrt(unseen))


ALL_DAYS = DaySample(0, 0)


def _half_width(values: np.ndarray) -> float:
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))

"""Whole days for fitting, validating and testing, with every season in each part."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid._batch import indices

Date = str | dt.date


def split_days(
    day: Tensor, shares: Sequence[int], seed: int, first_test_day: int | None = None
) -> list[Tensor]:
    """The rows of each part, and last those of the test.

    Of each run of `sum(shares) + 1` days, the middle one is for the test whatever the seed, so that
    no choice made with one seed has seen the test days of another. The seed deals out the others.
    With a `first_test_day`, the test has all days from it on instead, and no other.
    """
    labels, day = day.unique(return_inverse=True)
    parts, random = len(shares), np.random.default_rng(seed)
    deck = np.repeat(np.arange(parts), shares)
    if first_test_day is None:
        if len(labels) < (run := len(deck) + 1):
            raise ValueError(
                f"the history covers {len(labels)} days, but holding out whole days takes at "
                f"least {run}; give a longer one"
            )
        runs = [np.insert(random.permutation(deck), run // 2, parts) for _ in labels[::run]]
        dealt = np.concatenate(runs)
    else:
        if (before := int((labels < first_test_day).sum())) < len(deck):
            raise ValueError(
                f"only {before} days come before the test, and at least {len(deck)} must; give a "
                "later date for test_from (--test-from)"
            )
        runs = [random.permutation(deck) for _ in range(0, before, len(deck))]
        dealt = np.append(np.concatenate(runs)[:before], np.full(len(labels) - before, parts))
    part = torch.from_numpy(dealt).to(day.device)[day]
    return [indices(part == number) for number in range(parts + 1)]


def day_of(date: Date | None, time: pd.DatetimeIndex | None, day: Tensor) -> int | None:
    """The number of the first day that is not before `date`, given the steps' `time` and `day`."""
    if date is None:
        return None
    if time is None:
        raise ValueError("test_from (--test-from) needs a history, whose steps have dates")
    try:
        start = pd.Timestamp(dt.date.fromisoformat(str(date)[:10]))
    except ValueError:
        raise ValueError(f"test_from is {date!r}, but must be a date such as 2025-04-01") from None
    later = np.flatnonzero(time.tz_localize(None) >= start)
    if not len(later):
        raise ValueError(
            f"test_from (--test-from) is {start:%Y-%m-%d}, but the history ends on "
            f"{time[-1]:%Y-%m-%d}; give an earlier date"
        )
    return int(day[later[0]])


def on_other_days(day: Tensor, seed: int) -> Tensor:
    """(T,): for each step, the row that has the same place in a day drawn at random."""
    labels = day.unique(return_inverse=True)[1].cpu().numpy()
    order, lengths = labels.argsort(kind="stable"), np.bincount(labels)
    starts = lengths.cumsum() - lengths
    place = order.argsort() - starts[labels]
    other = np.random.default_rng(seed).integers(len(lengths), size=len(labels))
    other = np.where(place < lengths[other], other, labels)  # a short day may have no such step
    return torch.from_numpy(order[starts[other] + place]).to(day.device)

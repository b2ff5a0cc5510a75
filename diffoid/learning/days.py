"""Whole days for fitting, validating and testing, with every season in each part."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import indices


def split_days(day: Tensor, shares: Sequence[int], seed: int) -> list[Tensor]:
    """The rows of each part, and last those of the test.

    Of each run of `sum(shares) + 1` days, the middle one is for the test whatever the seed, so that
    no choice made with one seed has seen the test days of another. The seed deals out the others.
    """
    labels, day = day.unique(return_inverse=True)
    parts, run = len(shares), sum(shares) + 1
    if len(labels) < run:
        raise ValueError(
            f"the history covers {len(labels)} days, but holding out whole days takes at least "
            f"{run}; give a longer one"
        )
    random, deck = np.random.default_rng(seed), np.repeat(np.arange(parts), shares)
    runs = [np.insert(random.permutation(deck), run // 2, parts) for _ in labels[::run]]
    part = torch.from_numpy(np.concatenate(runs)).to(day.device)[day]
    return [indices(part == number) for number in range(parts + 1)]


def on_other_days(day: Tensor, seed: int) -> Tensor:
    """(T,): for each step, the row that has the same place in a day drawn at random."""
    labels = day.unique(return_inverse=True)[1].cpu().numpy()
    order, lengths = labels.argsort(kind="stable"), np.bincount(labels)
    starts = lengths.cumsum() - lengths
    place = order.argsort() - starts[labels]
    other = np.random.default_rng(seed).integers(len(lengths), size=len(labels))
    other = np.where(place < lengths[other], other, labels)  # a short day may have no such step
    return torch.from_numpy(order[starts[other] + place]).to(day.device)

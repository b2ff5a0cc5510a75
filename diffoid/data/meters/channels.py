"""The channels of one quantity, such as tariffs or a controlled load, and their sum."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from diffoid.data.meters.series import EXTRA, MeterSeries
from diffoid.data.tables.table import warn
from diffoid.data.tables.timestamps import DAY
from diffoid.grid.readers.common import some

_ALIKE = 0.1  # of their energy: columns that differ by less measure the same thing


def split_channels(series: Sequence[MeterSeries]) -> list[list[MeterSeries]]:
    """Series that continue or repeat one another form one channel. Channels add up."""
    channels: list[list[MeterSeries]] = []
    for one in series:
        namesakes_first = sorted(channels, key=lambda c: c[-1].channel.name != one.channel.name)
        own = next((c for c in namesakes_first if not any(_adds_to(one, o) for o in c)), None)
        if own is None:
            channels.append([one])
        else:
            own.append(one)
    return channels


def are_two_meters(one: MeterSeries, other: MeterSeries) -> bool:
    """Whether they run side by side and mostly differ, unlike two downloads of one meter."""
    first, second = _side_by_side(one, other)
    step = max(one.timeline.step, other.timeline.step)
    longest = max(len(s.values) * s.timeline.step / step for s in (one, other))
    active = np.count_nonzero((first != 0) | (second != 0))
    differing = np.count_nonzero(~np.isclose(first, second))
    return bool(2 * len(first) >= longest and 2 * differing >= active)


def is_import(load: MeterSeries, export: MeterSeries) -> bool:
    """A home's load goes on while it exports. What it takes from the grid does not."""
    taken, given = _side_by_side(load, export)
    return bool(2 * np.count_nonzero(taken[given != 0] == 0) > np.count_nonzero(given) > 0)


def warn_of_lone_channels(series: Sequence[MeterSeries]) -> None:
    channels = defaultdict(set)
    for one in series:
        channels[one.quantity].add(one.channel)
    lone = [s for s in series if s.channel.name and not s.export and len(channels[s.quantity]) == 1]
    if lone := [one for one in lone if one.quantity.kind != EXTRA and not one.channel.meter]:
        warn(
            f"{lone[0].places.source}: {some([*dict.fromkeys(one.label for one in lone)])} looks "
            "like one tariff, phase or circuit, and there is no other; it is taken for the whole"
        )


def add_up(
    channels: Sequence[list[MeterSeries]], values: list[np.ndarray], step: int
) -> np.ndarray:
    """The sum of the channels' values on the same steps. A total stands for its parts."""
    roles = [channel[0].channel.role for channel in channels]
    if "whole" in roles and "part" in roles:
        whole, parts = (
            np.sum([v for v, own in zip(values, roles, strict=True) if own == role], axis=0)
            for role in ("whole", "part")
        )
        kept = [roles.index("whole"), *(at for at, role in enumerate(roles) if role == "addition")]
        channels = [channels[at] for at in kept]
        values = [np.where(np.isnan(whole), parts, whole), *(values[at] for at in kept[1:])]
    given = ~np.isnan(values)
    steps = np.flatnonzero(given.any(0))
    total = np.zeros(len(values[0]))
    for channel, own, has in zip(channels, values, given, strict=True):
        # A channel may be installed or removed. Less than a day is only a ragged end.
        before, after = has.cumsum() == 0, has[::-1].cumsum()[::-1] == 0
        absent = [end for end in (before, after) if end[steps].sum() * step >= DAY]
        if has.any() and absent:
            outside = np.any(absent, axis=0) & given.any(0)
            own = np.where(outside, 0, own)
            warn(
                f"{channel[0].places.source}: {channel[0].label!r} begins later or ends sooner "
                f"than the channels that it adds to, and counts as 0 for {outside.sum():,} steps"
            )
        total += own
    return total


def _adds_to(one: MeterSeries, other: MeterSeries) -> bool:
    if one.channel == other.channel:
        return False
    first, second = _side_by_side(one, other)
    if not len(first):
        return False  # as where a meter is replaced, or a tariff is blank while another runs
    if one.channel.name != other.channel.name:
        return True
    if one.table is not other.table:
        return are_two_meters(one, other)
    # The map speaks of only one of these columns, so the other may be the same in another form.
    alike = np.abs(first - second).sum() < _ALIKE * np.abs(first).sum()
    if alike and not (one.channel.meter and other.channel.meter):
        raise ValueError(
            f"{one.places.source}: {other.label!r} and {one.label!r} give nearly the same values; "
            "keep one, or if they add up, put a + before the name that the map gives"
        )
    return True


def _side_by_side(one: MeterSeries, other: MeterSeries) -> tuple[np.ndarray, np.ndarray]:
    """Their means over the steps in which both have a value."""
    lines = one.timeline, other.timeline
    if max(line.start for line in lines) > min(line.last for line in lines):
        return np.empty(0), np.empty(0)
    coarse = max(lines, key=lambda line: line.step)
    means = [
        pd.Series(s.values).groupby((s.timeline.seconds - coarse.start) // coarse.step).mean()
        for s in (one, other)
    ]
    first, second = pd.concat(means, axis=1).dropna().to_numpy().T
    return first, second

from dataclasses import replace

import pandas as pd
import pytest
import torch

import diffoid
from diffoid.data.history import calendar_days
from tests.learning.tiny import tiny_examples, tiny_feeder, tiny_history


def with_column(history, values):
    return replace(history, extra=values[:, None], extra_names=("cloud",))


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("now", [1, 24 * 4, 24 * 8 + 12, 24 * 16 + 1])
def test_no_feature_sees_a_measurement_less_than_an_hour_old(minutes, now):
    history = tiny_history()
    time = pd.date_range("2024-06-01", periods=len(history.time), freq=f"{minutes}min")
    history = replace(history, time=time, step_hours=minutes / 60, day=calendar_days(time))
    history = with_column(history, history.pv[:, 0])
    unknown = (torch.arange(len(time)) > now - 60 // minutes)[:, None]
    names = ("pv", "load_p", "load_q", "extra")
    changed = replace(history, **{name: getattr(history, name) + 3 * unknown for name in names})
    before, after = (
        diffoid.Examples.from_history(h, tiny_feeder(), loads="persistence")
        for h in (history, changed)
    )
    for name in "features", "planned_load_p", "planned_load_q":
        assert torch.equal(getattr(before, name)[: now + 1], getattr(after, name)[: now + 1])
    assert not torch.equal(before.features, after.features)


def test_a_further_column_is_read_late_unless_it_is_known_ahead():
    history = with_column(tiny_history(5), torch.arange(120.0).double())
    late = diffoid.Examples.from_history(history, tiny_feeder())
    ahead = diffoid.Examples.from_history(history, tiny_feeder(), known_ahead=["cloud"])
    assert late.features[50, 0, -1] == 49
    assert ahead.features[50, 0, -1] == 50
    with pytest.raises(ValueError, match="'wind' is said to be known ahead"):
        diffoid.Examples.from_history(history, tiny_feeder(), known_ahead=["wind"])


def test_a_split_deals_out_whole_days_and_keeps_the_test_for_every_seed():
    examples = tiny_examples(365)
    first, second = ([set(part.day.tolist()) for part in examples.split(seed=s)] for s in (0, 1))
    assert [len(days) for days in first] == [219, 73, 73]
    assert set.union(*first) == set(range(365))
    assert first[2] == second[2] and first[1] != second[1]
    assert {day // 30 for day in first[2]} >= set(range(12))


def test_mixed_loads_keep_their_time_of_day_and_leave_the_sun_alone():
    examples = tiny_examples(6)
    step = torch.arange(len(examples)).double()[:, None].expand(-1, 4)
    examples = replace(examples, load_p=step, planned_load_p=step)[:-5]
    mixed = examples._with_other_loads(0)
    assert torch.equal(mixed.load_p % 24, examples.load_p % 24)
    assert (mixed.load_p != examples.load_p).double().mean() > 0.5
    assert torch.equal(mixed.planned_load_p, mixed.load_p)
    assert torch.equal(mixed.pv, examples.pv)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pv": torch.zeros(3, 4)}, "pv has shape"),
        ({"pv": -torch.ones(120, 4)}, "pv"),
        ({"features": torch.full((120, 2), torch.nan)}, "features"),
        ({"day": list(range(120))}, "day is a list"),
    ],
)
def test_bad_examples_are_named(change, message):
    examples = tiny_examples(5)
    with pytest.raises(ValueError, match=message):
        replace(examples, **change)

import math

import numpy as np
import pytest

import diffoid


def days(random, count=73, saving=0.1):
    """Skewed costs that move together from day to day, as those of two methods do."""
    weather = random.gamma(2.0, size=count)
    ours, theirs = weather * random.gamma(25.0, 1 / 25, (2, count))
    return (1 - saving) * ours, theirs


def test_the_interval_covers_a_known_saving_as_often_as_it_says():
    random = np.random.default_rng(0)
    found = [diffoid.paired_saving(*days(random)) for _ in range(200)]
    covered = np.mean([each["low"] <= 0.1 <= each["high"] for each in found])
    assert 0.9 <= covered <= 0.985
    # Unpaired, the weather would make it four times as wide.
    assert np.mean([each["high"] - each["low"] for each in found]) < 0.16


def test_one_day_or_no_cost_gives_no_interval():
    assert diffoid.paired_saving([1.0], [2.0])["share"] == 0.5
    assert math.isnan(diffoid.paired_saving([1.0], [2.0])["low"])
    assert math.isnan(diffoid.paired_saving([0, 0], [0, 0])["share"])


def test_days_that_do_not_pair_up_are_named():
    with pytest.raises(ValueError, match=r"cost has shape \(2,\) and baseline \(3,\)"):
        diffoid.paired_saving([1, 2], [1, 2, 3])

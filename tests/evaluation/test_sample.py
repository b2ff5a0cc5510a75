import numpy as np
import pandas as pd
import pytest
import torch

from diffoid.evaluation.sample import DaySample

DAY = torch.arange(2, 365, 5).repeat_interleave(48)


def test_a_street_is_tested_on_all_days_and_a_utility_on_whole_days_of_every_season():
    rows, sample = DaySample.draw(DAY, 31)
    assert len(rows) == len(DAY) and sample.is_whole and not sample.note
    rows, sample = DaySample.draw(DAY, 1189)
    days, steps = DAY[rows].unique(return_counts=True)
    assert (steps == 48).all() and set((days // 92).tolist()) == {0, 1, 2, 3}
    assert f"{len(days)} of the 73 held-out days" in sample.note


def test_the_intervals_of_a_small_sample_cover_the_figures_of_all_days():
    random, sample, covered = np.random.default_rng(0), DaySample(5, 73), []
    for _ in range(300):
        baseline = random.normal(10, 2, 73)
        cost = 0.9 * baseline + random.normal(0, 0.5, 73)
        saving = sample.saving(cost[:5], baseline[:5])
        table = pd.DataFrame({"cost": {"a": cost[:5].mean()}})
        margin = sample.with_margins(table, pd.DataFrame({"a": cost[:5]})).cost_margin["a"]
        share = 1 - cost.sum() / baseline.sum()
        covered.append(
            [saving["low"] < share < saving["high"], abs(cost[:5].mean() - cost.mean()) < margin]
        )
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.035)

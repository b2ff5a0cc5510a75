"""The sparse correlation against the matrix that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import diffoid
from diffoid.data import correlation as errors
from diffoid.grid.fishbone import fishbone_circuit

LINE = fishbone_circuit(300, 30.0)
# One inverter is disconnected, and two share a roof.
LINE = replace(
    LINE,
    inverters=(
        replace(LINE.inverters[0], ports=()),
        replace(LINE.inverters[1], ports=LINE.inverters[9].ports),
        *LINE.inverters[2:],
    ),
)
STARTS, ENDS = (nodes.tolist() for nodes in LINE.admittance.nonzero())
SPANS = tuple((a, b, 10.0 + a % 7) for a, b in zip(STARTS, ENDS, strict=True) if a < b != 70)


def implied(correlation):
    factor = correlation._mix(torch.eye(len(correlation._noise), dtype=torch.float64))
    return factor.T @ factor


@pytest.mark.parametrize(
    ("changes", "tolerance"),
    [
        ({}, 0.002),
        ({"positions": np.random.default_rng(0).uniform(0, 2000, (451, 2))}, 0.02),
        ({"positions": None, "spans": SPANS}, 1e-12),
    ],
    ids=["street", "town", "two trees"],
)
def test_the_sparse_form_implies_the_matrix(changes, tolerance):
    feeder = diffoid.Feeder(replace(LINE, **changes))
    found = implied(feeder.correlation(sparse=True))
    torch.testing.assert_close(found, feeder.correlation(), atol=tolerance, rtol=0)


def test_scenarios_have_that_correlation(fishbone):
    options = {
        "correlation": fishbone.correlation(sparse=True),
        "generator": torch.Generator().manual_seed(0),
    }
    drawn = diffoid.sample_scenarios(torch.full((2, 20), 5.0), 0.3, 20_000, **options)
    assert (drawn[1].T.corrcoef() - fishbone.correlation()).abs().max() < 0.03
    with pytest.raises(ValueError, match="for 20 inverters, but the forecast has 3"):
        diffoid.sample_scenarios(torch.ones(3), 0.3, 9, **options)


def test_a_very_large_feeder_without_distances(monkeypatch):
    feeder = diffoid.Feeder(replace(LINE, positions=None))
    monkeypatch.setattr(errors, "_LARGEST_MATRIX", 100)
    with pytest.warns(UserWarning, match="correlation of 0.72"):
        found = implied(errors.sampling_correlation(feeder, 300.0, torch.device("cpu")))
        torch.testing.assert_close(found, errors.error_correlation(feeder))

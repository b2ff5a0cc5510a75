"""Files of format version 1. Every later release must open them, so never write them anew."""

import shutil
from pathlib import Path

import pytest
import torch

import diffoid
from tests.learning.test_training import QUICK, Biased, case
from tests.learning.tiny import tiny_examples

STORED = Path(__file__).parent / "stored"


def test_a_stored_forecaster_gives_its_forecast_from_todays_features():
    forecaster = diffoid.load_forecaster(STORED / "forecaster-1.pt")
    law = forecaster(tiny_examples(10).features[24 * 9 + 12])
    ours = torch.stack([law.mean[0], law.sigma[0], law.correlation[0, 3]]).tolist()
    assert ours == pytest.approx([4.1323, 0.563381, 0.777566], rel=1e-4)


def test_a_stored_checkpoint_goes_on(tmp_path):
    path = shutil.copy(STORED / "checkpoint-1.pt", tmp_path)
    before = torch.load(path, weights_only=True)["losses"]
    result = diffoid.train(Biased(), *case(), epochs=2, checkpoint=path, **QUICK)
    assert list(result.validation[:2]) == before
    assert result.validation[2] < before[1]

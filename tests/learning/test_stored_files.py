"""Files of format version 1. Every later release must open them, so never write them anew."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import diffoid
from tests.learning.test_training import QUICK, Biased, case
from tests.learning.tiny import awkward_history, tiny_examples, tiny_feeder, tiny_history

STORED = Path(__file__).parent / "stored"
ROWS = torch.tensor([0, 30, 75, 700, -215, -200, -170, -120, -26])  # the start, and around the gap
CASES = {
    "day-ahead": {"horizon": "24h"},
    "hour-ahead": {"horizon": "90min", "known_ahead": ["service"]},
    "persistence": {"horizon": "2h", "loads": "persistence"},
    "law": {"known_ahead": ["service"], "loads": "persistence"},
}


def steps_of(case):
    history = awkward_history()
    if case == "day-ahead":
        history = replace(history, forecast=None, sigma=None)
    return diffoid.Examples.from_history(history, tiny_feeder(), **CASES[case])


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_stored_model_gives_the_scenarios_that_it_gave(case, kept, monkeypatch):
    if not kept:
        monkeypatch.setattr("diffoid.learning.forecasting.series._KEPT_VALUES", 0)
    model, steps = diffoid.load_model(STORED / case, tiny_feeder()), steps_of(case)[ROWS]
    ours = {name: getattr(steps, name) for name in ("features", "planned_load_p", "planned_load_q")}
    ours |= model.policy().predict(steps)
    theirs = torch.load(STORED / case / "gave.pt", weights_only=True)
    torch.testing.assert_close(ours, theirs, atol=2e-5, rtol=1e-5, check_dtype=False)


def test_a_stored_checkpoint_with_a_horizon_goes_on(tmp_path):
    days = diffoid.Examples.from_history(tiny_history(10), tiny_feeder(), horizon=24).split()[:2]
    path = shutil.copy(STORED / "checkpoint-horizon.pt", tmp_path)
    before = torch.load(path, weights_only=True)["losses"]
    layer = diffoid.OIDLayer(tiny_feeder(), risk="voltage", on_failure="mask")

    def go_on(days):
        torch.manual_seed(0)
        forecaster = diffoid.ScenarioForecaster(days[0], hidden=0, scenarios=12)
        return diffoid.train(forecaster, layer, *days, epochs=2, checkpoint=path)

    with pytest.raises(ValueError, match="differs in data"):
        go_on(days[::-1])
    assert list(go_on(days).validation[:-1]) == before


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

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import diffoid
from diffoid.learning.forecasting.losses import negative_log_likelihood
from diffoid.learning.forecasting.sampling import Loadings, Sampler
from tests.learning.tiny import tiny_examples, tiny_feeder, tiny_history

KINDS = (diffoid.LinearForecaster, diffoid.NeuralForecaster)


@pytest.fixture(scope="module")
def parts():
    return tiny_examples(30).split()


def test_the_likelihood_is_scipys():
    mean, sigma, pv = (torch.tensor([row]).double() for row in ([3, 4], [5, 10], [1, 9]))
    correlation = torch.tensor([[1, 0.6], [0.6, 1]]).double()
    covariance = (sigma.T * correlation * sigma).numpy()
    houses = -stats.multivariate_normal(mean[0], covariance).logpdf(pv[0]) / 2
    total = -stats.norm(mean.mean(), math.sqrt(covariance.sum()) / 2).logpdf(pv.mean())
    for given in correlation, correlation[None]:
        ours = negative_log_likelihood((mean, sigma, given), pv)
        assert ours.item() == pytest.approx((houses + total) / 2, rel=1e-5)


def test_a_fit_recovers_the_law_that_made_the_data():
    torch.manual_seed(0)
    examples = tiny_examples(100)
    features = torch.randn_like(examples.features[..., :4])
    features[..., :2] = 4.0
    errors = 0.7**0.5 * torch.randn(len(examples), 1) + 0.3**0.5 * torch.randn(len(examples), 4)
    mean = 4 + 0.3 * features[..., 2]
    training, validation, test = replace(
        examples,
        features=features,
        feature_names=examples.feature_names[:4],
        pv=(mean + 0.4 * errors).double(),
    ).split()
    forecaster = diffoid.LinearForecaster(training)
    diffoid.fit_likelihood(forecaster, training, validation, epochs=12, learning_rate=0.02)
    law = forecaster(test.features)
    assert (law.mean - 4 - 0.3 * test.features[..., 2]).abs().mean() < 0.04
    assert law.sigma.mean().item() == pytest.approx(0.4, rel=0.06)
    assert (law.correlation.sum().item() - 4) / 12 == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_forecaster_gives_the_same_forecast(kind, parts, tmp_path):
    forecaster = kind(parts[0])
    result = diffoid.fit_likelihood(forecaster, *parts[:2], epochs=3)
    assert result.validation[result.best_epoch] < result.validation[0]
    diffoid.save_forecaster(tmp_path / "f.pt", forecaster)
    assert torch.load(tmp_path / "f.pt", weights_only=True)["format_version"] == 1
    loaded = diffoid.load_forecaster(tmp_path / "f.pt")
    assert type(loaded) is kind
    torch.testing.assert_close(
        loaded(parts[2].features), forecaster(parts[2].features), rtol=0, atol=0
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade diffoid"),
        ({"kind": "checkpoint"}, "holds a checkpoint"),
        ({"state": {}}, "damaged"),
        ({"settings": ValueError("an object, which only a full unpickler builds")}, "damaged"),
    ],
)
def test_a_file_that_is_no_forecaster_is_refused(change, message, parts, tmp_path):
    path = tmp_path / "f.pt"
    diffoid.save_forecaster(path, diffoid.LinearForecaster(parts[0]))
    torch.save(torch.load(path) | change, path)
    with pytest.raises(ValueError, match=message):
        diffoid.load_forecaster(path)


def test_other_features_are_refused(parts):
    with pytest.raises(ValueError, match="the columns it was trained on"):
        diffoid.LinearForecaster(parts[0])(parts[0].features[..., :-1])


def test_the_thin_form_of_a_correlation_acts_as_its_matrix():
    torch.manual_seed(0)
    thin, (mean, sigma, pv) = Loadings(torch.randn(7, 3).double()), 1 + torch.rand(3, 5, 7).double()
    sampler = Sampler(diffoid.Feeder.fishbone(7), 16, 0, torch.device("cpu"))
    torch.testing.assert_close(sampler.noise(thin), sampler.noise(thin.dense()))
    torch.testing.assert_close(
        *(negative_log_likelihood((mean, sigma, form), pv) for form in (thin, thin.dense()))
    )


@pytest.mark.parametrize("kind", [diffoid.NeuralForecaster, diffoid.ScenarioForecaster])
def test_sizes_and_names_from_numpy_are_saved_in_a_form_that_loads(kind, tmp_path):
    history = replace(tiny_history(5), step_hours=np.float64(1))
    history = replace(history, extra=history.pv[:, :1], extra_names=tuple(np.array(["cloud"])))
    examples = diffoid.Examples.from_history(history, tiny_feeder(), horizon=np.int64(2))
    sizes = {"hidden": np.int64(3)}
    if kind is diffoid.ScenarioForecaster:
        sizes["scenarios"] = np.int32(5)
    diffoid.save_forecaster(tmp_path / "f.pt", forecaster := kind(examples, **sizes))
    given = examples.recent if "scenarios" in sizes else examples.features
    torch.testing.assert_close(diffoid.load_forecaster(tmp_path / "f.pt")(given), forecaster(given))

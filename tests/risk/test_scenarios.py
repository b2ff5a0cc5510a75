import numpy as np
import pytest
import torch
from scipy import stats

import diffoid
from tests.support import assert_gradients


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize(("forecast", "sigma"), [(4.0, 0.4), (0.5, 1.0), (0.0, 0.3)])
def test_draws_follow_scipys_truncated_normal(forecast, sigma):
    draws = diffoid.sample_scenarios([forecast], sigma, 20_000, generator=seeded())[:, 0].numpy()
    reach = stats.norm.ppf(0.997)
    law = stats.truncnorm(max(-reach, -forecast / sigma), reach, forecast, sigma)
    assert stats.kstest(draws, law.cdf).pvalue > 0.01
    low, high = law.support()
    assert low <= draws.min() <= draws.max() <= high
    # Clipping would put 0.3% of the draws on each end.
    assert max((draws < low + 1e-4 * sigma).sum(), (draws > high - 1e-4 * sigma).sum()) < 10


def test_draws_have_the_feeders_correlation(fishbone):
    correlation = fishbone.correlation(300.0)
    draws = diffoid.sample_scenarios(
        fishbone.rating, 0.4, 40_000, correlation=correlation, generator=seeded()
    )
    assert (torch.corrcoef(draws.T) - correlation).abs().max() < 0.02


def test_a_singular_correlation_gives_equal_draws():
    draws = diffoid.sample_scenarios([3.0, 3.0], 0.3, 50, correlation=torch.ones(2, 2))
    assert draws.std(0).min() > 0.1
    torch.testing.assert_close(draws[:, 0], draws[:, 1], atol=1e-3, rtol=0)


def test_batches_broadcast_and_keep_the_dtype():
    forecast, sigma = torch.ones(3, 1, 4), torch.zeros(2, 4)
    draws = diffoid.sample_scenarios(forecast, sigma, 5)
    assert (draws.shape, draws.dtype) == ((3, 2, 5, 4), torch.float32)
    assert (draws == 1).all()


def test_gradients_reach_the_forecast_sigma_and_correlation():
    def draw(forecast, sigma, shared):
        correlation = shared + (1 - shared) * torch.eye(3)
        return diffoid.sample_scenarios(
            forecast, sigma, 30, correlation=correlation, generator=seeded()
        ).square()

    assert_gradients(draw, {"forecast": [4.0, 0.3, 2.0], "sigma": [0.4, 0.5, 0.2], "shared": 0.5})


def test_resampling_keeps_rows_whole_and_never_goes_negative():
    errors = np.array([[-5.0, 1.0], [0.5, -0.5], [1.0, 2.0]])
    draws = diffoid.resample_scenarios([2.0, 3.0], errors, 3000, scale=2.0, generator=seeded())
    rows, counts = draws.unique(dim=0, return_counts=True)
    assert rows.tolist() == [[0.0, 5.0], [3.0, 2.0], [4.0, 7.0]]
    assert (counts - 1000).abs().max() < 100


def test_resampling_is_differentiable():
    def draw(forecast, errors, scale):
        return diffoid.resample_scenarios(forecast, errors, 20, scale=scale, generator=seeded())

    assert_gradients(draw, {"forecast": [2, 3], "errors": [[1, 1], [0.5, -0.2]], "scale": [1, 2]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"forecast": [1.0, -1.0]}, r"forecast\[1\] is -1"),
        ({"forecast": [1.0, float("nan")]}, r"forecast\[1\] is nan"),
        ({"sigma": -0.1}, "sigma is -0.1"),
        ({"sigma": [0.1] * 3}, r"sigma has shape \(3,\)"),
        ({"count": 0}, "count is 0"),
        ({"correlation": [[1, 2], [2, 1]]}, "correlation is not positive semidefinite"),
        ({"correlation": [[2, 0], [0, 2]]}, "diagonal of correlation"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        diffoid.sample_scenarios(**({"forecast": [1.0, 2.0], "sigma": 0.1, "count": 5} | change))

import math
from dataclasses import replace

import pytest
import torch

import diffoid
from diffoid.data.cases import synthetic_year
from diffoid.data.correlation import error_correlation
from diffoid.grid.feeder import internals
from tests.support import Q_PER_P


def test_the_papers_day():
    day = diffoid.paper_day()
    assert day.hours == tuple(range(6, 21))
    assert day.forecast[6, :2].tolist() == pytest.approx([0.678 * 0.77 * dc for dc in (5.52, 8)])
    assert day.forecast.shape == day.load_p.shape == (15, 20)
    assert day.load_p.numpy() == pytest.approx(0.9)
    assert day.load_q.numpy() == pytest.approx(0.9 * Q_PER_P)


def test_the_load_noise_is_a_truncated_gaussian():
    feeder = diffoid.Feeder.fishbone(200)

    def draw(noise):
        generator = torch.Generator().manual_seed(0)
        return diffoid.paper_day(feeder, load_noise=noise, generator=generator)

    day = draw(0.2)
    assert day.load_p.mean() == pytest.approx(0.9, abs=0.01)
    assert day.load_p.std() == pytest.approx(0.2 * 0.975, rel=0.04)  # truncation narrows it
    assert (day.load_p - 0.9).abs().max() < 2.75 * 0.2
    assert torch.allclose(day.load_q, Q_PER_P * day.load_p)
    assert torch.equal(draw(0.2).load_p, day.load_p)
    assert draw(2.0).load_p.min() > 0
    with pytest.raises(ValueError, match="load_noise is -1"):
        draw(-1)


@pytest.fixture(scope="module")
def year(fishbone):
    return synthetic_year(fishbone)


def test_the_synthetic_year_is_plausible(fishbone, year):
    assert (year.pv.shape, year.load_p.shape, int(year.day[-1])) == ((8760, 20), (8760, 20), 364)
    assert ((year.pv >= 0) & (year.pv < fishbone.rating)).all()
    kwh_per_dc_kw = year.pv.sum(0) / (fishbone.rating / 1.1 / 0.77)
    assert ((kwh_per_dc_kw > 1200) & (kwh_per_dc_kw < 1550)).all()
    assert not year.pv[(year.time.hour < 4) | (year.time.hour > 20)].any()
    assert year.load_p.mean() == pytest.approx(0.9, rel=0.15)
    voltage = fishbone.power_flow(year.pv, 0.0, year.load_p, year.load_q).voltage
    assert 0.02 < (voltage > fishbone.v_max).any(-1).double().mean() < 0.3


def test_the_seed_fixes_the_synthetic_year(fishbone, year):
    again, other = (synthetic_year(fishbone, seed=seed) for seed in (0, 1))
    assert torch.equal(year.pv, again.pv)
    assert torch.equal(year.load_p, again.load_p)
    assert not torch.equal(year.pv, other.pv)


def test_errors_stay_correlated_on_a_feeder_with_no_distances(feeder):
    assert error_correlation(feeder)[0, 1] == pytest.approx(math.exp(-40 / 300))
    with pytest.warns(UserWarning, match="100 m apart"):
        assumed = error_correlation(
            diffoid.Feeder(replace(internals(feeder).circuit, positions=None))
        )
    assert assumed[0].tolist() == pytest.approx([1, math.exp(-1 / 3)])

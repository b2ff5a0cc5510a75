import math

import numpy as np
import pytest
import torch
from scipy.stats import binom

import diffoid
from diffoid.learning import calibration
from tests.hours import sunny_hour
from tests.learning.tiny import tiny_feeder

FEEDER = tiny_feeder()
LAYER = diffoid.OIDLayer(FEEDER)
PLANNED = sunny_hour(FEEDER, [0.75, 0.8, 0.85], [0.9] * 3, 200)


def days_of_sun(count, seed=0, sigma=0.1):
    """(3, count, H). The hours of a day share one error, which is as dependent as they can be."""
    error = torch.randn(count, 1, generator=torch.Generator().manual_seed(seed)).clamp(-4, 4)
    return PLANNED["forecast"][:, None] * (1 + sigma * error).clamp(min=0)


def calibrate(pv, **settings):
    day = torch.arange(pv.shape[1])[None]
    return diffoid.calibrate(LAYER, **PLANNED, pv=pv, **{"day": day} | settings)


def rate(pv, **weights):
    plan = LAYER(**PLANNED, **weights)
    outcome = diffoid.simulate(FEEDER, plan, pv, PLANNED["load_p"], PLANNED["load_q"])
    return outcome.over_limit.double().mean((-2, -1))


class Remembering(diffoid.OIDLayer):
    """Every history below has the same forecasts, so each c_R is solved once."""

    def __init__(self):
        super().__init__(FEEDER)
        self.plans = {}

    def forward(self, *arguments, **weights):
        if weights["c_R"] not in self.plans:
            self.plans[weights["c_R"]] = super().forward(*arguments, **weights)
        return self.plans[weights["c_R"]]


@pytest.mark.slow
def test_over_200_histories_the_rate_is_exceeded_no_more_often_than_the_confidence_allows():
    target, confidence, histories, days = 0.1, 0.9, 200, 300
    candidates = np.geomspace(4.0, 1.4, 16).tolist()
    # The true rates, from the quantiles of the one error.
    error = torch.special.ndtri((torch.arange(2000) + 0.5) / 2000)[:, None]
    population = PLANNED["forecast"][:, None] * (1 + 0.1 * error)
    true = rate(population, c_R=torch.tensor(candidates, dtype=torch.float64)[:, None])
    true = dict(zip(candidates, true.tolist(), strict=True))
    layer, chosen, naive = Remembering(), [], []
    for seed in range(histories):
        result = diffoid.calibrate(
            layer,
            **PLANNED,
            pv=days_of_sun(days, seed),
            day=torch.arange(days)[None],
            max_overvoltage_rate=target,
            confidence=confidence,
            candidates=candidates,
        )
        if result.weights:
            chosen.append(true[result.weights["c_R"]])
        naive.append(true[result.table.c_R[result.table.rate <= target].min()])
    exceeded = sum(value > target for value in chosen)
    print(f"calibrated {len(chosen)}, exceeded {exceeded}, mean rate {np.mean(chosen):.3f}")
    assert exceeded <= (1 - confidence) * histories
    assert len(chosen) >= 0.9 * histories
    assert np.mean(chosen) > target / 4, "a rule that always took the safest would pass too"
    assert sum(value > target for value in naive) > exceeded


@pytest.mark.parametrize(
    ("days", "target", "worst"), [(60, 0.1, 1), (250, 0.01, 0.5), (999, 0.02, 1)]
)
def test_the_level_of_the_test_holds_exactly_for_all_or_nothing_days(days, target, worst):
    test = calibration.Target(rate=target, confidence=0.9, worst_day=worst)
    passing = [bad for bad in range(days) if test.p_value(worst * (np.arange(days) < bad)) <= 0.1]
    assert passing
    assert binom.pmf(passing, days, target / worst).sum() <= 0.1


def test_the_cheapest_weight_that_passed_is_chosen_and_holds_on_fresh_days():
    result = calibrate(days_of_sun(1000), max_overvoltage_rate=0.05, weights={"beta": 0.9})
    passed = result.table[result.table.passed]
    assert (result.status, result.days, result.weights["beta"]) == ("calibrated", 1000, 0.9)
    assert result.weights["c_R"] == passed.c_R[passed.spend.idxmin()] < passed.c_R.max()
    assert 0.01 < rate(days_of_sun(3000, seed=1), **result.weights) <= 0.05


def test_too_few_days_are_said_to_be_and_more_hours_do_not_help():
    result = calibrate(
        days_of_sun(600), day=torch.arange(600)[None] // 20, max_overvoltage_rate=0.01
    )
    assert (result.status, result.weights) == ("too few days", None)
    assert "30 days are too few" in result.message
    # No valid test can do with fewer than this.
    assert calibration.Target(rate=0.01).days_needed() >= math.log(0.1) / math.log(0.99)


def test_a_rate_that_no_weight_reaches_is_said_to_be():
    result = calibrate(days_of_sun(300, sigma=0.4), max_overvoltage_rate=0.02)
    assert (result.status, result.weights) == ("not reached", None)
    assert "no c_R reaches a rate of 0.02" in result.message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_overvoltage_rate": 0}, "max_overvoltage_rate is 0"),
        ({"confidence": 95}, "confidence is 95"),
        ({"worst_day": 0.1}, "worst_day is 0.1, but must be above"),
        ({"worst_day": 0.5, "candidates": [0.0]}, "one day is over the limit in 1 of"),
        ({"candidates": []}, "candidates has shape"),
        ({"day": torch.arange(7)}, "day has shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        calibrate(days_of_sun(50), **{"max_overvoltage_rate": 0.2} | change)


def test_the_voltage_risk_is_tuned_and_calibrated_in_beta_with_uncertain_loads():
    layer, random = diffoid.OIDLayer(FEEDER, risk="voltage"), torch.Generator().manual_seed(0)
    drawn, real = (2 * torch.rand(3, n, 4, generator=random) for n in (200, 300))
    pv, loads = days_of_sun(300), {"load_p_scenarios": drawn, "real_load_p": real}
    tuning = diffoid.tune(layer, **PLANNED, pv=pv, **loads, weights={"beta": 0.2}, steps=3)
    assert tuning.weights["beta"] > 0.2 and tuning.weights["c_R"] == 1

    def outcome(weights):
        plan = layer(**PLANNED, load_p_scenarios=drawn, **weights)
        return diffoid.simulate(FEEDER, plan, pv, real, PLANNED["load_q"])

    assert outcome(tuning.weights).cost().mean().item() == pytest.approx(tuning.cost, rel=1e-4)
    settings = {"day": torch.arange(300)[None], "candidates": [0.1, 0.6, 0.9, 0.99]}
    result = diffoid.calibrate(
        layer, **PLANNED, pv=pv, **loads, **settings, max_overvoltage_rate=0.15
    )
    assert result.status == "calibrated" and "β" in result.message
    assert outcome(result.weights).over_limit.double().mean() < 0.15
    assert not result.table.passed.iloc[-1]

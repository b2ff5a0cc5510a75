from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import diffoid
from diffoid.data.history import calendar_days
from diffoid.learning.forecasting.lags import horizon_hours
from diffoid.learning.forecasting.sampling import Sampler
from tests.learning.tiny import HOUSES, tiny_feeder, tiny_history
from tests.support import Q_PER_P

FEEDER = tiny_feeder()


def examples_of(history, horizon, **options):
    return diffoid.Examples.from_history(history, FEEDER, horizon=horizon, **options)


def shaken(examples, **options):
    """Many parameters start at 0, where they would hide a feature."""
    torch.manual_seed(0)
    forecaster = diffoid.ScenarioForecaster(examples, **{"hidden": 4, "scenarios": 12} | options)
    for parameter in forecaster.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return forecaster


def noisy_history(minutes, seed, days=12):
    """Sun at all hours, so that no step hides a leak, and every optional column."""
    time = pd.date_range(
        "2024-03-25", periods=days * 1440 // minutes, freq=f"{minutes}min", tz="CET"
    )
    random = torch.Generator().manual_seed(seed)
    pv, load, forecast, sigma = 1 + torch.rand(4, len(time), HOUSES, generator=random).double()
    extra = torch.rand(len(time), 2, generator=random).double()
    return diffoid.History(
        time=time,
        step_hours=minutes / 60,
        pv=pv,
        load_p=load,
        load_q=0.2 * sigma * load,
        forecast=forecast,
        sigma=sigma,
        extra=extra,
        extra_names=("service", "gauge"),
        day=calendar_days(time),
    )


def spliced(history, other, first_measured, first_ahead):
    """`history`, with the measurements and the forecasts of `other` from these steps on."""

    def splice(name, first):
        return torch.cat([getattr(history, name)[:first], getattr(other, name)[first:]])

    fields = {name: splice(name, first_measured) for name in ("pv", "load_p", "load_q", "extra")}
    fields["extra"][:, 0] = splice("extra", first_ahead)[:, 0]
    return replace(history, **fields, **{k: splice(k, first_ahead) for k in ("forecast", "sigma")})


@pytest.mark.parametrize("loads", ["forecast", "persistence"])
@pytest.mark.parametrize(
    ("minutes", "horizon", "lead"),
    [
        (60, "1h", 1),
        (60, "90min", 2),
        (60, "24h", 24),
        (60, "2d", 48),
        (15, "15min", 1),
        (35, 25, 43),
    ],
)
def test_nothing_younger_than_the_horizon_is_read(minutes, horizon, lead, loads):
    history, other = noisy_history(minutes, 0), noisy_history(minutes, 1)
    step, options = len(history.time) - 30, {"known_ahead": ["service"], "loads": loads}
    forecaster = shaken(examples_of(history, horizon, **options), measured_every=3)

    def known(history):
        one = examples_of(history, horizon, **options)[step : step + 1]
        given = [one.features, one.planned_load_p, one.planned_load_q]
        return torch.cat([x.flatten() for x in [*given, *forecaster(one.recent).values()]])

    before = known(history)
    assert torch.equal(known(spliced(history, other, step - lead + 1, step + 1)), before)
    # The newest measurement that is allowed, and the step's own forecasts, are both used.
    assert not torch.equal(known(spliced(history, other, step - lead, step + 1)), before)
    assert not torch.equal(known(spliced(history, other, step - lead + 1, step)), before)


def test_the_first_steps_do_not_borrow_their_own_outcome():
    history, other = noisy_history(60, 0), noisy_history(60, 1)
    changed = spliced(history, other, 0, len(history.time))
    forecaster = shaken(
        examples := examples_of(history, 24, known_ahead="service"), measured_every=3
    )
    first = forecaster(examples.recent[:24])
    second = forecaster(examples_of(changed, 24, known_ahead="service").recent[:24])
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_a_filled_step_is_neither_scored_nor_read():
    history = tiny_history(10)
    filled = torch.arange(240) == 108
    made_up = replace(history, filled=filled, pv=history.pv * ~filled[:, None])
    first, second = examples_of(replace(history, filled=filled), 1), examples_of(made_up, 1)
    assert len(first) == 239
    assert torch.equal(first.features, second.features)


def test_the_gradient_matches_finite_differences():
    examples = examples_of(noisy_history(60, 0), 3)
    forecaster, recent = shaken(examples).double(), examples.recent[200:203]
    names, values = zip(*forecaster.named_parameters(), strict=True)

    def scenarios(*values):
        output = torch.func.functional_call(
            forecaster, dict(zip(names, values, strict=True)), recent
        )
        return tuple(output.values())

    assert torch.autograd.gradcheck(scenarios, values, fast_mode=True)


def test_scenarios_follow_a_change_of_season_with_no_training():
    history = tiny_history(80)
    later = (history.day >= 30)[:, None]
    load = torch.where(later, 0.3, 1.0) * history.load_p
    pv = torch.where(later, 1.0, 0.5) * history.pv
    examples = examples_of(replace(history, pv=pv, load_p=load, load_q=Q_PER_P * load), 24)
    winter, spring = examples[examples.day < 30], examples[(examples.day >= 55) & (pv.sum(1) > 0)]
    forecaster = diffoid.ScenarioForecaster(winter, hidden=0, scenarios=48)
    diffoid.fit_likelihood(forecaster, winter, winter[::5], epochs=3)
    with torch.no_grad():
        output = forecaster(spring.recent)
    drawn = output["scenarios"].sum(2) - output["load_p_scenarios"].sum(2)
    came = spring.pv.sum(1) - spring.load_p.sum(1)
    assert 0.02 < (came > drawn.quantile(0.9, dim=1)).double().mean() < 0.25
    torch.testing.assert_close(output["load_q_scenarios"], Q_PER_P * output["load_p_scenarios"])


def test_some_scenarios_remember_the_loads_before_a_heat_wave():
    history = tiny_history(40)
    load = history.load_p + 3.0 * (history.day >= 25)[:, None]
    examples = examples_of(replace(history, load_p=load, load_q=Q_PER_P * load), 24)
    noon = examples.recent[-12:-11]
    plain, doubting = (
        shaken(examples, scenarios=96, measured_every=every)(noon)["load_p_scenarios"][0].detach()
        for every in (0, 6)
    )
    measured = load[noon.analogues(96)[0][0]].float()
    kept = torch.arange(96) % 6 == 0
    assert torch.equal(doubting, torch.where(kept[:, None], measured, plain))
    assert doubting.mean(1).quantile(0.05) < plain.mean(1).quantile(0.05) - 0.5


def test_sun_and_load_keep_their_dependence():
    history = noisy_history(60, 0, days=40)
    cooled = replace(history, load_p=history.pv + 0.1 * history.load_p, forecast=None)
    examples = examples_of(cooled, 1)
    with torch.no_grad():
        output = diffoid.ScenarioForecaster(examples)(examples.recent[-1:])
    totals = [output[name][0].sum(1) for name in ("scenarios", "load_p_scenarios")]
    assert np.corrcoef(totals)[0, 1] > 0.7


@pytest.mark.parametrize("column", ["forecast", "extra"])
def test_a_weather_service_sharpens_the_day_ahead(column):
    plain = tiny_history(30)
    sky = plain.pv.mean(1, keepdim=True)
    given = (
        {"forecast": plain.pv} if column == "forecast" else {"extra": sky, "extra_names": ("sky",)}
    )
    errors = []
    for history in plain, replace(plain, **given):
        examples = examples_of(history, 24, known_ahead=history.extra_names, loads="measured")
        training, validation, test = examples.split()
        forecaster = diffoid.ScenarioForecaster(training, hidden=0, scenarios=24)
        diffoid.fit_likelihood(forecaster, training, validation, epochs=30, learning_rate=0.02)
        test = test[test.day > 5]
        errors.append((forecaster(test.recent)["forecast"] - test.pv).abs().mean())
    assert errors[1] < 0.8 * errors[0]


def test_a_saved_forecaster_gives_the_same_scenarios_and_refuses_another_horizon(tmp_path):
    examples = examples_of(tiny_history(10), 2)
    diffoid.save_forecaster(tmp_path / "f.pt", forecaster := shaken(examples, measured_every=3))
    loaded = diffoid.load_forecaster(tmp_path / "f.pt")
    torch.testing.assert_close(loaded(examples.recent), forecaster(examples.recent), rtol=0, atol=0)
    with pytest.raises(ValueError, match="differ in horizon"):
        loaded(examples_of(tiny_history(10), 1).recent)
    with pytest.raises(ValueError, match=r"takes examples\.recent"):
        loaded(examples.features)


class Own(nn.Module):
    """Starts with scenarios that are far too narrow."""

    def __init__(self, form):
        super().__init__()
        self.form, self.spread = form, nn.Parameter(torch.tensor(-4.0))

    def forward(self, features):
        mean, sigma = features[..., 0], self.spread.exp() * features[..., 1]
        scenarios = (mean[:, None] + torch.linspace(-2, 2, 9)[:, None] * sigma[:, None]).relu()
        forms = {"law": (mean, sigma), "pair": (mean, scenarios)}
        return forms.get(self.form, {"forecast": mean, "scenarios": scenarios})


@pytest.mark.parametrize("form", ["law", "pair", "dict"])
def test_an_own_module_is_fitted_and_trained_at_a_horizon(form):
    training, validation, _ = examples_of(tiny_history(10), 24).split()
    layer = diffoid.OIDLayer(FEEDER, risk="voltage", on_failure="mask")
    fitted, trained, options = Own(form), Own(form), {"epochs": 2, "learning_rate": 0.5}
    diffoid.fit_likelihood(fitted, training, validation, **options)
    result = diffoid.train(trained, layer, training, validation, scenarios=9, **options)
    assert fitted.spread > -4 and trained.spread > -4
    assert min(result.validation) < result.validation[0]
    assert "surplus_weights" not in result.weights
    given = Sampler(FEEDER, 9, 0, torch.device("cpu")).following(trained)(training[-5:])
    assert given["load_q_scenarios"].shape == (5, 9, HOUSES)
    assert given["load_p_scenarios"].std(1).min() > 0


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"forecast": torch.ones(2, 4)}, 'needs "forecast" and "scenarios"'),
        ({"forecast": torch.ones(2, 4), "sun": torch.ones(2, 3, 4)}, "'sun'"),
        ((torch.ones(2, 4), torch.ones(3, 2, 4)), r"scenarios has shape \(3, 2, 4\)"),
        ((torch.ones(2, 4), -torch.ones(2, 3, 4)), "forecaster's scenarios"),
    ],
)
def test_bad_scenarios_are_named(output, message):
    with pytest.raises(ValueError, match=message):
        Sampler(FEEDER, 9, 0, torch.device("cpu")).predict(
            output, examples_of(tiny_history(5), 1)[:2]
        )


def test_horizons_are_read_and_checked():
    assert [horizon_hours(x) for x in ("15min", "1H", " 1.5 h", "2d", 6)] == [0.25, 1, 1.5, 48, 6]
    for horizon in "49h", "0h", "-1h", "soon", float("nan"):
        with pytest.raises(ValueError, match="from one step to 48 hours"):
            horizon_hours(horizon)
    with pytest.raises(ValueError, match="shorter than the history's steps; give 60min"):
        examples_of(tiny_history(5), "15min")
    with pytest.raises(ValueError, match="needs a horizon"):
        examples_of(tiny_history(5), None, loads="forecast")


def test_a_test_from_a_date_has_all_later_days_and_no_other():
    examples = examples_of(tiny_history(12), 1)
    training, validation, test = examples.split(test_from="2024-06-09")
    assert test.day.unique().tolist() == [8, 9, 10, 11]
    assert (len(training), len(validation)) == (6 * 24, 2 * 24)
    for date, message in ("2024-07-01", "ends on 2024-06-12"), ("2024-06-03", "only 2 days"):
        with pytest.raises(ValueError, match=message):
            examples.split(test_from=date)

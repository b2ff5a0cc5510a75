"""A file's ensemble or quantiles are the scenarios of the dispatch and of its sensitivities."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import diffoid
from diffoid.studies.outlook import outlook_of

pytestmark = pytest.mark.filterwarnings("error")

FEEDER = diffoid.Feeder.fishbone(4, span=350.0)
NAMES, RATING = FEEDER.inverter_names, FEEDER.rating.numpy()
TIME = pd.date_range("2025-07-01 11:00", periods=2, freq="h")
MEMBERS = 30
RANDOM = np.random.default_rng(0)
SUN = (
    RATING * RANDOM.uniform(0.5, 0.85, (2, MEMBERS, 1)) * RANDOM.uniform(0.9, 1.1, (2, MEMBERS, 4))
)
LOADS = RANDOM.uniform(0.2, 0.9, (2, MEMBERS, 4))
REACTIVE = np.tan(np.arccos(0.9))


def ensemble(sun=SUN, loads=LOADS):
    index = pd.MultiIndex.from_product([TIME, range(MEMBERS)], names=["timestamp", "member"])
    headings = [f"{kind}_{name}" for kind in ("pv", "load") for name in NAMES]
    values = np.concatenate([sun, loads], axis=2).reshape(-1, 8)
    return diffoid.read_history(pd.DataFrame(values, index, headings), FEEDER)


def quantiles(**shares):
    columns = {
        f"{heading.format(name)}": share * (rating if "pv" in heading else 1)
        for heading, share in shares.items()
        for name, rating in zip(NAMES, RATING, strict=True)
    }
    return diffoid.read_history(pd.DataFrame({"timestamp": TIME} | columns), FEEDER)


def draws(forecast, count=40_000):
    outlook = outlook_of(FEEDER, forecast, None, 300.0, torch.device("cpu"))
    drawn = outlook.draw(torch.tensor([0]), count, torch.Generator().manual_seed(0))
    return {name: value[0].numpy() for name, value in drawn.items()}


def test_the_members_are_the_scenarios_and_their_mean_is_the_forecast():
    study = diffoid.run_dispatch(FEEDER, ensemble())
    sun, loads = torch.from_numpy(SUN), torch.from_numpy(LOADS)
    plan = diffoid.OIDLayer(FEEDER)(
        sun.mean(1),
        sun,
        loads.mean(1),
        loads.mean(1) * REACTIVE,
        load_p_scenarios=loads,
        load_q_scenarios=loads * REACTIVE,
    )
    assert plan.selected.any()
    assert study.setpoints.forecast_kw.to_numpy() == pytest.approx(SUN.mean(1).ravel())
    assert study.setpoints.curtailment_kw.to_numpy() == pytest.approx(
        plan.curtailment.flatten().numpy(), abs=1e-5
    )
    idle = FEEDER.power_flow(sun, 0 * sun, loads, loads * REACTIVE)
    over = (idle.voltage > FEEDER.v_max + 1e-6).any(-1).double().mean(1)
    assert 0 < over.max() < 1
    assert study.steps.overvoltage_risk_no_control.to_numpy() == pytest.approx(over.numpy())
    assert study.settings["members"] == study.settings["draws"] == MEMBERS


def test_draws_meet_their_quantiles_and_keep_the_skew():
    shares = {"pv_{}_p10": 0.3, "pv_{}_p50": 0.7, "pv_{}_p90": 0.8}
    drawn = draws(quantiles(**shares, **{"load_{}_p25": 0.4, "load_{}": 0.5, "load_{}_p95": 2.0}))
    sun, loads = drawn["scenarios"] / RATING, drawn["load_p_scenarios"]
    assert drawn["forecast"] == pytest.approx(0.7 * RATING)
    for share in sun.T:
        assert np.quantile(share, [0.1, 0.5, 0.9]) == pytest.approx([0.3, 0.7, 0.8], abs=0.01)
    assert np.quantile(loads, [0.25, 0.5, 0.95]) == pytest.approx([0.4, 0.5, 2.0], abs=0.03)
    assert stats.skew(sun[:, 0]) < -0.5 < 0.5 < stats.skew(loads[:, 0])
    assert 0.8 < sun.max() <= 1
    assert min(sun.min(), loads.min()) >= 0
    gaussian = FEEDER.correlation(300.0)[0, 3].item()
    ranked = 6 / np.pi * np.arcsin(gaussian / 2)
    assert stats.spearmanr(sun[:, 0], sun[:, 3])[0] == pytest.approx(ranked, abs=0.02)
    assert drawn["load_q_scenarios"] == pytest.approx(loads * REACTIVE)


def test_quantiles_of_the_loads_alone_leave_the_sun_gaussian():
    drawn = draws(quantiles(**{"pv_{}": 0.5, "load_{}_p10": 0.4, "load_{}_p90": 0.8}))
    assert (drawn["scenarios"] / RATING).std() == pytest.approx(0.05, rel=0.05)
    assert drawn["load_p_scenarios"].mean() == pytest.approx(0.6, abs=0.005)


def test_a_given_sigma_overrules_the_spread_with_a_warning():
    with pytest.warns(UserWarning, match="30 members, is not used, since --sigma"):
        outlook = outlook_of(FEEDER, ensemble(), 0.2, 300.0, torch.device("cpu"))
    assert "σ 20%" in outlook.description


def test_sensitivities_follow_the_members_as_they_shift_and_stretch():
    def run(sun=SUN, loads=LOADS, inputs=("c_R",)):
        settings = {"outputs": ["cost"], "inputs": inputs, "c_R": [1], "beta": [0.95]}
        return diffoid.run_sensitivity(FEEDER, ensemble(sun, loads), **settings)

    study, step = run(inputs=["forecast", "sigma", "load_p"]), 1e-3
    assert study.sensitivities.cost.mean() == pytest.approx(study.sweep.cost[0], rel=1e-6)
    slopes = study.sensitivities.jacobian["cost"]
    errors = SUN - SUN.mean(1, keepdims=True)
    for name, move in ("forecast", 1), ("sigma", errors / errors.std(1, keepdims=True)):
        above, below = (run(SUN + side * step * move).sweep.cost[0] for side in (1, -1))
        assert abs(above - below) > 0.01 * step
        assert slopes[name].sum(1).mean() == pytest.approx((above - below) / (2 * step), rel=0.02)
    assert slopes["load_p"].abs().min() > 0

import itertools
import warnings
from dataclasses import replace

import pytest
import torch

import diffoid
from diffoid import Curves
from diffoid.evaluation.policies import NoControl, WithCurves
from diffoid.evaluation.steps import steps_of
from diffoid.learning.curves.cost import CurveCost, tuning_sample
from tests.learning.tiny import HOUSES, SPAN, tiny_feeder, tiny_history
from tests.support import fishbone_net


@pytest.fixture(scope="module")
def powers():
    history = tiny_history(5, heavy=[3])
    return history.pv, history.load_p, history.load_q


def cost(feeder, powers, curves, **prices):
    return diffoid.simulate(feeder, None, *powers, curves=curves).cost(**prices).mean().item()


def test_tuning_beats_a_grid_search_and_each_inverters_own_curve_beats_that(powers):
    feeder = tiny_feeder()
    with pytest.warns(UserWarning, match="limit of 1.042 pu lies below the ranges of IEEE 1547"):
        shared, each = (
            diffoid.tune_curves(feeder, *powers, per_inverter=flag, steps=25)
            for flag in (False, True)
        )
    knees = torch.linspace(1.01, 1.04, 7).tolist()
    grid = [Curves([(v, 1), (v + w, 0)]) for v, w in itertools.product(knees, (0.02, 0.03, 0.04))]
    assert each.cost < shared.cost < min(cost(feeder, powers, curves) for curves in grid)
    assert shared.curves.volt_watt.shape == (2, 2) and each.curves.volt_var.shape == (HOUSES, 4, 2)
    assert each.cost == pytest.approx(cost(feeder, powers, each.curves))
    assert each.stability.loop_gain <= 0.95 and not each.curves.volt_var[:, 0, 1].any()


def test_curves_keep_to_the_standard_where_it_can_hold_the_limit(powers):
    feeder = diffoid.Feeder.from_pandapower(fishbone_net(HOUSES, 1.5 * SPAN), v_max=1.08)
    prices = {"undervoltage_price": 2000.0}
    pv, load_p, load_q = powers
    powers = pv, load_p.clamp(max=4), load_q.clamp(max=2)
    with warnings.catch_warnings(action="error"):
        tuned = diffoid.tune_curves(feeder, *powers, per_inverter=True, prices=prices, steps=12)
    assert tuned.note is None and tuned.cost < cost(feeder, powers, Curves.ieee_1547(), **prices)
    v1, v2 = tuned.curves.volt_watt[..., 0].T
    assert (
        (v1 >= 1.05).all() and (v1 <= 1.09).all() and (v2 - v1 > 0.00999).all() and v2.max() <= 1.1
    )
    voltage, share = tuned.curves.volt_var.unbind(-1)
    supplying, deadband, absorbing = voltage.diff().T
    assert min(supplying.min(), absorbing.min()) > 0.01999 and deadband.max() < 0.06001
    assert 0 < share.max() <= 0.44 and share.min() >= -0.44


@pytest.mark.filterwarnings("ignore:.*IEEE 1547")
def test_quick_inverters_get_curves_that_do_not_oscillate(powers):
    feeder = tiny_feeder()
    slow, quick = (diffoid.tune_curves(feeder, *powers, response_time=s, steps=15) for s in (60, 2))
    assert feeder.stability(slow.curves, response_time=2).oscillates
    assert not quick.stability.oscillates and quick.cost > slow.cost
    with pytest.raises(ValueError, match=r"any useful curve would oscillate.*response_time"):
        diffoid.tune_curves(diffoid.Feeder.fishbone(4, span=3000.0), *powers, response_time=0.1)


@pytest.mark.parametrize(
    "curves",
    [Curves([(1.04, 1), (1.06, 0)]), Curves.as_nzs_4777(), Curves(export_limit=[3.0, 2, 9, 9])],
)
def test_skipping_the_idle_steps_changes_no_cost(powers, curves):
    feeder = tiny_feeder().with_curves(replace(Curves.ieee_1547(), export_limit=1.0))
    skipping = CurveCost(feeder, steps_of(*powers), None)
    assert 0 < skipping.may_act(curves).sum() < len(powers[0]) / 2
    found = skipping(lambda: WithCurves(NoControl(feeder), curves))
    assert found == pytest.approx(cost(feeder, powers, curves), rel=1e-10)


def test_a_sample_of_steps_gives_the_mean_of_all(fishbone):
    export = torch.randn(100_000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    rows, shares = tuning_sample(fishbone, export, 0)
    assert len(rows) < 4000
    for cost in export.square(), (export - 2.5).relu():
        assert float(shares @ cost[rows]) == pytest.approx(float(cost.mean()), rel=0.01)
    assert tuning_sample(fishbone, export[:9000], 0)[0].tolist() == list(range(9000))


def test_bad_shapes_are_named(powers):
    with pytest.raises(ValueError, match=r"pv has shape \(4,\), but must be \(T, H\)"):
        diffoid.tune_curves(tiny_feeder(), powers[0][0], *powers[1:])
    with pytest.raises(ValueError, match=r"load_q has shape .* a row for each row of pv"):
        diffoid.tune_curves(tiny_feeder(), *powers[:2], powers[2][:7])

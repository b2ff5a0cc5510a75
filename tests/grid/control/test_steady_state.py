import math

import numpy as np
import pandapower as pp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffoid
from diffoid import Curves
from diffoid.grid.control import steady_state
from tests.grid.control.support import settle
from tests.support import assert_gradients, fishbone_net, replay

VOLT_WATT = [(1.03, 1.0), (1.05, 0.1)]
VOLT_VAR = [(0.98, 0.1), (1.025, 0.0), (1.06, -0.44)]


def sun(feeder, steps=3):
    shares = torch.rand(steps, len(feeder.rating), generator=torch.Generator().manual_seed(0))
    return feeder.rating * (0.6 + 0.35 * shares.double())


def asked(curves, voltage, pv, rating):
    """The standard's rule, in numpy."""
    q = rating * np.interp(voltage, *curves.volt_var.T)
    p = np.minimum(pv, rating * np.interp(voltage, *curves.volt_watt.T))
    return np.minimum(p, np.sqrt(rating**2 - q**2)), q


def test_pandapower_gives_the_voltages_at_which_the_curves_ask_for_that_power(fishbone):
    curves, pv = Curves(VOLT_WATT, VOLT_VAR), sun(fishbone, 1)[0]
    state, flow = settle(fishbone, curves, pv)
    net = fishbone_net()
    voltage, _ = replay(net, state.p, state.q, fishbone.load_p, fishbone.load_q)
    p, q = asked(curves, voltage[net.sgen.bus], pv.numpy(), fishbone.rating.numpy())
    assert (pv - state.p).max() > 1 and state.q.min() < -0.5
    assert np.allclose(state.p, p, atol=1e-6) and np.allclose(state.q, q, atol=1e-6)
    assert np.allclose(flow.voltage, voltage, atol=1e-9)


@settings(max_examples=12)
@given(st.floats(1.02, 1.05), st.floats(-4, -1.5), st.floats(1.0, 1.05), st.floats(-4, -1.5))
def test_steep_curves_settle(fishbone, knee, width, var_knee, var_width):
    curves = Curves(
        [(knee, 1), (knee + 10**width, 0)], [(var_knee, 0), (var_knee + 10**var_width, -0.6)]
    )
    pv = sun(fishbone)
    state, flow = settle(fishbone, curves, pv)
    p, q = asked(curves, flow.voltage[:, -20:].numpy(), pv.numpy(), fishbone.rating.numpy())
    assert np.allclose(state.p, p, atol=1e-4) and np.allclose(state.q, q, atol=1e-4)


def test_curves_that_do_not_settle_get_a_status(fishbone, monkeypatch):
    monkeypatch.setattr(steady_state, "_MAX_ITERATIONS", 2)
    pv = torch.stack([0 * fishbone.rating, fishbone.rating])
    with pytest.raises(diffoid.SolveError, match=r"\[1\] not converged: the curves reach no"):
        settle(fishbone, Curves(VOLT_WATT), pv)
    state, _ = settle(fishbone, Curves(VOLT_WATT), pv, on_failure="mask")
    assert state.unsettled.tolist() == [False, True] and torch.equal(state.p, pv)


def test_a_collapse_is_named_and_spares_the_other_gradients(fishbone):
    points = torch.tensor(VOLT_WATT, dtype=torch.float64, requires_grad=True)
    load_p = torch.stack([fishbone.load_p, 1000 * fishbone.load_p])
    with pytest.raises(diffoid.SolveError, match=r"\[1\] voltage collapse"):
        settle(fishbone, Curves(points), sun(fishbone, 2), load_p)
    state, _ = settle(fishbone, Curves(points), sun(fishbone, 2), load_p, on_failure="mask")
    alone, _ = settle(fishbone, Curves(points), sun(fishbone, 2)[0])
    both, first = (torch.autograd.grad(each.p.sum(), points)[0] for each in (state, alone))
    assert state.collapsed.tolist() == [False, True] and torch.allclose(both, first)


def test_curves_rescue_an_output_that_alone_would_collapse():
    net = fishbone_net(2)
    net.sgen.sn_mva *= 6000
    feeder = diffoid.Feeder.from_pandapower(net)
    assert not feeder.power_flow(feeder.rating, 0.0, 0.0, 0.0, on_failure="mask").converged
    assert (
        1.04 < settle(feeder, Curves([(1.03, 1), (1.05, 0)]), feeder.rating)[1].voltage.max() < 1.05
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"priority": "active", "volt_watt_base": "available", "volt_var_base": "available"}],
)
def test_gradients_reach_every_input(options):
    feeder = diffoid.Feeder.fishbone(8, span=120.0).with_zip_loads([0.3, 0.3, 0.4])

    def run(volt_watt, volt_var, export_limit, pv, q, load_p, load_q):
        curves = Curves(volt_watt, volt_var, export_limit, **options)
        state, flow = settle(feeder, curves, pv, load_p, load_q, q)
        return state.p, state.q, 100 * flow.voltage

    inputs = {
        "volt_watt": torch.tensor([(1.03, 0.98), (1.05, 0.1)]).expand(8, -1, -1),
        "volt_var": VOLT_VAR,
        "export_limit": 2.8,
        "pv": sun(feeder),
        "q": torch.full((8,), -0.1),
        "load_p": feeder.load_p,
        "load_q": feeder.load_q,
    }
    assert_gradients(run, inputs, step=1e-6, tolerance=1e-4)


def test_the_gradient_of_each_point_matches_finite_differences():
    feeder = diffoid.Feeder.fishbone(4, span=400.0)
    pv = torch.stack([0 * feeder.rating, 0.8 * feeder.rating, feeder.rating])

    def run(volt_watt, volt_var):
        state, _ = settle(feeder, Curves(volt_watt, volt_var), pv)
        return (state.p + 0.3 * state.q).sum()

    points = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (VOLT_WATT, VOLT_VAR)
    ]
    assert all(gradient.abs().min() > 0.1 for gradient in torch.autograd.grad(run(*points), points))
    assert torch.autograd.gradcheck(run, points, atol=1e-3, rtol=1e-4)


def test_the_priority_says_which_power_yields_at_the_rating():
    feeder = diffoid.Feeder.fishbone(2)
    curves = Curves(volt_var=[(1.0, -0.6)], priority=["reactive", "active"])
    state, _ = settle(feeder, curves, 0.96 * feeder.rating)
    assert torch.allclose(state.p / feeder.rating, torch.tensor([0.8, 0.96]).double())
    assert torch.allclose(state.q / feeder.rating, torch.tensor([-0.6, -0.28]).double())


def test_an_export_limit_counts_the_loads_behind_each_meter():
    net = fishbone_net(4)
    net.sgen["name"] = ["H1", "roof", "barn roof", "field"]
    net.sgen["sn_mva"] = [0.01, 0.01, 0.03, 0.01]
    net.sgen.loc[2, "bus"] = net.sgen.bus[1]
    net.load.loc[3, "bus"] = net.load.bus[2]
    pp.create_load(net, net.sgen.bus[0], 0.0, name="next door")
    feeder, load_p = diffoid.Feeder.from_pandapower(net), [1.0, 2.0, 3.0, 4.0, 5.0]
    state, _ = settle(feeder, Curves(export_limit=2.0), 9.0, load_p, 0.0)
    assert state.p.tolist() == [3.0, 2.5, 3.5, 2.0]
    state, _ = settle(feeder, Curves(export_limit=[math.inf, 0, 0, 20]), 9.0, load_p, 0.0)
    assert state.p.tolist() == [9.0, 0.5, 1.5, 9.0]


def test_an_inverter_with_no_supply_does_nothing():
    net = fishbone_net(2)
    net.sgen.loc[1, "in_service"] = False
    state, _ = settle(diffoid.Feeder.from_pandapower(net), Curves(volt_var=VOLT_VAR), 1.0)
    assert state.q[0] != 0 and state.q[1] == 0


def test_a_feeder_with_more_inverters_than_a_krylov_space_settles():
    feeder = diffoid.Feeder.fishbone(300)
    curves, pv = Curves([(1.035, 1), (1.04, 0)], VOLT_VAR), sun(feeder, 1)
    state, flow = settle(feeder, curves, pv)
    p, _ = asked(curves, flow.voltage[:, -300:].numpy(), pv.numpy(), feeder.rating.numpy())
    assert (pv > state.p).sum() > 100 and np.allclose(state.p, p, atol=1e-6)

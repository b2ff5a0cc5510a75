"""Nets with asymmetric loads and sgens, against `runpp_3ph`."""

import math

import numpy as np
import pandapower as pp
import pytest
import torch
from pandapower.toolbox import reindex_buses

import diffoid
from diffoid import Feeder
from tests.grid.readers.pandapower.support import CABLE, assign, solve_three_phases

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
OUTPUT = [12, 40, 9], [-2, 3, -1]


@pytest.fixture
def net(net):
    """The balanced net on a weak source, with a home, a farm on two phases, and a roof."""
    assign("ext_grid", s_sc_max_mva=8.0, rx_max=0.3, x0x_max=2.0, r0x0_max=0.2)(net)
    assign("line", r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=120.0)(net)
    zero_sequence = {"vk0_percent": 5.0, "vkr0_percent": 1.2, "si0_hv_partial": 0.9}
    assign("trafo", vector_group="Dyn", mag0_percent=100.0, mag0_rx=0.0, **zero_sequence)(net)
    net.sgen["type"] = "wye"
    pp.create_asymmetric_load(net, 3, p_b_mw=0.006, q_b_mvar=0.001, name="home")
    pp.create_asymmetric_load(net, 2, p_a_mw=0.004, p_c_mw=0.012, scaling=0.5, name="farm")
    pp.create_asymmetric_sgen(net, 3, p_c_mw=0.009, q_c_mvar=-0.001, sn_mva=0.012, name="roof")
    return net


def own_flow(feeder):
    return feeder.power_flow(*OUTPUT, feeder.load_p, feeder.load_q)


TRAPS = {
    "as it is": lambda net: None,
    "delta": lambda net: (
        assign("asymmetric_load", type="delta")(net),
        assign("sgen", type="delta")(net),
    ),
    "earthed on both sides": assign("trafo", vector_group="YNyn", shift_degree=0.0, tap_pos=1.0),
    "zigzag": assign("trafo", vector_group="Yzn"),
    "out of service": assign("asymmetric_load", in_service=[False, True]),
    "open switch in a mesh": lambda net: (
        pp.create_switch(net, 4, pp.create_line(net, 3, 4, 0.1, CABLE), "l", closed=False),
        assign("line", r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=120.0)(net),
    ),
    "unsupplied bus": assign("line", in_service=[True, True, False]),
    "shunt": lambda net: pp.create_shunt(net, 3, -0.01),
    "at the slack": lambda net: pp.create_asymmetric_load(net, 0, 0.1),
    "any numbering and base": lambda net: (
        reindex_buses(net, {0: 90, 1: 7, 2: 31, 3: 0, 4: 12}),
        net.update(sn_mva=7.0),
    ),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_the_power_flow_is_runpp_3phs(net, trap):
    TRAPS[trap](net)
    flow = own_flow(Feeder.from_pandapower(net))
    phasor, loading = solve_three_phases(net)
    np.testing.assert_allclose(flow.phasor, phasor, rtol=0, atol=1e-6)
    np.testing.assert_allclose(flow.loading, loading, rtol=0, atol=1e-5)


def test_a_row_is_split_only_where_its_phases_differ(net):
    pp.create_asymmetric_load(net, 4, 0.001, 0.001, 0.001, name="a")
    before = pp.to_json(net)
    feeder = Feeder.from_pandapower(net)
    assert pp.to_json(net) == before
    assert feeder.load_names == ("a", "b", "c", "home", "farm.1", "farm.3", "a#asymmetric")
    assert feeder.load_p.tolist() == pytest.approx([20, 30, 25, 6, 2, 6, 3])
    assert feeder.inverter_names == ("sgen0", "sgen1", "roof")
    assert feeder.bus_names[2:5] == ("0.3", "1.1", "1.2")
    assert feeder.correlation(1000.0)[1, 2] == pytest.approx(math.exp(-0.75))


def test_plans_are_written_back_one_after_another(net):
    net.sgen["type"], net.asymmetric_load["type"] = "PV", ["wye", "delta"]
    with pytest.warns(UserWarning, match="'sgen sgen0', 'sgen sgen1' counts here.*runpp_3ph"):
        feeder = Feeder.from_pandapower(net, v_min=0.8, v_max=1.04)
    feeder = feeder.with_inverters(15.0, at=["farm.3", "b", "home"])
    forecast = torch.tensor([[0.0], [0.9]]) * feeder.rating
    plan = diffoid.OIDLayer(feeder)(forecast, None, 0.1 * feeder.load_p, 0.1 * feeder.load_q)
    for hour in 0, 1:
        net = diffoid.plan_to_pandapower(plan, feeder, net, hour)
        phasor = solve_three_phases(net)[0]
        np.testing.assert_allclose(phasor, plan.phasor[hour], rtol=0, atol=1e-6)
    assert abs(phasor).max() == pytest.approx(1.04, abs=1e-5)
    assert (len(net.sgen), len(net.asymmetric_sgen)) == (3, 3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (assign("line", r0_ohm_per_km=[0.8, math.nan, 0.8]), "line '1'.*r0_ohm_per_km"),
        (assign("trafo", vector_group=None), "trafo '0'.*vector_group"),
        (assign("trafo", vector_group="YNd"), "runpp_3ph cannot build it"),
    ],
)
def test_without_zero_sequence_data_it_is_runpps(net, change, cause):
    change(net)
    with pytest.warns(UserWarning, match=f"read as balanced.*{cause}"):
        feeder = Feeder.from_pandapower(net, v_max=1.02).with_inverters(30.0, at="farm.1")
    plan = diffoid.OIDLayer(feeder)(0.9 * feeder.rating, None, 0.1 * feeder.load_p, 0.0)
    written = diffoid.plan_to_pandapower(plan, feeder, net)
    pp.runpp(written, tolerance_mva=1e-10, numba=False)
    np.testing.assert_allclose(written.res_bus.vm_pu, plan.voltage, rtol=0, atol=1e-8)

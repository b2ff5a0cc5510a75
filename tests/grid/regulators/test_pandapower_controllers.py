"""Live tap and shunt controllers, against pandapower running them."""

import copy
import json
from functools import cache

import numpy as np
import pandapower as pp
import pytest
import torch
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller.shunt_control import DiscreteShuntController

import diffoid

SHARES = (1.0, -0.9)


def two_levels(**tap):
    net = copy.deepcopy(_two_levels())
    net.trafo = net.trafo.assign(**tap)
    return net


@cache
def _two_levels():
    """110, 20 and 0.4 kV, with indices that are not the rows' numbers."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 5, [110, 20, 20, 0.4, 10], index=[9, 7, 5, 3, 1])
    pp.create_ext_grid(net, 9, vm_pu=1.01)
    pp.create_transformer(net, 9, 7, "25 MVA 110/20 kV", index=4, name="main")
    pp.create_transformer(net, 5, 3, "0.63 MVA 20/0.4 kV", index=2, name="street")
    pp.create_transformer3w(net, 9, pp.create_bus(net, 20), 1, "63/25/38 MVA 110/20/10 kV")
    pp.create_line(net, 7, 5, 9.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, buses[1:], [12.0, 3.0, 0.4, 25.0], q_mvar=[6.0, 1.0, 0.15, 12.0])
    for table in net.trafo, net.trafo3w:
        table["tap_min"], table["tap_max"] = -3, 3
    return net


def discrete(net):
    DiscreteTapControl(net, 4, 1.0, 1.025)
    DiscreteTapControl.from_tap_step_percent(net, 2, 1.0)


def shunt(net):
    pp.create_shunt(net, 5, q_mvar=-0.7, step=1, max_step=5)
    DiscreteShuntController(net, 0, 1.0, tol=0.008)


def shunt_that_resets(net):
    pp.create_shunt(net, 5, q_mvar=-0.7, step=5, max_step=5)
    DiscreteShuntController(net, 0, 0.98, tol=0.03, reset_at_init=True)


CASES = {
    "discrete": (discrete, {}),
    "tap on the low side": (discrete, {"tap_side": "lv", "tap_step_degree": 20.0}),
    "several at once": (lambda net: DiscreteTapControl(net, [4, 2], 0.99, 1.02), {}),
    "three windings": (lambda net: DiscreteTapControl(net, 0, 1.0, 1.02, element="trafo3w"), {}),
    "shunt": (shunt, {}),
    "shunt from step 0": (shunt_that_resets, {}),
}


def flows(feeder):
    shares = torch.tensor(SHARES, dtype=torch.float64)[:, None]
    return feeder.power_flow(0.0, 0.0, shares * feeder.load_p, shares * feeder.load_q)


def solved(net, share, **options):
    net = copy.deepcopy(net)
    net.load["scaling"] = share
    pp.runpp(net, numba=False, tolerance_mva=1e-10, **options)
    return net


@pytest.mark.parametrize("case", CASES)
def test_controllers_settle_as_in_pandapower(case, tmp_path):
    add, tap = CASES[case]
    add(net := two_levels(**tap))
    pp.to_json(net, tmp_path / "net.json")
    feeder = diffoid.read_feeder(tmp_path / "net.json", regulators="live")
    flow = flows(feeder)
    assert len(flow.taps.unique(dim=0)) == 2
    for row, share in enumerate(SHARES):
        expected = solved(net, share, run_control=True)
        np.testing.assert_allclose(flow.voltage[row], expected.res_bus.vm_pu, atol=1e-8)
        tables = expected.res_line, expected.res_trafo, expected.res_trafo3w
        loading = np.concatenate([table.loading_percent for table in tables])
        np.testing.assert_allclose(100 * flow.loading[row], loading, atol=1e-5)


def test_a_continuous_tap_holds_its_set_point():
    ContinuousTapControl(net := two_levels(), 4, 1.02, tol=1e-4)
    feeder = diffoid.Feeder.from_pandapower(net, regulators="live")
    assert feeder.regulator_names == ("trafo.main",) and net.trafo.tap_pos[4] == 0
    flow = flows(feeder)
    for row, share in enumerate(SHARES):
        expected = solved(net, share, run_control=True)
        np.testing.assert_allclose(flow.voltage[row], expected.res_bus.vm_pu, atol=2e-4)
        expected.trafo.loc[4, "tap_pos"] = float(flow.taps[row])
        at_my_tap = solved(expected, share).res_bus.vm_pu
        np.testing.assert_allclose(flow.voltage[row], at_my_tap, atol=1e-8)


def test_three_phases():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    zero = {"vk0_percent": 6, "vkr0_percent": 1.4, "mag0_percent": 100, "mag0_rx": 0}
    net.trafo = net.trafo.assign(**zero, si0_hv_partial=0.9, vector_group="Dyn")
    pp.create_asymmetric_load(net, 1, 0.08, 0.05, 0.03, 0.04, 0.03, 0.02)
    DiscreteTapControl(net, 0, 0.995, 1.03)
    feeder = diffoid.Feeder.from_pandapower(net, regulators="live")
    flow = feeder.power_flow(0.0, 0.0, feeder.load_p, feeder.load_q)
    assert flow.taps.tolist() == [-2] and 0.995 < flow.voltage[3:].mean() < 1.03
    net.trafo["tap_pos"] = -2
    pp.runpp_3ph(net, numba=False)
    expected = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()
    np.testing.assert_allclose(flow.voltage, expected, atol=1e-5)


def test_a_band_narrower_than_a_step_hunts():
    DiscreteTapControl(net := two_levels(), 4, 1.0001, 1.0002)
    with pytest.raises(diffoid.SolveError, match=r"hunting: the control of 'trafo\.main'"):
        flows(diffoid.Feeder.from_pandapower(net, regulators="live"))


def test_what_does_not_move_is_named():
    discrete(net := two_levels())
    with pytest.warns(UserWarning, match=r"'trafo\.main', 'trafo\.street' are frozen"):
        assert not flows(diffoid.Feeder.from_pandapower(net)).taps.any()
    ConstControl(net, "load", "p_mw", 0)
    with pytest.warns(UserWarning, match="controller '2' of the net will not run"):
        diffoid.Feeder.from_pandapower(net, regulators="live")
    discrete(net := two_levels(tap_changer_type=None))
    with pytest.warns(UserWarning, match="changes nothing.*tap_changer_type"):
        diffoid.Feeder.from_pandapower(net, regulators="live")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("element_index", 77, "controller 0 is damaged .the net has no trafo 77"),
        ("element", "bus", "controls a 'bus'"),
        ("side", "up", "side of controller 0"),
        ("vm_lower_pu", {"_module": "os", "_class": "system", "_object": "x"}, "vm_lower_pu of"),
        ("vm_lower_pu", 1.2, "is above its upper one"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*will not run")
def test_a_damaged_controller_is_named_and_still_reads_frozen(key, value, message, tmp_path):
    DiscreteTapControl(net := two_levels(), 4, 1.0, 1.025)
    content = json.loads(pp.to_json(net))
    stored = content["_object"]["controller"]
    table = json.loads(stored["_object"])
    record = table["data"][0][0]
    record["_object"] = json.dumps(json.loads(record["_object"]) | {key: value})
    stored["_object"] = json.dumps(table)
    (path := tmp_path / "net.json").write_text(json.dumps(content))
    with pytest.raises(diffoid.FeederError, match=message):
        diffoid.read_feeder(path, regulators="live")
    assert diffoid.read_feeder(path).regulators == "frozen"

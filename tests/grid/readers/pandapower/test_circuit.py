"""Each trap of a pandapower net, on a small one, against pandapower's own power flow."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
import torch
from pandapower.control import ContinuousTapControl
from pandapower.toolbox import reindex_buses, reindex_elements

import diffoid
from diffoid import Feeder, FeederError
from tests.grid.readers.pandapower.support import CABLE, TRAFO, assign, loading_of, own_flow


def assert_matches(feeder, net):
    flow = own_flow(feeder, net)
    pp.runpp(net, tolerance_mva=1e-10, max_iteration=50, numba=False)
    buses = net.res_bus.loc[net.bus.index].fillna(0)
    expected = buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))
    np.testing.assert_allclose(flow.phasor, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(flow.voltage, buses.vm_pu, rtol=0, atol=1e-9)
    np.testing.assert_allclose(flow.loading, loading_of(net), rtol=0, atol=1e-8)
    branches = ("line", "trafo", "trafo3w", "impedance")
    losses = sum(net[f"res_{kind}"].pl_mw.sum() for kind in branches)
    return float(flow.losses) - 1000 * losses


def mesh(net):
    return pp.create_line(net, 3, 4, 0.1, CABLE)


def bus_switch(closed=True, z_ohm=0.0):
    def change(net):
        net.load.loc[1, "bus"] = bus = pp.create_bus(net, 0.4)
        pp.create_switch(net, 3, bus, "b", closed=closed, z_ohm=z_ohm)

    return change


def second_transformer(closed):
    def change(net):
        pp.create_switch(net, 4, pp.create_transformer(net, 0, 4, TRAFO), "t", closed=closed)

    return change


def island_with_a_slack(net):
    start, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, start, vm_pu=0.98, va_degree=20)
    pp.create_line(net, start, end, 0.2, CABLE)
    pp.create_load(net, end, 0.03)


def three_windings(net):
    middle = pp.create_bus(net, 10)
    net.trafo["in_service"] = False
    ratings, short_circuit = (0.5, 0.3, 0.25), (5, 6, 6, 1, 1, 1)
    pp.create_transformer3w_from_parameters(
        net, 0, middle, 1, 20, 10, 0.4, *ratings, *short_circuit, 0.5, 0.3, 30, 150
    )
    pp.create_load(net, middle, 0.1)


def renumber(net):
    pp.create_switch(net, 4, mesh(net), "l", closed=False)
    reindex_buses(net, {0: 900, 1: 7, 2: 31, 3: 0, 4: 12})
    reindex_elements(net, "line", [40, 3, 11, 0])
    reindex_elements(net, "load", [9, 2, 5])
    net["bus"] = net.bus.iloc[[3, 0, 4, 2, 1]]


def zip_loads(net):
    net.load.loc[0, ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 30, 50, 100


def chosen_model(net):
    net.trafo["i0_percent"] = 5.0
    pp.set_user_pf_options(net, trafo_model="pi")


TRAPS = {
    "as it is": lambda net: None,
    "tap on the high side": assign("trafo", tap_pos=-2.0),
    "tap on the low side": assign("trafo", tap_side="lv", tap_pos=1.0),
    "tap that shifts the phase": assign("trafo", tap_step_degree=30.0, tap_pos=2.0),
    "winding off the bus's voltage": assign("trafo", vn_lv_kv=0.42),
    "30° shift": assign("trafo", shift_degree=30.0),
    "parallel lines": assign("line", parallel=[2, 1, 3]),
    "two lines side by side": lambda net: pp.create_line(net, 1, 2, 0.4, CABLE),
    "mesh": mesh,
    "open line switch": lambda net: pp.create_switch(net, 4, mesh(net), "l", closed=False),
    "closed bus switch": bus_switch(),
    "bus switch with impedance": bus_switch(z_ohm=0.01),
    "open bus switch": bus_switch(closed=False),
    "closed transformer switch": second_transformer(True),
    "open transformer switch": second_transformer(False),
    "line out of service": assign("line", in_service=[True, False, True]),
    "bus out of service": assign("bus", in_service=[True, True, True, True, False]),
    "load out of service": assign("load", in_service=[True, False, True]),
    "sgen out of service": assign("sgen", in_service=[False, True]),
    "unsupplied bus": lambda net: pp.create_load(net, pp.create_bus(net, 0.4), 0.01),
    "scaled loads": assign("load", scaling=[0.6, 0, 2]),
    "generators scaled to nothing": assign("sgen", scaling=0.0),
    "shunt": lambda net: pp.create_shunt(net, 3, -0.01, step=2, max_step=3, vn_kv=0.42),
    "storage": lambda net: pp.create_storage(net, 3, -0.02, 0.1, q_mvar=0.004, scaling=0.5),
    "motor": lambda net: pp.create_motor(net, 2, 0.01, 0.8, 90, loading_percent=70, scaling=0.9),
    "ward": lambda net: pp.create_ward(net, 2, 0.01, 0.002, 0, 0.004),
    "one-sided impedance": lambda net: pp.create_impedance(net, 3, 4, 0.4, 0.2, 1, 0.5, 0.1),
    "three windings": three_windings,
    "two slacks": lambda net: pp.create_ext_grid(net, 3, vm_pu=1.0, va_degree=-150),
    "slack out of service": lambda net: pp.create_ext_grid(net, 3, in_service=False),
    "island with a slack": island_with_a_slack,
    "generator as the slack": lambda net: (
        net.ext_grid.drop(0, inplace=True),
        pp.create_gen(net, 0, 0, 1.03, slack=True),
    ),
    "unmodelled but out of service": lambda net: pp.create_gen(net, 3, 0.1, in_service=False),
    "any numbering": renumber,
    "voltage-dependent load": zip_loads,
    "other base power": lambda net: net.update(sn_mva=37.0, f_hz=60.0),
    "the net's own options": chosen_model,
    "derated lines": assign("line", df=[0.8, 1, 0.5], parallel=[2, 1, 1]),
    "derated transformers": assign("trafo", df=0.7, parallel=2, vn_hv_kv=21.0),
    "lines with no rating": assign("line", max_i_ka=[math.nan, 0.2, math.inf]),
    "lines with no shunt": assign("line", c_nf_per_km=0.0),
    "loading by power": lambda net: pp.set_user_pf_options(net, trafo_loading="power"),
    "three windings by power": lambda net: (three_windings(net), TRAPS["loading by power"](net)),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_the_power_flow_is_pandapowers(net, trap):
    TRAPS[trap](net)
    surplus_losses = assert_matches(Feeder.from_pandapower(net), net)
    if trap != "bus switch with impedance":  # pandapower lists no losses for a switch
        assert abs(surplus_losses) < 1e-6


def test_a_saved_net_with_many_traps_reads_the_same(net, tmp_path):
    for trap in "tap on the high side", "closed bus switch", "storage", "shunt", "unsupplied bus":
        TRAPS[trap](net)
    for change in zip_loads, chosen_model, island_with_a_slack:
        change(net)
    reindex_buses(net, {bus: 100 - 7 * bus for bus in net.bus.index})
    pp.to_json(net, tmp_path / "grid.json")
    assert_matches(
        diffoid.read_feeder(tmp_path / "grid.json"), pp.from_json(tmp_path / "grid.json")
    )


def test_a_huge_bus_number_takes_no_memory(net, template):
    reindex_buses(net, {4: 4_000_000_000})
    voltages = [own_flow(Feeder.from_pandapower(n), n).voltage for n in (net, template)]
    torch.testing.assert_close(*voltages)


def test_the_net_is_left_as_it_is(net):
    renumber(net)
    before = pp.to_json(net)
    Feeder.from_pandapower(net)
    assert pp.to_json(net) == before


def test_names_ratings_and_loads_keep_their_rows(net):
    net.load["name"], net.load["scaling"] = ["x", None, "x"], 0.5
    net.load["in_service"] = [True, False, True]
    net.sgen["scaling"], net.sgen["sn_mva"] = 0.0, [math.nan, 0.05]
    feeder = Feeder.from_pandapower(net)
    assert feeder.load_names == ("x#0", "1", "x#2")
    assert feeder.inverter_names == ("sgen0", "sgen1")
    assert feeder.load_p.tolist() == pytest.approx([10, 15, 12.5])
    assert feeder.rating.tolist() == pytest.approx([math.hypot(12, 2), 50])


def test_limits_come_from_the_caller_then_the_net_then_the_defaults(net):
    pp.create_line(net, 4, pp.create_bus(net, 0.4, min_vm_pu=0.95, max_vm_pu=1.04), 0.1, CABLE)
    pp.create_bus(net, 0.4)
    feeder = Feeder.from_pandapower(net)
    assert feeder.v_min.tolist() == [0.9] * 5 + [0.95, 0]
    assert feeder.v_max.tolist() == [1.1] * 5 + [1.04, 1.1]
    assert Feeder.from_pandapower(net, v_max=1.06).v_max.tolist() == [1.06] * 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_xward(net, 3, 0, 0, 0, 0, 1, 1, 1, name="X"), "xward 'X'"),
        (lambda net: pp.create_dcline(net, 3, 4, 0.01, 0, 0, 1, 1, name="D"), "dcline 'D'"),
        (lambda net: pp.create_svc(net, 3, 1, -10, 1, 145, name="S"), "svc 'S'"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
        (assign("ext_grid", in_service=False), "no slack"),
        (assign("line", length_km=[0.1, 0, 0.1]), "line '1'.*no positive impedance"),
        (assign("line", r_ohm_per_km=[0.1, 0.1, math.nan]), "line '2': r_ohm_per_km is not"),
        (assign("trafo", vkr_percent=50.0), "trafo '0'.*vk_percent"),
        (assign("load", bus=[2, 99, 4]), "load 'b': its bus is not in"),
        (assign("load", p_mw=[0.1, "much", 0.1]), "load 'b': p_mw is not"),
        (assign("load", in_service=[True, None, True]), "load 'b': in_service must be"),
        (assign("sgen", sn_mva=math.nan, p_mw=math.nan), "'sgen0', 'sgen1'.*set its sn_mva"),
        (assign("bus", min_vm_pu=1.1, max_vm_pu=0.9), "bus '0' has v_min=1.1"),
        (lambda net: net.load.set_index(pd.Index([0, 1, 1]), inplace=True), "index occurs twice"),
    ],
)
def test_what_cannot_be_modelled_is_named(net, change, message):
    change(net)
    with pytest.raises(FeederError, match=message):
        Feeder.from_pandapower(net)


@pytest.mark.parametrize("name", ["f_hz", "sn_mva"])
def test_a_base_that_is_no_number_is_named(net, name):
    net[name] = math.nan
    with pytest.raises(FeederError, match=f"{name} is nan"):
        Feeder.from_pandapower(net)


def test_a_controller_gets_a_warning(net):
    ContinuousTapControl(net, 0, 1.05)
    with pytest.warns(UserWarning, match="controller '0' of the net will not run"):
        assert_matches(Feeder.from_pandapower(net), net)


def test_a_path_is_not_a_net():
    with pytest.raises(ValueError, match=r"net is a str.*read_feeder"):
        Feeder.from_pandapower("grid.json")


@pytest.mark.parametrize(
    ("scale", "origin", "metres"),
    [
        ((1, 1), (4e5, 5e6), math.hypot(500, 250)),
        ((1 / 55_597.5, 1 / 111_195), (8, 60), math.hypot(500, 250)),
        ((0.01, 0.01), (0, 1e4), 750),
    ],
    ids=["metres", "degrees", "a diagram, so along the lines"],
)
def test_distances(net, scale, origin, metres):
    points = np.array([[0, 0], [0, 0], [200, 0], [500, 0], [0, 250]]) * scale + origin
    net.bus["geo"] = [f'{{"coordinates": {point}, "type": "Point"}}' for point in points.tolist()]
    correlation = Feeder.from_pandapower(net).correlation(1000.0)
    assert correlation[0, 1] == pytest.approx(math.exp(-metres / 1000), rel=1e-4)


def test_inverters_are_added_at_the_loads(net):
    feeder = Feeder.from_pandapower(net)
    assert feeder.with_inverters(5).inverter_names == ("sgen0", "sgen1", "a", "b", "c")
    chosen = feeder.with_inverters([7, 9], at=["C", "a"])
    assert chosen.inverter_names[2:] == ("c", "a")
    assert chosen.rating.tolist() == [15, 50, 7, 9]
    pp.create_sgens(net, [4, 2], [0.005, 0.008])
    assert_matches(chosen, net)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, ["b", "z"]), "at names 'z', but the feeder's loads are 'a', 'b', 'c'"),
        ((5, ["b", "B"]), "'b' more than once"),
        ((5, "a"), "already has an inverter named 'a'"),
        ((5, []), "no load"),
        ((0, "b"), r"rating_kva\[0\] is 0"),
        (([1, 2], "b"), "rating_kva has shape"),
    ],
)
def test_a_bad_place_or_rating_is_named(template, arguments, message):
    feeder = Feeder.from_pandapower(template).with_inverters(5, at="a")
    with pytest.raises(ValueError, match=message):
        feeder.with_inverters(*arguments)


def test_every_line_and_transformer_has_a_name(net):
    net.line["name"], net.line["in_service"] = ["main", None, "spur"], [True, False, True]
    names = "line.main", "line.1", "line.spur", "trafo.0"
    assert Feeder.from_pandapower(net).branch_names == names


GENERATORS = {
    "one": lambda net: pp.create_gen(net, 3, 0.02, 1.0, scaling=0.5),
    "two on a bus, and one apart": lambda net: pp.create_gens(net, [3, 3, 4], 0.01, vm_pu=1.0),
    "at the slack": lambda net: pp.create_gen(net, 0, 0.01, 1.01),
    "beside a voltage-dependent load": lambda net: (zip_loads(net), GENERATORS["one"](net)),
    "past a limit that does not count": lambda net: pp.create_gens(
        net, [3, 4], 0.01, vm_pu=1.01, min_q_mvar=-1, max_q_mvar=[0.002, 1]
    ),
    "at a limit that counts": lambda net: (
        GENERATORS["past a limit that does not count"](net),
        pp.set_user_pf_options(net, enforce_q_lims=True),
    ),
}


@pytest.mark.parametrize("case", GENERATORS)
def test_a_generator_holds_its_voltage_at_the_nets_own_powers(net, case):
    GENERATORS[case](net)
    with pytest.warns(UserWarning, match="generator '0'.* reactive power is held"):
        assert_matches(Feeder.from_pandapower(net), net)


def test_a_voltage_that_no_generator_can_hold_is_named(net):
    pp.create_gen(net, 3, -50.0, 1.0)
    with pytest.raises(FeederError, match="no power flow in which the generators hold"):
        Feeder.from_pandapower(net)


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_a_grid_that_needs_its_generators_control_is_refused():
    with pytest.raises(FeederError, match=r"needs generator '0'.* to control its voltage"):
        Feeder.from_pandapower(pandapower.networks.case118())


@pytest.mark.parametrize("column", ["tap_changer_type", "tap_side", "tap_step_percent"])
def test_an_ignored_tap_gets_a_warning(net, template, column):
    lacking = {"tap_step_degree": math.nan, column: math.nan if "step" in column else None}
    assign("trafo", tap_pos=2.0, **lacking)(net)
    with pytest.warns(UserWarning, match=f"tap_pos of trafo '0' is ignored.*no {column}"):
        feeder = Feeder.from_pandapower(net)
    untapped = own_flow(Feeder.from_pandapower(template), template)
    torch.testing.assert_close(own_flow(feeder, net).voltage, untapped.voltage)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("columns", [{"tap_pos": 2.0}, {"tap_changer_type": None}])
def test_a_tap_that_counts_or_is_neutral_gets_none(net, columns):
    assign("trafo", **columns)(net)
    Feeder.from_pandapower(net)


def test_a_plan_passes_over_an_idle_sgen(net):
    net.sgen.loc[0, ["p_mw", "q_mvar", "sn_mva"]] = 0.0, 0.0, math.nan
    with pytest.warns(UserWarning, match="sgen 'sgen0' has neither power nor a rating"):
        feeder = Feeder.from_pandapower(net).with_inverters(9.0, at="b")
    assert feeder.inverter_names == ("sgen1", "b")
    plan = diffoid.OIDLayer(feeder)([30.0, 7.0], None, feeder.load_p, feeder.load_q)
    written = diffoid.plan_to_pandapower(plan, feeder, net)
    assert written.sgen.p_mw.tolist() == pytest.approx([0, 0.03, 0.007], abs=1e-6)

"""Sgens and storage as a net sets them, against `runpp`: alone, in plans and over time."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import torch
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import diffoid
from diffoid.grid.feeder import internals
from diffoid.grid.readers.pandapower.json_file import load_net


def voltages(net, **options):
    pp.runpp(net, numba=False, tolerance_mva=1e-11, **options)
    return net.res_bus.vm_pu.to_numpy()


def add_random_devices(net, seed):
    draw = np.random.default_rng(seed)

    def sometimes(low, high, otherwise=np.nan):
        return np.where(draw.random(8) < 0.5, draw.uniform(low, high, 8), otherwise)

    net.sgen = net.sgen.iloc[:0]
    pp.create_sgens(
        net,
        draw.integers(2, 5, 8),
        p_mw=draw.uniform(0.015, 0.03, 8),
        q_mvar=sometimes(-0.008, 0.008, 0.0),
        sn_mva=0.035,
        max_p_mw=sometimes(0.015, 0.03),
        min_q_mvar=sometimes(-0.006, 0),
        max_q_mvar=sometimes(0, 0.006),
    )
    for name in "a", "spare", "off":  # the first has a load's name
        p, q = draw.uniform(-0.01, 0.01, 2)
        bus, scaling = draw.integers(2, 5), draw.uniform(0.5, 1)
        pp.create_storage(net, bus, p, 0.1, q, scaling=scaling, name=name, in_service=name != "off")
    with warnings.catch_warnings(action="ignore"):
        feeder = diffoid.Feeder.from_pandapower(net, v_max=1.03)
    return feeder, 1000 * torch.tensor(net.sgen.p_mw.to_numpy())


@pytest.mark.parametrize("seed", range(3))
def test_random_settings_agree_with_runpp_and_hold_in_a_plan(net, seed):
    feeder, sun = add_random_devices(net, seed)
    loads = feeder.load_p, feeder.load_q
    limits = {"enforce_p_lims": True, "enforce_q_lims": True}
    outcome = diffoid.simulate(feeder, None, sun[None], *loads)
    np.testing.assert_allclose(outcome.voltage[0], voltages(net, **limits), atol=1e-9)

    plan = diffoid.OIDLayer(feeder)(sun, None, *loads)
    planned = diffoid.plan_to_pandapower(plan, feeder, net)
    np.testing.assert_allclose(plan.voltage, voltages(planned, **limits), atol=1e-7)
    assert plan.voltage.max() == pytest.approx(1.03, abs=1e-5)
    fixed = net.sgen.q_mvar != 0
    np.testing.assert_allclose(planned.sgen.q_mvar[fixed], net.res_sgen.q_mvar[fixed], atol=1e-12)


def test_a_set_point_beyond_the_limits_is_named_and_crossed_limits_are_refused(net):
    net.sgen["max_q_mvar"] = 0.001
    with pytest.warns(UserWarning, match="set point of 'sgen1' is beyond its .*max_q_mvar"):
        diffoid.Feeder.from_pandapower(net)
    net.sgen["min_q_mvar"] = 0.002
    crossed = pytest.raises(diffoid.FeederError, match="'sgen0' may give 2 to 1 kvar")
    with crossed, warnings.catch_warnings(action="ignore"):
        diffoid.Feeder.from_pandapower(net)


def test_loads_that_leave_out_the_storage_keep_it_at_the_nets_power(net):
    feeder, sun = add_random_devices(net, 0)
    assert (feeder.load_names, feeder.storage_names) == (("a", "b", "c"), ("a", "spare", "off"))
    assert feeder.with_inverters(1.0).inverter_names[8:] == ("a", "b", "c")
    whole, short = (
        (internals(feeder).load_p, internals(feeder).load_q),
        (feeder.load_p, feeder.load_q),
    )
    for run in (
        lambda loads: feeder.power_flow(sun, 0.0, *loads),
        lambda loads: diffoid.simulate(feeder, None, sun[None], *loads),
        lambda loads: diffoid.OIDLayer(feeder)(sun, None, *loads),
    ):
        assert torch.equal(run(whole).voltage, run(short).voltage)
    layer = diffoid.OIDLayer(feeder)
    for loads in whole, short:
        plan = layer(sun, None, *loads, warm_start=layer(sun, None, *short))
        assert torch.equal(plan.presumed_load_p, loads[0])
    dependent = feeder.with_zip_loads([[1.0, 0, 0]] * 3)
    assert dependent.load_names == feeder.load_names


def test_a_plan_replays_past_the_nets_own_controls(net):
    pp.create_gen(net, 2, 0.01, vm_pu=1.0)
    net.sgen["min_p_mw"] = net.sgen.p_mw
    pp.set_user_pf_options(net, enforce_p_lims=True)
    ConstControl(net, "sgen", "p_mw", [0], [0], DFData(pd.DataFrame({0: [0.0]}))).time_step(net, 0)
    with warnings.catch_warnings(action="ignore"):
        feeder = diffoid.Feeder.from_pandapower(net, v_max=1.03)
    plan = diffoid.OIDLayer(feeder)(0.9 * feeder.rating, None, 0.0, 0.0)
    planned = diffoid.plan_to_pandapower(plan, feeder, net)
    assert plan.curtailment.sum() > 1 and not planned.controller.in_service.any()
    np.testing.assert_allclose(plan.voltage, voltages(planned, run_control=True), atol=1e-8)


def test_an_envelope_is_written_for_one_step(net):
    feeder, sun = add_random_devices(net, 1)
    loads = {"load_p": 0.5 * feeder.load_p, "load_q": feeder.load_q}
    forecast = torch.stack([0 * sun, sun])
    envelope = diffoid.EnvelopeLayer(feeder)(forecast, forecast[:, None], **loads)
    held = diffoid.simulate(feeder, envelope[1], sun[None], **loads).voltage.max()
    assert 1.03 - 1e-3 < held < 1.03 + 1e-5
    own = {"load_p": feeder.load_p, "load_q": feeder.load_q}
    for given, step in ({"pv": sun, **loads},) * 2, ({}, {"pv": feeder.rating, **own}):
        written = diffoid.plan_to_pandapower(envelope, feeder, net, 1, **given)
        outcome = diffoid.simulate(feeder, envelope[1], **step | {"pv": step["pv"][None]})
        np.testing.assert_allclose(outcome.voltage[0], voltages(written), atol=1e-9)
        assert outcome.curtailed.sum() > 1
    with pytest.raises(ValueError, match=r"pv has shape \(2, 8\), but must be for one step"):
        diffoid.plan_to_pandapower(envelope, feeder, net, 1, pv=forecast)
    plan = diffoid.OIDLayer(feeder)(sun, None, **own)
    with pytest.raises(ValueError, match="pv is for an envelope"):
        diffoid.plan_to_pandapower(plan, feeder, net, pv=sun)


def gap_over_time(net, steps):
    """The largest gap in pu to `runpp` over a random history, with a column for each device."""
    feeder, draw = diffoid.Feeder.from_pandapower(net), np.random.default_rng(0)
    columns = {"timestamp": pd.date_range("2025-06-21 10:00", periods=steps, freq="15min")}
    tables = {"pv": "sgen", "load": "load", "storage": "storage"}
    powers = {
        kind: draw.uniform(-(kind == "storage"), 1, (steps, len(net[table])))
        * net[table].p_mw.abs().to_numpy()
        for kind, table in tables.items()
    }
    for kind, table in tables.items():
        names = [f"{kind}_{name}" for name in net[table].name]
        columns |= dict(zip(names, 1000 * powers[kind].T, strict=True))
    history = diffoid.read_history(pd.DataFrame(columns), feeder)
    loads = history.load_p, history.load_q
    found, gaps = diffoid.simulate(feeder, None, history.pv[:, None], *loads).voltage[:, 0], []
    net = copy.deepcopy(net)
    for step in range(steps):
        for kind, table in tables.items():
            net[table]["p_mw"] = powers[kind][step]
        net.load["q_mvar"] = net.load.p_mw * np.tan(np.arccos(0.9))
        gaps.append(abs(found[step].numpy() - voltages(net)).max())
    return max(gaps)


def test_storage_follows_the_history(net):
    net.sgen["name"] = ["roof", "barn"]
    pp.create_storage(net, 3, -0.03, 0.1, name="b")
    assert gap_over_time(net, 3) < 1e-9


def test_simbench_with_its_batteries(outside_data):
    net = load_net(outside_data / "feeders/pandapower/1-LV-rural1--2-sw.json")
    with pytest.warns(UserWarning, match="tap_pos"):
        assert len(net.storage) == 5 and gap_over_time(net, 8) < 1e-9

"""max_loading: plans keep the ratings of lines and transformers, as the source tools count them."""

import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
import torch

import diffoid
from tests.dispatch.margins.test_voltage_risk import joint_hour, outcomes
from tests.grid.readers.opendss.support import Reference, quick_worker, write
from tests.hours import BACKENDS, decisions
from tests.support import assert_gradients, replay

__all__ = ["quick_worker"]

INPUTS = Path(__file__).parents[2] / "grid" / "inputs"
IN_KVA = """function mpc = street
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.1 0.03 0 0 1 1 0 11 1 1.1 0.9;
  3 1 0.1 0.03 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 5 -5 1.04 1 1 5 0];
mpc.branch = [1 2 0.03 0.02 0 0.6 0 0 0 0 1 -360 360; 2 3 0.03 0.02 0 0 0 0 0 0 1 -360 360];
"""

pytestmark = pytest.mark.filterwarnings("error:a plan overloads")


@pytest.fixture(scope="module")
def net():
    return pp.from_json(INPUTS / "overload.json")


@pytest.fixture(scope="module")
def feeder(net):
    return diffoid.Feeder.from_pandapower(net)


@pytest.fixture(scope="module")
def street():
    """Three homes behind a cable of 41 kVA, and a shop with no PV behind one of 21 kVA."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 0.4, min_vm_pu=0.85, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    amperes = [0.06, 0.2, 0.2, 0.03]
    names = ["main", "second", "third", "shop"]
    pp.create_lines_from_parameters(
        net, [0, 1, 2, 0], [1, 2, 3, 4], 0.15, 0.3, 0.1, 200, amperes, name=names
    )
    pp.create_loads(net, [1, 2, 3, 4], 0.004, q_mvar=0.0015)
    pp.create_sgens(net, [1, 2, 3], 0.0, sn_mva=0.03)
    return diffoid.Feeder.from_pandapower(net)


def loading_in_pandapower(net, plan):
    output = plan.presumed - plan.curtailment
    replay(net, output, plan.reactive, plan.presumed_load_p, plan.presumed_load_q, 1e-9)
    return np.concatenate([net.res_line.loading_percent, net.res_trafo.loading_percent]) / 100


def test_without_max_loading_a_layer_warns_once(net, feeder):
    layer, hour = diffoid.OIDLayer(feeder), (350.0, None, feeder.load_p, feeder.load_q)
    layer(100.0, *hour[1:])
    with pytest.warns(UserWarning, match=r"overloads 'line\..*167\.5%.*max_loading=1\.0"):
        plan = layer(*hour)
    layer(360.0, *hour[1:])
    np.testing.assert_allclose(plan.loading, [1.675, 1.253], atol=1e-3)
    np.testing.assert_allclose(plan.loading, loading_in_pandapower(net, plan), atol=1e-7)
    assert not plan.loading_price.any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_line_ends_at_its_rating_with_its_shadow_price(net, feeder, backend):
    def solve(limit):
        layer = diffoid.OIDLayer(feeder, backend=backend, max_loading=limit)
        return layer(350.0, None, feeder.load_p, feeder.load_q)

    plan = solve(1.0)
    assert abs(loading_in_pandapower(net, plan)[0] - 1) < 1e-5
    slope = (solve(0.999).objective - solve(1.001).objective) / 0.002
    torch.testing.assert_close(
        plan.loading_price, torch.stack([slope, 0 * slope]), rtol=1e-4, atol=1e-4
    )


def test_kerbers_village_with_12_kw_on_each_roof():
    net = pandapower.networks.create_kerber_dorfnetz()
    pp.create_sgens(net, net.load.bus, 0.0, sn_mva=0.013)
    feeder = diffoid.Feeder.from_pandapower(net, v_max=1.1)
    plan = diffoid.OIDLayer(feeder, max_loading=1.0)(12.0, None, 0.5, 0.1)
    assert 0.995 <= loading_in_pandapower(net, plan).max() <= 1.0001
    assert net.res_bus.vm_pu.max() < 1.1 + 1e-6


@pytest.mark.filterwarnings("ignore:.*tap")
@pytest.mark.parametrize("backend", BACKENDS)
def test_simbenchs_rural_grid(outside_data, backend):
    net = pp.from_json(outside_data / "feeders" / "pandapower" / "1-LV-rural1--2-sw.json")
    feeder = diffoid.Feeder.from_pandapower(net, v_max=1.1)
    layer = diffoid.OIDLayer(feeder, backend=backend, max_loading=1.0)
    plan = layer(0.95 * feeder.rating, None, 0.5 * feeder.load_p, 0.5 * feeder.load_q)
    loading = loading_in_pandapower(net, plan)
    assert 0.995 <= loading[-1] == loading.max() <= 1.0001
    # At light load its batteries alone overload the transformer, and the PV may not add to that.
    loads = 0.1 * feeder.load_p, 0.1 * feeder.load_q
    with pytest.warns(UserWarning, match="the loads alone"):
        plan = layer(0.95 * feeder.rating, None, *loads)
    assert 1.1 < plan.loading[-1] < 1.002 * feeder.power_flow(0.0, 0.0, *loads).loading[-1]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_centre_tapped_transformer_in_opendss(tmp_path, backend):
    text = (INPUTS / "split_phase.dss").read_text().replace("[25 25 25]", "[10 10 10]")
    script = write(tmp_path, text.replace("New PVSystem", "! "))
    feeder = diffoid.read_feeder(script, v_max=1.12).with_inverters([5.0, 4.0, 12.0])
    layer = diffoid.OIDLayer(feeder, backend=backend, max_loading=1.0)
    plan = layer(0.95 * feeder.rating, None, feeder.load_p, feeder.load_q)
    reference = Reference(script)
    reference.add_generators(feeder.inverter_names, plan.presumed - plan.curtailment, plan.reactive)
    reference.voltages(feeder.bus_names)
    elements = reference.engine.PDElements
    percent = dict(zip(elements.AllNames(), elements.AllPctNorm(), strict=True))
    assert 99.5 <= percent["Transformer.pole"] == max(percent.values()) <= 100.01


def test_the_cvar_of_a_branch_is_that_of_its_worst_conductor_in_each_scenario(tmp_path):
    text = (INPUTS / "split_phase.dss").read_text().replace("normamps=150", "normamps=30")
    script = write(tmp_path, text.replace("New PVSystem", "! ").replace("kw=1.5", "kw=0.5"))
    feeder = diffoid.read_feeder(script, v_max=1.15).with_inverters(8.0, at=["a_leg1", "a_leg2"])
    hour = joint_hour(feeder, sun=0.5, sigma=0.05, count=1000)
    hour["scenarios"][:, 1] = hour["scenarios"][:, 1].flip(0)  # the legs' suns are independent
    layer = diffoid.OIDLayer(feeder, risk="voltage", max_loading=1.0)
    outcome = diffoid.simulate(feeder, layer(**hour, beta=0.5), *outcomes(hour))
    assert abs(diffoid.cvar(outcome.loading.T, 0.5).max() - 1) < 2.5e-3
    moved = {"beta": 0.5005, "scenarios": hour["scenarios"]}
    assert_gradients(lambda **given: decisions(layer(**hour | given)), moved, step=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_rating_in_kva(tmp_path, backend):
    feeder = diffoid.read_feeder(write(tmp_path, IN_KVA, "street.m")).with_inverters(600.0)
    layer = diffoid.OIDLayer(feeder, backend=backend, max_loading=1.0)
    hour = {"forecast": [500.0, 480.0], "load_p": feeder.load_p, "load_q": feeder.load_q}
    plan = layer(scenarios=None, **hour)
    current = (plan.phasor[1] - plan.phasor[0]) / complex(0.03, 0.02)
    assert abs(plan.voltage[1] * current.abs() / 0.6 - 1) < 1e-5
    assert_gradients(lambda **given: decisions(layer(scenarios=None, **given)), hour, step=1e-2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("risk", ["surplus", "voltage"])
def test_gradients_where_a_rating_binds(street, backend, risk):
    layer = diffoid.OIDLayer(street, backend=backend, risk=risk, max_loading=0.9)
    hour = joint_hour(street, sun=0.7) | {"beta": 0.88}
    if risk == "surplus":
        del hour["load_p_scenarios"], hour["load_q_scenarios"]

    def solve(**given):
        plan = layer(**given, c_R=2.0)
        assert plan.loading_price[0] > 1
        return decisions(plan), plan.loading

    assert_gradients(solve, hour, step=1e-4)


@pytest.mark.parametrize("sun", [0.7, 0.05], ids=["exporting", "importing at the forecast"])
def test_the_cvar_of_the_loading_is_at_the_rating(street, sun):
    weather = {"sun": sun, "sigma": 0.45 - sun / 2, "load_sigma": 0.3, "length": 1e4}
    layer = diffoid.OIDLayer(street, risk="voltage", max_loading=1.0)
    hour = joint_hour(street, count=4000, **weather)
    outcome = diffoid.simulate(street, layer(**hour, beta=0.9), *outcomes(hour))
    flow = street.power_flow(outcome.output, outcome.reactive, *outcomes(hour)[1:])
    assert abs(diffoid.cvar(flow.loading.T, 0.9).max() - 1) < 0.01


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("risk", ["surplus", "voltage"])
def test_an_overload_by_the_loads_costs_no_plan(street, backend, risk):
    forecast, load_p, load_q = torch.tensor(
        [
            [25.0, 4.0, 1.5],  # the sun overloads the main cable, and the shop its own
            [0.0, 16.0, 5.0],  # the homes overload the main cable at night
            [1.5, 15.0, 5.0],  # and at dusk, by a little more than q_c can relieve
            [2.5, 15.0, 5.5],  # here it can
        ],
        dtype=torch.float64,
    )[..., None].unbind(1)
    load_p = torch.cat([load_p.expand(4, 3), torch.tensor([[30.0], [1], [1], [1]])], 1)
    forecast = forecast.expand(4, 3).clone().requires_grad_()
    scenarios = forecast[:, None] * torch.tensor([[0.999], [1.001]])
    layer = diffoid.OIDLayer(street, backend=backend, risk=risk, max_loading=1.0)
    with pytest.warns(UserWarning, match="overloads 'line.shop'.*the loads alone"):
        plan = layer(forecast, scenarios, load_p, load_q.expand(4, 4))
    assert plan.loading[0, 3] > 1.4
    assert (plan.loading[[1, 2], 0] > 1.001).all()
    assert ((plan.loading[[0, 3], 0] - 1).abs() < 5e-3).all()
    assert plan.selected.any(1).tolist() == [True, False, False, True]
    assert torch.autograd.grad(plan.objective.sum(), forecast)[0].isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_overload_by_pv_that_cannot_curtail_names_the_branch(street, backend):
    layer = diffoid.OIDLayer(street.with_regions("reactive"), backend=backend, max_loading=1.0)
    with pytest.raises(diffoid.SolveError, match=r"infeasible: 'line\.main' stays at 1\d\d\.\d+%"):
        layer(25.0, None, street.load_p, street.load_q)


def test_branches_with_no_rating_have_no_limit(fishbone):
    hour = 0.8 * fishbone.rating, None, 0.9, 0.3
    with warnings.catch_warnings(action="error"):
        plan = diffoid.OIDLayer(fishbone, max_loading=0.1)(*hour)
    assert torch.equal(decisions(plan), decisions(diffoid.OIDLayer(fishbone)(*hour)))
    assert plan.loading.tolist() == [0.0] * len(fishbone.branch_names)


@pytest.mark.parametrize("value", [0, -1.0, float("nan"), 100, "1", True])
def test_a_bad_max_loading_is_named(street, value):
    with pytest.raises(ValueError, match=r"max_loading is .* such as 1\.0 for 100%"):
        diffoid.OIDLayer(street, max_loading=value)

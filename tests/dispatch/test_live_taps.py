"""Plans on feeders whose regulators move."""

import copy
import pickle
from functools import cache

import numpy as np
import pandapower as pp
import pytest
import torch
from pandapower.control import DiscreteTapControl

import diffoid
from diffoid.dispatch.margins import taps as live_taps
from tests.grid.readers.opendss.support import Reference, quick_worker, read, write  # noqa: F401
from tests.grid.regulators.test_opendss_controls import CAPACITOR, FEEDER, LIGHT_LOAD, REGULATOR
from tests.hours import decisions
from tests.support import assert_gradients

pytestmark = pytest.mark.filterwarnings("ignore:a plan overloads")


def street():
    return copy.deepcopy(_street())


@cache
def _street():
    """A tap changer that holds the substation's bus, and homes far enough away to pass a limit."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4], min_vm_pu=0.9, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    net.trafo = net.trafo.assign(tap_step_percent=0.5, tap_min=-4, tap_max=4, tap_pos=-4)
    pp.create_lines(net, [1, 2, 3], [2, 3, 4], 0.13, "NAYY 4x150 SE")
    pp.create_loads(net, [2, 3, 4], 0.02, q_mvar=0.006)
    pp.create_sgens(net, [2, 3, 4], 0.0, sn_mva=0.1)
    DiscreteTapControl(net, 0, 1.015, 1.025)
    return net


@pytest.fixture(scope="module")
def feeder():
    return diffoid.Feeder.from_pandapower(street(), regulators="live")


def hours(feeder, sun=(0.1, 0.65, 0.85)):
    forecast = torch.tensor(sun, dtype=torch.float64)[:, None] * feeder.rating
    seed = torch.Generator().manual_seed(0)
    scenarios = diffoid.sample_scenarios(forecast, 0.04 * forecast, 60, generator=seed)
    loads = {"load_p": feeder.load_p, "load_q": feeder.load_q}
    return {"forecast": forecast, "scenarios": scenarios, **loads}


def assert_holds(plan, feeder):
    output = plan.presumed - plan.curtailment
    flow = feeder.power_flow(output, plan.reactive, plan.presumed_load_p, plan.presumed_load_q)
    assert torch.equal(flow.taps, plan.taps)
    for name in "voltage", "losses", "loading":
        torch.testing.assert_close(getattr(plan, name), getattr(flow, name))
    assert (flow.voltage <= feeder.v_max + 1e-6).all()
    assert (flow.voltage >= feeder.v_min - 1e-6).all()


def test_light_load_needs_no_control():
    def plan(**options):
        feeder = diffoid.read_feeder(LIGHT_LOAD, v_max=1.05, **options).with_inverters(440.0)
        layer = diffoid.OIDLayer(feeder, on_failure="mask")
        return layer([400.0], None, 0.3 * feeder.load_p, 0.3 * feeder.load_q)

    with pytest.warns(UserWarning, match="frozen"):
        frozen = plan()
    assert frozen.status.startswith("infeasible") and frozen.taps.tolist() == [16]
    live = plan(regulators="live")
    assert live.solved and not live.selected.any() and live.taps < 7


@pytest.mark.parametrize(
    ("backend", "options"),
    [("cvxpylayers", {}), ("torch", {"risk": "voltage", "max_loading": 0.6})],
)
def test_a_plan_holds_where_pandapower_settles(feeder, backend, options):
    layer, given = diffoid.OIDLayer(feeder, backend=backend, **options), hours(feeder)
    plan = layer(**given)
    assert_holds(plan, feeder)
    assert plan.selected.any(1).tolist() == [False, True, True] and len(plan.taps.unique()) > 1
    assert (plan.voltage_cvar <= feeder.v_max + 5e-4).all()
    assert not options or plan.loading.max() <= 0.6
    net = diffoid.plan_to_pandapower(plan, feeder, street(), 2)
    assert net.trafo.tap_pos[0] == plan.taps[2]
    net.trafo["tap_pos"] = -4
    pp.runpp(net, run_control=True, numba=False)
    np.testing.assert_allclose(plan.voltage[2], net.res_bus.vm_pu, atol=1e-7)
    alone = pickle.loads(pickle.dumps(layer))(
        **given | {k: given[k][2] for k in ("forecast", "scenarios")}
    )
    torch.testing.assert_close(decisions(alone), decisions(plan)[2], atol=1e-3, rtol=0)


def test_the_plan_and_its_gradients_are_those_at_frozen_taps(feeder):
    layer, given = diffoid.OIDLayer(feeder), hours(feeder)
    plan, net = layer(**given), street()
    net.trafo["tap_pos"], net.controller["in_service"] = int(plan.taps[2]), False
    frozen = diffoid.OIDLayer(diffoid.Feeder.from_pandapower(net))
    torch.testing.assert_close(frozen(**given).objective[2], plan.objective[2])

    def outputs(**values):
        plan = layer(**given | values)
        return decisions(plan), 100 * plan.voltage, plan.objective

    assert_gradients(outputs, {"c_R": 2.0, "load_p": given["load_p"]}, step=1e-3)
    live, expected = (
        diffoid.sensitivities(
            each,
            *(given["forecast"], 0.04 * given["forecast"], feeder.load_p, feeder.load_q),
            outputs=["curtailment", "voltage"],
            inputs=["forecast", "sigma"],
            count=60,
            generator=torch.Generator().manual_seed(0),
        )
        for each in (layer, frozen)
    )
    assert live.plan.taps[2] == plan.taps[2] != live.plan.taps[0]
    for output, row in live.jacobian.items():
        for name, block in row.items():
            torch.testing.assert_close(
                block[2], expected.jacobian[output][name][2], atol=1e-5, rtol=1e-3
            )


def test_limits_are_tightened_until_a_plan_holds(feeder, monkeypatch):
    """Absorbing vars makes the tap rise. Here the search may not follow it."""
    given = hours(feeder)
    best = diffoid.OIDLayer(feeder)(**given)
    monkeypatch.setattr(live_taps, "_FREE_SOLVES", 1)
    layer = diffoid.OIDLayer(feeder)
    plan = layer(**given)
    assert_holds(plan, feeder)
    assert not torch.equal(plan.objective, best.objective)
    torch.testing.assert_close(plan.objective, best.objective, rtol=0.03, atol=0)
    assert_gradients(lambda c_P: decisions(layer(**given, c_P=c_P)), {"c_P": 0.5})


def test_the_voltage_risk_allows_for_taps_that_move_with_the_sun(tmp_path, monkeypatch):
    feeder = read(tmp_path, FEEDER.format(REGULATOR), regulators="live", v_max=1.035)
    feeder = feeder.with_inverters(3000.0, at="town")
    pv = 2000 * torch.linspace(0.85, 1.15, 40, dtype=torch.float64)[:, None]
    loads = feeder.load_p / 4, feeder.load_q / 4

    def share_over():
        plan = diffoid.OIDLayer(feeder, risk="voltage")([2000.0], pv, *loads, beta=0.9)
        assert_holds(plan, feeder)
        return diffoid.simulate(feeder, plan, pv, *loads).over_limit.double().mean()

    assert share_over() <= 0.1
    monkeypatch.setattr(live_taps, "_TAIL_TOLERANCE", 1.0)
    assert share_over() > 0.15


def test_failures_keep_to_their_element(feeder):
    layer, given = diffoid.OIDLayer(feeder, on_failure="mask"), hours(feeder)
    load_p = (feeder.load_p * torch.tensor([[6.0], [1.0], [1e3]])).requires_grad_()
    plan = layer(**given | {"load_p": load_p})
    assert [status.partition(":")[0] for status in plan.status] == [
        "infeasible",
        "solved",
        "voltage collapse",
    ]
    plan.objective.sum().backward()
    assert load_p.grad.any(1).tolist() == [False, True, False]
    assert plan[1].taps.shape == (1,)
    assert layer(**given | {k: given[k][:0] for k in ("forecast", "scenarios")}).taps.shape == (
        0,
        1,
    )


def test_hunting_costs_a_step_its_plan(tmp_path):
    text = FEEDER.format(CAPACITOR("", "type=voltage on=120 off=120.5 terminal=2"))
    feeder = read(tmp_path, text, regulators="live").with_inverters(10.0)
    shares = torch.tensor([[0.4], [0.0]])
    loads = shares * feeder.load_p, shares * feeder.load_q
    plan = diffoid.OIDLayer(feeder, on_failure="mask")(1.0, None, *loads)
    assert plan.status[0].startswith("hunting: the control of 'capacitor.c'")
    assert plan.solved.tolist() == [False, True]
    outcome = diffoid.simulate(feeder, plan, torch.ones(1, 2), *loads, on_failure="mask")
    assert outcome.hunting.tolist() == [[True], [False]] == (~outcome.converged).tolist()
    assert outcome.cost().max() < 100  # that of a state that it passes through, not of a collapse


def test_simulation_lets_the_taps_move(feeder):
    given = hours(feeder, (0.65,))
    plan = diffoid.OIDLayer(feeder)(**given)
    pv = torch.tensor([0.0, 0.65, 1.0])[:, None] * feeder.rating
    outcome = diffoid.simulate(feeder, plan, pv, feeder.load_p, feeder.load_q)
    assert outcome.taps.shape == (1, 3, 1) and len(outcome.taps.unique()) > 1
    for draw in range(3):
        net = street()
        net.sgen["p_mw"] = outcome.output[0, draw].numpy() / 1000
        net.sgen["q_mvar"] = outcome.reactive[0, draw].numpy() / 1000
        pp.runpp(net, run_control=True, numba=False)
        np.testing.assert_allclose(outcome.voltage[0, draw], net.res_bus.vm_pu, atol=1e-7)


def test_curves_and_taps_settle_together(feeder):
    curves = diffoid.Curves(volt_var=[(1.02, 0.0), (1.06, -0.44)])
    pv = torch.tensor([0.1, 0.9])[:, None] * feeder.rating
    outcome, plain = (
        diffoid.simulate(feeder, None, pv, feeder.load_p, feeder.load_q, curves=each)
        for each in (curves, None)
    )
    assert outcome.taps[1] != plain.taps[1]
    shares = np.interp(outcome.voltage[:, 2:], [1.02, 1.06], [0.0, -0.44])
    np.testing.assert_allclose(outcome.reactive, shares * feeder.rating.numpy(), atol=1e-5)
    net = street()
    net.trafo["tap_pos"] = int(outcome.taps[1])
    net.sgen[["p_mw", "q_mvar"]] = torch.stack([outcome.output[1], outcome.reactive[1]], 1) / 1000
    pp.runpp(net, run_control=True, numba=False)
    assert net.trafo.tap_pos[0] == outcome.taps[1]
    np.testing.assert_allclose(outcome.voltage[1], net.res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize("risk", ["surplus", "voltage"])
def test_screening_misses_no_step(feeder, risk):
    layer, given = diffoid.OIDLayer(feeder, risk=risk), hours(feeder, np.linspace(0.05, 0.8, 12))
    given |= {name: given[name].expand(12, -1) for name in ("load_p", "load_q")}
    acts = copy.copy(layer)._screen(**given)
    selected = layer(**given).selected.any(1)
    assert (acts >= selected).all() and selected.any() and not acts.all()


def test_a_script_carries_the_taps(tmp_path):
    text = FEEDER.format(
        CAPACITOR("numsteps=3", "type=kvar on=150 off=-100") + REGULATOR.split("xhl=1")[1]
    )
    feeder = read(tmp_path, text, regulators="live", v_max=1.04).with_inverters(2500.0, at="town")
    plan = diffoid.OIDLayer(feeder)([2300.0], None, 0.25 * feeder.load_p, 0.25 * feeder.load_q)
    assert plan.selected.all()
    assert_holds(plan, feeder)
    reference = Reference(tmp_path / "feeder.dss")
    reference.engine.Commands(diffoid.plan_to_opendss(plan, feeder))
    torch.testing.assert_close(reference.voltages(feeder.bus_names), plan.phasor, atol=1e-6, rtol=0)

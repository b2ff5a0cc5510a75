"""risk="voltage": the CVaR of each voltage keeps its limit, on the real network."""

import re
from dataclasses import replace
from functools import cache
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch

import diffoid
from benchmarks.instances import random_instances, with_ratings, with_voltage_risk
from benchmarks.stress import faults, plan_checks
from diffoid.dispatch.margins import scenarios as scenarios_module
from diffoid.grid.feeder import internals
from tests.grid.readers.opendss.support import BASES, FOUR_WIRES, Reference, quick_worker, write
from tests.hours import BACKENDS, decisions, small_feeder
from tests.support import Q_PER_P, assert_gradients, fishbone_net, replay

__all__ = ["quick_worker"]

FEEDER = small_feeder()


def joint_hour(feeder, sun=0.8, sigma=0.08, length=300.0, load_sigma=0.5, count=64, seed=0):
    """The layer's arguments: shares of the ratings for PV, and skewed, correlated loads."""
    generator = torch.Generator().manual_seed(seed)
    correlation = feeder.correlation(length)
    forecast = sun * feeder.rating
    pv = diffoid.sample_scenarios(
        forecast, sigma * feeder.rating, count, correlation=correlation, generator=generator
    )
    noise = torch.randn(count, 1 + len(feeder.load_p), generator=generator, dtype=torch.float64)
    share = torch.exp(load_sigma * (noise[:, 1:] + 0.3 * noise[:, :1]) - load_sigma**2 / 2)
    return {
        "forecast": forecast,
        "scenarios": pv,
        "load_p": feeder.load_p,
        "load_q": feeder.load_q,
        "load_p_scenarios": share * feeder.load_p,
        "load_q_scenarios": share * feeder.load_q,
    }


def outcomes(hour):
    return [hour[name] for name in ("scenarios", "load_p_scenarios", "load_q_scenarios")]


def simulated_cvar(feeder, plan, hour, beta):
    powers = (power.expand(*plan.solved.shape, -1, -1) for power in outcomes(hour))
    return diffoid.cvar(diffoid.simulate(feeder, plan, *powers).voltage.mT, beta)


@cache
def pandapowers_voltages():
    """From the powers (S, H) to the voltages (S, N) on the paper's feeder, written anew."""
    net = fishbone_net()
    expected, _ = replay(net, *(np.full(20, power) for power in (3.0, -0.5, 0.9, 0.4)))
    admittance = net._ppc["internal"]["Ybus"].toarray() * 1000 * net.sn_mva
    impedance = np.linalg.inv(admittance[1:, 1:])
    idle = -1.02 * impedance @ admittance[1:, 0]

    def voltages(p, q, load_p, load_q):
        power, voltage = p - load_p + 1j * (q - load_q), idle
        for _ in range(8):
            voltage = idle + (power / voltage[..., 10:]).conj() @ impedance[:, 10:].T
        return np.abs(voltage)

    assert np.abs(voltages(np.full(20, 3.0), -0.5, 0.9, 0.4) - expected[1:]).max() < 1e-8
    return voltages


def voltages_from_pandapowers_matrix(plan, rating, hour):
    """The same under a plan, with the inverters' rule written anew."""
    pv, load_p, load_q = (values.numpy() for values in outcomes(hour))
    d, p_c, q_c = decisions(plan).numpy()
    p = np.minimum(np.minimum(pv, np.maximum(d - p_c, pv - p_c)), rating)
    room = np.minimum(np.sqrt(rating**2 - p**2), p * np.tan(np.arccos(0.85)))
    return pandapowers_voltages()(p, np.clip(q_c, -room, room), load_p, load_q)


@pytest.mark.parametrize(
    "weather",
    [
        {"sun": 0.78, "sigma": 0.078},
        {"sun": 0.75, "sigma": 0.12, "length": 1.0},
        {"sun": 0.8, "sigma": 0.01, "load_sigma": 0.9},
        {"sun": 0.92, "sigma": 0.15},
    ],
    ids=["paper", "independent clouds", "loads", "beyond the ratings"],
)
def test_the_worst_cvar_of_fresh_draws_is_at_the_limit(fishbone, weather):
    layer = diffoid.OIDLayer(fishbone, risk="voltage")
    plan = layer(**joint_hour(fishbone, count=4000, **weather), beta=0.9)
    fresh = joint_hour(fishbone, count=10_000, seed=1, **weather)
    voltage = np.sort(voltages_from_pandapowers_matrix(plan, fishbone.rating.numpy(), fresh), 0)
    assert abs(voltage[-1000:].mean(0).max() - 1.042) < 7e-4
    assert 0.01 < (voltage > 1.042).mean(0).max() < 0.1


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("weather", [{}, {"sun": 0.1, "sigma": 0.45}], ids=["clear", "dull"])
def test_gradients_in_every_argument(backend, weather):
    layer = diffoid.OIDLayer(FEEDER, risk="voltage", backend=backend)
    arguments = joint_hour(FEEDER, **weather) | {"beta": 0.88}
    if backend == "torch":
        arguments |= {"c_L": 1.0, "c_P": 0.5, "c_z": 0.9}
    assert_gradients(lambda **given: decisions(layer(**given)), arguments, step=1e-5, floor=1e-7)


def test_beta_orders_the_plans_and_its_gradient_is_their_slope():
    beta = torch.linspace(0.5, 0.95, 46, dtype=torch.float64, requires_grad=True)
    hour = joint_hour(FEEDER, count=1000)
    plan = diffoid.OIDLayer(FEEDER, risk="voltage")(**hour, beta=beta)
    (gradient,) = torch.autograd.grad(plan.objective.sum(), beta)
    assert (plan.objective.diff() > 0).all()
    integral = torch.trapezoid(gradient.unfold(0, 6, 5), dx=0.01)
    torch.testing.assert_close(integral, plan.objective.detach()[::5].diff(), rtol=0.1, atol=0)
    plan, beta = plan[::5], beta[::5]
    cvar = simulated_cvar(FEEDER, plan, hour, beta[:, None])
    torch.testing.assert_close(plan.voltage_cvar, cvar, atol=1e-5, rtol=0)
    assert ((cvar - FEEDER.v_max).amax(1).abs() < 2.5e-4).all()


def test_the_back_ends_and_the_sparse_form_agree_in_any_batch(monkeypatch):
    hours = [joint_hour(FEEDER, sun=sun, sigma=0.2 * (sun > 0)) for sun in (0.8, 0.0, 0.55)]
    batch = {name: torch.stack([hour[name] for hour in hours]) for name in hours[0]}
    expected = [decisions(diffoid.OIDLayer(FEEDER, risk="voltage")(**hour)) for hour in hours]
    layers = [diffoid.OIDLayer(FEEDER, risk="voltage", backend=backend) for backend in BACKENDS]
    monkeypatch.setenv("DIFFOID_ALGEBRA", "sparse")
    monkeypatch.setitem(scenarios_module._PIECE_VALUES, "cpu", 1)
    monkeypatch.setattr(scenarios_module, "_LEAST_PIECE", 16)
    for layer in *layers, diffoid.OIDLayer(small_feeder(), risk="voltage"):
        found = decisions(layer(**batch, c_R=7.0))
        torch.testing.assert_close(found, torch.stack(expected), atol=1e-4, rtol=0)


def test_with_no_uncertainty_it_is_problem_3():
    hour = joint_hour(FEEDER, sigma=0.0, load_sigma=0.0)
    certain = hour["forecast"], None, hour["load_p"], hour["load_q"]
    layer, expected = diffoid.OIDLayer(FEEDER, risk="voltage"), diffoid.OIDLayer(FEEDER)(*certain)
    for plan in layer(**hour), layer(*certain):
        torch.testing.assert_close(decisions(plan), decisions(expected), atol=1e-6, rtol=0)


def test_losses_are_those_of_the_forecast():
    hour, weights = joint_hour(FEEDER, sun=0.3, sigma=0.05), {"c_L": 30.0, "c_P": 0.1, "c_z": 0.02}
    expected = diffoid.OIDLayer(FEEDER)(hour["forecast"], None, 0.9, 0.9 * Q_PER_P, **weights)
    plan = diffoid.OIDLayer(FEEDER, risk="voltage")(**hour, **weights)
    assert expected.curtailment.sum() > 1
    torch.testing.assert_close(plan.objective, expected.objective, rtol=1e-3, atol=0)


def test_d_rises_only_where_more_is_curtailed_than_the_forecast_has():
    hour = joint_hour(FEEDER, sun=0.02, sigma=0.45, length=1e4, count=500)
    layer = diffoid.OIDLayer(FEEDER, risk="voltage", on_failure="mask")
    plan = layer(**hour, beta=0.9)
    assert plan.curtailment.sum() > 2 * hour["forecast"].sum()
    assert (plan.presumed >= plan.curtailment).all()
    assert 0 < plan.selected.sum() < 6
    assert torch.equal(plan.presumed > hour["forecast"], plan.selected)
    assert abs((simulated_cvar(FEEDER, plan, hour, 0.9) - FEEDER.v_max).max()) < 1e-3
    clear = joint_hour(FEEDER)
    assert torch.equal(layer(**clear, beta=0.9).presumed, clear["forecast"])
    assert layer(**hour, beta=0.9, upper=hour["forecast"]).status.startswith("infeasible")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_margin_that_cannot_be_met_names_the_bus(backend):
    enabled = torch.tensor([[True] * 6, [True] + [False] * 5])
    hour = joint_hour(FEEDER, sun=0.45, sigma=0.25)
    assert not diffoid.OIDLayer(FEEDER)(hour["forecast"], None, 0.9, 0.4).selected.any()
    beta = torch.tensor([0.9, 0.9], requires_grad=True)
    layer = diffoid.OIDLayer(FEEDER, risk="voltage", backend=backend, on_failure="mask")
    plan = layer(**hour, beta=beta, enabled=enabled)
    assert plan.status[0] == "solved"
    assert plan.status[1].startswith("infeasible: a margin cannot be met")
    assert re.search(r"beta = 0.9, bus 'H[56]' stays at .* v_max = 1.042 pu", plan.status[1])
    plan.objective.sum().backward()
    assert beta.grad[0] > 0 == beta.grad[1]
    assert not plan.selected[1].any()


def test_lower_limits_hold_at_the_forecast():
    buses = tuple(replace(bus, v_min=1.01) for bus in internals(FEEDER).circuit.buses)
    feeder = diffoid.Feeder(replace(internals(FEEDER).circuit, buses=buses)).with_regions("joint")
    hour = joint_hour(feeder, sun=0.05, sigma=0.03)
    assert feeder.power_flow(hour["forecast"], 0.0, 0.9, 0.9 * Q_PER_P).voltage.min() < 1.009
    plan = diffoid.OIDLayer(feeder, risk="voltage")(**hour)
    assert -1e-6 < plan.voltage.min() - 1.01 < 1e-3


def test_an_extension_holds_for_the_plan_that_is_returned():
    half = diffoid.Extension(lambda plan: [plan.curtailment <= cp.multiply(0.4, plan.presumed)])
    hour = joint_hour(FEEDER)
    plan = diffoid.OIDLayer(FEEDER, risk="voltage", extension=half)(**hour, beta=0.9)
    assert abs((plan.curtailment / plan.presumed).max() - 0.4) < 1e-6
    assert abs((simulated_cvar(FEEDER, plan, hour, 0.9) - FEEDER.v_max).max()) < 1e-3


def test_a_scenario_that_collapses_spoils_no_margin():
    hour, layer = joint_hour(FEEDER), diffoid.OIDLayer(FEEDER, risk="voltage")
    for load in 30.0, 60.0, 100.0:
        heavy = hour["load_p_scenarios"].index_fill(0, torch.tensor(3), load)
        plan = layer(**hour | {"load_p_scenarios": heavy}, beta=0.9)
        others = {k: v[torch.arange(64) != 3] if v.ndim == 2 else v for k, v in hour.items()}
        assert abs((simulated_cvar(FEEDER, plan, others, 0.9) - FEEDER.v_max).max()) < 1.2e-3


@pytest.mark.parametrize("backend", BACKENDS)
def test_four_wires_replayed_in_opendss(tmp_path, backend):
    script = write(tmp_path, FOUR_WIRES + BASES)
    feeder = diffoid.read_feeder(script, v_max=1.06).with_inverters([8.0, 8.0, 24.0, 10.0])
    hour = joint_hour(feeder, sun=0.7, load_sigma=0.0, count=40)
    layer = diffoid.OIDLayer(feeder, risk="voltage", backend=backend)
    plan = layer(**hour, beta=0.9)
    outcome, voltages = diffoid.simulate(feeder, plan, *outcomes(hour)), []
    for p, q in zip(outcome.output, outcome.reactive, strict=True):
        reference = Reference(script)
        reference.add_generators(feeder.inverter_names, p, q)
        voltages.append(reference.voltages(feeder.bus_names).abs())
    cvar = torch.stack(voltages).topk(4, dim=0).values.mean(0)
    assert abs((cvar - feeder.v_max).max()) < 1e-3
    torch.testing.assert_close(plan.voltage_cvar, cvar, atol=2e-5, rtol=0)
    moved = {"beta": 0.89, "scenarios": hour["scenarios"]}
    assert_gradients(lambda **given: decisions(layer(**hour | given)), moved, step=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": "current"}, "must be one of 'surplus', 'voltage'"),
        ({"risk": "voltage", "network": "socp"}, 'needs network="ac"'),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        diffoid.OIDLayer(FEEDER, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_margins_of_a_utility_feeder_settle_in_a_few_solves(outside_data):
    master = outside_data / "feeders" / "opendss" / "smart_ds" / "Master.dss"
    feeder = diffoid.read_feeder(master, v_max=1.05).with_inverters(8.0)
    forecast, loads = 0.77 * feeder.rating, (0.3 * feeder.load_p, 0.3 * feeder.load_q)
    law = {"correlation": feeder.correlation(), "generator": torch.Generator().manual_seed(0)}
    pv = diffoid.sample_scenarios(forecast, 0.1 * forecast, 200, **law).minimum(feeder.rating)
    layer = diffoid.OIDLayer(feeder, risk="voltage")
    plan = layer(forecast, pv, *loads, beta=0.9)
    assert plan.optimal and plan.solves <= 6
    voltage = diffoid.simulate(feeder, plan, pv, *loads).voltage
    assert abs((diffoid.cvar(voltage.mT, 0.9) - feeder.v_max).max()) < 1e-3


@pytest.mark.parametrize(
    ("seed", "row", "rated"),
    [
        pytest.param(7, 13, False, id="absorbing takes a dark forecast too low"),
        pytest.param(282, 22, False, id="and a sunny one"),
        pytest.param(154, 42, False, id="the scenarios lie far from what the solver sees"),
        pytest.param(480, 131, True, id="a current passes its rating both ways"),
    ],
)
def test_plans_hold_where_the_typical_tail_misleads(seed, row, rated):
    instances = with_voltage_risk(random_instances(seed, 200), seed)
    instances = with_ratings(instances, seed) if rated else instances
    arguments = {name: value[row : row + 1] for name, value in instances.arguments.items()}
    assert faults(replace(instances, arguments=arguments), "torch") == []


def test_the_last_resort_is_solved_but_not_optimal_and_warns():
    instances = with_ratings(with_voltage_risk(random_instances(75, 200), 75), 75)
    arguments = {name: value[[26, 0]] for name, value in instances.arguments.items()}
    layer = diffoid.OIDLayer(instances.feeder, **instances.options)
    solve = mock.patch.object(layer._solver, "solve", wraps=layer._solver.solve)
    with pytest.warns(UserWarning, match="safe but not optimal"), solve as solver:
        plan = layer(**arguments)
    assert plan.status == ["solved"] * 2 and plan.optimal.tolist() == [False, True]
    assert plan.solves[1] < plan.solves[0] == solver.call_count
    assert all(holds.all() for holds in plan_checks(layer, plan, arguments).values())

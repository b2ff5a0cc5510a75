"""Both back ends against the literal cvxpy program and against pandapower."""

import functools

import numpy as np
import pandapower as pp
import pytest
import torch

import diffoid
from benchmarks.literal import V_MAX, V_MIN, solve_on_ac_network
from tests.hours import BACKENDS, SMALL_SPAN, as_numpy, small_feeder, sunny_hour
from tests.support import fishbone_net, replay

HOUR = sunny_hour(small_feeder(), count=40)
LOAD_SHARES = torch.from_numpy(np.random.default_rng(0).uniform(0.6, 1.3, (2, 40, 6)))
MIXED = ["reactive", "curtailment", "joint", "power_factor", "joint", "curtailment"]
UNCERTAIN_P = {"load_p_scenarios": HOUR["load_p"] * LOAD_SHARES[0]}
VARIANTS = {
    "no risk": {"scenarios": None},
    "other weights": {"c_R": 3.0, "beta": 0.83, "c_L": 2.0, "c_P": 0.1, "c_z": 0.3},
    "very averse": {"c_R": 1000.0},
    "bounds": {"c_R": 0.5, "lower": 0.8 * HOUR["forecast"], "upper": 1.1 * HOUR["forecast"]},
    "reactive only": sunny_hour(small_feeder(), sun=0.6, count=40)
    | {"regions": "reactive", "c_R": 30.0},
    "curtailment only": {"regions": "curtailment"},
    "joint": {"regions": "joint"},
    "mixed regions": {"regions": MIXED},
    "network-wide": {"network_wide": True},
    "fairness": {"c_F": 0.8},
    "surplus weights": {"surplus_weights": torch.linspace(0.0, 2.0, 6).double()},
    "uncertain load": UNCERTAIN_P,
    "uncertain reactive load": UNCERTAIN_P | {"load_q_scenarios": HOUR["load_q"] * LOAD_SHARES[1]},
}


@functools.cache
def literal_objective(variant):
    arguments = as_numpy(HOUR | {"c_R": 2.0} | VARIANTS[variant])
    return solve_on_ac_network(**arguments, span=SMALL_SPAN).problem.value


def assert_holds_in_pandapower(net, plan):
    output = plan.presumed - plan.curtailment
    voltage, losses = replay(net, output, plan.reactive, plan.presumed_load_p, plan.presumed_load_q)
    assert V_MIN - 1e-5 <= voltage.min() <= voltage.max() <= V_MAX + 1e-5
    np.testing.assert_allclose(plan.voltage, voltage, atol=1e-6, rtol=0)
    assert float(plan.losses) == pytest.approx(losses, abs=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_reach_the_literal_objective(variant, backend):
    arguments = HOUR | {"c_R": 2.0} | VARIANTS[variant]
    feeder = small_feeder().with_regions(arguments.pop("regions", "power_factor"))
    surplus = "network" if arguments.pop("network_wide", False) else "per_house"
    plan = diffoid.OIDLayer(feeder, backend=backend, smoothing=0, surplus=surplus)(**arguments)
    assert plan.selected.any()
    assert float(plan.objective) == pytest.approx(literal_objective(variant), rel=1e-4)
    assert_holds_in_pandapower(fishbone_net(6, SMALL_SPAN), plan)


@pytest.mark.parametrize("c_R", [0.5, 1.15, 2.0])
def test_the_papers_feeder_reaches_the_literal_objective(fishbone, c_R):
    hour = sunny_hour(fishbone, count=150)
    best = solve_on_ac_network(**as_numpy(hour), c_R=c_R).problem.value
    for backend in BACKENDS:
        plan = diffoid.OIDLayer(fishbone, backend=backend, smoothing=0)(**hour, c_R=c_R)
        assert float(plan.objective) == pytest.approx(best, rel=1e-4)
        assert_holds_in_pandapower(fishbone_net(), plan)


def test_default_smoothing_costs_under_one_percent(fishbone):
    hours = sunny_hour(fishbone, sun=[0.6, 0.85], load=[0.9, 1.2], count=1000)
    c_R = torch.tensor([0.3, 1.0, 1.2, 2.0], dtype=torch.float64)[:, None]
    exact = diffoid.OIDLayer(fishbone, smoothing=0)(**hours, c_R=c_R)
    plan = diffoid.OIDLayer(fishbone)(**hours, c_R=c_R)
    cvar = diffoid.cvar(diffoid.surplus(plan.presumed, hours["scenarios"]), 0.95)
    effort = torch.hypot(plan.curtailment, plan.reactive).sum(-1)
    objective = plan.losses + 0.5 * plan.curtailment.sum(-1) + 0.9 * effort + c_R * cvar
    torch.testing.assert_close((plan.cvar, plan.objective), (cvar, objective))
    bias = objective / exact.objective - 1
    assert -1e-6 < bias.min() <= bias.max() < 0.01


@pytest.mark.parametrize("backend", BACKENDS)
def test_zip_loads_hold_in_pandapower(backend):
    feeder = small_feeder().with_zip_loads([0.5, 0.2, 0.3])
    plan = diffoid.OIDLayer(feeder, backend=backend)(**HOUR)
    net = fishbone_net(6, SMALL_SPAN)
    # pandapower would scale a generator along with the load at its bus, so give it its own.
    for row, bus in net.sgen.bus.items():
        net.sgen.loc[row, "bus"] = own = pp.create_bus(net, 0.24)
        pp.create_line_from_parameters(net, bus, own, 1e-6, 1.0, 0.1, 0.0, 1)
    for power in "pq":
        net.load[[f"const_z_{power}_percent", f"const_i_{power}_percent"]] = 50.0, 20.0
    output = plan.presumed - plan.curtailment
    voltage, _ = replay(net, output, plan.reactive, HOUR["load_p"], HOUR["load_q"], tolerance=1e-9)
    assert voltage.max() == pytest.approx(V_MAX, abs=1e-6)
    np.testing.assert_allclose(plan.voltage, voltage[:-6], atol=1e-6, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_cloudy_hour_and_a_night_call_on_nobody(backend):
    hours = sunny_hour(small_feeder(), sun=[0.2, 0.0])
    plan = diffoid.OIDLayer(small_feeder(), backend=backend)(**hours)
    assert plan.status == ["solved"] * 2
    assert not (plan.selected.any() or plan.curtailment.any() or plan.reactive.any())
    assert (plan.presumed >= hours["forecast"]).all()


def test_a_tail_that_the_total_hides_is_found():
    """One house swings against the others, so its worst scenarios have the lowest totals."""
    hour = dict(HOUR)
    swing = torch.from_numpy(np.random.default_rng(1).normal(size=(300, 1)))
    hour["scenarios"] = hour["forecast"] + swing * torch.tensor([0.2] * 5 + [-0.8])
    hour |= {"c_R": 4.0, "beta": 0.97}
    best = solve_on_ac_network(**as_numpy(hour), span=SMALL_SPAN).problem.value
    for backend in BACKENDS:
        plan = diffoid.OIDLayer(small_feeder(), backend=backend, smoothing=0)(**hour)
        assert float(plan.objective) == pytest.approx(best, rel=1e-4)


def test_sensitivity_weights_follow_pandapowers_voltage_rise():
    net, nothing = fishbone_net(6, SMALL_SPAN), np.zeros(6)
    idle, _ = replay(net, nothing, nothing, nothing, nothing)
    rise = [(replay(net, kw, nothing, nothing, nothing)[0] - idle).max() for kw in np.eye(6) / 100]
    weights = diffoid.sensitivity_weights(small_feeder())
    np.testing.assert_allclose(weights, rise / np.mean(rise), rtol=1e-3)


def test_a_limit_is_kept_at_a_bus_that_was_not_watched_at_first(monkeypatch):
    expected = diffoid.OIDLayer(small_feeder())(**HOUR)
    monkeypatch.setattr("diffoid.dispatch.limits.VoltageLimit.likely", lambda *given: given[2][:1])
    plan = diffoid.OIDLayer(small_feeder())(**HOUR)
    assert float(plan.objective) == pytest.approx(float(expected.objective), rel=1e-7)
    assert_holds_in_pandapower(fishbone_net(6, SMALL_SPAN), plan)

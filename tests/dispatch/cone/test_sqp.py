"""The cvxpylayers back end on the AC network, where its method differs from the torch one's."""

import tracemalloc

import pytest
import torch

import diffoid
from benchmarks.literal import solve_on_ac_network
from diffoid.dispatch.cone import backend
from tests.dispatch.cone.feeders import four_wires, meshed
from tests.hours import SMALL_SPAN, as_numpy, decisions, small_feeder, sunny_hour
from tests.support import assert_gradients


def cone_layer(feeder, **options):
    return diffoid.OIDLayer(feeder, backend="cvxpylayers", **options)


def assert_same_as_torch(feeder, arguments, **options):
    plan = cone_layer(feeder, **options)(**arguments)
    expected = diffoid.OIDLayer(feeder, backend="torch", **options)(**arguments)
    assert expected.selected.any()
    torch.testing.assert_close(decisions(plan), decisions(expected), atol=1e-3, rtol=0)
    torch.testing.assert_close(plan.objective, expected.objective, atol=0, rtol=1e-5)


@pytest.mark.parametrize("build", [four_wires, meshed])
def test_unbalanced_and_meshed_feeders(build):
    feeder = build()
    hour, layer = sunny_hour(feeder), cone_layer(feeder)
    assert_same_as_torch(feeder, hour)
    assert_gradients(
        lambda **values: decisions(layer(**hour | values)), {"c_R": 1.5, "load_p": hour["load_p"]}
    )


def test_the_gradient_keeps_the_networks_negative_curvature():
    """Dear curtailment makes the Hessian indefinite."""
    hour, layer = sunny_hour(small_feeder()), cone_layer(small_feeder())
    assert_gradients(
        lambda **values: decisions(layer(**hour | values, c_L=0.0)),
        {"c_R": 6.0, "c_P": 3.0, "c_z": 1.0},
        tolerance=1e-5,
    )


def test_scenarios_guide_newtons_method_to_narrow_hinges(fishbone, monkeypatch):
    monkeypatch.setattr(backend, "_FIRST_ITERATIONS", 1)
    monkeypatch.setattr(backend, "_LAST_ITERATIONS", 9)  # too few without them
    assert_same_as_torch(fishbone, sunny_hour(fishbone, count=1000) | {"c_R": 3.0}, smoothing=0.003)


def test_exact_hinges_find_a_tail_that_the_start_hides():
    """Halfway up D only the last house has a surplus; at the answer the others' counts more."""
    hour = sunny_hour(small_feeder(), count=80)
    scenarios = hour["forecast"].repeat(80, 1)
    scenarios[:40, :5] += torch.linspace(0.2, 0.3, 40)[:, None]
    scenarios[40:, 5] += torch.linspace(0.6, 0.7, 40)
    hour |= {"scenarios": scenarios, "upper": hour["forecast"] + 1, "c_R": 1.2}
    plan = cone_layer(small_feeder(), smoothing=0)(**hour)
    expected = solve_on_ac_network(**as_numpy(hour), span=SMALL_SPAN).problem.value
    assert float(plan.objective) == pytest.approx(expected, rel=1e-5)


def test_iterations_that_run_out_say_so(monkeypatch):
    for name in "_FIRST_ITERATIONS", "_GUIDING_ITERATIONS", "_LAST_ITERATIONS":
        monkeypatch.setattr(backend, name, 1)
    c_R = torch.tensor(1.0, requires_grad=True)
    plan = cone_layer(small_feeder(), on_failure="mask")(**sunny_hour(small_feeder()), c_R=c_R)
    assert plan.status.startswith("not converged")
    assert plan.residual > 1e-6
    plan.curtailment.sum().backward()
    assert c_R.grad == 0


def test_a_plan_that_is_not_unique_has_a_modest_gradient():
    """With curtailment for free, more of both d and p_c changes nothing once d is past the tail."""
    hour = sunny_hour(small_feeder())
    c_P = torch.zeros((), dtype=torch.float64, requires_grad=True)
    plan = cone_layer(small_feeder())(**hour, upper=3 * hour["forecast"], c_P=c_P, c_z=0.0)
    plan.curtailment.sum().backward()
    assert c_P.grad.abs() < 1e5  # the regularised system alone gives 1e11


def test_a_tiny_gradient_is_not_lost():
    c_R = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    total = cone_layer(small_feeder())(**sunny_hour(small_feeder()), c_R=c_R).curtailment.sum()
    whole, tiny = (torch.autograd.grad(s * total, c_R, retain_graph=True)[0] for s in (1, 1e-14))
    assert whole > 0.1
    assert float(tiny) * 1e14 == pytest.approx(float(whole))


@pytest.mark.parametrize("options", [{}, {"smoothing": 0}, {"network": "sdp"}])
def test_no_tensor_is_made_on_the_default_device(options):
    feeder = small_feeder()
    hour = sunny_hour(feeder, count=20) | {"c_P": 0.1, "c_z": 0.1, "c_F": 0.05}
    expected = cone_layer(feeder, **options)(**hour)
    hour["load_p"].requires_grad_()
    with torch.device("meta"):
        plan = cone_layer(feeder, **options)(**hour)
        plan.objective.backward()
    torch.testing.assert_close(plan.objective, expected.objective)
    assert (hour["load_p"].grad < 0).all()


def test_two_hundred_inverters_compile_in_little_memory():
    feeder = diffoid.Feeder.fishbone(200)
    tracemalloc.start()
    try:
        cone_layer(feeder)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3e8

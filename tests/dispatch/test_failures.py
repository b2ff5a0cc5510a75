import re
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffoid
from benchmarks.instances import random_instances, with_ratings, with_voltage_risk
from benchmarks.stress import faults
from diffoid.dispatch.interior import backend as interior
from tests.hours import BACKENDS, decisions, small_feeder, sunny_hour

# Needs control; sags below v_min at night; needs control; collapses.
HOURS = sunny_hour(small_feeder(), sun=[0.85, 0.0, 0.7, 0.1], load=[1.2, 8.0, 0.9, 200.0])


@pytest.mark.parametrize("backend", BACKENDS)
def test_failures_are_told_apart_and_touch_nobody_else(backend):
    layer = diffoid.OIDLayer(small_feeder(), backend=backend, on_failure="mask")

    def solve(rows):
        c_R = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
        load_p = HOURS["load_p"][rows].requires_grad_()
        plan = layer(**{k: v[rows] for k, v in HOURS.items()} | {"load_p": load_p}, c_R=c_R)
        loss = decisions(plan).sum() + plan.voltage.sum() + plan.objective.sum()
        return plan, *torch.autograd.grad(loss, [c_R, load_p])

    plan, by_weight, by_load = solve([0, 1, 2, 3])
    assert plan.solved.tolist() == [True, False, True, False]
    assert re.match(r"infeasible: bus 'H[56]' stays at 0\.[89].* v_min = 0\.917", plan.status[1])
    assert plan.status[3].startswith("voltage collapse")
    assert all(v.isfinite().all() for v in vars(plan).values() if isinstance(v, torch.Tensor))
    assert not (plan.selected[1::2].any() or by_load[1::2].any())
    alone, by_weight_alone, _ = solve([0, 2])
    torch.testing.assert_close(decisions(plan)[::2], decisions(alone), atol=1e-6, rtol=0)
    assert float(by_weight) == pytest.approx(float(by_weight_alone), rel=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_too_little_control_names_the_upper_limit(backend):
    layer = diffoid.OIDLayer(small_feeder(), backend=backend)
    with pytest.raises(diffoid.SolveError, match=r"infeasible: bus 'H[56]'.* v_max = 1\.042"):
        layer(**sunny_hour(small_feeder()), enabled=[1, 0, 0, 0, 0, 0])


def test_the_error_lists_the_failed_elements():
    hours = {name: value.unflatten(0, (2, 2)) for name, value in HOURS.items()}
    with pytest.raises(
        diffoid.SolveError, match=r'2 of 4 elements(?s:.*)on_failure="mask"'
    ) as error:
        diffoid.OIDLayer(small_feeder())(**hours)
    assert list(error.value.failures) == [(0, 1), (1, 1)]


def test_a_solver_that_stops_early_says_so(monkeypatch):
    for stage in interior._STAGES:
        monkeypatch.setitem(vars(stage), "iterations", 2)
    plan = diffoid.OIDLayer(small_feeder(), on_failure="mask")(**sunny_hour(small_feeder()))
    assert plan.status.startswith("not converged")
    assert plan.residual > 1e-6
    assert not plan.selected.any()


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_random_instances_on_the_torch_back_end(seed):
    assert faults(random_instances(seed, 12, most_inverters=10), "torch") == []


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_instances_on_the_cvxpylayers_back_end(seed):
    assert faults(random_instances(seed, 3, most_inverters=6), "cvxpylayers") == []


@pytest.mark.parametrize(
    ("seed", "row", "algebra"),
    [
        pytest.param(106, 10, "dense", id="a saddle point on a binding rating"),
        pytest.param(341, 130, "sparse", id="the same with sparse factors"),
        pytest.param(525, 51, "sparse", id="factors with no pivoting lose every digit"),
        pytest.param(802, 82, "dense", id="an idle inverter is a trace above its rating"),
        pytest.param(489, 138, "dense", id="convex steps creep along a flat direction"),
    ],
)
def test_hard_instances_with_ratings_get_their_plans(seed, row, algebra, monkeypatch):
    monkeypatch.setenv("DIFFOID_ALGEBRA", algebra)
    instances = with_ratings(random_instances(seed, 200), seed)
    arguments = {name: value[row : row + 1] for name, value in instances.arguments.items()}
    assert faults(replace(instances, arguments=arguments), "torch") == []


@pytest.mark.parametrize(("seed", "risk"), [(50, "surplus"), (149, "surplus"), (580, "voltage")])
def test_flat_directions_and_redundant_constraints_do_not_cost_the_gradient(seed, risk):
    instances = random_instances(seed, 5)
    instances = with_voltage_risk(instances, seed) if risk == "voltage" else instances

    def gradient(backend):
        layer = diffoid.OIDLayer(instances.feeder, backend=backend, **instances.options)
        load_p = instances.arguments["load_p"].clone().requires_grad_()
        plan = layer(**instances.arguments | {"load_p": load_p})
        outputs = plan.presumed, plan.curtailment, plan.reactive, plan.voltage, plan.objective
        sum((output.sum() for output in outputs), plan.var.sum()).backward()
        return (load_p.grad * load_p.detach()).sum(1)

    torch.testing.assert_close(gradient("cvxpylayers"), gradient("torch"), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"forecast": torch.ones(5)}, r"forecast has shape \(5,\).* must be 6"),
        ({"scenarios": torch.ones(6)}, r"scenarios has shape \(6,\), not \(\.\.\., S, 6\)"),
        ({"scenarios": -torch.ones(3, 6)}, r"scenarios\[0, 0\] is -1"),
        ({"load_q": [0, 0, float("nan"), 0, 0, 0]}, r"load_q\[2\] is nan"),
        ({"load_p": torch.ones(3, 6), "c_R": [1, 2]}, r"load_p \(3,\), c_R \(2,\)"),
        ({"c_R": -1.0}, "c_R is -1, but must be at least 0"),
        ({"c_P": float("inf")}, "c_P is inf"),
        ({"c_z": "high"}, "c_z must be a real number"),
        ({"beta": 1.0}, r"beta is 1, but must be inside \(0, 1\)"),
        ({"lower": 3.0, "upper": 2.0}, r"lower\[0\] is 3, but must be at most upper"),
        ({"load_p_scenarios": torch.ones(7, 6)}, "numbers of scenarios differ"),
        ({"parameters": {"cap": 1.0}}, r"parameters names \['cap'\]"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        diffoid.OIDLayer(small_feeder())(**sunny_hour(small_feeder()) | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "ipopt"}, "backend is 'ipopt'"),
        ({"smoothing": -1}, "smoothing is -1"),
        ({"on_failure": "ignore"}, "on_failure is 'ignore'"),
        ({"backend": "torch", "network": "socp"}, "network='socp' needs backend"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        diffoid.OIDLayer(small_feeder(), **options)


def test_a_pivot_of_zero_does_not_cost_the_gradient(monkeypatch):
    monkeypatch.setenv("DIFFOID_ALGEBRA", "sparse")
    assert faults(with_ratings(random_instances(2139, 100), 2139), "torch") == []

"""Users' own costs and constraints."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import diffoid
from benchmarks.literal import literal_program
from tests.hours import SMALL_SPAN, as_numpy, decisions, small_feeder, sunny_hour
from tests.support import assert_gradients

HOUR = sunny_hour(small_feeder(), count=40)
PRICES = np.linspace(0.05, 0.3, 6)


def cap_curtailment(plan, cap=None):
    cap = cp.Parameter(name="cap", nonneg=True) if cap is None else cap
    return [cp.sum(plan.curtailment) <= cap]


def tariff(plan, prices=None, wear=None):
    prices = cp.Parameter(6, name="prices") if prices is None else prices
    wear = cp.Parameter(name="wear", nonneg=True) if wear is None else wear
    peak = cp.Variable()
    return [
        prices @ plan.curtailment,
        wear * cp.sum_squares(plan.reactive),
        0.2 * peak,
        plan.curtailment <= peak,
    ]


def curved(plan):
    """An exponential cone and a semidefinite one."""
    weight = cp.Parameter(name="weight", nonneg=True)
    matrix = cp.reshape(plan.curtailment, (2, 3), order="C") + np.eye(2, 3)
    return [weight * cp.log_sum_exp(plan.curtailment), 0.1 * cp.sigma_max(matrix)]


CASES = {
    "cap": (cap_curtailment, {"cap": 4.0}),
    "tariff": (tariff, {"prices": PRICES, "wear": 0.1}),
}


def extended(terms, **options):
    return diffoid.OIDLayer(small_feeder(), extension=diffoid.Extension(terms), **options)


def literal_with(terms, values):
    """The literal program with `terms`, linearised again until it is on the AC network."""
    around = (np.zeros(9), np.zeros(9), np.ones(9))
    for _ in range(8):
        literal = literal_program(**as_numpy(HOUR), c_R=3.0, span=SMALL_SPAN, around=around)
        items = terms(literal, **values)
        constraints = [item for item in items if isinstance(item, cp.Constraint)]
        cost = sum(item for item in items if isinstance(item, cp.Expression))
        objective = cp.Minimize(literal.problem.objective.expr + cost)
        value = cp.Problem(objective, literal.problem.constraints + constraints).solve(cp.CLARABEL)
        around = tuple(flow.value for flow in literal.flows)
    return value, literal.curtailment.value


@pytest.mark.parametrize("case", CASES)
def test_against_the_literal_program(case):
    terms, values = CASES[case]
    plan = extended(terms, smoothing=0)(**HOUR, c_R=3.0, parameters=values)
    objective, curtailment = literal_with(terms, values)
    assert float(plan.objective) == pytest.approx(objective, rel=1e-5)
    np.testing.assert_allclose(plan.curtailment, curtailment, atol=5e-3)
    plain = diffoid.OIDLayer(small_feeder(), smoothing=0)(**HOUR, c_R=3.0)
    assert plan.objective > 1.005 * plain.objective


@pytest.mark.parametrize(("terms", "values"), [*CASES.values(), (curved, {"weight": 0.5})])
def test_gradients(terms, values):
    layer = extended(terms)

    def outputs(c_R, load_p, **parameters):
        plan = layer(**HOUR | {"load_p": load_p}, c_R=c_R, parameters=parameters)
        return decisions(plan), plan.objective

    assert_gradients(outputs, values | {"c_R": 3.0, "load_p": HOUR["load_p"]})


def test_with_a_relaxation():
    arguments = HOUR | {"c_P": 0.1, "c_z": 0.1, "parameters": {"prices": PRICES / 3, "wear": 0.02}}
    plan, expected = (extended(tariff, network=name)(**arguments) for name in ("socp", "ac"))
    torch.testing.assert_close(plan.objective, expected.objective)


def test_a_cap_that_is_too_low_is_named_and_touches_nobody_else():
    layer = extended(cap_curtailment, on_failure="mask")
    cap = torch.tensor([0.1, 4.0], dtype=torch.float64, requires_grad=True)
    lower = HOUR["forecast"] * torch.tensor([[1.25], [1.0]])
    plan = layer(**HOUR, c_R=3.0, lower=lower, parameters={"cap": cap})
    assert plan.status[0].startswith("infeasible: bus 'H5'")
    assert "v_max" in plan.status[0] and "extension's constraints" in plan.status[0]
    alone = layer(**HOUR, c_R=3.0, parameters={"cap": 4.0})
    torch.testing.assert_close(decisions(plan)[1], decisions(alone))
    plan.curtailment.sum().backward()
    assert cap.grad.tolist() == pytest.approx([0.0, 1.0])


@pytest.mark.parametrize(
    ("terms", "status"),
    [
        (lambda plan: plan.curtailment[0] >= 100, "infeasible: no plan within the inverters'"),
        (lambda plan: cp.Variable(), "not converged: the extension's cost has no minimum"),
    ],
)
def test_terms_with_no_answer(terms, status):
    plan = extended(terms, on_failure="mask")(**HOUR)
    assert plan.status.startswith(status)
    assert plan.objective.isfinite()


def test_copies_and_a_second_derivative():
    layer = extended(tariff)
    wear = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    arguments = HOUR | {"parameters": {"prices": PRICES, "wear": wear}}
    plan = layer(**arguments)
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        with torch.inference_mode():
            torch.testing.assert_close(twin(**arguments).objective, plan.objective.detach())
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(plan.objective, wear, create_graph=True)


def named(name, *shape, **attributes):
    return cp.Parameter(shape, name=name, **attributes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([], "must be a function"),
        (lambda plan: None, "returned a NoneType"),
        (lambda plan: plan.curtailment, r"of shape \(6,\)"),
        (lambda plan: -cp.sum_squares(plan.reactive), "not convex"),
        (lambda plan: named("a") * cp.sum_squares(plan.reactive), "nonneg=True"),
        (lambda plan: named("a") * named("b") * plan.reactive[0], "not affine in its parameters"),
        (lambda plan: plan.curtailment <= cp.Variable(integer=True), "integer variable"),
        (lambda plan: plan.curtailment <= cp.Parameter(), "has no name"),
        (lambda plan: plan.curtailment <= named("a") + named("a"), "two parameters named 'a'"),
        (lambda plan: plan.reactive[0] <= cp.trace(named("a", 2, 2, PSD=True)), "with PSD"),
        (lambda plan: cp.PowCone3D(plan.presumed[0], 1, plan.reactive[0], 0.3), "power cone"),
        (lambda plan: cp.Variable((2, 2), hermitian=True) >> 0, "Hermitian variable"),
        (lambda plan: cp.abs(cp.Variable(complex=True) - plan.reactive[0]), "complex"),
        (lambda plan: cp.abs(plan.curtailment[0] + 1j * plan.reactive[0]), "complex"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        extended(terms)


def test_bad_values_are_named():
    layer = extended(tariff)
    for values, message in (
        ({"prices": PRICES}, r"has \['prices', 'wear'\]"),
        ({"prices": PRICES[:5], "wear": 0.1}, r"prices has shape \(5,\)"),
        ({"prices": PRICES, "wear": -0.1}, "wear.* is -0.1, but must be at least 0"),
    ):
        with pytest.raises(ValueError, match=message):
            layer(**HOUR, parameters=values)
    with pytest.raises(ValueError, match=r"wrap it in diffoid\.Extension"):
        diffoid.OIDLayer(small_feeder(), extension=tariff)

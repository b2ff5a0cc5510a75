"""Gradients at and near the edges of the cones are right, or are refused by name."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import diffoid
from diffoid.dispatch.cone import conic
from diffoid.dispatch.cone.cones import EXP, PSD, SOC, projection_slope
from tests.hours import decisions, small_feeder, sunny_hour
from tests.support import assert_gradients

HOUR = sunny_hour(small_feeder(), count=40) | {"c_R": 3.0}

# Some inverters stay idle, so their curtailment sits on the edge of each term's domain.
TERMS = {
    "entr": lambda p: -cp.sum(cp.entr(p)),
    "log": lambda p: -cp.sum(cp.log(p + 1e-3)),
    "exp": lambda p: cp.sum(cp.exp(-30 * p)),
    "logistic": lambda p: cp.sum(cp.logistic(40 * (p - 1))),
    "kl_div": lambda p: cp.sum(cp.kl_div(p, 0.3)),
    "rel_entr": lambda p: cp.sum(cp.rel_entr(p[:3], p[1:4])),
    "log_sum_exp": lambda p: cp.log_sum_exp(30 * p) / 30,
    "nuclear norm": lambda p: cp.normNuc(cp.reshape(p, (2, 3), order="C")),
    "norms": lambda p: cp.norm(p[:2]) + cp.norm(p[3:]),
    "badly scaled squares": lambda p: 1e-4 * cp.sum_squares(100 * p),
}


def weighted(name):
    def terms(plan):
        return cp.Parameter(name="weight", nonneg=True) * TERMS[name](plan.curtailment)

    return diffoid.OIDLayer(small_feeder(), extension=diffoid.Extension(terms))


@pytest.mark.parametrize("name", TERMS)
def test_gradients_match_finite_differences(name):
    layer = weighted(name)

    def outputs(weight):
        plan = layer(**HOUR, parameters={"weight": weight})
        return decisions(plan)

    assert_gradients(outputs, {"weight": [0.01, 0.2]})


def test_entropy_on_the_papers_feeder(fishbone):
    def terms(plan):
        return cp.Parameter(name="weight", nonneg=True) * TERMS["entr"](plan.curtailment)

    layer = diffoid.OIDLayer(fishbone, extension=diffoid.Extension(terms))
    hour = sunny_hour(fishbone) | {"load_p": fishbone.load_p, "load_q": fishbone.load_q}
    assert_gradients(
        lambda weight: layer(**hour, parameters={"weight": weight}).curtailment.sum(),
        {"weight": 0.1},
    )


@pytest.mark.parametrize("name", ["entr", "norms"])
def test_a_weight_of_zero_is_refused_by_name_and_the_others_keep_their_gradients(name):
    layer, weight = weighted(name), torch.zeros((), dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match=r"gradient in parameters\.weight is refused"):
        layer(**HOUR, parameters={"weight": weight}).curtailment.sum().backward()
    assert_gradients(
        lambda c_R: decisions(layer(**HOUR | {"c_R": c_R}, parameters={"weight": 0.0})), {"c_R": 3}
    )


def test_a_backward_solve_that_misses_its_residual_is_refused(monkeypatch):
    weight = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    plan = weighted("entr")(**HOUR, parameters={"weight": weight})
    monkeypatch.setattr(conic, "_ADJOINT_TOLERANCE", 1e-30)
    with pytest.raises(RuntimeError, match="ill-conditioned"):
        plan.curtailment.sum().backward()


def inside_cone(kind, s):
    if kind is EXP:
        return cp.ExpCone(s[0], s[1], s[2])
    if kind is SOC:
        return cp.SOC(s[0], s[1:])
    root = np.sqrt(0.5)
    return cp.bmat([[s[0], root * s[1]], [root * s[1], s[2]]]) >> 0


@pytest.mark.parametrize(("kind", "size"), [(EXP, 3), (SOC, 3), (PSD, 2)])
def test_the_projection_is_that_of_a_plain_cvxpy_model(kind, size):
    """The projection is positively homogeneous, so it is its slope times the point."""
    point, nearest = cp.Parameter(3), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(nearest + point)), [inside_cone(kind, nearest)])
    generator = np.random.default_rng(0)
    for v in generator.normal(size=(40, 3)) * 10.0 ** generator.uniform(-3, 0, (40, 3)):
        point.value = v = v / np.linalg.norm(v)
        problem.solve(cp.CLARABEL)
        slope = projection_slope(((kind, size, 1),), v)
        np.testing.assert_allclose(slope @ v, v + nearest.value, atol=2e-4)
        moves = 1e-8 * np.eye(3)
        ahead, behind = (
            np.array([projection_slope(((kind, size, 1),), w) @ w for w in v + sign * moves])
            for sign in (1, -1)
        )
        np.testing.assert_allclose(slope.toarray(), (ahead - behind) / 2e-8, atol=1e-5)

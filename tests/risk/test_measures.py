import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import diffoid
from tests.support import assert_gradients

VALUES = np.random.default_rng(0).gamma(2.0, size=200)
samples = st.lists(st.integers(0, 40).map(lambda n: n / 4), min_size=1, max_size=30)


def rounded_hinge(x, width):
    """[x]+ averaged over a parabolic bump, by quadrature."""
    if abs(x) >= width:
        return max(x, 0)
    return integrate.quad(lambda t: (x + width * t) * 0.75 * (1 - t * t), -x / width, 1)[0]


def test_surplus_by_hand():
    scenarios, presumed = [[3.0, 1.0], [2.5, 4.0], [0.0, 0.0]], [2.0, 3.0]
    assert diffoid.surplus(presumed, scenarios).tolist() == [1.0, 1.5, 0.0]
    assert diffoid.surplus(presumed, scenarios, weights=[2, 1]).tolist() == [2.0, 2.0, 0.0]
    assert diffoid.surplus(presumed, scenarios, network_wide=True).tolist() == [0.0, 1.5, 0.0]


def test_smoothed_surplus_is_the_averaged_hinge():
    powers = np.linspace(0, 2, 21)
    found = diffoid.surplus([1.0], powers[:, None], width=0.45)
    np.testing.assert_allclose(found, [rounded_hinge(p - 1, 0.45) for p in powers], atol=1e-12)


@given(samples, st.floats(0.01, 0.999))
def test_exact_measures_minimise_equation_10(values, beta):
    def bound(alpha):
        return alpha + np.maximum(np.array(values) - alpha, 0).mean() / (1 - beta)

    least = min(map(bound, values))
    assert float(diffoid.cvar(values, beta)) == pytest.approx(least)
    assert bound(float(diffoid.value_at_risk(values, beta))) == pytest.approx(least)


def test_var_is_numpys_quantile_for_a_batch_of_levels():
    levels = [0.5, 0.873, 0.95]
    expected = np.quantile(VALUES, levels, method="inverted_cdf")
    np.testing.assert_array_equal(diffoid.value_at_risk(VALUES, levels), expected)


@pytest.mark.parametrize("width", [0.01, 0.3, 5.0])
def test_smoothed_cvar_minimises_the_smoothed_bound(width):
    def bound(alpha):
        return alpha + np.mean([rounded_hinge(value - alpha, width) for value in VALUES]) / 0.093

    best = optimize.minimize_scalar(bound, bounds=(0, 15), options={"xatol": 1e-8})
    assert float(diffoid.cvar(VALUES, 0.907, width=width)) == pytest.approx(best.fun)
    assert float(diffoid.value_at_risk(VALUES, 0.907, width=width)) == pytest.approx(best.x, 1e-5)


@pytest.mark.parametrize("measure", [diffoid.cvar, diffoid.value_at_risk])
def test_smoothed_gradients(measure):
    assert_gradients(measure, {"values": VALUES, "beta": 0.9, "width": 0.5})


@pytest.mark.parametrize("beta", [0.9, 0.907])
def test_exact_cvar_gradients(beta):
    assert_gradients(diffoid.cvar, {"values": VALUES, "beta": beta})


def test_cvar_of_equal_values_moves_with_them():
    level = torch.tensor(2.0, requires_grad=True)
    diffoid.cvar(level.expand(10), 0.75).backward()
    assert float(level.grad) == pytest.approx(1.0)


@pytest.mark.parametrize("beta", [0.0, 1.0, 95])
def test_beta_outside_the_unit_interval_is_named(beta):
    with pytest.raises(ValueError, match=r"beta is .* inside \(0, 1\)"):
        diffoid.cvar(VALUES, beta)

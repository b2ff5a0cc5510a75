"""network="socp" and "sdp", against the AC plan and against the paper's programs as printed."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import diffoid
from benchmarks.literal import literal_program
from diffoid.grid.feeder import internals
from tests.dispatch.cone.feeders import four_wires, meshed, two_substations
from tests.hours import SMALL_SPAN, as_numpy, decisions, small_feeder, sunny_hour
from tests.support import assert_gradients, fishbone_net, replay

CHEAP = {"c_P": 0.1, "c_z": 0.1}  # the relaxations are exact with these
HOUR = sunny_hour(small_feeder(), count=40)
SHARES = torch.linspace(0.6, 1.3, 40, dtype=torch.float64)[:, None]


def impedance_loads():
    return two_substations().with_zip_loads((0.6, 0.0, 0.4))


def assert_same_as_ac(feeder, network, arguments):
    plan = diffoid.OIDLayer(feeder, network=network)(**arguments)
    expected = diffoid.OIDLayer(feeder)(**arguments)
    assert expected.v_max_price.max() > 1
    torch.testing.assert_close(plan.objective, expected.objective, atol=0, rtol=1e-5)
    torch.testing.assert_close(decisions(plan), decisions(expected), atol=1e-3, rtol=0)
    torch.testing.assert_close(plan.phasor, expected.phasor, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        plan.v_max_price.sum(), expected.v_max_price.sum(), atol=0, rtol=1e-3
    )
    assert plan.relaxation_gap.abs() < 1e-6
    assert plan.rank_gap < 1e-9


@pytest.mark.parametrize("network", ["socp", "sdp"])
@pytest.mark.parametrize("problem", [{}, {"scenarios": None}], ids=["(13)", "(3)"])
def test_exact_on_the_papers_feeder(fishbone, network, problem):
    assert_same_as_ac(fishbone, network, sunny_hour(fishbone) | CHEAP | problem)


@pytest.mark.parametrize(
    ("build", "network"), [(meshed, "sdp"), (two_substations, "socp"), (impedance_loads, "socp")]
)
def test_exact_on_other_feeders(build, network):
    assert_same_as_ac(build(), network, sunny_hour(build()) | CHEAP)


def test_exact_with_fairness_and_uncertain_loads():
    variant = {"c_F": 0.05, "load_p_scenarios": HOUR["load_p"] * SHARES}
    assert_same_as_ac(small_feeder(), "socp", HOUR | CHEAP | variant)


def test_the_recovered_phasors_are_pandapowers():
    plan = diffoid.OIDLayer(small_feeder(), network="sdp")(**HOUR, **CHEAP)
    net = fishbone_net(6, SMALL_SPAN)
    output = plan.presumed - plan.curtailment
    _, losses = replay(net, output, plan.reactive, HOUR["load_p"], HOUR["load_q"])
    phasor = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(plan.phasor, phasor, atol=1e-7, rtol=0)
    assert float(plan.losses) == pytest.approx(losses, abs=1e-6)


@pytest.mark.parametrize(("build", "network"), [(impedance_loads, "socp"), (meshed, "sdp")])
def test_gradients(build, network):
    layer, hour = diffoid.OIDLayer(build(), network=network), sunny_hour(build(), count=40)

    def outputs(**values):
        plan = layer(**values)
        return decisions(plan), plan.objective, plan.losses, 100 * plan.voltage, plan.phasor.imag

    assert_gradients(outputs, hour | CHEAP | {"c_R": 0.3, "beta": 0.91, "c_L": 1.0})


def test_the_papers_weights_are_inexact_and_bound_the_ac_plan():
    c_R = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    hours = HOUR | {"c_P": torch.tensor([0.5, 0.1]), "c_z": torch.tensor([0.9, 0.1])}
    layer = diffoid.OIDLayer(small_feeder(), network="socp", smoothing=0, on_failure="mask")
    plan = layer(**hours, c_R=c_R)
    assert plan.solved.tolist() == [False, True]
    assert plan.status[0].startswith("inexact: the relaxation invents")
    assert "c_L = 1 and curtailing it costs c_P + c_z = 1.4" in plan.status[0]
    assert plan.status[0].endswith('use network="ac"')
    assert torch.autograd.grad(plan.objective[0], c_R)[0] == 0

    objective = plan.objective[0].item()
    literal = literal_program(**as_numpy(HOUR), span=SMALL_SPAN).problem.solve(solver=cp.CLARABEL)
    assert objective == pytest.approx(literal, rel=1e-4)
    assert objective < 0.95 * diffoid.OIDLayer(small_feeder(), smoothing=0)(**HOUR).objective

    output = plan.presumed[0] - plan.curtailment[0]
    net = fishbone_net(6, SMALL_SPAN)
    voltage, losses = replay(net, output, plan.reactive[0], HOUR["load_p"], HOUR["load_q"])
    assert plan.voltage[0].max() < 1.042 + 1e-6 < voltage.max() - 0.005
    assert plan.relaxation_gap[0].item() == pytest.approx(plan.losses[0].item() - losses, abs=1e-6)


def test_an_inexact_answer_raises_by_default():
    with pytest.raises(diffoid.SolveError, match=r'inexact.*network="ac"'):
        diffoid.OIDLayer(small_feeder(), network="socp")(**HOUR)


def dense_sdp(feeder, forecast, load_p, load_q):
    """The objective of problem (3) at the paper's weights, with the whole of V."""
    admittance = internals(feeder).circuit.admittance.toarray()
    nodes, houses = len(admittance), len(forecast)
    # V = T W Tᴴ with currents in place of the voltages, or the solver could not see the losses.
    basis = np.zeros((nodes, nodes), complex)
    basis[:, 0], basis[1:, 1:] = 1.02, 5 * np.linalg.inv(admittance[1:, 1:])
    lifted = cp.Variable((nodes, nodes), hermitian=True)
    powers = cp.diag(basis @ lifted @ (admittance @ basis).conj().T)
    squares = cp.real(cp.diag(basis @ lifted @ basis.conj().T))
    p_c, q_c = cp.Variable(houses, nonneg=True), cp.Variable(houses)
    output = forecast - p_c
    constraints = [
        lifted >> 0,
        cp.real(lifted[0, 0]) == 1,
        powers[1:-houses] == 0,
        powers[-houses:] == output - load_p + 1j * (q_c - load_q),
        squares <= 1.042**2,
        squares >= 0.917**2,
        cp.abs(q_c) <= math.tan(math.acos(0.85)) * output,
        cp.norm(cp.vstack([output, q_c]), axis=0) <= feeder.rating.numpy(),
    ]
    effort = cp.sum(cp.norm(cp.vstack([p_c, q_c]), axis=0))
    cost = cp.real(cp.sum(powers)) + 0.5 * cp.sum(p_c) + 0.9 * effort
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_cliques_give_the_whole_sdp_even_where_it_is_inexact():
    hour = HOUR | {"scenarios": None}
    plan = diffoid.OIDLayer(meshed(), network="sdp", on_failure="mask")(**hour)
    assert plan.status.startswith("inexact")
    assert plan.rank_gap > 1e-5
    expected = dense_sdp(meshed(), *(HOUR[k].numpy() for k in ("forecast", "load_p", "load_q")))
    assert float(plan.objective) == pytest.approx(expected, rel=1e-4)


def test_failures_of_the_real_network_are_not_blamed_on_the_relaxation():
    hours = sunny_hour(small_feeder(), sun=[0.0, 0.0, 0.85], load=[8.0, 1000.0, 1.2], count=20)
    layer = diffoid.OIDLayer(small_feeder(), network="socp", on_failure="mask")
    status = pickle.loads(pickle.dumps(layer))(**hours, **CHEAP).status
    assert status[0].startswith("infeasible") and "v_min" in status[0]
    assert status[1].startswith("voltage collapse")
    assert status[2] == "solved"


@pytest.mark.parametrize(
    ("build", "network", "message"),
    [
        (meshed, "socp", 'radial feeder.*through bus.*network="sdp"'),
        (four_wires, "sdp", 'single-phase.*network="ac"'),
        (lambda: small_feeder().with_zip_loads((0, 0.5, 0.5)), "sdp", "'H1': a constant current"),
    ],
)
def test_feeders_that_cannot_be_expressed(build, network, message):
    with pytest.raises(ValueError, match=message):
        diffoid.OIDLayer(build(), network=network)


def test_uncertain_impedance_loads_are_refused():
    layer = diffoid.OIDLayer(small_feeder().with_zip_loads((0.5, 0, 0.5)), network="socp")
    with pytest.raises(ValueError, match="both uncertain and voltage-dependent"):
        layer(**HOUR, load_p_scenarios=HOUR["load_p"] * SHARES)

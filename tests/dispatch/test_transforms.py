"""Forward mode, torch.func, vectorised Jacobians and torch.compile: right, or refused by name."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian

import diffoid
from tests.hours import BACKENDS, small_feeder, sunny_hour

FEEDER = small_feeder()
HOUR = sunny_hour(FEEDER, count=20)
LOAD, DIRECTION = HOUR["load_p"], torch.linspace(0.5, 1, 6, dtype=torch.float64)
PLAN = diffoid.OIDLayer(FEEDER)(**HOUR)

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop")


def forward_mode(function, requires_grad=False):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(LOAD.clone().requires_grad_(requires_grad), DIRECTION)
        return forward_ad.unpack_dual(function(dual)).tangent


TRANSFORMS = {
    "forward": forward_mode,
    "forward and reverse": lambda f: forward_mode(f, requires_grad=True),
    "jvp": lambda f: torch.func.jvp(f, (LOAD,), (DIRECTION,))[1],
    "jacfwd": lambda f: torch.func.jacfwd(f)(LOAD) @ DIRECTION,
    "grad": lambda f: torch.func.grad(lambda x: f(x).sum())(LOAD) @ DIRECTION,
    "jacrev": lambda f: torch.func.jacrev(f)(LOAD) @ DIRECTION,
    "vmap": lambda f: torch.func.vmap(f)(torch.stack([LOAD, 2 * LOAD])),
    "vectorize": lambda f: jacobian(f, LOAD, vectorize=True) @ DIRECTION,
    "vectorize forward": lambda f: (
        jacobian(f, LOAD, vectorize=True, strategy="forward-mode") @ DIRECTION
    ),
}
FORWARD = {"forward", "jvp", "jacfwd"}
VECTORISED = {"vectorize", "vectorize forward"}


def check(function, working):
    for name, transform in TRANSFORMS.items():
        if name in working:
            slope = (function(LOAD + 1e-5 * DIRECTION) - function(LOAD - 1e-5 * DIRECTION)) / 2e-5
            torch.testing.assert_close(transform(function), slope, rtol=1e-5, atol=1e-9)
        else:
            with pytest.raises(RuntimeError, match=r"diffoid\.sensitivities"):
                transform(function)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_layer_refuses_every_transform(backend):
    layer = diffoid.OIDLayer(FEEDER, backend=backend)
    check(lambda load: layer(**HOUR | {"load_p": load}).voltage, set())


def test_the_power_flow_and_the_simulation_take_forward_mode():
    check(lambda load: FEEDER.power_flow(HOUR["forecast"], 0.0, load, 0.3).voltage, FORWARD)
    check(lambda load: diffoid.simulate(FEEDER, PLAN, HOUR["scenarios"], load, 0.3).cost(), FORWARD)


@pytest.mark.parametrize("measure", [diffoid.cvar, diffoid.value_at_risk])
def test_risk_measures_also_take_vectorised_jacobians(measure):
    check(lambda load: measure(load * torch.arange(6), 0.6, width=2.0), FORWARD | VECTORISED)


def test_a_failed_solve_keeps_its_own_error_in_forward_mode():
    with pytest.raises(diffoid.SolveError, match="voltage collapse"):
        forward_mode(lambda load: FEEDER.power_flow(0.0, 0.0, 500 * load, 0.0).voltage)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_compiled_training_step_gives_the_eager_gradient(backend):
    layer = diffoid.OIDLayer(FEEDER, backend=backend)

    def step(log_c_R):
        plan = layer(**HOUR, c_R=log_c_R.exp())
        outcome = diffoid.simulate(FEEDER, plan, HOUR["scenarios"], LOAD, HOUR["load_q"])
        diffoid.cvar(outcome.cost(), 0.5).backward()
        return log_c_R.grad

    first, second = (torch.tensor(0.4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    assert step(first).abs() > 1e-3
    torch.testing.assert_close(torch.compile(step, backend="aot_eager")(second), first.grad)

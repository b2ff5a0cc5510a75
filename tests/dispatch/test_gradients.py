from dataclasses import replace

import pytest
import torch

import diffoid
from benchmarks.instances import random_instances
from diffoid.grid.feeder import internals
from tests.hours import BACKENDS, decisions, small_feeder, sunny_hour
from tests.support import assert_gradients

HOUR = sunny_hour(small_feeder())
WEIGHTS = {"c_R": 1.5, "beta": 0.93, "c_L": 1.0, "c_P": 0.5, "c_z": 0.9}
BOUNDS = {"lower": 1.03 * HOUR["forecast"], "upper": 1.08 * HOUR["forecast"]}
SHARES = 0.6 + torch.rand(2, 100, 6, generator=torch.Generator().manual_seed(0)).double()
RAMP = torch.linspace(0.7, 1.3, 6).double()
# For each: the feeder, the layer's options, and further arguments to differentiate in.
VARIANTS = {
    "curtailment only": (small_feeder().with_regions("curtailment"), {}, {}),
    "joint": (small_feeder().with_regions("joint"), {}, {}),
    "reactive only": (
        small_feeder().with_regions("reactive"),
        {},
        {"scenarios": HOUR["scenarios"], "load_p": 1.7 * HOUR["load_p"]},
    ),
    "zip loads": (small_feeder().with_zip_loads([0.5, 0.2, 0.3]), {}, {"load_q": HOUR["load_q"]}),
    "network-wide": (small_feeder(), {"surplus": "network"}, {"scenarios": HOUR["scenarios"]}),
    "fairness": (small_feeder(), {}, {"c_F": 0.6}),
    "house weights": (small_feeder(), {}, {"surplus_weights": RAMP, "group_weights": RAMP}),
    "uncertain loads": (
        small_feeder(),
        {},
        {
            "load_p_scenarios": HOUR["load_p"] * SHARES[0],
            "load_q_scenarios": HOUR["load_q"] * SHARES[1],
        },
    ),
}


def solver(layer, fields=None, **fixed):
    def solve(**arguments):
        plan = layer(**(fixed | arguments))
        return tuple(getattr(plan, name) for name in fields) if fields else decisions(plan)

    return solve


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_argument_on_the_papers_feeder(fishbone, backend):
    layer = diffoid.OIDLayer(fishbone, backend=backend)
    assert_gradients(solver(layer), sunny_hour(fishbone, count=300) | WEIGHTS)


@pytest.mark.parametrize("backend", BACKENDS)
def test_bounds_on_the_presumed_power(backend):
    layer = diffoid.OIDLayer(small_feeder(), backend=backend)
    assert_gradients(solver(layer, **HOUR, c_R=1.0), BOUNDS)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_fixed_presumed_power(backend):
    layer = diffoid.OIDLayer(small_feeder(), backend=backend)
    inputs = {name: HOUR[name] for name in ("forecast", "load_p", "load_q")} | {"c_P": 0.5}
    assert_gradients(solver(layer, scenarios=None), inputs)


@pytest.mark.parametrize("field", ["voltage", "losses", "var", "cvar", "objective"])
def test_every_output(field):
    solve = solver(diffoid.OIDLayer(small_feeder()), [field], **HOUR)
    assert_gradients(solve, {"c_R": 1.4, "beta": 0.93, "scenarios": HOUR["scenarios"]})


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants(variant, backend):
    feeder, options, more = VARIANTS[variant]
    solve = solver(diffoid.OIDLayer(feeder, backend=backend, **options), **HOUR)
    assert_gradients(solve, {"c_R": 1.4, "load_p": HOUR["load_p"]} | more)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_exact_program_follows_its_scenarios_and_loads(fishbone, backend):
    hour = sunny_hour(fishbone, count=300)
    solve = solver(diffoid.OIDLayer(fishbone, backend=backend, smoothing=0), **hour, c_R=2.0)
    assert_gradients(solve, {name: hour[name] for name in ("scenarios", "load_p")})


def test_the_exact_program_is_flat_in_c_R_between_its_steps(fishbone):
    layer, hour = diffoid.OIDLayer(fishbone, smoothing=0), sunny_hour(fishbone, count=400)
    c_R = torch.linspace(0.8, 4, 10, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(layer(**hour, c_R=c_R).presumed.sum(), c_R)
    with torch.no_grad():
        above, below = (layer(**hour, c_R=c_R + step).presumed.sum(1) for step in (1e-5, -1e-5))
    flat = (above - below).abs() < 1e-6
    assert flat.sum() >= 7
    assert gradient[flat].abs().max() < 0.1


def test_the_gradient_in_c_R_is_near_the_slope_over_15_percent(fishbone):
    layer, hour = diffoid.OIDLayer(fishbone), sunny_hour(fishbone, count=1000)
    c_R = torch.tensor([0.5, 0.75, 1, 1.25, 1.5, 2, 3, 5], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(layer(**hour, c_R=c_R).curtailment.sum(), c_R)
    with torch.no_grad():
        above, below = (layer(**hour, c_R=f * c_R).curtailment.sum(1) for f in (1.15, 0.85))
        slope = (above - below) / (0.3 * c_R)
    assert ((gradient / slope - 1).abs() < 0.4).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_limit_prices_are_the_objectives_slope(backend):
    feeder, step = small_feeder(), 1e-5

    def plan_with(shift):
        buses = tuple(
            replace(bus, v_max=bus.v_max + shift) for bus in internals(feeder).circuit.buses
        )
        shifted = diffoid.Feeder(replace(internals(feeder).circuit, buses=buses))
        return diffoid.OIDLayer(shifted, backend=backend)(**HOUR | {"scenarios": None})

    saving = (plan_with(-step).objective - plan_with(step).objective) / (2 * step)
    plan = plan_with(0)
    assert float(plan.v_max_price.sum()) == pytest.approx(float(saving), rel=1e-3)
    assert plan.v_max_price[plan.voltage < feeder.v_max - 1e-5].max() < 1e-3 * saving


def test_two_inverters_on_one_node_have_shares_with_derivatives():
    circuit = internals(small_feeder()).circuit
    *others, neighbour, last = circuit.inverters
    inverters = (*others, replace(neighbour, ports=last.ports), last)
    layer = diffoid.OIDLayer(diffoid.Feeder(replace(circuit, inverters=inverters)))
    assert layer(**HOUR).selected[-2:].all()
    assert_gradients(solver(layer, **HOUR), {"c_R": 1.5, "load_p": HOUR["load_p"]})


def test_limits_that_bind_at_buses_of_nearly_one_voltage():
    # A stiff row's rounding error would swamp the losses' curvature here.
    instances = random_instances(44, 12)
    layer = diffoid.OIDLayer(instances.feeder, **instances.options)
    given = {name: value[3] for name, value in instances.arguments.items() if value is not None}
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(given["load_p"].shape, generator=generator).double()

    def plan_at(step):
        plan = layer(**{"scenarios": None, **given, "load_p": given["load_p"] + step * direction})
        return torch.cat([plan.presumed, plan.curtailment, plan.reactive])

    slope = (plan_at(1e-3) - plan_at(-1e-3)) / 2e-3
    exact = torch.autograd.functional.jacobian(plan_at, torch.zeros((), dtype=torch.float64))
    assert (exact - slope).norm() < 0.01 * slope.norm()

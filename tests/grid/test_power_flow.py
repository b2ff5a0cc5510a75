import numpy as np
import pytest
import torch

import diffoid
from diffoid.grid.feeder import internals
from diffoid.grid.flow import OperatingPoint, solve_currents
from tests.support import assert_gradients, fishbone_net, replay

ZIP = [0.3, 0.45, 0.25]


def random_powers(*batch, houses=20):
    draws = torch.rand(4, *batch, houses, generator=torch.Generator().manual_seed(1)).double()
    return {"p": 5 * draws[0], "q": 2 * draws[1] - 1, "load_p": 3 * draws[2], "load_q": draws[3]}


@pytest.mark.parametrize(("houses", "span"), [(20, 30.0), (7, 150.0)])
def test_fishbone_matches_pandapower(houses, span):
    feeder, net = diffoid.Feeder.fishbone(houses, span=span), fishbone_net(houses, span)
    powers = random_powers(3, houses=houses)
    flow = feeder.power_flow(**powers)
    for row in range(3):
        voltage, losses = replay(net, *(power[row] for power in powers.values()))
        np.testing.assert_allclose(flow.voltage[row], voltage, atol=1e-9, rtol=0)
        assert flow.losses[row] == pytest.approx(losses, abs=1e-7)
    np.testing.assert_allclose(feeder.rating, 1000 * net.sgen.sn_mva)


def test_zip_loads_match_pandapower(fishbone):
    # pandapower scales a bus's whole injection by its ZIP shares, so the PV is off here.
    net = fishbone_net()
    for kind, shares in ("p", (30.0, 45.0)), ("q", (80.0, 10.0)):
        net.load[f"const_z_{kind}_percent"], net.load[f"const_i_{kind}_percent"] = shares
    powers = random_powers() | {"p": 0.0, "q": 0.0}
    flow = fishbone.with_zip_loads(ZIP, [0.8, 0.1, 0.1]).power_flow(**powers)
    voltage, losses = replay(net, *powers.values())
    np.testing.assert_allclose(flow.voltage, voltage, atol=1e-9, rtol=0)
    assert flow.losses == pytest.approx(losses, abs=1e-6)


@pytest.mark.parametrize("shares", [[0, 0, 1], ZIP])
def test_gradients(fishbone, shares):
    feeder = fishbone.with_zip_loads(shares)

    def outputs(**powers):
        flow = feeder.power_flow(**powers)
        return 100 * flow.voltage, flow.losses

    assert_gradients(outputs, random_powers(2), tolerance=1e-6)


@pytest.mark.parametrize("shares", [[0, 0, 1], ZIP])
def test_curvature_is_the_slope_of_the_price(fishbone, shares):
    network = internals(fishbone.with_zip_loads(shares)).network(torch.device("cpu"))
    injection = network.injection(**random_powers(1))
    directions = network.load_injection(*torch.rand(2, 4, 20, dtype=torch.float64))
    weights = torch.tensor([0.7]).double(), 50 * torch.rand(1, 31, dtype=torch.float64)

    def gradient(moved):
        point = OperatingPoint(network, moved, solve_currents(network, moved)[0])
        price = point.price(*weights)
        return point, price, (price.conj() * point.direction_power(directions)).real.sum(-1)

    point, price, _ = gradient(injection)
    tangent = point.solve_tangent(point.tangent_source(directions))
    hessian = point.curvature(directions, tangent, point.bus_response(tangent), price, *weights)
    slopes = (gradient(injection + 1e-4 * directions[0])[2]).reshape(-1)
    slopes = (slopes - gradient(injection - 1e-4 * directions[0])[2].reshape(-1)) / 2e-4
    torch.testing.assert_close(hessian[0, 0], slopes, rtol=1e-6, atol=1e-9)


def test_voltage_sensitivity_matches_pandapower(fishbone):
    powers, net = random_powers(), fishbone_net()
    nudge = torch.zeros(20, dtype=torch.float64)
    nudge[13] = 0.01
    for name, slopes in zip("pq", fishbone.voltage_sensitivity(**powers), strict=True):
        above, below = (
            replay(net, *(powers | {name: powers[name] + sign * nudge}).values())[0]
            for sign in (1, -1)
        )
        np.testing.assert_allclose(slopes[:, 13], (above - below) / 0.02, atol=1e-8)


def test_collapse_is_reported_and_leaves_the_rest_alone(fishbone):
    load = torch.tensor([[1.0], [60.0]], dtype=torch.float64).expand(2, 20).requires_grad_()
    with pytest.raises(diffoid.SolveError, match=r"\[1\] voltage collapse") as raised:
        fishbone.power_flow(0.0, 0.0, load, 0.0)
    assert list(raised.value.failures) == [(1,)]
    flow = fishbone.power_flow(0.0, 0.0, load, 0.0, on_failure="mask")
    (gradient,) = torch.autograd.grad(flow.voltage.sum(), load)
    assert flow.converged.tolist() == [True, False]
    assert flow.voltage.isfinite().all()
    assert (gradient[0] < 0).all()
    assert (gradient[1] == 0).all()


def test_batches_broadcast_and_keep_their_dtype(fishbone):
    flow = fishbone.power_flow(torch.ones(3, 1, 20), 0.0, torch.ones(5, 20), 0.3)
    assert flow.voltage.shape == (3, 5, 31)
    assert flow.voltage.dtype == flow.losses.dtype == torch.float32
    assert fishbone.power_flow(torch.ones(0, 20), 0.0, 1.0, 0.3).voltage.shape == (0, 31)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": torch.ones(19)}, r"p has shape \(19,\).*20: one value for each inverter"),
        ({"load_q": torch.full((20,), torch.nan)}, r"load_q\[0\] is nan"),
        ({"q": "none"}, "q must be a real number"),
        ({"p": torch.ones(2, 20), "q": torch.ones(3, 20)}, r"p \(2,\), q \(3,\)"),
    ],
)
def test_bad_input_is_named(fishbone, change, message):
    with pytest.raises(ValueError, match=message):
        fishbone.power_flow(**random_powers() | change)


def test_correlation_falls_with_distance(fishbone):
    correlation = fishbone.correlation(300.0)
    assert correlation[0, 1] == pytest.approx(np.exp(-40 / 300))
    assert correlation[0, 18] == pytest.approx(np.exp(-270 / 300))


def test_a_long_fishbone_keeps_the_papers_voltage_rise(fishbone):
    peaks = [
        feeder.power_flow(0.7 * feeder.rating, 0.0, feeder.load_p, feeder.load_q).voltage.max()
        for feeder in (fishbone, diffoid.Feeder.fishbone(200))
    ]
    assert abs(peaks[1] - peaks[0]) < 0.003


def test_a_feeder_past_the_limits_is_refused():
    with pytest.raises(diffoid.FeederError, match="10,002 inverters, and the limit is 10,000"):
        diffoid.Feeder.fishbone(10_002)

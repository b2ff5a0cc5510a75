"""The dense and the sparse form of a network, loads with any exponents, and collapse."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse

import diffoid
from diffoid.grid import flow
from diffoid.grid.feeder import internals
from diffoid.grid.fishbone import fishbone_circuit
from diffoid.grid.network import reduce_circuit
from tests.support import assert_gradients

CPU = torch.device("cpu")
PLAIN = fishbone_circuit(6, 60.0)
EXPONENTS = [(0.8, 3.0), (0.8, 3.0), (1.3, -0.5), None, (0.0, 2.0), (0.6, 0.6)]
# The last two loads share a port, and a ZIP load sits between the others.
MIXED = replace(
    PLAIN,
    loads=tuple(
        replace(load, exponents=exponents, nominal=0.97, ports=PLAIN.loads[min(n, 4)].ports)
        if exponents
        else replace(load, zip_p=(0.2, 0.3, 0.5))
        for n, (load, exponents) in enumerate(zip(PLAIN.loads, EXPONENTS, strict=True))
    ),
)


@pytest.fixture(params=["dense", "sparse"])
def form(request, monkeypatch):
    monkeypatch.setenv("DIFFOID_ALGEBRA", request.param)
    return request.param


def powers(*batch):
    draws = torch.rand(4, *batch, 6, generator=torch.Generator().manual_seed(0)).double()
    return dict(zip(("p", "q", "load_p", "load_q"), 4 * draws, strict=True))


def test_any_exponents_satisfy_the_nodal_equations(form):
    feeder, given = diffoid.Feeder(MIXED), {k: v.numpy() for k, v in powers().items()}
    assert internals(feeder).network(CPU).is_dense == (form == "dense")
    result = feeder.power_flow(**given)
    voltage = result.phasor.numpy()
    expected = np.zeros(len(voltage), complex)
    for n, (inverter, load) in enumerate(zip(MIXED.inverters, MIXED.loads, strict=True)):
        expected[inverter.ports[0][0]] += given["p"][n] + 1j * given["q"][n]
        size = abs(voltage[load.ports[0][0]]) / load.nominal
        by_p, by_q = (np.polyval(load.zip_p, size), 1) if n == 3 else size ** np.r_[load.exponents]
        expected[load.ports[0][0]] -= given["load_p"][n] * by_p + 1j * given["load_q"][n] * by_q
    found = voltage * (MIXED.admittance @ voltage).conj()
    np.testing.assert_allclose(found[1:], expected[1:], atol=1e-8)
    assert float(result.losses) == pytest.approx(found.real.sum(), abs=1e-8)


def test_gradients(form):
    feeder = diffoid.Feeder(MIXED)

    def outputs(**given):
        result = feeder.power_flow(**given)
        return 100 * result.voltage, result.losses

    assert_gradients(outputs, powers(2), tolerance=1e-6)


def test_curvature_of_branch_currents_with_any_exponents(form):
    network = reduce_circuit(MIXED)
    network = network.observing(sparse.vstack([100 * network.bus_rows, MIXED.admittance[[0]]]))
    injection = network.injection(**powers(1))
    directions = network.load_injection(powers(3)["p"], powers(3)["q"])
    weights = torch.tensor([0.7]).double(), torch.linspace(-1, 1, 11).double()[None]

    def gradient(moved):
        point = flow.OperatingPoint(network, moved, flow.solve_currents(network, moved)[0])
        price = point.price(*weights)
        return point, price, (price.conj() * point.direction_power(directions)).real.sum(-1)

    point, price, _ = gradient(injection)
    tangent = point.solve_tangent(point.tangent_source(directions))
    hessian = point.curvature(directions, tangent, point.bus_response(tangent), price, *weights)
    above, below = (gradient(injection + step * directions[0])[2] for step in (1e-5, -1e-5))
    torch.testing.assert_close(hessian[:, 0], (above - below) / 2e-5, rtol=1e-6, atol=1e-8)


def test_another_admittance_is_as_good_as_a_new_network(form):
    changed = replace(MIXED, admittance=0.7 * MIXED.admittance, source_voltage=np.array([1.04j]))
    rows = torch.tensor([7, 2])
    found = reduce_circuit(MIXED).selecting(rows)
    found = found.with_admittance(changed.admittance, changed.source_voltage)
    found = pickle.loads(pickle.dumps(found))
    current, _ = flow.solve_currents(found, found.injection(**powers(2)))
    expected = diffoid.Feeder(changed).power_flow(**powers(2))
    torch.testing.assert_close(found.bus_phasor(current), expected.phasor[:, rows])
    torch.testing.assert_close(found.losses(current), expected.losses)


def test_a_large_feeder_holds_no_dense_matrix():
    feeder = diffoid.Feeder.fishbone(1500)
    assert feeder.power_flow(3.0, 0.0, 1.0, 0.0).voltage.max() > 1.04
    assert len(pickle.dumps(feeder)) < 2000 * 1500  # a matrix of ports would take 24 kB a house


def test_an_unknown_form_is_refused(monkeypatch):
    monkeypatch.setenv("DIFFOID_ALGEBRA", "banded")
    with pytest.raises(ValueError, match="DIFFOID_ALGEBRA is 'banded'"):
        diffoid.Feeder.fishbone()


@pytest.mark.parametrize("circuit", [PLAIN, MIXED], ids=["constant power", "exponents"])
def test_only_a_collapse_leaves_early(form, circuit, monkeypatch):
    network = reduce_circuit(circuit)
    draws = torch.rand(3, 3000, 1, generator=torch.Generator().manual_seed(1)).double()
    size, angle = 10 ** (1.3 + 1.5 * draws[0]) * powers(3000)["p"] / 2, 2 * torch.pi * draws[1]
    injection = network.injection(size * angle.cos(), size * angle.sin(), size * draws[2], 0 * size)
    expected, _, change = flow.sweep(network, injection, network.port_open, 590)
    patient = change <= flow.TOLERANCE
    slow = patient & (flow.sweep(network, injection, network.port_open, 100)[2] > flow.TOLERANCE)
    assert slow.sum() > 10
    current, converged = flow.solve_currents(network, injection)
    assert converged[patient].all()
    torch.testing.assert_close(current[patient], expected[patient], atol=1e-7, rtol=1e-9)

    sweeps, sweep = [], flow.sweep
    monkeypatch.setattr(flow, "sweep", lambda *given: sweeps.append(given[-1]) or sweep(*given))
    for load in 150.0, 1e3, 1e5:
        sweeps.clear()
        assert not diffoid.Feeder(PLAIN).power_flow(0, 0, load, 0, on_failure="mask").converged
        assert sum(sweeps) <= 40

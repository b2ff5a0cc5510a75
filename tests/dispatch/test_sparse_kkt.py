"""The sparse KKT solver gives the dense one's plans, statuses and gradients."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch.utils._python_dispatch import TorchDispatchMode

import diffoid
from diffoid.dispatch.interior.ldl import Factors, Pattern
from diffoid.grid.circuit import GROUND
from diffoid.grid.fishbone import fishbone_circuit
from tests.hours import SMALL_SPAN, decisions, sunny_hour
from tests.support import assert_gradients

PLAIN = fishbone_circuit(6, SMALL_SPAN)
HOUR = sunny_hour(diffoid.Feeder(PLAIN), sun=[0.85, 0.95], count=60)
SHARES = 0.6 + 0.6 * torch.rand(2, 2, 60, 6, generator=torch.Generator().manual_seed(0)).double()
UNCERTAIN = {
    f"{name}_scenarios": HOUR[name][:, None] * shares
    for name, shares in zip(("load_p", "load_q"), SHARES, strict=True)
}


def systems(layer):
    return [system for each in layer._prepared.values() for system, _ in each.systems.values()]


def moved(circuit, devices, ports):
    old = getattr(circuit, devices)
    return replace(
        circuit, **{devices: tuple(replace(d, ports=p) for d, p in zip(old, ports, strict=True))}
    )


def three_phases():
    """Coupled phases, with devices from phase to ground, between phases and on all three."""
    coupling = np.linalg.inv(np.eye(3) + 0.3 * (1 - np.eye(3)))
    phases = (0,), (1,), (2,), (0, 1, 2), (0,), (2,)
    ports = [tuple((3 * (4 + h) + n, GROUND) for n in own) for h, own in enumerate(phases)]
    ports[1] = ((16, 17),)
    circuit = moved(moved(PLAIN, "inverters", ports), "loads", ports)
    buses = [(bus, 3 * n + phase) for n, bus in enumerate(PLAIN.buses) for phase in range(3)]
    return replace(
        circuit,
        admittance=sparse.csc_array(sparse.kron(PLAIN.admittance, coupling / 2)),
        source_nodes=np.arange(3),
        source_voltage=1.02 * np.exp(-2j * np.pi * np.arange(3) / 3),
        buses=tuple(replace(bus, name=str(node), port=(node, GROUND)) for bus, node in buses),
        positions=None,
        single_phase=False,
    )


def islands():
    """Two feeders of three houses, each with its own source."""
    half = fishbone_circuit(3, 3 * SMALL_SPAN)
    ports = [((node, GROUND),) for node in (3, 4, 5, 9, 10, 11)]
    return replace(
        moved(moved(PLAIN, "inverters", ports), "loads", ports),
        admittance=sparse.block_diag([half.admittance] * 2, format="csc"),
        source_nodes=np.array([0, 6]),
        source_voltage=np.array([1.02, 1.025j]),
        buses=tuple(replace(half.buses[0], name=str(n), port=(n, GROUND)) for n in range(12)),
        positions=None,
    )


EXPONENTS = replace(PLAIN, loads=tuple(replace(d, exponents=(0.8, 3.0)) for d in PLAIN.loads))
SHARED = moved(PLAIN, "inverters", [PLAIN.inverters[h].ports for h in (0, 2, 2, 5, 5, 5)])
CASES = {
    "default": (PLAIN, {}, {}),
    "no scenarios": (PLAIN, {}, {"scenarios": None}),
    "exact hinges": (PLAIN, {"smoothing": 0}, {}),
    "network-wide": (PLAIN, {"surplus": "network"}, {}),
    "fairness": (PLAIN, {}, {"c_F": 0.4}),
    "uncertain loads": (PLAIN, {}, UNCERTAIN),
    "exponents": (EXPONENTS, {}, {}),
    "uncertain loads with exponents": (EXPONENTS, {}, UNCERTAIN),
    "shared connections": (SHARED, {}, {}),
    "three phases": (three_phases(), {}, {}),
    "islands": (islands(), {}, {}),
}


def layer_of(form, monkeypatch, circuit=PLAIN, **options):
    monkeypatch.setenv("DIFFOID_ALGEBRA", form)
    return diffoid.OIDLayer(diffoid.Feeder(circuit), **options)


@pytest.mark.parametrize(("circuit", "options", "arguments"), CASES.values(), ids=CASES)
def test_both_solvers_agree(circuit, options, arguments, monkeypatch):
    found, stalled = [], False
    for form in "dense", "sparse":
        given = HOUR | {"c_R": 1.5, "beta": 0.9, "c_L": 1.0} | arguments
        leaves = {
            name: torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()
            for name, value in given.items()
            if value is not None
        }
        layer = layer_of(form, monkeypatch, circuit, **options)
        plan = layer(**given | leaves)
        assert all(system.sparse_kkt == (form == "sparse") for system in systems(layer))
        assert plan.selected.any(1).all()
        loss = (decisions(plan) * SHARES[0, :, :3]).sum() + 100 * plan.voltage.sum()
        gradients = torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)
        found.append((decisions(plan), dict(zip(leaves, gradients, strict=True))))
        stalled |= bool(plan.residual.max() > 1e-8)  # the method then accepts up to 1e-6
    torch.testing.assert_close(found[1][0], found[0][0], atol=1e-3 if stalled else 1e-4, rtol=0)
    torch.testing.assert_close(found[1][1], found[0][1], atol=1e-3, rtol=1e-3)


def test_failures_have_the_same_statuses(monkeypatch):
    hours = sunny_hour(diffoid.Feeder(PLAIN), [0.85, 0, 0, 0.1], [1.2, 1.0, 8.0, 200.0], count=20)
    dense, found = (
        layer_of(form, monkeypatch, on_failure="mask")(**hours).status
        for form in ("dense", "sparse")
    )
    assert found == dense
    assert [text.split(":")[0] for text in found[1:]] == [
        "solved",
        "infeasible",
        "voltage collapse",
    ]


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result._nnz() if result.is_sparse else result.numel())
        return result


def test_a_large_feeder_forms_no_square_matrix_and_has_right_gradients():
    feeder = diffoid.Feeder.fishbone(500)
    layer, hour = diffoid.OIDLayer(feeder), sunny_hour(feeder, count=30)
    loads = {"load_p_scenarios": hour["load_p"] * hour["scenarios"].flip(0) / hour["forecast"]}

    def plan(forecast):
        return decisions(layer(**hour | loads | {"forecast": forecast}, c_F=0.2))

    with LargestTensor() as largest:
        plan(hour["forecast"].clone().requires_grad_()).sum().backward()
    assert largest.size < 500**2 / 2
    assert_gradients(plan, {"forecast": hour["forecast"]})
    assert pickle.loads(pickle.dumps(layer))(**hour).solved


def test_islands_are_factorised_apart(monkeypatch):
    layer = layer_of("sparse", monkeypatch, islands())
    layer(**HOUR)
    (system,) = systems(layer)
    (layout,) = system.layouts.values()
    structure = layout.pattern._spare[0].factors()[0] != 0
    assert connected_components(structure, directed=False)[0] == 2


def test_factors_count_the_negative_eigenvalues():
    random = np.random.default_rng(0)
    forms = [sparse.random_array((40, 12), density=0.3, rng=random, dtype=complex) for _ in "lr"]
    pattern, (left, right) = Pattern([tuple(forms)]), (form.toarray() for form in forms)
    for signs in [], [1.0, 1.0, -1.0], [-1.0] * 5:
        weights = random.normal(size=40) + 1j * random.normal(size=40)
        columns = 2 * random.normal(size=(len(signs), 12))
        half = (left.T * weights @ right).real
        matrix = half + half.T + columns.T * signs @ columns
        factors = Factors(pattern, weights, np.full(12, 1e-7), columns, np.array(signs))
        assert factors.negative == (np.linalg.eigvalsh(matrix) < 0).sum()
        np.testing.assert_allclose(matrix @ factors.solve(np.ones(12), 12, 1e-12), 1, rtol=1e-10)

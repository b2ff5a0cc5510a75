"""Seeded random instances that are feasible by construction, and otherwise unkind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import diffoid
from diffoid.grid.circuit import GROUND, REGIONS, Bus, Circuit, Inverter, Load
from diffoid.grid.feeder import internals
from diffoid.grid.ratings import Branches

_KVA_PER_SIEMENS = 240.0**2 / 1000


@dataclass
class Instances:
    feeder: diffoid.Feeder
    options: dict[str, Any]  # of the layer
    arguments: dict[str, Tensor | None]  # of its call


def random_instances(seed: int, count: int, most_inverters: int = 20) -> Instances:
    """`count` instances on one feeder. Curtailing all that can be curtailed keeps the limits."""
    random = np.random.default_rng(seed)
    feeder = _random_feeder(random, most_inverters)
    rating, houses = feeder.rating.numpy(), len(feeder.rating)

    def mix(*choices: tuple[float, Any]) -> np.ndarray:
        """(count, 1): each instance takes one of the (probability, values) pairs."""
        odds, values = zip(*choices, strict=True)
        chosen = random.choice(len(choices), (count, 1), p=np.divide(odds, sum(odds)))
        return np.choose(chosen, values).astype(float)

    def uniform(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, (count, 1))

    def weight(usual: float) -> np.ndarray:
        return mix((6, usual), (3, usual * 10 ** uniform(-2, 1.5)), (1, 0))[:, 0]

    sun = mix((14, uniform(0.3, 1)), (2, uniform(0, 0.3)), (2, uniform(1, 1.5)), (1, 0), (1, -1))
    forecast = np.where(sun < 0, 1e-6, sun * rating * random.uniform(0.8, 1, (count, houses)))
    forecast *= random.random((count, houses)) > 0.03
    sigma = forecast * mix((14, uniform(0.02, 0.3)), (2, 1), (1, 10 ** uniform(-8, -2)), (1, 0))
    loading = mix((9, random.random((count, houses))), (1, 0))
    arguments = {
        "forecast": forecast,
        "load_p": loading * feeder.load_p.numpy(),
        "load_q": loading * feeder.load_q.numpy(),
        "c_R": mix((6, uniform(0.3, 4)), (3, 10 ** uniform(-3, 4)), (0.5, 0), (0.5, 1e4))[:, 0],
        "beta": mix((4, 0.95), (4, uniform(0.01, 0.999)), (1, 0.01), (1, 0.999))[:, 0],
        "c_L": weight(1.0),
        "c_P": weight(0.5),
        "c_z": weight(0.9),
    }
    if random.random() < 0.15:
        arguments["c_F"] = weight(0.5)
    if random.random() < 0.15:
        arguments["surplus_weights"] = random.uniform(-0.2, 2, (count, houses)).clip(min=0)
    if random.random() < 0.15:
        arguments["group_weights"] = 10 ** random.uniform(-1, 2, (count, houses))
    if random.random() < 0.15:
        arguments["lower"] = forecast * mix((1, 0), (1, uniform(0.5, 1)))
        arguments["upper"] = forecast + rating * mix((1, 0), (3, uniform(0, 0.5)))
    tensors: dict[str, Any] = {name: torch.from_numpy(value) for name, value in arguments.items()}

    size = int(random.choice([0, 1, 2, 20, 100, 1000], p=[0.05, 0.1, 0.05, 0.3, 0.4, 0.1]))
    tensors["scenarios"] = None
    if size:
        scenarios = diffoid.sample_scenarios(
            tensors["forecast"],
            sigma,
            size,
            correlation=feeder.correlation(10 ** random.uniform(1, 4)),
            generator=torch.Generator().manual_seed(seed),
        )
        identical = torch.from_numpy(mix((19, 0), (1, 1)) > 0)[..., None]
        tensors["scenarios"] = torch.where(identical, scenarios[:, :1], scenarios)
    if 0 < size < 1000 and random.random() < 0.08:
        for name in ("load_p", "load_q")[: random.integers(1, 3)]:
            shares = torch.from_numpy(random.uniform(0.5, 1.2, (count, size, houses)))
            tensors[f"{name}_scenarios"] = tensors[name][:, None] * shares
    options: dict[str, Any] = {"surplus": "network"} if random.random() < 0.1 else {}
    if size < 1000 and random.random() < 0.15:
        options["smoothing"] = float(random.choice([0, 0, 0.003, 0.03, 0.3]))
    return Instances(feeder, options, tensors)


def with_voltage_risk(instances: Instances, seed: int) -> Instances:
    """The same under risk="voltage", now and then with uncertain loads or a dull forecast."""
    random, arguments = np.random.default_rng([seed, 1]), dict(instances.arguments)
    arguments.pop("upper", None)  # d must be free to rise
    if (pv := arguments["scenarios"]) is not None:
        tensors: dict[str, Any] = arguments
        dull = torch.from_numpy(random.choice([1, 0.5, 0], (len(pv), 1), p=[0.8, 0.1, 0.1]))
        arguments["forecast"] = dull * tensors["forecast"]
        for name in ("load_p", "load_q")[: random.integers(0, 3)]:
            shares = torch.from_numpy(random.uniform(0, 1.2, pv.shape))
            arguments[f"{name}_scenarios"] = tensors[name][:, None] * shares
    return Instances(instances.feeder, instances.options | {"risk": "voltage"}, arguments)


def with_envelopes(instances: Instances, seed: int) -> Instances:
    """Their powers for `EnvelopeLayer`, at times with floors, ceilings, weights or curves."""
    random, feeder = np.random.default_rng([seed, 3]), instances.feeder
    powers = with_voltage_risk(instances, seed).arguments
    kept = ("forecast", "scenarios", "load_p", "load_q", "beta")
    arguments = {name: value for name, value in powers.items() if name.startswith(kept)}
    options = {
        "sharing": str(random.choice(["efficient", "equal", "proportional"], p=[0.7, 0.15, 0.15]))
    }
    options["max_loading"] = instances.options.get("max_loading")

    def shares(low: float, high: float) -> Tensor:
        return torch.from_numpy(random.uniform(low, high, powers["forecast"].shape))

    few = powers["scenarios"] is None or powers["scenarios"].shape[1] <= 2  # curves are slow
    if random.random() < 0.15 and few:  # steep, and centred on the limit
        limit = float(feeder.v_max.max())
        volt_watt = [(limit - 0.01, 1.0), (limit + 0.03, 0.2)]
        volt_var = (
            [(limit - 0.03, 0.0), (limit + 0.01, -0.3)] if not options["max_loading"] else None
        )
        feeder = feeder.with_curves(diffoid.Curves(volt_watt, volt_var))
    if random.random() < 0.3:
        arguments["weights"] = 10 ** shares(-2, 2) * (shares(0, 1) > 0.05)
    if random.random() < 0.3 and not options["max_loading"]:
        firm = diffoid.firm_limits(feeder, 0.0, 0.0, max_loading=None)
        arguments["min_export"] = shares(-0.3, 0.5).relu() * firm
    if random.random() < 0.3:
        arguments["max_export"] = (
            arguments.get("min_export", 0) + shares(-0.1, 1.2).relu() * feeder.rating
        )
    return Instances(feeder, options, arguments)


def with_ratings(instances: Instances, seed: int) -> Instances:
    """The same with most branches rated, so low that the PV, or even the loads, overload them."""
    random, circuit = np.random.default_rng([seed, 2]), internals(instances.feeder).circuit
    pairs = sparse.triu(circuit.admittance, 1).tocoo()
    count, nodes = pairs.nnz, pairs.shape[0]
    current = pairs.data[:, None] * (np.eye(nodes)[pairs.col] - np.eye(nodes)[pairs.row])
    names, ends = [f"line.{n}" for n in range(count)], np.concatenate([pairs.row, pairs.col])
    bus = ends if random.random() < 0.15 else None  # ratings in kVA

    def rated(rating: np.ndarray) -> diffoid.Feeder:
        rows, branch = np.vstack([current, -current]), np.tile(np.arange(count), 2)
        branches = Branches.of(names, rows, np.tile(rating, 2), branch, ends, bus)
        return diffoid.Feeder(replace(circuit, branches=branches))

    unit = rated(np.ones(count))
    stubborn = unit.rating * torch.tensor([i.region == "reactive" for i in circuit.inverters])
    sunny, fixed, loaded = (
        unit.power_flow(p, 0.0, share * unit.load_p, share * unit.load_q).loading.numpy()
        for p, share in ((unit.rating, 0), (stubborn, 0), (0.0, 1))
    )
    rating = sunny * random.uniform(0.15, 1.2, count) * (random.random(count) < 0.8)
    # What cannot be curtailed must fit, on top of any load.
    least = np.where(fixed > 1e-6, 1.3 * (fixed + loaded), 0)
    rating = np.where(rating > 1e-6, rating.clip(min=least), 0)
    max_loading = float(random.choice([1.0, 0.7, 1.2]))
    options = instances.options | {"max_loading": max_loading}
    return Instances(rated(rating / max_loading), options, instances.arguments)


def _random_feeder(random: np.random.Generator, most_inverters: int) -> diffoid.Feeder:
    """A tree, or now and then a mesh, whose branches have from 0.0001 to 1 ohm."""
    houses = int(random.integers(1, most_inverters + 1))
    nodes = 1 + houses + int(random.integers(0, houses + 1))
    branches = [(int(random.integers(max(0, end - 4), end)), end) for end in range(1, nodes)]
    if nodes > 3 and random.random() < 0.2:
        branches.append((1, nodes - 1))
    admittance = np.zeros((nodes, nodes), complex)
    for ends in branches:
        ohms = 10 ** random.uniform(-4, 0) * np.exp(1j * random.uniform(0.05, 1.2))
        admittance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) * _KVA_PER_SIEMENS / ohms
    ports = [((int(node), GROUND),) for node in random.integers(1, nodes, houses)]
    mixed = random.random() < 0.3
    regions = random.choice(REGIONS, houses, p=[0.1, 0.2, 0.2, 0.5] if mixed else [0, 0, 0, 1])
    hosts = [port[0][0] - 1 for port in ports]
    impedance = abs(np.linalg.inv(admittance[1:, 1:]))[:, hosts]  # pu per kVA
    demand = min(2.0, 0.08 / impedance.sum(1).max())  # the voltage sags by about 10% at most
    # Far more PV than this would run the feeder into its stability limit before its voltage limit.
    ratings = random.uniform(2, 10, houses)
    ratings *= min(1.0, 0.35 / (impedance @ ratings).max())
    zips = (0.3, 0.3, 0.4) if random.random() < 0.1 else (0.0, 0.0, 1.0)
    inverters = [
        # An inverter that cannot curtail must be small, or nothing could keep the limit.
        Inverter(
            f"H{h}", port, min(kva, demand) if region == "reactive" else kva, 0.85, str(region)
        )
        for h, (port, region, kva) in enumerate(zip(ports, regions, ratings, strict=True))
    ]
    circuit = Circuit(
        admittance=sparse.csc_array(admittance),
        source_nodes=np.array([0]),
        source_voltage=np.array([1.02 + 0j]),
        buses=tuple(Bus(str(node), (node, GROUND), 0.0, 2.0) for node in range(nodes)),
        inverters=tuple(inverters),
        loads=tuple(
            Load(f"H{h}", port, demand, demand / 2, zips, zips) for h, port in enumerate(ports)
        ),
        positions=random.uniform(0, 300, (nodes, 2)),
    )
    feeder = diffoid.Feeder(circuit)
    stubborn = feeder.rating * torch.from_numpy(regions == "reactive")
    lowest = float(feeder.power_flow(0.0, 0.0, feeder.load_p, feeder.load_q).voltage.min())
    highest = float(feeder.power_flow(stubborn, 0.0, 0.0, 0.0).voltage.max())
    rise = float(feeder.voltage_sensitivity()[0].abs().matmul(feeder.rating).max())
    v_max = highest + max(1e-4, min(rise, 0.1) * random.uniform(0.05, 0.8))
    v_min = lowest - 10 ** random.uniform(-3, -1)
    buses = tuple(replace(bus, v_min=v_min, v_max=v_max) for bus in circuit.buses)
    return diffoid.Feeder(replace(circuit, buses=buses))

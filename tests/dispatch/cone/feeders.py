"""Small feeders with the features that the cone back end treats in a way of its own."""

from dataclasses import replace

import numpy as np
from scipy import sparse

import diffoid
from diffoid.grid.circuit import GROUND, Bus, Circuit, Inverter, Load
from diffoid.grid.feeder import internals
from tests.hours import small_feeder

KVA_PER_SIEMENS = 57.6
LINE = np.array([[1, -1], [-1, 1]])


def meshed():
    """The six houses, with ties that make the slack and the three poles one clique."""
    circuit = internals(small_feeder()).circuit
    admittance = circuit.admittance.toarray()
    for ends, ohms in ((0, 2), 1.5), ((1, 3), 0.9), ((0, 3), 2.5), ((6, 9), 0.4):
        admittance[np.ix_(ends, ends)] += LINE * KVA_PER_SIEMENS / (ohms * (1 + 0.33j))
    return diffoid.Feeder(replace(circuit, admittance=sparse.csc_array(admittance)))


def two_substations():
    """Two islands. Each has a slack, a tapped and shifted transformer, a shunt and two houses."""
    admittance = np.zeros((8, 8), complex)
    for first, ratio in (0, 0.99 * np.exp(0.5j)), (4, 1.01 * np.exp(-2.6j)):
        ends = (first, first + 1)
        turns = np.array([1 / ratio, 1])
        admittance[np.ix_(ends, ends)] += np.outer(turns.conj(), turns) * LINE / (3e-4 + 6e-4j)
        admittance[first + 1, first + 1] += 0.05 + 0.4j
        for ends in (first + 1, first + 2), (first + 2, first + 3):
            admittance[np.ix_(ends, ends)] += LINE * KVA_PER_SIEMENS / (0.16 + 0.05j)
    houses = [((node, GROUND),) for node in (2, 3, 6, 7)]
    return diffoid.Feeder(
        Circuit(
            admittance=sparse.csc_array(admittance),
            source_nodes=np.array([0, 4]),
            source_voltage=np.array([1.01, 1.03 * np.exp(0.2j)]),
            buses=tuple(Bus(str(node), (node, GROUND), 0.9, 1.042) for node in range(8)),
            inverters=tuple(Inverter(f"H{h}", ports, 6.0) for h, ports in enumerate(houses)),
            loads=tuple(Load(f"H{h}", ports, 1.0, 0.4) for h, ports in enumerate(houses)),
            positions=np.arange(16.0).reshape(8, 2) * 20,
        )
    )


def four_wires(poles=30):
    """Three phases and a neutral, with many limits, and one three-phase inverter."""
    nodes = 4 * (poles + 1)
    wires = np.linalg.inv((0.2 * np.eye(4) + 0.03 + 0.05j * (np.eye(4) + 1)) / poles)
    admittance = np.zeros((nodes, nodes), complex)
    for start in range(0, 4 * poles, 4):
        admittance[start : start + 8, start : start + 8] += KVA_PER_SIEMENS * np.kron(LINE, wires)

    def port(pole, phase):
        return (4 * pole + phase, 4 * pole + 3)

    houses = [(port(poles * n // 6, n % 3),) for n in (2, 3, 4, 5)]
    houses.append(tuple(port(poles // 2, phase) for phase in range(3)))
    return diffoid.Feeder(
        Circuit(
            admittance=sparse.csc_array(admittance),
            source_nodes=np.arange(4),
            source_voltage=np.append(1.02 * np.exp(-2j * np.pi * np.arange(3) / 3), 0),
            buses=tuple(
                Bus(f"{pole}.{phase}", port(pole, phase), 0.9, 1.03)
                for pole in range(poles + 1)
                for phase in range(3)
            ),
            inverters=tuple(Inverter(f"H{h}", ports, 8.0) for h, ports in enumerate(houses)),
            loads=tuple(Load(f"H{h}", ports, 1.0, 0.4) for h, ports in enumerate(houses)),
            positions=np.arange(2.0 * nodes).reshape(nodes, 2),
            single_phase=False,
        )
    )

"""The paper's feeder (Fig. 3). docs/paper.md says which of these values are assumed."""

import math

import numpy as np

from diffoid._checks import require_count
from diffoid.grid.circuit import GROUND, Bus, Circuit, Inverter, Load, assemble
from diffoid.grid.ratings import Branches

OVERSIZE = 1.1  # an inverter's kVA rating over its AC rating
_DERATING = 0.77
_DC_RATINGS = (
    *(5.52, 8.00, 5.52, 5.70, 5.70, 5.52, 5.52, 5.52, 5.52, 8.00),
    *(5.52, 8.00, 8.00, 5.52, 5.70, 5.52, 5.70, 8.00, 5.52, 8.00),
)
_VOLTS, _HERTZ = 240.0, 60.0
_POLE_LINE = (0.270, 0.240e-3, 0.072e-6)  # Ω, H and F for each km
_DROP_LINE = (0.549, 0.230e-3, 0.055e-6)
_DROP_METRES = 20.0
_PAPER_POLES = 10
_LOAD_KW, _LOAD_POWER_FACTOR = 0.9, 0.9


def fishbone_circuit(houses: int, span: float) -> Circuit:
    require_count("houses", houses)
    if not 0 < span < math.inf:
        raise ValueError(f"span is {span}, but must be a positive distance in metres")
    poles = (houses + 1) // 2
    nodes = 1 + poles + houses
    # The voltage rise grows with the square of the length: 200 houses on one conductor collapse.
    conductors = max(1.0, poles * (poles + 1) / (_PAPER_POLES * (_PAPER_POLES + 1)))

    lines = []
    positions = np.zeros((nodes, 2))
    for pole in range(1, poles + 1):
        lines.append((np.array([pole - 1, pole]), conductors * _pi_model(_POLE_LINE, span)))
        positions[pole] = pole * span, 0.0
    inverters, loads = [], []
    load_q = _LOAD_KW * math.tan(math.acos(_LOAD_POWER_FACTOR))
    for house in range(houses):
        pole, node, name = 1 + house // 2, 1 + poles + house, f"H{house + 1}"
        lines.append((np.array([pole, node]), _pi_model(_DROP_LINE, _DROP_METRES)))
        positions[node] = pole * span, _DROP_METRES * (-1) ** house
        rating = OVERSIZE * _DERATING * _DC_RATINGS[house % len(_DC_RATINGS)]
        inverters.append(Inverter(name, ((node, GROUND),), rating))
        loads.append(Load(name, ((node, GROUND),), _LOAD_KW, load_q))

    names = ["transformer", *(f"pole {n + 1}" for n in range(poles)), *(h.name for h in loads)]
    return Circuit(
        admittance=assemble(lines, nodes),
        source_nodes=np.array([0]),
        source_voltage=np.array([1.02 + 0j]),
        buses=tuple(Bus(name, (node, GROUND), 0.917, 1.042) for node, name in enumerate(names)),
        inverters=tuple(inverters),
        loads=tuple(loads),
        positions=positions,
        branches=Branches.unrated([f"line.{names[ends[1]]}" for ends, _ in lines], nodes),
    )


def _pi_model(line: tuple[float, float, float], metres: float) -> np.ndarray:
    resistance, inductance, capacitance = (value * metres / 1000 for value in line)
    omega, kva_per_siemens = 2 * math.pi * _HERTZ, _VOLTS**2 / 1000
    series, shunt = 1 / complex(resistance, omega * inductance), 0.5j * omega * capacitance
    return kva_per_siemens * np.array([[series + shunt, -series], [-series, series + shunt]])

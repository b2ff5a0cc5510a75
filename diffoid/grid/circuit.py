"""A feeder as its source describes it: nodes, admittances, and what sits across which nodes.

Readers build a `Circuit` and convert units once. Each node's voltage is in pu of its own base,
and powers are in kVA, so an admittance is in kVA per pu².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from diffoid.grid.control.curves import Curves
from diffoid.grid.ratings import NO_BRANCHES, Branches
from diffoid.grid.regulators.regulator import Regulator

GROUND = -1
REGIONS = ("reactive", "curtailment", "joint", "power_factor")  # Fig. 1 (a) to (d)
CONSTANT_POWER = (0.0, 0.0, 1.0)

Port: TypeAlias = tuple[int, int]
"""Two nodes with one voltage base. The second is a neutral, another phase or GROUND."""


class FeederError(ValueError):
    """A feeder, or its file, holds something that diffoid cannot model."""


@dataclass(frozen=True)
class Bus:
    """A voltage that is reported and limited: a bus, or one phase of it."""

    name: str
    port: Port | None  # None where the bus has no supply; it then reads 0 and has no limits
    v_min: float
    v_max: float
    nominal: float = 1.0  # the port's voltage that reads as 1 pu


@dataclass(frozen=True)
class Inverter:
    name: str
    ports: tuple[Port, ...]  # share its power equally; none where it is disconnected
    rating: float  # kVA
    min_power_factor: float = 0.85
    region: str = "power_factor"
    nominal: float | None = None  # across each port, what its curves read as 1 pu; else its bus's


@dataclass(frozen=True)
class Load:
    name: str
    ports: tuple[Port, ...]  # share its power equally; none where it is disconnected
    p: float  # kW in the source, at nominal voltage
    q: float  # kvar
    zip_p: tuple[float, float, float] = CONSTANT_POWER  # impedance, current and power shares
    zip_q: tuple[float, float, float] = CONSTANT_POWER
    nominal: float = 1.0  # the voltage across each port at which it draws p and q
    exponents: tuple[float, float] | None = None  # of |V| / nominal in p and q, instead of the ZIP


@dataclass(frozen=True, eq=False)
class Circuit:
    admittance: sparse.csc_array  # (nodes, nodes), complex; every node has a supply
    source_nodes: np.ndarray  # (slacks,), held at source_voltage
    source_voltage: np.ndarray  # (slacks,), complex
    buses: tuple[Bus, ...]
    inverters: tuple[Inverter, ...]
    loads: tuple[Load, ...]
    fixed_loads: tuple[Load, ...] = ()  # storage and the like, which keep the source's values
    positions: np.ndarray | None = None  # (nodes, 2) in metres
    spans: tuple[tuple[int, int, float], ...] = ()  # node, node, metres; used without positions
    single_phase: bool = True  # or the one-phase equivalent of a balanced grid
    min_power_factor: float = 0.85  # of inverters that are added later
    branches: Branches = NO_BRANCHES
    regulators: tuple[Regulator, ...] = ()
    live: bool = False  # whether it was read for its regulators to move, if it has any
    origin: object = None  # what its reader keeps, to write a plan back to the source
    curves: Curves | None = None


def assemble(blocks: Sequence[tuple[np.ndarray, np.ndarray]], size: int) -> sparse.csc_array:
    """The sum of the elements' primitive admittances, each (K, K) between its K nodes."""
    rows = np.concatenate([np.repeat(nodes, len(nodes)) for nodes, _ in blocks])
    columns = np.concatenate([np.tile(nodes, len(nodes)) for nodes, _ in blocks])
    values = np.concatenate([matrix.ravel() for _, matrix in blocks])
    used = (rows != GROUND) & (columns != GROUND)
    return sparse.csc_array((values[used], (rows[used], columns[used])), shape=(size, size))

"""A feeder as its source describes it: nodes, admittances, and what sits across which nodes.

Readers build a `Circuit` and convert units once. Each node's voltage is in pu of its own base,
and powers are in kVA, so an admittance is in kVA per pu².
"""

import math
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
_LEAST_SHARE = 1e-6  # of a rating, where a plan needs a positive one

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

    # The settings of its file, in kW and kvar.
    rated_power: float = math.inf  # that of its panels, where that is below the rating
    max_output: float = math.inf
    reactive_range: tuple[float, float] = (-math.inf, math.inf)  # negative is absorbed
    taper: tuple[float, float] = (0.0, 0.0)  # the outputs below which it has no vars, and fewer
    fixed_kvar: float = 0.0  # with the next, it gives fixed_kvar + fixed_tangent * p by itself
    fixed_tangent: float = 0.0
    priority: str = "reactive"  # what it keeps at a limit if fixed; or "active" or "power_factor"

    @property
    def is_fixed(self) -> bool:
        """Whether its file decides its reactive power, so that a plan cannot."""
        return bool(self.fixed_kvar or self.planned_kvar or self.fixed_tangent)

    @property
    def is_capped(self) -> bool:
        """Whether `max_output` matters. Fixed vars follow it even beyond the rating."""
        return self.max_output < (math.inf if self.is_fixed else self.rating)

    @property
    def reactive_limit(self) -> float:
        """The kvar that it can both supply and absorb."""
        return max(min(-self.reactive_range[0], self.reactive_range[1]), 0.0)

    @property
    def planned_rating(self) -> float:
        """The kVA that a plan has of it: for a fixed one, the kW up to which its setting holds."""
        if not self.is_fixed:
            return self.rating
        kvar, tangent = self.planned_kvar, self.fixed_tangent
        most = math.sqrt(max(self.rating**2 - kvar**2, 0) / (1 + tangent**2))
        if tangent:
            most = min(most, self.reactive_range[tangent > 0] / tangent)
        return max(most, _LEAST_SHARE * self.rating)

    @property
    def planned_kvar(self) -> float:
        """`fixed_kvar` within its limits."""
        least, most = self.reactive_range
        return min(max(self.fixed_kvar, least, -self.rating), most, self.rating)

    @property
    def planned_power_factor(self) -> float | None:
        """The least that a plan may ask for: 1 is no vars at all, and None is any.

        A limit on Q narrows the power-factor cone until its edge reaches that limit just at the
        highest output. An inverter whose vars cut out at low output is asked for none.
        """
        limit = self.reactive_limit
        if self.is_fixed or self.region == "curtailment" or self.taper[0] or not limit:
            return 1.0
        factors = [self.min_power_factor] * (self.region == "power_factor")
        if limit < self.rating:
            output = min(math.sqrt(self.rating**2 - limit**2), self.max_output)
            factors.append(output / math.hypot(output, limit))
        if full := self.taper[1]:
            factors.append(full / math.hypot(full, min(limit, self.rating)))
        return max(factors, default=None)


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
    fixed_loads: tuple[Load, ...] = ()  # generators and the like, which keep the source's values
    storage: tuple[str, ...] = ()  # the own names of the last loads, which are storage units
    positions: np.ndarray | None = None  # (nodes, 2) in metres
    spans: tuple[tuple[int, int, float], ...] = ()  # node, node, metres; used without positions
    single_phase: bool = True  # or the one-phase equivalent of a balanced grid
    min_power_factor: float = 0.85  # of inverters that are added later
    branches: Branches = NO_BRANCHES
    regulators: tuple[Regulator, ...] = ()
    live: bool = False  # whether it was read for its regulators to move, if it has any
    origin: object = None  # what its reader keeps, to write a plan back to the source
    curves: Curves | None = None

    @property
    def consumers(self) -> tuple[Load, ...]:
        """The loads that are no storage units."""
        return self.loads[: len(self.loads) - len(self.storage)]


def assemble(blocks: Sequence[tuple[np.ndarray, np.ndarray]], size: int) -> sparse.csc_array:
    """The sum of the elements' primitive admittances, each (K, K) between its K nodes."""
    rows = np.concatenate([np.repeat(nodes, len(nodes)) for nodes, _ in blocks])
    columns = np.concatenate([np.tile(nodes, len(nodes)) for nodes, _ in blocks])
    values = np.concatenate([matrix.ravel() for _, matrix in blocks])
    used = (rows != GROUND) & (columns != GROUND)
    return sparse.csc_array((values[used], (rows[used], columns[used])), shape=(size, size))

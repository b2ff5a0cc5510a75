"""An element whose admittances depend on a position, and the control that moves it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline


@dataclass(frozen=True, eq=False)
class Meter:
    """k phasors that a control reads: `rows` @ V, with the regulators where the file has them."""

    rows: sparse.csr_array  # (k, nodes)
    # A meter of current in the element that is named here also reads `shares` (k, n) of the change
    # in that element's currents, if it is a regulator.
    element: str = ""
    shares: np.ndarray | None = None


class Action(NamedTuple):
    """What a control would do next, each (B,). Of several, those with the least delay act."""

    position: np.ndarray
    reverse: np.ndarray  # bool, whether it is set for power that flows backwards
    delay: np.ndarray | float


class Control(Protocol):
    @property
    def meters(self) -> dict[str, Meter]: ...

    def act(self, read: dict[str, np.ndarray], position: np.ndarray, reverse: np.ndarray) -> Action:
        """`read` holds the phasors (B, k) of each meter."""


@dataclass(frozen=True, eq=False)
class Mechanism:
    """An element's admittance matrix at each position, in kVA, between its n conductors."""

    nodes: np.ndarray  # (n,), or GROUND
    positions: np.ndarray  # (K,) ascending
    matrices: np.ndarray  # (K, n, n)

    def matrix(self, position: float) -> np.ndarray:
        position = min(max(position, self.positions[0]), self.positions[-1])
        nearest = np.abs(self.positions - position).argmin()
        if abs(self.positions[nearest] - position) < 1e-9:
            return self.matrices[nearest]
        return self._spline(position)

    @cached_property
    def _spline(self) -> BSpline:
        return make_interp_spline(self.positions, self.matrices, min(5, len(self.positions) - 1))

    def conductors(self, nodes: int) -> sparse.csr_array:
        """(n, nodes), from the nodes' voltages to the conductors'."""
        rows = np.flatnonzero(self.nodes >= 0)
        entries = np.ones(len(rows)), (rows, self.nodes[rows])
        return sparse.csr_array(entries, (len(self.nodes), nodes))


@dataclass(frozen=True, eq=False)
class Regulator:
    """A tap changer or a switched capacitor. A frozen one has no mechanism and no control."""

    name: str  # its element's, such as "transformer.reg1"
    position: float  # at which the circuit's admittances hold
    mechanism: Mechanism | None = None
    control: Control | None = None
    # How OpenDSS is told a position: the winding, its ratio at 0 and the ratio's step.
    winding: tuple[int, float, float] | None = None
    start: float | None = None  # where its control begins, if not at `position`

    def change(self, position: float) -> np.ndarray:
        """(n, n), what a move to `position` adds to the element's admittance matrix."""
        assert self.mechanism is not None
        return self.mechanism.matrix(position) - self.mechanism.matrix(self.position)

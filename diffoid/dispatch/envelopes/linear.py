"""The nodal equations of a feeder, made linear at one operating point, as sparse matrices."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from diffoid.dispatch.interior.ldl import Factors, Pattern
from diffoid.dispatch.interior.sparse import node_impedance
from diffoid.grid.flow import OperatingPoint

_TOLERANCE = 1e-4  # of a Newton step


class LinearNetwork:
    """Y v = the ports' currents, which change with their power and against their voltage.

    Args:
        tangent: (H,) the kvar that go with each kW of an inverter.
    """

    def __init__(self, point: OperatingPoint, tangent: np.ndarray) -> None:
        network, connections = point.network, point.network.connections
        self._nodes = nodes = network.nodes
        inverse, mirror, unit = (
            sparse.diags_array(each[0].numpy(force=True))
            for each in (point.inverse_voltage, point.mirror, point.unit)
        )
        into = nodes.port_rows.T @ inverse
        terms = sparse.vstack([sparse.eye_array(inverse.shape[0])] * len(connections.exponents))
        loads = sparse.vstack([-connections.load_p_share, 1j * connections.load_q_share]) @ terms
        self._mirror = nodes.port_rows.T @ mirror @ nodes.port_rows
        self.outputs = into @ (sparse.diags_array(1 - 1j * tangent) @ connections.inverter_share).T
        self.loads = into @ loads.T
        self._rows = unit.conj() @ network.bus_rows[:, nodes.free]
        plus, minus = nodes.admittance + self._mirror, nodes.admittance - self._mirror
        matrix = sparse.block_array([[minus.real, -plus.imag], [minus.imag, plus.real]])
        self._factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1)

    def slopes(self, currents: sparse.sparray) -> LinearOperator:
        """(N, K): the rise of each row for a unit of each column of `outputs` or `loads`."""
        left = sparse.hstack([self._rows.real, -self._rows.imag], format="csr")
        right, solve = (
            sparse.vstack([currents.real, currents.imag], format="csr"),
            self._factors.solve,
        )

        def forward(columns: np.ndarray) -> np.ndarray:
            return left @ solve(right @ columns)

        def backward(columns: np.ndarray) -> np.ndarray:
            return right.T @ solve(left.T @ columns, "T")

        shape = left.shape[0], right.shape[1]
        return LinearOperator(shape, forward, backward, forward, float, backward)

    def factorise(
        self, weights: np.ndarray, stiffness: np.ndarray, diagonal: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Solves with A diag(`stiffness`) Aᵀ + diag(`diagonal`), without forming it.

        A (N, H) holds the slopes in the outputs, with each row times its entry of `weights`.
        """
        pattern, ones = self._pattern, np.ones(2 * len(self._nodes.free))
        coefficients = np.concatenate([weights, diagonal / 2, stiffness / 2, ones])
        none = np.zeros((0, 0))
        factors = Factors(pattern, coefficients, np.zeros(pattern.size), none, np.zeros(0))
        count, rest = len(weights), pattern.size - len(weights)
        return lambda right: factors.solve(np.pad(right, (0, rest)), count, _TOLERANCE)[:count]

    @cached_property
    def _pattern(self) -> Pattern:
        """In the rows' unknowns, then each node's voltage and multiplier; see `SparseForms`."""
        nodes, count = self._nodes, self._rows.shape[0]
        unknowns = sparse.eye_array(count + 4 * len(nodes.free), format="csr")
        first, second = (unknowns[at::4] + 1j * unknowns[at + 1 :: 4] for at in (count, count + 2))
        balance = np.sqrt(node_impedance(nodes))
        voltage = sparse.diags_array(balance) @ (first + second)
        multiplier = sparse.diags_array((-1j) ** 0.5 / balance) @ (first - second)
        own, price = unknowns[:count], (self.outputs.conj().T @ multiplier).real
        flows = (nodes.admittance @ voltage).conj(), -(self._mirror.conj() @ voltage)
        terms = [(self._rows @ voltage, own), (own, own), (price, price)]
        return Pattern([*terms, *((flow, multiplier) for flow in flows)])

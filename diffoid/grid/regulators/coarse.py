"""What the controls' meters read at other taps, without a power flow of the whole feeder.

A move of the taps changes the admittances between a few conductors. So it acts as currents that
are injected there into the network at the file's taps: the compensation theorem. The loads answer
with other currents. For that answer alone, ports that see the regulators alike count as one.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2

from diffoid.grid.circuit import Circuit
from diffoid.grid.network import Network
from diffoid.grid.regulators.regulator import Meter, Regulator

_EXACT_PORTS = 128  # with no more ports than this, each is a group, and nothing is approximated
_GROUPS = 64
_TOLERANCE = {"exact": 1e-7, "grouped": 2e-5}  # pu; a step of a tap is about 6e-3
_MAX_SWEEPS = 60


@dataclass
class CoarseState:
    """A batch of B power flows on the G groups of ports, anchored to exact ones."""

    offset: np.ndarray  # (B, ·), all that is observed, less the part that `current` causes
    current: np.ndarray  # (B, G)
    voltage: np.ndarray  # (B, G)
    size: np.ndarray  # (B, G), of the voltages at the anchor
    power: np.ndarray  # (B, 3, G), a polynomial in the relative change from `size`

    def take(self, rows: np.ndarray) -> "CoarseState":
        return CoarseState(*(value[rows] for value in vars(self).values()))


class CoarseNetwork:
    """Observes the regulators' T conductors, then the G groups, then the meters."""

    def __init__(self, circuit: Circuit, network: Network, regulators: Sequence[Regulator]) -> None:
        nodes, free = circuit.admittance.shape[0], network.nodes.free
        self._regulators = regulators
        conductors = [r.mechanism.conductors(nodes) for r in regulators if r.mechanism]
        self._used = [np.flatnonzero(rows.sum(1)) for rows in conductors]
        tapped = sparse.vstack(
            [rows[used] for rows, used in zip(conductors, self._used, strict=True)]
        )
        meters = [meter for r in regulators if r.control for meter in r.control.meters.values()]
        factors, ports = network.nodes.factors, network.connections.port_rows

        def response(rows: sparse.sparray) -> np.ndarray:
            """(F, ·): the rise of the free nodes' voltages for a current into each of `rows`."""
            return factors.solve(sparse.csr_array(rows)[:, free].conj().T.toarray())

        rise, idle = response(tapped), network.nodes.idle
        self._tapped, self._impedance = tapped.shape[0], tapped.tocsr()[:, free] @ rise
        # In units of its own idle voltage, every port reads about 1, whatever its phase.
        self._port_idle = ports @ idle
        ports = sparse.diags_array(1 / self._port_idle) @ ports
        self._tolerance = _TOLERANCE["exact" if ports.shape[0] <= _EXACT_PORTS else "grouped"]
        by_conductor = ports[:, free] @ rise
        by_step = by_conductor @ (self._compensation(self._single_steps()) @ (tapped @ idle)).T
        self.largest_step = float(abs(by_step.real).max())  # pu, at any port with no load
        self._member_of = group = _group(by_conductor, by_step)
        self._members = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
        means = sparse.diags_array(1 / self._members.sum(0)) @ self._members.T @ ports
        self._groups = slice(self._tapped, self._tapped + means.shape[0])

        rows = sparse.vstack([tapped, means, *(meter.rows for meter in meters)], format="csr")
        self._idle, self._observed = rows @ idle, network.nodes.impedance(rows)
        self._by_group = np.ascontiguousarray((rows[:, free] @ response(means)).T)
        self._by_tap = np.ascontiguousarray((rows[:, free] @ rise).T)
        self._by_tap[:, self._groups.stop :] -= np.vstack([self._shares(m) for m in meters]).T
        self._splits = np.cumsum([meter.rows.shape[0] for meter in meters])[:-1]

    def anchor(
        self, terms: np.ndarray, voltage: np.ndarray, current: np.ndarray, taps: np.ndarray
    ) -> CoarseState:
        """The state that agrees with an exact power flow at `taps` (B, R).

        Args:
            terms: (B, 3, P) the ports' power as a polynomial in their voltage's relative change.
            voltage, current: (B, P) at the ports.
        """
        observed = self._idle + (self._observed @ current.T).T
        grouped = (current * self._port_idle.conj()) @ self._members
        offset = observed - grouped @ self._by_group
        seen = self._at_taps(observed, self._compensation(taps))[:, self._groups]
        # Each port's power counts as it would at its group's voltage, so the currents add up.
        terms = terms * (self._port_idle / voltage)[:, None]
        power = (terms.reshape(-1, terms.shape[2]) @ self._members).reshape(
            len(terms), 3, seen.shape[1]
        )
        return CoarseState(offset, grouped, seen, abs(seen), power * seen[:, None])

    def read(self, state: CoarseState, taps: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Each control's meters (B, k) at `taps` (B, R). This updates the state."""
        compensation, seen = self._compensation(taps), np.empty_like(state.offset)
        rows: np.ndarray | slice = slice(None)
        for sweep in range(_MAX_SWEEPS):
            observed = state.offset[rows] + state.current[rows] @ self._by_group
            seen[rows] = self._at_taps(observed, compensation[rows])
            voltage, power = seen[rows, self._groups], state.power[rows]
            change = abs(voltage) / state.size[rows] - 1
            power = power[:, 0] + change * (power[:, 1] + change * power[:, 2])
            moving = abs(voltage - state.voltage[rows]).max(1) > self._tolerance
            state.current[rows], state.voltage[rows] = (power / voltage).conj(), voltage
            if sweep and not moving.all():
                rows = np.arange(len(taps))[rows][moving]
            if sweep and not moving.any():
                break
        values = iter(np.split(seen[:, self._groups.stop :], self._splits, 1))
        controls = (regulator.control for regulator in self._regulators)
        return [{name: next(values) for name in control.meters} for control in controls if control]

    def predict(self, voltage: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        """The ports' `voltage` (B, P), once their groups' have changed by `ratio` (B, G)."""
        return voltage * ratio[:, self._member_of]

    def _at_taps(self, observed: np.ndarray, compensation: np.ndarray) -> np.ndarray:
        """`observed` (B, ·) at the file's taps, as it is at others with the same port currents."""
        current = (compensation @ observed[:, : self._tapped, None])[..., 0]
        return observed + current @ self._by_tap

    def _compensation(self, taps: np.ndarray) -> np.ndarray:
        """(B, T, T), from the conductors' voltages at the file's taps to the injected currents."""
        distinct, which = np.unique(taps, axis=0, return_inverse=True)
        change, start = np.zeros((len(distinct), *self._impedance.shape), complex), 0
        for index, used in enumerate(self._used):
            block = slice(start, start := start + len(used))
            positions, at = np.unique(distinct[:, index], return_inverse=True)
            own = np.array([self._regulators[index].change(position) for position in positions])
            change[:, block, block] = own[np.ix_(at, used, used)]
        return np.linalg.solve(np.eye(self._tapped) + change @ self._impedance, -change)[which]

    def _shares(self, meter: Meter) -> np.ndarray:
        """(k, T), what `meter` reads of the changes in the conductors' currents."""
        return np.hstack(
            [
                meter.shares[:, used]
                if meter.shares is not None and meter.element == regulator.name
                else np.zeros((meter.rows.shape[0], len(used)))
                for regulator, used in zip(self._regulators, self._used, strict=True)
            ]
        )

    def _single_steps(self) -> np.ndarray:
        """(R, R): the file's positions, with each regulator in turn one step away."""
        start = np.array([regulator.position for regulator in self._regulators])
        highest = np.array([r.mechanism.positions[-1] for r in self._regulators if r.mechanism])
        return start + np.diag(np.where(start + 1 <= highest, 1, -1))


def _group(by_conductor: np.ndarray, by_step: np.ndarray) -> np.ndarray:
    """(P,) each port's group, from its rise for a current (P, T) and for a step (P, R)."""
    if len(by_step) <= _EXACT_PORTS:
        return np.arange(len(by_step))
    features = np.hstack(
        [
            weight * rise / (abs(rise).max(0) + 1e-300)
            for weight, rise in ((1, by_conductor), (3, by_step))
        ]
    )
    points = np.hstack([features.real, features.imag]).round(6)
    points, which = np.unique(points, axis=0, return_inverse=True)
    if len(points) <= _GROUPS:
        return which
    with warnings.catch_warnings(action="ignore"):  # of a group that ends up empty
        labels = kmeans2(points, _GROUPS, minit="++", seed=0)[1]
    return np.unique(labels, return_inverse=True)[1][which]

"""Generators that hold their bus's voltage, frozen at the reactive power that does so."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from diffoid.grid.circuit import FeederError, Load
from diffoid.grid.readers.common import some

_MAX_STEPS = 50
_MAX_SWEEPS = 300
_TOLERANCE = 1e-9  # pu and radians, on Newton's last step
_NO_FLOW = (
    "there is no power flow in which the generators hold their voltages at the file's own loads; "
    "check their set points"
)


class RegulatingGenerator(NamedTuple):
    name: str
    node: int
    p: float  # kW
    voltage: float  # pu
    q_min: float = -math.inf  # kvar; at a limit it lets the voltage go
    q_max: float = math.inf


def held_powers(
    generators: Sequence[RegulatingGenerator],
    admittance: sparse.sparray,
    sources: np.ndarray,
    source_voltage: np.ndarray,
    demand: Sequence[Load],
) -> list[complex]:
    """Each generator's output in kVA, from a balanced power flow with PV buses.

    Args:
        demand: all other devices as the file has them, with generation as a negative load.
    """
    if not generators:
        return []
    size = admittance.shape[0]
    power = np.zeros((3, size), complex)  # the coefficients of |V|², |V| and 1
    for load in demand:
        for node, _ in load.ports:
            power[:, node] -= load.p * np.array(load.zip_p) + 1j * load.q * np.array(load.zip_q)
    target, (q_min, q_max, count) = np.full(size, np.nan), np.zeros((3, size))
    for each in generators:
        if not each.voltage > 0 or abs(target[each.node] - each.voltage) > 1e-9:
            raise FeederError(
                f"generator {each.name!r} is set to {each.voltage:g} pu; give it a positive "
                "voltage, the same as any other on its bus"
            )
        target[each.node] = each.voltage
        power[2, each.node] += each.p
        q_min[each.node] += each.q_min
        q_max[each.node] += each.q_max
        count[each.node] += 1
    target[sources] = np.nan
    q, flow = np.zeros(size), _BalancedFlow(admittance, sources, source_voltage)
    while True:
        holding = np.isfinite(target)
        voltage, needed = flow.holding(power, target)
        q[holding] = needed.clip(q_min, q_max)[holding]
        if not (limited := holding & (q != needed)).any():
            break
        target[limited] = np.nan
        power[2, limited] += 1j * q[limited]
    names = [each.name for each in generators]
    power[2, holding] += 1j * q[holding]
    if not flow.settles_at(voltage, power):
        raise FeederError(
            f"the network needs generator {some(names)} to control its voltage, as a transmission "
            "grid does, and diffoid holds their reactive power; make them slacks"
        )
    warn_of_held_power(names)
    return [complex(each.p, q[each.node] / count[each.node]) for each in generators]


def warn_of_held_power(names: Sequence[str]) -> None:
    warnings.warn(
        f"generator {some(names)} holds its bus's voltage in the file. Here its reactive power is "
        "held at what that takes at the file's own loads, so at other loads its voltage moves",
        stacklevel=2,
    )


class _BalancedFlow:
    """Powers are (3, nodes): the kVA fed in, as coefficients of |V|², |V| and 1."""

    def __init__(
        self, admittance: sparse.sparray, sources: np.ndarray, source_voltage: np.ndarray
    ) -> None:
        self.admittance = whole = sparse.csr_array(admittance)
        self.free = free = np.setdiff1d(np.arange(whole.shape[0]), sources)
        self.idle = np.zeros(whole.shape[0], complex)
        self.idle[sources] = source_voltage
        self.factor = _factorised(whole[free][:, free])
        self.idle[free] = self.factor.solve(-(whole @ self.idle)[free])

    def holding(self, power: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The voltages, and the kvar to add where `target` is one, by Newton-Raphson."""
        admittance, free = self.admittance, self.free
        loose = free[np.isnan(target[free])]
        # With no load, the angles already have the transformers' phase shifts.
        size, angle = abs(self.idle), np.angle(self.idle)
        size[free] = np.nan_to_num(target[free], nan=1.0)
        step = np.array([np.inf])
        for _ in range(_MAX_STEPS):
            voltage = size * np.exp(1j * angle)
            fed = voltage * (admittance @ voltage).conj()
            lack = fed - np.polyval(power, size)
            if abs(step).max(initial=0) < _TOLERANCE:
                return voltage, lack.imag
            across = sparse.diags_array(voltage)
            mutual = across @ (admittance @ across).conj()
            by_angle = 1j * (sparse.diags_array(fed) - mutual)
            own = fed - (2 * power[0] * size + power[1]) * size
            by_size = (sparse.diags_array(own) + mutual) @ sparse.diags_array(1 / size)
            both = sparse.hstack([by_angle.tocsc()[:, free], by_size.tocsc()[:, loose]]).tocsr()
            jacobian = sparse.vstack([both[free].real, both[loose].imag])
            step = _factorised(jacobian).solve(np.append(lack.real[free], lack.imag[loose]))
            angle[free] -= step[: len(free)]
            size[loose] -= step[len(free) :]
        raise FeederError(_NO_FLOW)

    def settles_at(self, expected: np.ndarray, power: np.ndarray) -> bool:
        """Whether the Z-bus iteration, which the feeder will use, finds these voltages."""
        voltage, free = self.idle.copy(), self.free
        for _ in range(_MAX_SWEEPS):
            current = (np.polyval(power, abs(voltage)) / voltage).conj()
            voltage[free] = self.idle[free] + self.factor.solve(current[free])
            if abs(voltage - expected).max() < 1e-6:
                return True
        return False


def _factorised(matrix: sparse.sparray) -> SuperLU:
    try:
        return splu(matrix.tocsc())
    except RuntimeError:  # it is singular
        raise FeederError(_NO_FLOW) from None

"""Generators that hold their bus's voltage, frozen at the reactive power that does so."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from diffoid.grid.circuit import FeederError, Load
from diffoid.grid.readers.common import some

_MAX_STEPS = 50
_TOLERANCE = 1e-9  # pu and radians, on Newton's last step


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
    q = np.zeros(size)
    while True:
        holding = np.isfinite(target)
        needed = _newton(sparse.csr_array(admittance), sources, source_voltage, power, target)
        q[holding] = needed.clip(q_min, q_max)[holding]
        if not (limited := holding & (q != needed)).any():
            break
        target[limited] = np.nan
        power[2, limited] += 1j * q[limited]
    warn_of_held_power([each.name for each in generators])
    return [complex(each.p, q[each.node] / count[each.node]) for each in generators]


def warn_of_held_power(names: Sequence[str]) -> None:
    warnings.warn(
        f"generator {some(names)} holds its bus's voltage in the file. Here its reactive power is "
        "held at what that takes at the file's own loads, so at other loads its voltage moves",
        stacklevel=2,
    )


def _newton(
    admittance: sparse.csr_array,
    sources: np.ndarray,
    source_voltage: np.ndarray,
    power: np.ndarray,
    target: np.ndarray,
) -> np.ndarray:
    """The kvar (nodes,) to add where `target` is a voltage, by Newton-Raphson in polar form."""
    free = np.setdiff1d(np.arange(len(target)), sources)
    loose = free[np.isnan(target[free])]
    voltage = np.zeros(len(target), complex)
    voltage[sources] = source_voltage
    try:
        # With no load, the angles already have the transformers' phase shifts.
        voltage[free] = splu(admittance[free][:, free].tocsc()).solve(-(admittance @ voltage)[free])
        size, angle = abs(voltage), np.angle(voltage)
        size[free] = np.nan_to_num(target[free], nan=1.0)
        step = np.array([np.inf])
        for _ in range(_MAX_STEPS):
            voltage = size * np.exp(1j * angle)
            fed = voltage * (admittance @ voltage).conj()
            lack = fed - (power[0] * size + power[1]) * size - power[2]
            if abs(step).max(initial=0) < _TOLERANCE:
                return lack.imag
            across = sparse.diags_array(voltage)
            mutual = across @ (admittance @ across).conj()
            by_angle = 1j * (sparse.diags_array(fed) - mutual)
            own = fed - (2 * power[0] * size + power[1]) * size
            by_size = (sparse.diags_array(own) + mutual) @ sparse.diags_array(1 / size)
            both = sparse.hstack([by_angle.tocsc()[:, free], by_size.tocsc()[:, loose]]).tocsr()
            jacobian = sparse.vstack([both[free].real, both[loose].imag]).tocsc()
            step = splu(jacobian).solve(np.append(lack.real[free], lack.imag[loose]))
            angle[free] -= step[: len(free)]
            size[loose] -= step[len(free) :]
    except RuntimeError:  # a singular matrix
        pass
    raise FeederError(
        "there is no power flow in which the generators hold their voltages at the file's own "
        "loads; check their set points"
    )

"""What OpenDSS made of a script, as plain data."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.opendss.rules import BRANCHES, CONTROLS, DEVICES, WINDINGS
from diffoid.grid.readers.opendss.script.properties import PROPERTIES

_MODELLED = {
    "line": "length units linecode",
    **dict.fromkeys(WINDINGS, "conns kvs kvas taps"),
    "capacitor": "states",
    "regcontrol": "transformer",
    "capcontrol": "capacitor",
    "vsource": "basekv",
    "load": "bus1 conn model kv kw kvar status zipv cvrwatts cvrvars",
    "pvsystem": "bus1 conn kv kva pmpp %pmpp pf kvarmax kvarmaxabs wattpriority pfpriority "
    "%pminnovars %pminkvarmax irradiance",
    "invcontrol": "derlist mode combimode vvc_curve1 voltwatt_curve refreactivepower voltwattyaxis "
    "monvoltagecalc",
    "generator": "conn model",
    "storage": "conn",
}
# The classes whose elements are fetched from OpenDSS, and the properties that are fetched of each.
FETCHED = {
    kind: (*_MODELLED.get(kind, "").split(), *PROPERTIES[kind].rules)
    for kind in (*BRANCHES, *DEVICES, *CONTROLS, "invcontrol")
}


@dataclass(frozen=True, eq=False)
class Element:
    """The arrays are empty where it is not enabled."""

    kind: str
    name: str
    enabled: bool
    phases: int
    properties: dict[str, str]  # in lower case
    nodes: np.ndarray  # (terminals, conductors), or GROUND
    closed: np.ndarray  # (terminals, conductors) bool
    matrix: np.ndarray  # admittances in siemens, over the flattened nodes
    volts: np.ndarray  # over the flattened nodes; of sources, generators and storage only
    amps: np.ndarray  # the same; into the element
    normal_amps: float = 0.0  # the rating of a line, or of a transformer's first winding

    @classmethod
    def of(cls, found: dict[str, Any]) -> Self:
        closed = np.array(found.get("closed", ()), bool)
        arrays: dict[str, Any] = {
            key: np.array(found.get(key, ()), float).view(complex)
            for key in ("matrix", "volts", "amps")
        }
        arrays["matrix"] = arrays["matrix"].reshape(closed.size, closed.size, order="F")
        nodes = np.array(found.get("nodes", ()), int).reshape(closed.shape) - 1
        arrays |= {"closed": closed, "nodes": nodes}
        return cls(**found | arrays)

    @property
    def solved_kva(self) -> complex:
        """What a generator or a storage unit draws."""
        return complex(self.volts @ self.amps.conj()) / 1000

    def number(self, name: str) -> float:
        try:
            value = float(self.properties[name])
        except ValueError:  # how OpenDSS shows a NaN
            value = np.nan
        if not np.isfinite(value):
            raise FeederError(f"{name} of {self} is not a finite number")
        return value

    def words(self, name: str) -> list[str]:
        """An array, such as [wye, delta, ]."""
        return re.findall(r"[^][(),\s]+", self.properties[name])

    def numbers(self, name: str) -> list[float]:
        try:
            return [float(word) for word in self.words(name)]
        except ValueError:
            raise FeederError(f"{name} of {self} is not a list of numbers") from None

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"


@dataclass(frozen=True, eq=False)
class SolvedScript:
    nodes: list[str]  # such as "bus.1", in the order that elements count them
    nodes_by_bus: list[str]
    bases: dict[str, float]  # in volts to ground, by bus
    code_units: dict[str, str]  # of length, by line code
    xy_curves: dict[str, list[list[float]]]  # the x and the y values, by name
    load_multiplier: float
    limits: tuple[float, float]
    elements: list[Element]
    converged: bool
    controls_on: bool
    controls: list[dict[str, Any]]  # for `regulators.py`
    unlimited: dict[str, list[float]]  # each PVSystem's kvar at night, and its kW and kvar in sun

    def all(self, *kinds: str) -> list[Element]:
        return [element for element in self.elements if element.kind in kinds]

    def enabled(self, *kinds: str) -> list[Element]:
        return [element for element in self.all(*kinds) if element.enabled]

    def check_properties(self) -> None:
        for kind in FETCHED:
            found = self.enabled(kind) if self.controls_on or kind != "invcontrol" else []

            def values(name: str, found: list[Element] = found) -> list[tuple[str, str]]:
                return [(str(element), element.properties[name]) for element in found]

            PROPERTIES[kind].check(values)

    def require_convergence(self) -> None:
        if not self.converged:
            raise FeederError(
                "OpenDSS finds no power flow for the file's own loads; check it in OpenDSS first"
            )


def bus_of(node: str) -> str:
    return node.rpartition(".")[0]

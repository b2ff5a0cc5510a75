"""What all readers share: the caller's options, names, supplied nodes and maps."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from diffoid._checks import require_choice
from diffoid.grid.circuit import GROUND, Bus, Inverter, Load, Port

DEFAULT_V_MIN, DEFAULT_V_MAX = 0.9, 1.1
_METRES_PER_DEGREE = 111_195.0


@dataclass(frozen=True)
class ReadOptions:
    v_min: float | None
    v_max: float | None
    min_power_factor: float
    regulators: str = "frozen"

    @property
    def live(self) -> bool:
        return self.regulators == "live"

    def __post_init__(self) -> None:
        require_choice("regulators", self.regulators, ("frozen", "live"))
        for name, limit in ("v_min", self.v_min), ("v_max", self.v_max):
            if limit is not None and not (isinstance(limit, Real) and 0 <= float(limit) <= 10):
                raise ValueError(f"{name} is {limit!r}, but must be a voltage in pu, such as 1.05")
        factor = self.min_power_factor
        if not (isinstance(factor, Real) and 0 < float(factor) <= 1):
            raise ValueError(f"min_power_factor is {factor!r}, but must be a number in (0, 1]")

    def bus(self, name: str, ports: Sequence[Port], v_min: float, v_max: float) -> Bus:
        """A bus with the caller's limits, else the file's (NaN for none), else the defaults."""
        if v_min == v_max:  # how files mark a slack's set point
            v_min = v_max = math.nan
        v_min = _first_given(self.v_min, v_min, DEFAULT_V_MIN)
        v_max = _first_given(self.v_max, v_max, DEFAULT_V_MAX)
        return Bus(name, ports[0] if ports else None, v_min, v_max)


def _first_given(*values: float | None) -> float:
    return next(float(value) for value in values if value is not None and not math.isnan(value))


def unique_names(names: Sequence[str], labels: Iterable[object]) -> list[str]:
    """`names`, with "#" and its row's label after each that occurs more than once."""
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name}#{label}"
        for name, label in zip(names, labels, strict=True)
    ]


def with_storage(loads: Sequence[Load], units: Sequence[Load]) -> tuple[Load, ...]:
    """The loads and then the storage units, each of which gives way to a load of its name."""
    taken = {load.name for load in loads}
    return *loads, *(replace(u, name=f"{u.name}#storage") if u.name in taken else u for u in units)


def warn_of_set_points(inverters: Sequence[Inverter], kw: Sequence[float], limits: str) -> None:
    """Where a file's own power flow ignores limits that hold here, whose names are `limits`."""
    names = [
        each.name
        for each, p in zip(inverters, kw, strict=True)
        if each.ports
        and (
            p > each.max_output * (1 + 1e-9)
            or each.planned_kvar != each.fixed_kvar
            or math.hypot(p, each.fixed_kvar) > each.rating * (1 + 1e-9)
        )
    ]
    if names:
        warnings.warn(
            f"the set point of {some(names)} is beyond its {limits}; plans and simulations keep "
            "within those",
            stacklevel=2,
        )


def warn_of_narrowed_plans(inverters: Sequence[Inverter]) -> None:
    """Where a plan, whose model is linear, cannot follow all that the file lets an inverter do."""
    connected = [each for each in inverters if each.ports]
    if names := [each.name for each in connected if each.taper[0] and not each.is_fixed]:
        warnings.warn(
            f"the vars of {some(names)} cut out at low output (%PminNoVars), so a plan procures "
            "only curtailment there",
            stacklevel=2,
        )
    if names := [each.name for each in connected if any(each.taper) and each.is_fixed]:
        warnings.warn(
            f"the fixed vars of {some(names)} fade at low output (%PminNoVars, %PminkvarMax); a "
            "simulation follows that, but a plan counts on them at any output",
            stacklevel=2,
        )
    if names := [
        each.name
        for each in connected
        if each.fixed_tangent
        and each.planned_rating
        < 0.999 * min(each.rating / math.hypot(1, each.fixed_tangent), each.max_output)
    ]:
        warnings.warn(
            f"the power factor of {some(names)} needs more vars than its kvar limit (kvarMax, "
            "kvarMaxAbs) at full output, so a plan curtails it to where the two agree",
            stacklevel=2,
        )


def some(names: Sequence[object], limit: int = 5) -> str:
    """The first few names in quotes, and a count of the rest."""
    text = ", ".join(repr(str(name)[:80]) for name in names[:limit])
    return f"{text} and {len(names) - limit} more" if len(names) > limit else text


def warn_frozen(names: Sequence[str], where: str) -> None:
    if names:
        warnings.warn(
            f"the taps of {some(names)} are frozen {where}, so voltages at other loads may be far "
            'off; pass regulators="live" (--regulators live) to let them move',
            stacklevel=3,
        )


def warn_of_runaway(name: str) -> None:
    warnings.warn(
        f"the tap of {name!r} runs to the end of its range under reverse flow, as in OpenDSS: with "
        "reversible=yes it tries to move the source's voltage. If the power comes from PV, set "
        "cogen=yes or reversible=no on its RegControl",
        stacklevel=2,
    )


def supplied_nodes(admittance: sparse.csc_array, sources: np.ndarray) -> np.ndarray:
    """(nodes,) bool: which nodes have a path to a source."""
    island = connected_components(admittance != 0, directed=False)[1]
    return np.isin(island, island[sources])


def grounded_ports(nodes: np.ndarray) -> list[tuple[Port, ...]]:
    """The ports of a balanced device at each node; none where the node is negative."""
    return [((node, GROUND),) if node >= 0 else () for node in nodes.tolist()]


def in_metres(
    points: np.ndarray, chords: np.ndarray, length: float, latitude: float, *units: float
) -> np.ndarray | None:
    """The points (nodes, 2) in metres, if they are a map and not just a diagram.

    Coordinates have no stated unit. They count as one of `units`, or as degrees, only where the
    lines' chords (lines, 2), read so, agree with their total `length`.
    """
    for scale in *units, np.array([np.cos(np.deg2rad(latitude)), 1]) * _METRES_PER_DEGREE:
        if 0.5 * length < np.linalg.norm(chords * scale, axis=1).sum() < 1.2 * length:
            return points * scale
    return None

"""The tap changers and shunts that a net's controllers move.

A controller is read as data, whether it is an object or a file's record of one.
"""

import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from diffoid.grid.circuit import FeederError
from diffoid.grid.readers.common import some, warn_frozen
from diffoid.grid.readers.pandapower.case import Conductors, convert, three_phases
from diffoid.grid.readers.pandapower.properties import CONTROLLERS
from diffoid.grid.readers.pandapower.tables import in_service, numbers, row_names
from diffoid.grid.regulators.controls import BandControl
from diffoid.grid.regulators.regulator import Mechanism, Meter, Regulator

LAWS = _DISCRETE, _CONTINUOUS, _SHUNT = (
    "DiscreteTapControl",
    "ContinuousTapControl",
    "DiscreteShuntController",
)
_COLUMNS = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
_SAMPLES = 21  # of a continuous tap's range
_UNBOUNDED = 30.0  # percent of the ratio, by which a tap with no bounds may move
_FINEST = 1e-6  # pu
_MOST_STEPS = 200


@dataclass(frozen=True)
class _Duty:
    """One element of one controller."""

    index: object  # the controller's
    law: str
    kind: str  # the element's table
    row: int
    level: float
    settings: dict[str, Any]

    @property
    def controller(self) -> str:
        return f"controller {self.index}"

    def number(self, name: str, default: float = np.nan) -> float:
        try:
            value = float(self.settings.get(name, default))
        except (TypeError, ValueError):
            value = np.nan
        if not np.isfinite(value):
            raise FeederError(f"{name} of {self.controller} is not a finite number")
        return value


def read_regulators(
    net: Any, copy: Any, conductors: Conductors, node_of_bus: np.ndarray, live: bool
) -> tuple[Regulator, ...]:
    """In the order of the controllers. `copy` is the net that was converted to `conductors`."""
    phases, size = conductors.phases, conductors.admittance.shape[0]
    nodes = phases * node_of_bus[:, None] + np.arange(phases)
    duties, others = _duties(net, live)
    if others:
        warnings.warn(
            f"controller {some(others)} of the net will not run: taps and set points stay as the "
            "tables have them, as in pandapower.runpp",
            stacklevel=4,
        )
    duties = [duty for duty in duties if _acts(duty, copy, nodes)]
    names = [f"{duty.kind}.{row_names(net, duty.kind)[duty.row]}" for duty in duties]
    starts = [_start(duty, copy) for duty in duties]
    if not live:
        indices = some(list(dict.fromkeys(duty.index for duty in duties)))
        warn_frozen(names, f"as the tables have them: controller {indices} of the net will not run")
        return tuple(Regulator(*each) for each in dict(zip(names, starts, strict=True)).items())
    if twice := [name for at, name in enumerate(names) if name in names[:at]]:
        raise FeederError(f"{some(twice)} has two controllers; take one out of service")
    for law, properties in CONTROLLERS.items():
        properties.check(partial(_settings, [duty for duty in duties if duty.law == law]))
    controls = [_control(duty, copy, nodes, size) for duty in duties]
    positions = [_positions(*pair) for pair in zip(controls, starts, strict=True)]
    mechanisms = _mechanisms(duties, positions, copy, nodes)
    inert = [
        n for n, m in zip(names, mechanisms, strict=True) if (m.matrices == m.matrices[0]).all()
    ]
    if inert:
        warnings.warn(
            f"the position of {some(inert)} changes nothing, as in pandapower; check its "
            "tap_changer_type, or whether it is switched in",
            stacklevel=4,
        )
    return tuple(
        Regulator(
            name, at, mechanism, control, start=0.0 if duty.settings.get("reset_at_init") else None
        )
        for duty, name, at, mechanism, control in zip(
            duties, names, starts, mechanisms, controls, strict=True
        )
    )


def _settings(duties: Sequence[_Duty], name: str) -> list[tuple[str, Any]]:
    return [(duty.controller, duty.settings.get(name)) for duty in duties]


def write_taps(net: Any, taps: Sequence[tuple[Regulator, float]]) -> None:
    """Put the net's regulators at these positions, in place."""
    for regulator, position in taps:
        kind, _, own = regulator.name.partition(".")
        if kind not in _COLUMNS or own not in (rows := row_names(net, kind)):
            raise ValueError(
                f"the feeder did not come from this net, which has no {regulator.name}"
            )
        _set(net, kind, rows.index(own), position)


def _duties(net: Any, strict: bool) -> tuple[list[_Duty], list[object]]:
    """Of the controllers in service; and the indices of those that diffoid cannot run."""
    table = net.get("controller")
    duties: list[_Duty] = []
    others: list[object] = []
    if table is None or not len(table):
        return duties, others
    for row in np.flatnonzero(in_service(table)):
        index, cells = table.index[row], table.iloc[row]
        try:
            found = list(_own_duties(net, index, cells))
        except (TypeError, ValueError, KeyError, IndexError, RecursionError) as error:
            if strict:
                raise FeederError(f"controller {index} is damaged ({error})") from None
            found = []
        duties += found
        others += [] if found else [index]
    return duties, others


def _own_duties(net: Any, index: object, cells: Any) -> Iterator[_Duty]:
    stored = cells.get("object")
    law = str(stored.get("_class")) if isinstance(stored, dict) else type(stored).__name__
    if law not in (_DISCRETE, _CONTINUOUS, _SHUNT):
        return
    state: Any = (
        stored.get("_object", stored.get("_state")) if isinstance(stored, dict) else vars(stored)
    )
    state = dict(json.loads(state) if isinstance(state, str) else state)
    state = {key: _plain(value) for key, value in state.items()}
    # Before pandapower 3 these were named tid and trafotable.
    kind = "shunt" if law == _SHUNT else state.get("element") or state.get("trafotable", "trafo")
    labels = np.ravel(state.get("shunt_index", state.get("element_index", state.get("tid"))))
    if kind not in _COLUMNS:
        raise ValueError(f"it controls a {kind!r}")
    level = float(np.min(_plain(cells.get("level")) or 0))
    for at, row in enumerate(net[kind].index.get_indexer(labels).tolist()):
        if row < 0:
            raise ValueError(f"the net has no {kind} {labels[at]}")
        own = {
            k: v[at] if isinstance(v, list) and len(v) == len(labels) else v
            for k, v in state.items()
        }
        if law == _SHUNT:
            own["bus"] = net.bus.index.get_loc(own["controlled_bus"])
        yield _Duty(index, law, kind, row, level, own)


def _plain(value: Any) -> Any:
    """Numbers, texts and lists, without the records in which a file names their classes."""
    if isinstance(value, dict) and "_object" in value:
        if value.get("_class") in ("bool", "bool_"):
            return value["_object"] in (True, "true", "True")
        return _plain(value["_object"])
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_plain(each) for each in value] if isinstance(value, list | tuple | range) else value


def _bus(duty: _Duty, copy: Any) -> int:
    """The row of the bus whose voltage it keeps, or -1."""
    if duty.law == _SHUNT:
        return duty.settings["bus"]
    return int(copy[duty.kind].iloc[duty.row].get(f"{duty.settings.get('side')}_bus", -1))


def _acts(duty: _Duty, copy: Any, nodes: np.ndarray) -> bool:
    """pandapower leaves alone what is out of service, or watches a slack or a dead bus."""
    bus, slacks = _bus(duty, copy), copy.ext_grid["bus"][in_service(copy.ext_grid)]
    served = in_service(copy[duty.kind])[duty.row]
    return bool(served and (bus < 0 or (nodes[bus, 0] >= 0 and bus not in set(slacks))))


def _start(duty: _Duty, copy: Any) -> float:
    values = [
        numbers(copy[duty.kind], name)[duty.row] for name in (_COLUMNS[duty.kind], "tap_neutral")
    ]
    return next((float(value) for value in values if np.isfinite(value)), 0.0)


def _control(duty: _Duty, copy: Any, nodes: np.ndarray, size: int) -> BandControl:
    def cell(column: str) -> float:
        if not np.isfinite(value := numbers(copy[duty.kind], column)[duty.row]):
            raise FeederError(f"{duty.controller} needs the {column} of its {duty.kind}")
        return float(value)

    if (bus := _bus(duty, copy)) < 0:
        raise FeederError(f"the side of {duty.controller} is not one of its {duty.kind}'s")
    meters = {"bus": Meter(sparse.eye_array(size, format="csr")[nodes[bus]])}
    tolerance = max(duty.number("tol", 1e-3), _FINEST)
    if duty.law == _SHUNT:
        centre, stride = duty.number("vm_set_pu"), duty.number("increment", 1)
        band = centre - tolerance, centre + tolerance
        stride *= -np.sign(cell("q_mvar"))
        return _checked(duty, BandControl(meters, *band, 0, cell("max_step"), duty.level, stride))

    element, side = copy[duty.kind].iloc[duty.row], duty.settings["side"]
    percent, degrees = (
        cell("tap_step_percent"),
        numbers(copy[duty.kind], "tap_step_degree")[duty.row],
    )
    if element.get("tap_side") not in ("hv", "mv", "lv") or not percent:
        raise FeederError(f"{duty.controller} needs the tap_side and a tap_step_percent above 0")
    flips = element["tap_side"] == "hv", side == "hv", percent < 0, np.cos(np.radians(degrees)) < 0
    up, limits = (-1.0) ** sum(map(bool, flips)), (cell("tap_min"), cell("tap_max"))
    if duty.law == _DISCRETE:
        band = duty.number("vm_lower_pu"), duty.number("vm_upper_pu")
        return _checked(duty, BandControl(meters, *band, *limits, duty.level, up))
    if duty.settings.get("check_tap_bounds") is False:
        reach = _UNBOUNDED / abs(percent)
        limits = cell("tap_neutral") - reach, cell("tap_neutral") + reach
    centre, steps = duty.number("vm_set_pu"), 100 / abs(percent) / duty.number("t_nom", 1)
    # Elements of a batch that end within a quarter of the tolerance share one network.
    resolution = 2.0 ** np.floor(np.log2(abs(steps) * tolerance / 4))
    band = centre / (1 + tolerance), centre / (1 - tolerance)
    return _checked(duty, BandControl(meters, *band, *limits, duty.level, up * steps, resolution))


def _checked(duty: _Duty, control: BandControl) -> BandControl:
    if control.low > control.high:
        raise FeederError(f"the lower voltage of {duty.controller} is above its upper one")
    if not 0 <= control.highest - control.lowest <= (np.inf if control.resolution else _MOST_STEPS):
        raise FeederError(
            f"the {duty.kind} of {duty.controller} runs from {control.lowest:g} to "
            f"{control.highest:g}, but must have 0 to {_MOST_STEPS} steps"
        )
    return control


def _positions(control: BandControl, start: float) -> np.ndarray:
    low, high = min(start, control.lowest), max(start, control.highest)
    if control.resolution:
        return np.unique(np.linspace(low, high, _SAMPLES))
    steps = np.arange(-_MOST_STEPS, _MOST_STEPS + 1)
    reached = np.add.outer([start, control.lowest, control.highest], steps).round(9)
    return np.unique(reached[(low <= reached) & (reached <= high)])


def _mechanisms(
    duties: Sequence[_Duty], positions: Sequence[np.ndarray], copy: Any, nodes: np.ndarray
) -> list[Mechanism]:
    """pandapower converts the net once for each position.

    All taps move together, as each has branches of its own. A shunt has none, so it moves alone.
    """
    taps = [at for at, duty in enumerate(duties) if duty.law != _SHUNT]
    blocks: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in duties]
    for together in taps, *([at] for at in range(len(duties)) if at not in taps):
        net = type(copy)(copy)
        for step in range(max((len(positions[at]) for at in together), default=0)):
            due = [at for at in together if step < len(positions[at])]
            for at in due:
                _set(net, duties[at].kind, duties[at].row, positions[at][step])
            case, conductors = convert(net)
            conductors = three_phases(net, conductors) if nodes.shape[1] > 1 else conductors
            for at in due:
                blocks[at].append(_block(duties[at], net, case, conductors, nodes))
    return [
        Mechanism(found[0][0], own, np.array([matrix for _, matrix in found]))
        for own, found in zip(positions, blocks, strict=True)
    ]


def _block(
    duty: _Duty, net: Any, case: dict[str, Any], conductors: Conductors, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The element's nodes (n,), and a matrix (n, n) that holds all that depends on its position."""
    if duty.law == _SHUNT:
        own = nodes[net.shunt["bus"].iloc[duty.row]]
        return own[own >= 0], conductors.admittance[np.ix_(*[own[own >= 0]] * 2)].toarray()
    start, stop = net._pd2ppc_lookups["branch"][duty.kind]
    used, phases = case["internal"]["branch_is"], np.arange(conductors.phases)
    ends, matrices = [], [np.zeros((0, 0))]
    for branch in range(start + duty.row, stop, len(net[duty.kind])):  # three for a trafo3w
        if used[branch]:
            row = used[:branch].sum()
            own = (len(phases) * case["branch"][row, :2].real.astype(int)[:, None] + phases).ravel()
            currents = [end[len(phases) * row + phases] for end in conductors.into_branches]
            matrices.append(sparse.vstack(currents, format="csr")[:, own].toarray())
            ends += own.tolist()
    return np.array(ends, int), linalg.block_diag(*matrices)


def _set(net: Any, kind: str, row: int, position: float) -> None:
    column = numbers(net[kind], _COLUMNS[kind]).copy()
    column[row] = position
    net[kind] = net[kind].assign(**{_COLUMNS[kind]: column})

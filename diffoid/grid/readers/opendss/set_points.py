"""The powers of a circuit's inverters and loads, as a script to run after its master file."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from diffoid.grid.circuit import Circuit
from diffoid.grid.readers.opendss.devices import HOLDS_VOLTAGE
from diffoid.grid.readers.opendss.model import Element, SolvedScript
from diffoid.grid.readers.opendss.rules import BRANCHES, CONTROLS, WINDINGS
from diffoid.grid.readers.opendss.script.syntax import quoted
from diffoid.grid.regulators.regulator import Regulator

_ANY_VOLTAGE = "Vminpu=0.01 Vmaxpu=10"
_PREAMBLE = f"""\
! A plan from diffoid. Redirect this once, after the feeder's master file, and then solve.
Set Mode=Snapshot LoadMult=1 ControlMode=Off MaxIterations=200 Tolerance=1e-8
! In the plan, devices keep their models at any voltage.
BatchEdit Load..* {_ANY_VOLTAGE} Vlowpu=0.001
BatchEdit Generator..* {_ANY_VOLTAGE}
BatchEdit Storage..* {_ANY_VOLTAGE}
! The plan's powers are at the inverters' terminals.
New XYCurve.diffoid_flat npts=2 xarray=[0 1] yarray=[1 1]"""
_PLAIN_INVERTER = (
    "model=1 %CutIn=0 %CutOut=0 EffCurve=diffoid_flat %PminNoVars=0 %PminkvarMax=0 Balanced=no "
    f"LimitCurrent=no VarFollowInverter=no {_ANY_VOLTAGE}"
)
_BLANK = """\
! An InvControl leaves its last limit on a PVSystem, and only `like` clears it.
New PVSystem.diffoid_blank enabled=no"""


@dataclass(frozen=True)
class ScriptState:
    """What a plan's script must know of the one that the feeder came from."""

    inverters: int  # how many are the script's own
    connections: dict[str, str]  # by load, the properties that put a device beside it
    controlled: tuple[str, ...]  # commands that put taps and switches where they settled
    under_control: tuple[str, ...] = ()  # each PVSystem's connection, if there is an InvControl

    @classmethod
    def of(cls, model: SolvedScript) -> Self:
        connections = {load.name: _connection(load) for load in model.all("load")}
        systems = model.all("pvsystem")
        under_control = tuple(map(_connection, systems if model.all("invcontrol") else ()))
        controlled = *_controlled(model), *_held_generators(model)
        return cls(len(systems), connections, controlled, under_control)


def set_point_script(circuit: Circuit, output: np.ndarray, demand: np.ndarray) -> str:
    """For the inverters' `output` (H,) and the loads' `demand` (L,), in kVA."""
    state = circuit.origin
    if not isinstance(state, ScriptState):
        raise ValueError("the feeder did not come from an OpenDSS script")
    lines = [_PREAMBLE, *state.controlled, *[_BLANK] * bool(state.under_control)]
    loads, count = demand.tolist(), len(circuit.consumers)
    for load, kva in zip(circuit.consumers, loads[:count], strict=True):
        lines.append(f"Edit {_word(f'Load.{load.name}')} kW={kva.real!r} kvar={kva.imag!r}")
    for unit, kva in zip(circuit.storage, loads[count:], strict=True):
        size = abs(kva) + 1  # so that no limit of the unit's binds
        lines += [
            f"Edit {_word(f'Storage.{unit}')} {_PLAIN_INVERTER}",
            f"~ kWrated={size!r} kVA={size!r} kvarMax={size!r} kvarMaxAbs={size!r} %kWrated=100",
            "~ DispMode=external %stored=50 %reserve=0 %IdlingkW=0",
            f"~ kW={-kva.real + 0.0!r} kvar={-kva.imag + 0.0!r}",
        ]
    for row, (inverter, kva) in enumerate(zip(circuit.inverters, output.tolist(), strict=True)):
        name, rating = _word(f"PVSystem.{inverter.name}"), inverter.rating
        if row >= state.inverters:
            lines.append(f"New {name} {state.connections[inverter.name]}")
        elif state.under_control:
            lines += [
                f"Edit {name} like=diffoid_blank",
                f"Edit {name} enabled=yes {state.under_control[row]}",
            ]
        else:
            lines.append(f"Edit {name}")
        lines += [
            f"~ {_PLAIN_INVERTER} P-TCurve=diffoid_flat %Pmpp=100",
            f"~ kVA={rating!r} kvarMax={rating!r} kvarMaxAbs={rating!r}",
            f"~ Pmpp={rating!r} irradiance={kva.real / rating!r} kvar={kva.imag!r}",
        ]
    return "\n".join(lines) + "\n"


def tap_commands(taps: Iterable[tuple[Regulator, float]]) -> Iterator[str]:
    """The statements that put live regulators at these positions."""
    for regulator, position in taps:
        name = _word(regulator.name)
        if regulator.winding is not None:
            winding, ratio, step = regulator.winding
            yield f"Edit {name} wdg={winding} tap={ratio + step * position:.12g}"
        elif regulator.mechanism is not None:
            yield f"{'Close' if position else 'Open'} {name} 1"
            states = [int(step <= position) for step in regulator.mechanism.positions[1:]]
            yield f"Edit {name} states={states}"


def _connection(load: Element) -> str:
    given = " ".join(f"{key}={_word(load.properties[key])}" for key in ("bus1", "conn", "kv"))
    on = load.enabled and load.closed.any()
    return f"phases={load.phases} {given}" + ("" if on else " enabled=no")


def _held_generators(model: SolvedScript) -> Iterator[str]:
    """Those that hold their voltage in the script are fixed powers in the plan."""
    for generator in model.enabled("generator"):
        if generator.number("model") == HOLDS_VOLTAGE:
            kva, name = -generator.solved_kva, _word(str(generator))
            yield f"Edit {name} model=1 status=fixed kW={kva.real!r} kvar={kva.imag!r}"


def _controlled(model: SolvedScript) -> Iterator[str]:
    """A master file that does not solve leaves its controls where they start."""
    if not model.enabled(*CONTROLS):
        return
    regulated = {each.properties["transformer"] for each in model.enabled("regcontrol")}
    switched = {each.properties["capacitor"] for each in model.enabled("capcontrol")}
    for branch in model.enabled(*BRANCHES):
        name = _word(str(branch))
        if branch.kind in WINDINGS and branch.name.lower() in regulated:
            yield f"Edit {name} taps={branch.numbers('taps')}"
        if branch.kind == "capacitor" and branch.name.lower() in switched:
            yield f"Close {name} 1"
            yield f"Edit {name} states={[int(on) for on in branch.numbers('states')]}"
        for terminal, conductor in np.argwhere(~branch.closed) + 1:
            yield f"Open {name} {terminal} {conductor}"


def _word(text: str) -> str:
    return text if text.replace(".", "").replace("_", "").isalnum() else quoted(text)

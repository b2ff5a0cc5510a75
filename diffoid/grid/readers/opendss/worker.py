"""The program that runs OpenDSS for `engine.py`. It imports nothing of diffoid.

It reads one request, as a line of JSON, and answers it; then a second. Before it answers the
second, it writes a dot for each command that it starts, so that a crash can be placed.
"""

import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_SOLVE = ("set maxiterations=200 maxcontroliter=200", "solve")
_CONTROLS = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "recloser", "relay")  # no matrix


def vocabulary(engine: Any, kinds: list[str]) -> dict[str, Any]:
    """The names of the commands, the options and each class's properties, in OpenDSS's order."""
    properties = {}
    engine.Command("new circuit.blank")
    for kind in kinds:
        with suppress(engine.DSSException):  # a control has nothing to control, but it exists
            engine.Command(f"new {kind}.blank")
        properties[kind] = engine.Element.AllPropertyNames()
    engine.Command("clear")
    executive = engine.Executive
    return {
        "commands": [executive.Command(1 + index) for index in range(executive.NumCommands())],
        "options": [executive.Option(1 + index) for index in range(executive.NumOptions())],
        "properties": properties,
    }


def run(engine: Any, request: dict[str, Any], tick: Callable[[], object]) -> dict[str, Any]:
    """The circuit that the request's commands build, solved; or OpenDSS's error."""
    try:
        for command in request["commands"]:
            tick()
            if command == "solve":
                _solve(engine)
            else:
                engine.Command(command)
        tick()
        if not engine.Basic.NumCircuits():
            return {"error": "the script has no `New Circuit`; name the feeder's master file"}
        controls_on = engine.Solution.ControlMode() >= 0
        bands = _widen_bands(engine)
        state = {"converged": _solve_finally(engine), "controls_on": controls_on}
        state |= _circuit(engine, request["properties"], bands)
        return state | {"controls": _controls(engine), "unlimited": _unlimited(engine)}
    except engine.DSSException as error:
        return {"error": "OpenDSS reports: " + " ".join(str(error.args[-1]).split())[:400]}


def _solve(engine: Any) -> None:
    """Where OpenDSS cannot settle an InvControl, solve without: diffoid needs only its curves."""
    try:
        for command in _SOLVE:
            engine.Command(command)
    except engine.DSSException:
        running = []
        for name in engine.Circuit.AllElementNames():
            engine.Circuit.SetActiveElement(name)
            if name.lower().startswith("invcontrol.") and engine.CktElement.Enabled():
                engine.CktElement.Enabled(False)
                running.append(name)
        if not running:
            raise
        engine.CtrlQueue.ClearQueue()
        engine.Command("solve")
        for name in running:
            engine.Circuit.SetActiveElement(name)
            engine.CktElement.Enabled(True)


def _widen_bands(engine: Any) -> dict[str, dict[str, str]]:
    """Outside its band a device turns into an impedance, and misreports its power.

    Returns the bands that the script gave, by element.
    """
    bands = {}
    for name in engine.Circuit.AllElementNames():
        if name.lower().startswith(("generator.", "storage.")):
            engine.Circuit.SetActiveElement(name)
            bands[name] = {key: engine.Properties.Value(key) for key in ("vminpu", "vmaxpu")}
    for kind in "generator", "storage":
        engine.Command(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
    return bands


def _solve_finally(engine: Any) -> bool:
    _solve(engine)
    if converged := engine.Solution.Converged():
        # Rounding may keep this solve from its tolerance, but it still comes closer.
        engine.Command("set controlmode=off tolerance=1e-10 maxiterations=50")
        engine.Command("solve")
    return converged


def _circuit(
    engine: Any, properties: dict[str, list[str]], bands: dict[str, dict[str, str]]
) -> dict[str, Any]:
    bases, code_units, elements = {}, {}, []
    for index, bus in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        bases[bus] = 1000 * engine.Bus.kVBase()
    more = engine.LineCodes.First()
    while more:
        code_units[engine.LineCodes.Name()] = engine.LineCodes.Units().name.lower()
        more = engine.LineCodes.Next()
    for name in engine.Circuit.AllElementNames():
        if (kind := name.partition(".")[0].lower()) in properties:
            engine.Circuit.SetActiveElement(name)
            elements.append(_element(engine, kind, properties[kind]))
            elements[-1]["properties"] |= bands.get(name, {})
    return {
        "nodes": [name.lower() for name in engine.Circuit.YNodeOrder()],
        "nodes_by_bus": [name.lower() for name in engine.Circuit.AllNodeNames()],
        "bases": {bus.lower(): base for bus, base in bases.items()},
        "code_units": code_units,
        "xy_curves": {
            curve.Name().lower(): [curve.XArray(), curve.YArray()] for curve in engine.XYCurves
        },
        "load_multiplier": engine.Solution.LoadMult(),
        "limits": (engine.Settings.NormVminpu(), engine.Settings.NormVmaxpu()),
        "elements": elements,
    }


def _element(engine: Any, kind: str, properties: list[str]) -> dict[str, Any]:
    element = engine.CktElement
    found = {
        "kind": kind,
        "name": element.Name().partition(".")[2],
        "enabled": element.Enabled(),
        "phases": element.NumPhases(),
        "properties": {name: engine.Properties.Value(name).lower() for name in properties},
    }
    if found["enabled"] and kind not in (*_CONTROLS, "invcontrol"):
        conductors = range(1, 1 + element.NumConductors())
        found["closed"] = [
            [not element.IsOpen(terminal, conductor) for conductor in conductors]
            for terminal in range(1, 1 + element.NumTerminals())
        ]
        found["nodes"], found["matrix"] = element.NodeRef(), element.YPrim()
        if kind in ("line", "transformer", "autotrans"):
            found["normal_amps"] = element.NormalAmps()
        if kind in ("vsource", "generator", "storage"):
            found["volts"], found["amps"] = element.Voltages(), element.Currents()
    return found


def _unlimited(engine: Any) -> dict[str, list[float]]:
    """Each PVSystem's kvar at night, and its kW and kvar in the sun, with its limits lifted.

    No property says whether its kvar or its power factor was set last, and so rules.
    """
    found: dict[str, list[float]] = {}
    for sun in 0, 1:
        engine.Command(
            "batchedit pvsystem..* kva=1e9 kvarmax=1e9 kvarmaxabs=1e9 %cutin=0 %cutout=0 "
            f"%pminnovars=0 %pminkvarmax=0 varfollowinverter=no irradiance={sun}"
        )
        for system in engine.PVsystems:
            found.setdefault(system.Name(), []).extend([system.kW()] * sun + [system.kvar()])
    return found


def _controls(engine: Any) -> list[dict[str, Any]]:
    """Each RegControl and CapControl, with its element's matrix at a few positions.

    This leaves the elements at other positions, so it comes after the circuit is read.
    """

    def settings(name: str) -> dict[str, str]:
        engine.Circuit.SetActiveElement(name)
        keys = set(engine.CktElement.AllPropertyNames()) - {"CMatrix", "WdgCurrents"}
        return {key.lower(): engine.Properties.Value(key).lower() for key in keys}

    names, controls, edits = [name.lower() for name in engine.Circuit.AllElementNames()], [], []
    for name in (name for name in names if name.startswith(("regcontrol.", "capcontrol."))):
        own = settings(name)
        kinds = ("capacitor",) if "capacitor" in own else ("transformer", "autotrans")
        target = next((t for kind in kinds if (t := f"{kind}.{own[kinds[0]]}") in names), None)
        if target is None or not engine.CktElement.Enabled():
            continue
        nodes, ratios = engine.CktElement.NodeRef(), []
        engine.Circuit.SetActiveElement(target)
        closed = not engine.CktElement.IsOpen(1, 0)
        watts = engine.CktElement.TotalPowers()[::2] if engine.CktElement.Enabled() else []
        backward = sum(watts[int(own.get("winding", 0)) - 1 :][:1]) > 0
        if "capacitor" in own:
            own = settings(target) | own
            count = int(own["numsteps"])
            edits.append([("states", "1 " * on + "0 " * (count - on)) for on in range(count + 1)])
        else:
            with suppress(engine.DSSException):  # a winding that does not exist is refused later
                engine.Properties.Value("wdg", own["tapwinding"])
            own = settings(target) | own
            with suppress(ValueError):  # a range that is no number is refused later
                low, high = float(own["mintap"]), float(own["maxtap"])
                ratios = [low, (low + high) / 2, high] if 0 < low < high else []
            edits.append([("tap", repr(ratio)) for ratio in ratios])
        found = {"name": name, "target": target, "settings": own, "nodes": nodes, "closed": closed}
        samples: dict[str, Any] = {"backward": backward, "ratios": ratios, "matrices": []}
        controls.append(found | samples)
    for step in range(max(map(len, edits), default=0)):
        due = [
            (control, own[step]) for control, own in zip(controls, edits, strict=True) if own[step:]
        ]
        for control, edit in due:
            engine.Circuit.SetActiveElement(control["target"])
            if edit[0] == "states":
                engine.CktElement.Close(1, 0)
            engine.Properties.Value(*edit)
        engine.Solution.BuildYMatrix(2, False)
        for control, _ in due:
            engine.Circuit.SetActiveElement(control["target"])
            control["matrices"].append(engine.CktElement.YPrim())
    return controls


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever OpenDSS prints is no answer

    def write(text: str) -> None:
        answers.write(text.encode())
        answers.flush()

    sys.modules["pandas"] = None  # type: ignore[assignment]  # optional, and slow to import
    import opendssdirect as engine

    for allow in engine.Basic.AllowDOScmd, engine.Basic.AllowEditor, engine.Basic.AllowForms:
        allow(False)
    write(json.dumps(vocabulary(engine, json.loads(sys.stdin.readline()))) + "\n")
    write(json.dumps(run(engine, json.loads(sys.stdin.readline()), lambda: write("."))))


if __name__ == "__main__":
    main()

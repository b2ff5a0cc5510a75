"""diffoid's own OpenDSS engine, apart from any that the caller uses."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from diffoid._checks import import_extra
from diffoid.grid.circuit import FeederError
from diffoid.grid.readers import opendss_rules as rules
from diffoid.grid.readers.opendss_script import SOLVE, Names, Script, Vocabulary, read_script
from diffoid.grid.readers.opendss_syntax import quoted

_LOCK = threading.Lock()


@contextmanager
def solved(path: Path) -> Iterator[tuple[Any, Script]]:
    """The engine with the script's circuit, solved with the file's loads and controls."""
    with _LOCK:
        engine, vocabulary = _engine()
        script = read_script(path, vocabulary)
        try:
            _run(engine, script)
            yield engine, script
        except engine.DSSException as error:
            raise FeederError(_report(error)) from None
        finally:
            engine.Command("clear")


@cache
def _engine() -> tuple[Any, Vocabulary]:
    """One context for all files, since OpenDSSDirect.py never frees one."""
    opendss = import_extra("opendssdirect", "opendss")
    # A new context moves the process to the folder where OpenDSS was imported, unless this
    # switch, which all contexts share, is off.
    allowed = opendss.Basic.AllowChangeDir()
    opendss.Basic.AllowChangeDir(False)
    try:
        engine = opendss.NewContext()
    finally:
        opendss.Basic.AllowChangeDir(allowed)
    executive = engine.Executive
    commands = [executive.Command(1 + index) for index in range(executive.NumCommands())]
    options = [executive.Option(1 + index) for index in range(executive.NumOptions())]
    properties = {}
    engine.Command("new circuit.blank")
    for kind in rules.PASSED_CLASSES:
        with suppress(engine.DSSException):  # a control has nothing to control, but it exists
            engine.Command(f"new {kind}.blank")
        properties[kind] = Names(engine.Element.AllPropertyNames())
    engine.Command("clear")
    return engine, Vocabulary(Names(commands), Names(options), properties)


def _run(engine: Any, script: Script) -> None:
    # These two outlive `clear`. The frequency also has to come first: a source that is made
    # before the script sets it would stay at 60 Hz, and give no voltage.
    frequency = "60"
    with suppress(KeyError, ValueError):
        frequency = repr(float(script.options["defaultbasefrequency"]))
    engine.Command("new circuit.blank")
    engine.Command(f"set earthmodel=deri defaultbasefrequency={quoted(frequency)}")
    engine.Command("clear")
    for place, command in script.commands:
        try:
            if command == SOLVE:
                _solve(engine)
            else:
                engine.Command(command)
        except engine.DSSException as error:
            raise FeederError(f"{place}: {_report(error)}") from None
    if not engine.Basic.NumCircuits():
        raise FeederError("the script has no `New Circuit`; name the feeder's master file")
    # Outside these voltages they would turn into impedances, and misreport their power.
    for kind in "generator", "storage":
        engine.Command(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
    _solve(engine)
    if engine.Solution.Converged():  # rounding may keep this second solve from its tolerance
        engine.Commands(["set controlmode=off tolerance=1e-10 maxiterations=50", SOLVE])
        engine.Solution.Converged(True)


def require_convergence(engine: Any) -> None:
    if not engine.Solution.Converged():
        raise FeederError(
            "OpenDSS finds no power flow for the file's own loads; check it in OpenDSS first"
        )


def _solve(engine: Any) -> None:
    engine.Command("set maxiterations=200 maxcontroliter=200")
    engine.Command(SOLVE)


def _report(error: Exception) -> str:
    return "OpenDSS reports: " + " ".join(str(error.args[-1]).split())[:400]


def elements(engine: Any, kind: str) -> Iterator[str]:
    """The name of each element of a class, in the script's order, while it is the active one."""
    engine.Circuit.SetActiveClass(kind)
    for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
        engine.Circuit.SetActiveElement(f"{kind}.{name}")
        yield name


def text(engine: Any, name: str) -> str:
    """A property of the active element, in lower case."""
    return engine.Properties.Value(name).lower()

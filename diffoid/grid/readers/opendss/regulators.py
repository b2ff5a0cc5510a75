"""The transformers and capacitors that a script's `RegControl` and `CapControl` elements move."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from diffoid.grid.circuit import GROUND, FeederError
from diffoid.grid.readers.common import some, warn_frozen, warn_of_runaway
from diffoid.grid.readers.opendss.grid import NodeGrid
from diffoid.grid.readers.opendss.model import Element, SolvedScript
from diffoid.grid.regulators.controls import Band, CapControl, RegControl
from diffoid.grid.regulators.regulator import Control, Mechanism, Meter, Regulator

_CAPACITOR_KINDS = ("voltage", "current", "kvar", "powerfactor")
_MOST_TAPS = 1000
_TAP = "mintap", "maxtap", "tap", "numtaps"


@dataclass(frozen=True, eq=False)
class _Found:
    """A control and its element, as the worker reports them. Texts are in lower case."""

    name: str
    target: str
    settings: dict[str, str]  # the control's, then the element's under names that it does not use
    nodes: list[int]  # the control's own, counted from 1
    ratios: list[float]  # at which a transformer was sampled; a capacitor has a sample each step
    matrices: list[list[float]]
    closed: bool
    backward: bool  # whether power enters the element at the winding that the control senses

    def __getitem__(self, name: str) -> float:
        return self._finite(name, self.settings[name])

    def yes(self, name: str) -> bool:
        return self.settings[name].startswith(("y", "t"))

    def words(self, name: str) -> list[str]:
        return self.settings[name].strip("[]").replace(",", " ").split()

    def numbers(self, name: str) -> list[float]:
        return [self._finite(name, word) for word in self.words(name)]

    def positive(self, name: str) -> float:
        if self[name] <= 0:
            raise FeederError(f"{name} of {self.name} is {self[name]:g}, but must be positive")
        return self[name]

    def _finite(self, name: str, text: str) -> float:
        if not text.strip("-") or not math.isfinite(value := float(text)):
            raise FeederError(f"{name} of {self.name} is not a finite number")
        return value


def read_regulators(model: SolvedScript, grid: NodeGrid, live: bool) -> tuple[Regulator, ...]:
    """In the order of their controls. Those that have no supply are left out."""
    elements = {str(element).lower(): element for element in model.elements if element.enabled}
    regulators: dict[str, Regulator] = {}
    movable, stuck = [], []
    for found in (_Found(**each) for each in model.controls):
        element = elements.get(found.target)
        if element is None or not grid.fed[element.nodes[element.nodes != GROUND]].any():
            continue
        name, is_capacitor = str(element), element.kind == "capacitor"
        regulator = _capacitor(found, name) if is_capacitor else _transformer(found, name)
        if not is_capacitor and found.settings["maxtapchange"] == "0":  # how scripts lock a tap
            regulators.setdefault(name, regulator)
            continue
        if not model.controls_on or (
            is_capacitor and found.settings["type"] not in _CAPACITOR_KINDS
        ):
            regulators.setdefault(name, regulator)
            stuck.append(name)
            continue
        if live:
            if name in movable:
                raise FeederError(f"{name} has two controls; disable {found.name} or the other")
            meters = _Meters(model, grid, elements)
            control = meters.switch(found) if is_capacitor else meters.regulator(found, regulator)
            mechanism = _mechanism(found, regulator, element, grid)
            regulator = replace(regulator, mechanism=mechanism, control=control)
        elif not is_capacitor and _has_run_away(found, regulator):
            warn_of_runaway(name)
        regulators[name] = regulator
        movable.append(name)
    if live and stuck:
        cause = "follows a clock or a signal" if model.controls_on else "is off by `ControlMode`"
        warnings.warn(f"{some(stuck)} stays frozen, as its control {cause}", stacklevel=5)
    if not live:
        warn_frozen(movable, "where the file's own loads put them")
    return tuple(regulators.values())


def _has_run_away(found: _Found, regulator: Regulator) -> bool:
    """At the file's own powers."""
    turns = found.yes("reversible") and not found.yes("cogen")
    return turns and found.backward and abs(regulator.position) >= found["numtaps"] / 2


def _transformer(found: _Found, name: str) -> Regulator:
    """Its position is OpenDSS's TapNum: the steps from the middle of its range."""
    low, high, ratio, count = (float(found.settings[key].strip("-") or "nan") for key in _TAP)
    step = (high - low) / count if count else 0.0
    position = round((ratio - (low + high) / 2) / step, 9) + 0.0 if step > 0 else 0.0
    winding = int(found["tapwinding"]), ratio - step * position, step
    return Regulator(name, position, winding=winding)


def _capacitor(found: _Found, name: str) -> Regulator:
    return Regulator(name, sum(found.numbers("states")) * found.closed)


def _mechanism(found: _Found, regulator: Regulator, element: Element, grid: NodeGrid) -> Mechanism:
    nodes = element.nodes.ravel()
    kept = (nodes != GROUND) & grid.kept[nodes]
    base = np.where(kept, grid.base[nodes], 0)
    matrices = np.array(found.matrices).view(complex).reshape(-1, len(nodes), len(nodes)).mT
    positions = np.arange(len(matrices), dtype=float)
    if regulator.winding is not None:
        # Moves are whole steps, from the file's position or from an end of the range.
        steps, half = np.arange(found["numtaps"] + 1), found["numtaps"] / 2
        positions = np.append(steps - half, (steps + regulator.position + half) % len(steps) - half)
        positions = np.unique(positions.round(9))
        # The admittances are quadratic in the inverse of the ratio.
        _, middle, step = regulator.winding
        weights = np.vander(1 / (middle + step * positions), 3)
        weights = weights @ np.linalg.inv(np.vander(1 / np.array(found.ratios)))
        matrices = np.tensordot(weights, matrices, 1)
    return Mechanism(
        np.where(kept, grid.index[nodes], GROUND), positions, matrices * np.outer(base, base) / 1000
    )


class _Meters:
    """Builds controls, with meters in volts and amperes."""

    def __init__(self, model: SolvedScript, grid: NodeGrid, elements: dict[str, Element]) -> None:
        self._model, self._grid, self._elements = model, grid, elements

    def regulator(self, found: _Found, regulator: Regulator) -> Control:
        element, winding = self._elements[found.target], int(found["winding"]) - 1
        assert regulator.winding is not None
        tapped, middle, step = regulator.winding
        if tapped != found["wdg"]:
            raise FeederError(f"{found.name} moves winding {tapped}, which {element} does not have")
        if not (0 < found["mintap"] < found["maxtap"] and 0 < found["numtaps"] <= _MOST_TAPS):
            raise FeederError(
                f"{element} needs 0 < MinTap < MaxTap, and NumTaps from 1 to {_MOST_TAPS}"
            )
        connection, phases = found.words("conns")[winding], element.phases
        if connection == "series":
            raise FeederError(f"{found.name} senses a series winding; give it the common one")
        nodes = element.nodes[winding]
        across = (
            np.full(phases, phases) if element.kind == "transformer" else phases + np.arange(phases)
        )
        if connection == "delta":
            turn = _delta_direction(found) if phases > 2 else 1
            across = (np.arange(phases) + turn) % (phases if phases > 2 else phases + 1)
        ratio = found.positive("ptratio")
        volts = self._volts(nodes[:phases]) - self._volts(nodes[across])
        meters = {"winding": Meter(volts / ratio)}
        if (
            found["r"]
            or found["x"]
            or found["ldc_z"]
            or found.yes("cogen")
            or found.yes("reversible")
        ):
            meters |= self._terminal(element, winding, found)
        if found.settings["bus"]:
            first, second = (self._volts(np.array([node - 1])) for node in found.nodes[:2])
            rows = first - second if connection == "delta" else first
            if not (found.nodes[0] and self._grid.fed[found.nodes[0] - 1]):
                raise FeederError(
                    f"{found.name} senses {found.settings['bus']!r}, which has no supply"
                )
            meters["remote"] = Meter(rows / found.positive("remoteptratio"))
        base = 1000 * found.numbers("kvs")[winding]
        base /= math.sqrt(3) if connection == "wye" and phases in (2, 3) else 1
        reversal = "cogen" if found.yes("cogen") else "reverse" if found.yes("reversible") else ""
        if reversal and found.yes("revneutral"):
            reversal = "neutral"
        phase: Any = found.settings["ptphase"]
        return RegControl(
            meters=meters,
            forward=Band(
                found["vreg"], found["band"], complex(found["r"], found["x"]), found["ldc_z"]
            ),
            backward=Band(
                found["revvreg"],
                found["revband"],
                complex(found["revr"], found["revx"]),
                found["rev_z"],
            ),
            phase=phase if phase in ("max", "min") else min(max(int(phase), 1), phases) - 1,
            rated_amps=found.positive("ctprim"),
            volt_limit=found["vlimit"] if found["vlimit"] > 0 else math.inf,
            volts_per_step=base * step / ratio * (1 if tapped == winding + 1 else -1),
            neutral=(1 - middle) / step,
            step=step,
            lowest=-found["numtaps"] / 2,
            highest=found["numtaps"] / 2,
            most_steps=int(found.positive("maxtapchange")),
            delay=found["delay"],
            inverse_time=found.yes("inversetime"),
            reversal=reversal if reversal and "remote" not in meters else "nothing",
            reverse_watts=1000 * found["revthreshold"],
            reverse_delay=found["revdelay"],
            step_delay=found["tapdelay"],
        )

    def switch(self, found: _Found) -> Control:
        capacitor, kind = self._elements[found.target], found.settings["type"]
        element, terminal = (
            self._elements.get(found.settings["element"]),
            int(found["terminal"]) - 1,
        )
        if element is None or not 0 <= terminal < len(element.nodes):
            raise FeederError(
                f"{found.name} watches terminal {terminal + 1} of {found.settings['element']}, "
                "which is not in service"
            )
        nodes = element.nodes[terminal]
        meters, summary = {}, found.settings["ptphase"]
        if kind == "voltage":
            meters["sensed"] = self._switch_volts(found, nodes, element.phases)
        elif kind == "current":
            amps, summary = (
                self._terminal(element, terminal, found)["amps"],
                found.settings["ctphase"],
            )
            chosen = _phases(summary, min(capacitor.phases, len(nodes)))
            assert amps.shares is not None
            ratio = found.positive("ctratio")
            meters["sensed"] = Meter(
                amps.rows[chosen] / ratio, amps.element, amps.shares[chosen] / ratio
            )
        else:
            meters = self._terminal(element, terminal, found)
        if kind != "voltage" and found.yes("voltoverride"):
            bus = found.settings["vbus"].partition(".")[0]
            own = [n for n, name in enumerate(self._model.nodes) if name.partition(".")[0] == bus]
            nodes = np.array(own) if own else nodes
            meters["override"] = self._switch_volts(found, nodes, min(element.phases, len(nodes)))
        on, off, steps = found["onsetting"], found["offsetting"], len(found.matrices) - 1
        if kind == "powerfactor":
            on, off = (factor if factor > 0 else 2 + factor for factor in (on, off))
        kvar = sum(found.numbers("kvar"))
        return CapControl(
            meters=meters,
            kind=kind,
            on=on,
            off=off,
            steps=steps,
            summary=summary,
            override_summary=found.settings["ptphase"],
            override=(found["vmin"], found["vmax"]),
            least_kvar=(kvar * found["pctminkvar"] / 100, kvar / steps / 2),
            on_delay=found["delay"],
            off_delay=found["delayoff"],
            dead_time=found["deadtime"],
        )

    def _switch_volts(self, found: _Found, nodes: np.ndarray, phases: int) -> Meter:
        setting = found.settings["ptphase"]
        chosen = _phases(setting, phases)
        rows = self._volts(nodes[chosen])
        following = (chosen + 1) % self._elements[found.target].phases
        if found.settings["conn"] == "delta" and setting.isdigit() and following < len(nodes):
            rows = rows - self._volts(nodes[following])
        return Meter(rows / found.positive("ptratio"))

    def _terminal(self, element: Element, terminal: int, found: _Found) -> dict[str, Meter]:
        """The "volts" at each conductor of a terminal, and the "amps" into it."""
        if element.kind in ("vsource", "load", "pvsystem", "generator", "storage"):
            raise FeederError(
                f"{found.name} measures the current of {element}; give it a line or a transformer"
            )
        nodes, width = element.nodes.ravel(), element.nodes.shape[1]
        picks = np.eye(len(nodes))[terminal * width :][:width]
        if element.kind == "autotrans" and terminal == 1:  # the series winding ends there too
            picks[: element.phases, element.phases : width] += np.eye(element.phases)
        amps = sparse.csr_array(picks @ element.matrix) @ self._volts(nodes)
        shares = picks * 1000 / self._grid.base[nodes]
        return {
            "volts": Meter(self._volts(element.nodes[terminal])),
            "amps": Meter(amps, str(element), shares),
        }

    def _volts(self, nodes: np.ndarray) -> sparse.csr_array:
        grid = self._grid
        rows = np.flatnonzero((nodes != GROUND) & grid.kept[nodes])
        entries = grid.base[nodes[rows]], (rows, grid.index[nodes[rows]])
        return sparse.csr_array(entries, (len(nodes), grid.admittance.shape[0]))


def _phases(setting: str, count: int) -> np.ndarray:
    """The one phase that a setting names, or all for "avg", "max" and "min"."""
    if not setting.isdigit():
        return np.arange(count)
    return np.array([int(setting) - 1 if 0 < int(setting) <= count else 0])


def _delta_direction(found: _Found) -> int:
    """Whether a delta winding runs from each phase to the next, 1, or to the one before, -1."""
    connections, kvs = found.words("conns"), found.numbers("kvs")
    if connections[0] == connections[1]:
        return 1
    delta_is_high = connections[kvs[0] < kvs[1]] == "delta"
    return 1 if delta_is_high == found.settings["leadlag"].startswith(("lead", "euro")) else -1

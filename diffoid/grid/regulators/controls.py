"""The laws by which OpenDSS and pandapower move taps and switch capacitors, for a batch (B,)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diffoid.grid.regulators.regulator import Action, Meter

_STRIDE = 0.7  # of the steps that seem needed, which OpenDSS takes at once in a snapshot


class Band(NamedTuple):
    """The settings of a `RegControl` for one direction of power, in volts on its PT."""

    centre: float
    width: float
    drop: complex  # line-drop compensation R + jX, at the CT's rated current
    impedance: float  # the same on magnitudes alone; if not 0, it replaces `drop`


@dataclass(frozen=True, eq=False)
class RegControl:
    """OpenDSS's voltage regulator.

    Its meter "winding" (phases) is in volts on the PT. As needed, it also has "amps" and "volts"
    (conductors) of that winding's terminal, or "remote" (1) at another bus.
    """

    meters: dict[str, Meter]
    forward: Band
    backward: Band
    phase: int | str  # counted from 0, or "max" or "min"
    rated_amps: float
    volt_limit: float  # at the winding; inf for none
    volts_per_step: float  # negative if the tap is on another winding
    neutral: float  # the position at a ratio of 1
    step: float  # of the ratio
    lowest: float
    highest: float
    most_steps: int  # in one move
    delay: float
    inverse_time: bool
    reversal: str  # what it does in reverse flow: "nothing", "reverse", "cogen" or "neutral"
    reverse_watts: float
    reverse_delay: float
    step_delay: float

    def act(self, read: dict[str, np.ndarray], position: np.ndarray, reverse: np.ndarray) -> Action:
        volts, local = self._volts(read, reverse)
        turned = reverse & (self.reversal == "reverse")
        volts = np.where(turned, volts / (1 + self.step * (position - self.neutral)), volts)
        centre = np.where(reverse, self.backward.centre, self.forward.centre)
        width = np.where(reverse, self.backward.width, self.forward.width)
        boost = np.where(abs(centre - volts) > width / 2, centre - volts, 0)
        boost = np.where(local > self.volt_limit, self.volt_limit - local, boost)
        steps = np.round(boost / self.volts_per_step)
        steps = np.where(turned, -np.sign(self.volts_per_step) * steps, steps)
        delay = np.full(len(position), self.delay)
        if self.inverse_time:
            delay /= (2 * abs(self.forward.centre - volts) / self.forward.width).clip(1e-9, 10)
        if self.reversal == "neutral":
            steps = np.where(reverse, np.round(self.neutral - position), steps)
            delay = np.where(reverse, self.step_delay, delay)
        steps = np.sign(steps) * np.trunc(_STRIDE * abs(steps) + 1e-9).clip(1, self.most_steps)
        target = (position + steps).clip(self.lowest, self.highest)
        if self.reversal == "nothing":
            return Action(target, reverse, delay)
        backward = (read["volts"] * read["amps"].conj()).real.sum(1)
        flips = np.where(reverse, -backward, backward) > self.reverse_watts
        flips &= (target == position) | (self.reverse_delay <= delay)
        return Action(
            np.where(flips & (self.reverse_delay < delay), position, target),
            reverse ^ flips,
            np.where(flips, self.reverse_delay, delay),
        )

    def has_run_away(self, position: np.ndarray, reverse: np.ndarray) -> np.ndarray:
        """In reverse it regulates the side of the source, which a tap can hardly move."""
        at_an_end = (position <= self.lowest) | (position >= self.highest)
        return reverse & (self.reversal == "reverse") & at_an_end

    def _volts(self, read: dict[str, np.ndarray], reverse: np.ndarray) -> tuple[np.ndarray, ...]:
        """The voltage that is regulated, and that which is limited."""
        sizes, rows = abs(read["winding"]), np.arange(len(reverse))
        if "remote" in read:
            return abs(read["remote"][:, 0]), sizes[:, 0]
        phase = {"max": sizes.argmax(1), "min": sizes.argmin(1)}.get(str(self.phase), self.phase)
        volts = read["winding"][rows, phase]
        current = read["amps"][rows, phase] / self.rated_amps if "amps" in read else 0.0
        forward, backward = self.forward, self.backward
        if forward.impedance:
            drop = np.where(reverse, backward.impedance, forward.impedance) * abs(current)
            return abs(abs(volts) - drop), abs(volts)
        # OpenDSS compensates in reverse only if it does so forwards.
        drop = np.where(reverse, backward.drop if forward.drop else 0, forward.drop) * current
        return abs(volts + drop), abs(volts)


@dataclass(frozen=True, eq=False)
class CapControl:
    """OpenDSS's capacitor switch. The position counts the steps in service.

    Its meters are "sensed", in volts on the PT or amperes on the CT, or else "amps" and "volts" of
    a terminal; and perhaps "override", in volts on the PT.
    """

    meters: dict[str, Meter]
    kind: str  # "voltage", "current", "kvar" or "powerfactor"
    on: float  # a power factor counts from 0 lagging, through 1, to 2 leading
    off: float
    steps: int
    summary: str  # of the phases that are sensed: "avg", "max" or "min"
    override_summary: str
    override: tuple[float, float]  # the volts below which it closes, and above which it opens
    least_kvar: tuple[float, float]  # that a power-factor control needs for step 1, and for others
    on_delay: float
    off_delay: float
    dead_time: float

    def act(self, read: dict[str, np.ndarray], position: np.ndarray, reverse: np.ndarray) -> Action:
        closed = position > 0
        if "sensed" in read:
            value = _summarise(read["sensed"], self.summary)
        else:
            power = (read["volts"] * read["amps"].conj()).sum(1) / 1000
            value = power.imag
        if self.kind == "powerfactor":
            factor = abs(np.cos(np.angle(power)))
            value = np.where(power.imag < 0, 2 - factor, factor)
        sign = 1 if self.kind in ("current", "kvar") else -1
        more, fewer = sign * (value - self.on) > 0, closed & (sign * (value - self.off) < 0)
        if self.kind == "powerfactor":
            more &= power.imag > np.where(closed, *self.least_kvar[::-1])
        steps = np.where(fewer, -1, more)
        if "override" in read:
            volts = _summarise(read["override"], self.override_summary)
            steps = np.where(~closed & (volts < self.override[0]), 1, steps)
            steps = np.where(closed & (volts > self.override[1]), -1, steps)
        delay = np.where(steps < 0, self.off_delay, self.on_delay + self.dead_time * ~closed)
        return Action((position + steps).clip(0, self.steps), reverse, delay)


def _summarise(phasors: np.ndarray, how: str) -> np.ndarray:
    sizes = abs(phasors)
    return sizes.max(1) if how == "max" else sizes.min(1) if how == "min" else sizes.mean(1)


@dataclass(frozen=True, eq=False)
class BandControl:
    """pandapower's controllers of a bus's voltage. The meter "bus" reads its phases, in pu."""

    meters: dict[str, Meter]
    low: float
    high: float
    lowest: float
    highest: float
    level: float  # lower levels settle first
    stride: float  # the move that raises the voltage; for a continuous tap, by 1 pu
    resolution: float = 0.0  # of a continuous tap; 0 for a discrete one

    def act(self, read: dict[str, np.ndarray], position: np.ndarray, reverse: np.ndarray) -> Action:
        voltage = _summarise(read["bus"], "avg")
        side = (voltage < self.low).astype(float) - (voltage > self.high)
        target = position + side * self.stride
        if self.resolution:
            wanted = position + ((self.low + self.high) / 2 - voltage) * self.stride
            target = np.where(side, np.round(wanted / self.resolution) * self.resolution, position)
        target = np.where(side, target.clip(self.lowest, self.highest), position)
        return Action(target, reverse, self.level)

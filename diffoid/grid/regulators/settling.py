"""Where the regulators come to rest, for each element of a batch by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from diffoid.grid.circuit import Circuit
from diffoid.grid.flow import magnitude, solve_currents
from diffoid.grid.network import Network
from diffoid.grid.readers.common import some, warn_of_runaway
from diffoid.grid.regulators.coarse import CoarseNetwork, CoarseState
from diffoid.grid.regulators.controls import RegControl
from diffoid.grid.regulators.positions import Groups, by_taps

_ROUGH = 3e-3  # pu, for the first power flow, which the coarse model goes on to refine
_CHECKED = 1e-7  # pu, for those that check it; a caller's own flow goes on from there
_MAX_MOVES = 300
_MAX_CHECKS = 20
_CHUNK_VALUES, _FLOW_VALUES = 1 << 21, 1 << 17
HUNTING = (
    "hunting: the control of {} moves back and forth and never settles; widen its band, or read "
    'the feeder with regulators="frozen"'
)

Inject: TypeAlias = Callable[[tuple[float, ...], np.ndarray], tuple[Network, Tensor]]
"""From taps and some rows (K,) of a batch to the network there and their injection (K, Z, P)."""


@dataclass(frozen=True, eq=False)
class Settled:
    taps: np.ndarray  # (B, R)
    hunting: np.ndarray  # (B, R) bool, the regulators that never rest; `taps` is one of their stops
    names: tuple[str, ...]  # (R,)
    voltage: np.ndarray | None = None  # (B, P) at the ports, if finding the taps took a power flow

    def groups(self, size: int | None = None) -> Groups:
        return by_taps(self.taps, size)

    def start(self, rows: np.ndarray, device: torch.device) -> Tensor | None:
        return None if self.voltage is None else torch.from_numpy(self.voltage[rows]).to(device)

    def status(self, row: int) -> str:
        """Empty if the element's regulators rest."""
        names = [name for name, hunts in zip(self.names, self.hunting[row], strict=True) if hunts]
        return HUNTING.format(some(names)) if names else ""


class Settler:
    """Runs the controls from the file's positions, as OpenDSS does in a snapshot.

    They move on a coarse model of the feeder. An exact power flow then checks where they stopped,
    and if some control still wants to move there, the model starts again from that flow.
    """

    def __init__(self, circuit: Circuit, network: Network) -> None:
        self._circuit, self._network = circuit, network
        self.live = [index for index, r in enumerate(circuit.regulators) if r.control]
        self._regulators = [circuit.regulators[index] for index in self.live]

    @cached_property
    def _coarse(self) -> CoarseNetwork:
        return CoarseNetwork(self._circuit, self._network, self._regulators)

    @property
    def largest_step(self) -> float:
        """The most by which one step of one regulator moves a voltage, in pu."""
        return self._coarse.largest_step

    def settle(self, powers: Sequence[Tensor], inject: Inject) -> Settled:
        """For the elements that `powers`, each (B, ·), tell apart.

        One whose voltage collapses stays where it did so.
        """
        regulators = self._circuit.regulators
        starts = [each.position if each.start is None else each.start for each in regulators]
        taps = np.tile(starts, (len(powers[0]), 1))
        hunting, names = np.zeros(taps.shape, bool), tuple(each.name for each in regulators)
        if not (self.live and len(taps)):
            return Settled(taps, hunting, names)
        # At night all the draws of a step are the same.
        changes = torch.stack([(power[1:] != power[:-1]).any(1) for power in powers]).any(0)
        fresh = np.append(True, changes.numpy(force=True))
        chosen, ports = np.flatnonzero(fresh), len(self._network.port_open)
        settled = Settled(taps, hunting, names, np.empty((len(taps), ports), complex))
        conductors = sum(len(r.mechanism.nodes) for r in self._regulators if r.mechanism)
        size = max(16, _CHUNK_VALUES // max(conductors**2, ports))
        with torch.no_grad(), np.errstate(all="ignore"):  # the exact flow finds any collapse
            for rows in np.split(chosen, range(size, len(chosen), size)):
                self._run(rows, inject, settled)
        first = chosen[fresh.cumsum() - 1]
        assert settled.voltage is not None
        return Settled(taps[first], hunting[first], names, settled.voltage[first])

    def _run(self, rows: np.ndarray, inject: Inject, settled: Settled) -> None:
        """Fill in the `rows` of `settled`."""
        taps, hunting, voltage = settled.taps, settled.hunting, settled.voltage
        assert voltage is not None
        reverse = np.zeros((len(rows), len(self.live)), bool)
        for check in range(_MAX_CHECKS):
            state, solved = self._anchor(rows, inject, settled, rough=not check)
            hunting[rows[~solved]] = False
            rows, reverse = rows[solved], reverse[solved]
            if state is None:
                return
            live, anchored = (rows[:, None], self.live), state.voltage.copy()
            before, hunted = taps[live], hunting[rows].any(1)
            taps[live], hunting[live], reached = self._move(state, before.copy(), reverse)
            # Hunting too is believed only once it goes on from an exact power flow.
            moved = (taps[live] != before) | hunting[live]
            stale = moved.any(1) | (not check)
            guess = self._coarse.predict(voltage[rows[stale]], (reached / anchored)[stale])
            voltage[rows[stale]] = np.where(np.isfinite(guess), guess, voltage[rows[stale]])
            going = stale & ~(hunted & hunting[rows].any(1))
            self._warn_of_runaways(taps[live][~going], reverse[~going])
            rows, reverse = rows[going], reverse[going]
            if not len(rows):
                return
        hunting[rows[:, None], self.live] = moved[going]

    def _warn_of_runaways(self, taps: np.ndarray, reverse: np.ndarray) -> None:
        for regulator, *state in zip(self._regulators, taps.T, reverse.T, strict=True):
            control = regulator.control
            if isinstance(control, RegControl) and control.has_run_away(*state).any():
                warn_of_runaway(regulator.name)

    def _anchor(
        self, rows: np.ndarray, inject: Inject, settled: Settled, rough: bool
    ) -> tuple[CoarseState | None, np.ndarray]:
        """The coarse state of those `rows` that have a power flow, and which they are."""
        assert settled.voltage is not None
        ports, taps = settled.voltage.shape[1], settled.taps[rows]
        values, solved = np.empty((len(rows), 4, ports), complex), np.empty(len(rows), bool)
        for position, group in by_taps(taps, max(64, _FLOW_VALUES // ports)):
            network, injection = inject(position, rows[group])
            start = None if rough else settled.start(rows[group], injection.device)
            tolerance = _ROUGH if rough else _CHECKED
            current, converged = solve_currents(network, injection, tolerance, start)
            voltage, exponent = network.port_voltage(current), network.exponents
            terms = injection * (magnitude(voltage).log()[:, None] * exponent).exp()
            orders = 1, exponent, exponent * (exponent - 1) / 2
            parts = *((terms * order).sum(1) for order in orders), current
            values[group] = torch.stack(parts, 1).numpy(force=True)
            settled.voltage[rows[group]] = voltage.numpy(force=True)
            solved[group] = converged.numpy(force=True)
        if not solved.any():
            return None, solved
        values, live = values[solved], taps[solved][:, self.live]
        voltage = settled.voltage[rows[solved]]
        return self._coarse.anchor(values[:, :3], voltage, values[:, 3], live), solved

    def _move(
        self, state: CoarseState, taps: np.ndarray, reverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move `taps` and `reverse` (B, R) in place until they rest.

        Returns the taps, which of them hunt, and the groups' voltages (B, G) at the end.
        """
        rows, hunting = np.arange(len(taps)), np.zeros(taps.shape, bool)
        mark, stirred, reached = np.hstack([taps, reverse]), hunting.copy(), state.voltage.copy()
        for moves in range(1, _MAX_MOVES + 1):
            target, turned = self._next(state, taps[rows], reverse[rows])
            acting = (target != taps[rows]) | (turned != reverse[rows])
            taps[rows], reverse[rows], reached[rows] = target, turned, state.voltage
            stirred[rows] |= acting
            # Brent's method: a cycle comes back to a mark that is moved ever more rarely.
            now, going = np.hstack([target, turned]), acting.any(1)
            cycling = going & ((now == mark[rows]).all(1) | (moves == _MAX_MOVES))
            hunting[rows[cycling]] = stirred[rows[cycling]]
            if moves.bit_count() == 1:
                mark[rows], stirred[rows] = now, False
            if not (going := going & ~cycling).any():
                break
            if not going.all():
                rows, state = rows[going], state.take(going)
        return taps, hunting, reached

    def _next(
        self, state: CoarseState, taps: np.ndarray, reverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions and modes (B, R) once the controls with the least delay have acted."""
        target, turned, delay = taps.copy(), reverse.copy(), np.empty(taps.shape)
        readings = self._coarse.read(state, taps)
        for at, (regulator, read) in enumerate(zip(self._regulators, readings, strict=True)):
            assert regulator.control is not None
            action = regulator.control.act(read, taps[:, at], reverse[:, at])
            target[:, at], turned[:, at], delay[:, at] = action
        wanted = np.isfinite(target) & ((target != taps) | (turned != reverse))
        delay = np.where(wanted, delay, np.inf)
        acting = wanted & (delay <= delay.min(1, keepdims=True))
        return np.where(acting, target, taps), np.where(acting, turned, reverse)

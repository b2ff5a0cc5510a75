"""Plans that hold at the taps which settle with them in place.

Each instance is solved with its taps frozen, and the regulators then settle from the file's
positions. That is repeated at the new taps until they stay. If they never do, a plan that holds at
the taps it leads to will serve; and until one does, the limits are tightened by what the taps add.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, TypeAlias

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.plan import respond
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.feeder import Feeder, feeder_of, internals
from diffoid.grid.flow import PowerFlow
from diffoid.grid.readers.common import some
from diffoid.grid.regulators.positions import by_taps, in_order, take
from diffoid.grid.regulators.settling import Settled
from diffoid.risk.measures import exact_measures

_PATIENT_SOLVES = 3  # after these, a plan that holds is good enough
_FREE_SOLVES = 6  # after these, the limits are tightened in place of a move to other taps
_MAX_SOLVES = 16
_TAIL_TOLERANCE = 5e-4  # pu, the most that a CVaR is allowed at frozen taps
_GRAIN = 1e-4  # pu, or ratings. Margins are rounded up to this, and so have no derivative.

Tensors: TypeAlias = dict[str, Tensor]
Taps: TypeAlias = tuple[float, ...]


class FrozenSolver(Protocol):
    def __call__(
        self, feeder: Feeder, given: Tensors, *, idle: bool = False
    ) -> tuple[Tensors, list[str]]:
        """The fields (B, ...) and statuses on a frozen feeder; if `idle`, those of a failure."""


@dataclass(frozen=True, eq=False)
class _Trial:
    """A solve of some instances, with the power flow at the taps that settle."""

    fields: Tensors
    statuses: list[str]
    settled: Settled
    needs: np.ndarray  # (K, 2N + B), the margins that v_max, v_min and the ratings lack, or 0


@dataclass
class _Search:
    """Where one instance stands."""

    taps: Taps
    seen: set[Taps] = field(default_factory=set)
    margins: np.ndarray | None = None  # as `_Trial.needs`
    best: tuple[_Trial, int] | None = None  # the cheapest plan that holds, and its row
    failure: str = ""
    rescued: bool = False


class TapSearch:
    """Solves a batch on a feeder with live regulators."""

    def __init__(
        self, feeder: Feeder, solve: FrozenSolver, max_loading: float | None, by_cvar: bool
    ) -> None:
        self._feeder, self._solve = feeder, solve
        self._max_loading, self._by_cvar = max_loading, by_cvar

    def __call__(self, given: Tensors) -> tuple[Tensors, list[str]]:
        """The fields (B, ...) of a `Plan`, and the statuses. Gradients hold the taps fixed."""
        start = self._uncontrolled(given, sun=1.0)
        searches = [_Search(tuple(taps)) for taps in start.taps.tolist()]
        running = list(range(len(searches)))
        for solves in range(1, _MAX_SOLVES + 1):
            together: dict[tuple[Taps, int], list[int]] = {}
            for row in running:
                alone = -1 if searches[row].margins is None else row
                together.setdefault((searches[row].taps, alone), []).append(row)
            running = []
            for rows in together.values():
                own = _rows(given, np.array(rows))
                trial = self._try(own, searches[rows[0]])
                for at, row in enumerate(rows):
                    search = searches[row]
                    if self._advance(search, trial, at, solves) or self._rescue(search, own, at):
                        running.append(row)
            if not (running := sorted(running)):
                break
        return self._gather(given, searches, start)

    def _uncontrolled(self, given: Tensors, sun: float) -> Settled:
        pv = sun * given["forecast"].detach().minimum(self._feeder.rating.to(given["forecast"]))
        return internals(self._feeder).settle(
            [pv, torch.zeros_like(pv), given["load_p"], given["load_q"]]
        )

    def _try(self, given: Tensors, search: _Search) -> _Trial:
        frozen, margins = feeder_of(internals(self._feeder).at(search.taps)), search.margins
        tightened = frozen if margins is None else self._tightened(frozen, margins)
        fields, statuses = self._solve(tightened, given)
        output = fields["presumed"] - fields["curtailment"]
        powers = [output, fields["reactive"], fields["presumed_load_p"], fields["presumed_load_q"]]
        settled = internals(self._feeder).settle(powers)
        moved = (settled.taps != search.taps).any(1) | (margins is not None)
        real, flowing = fields, np.ones(len(moved), bool)
        if moved.any():
            flow = internals(self._feeder).flow(
                settled, powers, (len(moved),), torch.float64, "mask"
            )
            real, flowing = (
                _replayed(fields, flow, given["c_L"], moved),
                flow.converged.cpu().numpy(),
            )
        needs = self._needs(fields, real, margins) * moved[:, None]
        if self._by_cvar and (scenarios := JointScenarios.of(given)):
            # The taps move with the sun too, and may leave a bus up to a step higher.
            room = (self._feeder.v_max.to(output) - real["voltage_cvar"]).amin(1)
            near = fields["solved"] & (room < internals(self._feeder).settler.largest_step)
            for row in np.flatnonzero(near.cpu().numpy() & ~needs.any(1)).tolist():
                needs[row, : len(frozen.bus_names)] = self._tail_needs(fields, scenarios, row)
        needs[~flowing] = np.inf
        return _Trial(real, statuses, settled, needs)

    @torch.no_grad()
    def _needs(self, planned: Tensors, real: Tensors, margins: np.ndarray | None) -> np.ndarray:
        """(K, 2N + B): the margins that the limits need which are passed at the settled taps."""
        feeder, voltage, highest = self._feeder, real["voltage"], real["voltage_cvar"]
        # A CVaR is kept only to a tolerance, so what the frozen plan was allowed is allowed here.
        ceiling = feeder.v_max.to(voltage)
        ceiling = ceiling.maximum(planned["voltage_cvar"]) if self._by_cvar else ceiling
        over = highest > ceiling + LIMIT_TOLERANCE
        under = voltage < feeder.v_min.to(voltage) - LIMIT_TOLERANCE
        overload = torch.zeros_like(real["loading"])
        if self._max_loading is not None:
            # What is over in the plan, the loads alone overload. A CVaR binds below the limit.
            eased = planned["loading"] > self._max_loading + _GRAIN
            limit = torch.full_like(overload, self._max_loading).masked_fill(eased, torch.inf)
            if self._by_cvar:
                limit = torch.where(planned["loading_price"] > 0, planned["loading"], limit)
            excess = real["loading"] - limit
            spare = 0 if margins is None else excess.new_tensor(margins[2 * voltage.shape[1] :])
            overload = torch.where(excess > LIMIT_TOLERANCE, excess + spare, 0)
        shift = voltage - planned["voltage"]
        return torch.cat([shift.abs() * over, shift.abs() * under, overload], 1).cpu().numpy()

    @torch.no_grad()
    def _tail_needs(self, planned: Tensors, scenarios: JointScenarios, row: int) -> np.ndarray:
        """(N,) the same for the CVaR of the voltages, with the taps settled in every scenario."""
        plan = (planned[name][row] for name in ("presumed", "curtailment", "reactive"))
        _, output, reactive = respond(self._feeder, scenarios.pv[row], *plan)
        loads = scenarios.load_p[row], scenarios.load_q[row]
        voltage = self._feeder.power_flow(output, reactive, *loads, on_failure="mask").voltage
        ordered = voltage.T.sort(descending=True).values
        cvar = exact_measures(ordered, scenarios.mass[row].expand(len(ordered), 1))[1][:, 0]
        over = cvar > self._feeder.v_max.to(cvar) + _TAIL_TOLERANCE
        return ((cvar - planned["voltage_cvar"][row]).abs() * over).cpu().numpy()

    def _tightened(self, frozen: Feeder, margins: np.ndarray) -> Feeder:
        circuit = internals(frozen).circuit
        down, up, spare = np.split(margins, [len(circuit.buses), 2 * len(circuit.buses)])
        buses = tuple(
            replace(bus, v_max=bus.v_max - lower, v_min=bus.v_min + higher)
            for bus, lower, higher in zip(circuit.buses, down.tolist(), up.tolist(), strict=True)
        )
        share = (1 - spare / (self._max_loading or 1))[circuit.branches.branch].clip(min=0.1)
        current = sparse.csr_array(sparse.diags_array(1 / share) @ circuit.branches.current)
        branches = replace(circuit.branches, current=current)
        return feeder_of(internals(frozen).edited(replace(circuit, buses=buses, branches=branches)))

    def _advance(self, search: _Search, trial: _Trial, at: int, solves: int) -> bool:
        """Take in the instance's row `at` of a trial. Returns whether to solve it again."""
        status, taps = trial.statuses[at], tuple(trial.settled.taps[at].tolist())
        search.seen.add(search.taps)
        if not status.startswith(("solved", "inexact")):
            if search.margins is None and not (search.rescued and search.failure):
                search.failure = status
            return False
        stays = taps == search.taps and search.margins is None
        hunting, holds = trial.settled.status(at), not trial.needs[at].any()
        if holds and not hunting:
            cost = trial.fields["objective"][at]
            if (
                stays
                or not search.best
                or cost < search.best[0].fields["objective"][search.best[1]]
            ):
                search.best = trial, at
        pairs = zip(trial.settled.names, taps, search.taps, strict=True)
        moving = [name for name, now, before in pairs if now != before] or trial.settled.names
        search.failure = hunting or (
            f"hunting: no plan was found that holds once {some(moving)} has moved; narrow the "
            "regulator's band, or ease the limits"
        )
        if search.best and (stays or solves >= _PATIENT_SOLVES or taps in search.seen):
            return False
        if taps not in search.seen and solves < _FREE_SOLVES and search.margins is None:
            search.taps = taps
            return True
        if hunting or not np.isfinite(trial.needs[at]).all():
            return False
        needs = trial.needs[at]
        margins = 0 * needs if search.margins is None else search.margins + _GRAIN * (needs > 0)
        search.margins = np.maximum(margins, np.ceil(needs / _GRAIN) * _GRAIN)
        return True

    def _rescue(self, search: _Search, given: Tensors, at: int) -> bool:
        """The PV itself may have led the taps astray, so try those that settle without it."""
        if search.best or search.rescued:
            return False
        dark = self._uncontrolled(_rows(given, np.array([at])), sun=0.0)
        search.rescued, search.margins, search.taps = True, None, tuple(dark.taps[0].tolist())
        return search.taps not in search.seen

    def _gather(
        self, given: Tensors, searches: list[_Search], start: Settled
    ) -> tuple[Tensors, list[str]]:
        chosen: dict[_Trial, list[tuple[int, int]]] = {}
        statuses = [search.failure for search in searches]
        for row, search in enumerate(searches):
            if search.best:
                trial, at = search.best
                chosen.setdefault(trial, []).append((row, at))
                statuses[row] = trial.statuses[at]
        parts, groups = [], []
        for trial, pairs in chosen.items():
            rows, places = np.array(pairs).T
            parts.append(_rows(trial.fields, places))
            groups.append(((), rows))
        failed = np.flatnonzero([search.best is None for search in searches])
        for taps, rows in by_taps(start.taps[failed]) if len(failed) else ():
            parts.append(
                self._solve(
                    feeder_of(internals(self._feeder).at(taps)),
                    _rows(given, failed[rows]),
                    idle=True,
                )[0]
            )
            groups.append(((), failed[rows]))
        return {
            name: in_order([part[name] for part in parts], groups) for name in parts[0]
        }, statuses


def _replayed(planned: Tensors, flow: PowerFlow, c_L: Tensor, moved: np.ndarray) -> Tensors:
    """The fields of a plan, with those of `flow` in the rows where the taps have `moved`."""
    real = {
        name: getattr(flow, name) for name in ("voltage", "phasor", "losses", "loading", "taps")
    }
    real["voltage_cvar"] = planned["voltage_cvar"] + (flow.voltage - planned["voltage"])
    real["objective"] = planned["objective"] + c_L * (flow.losses - planned["losses"])
    rows = torch.from_numpy(moved).to(c_L.device)
    return planned | {
        name: torch.where(rows.reshape(-1, *[1] * (value.ndim - 1)), value, planned[name])
        for name, value in real.items()
    }


def _rows(tensors: Tensors, rows: np.ndarray) -> Tensors:
    return dict(zip(tensors, take(tensors.values(), rows), strict=True))

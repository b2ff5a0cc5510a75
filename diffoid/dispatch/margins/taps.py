"""Plans that hold at the taps which settle with them in place.

Each instance is solved with its taps frozen, and the regulators then settle from the file's
positions. That is repeated at the new taps until they stay. If they never do, a plan that holds at
the taps it leads to will serve; and until one does, the limits are tightened by what the taps add.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid.dispatch.base import joined
from diffoid.dispatch.margins.limit_set import LimitSet
from diffoid.dispatch.margins.scenarios import JointScenarios
from diffoid.dispatch.plan import Plan
from diffoid.dispatch.request import DispatchRequest
from diffoid.dispatch.response import unordered
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.grid.feeder import Feeder, internals
from diffoid.grid.flow import PowerFlow
from diffoid.grid.internals import Internals
from diffoid.grid.readers.common import some
from diffoid.grid.regulators.positions import by_taps
from diffoid.grid.regulators.settling import Settled

_PATIENT_SOLVES = 3  # after these, a plan that holds is good enough
_FREE_SOLVES = 6  # after these, the limits are tightened in place of a move to other taps
_MAX_SOLVES = 16
_MOST_RUNS = 32  # of the solver, for all taps together: one solve with margins can take dozens
_TAIL_TOLERANCE = 5e-4  # pu, the most that a CVaR is allowed at frozen taps
_GRAIN = 1e-4  # pu, or ratings. Margins are rounded up to this, and so have no derivative.

Taps: TypeAlias = tuple[float, ...]
_Rows = TypeVar("_Rows", Plan, DispatchRequest)


class FrozenSolver(Protocol):
    def __call__(self, frozen: Internals, request: DispatchRequest, idle: bool = False) -> Plan:
        """The plans (B,) on a frozen feeder; if `idle`, those of a failure."""


@dataclass(frozen=True, eq=False)
class _Round:
    """A solve of some instances, with the power flow at the taps that settle."""

    plan: Plan
    settled: Settled
    needs: np.ndarray  # (K, 2N + B), the margins that v_max, v_min and the ratings lack, or 0


@dataclass
class _Search:
    """Where one instance stands."""

    taps: Taps
    seen: set[Taps] = field(default_factory=set)
    margins: np.ndarray | None = None  # as `_Round.needs`
    best: tuple[_Round, int] | None = None  # the cheapest plan that holds, and its row
    failure: str = ""
    rescued: bool = False
    solves: int = 0


class TapSearch:
    """Solves a batch on a feeder with live regulators."""

    def __init__(
        self, feeder: Feeder, solve: FrozenSolver, max_loading: float | None, by_cvar: bool
    ) -> None:
        self._feeder, self._inner, self._solve = feeder, internals(feeder), solve
        self._max_loading, self._by_cvar = max_loading, by_cvar

    def __call__(self, request: DispatchRequest) -> Plan:
        """Gradients hold the taps fixed."""
        start = self._uncontrolled(request, sun=1.0)
        searches = [_Search(tuple(taps)) for taps in start.taps.tolist()]
        running = list(range(len(searches)))
        for solves in range(1, _MAX_SOLVES + 1):
            together: dict[tuple[Taps, int], list[int]] = {}
            for row in running:
                alone = -1 if searches[row].margins is None else row
                together.setdefault((searches[row].taps, alone), []).append(row)
            running = []
            for rows in together.values():
                own = _rows(request, np.array(rows))
                trial = self._try(own, searches[rows[0]])
                for at, row in enumerate(rows):
                    search = searches[row]
                    again = self._advance(search, trial, at, solves) or self._rescue(
                        search, own, at
                    )
                    if again and search.solves < _MOST_RUNS:
                        running.append(row)
            if not (running := sorted(running)):
                break
        return self._gather(request, searches, start)

    def _uncontrolled(self, request: DispatchRequest, sun: float) -> Settled:
        output = unordered(self._inner, sun * request.forecast.detach())
        return self._inner.settle([*output, request.load_p, request.load_q])

    def _try(self, request: DispatchRequest, search: _Search) -> _Round:
        inner, margins = self._inner, search.margins
        frozen = inner.at(search.taps)
        plan = self._solve(frozen if margins is None else self._tightened(frozen, margins), request)
        if margins is not None:
            plan = replace(plan, optimal=torch.zeros_like(plan.optimal))
        output = plan.presumed - plan.curtailment
        reactive = plan.reactive + unordered(inner, output)[1]
        powers = [output, reactive, plan.presumed_load_p, plan.presumed_load_q]
        settled = inner.settle(powers)
        moved = (settled.taps != search.taps).any(1) | (margins is not None)
        real, flowing = plan, np.ones(len(moved), bool)
        if moved.any():
            flow = inner.flow(settled, powers, (len(moved),), torch.float64, "mask")
            real, flowing = _replayed(plan, flow, request.c_L, moved), flow.converged.cpu().numpy()
        needs = self._needs(plan, real, margins) * moved[:, None]
        if self._by_cvar and request.scenario_count:
            # The taps move with the sun too, and may leave a bus up to a step higher.
            room = (self._feeder.v_max.to(output) - real.voltage_cvar).amin(1)
            near = (plan.solved & (room < inner.settler.largest_step)).cpu().numpy()
            if len(rows := np.flatnonzero(near & ~needs.any(1))):
                needs[rows, : plan.voltage.shape[1]] = self._tail_needs(plan, request, rows)
        needs[~flowing] = np.inf
        return _Round(real, settled, needs)

    @torch.no_grad()
    def _needs(self, planned: Plan, real: Plan, margins: np.ndarray | None) -> np.ndarray:
        """(K, 2N + B): the margins that the limits need which are passed at the settled taps."""
        feeder, voltage, highest = self._feeder, real.voltage, real.voltage_cvar
        # A CVaR is kept only to a tolerance, so what the frozen plan was allowed is allowed here.
        ceiling = feeder.v_max.to(voltage)
        ceiling = ceiling.maximum(planned.voltage_cvar) if self._by_cvar else ceiling
        over = highest > ceiling + LIMIT_TOLERANCE
        under = voltage < feeder.v_min.to(voltage) - LIMIT_TOLERANCE
        overload = torch.zeros_like(real.loading)
        if self._max_loading is not None:
            # What is over in the plan, the loads alone overload. A CVaR binds below the limit.
            eased = planned.loading > self._max_loading + _GRAIN
            limit = torch.full_like(overload, self._max_loading).masked_fill(eased, torch.inf)
            if self._by_cvar:
                limit = torch.where(planned.loading_price > 0, planned.loading, limit)
            excess = real.loading - limit
            spare = 0 if margins is None else excess.new_tensor(margins[2 * voltage.shape[1] :])
            overload = torch.where(excess > LIMIT_TOLERANCE, excess + spare, 0)
        shift = voltage - planned.voltage
        return torch.cat([shift.abs() * over, shift.abs() * under, overload], 1).cpu().numpy()

    @torch.no_grad()
    def _tail_needs(self, plan: Plan, request: DispatchRequest, rows: np.ndarray) -> np.ndarray:
        """(K, N) the same for the CVaR of the voltages, with the taps settled in every scenario."""
        plan, limits = _rows(plan, rows), LimitSet.of(self._feeder, plan.solved.device, None)
        cvar = JointScenarios.of(_rows(request, rows)).cvar(limits, plan._response)
        over = cvar > limits.upper + _TAIL_TOLERANCE
        return ((cvar - plan.voltage_cvar).abs() * over).cpu().numpy()

    def _tightened(self, frozen: Internals, margins: np.ndarray) -> Internals:
        circuit = frozen.circuit
        down, up, spare = np.split(margins, [len(circuit.buses), 2 * len(circuit.buses)])
        buses = tuple(
            replace(bus, v_max=bus.v_max - lower, v_min=bus.v_min + higher)
            for bus, lower, higher in zip(circuit.buses, down.tolist(), up.tolist(), strict=True)
        )
        share = (1 - spare / (self._max_loading or 1))[circuit.branches.branch].clip(min=0.1)
        current = sparse.csr_array(sparse.diags_array(1 / share) @ circuit.branches.current)
        branches = replace(circuit.branches, current=current)
        return frozen.edited(replace(circuit, buses=buses, branches=branches))

    def _advance(self, search: _Search, trial: _Round, at: int, solves: int) -> bool:
        """Take in the instance's row `at` of a trial. Returns whether to solve it again."""
        status, taps = trial.plan.status[at], tuple(trial.settled.taps[at].tolist())
        search.seen.add(search.taps)
        search.solves += int(trial.plan.solves[at])
        if not status.startswith(("solved", "inexact")):
            if search.margins is None and not (search.rescued and search.failure):
                search.failure = status
            return False
        stays = taps == search.taps and search.margins is None
        hunting, holds = trial.settled.status(at), not trial.needs[at].any()
        if holds and not hunting:
            cost = trial.plan.objective[at]
            if stays or not search.best or cost < search.best[0].plan.objective[search.best[1]]:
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

    def _rescue(self, search: _Search, request: DispatchRequest, at: int) -> bool:
        """The PV itself may have led the taps astray, so try those that settle without it."""
        if search.best or search.rescued:
            return False
        dark = self._uncontrolled(_rows(request, np.array([at])), sun=0.0)
        search.rescued, search.margins, search.taps = True, None, tuple(dark.taps[0].tolist())
        return search.taps not in search.seen

    def _gather(self, request: DispatchRequest, searches: list[_Search], start: Settled) -> Plan:
        chosen: dict[_Round, list[tuple[int, int]]] = {}
        for row, search in enumerate(searches):
            if search.best:
                chosen.setdefault(search.best[0], []).append((row, search.best[1]))
        parts, order = [], []
        for trial, pairs in chosen.items():
            rows, places = np.array(pairs).T
            parts.append(_rows(trial.plan, places))
            order.append(rows)
        failed = np.flatnonzero([search.best is None for search in searches])
        for taps, rows in by_taps(start.taps[failed]) if len(failed) else ():
            idle = self._solve(self._inner.at(taps), _rows(request, failed[rows]), idle=True)
            parts.append(replace(idle, status=[searches[row].failure for row in failed[rows]]))
            order.append(failed[rows])
        plan = _rows(joined(parts), np.concatenate(order).argsort())
        return replace(plan, solves=plan.solves.new_tensor([each.solves for each in searches]))


def _replayed(planned: Plan, flow: PowerFlow, c_L: Tensor, moved: np.ndarray) -> Plan:
    """A plan with the fields of `flow` in the rows where the taps have `moved`."""
    real = {
        name: getattr(flow, name) for name in ("voltage", "phasor", "losses", "loading", "taps")
    }
    real["voltage_cvar"] = planned.voltage_cvar + (flow.voltage - planned.voltage)
    real["objective"] = planned.objective + c_L * (flow.losses - planned.losses)
    rows = torch.from_numpy(moved).to(c_L.device)
    changed = {
        name: torch.where(rows.reshape(-1, *[1] * (value.ndim - 1)), value, getattr(planned, name))
        for name, value in real.items()
    }
    return replace(planned, **changed)


def _rows(batch: _Rows, rows: np.ndarray) -> _Rows:
    if isinstance(batch, Plan):
        return batch[torch.from_numpy(rows).to(batch.solved.device)]
    return batch.take(torch.from_numpy(rows).to(batch.beta.device))

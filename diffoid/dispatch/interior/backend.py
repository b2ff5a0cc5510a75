"""The back end: solve on the tail, prove that the tail was right, and attach the gradient.

A quick pass takes φ for a smooth function. If the hinges are too narrow for that, it only finds
the tail, and the instance is solved again with φ in primal-dual form. One that stalls, as most
infeasible ones do, gets a thorough pass and then a cautious one.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffoid._batch import cached_rows, indices
from diffoid._threads import sparing_threads
from diffoid.dispatch.interior import method
from diffoid.dispatch.interior.gradient import attach_gradient
from diffoid.dispatch.interior.method import Termination
from diffoid.dispatch.interior.rules import Stage
from diffoid.dispatch.interior.terms.hinges import Hinges
from diffoid.dispatch.problem import Problem, Risk, Solution, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE, System
from diffoid.grid.flow import port_current
from diffoid.risk.tail import Tail

_QUICK = Stage(
    iterations=40,
    sweeps=3,
    refresh=(3, 7, 12, *range(15, 150, 3)),
    least_centring=1e-3,
    boundary=0.99,
    shortest_step=1e-3,
    lag=2.5e-3,
)
_EXACT = replace(_QUICK, iterations=70, least_centring=1e-2, boundary=0.98, lag=1e-2)
_THOROUGH = Stage(
    iterations=100,
    sweeps=6,
    refresh=range(1, 400),
    least_centring=1e-2,
    boundary=0.98,
    wide_open=True,
)
_CAUTIOUS = replace(
    _THOROUGH,
    iterations=400,
    sweeps=18,
    least_centring=0.3,
    boundary=0.8,
    correct=False,
    exact_from=200,
    tolerance=1e-6,
)
_STAGES = (_QUICK, _EXACT, _THOROUGH, _CAUTIOUS)
_TAIL_MARGIN = 1.4
_BINDING = 1e-4  # a multiplier, in price scales


class InteriorPointBackend:
    def solve(self, problem: Problem, risk: Risk | None, parameters: dict[str, Tensor]) -> Solution:
        if problem.system.sparse_kkt and not problem.rest.is_cpu:
            return self._solve_on_host(problem, risk, parameters)
        with sparing_threads(len(problem.rest), method.is_tiny(problem)):
            return self._solve(problem, risk)

    def _solve(self, problem: Problem, risk: Risk | None) -> Solution:
        # Inference mode makes each of the many small operations cheaper.
        with torch.inference_mode(), torch.autocast(problem.c_R.device.type, enabled=False):
            system, result, rows = _solve_screened(problem.detach(), risk and risk.detach())
        result, rows = result.map(Tensor.clone), None if rows is None else rows.clone()
        problem = replace(problem, system=system)
        tail = None if risk is None or rows is None else risk.ensemble.tail(rows)
        x = attach_gradient(problem, tail, None if risk is None else risk.widths, result)
        return Solution(x, result.status, result.residual, system.rows, result.row_price)

    def _solve_on_host(
        self, problem: Problem, risk: Risk | None, parameters: dict[str, Tensor]
    ) -> Solution:
        """Sparse factors are the CPU's, so the problem goes there once, not in each iteration."""
        moved = replace(problem.map(Tensor.cpu), system=problem.system.on_host())
        found = self.solve(moved, risk and risk.map(Tensor.cpu), parameters)
        tensors: dict[str, Any] = {k: v for k, v in vars(found).items() if isinstance(v, Tensor)}
        return replace(found, **{k: v.to(problem.rest.device) for k, v in tensors.items()})


def _solve_screened(
    problem: Problem, risk: Risk | None
) -> tuple[System, Termination, Tensor | None]:
    """Watch the likely rows only, and any other that a plan then takes past its limit.

    Returns the system with the rows that were watched, and what `_solve` returns.
    """
    system = problem.system
    watched = system.likely_rows
    if problem.start is not None:
        priced = problem.start.price[:, system.rows].abs() / system.row_scale
        priced = (priced > _BINDING * problem.price_scale()).any(0)
        watched = torch.cat([watched, system.rows[priced]]).unique()
    while True:
        screened = system.with_rows(watched)
        result, rows = _solve(replace(problem, system=screened), risk)
        if len(watched) == len(system.rows):
            return screened, result, rows
        injection = problem.injection(result.iterate.x)
        current = port_current(system.network, injection, result.flow.port_voltage)
        passed = problem.row_excess(current) > LIMIT_TOLERANCE / 4
        passed = (passed & (result.status == Status.SOLVED)[:, None]).any(0)
        passed.index_fill_(0, torch.searchsorted(system.rows, watched), False)
        if not len(more := indices(passed)):
            return screened, result, rows
        watched = torch.cat([watched, system.rows[more]]).sort().values


def _solve(problem: Problem, risk: Risk | None) -> tuple[Termination, Tensor | None]:
    """The result, and the scenarios (B, K) that form the tail there."""
    if risk is None:
        result, problem = _forget_start(problem, method.solve(problem, None, _QUICK))
        for stage in _THOROUGH, _CAUTIOUS:
            if len(again := indices(result.status == Status.NOT_CONVERGED)):
                result = result.put(again, method.solve(problem.take(again), None, stage))
        return result, None

    ensemble, count = risk.ensemble, risk.ensemble.scenarios.shape[1]
    size = ensemble.tail_size(1.1)
    # A poor first tail would lead a warm start away from its answer.
    first = ensemble.likely_rows(size if problem.start is None else min(count, 2 * size))
    result = _solve_smooth(problem, risk, first, reselect=True)
    result, problem = _forget_start(problem, result)
    result = _find_infeasible(problem, result)
    surplus = ensemble.surplus(problem.level(result.iterate.x), risk.widths.inner)
    movable = _movable(problem)
    attempt = torch.zeros_like(result.status)
    narrow = movable & _is_narrow(risk) & (result.status == Status.SOLVED)
    while True:
        rows = ensemble.rows_above(surplus, risk.wide.outer)  # the gradient widens narrow hinges
        stuck = (result.status == Status.NOT_CONVERGED) & (attempt < len(_STAGES) - 1)
        promoted = stuck | (narrow & (attempt == 0))
        unsettled = promoted
        if size < count:
            unsettled = promoted | (movable & _missed_scenarios(problem, risk, result, rows))
        if not unsettled.any():
            return result, rows
        attempt = torch.where(stuck, attempt.clamp(min=1), attempt) + promoted
        # The tail doubles, so at worst this ends with all scenarios, and none to miss.
        size = min(count, 2 * max(size, rows.shape[1]))
        for number, stage in enumerate(_STAGES):
            if len(again := indices(unsettled & (attempt == number))):
                part, its_risk = problem.take(again), risk.take(again)
                guess = its_risk.ensemble.ranking(surplus[again]).topk(size, sorted=False).indices
                if stage is _QUICK:
                    better = _solve_smooth(part, its_risk, guess, reselect=False)
                else:
                    better = _solve_primal_dual(part, its_risk, guess, stage)
                result = result.put(again, better)
                level = part.level(better.iterate.x)
                surplus[again] = its_risk.ensemble.surplus(level, its_risk.widths.inner)


def _forget_start(problem: Problem, result: Termination) -> tuple[Termination, Problem]:
    """Later attempts start cold, and only a cold one may call an instance infeasible."""
    if problem.start is not None:
        doubted = problem.start.usable & (result.status == Status.INFEASIBLE)
        result.status = torch.where(doubted, Status.NOT_CONVERGED, result.status)
    return result, replace(problem, start=None)


def _find_infeasible(problem: Problem, result: Termination) -> Termination:
    """Settle the stalled instances that have no plan. That needs no φ, and is far cheaper so."""
    if len(stalled := indices(result.status == Status.NOT_CONVERGED)):
        trial = method.solve(replace(problem.take(stalled), level_map=None), None, _THOROUGH)
        found = indices(trial.status == Status.INFEASIBLE)
        result = result.put(stalled[found], trial.take(found))
    return result


def _solve_smooth(problem: Problem, risk: Risk, rows: Tensor, reselect: bool) -> Termination:
    def better_tail(running: Tensor, level: Tensor) -> Tail:
        part = risk if len(running) == len(rows) else risk.take(running)
        surplus = part.ensemble.surplus(level, part.wide.inner)
        return part.ensemble.tail(part.ensemble.rows_above(surplus, part.wide.outer, _TAIL_MARGIN))

    smooth = risk.ensemble.tail(rows), risk.wide
    return method.solve(problem, smooth, _QUICK, better_tail if reselect else None)


def _solve_primal_dual(problem: Problem, risk: Risk, rows: Tensor, stage: Stage) -> Termination:
    tail = risk.ensemble.tail(rows)
    hinges = Hinges.of(tail, risk.widths, problem.price_scale() + problem.c_R[:, None])
    everyone = torch.arange(len(problem.c_R), device=problem.c_R.device)
    results = [
        method.solve(problem.take(part), hinges.take(part), stage)
        for part in everyone.split(cached_rows(tail.scenarios))
    ]
    result = results[0].map(lambda *parts: torch.cat(parts), *results[1:])
    return replace(result, risk=tail.model(problem.level(result.iterate.x), risk.widths).value)


def _movable(problem: Problem) -> Tensor:
    """(B,): where φ can move a level."""
    free = problem.free.double()
    if problem.level_map is not None:
        free = free * problem.level_map.weight.sign()
    return (problem.level(free) > 0).any(1) & (problem.c_R > 0)


def _is_narrow(risk: Risk) -> Tensor:
    """(B,): where the wide hinges of the quick pass are not those that were asked for."""
    wide, widths = risk.wide, risk.widths
    return (wide.inner > widths.inner).any(1) | (wide.outer > widths.outer)[:, 0]


def _missed_scenarios(problem: Problem, risk: Risk, result: Termination, rows: Tensor) -> Tensor:
    """(B,): where a scenario that the solve left out adds to φ.

    Leaving scenarios out can only lower φ. So if it is no lower at the solution, that is optimal
    for all scenarios too.
    """
    whole = risk.ensemble.tail(rows).model(problem.level(result.iterate.x), risk.widths).value
    missed = whole - result.risk > 1e-12 * (whole.abs() + problem.system.size)
    return missed & (result.status == Status.SOLVED)

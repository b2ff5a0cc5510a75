"""Solve with a margin on each limit, read the plan, and correct the margins until they are right.

A margin is what a `Gauge` reads less what the solver sees. It hardly depends on the plan, so few
passes are needed. Each keeps its graph, and so the gradient is that of the plan returned.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.limits import NO_LIMIT
from diffoid.dispatch.margins.overloads import beyond_relief, eased_for_loads
from diffoid.dispatch.margins.readings import STRICT, Gauge, Reading
from diffoid.dispatch.problem import Backend, Problem, Risk, Solution, Status, WarmStart
from diffoid.dispatch.replay import explain_limits, tidy
from diffoid.dispatch.system import LIMIT_TOLERANCE

_MAX_PASSES, _PATIENCE = 20, 7
_UNSETTLED = "the margins did not settle"
_SLOW = 0.4  # a pass that leaves this share of the error changes the gain
_BACK_FROM_INFEASIBLE = 0.1  # the gain, small so that the next plan is within the limits
_MOST_GAIN = 4.0
_LEAST_ROOM = 0.05  # of a limit
_BINDING = 1e-4  # pu


@dataclass
class Passed(Batched):
    """A `Solution` in a form that later passes can overwrite in part."""

    x: Tensor  # (B, n)
    status: Tensor  # (B,)
    residual: Tensor  # (B,)
    price: Tensor  # (B, N)
    own_cost: Tensor  # (B,), of an extension
    tail: Tensor  # (B, N), see `Reading`
    settled: Tensor  # (B,) bool; a plan can be solved and yet keep more room than it needs
    notes: dict[int, str]

    def overwritten(self, rows: Tensor, other: "Passed", where: Tensor) -> "Passed":
        """With `other` at `rows`, for those of its instances `where` says."""
        chosen = indices(where)
        notes = dict(self.notes)
        for own, row in zip(chosen.tolist(), rows[chosen].tolist(), strict=True):
            notes.pop(row, None)
            if own in other.notes:
                notes[row] = other.notes[own]
        return replace(self.put(rows[chosen], other.take(chosen)), notes=notes)

    def solution(self) -> Solution:
        rows = torch.arange(self.price.shape[1], device=self.x.device)
        fields = self.x, self.status, self.residual, rows, self.price
        return Solution(*fields, notes=self.notes, overrides={"objective": self.own_cost})


@dataclass
class _Unsettled(Batched):
    """The instances that need another pass."""

    place: Tensor  # (B,) in the result
    problem: Problem  # with the limits themselves
    risk: Risk | None
    gauge: Gauge
    untouched: Tensor  # (B, N), `Reading.tail` with no control
    lower: Tensor  # (B, N), the limits with their margins
    upper: Tensor  # (B, N)
    miss: Tensor  # (B, N), how far the last plan passed `upper`, or kept needlessly below it
    gain: Tensor  # (B, N), a factor on the last correction
    allowed: Tensor  # (B,), the error that ends the passes
    held: Tensor  # (B,) bool, whether some pass has given a plan that keeps the limits

    @property
    def tightened(self) -> Tensor:
        """(B,): where the last correction tightened a limit."""
        return (self.miss > 0).any(1)


def solve_with_margins(
    solver: Backend,
    problem: Problem,
    risk: Risk | None,
    parameters: Mapping[str, Tensor],
    gauge: Gauge,
    persist: bool = True,
) -> Passed:
    """The best plan that `gauge` reads as within the limits of `problem`.

    Unless it should `persist`, it soon gives up where what the solver sees is far from the truth.
    """
    work, watched = _start(problem, risk, gauge)
    result = None
    for number in range(1, _MAX_PASSES + 1):
        system = replace(problem.system, likely_rows=watched)
        # A current has no lower limit. This one makes the barrier on it smooth at zero.
        lower = torch.where(work.problem.limit_lower < 0, -work.upper.abs(), work.lower)
        bounded = replace(work.problem, system=system, limit_lower=lower, limit_upper=work.upper)
        own = {name: value[work.place] for name, value in parameters.items()}
        solution = solver.solve(bounded, work.risk, own)
        reading = work.gauge.read(work.problem, tidy(bounded, solution.x))
        passed = _passed(work, solution, reading)
        solved = passed.status == Status.SOLVED
        overshot, limits = work.tightened & ~solved, work.problem.limit_upper
        again, holds = _correct(work, passed.status, reading)
        overshot &= (work.problem.limit_upper == limits).all(1)
        passed.settled = holds & ~again
        passed.status = torch.where(solved & ~holds, Status.NOT_CONVERGED, passed.status)
        passed.notes |= dict.fromkeys(indices(solved & ~holds).tolist(), _UNSETTLED)
        better, work.held = holds | ~work.held, holds | work.held
        result = passed if result is None else result.overwritten(work.place, passed, better)
        if not persist:
            again &= ~overshot & (number < _PATIENCE)
        if not len(rows := indices(again)):
            break
        work.problem.start = WarmStart(solution.x.detach(), passed.price, solved)
        work, watched = work.take(rows), solution.rows
    assert result is not None
    return result


def without_ratings(problem: Problem) -> Problem:
    """`problem` for the last check of a plan, whose ratings the passes have checked already."""
    upper = torch.full_like(problem.limit_upper, NO_LIMIT)
    by_limit = problem.system.by_limit
    by_limit(upper)["voltage"].copy_(by_limit(problem.limit_upper.detach())["voltage"])
    return replace(problem, limit_upper=upper)


def uncontrolled(problem: Problem) -> Tensor:
    """x (B, n) with no control but the clipping at each inverter's rating."""
    presumed, _, reactive, loads = problem.system.split(problem.rest)
    return torch.cat([presumed, (presumed - problem.system.rating).relu(), reactive, loads], 1)


def _start(problem: Problem, risk: Risk | None, gauge: Gauge) -> tuple[_Unsettled, Tensor]:
    """The margins of no control, and the rows to watch: of the ratings, those that it passes."""
    system, x = problem.system, uncontrolled(problem)
    reading = gauge.read(problem, x)
    untouched = reading.tail.detach()
    eased = eased_for_loads(problem, gauge, beyond_relief(problem, x, reading), untouched)
    problem = replace(problem, limit_upper=eased)
    passed = (reading.tail > eased).any(0)
    system.by_limit(passed)["voltage"].fill_(False)
    watched = torch.cat([system.likely_rows, system.rows[passed[system.rows]]]).unique()
    one = torch.ones_like(problem.c_L)
    place = torch.arange(len(one), device=one.device)
    lower, upper = _bounds(problem, reading, problem.limit_lower)
    upper, ones = _with_room(problem, upper), torch.ones_like(upper)
    work = _Unsettled(
        place, problem, risk, gauge, untouched, lower, upper, 0 * ones, ones, one, held=one < 0
    )
    return work, watched


def _bounds(problem: Problem, reading: Reading, lower: Tensor) -> tuple[Tensor, Tensor]:
    """What the solver must keep to, if the margins stay as in `reading`.

    A bound rises from `lower` only if the forecast needs it. That margin shrinks as the solver
    curtails power that the forecast does not have, so it could rule out a good plan.
    """
    wanted = problem.limit_lower + (reading.seen - reading.forecast)
    return (
        torch.where((wanted < lower) | (wanted > reading.seen), wanted, lower),
        problem.limit_upper - (reading.tail - reading.seen),
    )


def _violation(lower: Tensor, upper: Tensor, least: Tensor, most: Tensor) -> Tensor:
    return torch.maximum(most - upper, lower - least).amax(1)


def _passed(work: _Unsettled, solution: Solution, reading: Reading) -> Passed:
    problem, seen, notes = work.problem, reading.seen, dict(solution.notes)
    # The solver leaves out the limits that no inverter can move.
    beyond = _violation(work.lower, work.upper, seen, seen) > 2 * LIMIT_TOLERANCE
    status = solution.status
    status = torch.where((status == Status.SOLVED) & beyond, Status.INFEASIBLE, status)
    status = torch.where(reading.flowing | (status > Status.INFEASIBLE), status, Status.COLLAPSE)
    for row in set(indices(status == Status.INFEASIBLE).tolist()) - notes.keys():
        above = reading.tail[row] - problem.limit_upper[row]
        below = problem.limit_lower[row] - reading.forecast[row]
        values = torch.where(above > below, reading.tail[row], reading.forecast[row])
        notes[row] = explain_limits(problem, row, values, solution.remedy)
        if above.max() > below.max():
            notes[row] = work.gauge.word(row, notes[row])
    price = torch.zeros_like(seen).index_copy(1, solution.rows, solution.row_price)
    own_cost = solution.overrides.get("objective", torch.zeros_like(solution.residual))
    fields = reading.x, status, solution.residual, price, own_cost, reading.tail
    return Passed(*fields, settled=status == Status.SOLVED, notes=notes)


def _correct(work: _Unsettled, status: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
    """Move the margins in `work` towards those of `reading`.

    Returns who (B,) needs another pass, and whose plan keeps the limits.
    """
    solved, failed = status == Status.SOLVED, status == Status.INFEASIBLE
    eased = _ease(work, failed | (status == Status.NOT_CONVERGED), reading)
    problem, seen = work.problem, reading.seen
    # If the margins were to blame, there is a plan from the least violation on.
    real = _violation(problem.limit_lower, problem.limit_upper, reading.forecast, reading.tail)
    apparent = _violation(work.lower, work.upper, seen, seen)
    retry = (failed & (apparent > 0) & (real < 0.8 * apparent)) | (eased.any(1) & ~solved)
    base = torch.where(retry[:, None], work.upper.maximum(seen), work.upper)

    lower, upper = _bounds(problem, reading, work.lower)
    rise, fall = lower - work.lower, base - upper
    below, above = (seen - work.lower).relu(), (work.upper - seen).relu()
    # By how many tolerances the plan passes each limit, or keeps further from it than it must.
    strictly = torch.maximum(fall - above - (reading.tail - reading.presumed), rise - below)
    excess = torch.maximum((fall - above) / reading.tolerance, strictly / STRICT)
    waste = torch.maximum(-fall - above, -rise - below) / reading.tolerance
    error = excess.maximum(waste).amax(1)
    again = retry | (solved & (error > work.allowed))

    miss = (fall.sign() * (fall.abs() - above).relu()).detach()
    gain = torch.where(solved[:, None], _next_gain(work.gain, work.miss, miss), 1)
    gain = torch.where((retry & work.tightened)[:, None], _BACK_FROM_INFEASIBLE, gain)
    work.gain = torch.where(eased.any(1, keepdim=True), 1, gain)
    work.miss = torch.where(solved[:, None], miss, -STRICT)
    # The last correction fades in, so that the plan does not jump with the number of passes.
    share = torch.where(solved, (error - 1).clamp(0, 1), 1)
    work.allowed = 1 + (share < 1).double()
    work.lower = work.lower + share[:, None] * rise
    work.upper = _with_room(problem, base - share[:, None] * work.gain * fall)
    return again, solved & (excess.amax(1) <= 2)


def _next_gain(gain: Tensor, before: Tensor, miss: Tensor) -> Tensor:
    """Steps grow where a limit's `miss` shrinks slowly, and shrink where it changes its sign."""
    slow, trend = miss.abs() > _SLOW * before.abs(), miss * before
    onward = torch.where(slow, 2 * gain, gain).clamp(max=_MOST_GAIN)
    return torch.where(trend > 0, onward, torch.where(trend < 0, gain.clamp(max=1) / (1 + slow), 1))


def _with_room(problem: Problem, upper: Tensor) -> Tensor:
    """`upper`, with some current allowed in each branch: a solver cannot aim at none."""
    return upper.maximum(_LEAST_ROOM * problem.limit_upper)


def _ease(work: _Unsettled, failed: Tensor, reading: Reading) -> Tensor:
    """Ease the limits (B, N) that the loads alone overload, where they stand in a plan's way.

    That is also where the margin has taken most of a rating: the current then flows the other way
    in the tail than where the solver sees it.
    """
    problem = work.problem
    crowded = reading.tail - reading.seen > (1 - 2 * _LEAST_ROOM) * problem.limit_upper
    crowded |= (work.gain > 1) & (work.upper < problem.limit_upper / 2)
    suspects = (failed[:, None] | crowded) & (reading.tail > problem.limit_upper - _BINDING)
    eased = eased_for_loads(problem, work.gauge, suspects, work.untouched)
    work.problem = replace(problem, limit_upper=eased)
    return eased > problem.limit_upper

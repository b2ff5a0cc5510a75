"""The back end: solve on the tail, prove that the tail was right, and attach the gradient."""

from dataclasses import replace

import torch
from torch import Tensor

from diffoid._batch import indices
from diffoid.dispatch.interior import method
from diffoid.dispatch.interior.constraints import Constraints
from diffoid.dispatch.interior.gradient import attach_gradient
from diffoid.dispatch.interior.method import Result, Settings
from diffoid.dispatch.problem import Problem, Risk, Solution, Status

FAST = Settings()
CAREFUL = Settings(
    iterations=300, sweeps=8, refresh=1, least_centring=0.3, boundary=0.9, correct=False, mu0=3.0
)
MARGIN = 1.6
LOG = []


class InteriorPointBackend:
    def solve(self, problem: Problem, risk: Risk | None, parameters: dict[str, Tensor]) -> Solution:
        with torch.no_grad():
            result, rows = _solve_all(problem.detach(), None if risk is None else risk.detach())
        system = problem.system
        tail = None if risk is None or rows is None else risk.ensemble.tail(rows)
        solved = result.status == Status.SOLVED
        x = attach_gradient(problem, tail, risk and risk.widths, result.iterate, solved)
        *_, high, low = Constraints.of(problem).split(
            result.iterate.dual[:, : result.iterate.dual.shape[1] - 2 * len(system.rows)]
        )
        price = x.new_zeros(len(x), len(system.v_max))
        price[:, system.rows] = (high - low) * system.row_scale
        return Solution(x, result.status, result.residual, price, tail)


def _solve_all(problem: Problem, risk: Risk | None) -> tuple[Result, Tensor | None]:
    """The result, and the scenarios (B, K) that form the tail there."""
    size = 0 if risk is None else risk.ensemble.tail_size(MARGIN)
    result, rows = _solve_on_tail(problem, risk, FAST, size, None)
    again = indices(result.status == Status.NOT_CONVERGED)
    if len(again):
        LOG.append(("careful", again))
        part = None if risk is None else risk.take(again)
        level = problem.level(result.iterate.x)[again]
        result = result.put(
            again, _solve_on_tail(problem.take(again), part, CAREFUL, 2 * size, level)[0]
        )
        if risk is not None:
            rows = risk.ensemble.exact_rows(problem.level(result.iterate.x), risk.widths)
    return result, rows


def _solve_on_tail(
    problem: Problem, risk: Risk | None, settings: Settings, size: int, level: Tensor | None
) -> tuple[Result, Tensor | None]:
    """Solve with `size` scenarios, and again with more wherever the others would have mattered."""
    if risk is None:
        return method.solve(problem, None, None, settings), None
    ensemble, count = risk.ensemble, risk.ensemble.scenarios.shape[1]
    size = min(size, count)

    def better_tail(rows: Tensor, settled: Tensor) -> method.Tail:
        part = ensemble if len(rows) == len(ensemble.mass) else ensemble.take(rows)
        return part.tail(part.likely_rows(size, settled))

    result = method.solve(
        problem,
        ensemble.tail(ensemble.likely_rows(size, level)),
        (risk.widths, risk.wide),
        settings,
        better_tail if level is None and size < count else None,
    )
    level = problem.level(result.iterate.x)
    rows = ensemble.exact_rows(level, risk.widths)
    if size == count:
        return result, rows
    error = ensemble.tail(rows).model(level, risk.widths).gradient - result.risk_gradient
    error = (problem.level_gradient(error) * problem.free).abs().amax(1) * problem.c_R
    wrong = error > method.DUAL_TOLERANCE * problem.price_scale()[:, 0]
    again = indices(wrong & (result.status == Status.SOLVED))
    if len(again):
        LOG.append(("tail", again, size))
        size = 2 * max(size, rows.shape[1])
        better, _ = _solve_on_tail(
            problem.take(again), risk.take(again), settings, size, level[again]
        )
        result = result.put(again, better)
        rows = ensemble.exact_rows(problem.level(result.iterate.x), risk.widths)
    return result, rows

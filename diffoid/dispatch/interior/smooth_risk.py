"""The risk term φ as a smooth function: far cheaper than `hinges`, if the hinges are wide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.interior.newton import NewtonStep
from diffoid.dispatch.problem import Problem
from diffoid.risk.tail import RiskModel, Tail, Widths

Reselect: TypeAlias = Callable[[Tensor, Tensor], Tail]
"""The tail of some rows of the batch, at their levels."""

_SETTLED = 4  # iterations
_BACKTRACKS = 4
_BEND = 0.8  # of the step's curvature, which φ may use up


@dataclass
class SmoothRisk(Batched):
    tail: Tail
    widths: Widths
    model: RiskModel  # at the iterate

    @classmethod
    def at(cls, level: Tensor, tail: Tail, widths: Widths) -> "SmoothRisk":
        return cls(tail, widths, tail.model(level, widths))

    def is_stale(self, iteration: int, large: bool) -> bool:
        """Whether to choose the tail anew: once the levels roughly settle, or if it is full.

        On a `large` feeder they settle late, and a missed scenario costs a long second solve.
        """
        kept = self.tail.scenarios.shape[2]
        if kept == self.tail.count or iteration < _SETTLED or iteration % 2:
            return False
        if large and not iteration % _SETTLED:
            return True
        return iteration == _SETTLED or int(self.model.used.max()) > 0.9 * kept

    def search_line(
        self, problem: Problem, x: Tensor, step: NewtonStep, length: Tensor, running: Tensor
    ) -> Tensor:
        """Shorten steps along which φ bends more than they gain; move the model to their ends."""
        level, length, running = problem.level(x), length[:, 0], running[:, 0]
        move = torch.where(running[:, None], problem.level(step.x), 0)
        length = torch.where(running, length, 0)
        before, slope = self.model.value, (self.model.gradient * move).sum(1)
        rounding = 1e-13 * (before.abs() + level.abs().sum(1))
        allowed = _BEND * step.curvature[:, 0] / (problem.c_R + 1e-300)
        model = self.tail.model(torch.addcmul(level, length[:, None], move), self.widths)
        for _ in range(_BACKTRACKS):
            bend = model.value - before - length * slope
            rows = indices(running & (bend > length * allowed + rounding))
            if not len(rows):
                break
            # The tangents at both ends cross at the kink, if one kink is to blame.
            jump = (model.gradient * move).sum(1) - slope
            length[rows] *= (1 - bend / (jump * length)).nan_to_num(0.5).clamp(1e-3, 0.8)[rows]
            trial = torch.addcmul(level, length[:, None], move)[rows]
            model = model.put(rows, self.tail.take(rows).model(trial, self.widths.take(rows)))
        self.model = model
        return length[:, None]

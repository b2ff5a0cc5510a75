"""The risk term φ as a smooth function: far cheaper than `hinges`, if the hinges are wide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid._compiled import counts, rule
from diffoid.risk.tail import RiskModel, Tail, Widths

Reselect: TypeAlias = Callable[[Tensor, Tensor], Tail]
"""The tail of some rows of the batch, at their levels."""

_SETTLED = 4  # iterations
_FULL = 0.9  # of the tail's scenarios, if they add to φ
_BACKTRACKS = 4
_BEND = 0.8  # of the step's curvature, which φ may use up


@dataclass
class SmoothRisk(Batched):
    tail: Tail
    widths: Widths
    model: RiskModel  # at the iterate
    full: bool = False  # whether some instance uses nearly all of its tail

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
        return iteration == _SETTLED or self.full


class LineSearch:
    """Shortens the steps along which φ bends more than they gain.

    `level` and `move` are (B, R), and the others (B, 1). It begins with φ at the steps' ends.
    """

    def __init__(
        self,
        risk: SmoothRisk,
        level: Tensor,
        move: Tensor,
        curvature: Any,
        c_R: Tensor,
        length: Tensor,
        running: Tensor,
    ) -> None:
        self.risk, self.level, self.move = risk, level, move
        self.length, self.running, start = length, running, risk.model
        end, self.slope, self.allowed, self.rounding = _aim(
            level, move, length, running, start.value, start.gradient, curvature, c_R
        )
        self._arrive(risk.tail.model(end, risk.widths))

    def _arrive(self, model: RiskModel) -> None:
        self.model, ends = model, (self.risk.model.value, model.value)
        self.bend, self.too_far = _bend(
            *ends, self.length, self.slope, self.allowed, self.rounding, self.running
        )

    def doubts(self) -> tuple[Tensor, Tensor]:
        """(B, 1): where the step is too long, and where the tail is nearly full."""
        return self.too_far, self.model.used[:, None] > _FULL * self.risk.tail.scenarios.shape[2]

    def finish(self, too_far: int, full: int) -> tuple[SmoothRisk, Tensor]:
        """φ at the end of the steps, and their lengths. It takes the counts of the `doubts`."""
        tail, widths, length = self.risk.tail, self.risk.widths, self.length
        for left in reversed(range(_BACKTRACKS)):
            if not too_far:
                break
            # The tangents at both ends cross at the kink, if one kink is to blame.
            jump = (self.model.gradient * self.move).sum(1, keepdim=True) - self.slope
            share = (1 - self.bend / (jump * length)).nan_to_num_(0.5).clamp_(1e-3, 0.8)
            self.length = length = torch.where(self.too_far, length * share, length)
            end = torch.where(self.running, self.level.addcmul(length, self.move), self.level)
            if end.is_cpu:  # a GPU does all rows sooner than it picks some out
                rows = indices(self.too_far[:, 0], too_far)
                self._arrive(
                    self.model.put(rows, tail.take(rows).model(end[rows], widths.take(rows)))
                )
            else:
                self._arrive(tail.model(end, widths))
            if left:
                too_far, full = counts(*self.doubts())
        return SmoothRisk(tail, widths, self.model, full > 0), length


@rule
def _aim(
    xp: Any,
    level: Tensor,
    move: Tensor,
    length: Tensor,
    running: Tensor,
    value: Tensor,
    gradient: Tensor,
    curvature: Tensor,
    c_R: Tensor,
) -> tuple[Tensor, ...]:
    """The levels at the step's end; φ's slope, its bend allowed for each length, its rounding."""
    end = xp.where(running, xp.addcmul(level, length, move), level)
    rounding = 1e-13 * (abs(value) + abs(end).sum(1))[:, None]
    return end, (gradient * move).sum(1)[:, None], _BEND * curvature / (c_R + 1e-300), rounding


@rule
def _bend(
    xp: Any,
    before: Tensor,
    after: Tensor,
    length: Tensor,
    slope: Tensor,
    allowed: Tensor,
    rounding: Tensor,
    running: Tensor,
) -> tuple[Tensor, Tensor]:
    """How far φ rose above its tangent, and where that is too far."""
    bend = xp.addcmul((after - before)[:, None], length, slope, value=-1)
    return bend, running & (bend > xp.addcmul(rounding, length, allowed))

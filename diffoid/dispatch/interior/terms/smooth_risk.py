"""The risk term φ as a smooth function: far cheaper than `hinges`, if the hinges are wide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid._compiled import count, rule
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
        self,
        level: Tensor,
        move: Tensor,
        curvature: Any,
        c_R: Tensor,
        length: Tensor,
        running: Tensor,
    ) -> Tensor:
        """Shorten steps along which φ bends more than they gain; move the model to their ends.

        `level` and `move` are (B, R), and the others (B, 1).
        """
        before = self.model
        end, slope, allowed = _aim(level, move, length, running, before.gradient, curvature, c_R)
        self.model = model = self.tail.model(end, self.widths)
        for _ in range(_BACKTRACKS):
            bend, too_far = _bend(end, before.value, model.value, length, slope, allowed, running)
            if not count(too_far):
                break
            rows = indices(too_far)
            # The tangents at both ends cross at the kink, if one kink is to blame.
            jump = (model.gradient * move).sum(1, keepdim=True) - slope
            length[rows] *= (1 - bend / (jump * length)).nan_to_num(0.5).clamp(1e-3, 0.8)[rows]
            trial = torch.addcmul(level, length, move)[rows]
            shorter = self.tail.take(rows).model(trial, self.widths.take(rows))
            self.model = model = model.put(rows, shorter)
        return length


@rule
def _aim(
    xp: Any,
    level: Tensor,
    move: Tensor,
    length: Tensor,
    running: Tensor,
    gradient: Tensor,
    curvature: Tensor,
    c_R: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The levels at the step's end, the slope of φ, and the bend allowed per unit of length."""
    end = xp.where(running, level + length * move, level)
    return end, (gradient * move).sum(1)[:, None], _BEND * curvature / (c_R + 1e-300)


@rule
def _bend(
    xp: Any,
    level: Tensor,
    before: Tensor,
    after: Tensor,
    length: Tensor,
    slope: Tensor,
    allowed: Tensor,
    running: Tensor,
) -> tuple[Tensor, Tensor]:
    """How far φ rose above its tangent, and where (B,) that is too far."""
    bend = (after - before)[:, None] - length * slope
    rounding = 1e-13 * (abs(before) + abs(level).sum(1))
    return bend, running[:, 0] & ((bend - length * allowed)[:, 0] > rounding)

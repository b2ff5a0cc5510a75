"""The smoothed risk along a step. It is the one part that a quadratic can describe badly."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched, indices
from diffoid.dispatch.problem import Risk
from diffoid.risk.tail import RiskModel

_SUFFICIENT = 0.1  # of the fall that the first slope promises
_FLAT = 0.3  # of the first slope
_MAX_TRIALS = 25


def risk_model(risk: Risk, level: Tensor) -> RiskModel:
    """φ of all S scenarios at `level` (B, R)."""
    ensemble = risk.ensemble
    return ensemble.tail(ensemble.exact_rows(level, risk.widths)).model(level, risk.widths)


@dataclass
class Line(Batched):
    """The merit slope t + curvature t²/2 + c_R φ(level + t direction), for t in [0, 1]."""

    risk: Risk
    level: Tensor  # (B, R)
    direction: Tensor  # (B, R)
    c_R: Tensor  # (B,)
    slope: Tensor  # (B,)
    curvature: Tensor  # (B,), at least 0
    noise: Tensor  # (B,): a rise this small means nothing

    def at(self, t: Tensor) -> RiskModel:
        return risk_model(self.risk, self.level + t[:, None] * self.direction)

    def merit(self, t: Tensor, model: RiskModel) -> Tensor:
        """(B, 4): t, the merit, and its first two derivatives."""
        along = self.direction
        bend = ((along[:, None] @ model.hessian.dense())[:, 0] * along).sum(1)
        columns = (
            t,
            t * (self.slope + t * self.curvature / 2) + self.c_R * model.value,
            self.slope + t * self.curvature + self.c_R * (model.gradient * along).sum(1),
            self.curvature + self.c_R * bend,
        )
        return torch.stack(columns, 1)


def search(line: Line, start: RiskModel) -> tuple[Tensor, RiskModel]:
    """A length (B,) that lowers the merit, 1 if possible, and the risk there.

    A shorter step ends near the minimum, and so inside the hinge that stopped it, where the next
    model sees that hinge's curvature.
    """
    length = torch.ones_like(line.slope)
    model = line.at(length)
    first, high = line.merit(0 * length, start), line.merit(length, model)
    enough = high[:, 1] - first[:, 1] <= _SUFFICIENT * first[:, 2] + line.noise
    rows = indices(~enough & (first[:, 2] < -line.noise) & (high[:, 2] > 0))
    low, first, high = first[rows], first[rows], high[rows]
    latest = high
    for _ in range(_MAX_TRIALS):
        if not len(rows):
            break
        part, t = line.take(rows), _next_trial(low, high, latest)
        trial = part.at(t)
        latest = part.merit(t, trial)
        trial.hessian = trial.hessian.padded(model.hessian.factor.shape[2])
        model.hessian = model.hessian.padded(trial.hessian.factor.shape[2])
        length[rows], model = t, model.put(rows, trial)
        rising = latest[:, 2:3] > 0
        low, high = torch.where(rising, low, latest), torch.where(rising, latest, high)
        going = (latest[:, 2].abs() > -_FLAT * first[:, 2]) | (latest[:, 1] > first[:, 1])
        rows, first, low, high, latest = (part[going] for part in (rows, first, low, high, latest))
    return length, model


def _next_trial(low: Tensor, high: Tensor, latest: Tensor) -> Tensor:
    """Newton's guess if it is well inside the bracket, and else where the ends' tangents meet."""
    (a, at_a, slope_a, _), (b, at_b, slope_b, _) = low.unbind(1), high.unbind(1)
    newton = latest[:, 0] - latest[:, 2] / latest[:, 3]
    meeting = a + (at_a - at_b + slope_b * (b - a)) / (slope_b - slope_a)
    least, most = a + 0.02 * (b - a), b - 0.02 * (b - a)
    inside = (newton > least) & (newton < most)
    return torch.where(inside, newton, meeting.nan_to_num().clamp(least, most))

"""The method's decisions for each instance: when to stop, where to aim, and how far to go.

Every array is (B, 1). See `rule` for `xp`; there, the named tuples hold numpy arrays.
"""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from diffoid._compiled import elementwise_rule
from diffoid.dispatch.interior.newton import Corrector, Errors, Predictor
from diffoid.dispatch.system import LIMIT_TOLERANCE

_STALLED_TOLERANCE = 1e-6  # accepted once rounding keeps the residual from falling
_LARGEST_RISE = 0.05  # pu


@dataclass(frozen=True)
class Stage:
    """How boldly one attempt goes."""

    iterations: int
    sweeps: int  # of the power flow and of its adjoint, in each iteration
    refresh: Container[int]  # the iterations that update the network's derivatives
    least_centring: float
    boundary: float  # the share of the way to a cone's boundary that a step may go
    shortest_step: float = 0.0  # give up on an instance that cannot get to its limits
    wide_open: bool = False  # see `starting_point`
    correct: bool = True  # allow for the predictor's second-order terms
    lag: float = 1e-2  # the least μ for each unit of dual error, in mean ratings
    exact_from: float = math.inf  # the iteration; convex steps only creep where the cost is flat
    tolerance: float = 1e-9  # of the residual


@elementwise_rule
def check_convergence(
    xp: Any,
    running: Tensor,
    settled: Tensor,
    paused: Tensor,
    before: Tensor,
    errors: Errors,
    size: float,
    stage: Stage,
) -> tuple[Tensor, ...]:
    """`running`, `settled` and `paused` from now on, and the residual, which was `before`.

    The residual is the largest error relative to the prices, the mean rating `size` or 0.01 pu.
    """
    gap = errors.gap / errors.prices / (0.3 * size)
    residual = xp.maximum(errors.local / size, errors.limit * 100)
    residual = xp.maximum(residual, xp.maximum(errors.dual / errors.prices, gap))
    residual = xp.finite_or(residual, 1.0)
    # The largest gap may pause on its way down, and that is not rounding.
    stalled = (residual > xp.maximum(0.9 * before, 3 * gap)) & (residual <= _STALLED_TOLERANCE)
    # The residual also rises once where x sets off along a flat direction, hence `paused`.
    converged = (stalled & paused) | (residual <= stage.tolerance)
    going = running & ~converged & (errors.flow < 1)
    return (
        going,
        settled | (running & converged),
        paused | stalled,
        xp.where(running, residual, before),
    )


@elementwise_rule
def choose_target(
    xp: Any, scale: Tensor, errors: Errors, affine: Predictor, size: float, stage: Stage
) -> tuple[Tensor, Tensor]:
    """The μ for the corrector, and the share of the predictor's second-order terms to allow for."""
    mu, reach = errors.mu, xp.reciprocal(xp.maximum(affine.blocking, 1.0))
    left = xp.addcmul(1 - reach, reach * reach, affine.second_order / mu)
    target = xp.clip(left**3, stage.least_centring, 1.0) * mu
    # Do not let μ run ahead of the other errors: near the boundary, steps get short.
    least = xp.minimum(stage.lag * size * errors.dual, mu / 2)
    target = xp.maximum(xp.maximum(target, least), stage.tolerance / 100 * size * scale)
    # The second-order terms of a step that is soon blocked, or hardly taken, would mislead.
    trust = xp.minimum(3 * stage.correct * reach, 1.0) * xp.maximum(1 - target / mu, 0.0)
    return target, trust


@elementwise_rule
def choose_length(
    xp: Any, running: Tensor, errors: Errors, step: Corrector, stage: Stage
) -> tuple[Tensor, Tensor]:
    """`running` from now on, and the length of the step."""
    blocking = xp.maximum(step.blocking / stage.boundary, step.rise / _LARGEST_RISE)
    length = xp.reciprocal(xp.maximum(blocking, 1.0))
    going = (length >= stage.shortest_step) | (errors.limit < LIMIT_TOLERANCE)
    return running & going & (step.curvature < math.inf), length

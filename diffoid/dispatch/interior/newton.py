"""The Newton system of the interior-point method at one iterate, reduced to the variables x."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.constraints import Constraints, LinearisedConstraints
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.interior.terms.hinges import HingeModel, HingeState
from diffoid.dispatch.interior.terms.norms import NormModel, NormState, NormStep
from diffoid.dispatch.interior.tracking import FlowTerms
from diffoid.dispatch.problem import Problem
from diffoid.risk.tail import LowRank

_LEAST_WEIGHT = 1e-6  # of the price scale; a norm with no weight would have no dual


@dataclass
class Iterate(Batched):
    """A point of the method.

    The network's limits may be passed, each by an elastic slack, at a price far above any other.
    So every problem has an answer, and an infeasible one ends with some of that slack left.
    """

    x: Tensor  # (B, n)
    slack: Tensor  # (B, m + 2M): of each row of g, then the elastic ones
    dual: Tensor  # (B, m + 2M)
    group: NormState
    fairness: NormState | None
    hinges: HingeState | None


class Errors(NamedTuple):
    """The largest errors (B, 1) in the optimality conditions, and what to measure them by."""

    local: Any  # kW, of the bounds, the regions and the norms
    limit: Any  # pu, of the limits and the power flow
    flow: Any  # pu, of the power flow alone
    dual: Any  # of the Lagrangian's gradient
    gap: Any  # a product of slack and multiplier
    mu: Any  # the mean of those
    prices: Any  # the price scale, or a tenth of the largest price at a port


class NewtonStep(NamedTuple):
    """What decides the length of a step, each (B, 1)."""

    blocking: Any  # one over the length at which the first cone is left
    second_order: Any  # what a whole step adds to μ, beyond first order
    rise: Any  # the largest change of a magnitude, as linearised
    curvature: Any  # stepᵀ K step


class _Changes(NamedTuple):
    mu: Tensor | None  # aimed at
    x: Tensor
    slack: Tensor
    dual: Tensor
    norms: list[NormStep]
    hinges: HingeState | None


def norm_arguments(problem: Problem, x: Tensor) -> list[Tensor]:
    """(p_c, q_c) as (B, 2, H), then Π p_c as (B, H, 1) if there is a fairness term."""
    arguments = [problem.system.setpoints(x)]
    if problem.c_F is not None:
        curtailment = problem.system.split(x).curtailment[..., None]
        arguments.append(curtailment - curtailment.mean(1, keepdim=True))
    return arguments


def norm_weights(problem: Problem, scale: Tensor) -> Tensor:
    """(B, 1, H), and one more for a fairness term."""
    weights = problem.group
    if problem.c_F is not None:
        weights = torch.cat([weights, problem.c_F[:, None]], 1)
    return (weights + (_LEAST_WEIGHT * scale - weights.detach()).clamp(min=0))[:, None]


def norm_gradient(problem: Problem, gradients: list[Tensor]) -> Tensor:
    """The transpose of `norm_arguments`."""
    total = problem.system.from_setpoints(gradients[0])
    if problem.c_F is not None:
        fairness = gradients[1][..., 0]
        problem.system.setpoints(total)[:, 0] += fairness - fairness.mean(1, keepdim=True)
    return total


class Linearisation:
    """The constraints and the norms about an iterate: all that the KKT matrix takes from it."""

    def __init__(
        self, problem: Problem, rows: LinearisedConstraints, weights: Tensor, iterate: Iterate
    ) -> None:
        self.problem, self.rows, self.iterate = problem, rows, iterate
        self.count = rows.values.shape[1]
        self.elastic = iterate.slack.shape[1] - self.count
        states = [state for state in (iterate.group, iterate.fairness) if state is not None]
        parts = (
            norm_arguments(problem, iterate.x),
            weights.split(problem.system.inverters, 2),
            states,
        )
        self.norms = [NormModel(*norm) for norm in zip(*parts, strict=True)]
        self.row_dual = iterate.dual[:, : self.count]
        self.give = iterate.slack / iterate.dual
        self.row_weight = self._fold(self.give, 1).reciprocal_()
        self.gaps = torch.cat([iterate.slack * iterate.dual, *(n.gaps for n in self.norms)], 1)

    def _fold(self, values: Tensor, sign: int) -> Tensor:
        """The rows' part of `values`, with the elastic part added to the limits' rows."""
        folded = values[:, : self.count].clone()
        folded[:, self.count - self.elastic :].add_(values[:, self.count :], alpha=sign)
        return folded

    def curvature(self, risk: LowRank | None) -> Curvature:
        diagonal, inverters, rows = self.rows.stiffness(self.row_weight, self.row_dual)
        group, system, fairness = self.norms[0], self.problem.system, None
        system.setpoints(diagonal).add_(group.scale)
        inverters[:, 1:, 1:] -= (group.scale * group.axis)[:, None] * group.axis[:, :, None]
        if self.problem.c_F is not None:
            scale, axis = self.norms[1].scale, self.norms[1].axis
            system.split(diagonal).curtailment.add_(scale[:, 0])
            fairness = scale.sqrt() * torch.nn.functional.pad(
                axis, (0, 1), value=system.inverters**-0.5
            )
        return Curvature(diagonal, inverters, rows, fairness, risk)


class NewtonSystem(Linearisation):
    """Steps from one iterate. Each builds on the one before, and `advance` takes the last."""

    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        weights: Tensor,
        iterate: Iterate,
        network: FlowTerms,
        scale: Tensor,
        hinges: HingeModel | None,
    ) -> None:
        """`network.gradient` holds the risk's too, and `scale` (B, 1) is the price scale."""
        rows = LinearisedConstraints(constraints, iterate.x, network.magnitudes)
        super().__init__(problem, rows, weights, iterate)
        flow_error, adjoint_error, dearest = network.extremes
        prices = scale.maximum(dearest / 10)
        self.hinges = hinges
        self.misfit = self.rows.values - self._fold(iterate.slack, -1)
        self.gradient = network.gradient + self.rows.pull(self.row_dual)[0]
        gaps = self.gaps if hinges is None else torch.cat([self.gaps, hinges.gaps], 1)
        self.pairs = gaps.shape[1]
        self._last: _Changes | None = None

        bounds, regions, limits = constraints.split(self.misfit)
        turns = [n.misfit * n.y * (n.weight / prices[:, None]).clamp_(max=1) for n in self.norms]
        if hinges is not None:
            size = problem.system.size
            turns.append(hinges.error(size)[:, None] * (size / 100))
        local = torch.cat([part.flatten(1) for part in (bounds, regions, *turns)], 1)
        limit = torch.cat([(limits / constraints.limits.slope).flatten(1), flow_error], 1)
        dual = self.gradient + norm_gradient(problem, [n.weight * n.dual for n in self.norms])
        dual = torch.cat([dual * problem.free, adjoint_error / 10], 1)
        local, limit, dual, gap = (e.abs().amax(1, True) for e in (local, limit, dual, gaps))
        self.errors = Errors(local, limit, flow_error, dual, gap, gaps.mean(1, True), prices)

    def step(
        self, solve: Solve, mu: Tensor | None = None, trust: Tensor | None = None
    ) -> tuple[Tensor, NewtonStep]:
        """The step in x towards the central path at `mu` (B, 1), or at zero.

        The share `trust` (B, 1) of the last step's second-order terms is allowed for.
        """
        problem, iterate, guess = self.problem, self.iterate, self._last
        target = -iterate.slack
        if mu is not None:
            products = mu
            if guess is not None and trust is not None:
                products = torch.addcmul(mu, trust, guess.slack * guess.dual, value=-1)
            target = torch.addcdiv(target, products, iterate.dual)
        push = (self._fold(target, -1) - self.misfit) * self.row_weight
        local, by_row = self.rows.pull(push)
        guesses = [None] * len(self.norms) if guess is None else guess.norms
        pulls = [norm.aim(mu, old, trust) for norm, old in zip(self.norms, guesses, strict=True)]
        total = self.gradient + local + norm_gradient(problem, pulls)
        if self.hinges is not None:
            pull = self.hinges.aim(mu, None if guess is None else guess.hinges, trust)
            total = total + problem.level_gradient(problem.c_R[:, None] * pull)

        x, rise = solve(total, by_row)
        dual = torch.addcmul(push, self.row_weight, self.rows.change(x, rise), value=-1)
        dual = torch.cat([dual, -dual[:, self.count - self.elastic :]], 1)
        slack = torch.addcmul(target, self.give, dual, value=-1)
        arguments = norm_arguments(problem, x)
        norms = [norm.step(y) for norm, y in zip(self.norms, arguments, strict=True)]
        blocking = -torch.minimum(slack / iterate.slack, dual / iterate.dual).amin(1, keepdim=True)
        second_order = (slack * dual).sum(1, keepdim=True)
        for norm, norm_step in zip(self.norms, norms, strict=True):
            second_order += norm.second_order(norm_step)
        hinges = None
        if self.hinges is not None:
            hinges = self.hinges.step(problem.level(x))
            blocking = blocking.maximum(self.hinges.blocking(hinges))
            second_order += self.hinges.second_order(hinges)
        self._last = _Changes(mu, x, slack, dual, norms, hinges)
        curvature = torch.cat([total * x, by_row * rise], 1).sum(1, keepdim=True).abs_()
        farthest = torch.nn.functional.pad(rise.abs(), (0, 1)).amax(1, keepdim=True)
        return x, NewtonStep(blocking, second_order / self.pairs, farthest, curvature)

    def advance(self, length: Tensor, running: Tensor) -> Iterate:
        """Go `length` (B, 1) where `running` (B, 1)."""
        iterate, step = self.iterate, self._last
        assert step is not None
        assert step.mu is not None
        mu = self.errors.mu.lerp(step.mu, length)
        norms = [n.advance(s, length, mu) for n, s in zip(self.norms, step.norms, strict=True)]
        moved = Iterate(
            torch.addcmul(iterate.x, length, step.x),
            torch.addcmul(iterate.slack, length, step.slack),
            torch.addcmul(iterate.dual, length, step.dual),
            norms[0],
            norms[1] if len(norms) > 1 else None,
            self.hinges.advance(step.hinges, length) if self.hinges and step.hinges else None,
        )
        masks = {2: running, 3: running[:, None], 4: running[:, None, None]}
        return moved.map(lambda new, old: torch.where(masks[new.ndim], new, old), iterate)

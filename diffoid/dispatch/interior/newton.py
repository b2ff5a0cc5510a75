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


class Predictor(NamedTuple):
    """What decides where the corrector aims, each (B, 1)."""

    blocking: Any  # one over the length at which the first cone is left
    second_order: Any  # what a whole step adds to μ, beyond first order


class Corrector(NamedTuple):
    """What decides the length of the step, each (B, 1)."""

    blocking: Any
    rise: Any  # the largest change of a magnitude, as linearised
    curvature: Any  # stepᵀ K step


class _Changes(NamedTuple):
    by_x: Tensor  # with `by_row`, the right-hand side of `Solve`
    by_row: Tensor
    x: Tensor
    rise: Tensor
    slack: Tensor
    dual: Tensor
    norms: list[NormStep]
    hinges: HingeState | None
    blocking: Tensor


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


def add_norm_gradient(problem: Problem, total: Tensor, gradients: list[Tensor]) -> Tensor:
    """Add the transpose of `norm_arguments` to `total` (B, n), in place."""
    setpoints = problem.system.setpoints(total).add_(gradients[0])
    if problem.c_F is not None:
        fairness = gradients[1][..., 0]
        setpoints[:, 0] += fairness - fairness.mean(1, keepdim=True)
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
        self.row_weight = self.give[:, : self.count].clone()
        self._limits(self.row_weight).add_(self.give[:, self.count :])
        self.row_weight.reciprocal_()
        self.gaps = torch.cat([iterate.slack * iterate.dual, *(n.gaps for n in self.norms)], 1)

    def _limits(self, rows: Tensor) -> Tensor:
        """The limits' part of `rows` (B, m). Each of those has an elastic slack."""
        return rows[:, self.count - self.elastic :]

    def curvature(self, risk: LowRank | None) -> Curvature:
        diagonal, inverters, rows = self.rows.stiffness(self.row_weight, self.row_dual)
        group, system, fairness = self.norms[0], self.problem.system, None
        system.setpoints(diagonal).add_(group.scale)
        bent = (group.pulled / group.pivot)[:, None]
        inverters[:, 1:, 1:].addcmul_(bent, group.middle[:, :, None], value=-2)
        if self.problem.c_F is not None:
            norm = self.norms[1]
            system.split(diagonal).curtailment.add_(norm.scale[:, 0])
            axis = norm.middle * (2 / norm.pivot).sqrt_()
            fairness = norm.scale.sqrt() * torch.nn.functional.pad(
                axis, (0, 1), value=system.inverters**-0.5
            )
        return Curvature(diagonal, inverters, rows, fairness, risk)


class NewtonSystem(Linearisation):
    """The steps from one iterate: `predict`, then `correct`, which `advance` takes."""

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
        flow_error, (adjoint_error, dearest) = network.extremes[0], network.extremes[1:] / 10
        prices = scale.maximum(dearest)
        self.hinges = hinges
        self.misfit = self.rows.values - iterate.slack[:, : self.count]
        self._limits(self.misfit).add_(iterate.slack[:, self.count :])
        self.gradient = rows.add_pull(network.gradient, self.row_dual)
        add_norm_gradient(problem, self.gradient, [n.weight * n.dual for n in self.norms])
        gaps = self.gaps if hinges is None else torch.cat([self.gaps, hinges.gaps], 1)
        self.pairs = gaps.shape[1]

        bounds, regions, limits = constraints.split(self.misfit)
        turns = [n.misfit * n.y * (n.weight / prices[:, None]).clamp_(max=1) for n in self.norms]
        if hinges is not None:
            size = problem.system.size
            turns.append(hinges.error(size)[:, None] * (size / 100))
        local = _largest(*(part.flatten(1) for part in (bounds, regions, *turns)))
        limit = _largest((limits / constraints.limits.slope).flatten(1), flow_error)
        dual = _largest(self.gradient * problem.free, adjoint_error)
        self.errors = Errors(
            local, limit, flow_error, dual, _largest(gaps), gaps.mean(1, True), prices
        )

    def predict(self, solve: Solve) -> Predictor:
        """The step towards μ = 0."""
        step = self._last = self._solve(solve, -self.iterate.slack)
        self._products = step.slack * step.dual
        second_order = self._products.sum(1, keepdim=True)
        for norm, norm_step in zip(self.norms, step.norms, strict=True):
            second_order -= (norm.weight * norm_step.product).sum(2)
        if self.hinges and step.hinges:
            second_order += self.hinges.second_order(step.hinges)
        return Predictor(step.blocking, second_order / self.pairs)

    def correct(self, solve: Solve, mu: Tensor, trust: Tensor) -> tuple[Tensor, Corrector]:
        """The step in x towards the central path at `mu` (B, 1).

        The share `trust` (B, 1) of the predictor's second-order terms is allowed for.
        """
        target = torch.addcmul(mu, trust, self._products, value=-1).div_(self.iterate.dual)
        step = self._last = self._solve(solve, target.sub_(self.iterate.slack), mu, trust)
        self._mu = mu
        curvature = torch.bmm(step.by_x[:, None], step.x[..., None])
        curvature = curvature.baddbmm_(step.by_row[:, None], step.rise[..., None])[:, 0]
        farthest = _largest(step.rise) if self.elastic else torch.zeros_like(mu)
        return step.x, Corrector(step.blocking, farthest, curvature.abs_())

    def _solve(
        self, solve: Solve, target: Tensor, mu: Tensor | None = None, trust: Tensor | None = None
    ) -> _Changes:
        """`target` is the change of each slack, were its multiplier to stay."""
        problem, iterate = self.problem, self.iterate
        guess = None if mu is None else self._last
        push = target[:, : self.count] - self.misfit
        self._limits(push).sub_(target[:, self.count :])
        push.mul_(self.row_weight)
        guesses = [None] * len(self.norms) if guess is None else guess.norms
        pulls = [norm.aim(mu, old, trust) for norm, old in zip(self.norms, guesses, strict=True)]
        by_x = add_norm_gradient(problem, self.rows.add_pull(self.gradient, push), pulls)
        if self.hinges is not None:
            pull = self.hinges.aim(mu, None if guess is None else guess.hinges, trust)
            by_x += problem.level_gradient(problem.c_R[:, None] * pull)

        x, rise = solve(by_x, by_row := self.rows.row_pull(push))
        dual = push.addcmul_(self.row_weight, self.rows.change(x, rise), value=-1)
        dual = torch.cat([dual, -self._limits(dual)], 1)
        slack = torch.addcmul(target, self.give, dual, value=-1)
        arguments = norm_arguments(problem, x)
        norms = [norm.step(y) for norm, y in zip(self.norms, arguments, strict=True)]
        blocking = -torch.minimum(slack / iterate.slack, dual / iterate.dual).amin(1, keepdim=True)
        hinges = None
        if self.hinges is not None:
            hinges = self.hinges.step(problem.level(x))
            blocking = blocking.maximum(self.hinges.blocking(hinges))
        return _Changes(by_x, by_row, x, rise, slack, dual, norms, hinges, blocking)

    def advance(self, length: Tensor, running: Tensor) -> Iterate:
        """Go `length` (B, 1) where `running` (B, 1)."""
        iterate, step = self.iterate, self._last
        mu = self.errors.mu.lerp(self._mu, length)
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


def _largest(*parts: Tensor) -> Tensor:
    """(B, 1): the largest magnitude in any of the `parts` (B, ·)."""
    joined = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
    return torch.linalg.vector_norm(joined, torch.inf, 1, keepdim=True)

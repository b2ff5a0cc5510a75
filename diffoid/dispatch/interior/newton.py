"""The Newton system of the interior-point method at one iterate, reduced to the variables x."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.constraints import Constraints, LinearisedConstraints
from diffoid.dispatch.interior.hinges import HingeModel, HingeState
from diffoid.dispatch.interior.kkt import Curvature, Solve
from diffoid.dispatch.interior.norms import NormModel, NormState, NormStep
from diffoid.dispatch.problem import Problem, Status
from diffoid.dispatch.system import LIMIT_TOLERANCE
from diffoid.risk.tail import LowRank

_LEAST_WEIGHT = 1e-6  # of the price scale; a norm with no weight would have no dual
_STALLED_TOLERANCE = 1e-6  # accepted once rounding keeps the residual from falling


@dataclass
class Iterate(Batched):
    """A point of the method.

    The network's limits are elastic: each may be passed, by a `stretch`, at a price far above any
    other. So every problem has an answer, and an infeasible one ends with some stretch left.
    """

    x: Tensor  # (B, n)
    slack: Tensor  # (B, m + 2M): of each row of g, then the stretches
    dual: Tensor  # (B, m + 2M)
    group: NormState
    fairness: NormState | None
    hinges: HingeState | None


@dataclass
class NewtonStep:
    x: Tensor
    slack: Tensor
    dual: Tensor
    norms: list[NormStep]
    hinges: HingeState | None
    rise: Tensor  # (B, M) of the magnitudes, as linearised
    curvature: Tensor  # (B,): stepᵀ K step


def norm_arguments(problem: Problem, x: Tensor) -> list[Tensor]:
    """(p_c, q_c) as (B, 2, H), then Π p_c as (B, H, 1) if there is a fairness term."""
    size = problem.system.inverters
    arguments = [x[:, size : 3 * size].unflatten(1, (2, size))]
    if problem.c_F is not None:
        curtailment = x[:, size : 2 * size, None]
        arguments.append(curtailment - curtailment.mean(1, keepdim=True))
    return arguments


def norm_weights(problem: Problem, scale: Tensor) -> list[Tensor]:
    weights = [problem.group] if problem.c_F is None else [problem.group, problem.c_F[:, None]]
    return [(w + (_LEAST_WEIGHT * scale - w.detach()).clamp(min=0))[:, None] for w in weights]


def norm_gradient(problem: Problem, gradients: list[Tensor]) -> Tensor:
    """The transpose of `norm_arguments`."""
    size = problem.system.inverters
    loads = problem.rest.shape[1] - 3 * size
    total = torch.nn.functional.pad(gradients[0].flatten(1), (size, loads))
    if problem.c_F is not None:
        fairness = gradients[1][..., 0]
        total[:, size : 2 * size] += fairness - fairness.mean(1, keepdim=True)
    return total


class NewtonSystem:
    def __init__(
        self,
        problem: Problem,
        constraints: Constraints,
        weights: list[Tensor],
        iterate: Iterate,
        magnitudes: Tensor,
        hinges: HingeModel | None = None,
    ) -> None:
        self.problem, self.iterate, self.hinges = problem, iterate, hinges
        self.rows = LinearisedConstraints(constraints, iterate.x, magnitudes)
        self.count = count = self.rows.values.shape[1]
        self.elastic = 2 * magnitudes.shape[1]
        states = [state for state in (iterate.group, iterate.fairness) if state is not None]
        arguments = norm_arguments(problem, iterate.x)
        self.norms = [NormModel(*parts) for parts in zip(arguments, weights, states, strict=True)]
        self.row_dual = iterate.dual[:, :count]
        self.give = iterate.slack / iterate.dual
        self.row_weight = self._fold(self.give, 1).reciprocal_()
        self.misfit = self.rows.values - self._fold(iterate.slack, -1)
        gaps = [iterate.slack * iterate.dual, *(norm.gaps for norm in self.norms)]
        self.gaps = torch.cat(gaps if hinges is None else [*gaps, hinges.gaps], 1)
        self.mu = self.gaps.mean(1)

    def _fold(self, values: Tensor, sign: int) -> Tensor:
        """The rows' part of `values`, with the stretches' part added to the limits' rows."""
        folded = values[:, : self.count].clone()
        folded[:, self.count - self.elastic :].add_(values[:, self.count :], alpha=sign)
        return folded

    def curvature(self, risk: LowRank | None) -> Curvature:
        diagonal, inverters, rows = self.rows.stiffness(self.row_weight, self.row_dual)
        group, size, fairness = self.norms[0], self.problem.system.inverters, None
        diagonal[:, size : 3 * size].view(-1, 2, size).add_(group.scale)
        inverters[:, 1:, 1:] -= (group.scale * group.axis)[:, None] * group.axis[:, :, None]
        if self.problem.c_F is not None:
            scale, axis = self.norms[1].scale, self.norms[1].axis
            diagonal[:, size : 2 * size] += scale[:, 0]
            fairness = scale.sqrt() * torch.nn.functional.pad(axis, (0, 1), value=size**-0.5)
        return Curvature(diagonal, inverters, rows, fairness, risk)

    def status(
        self,
        prices: Tensor,
        dual_error: Tensor,
        flow_error: Tensor,
        before: Tensor,
        tolerance: float,
    ) -> tuple[Tensor, Tensor]:
        """The status and the residual (B,). `before` is the residual of the last iterate.

        The residual is the largest error relative to `prices` (B,), the mean rating, or 0.01 pu.
        """
        system, split = self.problem.system, self.rows.constraints.split
        size, (bounds, regions, limits) = system.size, split(self.misfit.abs())
        limit_error = torch.cat(
            [(limits / system.row_scale).flatten(1), flow_error[:, None]], 1
        ).amax(1)
        turns = [
            norm.misfit * norm.y * (norm.weight / prices[:, None, None]).clamp_(max=1)
            for norm in self.norms
        ]
        local = torch.cat([part.flatten(1) for part in (bounds, regions, *turns)], 1)
        gap = self.gaps.amax(1) / (0.3 * size * prices)
        errors = [local.abs_().amax(1) / size, limit_error * 100, dual_error / prices, gap]
        if self.hinges is not None:
            errors.append(self.hinges.error(size) / 100)
        residual = torch.stack(errors).amax(0).nan_to_num_(1.0, 1.0)
        # The largest gap may pause on its way down, and that is not rounding.
        stalled = (residual > 0.9 * before) & (3 * gap < residual)
        converged = residual <= torch.where(stalled, _STALLED_TOLERANCE, tolerance)

        # Once the gap is small beside the price of the stretch, no plan can remove the stretch.
        stretch = self.iterate.slack[:, self.count :]
        penalty = (stretch * split(self.row_dual)[2].flatten(1)).sum(1)
        worst = torch.nn.functional.pad(stretch / system.row_scale.repeat(2), (0, 1)).amax(1)
        doubt = self.mu * self.gaps.shape[1] + dual_error * (size * system.inverters)
        hopeless = (doubt < penalty / 100) & (limit_error < worst / 100)
        infeasible = (hopeless | converged) & (worst > LIMIT_TOLERANCE / 2)
        status = torch.where(converged, Status.SOLVED, Status.NOT_CONVERGED)
        return torch.where(infeasible, Status.INFEASIBLE, status), residual

    def step(
        self,
        solve: Solve,
        gradient: Tensor,
        mu: Tensor | None = None,
        guess: NewtonStep | None = None,
        trust: Tensor | None = None,
    ) -> NewtonStep:
        """The step towards the central path at `mu` (B, 1), or at zero.

        `gradient` is that of the Lagrangian without the norms. `guess` is an earlier step; the
        share `trust` (B, 1) of its second-order terms is allowed for.
        """
        problem, iterate = self.problem, self.iterate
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
        total = gradient + local + norm_gradient(problem, pulls)
        if self.hinges is not None:
            pull = self.hinges.aim(mu, None if guess is None else guess.hinges, trust)
            total = total + problem.level_gradient(problem.c_R[:, None] * pull)

        x, rise = solve(total, by_row)
        change = self.rows.change(x, rise)
        dual = torch.addcmul(push, self.row_weight, change, value=-1)
        dual = torch.cat([dual, -dual[:, self.count - self.elastic :]], 1)
        slack = torch.addcmul(target, self.give, dual, value=-1)
        arguments = norm_arguments(problem, x)
        norms = [norm.step(y) for norm, y in zip(self.norms, arguments, strict=True)]
        hinges = None if self.hinges is None else self.hinges.step(problem.level(x))
        curvature = torch.cat([total * x, by_row * rise], 1).sum(1).abs_()
        return NewtonStep(x, slack, dual, norms, hinges, rise, curvature)

    def blocking(self, step: NewtonStep) -> Tensor:
        """(B, 1): one over the step length at which the first cone is left."""
        rates = torch.minimum(step.slack / self.iterate.slack, step.dual / self.iterate.dual)
        blocking = -rates.amin(1, keepdim=True)
        if self.hinges is not None and step.hinges is not None:
            blocking = blocking.maximum(self.hinges.blocking(step.hinges))
        return blocking

    def second_order(self, step: NewtonStep) -> Tensor:
        """(B, 1): what a whole step adds to μ, beyond first order."""
        total = (step.slack * step.dual).sum(1, keepdim=True)
        for norm, norm_step in zip(self.norms, step.norms, strict=True):
            total = total + norm.second_order(norm_step)
        if self.hinges is not None and step.hinges is not None:
            total = total + self.hinges.second_order(step.hinges)
        return total / self.gaps.shape[1]

    def advance(self, step: NewtonStep, length: Tensor, mu: Tensor) -> Iterate:
        iterate = self.iterate
        norms = [n.advance(s, length, mu) for n, s in zip(self.norms, step.norms, strict=True)]
        return Iterate(
            torch.addcmul(iterate.x, length, step.x),
            torch.addcmul(iterate.slack, length, step.slack),
            torch.addcmul(iterate.dual, length, step.dual),
            norms[0],
            norms[1] if len(norms) > 1 else None,
            self.hinges.advance(step.hinges, length) if self.hinges and step.hinges else None,
        )

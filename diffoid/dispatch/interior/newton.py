"""The Newton system of the interior-point method at one iterate, reduced to the variables x."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix
from diffoid.dispatch.interior.constraints import Constraints, LinearisedConstraints
from diffoid.dispatch.interior.hinges import HingeModel, HingeState
from diffoid.dispatch.interior.norms import NormModel, NormState, NormStep
from diffoid.dispatch.problem import Problem

_LEAST_WEIGHT = 1e-6  # of the price scale; a norm with no weight would have no dual


@dataclass
class Iterate(Batched):
    """A point of the method.

    The voltage limits are elastic: each may be passed, by a `stretch`, at a price far above any
    other. So every problem has an answer, and an infeasible one ends with some stretch left.
    """

    x: Tensor  # (B, n)
    slack: Tensor  # (B, m + 2M): of each row of g, then the stretches
    dual: Tensor  # (B, m + 2M)
    group: NormState
    fairness: NormState | None
    hinges: HingeState | None


@dataclass
class Step:
    x: Tensor
    slack: Tensor
    dual: Tensor
    norms: list[NormStep]
    hinges: HingeState | None
    voltage: Tensor  # (B, M), as linearised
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
        voltage: Tensor,
        hinges: HingeModel | None = None,
    ) -> None:
        self.problem, self.iterate, self.hinges = problem, iterate, hinges
        self.rows = LinearisedConstraints(constraints, iterate.x, voltage)
        self.count = count = self.rows.values.shape[1]
        self.elastic = 2 * voltage.shape[1]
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
        """The rows' part of `values`, with the stretches' part added to the voltage rows."""
        folded = values[:, : self.count].clone()
        folded[:, self.count - self.elastic :].add_(values[:, self.count :], alpha=sign)
        return folded

    def matrix(self, jacobian: Tensor, network: Tensor, risk: Tensor | None) -> Tensor:
        """K (B, n, n), from the voltages' Jacobian (B, V, M) and two Hessians.

        `network` (B, V, V) is in the powers, and `risk` (B, R, R) in the levels, without c_R.
        """
        problem, size = self.problem, self.problem.system.inverters
        diagonal, output, mixed, reactive, voltage = self.rows.stiffness(
            self.row_weight, self.row_dual
        )
        powers = torch.baddbmm(network, jacobian * voltage[:, None], jacobian.mT)
        _diagonal(powers, 0, 0, 2 * size).add_(torch.cat([output, reactive], 1))
        _diagonal(powers, 0, size, size).add_(mixed)
        _diagonal(powers, size, 0, size).add_(mixed)
        matrix = problem.system.lift(problem.system.lift(powers, 2), 1)

        group = self.norms[0]
        scaled = group.scale * group.axis
        diagonal[:, size : 3 * size] += (group.scale - scaled * group.axis).flatten(1)
        cross = scaled[:, 0] * group.axis[:, 1]
        _diagonal(matrix, size, 2 * size, size).sub_(cross)
        _diagonal(matrix, 2 * size, size, size).sub_(cross)
        if problem.c_F is not None:
            fairness = self.norms[1]
            diagonal[:, size : 2 * size] += fairness.scale[:, 0]
            outer = fairness.axis * fairness.axis.mT + 1 / size
            matrix[:, size : 2 * size, size : 2 * size] -= fairness.scale * outer
        if risk is not None and problem.level_map is None:
            matrix[:, :size, :size].addcmul_(risk, problem.c_R[:, None, None])
        elif risk is not None and problem.level_map is not None:
            weighted = (risk * problem.c_R[:, None, None]) @ problem.level_map
            matrix.baddbmm_(problem.level_map.mT, weighted)
        if problem.system.sharing is not None:
            matrix.addcmul_(problem.price_scale()[..., None], problem.system.sharing)
        # A stiff spring holds each variable that is not free.
        matrix.diagonal(dim1=1, dim2=2).add_(torch.where(problem.free, diagonal, 1e100))
        return matrix

    def step(
        self,
        factor: Tensor,
        jacobian: Tensor,
        gradient: Tensor,
        mu: Tensor | None = None,
        guess: Step | None = None,
        trust: Tensor | None = None,
    ) -> Step:
        """The step towards the central path at `mu` (B, 1), or at zero.

        `factor` is the Cholesky factor of `matrix`, and `gradient` that of the Lagrangian without
        the norms. `guess` is an earlier step; the share `trust` (B, 1) of its second-order terms
        is allowed for.
        """
        problem, iterate, system = self.problem, self.iterate, self.problem.system
        target = -iterate.slack
        if mu is not None:
            products = mu
            if guess is not None and trust is not None:
                products = torch.addcmul(mu, trust, guess.slack * guess.dual, value=-1)
            target = torch.addcdiv(target, products, iterate.dual)
        push = (self._fold(target, -1) - self.misfit) * self.row_weight
        local, by_voltage = self.rows.pull(push)
        guesses = [None] * len(self.norms) if guess is None else guess.norms
        pulls = [norm.aim(mu, old, trust) for norm, old in zip(self.norms, guesses, strict=True)]
        total = gradient + local + norm_gradient(problem, pulls)
        total = total + system.lift(apply_matrix(jacobian, by_voltage))
        if self.hinges is not None:
            pull = self.hinges.aim(mu, None if guess is None else guess.hinges, trust)
            total = total + problem.level_gradient(problem.c_R[:, None] * pull)

        half = torch.linalg.solve_triangular(factor, (total * problem.free)[..., None], upper=False)
        x = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0].neg_() * problem.free
        voltage = apply_matrix(jacobian.mT, system.powers(x))
        change = self.rows.change(x, voltage)
        dual = torch.addcmul(push, self.row_weight, change, value=-1)
        dual = torch.cat([dual, -dual[:, self.count - self.elastic :]], 1)
        slack = torch.addcmul(target, self.give, dual, value=-1)
        arguments = norm_arguments(problem, x)
        norms = [norm.step(y) for norm, y in zip(self.norms, arguments, strict=True)]
        hinges = None if self.hinges is None else self.hinges.step(problem.level(x))
        return Step(x, slack, dual, norms, hinges, voltage, half.square().sum((1, 2)))

    def blocking(self, step: Step) -> Tensor:
        """(B, 1): one over the step length at which the first cone is left."""
        rates = torch.minimum(step.slack / self.iterate.slack, step.dual / self.iterate.dual)
        blocking = -rates.amin(1, keepdim=True)
        if self.hinges is not None and step.hinges is not None:
            blocking = blocking.maximum(self.hinges.blocking(step.hinges))
        return blocking

    def second_order(self, step: Step) -> Tensor:
        """(B, 1): what a whole step adds to μ, beyond first order."""
        total = (step.slack * step.dual).sum(1, keepdim=True)
        for norm, norm_step in zip(self.norms, step.norms, strict=True):
            total = total + norm.second_order(norm_step)
        if self.hinges is not None and step.hinges is not None:
            total = total + self.hinges.second_order(step.hinges)
        return total / self.gaps.shape[1]

    def advance(self, step: Step, length: Tensor, mu: Tensor) -> Iterate:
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


def _diagonal(matrix: Tensor, row: int, column: int, size: int) -> Tensor:
    return matrix[:, row : row + size, column : column + size].diagonal(dim1=1, dim2=2)

"""The risk term φ in primal-dual form, which holds for hinges of any width down to zero.

This is (14g) and (14h) with the scenarios' variables eliminated from each Newton step. By duality,
S(1 - β) φ is the largest value of Σ λ x, less the smoothing's conjugates, where x is a scenario's
excess at a house. A scenario's share ω of the tail lies in [0, 1], the shares add up to the mass,
and 0 <= λ <= ω. Each of these four bounds has a multiplier: the part of the hinge's argument that
lies below or above its rounded middle.

Two columns follow the K scenarios: one that stands for all the others, and the anchor, whose share
stays at a half.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix
from diffoid.risk.hinge import unit_hinge
from diffoid.risk.tail import ANCHOR_WEIGHT, LowRank, Tail, Widths


@dataclass
class Hinges(Batched):
    """What stays the same through a solve. C is K + 2."""

    scenarios: Tensor  # (B, R, C)
    weight: Tensor  # (B, R, 1)
    inner: Tensor  # (B, R, 1), weighted
    outer: Tensor  # (B, 1, 1)
    repeats: Tensor  # (B, 1, C), over the mass
    movable: Tensor  # (B, 1, C), 1 but for the anchor
    price: Tensor  # (B, 2, R + 1, C), which turns a product of share and multiplier into a gap

    @classmethod
    def of(cls, tail: Tail, widths: Widths, price: Tensor) -> "Hinges":
        """`price` (B, 1) is about what a kW of CVaR costs, and positive."""
        kept, mass = tail.scenarios.shape[2], tail.mass
        extra = torch.stack([tail.anchor - 2 * widths.inner, tail.anchor], 2)
        ones = mass.new_ones(len(mass), kept + 1)
        repeats = torch.cat([ones[:, 1:], ones[:, :1] * (tail.count - kept)], 1) / mass
        repeats = torch.nn.functional.pad(repeats, (0, 1), value=2 * ANCHOR_WEIGHT)
        # 2R + 1 barriers push ω up. If only one pushed back, the path would hug that bound.
        balance = mass.new_ones(2, tail.weight.shape[1] + 1, 1)
        balance[1, -1] = 1 / balance.shape[1]
        return cls(
            scenarios=torch.cat([tail.scenarios, extra], 2),
            weight=tail.weight[..., None],
            inner=(tail.weight * widths.inner)[..., None],
            outer=widths.outer[..., None],
            repeats=repeats[:, None],
            movable=torch.nn.functional.pad(ones, (0, 1))[:, None],
            price=(price * repeats.maximum(1 / mass))[:, None, None] * balance,
        )


@dataclass
class HingeState(Batched):
    """A point, or a step. Row R belongs to the outer hinge, and the rows before to the inner."""

    shares: Tensor  # (B, 2, R + 1, C): λ or ω, then what is left of its upper bound
    parts: Tensor  # (B, 2, R + 1, C): their multipliers, the parts below and above
    alpha: Tensor  # (B, 1, 1)


def centred_hinges(hinges: Hinges, level: Tensor, mu: Tensor) -> HingeState:
    """Every column with the same share in all, and all gaps equal."""
    target = mu[:, None, None] / hinges.price
    each = 1 / hinges.repeats.maximum(hinges.repeats[..., :1])
    share = each / (each * hinges.repeats * hinges.movable).sum(2, keepdim=True)
    share = torch.where(hinges.movable > 0, share, 0.5)
    half = hinges.weight * (hinges.scenarios - level[..., None]) / 2
    base = target[:, 0, :-1] / share
    base = base + torch.hypot(half, base)
    inner = torch.stack([base - half, base + half], 1)
    outer = target[:, :, -1:] / torch.stack([share, 1 - share], 1)
    parts = torch.cat([inner, outer], 2)
    values = inner[:, 1].sum(1, keepdim=True) + outer[:, 0] - outer[:, 1]
    return HingeState(target / parts, parts, values[..., :-2].mean(2, keepdim=True))


class HingeModel:
    """The linearised central path at one iterate, with the interface of `NormModel`."""

    def __init__(self, hinges: Hinges, level: Tensor, state: HingeState) -> None:
        self.hinges, self.state = hinges, state
        (share, rest), (below, above) = state.shares.unbind(1), state.parts.unbind(1)
        whole = share + rest
        slope = share / whole
        width = torch.cat([hinges.inner, hinges.outer], 1)
        # Where the hinge has this slope, from 0 to 1 across its middle, and how fast that moves.
        angle = torch.atan2(share.sqrt(), rest.sqrt()).mul_(2 / 3).sub_(math.pi / 6)
        inside = angle.sin().add_(0.5)
        middle = width * (2 * inside - 1)
        stiffness = angle.cos_().mul_(width * (2 / 3)).div_((share * rest).sqrt_())
        self._give = state.parts / state.shares
        low, high = self._give.unbind(1)
        total = stiffness + low + high

        excess = hinges.weight * (hinges.scenarios - level[..., None])
        rounded = (2 * width * unit_hinge(inside)[0] + above)[:, :-1]
        argument = torch.cat([excess, rounded.sum(1, keepdim=True) - state.alpha], 1)
        self._misfit = argument - middle - above + below
        self._yield = total[:, :-1].reciprocal()
        self._slope = torch.addcmul(high, stiffness, slope)[:, :-1] * self._yield
        bend = torch.addcmul(high * (1 - slope).square(), low, slope.square())
        bend = torch.addcmul(low * high, stiffness, bend)[:, :-1] * self._yield
        self._density = hinges.movable / (bend.sum(1, keepdim=True) + total[:, -1:])
        counted = self._density * hinges.repeats
        self._spread = counted / counted.sum(2, keepdim=True)

        self._applies = torch.cat([torch.ones_like(excess), hinges.movable], 1)[:, None]
        self.gaps = (hinges.price * state.shares * state.parts * self._applies).flatten(1)
        self.gradient = self._pull(share[:, :-1])
        centred = (self._slope - self._slope @ self._spread.mT) * counted.sqrt() * hinges.weight
        self.hessian = LowRank(-hinges.weight[..., 0] * self._pull(self._yield), centred)

    def _pull(self, shares: Tensor) -> Tensor:
        return -self.hinges.weight[..., 0] * apply_matrix(shares, self.hinges.repeats[:, 0])

    def error(self, size: float) -> Tensor:
        """(B,): the largest misfit, in units of `size` or by the share it would move, if less."""
        response = torch.cat([self._yield, self._density], 1).clamp_(max=1 / size)
        return (self._misfit.abs() * response).amax((1, 2))

    def aim(self, mu: Tensor | None, guess: HingeState | None, trust: Tensor | None) -> Tensor:
        """As `NormModel.aim`, but returns only the change (B, R) of the gradient of φ."""
        state = self.state
        self._target = -state.parts
        if mu is not None:
            products = mu[:, None, None] / self.hinges.price
            if guess is not None and trust is not None:
                products = products - trust[:, None, None] * guess.shares * guess.parts
            self._target = torch.addcdiv(self._target, products, state.shares)
        push = self._misfit + self._target[:, 0] - self._target[:, 1]
        self._push = push[:, :-1]
        raised = torch.addcmul(self._target[:, 1, :-1], self._slope, self._push)
        self._outer_push = push[:, -1:] + raised.sum(1, keepdim=True)
        return self._pull(self._shares(self._push, self._outer_push)[0])

    def _shares(self, push: Tensor, outer_push: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The changes of λ, ω and α."""
        alpha = outer_push @ self._spread.mT
        outer = self._density * (outer_push - alpha)
        return torch.addcmul(self._yield * push, self._slope, outer), outer, alpha

    def step(self, change: Tensor) -> HingeState:
        move = -self.hinges.weight * change[..., None]
        inner, outer, alpha = self._shares(
            self._push + move, torch.baddbmm(self._outer_push, move.mT, self._slope)
        )
        shares = torch.stack(
            [torch.cat([inner, outer], 1), torch.cat([outer - inner, -outer], 1)], 1
        )
        parts = torch.addcmul(self._target, self._give, shares, value=-1).mul_(self._applies)
        return HingeState(shares, parts, alpha)

    def blocking(self, step: HingeState) -> Tensor:
        rates = torch.minimum(step.shares / self.state.shares, step.parts / self.state.parts)
        return -rates.flatten(1).amin(1, keepdim=True)

    def second_order(self, step: HingeState) -> Tensor:
        return (self.hinges.price * step.shares * step.parts).flatten(1).sum(1, keepdim=True)

    def advance(self, step: HingeState, length: Tensor) -> HingeState:
        return self.state.map(
            lambda old, change: torch.addcmul(old, length.view(-1, *[1] * (old.ndim - 1)), change),
            step,
        )

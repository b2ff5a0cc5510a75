"""The inequalities of (13) as named blocks of rows g(x) >= 0, in kW. Both back ends read them."""

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from diffoid._batch import Batched, constant
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.system import System


@dataclass
class Blocks(Batched):
    """k blocks of the rows offset + slope · v >= 0, on the same arguments v.

    A row that does not apply is held at 1, which spares a solver any masks.
    """

    names: tuple[str, ...]
    applies: Tensor  # (B, k, rows) bool
    offset: Tensor  # (B, k, rows)
    slope: Tensor  # (B, k, rows), or (B, k, 3, rows) if a row has three arguments

    @classmethod
    def of(cls, **blocks: tuple[Tensor, Tensor, Tensor]) -> "Blocks":
        """Each block is where it applies (B, rows), its offset and its slope."""
        applies, offset, slope = (torch.stack(p, 1) for p in zip(*blocks.values(), strict=True))
        slope = slope * (applies if slope.ndim == 3 else applies[:, :, None])
        return cls(tuple(blocks), applies, torch.where(applies, offset, 1), slope)

    @cached_property
    def squares(self) -> Tensor:
        return self.slope.square()

    def named(self, rows: Tensor) -> dict[str, Tensor]:
        """`rows` (B, k, ...) by the name of their block."""
        return dict(zip(self.names, rows.unbind(1), strict=True))

    def at(self, arguments: Tensor) -> Tensor:
        """The values (B, k, rows), if each row has one of the `arguments` (B, rows)."""
        return torch.addcmul(self.offset, self.slope, arguments[:, None])


@dataclass
class Constraints(Batched):
    system: System
    bounds: Blocks  # on x
    regions: Blocks  # on each inverter's (d, p_c, q_c), less bend ((d - p_c)² + q_c²) / 2
    bend: Tensor  # (B, k, H)
    limits: Blocks  # on the magnitudes at `System.rows`

    @classmethod
    def of(cls, problem: Problem) -> "Constraints":
        system = problem.system
        free = system.split(problem.free)
        never, one = torch.zeros_like(free.presumed), torch.ones_like(problem.lower)
        bounds = Blocks.of(  # (14i) for d and ℓ, and p_c >= 0
            floor=(free._replace(reactive=never).join(), -problem.lower, one),
            ceiling=(free._replace(curtailment=never, reactive=never).join(), problem.upper, -one),
        )
        zero, controlled = torch.zeros_like(problem.group), free.curtailment | free.reactive
        along, across = system.power_factor_cone[:, None] + zero
        kept = -along * problem.kept_output()
        in_cone = free.reactive & (across > 0)
        regions = Blocks.of(
            # The minimum power factor, (14e) and (14f). Where there is none, p_c <= d is left.
            injecting=(free.curtailment | in_cone, kept, torch.stack([along, -along, -across], 1)),
            absorbing=(in_cone, kept, torch.stack([along, -along, across], 1)),
            rating=(controlled, zero + system.rating / 2, torch.stack([zero] * 3, 1)),  # (14c)
        )
        bend = torch.stack([zero, zero, controlled / system.rating], 1)
        return cls(system, bounds, regions, bend, limit_blocks(problem))

    def split(self, rows: Tensor) -> list[Tensor]:
        """The parts (B, k, ·) for the bounds, regions and limits, of all `rows` (B, m)."""
        shapes = [blocks.offset.shape[1:] for blocks in (self.bounds, self.regions, self.limits)]
        parts = rows.split_with_sizes([shape.numel() for shape in shapes], 1)
        return [part.view(len(rows), *shape) for part, shape in zip(parts, shapes, strict=True)]


def limit_blocks(problem: Problem) -> Blocks:
    lower, upper = problem.row_limits()
    always, scale = (
        torch.ones_like(lower, dtype=torch.bool),
        problem.system.row_scale.expand_as(lower),
    )
    return Blocks.of(upper=(always, upper * scale, -scale), lower=(always, -lower * scale, scale))


class LinearisedConstraints:
    """g (B, m) and its Jacobian at one x. The magnitudes' own Jacobian is left to the caller."""

    def __init__(self, constraints: Constraints, x: Tensor, magnitudes: Tensor) -> None:
        self.constraints, regions = constraints, constraints.regions
        self._square = constant(((1, -1, 0), (-1, 1, 0), (0, 0, 1)), x)
        own, bend = constraints.system.by_inverter(x), constraints.bend[:, :, None]
        bent = torch.bmm(self._square.expand(len(x), 3, 3), own)[:, None]
        self.jacobian = torch.addcmul(regions.slope, bend, bent, value=-1)  # (B, k, 3, H)
        inside = regions.offset + (regions.slope.lerp(self.jacobian, 0.5) * own[:, None]).sum(2)
        self.values = _joined(constraints.bounds.at(x), inside, constraints.limits.at(magnitudes))

    def detach(self) -> "LinearisedConstraints":
        twin = copy.copy(self)
        twin.constraints = self.constraints.detach()
        twin.jacobian, twin.values = self.jacobian.detach(), self.values.detach()
        return twin

    def change(self, step: Tensor, rise: Tensor) -> Tensor:
        """The change of g along `step` (B, n), which moves the magnitudes by `rise` (B, M)."""
        return _joined(
            self.constraints.bounds.slope * step[:, None],
            (self.jacobian * self.constraints.system.by_inverter(step)[:, None]).sum(2),
            self.constraints.limits.slope * rise[:, None],
        )

    def add_pull(self, gradient: Tensor, duals: Tensor) -> Tensor:
        """`gradient` (B, n) plus that of -duals · g in x, with the magnitudes held."""
        bounds, regions, _ = self.constraints.split(duals)
        gradient = _weighted(gradient, self.constraints.bounds.slope, bounds, -1)
        self.constraints.system.by_inverter(gradient).sub_(
            (self.jacobian * regions[:, :, None]).sum(1)
        )
        return gradient

    def row_pull(self, duals: Tensor) -> Tensor:
        """The gradient (B, M) of -duals · g in the magnitudes."""
        limits = self.constraints.split(duals)[2]
        return _weighted(constant(0.0, duals), self.constraints.limits.slope, limits, -1)

    def stiffness(self, weights: Tensor, duals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Jᵀ diag(weights) J and the regions' curvature, in parts.

        These are a diagonal in x (B, n), each inverter's block (B, 3, 3, H), and a diagonal in the
        magnitudes (B, M).
        """
        constraints = self.constraints
        bounds, regions, limits = constraints.split(weights)
        bend = (constraints.split(duals)[1] * constraints.bend).sum(1)[:, None, None]
        weighted = self.jacobian * regions[:, :, None]
        blocks = (weighted[:, :, None] * self.jacobian[:, :, :, None]).sum(1)
        return (
            (bounds * constraints.bounds.squares).sum(1),
            blocks.addcmul_(bend, self._square[..., None]),
            (limits * constraints.limits.squares).sum(1),
        )


def _weighted(total: Tensor, slopes: Tensor, rows: Tensor, sign: int) -> Tensor:
    """`total` + sign Σ_k slopes_k rows_k, for a few blocks (B, k, ·)."""
    for slope, row in zip(slopes.unbind(1), rows.unbind(1), strict=True):
        total = torch.addcmul(total, slope, row, value=sign)
    return total


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)

"""How the interior-point method reaches its linear algebra."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias

from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.problem import Problem
from diffoid.grid.flow import OperatingPoint
from diffoid.risk.tail import LowRank

Solve: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From a (B, n) and b (B, M) to s and J s, where K s = -(a + Jᵀ b) in the free variables and s is
0 in the others. J is the Jacobian of the magnitudes at `System.rows`."""


@dataclass
class Curvature(Batched):
    """The terms of the KKT matrix K in x, but for the network's Hessian and `System.sharing`."""

    diagonal: Tensor  # (B, n)
    inverters: Tensor  # (B, 3, 3, H), a block in each inverter's (d, p_c, q_c)
    rows: Tensor  # (B, M): K has Jᵀ diag(rows) J
    fairness: Tensor | None  # (B, H, 2): K has -F Fᵀ in p_c
    risk: LowRank | None  # in the levels, and without c_R


class KKTSolver(Protocol):
    """The network's derivatives at one point, as a `Batched` record, and solves with them."""

    @classmethod
    def at(
        cls,
        problem: Problem,
        point: OperatingPoint,
        multipliers: tuple[Tensor, Tensor] | None = None,
        sweeps: int | None = None,
    ) -> Self:
        """`multipliers` are the prices of the ports (B, P) and of the magnitudes (B, M).

        At the start there are none, and any convex guess will do. During the iteration the
        derivatives only steer, and may be as rough as `sweeps` of the tangent power flow leave
        them. With multipliers and no `sweeps` they are exact, for the backward pass.
        """

    def factorise(self, problem: Problem, curvature: Curvature, running: Tensor) -> Solve:
        """Factorise K where `running` (B,). An indefinite K is made convex, unless it is exact."""

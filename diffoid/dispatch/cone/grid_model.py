"""What the rounds need from a model of the network.

The 2M voltage limits of `System.rows` are stacked with v_max first, and measured in kW by
`System.row_scale`.
"""

from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.cone.program import Draft
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.system import System

_NO_LIMIT = 10.0  # pu


def voltage_limits(system: System) -> tuple[Tensor, Tensor]:
    """v_min and v_max (M,) of `System.rows`, both finite."""
    return system.v_min[system.rows], system.v_max[system.rows].clamp(max=_NO_LIMIT)


@dataclass
class GridPoint(Batched):
    """The network about one x. What the cone program holds exactly is zero here."""

    gradient: Tensor  # (B, n), of c_L losses
    hessian: Tensor  # (B, V, V) in the powers, of c_L losses + multipliers · excess
    jacobian: Tensor  # (B, M, V), of the excess over v_max
    excess: Tensor  # (B, 2M)


class GridModel(Protocol):
    exact: bool  # whether the cone program holds the network itself, and not a local model

    def declare(self, draft: Draft) -> cp.Expression | None:
        """Add the network to a program, and return the excess over each limit in it."""

    def about(self, problem: Problem, x: Tensor, current: Tensor, multipliers: Tensor) -> GridPoint:
        """The local model at x (B, n), where the ports carry `current` (B, P)."""

    def select(self, point: GridPoint, watched: Tensor, multipliers: Tensor) -> Tensor:
        """Which limits (B, 2M) the next program holds, after one that held `watched`."""

    def values(self, problem: Problem, point: GridPoint, watched: Tensor) -> dict[str, Tensor]:
        """The values of the parameters that `declare` made."""

    def spread(self, multipliers: Tensor, watched: Tensor) -> Tensor:
        """The program's multipliers as (B, 2M)."""

    def with_graph(
        self, problem: Problem, x: Tensor, point: GridPoint, multipliers: Tensor
    ) -> GridPoint:
        """`point` again, with the graph that gives the derivative of the solution."""

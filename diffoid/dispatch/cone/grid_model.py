"""What SQP needs from a model of the network, and that model of the AC network.

The 2M limits at `System.rows` are the rows of `Constraints.limits`, in kW.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import cvxpy as cp
import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.cone.program import Draft
from diffoid.dispatch.cone.solver import ABSENT
from diffoid.dispatch.constraints import limit_blocks
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.system import System
from diffoid.grid.flow import OperatingPoint, solve_currents

_SPARE_SLOTS = 24
_NEAR = 0.25  # of the largest excess: limits this close are watched along with those passed


@dataclass
class GridPoint(Batched):
    """The network about one x. What the cone program holds exactly is zero here."""

    gradient: Tensor  # (B, n), of c_L losses
    hessian: Tensor  # (B, V, V) in the powers, of c_L losses + multipliers · excess
    jacobian: Tensor  # (B, M, V), of the excess over the upper bound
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


class LinearisedGrid:
    """The AC network: losses to second order, and voltages to first.

    The program has slots for a few more limits than can bind at once, whatever the feeder.
    """

    exact = False

    def __init__(self, system: System) -> None:
        self._powers = len(system.directions)
        self._slots = min(2 * len(system.rows), self._powers + _SPARE_SLOTS)
        self._unit = float(system.rating.mean())

    def declare(self, draft: Draft) -> cp.Expression | None:
        # The solver adds the Jacobian's part.
        return draft.parameter("excess", self._slots) if self._slots else None

    def about(self, problem: Problem, x: Tensor, current: Tensor, multipliers: Tensor) -> GridPoint:
        system = problem.system
        point = OperatingPoint(system.row_network, problem.injection(x), current)
        tangent = point.solve_tangent(point.tangent_source(system.directions), 1e-11)
        response = point.bus_response(tangent)
        jacobian = response.real.mT * system.row_scale[:, None]
        by_row = row_prices(system, multipliers)
        price = point.price(problem.c_L, by_row)
        high, low = multipliers.tensor_split(2, 1)
        gradient = problem.power_gradient(point, price) - ((high - low)[:, None] @ jacobian)[:, 0]
        return GridPoint(
            gradient=system.lift(gradient),
            hessian=point.curvature(
                system.directions, tangent, response, price, problem.c_L, by_row
            ),
            jacobian=jacobian,
            excess=_excess(problem, point.voltage),
        )

    def select(self, point: GridPoint, watched: Tensor, multipliers: Tensor) -> Tensor:
        if not self._slots:
            return watched
        excess = point.excess
        held = torch.where(watched, excess, 0).amax(1, keepdim=True).clamp(min=0)
        missed = (excess > held + 1e-10 * self._unit).any(1, keepdim=True)
        worst = excess.amax(1, keepdim=True)
        wanted = excess > -_NEAR * worst
        binding = multipliers > 1e-6 * multipliers.amax(1, keepdim=True)
        if self._slots < excess.shape[1]:
            wanted &= ~_repeated(excess)
            binding &= multipliers > multipliers.topk(self._powers + 1).values[:, -1:]
        wanted |= watched
        score = torch.where(binding, torch.inf, torch.where(wanted, excess, -torch.inf))
        chosen = torch.zeros_like(watched).scatter_(1, score.topk(self._slots).indices, True)
        return torch.where(missed, chosen & wanted, watched)

    def values(self, problem: Problem, point: GridPoint, watched: Tensor) -> dict[str, Tensor]:
        rows, buses = self._rows(watched), point.jacobian.shape[1]
        if not self._slots:
            return {}
        jacobian = point.jacobian.take_along_dim((rows % buses)[..., None], 1)
        jacobian = problem.system.lift(torch.where(rows[..., None] < buses, jacobian, -jacobian))
        excess = torch.where(watched, point.excess / self._unit, -ABSENT)
        return {"jacobian": jacobian * problem.free[:, None], "excess": excess.gather(1, rows)}

    def spread(self, multipliers: Tensor, watched: Tensor) -> Tensor:
        return multipliers.new_zeros(watched.shape).scatter_(1, self._rows(watched), multipliers)

    def with_graph(
        self, problem: Problem, x: Tensor, point: GridPoint, multipliers: Tensor
    ) -> GridPoint:
        # The Jacobian matters only through the multipliers, so the gradient carries its graph.
        system, injection = problem.system, problem.injection(x)
        current, _ = solve_currents(system.row_network, injection)
        live = OperatingPoint(system.row_network, injection, current)
        price = live.price(problem.c_L, row_prices(system, multipliers))
        pull = system.lift(problem.power_gradient(live, price))
        gradient = point.gradient + (pull - pull.detach())
        return replace(point, gradient=gradient, excess=_excess(problem, live.voltage))

    def _rows(self, watched: Tensor) -> Tensor:
        """(B, slots): the watched limits in order, then others to fill the slots."""
        return (~watched).to(torch.uint8).argsort(dim=1, stable=True)[:, : self._slots]


def _repeated(excess: Tensor) -> Tensor:
    """All but the first of the limits that move as one, such as those along an idle line."""
    ordered, order = excess.sort(dim=1, descending=True, stable=True)
    same = torch.isclose(ordered[:, 1:], ordered[:, :-1], rtol=1e-9, atol=0)
    return torch.zeros_like(excess, dtype=torch.bool).scatter_(1, order[:, 1:], same)


def row_prices(system: System, multipliers: Tensor) -> Tensor:
    """(B, M) for each pu, from `multipliers` (B, 2M)."""
    high, low = multipliers.tensor_split(2, 1)
    return (high - low) * system.row_scale


def _excess(problem: Problem, magnitudes: Tensor) -> Tensor:
    return -limit_blocks(problem).at(magnitudes).flatten(1)

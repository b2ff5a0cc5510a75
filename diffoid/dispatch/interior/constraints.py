"""The inequalities of (13), stacked as one vector g(x) >= 0 in units of kW."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid.dispatch.problem import Problem
from diffoid.dispatch.system import System


@dataclass
class Constraints(Batched):
    """The rows, in order:

    floor     x >= lower, which is (14i) for d and ℓ, and p_c >= 0
    ceiling   x <= upper
    wedge     the minimum power factor, (14e) and (14f); or p_c <= d where there is none
    circle    the rating, (14c)
    voltage   (13e), first v_max and then v_min

    A row that does not apply is held far from binding, which spares the solver any masks.
    """

    system: System
    floor: Tensor  # (B, n)
    ceiling: Tensor  # (B, n)
    bounded_below: Tensor  # (B, n), 1 or 0
    bounded_above: Tensor  # (B, n), 1 or 0
    wedge_slack: Tensor  # (B, H), 1 where the inverter cannot curtail
    circle_slack: Tensor  # (B, H), 1 where it has no q_c either
    v_min: Tensor  # (B, M)
    v_max: Tensor  # (B, M)

    @classmethod
    def of(cls, problem: Problem) -> "Constraints":
        system = problem.system
        free_d, free_p, free_q, free_loads = system.split(problem.free)
        never = torch.zeros_like(free_d)
        below = torch.cat([free_d, free_p, never, free_loads], 1)
        above = torch.cat([free_d, never, never, free_loads], 1)
        batch = len(below)
        return cls(
            system=system,
            floor=torch.where(below, problem.lower, -1),
            ceiling=torch.where(above, problem.upper, 1),
            bounded_below=below.double(),
            bounded_above=above.double(),
            wedge_slack=(~free_p).double(),
            circle_slack=(~free_p & ~free_q).double(),
            v_min=system.v_min[system.rows].expand(batch, -1),
            v_max=system.v_max[system.rows].expand(batch, -1),
        )

    def split(self, rows: Tensor) -> tuple[Tensor, ...]:
        """floor, ceiling, the two wedges, circle, v_max and v_min."""
        size, variables, buses = self.system.inverters, self.floor.shape[1], self.v_min.shape[1]
        return tuple(
            rows.split_with_sizes([variables, variables, size, size, size, buses, buses], 1)
        )


class LinearisedConstraints:
    """g and its Jacobian at one x. The voltages' own Jacobian is left to the caller."""

    def __init__(self, constraints: Constraints, x: Tensor, voltage: Tensor) -> None:
        self.constraints = constraints
        self.system = system = constraints.system
        presumed, curtailment, reactive, _ = system.split(x)
        output = presumed - curtailment
        self.along, self.across = system.wedge
        self.output_share, self.reactive_share = output / system.rating, reactive / system.rating
        # An inverter that cannot curtail has no power factor limit, or no q_c either.
        opening = torch.addcmul(constraints.wedge_slack, self.along, output)
        lean = self.across * reactive
        used = torch.addcmul(output * self.output_share, reactive, self.reactive_share)
        self.values = torch.cat(
            [
                constraints.bounded_below * x - constraints.floor,
                constraints.ceiling - constraints.bounded_above * x,
                opening + lean,
                opening - lean,
                (system.rating - used) / 2 + constraints.circle_slack,
                (constraints.v_max - voltage) * system.row_scale,
                (voltage - constraints.v_min) * system.row_scale,
            ],
            1,
        )

    def change(self, step: Tensor, voltage_step: Tensor) -> Tensor:
        """The change of g along `step` (B, n), which moves the voltages by `voltage_step`."""
        presumed, curtailment, reactive, _ = self.system.split(step)
        output = presumed - curtailment
        opening, lean = self.along * output, self.across * reactive
        rise = voltage_step * self.system.row_scale
        return torch.cat(
            [
                self.constraints.bounded_below * step,
                -self.constraints.bounded_above * step,
                opening + lean,
                opening - lean,
                -torch.addcmul(self.output_share * output, self.reactive_share, reactive),
                -rise,
                rise,
            ],
            1,
        )

    def pull(self, duals: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of -duals · g: in x (B, n) with the voltages held, and in those (B, M)."""
        floor, ceiling, first, second, circle, high, low = self.constraints.split(duals)
        output = torch.addcmul(circle * self.output_share, self.along, first + second, value=-1)
        reactive = torch.addcmul(circle * self.reactive_share, self.across, second - first)
        gradient = torch.addcmul(
            self.constraints.bounded_above * ceiling,
            self.constraints.bounded_below,
            floor,
            value=-1,
        )
        gradient[:, : 3 * self.system.inverters] += torch.cat([output, -output, reactive], 1)
        return gradient, (high - low) * self.system.row_scale

    def stiffness(self, weights: Tensor, duals: Tensor) -> tuple[Tensor, ...]:
        """Jᵀ diag(weights) J and the circles' curvature, in parts.

        Returns the diagonal in x (B, n); each inverter's entries (B, H) for output², output ×
        q_c and q_c²; and the diagonal in the voltages (B, M).
        """
        floor, ceiling, first, second, circle, high, low = self.constraints.split(weights)
        bend = self.constraints.split(duals)[4] / self.system.rating
        both, by_output = first + second, circle * self.output_share
        return (
            torch.addcmul(
                self.constraints.bounded_below * floor, self.constraints.bounded_above, ceiling
            ),
            torch.addcmul(bend, by_output, self.output_share).addcmul_(both, self.along.square()),
            torch.addcmul(
                by_output * self.reactive_share, first - second, self.along * self.across
            ),
            torch.addcmul(bend, circle, self.reactive_share.square()).addcmul_(
                both, self.across.square()
            ),
            (high + low) * self.system.row_scale.square(),
        )

"""The tail scenarios as rows of the cone program, (14g) and (14h).

Newton's method cannot find hinges that are much narrower than its steps. These rows are added
below cvxpy, because their number changes from one solve to the next.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from diffoid.dispatch.cone.cones import POS, ZERO
from diffoid.dispatch.cone.conic import ConeProgram
from diffoid.dispatch.problem import Problem
from diffoid.risk.hinge import hinge, unit_hinge
from diffoid.risk.tail import ANCHOR_WEIGHT, Tail, Widths

_TOUCHING = (-1.0, -0.8, -0.4, 0.0, 0.4, 0.8, 1.0)  # half-widths at which lines touch a hinge


@dataclass(frozen=True)
class LiteralRisk:
    """c_R φ on K scenarios, in the program's units. Each hinge is the largest of T lines."""

    excess: np.ndarray  # (K + 1, R), the scenarios and the anchor less the centre's levels
    reachable: np.ndarray  # (K + 1, R) bool, the hinges that some d in D makes positive
    level_map: np.ndarray  # (R, n), from the step to the levels
    weight: np.ndarray  # (R,)
    price: float  # c_R
    mass: float  # S(1 - β)
    others: int  # S - K, the scenarios that count as having no surplus
    slopes: np.ndarray  # (T,), of the lines
    inner: np.ndarray  # (T, R), the lines at zero
    outer: np.ndarray  # (T,)

    def extend(self, program: ConeProgram, step: slice) -> ConeProgram:
        """`program` with more variables and rows after its own."""
        count, size = len(self.excess) - 1, len(self.weight)
        scenario, term = self.reachable.nonzero()
        hinges, width = len(term), len(program.q)
        picks = sparse.eye_array(size, format="csr")[term]
        anchored = self.weight[term] * (scenario == count)
        sums = sparse.csr_array(
            (self.weight[term] - anchored, (scenario, np.arange(hinges))), (count + 1, hinges)
        )
        moves = sparse.csr_array(self.level_map) @ sparse.eye_array(width, format="csr")[step]
        own_u, own_y = sparse.eye_array(hinges), sparse.eye_array(count + 1)
        # The columns are the program's, the change of the levels, u, y and α. The last y stands
        # for all the other scenarios.
        blocks = [
            [program.A, None, None, None, None],
            [moves, -sparse.eye_array(size), None, None, None],
        ]
        bounds = [program.b, np.zeros(size)]
        for slope, inner, outer in zip(self.slopes, self.inner, self.outer, strict=True):
            alpha = sparse.csr_array(np.full((count + 1, 1), -slope))
            blocks += [
                [None, -slope * picks, -own_u, None, None],
                [None, None, slope * sums, -own_y, alpha],
            ]
            bounds += [-slope * self.excess[scenario, term] - inner[term]]
            bounds += [np.full(count + 1, -outer)]
        A = sparse.block_array(blocks, format="csc")
        A.eliminate_zeros()
        A.sort_indices()
        # Past 1 the others' share only holds α up. A variable at no cost would drift away.
        shares = np.append(np.ones(count), np.clip(self.others, 1, 2 * self.mass + 1)) / self.mass
        q = np.concatenate([np.zeros(size), ANCHOR_WEIGHT * anchored, shares, [1.0]])
        P = sparse.block_diag([program.P, sparse.csc_array((len(q), len(q)))], format="csc")
        inequalities = len(self.slopes) * (hinges + count + 1)
        return replace(
            program,
            P=P,
            q=np.concatenate([program.q, self.price * q]),
            A=A,
            b=np.concatenate(bounds),
            cones=(*program.cones, (ZERO, size, 1), (POS, inequalities, 1)),
        )


@dataclass(frozen=True)
class LiteralTail:
    """The tail of a single instance. `widths` None gives the paper's exact hinges."""

    tail: Tail
    widths: Widths | None

    def about(self, problem: Problem, centre: Tensor, unit: float) -> LiteralRisk:
        """For the program that is centred on `centre` (1, n), with powers in `unit` kW."""
        tail = self.tail
        scenarios, size = torch.cat([tail.scenarios[0].T, tail.anchor]), tail.weight.shape[1]
        touching = centre.new_tensor((-1.0, 1.0) if self.widths is None else _TOUCHING)
        slopes = unit_hinge(touching / 2 + 0.5)[1]
        at_zero = hinge(touching, centre.new_ones(())) - slopes * touching
        widths = self.widths or Widths(centre.new_zeros(1, size), centre.new_zeros(1, 1))
        level_map = torch.eye(size, centre.shape[1], dtype=centre.dtype, device=centre.device)
        if problem.level_map is not None:
            level_map = problem.level_map.dense()[0]
        lowest = (level_map * problem.lower).minimum(level_map * problem.upper).sum(1)
        arrays = {
            "excess": (scenarios - problem.level(centre)) / unit,
            "reachable": (scenarios + widths.inner > lowest) & (tail.weight > 0),
            "level_map": level_map * problem.free,
            "weight": tail.weight[0],
            "slopes": slopes,
            "inner": at_zero[:, None] * widths.inner / unit,
            "outer": at_zero * widths.outer[0] / unit,
        }
        return LiteralRisk(
            price=float(problem.c_R / problem.price_scale()),
            mass=float(tail.mass),
            others=tail.count - tail.scenarios.shape[2],
            **{name: array.cpu().numpy() for name, array in arrays.items()},
        )

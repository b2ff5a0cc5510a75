"""A batch of B instances of problem (13), in float64, and what a back end makes of it."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from diffoid._batch import Batched
from diffoid._compiled import compiles
from diffoid.dispatch.system import System
from diffoid.grid.flow import OperatingPoint, magnitude
from diffoid.grid.operators import affine
from diffoid.risk.ensemble import Ensemble
from diffoid.risk.tail import LowRank, Widths

NARROWEST_HINGE = 1e-6  # of the mean rating
_LITTLE_WORK = 2e8  # instances × n³; by estimate, a few milliseconds of a GPU's float64


class Status(IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    NOT_CONVERGED = 2
    COLLAPSE = 3
    INEXACT = 4


@dataclass
class LevelMap(Batched):
    """From x to the R levels of φ. Each variable adds to one level, by its weight."""

    index: Tensor  # (B, n)
    weight: Tensor  # (B, n)
    count: int  # R

    def dense(self) -> Tensor:
        """(B, R, n)."""
        zeros = self.weight.new_zeros(len(self.weight), self.count, self.weight.shape[1])
        return zeros.scatter(1, self.index[:, None], self.weight[:, None])


@dataclass
class WarmStart(Batched):
    """The answer to similar instances. It need not be feasible, and has no graph."""

    x: Tensor  # (B, n)
    price: Tensor  # (B, N), as `Solution.row_price` but for all rows
    usable: Tensor  # (B,) bool


@dataclass
class Problem(Batched):
    """All of (13) but the scenarios. See `System` for the n variables x, `Constraints` for g(x).

    The objective is c_L losses + linear · x + Σ_h group_h ‖(p_c, q_c)_h‖ + c_F ‖Π p_c‖ + c_R φ.
    """

    system: System
    load_injection: Tensor  # (B, Z, P), of the loads that are not variables
    load_p: Tensor  # (B, L), as forecast
    load_q: Tensor  # (B, L)
    rest: Tensor  # (B, n), no control: what a variable that is not free stays at
    free: Tensor  # (B, n) bool
    lower: Tensor  # (B, n); with `upper`, the set D. Entries for p_c and q_c are not bounds.
    upper: Tensor  # (B, n)
    limit_lower: Tensor  # (B, N), on the magnitudes of `System.limits`
    limit_upper: Tensor  # (B, N)
    c_L: Tensor  # (B,)
    c_R: Tensor  # (B,)
    c_F: Tensor | None  # (B,)
    linear: Tensor  # (B, n): c_P on p_c, and a tie-break where d and ℓ trade one for one
    group: Tensor  # (B, H): c_z
    level_map: LevelMap | None  # None takes d for the levels
    start: WarmStart | None = None  # a hint, which a back end may ignore
    reserve: Tensor | None = None  # (B, H), the part of d that is neither curtailed nor gives q_c

    def launch_bound(self) -> bool:
        """Whether to do needless arithmetic rather than wait for the device to tell.

        That holds for small dense problems in torch, whose time goes into launching operations.
        """
        work = len(self.rest) * self.rest.shape[1] ** 3
        return work < _LITTLE_WORK and not (compiles(self.rest) or self.system.sparse_kkt)

    def kept_output(self) -> Tensor:
        """(B, H): `reserve`, or zeros."""
        return torch.zeros_like(self.group) if self.reserve is None else self.reserve

    def row_limits(self) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds (B, M) at `System.rows`."""
        rows = self.system.rows
        return self.limit_lower.index_select(1, rows), self.limit_upper.index_select(1, rows)

    def row_excess(self, current: Tensor) -> Tensor:
        """(B, M) in pu: how far `current` (B, P) takes each of `System.rows` past a bound."""
        size, (lower, upper) = (
            magnitude(self.system.row_network.bus_phasor(current)),
            self.row_limits(),
        )
        return (size - upper).maximum(lower - size)

    def injection(self, x: Tensor) -> Tensor:
        """(B, Z, P) at x (B, n)."""
        system, terms = self.system, self.system.power_terms
        added = (x @ system.variable_map).view(len(x), terms, -1, 2)
        added = torch.view_as_complex(added)
        if missing := self.load_injection.shape[1] - terms:
            added = torch.nn.functional.pad(added, (0, 0, 0, missing))
        return self.load_injection + added

    def power_gradient(self, point: OperatingPoint, price: Tensor) -> Tensor:
        """The gradient (B, V) in the powers, from the `price` (B, P) at each port."""
        return self._term_prices(point, price) @ self.system.power_map.mH

    def gradient(self, point: OperatingPoint, price: Tensor) -> Tensor:
        """The same in x (B, n), with that of the linear costs."""
        return affine(self.linear, self._term_prices(point, price), self.system.variable_map.mH)

    def _term_prices(self, point: OperatingPoint, price: Tensor) -> Tensor:
        if self.system.power_terms > 1:
            price = price[:, None] * point.term_factor
        return torch.view_as_real(price).flatten(1)

    def level(self, x: Tensor) -> Tensor:
        """(B, R), the argument of φ. The map is linear."""
        if (levels := self.level_map) is None:
            return self.system.split(x).presumed
        return x.new_zeros(len(x), levels.count).scatter_add(1, levels.index, levels.weight * x)

    def level_gradient(self, gradient: Tensor) -> Tensor:
        """The transpose of `level`: (B, R) to (B, n), or (B, K, R) to (B, K, n)."""
        if (levels := self.level_map) is None:
            return torch.nn.functional.pad(gradient, (0, self.rest.shape[1] - gradient.shape[-1]))
        if gradient.ndim == 3:
            return gradient.take_along_dim(levels.index[:, None], 2) * levels.weight[:, None]
        return gradient.gather(1, levels.index) * levels.weight

    def hessian(self, network: Tensor, risk: LowRank | None) -> Tensor:
        """(B, n, n), from a Hessian (B, V, V) in the powers and that of φ."""
        hessian, size = self.system.lift(self.system.lift(network, 2), 1), self.system.inverters
        if risk is not None and self.level_map is None:
            hessian[:, :size, :size].addcmul_(risk.dense(), self.c_R[:, None, None])
        elif risk is not None:
            half = self.level_gradient(risk.dense() * self.c_R[:, None, None])
            hessian += self.level_gradient(half.mT)
        return hessian

    def pin(self, x: Tensor) -> Tensor:
        """x with each variable that is not free at its value, graph included."""
        return torch.where(self.free, x, self.rest)

    def price_scale(self) -> Tensor:
        """(B, 1), positive: about what a kW of control costs. Tolerances are relative to it."""
        return self._price_scale

    @cached_property
    def _price_scale(self) -> Tensor:
        scale = self.linear.amax(1) + self.group.amin(1) + self.c_L / 10 + self.c_R / 100
        scale = scale if self.c_F is None else scale + self.c_F
        return torch.where(scale > 0, scale, 1).detach()[:, None]


@dataclass
class Risk(Batched):
    """The scenarios of a `Problem`, and how they are smoothed."""

    ensemble: Ensemble
    smoothing: float
    widths: Widths  # with a floor of a few hundredths of a watt
    wide: Widths  # where to start from when `widths` are too narrow for Newton's method; no graph


@dataclass
class Solution:
    """A back end's answer. Every tensor is finite, also for the elements that failed.

    The layer replays x on the AC network, checks the limits once more and words the status.
    """

    x: Tensor  # (B, n) with the implicit gradient; if infeasible, the least violation found
    status: Tensor  # (B,) of Status
    residual: Tensor  # (B,), of the optimality conditions
    rows: Tensor  # (M,): where the back end held the limits
    row_price: Tensor  # (B, M): the upper bound's multiplier less the lower's, for each pu
    notes: dict[int, str] = field(default_factory=dict)  # the cause of a failure, by element
    remedy: str | None = None  # for a limit that cannot be met, see `Limit.explain`
    # Plan fields that a relaxation sets itself. "objective" holds the user's own costs alone.
    overrides: dict[str, Tensor] = field(default_factory=dict)


class Backend(Protocol):
    def solve(self, problem: Problem, risk: Risk | None, parameters: dict[str, Tensor]) -> Solution:
        """`parameters` holds the values (B, ...) of the user's own cvxpy parameters."""

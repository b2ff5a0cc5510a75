"""The homes' `Supply` of relief, and K limits' need for it: a convex quadratic program.

It is separable but for those K rows. So a Newton step in their prices needs a K × K matrix, or
sparse factors of the network, and never a matrix of homes by homes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from diffoid._batch import Batched, apply_matrix
from diffoid.dispatch.envelopes.slopes import Slopes


@dataclass
class Market(Batched, ABC):
    """Powers are in units of a mean rating, and each row's steepest slope is 1."""

    capacity: Tensor  # (B, G, H)
    cheapest: Tensor  # (B, G, H)
    ramp: Tensor  # (B, G, H), the range of prices over which a step is taken
    need: Tensor  # (B, K)

    # A row may fall short by this much for each unit of its price. So there always is a solution,
    # also where rows repeat, and the margins make up the difference.
    give: ClassVar[float] = 1e-7
    tolerance: ClassVar[float] = 1e-10

    @abstractmethod
    def worth(self, prices: Tensor) -> Tensor:
        """(B, H) of each home's relief, at the rows' `prices` (B, K)."""

    @abstractmethod
    def met(self, relief: Tensor) -> Tensor:
        """(B, K), the transpose of `worth`."""

    @abstractmethod
    def factorise(
        self, stiffness: Tensor, diagonal: Tensor, rows: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Solves with the slope of `spare` in the chosen `rows`, plus a `diagonal`; both (B, K).

        `stiffness` (B, H) is the slope of the relief.
        """

    def taken(self, prices: Tensor) -> Tensor:
        """(B, G, H) the share of each step that pays at the `prices` (B, K)."""
        return ((self.worth(prices)[:, None] - self.cheapest) / self.ramp).clamp(0, 1)

    def relief(self, taken: Tensor) -> Tensor:
        return (self.capacity * taken).sum(1)

    def spare(self, prices: Tensor, relief: Tensor) -> Tensor:
        """(B, K). At the solution it is 0 where a price is positive, and nowhere negative."""
        return self.met(relief) + self.give * prices - self.need

    def stiffness(self, taken: Tensor) -> Tensor:
        return (((taken > 0) & (taken < 1)) * self.capacity / self.ramp).sum(1)


@dataclass
class DenseMarket(Market):
    slopes: Tensor  # (B, K, H)

    def worth(self, prices: Tensor) -> Tensor:
        return (prices[:, None] @ self.slopes)[:, 0]

    def met(self, relief: Tensor) -> Tensor:
        return apply_matrix(self.slopes, relief)

    def factorise(
        self, stiffness: Tensor, diagonal: Tensor, rows: Tensor
    ) -> Callable[[Tensor], Tensor]:
        slopes = self.slopes * rows[..., None]
        matrix = (slopes * stiffness[:, None]) @ slopes.mT
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(self.give + diagonal)
        factor = torch.linalg.cholesky_ex(matrix).L
        return lambda values: torch.cholesky_solve((values * rows)[..., None], factor)[..., 0]


@dataclass
class SparseMarket(Market):
    """Its K rows are all those of `slopes`."""

    slopes: Slopes
    give, tolerance = 1e-5, 1e-7  # thousands of rows are nearly alike, and the factors lose digits

    def worth(self, prices: Tensor) -> Tensor:
        return self.slopes.worth(prices * self._weights)

    def met(self, relief: Tensor) -> Tensor:
        return self.slopes.rise(relief) * self._weights

    def factorise(
        self, stiffness: Tensor, diagonal: Tensor, rows: Tensor
    ) -> Callable[[Tensor], Tensor]:
        parts = rows * self._weights, stiffness, torch.where(rows, self.give + diagonal, 1)
        each = zip(*(part.numpy(force=True) for part in parts), strict=True)
        solvers = [self.slopes.network.factorise(*instance) for instance in each]

        def solve(values: Tensor) -> Tensor:
            pairs = zip(solvers, (values * rows).numpy(force=True), strict=True)
            return torch.from_numpy(np.stack([own(right) for own, right in pairs])).to(
                values.device
            )

        return solve

    @property
    def _weights(self) -> Tensor:
        return self.slopes.movable / self.slopes.scale

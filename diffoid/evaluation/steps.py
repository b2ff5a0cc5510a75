"""The one type for a batch of steps."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from diffoid._record import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps(Record):
    """T steps, each with what was known beforehand and M outcomes. Indexing takes steps.

    Attributes:
        features: (T, ...) all that a policy may know, besides the planned loads.
        pv: (T, H) or (T, M, H), the available power in kW that came.
        load_p, load_q: (T, L) or (T, M, L), the loads that came, in kW and kvar.
        day: (T,) a number for each day, or (T, M) where the outcomes are days apart.
        planned_load_p, planned_load_q: (T, L) what the plans are made for; by default the loads.
    """

    features: Tensor
    pv: Tensor
    load_p: Tensor
    load_q: Tensor
    day: Tensor
    planned_load_p: Tensor | None = None
    planned_load_q: Tensor | None = None

    @property
    def _batch(self) -> Tensor:
        return torch.arange(len(self), device=self.pv.device)

    def __len__(self) -> int:
        return len(self.pv)

    def __bool__(self) -> bool:
        return len(self) > 0

    def __getitem__(self, steps: Any) -> Self:
        return self._map(lambda value: value[steps])


def steps_of(pv: Tensor, load_p: Tensor, load_q: Tensor) -> Steps:
    """Steps of one day, whose only feature is their number; see `look_up`."""
    rows = torch.arange(len(pv), device=pv.device)
    return Steps(features=rows, pv=pv, load_p=load_p, load_q=load_q, day=torch.zeros_like(rows))


def row_numbers(steps: Steps) -> Tensor:
    return steps._batch


def planned_loads(steps: Steps) -> dict[str, Tensor]:
    """The layer's `load_p` and `load_q`."""
    return {
        "load_p": steps.load_p if steps.planned_load_p is None else steps.planned_load_p,
        "load_q": steps.load_q if steps.planned_load_q is None else steps.planned_load_q,
    }


def outcomes(steps: Steps) -> list[Tensor]:
    """`pv`, `load_p` and `load_q`, each as (T, M, ·)."""
    powers = [x if x.ndim == 3 else x[:, None] for x in (steps.pv, steps.load_p, steps.load_q)]
    count = max(power.shape[1] for power in powers)
    return [power.expand(-1, count, -1) for power in powers]


def daily_sum(steps: Steps, values: Tensor) -> np.ndarray:
    """(days,) from `values` (T, M)."""
    day = steps.day.reshape(len(steps), -1).expand_as(values).unique(return_inverse=True)[1]
    return np.bincount(day.flatten().cpu().numpy(), values.double().flatten().cpu().numpy())


def daily_mean(steps: Steps, values: Tensor) -> np.ndarray:
    return daily_sum(steps, values) / daily_sum(steps, torch.ones_like(values))

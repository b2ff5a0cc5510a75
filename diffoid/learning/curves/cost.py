"""The simulated cost as a function of the curves, with no work for steps in which none can act."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from diffoid.evaluation.policies import Dispatch, NoControl, Policy, WithCurves
from diffoid.evaluation.prices import Prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, outcomes, row_numbers, steps_of
from diffoid.grid.control.curves import Curves, share_at
from diffoid.grid.feeder import Feeder, internals

_BATCH_VALUES = 500_000  # of the voltages that hold a graph at one time
# Steps times buses: the most that are tuned on whole, and how many a sample of more has.
_WHOLE_VALUES, _SAMPLE_VALUES, _FEWEST_STEPS = 1_000_000, 100_000, 32
_EVEN_SHARE = 0.25  # of a sample; the rest goes by the exports, as the costs do


def tuning_sample(feeder: Feeder, export: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The rows to tune on, and the weight of each in an unbiased mean over all the steps.

    Where all are too many, they are drawn at even distances along the steps in order of their
    export, which covers every level of it.

    Args:
        export: (T,) the whole feeder's PV less its load, in each step.
    """
    buses, rows = len(feeder.bus_names), torch.arange(len(export), device=export.device)
    count = max(_FEWEST_STEPS, _SAMPLE_VALUES // buses)
    if len(rows) <= max(count, _WHOLE_VALUES // buses):
        return rows, torch.full_like(rows, 1 / len(rows), dtype=torch.float64)
    export, order = export.double().sort()
    stress = (export - export.median()).clamp(min=0).square()
    chance = _EVEN_SHARE * stress.mean().clamp(min=1e-30) + (1 - _EVEN_SHARE) * stress
    chance = chance / chance.sum()
    marks = chance.new_tensor((np.arange(count) + np.random.default_rng(seed).random()) / count)
    drawn, times = torch.searchsorted(chance.cumsum(0)[:-1], marks).unique(return_counts=True)
    return order[drawn], times / (count * len(rows) * chance[drawn])


class CurveCost:
    """The mean cost of an hour over `steps`. A policy sees their row numbers as features.

    Args:
        shares: (T,) the weight of each step in that mean; by default all weigh alike.
    """

    @torch.no_grad()
    def __init__(
        self, feeder: Feeder, steps: Steps, prices: Prices, shares: Tensor | None = None
    ) -> None:
        steps = steps_of(steps.pv, steps.load_p, steps.load_q)
        self.feeder, self.steps, self.prices = feeder, steps, prices
        even = steps.pv.new_full((len(steps),), 1 / len(steps), dtype=torch.float64)
        self.shares = even if shares is None else shares
        self._sites = internals(feeder).sites(steps.pv.device)
        self.free = evaluate(WithCurves(NoControl(feeder), Curves()), steps, prices)
        self._free_cost = self.shares * self.free.cost.mean(1)
        pv, load_p, _ = outcomes(steps)
        self._output = pv.amax(1).minimum(self._sites.rating)
        self._export = self._output - self._sites.home_load(load_p.amin(1).double())
        self._rows = max(1, _BATCH_VALUES // (pv.shape[1] * len(feeder.bus_names)))

    def __call__(self, policy: Callable[[], WithCurves], planned: Tensor | None = None) -> float:
        """Any gradient flows back at once, batch by batch.

        Args:
            planned: (T,) bool, the steps in which the policy under the curves may act.
        """
        with torch.no_grad():
            first = policy()
            acting = self.may_act(first.curves)
            acting = acting if planned is None else acting | planned
        cost = float(self._free_cost[~acting].sum())
        steps, shares = self.steps[acting], self.shares[acting]
        for rows in self._batches(first.policy, steps):
            part = shares[rows] @ evaluate(policy(), steps[rows], self.prices).cost.double().mean(1)
            if part.requires_grad:
                part.backward()
            cost += part.item()
        return cost

    def may_act(self, curves: Curves) -> Tensor:
        """(T,) bool. Elsewhere, the curves ask for nothing at the voltages with no control."""
        sites = self._sites
        highest = self.free.highest.amax(1, keepdim=True) * sites.bus_scale
        lowest = self.free.lowest.amin(1, keepdim=True) * sites.bus_scale
        acting = torch.zeros_like(self._output, dtype=torch.bool)
        if curves.export_limit is not None:
            acting |= self._export > curves.export_limit.to(highest)
        if curves.volt_watt is not None:
            acting |= (share_at(curves.volt_watt.to(highest), highest) < 1) & (self._output > 0)
        if curves.volt_var is not None:
            points = curves.volt_var.to(highest)
            acting |= (share_at(points, highest) < 0) | (share_at(points, lowest) > 0)
        return acting.any(1) | self.free.collapsed.any(1)

    def _batches(self, policy: Policy, steps: Steps) -> list[Tensor]:
        batches = policy.batches(steps) if isinstance(policy, Dispatch) else [row_numbers(steps)]
        return [rows for batch in batches for rows in batch.split(self._rows) if len(rows)]

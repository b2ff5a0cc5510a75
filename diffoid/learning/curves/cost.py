"""The simulated cost as a function of the curves, with no work for steps in which none can act."""

from collections.abc import Callable

import torch
from torch import Tensor

from diffoid.evaluation.policies import Dispatch, NoControl, Policy, WithCurves
from diffoid.evaluation.prices import Prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import Steps, outcomes, row_numbers, steps_of
from diffoid.grid.control.curves import Curves, share_at
from diffoid.grid.feeder import Feeder, internals

_BATCH_VALUES = 500_000  # of the voltages that hold a graph at one time


class CurveCost:
    """The mean cost of an hour over `steps`. A policy sees their row numbers as features."""

    @torch.no_grad()
    def __init__(self, feeder: Feeder, steps: Steps, prices: Prices) -> None:
        steps = steps_of(steps.pv, steps.load_p, steps.load_q)
        self.feeder, self.steps, self.prices = feeder, steps, prices
        self._sites = internals(feeder).sites(steps.pv.device)
        self.free = evaluate(WithCurves(NoControl(feeder), Curves()), steps, prices)
        self._free_cost = self.free.cost.sum(1)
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
        cost, share = float(self._free_cost[~acting].sum()), 1 / self.free.cost.numel()
        steps = self.steps[acting]
        for rows in self._batches(first.policy, steps):
            part = evaluate(policy(), steps[rows], self.prices).cost.sum()
            if part.requires_grad:
                (share * part).backward()
            cost += part.item()
        return share * cost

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

"""The places whose limits bind in a layer's plans."""

import numpy as np
import pandas as pd

from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.grid.feeder import Feeder

_LEAST_PRICE = 1e-2  # for a pu or a whole rating; a limit with room keeps a trace of a price


class Binding:
    """Counts the steps in which each bus's upper limit, or each branch's rating, has a price.

    It is a forward hook: `with layer.register_forward_hook(binding): ...`.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._names = {"bus": feeder.bus_names, "branch": feeder.branch_names}
        self._steps = {kind: np.zeros(len(names), int) for kind, names in self._names.items()}

    def __call__(self, layer: object, arguments: object, plan: Plan | Envelope) -> None:
        for kind, price in ("bus", plan.v_max_price), ("branch", plan.loading_price):
            if price.numel():
                self._steps[kind] += (price[plan.solved] > _LEAST_PRICE).sum(0).cpu().numpy()

    def table(self) -> pd.DataFrame:
        """Those that bind most often come first."""
        rows = [
            (kind, number, self._names[kind][number], steps[number])
            for kind, steps in self._steps.items()
            for number in np.flatnonzero(steps)
        ]
        rows.sort(key=lambda row: -row[-1])
        return pd.DataFrame(rows, columns=["kind", "number", "name", "steps"])

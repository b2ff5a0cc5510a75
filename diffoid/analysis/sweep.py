"""Grids of weights, solved in one batch and simulated, and the frontier of cost against risk."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid.analysis.arguments import NUMBERS, Arguments
from diffoid.dispatch.layer import OIDLayer
from diffoid.evaluation.policies import Controls, Planned
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import evaluate
from diffoid.evaluation.steps import steps_of


@torch.no_grad()
def sweep(
    layer: OIDLayer,
    forecast: TensorLike,
    scenarios: TensorLike | None,
    load_p: TensorLike,
    load_q: TensorLike,
    pv: TensorLike,
    *,
    grid: Mapping[str, Sequence[float] | np.ndarray | Tensor],
    prices: Prices = None,
    loads: tuple[TensorLike, TensorLike] | None = None,
    **arguments: Any,
) -> pd.DataFrame:
    """Solve a batch (...) at every point of a grid of weights, and simulate each plan.

    Args:
        pv: (..., M, H) the outcomes to simulate, the same at every point.
        grid: the values of each weight to vary, such as `{"c_R": [1, 2, 4], "beta": [0.9, 0.95]}`.
        prices: keywords of `Outcome.cost`.
        loads: the active and the reactive loads (..., M, L) of the outcomes, if they vary too.
        arguments: further keywords of the layer, which stay fixed.

    Returns:
        One row for each point, with its weights and these means over the batch and the outcomes:
        `cost` and its parts `procurement`, `losses` and `overvoltage`; `overvoltage_rate`;
        `curtailed_kw`; `inverters_called`; and `solved`, the share of plans that were. A plan
        that was not solved counts as no control. `on_frontier` marks the points that no other
        beats in both `procurement + losses` and `overvoltage_rate`. `collapse_rate` is the share
        of outcomes with no power flow, which count in the cost and in `overvoltage_rate`.
    """
    points = _points(grid, arguments)
    given = {"forecast": forecast, "scenarios": scenarios, "load_p": load_p, "load_q": load_q}
    inputs = Arguments(layer, given | arguments)
    varied = {
        name: torch.tensor(points[name].to_numpy(), device=inputs.device).reshape(
            -1, *[1] * len(inputs.batch)
        )
        for name in points
    }
    inputs.add("pv", pv)
    sun, batch = inputs.tensors["pv"], inputs.batch
    real = [inputs.tensors[name].unsqueeze(-2) for name in ("load_p", "load_q")]
    if loads is not None:
        size = len(layer.feeder.load_names), "load"
        real = [checks.as_tensor("loads", load, inputs.device, size=size) for load in loads]
        checks.batch_shape(
            {
                "pv": sun.shape[:-1],
                "loads": real[0].shape[:-1],
                "their reactive part": real[1].shape[:-1],
            }
        )
    steps = steps_of(*(checks.flatten_batch(power, batch, 2) for power in (sun, *real)))
    prices = all_prices(prices, layer.max_loading)
    plans, rows = layer(**given, **varied, **arguments), []
    everyone = torch.ones(batch, dtype=torch.bool, device=inputs.device)
    for index in range(len(points)):
        plan = plans[index]._index(everyone.shape, everyone)
        scores = evaluate(Planned(layer.feeder, Controls.of(plan)), steps, prices)
        measures = {"cost": scores.cost, **scores.parts} | {
            "overvoltage_rate": scores.unsafe,
            "curtailed_kw": scores.curtailed,
            "inverters_called": plan.selected.sum(-1),
            "solved": plan.solved,
            "collapse_rate": scores.collapsed,
        }
        rows.append({name: float(value.double().mean()) for name, value in measures.items()})
    table = points.join(pd.DataFrame(rows))
    table.insert(len(table.columns) - 1, "on_frontier", _on_frontier(table))
    return table


def _points(grid: Mapping[str, Any], fixed: Mapping[str, Any]) -> pd.DataFrame:
    if not grid:
        raise ValueError('grid is empty; give one such as {"c_R": [1, 2, 4]}')
    axes = []
    for name, values in grid.items():
        checks.require_choice("a key of grid", name, NUMBERS)
        if name in fixed:
            raise ValueError(f"{name} is both in grid and fixed; leave one out")
        axis = checks.as_tensor(f"grid[{name!r}]", values, torch.device("cpu"))
        if axis.ndim != 1 or not len(axis):
            raise ValueError(f"grid[{name!r}] has shape {tuple(axis.shape)}; give a list of values")
        axes.append(axis.tolist())
    return pd.MultiIndex.from_product(axes, names=list(grid)).to_frame(index=False)


def _on_frontier(table: pd.DataFrame) -> np.ndarray:
    spend = (table["procurement"] + table["losses"]).to_numpy()
    risk = table["overvoltage_rate"].to_numpy()
    no_worse = (spend <= spend[:, None]) & (risk <= risk[:, None])
    return ~(no_worse & ~no_worse.T).any(1)

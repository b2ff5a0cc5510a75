"""Grids of weights, solved in one batch and simulated, and the frontier of cost against risk."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffoid import _checks as checks
from diffoid._checks import TensorLike
from diffoid.analysis.arguments import Arguments, names_of, simulated_steps
from diffoid.analysis.names import BY_INVERTER
from diffoid.dispatch.base import Layer
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.policies import Controls, Planned
from diffoid.evaluation.prices import Prices, all_prices
from diffoid.evaluation.scores import Scores, evaluate
from diffoid.grid.feeder import internals

_NOTICED = 1e-6  # kW
_RISKS = ("overvoltage_rate", "overload_rate")


@torch.no_grad()
def sweep(
    layer: Layer,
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
        layer: an `OIDLayer` or an `EnvelopeLayer`.
        pv: (..., M, H) the outcomes to simulate, the same at every point.
        grid: the values of each weight to vary, such as `{"c_R": [1, 2, 4], "beta": [0.9, 0.95]}`.
            A dispatch has c_R, beta, c_L, c_P, c_z and c_F. Envelopes have beta, and min_export and
            max_export in kW for every home.
        prices: keywords of `Outcome.cost`.
        loads: the active and the reactive loads (..., M, L) of the outcomes, if they vary too.
        arguments: further keywords of the layer, which stay fixed.

    Returns:
        One row for each point, with its weights and these means over the batch and the outcomes:
        `cost` and its parts `procurement`, `losses` and `overvoltage`; `overvoltage_rate`;
        `curtailed_kw`; `inverters_called`; and `solved` and `optimal`, the shares of the plans that
        are. A plan that was not solved counts as no control, and an envelope as its floor.
        `collapse_rate` is the share of outcomes with no power flow, which count in the cost and in
        `overvoltage_rate`. Where ratings are kept there are also `overload` and `overload_rate`.
        `on_frontier` marks the points that no other beats in `procurement + losses` and each rate.
    """
    points = _points(grid, arguments, names_of(layer).swept)
    feeder, prices = layer.feeder, all_prices(prices, layer.max_loading)
    given = {"forecast": forecast, "scenarios": scenarios, "load_p": load_p, "load_q": load_q}
    inputs = Arguments(layer, given | arguments)
    inputs.add("pv", pv)
    sun, batch = inputs.tensors["pv"], inputs.batch
    real = [inputs.tensors[name].unsqueeze(-2) for name in ("load_p", "load_q")]
    if loads is not None:
        real = [
            internals(feeder).as_loads(f"the {name} of loads", load, inputs.device)
            for name, load in zip(("load_p", "load_q"), loads, strict=True)
        ]
        shapes = (power.shape[:-1] for power in (sun, *real))
        checks.batch_shape(dict(zip(("pv", "loads", "their reactive part"), shapes, strict=True)))
    steps = simulated_steps(*(checks.flatten_batch(x.double(), batch, 2) for x in (sun, *real)))

    varied = {}
    for name in points:
        values = torch.tensor(points[name].to_numpy(), device=inputs.device)
        values = values.reshape(-1, *[1] * len(batch))
        each = values[..., None].expand(*values.shape, len(feeder.inverter_names))
        varied[name] = each if name in BY_INVERTER else values
    plans, rows = layer(**given, **varied, **arguments), []
    everyone = torch.ones(batch, dtype=torch.bool, device=inputs.device)
    uncontrolled: Scores | None = None
    for index in range(len(points)):
        plan = plans[index]._index(everyone.shape, everyone)
        controls = Controls.of(plan)
        acting = plan.selected if isinstance(plan, Plan) else plan.curtailed > _NOTICED
        if not isinstance(plan, Plan) or acting.any():
            scores = evaluate(Planned(feeder, controls), steps, prices)
        else:
            uncontrolled = uncontrolled or evaluate(Planned(feeder, controls), steps, prices)
            scores = uncontrolled
        measures = {"cost": scores.cost, **scores.parts} | {
            "overvoltage_rate": scores.unsafe,
            "curtailed_kw": scores.curtailed,
            "inverters_called": acting.sum(-1),
            "solved": plan.solved,
            "on_frontier": plan.solved,  # holds the column's place
            "collapse_rate": scores.collapsed,
            "optimal": plan.optimal,
        }
        if "overload" in scores.parts:
            measures["overload_rate"] = scores.overloaded
        rows.append({name: float(value.double().mean()) for name, value in measures.items()})
    return _with_frontier(points.join(pd.DataFrame(rows)))


def join_sweeps(tables: Sequence[pd.DataFrame], sizes: Sequence[int]) -> pd.DataFrame:
    """The sweep of a whole batch, from those of its parts, with `sizes` instances each."""
    table = tables[0].copy()
    means = table.columns[table.columns.get_loc("cost") :]
    table[means] = np.average([part[means].to_numpy(float) for part in tables], 0, sizes)
    return _with_frontier(table)


def _points(
    grid: Mapping[str, Any], fixed: Mapping[str, Any], choices: Sequence[str]
) -> pd.DataFrame:
    if not grid:
        raise ValueError('grid is empty; give one such as {"beta": [0.8, 0.9, 0.95]}')
    axes = []
    for name, values in grid.items():
        checks.require_choice("a key of grid", name, choices)
        if name in fixed:
            raise ValueError(f"{name} is both in grid and fixed; leave one out")
        axis = checks.as_tensor(f"grid[{name!r}]", values, torch.device("cpu"))
        if axis.ndim != 1 or not len(axis):
            raise ValueError(f"grid[{name!r}] has shape {tuple(axis.shape)}; give a list of values")
        axes.append(axis.tolist())
    return pd.MultiIndex.from_product(axes, names=list(grid)).to_frame(index=False)


def _with_frontier(table: pd.DataFrame) -> pd.DataFrame:
    measures = table.filter(_RISKS).assign(spend=table["procurement"] + table["losses"]).to_numpy()
    no_worse = (measures <= measures[:, None]).all(2)
    return table.assign(on_frontier=~(no_worse & ~no_worse.T).any(1))

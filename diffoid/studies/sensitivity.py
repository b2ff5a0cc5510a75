"""`diffoid sensitivity`: Jacobians, a sweep of the risk weights, and the price of each limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from diffoid import _defaults as defaults
from diffoid.analysis.sensitivity import Sensitivities, labels, sensitivities
from diffoid.analysis.sweep import sweep
from diffoid.data.cases import paper_day
from diffoid.data.history import History
from diffoid.evaluation.policies import Weights
from diffoid.evaluation.scorecard import time_labels
from diffoid.evaluation.steps import row_numbers, steps_of
from diffoid.grid.feeder import Feeder
from diffoid.learning.planning import Planning
from diffoid.learning.weights import all_weights
from diffoid.studies.arguments import Device, check_samples, usable_device
from diffoid.studies.outlook import GaussianOutlook, SpreadOutlook, outlook_of

_MAX_DERIVATIVES = 20_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class SensitivityStudy:
    """The result of `run_sensitivity`. A step with no plan has NaN for its derivatives and limits.

    Attributes:
        jacobian, sweep, limits: the rows of the CSV files of these names.
        ratings: those of `ratings.csv`, if ratings are kept.
        sensitivities: the same derivatives as tensors, with the plans.
        labels: the time of each step.
    """

    jacobian: pd.DataFrame
    sweep: pd.DataFrame
    limits: pd.DataFrame
    ratings: pd.DataFrame | None
    sensitivities: Sensitivities
    labels: list[str]


def run_sensitivity(
    feeder: Feeder,
    forecast: History | None = None,
    *,
    outputs: Sequence[str] = defaults.OUTPUTS,
    inputs: Sequence[str] = defaults.INPUTS,
    c_R: Sequence[float] = defaults.SWEPT_C_R,
    beta: Sequence[float] = defaults.SWEPT_BETA,
    weights: Weights | None = None,
    risk: str = "surplus",
    max_loading: float | None = None,
    sigma: float | None = None,
    correlation_length: float = defaults.PAPER_LENGTH,
    scenarios: int = defaults.PAPER_SCENARIOS,
    draws: int = defaults.DRAWS,
    seed: int = 0,
    device: Device = "cpu",
) -> SensitivityStudy:
    """What `diffoid sensitivity` does. The arguments not listed are those of `run_dispatch`.

    Args:
        forecast: by default the paper's day.
        outputs, inputs: of the Jacobian, as for `sensitivities`.
        c_R, beta: the values to sweep. The voltage risk has no c_R, so it sweeps β alone.
    """
    layer = Planning.of(feeder, risk=risk, max_loading=max_loading).layer(feeder)
    device = usable_device(device)
    outlook: GaussianOutlook | SpreadOutlook
    if forecast is None:
        day = paper_day(feeder)
        times = [f"{hour - 1:02}:00" for hour in day.hours]
        steps = steps_of(day.forecast, day.load_p, day.load_q)
        outlook = GaussianOutlook.around(feeder, steps, sigma, correlation_length, device)
    else:
        outlook = outlook_of(feeder, forecast, sigma, correlation_length, device)
        times = time_labels(forecast.time)
    steps = outlook.steps
    _check_size(feeder, len(steps), outputs, inputs)
    check_samples(steps.pv.numel(), scenarios=scenarios, draws=draws)
    given: dict[str, Any] = {
        name: torch.as_tensor(value, dtype=torch.float64, device=device)
        for name, value in all_weights(layer, weights).items()
    }

    rows, same_draws = row_numbers(steps), torch.Generator(device).manual_seed(seed)
    planned, drawn = (outlook.draw(rows, count, same_draws) for count in (scenarios, draws))
    generator = torch.Generator(device).manual_seed(seed)
    if isinstance(outlook, SpreadOutlook):
        law: dict[str, Any] = outlook.draw_unbounded(rows, scenarios, generator)
        law["sigma"] = (law["scenarios"] - steps.pv[:, None]).square().mean(1).sqrt()
    else:
        law = {"forecast": steps.pv, "sigma": outlook.sigma, "correlation": outlook.correlation}
        law |= {"count": scenarios, "draws": draws, "generator": generator}
    known: dict[str, Any] = {"load_p": steps.load_p, "load_q": steps.load_q}
    result = sensitivities(
        layer, outputs=outputs, inputs=inputs, capped=True, **law, **known, **given
    )
    if "load_p_scenarios" in drawn:
        known["loads"] = drawn["load_p_scenarios"], drawn["load_q_scenarios"]
    grid = {"c_R": sorted(set(c_R)) if risk == "surplus" else [1.0], "beta": sorted(set(beta))}
    known |= planned | {name: value for name, value in given.items() if name not in grid}
    jacobian = result.to_frame()
    jacobian.insert(0, "timestamp", pd.Categorical(times)[jacobian.pop("instance").to_numpy()])
    plan = result.plan.to("cpu")
    buses = {
        "voltage_pu": plan.voltage,
        "v_max_price": plan.v_max_price,
        "v_min_price": plan.v_min_price,
    }
    branches = {"loading": plan.loading, "loading_price": plan.loading_price}
    ratings = _by_step(branches, plan.solved, times, pd.Index(feeder.branch_names, name="branch"))
    return SensitivityStudy(
        jacobian=jacobian,
        sweep=sweep(layer, pv=drawn["scenarios"], grid=grid, **known),
        limits=_by_step(buses, plan.solved, times, pd.Index(feeder.bus_names, name="bus")),
        ratings=ratings if layer.max_loading else None,
        sensitivities=result,
        labels=times,
    )


def _check_size(feeder: Feeder, steps: int, outputs: Sequence[str], inputs: Sequence[str]) -> None:
    rows, columns = (sum(len(labels(feeder, n)) for n in names) for names in (outputs, inputs))
    if steps * rows * columns > _MAX_DERIVATIVES:
        raise ValueError(
            f"that is {steps * rows * columns:,} derivatives, and the limit is "
            f"{_MAX_DERIVATIVES:,}; choose fewer steps, --outputs (such as cost) or --inputs"
        )


def _by_step(
    columns: dict[str, Tensor], solved: Tensor, times: list[str], names: pd.Index
) -> pd.DataFrame:
    values = {
        k: torch.where(solved[:, None], v, torch.nan).flatten().numpy() for k, v in columns.items()
    }
    index = pd.MultiIndex.from_product([pd.Index(times, name="timestamp"), names])
    return pd.DataFrame(values, index).round(6).reset_index()

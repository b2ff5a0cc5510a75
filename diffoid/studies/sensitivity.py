"""`diffoid sensitivity`: Jacobians, a sweep of the risk weights, and the price of each limit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from diffoid import _defaults as defaults
from diffoid._progress import Bar
from diffoid.analysis.names import NAMES, count_derivatives
from diffoid.analysis.sensitivity import Sensitivities, join_sensitivities, sensitivities
from diffoid.analysis.sweep import join_sweeps, sweep
from diffoid.data.cases import paper_day
from diffoid.data.history import History
from diffoid.dispatch.base import Layer
from diffoid.dispatch.envelopes.envelope import Envelope
from diffoid.dispatch.plan import Plan
from diffoid.evaluation.policies import Dispatch, Weights, look_up
from diffoid.evaluation.scorecard import time_labels
from diffoid.evaluation.steps import row_numbers, steps_of
from diffoid.grid.feeder import Feeder
from diffoid.learning.planning import Planning
from diffoid.learning.weights import all_weights
from diffoid.studies.arguments import Device, check_samples, usable_device
from diffoid.studies.outlook import GaussianOutlook, SpreadOutlook, outlook_of

_MOST = 20_000_000  # derivatives; their table takes about 2 GB
_FEW_C_R, _FEW_DRAWS = (0.5, 1.0, 2.0, 5.0), 200  # the defaults on a large feeder
_GROUP_VALUES = 2_000_000  # of the scenarios that are held at one time
_DARK_WORK = 0.1  # the time of a step with no sun, as a share of the sunniest one's
_BUS_COLUMNS = {
    "dispatch": {
        "voltage_pu": "voltage",
        "v_max_price": "v_max_price",
        "v_min_price": "v_min_price",
    },
    "envelopes": {"voltage_cvar_pu": "voltage_cvar", "v_max_price": "v_max_price"},
}
_BRANCH_COLUMNS = {
    "dispatch": {"loading": "loading", "loading_price": "loading_price"},
    "envelopes": {"loading_cvar": "loading_cvar", "loading_price": "loading_price"},
}


@dataclass(frozen=True, eq=False, kw_only=True)
class SensitivityStudy:
    """The result of `run_sensitivity`. A step with no plan has NaN for its derivatives and limits.

    Attributes:
        jacobian, sweep, limits: the rows of the CSV files of these names.
        ratings: those of `ratings.csv`, if ratings are kept.
        sensitivities: the same derivatives as tensors, with the plans.
        labels: the time of each step.
        notes: how the defaults were cut down, if the feeder is large.
    """

    jacobian: pd.DataFrame
    sweep: pd.DataFrame
    limits: pd.DataFrame
    ratings: pd.DataFrame | None
    sensitivities: Sensitivities
    labels: list[str]
    notes: tuple[str, ...] = ()


def run_sensitivity(
    feeder: Feeder,
    forecast: History | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    c_R: Sequence[float] | None = None,
    beta: Sequence[float] | None = None,
    weights: Weights | None = None,
    risk: str | None = None,
    max_loading: float | None = None,
    control: str | None = None,
    sharing: str | None = None,
    min_export: float | None = None,
    sigma: float | None = None,
    correlation_length: float = defaults.PAPER_LENGTH,
    scenarios: int = defaults.PAPER_SCENARIOS,
    draws: int | None = None,
    seed: int = 0,
    device: Device = "cpu",
    progress: bool = False,
) -> SensitivityStudy:
    """What `diffoid sensitivity` does. The arguments not listed are those of `run_dispatch`.

    Args:
        forecast: by default the paper's day.
        outputs, inputs: of the Jacobian, as for `sensitivities`. Where the default outputs would
            give over 20 million derivatives, their totals over the inverters take their place.
        c_R, beta: the values to sweep; by default ten of c_R and three of β, or on a large feeder
            four of c_R at the given β. The voltage risk and envelopes sweep β alone.
        draws: by default 1000, or 200 on a large feeder.
        control, sharing, min_export: as for `run_train`.
        progress: show how far the work is, and how long it will take.
    """
    planning = Planning.of(
        feeder,
        risk=risk,
        max_loading=max_loading,
        control=control,
        sharing=sharing,
        min_export=min_export,
    )
    layer, device = planning.layer(feeder), usable_device(device)
    outlook: GaussianOutlook | SpreadOutlook
    if forecast is None:
        day = paper_day(feeder)
        times = [f"{hour - 1:02}:00" for hour in day.hours]
        steps = steps_of(day.forecast, day.load_p, day.load_q)
        outlook = GaussianOutlook.around(feeder, steps, sigma, correlation_length, device)
    else:
        outlook = outlook_of(feeder, forecast, sigma, correlation_length, device)
        times = time_labels(forecast.time)
    steps, inverters, notes = outlook.steps, len(feeder.inverter_names), []
    is_large = len(steps) * inverters**2 > _MOST
    if is_large and draws is None:
        notes.append(f"Each plan is tested on {_FEW_DRAWS} draws. Ask for more with --draws.")
    draws = (_FEW_DRAWS if is_large else defaults.DRAWS) if draws is None else draws
    check_samples(inverters, scenarios=scenarios, draws=draws)
    given: dict[str, Any] = {
        name: torch.as_tensor(value, dtype=torch.float64, device=device)
        for name, value in all_weights(layer, weights).items()
    }
    if min_export is not None and planning.control == "envelopes":
        given["min_export"] = planning.min_export

    names = NAMES[planning.control]
    wanted, inputs = names.choose(outputs, inputs)
    if outputs is None and len(steps) * count_derivatives(feeder, wanted, inputs) > _MOST:
        wanted = list(names.totals)
        notes.append(
            f"The Jacobian is that of {', '.join(wanted)}, since one for each inverter and bus "
            f"would have over {_MOST:,} derivatives. Choose others with --outputs."
        )
    if (size := len(steps) * count_derivatives(feeder, wanted, inputs)) > _MOST:
        raise ValueError(
            f"that is {size:,} derivatives, and the limit is {_MOST:,}; choose fewer steps, "
            f"--outputs (such as {','.join(names.totals)}) or --inputs"
        )
    if is_large and planning.risk == "surplus" and c_R is None:
        c_R, beta = _FEW_C_R, [float(given["beta"])] if beta is None else beta
        notes.append("The sweep is short, as the feeder is large. Widen it with --c-r and --beta.")
    grid = {"beta": sorted(set(defaults.SWEPT_BETA if beta is None else beta))}
    if planning.control == "dispatch":
        c_R = defaults.SWEPT_C_R if c_R is None else c_R
        grid = {"c_R": sorted(set(c_R)) if planning.risk == "surplus" else [1.0]} | grid

    analysis = _Analysis(layer, outlook, wanted, inputs, given, grid, scenarios, draws)
    groups = row_numbers(steps).split(max(1, _GROUP_VALUES // (inverters * max(scenarios, draws))))
    sun = steps.pv.sum(1) / steps.pv.sum(1).max().clamp(min=1e-9)
    work = [float((_DARK_WORK + sun[rows]).sum()) for rows in groups]
    done = {}
    with Bar("sensitivities" if progress else None, sum(work)) as bar:
        # The sunniest steps take longest. With them first, the early estimate errs high.
        for at in sorted(range(len(groups)), key=lambda at: -work[at]):
            done[at] = analysis.run(groups[at], seed + at, partial(bar.advance, work[at] / 2))
    parts, tables = zip(*(done[at] for at in range(len(groups))), strict=True)
    result = join_sensitivities(parts, (len(steps),))

    jacobian = result.to_frame()
    jacobian.insert(0, "timestamp", pd.Categorical(times)[jacobian.pop("instance").to_numpy()])
    plan = result.plan.to("cpu")
    buses, branches = (
        _by_step(plan, columns[planning.control], times, pd.Index(places, name=kind))
        for kind, places, columns in (
            ("bus", feeder.bus_names, _BUS_COLUMNS),
            ("branch", feeder.branch_names, _BRANCH_COLUMNS),
        )
    )
    return SensitivityStudy(
        jacobian=jacobian,
        sweep=join_sweeps(tables, [len(rows) for rows in groups]),
        limits=buses,
        ratings=branches if layer.max_loading else None,
        sensitivities=result,
        labels=times,
        notes=tuple(notes),
    )


@dataclass(frozen=True)
class _Analysis:
    """The Jacobian and the sweep of a few steps at a time, on the same draws."""

    layer: Layer
    outlook: GaussianOutlook | SpreadOutlook
    outputs: Sequence[str]
    inputs: Sequence[str]
    weights: dict[str, Any]
    grid: dict[str, list[float]]
    scenarios: int
    draws: int

    def run(
        self, rows: Tensor, seed: int, half_done: Callable[[], None]
    ) -> tuple[Sensitivities, pd.DataFrame]:
        outlook, steps = self.outlook, self.outlook.steps[rows]
        known: dict[str, Any] = {"load_p": steps.load_p, "load_q": steps.load_q}
        generator = torch.Generator(rows.device).manual_seed(seed)
        if isinstance(outlook, SpreadOutlook):
            law: dict[str, Any] = outlook.draw_unbounded(rows, self.scenarios, generator)
            law["sigma"] = (law["scenarios"] - steps.pv[:, None]).square().mean(1).sqrt()
        else:
            law = {"forecast": steps.pv, "sigma": outlook.sigma[rows], "generator": generator}
            law |= {
                "correlation": outlook.correlation,
                "count": self.scenarios,
                "draws": self.draws,
            }
        law |= {"outputs": self.outputs, "inputs": self.inputs, "capped": True}
        result = sensitivities(self.layer, **law, **known, **self.weights)
        half_done()

        generator.manual_seed(seed)
        planned, drawn = (outlook.draw(rows, n, generator) for n in (self.scenarios, self.draws))
        if "load_p_scenarios" in drawn:
            known["loads"] = drawn["load_p_scenarios"], drawn["load_q_scenarios"]
        known |= planned | {k: v for k, v in self.weights.items() if k not in self.grid}
        # Where the screen clears every step, all points of the grid procure nothing.
        policy = Dispatch(self.layer, look_up(planned), self.weights)
        numbered = steps_of(steps.pv, steps.load_p, steps.load_q)
        idle = self.layer.control == "dispatch" and not policy.may_need_control(numbered).any()
        grid = {name: values[:1] for name, values in self.grid.items()} if idle else self.grid
        table = sweep(self.layer, pv=drawn["scenarios"], grid=grid, **known)
        if idle:
            points = pd.DataFrame(product(*self.grid.values()), columns=list(grid), dtype=float)
            table = points.merge(table.drop(columns=list(grid)), "cross")
        half_done()
        return result, table


def _by_step(
    plan: Plan | Envelope, columns: dict[str, str], times: list[str], names: pd.Index
) -> pd.DataFrame:
    """`columns` names the plan's field for each column."""
    values = {
        column: torch.where(plan.solved[:, None], getattr(plan, field), torch.nan).flatten().numpy()
        for column, field in columns.items()
    }
    index = pd.MultiIndex.from_product([pd.Index(times, name="timestamp"), names])
    return pd.DataFrame(values, index).round(6).reset_index()
